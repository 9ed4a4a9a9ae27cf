"""Grids of rings, HEALPix and CAR pixels, resampling, and the kernels of inpainting."""
