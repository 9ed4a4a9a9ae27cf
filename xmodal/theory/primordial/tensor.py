"""The bispectrum of gravitational waves of one helicity, with the equilateral shape.

With R^s = (2/π) ∫ k² dk P^p T_ℓ(k) Σ_L i^{L−ℓ} (2L+1) (L ℓ 2; 0 −s s) (L ℓ 2; 0 −2 2) j_L(kr),

    B = −(64/27) √(35/12) Σ_{s₁+s₂+s₃=0} (2 2 2; s₁ s₂ s₃) h^{s₁s₂s₃} ∫ r² dr Π R^{sᵢ}_{ℓᵢ}(r),

term by term of the shape. B / G is smooth in each multipole, so it is computed on a sparse grid of
multipoles: the values there are the cores, and the interpolating splines are the functions.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xmodal.core.expansion.triple_sum import triple_sum
from xmodal.core.modes import all_triplets
from xmodal.core.types import CMB_FIELDS, PARITIES, Arrays, Floats, Ints, Parity, Spins, Triplet
from xmodal.errors import InputError
from xmodal.storage.local_cache import cached
from xmodal.theory.cosmology import Cosmology
from xmodal.theory.coupling import coupling_grid, wigner3j
from xmodal.theory.primordial.radial import Radii, every_multipole, spin_transform
from xmodal.theory.primordial.shapes import SHAPES
from xmodal.theory.template import Factors, SeparableTemplate
from xmodal.theory.transfer import (
    DEFAULT_RESOLUTION,
    SPARE_NODES,
    Resolution,
    Transfers,
    tensor_transfers,
)

_REVISION = 2  # part of the cache key: raise it when the template changes
_AMPLITUDE = -64 / 27 * math.sqrt(35 / 12)
_LARGEST_ELL_STEP = 20

# A tensor leg fades out between these multipoles.
_FADE_START = 500
_FADE_END = 600

# Reversing all spins conjugates the radial integral, so half of the combinations are enough.
_SPIN_COMBINATIONS: list[Spins] = [
    (s1, s2, s3)
    for s1, s2, s3 in itertools.product(range(-2, 3), repeat=3)
    if s1 + s2 + s3 == 0 and (s1, s2, s3) >= (0, 0, 0)
]


def tensor_template(
    cosmology: Cosmology,
    fields: Sequence[str],
    lmax: int,
    *,
    resolution: Resolution = DEFAULT_RESOLUTION,
) -> SeparableTemplate:
    """Return the CMB template of the equilateral tensor bispectrum at fNL = 1, cached on disk.

    It has both parities, and fades out from ℓ = 500 to 600. Any of the analysis's `fields` other
    than T, E and B has no functions, and its triplets are left out.
    """
    cmb_fields = [field for field in fields if field in CMB_FIELDS]
    if not cmb_fields:
        raise InputError(
            f"the tensor template needs the field T, E or B, but [fields] has {', '.join(fields)}"
        )
    nodes = tensor_nodes(lmax, resolution)
    cores = _cached_bispectrum(cosmology, cmb_fields, nodes, resolution)

    splines = tensor_splines(nodes, lmax)
    no_functions = splines[:0]
    functions = tuple(splines if field in cmb_fields else no_functions for field in fields)
    positions = [fields.index(field) for field in cmb_fields]
    triplets = [
        (positions[x], positions[y], positions[z]) for x, y, z in all_triplets(len(cmb_fields))
    ]
    parts = {
        parity: Factors(functions, dict(zip(triplets, cores_of_parity, strict=True)))
        for parity, cores_of_parity in zip(PARITIES, cores, strict=True)
    }
    return SeparableTemplate(parts)


def _cached_bispectrum(
    cosmology: Cosmology, fields: list[str], nodes: Ints, resolution: Resolution
) -> Floats:
    """Return the result of `tensor_bispectrum` at the multipoles `nodes`, cached on disk."""
    key = {
        **cosmology.key,
        "fields": fields,
        "nodes": nodes.tolist(),
        "resolution": vars(resolution),
        "revision": _REVISION,
    }

    def compute() -> Arrays:
        transfers = tensor_transfers(cosmology, nodes, resolution)
        return {"cores": tensor_bispectrum(transfers, fields, resolution)}

    return cached("tensor", key, compute)["cores"]


def tensor_bispectrum(
    transfers: Transfers, fields: Sequence[str], resolution: Resolution = DEFAULT_RESOLUTION
) -> Floats:
    """Return the reduced tensor bispectrum b in µK³, at the multipoles of tensor `transfers`.

    It is a sum over the spins of the three legs, of an angular coupling times a radial integral;
    the module's docstring has the formula. The shape is (parity, sorted triplet, ell, ell, ell).
    """
    grid = _uniform_radii(transfers, resolution)
    shape = SHAPES["equilateral"].separate(transfers)
    complex_radial = spin_transform(transfers, fields, shape.legs, grid, rank=2, helicity=2)
    # Each leg of the shape becomes two real legs, Re R and Im R: (field, |s|, r, 2 × leg, ell).
    radial = np.stack([complex_radial.real, complex_radial.imag], axis=-2)
    radial = radial.reshape(*complex_radial.shape[:3], -1, transfers.ell.size)

    triplets = all_triplets(len(fields))
    node_count = transfers.ell.size
    bispectra = np.zeros((len(PARITIES), len(triplets), node_count, node_count, node_count))
    for parity, bispectra_of_parity in zip(PARITIES, bispectra, strict=True):
        couplings = {
            spins: _angular_coupling(spins, parity, transfers.ell) for spins in _SPIN_COMBINATIONS
        }
        for triplet, bispectrum in zip(triplets, bispectra_of_parity, strict=True):
            integrals = _RadialIntegrals(shape.core, grid.weight, radial, parity)
            for spins, coupling in couplings.items():
                bispectrum += coupling * integrals.of(triplet, spins)
    return bispectra


class _SpinLeg(NamedTuple):
    """The index of a leg's field, and its spin."""

    field: int
    spin: int


class _RadialIntegrals:
    """The real or imaginary parts of ∫ r² dr R R R, for one `parity`. Each is computed only once.

    `radial` has the shape (field, |s|, r, 2 × leg, ell), and `core` is the primordial shape's.
    """

    def __init__(self, core: Floats, weight: Floats, radial: Floats, parity: Parity) -> None:
        self._core = core
        self._weight = weight
        self._radial = radial
        self._parity: Parity = parity
        self._known: dict[tuple[_SpinLeg, ...], Floats] = {}

    def of(self, triplet: Triplet, spins: Spins) -> Floats:
        """Return the integral for legs with these fields and spins, shape (ell, ell, ell)."""
        legs = [_SpinLeg(field, spin) for field, spin in zip(triplet, spins, strict=True)]
        reversed_legs = [_SpinLeg(field, -spin) for field, spin in legs]
        sign = 1
        if sorted(reversed_legs) < sorted(legs):  # that conjugates the integral
            legs = reversed_legs
            sign = -1 if self._parity == "odd" else 1
        order = sorted(range(3), key=legs.__getitem__)
        sorted_legs = tuple(legs[axis] for axis in order)
        if sorted_legs not in self._known:
            self._known[sorted_legs] = self._integrate(sorted_legs)
        return sign * self._known[sorted_legs].transpose(np.argsort(order))

    def _integrate(self, legs: Sequence[_SpinLeg]) -> Floats:
        """Return the integral for three sorted `legs`."""
        first, second, third = legs
        product = _complex_product_core((first.spin, second.spin, third.spin), self._parity)
        matrices = [self._radial[field, abs(spin)] for field, spin in legs]
        which = 0, legs.index(second), legs.index(third)
        return triple_sum(np.kron(self._core, product), self._weight, matrices, which)


def _uniform_radii(transfers: Transfers, resolution: Resolution) -> Radii:
    """Return a uniform grid in r, which by default reaches 1.5 horizons.

    A product of three radial functions contains no wavenumber above 3 k_max, which makes the
    trapezoid rule exact with a step of 2π / (3 k_max).
    """
    step = 2 * np.pi / (3 * transfers.k[-1]) / resolution.r
    r = np.arange(step / 2, 1.5 * transfers.horizon * resolution.r_max, step)
    return Radii(r, r**2 * step, clearance=np.zeros(r.size))


def _angular_coupling(spins: Spins, parity: Parity, ell: Ints) -> Floats:
    """Return all factors of the tensor b in front of the radial integral, on ell × ell × ell.

    The result stands for `spins` and their reverse together.
    """
    multiplicity = 2 if any(spins) else 1
    symbol = wigner3j(2, 2, 2, spins[1], spins[2])
    return multiplicity * _AMPLITUDE * symbol * coupling_grid(spins, parity, ell)


def _complex_product_core(spins: Spins, parity: Parity) -> Floats:
    """Return the core (2, 2, 2) that multiplies three complex legs, given as (real, imaginary).

    The product is Π (x + i sign(s) y), since a negative spin s conjugates its leg. The core gives
    its real part for even parity, and its imaginary part for odd.
    """
    units = [[1, 1j * np.sign(spin)] for spin in spins]
    product = np.einsum("i,j,k", *units)
    return product.real if parity == "even" else product.imag


def tensor_nodes(lmax: int, resolution: Resolution) -> Ints:
    """Return the multipoles at which a tensor leg is computed, to just beyond min(lmax, 600).

    Every low multipole is a node. The steps then grow with ℓ, but still resolve reionisation and
    the acoustic peaks.
    """
    highest_ell = min(lmax, _FADE_END)
    nodes = [2]
    while len(nodes) <= SPARE_NODES or nodes[-1 - SPARE_NODES] < highest_ell:
        step = min(nodes[-1] / 12, _LARGEST_ELL_STEP) / resolution.ell
        nodes.append(nodes[-1] + max(1, int(step)))
    return np.array(nodes)


def tensor_splines(nodes: Ints, lmax: int) -> Floats:
    """Return the matrix (node, lmax + 1) that interpolates a tensor leg from `nodes` to every ℓ.

    Each row is the spline that is 1 at its node and 0 at the others, faded out from ℓ = 500 to 600.
    """
    ell = np.arange(min(lmax, _FADE_END) + 1)
    fade_angle = np.interp(ell, [_FADE_START, _FADE_END], [0, np.pi / 2])
    fade = np.cos(fade_angle) ** 2
    splines = np.zeros((nodes.size, lmax + 1))
    splines[:, ell] = fade * every_multipole(np.eye(nodes.size), nodes, ell[-1])
    return splines
