"""What a model predicts: spectra, transfer functions and bispectrum templates.

Equation numbers are those of arXiv:1904.02599.
"""
