"""The tetrapyd: closed triangles of wavenumbers, weighted by how much the CMB sees of them.

Symmetric functions of three wavenumbers are fitted on it by least squares.
"""

import itertools
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import leggauss
from scipy.linalg import lu_factor, lu_solve
from scipy.sparse.linalg import LinearOperator, cg

from xmodal.core.types import Floats, Ints

_ITERATIONS = 150


class Quadrature(NamedTuple):
    """Triangles k₁ ≤ k₂ ≤ k₃, as indices into a grid of wavenumbers, with their weights.

    The shortest and the longest side run over `nodes`, shape (node,), which keeps sums cheap. The
    middle side takes a few values of its own for each such pair, so that even the thinnest
    triangles are resolved. `middle` and `weight` have shape (node, node, point).
    """

    nodes: Ints
    middle: Ints
    weight: Floats

    def sides(self) -> Ints:
        """Indices (3, triangle) of the triangles that have weight."""
        short, long, _ = np.nonzero(self.weight)
        return np.array([self.nodes[short], self.middle[self.weight != 0], self.nodes[long]])


@dataclass(frozen=True)
class Tetrapyd:
    """The wavenumbers `k`, and how much each matters to a CMB that sees from 1/`horizon` to `knee`.

    A triangle's weight is s(k₁) s(k₂) s(k₃) / (k₁+k₂+k₃), which mimics the CMB's Fisher metric.
    """

    k: Floats
    horizon: float
    knee: float

    @cached_property
    def dk(self) -> Floats:
        return np.gradient(self.k)

    @cached_property
    def sensitivity(self) -> Floats:
        """s(k): one up to the knee, and falling beyond it."""
        return (1 + (self.k / self.knee) ** 2) ** -1.5

    @cached_property
    def coordinate(self) -> Floats:
        """From −1 to 1, like ln k where the CMB is most sensitive, and slower on either side."""
        values = np.log((self.k + self.knee / 60) / (self.k + 3 * self.knee))
        return 2 * (values - values[0]) / (values[-1] - values[0]) - 1

    def orthonormal(self, functions: Floats, power: float) -> tuple[Floats, Floats]:
        """A basis of `functions` that is orthonormal for k^power s dk, and that measure.

        Each member keeps to one scale in k as far as it can; mixing them invites rounding errors.
        """
        measure = self.k**power * self.sensitivity * self.dk
        measure /= measure.sum()
        scaled = functions / np.sqrt(functions**2 @ measure)[:, None]
        left, singular, _ = np.linalg.svd(scaled * np.sqrt(measure), full_matrices=False)
        basis = (left / singular).T[singular > 1e-9 * singular[0]] @ scaled
        _, rotation = np.linalg.eigh((basis * measure * np.log(self.k)) @ basis.T)
        return rotation.T @ basis, measure

    def quadrature(self, size: int) -> Quadrature:
        """Enough triangles to fit products of `size` functions."""
        nodes = self._nodes(32 + 3 * size // 2)
        points, point_weight = leggauss(5 + size // 8)
        one, other, fraction = nodes[:, None, None], nodes[:, None], (points + 1) / 2
        middle, weight = self._close(np.minimum(one, other), np.maximum(one, other), fraction)
        dk = np.gradient(self.k[nodes])
        weight *= (one < other) * np.multiply.outer(np.outer(dk, dk), point_weight)
        return Quadrature(nodes, middle, weight / weight.sum())

    def random_triangles(self, count: int) -> tuple[Ints, Floats]:
        """Indices (3, triangle) of closed triangles, and their weights."""
        rng = np.random.default_rng(0)
        densities = [self.k**power * self.sensitivity * self.dk for power in (-0.7, 0)]
        short, long = np.sort(
            [rng.choice(self.k.size, count, p=p / p.sum()) for p in densities], axis=0
        )
        middle, weight = self._close(short, long, rng.random(count))
        chance = densities[0][short] * densities[1][long] + densities[0][long] * densities[1][short]
        weight *= self.dk[short] * self.dk[long] / chance
        return np.array([short, middle, long]), weight / weight.sum()

    def _nodes(self, count: int) -> Ints:
        """Indices of about `count` wavenumbers that resolve both polynomials and powers of k."""
        growth = np.log(self.k / self.k[0])
        place = 0.75 * np.arccos(-self.coordinate) / np.pi + 0.25 * growth / growth[-1]
        wanted = np.interp(np.linspace(0, 1, count), place, np.arange(self.k.size))
        return np.unique(np.rint(wanted).astype(int))

    def _close(self, short: Ints, long: Ints, fraction: Floats) -> tuple[Ints, Floats]:
        """The middle side that lies `fraction` along its range, and the weight per dk₁ dk₃."""
        k1, k3 = self.k[short], self.k[long]
        room = np.minimum(k1, k3 - k1)
        place = np.interp(k3 - fraction * room, self.k, np.arange(self.k.size))
        least = np.searchsorted(self.k, k3 - 0.999 * k1)  # rounding must not open the triangle
        middle = np.maximum(np.rint(place).astype(int), least)
        seen = self.sensitivity[short] * self.sensitivity[middle] * self.sensitivity[long]
        inside_horizon = 1 / (1 + (1.5 / (k1 * self.horizon)) ** 4)
        return middle, room * seen * inside_horizon / (k1 + self.k[middle] + k3)


class DirectFit:
    """Least squares for symmetric products of a `basis` (function, k), by the normal equations.

    The triangles leave many combinations of functions almost free. The penalty `ridge` ‖core‖²
    keeps them small, since whatever lies off the triangles must cancel in the integral over r.
    """

    def __init__(self, basis: Floats, grid: Quadrature, ridge: float) -> None:
        self.size, self._design = len(basis), _DesignMatrix(basis, grid)
        rows, columns = np.triu_indices(self.size)
        pair = np.empty((self.size, self.size), int)
        pair[rows, columns] = pair[columns, rows] = np.arange(rows.size)
        moments = _DesignMatrix(basis[rows] * basis[columns], grid).project(1.0)

        self.modes = modes = sorted_triples(self.size)
        orders = list(itertools.permutations(modes))
        gram = np.diag(ridge * sum((modes == np.array(order)).all(axis=0) for order in orders))
        for order in orders:
            gram += moments[tuple(pair[np.ix_(*sides)] for sides in zip(modes, order, strict=True))]
        self._factors = lu_factor(gram)

    def solve(self, values: Floats) -> Floats:
        """The coefficient of each of the `sorted_triples`, summed over all six orders."""
        return lu_solve(self._factors, self._design.project(values)[tuple(self.modes)])

    def core(self, coefficients: Floats) -> Floats:
        """The same as a symmetric array (function, function, function)."""
        core = np.zeros((self.size,) * 3)
        for order in itertools.permutations(self.modes):
            core[order] += coefficients
        return core


def sorted_triples(size: int) -> Ints:
    """All a ≤ b ≤ c below `size`, shape (3, triple)."""
    return np.array(list(itertools.combinations_with_replacement(range(size), 3))).T


def fit_directly(basis: Floats, grid: Quadrature, values: Floats, ridge: float) -> Floats:
    """The symmetric core that best fits `values`, by a `DirectFit`."""
    fit = DirectFit(basis, grid, ridge)
    return fit.core(fit.solve(values))


def fit_iteratively(basis: Floats, grid: Quadrature, values: Floats, start: Floats) -> Floats:
    """Improve the core `start` by conjugate gradients, for a basis too large to solve directly.

    The combinations that the triangles leave almost free converge last, so stopping early keeps
    them small.
    """
    design = _DesignMatrix(basis, grid)

    def normal(core: Floats) -> Floats:
        return design.project(design.evaluate(core.reshape(start.shape))).ravel()

    operator = LinearOperator((start.size, start.size), normal, dtype=float)
    overlap = design.project(values).ravel()
    core, _ = cg(operator, overlap, start.ravel(), rtol=1e-9, maxiter=_ITERATIONS)
    return core.reshape(start.shape)


class _DesignMatrix:
    """The linear map from a core to its values on a quadrature's triangles, and its adjoint."""

    def __init__(self, basis: Floats, grid: Quadrature) -> None:
        self._grid = grid
        self._outer = basis[:, grid.nodes]
        self._middle = np.ascontiguousarray(basis.T)[grid.middle]

    def evaluate(self, core: Floats) -> Floats:
        lines = self._outer.T @ np.tensordot(self._outer, core, (0, 0))
        return (self._middle @ lines[..., None])[..., 0]

    def project(self, values: Floats | float) -> Floats:
        lines = ((self._grid.weight * values)[..., None, :] @ self._middle)[..., 0, :]
        core = np.tensordot(self._outer, self._outer @ lines, (1, 0))
        core += core.swapaxes(1, 2)
        return (core + core.transpose(1, 2, 0) + core.transpose(2, 0, 1)) / 6
