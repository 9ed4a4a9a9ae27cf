"""Instrumental noise, which may vary over the sky."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np

from xmodal.core.alm import scale_fields, white_alm
from xmodal.core.compiled.random_normal import add_normal
from xmodal.core.grids.grid import Grid
from xmodal.core.grids.pixels import Pixelisation
from xmodal.core.grids.resampling import resample
from xmodal.core.types import POLARISATION, Floats
from xmodal.errors import InputError
from xmodal.sky.maps import synthesise

NOISE_GENERATOR = 2
"""Raise it whenever a seed gives other noise in pixels, so that no run mixes the two."""


def white_noise_power(level_uK_arcmin: float) -> float:
    """N_ℓ in µK² sr of white noise."""
    return math.radians(level_uK_arcmin / 60) ** 2


def local_power(
    values: Floats, source: Pixelisation, target: Pixelisation, *, kind: Literal["hits", "variance"]
) -> Floats:
    """The variance, or 1 / hits, times the area of a pixel: the N_ℓ of a sky that is all so noisy.

    It is a map on the `target`'s grid, with NaN where it is not known.
    """
    power: Floats = np.array(values, np.float64)
    valid = np.isfinite(power) & (power > 0 if kind == "hits" else power >= 0)
    power[~valid] = np.nan
    if kind == "hits":
        np.reciprocal(power, out=power)
    power *= source.grid.pixel_area
    return resample(power, source, target, outside=np.nan)


def relative_variance(
    power: Floats, grid: Grid, mask: Floats | None, *, kind: Literal["hits", "variance"]
) -> tuple[Floats, float | None]:
    """The pattern of the noise, from its `local_power`, which is used up.

    Returns a float32 map whose mean with weight mask² is 1, and which is 1 where the mask is zero;
    and for variances the mean N_ℓ in µK² sr.
    """
    weight = np.ones(power.size, np.float32) if mask is None else mask**2
    hidden = weight == 0
    power[hidden] = 0
    if bad := np.count_nonzero(np.isnan(power)):
        fault = "zero, negative" if kind == "hits" else "negative"
        raise InputError(
            f"the map of noise {kind} is {fault} or not finite in {bad} pixels that the mask does "
            "not hide; give an experiment.mask that is zero there"
        )
    mean = grid.mean(weight * power) / grid.mean(weight)
    if mean == 0:
        raise InputError("the map of noise variance is zero on all of the unmasked sky; check it")
    power /= mean
    power[hidden] = 1
    return power.astype(np.float32), mean if kind == "variance" else None


def add_noise(
    maps: Mapping[str, Floats],
    rng: np.random.Generator,
    fields: Sequence[str],
    grid: Grid,
    power: Mapping[str, Floats],
    relative: Mapping[str, Floats],
    *,
    stokes: bool = True,
    **options: Any,
) -> None:
    """Add isotropic noise times √relative to the maps of the fields in `relative`.

    `power` is N_ℓ in the map, not deconvolved. White noise is drawn pixel by pixel, and coloured
    noise up to the last ℓ given, through `synthesise` with its `options`. If `fields` has only one
    of E and B, Q and U carry as much noise in the other. With `stokes` false, they are scalars.
    """
    for pattern, spectra in _sources(fields, power, relative, stokes):
        levels = np.array(list(spectra.values()))
        polarised = stokes and not spectra.keys().isdisjoint(POLARISATION)
        names = ("Q", "U") if polarised else tuple(spectra)
        if len(names) == len(spectra) and np.allclose(levels[:, 2:], levels[0, -1], 1e-6, 0):
            variance = pattern
            if np.ptp(grid.area):
                variance = pattern * np.repeat(
                    (grid.area[0] / grid.area).astype(np.float32), grid.size
                )
            for name in names:
                add_normal(rng, math.sqrt(levels[0, -1] / grid.area[0]), variance, maps[name])
            continue
        alm = scale_fields(np.sqrt(levels).T, white_alm(rng, len(spectra), levels.shape[1] - 1))
        for name, values in synthesise(alm, tuple(spectra), grid, stokes=stokes, **options).items():
            values *= np.sqrt(pattern)
            np.add(maps[name], values, out=maps[name])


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
