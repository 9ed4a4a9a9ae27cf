"""Masks, hit counts and noise variances by pixel."""

from typing import Any, Literal

import numpy as np

from xmodal.core.types import CMB_FIELDS, Floats
from xmodal.io.files import Noted
from xmodal.io.healpix import PixelTable, open_pixels
from xmodal.io.units import amplitude_scale, is_stated, squared_unit, temperature_unit

Kind = Literal["mask", "hits", "variance"]

WEIGHT_NAMES = {
    "mask": r".*MASK.*",
    "hits": r"N?(?:OBS|HITS?)(?:COUNTS?|MAP)?",
    "variance": r"(?:COV|VAR)?[IQU]{2}(?:COV|VAR)?|.*VAR(?:IANCE)?",
}
"""Patterns of the column names of each kind, as `PixelTable.matching` takes them."""

_TEMPERATURE = {
    "mask": r"(?:T|I|INT|TEMP)MASK|MASK(?:T|I|INT|TEMP)",
    "variance": r"(?:COV|VAR)?(?:II|TT)(?:COV|VAR)?",
}
_POLARISATION = {
    "mask": r"(?:P|POL)MASK|MASK(?:P|POL)",
    "variance": r"(?:COV|VAR)?(?:QQ|UU)(?:COV|VAR)?",
}
_ROUNDING = 1e-5


def read_weights(
    url: Any,
    field: str,
    *,
    column: str | int | None = None,
    kind: Kind,
    units: str | None = None,
    ordering: str | None = None,
    key: str,
) -> Noted[Floats]:
    """The mask, the hit count or the variance in µK² of `field`, from a file or an array.

    It is a float32 RING map. Unobserved pixels are 0 in masks and hits, and NaN in variances.
    The variance of E and B is the mean of those of Q and U. `column` is a name or a number from 1;
    `units` is the temperature unit whose square a variance is in, where the header does not say.
    """
    table = open_pixels(url, ordering=ordering, key=key)
    origin = table.origin
    columns = _choose(table, field, kind) if column is None else _requested(table, column)
    if column is None and len(table.names) > 1:
        names = " and ".join(table.names[n] or str(n + 1) for n in columns)
        used = f"the mean of {names}" if len(columns) > 1 else f"column {names}"
        origin.note(f"{used} is the {kind} of {field}.")
    scales = [_variance_scale(table, n, field, units) if kind == "variance" else 1 for n in columns]
    values, *others = table.read(columns, scales, np.float32)
    if others:
        values = (values + others[0]) / 2
    if kind != "variance":
        values[np.isnan(values)] = 0
    _check_range(values, kind, table)
    return Noted(values, tuple(origin.notes))


def _requested(table: PixelTable, column: str | int) -> list[int]:
    found = table.named(column) if isinstance(column, str) else []
    found = found or [n for n in range(len(table.names)) if str(n + 1) == str(column)]
    if len(found) != 1:
        raise _ask_for_column(table, f"it has no single column {column!r}")
    return found


def _choose(table: PixelTable, field: str, kind: Kind) -> list[int]:
    """One column, or the two variances of Q and U."""
    polarised = field in ("E", "B")
    of_kind = table.matching(WEIGHT_NAMES[kind])
    labelled = {n for pattern in WEIGHT_NAMES.values() for n in table.matching(pattern)}
    pattern = (_POLARISATION if polarised else _TEMPERATURE).get(kind)
    if field in CMB_FIELDS and pattern and (own := table.matching(pattern)):
        found = own
    elif of_kind:
        found = of_kind
    else:  # healpy names the columns of any file as if they were Stokes parameters
        stokes = table.named("Q") + table.named("U") if polarised else []
        found = table.named(field) or stokes
        found = found or [n for n in range(len(table.names)) if n not in labelled]
        if kind == "variance" and found == stokes and len(found) == 2:
            return found
    if kind == "variance":
        if polarised and len(found) == 2 and found == table.matching(_POLARISATION[kind]):
            return found
        if set(found) & set(table.matching((_TEMPERATURE if polarised else _POLARISATION)[kind])):
            found = []
    if not found or not _identical(table, found):
        raise _ask_for_column(table, f"which column is the {kind} of {field} cannot be told")
    return found[:1]


def _identical(table: PixelTable, columns: list[int]) -> bool:
    return len(columns) == 1 or all(
        np.array_equal(first, other, equal_nan=True)
        for _, (first, *others) in table.blocks(columns)
        for other in others
    )


def _ask_for_column(table: PixelTable, cause: str) -> Exception:
    option = table.origin.option("column")
    return table.origin.error(f"{cause}; set {option} to a number or name among: {table.listing()}")


def _variance_scale(table: PixelTable, column: int, field: str, units: str | None) -> float:
    stated, origin = table.units[column], table.origin
    inverse = is_stated(stated) and any(sign in stated for sign in ("-2", "1/", "⁻"))
    if inverse or column in table.matching(r"I(?:NV(?:ERSE)?)?VAR(?:IANCE)?|WEIGHTS?"):
        raise origin.error("it holds an inverse variance; give it as hits, or invert it")
    if temperature_unit(stated):
        raise origin.error(
            f"its unit is {stated!r}, not a square, so it may be an rms; give a variance map"
        )
    unit = squared_unit(stated) or stated
    return amplitude_scale(unit, units, is_cmb=field in CMB_FIELDS, origin=origin) ** 2


def _check_range(values: Floats, kind: Kind, table: PixelTable) -> None:
    """Refuse values that this kind cannot have, and clip a mask's rounding errors."""
    low, high = np.nanmin(values, initial=np.inf), np.nanmax(values, initial=-np.inf)
    remedy = f"check the file and {table.origin.option('column')}"
    if kind == "mask":
        if low < -_ROUNDING or high > 1 + _ROUNDING:
            raise table.origin.error(
                f"a mask must lie in [0, 1], but this runs from {low:.6g} to {high:.6g}; {remedy}"
            )
        np.clip(values, 0, 1, out=values)
    elif low < 0:
        raise table.origin.error(f"{kind} cannot be negative, but reach {low:.3g}; {remedy}")
    if high <= 0:
        raise table.origin.error(f"no pixel of this {kind} map is above 0; {remedy}")
