"""How many rounds the response takes where they are dear, for rounds of a known scatter."""

import numpy as np
import pytest

from xmodal.modal.probes import Probes
from xmodal.modal.rounds import Aim, Rounds, count_passes

PARTS, RATIO, LMAX = 4, 0.75, 500
FISHER = np.eye(PARTS)[None, :, None]


def finished_rounds(scatter, seed):
    """β is the four scores themselves. `scatter` is that of the whole template, and of the rest."""
    rng, probes, results = np.random.default_rng(seed), Probes.spanning(FISHER), []
    aim = Aim.of_templates(probes, np.eye(PARTS)[None], FISHER)
    for _ in range(count_passes(LMAX)):
        probe = Rounds.of(probes, aim, results).to_do(None, LMAX)[:, 0]
        control = probes.sizes[probe, 0]
        noise = np.where(probe < probes.wholes, *scatter)[:, None] * rng.normal(size=control.shape)
        results.append({"probe": probe, "beta": np.stack([RATIO * (control + noise), control], 1)})
    return Rounds.of(probes, aim, results)


def test_quiet_rounds_are_few():
    assert len(finished_rounds((3e-4, 1e-3), 0).probe) == 7


@pytest.mark.parametrize("scatter", [(3e-4, 2e-3), (0.01, 0.015), (0.04, 0.05)])
def test_the_aim_is_met_and_the_errors_are_honest(scatter):
    found = [finished_rounds(scatter, seed) for seed in range(60)]
    values, errors = np.array([own.measured() for own in found])[:, :, 0].swapaxes(0, 1)
    truth = RATIO * found[0].aim.full_sky[0]
    rms = np.sqrt(np.mean((values - truth) ** 2, axis=0))
    assert (rms < found[0].aim.accuracy[0] * truth).all()
    assert (rms < 1.2 * np.median(errors, axis=0)).all()
