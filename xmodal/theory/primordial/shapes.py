"""The library of primordial shapes.

With P the spectrum of ζ and K = k₁+k₂+k₃, shapes are normalised as Planck's are: as a rule, on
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
collider shapes     E times the functions in `collider`
running shapes      local or equilateral, times (k/pivot)^index for some mean k of the sides
legendre            (3/5) Σ P_L(k̂₁·k̂₂) P₁P₂, for L = order; its amplitude is c_L, not fNL
==================  ===========================================================================
"""

import difflib
import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import eval_legendre

from xmodal.core.types import Floats, Triplet
from xmodal.errors import InputError
from xmodal.theory.primordial import collider
from xmodal.theory.primordial.expansion import Bispectrum, expand
from xmodal.theory.primordial.isocurvature import ISOCURVATURE_SHAPES
from xmodal.theory.primordial.separable import SeparableShape
from xmodal.theory.transfer import Transfers

_NORM = 18 / 5
_EQUILATERAL = -1, -2, 1

Power = Callable[[Floats], Floats]
"""P(k) of ζ in Mpc³, on arrays of wavenumbers in 1/Mpc."""


@dataclass(frozen=True)
class Shape:
    """A primordial shape at fNL = 1.

    Parameters
    ----------
    bispectrum
        Gives B_ζ from P(k), three arrays of wavenumbers and, by keyword, its parameters.
    separate
        Gives its separable form from the transfer functions and, by keyword, its parameters.
        `scalar.shape_template` takes another road for `legendre` and for fast log oscillations.
    parameters
        The default of each parameter, or None where one must be given.
    ranges
        The lowest and highest value of each parameter that has limits.
    integers
        The parameters that must be whole numbers.
    """

    bispectrum: Callable[..., Floats]
    separate: Callable[..., SeparableShape]
    parameters: dict[str, float | None] = field(default_factory=dict)
    ranges: dict[str, tuple[float, float]] = field(default_factory=dict)
    integers: tuple[str, ...] = ()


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


def _linear_oscillation(
    k1: Floats, k2: Floats, k3: Floats, *, frequency: float, phase: float
) -> Floats:
    return np.sin(frequency * (k1 + k2 + k3) + phase)


def _log_oscillation(
    k1: Floats, k2: Floats, k3: Floats, *, frequency: float, phase: float
) -> Floats:
    return np.sin(frequency * np.log(k1 + k2 + k3) + phase)


def _modulated(
    factor: Callable[..., Floats], power: Power, *k: Floats, **parameters: float
) -> Floats:
    """E × `factor`."""
    return _NORM * np.cbrt(math.prod(map(power, k))) ** 2 * factor(*k, **parameters)


def _powers(local: float, constant: float, mixed: float, power: Power, *k: Floats) -> Floats:
    """(18/5) [local Σ P₁P₂ + constant (P₁P₂P₃)^(2/3) + mixed Σ P₁^(1/3) P₂^(2/3) P₃]."""
    a, b, c = (np.cbrt(power(side)) for side in k)
    x, y, z = b * c, c * a, a * b
    cubes, cross = (
        x * x * x + y * y * y + z * z * z,
        x * x * (y + z) + y * y * (z + x) + z * z * (x + y),
    )
    return _NORM * (local * cubes + constant * x * y * z + mixed * cross)


def _running_local(on_pair: bool, power: Power, *k: Floats, index: float, pivot: float) -> Floats:
    """(6/5) Σ P₁P₂ (q/pivot)^index, where q is √(k₁k₂) if the running is `on_pair`, or else k₃."""
    legs = [_running_legs(on_pair, side, power(side), index, pivot) for side in k]
    (a1, b1), (a2, b2), (a3, b3) = legs
    return 6 / 5 * (a1 * b2 * b3 + b1 * a2 * b3 + b1 * b2 * a3)


def _running_legs(on_pair: bool, k: Floats, power: Floats, index: float, pivot: float) -> Floats:
    """The local shape's legs 1 and P, with their running."""
    single, pair = (0.0, index / 2) if on_pair else (index, 0.0)
    return np.array([(k / pivot) ** single, (k / pivot) ** pair * power])


def _running_equilateral(
    mean: Callable[..., Floats], power: Power, *k: Floats, index: float, pivot: float
) -> Floats:
    return _powers(*_EQUILATERAL, power, *k) * (mean(*k) / pivot) ** index


def _geometric_mean(k1: Floats, k2: Floats, k3: Floats) -> Floats:
    return np.cbrt(k1 * k2 * k3)


def _arithmetic_mean(k1: Floats, k2: Floats, k3: Floats) -> Floats:
    return (k1 + k2 + k3) / 3


def _legendre(power: Power, k1: Floats, k2: Floats, k3: Floats, *, order: float) -> Floats:
    p1, p2, p3 = power(k1), power(k2), power(k3)

    def angular(a: Floats, b: Floats, c: Floats) -> Floats:
        long, short = np.maximum(a, b), np.minimum(a, b)  # c − long is exact when squeezed
        return eval_legendre(round(order), ((c - long) * (c + long) - short * short) / (2 * a * b))

    terms = angular(k1, k2, k3) * p1 * p2, angular(k2, k3, k1) * p2 * p3
    return 3 / 5 * (terms[0] + terms[1] + angular(k3, k1, k2) * p3 * p1)


def _expanded(
    bispectrum: Callable[..., Floats], transfers: Transfers, **parameters: float
) -> SeparableShape:
    """The fitted expansion of a shape that has no exact separable form."""
    log_power = CubicSpline(np.log(transfers.k), np.log(transfers.power))

    def power(k: Floats) -> Floats:
        return np.exp(log_power(np.log(k)))

    return expand(partial(bispectrum, power, **parameters), transfers)


def _separate_powers(
    local: float, constant: float, mixed: float, transfers: Transfers
) -> SeparableShape:
    core = _core(4, {(0, 3, 3): local, (2, 2, 2): constant, (1, 2, 3): mixed})
    return SeparableShape(transfers.power_legs, core)


def _separate_running_local(
    on_pair: bool, transfers: Transfers, *, index: float, pivot: float
) -> SeparableShape:
    legs = transfers.k**2 * _running_legs(on_pair, transfers.k, transfers.power, index, pivot)
    return SeparableShape(legs, _core(2, {(0, 1, 1): 1 / 3}))


def _separate_running_equilateral(
    transfers: Transfers, *, index: float, pivot: float
) -> SeparableShape:
    shape = _separate_powers(*_EQUILATERAL, transfers)
    return SeparableShape(shape.legs * (transfers.k / pivot) ** (index / 3), shape.core)


def _separate_linear(transfers: Transfers, *, frequency: float, phase: float) -> SeparableShape:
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


def _standard(local: float, constant: float, mixed: float) -> Shape:
    weights = local, constant, mixed
    return Shape(partial(_powers, *weights), partial(_separate_powers, *weights))


def _general(bispectrum: Callable[..., Floats], *parameters: Any) -> Shape:
    return Shape(bispectrum, partial(_expanded, bispectrum), *parameters)


def _fitted(factor: Callable[..., Floats], *parameters: Any) -> Shape:
    return _general(partial(_modulated, factor), *parameters)


_RUNNING: tuple[Any, Any] = {"index": None, "pivot": 0.05}, {"index": (-2, 2), "pivot": (1e-4, 1)}


SHAPES = {
    "local": _standard(1 / 3, 0, 0),
    "equilateral": _standard(*_EQUILATERAL),
    "orthogonal": _standard(-3, -8, 3),
    "flattened": _standard(1, 3, -1),
    "constant": _standard(0, 1, 0),
    "dbi": _fitted(dbi),
    "eft1": _fitted(eft1),
    "eft2": _fitted(eft2),
    "linear-oscillation": Shape(
        partial(_modulated, _linear_oscillation),
        _separate_linear,
        {"frequency": None, "phase": 0.0},
        {"frequency": (1, 3000)},
    ),
    "log-oscillation": _fitted(
        _log_oscillation, {"frequency": None, "phase": 0.0}, {"frequency": (0.1, 100)}
    ),
    "quasi-single-field": _fitted(collider.quasi_single_field, {"nu": None}, {"nu": (0, 1.5)}),
    "multi-speed": _fitted(
        collider.multi_speed, {"c1": None, "c2": None}, {"c1": (0.001, 1), "c2": (0.001, 1)}
    ),
    "low-speed-collider": _fitted(
        collider.low_speed_collider, {"alpha": None}, {"alpha": (0.001, 1)}
    ),
    "equilateral-collider": _fitted(
        collider.equilateral_collider,
        {"mu": None, "c": None, "delta": 0.0},
        {"mu": (0, 10), "c": (0.001, 1000)},
    ),
    "spin-exchange": _fitted(collider.spin_exchange, {"spin": None}, {"spin": (0, 8)}, ("spin",)),
    "running-local": Shape(
        partial(_running_local, False), partial(_separate_running_local, False), *_RUNNING
    ),
    "running-local-two-field": Shape(
        partial(_running_local, True), partial(_separate_running_local, True), *_RUNNING
    ),
    "running-equilateral": Shape(
        partial(_running_equilateral, _geometric_mean), _separate_running_equilateral, *_RUNNING
    ),
    "running-equilateral-arithmetic": _general(
        partial(_running_equilateral, _arithmetic_mean),
        _RUNNING[0],
        _RUNNING[1] | {"index": (-2, 1)},  # a steeper one leads the fit away from large scales
    ),
    "legendre": _general(_legendre, {"order": None}, {"order": (0, 2)}, ("order",)),
}

SST_SHAPES = {f"sst-{name}": name for name in ("local", "equilateral", "orthogonal")}
"""The scalar–scalar–tensor shapes, and the standard shape that each is made from."""

OTHER_SHAPES = ("tensor", "lensing", "point-sources", *SST_SHAPES, *ISOCURVATURE_SHAPES)
"""Built-in templates that are no bispectrum of ζ alone."""


def shape_function(name: str, parameters: Mapping[str, float], power: Power) -> Bispectrum:
    """B_ζ(k₁, k₂, k₃) in Mpc⁶ of a shape in `SHAPES` at fNL = 1, for the spectrum `power`."""
    if name in OTHER_SHAPES:
        raise InputError(
            f'"{name}" is no bispectrum of ζ alone, so it has no B_ζ(k1, k2, k3). Measure it as '
            f"an entry of [templates]."
        )
    values = check_parameters(name, parameters)
    return partial(SHAPES[name].bispectrum, power, **values)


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
        kind = "whole number" if key in shape.integers else "number"
        wanted = f"a {kind} from {low:g} to {high:g}" if key in shape.ranges else "a finite number"
        if value is None:
            raise InputError(f'the shape "{name}" needs the parameter "{key}": give {wanted}')
        is_number = isinstance(value, Real) and not isinstance(value, bool)
        is_allowed = is_number and math.isfinite(value) and low <= value <= high
        if not is_allowed or (key in shape.integers and value % 1):
            raise InputError(f'"{key}" of the shape "{name}" is {value!r}; give {wanted}')
        checked[key] = float(value)
    return checked
