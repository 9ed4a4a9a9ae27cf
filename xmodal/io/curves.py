"""Noise spectra, beams and pixel windows of one field: by ℓ from 0, NaN where a file has none."""

import re

import numpy as np

from xmodal.core.types import CMB_FIELDS, Floats
from xmodal.io.conventions import Statement, settle, stated_form, stated_units, to_raw
from xmodal.io.files import Noted, Origin
from xmodal.io.multipoles import MultipoleTable, bare_name, named_pairs, read_multipole_table

_POLARISATION = ("p", "pp", "pol", "polarization", "polarisation")
_ALIASES = {
    "T": ("t", "tt", "i", "int", "temp", "temperature", "intensity"),
    "E": ("e", "ee", "gradient", "grad"),
    "B": ("b", "bb", "curl"),
}
_QUIETEST = 1e-10
"""N_ℓ in µK² of 0.03 µK arcmin: anything quieter is probably in other units."""


def read_noise(
    url: str,
    field: str,
    *,
    column: str | int | None = None,
    form: str | None = None,
    units: str | None = None,
    key: str,
) -> Noted[Floats]:
    """N_ℓ of `field` in µK². `column` is a name, or a number that counts ℓ's column as 1."""
    origin = Origin(url, key)
    table = read_multipole_table(origin)
    n = _choose(table, field, column, is_beam=False)
    if "arcmin" in table.name(n).lower():
        raise origin.error(f"{table.name(n)} is a noise level; give N_ℓ, its square in radians")
    said_form, said_units = stated_form(table.table, [n]), stated_units(table.table, [n], origin)
    if field not in CMB_FIELDS and said_units and said_units.value == "dimensionless":
        said_units = Statement("unclear", False)
    lowest = table.columns[n].min(initial=np.inf, where=table.columns[n] > 0)
    if field in CMB_FIELDS and said_units is None and lowest < _QUIETEST:
        said_units = Statement("unclear", False)
    form = settle("form", given=form, stated=said_form, default="Cl", origin=origin)
    units = settle("units", given=units, stated=said_units, default="uK", origin=origin)
    pairs = [named_pairs(table.name(own), tuple(CMB_FIELDS)) for own in table.value_columns]
    if any(first != second for first, second in set().union(*pairs)):
        origin.note("its cross spectra are left out: noise is taken as uncorrelated.")
    values = to_raw(table.columns[n], form, units)
    if (values < 0).any():
        raise origin.error(
            f"the noise is negative at ℓ = {np.argmax(values < 0)}; check {origin.option('column')}"
        )
    return Noted(values, tuple(origin.notes))


def read_beam(url: str, field: str, *, column: str | int | None = None, key: str) -> Noted[Floats]:
    """b_ℓ of `field`, from a beam or pixel-window file. `column` is as in `read_noise`."""
    origin = Origin(url, key)
    table = read_multipole_table(origin)
    n = _choose(table, field, column, is_beam=True)
    if re.search(r"(?:\^\{?|\*\*)2|²|squared|_2_", table.name(n), re.I):
        raise origin.error(f"{table.name(n)} is a squared beam; give b_ℓ, its square root")
    values = np.where(np.isfinite(table.columns[n]), table.columns[n], np.nan)
    peak = np.nanmax(values)
    if not 0.1 < peak < 2:
        raise origin.error(
            f"its values peak at {peak:.3g}, where a beam is near 1; give b_ℓ normalised to 1, "
            f"or check {origin.option('column')}"
        )
    if table.ell_column is None and not table.table.is_fits and 0 < values[0] < 0.999 * peak:
        raise origin.error(
            f"it has no column of ℓ, and {values[0]:.4g} is not b_0; add that column"
        )
    if re.fullmatch(r"w_?\{?\\?(?:l|ell|ℓ)\}?", table.name(n), re.I):
        origin.note(f"{table.name(n)} is taken as the beam b_ℓ, not as its square.")
    if abs(peak - 1) > 0.02:
        origin.note(f"the beam peaks at {peak:.3g}, not 1, and is used as it is.")
    return Noted(values, tuple(origin.notes))


def _choose(table: MultipoleTable, field: str, column: str | int | None, *, is_beam: bool) -> int:
    """The index of the column to use."""
    origin = table.origin
    if column is not None:
        candidates = _requested(table, column)
        cause = f"it has no single column of values {column!r}"
    else:
        candidates = _candidates(table, field, is_beam=is_beam)
        cause = f"which column belongs to {field} cannot be told"
    if not candidates or not all(
        np.array_equal(table.columns[candidates[0]], table.columns[n], equal_nan=True)
        for n in candidates
    ):
        raise origin.error(
            f"{cause}; set {origin.option('column')} to a number or name among: {table.listing()}"
        )
    n = candidates[0]
    if not np.isfinite(table.columns[n]).any():
        raise origin.error(f"column {n + 1} is empty; check {origin.option('column')}")
    if column is None and len(table.value_columns) > 1:
        origin.note(f"column {table.name(n) or n + 1} is used for {field}.")
    return n


def _requested(table: MultipoleTable, column: str | int) -> list[int]:
    if not isinstance(column, str):
        return [n for n in table.value_columns if n + 1 == column]
    for fold in (str, str.casefold, lambda name: bare_name(name).casefold()):
        if fold(column) and (
            found := [n for n in table.value_columns if fold(table.name(n)) == fold(column)]
        ):
            return found
    return _requested(table, int(column)) if column.isdecimal() else []


def _candidates(table: MultipoleTable, field: str, *, is_beam: bool) -> list[int]:
    """The columns that are named for `field`, or else all that are named for no other field."""
    is_image = table.table.is_fits and not table.table.names and table.ell_column is None
    if is_beam and is_image and len(table.columns) in (3, 4):  # HEALPix's T, E, B and TE
        return [CMB_FIELDS.index(field) if field in CMB_FIELDS else 0]
    columns = [n for n in table.value_columns if np.isfinite(table.columns[n]).any()]
    names = {n: bare_name(table.name(n)).casefold() for n in table.value_columns}
    own = field.casefold()
    choices = [_ALIASES.get(field, (own, own * 2, f"{own}-{own}", f"{own}x{own}", f"{own}_{own}"))]
    if field in ("E", "B"):
        choices.append(_POLARISATION)
    if is_beam and field != "E":
        choices.append(_ALIASES["E" if field == "B" else "T"])
    for aliases in choices:
        if found := [n for n, name in names.items() if name in aliases]:
            return found
    if len(columns) == 1 and (is_beam or table.name(columns[0]) == "TEMPERATURE"):
        return columns  # one beam serves all fields, and healpy calls any lone column TEMPERATURE
    others = {*_POLARISATION, *(alias for aliases in _ALIASES.values() for alias in aliases)}
    return [] if others & set(names.values()) else columns
