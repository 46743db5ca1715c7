"""Panels in a Dask DataFrame, read a partition at a time. Only `passes` imports Dask."""
