"""Tables with one row per multipole: which column is ℓ, and what the others are called."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from xmodal.core.types import Floats, Ints
from xmodal.io.delimited import MULTIPOLE_NAME
from xmodal.io.files import Origin
from xmodal.io.tables import Table, read_table

_LARGEST_MULTIPOLE = 10**6
_HEALPIX_LEGS = {"temperature": "T", "gradient": "E", "grad": "E", "curl": "B"}
_HEALPIX_LEGS |= {"t": "T", "g": "E", "c": "B"}
_SYMBOL = r"(?:[cdnbw]_?(?:ells?|ls?|ℓ)|noise|beam|window)"


@dataclass(frozen=True)
class MultipoleTable:
    """The columns of a table, shape (column, ℓ), from ℓ = 0 and NaN where it has no row."""

    columns: Floats
    ell_column: int | None
    """None if the rows are taken to count from ℓ = 0."""
    table: Table
    origin: Origin

    @property
    def value_columns(self) -> list[int]:
        return [n for n in range(len(self.columns)) if n != self.ell_column]

    def name(self, column: int) -> str:
        return self.table.names[column] if self.table.names else ""

    def listing(self) -> str:
        """The value columns by number and name, for messages."""
        shown = [f"{n + 1} {self.name(n)}".strip() for n in self.value_columns]
        return ", ".join(shown[:12]) + (", ..." if len(shown) > 12 else "")


def read_multipole_table(origin: Origin, *, columns: Sequence[str] | None = None) -> MultipoleTable:
    """The table at `origin` by multipole; `columns`, if given, say which column is ℓ."""
    table = read_table(origin.url, key=origin.key)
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
    ell_column = _ell_column(table, columns or ())
    if ell_column is None:
        origin.note("it has no column of ℓ; the first row is taken as ℓ = 0.")
        return MultipoleTable(table.rows.T.copy(), None, table, origin)
    if width == 1:
        raise origin.error("it has a column of multipoles and nothing else; check the delimiter")
    ell = _multipoles(table.rows[:, ell_column], origin)
    values = np.full((width, ell.max() + 1), np.nan)
    values[:, ell] = table.rows.T
    return MultipoleTable(values, ell_column, table, origin)


def _ell_column(table: Table, columns: Sequence[str]) -> int | None:
    for names in (columns, table.names or ()):
        for n, name in enumerate(names):
            if MULTIPOLE_NAME.fullmatch(name) and (len(names) > 1 or _counts(table.rows[:, n])):
                return n
    return 0 if _counts(table.rows[:, 0], loosely=table.rows.shape[1] > 1) else None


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
    """TT for TEMPERATURE and ET for G-T; empty if `label` is not one of HEALPix's names."""
    legs = label.lower().split("-")
    if len(label) > 1 and len(legs) <= 2 and all(leg in _HEALPIX_LEGS for leg in legs):
        return _HEALPIX_LEGS[legs[0]] + _HEALPIX_LEGS[legs[-1]]
    return ""
