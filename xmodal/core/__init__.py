"""Numerics on plain arrays, without labels or dask.

The only files that this package touches are those of the cache of compiled kernels.

Equation numbers are those of arXiv:1904.02599, whose section 3 treats even parity and section 4
odd parity.
"""
