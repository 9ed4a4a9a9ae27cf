"""The primordial shapes whose response to a mask or a filter is simulated, for the likelihood.

They are the three standard shapes, and a few *further shapes* that span what is new in a library
of smooth ones. Shapes are given by their coefficients c in a `ShapeBasis`. `arrays` is the result
of `modal.primordial.shape_arrays`.
"""

from typing import NamedTuple

import numpy as np

from xmodal.core.types import Arrays, Floats
from xmodal.theory.primordial.shape_basis import ShapeBasis
from xmodal.theory.primordial.shapes import shape_function

STANDARD_SHAPES = ("local", "equilateral", "orthogonal")

MOST_FURTHER_SHAPES = 12
"""The limit on the further shapes. They share their rounds, so each one adds to the noise."""

_LIBRARY = (
    *[(name, {}) for name in ("dbi", "eft1", "eft2")],
    *[("quasi-single-field", {"nu": nu}) for nu in (0.0, 0.4, 0.8, 1.2)],
    *[
        ("equilateral-collider", {"mu": mu, "c": c})
        for mu in (1.0, 2.0, 3.0, 4.0, 5.0)
        for c in (1.0, 3.0, 10.0)
    ],
    *[("low-speed-collider", {"alpha": alpha}) for alpha in (0.02, 0.1, 0.5)],
    *[("multi-speed", {"c1": 0.1, "c2": c2}) for c2 in (0.1, 1.0)],
    *[("spin-exchange", {"spin": spin}) for spin in (2.0, 4.0)],
    *[
        (name, {"index": index})
        for name in ("running-local", "running-equilateral")
        for index in (-0.5, 0.5)
    ],
    *[("log-oscillation", {"frequency": 3.0, "phase": phase}) for phase in (0.0, np.pi / 2)],
)
_SMALL_REST = 0.05  # of a shape's norm; a rest below this counts for less among the library's
_TOLERATED_LOSS = 0.02  # the share of the information in any rest that may be left out
_DEPENDENT = 1e-8  # an eigenvalue of the shapes' correlations below which they are not independent


class FurtherShapes(NamedTuple):
    """Orthonormal shapes that span the *rests* of a library's: what the standard ones do not.

    Attributes
    ----------
    coefficients
        Their coefficients c, shape (further shape, product).
    rests
        The amplitude of each in each rest, shape (rest, further shape).
    """

    coefficients: Floats
    rests: Floats


def exact_fisher(arrays: Arrays) -> Floats:
    """Return the inner product of shapes: their full-sky Fisher matrix, shape (product, product).

    It includes what the modes miss, since a mask mixes that in.
    """
    return arrays["fisher"] + arrays["loss"]


def standard_coefficients(arrays: Arrays) -> Floats:
    """Return the coefficients c of the `STANDARD_SHAPES`, with shape (shape, product)."""
    basis = ShapeBasis.from_arrays(arrays)
    shapes = (shape_function(name, {}, basis.power) for name in STANDARD_SHAPES)
    return np.array([basis.expand(shape).coefficients for shape in shapes])


def further_shapes(arrays: Arrays) -> FurtherShapes:
    """Return the leading principal components of the rests of the library's shapes.

    There are none if the multipoles are so few that the standard shapes span everything.
    """
    basis = ShapeBasis.from_arrays(arrays)
    fisher = exact_fisher(arrays)
    shapes = (shape_function(name, parameters, basis.power) for name, parameters in _LIBRARY)
    library = np.array([basis.expand(shape).coefficients for shape in shapes])
    library /= _norms(library, fisher)[:, None]

    standard = standard_coefficients(arrays)
    standard = orthonormaliser(standard, fisher) @ standard
    rests = library - (library @ fisher @ standard.T) @ standard
    rests /= np.maximum(_norms(rests, fisher), _SMALL_REST)[:, None]

    eigenvalues, eigenvectors = np.linalg.eigh(rests @ fisher @ rests.T)
    # The eigenvalues ascend, so this is what each rest loses as the smallest are dropped.
    losses = np.cumsum(eigenvectors**2 * eigenvalues, axis=1)
    needed = int(np.count_nonzero(losses.max(axis=0) > _TOLERATED_LOSS))
    count = min(needed, MOST_FURTHER_SHAPES)
    components = eigenvectors.T[::-1][:count]
    # LAPACK may give either sign, so the largest entry is made positive.
    largest = components[np.arange(count), abs(components).argmax(axis=1)]
    scales = np.sign(largest) / np.sqrt(eigenvalues[::-1][:count])
    coefficients = (scales[:, None] * components) @ rests
    return FurtherShapes(coefficients, rests @ fisher @ coefficients.T)


def orthonormaliser(shapes: Floats, fisher: Floats) -> Floats:
    """Return the matrix that mixes `shapes` (shape, product) into orthonormal ones with their span.

    It has the shape (orthonormal shape, shape), with fewer rows if the shapes are not independent.
    """
    norms = _norms(shapes, fisher)
    correlations = shapes @ fisher @ shapes.T / np.outer(norms, norms)
    eigenvalues, eigenvectors = np.linalg.eigh(correlations)
    is_kept = eigenvalues > _DEPENDENT
    return (eigenvectors[:, is_kept] / np.sqrt(eigenvalues[is_kept])).T / norms


def _norms(shapes: Floats, fisher: Floats) -> Floats:
    """Return √(cᵀ F c) for each row c of `shapes`."""
    return np.sqrt(np.sum(shapes @ fisher * shapes, axis=1).clip(0))
