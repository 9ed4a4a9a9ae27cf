"""Least-squares fits of a symmetric function of three wavenumbers, on the closed triangles."""

import itertools

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from xmodal.core.types import Floats
from xmodal.theory.triangles import Quadrature

_ITERATIONS = 150


def fit_directly(basis: Floats, grid: Quadrature, values: Floats, ridge: float) -> Floats:
    """The symmetric core that best fits `values` in `basis` (function, k), by the normal equations.

    The triangles leave many combinations of functions almost free. The penalty `ridge` ‖core‖²
    keeps them small, since whatever lies off the triangles must cancel in the integral over r.
    """
    size = len(basis)
    rows, columns = np.triu_indices(size)
    pair = np.empty((size, size), int)
    pair[rows, columns] = pair[columns, rows] = np.arange(rows.size)
    moments = _DesignMatrix(basis[rows] * basis[columns], grid).project(1.0)

    modes = np.array(list(itertools.combinations_with_replacement(range(size), 3))).T
    orders = list(itertools.permutations(modes))
    gram = np.diag(ridge * sum((modes == np.array(order)).all(axis=0) for order in orders))
    for order in orders:
        gram += moments[tuple(pair[np.ix_(*sides)] for sides in zip(modes, order, strict=True))]
    solution = np.linalg.solve(gram, _DesignMatrix(basis, grid).project(values)[tuple(modes)])

    core = np.zeros((size,) * 3)
    for order in orders:
        core[order] += solution
    return core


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
