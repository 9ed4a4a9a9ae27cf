"""The template of this analysis: the bispectrum of a sky whose temperature is T + εT²."""

from pathlib import Path

import numpy as np

EPSILON = 1e-5  # per µK
SPECTRA = np.loadtxt(Path(__file__).with_name("spectra.txt"))
CROSS_SPECTRUM_WITH_T = {"T": SPECTRA[:, 1], "E": SPECTRA[:, 4]}


def squared(triplet, *ells):
    """Return b = 2ε Σ C^{TY}(ℓ₂) C^{TZ}(ℓ₃) in µK³, summed over the legs that are T."""
    spectra = [CROSS_SPECTRUM_WITH_T[field][ell] for field, ell in zip(triplet, ells, strict=True)]
    total = 0 * sum(spectra)
    for leg, field in enumerate(triplet):
        if field == "T":
            total = total + spectra[leg - 1] * spectra[leg - 2]
    return 2 * EPSILON * total
