"""Conversion between the a_ℓm of an analysis's fields and the maps that carry them.

Maps are a dictionary of arrays: "Q" and "U" carry the fields E and B, and any other
field is a scalar map under its own name.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from xmodal.core.alm import alm_lmax
from xmodal.core.grids.grid import Grid
from xmodal.core.sht.transform import HarmonicTransform
from xmodal.core.types import POLARISATION, Complexes, Floats
from xmodal.errors import InputError
from xmodal.sky.car_window import CarWindow, with_window

POLARISATION_MAPS = ("Q", "U")
"""The names of the maps that carry E and B."""


def synthesise(
    alm: Complexes,
    fields: Sequence[str],
    grid: Grid,
    *,
    stokes: bool = True,
    window: CarWindow | None = None,
    **options: Any,
) -> dict[str, Floats]:
    """Return the maps of `alm`, shape (field, lm), by name: scalar maps first, then any Q and U.

    E and B give Q and U, with zeros for the one that is missing, or scalar maps if `stokes` is
    false. The fields that have a `window` are averaged over the pixels. The `options` are those of
    `HarmonicTransform`.
    """
    alm_by_field = dict(zip(fields, alm, strict=True))
    scalars = [field for field in fields if not (stokes and field in POLARISATION)]
    is_polarised = len(scalars) < len(fields)
    spin_fields = POLARISATION if is_polarised else ()
    spin_maps = POLARISATION_MAPS if is_polarised else ()

    transform = HarmonicTransform(grid, alm_lmax(alm.shape[-1]), is_polarised, **options)
    transform = with_window(transform, window, [*spin_fields, *scalars])
    zeros = np.zeros(alm.shape[1:], alm.dtype)
    rows = [alm_by_field.get(field, zeros) for field in [*spin_fields, *scalars]]
    maps = dict(zip([*spin_maps, *scalars], transform.synthesis(rows), strict=True))
    return {name: maps[name] for name in [*scalars, *spin_maps]}


def analyse(
    components: Mapping[str, Floats], fields: Sequence[str], grid: Grid, lmax: int, **options: Any
) -> Complexes:
    """Return the a_ℓm of full-sky maps, shape (field, lm). They are exactly linear in the maps.

    `components` are the maps by name. The `options` are those of `HarmonicTransform`.
    """
    transform = HarmonicTransform(grid, lmax, **options)
    return _to_fields(HarmonicTransform.analysis, transform, components, fields)


def quadrature(
    components: Mapping[str, Floats], fields: Sequence[str], grid: Grid, lmax: int, **options: Any
) -> Complexes:
    """Return the sums over pixels of area × map × Y*_ℓm, shape (field, lm).

    The arguments are those of `analyse`, which refines these sums to a least-squares fit.
    """
    transform = HarmonicTransform(grid, lmax, **options)
    return _to_fields(HarmonicTransform.quadrature, transform, components, fields)


def _to_fields(
    method: Callable[[HarmonicTransform, Sequence[Floats]], Complexes],
    transform: HarmonicTransform,
    components: Mapping[str, Floats],
    fields: Sequence[str],
) -> Complexes:
    """Apply a `method` of a transform to maps by name; return the a_ℓm, shape (field, lm)."""
    scalars = scalar_fields(components, fields)
    is_polarised = len(scalars) < len(fields)
    spin_fields = POLARISATION if is_polarised else ()
    spin_maps = POLARISATION_MAPS if is_polarised else ()

    maps = [components[name] for name in [*spin_maps, *scalars]]
    alm = method(replace(transform, is_polarised=is_polarised), maps)
    alm_by_field = dict(zip([*spin_fields, *scalars], alm, strict=True))
    return np.stack([alm_by_field[field] for field in fields])


def field_of(component: str, fields: Sequence[str]) -> str:
    """Return a field that the map named `component` carries.

    For Q and U that is the first of E and B among `fields`. Otherwise it is the map's own name.
    """
    if component not in POLARISATION_MAPS:
        return component
    return next((field for field in fields if field in POLARISATION), component)


def scalar_fields(components: Collection[str], fields: Sequence[str]) -> list[str]:
    """Return the `fields` that have a scalar map among the names in `components`.

    Any other field must be E or B, with both Q and U present, or an `InputError` is raised.
    """
    for field in fields:
        from_stokes = field in POLARISATION and "Q" in components and "U" in components
        if field not in components and not from_stokes:
            needed = "Q and U maps" if field in POLARISATION else "a map"
            raise InputError(
                f"field {field} needs {needed}, but there is only {', '.join(components)}; "
                "give what is missing or take the field out of [fields]"
            )
    return [field for field in fields if field in components]
