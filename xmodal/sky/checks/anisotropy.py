"""Checks for a filter, uneven noise or a noise level that the analysis does not state.

Skies are compared with reference skies: Gaussian ones of the stated model, which have been through
the same mask, inpainting and filter, so that nothing those do needs a formula.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri, fdtri, ndtri, stdtrit

from xmodal.core.alm import band_edges
from xmodal.core.types import Bools, Floats
from xmodal.remarks import Remark, warning
from xmodal.sky.checks.binned_power import AXIS_LMAX, FieldModel, count_orders, sum_bands

REFERENCE_SKIES = 16
FEWEST_REFERENCE_SKIES = 8

_CHANCE = 3e-6  # of a false alarm from one test
_CHANCE_PER_BIN = 1e-7  # there are some hundreds of bins in ℓ and m
_FEWEST_MODES = 50
_FLOOR = 0.01  # of the power; what a stated filter removes is zero but for rounding
_POWER_TOLERANCE = 0.04
_POWER_TOLERANCE_OF_ONE_MAP = 0.15
_SIGNAL_TOLERANCE = 0.025  # cosmology, beam and calibration
_NOISE_TOLERANCE = 0.03  # in power
_PATTERN_TOLERANCE = 0.02  # rms; lensing, our motion and uneven beams give up to about half of it
_VISIBLE_NOISE = 0.1  # share of the small-scale power
_FAINTEST_CELL = 0.02  # of an open cell's power; low, since a mask may weight by the hits
_MOST_LEAKAGE = 2.0  # with so many times the power, the variance is that of the mask's edges
_LOCAL_SIGNAL = 7.0  # σ; typical, so that stronger ones pass too
_NON_GAUSSIAN_ELL = 30  # a strong bispectrum adds power that falls as 1/ℓ² from about here


@dataclass(frozen=True, eq=False)
class _Sample:
    """One field's summaries, stacked as (sky, ...)."""

    power: Floats
    axes: Floats
    moments: Floats

    def sky_share(self) -> float:
        """⟨v⟩² / ⟨v²⟩ of the local variance v: the share of modes that mask and noise leave."""
        second, fourth = self.moments.mean(axis=0).sum(axis=1)
        return min(3 * second**2 / fourth, 1.0)


def check_anisotropy(
    skies: Sequence[Mapping[str, Floats]],
    references: Sequence[Mapping[str, Floats]],
    models: Sequence[FieldModel],
    *,
    label: str,
) -> list[Remark]:
    """Warn if the mean power of `skies`, by ℓ and m or across the sky, is not that of the model.

    Both `skies` and `references` hold results of `summarise` for these `models`. `skies` is one
    map, or independent simulations; `label` names them in the messages.
    """
    if len(references) < FEWEST_REFERENCE_SKIES:
        raise ValueError(f"{len(references)} reference skies are too few to know their scatter")
    warnings = []
    for model in models:
        if not skies or model.modes * model.sky_fraction < _FEWEST_MODES:
            continue
        found, wanted = (_stack(group, model.name) for group in (skies, references))
        warnings += _check_field(found, wanted, model, label)
    return warnings


def _stack(summaries: Sequence[Mapping[str, Floats]], field: str) -> _Sample:
    keys = f"{field}_power", f"{field}_axes", f"{field}_moments"
    return _Sample(*(np.array([summary[key] for summary in summaries], float) for key in keys))


def _check_field(found: _Sample, wanted: _Sample, model: FieldModel, label: str) -> list[Remark]:
    """Each fault also disturbs the tests of the others, so name only the likeliest."""
    level = _noise_level(found, wanted, model)
    # Where the noise has a pattern, a wrong level changes its contrast as well.
    rms = _pattern(found, wanted, model, _PATTERN_TOLERANCE + min(abs(np.log(level)) / 4, 0.2))
    noise_factor = 5.0 if rms or level != 1 else 1.0
    fact = _power_fault(found, wanted, model, noise_factor)
    if fact := fact or _axis_fault(found, wanted, model, noise_factor):
        return [
            warning(
                "unstated-filter",
                f"{fact}, so fNL and its error will be mis-scaled; experiment.filter must be just the "
                "filter that the maps have been through, if any; else check the spectra and beam, "
                "and the mask, since the Galaxy adds power at low |m|.",
                label,
            )
        ]
    warnings = []
    if rms:
        other = "" if len(found.power) == 1 else ", or experiment.filter if the maps were filtered"
        warnings.append(
            warning(
                "unstated-noise-pattern",
                f"the small-scale variance of {model.name} departs from the model's by {rms:.0%} rms "
                "across the sky, so local fNL can be off by several σ; if the noise is uneven, set or "
                f"correct experiment.hits or experiment.variance{other}.",
                label,
            )
        )
    if level != 1:
        warnings.append(
            warning(
                "wrong-noise-level",
                f"the noise of {model.name} is {level**0.5:.2f} times the stated level in amplitude, "
                "which mis-scales the errors and, with uneven noise, shifts fNL; correct "
                "experiment.noise, or experiment.variance if that sets the level.",
                label,
            )
        )
    return warnings


def _ratio(
    found: Floats, wanted: Floats, modes: Floats | float, chance: float, slack: float = 0.0
) -> tuple[Floats, ...]:
    """The ratio of two mean powers (sky, ...), and the least and most that it can truly be.

    It follows an F distribution. A sky has `modes` degrees of freedom, or fewer where the scatter
    of `wanted` says so, as it does where a few large-scale modes leak through a mask. A variance
    up to `slack` times that which `modes` implies is taken at face value.
    """
    mean, count = wanted.mean(axis=0), len(wanted)
    variance = wanted.var(axis=0, ddof=1) / mean**2
    variance = variance * np.where(variance > slack * 2 / modes, _doubt(count, chance), 1)
    modes = 2 / np.maximum(2 / modes, variance)
    ratio = found.mean(axis=0) / mean
    low, high = (fdtri(len(found) * modes, count * modes, p) for p in (chance, 1 - chance))
    return ratio, ratio / high, ratio / np.maximum(low, 1e-100)


def _doubt(count: int, chance: float) -> float:
    """The factor on a variance from `count` skies that widens a Gaussian limit to Student's."""
    return float(stdtrit(count - 1, _CHANCE) / ndtri(chance)) ** 2


def _noise_share(wanted: _Sample, model: FieldModel) -> Floats:
    """The noise's share of each band's power, of which some may have leaked through the mask."""
    widths = np.diff(band_edges(model.lmin, model.lmax))
    return sum_bands(model.noise_share, model) / np.maximum(wanted.power[..., -1].mean(0), widths)


def _noise_level(found: _Sample, wanted: _Sample, model: FieldModel) -> float:
    """The noise power over the stated one, or exactly 1 if the skies do not contradict that."""
    share, modes = _noise_share(wanted, model), sum_bands(2.0 * model.ell + 1, model)
    if share.max() < _VISIBLE_NOISE:
        return 1.0
    mean = np.maximum(wanted.power[..., -1].mean(axis=0), 1e-30)
    ours, theirs = found.power[..., -1] / mean, wanted.power[..., -1] / mean
    weights = modes * share / (modes @ share)
    effective = wanted.sky_share() / (weights**2 @ (1 / modes))
    ratio, least, most = _ratio(ours @ weights, theirs @ weights, effective, _CHANCE, slack=2.0)
    response = weights @ share
    tolerance = _SIGNAL_TOLERANCE * (1 - response) + _NOISE_TOLERANCE * response
    if least < 1 + tolerance and most > 1 - tolerance:
        return 1.0
    # The χ² that is gained by rescaling the noise, and by rescaling the signal instead.
    precision = modes * wanted.sky_share() / 2 / (1 / len(ours) + 1 / len(theirs))
    as_noise, as_signal = (
        (precision * part @ (ours.mean(axis=0) - 1)) ** 2 / (precision @ part**2 + 1e-30)
        for part in (share, 1 - share)
    )
    return 1.0 if as_signal > as_noise + 9 else max(float(1 + (ratio - 1) / response), 1e-6)


def _power_fault(found: _Sample, wanted: _Sample, model: FieldModel, noise_factor: float) -> str:
    """Describe the range of ℓ and m whose power is furthest off, if any is.

    The noise may be off by `noise_factor` either way.
    """
    edges = band_edges(model.lmin, model.lmax)
    widths = np.diff(edges)
    steps = np.unique([0, *range(widths.size, 0, -3)])
    first, stop = steps[np.array(np.triu_indices(steps.size, 1))]
    bands = np.arange(widths.size)
    ranges = ((first[:, None] <= bands) & (bands < stop[:, None])) * 1.0
    ranges /= (ranges @ widths)[:, None]

    variance = ranges**2 @ sum_bands(1 / count_orders(model), model)
    # A mask ties few m to their neighbours outside the bin, which costs fewer modes.
    kept = wanted.sky_share() ** np.where(model.m_limits > model.lmax, 1, 0.5)
    ours, theirs = ranges @ found.power + _FLOOR, ranges @ wanted.power + _FLOOR
    ratio, least, most = _ratio(ours, theirs, kept / variance, _CHANCE_PER_BIN)

    tolerance = _POWER_TOLERANCE if len(ours) > 1 else _POWER_TOLERANCE_OF_ONE_MAP
    noise = ranges @ (widths * _noise_share(wanted, model))
    added = ranges @ sum_bands((_NON_GAUSSIAN_ELL / (model.ell + 0.5)) ** 2, model)
    lowest = (1 - tolerance) * (1 - noise * (1 - 1 / noise_factor))
    highest = (1 + tolerance) * (1 + noise * (noise_factor - 1)) + added
    excess = np.maximum(lowest[:, None] / most, least / highest[:, None])
    if excess.max() <= 1:
        return ""
    i, j = np.unravel_index(excess.argmax(), excess.shape)
    low, high, limit = edges[first[i]], edges[stop[i]] - 1, model.m_limits[j]
    where = f"ℓ = {low}–{high}" + (f" and |m| < {limit}" if limit <= high else "")
    return f"the power of {model.name} at {where} is {ratio[i, j]:.2f} times the model's"


def _axis_fault(found: _Sample, wanted: _Sample, model: FieldModel, noise_factor: float) -> str:
    """Describe a lack of |m| < 2 about some axis, as a filter in another frame leaves it."""
    noise = model.noise_share[model.ell <= AXIS_LMAX]
    if noise.size < 3:
        return ""
    modes = 3 * noise.size * wanted.sky_share()
    ours, theirs = found.axes / noise.size + _FLOOR, wanted.axes / noise.size + _FLOOR
    ratio, _, most = _ratio(ours, theirs, modes, _CHANCE_PER_BIN)
    if most.min() >= (1 - _POWER_TOLERANCE) * (1 - noise.mean() * (1 - 1 / noise_factor)):
        return ""
    return (
        f"the power of {model.name} at ℓ = {model.lmin}–{model.lmin + noise.size - 1} and |m| < 2 "
        f"about one axis is {ratio[most.argmin()]:.2f} times the model's"
    )


def _pattern(found: _Sample, wanted: _Sample, model: FieldModel, tolerance: float) -> float:
    """The rms by which the local variance departs from the model's, or 0 if it may not.

    The departure is expanded in the eigenmodes of the modulation that a local signal would cause,
    which are also those that move local fNL most. χ² is summed over the first few, and over more.
    """
    second, fourth = wanted.moments.mean(axis=0)
    seen = second > _FAINTEST_CELL * second.sum() / (second.size * model.sky_fraction)
    count, reference_count = len(found.moments), len(wanted.moments)
    ours = found.moments[:, 0, seen].mean(axis=0) / second[seen]
    theirs = wanted.moments[:, 0, seen] / second[seen]
    if seen.sum() < 3 or second.sum() > _MOST_LEAKAGE or not ours.any():
        return 0.0
    variance = np.maximum(
        2 * fourth[seen] / (3 * model.modes * second[seen] ** 2),
        theirs.var(axis=0, ddof=1) / 1.5,  # less than that may be chance
    )
    # Cube roots of powers are nearly Gaussian (Wilson and Hilferty).
    ours = 3 * np.cbrt(ours / np.average(ours, weights=1 / variance))
    ours += variance / 3 * (1 / count - 1 / reference_count)
    signal, modes = _local_modes(model, seen, variance)
    ours, theirs, weight = ours @ modes, theirs @ modes, (1 / variance).sum()
    # What a few skies cannot show does not move the fNL of one, so more do not sharpen the test.
    share = 1 / min(count, 3) + 1 / reference_count
    for size in sorted({min(n, ours.size) for n in (3, 8, 24, 72, ours.size)}):
        part = ours[:size]
        noise = _scatter(theirs, part) * share
        is_real = (part**2 / (noise + signal[:size] / count)).sum() > chdtri(size, _CHANCE)
        excess = part @ part - size * noise
        if is_real and excess > (tolerance * weight**0.5 - ndtri(_CHANCE) * noise**0.5) ** 2:
            return float(np.sqrt(max(ours @ ours - ours.size * noise, excess) / weight))
    return 0.0


def _scatter(values: Floats, direction: Floats) -> float:
    """The variance of `values` (sky, mode), which is 1 unless a mask's leakage adds to it.

    Leakage moves many cells together, so the variance along `direction`, in the first few modes,
    counts too.
    """
    along = (values[:, : direction.size] @ direction).var(ddof=1) / (direction @ direction + 1e-30)
    mean = values[:, : max(direction.size, 8)].var(axis=0, ddof=1).mean()
    added = max(mean - 1.1, along - 1.7, 0)  # beyond what chance often gives
    return 1 + _doubt(len(values), _CHANCE) * added


def _local_modes(model: FieldModel, seen: Bools, variance: Floats) -> tuple[Floats, Floats]:
    """The variances (mode) and weights (cell, mode) of the modulation by a strong local signal.

    The modes ignore a constant and have unit noise, given each cell's `variance`. The signal's
    power is modulated with C_L = 2π A / L(L+1), which gives (S/N)² = A ln(L_max / L_min) modes / 2.
    """
    modes, share = 2 * model.ell + 1, 1 - model.noise_share
    span = max(np.log(model.lmax / 2 / max(model.lmin, 2 / model.sky_fraction**0.5)), 0.5)
    amplitude = 2 * _LOCAL_SIGNAL**2 / (span * model.sky_fraction * modes @ share**2 + 1e-30)
    amplitude *= (modes * share @ model.weights) ** 2
    directions = model.cells.pix2vec(np.flatnonzero(seen))
    # Σ (2L+1) P_L / 2L(L+1) = −ln sin(θ/2) − 1/2, softened on the scale of a cell.
    kernel = -np.log((1 - directions @ directions.T) / 2 + 0.2 / seen.size) / 2
    root = variance**-0.5
    basis = root[:, None] * np.linalg.qr(root[:, None], mode="complete")[0][:, 1:]
    values, vectors = np.linalg.eigh(basis.T @ kernel @ basis)
    return amplitude * values[::-1], basis @ vectors[:, ::-1]
