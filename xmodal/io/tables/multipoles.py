"""Tables with one row per multipole, with their columns indexed by ℓ."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xmodal.core.types import Floats, Ints
from xmodal.io.arrays import origin_of
from xmodal.io.tables.axes import find_axis_columns
from xmodal.io.tables.column_names import has_multipole_name
from xmodal.io.tables.table import ParsedTable, TableKind, read_table
from xmodal.storage.files import Origin

_LARGEST_MULTIPOLE = 10**6
_MOST_COLUMNS_LISTED = 12  # in a message

# An unnamed table with so few rows and so many columns has its multipoles along the lines.
_MOST_ROWS_IF_TRANSPOSED = 8
_FEWEST_COLUMNS_IF_TRANSPOSED = 13


@dataclass(frozen=True)
class MultipoleTable:
    """An input table whose columns are indexed by ℓ. Columns are numbered from 0, as in the file.

    Attributes
    ----------
    columns
        The values, shape (column, ℓ), from ℓ = 0, with NaN where the table has no row.
    ell_column
        The column that gives ℓ; None if the rows are taken to count from the first ℓ.
    index_column
        A column that only numbers the rows, as pandas writes it; None if there is none. It is also
        the `ell_column` if the table has no better one.
    parsed
        The table as it was read.
    origin
        The source, which collects the remarks about it.
    is_ell_stated
        Whether the header or the user names a column ℓ, or the user gives the ℓ of the first row.
    """

    columns: Floats
    ell_column: int | None
    index_column: int | None
    parsed: ParsedTable
    origin: Origin
    is_ell_stated: bool

    @property
    def value_columns(self) -> list[int]:
        """The numbers of all columns but those of ℓ and of the row index."""
        axes = (self.ell_column, self.index_column)
        return [column for column in range(len(self.columns)) if column not in axes]

    @property
    def names(self) -> tuple[str, ...]:
        """The names of all columns; empty if the table has no names."""
        return self.parsed.names or ()

    @property
    def comments(self) -> str:
        """The titles, comments and header lines."""
        return self.parsed.comments

    @property
    def is_text(self) -> bool:
        """Whether the table comes from a text file."""
        return self.parsed.kind is TableKind.TEXT

    @property
    def is_array(self) -> bool:
        """Whether the table comes from an array, in memory or in a numpy file."""
        return self.parsed.kind is TableKind.ARRAY

    @property
    def is_ell_guessed(self) -> bool:
        """Whether the multipoles are only the numbers of the rows."""
        return self.ell_column in (None, self.index_column) and not self.is_ell_stated

    @property
    def first_ell(self) -> int:
        """The lowest multipole that has a row."""
        return int(np.argmax(np.isfinite(self.columns).any(axis=0)))

    @property
    def is_ell_named(self) -> bool:
        """Whether the header calls a column ℓ."""
        return has_multipole_name(self.names)

    def name(self, column: int) -> str:
        """Return a column's name, or "" if the table has no names."""
        return self.names[column] if self.names else ""

    def unit(self, column: int) -> str:
        """Return the unit that a header, an attribute or astropy gives a column, or ""."""
        return self.parsed.units[column] if self.parsed.units else ""

    def label(self, column: int) -> str:
        """Return a column's name and unit, as far as the table has them, joined by a space."""
        parts = []
        if self.names:
            parts.append(self.name(column))
        if self.parsed.units:
            parts.append(self.unit(column))
        return " ".join(parts)

    def asides(self, column: int) -> str:
        """Return what the file says of a column, or of all, other than in names and comments."""
        return f"{self.parsed.column_asides.get(self.name(column), '')}\n{self.parsed.asides}"

    def are_equal(self, column: int, other: int) -> bool:
        """Return whether two columns have the same values, and lack the same multipoles."""
        return np.array_equal(self.columns[column], self.columns[other], equal_nan=True)

    def list_value_columns(self, *, but: Collection[int] = ()) -> str:
        """Return the value columns by number, from 1, and by name, for messages: "2 TT, 3 EE".

        The columns in `but` are left out.
        """
        columns = [column for column in self.value_columns if column not in but]
        entries = [f"{column + 1} {self.name(column)}".strip() for column in columns]
        listed = ", ".join(entries[:_MOST_COLUMNS_LISTED])
        return f"{listed}, ..." if len(entries) > _MOST_COLUMNS_LISTED else listed

    def warn_of_shifted_rows(self, evidence: str) -> None:
        """Warn that the first row may belong to another ℓ than was assumed, given `evidence`."""
        if self.ell_column is None:
            cause = "it has no column of ℓ"
        else:
            cause = "its first column may be an index of rows"
        self.origin.warn(
            f"{cause}, so its first row is taken as the multipole ell = {self.first_ell}, but "
            f"{evidence}. Set {self.origin.option('first_ell')} to the multipole of that row.",
            code="multipoles-may-be-shifted",
        )


def read_multipole_table(
    source: Any,
    *,
    columns: Sequence[str] | None = None,
    hdu: str | int | None = None,
    first_ell: int | None = None,
    quantity: str | None = None,
    key: str,
) -> MultipoleTable:
    """Read a file or an array that has one row for each multipole, and index it by ℓ.

    Parameters
    ----------
    source, hdu, quantity, key
        As in `read_table`.
    columns
        The user's name for each column of the file. Here they only say which column is ℓ.
    first_ell
        The user's word on the lowest multipole of the table, which overrules the table itself.
    """
    origin = origin_of(source, key)
    table = read_table(source, hdu=hdu, quantity=quantity, key=key)
    origin.notes.extend(table.notes)
    table = _with_multipoles_along_rows(table, origin)

    width = table.rows.shape[1]
    if columns is not None and len(columns) != width:
        raise origin.error(
            f"it has {width} columns but {origin.option('columns')} names {len(columns)}; "
            'name every column, with "-" for those to skip'
        )
    is_finite = np.isfinite(table.rows)
    is_partly_filled = is_finite.any(axis=0) & ~is_finite.all(axis=0)
    if is_partly_filled.any():
        origin.note("some cells are empty or not finite, and count as absent.", code="empty-cells")

    axes = find_axis_columns(table, columns or (), origin, has_first_ell=first_ell is not None)
    if axes.ell is None:
        ell: Ints = np.arange(len(table.rows))
        origin.note(
            f"it has no column of ℓ; the first row is taken as ℓ = {first_ell or 0}.",
            code="no-multipole-column",
        )
    elif width == 1:
        raise origin.error("it has a column of multipoles and nothing else; check the delimiter")
    else:
        ell = _checked_multipoles(table.rows[:, axes.ell], origin)

    is_ell_named = has_multipole_name([*(columns or ()), *(table.names or ())])
    if first_ell is not None:
        ell = _starting_at(first_ell, ell, origin, is_named=is_ell_named)
    values = np.full((width, ell.max() + 1), np.nan)
    values[:, ell] = table.rows.T
    is_ell_stated = first_ell is not None or (is_ell_named and axes.ell is not None)
    return MultipoleTable(values, axes.ell, axes.row_index, table, origin, is_ell_stated)


def _starting_at(first_ell: int, ell: Ints, origin: Origin, *, is_named: bool) -> Ints:
    """Shift the multipoles `ell` to start at `first_ell`. Warn if their column `is_named` ℓ."""
    if is_named and ell.min() != first_ell:
        origin.warn(
            f"its column of ℓ starts at {ell.min()}, but {origin.option('first_ell')} = "
            f"{first_ell} is followed.",
            code="first-ell-contradicts-table",
        )
    return ell + (first_ell - int(ell.min()))


def _with_multipoles_along_rows(table: ParsedTable, origin: Origin) -> ParsedTable:
    """Return `table`, transposed if it has no names and only a few long lines."""
    row_count, width = table.rows.shape
    is_wide = row_count <= _MOST_ROWS_IF_TRANSPOSED and width >= _FEWEST_COLUMNS_IF_TRANSPOSED
    if not is_wide or table.names is not None:
        return table
    origin.note(
        "multipoles run along its lines; each line is read as a column.", code="table-transposed"
    )
    return replace(table, rows=table.rows.T)


def _checked_multipoles(column: Floats, origin: Origin) -> Ints:
    """Return a column of ℓ as integers, in its own order.

    Raises an `InputError` unless it is a range of whole multipoles without gaps or repeats.
    """
    remedy = (
        "give one row for every ℓ, as nothing is interpolated, and no profile by angle. If the "
        f"first column contains values, set {origin.option('first_ell')}"
    )
    is_valid = (column >= 0) & (column <= _LARGEST_MULTIPOLE)
    in_range = column[is_valid]
    is_valid[is_valid] = np.abs(in_range - np.round(in_range)) < 1e-6
    if not is_valid.all():
        first_invalid = column[~is_valid][0]
        raise origin.error(f"ℓ = {first_invalid:g} is not a whole multipole (binned?); {remedy}")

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
