"""The steps of a run on a new store, in order and under the titles that its progress shows."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from xmodal.engine.activity import Activity
from xmodal.modal.calibration import variance
from xmodal.modal.calibration.rounds import TASKS_PER_PASS
from xmodal.modal.continuation import continued_lmax
from xmodal.modal.layout import Layout
from xmodal.planning import activities, rates
from xmodal.planning.machine import Machine
from xmodal.planning.sizes import Job
from xmodal.sky.checks.anisotropy import REFERENCE_SKIES

_EFFICIENCY = 0.85  # of each further worker
_SUMS_OF_POOL, _SUMS_OF_CUT = 469, 175  # of one, two and three skies out of 14, and out of 10
_GRADIENT = 2.2  # times the cost of β
_TRILINEAR = 2.6  # times the products of β


class Work(NamedTuple):
    """CPU seconds of `arithmetic` and of the `interpreter`, in at most so many `tasks` at once."""

    activity: Activity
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
    if job.runs_monte_carlo:
        work += _calibrating(job)
    for cut in job.cuts:
        work += _of_cut(cut, _measuring(cut, job))
    return [own for own in (*work, *_finishing(job)) if own.arithmetic or own.interpreter]


def expected_seconds(job: Job, workers: int) -> dict[Activity, float]:
    """By title, on a machine like the reference; a run corrects them by its own pace."""
    return {own.activity: own.seconds(Machine(), workers) for own in list_work(job, Machine())}


def _of_cut(cut: Job, work: Iterator[Work]) -> list[Work]:
    assert cut.analysis.cut is not None
    return [own._replace(activity=own.activity.within(cut.analysis.cut.label)) for own in work]


def _starting(job: Job, machine: Machine) -> Iterator[Work]:
    analysis, keys = job.analysis, job.analysis.keys
    has_pixels = analysis.has_maps or (
        not job.is_uniform and (job.sky_count or job.runs_monte_carlo)
    )
    yield Work(activities.STARTING, 0, interpreter=3.1)
    compiling = 11 * (not machine.has_beta_kernels) * bool(job.sky_count or job.runs_monte_carlo)
    compiling += (not machine.has_map_kernels) * (35 if has_pixels else 5 * (not job.is_uniform))
    yield Work(activities.COMPILING, 0, interpreter=compiling)
    spectra = isinstance(keys.theory.spectra, str) and not machine.has_spectra
    transfers = any(rates.building(job, own, 0) for own in analysis.templates)
    transfers = (transfers or job.is_primordial) and not machine.has_transfers
    camb = 4.4 * spectra + 3.7 * transfers * max(keys.lmax / 600, 1) ** 1.3
    yield Work(activities.CAMB, camb, 8)
    maps = len(analysis.maps) * analysis.has_maps
    yield Work(activities.READING_MAPS, maps * 2e-8 * analysis.map_size * len(keys.names), maps)
    if analysis.has_maps or not job.is_uniform:
        yield Work(
            activities.PREPARING_MASKS, 4e-7 * analysis.map_size * len(keys.names), interpreter=0.8
        )
    checked = bool(analysis.maps) + bool(analysis.sims)
    yield Work(
        activities.CHECKING_POWER, checked * (rates.reading(job) + rates.through_pixels(job)), 2
    )


def _setting_up(job: Job) -> Iterator[Work]:
    keys, templates = job.analysis.keys, job.analysis.templates
    count = len(templates) + rates.GUIDES * job.is_primordial
    guides = rates.guides(job)
    yield Work(
        activities.BUILDING_TEMPLATES,
        sum(rates.building(job, t, keys.lmax) for t in templates) + guides[0],
        count,
    )
    seconds = sum(rates.projecting(job, own, keys.lmax) for own in templates) + guides[1]
    seconds *= 1 + (keys.basis.projection == "triplet")
    yield Work(activities.PROJECTING_TEMPLATES, seconds, count * math.ceil(keys.lmax / 400))
    yield Work(activities.FINDING_BASIS, rates.searching(job), 2)
    yield Work(activities.MODE_COVARIANCE, rates.factorising(job.layout), interpreter=0.3)


def _measuring(job: Job, whole: Job) -> Iterator[Work]:
    """A cut measures the multipoles that are kept of the `whole` analysis."""
    analysis, lmax = whole.analysis, job.analysis.keys.lmax
    beta, maps, sims = (
        rates.cubic(job, job.layout, lmax),
        len(analysis.maps),
        whole.simulation_count,
    )
    made = read = 0.004
    if job is whole:
        made = rates.observing(job)
        read = rates.reading(job) + 0.6 * max(made, analysis.has_maps * rates.through_pixels(job))
        if injected := len(analysis.keys.simulations.inject):
            made += injected * _GRADIENT * (_wide_cubic(job) if job.runs_monte_carlo else beta)
        if job.has_wiener_filter and (job.sky_count or job.runs_monte_carlo):
            yield Work(activities.PREPARING_WIENER_FILTER, 2.2 + made)
            yield Work(activities.TUNING_WIENER_FILTER, 3 * made, 4)
    yield Work(activities.MEASURING_MAPS, maps * (read + beta), 4 * maps)
    yield Work(
        activities.MEASURING_SIMULATIONS, sims * ((read if analysis.sims else made) + beta), sims
    )
    if sims and whole.has_linear_term:
        saving = 1e-8 * rates.pair_bytes(job)
        yield Work(activities.PAIR_AVERAGES, sims * (beta + 0.001) + 2 * saving, max(8, sims / 4))
        yield Work(activities.PAIR_TRANSFORMS, saving, lmax / 16)
        yield Work(
            activities.LINEAR_TERMS_OF_SIMULATIONS,
            whole.sky_count * (0.3 * beta + 0.001),
            whole.sky_count,
        )


def _calibrating(job: Job) -> Iterator[Work]:
    analysis, keys = job.analysis, job.analysis.keys
    lmax, observing = keys.lmax, rates.observing(job)
    wide = continued_lmax(lmax)
    each = (
        rates.building(job, t, wide) + rates.projecting(job, t, wide) for t in analysis.templates
    )
    yield Work(activities.EXTENDING_TEMPLATES, sum(each), len(analysis.templates))
    sources = len(keys.templates)
    rounds, pairs = (sum(map(count, keys.templates)) for count in (job.rounds, job.pairs))
    yield Work(
        activities.RESPONSE,
        _rounds(job, rounds, pairs, sources),
        min(pairs, TASKS_PER_PASS * sources),
    )

    pools = variance.count_pools(
        lmax, keys.simulations.response_rounds, is_optimal=job.has_wiener_filter
    )
    pool = variance.POOL * observing + _kernels(job, variance.POOL, _SUMS_OF_POOL)
    pool += sum(_kernels(cut, 10, _SUMS_OF_CUT) for cut in job.cuts)
    yield Work(activities.VARIANCE, pools * pool, pools)
    leg = observing + 0.6 * rates.through_pixels(job)
    yield Work(
        activities.RESPONSE_BY_MULTIPOLE, variance.count_leg_skies(lmax) * leg, TASKS_PER_PASS
    )
    if analysis.lensing_bias != "ignore" and sources:
        rounds = keys.simulations.response_rounds or (4 if lmax > 256 else 8)
        yield Work(
            activities.SIMULATED_LENSING_BIAS, _rounds(job, rounds, rounds, 1), TASKS_PER_PASS
        )


def _finishing(job: Job) -> Iterator[Work]:
    analysis, keys = job.analysis, job.analysis.keys
    if analysis.lensing_bias != "ignore":
        yield Work(activities.LENSING_BIAS, 1e-3 * keys.lmax * (min(len(keys.names), 2) / 2) ** 3)
    if job.is_primordial:
        yield Work(activities.PRIMORDIAL_SHAPES, 5 + 0.02 * keys.lmax * len(keys.names) / 2)
        rounds = job.runs_monte_carlo * (3 + (not keys.templates)) * job.whole_rounds()
        yield Work(
            activities.RESPONSE_OF_SHAPES, _rounds(job, rounds, rounds, 3), 3 * TASKS_PER_PASS
        )
    if analysis.maps or analysis.sims:
        one = rates.reading(job) + (not job.is_uniform) * rates.through_pixels(job)
        yield Work(activities.CHECKING_ISOTROPY, REFERENCE_SKIES * one, 4)
    saved = sum(own.save for own in keys.templates.values()) * job.layout.shape[1]
    yield Work(
        activities.WRITING_BISPECTRA, 1e-7 * saved * keys.lmax**3, saved * (keys.lmax / 128) ** 3
    )
    blind_test = rates.factorising(job.layout) * (0.25 + 0.25 * bool(job.sky_count))
    yield Work(activities.WRITING_RESULTS, blind_test, interpreter=1.3 + 5e-4 * job.sky_count)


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
