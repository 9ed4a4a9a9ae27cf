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

A shape that is added to `SHAPES` becomes a built-in template, through `theory.registry`.
"""

import difflib
import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import eval_legendre

from xmodal.core.types import Floats, Triplet
from xmodal.errors import InputError
from xmodal.theory.parameters import Parameter, resolve_parameters
from xmodal.theory.primordial import collider
from xmodal.theory.primordial.expansion import Bispectrum, expand
from xmodal.theory.primordial.separable import SeparableShape
from xmodal.theory.transfer import Transfers

_NORM = 18 / 5  # B_ζ / P² on equilateral triangles, at fNL = 1

Power = Callable[[Floats], Floats]
"""P(k) of ζ in Mpc³, on arrays of wavenumbers in 1/Mpc."""


@dataclass(frozen=True)
class Shape:
    """A primordial shape at fNL = 1.

    Attributes
    ----------
    bispectrum
        Returns B_ζ in Mpc⁶, as `bispectrum(power, k1, k2, k3, **parameters)`.
    separate
        Returns the separable form, as `separate(transfers, **parameters)`. `scalar.shape_template`
        uses other methods for `legendre` and for fast logarithmic oscillations.
    parameters
        The shape's parameters by name.
    revision
        Raise it whenever the shape's values change, so that stores and caches notice.
    """

    bispectrum: Callable[..., Floats]
    separate: Callable[..., SeparableShape]
    parameters: Mapping[str, Parameter] = field(default_factory=dict)
    revision: int = 1


class _StandardWeights(NamedTuple):
    """The weights of Σ P₁P₂, (P₁P₂P₃)^(2/3) and Σ P₁^(1/3) P₂^(2/3) P₃ in B_ζ / (18/5)."""

    local: float
    constant: float
    mixed: float


_EQUILATERAL = _StandardWeights(local=-1, constant=-2, mixed=1)


# Dimensionless factors, which multiply the envelope E = (18/5) (P₁P₂P₃)^(2/3).


def dbi(k1: Floats, k2: Floats, k3: Floats) -> Floats:
    """Return the shape of Dirac–Born–Infeld inflation, which is 1 on equilateral triangles.

    It is (3/7) [8 Σ k₁²k₂² / K − 4 Σ k₁²k₂³ / K² − Σ k³] / (k₁k₂k₃), with K = k₁ + k₂ + k₃.
    """
    perimeter = k1 + k2 + k3
    product = k1 * k2 * k3
    pairs = (k1 * k2) ** 2 + (k2 * k3) ** 2 + (k3 * k1) ** 2
    cubes = k1**3 + k2**3 + k3**3
    mixed = (k1**2 + k2**2 + k3**2) * cubes - k1**5 - k2**5 - k3**5  # Σ k₁²k₂³
    return 3 / 7 * (8 * pairs / perimeter - 4 * mixed / perimeter**2 - cubes) / product


def eft1(k1: Floats, k2: Floats, k3: Floats) -> Floats:
    """Return the shape of the operator π̇ (∂π)² in the effective theory of single-field inflation.

    It is (9/17) Σ k₁ (k₂² + k₃² − k₁²) [1/K + (k₂+k₃)/K² + 2k₂k₃/K³] / (k₂k₃), summed over the
    three cyclic orders, with K = k₁ + k₂ + k₃.
    """
    perimeter = k1 + k2 + k3

    def term(a: Floats, b: Floats, c: Floats) -> Floats:
        decay = 1 / perimeter + (b + c) / perimeter**2 + 2 * b * c / perimeter**3
        return a * (b**2 + c**2 - a**2) / (b * c) * decay

    return 9 / 17 * (term(k1, k2, k3) + term(k2, k3, k1) + term(k3, k1, k2))


def eft2(k1: Floats, k2: Floats, k3: Floats) -> Floats:
    """Return the shape of the operator π̇³ in the effective theory of single-field inflation."""
    return 27 * k1 * k2 * k3 / (k1 + k2 + k3) ** 3


def _linear_oscillation(
    k1: Floats, k2: Floats, k3: Floats, *, frequency: float, phase: float
) -> Floats:
    """Return an oscillation in the perimeter of the triangle, with the frequency in Mpc."""
    return np.sin(frequency * (k1 + k2 + k3) + phase)


def _log_oscillation(
    k1: Floats, k2: Floats, k3: Floats, *, frequency: float, phase: float
) -> Floats:
    """Return an oscillation in the logarithm of the perimeter, which is taken in 1/Mpc."""
    return np.sin(frequency * np.log(k1 + k2 + k3) + phase)


# Bispectra B_ζ, from the spectrum `power` and the three sides `k` of triangles.


def _envelope_times(
    factor: Callable[..., Floats], power: Power, *k: Floats, **parameters: float
) -> Floats:
    """Return B_ζ = (18/5) (P₁P₂P₃)^(2/3) × `factor(k1, k2, k3, **parameters)`."""
    return _NORM * np.cbrt(math.prod(map(power, k))) ** 2 * factor(*k, **parameters)


def _standard_bispectrum(weights: _StandardWeights, power: Power, *k: Floats) -> Floats:
    """Return B_ζ = (18/5) [local Σ P₁P₂ + constant (P₁P₂P₃)^(2/3) + mixed Σ P₁^(1/3) P₂^(2/3) P₃].

    `local`, `constant` and `mixed` are the `weights`.
    """
    root1, root2, root3 = (np.cbrt(power(side)) for side in k)
    # Each term is a product of three of these, the cube roots of P₂P₃, P₃P₁ and P₁P₂.
    x = root2 * root3
    y = root3 * root1
    z = root1 * root2
    local = x * x * x + y * y * y + z * z * z
    mixed = x * x * (y + z) + y * y * (z + x) + z * z * (x + y)
    return _NORM * (weights.local * local + weights.constant * x * y * z + weights.mixed * mixed)


def _running_local(
    power: Power, *k: Floats, runs_with_pair: bool, index: float, pivot: float
) -> Floats:
    """Return B_ζ = (6/5) Σ P₁P₂ (q/pivot)^index, with q = √(k₁k₂) if `runs_with_pair`, else k₃."""
    (bare1, power1), (bare2, power2), (bare3, power3) = (
        _running_local_legs(side, power(side), runs_with_pair, index, pivot) for side in k
    )
    return 6 / 5 * (bare1 * power2 * power3 + power1 * bare2 * power3 + power1 * power2 * bare3)


def _running_local_legs(
    k: Floats, power: Floats, runs_with_pair: bool, index: float, pivot: float
) -> Floats:
    """Return the two legs of the local shape, 1 and P(k), with their running; shape (2, k).

    The running (k/pivot)^index is shared by the two legs with P if `runs_with_pair`. Otherwise it
    is all on the leg without P.
    """
    index_of_bare_leg = 0.0 if runs_with_pair else index
    index_of_power_leg = index / 2 if runs_with_pair else 0.0
    return np.array([(k / pivot) ** index_of_bare_leg, (k / pivot) ** index_of_power_leg * power])


def _running_equilateral(
    mean: Callable[..., Floats], power: Power, *k: Floats, index: float, pivot: float
) -> Floats:
    """Return the equilateral B_ζ times (q/pivot)^index, where q = `mean(k1, k2, k3)`."""
    return _standard_bispectrum(_EQUILATERAL, power, *k) * (mean(*k) / pivot) ** index


def _geometric_mean(k1: Floats, k2: Floats, k3: Floats) -> Floats:
    return np.cbrt(k1 * k2 * k3)


def _arithmetic_mean(k1: Floats, k2: Floats, k3: Floats) -> Floats:
    return (k1 + k2 + k3) / 3


def _legendre(power: Power, k1: Floats, k2: Floats, k3: Floats, *, order: float) -> Floats:
    """Return B_ζ = (3/5) Σ P_L(k̂₁·k̂₂) P₁P₂, with the Legendre polynomial of L = `order`."""
    power1 = power(k1)
    power2 = power(k2)
    power3 = power(k3)
    term12 = eval_legendre(round(order), _cosine_between(k1, k2, k3)) * power1 * power2
    term23 = eval_legendre(round(order), _cosine_between(k2, k3, k1)) * power2 * power3
    term31 = eval_legendre(round(order), _cosine_between(k3, k1, k2)) * power3 * power1
    return 3 / 5 * (term12 + term23 + term31)


def _cosine_between(k1: Floats, k2: Floats, k3: Floats) -> Floats:
    """Return k̂₁·k̂₂ = (k₃² − k₁² − k₂²) / (2k₁k₂), for three wavevectors that add up to zero."""
    long = np.maximum(k1, k2)
    short = np.minimum(k1, k2)
    # In this form no precision is lost on squeezed triangles, where k₃ − long is exact.
    return ((k3 - long) * (k3 + long) - short * short) / (2 * k1 * k2)


# Separable forms, on the wavenumbers of the transfer functions.


def _separate_by_fitting(
    bispectrum: Callable[..., Floats], transfers: Transfers, **parameters: float
) -> SeparableShape:
    """Return a fitted separable expansion of a `bispectrum` that has no exact one."""
    log_power = CubicSpline(np.log(transfers.k), np.log(transfers.power))

    def power(k: Floats) -> Floats:
        return np.exp(log_power(np.log(k)))

    return expand(partial(bispectrum, power, **parameters), transfers)


def _separate_standard(weights: _StandardWeights, transfers: Transfers) -> SeparableShape:
    """Return the exact separable form of a standard shape, whose leg n is k² P^(n/3)."""
    entries = {(0, 3, 3): weights.local, (2, 2, 2): weights.constant, (1, 2, 3): weights.mixed}
    return SeparableShape(transfers.power_legs, _symmetric_core(4, entries))


def _separate_running_local(
    transfers: Transfers, *, runs_with_pair: bool, index: float, pivot: float
) -> SeparableShape:
    """Return the exact separable form of the local shape with a running amplitude."""
    legs = _running_local_legs(transfers.k, transfers.power, runs_with_pair, index, pivot)
    return SeparableShape(transfers.k**2 * legs, _symmetric_core(2, {(0, 1, 1): 1 / 3}))


def _separate_running_equilateral(
    transfers: Transfers, *, index: float, pivot: float
) -> SeparableShape:
    """Return the exact separable form of the equilateral shape that runs with (k₁k₂k₃)^(1/3)."""
    equilateral = _separate_standard(_EQUILATERAL, transfers)
    running = (transfers.k / pivot) ** (index / 3)
    return SeparableShape(equilateral.legs * running, equilateral.core)


def _separate_linear_oscillation(
    transfers: Transfers, *, frequency: float, phase: float
) -> SeparableShape:
    """Return the exact separable form of the linear oscillation.

    Its sine is the imaginary part of exp(i phase) Π exp(i frequency k). So it has two legs,
    k² P^(2/3) times cos(frequency k) and times sin(frequency k).
    """
    angle = frequency * transfers.k
    legs = transfers.power_legs[2] * np.array([np.cos(angle), np.sin(angle)])
    sine = math.sin(phase)
    cosine = math.cos(phase)
    entries = {(0, 0, 0): sine, (0, 0, 1): cosine, (0, 1, 1): -sine, (1, 1, 1): -cosine}
    return SeparableShape(legs, _symmetric_core(2, entries), delay=frequency)


def _symmetric_core(leg_count: int, entries: Mapping[Triplet, float]) -> Floats:
    """Return a core that has 18/5 times each of `entries` at all permutations of its index."""
    core = np.zeros((leg_count,) * 3)
    for index, value in entries.items():
        for permuted in itertools.permutations(index):
            core[permuted] = _NORM * value
    return core


# The ways to declare a shape.


def _standard_shape(weights: _StandardWeights, *, revision: int = 1) -> Shape:
    """Declare a combination of the three standard terms, which is exactly separable."""
    bispectrum = partial(_standard_bispectrum, weights)
    return Shape(bispectrum, partial(_separate_standard, weights), revision=revision)


def _fitted_shape(
    bispectrum: Callable[..., Floats], *, revision: int = 1, **parameters: Parameter
) -> Shape:
    """Declare any `bispectrum(power, k1, k2, k3, **parameters)`; its separable form is fitted."""
    return Shape(bispectrum, partial(_separate_by_fitting, bispectrum), parameters, revision)


def _shape_from_factor(
    factor: Callable[..., Floats], *, revision: int = 1, **parameters: Parameter
) -> Shape:
    """Declare the fitted shape (18/5) (P₁P₂P₃)^(2/3) × `factor(k1, k2, k3, **parameters)`."""
    return _fitted_shape(partial(_envelope_times, factor), revision=revision, **parameters)


_PHASE = Parameter(default=0.0)
_SPEED_RATIO = Parameter(limits=(0.001, 1))
_PIVOT = Parameter(default=0.05, limits=(1e-4, 1))  # in 1/Mpc
_RUNNING = {"index": Parameter(limits=(-2, 2)), "pivot": _PIVOT}

SHAPES = {
    "local": _standard_shape(_StandardWeights(local=1 / 3, constant=0, mixed=0)),
    "equilateral": _standard_shape(_EQUILATERAL),
    "orthogonal": _standard_shape(_StandardWeights(local=-3, constant=-8, mixed=3)),
    "flattened": _standard_shape(_StandardWeights(local=1, constant=3, mixed=-1)),
    "constant": _standard_shape(_StandardWeights(local=0, constant=1, mixed=0)),
    "dbi": _shape_from_factor(dbi),
    "eft1": _shape_from_factor(eft1),
    "eft2": _shape_from_factor(eft2),
    "linear-oscillation": Shape(
        partial(_envelope_times, _linear_oscillation),
        _separate_linear_oscillation,
        {"frequency": Parameter(limits=(1, 3000)), "phase": _PHASE},
    ),
    "log-oscillation": _shape_from_factor(
        _log_oscillation, frequency=Parameter(limits=(0.1, 100)), phase=_PHASE
    ),
    "quasi-single-field": _shape_from_factor(
        collider.quasi_single_field, nu=Parameter(limits=(0, 1.5))
    ),
    "multi-speed": _shape_from_factor(collider.multi_speed, c1=_SPEED_RATIO, c2=_SPEED_RATIO),
    "low-speed-collider": _shape_from_factor(
        collider.low_speed_collider, alpha=Parameter(limits=(0.001, 1))
    ),
    "equilateral-collider": _shape_from_factor(
        collider.equilateral_collider,
        mu=Parameter(limits=(0, 10)),
        c=Parameter(limits=(0.001, 1000)),
        delta=_PHASE,
    ),
    "spin-exchange": _shape_from_factor(
        collider.spin_exchange, spin=Parameter(limits=(0, 8), is_integer=True)
    ),
    "running-local": Shape(
        partial(_running_local, runs_with_pair=False),
        partial(_separate_running_local, runs_with_pair=False),
        _RUNNING,
    ),
    "running-local-two-field": Shape(
        partial(_running_local, runs_with_pair=True),
        partial(_separate_running_local, runs_with_pair=True),
        _RUNNING,
    ),
    "running-equilateral": Shape(
        partial(_running_equilateral, _geometric_mean), _separate_running_equilateral, _RUNNING
    ),
    "running-equilateral-arithmetic": _fitted_shape(
        partial(_running_equilateral, _arithmetic_mean),
        index=Parameter(limits=(-2, 1)),  # a steeper one leads the fit away from large scales
        pivot=_PIVOT,
    ),
    "legendre": _fitted_shape(_legendre, order=Parameter(limits=(0, 2), is_integer=True)),
}
"""Every built-in bispectrum of ζ alone, by name."""


def find_shape(name: str) -> Shape:
    """Return the shape `name` of `SHAPES`, or raise an `InputError` that suggests a name."""
    if name in SHAPES:
        return SHAPES[name]
    nearest = difflib.get_close_matches(name, SHAPES, 1)
    hint = f' Did you mean "{nearest[0]}"?' if nearest else ""
    raise InputError(
        f'"{name}" is not a primordial shape; these are {", ".join(SHAPES)}.{hint} Any other '
        "built-in template is no bispectrum of ζ alone, so it has no B_ζ(k1, k2, k3); measure it "
        "as an entry of [templates]."
    )


def check_parameters(name: str, parameters: Mapping[str, float]) -> dict[str, float]:
    """Return all parameters of the shape `name`, with the defaults of those that are not given.

    Raises an `InputError` if there is no such shape, or if any parameter is wrong.
    """
    return resolve_parameters(name, find_shape(name).parameters, parameters)


def shape_function(name: str, parameters: Mapping[str, float], power: Power) -> Bispectrum:
    """Return B_ζ(k₁, k₂, k₃) in Mpc⁶ of the shape `name` at fNL = 1, for the spectrum `power`."""
    values = check_parameters(name, parameters)
    return partial(SHAPES[name].bispectrum, power, **values)
