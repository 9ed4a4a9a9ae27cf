"""Templates of the CMB bispectrum from primordial scalar shapes, at fNL = 1.

`fields` are the names of an analysis's fields, in order. Only T and E have signal: any other
field has no functions, and its triplets are left out.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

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
from xmodal.theory.primordial.separable import separable_template
from xmodal.theory.primordial.shapes import SHAPES, check_parameters
from xmodal.theory.template import Factors, SeparableTemplate, Template
from xmodal.theory.transfer import scalar_fields, scalar_transfers

_REVISION = 4
_FIGURE = "figure:"
_FASTEST_FITTED = 30  # of log oscillations; the fit in k is quicker, but follows no faster ones


def shape_template(
    name: str,
    parameters: Mapping[str, float],
    cosmology: Cosmology,
    fields: Sequence[str],
    lmax: int,
) -> Template:
    """The template of a shape in `shapes.SHAPES`; it is cached on disk."""
    values = check_parameters(name, parameters)
    if name == "legendre":
        return legendre_template(round(values["order"]), cosmology, fields, lmax)
    if name == "log-oscillation" and values["frequency"] > _FASTEST_FITTED:
        build = partial(resonant_template, values["frequency"], values["phase"])
    else:
        build = partial(separable_template, partial(SHAPES[name].separate, **values))
    return _cached_template(build, [name, values], cosmology, fields, lmax)


def isocurvature_template(
    modes: str, cosmology: Cosmology, fields: Sequence[str], lmax: int
) -> SeparableTemplate:
    """The template of `isocurvature.mixed_template`; it is cached on disk."""
    build = partial(mixed_template, modes)
    return _cached_template(build, ["isocurvature", modes], cosmology, fields, lmax)


def primordial_template(
    function: Bispectrum, cosmology: Cosmology, fields: Sequence[str], lmax: int
) -> SeparableTemplate:
    """The template of any B_ζ(k₁, k₂, k₃), with the quality of its expansion in `figures`.

    `function` takes three arrays of wavenumbers in 1/Mpc that close triangles, and returns B_ζ in
    Mpc⁶. It is real and symmetric.
    """
    seen = scalar_fields(fields)
    template = separable_template(partial(expand, function), cosmology, seen, lmax)
    return _unpack(_pack(template), fields)


def radial_functions(cosmology: Cosmology, field: str, lmax: int) -> Floats:
    """The local shape's α_ℓ (µK/Mpc³) and β_ℓ (µK) at last scattering, shape (2, lmax + 1).

    They are (2/π) ∫ k² dk P^p Δ_ℓ(k) j_ℓ(kr) for p = 0 and 1, and the local reduced bispectrum is
    (6/5) ∫ r² dr (αββ + βαβ + ββα).
    """
    seen, transfers = scalar_fields([field]), scalar_transfers(cosmology, lmax)
    shell = Radii(np.array([transfers.distance]), weight=np.ones(1), clearance=np.zeros(1))
    radial = radial_transform(transfers, seen, transfers.power_legs[[0, 3]], shell)
    return every_multipole(radial[0, 0], transfers.ell, lmax)


def _cached_template(
    build: Callable[[Cosmology, Sequence[str], int], SeparableTemplate],
    shape: list[Any],
    cosmology: Cosmology,
    fields: Sequence[str],
    lmax: int,
) -> SeparableTemplate:
    seen = scalar_fields(fields)
    settings = {"shape": shape, "fields": seen, "lmax": int(lmax), "revision": _REVISION}
    arrays = cached("scalar", cosmology.key | settings, lambda: _pack(build(cosmology, seen, lmax)))
    return _unpack(arrays, fields)


def _pack(template: SeparableTemplate) -> Arrays:
    factors = template.parts["even"]
    return {
        **{f"functions{x}": values for x, values in enumerate(factors.functions)},
        **{f"core{x}{y}{z}": core for (x, y, z), core in factors.cores.items()},
        **{_FIGURE + name: np.array(value) for name, value in template.figures.items()},
    }


def _unpack(arrays: Arrays, fields: Sequence[str]) -> SeparableTemplate:
    """The template of the packed T and E factors, with fields numbered as in `fields`."""
    places = [list(fields).index(field) for field in scalar_fields(fields)]
    functions = [arrays["functions0"][:0]] * len(fields)
    for x, place in enumerate(places):
        functions[place] = arrays[f"functions{x}"]
    cores = {}
    for x, y, z in all_triplets(len(places)):
        triplet = places[x], places[y], places[z]
        core = arrays[f"core{x}{y}{z}"].transpose(np.argsort(triplet))
        cores[sort_triplet(triplet)] = np.ascontiguousarray(core)
    figures = {
        name.removeprefix(_FIGURE): float(value)
        for name, value in arrays.items()
        if name.startswith(_FIGURE)
    }
    factors = Factors(tuple(functions), dict(sorted(cores.items())))
    return SeparableTemplate({"even": factors}, figures)
