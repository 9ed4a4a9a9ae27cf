"""The library of primordial shapes.

With P the spectrum of ζ and K = k₁+k₂+k₃, every shape is normalised as Planck's are: on
equilateral triangles B_ζ = (18/5) fNL P², times the sine where it oscillates. That is
B_Φ = 6 fNL P_Φ² for Φ = 3ζ/5. Below, E = (18/5) (P₁P₂P₃)^(2/3), which carries the tilt and the
running, and sums run over distinct permutations.

==================  ===========================================================================
local               (6/5) Σ P₁P₂
equilateral         (18/5) [−Σ P₁P₂ − 2 (P₁P₂P₃)^(2/3) + Σ P₁^(1/3) P₂^(2/3) P₃]
orthogonal          3 equilateral − 2 E
flattened           E − equilateral; zero on equilateral triangles, and E on flat ones
constant            E
dbi, eft1, eft2     E times the functions of those names
linear-oscillation  E sin(frequency K + phase), with the frequency in Mpc
log-oscillation     E sin(frequency ln(K Mpc) + phase)
==================  ===========================================================================
"""

import difflib
import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from numbers import Real

import numpy as np
from scipy.interpolate import CubicSpline

from xmodal.core.types import Floats, Triplet
from xmodal.errors import InputError
from xmodal.theory.expansion import expand
from xmodal.theory.separable import SeparableShape
from xmodal.theory.transfer import Transfers

_NORM = 18 / 5


@dataclass(frozen=True)
class Shape:
    """A primordial shape at fNL = 1.

    Parameters
    ----------
    separate
        Gives its separable form from the transfer functions and, by keyword, its parameters.
    parameters
        The default of each parameter, or None where one must be given.
    ranges
        The lowest and highest value of each parameter that has limits.
    """

    separate: Callable[..., SeparableShape]
    parameters: dict[str, float | None] = field(default_factory=dict)
    ranges: dict[str, tuple[float, float]] = field(default_factory=dict)


def dbi(k1: Floats, k2: Floats, k3: Floats) -> Floats:
    """(3/7) [8 Σ k₁²k₂² / K − 4 Σ k₁²k₂³ / K² − Σ k³] / (k₁k₂k₃): Dirac–Born–Infeld inflation."""
    total, product = k1 + k2 + k3, k1 * k2 * k3
    pairs = (k1 * k2) ** 2 + (k2 * k3) ** 2 + (k3 * k1) ** 2
    cubes = k1**3 + k2**3 + k3**3
    mixed = (k1**2 + k2**2 + k3**2) * cubes - k1**5 - k2**5 - k3**5
    return 3 / 7 * (8 * pairs / total - 4 * mixed / total**2 - cubes) / product


def eft1(k1: Floats, k2: Floats, k3: Floats) -> Floats:
    """The operator π̇ (∂π)² of the effective theory of single-field inflation.

    (9/17) Σ k₁ (k₂² + k₃² − k₁²) [1/K + (k₂+k₃)/K² + 2k₂k₃/K³] / (k₂k₃), over three terms.
    """
    total = k1 + k2 + k3

    def term(a: Floats, b: Floats, c: Floats) -> Floats:
        decay = 1 / total + (b + c) / total**2 + 2 * b * c / total**3
        return a * (b**2 + c**2 - a**2) / (b * c) * decay

    return 9 / 17 * (term(k1, k2, k3) + term(k2, k3, k1) + term(k3, k1, k2))


def eft2(k1: Floats, k2: Floats, k3: Floats) -> Floats:
    """27 k₁k₂k₃ / K³: the operator π̇³ of the effective theory of single-field inflation."""
    return 27 * k1 * k2 * k3 / (k1 + k2 + k3) ** 3


def _log_oscillation(
    k1: Floats, k2: Floats, k3: Floats, *, frequency: float, phase: float
) -> Floats:
    return np.sin(frequency * np.log(k1 + k2 + k3) + phase)


def _modulated(
    factor: Callable[..., Floats], transfers: Transfers, **parameters: float
) -> SeparableShape:
    """The expansion of E × `factor`."""
    log_power = CubicSpline(np.log(transfers.k), np.log(transfers.power))

    def bispectrum(k1: Floats, k2: Floats, k3: Floats) -> Floats:
        envelope = np.exp(2 / 3 * log_power(np.log([k1, k2, k3])).sum(axis=0))
        return _NORM * envelope * factor(k1, k2, k3, **parameters)

    return expand(bispectrum, transfers)


def _powers(local: float, constant: float, mixed: float, transfers: Transfers) -> SeparableShape:
    """B_ζ = (18/5) [local Σ P₁P₂ + constant (P₁P₂P₃)^(2/3) + mixed Σ P₁^(1/3) P₂^(2/3) P₃]."""
    core = _core(4, {(0, 3, 3): local, (2, 2, 2): constant, (1, 2, 3): mixed})
    return SeparableShape(transfers.power_legs, core)


def _linear_oscillation(transfers: Transfers, *, frequency: float, phase: float) -> SeparableShape:
    """The imaginary part of exp(i phase) Π exp(i frequency k), with legs cos and sin."""
    angle = frequency * transfers.k
    legs = transfers.power_legs[2] * np.array([np.cos(angle), np.sin(angle)])
    sine, cosine = math.sin(phase), math.cos(phase)
    core = _core(2, {(0, 0, 0): sine, (0, 0, 1): cosine, (0, 1, 1): -sine, (1, 1, 1): -cosine})
    return SeparableShape(legs, core, delay=frequency)


def _core(size: int, entries: Mapping[Triplet, float]) -> Floats:
    """18/5 times a core that holds each of `entries` at all its permutations."""
    core = np.zeros((size,) * 3)
    for index, value in entries.items():
        for order in itertools.permutations(index):
            core[order] = _NORM * value
    return core


SHAPES = {
    "local": Shape(partial(_powers, 1 / 3, 0, 0)),
    "equilateral": Shape(partial(_powers, -1, -2, 1)),
    "orthogonal": Shape(partial(_powers, -3, -8, 3)),
    "flattened": Shape(partial(_powers, 1, 3, -1)),
    "constant": Shape(partial(_powers, 0, 1, 0)),
    "dbi": Shape(partial(_modulated, dbi)),
    "eft1": Shape(partial(_modulated, eft1)),
    "eft2": Shape(partial(_modulated, eft2)),
    "linear-oscillation": Shape(
        _linear_oscillation, {"frequency": None, "phase": 0.0}, {"frequency": (1, 3000)}
    ),
    "log-oscillation": Shape(
        partial(_modulated, _log_oscillation),
        {"frequency": None, "phase": 0.0},
        {"frequency": (0.1, 30)},
    ),
}


def check_parameters(name: str, parameters: Mapping[str, float]) -> dict[str, float]:
    """All parameters of the shape `name`, defaults included; InputError if any is wrong."""
    if name not in SHAPES:
        hint = "".join(
            f' Did you mean "{near}"?' for near in difflib.get_close_matches(name, SHAPES, 1)
        )
        raise InputError(
            f'"{name}" is not a primordial shape; these are {", ".join(SHAPES)}.{hint}'
        )
    shape = SHAPES[name]
    for key in parameters:
        if key not in shape.parameters:
            known = " and ".join(shape.parameters) or "none"
            raise InputError(f'the shape "{name}" has no parameter "{key}"; it takes {known}')
    checked = {}
    for key, value in (shape.parameters | dict(parameters)).items():
        low, high = shape.ranges.get(key, (-math.inf, math.inf))
        wanted = f"a number from {low:g} to {high:g}" if key in shape.ranges else "a finite number"
        if value is None:
            raise InputError(f'the shape "{name}" needs the parameter "{key}": give {wanted}')
        is_number = isinstance(value, Real) and not isinstance(value, bool)
        if not (is_number and math.isfinite(value) and low <= value <= high):
            raise InputError(f'"{key}" of the shape "{name}" is {value!r}; give {wanted}')
        checked[key] = float(value)
    return checked
