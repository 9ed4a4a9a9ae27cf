"""Expand any primordial bispectrum in products of functions of one wavenumber.

The shape S = (k₁k₂k₃)² B_ζ is checked and fitted on the closed triangles. The functions come
from three families:

- k² P^p, which make the standard shapes and their squeezed limits;
- cuts S(k, q, q) through the shape itself, which hold its own squeezed limit and any oscillation
  in k₁+k₂+k₃;
- polynomials in a variable like ln k, of growing degree, for everything else.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from xmodal.core.linalg import transform_axes
from xmodal.core.types import Bools, Floats, Ints
from xmodal.errors import InputError
from xmodal.theory.primordial.separable import SeparableShape
from xmodal.theory.primordial.tetrapyd import Quadrature, Tetrapyd, fit_directly, fit_iteratively
from xmodal.theory.transfer import Transfers

_LEAST_CORRELATION = 0.999
_DIRECT_GOAL, _ITERATIVE_GOAL = 2e-3, 1e-2  # relative residuals; large expansions cost far more
_DIRECT_SIZES, _ITERATIVE_SIZES = (12, 16, 20), (28, 38, 50, 66)
_RIDGE = 1e-8
_CUTS = 6
_CHECKS = 8192
_LONGEST_DELAY = 3000.0

Bispectrum = Callable[[Floats, Floats, Floats], Any]
"""B_ζ(k₁, k₂, k₃) in Mpc⁶ at fNL = 1, on one-dimensional arrays of wavenumbers in 1/Mpc."""

_ASYMMETRY = 1e-3  # leaves room for single precision and for interpolated tables


class _Fit(NamedTuple):
    """An expansion, with its relative residual and its correlation with the shape."""

    legs: Floats
    core: Floats
    residual: float
    correlation: float


def expand(function: Bispectrum, transfers: Transfers) -> SeparableShape:
    """The smallest expansion that fits `function`, judged on triangles not used in the fit."""
    knee = (transfers.lmax + 50) / transfers.distance
    domain = Tetrapyd(transfers.k, transfers.horizon, knee)
    triangles, weight = domain.random_triangles(_CHECKS)
    check_shape(function, domain.k[triangles], weight)
    exact = np.sqrt(weight) * shape_values(function, domain.k[triangles])
    powers, cuts = transfers.power_legs, _cuts(function, domain)

    trials = itertools.chain(
        ((fit, _DIRECT_GOAL) for fit in _direct_fits(function, domain, powers, cuts)),
        ((fit, _ITERATIVE_GOAL) for fit in _iterative_fits(function, domain, powers, cuts)),
    )
    fits = []
    for (legs, core), goal in trials:
        fitted = np.sqrt(weight) * _evaluate(legs, core, triangles)
        residual = np.linalg.norm(fitted - exact) / np.linalg.norm(exact)
        best = _Fit(legs, core, float(residual), float(_unit(fitted) @ _unit(exact)))
        if best.residual <= goal:
            break
        fits.append(best)
    else:  # no fit meets its goal
        best = min(fits, key=lambda fit: fit.residual)
    if not best.correlation >= _LEAST_CORRELATION:
        raise InputError(
            f"the expansion of the primordial bispectrum does not converge: with up to "
            f"{_ITERATIVE_SIZES[-1]} functions of k its correlation with the shape is "
            f"{best.correlation:.4f}, and {_LEAST_CORRELATION} is needed. The shape oscillates too "
            f"fast, or has a sharp feature or a squeezed limit that depends on direction: smooth "
            f"it, or give the CMB bispectrum as a table."
        )
    figures = {
        "primordial_correlation": min(best.correlation, 1.0),
        "primordial_residual": best.residual,
        "primordial_functions": float(len(best.legs)),
    }
    return SeparableShape(best.legs, best.core, _delay(cuts, domain), figures)


def shape_values(function: Bispectrum, sides: Floats) -> Floats:
    """S = (k₁k₂k₃)² B_ζ on the closed triangles `sides`, shape (3, triangle)."""
    try:
        values = _call(function, sides)
    except Exception as error:
        raise InputError(
            f"the primordial bispectrum raised {type(error).__name__}: {error}. It was given three "
            f"numpy arrays, with wavenumbers such as {_name(_failing_triangle(function, sides))}; "
            f"it must work on arrays, for every closed triangle."
        ) from error
    if values.shape != sides.shape[1:] or values.dtype.kind not in "fiuc":
        raise InputError(
            f"the primordial bispectrum returned {values.dtype} values of shape {values.shape} for "
            f"wavenumbers of shape {sides.shape[1:]}, starting at {_name(sides[:, 0])}. Return "
            f"one real number for each triangle."
        )
    _refuse(~np.isfinite(values), values, sides, "it must be finite on every closed triangle")
    _refuse(values.imag != 0, values, sides, "return its real part")
    return values.real * np.prod(sides, axis=0) ** 2


def check_shape(function: Bispectrum, sides: Floats, weight: Floats) -> None:
    """Refuse a function that vanishes on `sides`, or that depends on the order of its arguments."""
    orders = [list(order) for order in itertools.permutations(range(3))]
    values = np.array([shape_values(function, sides[order]) for order in orders])
    if not values.any():
        raise InputError(
            f"the primordial bispectrum is zero on all triangles tried, with wavenumbers from "
            f"{sides.min():.3g} to {sides.max():.3g} /Mpc. Check that it takes k in 1/Mpc."
        )
    size = np.abs(values).max(axis=0)
    asymmetry = np.abs(values - values[0]) / (size + np.average(size, weights=weight))
    if asymmetry.max() > _ASYMMETRY:
        order, worst = np.unravel_index(asymmetry.argmax(), asymmetry.shape)
        triangle = sides[:, worst]
        first, second = values[[0, order], worst] / np.prod(triangle) ** 2
        raise InputError(
            f"the primordial bispectrum is not symmetric: it is {first:.6g} at {_name(triangle)} "
            f"and {second:.6g} at {_name(triangle[orders[order]])}. Sum it over the permutations "
            f"of its arguments."
        )


def _call(function: Bispectrum, sides: Floats) -> Any:
    with np.errstate(all="ignore"):  # NaN and infinity are reported with their wavenumbers
        return np.ma.filled(function(*sides.copy()), np.nan)


def _failing_triangle(function: Bispectrum, sides: Floats) -> Floats:
    """Narrow an exception down to one triangle, by bisection."""
    while sides.shape[1] > 1:
        first, sides = np.array_split(sides, 2, axis=1)
        try:
            _call(function, first)
        except Exception:
            sides = first
    return sides[:, 0]


def _refuse(bad: Bools, values: Floats, sides: Floats, remedy: str) -> None:
    if bad.any():
        value, triangle = values[bad.argmax()], _name(sides[:, bad.argmax()])
        raise InputError(f"the primordial bispectrum is {value:.6g} at {triangle}; {remedy}.")


def _name(triangle: Floats) -> str:
    return "k = ({:.6g}, {:.6g}, {:.6g}) /Mpc".format(*triangle)


def _direct_fits(
    function: Bispectrum, domain: Tetrapyd, powers: Floats, cuts: Floats
) -> Iterator[tuple[Floats, Floats]]:
    """Legs and cores of growing size: first each family that may be exact, then all together."""
    exact = [(family, 0.0) for family in (powers, cuts) if len(family)]
    general = [(_all_families(domain, powers, cuts, size), _RIDGE) for size in _DIRECT_SIZES]
    for functions, ridge in exact + general:
        # In this measure the standard shapes are not vast off the triangles.
        legs, _ = domain.orthonormal(functions, 1)
        yield legs, fit_directly(legs, *_tabulate(function, domain, len(legs)), ridge)


def _iterative_fits(
    function: Bispectrum, domain: Tetrapyd, powers: Floats, cuts: Floats
) -> Iterator[tuple[Floats, Floats]]:
    """Larger legs and cores, each fit starting from the last."""
    previous = powers
    core: Floats = np.zeros((len(powers),) * 3)
    for size in _ITERATIVE_SIZES:
        # In this measure all scales converge at the same rate.
        legs, measure = domain.orthonormal(_all_families(domain, powers, cuts, size), -1 / 3)
        start = transform_axes(core, [(legs * measure) @ previous.T] * 3)
        previous, core = legs, fit_iteratively(legs, *_tabulate(function, domain, size), start)
        yield legs, core


def _all_families(domain: Tetrapyd, powers: Floats, cuts: Floats, size: int) -> Floats:
    polynomials = chebvander(domain.coordinate, size - len(powers) - len(cuts) - 1)
    return np.concatenate([powers, cuts, polynomials.T])


def _cuts(function: Bispectrum, domain: Tetrapyd) -> Floats:
    """The leading functions of k among S(k, q, q), for the q at which every k closes a triangle."""
    k = domain.k
    longest = k[-1] * (0.51 + 0.49 * np.random.default_rng(0).random(2 * _CUTS))
    cuts = np.array(
        [shape_values(function, np.array(np.broadcast_arrays(k, q, q))) for q in longest]
    )
    left, singular, _ = np.linalg.svd(cuts * np.sqrt(k * domain.dk), full_matrices=False)
    significant = singular > 1e-5 * singular[0]
    return ((left[:, significant] / singular[significant]).T @ cuts)[:_CUTS]


def _tabulate(function: Bispectrum, domain: Tetrapyd, size: int) -> tuple[Quadrature, Floats]:
    grid = domain.quadrature(size)
    values = np.zeros_like(grid.weight)
    values[grid.weight != 0] = shape_values(function, domain.k[grid.sides()])
    return grid, values


def _unit(vector: Floats) -> Floats:
    return vector / (np.linalg.norm(vector) or 1.0)


def _evaluate(legs: Floats, core: Floats, triangles: Ints) -> Floats:
    first, second, third = (legs[:, side] for side in triangles)
    slabs = np.array([np.sum((slab @ third) * second, axis=0) for slab in core])
    return np.sum(first * slabs, axis=0)


def _delay(cuts: Floats, domain: Tetrapyd) -> float:
    """The highest frequency in Mpc of any combination of the cuts, away from small k."""
    if not len(cuts):
        return 0.0
    rows = domain.k > domain.k[-1] / 10
    _, singular, basis = np.linalg.svd(cuts[:, rows], full_matrices=False)
    slopes = np.gradient(basis[singular > 1e-3 * singular[0]], domain.k[rows], axis=1)
    return min(math.sqrt(np.linalg.eigvalsh(slopes @ slopes.T).max(initial=0)), _LONGEST_DELAY)
