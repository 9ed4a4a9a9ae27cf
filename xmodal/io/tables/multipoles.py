"""Tables with one row per multipole: finding the column of ℓ, and indexing the others by it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from xmodal.core.types import Floats, Ints
from xmodal.io.arrays import origin_of
from xmodal.io.tables.column_names import has_multipole_name, is_multipole_name
from xmodal.io.tables.patterns import any_case
from xmodal.io.tables.table import ParsedTable, TableKind, read_table
from xmodal.storage.files import Origin

_LARGEST_MULTIPOLE = 10**6
_MOST_COLUMNS_LISTED = 12  # in a message

# An unnamed table with so few rows and so many columns has its multipoles along the lines.
_MOST_ROWS_IF_TRANSPOSED = 8
_FEWEST_COLUMNS_IF_TRANSPOSED = 13

_ROW_INDEX_NAME = any_case(
    r"""
    | unnamed .*                                    # no name at all, or pandas' Unnamed: 0
    | ind (?: ex )? | idx? | rows? | no \.? | i
    | level_0                                       # from pandas' reset_index
    """
)
_OTHER_AXIS_NAME = any_case(
    r"""
    (?: theta | θ | angle | radius | freq (?: uency )? | nu | k )
    (?! [a-z] ) .*                                  # theta [deg], k_Mpc; but not kappa
    """
)


@dataclass(frozen=True)
class MultipoleTable:
    """An input table whose columns are indexed by ℓ. Columns are numbered from 0, as in the file.

    Attributes
    ----------
    columns
        The values, shape (column, ℓ), from ℓ = 0, with NaN where the table has no row.
    ell_column
        The column that gives ℓ; None if the rows are taken to count from ℓ = 0.
    index_column
        A column that only numbers the rows, as pandas writes it; None if there is none. It is also
        the `ell_column` if the table has no better one.
    parsed
        The table as it was read.
    origin
        The source, which collects the remarks about it.
    """

    columns: Floats
    ell_column: int | None
    index_column: int | None
    parsed: ParsedTable
    origin: Origin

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
        return self.ell_column in (None, self.index_column)

    @property
    def is_ell_named(self) -> bool:
        """Whether the header calls a column ℓ."""
        return has_multipole_name(self.names)

    def name(self, column: int) -> str:
        """Return a column's name, or "" if the table has no names."""
        return self.names[column] if self.names else ""

    def unit(self, column: int) -> str:
        """Return the unit that a FITS header or an astropy quantity gives a column, or ""."""
        return self.parsed.units[column] if self.parsed.units else ""

    def label(self, column: int) -> str:
        """Return a column's name and unit, as far as the table has them, joined by a space."""
        parts = []
        if self.names:
            parts.append(self.name(column))
        if self.parsed.units:
            parts.append(self.unit(column))
        return " ".join(parts)

    def are_equal(self, column: int, other: int) -> bool:
        """Return whether two columns have the same values, and lack the same multipoles."""
        return np.array_equal(self.columns[column], self.columns[other], equal_nan=True)

    def list_value_columns(self) -> str:
        """Return the value columns by number, from 1, and by name, for messages: "2 TT, 3 EE"."""
        entries = [f"{column + 1} {self.name(column)}".strip() for column in self.value_columns]
        listed = ", ".join(entries[:_MOST_COLUMNS_LISTED])
        return f"{listed}, ..." if len(entries) > _MOST_COLUMNS_LISTED else listed

    def warn_of_shifted_rows(self, evidence: str) -> None:
        """Warn that the first row may belong to another ℓ than was assumed, given `evidence`."""
        first_ell = int(np.argmax(np.isfinite(self.columns).any(axis=0)))
        if self.ell_column is None:
            cause = "it has no column of ℓ"
        else:
            cause = "its first column may be an index of rows"
        self.origin.warn(
            f"{cause}, so its first row is taken as the multipole ell = {first_ell}, but "
            f"{evidence}. If it starts at ell = 2, add a column named ell, or two rows before the "
            "first.",
            code="multipoles-may-be-shifted",
        )


class _AxisColumns(NamedTuple):
    """The numbers of a table's column of ℓ and of its row index; None for one that it lacks."""

    ell: int | None
    row_index: int | None = None


def read_multipole_table(
    source: Any, *, columns: Sequence[str] | None = None, hdu: str | int | None = None, key: str
) -> MultipoleTable:
    """Read a file or an array that has one row for each multipole, and index it by ℓ.

    Parameters
    ----------
    source, hdu, key
        As in `read_table`.
    columns
        The user's name for each column of the file. Here they only say which column is ℓ.
    """
    origin = origin_of(source, key)
    table = read_table(source, hdu=hdu, key=key)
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

    axes = _find_axis_columns(table, columns or (), origin)
    if axes.ell is None:
        origin.note(
            "it has no column of ℓ; the first row is taken as ℓ = 0.", code="no-multipole-column"
        )
        return MultipoleTable(table.rows.T.copy(), axes.ell, axes.row_index, table, origin)
    if width == 1:
        raise origin.error("it has a column of multipoles and nothing else; check the delimiter")
    ell = _checked_multipoles(table.rows[:, axes.ell], origin)
    values = np.full((width, ell.max() + 1), np.nan)
    values[:, ell] = table.rows.T
    return MultipoleTable(values, axes.ell, axes.row_index, table, origin)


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


def _find_axis_columns(
    table: ParsedTable, given_names: Sequence[str], origin: Origin
) -> _AxisColumns:
    """Find the column of ℓ and any row index: by `given_names`, the header, or else the values."""
    has_values = table.rows.shape[1] > 1
    for names in (given_names, table.names or ()):
        for column, name in enumerate(names):
            # A lone column under the title "l" may just as well contain values.
            if is_multipole_name(name) and (has_values or _is_consecutive(table.rows[:, column])):
                has_index = column > 0 and _may_start_with_row_index(table)
                return _AxisColumns(ell=column, row_index=0 if has_index else None)
    if table.names and has_values and _OTHER_AXIS_NAME.fullmatch(table.names[0]):
        raise origin.error(f"it runs over {table.names[0]}, not ℓ; give a table by multipole")
    return _guess_axis_columns(table, origin)


def _may_start_with_row_index(table: ParsedTable) -> bool:
    """Return whether the first of several columns counts by one, with no name or an index's."""
    if table.rows.shape[1] <= 1 or not _is_consecutive(table.rows[:, 0]):
        return False
    return not table.names or bool(_ROW_INDEX_NAME.fullmatch(table.names[0]))


def _guess_axis_columns(table: ParsedTable, origin: Origin) -> _AxisColumns:
    """Find the column of ℓ and any row index by their values, where no column is named ℓ."""
    width = table.rows.shape[1]
    first_column = table.rows[:, 0]
    starts_like_index = first_column[0] in (0, 1) if len(first_column) else False
    may_be_index = _may_start_with_row_index(table)

    # A later column that counts by one is ℓ, unless the first is a better candidate.
    later_counters = [n for n in range(1, width) if _is_consecutive(table.rows[:, n])]
    if later_counters and width > 2:
        ell_column = later_counters[0]
        if not _is_consecutive(first_column):
            return _AxisColumns(ell_column)
        if may_be_index or starts_like_index:
            origin.convert(
                f"its first column is an index of rows, and column {ell_column + 1} is ℓ."
            )
            return _AxisColumns(ell_column, row_index=0)

    if may_be_index and table.names and starts_like_index:
        return _AxisColumns(ell=0, row_index=0)

    # Binned or damaged multipoles are recognised too, so that they are refused and not read as
    # values. But an array is mostly all values, and a D_ℓ also rises by more than 1 in each row.
    may_be_irregular = (
        width > 1
        and (table.kind is not TableKind.ARRAY or np.all(first_column % 1 == 0))
        and first_column.any()
    )
    is_ell = _resembles_multipoles if may_be_irregular else _is_consecutive
    return _AxisColumns(ell=0 if is_ell(first_column) else None)


def _is_consecutive(column: Floats) -> bool:
    """Return whether a column has two or more finite values, which rise in steps of exactly 1."""
    values = _safely_finite(column)
    return len(values) >= 2 and bool((np.diff(values) == 1).all())


def _resembles_multipoles(column: Floats) -> bool:
    """Return whether a column may be meant as ℓ, even if it is binned, shuffled or damaged.

    That is so if it is mostly whole numbers that vary, or if it typically rises by 1 or more.
    """
    values = _safely_finite(column)
    if len(values) < 2:
        return True
    is_mostly_whole = np.mean(values == np.round(values)) > 0.9
    if is_mostly_whole and len(np.unique(values)) > len(values) / 3:
        return True
    return bool(np.median(np.diff(values)) >= 1)


def _safely_finite(column: Floats) -> Floats:
    """Return the values of a column that are finite, and small enough to have finite steps."""
    return column[np.abs(column) < 1e300]


def _checked_multipoles(column: Floats, origin: Origin) -> Ints:
    """Return a column of ℓ as integers, in its own order.

    Raises an `InputError` unless it is a range of whole multipoles without gaps or repeats.
    """
    remedy = "give one row for every ℓ, as nothing is interpolated"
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
