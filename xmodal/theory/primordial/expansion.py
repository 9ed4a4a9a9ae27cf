"""Expand any primordial bispectrum in products of functions of one wavenumber.

The shape S = (k₁k₂k₃)² B_ζ is checked and fitted on the closed triangles. The functions come
from three families:

- powers k² P^p of the power spectrum, which make the standard shapes and their squeezed limits;
- slices S(k, q, q) through the shape itself, which contain its own squeezed limit and any
  oscillation in k₁+k₂+k₃;
- polynomials in a variable like ln k, of growing degree, for everything else.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebvander
from numpy.typing import NDArray

from xmodal.core.linalg import transform_axes
from xmodal.core.types import Bools, Floats, Ints
from xmodal.errors import InputError
from xmodal.theory.primordial.separable import SeparableShape
from xmodal.theory.primordial.tetrapyd import (
    RandomTriangles,
    TabulatedShape,
    Tetrapyd,
    fit_directly,
    fit_iteratively,
)
from xmodal.theory.transfer import Transfers

Bispectrum = Callable[[Floats, Floats, Floats], Any]
"""B_ζ(k₁, k₂, k₃) in Mpc⁶ at fNL = 1, on one-dimensional arrays of wavenumbers in 1/Mpc."""

# The numbers of functions that are tried, and the relative residual at which the search stops. The
# large expansions have a looser goal, since they are far more expensive.
_DIRECT_SIZES = (12, 16, 20)
_DIRECT_GOAL = 2e-3
_ITERATIVE_SIZES = (28, 38, 50, 66)
_ITERATIVE_GOAL = 1e-2

_LEAST_CORRELATION = 0.999  # with the true shape; a poorer expansion is refused
_RIDGE = 1e-8
_MOST_SLICES = 6
_TEST_TRIANGLES = 8192
_LONGEST_DELAY = 3000.0  # Mpc
_LARGEST_ASYMMETRY = 1e-3  # leaves room for single precision and for interpolated tables


class _Candidate(NamedTuple):
    """An expansion Σ core_abc q_a q_b q_c in `legs` q, accepted if its residual meets `goal`."""

    legs: Floats
    core: Floats
    goal: float


class _Fit(NamedTuple):
    """An expansion, with its relative residual and its correlation with the true shape."""

    legs: Floats
    core: Floats
    residual: float
    correlation: float


def expand(function: Bispectrum, transfers: Transfers) -> SeparableShape:
    """Return the smallest separable expansion that fits the primordial bispectrum `function`.

    Expansions of growing size are judged on random triangles that are not used in the fit. Raises
    an `InputError` if the function is invalid, or if no expansion follows it closely enough.
    """
    domain = Tetrapyd.from_transfers(transfers)
    triangles = domain.random_triangles(_TEST_TRIANGLES)
    check_shape(function, domain.k[triangles.sides], triangles.weight)
    exact = shape_values(function, domain.k[triangles.sides])

    powers = transfers.power_legs
    slices = _leading_slices(function, domain)
    candidates = itertools.chain(
        _direct_fits(function, domain, powers, slices),
        _iterative_fits(function, domain, powers, slices),
    )
    fit = _choose_fit(candidates, triangles, exact)
    if not fit.correlation >= _LEAST_CORRELATION:
        raise InputError(
            f"the expansion of the primordial bispectrum does not converge: with up to "
            f"{_ITERATIVE_SIZES[-1]} functions of k its correlation with the shape is "
            f"{fit.correlation:.4f}, and {_LEAST_CORRELATION} is needed. The shape oscillates too "
            f"fast, or has a sharp feature or a squeezed limit that depends on direction: smooth "
            f"it, or give the CMB bispectrum as a table."
        )
    figures = {
        "primordial_correlation": min(fit.correlation, 1.0),
        "primordial_residual": fit.residual,
        "primordial_functions": float(len(fit.legs)),
    }
    return SeparableShape(fit.legs, fit.core, _highest_frequency(slices, domain), figures)


def _choose_fit(
    candidates: Iterable[_Candidate], triangles: RandomTriangles, exact: Floats
) -> _Fit:
    """Return the first candidate that meets its goal, or else the one with the smallest residual.

    `exact` is the true shape on the `triangles`. Candidates after the chosen one are not computed.
    """
    root_weight = np.sqrt(triangles.weight)
    target = root_weight * exact
    rejected = []
    for legs, core, goal in candidates:
        fitted = root_weight * _evaluate_expansion(legs, core, triangles.sides)
        residual = np.linalg.norm(fitted - target) / np.linalg.norm(target)
        correlation = _unit_vector(fitted) @ _unit_vector(target)
        fit = _Fit(legs, core, float(residual), float(correlation))
        if fit.residual <= goal:
            return fit
        rejected.append(fit)
    return min(rejected, key=lambda fit: fit.residual)


def _unit_vector(vector: Floats) -> Floats:
    """Return `vector` scaled to a length of 1; a zero vector stays zero."""
    return vector / (np.linalg.norm(vector) or 1.0)


def _evaluate_expansion(legs: Floats, core: Floats, sides: Ints) -> Floats:
    """Return Σ core_abc q_a(k₁) q_b(k₂) q_c(k₃) for q = `legs`, at indices (3, triangle) of k."""
    first, second, third = (legs[:, side] for side in sides)
    summed_over_bc = np.array([np.sum((matrix @ third) * second, axis=0) for matrix in core])
    return np.sum(first * summed_over_bc, axis=0)


def _direct_fits(
    function: Bispectrum, domain: Tetrapyd, powers: Floats, slices: Floats
) -> Iterator[_Candidate]:
    """Yield small expansions of `function`, of growing size, from the normal equations.

    The `powers` and the `slices` are first tried alone and without a penalty, since either family
    may be exact. Then they are tried together, with more and more polynomials.
    """
    measure = domain.measure(
        1
    )  # in this measure the standard shapes are not vast off the triangles

    def fit(functions: Floats, ridge: float) -> _Candidate:
        legs = domain.orthonormalise(functions, measure)
        core = fit_directly(legs, _tabulate(function, domain, len(legs)), ridge)
        return _Candidate(legs, core, _DIRECT_GOAL)

    for family in (powers, slices):
        if len(family):
            yield fit(family, ridge=0.0)
    for size in _DIRECT_SIZES:
        yield fit(_all_families(domain, powers, slices, size), _RIDGE)


def _iterative_fits(
    function: Bispectrum, domain: Tetrapyd, powers: Floats, slices: Floats
) -> Iterator[_Candidate]:
    """Yield large expansions of `function`, of growing size, from conjugate gradients.

    Each fit starts from the previous one, projected onto the new functions.
    """
    measure = domain.measure(-1 / 3)  # in this measure all scales converge at the same rate
    previous_legs = powers
    core: Floats = np.zeros((len(powers),) * 3)
    for size in _ITERATIVE_SIZES:
        legs = domain.orthonormalise(_all_families(domain, powers, slices, size), measure)
        projection = (legs * measure) @ previous_legs.T
        start = transform_axes(core, [projection] * 3)
        core = fit_iteratively(legs, _tabulate(function, domain, size), start)
        previous_legs = legs
        yield _Candidate(legs, core, _ITERATIVE_GOAL)


def _all_families(domain: Tetrapyd, powers: Floats, slices: Floats, size: int) -> Floats:
    """Return `size` functions of k: the `powers`, the `slices`, then Chebyshev polynomials."""
    polynomial_count = size - len(powers) - len(slices)
    polynomials = chebvander(domain.coordinate, polynomial_count - 1)
    return np.concatenate([powers, slices, polynomials.T])


def _tabulate(function: Bispectrum, domain: Tetrapyd, size: int) -> TabulatedShape:
    """Evaluate the shape of `function` on enough triangles to fit products of `size` functions."""
    quadrature = domain.quadrature(size)
    values = shape_values(function, domain.k[quadrature.sides()])
    return TabulatedShape(quadrature, quadrature.spread(values))


def _leading_slices(function: Bispectrum, domain: Tetrapyd) -> Floats:
    """Return the principal components of the slices S(k, q, q) of a shape, as (function, k).

    The values of q are drawn above k_max / 2, so that every k closes a triangle. The result is
    empty if the shape vanishes on all those slices.
    """
    k = domain.k
    draws = np.random.default_rng(0).random(2 * _MOST_SLICES)
    long_sides = k[-1] * (0.51 + 0.49 * draws)
    slices = np.array(
        [shape_values(function, np.array(np.broadcast_arrays(k, q, q))) for q in long_sides]
    )
    left, singular, _ = np.linalg.svd(slices * np.sqrt(k * domain.dk), full_matrices=False)
    is_significant = singular > 1e-5 * singular[0]
    components = (left[:, is_significant] / singular[is_significant]).T @ slices
    return components[:_MOST_SLICES]


def _highest_frequency(slices: Floats, domain: Tetrapyd) -> float:
    """Return the highest frequency in Mpc at which any combination of `slices` oscillates in k.

    The frequency of a function f is taken to be ‖df/dk‖ / ‖f‖, away from small k. The result is at
    most `_LONGEST_DELAY`.
    """
    if not len(slices):
        return 0.0
    is_large_k = domain.k > domain.k[-1] / 10
    _, singular, orthonormal = np.linalg.svd(slices[:, is_large_k], full_matrices=False)
    significant = orthonormal[singular > 1e-3 * singular[0]]
    slopes = np.gradient(significant, domain.k[is_large_k], axis=1)
    frequency_squared = np.linalg.eigvalsh(slopes @ slopes.T).max(initial=0)
    return min(math.sqrt(frequency_squared), _LONGEST_DELAY)


def shape_values(function: Bispectrum, sides: Floats) -> Floats:
    """Return the shape S = (k₁k₂k₃)² B_ζ of the primordial bispectrum `function`.

    `sides` are the wavenumbers of closed triangles in 1/Mpc, shape (3, triangle). If the function
    fails, or returns anything but one finite real number for each triangle, an `InputError` is
    raised that names a triangle.
    """
    try:
        values = _call_bispectrum(function, sides)
    except Exception as error:
        example = _format_triangle(_failing_triangle(function, sides))
        raise InputError(
            f"the primordial bispectrum raised {type(error).__name__}: {error}. It was given three "
            f"numpy arrays, with wavenumbers such as {example}; "
            f"it must work on arrays, for every closed triangle."
        ) from error
    is_numeric = values.dtype.kind in "fiuc"
    if values.shape != sides.shape[1:] or not is_numeric:
        raise InputError(
            f"the primordial bispectrum returned {values.dtype} values of shape {values.shape} for "
            f"wavenumbers of shape {sides.shape[1:]}, starting at {_format_triangle(sides[:, 0])}. "
            f"Return one real number for each triangle."
        )
    _refuse_if_any(
        ~np.isfinite(values), values, sides, "it must be finite on every closed triangle"
    )
    _refuse_if_any(values.imag != 0, values, sides, "return its real part")
    return values.real * np.prod(sides, axis=0) ** 2


def check_shape(function: Bispectrum, sides: Floats, weight: Floats) -> None:
    """Raise an `InputError` if a primordial bispectrum is zero, or not symmetric in its arguments.

    It is tested on the triangles `sides`, shape (3, triangle), in 1/Mpc. An asymmetry is judged
    against the shape's size on that triangle plus its average size under `weight`, so that rounding
    errors near a zero of the shape do not count.
    """
    orders = [list(order) for order in itertools.permutations(range(3))]
    values = np.array([shape_values(function, sides[order]) for order in orders])
    if not values.any():
        raise InputError(
            f"the primordial bispectrum is zero on all triangles tried, with wavenumbers from "
            f"{sides.min():.3g} to {sides.max():.3g} /Mpc. Check that it takes k in 1/Mpc."
        )
    size = np.abs(values).max(axis=0)
    asymmetry = np.abs(values - values[0]) / (size + np.average(size, weights=weight))
    if asymmetry.max() > _LARGEST_ASYMMETRY:
        worst_order, worst_triangle = np.unravel_index(asymmetry.argmax(), asymmetry.shape)
        triangle = sides[:, worst_triangle]
        permuted_triangle = triangle[orders[worst_order]]
        value, permuted_value = values[[0, worst_order], worst_triangle] / np.prod(triangle) ** 2
        raise InputError(
            f"the primordial bispectrum is not symmetric: it is {value:.6g} at "
            f"{_format_triangle(triangle)} and {permuted_value:.6g} at "
            f"{_format_triangle(permuted_triangle)}. Sum it over the permutations of its arguments."
        )


def _call_bispectrum(function: Bispectrum, sides: Floats) -> NDArray[Any]:
    """Call a user's `function` on a copy of `sides`, which it may overwrite; NaN where masked."""
    with np.errstate(all="ignore"):  # NaN and infinity are reported later, with their wavenumbers
        return np.ma.filled(function(*sides.copy()), np.nan)


def _failing_triangle(function: Bispectrum, sides: Floats) -> Floats:
    """Return one triangle of `sides` on which `function` raises an exception, by bisection."""
    while sides.shape[1] > 1:
        first_half, second_half = np.array_split(sides, 2, axis=1)
        try:
            _call_bispectrum(function, first_half)
        except Exception:
            sides = first_half
        else:
            sides = second_half
    return sides[:, 0]


def _refuse_if_any(is_bad: Bools, values: NDArray[Any], sides: Floats, remedy: str) -> None:
    """Raise an `InputError` with the value and wavenumbers of the first bad triangle, if any."""
    if is_bad.any():
        first_bad = is_bad.argmax()
        triangle = _format_triangle(sides[:, first_bad])
        raise InputError(
            f"the primordial bispectrum is {values[first_bad]:.6g} at {triangle}; {remedy}."
        )


def _format_triangle(triangle: Floats) -> str:
    """Return three wavenumbers as text for an error message."""
    return "k = ({:.6g}, {:.6g}, {:.6g}) /Mpc".format(*triangle)
