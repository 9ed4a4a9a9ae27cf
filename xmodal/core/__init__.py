"""Numerics on plain arrays: no labels, no dask, no files.

Equation numbers are those of arXiv:1904.02599; section 3 has even parity, and section 4 odd.
"""
