"""Between the fields of an analysis and the maps that carry them.

Maps are a dictionary of arrays on one grid: "Q" and "U" carry the fields E and B, and any other
field is a scalar map under its own name.
"""

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from xmodal.core.alm import alm_lmax
from xmodal.core.grid import Grid
from xmodal.core.sht import HarmonicTransform
from xmodal.core.types import POLARISATION, Complexes, Floats
from xmodal.errors import InputError


def synthesise(
    alm: Complexes, fields: Sequence[str], grid: Grid, *, stokes: bool = True, threads: int = 1
) -> dict[str, Floats]:
    """Maps of `alm` (field, lm). E and B give Q and U, or scalar maps if `stokes` is false."""
    lmax = alm_lmax(alm.shape[-1])
    rows = dict(zip(fields, np.asarray(alm, np.complex128), strict=True))
    scalar = HarmonicTransform(grid, lmax, 0, threads)
    components = {
        field: scalar.synthesis(row[None])[0]
        for field, row in rows.items()
        if not (stokes and field in POLARISATION)
    }
    if len(components) < len(rows):
        e = rows.get("E", np.zeros(alm.shape[-1], np.complex128))
        pair = np.stack([e, rows["B"]]) if "B" in rows else e[None]
        spin2 = HarmonicTransform(grid, lmax, 2, threads, e_only="B" not in rows)
        components["Q"], components["U"] = spin2.synthesis(pair)
    return components


def analyse(
    components: Mapping[str, Floats], fields: Sequence[str], grid: Grid, lmax: int
) -> Complexes:
    """Coefficients (field, lm) of full-sky maps; exactly linear in the maps."""
    rows = {}
    for field in scalar_fields(components, fields):
        values = np.asarray(components[field], np.float64)
        rows[field] = HarmonicTransform(grid, lmax, 0).analysis(values[None])[0]
    if len(rows) < len(fields):
        pair = np.stack([components["Q"], components["U"]], dtype=np.float64)
        e, b = HarmonicTransform(grid, lmax, 2).analysis(pair)
        rows = {"E": e, "B": b} | rows
    return np.stack([rows[field] for field in fields])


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
