import numpy as np
import pytest

from tests import literal, toy
from xmodal.core.expansion.correlations import LegCorrelations
from xmodal.core.expansion.curvature import Curvature
from xmodal.core.expansion.gram import mode_gram
from xmodal.core.expansion.quadrature import LegendreSums, WignerSums
from xmodal.core.expansion.triple_sum import triple_sum
from xmodal.core.linalg import (
    GramSolver,
    estimable_inverse,
    marginal_inverse,
    solve_in_blocks,
    whiten,
)
from xmodal.core.modes import PERMUTATIONS, Modes, all_triplets, count_modes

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


@pytest.mark.parametrize("parity", ["even", "odd"])
@pytest.mark.parametrize("groups", [(0, 1, 2), (0, 0, 1), (0, 1, 0)])
def test_tau_with_unrelated_fields_is_the_literal_sum_on_any_number_of_threads(groups, parity):
    cov = toy.covariance(3)
    sizes = SIZES[2]
    basis = toy.basis(cov, sizes)
    weight = cov.inverse * np.equal.outer(groups, groups)
    modes = Modes(parity, sizes, tuple(all_triplets(3)))
    dense = literal.mode_bispectra(parity, modes.legs, modes.leg_field, basis.filters)
    expected = toy.inner(dense, dense, weight)
    tau = mode_gram(basis.filters, weight, modes)
    np.testing.assert_allclose(tau, expected, atol=1e-12 * expected.max())
    np.testing.assert_array_equal(mode_gram(basis.filters, weight, modes, threads=3), tau)


@pytest.mark.parametrize("lmax", [8, 9])  # with a node at µ = 0, and without
def test_mirrored_legendre_sums_are_the_plain_ones(lmax):
    mirrored = LegendreSums(lmax)
    plain = WignerSums(lmax, 0, 0)
    rng = np.random.default_rng(0)
    by_ell = rng.normal(size=(3, lmax + 1))
    by_node = rng.normal(size=(plain.weight.size, 3))
    np.testing.assert_allclose(mirrored.to_nodes(by_ell), plain.to_nodes(by_ell), atol=1e-12)
    actual = mirrored.to_multipoles(by_node)
    expected = plain.to_multipoles(by_node)
    np.testing.assert_allclose(actual, expected, atol=1e-12)


def test_legendre_sums_keep_their_accuracy_at_the_poles():
    """∫ dµ Z = 0 without ℓ = 0, though Z grows to lmax² / 4π at µ = 1."""
    sums = LegendreSums(2000)
    terms = sums.to_nodes(1.0 * (np.arange(2001) > 0)[None])[0] * sums.weight
    assert abs(terms.sum()) < 1e-14 * np.abs(terms).sum()


@pytest.mark.parametrize("which", [(0, 0, 0), (0, 0, 1), (0, 1, 1), (0, 1, 2)])
def test_a_triple_sum_fills_in_what_symmetry_lets_it_skip(which):
    rng = np.random.default_rng(0)
    core = rng.normal(size=(3, 3, 3))
    weight = rng.normal(size=70)
    core = sum(core.transpose(o) for o in PERMUTATIONS if tuple(which[i] for i in o) == which)
    matrices = [rng.normal(size=(70, 3, size)) for size in (35, 18, 5)]
    chosen = [matrices[x] for x in which]
    expected = np.einsum("ijk,n,nia,njb,nkc->abc", core, weight, *chosen, optimize=("greedy", 1e8))
    np.testing.assert_allclose(triple_sum(core, weight, matrices, which), expected, atol=1e-10)


def test_a_triple_sum_skips_only_the_zeros_of_a_sparse_core():
    rng = np.random.default_rng(0)
    core = rng.normal(size=(7, 10, 5)) * (rng.random((7, 10, 5)) < 0.05)
    weight = rng.normal(size=61)
    matrices = [rng.normal(size=(61, rank, 6)) for rank in core.shape]
    expected = np.einsum(
        "ijk,n,nia,njb,nkc->abc", core, weight, *matrices, optimize=("greedy", 1e8)
    )
    np.testing.assert_allclose(triple_sum(core, weight, matrices, (0, 1, 2)), expected, atol=1e-11)


@pytest.mark.parametrize("parity", ["even", "odd"])
@pytest.mark.parametrize("groups", [(0, 0, 0), (0, 1, 2), (0, 1, 0)])
def test_the_curvature_gives_the_derivative_of_the_literal_norm(groups, parity):
    cov, sizes, rng = toy.covariance(3), SIZES[2], np.random.default_rng(0)
    filters = toy.basis(cov, sizes).filters
    weight = cov.inverse * np.equal.outer(groups, groups)
    modes = Modes(parity, sizes, tuple(all_triplets(3)))
    amplitudes, change = rng.normal(size=len(modes)), filters * rng.normal(size=filters.shape)

    def norm(step):
        dense = literal.mode_bispectra(parity, modes.legs, modes.leg_field, filters + step * change)
        bispectrum = np.tensordot(amplitudes, dense, 1)[None]
        return toy.inner(bispectrum, bispectrum, weight).item()

    def by_multipole(threads):
        curvature = Curvature(LegCorrelations(filters, modes.leg_field, weight, threads), threads)
        curvature.add(modes, modes.symmetric_tensors(amplitudes))
        return curvature.by_multipole()

    by_legs = weight[:, modes.leg_field][:, :, modes.leg_field]
    derivative = 6 * np.einsum("lab,lab,al,bl", by_multipole(1), by_legs, filters, change)
    assert derivative == pytest.approx((norm(1e-5) - norm(-1e-5)) / 2e-5, rel=1e-6)
    np.testing.assert_array_equal(by_multipole(3), by_multipole(1))


@pytest.mark.parametrize("coupling", [0.0, 1.0])
def test_solving_in_blocks_leaves_out_the_same_modes_as_solving_at_once(coupling):
    rng = np.random.default_rng(0)
    vectors = np.zeros((9, 7))
    vectors[:4, :3] = rng.normal(size=(4, 3))
    vectors[4:7, 3:5] = rng.normal(size=(3, 2))
    vectors[7:, 5:] = 1e-6 * np.eye(2)  # below the rounding errors of the others
    vectors[0, 3] = coupling
    gram = vectors @ vectors.T
    overlaps = rng.normal(size=(2, 7)) @ vectors.T
    actual = solve_in_blocks(gram, overlaps, [slice(0, 4), slice(4, 7), slice(7, 9)])
    np.testing.assert_allclose(actual, GramSolver(gram).solve(overlaps), atol=1e-10)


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
    fisher = templates @ templates.T
    independent = templates[[0, 1, 3, 5]]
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
