"""The exact Gaussian likelihood, from arrays by way of sufficient statistics. Not public."""
