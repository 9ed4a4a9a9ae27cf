"""Templates of the CMB bispectrum from primordial scalar shapes, at fNL = 1.

`fields` are the names of an analysis's fields, in order. Only T and E have signal: any other
field has no functions, and its triplets are left out.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np

from xmodal.core.modes import all_triplets, sort_triplet
from xmodal.core.types import Arrays, Floats
from xmodal.storage.local_cache import cached
from xmodal.theory.cosmology import Cosmology
from xmodal.theory.primordial.anisotropic import legendre_template
from xmodal.theory.primordial.expansion import Bispectrum, expand
from xmodal.theory.primordial.isocurvature import mixed_template
from xmodal.theory.primordial.radial import Radii, every_multipole, radial_transform
from xmodal.theory.primordial.resonant import resonant_template
from xmodal.theory.primordial.separable import SeparableShape, separable_template
from xmodal.theory.primordial.shapes import SHAPES, check_parameters
from xmodal.theory.template import Factors, SeparableTemplate, Template
from xmodal.theory.transfer import Transfers, scalar_fields, scalar_transfers

_REVISION = 4  # part of the cache key: raise it when the templates change
_FIGURE_PREFIX = "figure:"  # marks the figures of merit among the cached arrays
# For log oscillations, a fit in k is quicker than `resonant_template`, but only follows this far.
_HIGHEST_FITTED_FREQUENCY = 30


def shape_template(
    name: str,
    parameters: Mapping[str, float],
    cosmology: Cosmology,
    fields: Sequence[str],
    lmax: int,
) -> Template:
    """Return the CMB template of the primordial shape `name` in `shapes.SHAPES`, cached on disk.

    Any of the shape's `parameters` that are left out take their defaults. The Legendre shapes and
    fast log oscillations have their own methods; all other shapes go through a separable form in k.
    """
    checked = check_parameters(name, parameters)
    if name == "legendre":
        return legendre_template(round(checked["order"]), cosmology, fields, lmax)
    if name == "log-oscillation" and checked["frequency"] > _HIGHEST_FITTED_FREQUENCY:
        build = partial(resonant_template, checked["frequency"], checked["phase"])
    else:
        separate = partial(SHAPES[name].separate, **checked)
        build = partial(separable_template, separate)
    return _cached_template(build, [name, checked], cosmology, fields, lmax)


def isocurvature_template(
    modes: str, cosmology: Cosmology, fields: Sequence[str], lmax: int
) -> SeparableTemplate:
    """Return the local template that mixes adiabatic and isocurvature modes, cached on disk.

    `modes` names I, J and K of the amplitude f^{I,JK}, each as "a" (adiabatic) or "i"
    (isocurvature). The module `isocurvature` has the definition.
    """
    build = partial(mixed_template, modes)
    return _cached_template(build, ["isocurvature", modes], cosmology, fields, lmax)


def primordial_template(
    function: Bispectrum, cosmology: Cosmology, fields: Sequence[str], lmax: int
) -> SeparableTemplate:
    """Return the CMB template of any primordial bispectrum B_ζ(k₁, k₂, k₃).

    `function` takes three arrays of wavenumbers in 1/Mpc that close triangles, and returns B_ζ in
    Mpc⁶. It must be real and symmetric. The result's `figures` give the quality of its expansion.
    """
    return separated_template(partial(expand, function), cosmology, fields, lmax)


def separated_template(
    separate: Callable[[Transfers], SeparableShape],
    cosmology: Cosmology,
    fields: Sequence[str],
    lmax: int,
) -> SeparableTemplate:
    """Return the `separable_template` of a shape, for `fields` that need not all be T or E."""
    template = separable_template(separate, cosmology, scalar_fields(fields), lmax)
    # The round trip renumbers the fields from T and E to those of the analysis.
    return _from_arrays(_to_arrays(template), fields)


def radial_functions(cosmology: Cosmology, field: str, lmax: int) -> Floats:
    """Return the local shape's α_ℓ (µK/Mpc³) and β_ℓ (µK) at last scattering, shape (2, lmax + 1).

    They are (2/π) ∫ k² dk P^p Δ_ℓ(k) j_ℓ(kr) for p = 0 and 1, and the local reduced bispectrum is
    (6/5) ∫ r² dr (αββ + βαβ + ββα). `field` is "T" or "E".
    """
    fields = scalar_fields([field])
    transfers = scalar_transfers(cosmology, lmax)
    shell = Radii(np.array([transfers.distance]), weight=np.ones(1), clearance=np.zeros(1))
    local_legs = transfers.power_legs[[0, 3]]  # k² and k² P
    radial = radial_transform(transfers, fields, local_legs, shell)
    return every_multipole(radial[0, 0], transfers.ell, lmax)


def _cached_template(
    build: Callable[[Cosmology, Sequence[str], int], SeparableTemplate],
    shape_key: list[object],
    cosmology: Cosmology,
    fields: Sequence[str],
    lmax: int,
) -> SeparableTemplate:
    """Read a scalar template from the cache on disk, or else `build` it and save it there.

    It is built and saved for T and E alone, so that analyses with further fields, or with another
    order, share it. `shape_key` is a JSON-like list that identifies the shape.
    """
    signal_fields = scalar_fields(fields)
    key = {
        **cosmology.key,
        "shape": shape_key,
        "fields": signal_fields,
        "lmax": int(lmax),
        "revision": _REVISION,
    }
    arrays = cached("scalar", key, lambda: _to_arrays(build(cosmology, signal_fields, lmax)))
    return _from_arrays(arrays, fields)


def _to_arrays(template: SeparableTemplate) -> Arrays:
    """Return the functions, cores and figures of merit of an even template as named arrays."""
    factors = template.parts["even"]
    arrays = {}
    for index, functions in enumerate(factors.functions):
        arrays[f"functions{index}"] = functions
    for (x, y, z), core in factors.cores.items():
        arrays[f"core{x}{y}{z}"] = core
    for name, value in template.figures.items():
        arrays[_FIGURE_PREFIX + name] = np.array(value)
    return arrays


def _from_arrays(arrays: Arrays, fields: Sequence[str]) -> SeparableTemplate:
    """Rebuild a template from the result of `_to_arrays`, with its fields numbered as in `fields`.

    The `arrays` number only T and E, in that order. Any other field gets no functions.
    """
    positions = [list(fields).index(field) for field in scalar_fields(fields)]
    no_functions = arrays["functions0"][:0]
    functions = [no_functions] * len(fields)
    for index, position in enumerate(positions):
        functions[position] = arrays[f"functions{index}"]

    cores = {}
    for x, y, z in all_triplets(len(positions)):
        triplet = (positions[x], positions[y], positions[z])
        # Cores are kept under sorted triplets, so their axes must follow the new order.
        core = arrays[f"core{x}{y}{z}"].transpose(np.argsort(triplet))
        cores[sort_triplet(triplet)] = np.ascontiguousarray(core)

    figures = {
        name.removeprefix(_FIGURE_PREFIX): float(value)
        for name, value in arrays.items()
        if name.startswith(_FIGURE_PREFIX)
    }
    factors = Factors(tuple(functions), dict(sorted(cores.items())))
    return SeparableTemplate({"even": factors}, figures)
