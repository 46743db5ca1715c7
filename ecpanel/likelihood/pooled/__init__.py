"""Random intercepts with independent errors, from levels that are pooled by their weight.

This is the compiled path: an evaluation takes microseconds, whatever the number of entities.
"""
