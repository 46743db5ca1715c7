"""The calls that answer a failed diagnostic, or errors that are close to a random walk."""
