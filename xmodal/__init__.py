"""Modal estimation of bispectra and fNL for correlated fields on the sphere."""
