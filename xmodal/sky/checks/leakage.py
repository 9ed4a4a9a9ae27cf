"""How much of the E modes a mask turns into B modes."""

import math
from dataclasses import replace

import numpy as np

from xmodal.core.alm import alm_indices, band_edges, band_means, cross_spectra, white_alm
from xmodal.core.types import Arrays, Floats
from xmodal.sky.instrument import Instrument
from xmodal.sky.maps import synthesise
from xmodal.sky.masking import Masking
from xmodal.sky.weighting import Weighting


def leakage_ratio(instrument: Instrument, weighting: Weighting) -> Arrays:
    """The "ratio" of the B power that leaks from E to the B power in use, over the range of B."""
    model, masking = instrument.model, weighting.masking
    b = model.fields.index("B")
    leaked: Floats = np.zeros(model.lmax + 1)
    if masking and "B" in masking.masks and "E" in model.fields:
        e = model.fields.index("E")
        own = masking.parts["B"]
        ee = model.signal[:, e, e] * model.beam[:, e] ** 2
        leaked = leakage(own, ee[: own.grid.highest_ell + 1])
    used = slice(model.ranges[b][0], model.ranges[b][1] + 1)
    return {"ratio": leaked[used] / model.covariance[used, b, b]}


def leakage(masking: Masking, ee: Floats, *, seed: int = 0) -> Floats:
    """The B power, over ⟨m²⟩, that a sky of E modes alone leaves, shape (lmax + 1,).

    `ee` is the C_ℓ of E in the maps; it may go beyond the masking's lmax, and those modes leak
    too. The result is the mean of a few realisations, constant in bands.
    """
    field = "B" if "B" in masking.fields else "E"
    masks = {"B": masking.masks[field]} if field in masking.masks else {}
    inpainters = {"B": masking.inpainters[field]} if field in masking.inpainters else {}
    b_alone = replace(masking, fields=("B",), masks=masks, inpainters=inpainters)
    rng = np.random.default_rng(seed)
    amplitude = np.sqrt(ee)[alm_indices(ee.size - 1)[0]]
    count = min(math.ceil(2048 / (len(masking.grid.theta) + 1)), 8)
    power = np.zeros(masking.lmax + 1)
    for _ in range(count):
        stokes = synthesise(amplitude * white_alm(rng, 1, ee.size - 1), ("E",), masking.grid)
        power += cross_spectra(b_alone.analyse(stokes))[:, 0, 0] / count
    if masks:
        power /= masking.grid.mean(np.square(masks["B"]))
    edges = band_edges(2, masking.lmax)
    power[2:] = np.repeat(band_means(power, edges), np.diff(edges))
    return power
