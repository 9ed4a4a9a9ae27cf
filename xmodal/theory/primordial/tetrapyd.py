"""The tetrapyd: closed triangles of wavenumbers, weighted by how much the CMB sees of them.

Symmetric functions of three wavenumbers are fitted on it by least squares, as sums of products
Σ core_abc q_a(k₁) q_b(k₂) q_c(k₃) of basis functions q.
"""

import itertools
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from numpy.polynomial.legendre import leggauss
from scipy.linalg import lu_factor, lu_solve
from scipy.sparse.linalg import LinearOperator, cg

from xmodal.core.types import Floats, Ints
from xmodal.theory.transfer import Transfers

_MOST_ITERATIONS = 150  # of the conjugate-gradient fit
_NEGLIGIBLE_SINGULAR_VALUE = 1e-9  # relative to the largest; marks linearly dependent functions


class Quadrature(NamedTuple):
    """A quadrature rule over triangles k₁ ≤ k₂ ≤ k₃, as indices into a grid of wavenumbers.

    Attributes
    ----------
    nodes
        The indices that both the shortest and the longest side run over, shape (node,). Sharing
        them keeps sums cheap.
    middle
        The indices of the middle side, shape (short node, long node, point). Each pair of the other
        sides has its own few points, so that even the thinnest triangles are resolved.
    weight
        The weights, with the shape of `middle`; zero unless the short node is below the long one.
    """

    nodes: Ints
    middle: Ints
    weight: Floats

    def sides(self) -> Ints:
        """Return the indices (3, triangle) of the triangles whose weight is not zero."""
        short, long, _ = np.nonzero(self.weight)
        return np.array([self.nodes[short], self.middle[self.weight != 0], self.nodes[long]])

    def spread(self, values: Floats) -> Floats:
        """Arrange one value for each triangle of `sides` like `weight`, with zeros elsewhere."""
        arranged = np.zeros_like(self.weight)
        arranged[self.weight != 0] = values
        return arranged


class TabulatedShape(NamedTuple):
    """A shape's `values` on the triangles of a `quadrature`, arranged like its weights."""

    quadrature: Quadrature
    values: Floats


class RandomTriangles(NamedTuple):
    """A Monte Carlo sample of closed triangles.

    Attributes
    ----------
    sides
        The indices of k₁ ≤ k₂ ≤ k₃ in a grid of wavenumbers, shape (3, triangle).
    weight
        The importance weights, which add up to 1.
    """

    sides: Ints
    weight: Floats


@dataclass(frozen=True)
class Tetrapyd:
    """The closed triangles on a grid of wavenumbers, and how much each matters to the CMB.

    A triangle's weight is s(k₁) s(k₂) s(k₃) / (k₁+k₂+k₃), with s the `sensitivity`. That mimics the
    CMB's Fisher metric.

    Attributes
    ----------
    k
        The increasing wavenumbers, in 1/Mpc.
    horizon
        The comoving horizon in Mpc. The CMB sees little of wavenumbers below 1/horizon.
    knee
        The wavenumber in 1/Mpc above which the CMB's sensitivity falls.
    """

    k: Floats
    horizon: float
    knee: float

    @classmethod
    def from_transfers(cls, transfers: Transfers) -> Self:
        """Return the tetrapyd on the wavenumbers of `transfers`, with its knee just beyond lmax."""
        knee = (transfers.lmax + 50) / transfers.distance
        return cls(transfers.k, transfers.horizon, knee)

    @cached_property
    def dk(self) -> Floats:
        """The spacing of the wavenumbers, in 1/Mpc."""
        return np.gradient(self.k)

    @cached_property
    def sensitivity(self) -> Floats:
        """The CMB's sensitivity s(k), which is near 1 up to the knee and falls as k⁻³ beyond."""
        return (1 + (self.k / self.knee) ** 2) ** -1.5

    @cached_property
    def coordinate(self) -> Floats:
        """The argument of polynomials in k, which runs from −1 to 1.

        It grows like ln k where the CMB is most sensitive, and more slowly on either side.
        """
        unscaled = np.log((self.k + self.knee / 60) / (self.k + 3 * self.knee))
        return 2 * (unscaled - unscaled[0]) / (unscaled[-1] - unscaled[0]) - 1

    def measure(self, exponent: float) -> Floats:
        """Return the measure k^exponent s(k) dk on the wavenumbers, scaled to add up to 1."""
        measure = self.k**exponent * self.sensitivity * self.dk
        return measure / measure.sum()

    def orthonormalise(self, functions: Floats, measure: Floats) -> Floats:
        """Return a basis for `functions`, shape (function, k), that is orthonormal in `measure`.

        Linearly dependent functions are dropped. Each member of the basis keeps to one scale in k
        as far as it can, since mixing scales invites rounding errors.
        """
        normalised = functions / np.sqrt(functions**2 @ measure)[:, None]
        left, singular, _ = np.linalg.svd(normalised * np.sqrt(measure), full_matrices=False)
        is_independent = singular > _NEGLIGIBLE_SINGULAR_VALUE * singular[0]
        basis = (left / singular).T[is_independent] @ normalised
        # The eigenfunctions of ln k within the span are localised in k.
        _, rotation = np.linalg.eigh((basis * measure * np.log(self.k)) @ basis.T)
        return rotation.T @ basis

    def quadrature(self, size: int) -> Quadrature:
        """Return a quadrature rule with enough triangles to fit products of `size` functions."""
        nodes = self._quadrature_nodes(32 + 3 * size // 2)
        points, point_weight = leggauss(5 + size // 8)
        row_node = nodes[:, None, None]
        column_node = nodes[:, None]
        middle, weight = self._close_triangles(
            short=np.minimum(row_node, column_node),
            long=np.maximum(row_node, column_node),
            fraction=(points + 1) / 2,
        )
        dk = np.gradient(self.k[nodes])
        cell_volume = np.multiply.outer(np.outer(dk, dk), point_weight)
        weight *= np.where(row_node < column_node, cell_volume, 0.0)  # count each pair once
        return Quadrature(nodes, middle, weight / weight.sum())

    def random_triangles(self, count: int) -> RandomTriangles:
        """Draw `count` closed triangles by importance sampling, always with the same seed."""
        rng = np.random.default_rng(0)
        # One side favours small k, so that squeezed triangles are well sampled.
        steep_density = self.k**-0.7 * self.sensitivity * self.dk
        flat_density = self.sensitivity * self.dk
        draws = [
            rng.choice(self.k.size, count, p=density / density.sum())
            for density in (steep_density, flat_density)
        ]
        short, long = np.sort(draws, axis=0)
        middle, weight = self._close_triangles(short, long, rng.random(count))
        # Either draw may have given the shorter side.
        probability = (
            steep_density[short] * flat_density[long] + steep_density[long] * flat_density[short]
        )
        weight *= self.dk[short] * self.dk[long] / probability
        return RandomTriangles(np.array([short, middle, long]), weight / weight.sum())

    def _quadrature_nodes(self, count: int) -> Ints:
        """Return the indices of about `count` wavenumbers that resolve polynomials and powers of k.

        The spacing blends that of Chebyshev nodes in `coordinate` with uniform steps in ln k.
        """
        log_k = np.log(self.k / self.k[0])
        position = 0.75 * np.arccos(-self.coordinate) / np.pi + 0.25 * log_k / log_k[-1]
        indices = np.interp(np.linspace(0, 1, count), position, np.arange(self.k.size))
        return np.unique(np.rint(indices).astype(int))

    def _close_triangles(self, short: Ints, long: Ints, fraction: Floats) -> tuple[Ints, Floats]:
        """Choose a middle side k₂ for each pair of a shortest side k₁ and a longest side k₃.

        Parameters
        ----------
        short, long
            The indices of k₁ and k₃.
        fraction
            How far k₂ lies along its range, from k₃ (at 0) down to max(k₁, k₃ − k₁) (at 1).

        Returns
        -------
        middle
            The index of k₂.
        weight
            The weight of the triangle per dk₁ dk₃, which includes the length of the range of k₂.
        """
        k1 = self.k[short]
        k3 = self.k[long]
        k2_range = np.minimum(k1, k3 - k1)
        fractional_index = np.interp(k3 - fraction * k2_range, self.k, np.arange(self.k.size))
        # Rounding to the grid must not open the triangle.
        lowest_index = np.searchsorted(self.k, k3 - 0.999 * k1)
        middle = np.maximum(np.rint(fractional_index).astype(int), lowest_index)

        sensitivity = self.sensitivity[short] * self.sensitivity[middle] * self.sensitivity[long]
        inside_horizon = 1 / (1 + (1.5 / (k1 * self.horizon)) ** 4)
        perimeter = k1 + self.k[middle] + k3
        return middle, k2_range * sensitivity * inside_horizon / perimeter


def sorted_triples(size: int) -> Ints:
    """Return all indices a ≤ b ≤ c below `size`, shape (3, triple)."""
    return np.array(list(itertools.combinations_with_replacement(range(size), 3))).T


class DirectFit:
    """A least-squares fit of symmetric products of basis functions, by the normal equations.

    The equations are factorised once, and can then be solved for many shapes.

    Parameters
    ----------
    basis
        The functions q, shape (function, k).
    quadrature
        The triangles on which shapes are fitted.
    ridge
        The strength of the penalty ridge × ‖core‖². The triangles leave many combinations of
        functions almost free. The penalty keeps them small, since whatever lies off the triangles
        must cancel in the integral over r.
    """

    def __init__(self, basis: Floats, quadrature: Quadrature, ridge: float) -> None:
        self._size = len(basis)
        self._triples = sorted_triples(self._size)
        self._design = _DesignMatrix(basis, quadrature)
        self._lu_factors = lu_factor(_normal_matrix(basis, quadrature, ridge))

    def solve(self, values: Floats) -> Floats:
        """Return the coefficients that fit `values`, which are arranged like the quadrature's.

        There is one coefficient for each (a, b, c) of `sorted_triples`. It multiplies the sum of
        q_a q_b q_c over all six orders.
        """
        overlaps = self._design.project(values)[tuple(self._triples)]
        return lu_solve(self._lu_factors, overlaps)

    def core(self, coefficients: Floats) -> Floats:
        """Return the `coefficients` from `solve` as a symmetric core over three functions."""
        core = np.zeros((self._size,) * 3)
        for permuted in itertools.permutations(self._triples):
            core[permuted] += coefficients
        return core


def _normal_matrix(basis: Floats, quadrature: Quadrature, ridge: float) -> Floats:
    """Return the matrix of the normal equations of a `DirectFit`, over pairs of `sorted_triples`.

    The overlap of q_a q_b q_c with q_d q_e q_f is the integral of (q_a q_d)(q_b q_e)(q_c q_f). So
    all entries follow from the integrals of triple products of the pairwise products of `basis`.
    """
    size = len(basis)
    first, second = np.triu_indices(size)
    pair_index = np.empty((size, size), int)
    pair_index[first, second] = pair_index[second, first] = np.arange(first.size)
    pair_integrals = _DesignMatrix(basis[first] * basis[second], quadrature).project(1.0)

    triples = sorted_triples(size)
    permutations = list(itertools.permutations(triples))
    # How many of the six permutations leave each triple unchanged: 1, 2 or 6.
    symmetry = sum((triples == np.array(permuted)).all(axis=0) for permuted in permutations)
    matrix = np.diag(ridge * symmetry)
    for permuted in permutations:
        pairs = tuple(pair_index[np.ix_(triples[leg], permuted[leg])] for leg in range(3))
        matrix += pair_integrals[pairs]
        del pairs  # each is as large as the matrix
    return matrix


def fit_directly(basis: Floats, shape: TabulatedShape, ridge: float) -> Floats:
    """Return the symmetric core over `basis` that fits `shape` best, by a `DirectFit`."""
    fit = DirectFit(basis, shape.quadrature, ridge)
    return fit.core(fit.solve(shape.values))


def fit_iteratively(basis: Floats, shape: TabulatedShape, start: Floats) -> Floats:
    """Return a symmetric core over `basis` that fits `shape`, by conjugate gradients from `start`.

    This serves for a basis that is too large for a `DirectFit`. The combinations that the triangles
    leave almost free converge last, so stopping early keeps them small.
    """
    design = _DesignMatrix(basis, shape.quadrature)

    def apply_normal_matrix(flat_core: Floats) -> Floats:
        return design.project(design.evaluate(flat_core.reshape(start.shape))).ravel()

    operator = LinearOperator((start.size, start.size), apply_normal_matrix, dtype=float)
    overlaps = design.project(shape.values).ravel()
    flat_core, _ = cg(operator, overlaps, start.ravel(), rtol=1e-9, maxiter=_MOST_ITERATIONS)
    return flat_core.reshape(start.shape)


class _DesignMatrix:
    """The linear map from a core to its values on a quadrature's triangles, and its adjoint."""

    def __init__(self, basis: Floats, quadrature: Quadrature) -> None:
        self._weight = quadrature.weight
        self._at_nodes = basis[:, quadrature.nodes]  # (function, node)
        # (short node, long node, point, function)
        self._at_middle = np.ascontiguousarray(basis.T)[quadrature.middle]

    def evaluate(self, core: Floats) -> Floats:
        """Return Σ core_abc q_a q_b q_c on the triangles, shape (short node, long node, point)."""
        middle_coefficients = self._at_nodes.T @ np.tensordot(self._at_nodes, core, (0, 0))
        return (self._at_middle @ middle_coefficients[..., None])[..., 0]

    def project(self, values: Floats | float) -> Floats:
        """Return Σ weight × `values` × q_a q_b q_c over the triangles, symmetrised in a, b, c."""
        middle_sums = ((self._weight * values)[..., None, :] @ self._at_middle)[..., 0, :]
        core = np.tensordot(self._at_nodes, self._at_nodes @ middle_sums, (1, 0))
        core += core.swapaxes(1, 2)
        return (core + core.transpose(1, 2, 0) + core.transpose(2, 0, 1)) / 6
