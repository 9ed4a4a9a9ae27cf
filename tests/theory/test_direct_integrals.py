"""Library shapes against integrals over wavevectors, which share no step with their templates."""

import numpy as np
import pytest

from tests.primordial import constant, distance
from tests.wavevectors import DampedSky, angle_averaged, worst_miss
from xmodal.theory.primordial.resonant import delay_quadrature, faded_wave, resonant_template
from xmodal.theory.primordial.scalar import shape_template
from xmodal.theory.transfer import scalar_transfers

CASES = [("TTT", (2, 12, 14)), ("TET", (5, 6, 7)), ("EET", (9, 3, 8))]


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.validation)


@pytest.mark.validation
@pytest.mark.parametrize(
    ("name", "parameters"),
    [
        ("legendre", {"order": 1}),
        ("legendre", {"order": 2}),
        ("quasi-single-field", {"nu": 1}),
        ("running-local", {"index": 1}),
        slow("legendre", {"order": 0}),
        *(slow("quasi-single-field", {"nu": nu}) for nu in (0, 1.5)),
        *(slow("multi-speed", {"c1": 0.001, "c2": c2}) for c2 in (0.001, 1)),
        slow("multi-speed", {"c1": 0.05, "c2": 0.1}),
        *(slow("low-speed-collider", {"alpha": alpha}) for alpha in (0.001, 0.1, 1)),
        *(slow("equilateral-collider", {"mu": mu, "c": 10, "delta": 1}) for mu in (0, 3, 10)),
        *(slow("spin-exchange", {"spin": spin}) for spin in (0, 1, 2, 4, 8)),
        *(
            slow(f"running-{name}", {"index": index})
            for name in ("local", "local-two-field", "equilateral")
            for index in (-2, 2)
        ),
        *(slow("running-equilateral-arithmetic", {"index": index}) for index in (-2, 1)),
    ],
    ids=str,
)
def test_shapes_are_their_integrals(monkeypatch, planck2018, name, parameters):
    sky = DampedSky(monkeypatch, reach=25)
    template = shape_template(name, parameters, planck2018, "TE", 16)
    transfers = sky.scalar_transfers(planck2018, 16)
    assert worst_miss(template, name, parameters, sky, transfers, CASES) < 1e-2


@pytest.mark.parametrize("frequency", [25, 100])
def test_delays_add_up_to_a_power_of_the_perimeter(frequency):
    tau, weight = delay_quadrature(frequency, k_max=0.3, horizon=14_000)
    perimeter = np.geomspace(2 * frequency / 14_000, 0.4, 300)
    sides = perimeter * (1 - np.random.default_rng(0).dirichlet([0.3] * 3, 300).T) / 2
    total = weight @ np.prod([faded_wave(frequency, np.outer(tau, k)) for k in sides], axis=0)
    np.testing.assert_allclose(total, perimeter ** (1j * frequency), rtol=2e-3)


@pytest.mark.validation
@pytest.mark.parametrize("frequency", [31, 100])
def test_fast_log_oscillations_are_their_integrals(monkeypatch, planck2018, frequency):
    sky, parameters = DampedSky(monkeypatch, reach=70), {"frequency": frequency, "phase": 0.4}
    template = shape_template("log-oscillation", parameters, planck2018, "T", 50)
    transfers = [sky.scalar_transfers(planck2018, 50)] * 3

    def both_phases(*k):
        return constant(*k) * np.exp(1j * (frequency * np.log(sum(k)) + 0.4))

    for ells in [(30, 40, 44), (4, 46, 48), (10, 20, 24), (4, 6, 8)]:
        step = min(1.5, 2 * sum(ells) / frequency)
        exact = sky.integral(both_phases, transfers, "TTT", ells, step=step, count=90)
        assert abs(angle_averaged(template, (0, 0, 0), ells) - exact.imag) < 1e-2 * abs(exact)


@pytest.mark.validation
def test_graded_multipoles_reach_the_end_of_cambs_table(planck2018):
    ell = scalar_transfers(planck2018, 500, log_step=2 / 31).ell
    assert ell[-2] >= 500
    assert (np.diff(ell) <= np.maximum(1, ell[:-1] * 2 / 31)).all()


@pytest.mark.validation
def test_the_two_methods_for_a_log_oscillation_agree(planck2018):
    fitted = shape_template("log-oscillation", {"frequency": 30, "phase": 1}, planck2018, "T", 100)
    summed = resonant_template(30, 1, planck2018, "T", 100)
    assert distance(fitted, summed, planck2018, 100, lmin=(2,)) < 3e-2
