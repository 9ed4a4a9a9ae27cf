"""Instrumental noise, which may vary over the sky."""

import math
from collections.abc import Mapping, Sequence
from typing import Literal

import numpy as np

from xmodal.core.alm import alm_indices, white_alm
from xmodal.core.grid import Grid, nside_of, pixel_area, regrade
from xmodal.core.types import POLARISATION, Floats
from xmodal.errors import InputError
from xmodal.sky.maps import synthesise


def white_noise_power(level_uK_arcmin: float) -> float:
    """N_ℓ in µK² sr of white noise."""
    return math.radians(level_uK_arcmin / 60) ** 2


def relative_variance(
    values: Floats, nside: int, mask: Floats | None, *, kind: Literal["hits", "variance"]
) -> tuple[Floats, float | None]:
    """The pattern of the noise variance, from a map of hits or of variances in µK², at any nside.

    Returns a float32 map at `nside` whose mean with weight mask² is 1, and which is 1 where the
    mask is zero; and for variances their mean N_ℓ in µK² sr.
    """
    variance: Floats = np.array(values, np.float64)
    valid = np.isfinite(variance) & (variance > 0 if kind == "hits" else variance >= 0)
    variance[~valid] = np.nan
    if kind == "hits":
        np.reciprocal(variance, out=variance)
    variance = regrade(variance, nside)
    weight = np.ones(variance.size, np.float32) if mask is None else regrade(mask, nside) ** 2
    hidden = weight == 0
    variance[hidden] = 0
    if bad := np.count_nonzero(np.isnan(variance)):
        fault = "zero, negative" if kind == "hits" else "negative"
        raise InputError(
            f"the map of noise {kind} is {fault} or not finite in {bad} pixels that the mask does "
            "not hide; give an experiment.mask that is zero there"
        )
    mean = float(np.einsum("i,i", weight, variance) / weight.sum(dtype=np.float64))
    if mean == 0:
        raise InputError("the map of noise variance is zero on all of the unmasked sky; check it")
    variance /= mean
    variance[hidden] = 1
    power = mean * pixel_area(nside_of(values)) if kind == "variance" else None
    return variance.astype(np.float32), power


def anisotropic_noise(
    rng: np.random.Generator,
    fields: Sequence[str],
    grid: Grid,
    power: Mapping[str, Floats],
    relative: Mapping[str, Floats],
    *,
    stokes: bool = True,
    threads: int = 1,
) -> dict[str, Floats]:
    """Noise maps for the fields in `relative`: isotropic noise times √relative.

    `power` is N_ℓ in the map, not deconvolved. White noise is drawn pixel by pixel, and coloured
    noise up to the last ℓ given. If `fields` has only one of E and B, Q and U carry as much noise
    in the other. With `stokes` false, E and B are scalar maps.
    """
    components: dict[str, Floats] = {}
    for pattern, spectra in _sources(fields, power, relative, stokes):
        maps = _isotropic_noise(rng, spectra, grid, stokes, threads)
        amplitude = np.sqrt(pattern)
        for name, values in maps.items():
            values *= amplitude
            components[name] = components[name] + values if name in components else values
    return components


def _sources(
    fields: Sequence[str], power: Mapping[str, Floats], relative: Mapping[str, Floats], stokes: bool
) -> list[tuple[Floats, dict[str, Floats]]]:
    """The independent draws, each as its pattern and the spectra of its fields."""
    noisy = [field for field in fields if field in relative]
    polarised = [field for field in noisy if stokes and field in POLARISATION]
    sources = {field: (relative[field], {field: power[field]}) for field in noisy}
    if len(polarised) == 2 and np.array_equal(relative["E"], relative["B"]):
        sources["E"][1].update(sources.pop("B")[1])
    elif polarised and not set(POLARISATION) <= set(fields):
        sources[polarised[0]][1].update(dict.fromkeys(POLARISATION, power[polarised[0]]))
    return list(sources.values())


def _isotropic_noise(
    rng: np.random.Generator, spectra: dict[str, Floats], grid: Grid, stokes: bool, threads: int
) -> dict[str, Floats]:
    """Maps of one scalar field, of E or B, or of both."""
    power = np.array(list(spectra.values()))
    polarised = stokes and not spectra.keys().isdisjoint(POLARISATION)
    names = ("Q", "U") if polarised else tuple(spectra)
    if len(names) == len(spectra) and np.allclose(power[:, 2:], power[0, -1], rtol=1e-6, atol=0):
        sigma = np.sqrt(power[0, -1] / grid.pixel_area)
        return {name: rng.normal(0, sigma, grid.pixels) for name in names}
    lmax = power.shape[1] - 1
    alm = white_alm(rng, len(spectra), lmax) * np.sqrt(power)[:, alm_indices(lmax)[0]]
    return synthesise(alm, tuple(spectra), grid, stokes=stokes, threads=threads)
