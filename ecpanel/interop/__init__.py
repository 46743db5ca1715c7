"""The ways in from linearmodels and back. It is imported only by the calls that need it."""
