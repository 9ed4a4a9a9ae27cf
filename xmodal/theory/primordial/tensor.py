"""The bispectrum of gravitational waves of one helicity, with the equilateral shape.

With R^s = (2/π) ∫ k² dk P^p T_ℓ(k) Σ_L i^{L−ℓ} (2L+1) (L ℓ 2; 0 −s s) (L ℓ 2; 0 −2 2) j_L(kr),

    B = −(64/27) √(35/12) Σ_{s₁+s₂+s₃=0} (2 2 2; s₁ s₂ s₃) h^{s₁s₂s₃} ∫ r² dr Π R^{sᵢ}_{ℓᵢ}(r),

term by term of the shape. B / G is smooth in each multipole, so it is computed on a sparse grid of
multipoles: the values there are the cores, and the interpolating splines are the functions.
"""

import itertools
import math
from collections.abc import Sequence
from typing import cast

import numpy as np

from xmodal.core.linalg import triple_sum
from xmodal.core.modes import all_triplets
from xmodal.core.types import CMB_FIELDS, PARITIES, Arrays, Floats, Ints, Parity, Spins
from xmodal.errors import InputError
from xmodal.storage.local_cache import cached
from xmodal.theory.cosmology import Cosmology
from xmodal.theory.coupling import coupling_grid, wigner3j
from xmodal.theory.primordial.radial import Radii, every_multipole, spin_transform
from xmodal.theory.primordial.shapes import SHAPES
from xmodal.theory.template import Factors, SeparableTemplate
from xmodal.theory.transfer import DEFAULT_RESOLUTION, Resolution, Transfers, tensor_transfers

_REVISION = 2
_FADE_START, _FADE_END = 500, 600
_SPARE_NODES = 3  # beyond lmax, to keep the end of the spline away from it
_AMPLITUDE = -64 / 27 * math.sqrt(35 / 12)

# Reversing all spins conjugates the radial integral, so half of the combinations are enough.
_SPINS = [
    cast(Spins, spins)
    for spins in itertools.product(range(-2, 3), repeat=3)
    if sum(spins) == 0 and spins >= (0, 0, 0)
]


def tensor_template(
    cosmology: Cosmology,
    fields: Sequence[str],
    lmax: int,
    *,
    resolution: Resolution = DEFAULT_RESOLUTION,
) -> SeparableTemplate:
    """The tensor template at fNL = 1, with both parities. It fades out from ℓ = 500 to 600."""
    names = [field for field in fields if field in CMB_FIELDS]
    if not names:
        raise InputError(
            f"the tensor template needs the field T, E or B, but [fields] has {', '.join(fields)}"
        )
    nodes = tensor_nodes(lmax, resolution)
    key = {
        **cosmology.key,
        "fields": names,
        "nodes": nodes.tolist(),
        "resolution": vars(resolution),
        "revision": _REVISION,
    }

    def compute() -> Arrays:
        transfers = tensor_transfers(cosmology, nodes, resolution)
        return {"cores": tensor_bispectrum(transfers, names, resolution)}

    cores = cached("tensor", key, compute)["cores"]
    splines = tensor_splines(nodes, lmax)
    functions = tuple(splines if field in names else splines[:0] for field in fields)
    index = [fields.index(name) for name in names]
    triplets = [(index[x], index[y], index[z]) for x, y, z in all_triplets(len(names))]
    return SeparableTemplate(
        {
            parity: Factors(functions, dict(zip(triplets, part, strict=True)))
            for parity, part in zip(PARITIES, cores, strict=True)
        }
    )


def tensor_bispectrum(
    transfers: Transfers, fields: Sequence[str], resolution: Resolution = DEFAULT_RESOLUTION
) -> Floats:
    """b in µK³ at the multipoles of `transfers`, shape (parity, sorted triplet, ell, ell, ell)."""
    # A product of three radial functions holds no wavenumber above 3 k_max, which makes the
    # trapezoid rule with this step exact.
    step = 2 * np.pi / (3 * transfers.k[-1]) / resolution.r
    r = np.arange(step / 2, 1.5 * transfers.horizon * resolution.r_max, step)
    shape = SHAPES["equilateral"].separate(transfers)
    grid = Radii(r, r**2 * step, clearance=np.zeros(r.size))
    waves = spin_transform(transfers, fields, shape.legs, grid, rank=2, helicity=2)
    # Each leg of the shape gives two: Re R and Im R.
    radial = np.stack([waves.real, waves.imag], axis=-2).reshape(
        *waves.shape[:3], -1, waves.shape[-1]
    )
    triplets = all_triplets(len(fields))
    result = np.zeros((len(PARITIES), len(triplets), *(transfers.ell.size,) * 3))
    for spins, (parity, bispectra) in itertools.product(_SPINS, zip(PARITIES, result, strict=True)):
        coupling = _coupling(spins, parity, transfers.ell)
        core = np.kron(shape.core, _complex_product(spins, parity))
        for bispectrum, triplet in zip(bispectra, triplets, strict=True):
            legs = [radial[x, abs(spin)] for x, spin in zip(triplet, spins, strict=True)]
            bispectrum += coupling * triple_sum(core, grid.weight, legs, (0, 1, 2))
    return result


def _coupling(spins: Spins, parity: Parity, ell: Ints) -> Floats:
    """All factors of b in front of the radial integral, for `spins` and their reverse together."""
    copies = 2 if any(spins) else 1
    return copies * _AMPLITUDE * wigner3j(2, 2, 2, *spins[1:]) * coupling_grid(spins, parity, ell)


def _complex_product(spins: Spins, parity: Parity) -> Floats:
    """The real (even) or imaginary (odd) part of Π (x + i sign(s) y), as a core over (x, y)."""
    units = np.einsum("i,j,k", *([1, 1j * np.sign(spin)] for spin in spins))
    return units.real if parity == "even" else units.imag


def tensor_nodes(lmax: int, resolution: Resolution) -> Ints:
    """Every multipole at first, then steps that resolve reionisation and the acoustic peaks."""
    nodes = [2]
    while len(nodes) <= _SPARE_NODES or nodes[-1 - _SPARE_NODES] < min(lmax, _FADE_END):
        nodes.append(nodes[-1] + max(1, int(min(nodes[-1] / 12, 20) / resolution.ell)))
    return np.array(nodes)


def tensor_splines(nodes: Ints, lmax: int) -> Floats:
    """For each node the spline that is 1 there and 0 at the others, faded out; shape (node, ℓ)."""
    ell = np.arange(min(lmax, _FADE_END) + 1)
    fade = np.cos(np.interp(ell, [_FADE_START, _FADE_END], [0, np.pi / 2])) ** 2
    splines = np.zeros((nodes.size, lmax + 1))
    splines[:, ell] = fade * every_multipole(np.eye(nodes.size), nodes, ell[-1])
    return splines
