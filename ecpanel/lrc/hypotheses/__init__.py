"""Hypotheses, from what a user writes to equations in the parameters."""
