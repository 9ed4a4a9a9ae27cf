import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from xmodal.core.expansion.geometry import geometric_weight
from xmodal.core.expansion.triangle_sample import sample_triangles


def sums(lmin, lmax, count, function):
    """Return the sampled and the exact sum of G² × `function`, and the size of the sample."""
    ells, weight = sample_triangles(lmin, lmax, count)
    ell = np.arange(lmin, lmax + 1)
    exact = np.sum(geometric_weight("even", ell, ell, ell) ** 2 * function(*np.ix_(ell, ell, ell)))
    return weight @ function(*ells), exact, weight.size


def squeezed(a, b, c):
    return (a**2 + b**2 + c**2) ** 2 / (1.0 * a * b * c) ** 2


@given(st.integers(2, 6), st.integers(1, 12))
def test_few_triangles_are_all_taken(lmin, span):
    actual, exact, _ = sums(lmin, lmin + span, 10_000, squeezed)
    assert actual == pytest.approx(exact, rel=1e-12)


@pytest.mark.parametrize("function", [squeezed, lambda a, b, c: (1.0 * a * b * c) ** (-2 / 3)])
def test_a_sample_stands_for_all(function):
    actual, exact, count = sums(2, 150, 4000, function)
    assert actual == pytest.approx(exact, rel=0.02) and count == pytest.approx(4000, rel=0.02)
