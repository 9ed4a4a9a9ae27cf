import numpy as np
import pytest

from tests import literal
from xmodal.core.alm import alm_indices, white_alm
from xmodal.core.cubic import cubic_form, cubic_gradient
from xmodal.core.linear import count_bands, linear_form, pair_sums
from xmodal.core.modes import Modes, all_triplets
from xmodal.core.reference import plain_cubic_form

LMAX = 6
BASES = [
    ((3,), None),
    ((2, 3), None),
    ((2, 1, 2), None),
    ((2, 0, 3), None),
    ((2, 2, 2), ((0, 0, 2),)),
    ((2, 2, 2), ((0, 1, 2),)),
]
both_parities = pytest.mark.parametrize("parity", ["even", "odd"])
all_bases = pytest.mark.parametrize(("sizes", "triplets"), BASES)


def draw(parity, sizes, triplets=None, *, lmax=LMAX, batch=2):
    rng = np.random.default_rng(0)
    modes = Modes(parity, sizes, triplets or tuple(all_triplets(len(sizes))))
    filters = rng.standard_normal((sum(sizes), lmax + 1))
    filters[:, :2] = 0
    return np.array([white_alm(rng, len(sizes), lmax) for _ in range(batch)]), filters, modes


def literal_form(first, second, third, filters, modes):
    observed = literal.observed_bispectrum(LMAX, first, second, third)
    observed = observed.real if modes.parity == "even" else observed.imag
    beta = []
    for legs in modes.legs:
        fields = tuple(modes.leg_field[legs])
        weight = literal.mode_weight(LMAX, modes.parity, fields)
        beta.append(np.einsum("ijk,i,j,k", weight * observed[fields], *filters[legs]))
    return np.array(beta)


def literal_pairings(twice, once, filters, modes):
    orders = [(once, twice, twice), (twice, once, twice), (twice, twice, once)]
    return sum(literal_form(*order, filters, modes) for order in orders)


def dot(first, second, lmax):
    return np.sum(np.where(alm_indices(lmax)[1] > 0, 2, 1) * (first.conj() * second).real)


def linear_term(sims, alm, filters, modes, precision="double"):
    total = 0
    for band in range(count_bands(filters.shape[1] - 1, modes)):
        pairs = pair_sums(sims, filters, modes, band, precision=precision)
        total += linear_form(pairs, alm, filters, modes, band, precision=precision)
    return total


def assert_close(actual, expected, tolerance=1e-12):
    assert np.abs(expected).max() > 0
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance * np.abs(expected).max())


@both_parities
@all_bases
def test_beta_is_the_literal_sum(parity, sizes, triplets):
    alm, filters, modes = draw(parity, sizes, triplets)
    expected = [literal_form(sky, sky, sky, filters, modes) for sky in alm]
    assert_close(cubic_form(alm, filters, modes), expected)
    assert_close(plain_cubic_form(alm[0], filters, modes), expected[0])


@both_parities
@all_bases
def test_gradient_gives_the_literal_first_order_change(parity, sizes, triplets):
    alm, filters, modes = draw(parity, sizes, triplets)
    amplitudes = np.random.default_rng(1).standard_normal(len(modes))
    gradient = cubic_gradient(alm, filters, modes, amplitudes)
    for slope, sky, step in zip(gradient, alm, alm[::-1], strict=True):
        expected = amplitudes @ literal_pairings(sky, step, filters, modes)
        assert_close(dot(slope, step, LMAX), expected, 1e-11)
    assert not gradient[..., : LMAX + 1].imag.any()


@both_parities
@all_bases
def test_linear_term_is_the_literal_sum(parity, sizes, triplets):
    alm, filters, modes = draw(parity, sizes, triplets, batch=4)
    expected = sum(literal_pairings(sim, alm[3], filters, modes) for sim in alm[:3])
    assert_close(linear_term([alm[:2], alm[2:3]], alm[3:], filters, modes)[0], expected)


@both_parities
@pytest.mark.parametrize("lmax", [2, 21, 22, 75, 230])
def test_short_rings_are_as_exact_as_the_full_grid(parity, lmax):
    alm, filters, modes = draw(parity, (2, 1, 1), lmax=max(lmax, 4), batch=1)
    expected = plain_cubic_form(alm[0], filters, modes)
    assert_close(cubic_form(alm, filters, modes)[0], expected, 1e-11)
    assert_close(cubic_form(alm, filters, modes, precision="single")[0], expected, 1e-5)
    assert_close(linear_term([alm], alm, filters, modes)[0], 3 * expected, 1e-11)
    assert_close(linear_term([alm], alm, filters, modes, "single")[0], 3 * expected, 1e-5)
