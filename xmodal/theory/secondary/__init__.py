"""Bispectra that arise after last scattering, one to a file. `theory.registry` names them."""
