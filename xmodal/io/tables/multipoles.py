"""Tables with one row per multipole: which column is ℓ, and what the others are called."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xmodal.core.types import Floats, Ints
from xmodal.io.arrays import origin_of
from xmodal.io.tables.delimited import MULTIPOLE_NAME
from xmodal.io.tables.headings import ELL_FACTOR
from xmodal.io.tables.table import Table, read_table
from xmodal.storage.files import Origin

_LARGEST_MULTIPOLE = 10**6
_HEALPIX_LEGS = {"temperature": "T", "gradient": "E", "grad": "E", "curl": "B"}
_HEALPIX_LEGS |= {"temp": "T", "t": "T", "g": "E", "c": "B"}
_INDEX_NAME = re.compile(r"|unnamed.*|ind(?:ex)?|idx?|rows?|no\.?|i|level_0", re.I)
_OTHER_AXIS = re.compile(r"(?:theta|θ|angle|radius|freq(?:uency)?|nu|k)(?![a-z]).*", re.I)
_SYMBOL = r"(?:[cdnbw]_?(?:ells?|ls?|ℓ)|noise|beam|window)"


@dataclass(frozen=True)
class MultipoleTable:
    """The columns of a table, shape (column, ℓ), from ℓ = 0 and NaN where it has no row."""

    columns: Floats
    ell_column: int | None
    """None if the rows are taken to count from ℓ = 0."""
    table: Table
    origin: Origin
    index_column: int | None = None
    """One that only numbers the rows, as pandas writes it."""

    @property
    def value_columns(self) -> list[int]:
        return [
            n for n in range(len(self.columns)) if n not in (self.ell_column, self.index_column)
        ]

    @property
    def is_guessed(self) -> bool:
        """Whether the multipoles are only the numbers of the rows."""
        return self.ell_column in (None, self.index_column)

    @property
    def names_ell(self) -> bool:
        """Whether the header calls a column ℓ."""
        return any(map(MULTIPOLE_NAME.fullmatch, self.table.names or ()))

    def doubt_first_row(self, evidence: str) -> None:
        """Warn that the table may have slid."""
        first = int(np.argmax(np.isfinite(self.columns).any(axis=0)))
        cause = (
            "it has no column of ℓ"
            if self.ell_column is None
            else "its first column may be an index of rows"
        )
        self.origin.warn(
            f"{cause}, so its first row is taken as the multipole ell = {first}, but {evidence}. "
            "If it starts at ell = 2, add a column named ell, or two rows before the first."
        )

    def name(self, column: int) -> str:
        return self.table.names[column] if self.table.names else ""

    def listing(self) -> str:
        """The value columns by number and name, for messages."""
        shown = [f"{n + 1} {self.name(n)}".strip() for n in self.value_columns]
        return ", ".join(shown[:12]) + (", ..." if len(shown) > 12 else "")


def read_multipole_table(
    source: Any, *, columns: Sequence[str] | None = None, hdu: str | int | None = None, key: str
) -> MultipoleTable:
    """A file or an array by multipole; `columns`, if given, say which column is ℓ."""
    origin, table = origin_of(source, key), read_table(source, hdu=hdu, key=key)
    origin.notes.extend(table.notes)
    count, width = table.rows.shape
    if width > 12 and count <= 8 and table.names is None:
        table = replace(table, rows=table.rows.T)
        count, width = width, count
        origin.note("multipoles run along its lines; each line is read as a column.")
    if columns is not None and len(columns) != width:
        raise origin.error(
            f"it has {width} columns but {origin.option('columns')} names {len(columns)}; "
            'name every column, with "-" for those to skip'
        )
    finite = np.isfinite(table.rows)
    if (finite.any(axis=0) & ~finite.all(axis=0)).any():
        origin.note("some cells are empty or not finite, and count as absent.")
    ell_column, index_column = _axis_columns(table, columns or (), origin)
    if ell_column is None:
        origin.note("it has no column of ℓ; the first row is taken as ℓ = 0.")
        return MultipoleTable(table.rows.T.copy(), None, table, origin)
    if width == 1:
        raise origin.error("it has a column of multipoles and nothing else; check the delimiter")
    ell = _multipoles(table.rows[:, ell_column], origin)
    values = np.full((width, ell.max() + 1), np.nan)
    values[:, ell] = table.rows.T
    return MultipoleTable(values, ell_column, table, origin, index_column)


def _axis_columns(
    table: Table, columns: Sequence[str], origin: Origin
) -> tuple[int | None, int | None]:
    """The column of ℓ and that of the rows' numbers; they are one if there is no better."""
    rows, width = table.rows, table.rows.shape[1]
    is_numbered = width > 1 and _counts(rows[:, 0])
    may_be_index = is_numbered and (not table.names or _INDEX_NAME.fullmatch(table.names[0]))
    for names in (columns, table.names or ()):
        for n, name in enumerate(names):
            if MULTIPOLE_NAME.fullmatch(name) and (len(names) > 1 or _counts(rows[:, n])):
                return n, 0 if n and may_be_index else None
    if table.names and width > 1 and _OTHER_AXIS.fullmatch(table.names[0]):
        raise origin.error(f"it runs over {table.names[0]}, not ℓ; give a table by multipole")
    others = [n for n in range(1, width) if _counts(rows[:, n]) and width > 2]
    may_be_index = may_be_index or (is_numbered and others and rows[0, 0] in (0, 1))
    if others and (may_be_index or not is_numbered):
        if may_be_index:
            origin.convert(
                f"its first column is an index of rows, and column {others[0] + 1} is ℓ."
            )
        return others[0], 0 if may_be_index else None
    if may_be_index and table.names and rows[0, 0] in (0, 1):
        return 0, 0
    # An array is mostly all values, and a D_ℓ rises by more than 1 from row to row.
    is_loose = width > 1 and (table.kind != "array" or np.all(rows[:, 0] % 1 == 0))
    return 0 if _counts(rows[:, 0], loosely=bool(is_loose and rows[:, 0].any())) else None, None


def _counts(column: Floats, *, loosely: bool = False) -> bool:
    """Whether a column looks like multipoles; `loosely` admits binned or damaged ones."""
    column = column[np.abs(column) < 1e300]  # finite, and so are the differences
    if len(column) < 2:
        return loosely
    steps = np.diff(column)
    if not loosely:
        return bool((steps == 1).all())
    whole = np.mean(column == np.round(column)) > 0.9 and len(np.unique(column)) > len(column) / 3
    return bool(whole or np.median(steps) >= 1)


def _multipoles(column: Floats, origin: Origin) -> Ints:
    remedy = "give one row for every ℓ, as nothing is interpolated"
    valid = (column >= 0) & (column <= _LARGEST_MULTIPOLE)
    valid[valid] = np.abs(column[valid] - np.round(column[valid])) < 1e-6
    if not valid.all():
        raise origin.error(
            f"ℓ = {column[~valid][0]:g} is not a whole multipole (binned?); {remedy}"
        )
    ell = np.round(column).astype(np.int64)
    ordered = np.sort(ell)
    steps = np.diff(ordered)
    if (steps == 0).any():
        raise origin.error(
            f"ℓ = {ordered[np.argmin(steps)]} comes twice; give one table, with one row for "
            "every ℓ and no thousands separator"
        )
    if (steps > 1).any():
        gap = np.argmax(steps > 1)
        raise origin.error(
            f"ℓ jumps from {ordered[gap]} to {ordered[gap + 1]} (a gap, or binned); {remedy}"
        )
    return ell


def bare_name(label: str) -> str:
    """A column's name without unit, markup or symbol: TT for `$C_\\ell^{TT}$ [uK^2]`."""
    label = re.sub(r"\\(?:rm|mathrm)|[$\\{}]", "", label)
    label = re.sub(rf"^{ELL_FACTOR}\*?|/\(?2[*/]?(?:pi|π)\)?", "", label, flags=re.I)
    label = re.sub(r"^[CDN](?=[TEB]{2}$)|^N(?=[TP]$)", "", label)
    label = re.sub(r"\[.*\]$|\([^()]*(?:k|less)[^()]*\)(?:\^?2)?$", "", label, flags=re.I).strip()
    label = re.sub(r"[ _](?:[uµμm]|mu)?K\^?[2²]$", "", label)
    label = re.sub(rf"^(?:{_SYMBOL}[ _^(-]*|[cdnbw][_^])|[ _]+{_SYMBOL}$", "", label, flags=re.I)
    return label.strip(" )")


def named_pairs(label: str, fields: Sequence[str]) -> set[tuple[str, str]]:
    """The pairs of `fields`, in their order, whose spectrum `label` may name.

    The name as written counts before the name without decoration, and the right case before any.
    """
    spellings = [
        (f"{x}{joint}{y}", (a, b))
        for n, a in enumerate(fields)
        for b in fields[n:]
        for x, y in ((a, b), (b, a))
        for joint in ("", "-", "x", "_", "*", "×", " x ", " ")
    ]
    for name in (label, bare_name(label), _healpix_name(label)):
        for fold in (str, str.casefold):
            if pairs := {pair for spelling, pair in spellings if fold(spelling) == fold(name)}:
                return pairs
    return set()


def _healpix_name(label: str) -> str:
    """TT for TEMPERATURE and ET for G-T or GT; empty if `label` is not one of HEALPix's names."""
    legs = re.split(r"[-_x]|(?<=^[tgc])(?=[tgc]$)", label.lower())
    if len(label) > 1 and len(legs) <= 2 and all(leg in _HEALPIX_LEGS for leg in legs):
        return _HEALPIX_LEGS[legs[0]] + _HEALPIX_LEGS[legs[-1]]
    return ""
