import numpy as np
import pytest

from tests import literal, toy
from xmodal.core.linalg import GramSolver, estimable_inverse, marginal_inverse, whiten
from xmodal.core.modes import Modes, all_triplets, count_modes

SIZES = [(4,), (3, 2), (2, 3, 2)]


@pytest.mark.parametrize("parity", ["even", "odd"])
@pytest.mark.parametrize("sizes", SIZES)
def test_tau_is_the_literal_sum(sizes, parity):
    cov = toy.covariance(len(sizes))
    basis = toy.basis(cov, sizes)
    modes = Modes(parity, sizes, tuple(all_triplets(len(sizes))))
    dense = literal.mode_bispectra(parity, modes.legs, modes.leg_field, basis.filters)
    expected = toy.inner(dense, dense, toy.inverse(cov))
    assert len(modes) == count_modes(sizes, modes.triplets)
    np.testing.assert_allclose(basis.tau(modes), expected, atol=1e-12 * expected.max())


@pytest.mark.parametrize("parity", ["even", "odd"])
@pytest.mark.parametrize("sizes", SIZES)
def test_gamma_is_the_papers(sizes, parity):
    """γ = Σ (H / v v v)² Q Q, with Q averaged over the orderings of repeated fields only."""
    basis = toy.basis(toy.covariance(len(sizes)), sizes)
    q = np.concatenate(basis.functions)
    v = (2 * np.arange(8) + 1) ** (1 / 6)
    for triplet in all_triplets(len(sizes)):
        modes = Modes(parity, sizes, (triplet,))
        products = np.zeros((len(modes), 8, 8, 8))
        orders = [o for o in np.ndindex(3, 3, 3) if sorted(o) == [0, 1, 2]]
        orders = [o for o in orders if tuple(triplet[i] for i in o) == triplet]
        for order in orders:
            products += np.einsum("ni,nj,nk->nijk", *q[modes.legs.T[list(order)]]) / len(orders)
        weight = (literal.mode_weight(7, parity, triplet) / np.einsum("i,j,k", v, v, v)) ** 2
        expected = np.einsum("nijk,pijk,ijk->np", products, products, weight)
        np.testing.assert_allclose(basis.gamma(parity, triplet), expected, atol=1e-14)


def test_rank_of_a_complete_basis_is_the_number_of_triangles():
    basis = toy.basis(toy.covariance(1), (6,))
    for parity in ("even", "odd"):
        triangles = {
            tuple(sorted(ells))
            for ells in literal.triangles(7)
            if sum(ells) % 2 == (parity == "odd") and (parity == "even" or len(set(ells)) == 3)
        }
        tau = basis.tau(Modes(parity, (6,), ((0, 0, 0),)))
        solver = GramSolver(tau)
        assert solver.kept.size == len(triangles)
        np.testing.assert_allclose(solver.solve(tau) @ tau, tau, atol=1e-13)


def test_whitening_makes_the_gram_matrix_the_identity():
    vectors = np.random.default_rng(0).normal(size=(7, 4))
    whitened = whiten(vectors @ vectors.T, vectors.T, np.arange(7))
    kept = whitened[:, np.isfinite(whitened[0])]
    np.testing.assert_allclose(kept.T @ kept, np.eye(4), atol=1e-12)


def test_degenerate_amplitudes_are_nan_and_the_others_are_right():
    templates = np.array([[1.0, 0, 0], [2, 0, 0], [1, 1e-2, 0], [0, 0, 0], [1, 1, 5]])
    fisher = templates @ templates.T
    estimate = estimable_inverse(fisher) @ fisher @ np.array([1.0, 2, 3, 4, 5])
    np.testing.assert_allclose(estimate, [np.nan, np.nan, 3, np.nan, 5], rtol=1e-8)


def test_templates_that_are_dependent_to_within_their_errors():
    """The third is a sum of the first two, the fourth is close to the first, the fifth is zero."""
    rng = np.random.default_rng(0)
    a, b, c, d, error = np.linalg.qr(rng.normal(size=(9, 5)))[0].T
    templates = np.array([a, 50 * b, a + b + 1e-3 * (error + d), a + 0.03 * c, 0 * a, b + d])
    fisher, independent = templates @ templates.T, templates[[0, 1, 3, 5]]
    estimator = marginal_inverse(fisher, fisher) @ templates
    assert np.isnan(estimator[[0, 1, 2, 4]]).all()
    expected = np.linalg.pinv(independent).T[2:]
    sigma = np.linalg.norm(expected, axis=1, keepdims=True)
    np.testing.assert_allclose(estimator[[3, 5]] / sigma, expected / sigma, atol=1e-2)
    # The noise of a measured response does not hide the dependence.
    noisy = fisher * (1 + 0.01 * rng.normal(size=fisher.shape))
    assert np.isnan(marginal_inverse(noisy, fisher)[:, 0]).tolist() == [1, 1, 1, 0, 1, 0]
    close = independent @ independent.T
    np.testing.assert_allclose(marginal_inverse(close, close) @ close, np.eye(4), atol=1e-9)
