"""Compilation, linear algebra, quadratic programs and roots. Nothing here knows of statistics."""
