"""How many Monte Carlo rounds the response needs, and how they are dealt out to tasks.

Rounds are run in passes. The first has a fixed size, and each later one adds the rounds that the
errors so far call for.
"""

from math import ceil
from typing import NamedTuple

import numpy as np

from xmodal.core.types import Floats
from xmodal.modal.calibration.samples import RoundList
from xmodal.modal.calibration.statistics import TINY, RoundStatistics, variance_upper_factor

TASKS_PER_PASS = 4
"""The number of tasks, each with a checkpoint, in one pass of a Monte Carlo step."""

SOURCES_PER_TASK = 3

FIRST_ROUNDS = 8
FIRST_ROUNDS_OF_SCANS = 32
_FEWEST_FOR_A_VARIANCE = 2
MOST_ROUNDS_FOR_TRIPLETS = 512

# Above this lmax each round is expensive and has low variance, so fewer are run at first.
EXPENSIVE_LMAX = 256
# The fewest for a whole template even then: two can agree by luck, and cuts have no other rounds.
FEWEST_EXPENSIVE_ROUNDS = 4

_SAFETY_FACTOR = 1.2  # on the rounds that an error calls for, so that they are seldom too few
_SCAN_QUANTILE = 0.9  # the few worst points of a scan do not decide the cost of all
# No more is spent on an error that the most rounds would leave this many times too large.
_HOPELESS_FACTOR = 30


class _ByKind(NamedTuple):
    """One number for the template probes, and one for the triplet probes."""

    template: int
    triplet: int


def count_passes(lmax: int) -> int:
    """Return the most passes: a first look, the rounds that it calls for, and any still missing.

    Where rounds are expensive, the first look itself takes up to four passes.
    """
    return 6 if lmax > EXPENSIVE_LMAX else 3


def most_rounds(lmax: int) -> int:
    """Return the limit on a source's rounds for whole templates, which falls as 1/lmax."""
    return min(max(2**17 // lmax, 64), 2048)


def next_rounds(statistics: RoundStatistics, requested: int | None, lmax: int) -> RoundList:
    """List the rounds of the next pass, in the order of their probes; none if the aim is met.

    `requested` is `simulations.response_rounds`, which if given sets the size of the first pass.
    """
    probe_counts = _count_probes(statistics)
    if not probe_counts.template:
        return RoundList(np.zeros(0, int), np.zeros(0, int))
    if statistics.rounds.size:
        totals = _needed_rounds(statistics, probe_counts, lmax)
    else:
        totals = _initial_rounds(statistics.probes.is_scan, probe_counts, requested, lmax)

    done = statistics.rounds_per_probe
    missing = []
    for index, total in enumerate(np.repeat(totals, probe_counts)):
        missing += [(index, number) for number in range(done[index], total)]
    probe, repetition = np.array(missing, int).reshape(-1, 2).T
    return RoundList(probe, statistics.probes.sky_pairs(probe, repetition))


def share_of_rounds(rounds: RoundList, share: int) -> RoundList:
    """Select one task's rounds: those on every `TASKS_PER_PASS`-th pair of skies, from `share`."""
    _, rank_of_pair = np.unique(rounds.pair, return_inverse=True)
    return rounds.select(rank_of_pair % TASKS_PER_PASS == share)


def _count_probes(statistics: RoundStatistics) -> _ByKind:
    """Count the probes of each kind that the aim needs."""
    probes = statistics.probes
    if not statistics.aim.has_parts:
        return _ByKind(template=probes.template_probe_count, triplet=0)
    return _ByKind(probes.template_probe_count, probes.count - probes.template_probe_count)


def _initial_rounds(
    is_scan: bool, probe_counts: _ByKind, requested: int | None, lmax: int
) -> _ByKind:
    """Return the rounds per probe of the first pass.

    Each probe needs two rounds for its variance. A scan pools the variance of its triplet probes,
    so one round is enough for those.
    """
    if _starts_small(is_scan, lmax) and not requested:
        rounds = _FEWEST_FOR_A_VARIANCE if probe_counts.triplet else FEWEST_EXPENSIVE_ROUNDS
        return _ByKind(rounds, rounds)
    total = requested or (FIRST_ROUNDS_OF_SCANS if is_scan else FIRST_ROUNDS)
    fewest_for_triplets = 1 if is_scan else _FEWEST_FOR_A_VARIANCE
    return _ByKind(
        template=max(_per_probe(total, probe_counts.template), _FEWEST_FOR_A_VARIANCE),
        triplet=max(_per_probe(total, probe_counts.triplet), fewest_for_triplets),
    )


def _needed_rounds(statistics: RoundStatistics, probe_counts: _ByKind, lmax: int) -> _ByKind:
    """Return the total rounds per probe, those done included, that the errors so far call for."""
    rounds_per_probe = statistics.rounds_per_probe
    last_probe = probe_counts.template + probe_counts.triplet - 1
    done = _ByKind(template=int(rounds_per_probe[0]), triplet=int(rounds_per_probe[last_probe]))
    starts_small = _starts_small(statistics.probes.is_scan, lmax)
    is_template_error_rough = starts_small and done.template < FIRST_ROUNDS
    is_triplet_error_rough = starts_small and done.triplet < FIRST_ROUNDS

    most = most_rounds(lmax)
    variance_ratios = _variance_over_allowed(statistics)
    if not (is_template_error_rough or is_triplet_error_rough):
        is_hopeless = variance_ratios * statistics.rounds.size > _HOPELESS_FACTOR**2 * most
        variance_ratios[is_hopeless] = 0

    template_limit = _per_probe(most, probe_counts.template)
    triplet_limit = _per_probe(min(most, MOST_ROUNDS_FOR_TRIPLETS), probe_counts.triplet)
    # A rough error is too uncertain to spend much on, so the rounds at most double.
    if is_template_error_rough:
        template_limit = min(template_limit, 2 * done.template)
    if is_triplet_error_rough:
        triplet_limit = min(triplet_limit, 2 * done.triplet)

    degrees = statistics.mean_scores.degrees_of_freedom
    for_templates = _rounds_to_meet_aim(
        done.template, variance_ratios[0], degrees[:, 0], template_limit
    )
    if is_template_error_rough:
        # These wait for the second pass, to share their skies with any more that triplets need.
        for_templates = max(for_templates, FEWEST_EXPENSIVE_ROUNDS)
    if not statistics.aim.has_parts:
        return _ByKind(template=for_templates, triplet=0)
    for_triplets = _rounds_to_meet_aim(
        done.triplet, variance_ratios[1:].max(), degrees[:, 1:], triplet_limit
    )
    # The response of a triplet is made of probes of both kinds.
    return _ByKind(template=max(for_templates, for_triplets), triplet=for_triplets)


def _variance_over_allowed(statistics: RoundStatistics) -> Floats:
    """Return (error / allowed error)² for each item of the aim, which is met where that is ≤ 1."""
    aim = statistics.aim
    scores = statistics.mean_scores
    magnitude = abs(scores.value)
    floor = np.zeros_like(magnitude)
    if statistics.is_predictable:
        magnitude = np.minimum(magnitude, 2 * abs(aim.full_sky))  # noise may have inflated it
        floor = aim.floor * aim.sigma
    allowed = np.maximum(aim.accuracy * magnitude.clip(TINY), floor)
    return np.quantile((scores.error / allowed) ** 2, _SCAN_QUANTILE, axis=0)


def _rounds_to_meet_aim(
    done: int, variance_ratio: float, degrees_of_freedom: Floats, limit: int
) -> int:
    """Return the fewest rounds, up to `limit`, that divide a squared error by `variance_ratio`.

    The squared error is that after the rounds `done`. It falls as 1/rounds, and somewhat faster
    because its upper limit comes closer to its estimate as the degrees of freedom grow.
    """
    is_too_large = variance_ratio > 1  # false for NaN
    if not is_too_large or done >= limit:
        return done
    candidates = np.arange(done, limit + 1)
    degrees = np.median(degrees_of_freedom) * np.maximum(candidates - 1, 1) / max(done - 1, 1)
    variance = variance_upper_factor(degrees) / candidates
    too_few = int(np.count_nonzero(_SAFETY_FACTOR * variance_ratio * variance > variance[0]))
    return min(done + too_few, limit)


def _starts_small(is_scan: bool, lmax: int) -> bool:
    """Whether rounds are so expensive that the first look is built up over several passes."""
    return lmax > EXPENSIVE_LMAX and not is_scan


def _per_probe(total: int, probe_count: int) -> int:
    return ceil(total / max(probe_count, 1))
