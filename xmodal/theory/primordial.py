"""A primordial bispectrum that is known only as a function, with its values checked."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from xmodal.core.types import Bools, Floats
from xmodal.errors import InputError

Bispectrum = Callable[[Floats, Floats, Floats], Any]
"""B_ζ(k₁, k₂, k₃) in Mpc⁶ at fNL = 1, on one-dimensional arrays of wavenumbers in 1/Mpc."""

_ASYMMETRY = 1e-3  # leaves room for single precision and for interpolated tables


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
