"""How many rounds the response takes where they are expensive, for rounds of a known scatter."""

import numpy as np
import pytest

from xmodal.modal.calibration.aims import Aim
from xmodal.modal.calibration.probes import Probes
from xmodal.modal.calibration.rounds import count_passes, next_rounds
from xmodal.modal.calibration.samples import RoundSamples
from xmodal.modal.calibration.statistics import RoundStatistics

RATIO, LMAX = 0.75, 500


def finished_rounds(scatter, seed, *, parts=4, shared=0.0, rounds=None):
    """β is the scores themselves. `scatter` is that of the whole template, and of the rest.

    All rounds on one pair of skies are also too high or too low by a factor of scatter `shared`.
    """
    rng, fisher, results = np.random.default_rng(seed), np.eye(parts)[None, :, None], []
    probes, factors = Probes.spanning(fisher), 1 + shared * rng.normal(size=2048)
    aim = Aim.of_templates(probes, np.eye(parts)[None], fisher)
    for _ in range(1 if rounds else count_passes(LMAX)):
        to_run = next_rounds(RoundStatistics.of(probes, aim, results), rounds, LMAX)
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
    assert (rms < runs[0].aim.accuracy[0]).all()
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
    fisher = np.eye(6).reshape(3, 2, 3, 2)
    probes = Probes.spanning(fisher)
    aim = Aim.of_templates(probes, np.eye(6).reshape(3, 2, 6), fisher)
    pair = next_rounds(RoundStatistics.of(probes, aim), None, LMAX).pair
    assert len(set(pair)) == len(pair) > 60
