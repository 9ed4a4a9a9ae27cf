import itertools

import numpy as np
import pytest
from numpy.polynomial.legendre import Legendre
from scipy.special import yv

from tests.primordial import constant, local, power
from xmodal.theory.primordial.shapes import shape_function


def triangles(count=200):
    """Closed triangles, with sides in ratios up to 10⁴."""
    x, y, z = 10 ** np.random.default_rng(0).uniform(-5, -1, (3, count))
    return y + z, z + x, x + y


def quasi_single_field(a, b, c, nu):
    kappa = a * b * c / (a + b + c) ** 3
    return np.sqrt(kappa) * yv(nu, 8 * kappa)


def multi_speed(a, b, c, c1, c2):
    return a * b * c / (c1 * a + c2 * b + c) ** 3


def low_speed_collider(a, b, c, alpha):
    x = a**2 / (b * c)
    return a / b - x / 2 - 1 / 3 + x / 3 / (1 + alpha**2 * x**2)


def equilateral_collider(k1, k2, k3, mu, c, delta):
    y = k3 / (k1 + k2)
    return 2**2.5 / 6 * k1 * k2 / (k1 + k2) ** 2 * y**0.5 * np.cos(mu * np.log(y / 2 / c) + delta)


def spin_exchange(a, b, c, spin):
    total, angle = a + b + c, Legendre.basis(spin)((a**2 + c**2 - b**2) / (2 * a * c))
    bracket = (2 * spin - 1) * ((a + c) * total + 2 * spin * a * c) + total**2
    return angle * b * (a * c) ** (spin - 1) / total ** (2 * spin + 1) * bracket


@pytest.mark.parametrize(
    ("term", "parameters"),
    [
        *((quasi_single_field, {"nu": nu}) for nu in (0, 0.37, 1, 1.5)),
        (multi_speed, {"c1": 0.02, "c2": 0.6}),
        (low_speed_collider, {"alpha": 0.07}),
        (equilateral_collider, {"mu": 4, "c": 7, "delta": 0.9}),
        *((spin_exchange, {"spin": spin}) for spin in (1, 2, 5)),
    ],
)
def test_collider_shapes_are_their_sums_over_permutations(term, parameters):
    def total(*k):
        return sum(term(*order, **parameters) for order in itertools.permutations(k))

    k = triangles()
    norm = 1 if term is equilateral_collider else total(1.0, 1.0, 1.0)
    function = shape_function(term.__name__.replace("_", "-"), parameters, power)
    np.testing.assert_allclose(function(*k) / constant(*k), total(*k) / norm, rtol=1e-7, atol=1e-10)


def test_collider_shapes_reach_their_known_limits():
    k = triangles()
    equal_speeds = shape_function("multi-speed", {"c1": 1, "c2": 1}, power)
    np.testing.assert_allclose(equal_speeds(*k), shape_function("eft2", {}, power)(*k))

    def flat(k):
        return power(k, ns=1)

    no_spin = shape_function("spin-exchange", {"spin": 0}, flat)
    np.testing.assert_allclose(no_spin(*k), local(*k, power=flat))
    # A field of mass m leaves S ∝ k^(1/2 − ν) when one side is short.
    massive, short = shape_function("quasi-single-field", {"nu": 1.2}, flat), np.array([1e-6, 1e-5])
    squeezed = massive(short, 1.0, 1.0) * short**2
    assert np.log10(squeezed[1] / squeezed[0]) == pytest.approx(0.5 - 1.2, abs=1e-4)
