"""The reader of masks, hit counts and noise variances by pixel."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from xmodal.core.grids.pixels import Healpix, Pixelisation
from xmodal.core.types import CMB_FIELDS, POLARISATION, Floats
from xmodal.io.maps.ordering import OrderingVerdict, judge_ordering
from xmodal.io.maps.pixel_table import PixelTable
from xmodal.io.maps.pixels import open_pixels
from xmodal.io.maps.weight_forms import Conversion, applies_to, column_kind, find_conversion
from xmodal.storage.files import Noted

WeightKind = Literal["mask", "hits", "variance"]

# The kinds of column that can provide each kind of map, with the most suitable first.
_NOISE_KINDS = ("variance", "inverse", "rms", "inverse rms")
_SUITABLE_KINDS = {"mask": ("mask",), "hits": ("hits", *_NOISE_KINDS), "variance": _NOISE_KINDS}

# A smoothed mask rings beyond [0, 1]. A larger overshoot than these gets a note, a warning, and an
# error.
_OVERSHOOT_TO_NOTE = 1e-5
_OVERSHOOT_TO_WARN = 0.02
_OVERSHOOT_TO_REFUSE = 0.2

_SAYS_ONE_IS_MASKED = re.compile(r"\b1\W+(?:is |means )?(?:masked|bad|excl)")


@dataclass(frozen=True)
class Weights(Noted[Floats]):
    """A float32 map on the grid of its `pixelisation`, in the frame `coordinates` if stated."""

    pixelisation: Pixelisation
    coordinates: str | None


class _Candidates(NamedTuple):
    """The columns that may provide a map, and whether two of them would be those of Q and U."""

    columns: list[int]
    are_q_and_u: bool = False


def read_weights(
    url: Any,
    field: str,
    *,
    kind: WeightKind,
    key: str,
    column: str | int | None = None,
    form: str | None = None,
    units: str | None = None,
    hdu: int | str | None = None,
    ordering: str | None = None,
    onto: Pixelisation | None = None,
    beside_nested: bool = False,
) -> Weights:
    """Read the mask, the hit count or the noise variance in µK² of `field`.

    Unobserved pixels are 0 in masks and hits, and NaN in variances. The variance of E and B is the
    mean of those of Q and U.

    Parameters
    ----------
    url, key, hdu, ordering
        A file or an array, and how to open it, as for `open_pixels`.
    column
        A name, or a number from 1. By default it is chosen by the names of the columns.
    form, units
        What a map of the noise contains and in which temperature unit, where the header does not
        say.
    onto
        An image is cropped or padded to this one, if their pixels are the same.
    beside_nested
        Whether the user has said that the sky maps are NESTED. This map may then be so too.
    """
    table = open_pixels(url, key=key, hdu=hdu, ordering=ordering).onto(onto)
    if column is None:
        columns = _choose_columns(table, field, kind)
        _note_columns(table, columns, field, kind)
    else:
        columns = [table.find_column(column)]
    if kind == "mask":
        conversions = [Conversion()]
    else:
        conversions = [
            find_conversion(table, index, field, kind=kind, form=form, units=units)
            for index in columns
        ]

    maps = table.read(columns, [conversion.scale for conversion in conversions], np.float32)
    for values in maps:
        _check_range(values, kind, table)
    _check_ordering(maps[0], table, beside_nested=beside_nested)
    maps = [
        conversion.apply_to_scaled(values, table.pixelisation)
        for conversion, values in zip(conversions, maps, strict=True)
    ]
    values = maps[0] if len(maps) == 1 else (maps[0] + maps[1]) / 2
    if kind != "variance":
        values[np.isnan(values)] = 0
    return Weights(values, tuple(table.origin.notes), table.pixelisation, table.coordinates)


def _choose_columns(table: PixelTable, field: str, kind: WeightKind) -> list[int]:
    """Return the one column that provides this `kind` of map, or for noise the two of Q and U.

    Otherwise several candidates are accepted only if their values are identical.
    """
    columns, are_q_and_u = _candidate_columns(table, field, kind)
    if kind != "mask" and are_q_and_u and len(columns) == 2:
        return columns
    if not columns or not _are_identical(table, columns):
        raise table.column_error(f"which column is the {kind} of {field} cannot be told")
    return columns[:1]


def _candidate_columns(table: PixelTable, field: str, kind: WeightKind) -> _Candidates:
    """Return the columns whose names fit this `kind` of map for `field` best.

    Among the columns of the most suitable kind, a CMB field takes those that are marked as for
    the temperature or for the polarisation, as it needs.
    """
    columns = _columns_of_best_kind(table, kind)
    if not columns:
        return _candidates_named_as_skies(table, field)
    is_polarised = field in POLARISATION
    needed = "polarisation" if is_polarised else "temperature"
    marks = {column: applies_to(table.names[column]) for column in columns}
    marked_as_needed = [column for column in columns if marks[column] == needed]
    if marked_as_needed and field in CMB_FIELDS:
        return _Candidates(marked_as_needed, are_q_and_u=is_polarised)
    if kind == "variance" and not marked_as_needed and any(marks.values()):
        return _Candidates([])  # the variance of T is not that of E, nor the reverse
    return _Candidates(columns)


def _columns_of_best_kind(table: PixelTable, kind: WeightKind) -> list[int]:
    """Return the columns of the first of `_SUITABLE_KINDS[kind]` that the table has, if any."""
    kinds = [column_kind(name) for name in table.names]
    for suitable in _SUITABLE_KINDS[kind]:
        if suitable in kinds:
            return [column for column, named_kind in enumerate(kinds) if named_kind == suitable]
    return []


def _candidates_named_as_skies(table: PixelTable, field: str) -> _Candidates:
    """Return the columns that may provide the mask or noise of `field`, if none is named as such.

    healpy names the columns of any file as if they were Stokes parameters. So those of the field,
    or of Q and U, are tried first; and then all that are not a mask, hits or a variance.
    """
    if columns := table.named(field):
        return _Candidates(columns)
    if field in POLARISATION:
        columns = table.named("Q") + table.named("U")
        if columns:
            return _Candidates(columns, are_q_and_u=True)
    excluded = ("mask", "hits", "variance")
    columns = [n for n, name in enumerate(table.names) if column_kind(name) not in excluded]
    return _Candidates(columns)


def _are_identical(table: PixelTable, columns: Sequence[int]) -> bool:
    """Return whether all `columns` have the same values, reading them in pairs."""
    pairs = (table.read([columns[0], other], [1, 1], np.float32) for other in columns[1:])
    return all(np.array_equal(first, other, equal_nan=True) for first, other in pairs)


def _note_columns(table: PixelTable, columns: Sequence[int], field: str, kind: WeightKind) -> None:
    """Note which `columns` were chosen for the user, if the table has more than one."""
    if len(table.names) > 1:
        names = " and ".join(table.names[column] or str(column + 1) for column in columns)
        used = f"the mean of {names}" if len(columns) > 1 else f"column {names}"
        table.origin.note(f"{used} is the {kind} of {field}.", code="weight-column-chosen")


def _check_range(values: Floats, kind: WeightKind, table: PixelTable) -> None:
    """Refuse values that this `kind` of map cannot have. Clip a mask to [0, 1], in place."""
    origin = table.origin
    lowest = np.nanmin(values, initial=np.inf)
    highest = np.nanmax(values, initial=-np.inf)
    remedy = f"check the file and {origin.option('column')}"
    if kind == "mask":
        span = f"runs from {lowest:.6g} to {highest:.6g}"
        overshoot = max(-lowest, highest - 1)
        if overshoot > _OVERSHOOT_TO_REFUSE:
            raise origin.error(f"a mask must lie in [0, 1], but this {span}; {remedy}")
        if overshoot > _OVERSHOOT_TO_NOTE:
            report = origin.warn if overshoot > _OVERSHOOT_TO_WARN else origin.note
            report(
                f"the mask {span}, as a smoothed one does, and is clipped to [0, 1].",
                code="mask-clipped",
            )
        np.clip(values, 0, 1, out=values)
        if _SAYS_ONE_IS_MASKED.search(table.comments):
            origin.warn(
                "its header says that 1 is masked, but the sky is used where it is 1.",
                code="mask-may-be-inverted",
            )
    elif lowest < 0:
        raise origin.error(f"{kind} cannot be negative, but reach {lowest:.3g}; {remedy}")
    if highest <= 0:
        raise origin.error(f"no pixel of this {kind} map is above 0 where the maps are; {remedy}")


def _check_ordering(values: Floats, table: PixelTable, *, beside_nested: bool) -> None:
    """Test by its `values` that a HEALPix map was read in the right ordering.

    A wrong ordering is an error if RING was only assumed, and a warning if it was stated. If the
    values do not tell, an assumed RING gets a warning when the sky maps are NESTED.
    """
    if not isinstance(table.pixelisation, Healpix):
        return
    origin = table.origin
    is_assumed = not table.ordering
    read_as = table.ordering or "ring"
    other = "nested" if read_as == "ring" else "ring"
    remedy = f'give {origin.key} as {{ file = ..., ordering = "{other}" }}, or as "{read_as}"'
    verdict = judge_ordering(values, table.pixelisation.nside, read_as=read_as)
    if verdict is OrderingVerdict.WRONG:
        fact = f"it is read as {read_as.upper()}, but its values are smooth only as {other.upper()}"
        if is_assumed:
            raise origin.error(f"{fact}; {remedy}")
        origin.warn(f"{fact}; check its ordering.", code="ordering-contradicted")
    elif verdict is OrderingVerdict.UNDECIDED and is_assumed and beside_nested:
        is_constant = np.ptp(values) == 0  # and so the same in both orderings
        if not is_constant:
            origin.warn(
                f"it is read as RING, though the maps are NESTED; {remedy}.",
                code="ordering-assumed",
            )
