"""Bispectra that arise after last scattering: lensing and foregrounds."""
