"""How many rounds the response takes where they are expensive, for rounds of a known scatter."""

from dataclasses import replace
from itertools import permutations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from xmodal.core.modes import all_triplets
from xmodal.modal.calibration.aims import Aim
from xmodal.modal.calibration.probes import Probes
from xmodal.modal.calibration.response_matrix import StatisticsOfRows, response_matrix
from xmodal.modal.calibration.rounds import RoundBudget, next_rounds, split_rounds
from xmodal.modal.calibration.samples import RoundList, RoundSamples
from xmodal.modal.calibration.statistics import RoundStatistics
from xmodal.modal.calibration.strata import Stratum, strata_of

RATIO, LMAX = 0.75, 500


def finished_rounds(scatter, seed, *, parts=4, shared=0.0, rounds=None):
    """β is the scores themselves. `scatter` is that of the whole template, and of the rest.

    All rounds on one pair of skies are also too high or too low by a factor of scatter `shared`.
    """
    rng, fisher, results = np.random.default_rng(seed), np.eye(parts)[None, :, None], []
    probes, factors = (
        Probes.spanning(fisher, "T" if parts == 1 else "TE"),
        1 + shared * rng.normal(size=2048),
    )
    aim = Aim.of_templates(probes, np.eye(parts)[None], fisher)
    budget = RoundBudget(LMAX, rounds)
    for _ in range(budget.passes):
        to_run = next_rounds(budget, RoundStatistics.of(probes, aim, results))
        probe, pair = to_run
        control = probes.amplitudes[probe, 0]
        deviation = np.where(probe < probes.template_probe_count, *scatter)
        noise = deviation[:, None] * rng.normal(size=control.shape)
        observed = RATIO * (factors[pair, None] * control + noise)
        results.append(RoundSamples(to_run, np.stack([observed, control], 1)))
    return RoundStatistics.of(probes, aim, results)


def deviations_and_errors(runs):
    values = np.array([run.mean_scores.value[0] for run in runs])
    errors = np.array([run.mean_scores.error[0] for run in runs])
    truth = RATIO * runs[0].aim.full_sky[0]
    return values / truth - 1, errors / truth


@pytest.mark.parametrize(("parts", "rounds", "pairs"), [(4, 10, 4), (1, 4, 4)])
def test_quiet_rounds_are_few_and_share_their_skies(parts, rounds, pairs):
    statistics = finished_rounds((1e-4, 3e-4), 0, parts=parts)
    assert (statistics.rounds.size, len(set(statistics.rounds.pair))) == (rounds, pairs)


@pytest.mark.parametrize("parts", [1, 4])
@pytest.mark.parametrize(
    ("scatter", "shared"),
    [((3e-4, 2e-3), 0), ((0.01, 0.015), 0), ((0.04, 0.05), 0), ((3e-3, 3e-3), 0.03)],
)
def test_the_aim_is_met_and_the_errors_are_honest(scatter, shared, parts):
    runs = [finished_rounds(scatter, seed, parts=parts, shared=shared) for seed in range(200)]
    deviations, errors = deviations_and_errors(runs)
    rms = np.sqrt(np.mean(deviations**2, axis=0))
    assert rms[0] < 0.01 and (rms[1:] < 0.03).all()
    assert (rms < 1.2 * np.median(errors, axis=0)).all()


def test_two_lucky_pairs_do_not_end_the_rounds():
    """If they could, one run in 25 would be off by over three times its error."""
    runs = [finished_rounds((2e-3, 2e-3), seed, shared=0.03) for seed in range(600)]
    deviations, errors = deviations_and_errors(runs)
    assert min(np.sum(run.rounds.probe == 0) for run in runs) >= 4
    assert np.mean(abs(deviations[:, 0]) > 3 * errors[:, 0]) < 0.025


def test_errors_allow_for_what_the_probes_of_a_pair_share():
    """Taken as independent, the rounds would give some triplets two thirds of their error."""
    runs = [finished_rounds((0, 0), seed, shared=0.05, rounds=300) for seed in range(200)]
    deviations, errors = deviations_and_errors(runs)
    np.testing.assert_allclose(deviations.std(axis=0) / errors.mean(axis=0), 0.95, atol=0.13)


def test_the_probes_of_a_scan_have_skies_of_their_own():
    fisher = np.eye(12).reshape(3, 4, 3, 4)
    probes = Probes.spanning(fisher, "TE")
    aim = Aim.of_templates(probes, np.eye(12).reshape(3, 4, 12), fisher)
    pair = next_rounds(RoundBudget(LMAX), RoundStatistics.of(probes, aim)).pair
    assert len(set(pair)) == len(pair) > 60


@given(st.lists(st.integers(1, 9), max_size=12), st.integers(1, 20))
def test_rounds_are_split_without_loss_and_keep_their_pairs_together(counts, most):
    pair = np.repeat(7 * np.arange(len(counts)), counts).astype(int)
    pieces = split_rounds(RoundList(np.arange(pair.size), pair), most)
    assert [probe for piece in pieces for probe in piece.probe] == list(range(pair.size))
    assert all(0 < piece.size <= most for piece in pieces)
    for number, count in enumerate(counts):
        assert count > most or sum(7 * number in piece.pair for piece in pieces) == 1


@pytest.mark.parametrize("fields", ["T", "TB", "EB", "TEB", "BTE"])
def test_the_strata_stand_for_all_six_orderings_of_each_triplet(fields):
    for part, triplet in enumerate(all_triplets(len(fields))):
        count = 0
        for stratum in strata_of(fields):
            in_first, in_second = stratum.fields_of_skies(fields)
            orderings = sum(in_first[x] and in_second[y] for x, y, _ in permutations(triplet))
            count += orderings * stratum.weight if stratum.parts(fields)[part] else 0
        assert count == 6


def split_rounds_of(scatter_by_stratum, seed):
    """Rounds of T, E and B whose scatter depends on the stratum. β is the scores themselves."""
    rng, fisher, results = np.random.default_rng(seed), np.eye(10)[None, :, None], []
    probes = Probes.spanning(fisher, "TEB")
    aim = Aim.of_templates(probes, np.eye(10)[None], fisher)
    budget = RoundBudget.of(48, "TEB", None)
    for _ in range(budget.passes):
        to_run = next_rounds(budget, RoundStatistics.of(probes, aim, results))
        index = probes.stratum[to_run.probe] - Stratum.NEITHER_IS_B
        control = probes.amplitudes[to_run.probe, 0]
        factor = 1 + np.take(scatter_by_stratum, index) * rng.normal(size=to_run.size)
        results.append(
            RoundSamples(to_run, np.stack([RATIO * factor[:, None] * control, control], 1))
        )
    return RoundStatistics.of(probes, aim, results)


def test_strata_add_up_to_the_response_and_the_noisy_one_gets_the_rounds():
    runs = [split_rounds_of([0.003, 0.003, 0.4], seed) for seed in range(40)]
    deviations, errors = deviations_and_errors(runs)
    rms = np.sqrt(np.mean(deviations**2, axis=0))
    assert (rms < 0.05).all() and (rms < 1.4 * np.median(errors, axis=0)).all()
    assert rms[-1] > 0.015  # so no thousands of rounds were spent on BBB
    by_stratum = np.mean([run.rounds_per_probe[:3] for run in runs], axis=0)
    assert by_stratum[2] > 3 * by_stratum[:2].max()


def test_a_score_that_leakage_swamps_keeps_only_the_response_of_its_own_stratum():
    quiet = split_rounds_of([0.003] * 3, 0)
    beta = quiet.beta.copy()
    has_no_b = quiet.probes.stratum[quiet.rounds.probe] == Stratum.NEITHER_IS_B
    beta[has_no_b, 0, -1] += 300 * np.random.default_rng(0).normal(size=has_no_b.sum())
    fisher = np.eye(10)[None, :, None]
    swamped = StatisticsOfRows([0], replace(quiet, beta=beta))
    response = response_matrix([swamped], np.eye(10)[None], fisher, np.full(10, 0.5)).response
    np.testing.assert_allclose(response, RATIO * fisher, atol=0.02)


def test_parts_whose_large_and_noisy_scores_cancel_leave_the_whole_response_right():
    """As for two fields that share one signal, but have different masks."""
    difference = np.array([1, -3, 3, -1])
    fisher = (np.eye(4) + 1e3 * np.outer(difference, difference))[None, :, None]
    weights = np.eye(4)[None]
    probes = Probes.spanning(fisher, "TE")
    pair = np.repeat(np.arange(64), probes.count)
    rounds = RoundList(np.tile(np.arange(probes.count), 64), pair)
    control = probes.amplitudes[rounds.probe, 0] @ fisher[0, :, 0]
    rng = np.random.default_rng(0)
    cancelling = np.outer(300 * rng.normal(size=rounds.size), difference)
    observed = RATIO * control + cancelling + 0.02 * rng.normal(size=control.shape)
    samples = RoundSamples(rounds, np.stack([observed, control], 1))
    statistics = RoundStatistics.of(probes, Aim.of_templates(probes, weights, fisher), [samples])
    sky_fractions = np.array([1.0, 0.5, 0.5, 0.5])
    found = response_matrix([StatisticsOfRows([0], statistics)], weights, fisher, sky_fractions)
    assert found.response_accuracy.min() > 0.5
    assert found.response.sum() == pytest.approx(RATIO * fisher.sum(), rel=0.02)
