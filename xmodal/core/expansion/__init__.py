"""Gram matrices, quadrature, and sums over triangles of multipoles."""
