from functools import partial

import numpy as np
import pytest

from tests import primordial
from tests.primordial import constant, distance, local, power
from xmodal.errors import InputError
from xmodal.theory.primordial import expansion
from xmodal.theory.primordial.scalar import primordial_template, shape_template
from xmodal.theory.primordial.separable import SeparableShape, separable_template
from xmodal.theory.primordial.shapes import SHAPES
from xmodal.theory.transfer import scalar_transfers

LMAX = 60


def on_closed_triangles(function):
    def checked(k1, k2, k3):
        assert (2 * np.max([k1, k2, k3], axis=0) < k1 + k2 + k3).all()
        return function(k1, k2, k3)

    return checked


@pytest.mark.parametrize("lmax", [LMAX, pytest.param(300, marks=pytest.mark.validation)])
@pytest.mark.parametrize("name", ["local", "equilateral", "orthogonal"])
def test_opaque_standard_shapes_are_the_built_in_ones(planck2018, name, lmax):
    function = on_closed_triangles(getattr(primordial, name))
    template = primordial_template(function, planck2018, "TE", lmax)
    assert template.figures["primordial_correlation"] > 0.99999
    assert (
        distance(template, shape_template(name, {}, planck2018, "TE", lmax), planck2018, lmax)
        < 3e-3
    )


@pytest.mark.parametrize("name", ["local", "orthogonal"])
def test_a_tilt_that_is_not_the_cosmologys(planck2018, name):
    tilted = partial(power, ns=1.1)

    def exact(transfers):
        legs = transfers.k**2 * tilted(transfers.k) ** (np.arange(4)[:, None] / 3)
        return SeparableShape(legs, SHAPES[name].separate(transfers).core)

    function = on_closed_triangles(partial(getattr(primordial, name), power=tilted))
    template = primordial_template(function, planck2018, "TE", LMAX)
    assert (
        distance(template, separable_template(exact, planck2018, "TE", LMAX), planck2018, LMAX)
        < 5e-3
    )


def test_an_inverse_power_of_the_perimeter_is_its_laplace_transform(planck2018):
    def exact(transfers):
        # 1/K³ = ∫ t³ exp(−tK) dln t / 2
        t = np.exp(np.arange(-2.0, 12.0, 0.6))
        legs = (
            transfers.power_legs[2] * np.outer(t, transfers.k) * np.exp(-np.outer(t, transfers.k))
        )
        core = np.zeros((t.size,) * 3)
        np.fill_diagonal(core, 18 / 5 * 27 * 0.6 / 2)
        return SeparableShape(legs, core)

    template = shape_template("eft2", {}, planck2018, "TE", LMAX)
    assert (
        distance(template, separable_template(exact, planck2018, "TE", LMAX), planck2018, LMAX)
        < 3e-3
    )


@pytest.mark.parametrize("frequency", [100, 1200])
def test_an_opaque_linear_oscillation_is_its_exact_form(planck2018, frequency):
    template = primordial_template(
        lambda *k: constant(*k) * np.sin(frequency * sum(k) + 1), planck2018, "TE", LMAX
    )
    exact = shape_template(
        "linear-oscillation", {"frequency": frequency, "phase": 1}, planck2018, "TE", LMAX
    )
    assert distance(template, exact, planck2018, LMAX) < 3e-3


@pytest.mark.parametrize("frequency", [3, 11])
def test_a_log_oscillation_is_reproduced_on_new_triangles(planck2018, frequency):
    transfers = scalar_transfers(planck2018, 300)
    shape = SHAPES["log-oscillation"].separate(transfers, frequency=frequency, phase=0.5)
    index = np.random.default_rng(1).integers(20, 320, (3, 500))
    index = index[:, 2 * transfers.k[index].max(axis=0) < transfers.k[index].sum(axis=0)]
    k = transfers.k[index]
    fitted = np.einsum("abc,an,bn,cn->n", shape.core, *(shape.legs[:, i] for i in index))
    envelope = constant(*k) * k.prod(axis=0) ** 2
    miss = fitted / envelope - np.sin(frequency * np.log(k.sum(axis=0)) + 0.5)
    assert np.sqrt(np.mean(miss**2)) < 5e-3


def test_a_shape_that_cannot_be_expanded_is_refused(planck2018, monkeypatch):
    monkeypatch.setattr(expansion, "_ITERATIVE_SIZES", (24,))
    with pytest.raises(
        InputError, match=r"does not converge.*correlation with the shape is -?0\.\d{4}"
    ):
        primordial_template(
            lambda *k: constant(*k) * np.sin(200 * np.log(sum(k))), planck2018, "T", LMAX
        )


def raises_above(k1, k2, k3):
    if (k3 > 0.1).any():
        raise ValueError("outside the table")
    return local(k1, k2, k3)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda a, b, c: local(a, b, c) * np.sqrt(0.1 - a), r"is nan at k = \(0\.[12]"),
        (lambda a, b, c: local(a, b, c) / (a < 0.1), r"is inf at k = \(0\.[12]"),
        (lambda a, b, c: np.ma.masked_where(a > 0.1, local(a, b, c)), "is nan at k = "),
        (lambda a, b, c: local(a, b, c) * (1 + 1j), "at k = .*real part"),
        (lambda a, b, c: 1.0, r"shape \(\) .*k = "),
        (lambda a, b, c: local(a, b, c)[:, None], "one real number for each triangle"),
        (lambda a, b, c: None, "object values"),
        (lambda a, b, c: 0 * a, "zero on all triangles"),
        (lambda a, b, c: power(a) * power(b), "not symmetric.* at k = .* at k = "),
        (lambda a, b: a, "TypeError"),
        (raises_above, r"ValueError: outside the table.*, 0\.[12]\d*\) /Mpc"),
    ],
)
def test_bad_functions_are_refused_with_their_wavenumbers(planck2018, function, message):
    with pytest.raises(InputError, match=message):
        primordial_template(function, planck2018, "T", LMAX)


def test_a_function_may_overwrite_its_arguments_and_use_single_precision(planck2018):
    def careless(k1, k2, k3):
        values = constant(k1, k2, k3).astype(np.float32)
        k1 *= 2
        return values

    template = primordial_template(careless, planck2018, "T", 20)
    assert (
        distance(
            template, shape_template("constant", {}, planck2018, "T", 20), planck2018, 20, lmin=(2,)
        )
        < 3e-3
    )
