"""Marginal means and effects, in the short and the long run."""
