"""Henderson's equations for the effects, and the covariance of their solution."""
