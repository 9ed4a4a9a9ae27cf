"""Spherical harmonic transforms of whole maps, on any grid of rings."""

from xmodal.core.sht.transform import HarmonicTransform, chebyshev_nodes, refine

__all__ = ["HarmonicTransform", "chebyshev_nodes", "refine"]
