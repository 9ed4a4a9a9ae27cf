"""The steps of a run on a new store, in order and under the titles that its progress shows."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from xmodal.modal.calibration import variance
from xmodal.modal.continuation import continued_lmax
from xmodal.modal.layout import Layout
from xmodal.planning import rates
from xmodal.planning.machine import Machine
from xmodal.planning.sizes import Job
from xmodal.sky.checks.anisotropy import REFERENCE_SKIES

_EFFICIENCY = 0.85  # of each further worker
_SUMS_OF_POOL, _SUMS_OF_CUT = 469, 175  # of one, two and three skies out of 14, and out of 10
_GRADIENT = 2.2  # times the cost of β
_TRILINEAR = 2.6  # times the products of β
_SHARES = 4  # of the rounds of each source, and of the skies for the response by multipole


class Work(NamedTuple):
    """CPU seconds of `arithmetic` and of the `interpreter`, in at most so many `tasks` at once."""

    title: str
    arithmetic: float
    tasks: float = 1
    interpreter: float = 0.0

    def seconds(self, machine: Machine, workers: int) -> float:
        """On the clock."""
        speed = 1 + _EFFICIENCY * (max(min(workers, self.tasks), 1) - 1)
        return self.arithmetic * machine.arithmetic / speed + self.interpreter * machine.interpreter


def list_work(job: Job, machine: Machine) -> list[Work]:
    """All that takes time."""
    work = [*_starting(job, machine), *_setting_up(job)]
    for cut in job.cuts:
        work += _of_cut(cut, _setting_up(cut))
    work += _measuring(job, job)
    if job.is_calibrated:
        work += _calibrating(job)
    for cut in job.cuts:
        work += _of_cut(cut, _measuring(cut, job))
    return [own for own in (*work, *_finishing(job)) if own.arithmetic or own.interpreter]


def expected_seconds(job: Job, workers: int) -> dict[str, float]:
    """By title, on a machine like the reference; a run corrects them by its own pace."""
    return {own.title: own.seconds(Machine(), workers) for own in list_work(job, Machine())}


def _of_cut(cut: Job, work: Iterator[Work]) -> list[Work]:
    assert cut.analysis.cut is not None
    return [own._replace(title=f"{own.title}, {cut.analysis.cut.label}") for own in work]


def _starting(job: Job, machine: Machine) -> Iterator[Work]:
    analysis, keys = job.analysis, job.analysis.keys
    has_pixels = analysis.has_maps or (not job.is_uniform and (job.skies or job.is_calibrated))
    yield Work("Starting", 0, interpreter=3.1)
    compiling = 11 * (not machine.has_beta_kernels) * bool(job.skies or job.is_calibrated)
    compiling += (not machine.has_map_kernels) * (35 if has_pixels else 5 * (not job.is_uniform))
    yield Work("Compiling, once on this machine", 0, interpreter=compiling)
    spectra = isinstance(keys.theory.spectra, str) and not machine.has_spectra
    transfers = any(rates.building(job, own, 0) for own in analysis.templates)
    transfers = (transfers or job.is_primordial) and not machine.has_transfers
    camb = 4.4 * spectra + 3.7 * transfers * max(keys.lmax / 600, 1) ** 1.3
    yield Work("CAMB, once for each cosmology", camb, 8)
    maps = len(analysis.maps) * analysis.has_maps
    yield Work("Reading maps", maps * 2e-8 * analysis.map_size * len(keys.names), maps)
    if analysis.has_maps or not job.is_uniform:
        yield Work("Preparing masks", 4e-7 * analysis.map_size * len(keys.names), interpreter=0.8)
    checked = bool(analysis.maps) + bool(analysis.sims)
    yield Work("Checking power", checked * (rates.reading(job) + rates.through_pixels(job)), 2)


def _setting_up(job: Job) -> Iterator[Work]:
    keys, templates = job.analysis.keys, job.analysis.templates
    count = len(templates) + rates.GUIDES * job.is_primordial
    guides = rates.guides(job)
    yield Work(
        "Building templates",
        sum(rates.building(job, t, keys.lmax) for t in templates) + guides[0],
        count,
    )
    seconds = sum(rates.projecting(job, own, keys.lmax) for own in templates) + guides[1]
    seconds *= 1 + (keys.basis.projection == "triplet")
    yield Work("Projecting templates", seconds, count * math.ceil(keys.lmax / 400))
    yield Work("Finding the basis", rates.searching(job), 2)
    yield Work("Mode covariance", rates.factorising(job.layout), interpreter=0.3)


def _measuring(job: Job, whole: Job) -> Iterator[Work]:
    """A cut measures the multipoles that are kept of the `whole` analysis."""
    analysis, lmax = whole.analysis, job.analysis.keys.lmax
    beta, maps, sims = rates.cubic(job, job.layout, lmax), len(analysis.maps), whole.simulations
    made = read = 0.004
    if job is whole:
        made = rates.observing(job)
        read = rates.reading(job) + 0.6 * max(made, analysis.has_maps * rates.through_pixels(job))
        if injected := len(analysis.keys.simulations.inject):
            made += injected * _GRADIENT * (_wide_cubic(job) if job.is_calibrated else beta)
        if job.solves and (job.skies or job.is_calibrated):
            yield Work("Preparing the weights", 2.2 + made)
            yield Work("Tuning the weights", 3 * made, 4)
    yield Work("Measuring maps", maps * (read + beta), 4 * maps)
    yield Work("Measuring simulations", sims * ((read if analysis.sims else made) + beta), sims)
    if sims and whole.has_linear_term:
        saving = 1e-8 * rates.pair_bytes(job)
        yield Work("Pair averages", sims * (beta + 0.001) + 2 * saving, max(8, sims / 4))
        yield Work("Multipoles of the pairs", saving, lmax / 16)
        yield Work("Linear terms of simulations", whole.skies * (0.3 * beta + 0.001), whole.skies)


def _calibrating(job: Job) -> Iterator[Work]:
    analysis, keys = job.analysis, job.analysis.keys
    lmax, observing = keys.lmax, rates.observing(job)
    wide = continued_lmax(lmax)
    each = (
        rates.building(job, t, wide) + rates.projecting(job, t, wide) for t in analysis.templates
    )
    yield Work("Templates beyond the range", sum(each), len(analysis.templates))
    sources = len(keys.templates)
    rounds, pairs = (sum(map(count, keys.templates)) for count in (job.rounds, job.pairs))
    yield Work(
        "Response to the mask", _rounds(job, rounds, pairs, sources), min(pairs, _SHARES * sources)
    )

    pools = variance.count_pools(lmax, keys.simulations.response_rounds, is_optimal=job.solves)
    pool = variance.POOL * observing + _kernels(job, variance.POOL, _SUMS_OF_POOL)
    pool += sum(_kernels(cut, 10, _SUMS_OF_CUT) for cut in job.cuts)
    yield Work("Errors on this sky", pools * pool, pools)
    leg = observing + 0.6 * rates.through_pixels(job)
    yield Work("Response by multipole", variance.count_leg_skies(lmax) * leg, _SHARES)
    if analysis.lensing_bias != "ignore" and sources:
        rounds = keys.simulations.response_rounds or (4 if lmax > 256 else 8)
        yield Work("Lensing bias on this sky", _rounds(job, rounds, rounds, 1), _SHARES)


def _finishing(job: Job) -> Iterator[Work]:
    analysis, keys = job.analysis, job.analysis.keys
    if analysis.lensing_bias != "ignore":
        yield Work("Lensing", 1e-3 * keys.lmax * (min(len(keys.names), 2) / 2) ** 3)
    if job.is_primordial:
        yield Work("Primordial shapes", 5 + 0.02 * keys.lmax * len(keys.names) / 2)
        rounds = job.is_calibrated * (3 + (not keys.templates)) * job.whole_rounds()
        yield Work("Response of shapes", _rounds(job, rounds, rounds, 3), 3 * _SHARES)
    if analysis.maps or analysis.sims:
        one = rates.reading(job) + (not job.is_uniform) * rates.through_pixels(job)
        yield Work("Checking the sky", REFERENCE_SKIES * one, 4)
    saved = sum(own.save for own in keys.templates.values()) * job.layout.shape[1]
    yield Work("Writing bispectra", 1e-7 * saved * keys.lmax**3, saved * (keys.lmax / 128) ** 3)
    blind_test = rates.factorising(job.layout) * (0.25 + 0.25 * bool(job.skies))
    yield Work("Writing the results", blind_test, interpreter=1.3 + 5e-4 * job.skies)


def _rounds(job: Job, rounds: float, pairs: float, sources: int) -> float:
    """So many on so many `pairs` of skies, each summed over sources. Up to three share a pair."""
    drawn, skies = pairs / min(max(sources, 1), 3), rounds + 2 * pairs
    mapping = (rounds + 2 * drawn) * rates.observing(job) + 0.6 * drawn * rates.through_pixels(job)
    in_cuts = sum(_kernels(cut, 3 * pairs, _TRILINEAR * pairs) for cut in job.cuts)
    measuring = 2 * (_kernels(job, skies, _TRILINEAR * rounds) + in_cuts)
    coarser = min(2 / 3 + 128 / 3 / job.analysis.keys.lmax, 1) ** 1.5  # the grid for means
    return mapping + coarser * measuring + 0.65 * skies * _wide_cubic(job)


def _kernels(job: Job, skies: float, sums: float) -> float:
    """β of so many sums of so many skies."""
    sizes = job, job.layout, job.analysis.keys.lmax
    return skies * rates.leg_transforms(*sizes) + sums * rates.products(*sizes)


def _wide_cubic(job: Job) -> float:
    """β in the larger basis with which a template is injected under a mask."""
    wide: Layout = replace(job.layout, sizes=tuple(size + 3 for size in job.layout.sizes))
    return rates.cubic(job, wide, continued_lmax(job.analysis.keys.lmax))
