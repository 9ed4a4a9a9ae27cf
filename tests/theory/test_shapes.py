from itertools import permutations as orders

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.primordial import constant, equilateral, local, orthogonal, power
from xmodal.errors import InputError
from xmodal.theory.primordial.scalar import shape_template
from xmodal.theory.primordial.shapes import (
    SHAPES,
    check_parameters,
    dbi,
    eft1,
    eft2,
    shape_function,
)
from xmodal.theory.transfer import scalar_transfers

gaps = st.tuples(*[st.floats(0.01, 1)] * 3)


def triangle(x, y, z):
    return y + z, z + x, x + y


@pytest.mark.parametrize(
    ("name", "parameters", "expected"),
    [
        ("local", {}, local),
        ("equilateral", {}, equilateral),
        ("orthogonal", {}, orthogonal),
        ("flattened", {}, lambda *k: (equilateral(*k) - orthogonal(*k)) / 2),
        ("constant", {}, constant),
        (
            "running-local",
            {"index": 0.7, "pivot": 0.02},
            lambda *k: sum(0.6 * power(a) * power(b) * (c / 0.02) ** 0.7 for a, b, c in orders(k)),
        ),
        (
            "running-local-two-field",
            {"index": -0.6, "pivot": 0.02},
            lambda *k: sum(
                0.6 * power(a) * power(b) * (a * b / 0.02**2) ** -0.3 for a, b, _ in orders(k)
            ),
        ),
        (
            "running-equilateral",
            {"index": 0.9, "pivot": 0.02},
            lambda *k: equilateral(*k) * (np.prod(k, axis=0) / 0.02**3) ** 0.3,
        ),
        (
            "linear-oscillation",
            {"frequency": 250, "phase": 0.7},
            lambda *k: constant(*k) * np.sin(250 * sum(k) + 0.7),
        ),
    ],
)
def test_separable_forms_are_their_formulae(planck2018, name, parameters, expected):
    transfers = scalar_transfers(planck2018, 20)
    shape = SHAPES[name].separate(transfers, **parameters)
    index = np.array([[30, 200, 900], [400, 250, 1000], [410, 300, 1500]])
    k = transfers.k[index]
    values = np.einsum("abc,an,bn,cn->n", shape.core, *(shape.legs[:, i] for i in index))
    np.testing.assert_allclose(values / k.prod(axis=0) ** 2, expected(*k), rtol=1e-6)
    np.testing.assert_allclose(shape_function(name, parameters, power)(*k), expected(*k), rtol=1e-9)


@pytest.mark.parametrize("name", ["tensor", "lensing", "sst-local", "isocurvature-a-ai"])
def test_only_bispectra_of_zeta_have_a_shape_function(name):
    with pytest.raises(InputError, match="no bispectrum of ζ alone"):
        shape_function(name, {}, power)


@pytest.mark.parametrize("shape", [dbi, eft1, eft2])
@given(gaps)
def test_single_field_shapes_are_symmetric_normalised_and_scale_free(shape, gaps):
    k = triangle(*gaps)
    assert shape(k[0], k[0], k[0]) == pytest.approx(1)
    assert abs(shape(1e-4 * k[0], k[0], k[0])) < 1e-3
    for order in orders(k):
        assert shape(*(7 * np.array(order))) == pytest.approx(shape(*k), abs=1e-9)


@given(gaps)
def test_dbi_is_a_sum_of_the_two_operators(gaps):
    # The weights follow from any two triangles; that they fit all others tests all three shapes.
    known = [(1.0, 1.0, 1.0), (1.0, 1.0, 2.0)]
    weights = np.linalg.solve([[eft1(*k), eft2(*k)] for k in known], [dbi(*k) for k in known])
    k = triangle(*gaps)
    assert weights @ [eft1(*k), eft2(*k)] == pytest.approx(dbi(*k), abs=1e-9)


def test_arithmetic_running_goes_with_the_perimeter():
    function = shape_function("running-equilateral-arithmetic", {"index": -2}, power)
    k = np.array([0.07, 0.1, 0.13])  # their mean is twice the default pivot
    assert function(*k) == pytest.approx(equilateral(*k) / 4, rel=1e-12, abs=0)


def test_defaults_are_filled_in():
    assert check_parameters("log-oscillation", {"frequency": np.int64(5)}) == {
        "frequency": 5.0,
        "phase": 0.0,
    }


@pytest.mark.parametrize(
    ("name", "parameters", "message"),
    [
        ("flatened", {}, 'Did you mean "flattened"'),
        ("local", {"phase": 1}, 'no parameter "phase"; it takes none'),
        ("log-oscillation", {"omega": 1}, "it takes frequency and phase"),
        ("linear-oscillation", {}, 'needs the parameter "frequency"'),
        ("linear-oscillation", {"frequency": -5}, "is -5; give a number from 1 to 3000"),
        ("log-oscillation", {"frequency": 500}, "from 0.1 to 100"),
        ("log-oscillation", {"frequency": "5"}, "is '5'"),
        ("log-oscillation", {"frequency": True}, "is True"),
        ("log-oscillation", {"frequency": 5, "phase": np.inf}, "finite"),
        ("legendre", {"order": 3}, "a whole number from 0 to 2"),
        ("spin-exchange", {"spin": 1.5}, "give a whole number"),
    ],
)
def test_bad_parameters_are_refused(name, parameters, message):
    with pytest.raises(InputError, match=message):
        check_parameters(name, parameters)


def test_the_cache_tells_parameters_apart_and_keeps_figures(planck2018):
    ell = np.arange(2, 11)
    sine, opposite, again = (
        shape_template("log-oscillation", {"frequency": 2, "phase": phase}, planck2018, "T", 10)
        for phase in (0, np.pi, 0)
    )
    b = sine.block((0, 0, 0), "even", ell, ell, ell)
    np.testing.assert_allclose(
        opposite.block((0, 0, 0), "even", ell, ell, ell), -b, atol=1e-4 * np.abs(b).max()
    )
    assert again.figures == sine.figures
    assert again.figures["primordial_correlation"] > 0.9999
