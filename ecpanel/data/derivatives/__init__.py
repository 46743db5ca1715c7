"""The derivatives of a formula's terms, row by row."""
