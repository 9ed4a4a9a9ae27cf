"""Which column of a table gives ℓ, which only numbers the rows, and which is some other axis."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xmodal.core.types import CMB_FIELDS, Floats
from xmodal.errors import InputError
from xmodal.io.tables.column_names import is_multipole_name, named_pairs
from xmodal.io.tables.patterns import any_case
from xmodal.io.tables.table import ParsedTable, TableKind
from xmodal.storage.files import Origin

_FEWEST_POINTS_OF_GRID = 6
_GRID_TOLERANCE = 0.1  # of a step, which allows for the rounding of printed numbers
_LEAST_SPAN_OF_LOGARITHMIC_GRID = 100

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


class AxisColumns(NamedTuple):
    """The numbers of a table's column of ℓ and of its row index; None for one that it lacks."""

    ell: int | None
    row_index: int | None = None


def find_axis_columns(
    table: ParsedTable, given_names: Sequence[str], origin: Origin, *, has_first_ell: bool
) -> AxisColumns:
    """Find the column of ℓ and any row index: by `given_names`, the header, or else the values.

    Raises an `InputError` if the table runs over something else, by the name or by the values of
    its first column. That is not tested if the user has said at which ℓ the rows start, which
    `has_first_ell` tells.
    """
    has_values = table.rows.shape[1] > 1
    for names in (given_names, table.names or ()):
        for column, name in enumerate(names):
            # A lone column under the title "l" may just as well contain values.
            if is_multipole_name(name) and (has_values or _is_consecutive(table.rows[:, column])):
                has_index = column > 0 and _may_start_with_row_index(table)
                return AxisColumns(ell=column, row_index=0 if has_index else None)

    first_name = (given_names or table.names or [""])[0]
    may_be_other_axis = has_values and not has_first_ell
    if may_be_other_axis and _OTHER_AXIS_NAME.fullmatch(first_name):
        raise other_axis_error(origin, f"its first column is {first_name}")
    is_named_as_spectrum = bool(named_pairs(first_name, tuple(CMB_FIELDS)))
    expects_values = has_first_ell or is_named_as_spectrum or table.kind is TableKind.ARRAY
    axes = _guess_axis_columns(table, origin, expects_values=expects_values)

    first_column = table.rows[:, 0]
    is_unexplained = axes.ell is None and not is_named_as_spectrum
    if may_be_other_axis and is_unexplained and _is_grid(first_column):
        span = f"from {first_column[0]:g} to {first_column[-1]:g}"
        raise other_axis_error(origin, f"its first column rises in regular steps {span}")
    return axes


def other_axis_error(origin: Origin, evidence: str) -> InputError:
    """Return the error for a table that runs over something other than ℓ, given the `evidence`."""
    return origin.error(
        f"{evidence}, so it runs over an angle, a frequency or a wavenumber, not ℓ. Give a table "
        "by multipole; healpy.beam2bl makes one of a beam's profile. If its rows are multipoles "
        f"after all, set {origin.option('first_ell')} to that of the first"
    )


def _is_grid(column: Floats) -> bool:
    """Return whether a column rises evenly from about 0 or below, or evenly in its logarithm."""
    values = _safely_finite(column)
    if len(values) < _FEWEST_POINTS_OF_GRID or not (np.diff(values) > 0).all():
        return False
    if _is_evenly_spaced(values):
        return bool(values[0] <= 2 * (values[1] - values[0]))
    logarithms = np.log(values[values > 0])
    if len(logarithms) < _FEWEST_POINTS_OF_GRID:
        return False
    is_wide = np.ptp(logarithms) >= np.log(_LEAST_SPAN_OF_LOGARITHMIC_GRID)
    return bool(is_wide) and _is_evenly_spaced(logarithms)


def _is_evenly_spaced(values: Floats) -> bool:
    """Return whether rising `values` lie on a straight line, to a fraction of their step."""
    line, step = np.linspace(values[0], values[-1], len(values), retstep=True)
    return bool(np.abs(values - line).max() < _GRID_TOLERANCE * step)


def _may_start_with_row_index(table: ParsedTable) -> bool:
    """Return whether the first of several columns counts by one, with no name or an index's."""
    if table.rows.shape[1] <= 1 or not _is_consecutive(table.rows[:, 0]):
        return False
    return not table.names or bool(_ROW_INDEX_NAME.fullmatch(table.names[0]))


def _guess_axis_columns(table: ParsedTable, origin: Origin, *, expects_values: bool) -> AxisColumns:
    """Find the column of ℓ and any row index by their values, where no column is named ℓ.

    `expects_values` is true if the first column is more likely to contain values than multipoles.
    """
    width = table.rows.shape[1]
    first_column = table.rows[:, 0]
    starts_like_index = first_column[0] in (0, 1) if len(first_column) else False
    may_be_index = _may_start_with_row_index(table)

    # A later column that counts by one is ℓ, unless the first is a better candidate.
    later_counters = [n for n in range(1, width) if _is_consecutive(table.rows[:, n])]
    if later_counters and width > 2:
        ell_column = later_counters[0]
        if not _is_consecutive(first_column):
            return AxisColumns(ell_column)
        if may_be_index or starts_like_index:
            origin.convert(
                f"its first column is an index of rows, and column {ell_column + 1} is ℓ."
            )
            return AxisColumns(ell_column, row_index=0)

    if may_be_index and table.names and starts_like_index:
        return AxisColumns(ell=0, row_index=0)

    # Binned or damaged multipoles are recognised too, so that they are refused and not read as
    # values. But a D_ℓ also rises by more than 1 in each row, after its zeros at ℓ = 0 and 1.
    is_whole = np.array_equal(first_column, np.round(first_column))
    starts_like_dl = not first_column[:2].any() and (not is_whole or (first_column[2:3] > 2).any())
    may_be_values = starts_like_dl or (expects_values and not is_whole)
    may_be_irregular = width > 1 and first_column.any() and not may_be_values
    is_ell = _resembles_multipoles if may_be_irregular else _is_consecutive
    return AxisColumns(ell=0 if is_ell(first_column) else None)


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
