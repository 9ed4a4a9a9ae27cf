"""The column of one field in a table by multipole; and beams and pixel windows."""

import re
from typing import Any

import numpy as np

from xmodal.core.types import CMB_FIELDS, Floats
from xmodal.io.tables.headings import label_of, says
from xmodal.io.tables.multipoles import MultipoleTable, bare_name, read_multipole_table
from xmodal.storage.files import Noted

_POLARISATION = ("p", "pp", "pol", "polarization", "polarisation")
_ALIASES = {
    "T": ("t", "tt", "i", "int", "temp", "temperature", "intensity"),
    "E": ("e", "ee", "gradient", "grad"),
    "B": ("b", "bb", "curl"),
}
_FUNCTION = r"^(?:1\s*/\s*|inv(?:erse)?_?|ninv_|(?:sigma|delta|level)_)|_inv$|(?:\^|\*\*)-1$"
_SQUARED_BEAM = (
    r"(?<![a-z])b_?[{(]?\\?(?:ell|l|ℓ)[})]?\|?\s*(?:(?:\^\{?|\*\*)2|²)|"
    r"beam[\w ,]{0,24} squared|squared? (?:of the )?beam"
)
_SQUARED_NAME = r"^(?:beam_?(?:2|sq)|b2_?l|bl\*bl|wl_\w+)$"
_WITH_WINDOW = r"(?:includ\w+|with|times) (?:the )?(?:healpix )?pix(?:el)?[ -]?win\w*"


def read_beam(
    source: Any,
    field: str,
    *,
    column: str | int | None = None,
    hdu: str | int | None = None,
    has_window: bool = False,
    key: str,
) -> Noted[Floats]:
    """b_ℓ of `field` from ℓ = 0, NaN where a file or an array has none.

    `column` is a name, or a number that counts ℓ's column as 1. `has_window` tells whether the
    caller multiplies it by a pixel window.
    """
    table = read_multipole_table(source, hdu=hdu, key=key)
    origin, n = table.origin, choose_column(table, field, column, is_beam=True)
    if re.search(r"(?:\^\{?|\*\*)2|²|squared|_2_|^bl?_?(?:2|sq)$", table.name(n), re.I):
        raise origin.error(f"{table.name(n)} is a squared beam; give b_ℓ, its square root")
    if re.search(
        r"^\W*(?:1\s*/|(?:inv(?:erse)?|log|ln)(?:b|[^a-z]))|\bdB\b", label_of(table.table, n), re.I
    ):
        raise origin.error(f"{table.name(n)} is an inverse or a logarithm; give the beam b_ℓ")
    text = table.table.comments
    others = " ".join(table.name(own) for own in table.value_columns if own != n)
    is_plain = re.fullmatch(r"b_?(?:l|ell)", table.name(n), re.I) or says(_SQUARED_BEAM, others)
    words = says(_SQUARED_NAME, table.name(n)) or (not is_plain and says(_SQUARED_BEAM, text))
    if words:
        origin.warn(f"its header speaks of {words}, but it is read as b_ℓ, not as its square.")
    if has_window and (words := says(_WITH_WINDOW, text)):
        origin.warn(
            f'its header says "{words}", and the pixel window is applied once more; if so, set '
            "experiment.pixel_window = false."
        )
    values = np.where(np.isfinite(table.columns[n]), table.columns[n], np.nan)
    peak = np.nanmax(values)
    if not 0.1 < peak < 2:
        raise origin.error(
            f"its values peak at {peak:.3g}, where a beam is near 1; give b_ℓ normalised to 1, "
            f"or check {origin.option('column')}"
        )
    if table.ell_column is None and table.table.kind == "text" and 0 < values[0] < 0.999 * peak:
        raise origin.error(
            f"it has no column of ℓ, and {values[0]:.4g} is not b_0; add that column"
        )
    if re.fullmatch(r"w_?\{?\\?(?:l|ell|ℓ)\}?", table.name(n), re.I):
        remark = origin.note if "window" in key else origin.warn
        remark(f"{table.name(n)} is taken as the beam b_ℓ, not as its square.")
    if abs(peak - 1) > 0.02:
        remark = origin.warn if abs(peak - 1) > 0.1 else origin.note
        remark(f"the beam peaks at {peak:.3g}, not 1, and is used as it is.")
    if not table.names_ell and np.isfinite(values[0]) and _starts_late(values):
        table.doubt_first_row("its curve is that of a beam from a higher ell")
    return Noted(values, tuple(origin.notes))


def _starts_late(beam: Floats) -> bool:
    """Any beam begins as exp(−ℓ(ℓ+1) σ²/2), so its first two steps are as ℓ + 1 to ℓ + 2."""
    if len(beam) < 3 or beam[:3].min() <= 0:
        return False
    first, second = -np.diff(np.log(beam[:3]))
    return bool(first > 2e-5 and 0.6 < first / max(second, first) < 0.9)


def choose_column(
    table: MultipoleTable, field: str, column: str | int | None, *, is_beam: bool
) -> int:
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
    is_image = table.table.kind != "text" and not table.table.names and table.ell_column is None
    is_image &= is_beam or table.table.kind == "array"
    if is_image and len(table.columns) in (3, 4):  # HEALPix's T, E, B and TE
        return [CMB_FIELDS.index(field) if field in CMB_FIELDS else 0]
    if is_image and len(table.columns) == 2:  # healpy's pixel windows of T and P
        return [int(field in ("E", "B"))]
    columns = [n for n in table.value_columns if np.isfinite(table.columns[n]).any()]
    plain = {n: re.sub(_FUNCTION, "", table.name(n), flags=re.I) for n in table.value_columns}
    names = {n: re.sub(_FUNCTION, "", bare_name(own)).casefold() for n, own in plain.items()}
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
