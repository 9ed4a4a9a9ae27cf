"""What a model predicts: spectra, transfer functions and bispectrum templates.

`template` defines what a template is, and `registry` lists the built-in ones. Equation numbers are
those of arXiv:1904.02599.
"""
