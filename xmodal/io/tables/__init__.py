"""Readers of spectra, beams and noise curves."""
