"""Between the fields of an analysis and the maps that carry them.

Maps are a dictionary of arrays: "Q" and "U" carry the fields E and B, and any other
field is a scalar map under its own name.
"""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from xmodal.core.alm import alm_lmax
from xmodal.core.grids.grid import Grid
from xmodal.core.sht.transform import HarmonicTransform
from xmodal.core.types import POLARISATION, Complexes, Floats
from xmodal.errors import InputError


def synthesise(
    alm: Complexes, fields: Sequence[str], grid: Grid, *, stokes: bool = True, **options: Any
) -> dict[str, Floats]:
    """Maps of `alm` (field, lm). E and B give Q and U, or scalar maps if `stokes` is false.

    The `options` are those of `HarmonicTransform`.
    """
    rows = dict(zip(fields, alm, strict=True))
    scalars = [field for field in fields if not (stokes and field in POLARISATION)]
    spin = len(scalars) < len(fields)
    transform = HarmonicTransform(grid, alm_lmax(alm.shape[-1]), spin, **options)
    zeros = np.zeros(alm.shape[1:], alm.dtype)
    ordered = [rows.get(field, zeros) for field in [*POLARISATION * spin, *scalars]]
    maps = transform.synthesis(ordered)
    by_name = dict(zip([*"QU" * spin, *scalars], maps, strict=True))
    return {name: by_name[name] for name in [*scalars, *"QU" * spin]}


def analyse(
    components: Mapping[str, Floats], fields: Sequence[str], grid: Grid, lmax: int, **options: Any
) -> Complexes:
    """Coefficients (field, lm) of full-sky maps; exactly linear in the maps."""
    scalars = scalar_fields(components, fields)
    spin = len(scalars) < len(fields)
    maps = [components[name] for name in [*"QU" * spin, *scalars]]
    alm = HarmonicTransform(grid, lmax, spin, **options).analysis(maps)
    rows = dict(zip([*POLARISATION * spin, *scalars], alm, strict=True))
    return np.stack([rows[field] for field in fields])


def field_of(component: str, fields: Sequence[str]) -> str:
    """One of the `fields` that a map of this name carries."""
    polarised = (field for field in fields if field in POLARISATION and component in ("Q", "U"))
    return next(polarised, component)


def scalar_fields(components: Collection[str], fields: Sequence[str]) -> list[str]:
    """The fields that have a map of their own; the others are checked to come from Q and U."""
    for field in fields:
        from_stokes = field in POLARISATION and "Q" in components and "U" in components
        if field not in components and not from_stokes:
            needed = "Q and U maps" if field in POLARISATION else "a map"
            raise InputError(
                f"field {field} needs {needed}, but there is only {', '.join(components)}; "
                "give what is missing or take the field out of [fields]"
            )
    return [field for field in fields if field in components]
