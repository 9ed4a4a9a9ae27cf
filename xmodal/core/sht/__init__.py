"""Spherical harmonic transforms of whole maps, on any grid of rings."""
