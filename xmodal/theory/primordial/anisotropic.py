"""Shapes whose squeezed limit depends on direction: Legendre, and scalar–scalar–tensor.

Each contracts tensors of rank J₁, J₂ and J₃ on its three legs. With the R of `spin_transform`,

    B = A Σ_{s₁+s₂+s₃=0} (J₁ J₂ J₃; s₁ s₂ s₃) h^{s₁s₂s₃} ∫ r² dr Π R^{sᵢ}_{ℓᵢ}(r),

and the same with each other leg in the place of the one that stands out.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from xmodal.core.types import CMB_FIELDS, Arrays, Floats, Ints, Parity, Spins
from xmodal.storage.local_cache import cached
from xmodal.theory.cosmology import Cosmology, cmb_spectra
from xmodal.theory.coupling import coupling_polynomial, wigner3j
from xmodal.theory.primordial.coupled import (
    CoupledMetric,
    CoupledTemplate,
    Couplings,
    Leg,
    Radial,
    Term,
)
from xmodal.theory.primordial.radial import (
    every_multipole,
    radii,
    shared_radial_transform,
    spin_transform,
)
from xmodal.theory.primordial.separable import COMPRESSION_TOLERANCE, Trial, converge
from xmodal.theory.primordial.shapes import SHAPES
from xmodal.theory.primordial.tensor import tensor_nodes, tensor_splines
from xmodal.theory.template import Factors
from xmodal.theory.transfer import (
    DEFAULT_RESOLUTION,
    Resolution,
    scalar_fields,
    scalar_transfers,
    tensor_transfers,
)

_REVISION = 1
# A unit tensor's contraction gives √5, each scalar leg a factor i, and the helicities add equally.
_SST_AMPLITUDE = -20 / 3 * math.sqrt(5) * 2


def legendre_template(
    order: int,
    cosmology: Cosmology,
    fields: Sequence[str],
    lmax: int,
    *,
    resolution: Resolution = DEFAULT_RESOLUTION,
    tolerance: float = COMPRESSION_TOLERANCE,
) -> CoupledTemplate:
    """B_ζ = (3/5) [P_L(k̂₁·k̂₂) P₁P₂ + 2 permutations] for L = `order`, up to 2: c_L = 1."""
    seen, spins = scalar_fields(fields), range(order + 1)
    places = [list(fields).index(name) for name in seen]
    legs = [Leg(x, spin) for spin in [*spins, 0] for x in places]  # those with P, then without
    index = np.arange(len(legs)).reshape(order + 2, -1).tolist()
    terms = []
    for spin in spins:
        # The factor i of both legs, at odd orders, cancels a sign in the addition theorem.
        polynomial = (
            3 / 5 * math.sqrt(2 * order + 1) * _coupling((order, order, 0), (spin, spin, 0))
        )
        for a, b in itertools.combinations_with_replacement(index[spin], 2):
            terms += [Term((a, b, c), "even", polynomial / (1 + (a == b))) for c in index[-1]]
    couplings, spectra = Couplings(legs, terms), _spectra(cosmology, fields, lmax)

    def attempt(resolution: Resolution) -> Trial:
        transfers = scalar_transfers(cosmology, lmax, resolution)
        grid, powers = radii(transfers, resolution, 0.0), transfers.power_legs
        waves = spin_transform(transfers, seen, powers[3:], grid, rank=order, helicity=0)
        plain = shared_radial_transform(transfers, seen, powers, grid)[:, :, :1]
        values = [*(waves.imag if order % 2 else waves.real).swapaxes(0, 1), plain]
        radial = [
            Radial(transfers.ell, own, partial(every_multipole, lmax=lmax))
            for own in np.concatenate(values)
        ]
        return couplings.integrate(radial, np.ones((1, 1, 1)), grid.weight, spectra)

    settings = {**cosmology.key, "shape": ["legendre", order], "fields": list(fields)}
    return _build(attempt, couplings, spectra, settings, resolution, tolerance)


def scalar_tensor_template(
    shape: str,
    cosmology: Cosmology,
    fields: Sequence[str],
    lmax: int,
    *,
    resolution: Resolution = DEFAULT_RESOLUTION,
    tolerance: float = COMPRESSION_TOLERANCE,
) -> CoupledTemplate:
    """⟨h ζ ζ⟩ = (2π)³ δ³(Σk) (20/3) B_ζ e*_ab(k̂₁) k̂₂ᵃ k̂₃ᵇ / √2 for either helicity.

    B_ζ is the standard `shape` without its tilt, and h_ab = Σ h e_ab with e_ab e*_ab = 2. Triplets
    of T and E are even, and those with one B leg odd. The tensor's leg ends at ℓ = 600.
    """
    seen, names = scalar_fields(fields), [name for name in fields if name in CMB_FIELDS]
    scalar_legs = [Leg(list(fields).index(name), spin) for name in seen for spin in (0, 1)]
    # A B leg has no part of spin 0.
    kinds = [(name, spin) for name in names for spin in range(name == "B", 3)]
    legs = [Leg(list(fields).index(name), spin) for name, spin in kinds] + scalar_legs
    terms = []
    for a, (name, spin) in enumerate(kinds):
        parity: Parity = "odd" if name == "B" else "even"
        for b, c in itertools.combinations_with_replacement(range(len(kinds), len(legs)), 2):
            polynomial = _coupling((2, 1, 1), (spin, legs[b].spin, legs[c].spin), parity)
            if polynomial.any():
                terms.append(Term((a, b, c), parity, _SST_AMPLITUDE * polynomial / (1 + (b == c))))
    couplings, spectra = Couplings(legs, terms), _spectra(cosmology, fields, lmax)

    def spline(values: Floats, ell: Ints) -> Floats:
        return values @ tensor_splines(ell, lmax)

    def attempt(resolution: Resolution) -> Trial:
        tensor = tensor_transfers(cosmology, tensor_nodes(lmax, resolution), resolution)
        scalar = scalar_transfers(cosmology, lmax, resolution)
        scalar = replace(scalar, power=tensor.power[0] * (tensor.k[0] / scalar.k) ** 3)
        grid, core = radii(scalar, resolution, 0.0), SHAPES[shape].separate(scalar).core
        used = core.any(axis=(1, 2))
        waves = spin_transform(tensor, names, tensor.power_legs[used], grid, rank=2, helicity=2)
        radial = [
            Radial(tensor.ell, (np.imag if x == "B" else np.real)(waves[names.index(x), s]), spline)
            for x, s in kinds
        ]
        waves = spin_transform(scalar, seen, scalar.power_legs[used], grid, rank=1, helicity=0)
        radial += [
            Radial(scalar.ell, own, partial(every_multipole, lmax=lmax))
            for own in np.concatenate(waves.imag)
        ]
        return couplings.integrate(radial, core[np.ix_(used, used, used)], grid.weight, spectra)

    settings = {**cosmology.key, "shape": ["sst", shape], "fields": list(fields)}
    return _build(attempt, couplings, spectra, settings, resolution, tolerance)


def _coupling(ranks: Spins, sizes: Spins, parity: Parity = "even") -> Floats:
    """Σ (J₁ J₂ J₃; s₁ s₂ s₃) P^{s₁s₂s₃} over the spins of these `sizes` that add up to zero.

    Odd terms have a B leg first, which changes sign with its spin.
    """
    total = np.zeros((4, 4, 4))
    for a, b, c in itertools.product(*(sorted({size, -size}) for size in sizes)):
        if a + b + c == 0:
            sign = np.sign(a) if parity == "odd" else 1
            total += sign * wigner3j(*ranks, b, c) * coupling_polynomial((a, b, c), parity)
    return total


def _spectra(cosmology: Cosmology, fields: Sequence[str], lmax: int) -> Floats:
    """The lensed C_ℓ of each field, by which errors are judged; 1 where there is none."""
    lensed, spectra = cmb_spectra(cosmology, lmax, lensed=True), np.ones((len(fields), lmax + 1))
    for row, name in zip(spectra, fields, strict=True):
        if name in CMB_FIELDS and (lensed[name, name][2:] > 0).all():
            row[2:] = lensed[name, name][2:]
    return spectra


def _build(
    attempt: Callable[[Resolution], Trial],
    couplings: Couplings,
    spectra: Floats,
    settings: dict[str, Any],
    resolution: Resolution,
    tolerance: float,
) -> CoupledTemplate:
    """The template on converged grids; its radial integrals are cached on disk."""

    def compute() -> Arrays:
        integrals = converge(attempt, CoupledMetric(couplings, spectra), resolution, tolerance)
        return {
            **{f"functions{n}": values for n, values in enumerate(integrals.functions)},
            **{f"core{n}": integrals.cores[term.legs] for n, term in enumerate(couplings.terms)},
        }

    accuracy = [spectra.shape[1] - 1, vars(resolution), tolerance, _REVISION]
    arrays = cached("coupled", settings | {"accuracy": accuracy}, compute)
    functions = tuple(arrays[f"functions{n}"] for n in range(len(couplings.legs)))
    cores = {term.legs: arrays[f"core{n}"] for n, term in enumerate(couplings.terms)}
    return CoupledTemplate(couplings, Factors(functions, cores))
