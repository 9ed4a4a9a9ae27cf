"""E-to-B leakage: how much of the E modes' power a mask turns into B modes."""

import math
from dataclasses import replace

import numpy as np

from xmodal.core.alm import alm_indices, band_edges, band_means, cross_spectra, white_alm
from xmodal.core.types import Arrays, Floats
from xmodal.sky.instrument import Instrument
from xmodal.sky.maps import synthesise
from xmodal.sky.masking import Masking
from xmodal.sky.weighting import Weighting

_MOST_REALISATIONS = 8
_RINGS_FOR_ONE_REALISATION = 2048  # a grid with fewer rings has fewer modes, and gets more skies


def leakage_ratio(instrument: Instrument, weighting: Weighting) -> Arrays:
    """Return the power that leaks from E into B, over B's own signal plus noise.

    The one array, "ratio", runs over B's range of ℓ. It is zero if B is not masked.
    """
    model = instrument.model
    masking = weighting.masking
    b_row = model.fields.index("B")
    leaked_power: Floats = np.zeros(model.lmax + 1)
    if masking and "B" in masking.masks and "E" in model.fields:
        e_row = model.fields.index("E")
        b_masking = masking.parts["B"]
        e_power = model.signal[:, e_row, e_row] * model.beam[:, e_row] ** 2
        leaked_power = leakage(b_masking, e_power[: b_masking.grid.highest_ell + 1])
    lmin, lmax = model.ranges[b_row]
    used = slice(lmin, lmax + 1)
    return {"ratio": leaked_power[used] / model.covariance[used, b_row, b_row]}


def leakage(masking: Masking, e_power: Floats, *, seed: int = 0) -> Floats:
    """Return the B power, over ⟨m²⟩, that a masked sky of pure E modes shows; shape (lmax + 1,).

    `e_power` is the C_ℓ of E in the maps. It may go beyond the masking's lmax, and those modes leak
    too. The result is the mean of a few Monte Carlo realisations, and is constant in bands of ℓ.
    """
    field = "B" if "B" in masking.fields else "E"
    masks = {"B": masking.masks[field]} if field in masking.masks else {}
    inpainters = {"B": masking.inpainters[field]} if field in masking.inpainters else {}
    b_masking = replace(masking, fields=("B",), masks=masks, inpainters=inpainters)

    rng = np.random.default_rng(seed)
    band_limit = e_power.size - 1
    amplitude = np.sqrt(e_power)[alm_indices(band_limit)[0]]
    ring_count = len(masking.grid.theta)
    count = min(math.ceil(_RINGS_FOR_ONE_REALISATION / (ring_count + 1)), _MOST_REALISATIONS)
    b_power = np.zeros(masking.lmax + 1)
    for _ in range(count):
        maps = synthesise(amplitude * white_alm(rng, 1, band_limit), ("E",), masking.grid)
        b_power += cross_spectra(b_masking.analyse(maps))[:, 0, 0] / count

    if masks:
        b_power /= masking.grid.mean(np.square(masks["B"]))
    edges = band_edges(2, masking.lmax)
    b_power[2:] = np.repeat(band_means(b_power, edges), np.diff(edges))
    return b_power
