"""How much of the E modes a mask turns into B modes."""

import math
from dataclasses import replace

import numpy as np

from xmodal.core.alm import alm_indices, cross_spectra, white_alm
from xmodal.core.types import Floats
from xmodal.sky.bands import band_edges, band_means
from xmodal.sky.healpix import synthesise
from xmodal.sky.observer import Observer


def leakage(observer: Observer, ee: Floats, *, seed: int = 0) -> Floats:
    """The B power, over ⟨m²⟩, that a sky of E modes alone leaves, shape (lmax + 1,).

    `ee` is the C_ℓ of E in the maps; it may go beyond the observer's lmax, and those modes leak
    too. The result is the mean of a few realisations, constant in bands.
    """
    field = "B" if "B" in observer.fields else "E"
    masks = {"B": observer.masks[field]} if field in observer.masks else {}
    inpainters = {"B": observer.inpainters[field]} if field in observer.inpainters else {}
    b_alone = replace(observer, fields=("B",), masks=masks, inpainters=inpainters)
    rng = np.random.default_rng(seed)
    amplitude = np.sqrt(ee)[alm_indices(ee.size - 1)[0]]
    count = min(math.ceil(512 / observer.nside), 8)
    power = np.zeros(observer.lmax + 1)
    for _ in range(count):
        stokes = synthesise(amplitude * white_alm(rng, 1, ee.size - 1), ("E",), observer.nside)
        power += cross_spectra(b_alone.observe(stokes))[:, 0, 0] / count
    if masks:
        power /= np.square(masks["B"]).mean(dtype=np.float64)
    edges = band_edges(2, observer.lmax)
    power[2:] = np.repeat(band_means(power, edges), np.diff(edges))
    return power
