"""Numerics on plain arrays: no labels, no dask, no files."""
