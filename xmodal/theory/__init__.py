"""What a model predicts: spectra, transfer functions and bispectrum templates."""
