"""Masks, hit counts and noise variances by pixel."""

import re
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from xmodal.core.grids.pixels import Healpix, Pixelisation
from xmodal.core.types import CMB_FIELDS, Floats
from xmodal.io.maps.ordering import fits_ordering
from xmodal.io.maps.pixel_table import PixelTable
from xmodal.io.maps.pixels import open_pixels
from xmodal.io.maps.weight_forms import Form, find_form, is_of_polarisation, kind_of
from xmodal.storage.files import Noted

Kind = Literal["mask", "hits", "variance"]

_ROUNDING, _NOTABLE_RINGING, _MOST_RINGING = 1e-5, 0.02, 0.2


@dataclass(frozen=True)
class Weights(Noted[Floats]):
    """A float32 map on the grid of its `pixelisation`, in the frame `coordinates` if stated."""

    pixelisation: Pixelisation
    coordinates: str | None


def read_weights(
    url: Any,
    field: str,
    *,
    kind: Kind,
    key: str,
    column: str | int | None = None,
    form: str | None = None,
    units: str | None = None,
    onto: Pixelisation | None = None,
    beside_nested: bool = False,
    **opening: Any,
) -> Weights:
    """The mask, the hit count or the variance in µK² of `field`, from a file or an array.

    Unobserved pixels are 0 in masks and hits, and NaN in variances. The variance of E and B is the
    mean of those of Q and U.

    Parameters
    ----------
    column
        A name, or a number from 1.
    form, units
        What a map of the noise holds and in which temperature unit, where the header does not say.
    onto
        An image is cropped or padded to this one, if their pixels are the same.
    beside_nested
        Whether the user has said that the sky maps are NESTED.
    opening
        The `hdu` and the `ordering`.
    """
    table = open_pixels(url, key=key, **opening).onto(onto)
    origin = table.origin
    columns = _choose(table, field, kind) if column is None else [table.requested(column)]
    if column is None and len(table.names) > 1:
        names = " and ".join(table.names[n] or str(n + 1) for n in columns)
        used = f"the mean of {names}" if len(columns) > 1 else f"column {names}"
        origin.note(f"{used} is the {kind} of {field}.")
    forms = [
        Form() if kind == "mask" else find_form(table, n, field, kind, form, units) for n in columns
    ]
    maps = table.read(columns, [own.scale for own in forms], np.float32)
    for values in maps:
        _check_range(values, kind, table)
    _check_ordering(maps[0], table, beside_nested)
    values, *others = (own.convert(m, table) for own, m in zip(forms, maps, strict=True))
    if others:
        values = (values + others[0]) / 2
    if kind != "variance":
        values[np.isnan(values)] = 0
    return Weights(values, tuple(origin.notes), table.pixelisation, table.coordinates)


def _choose(table: PixelTable, field: str, kind: Kind) -> list[int]:
    """One column, or the two of Q and U."""
    polarised, kinds = field in ("E", "B"), list(map(kind_of, table.names))
    noises = ["variance", "inverse", "rms", "inverse rms"]
    choices = {"mask": ["mask"], "hits": ["hits", *noises], "variance": noises}[kind]
    held = next((own for own in choices if own in kinds), "")
    found = [n for n, own in enumerate(kinds) if own == held]
    is_pair = False
    if own := [n for n in found if is_of_polarisation(table.names[n]) is polarised]:
        found, is_pair = (own, polarised) if field in CMB_FIELDS else (found, False)
    elif kind == "variance" and any(is_of_polarisation(table.names[n]) is not None for n in found):
        found = []
    elif not found:  # healpy names the columns of any file as if they were Stokes parameters
        stokes = table.named("Q") + table.named("U") if polarised else []
        found, is_pair = table.named(field) or stokes, not table.named(field) and bool(stokes)
        found = found or [
            n for n, own in enumerate(kinds) if own not in ("mask", "hits", "variance")
        ]
    if kind != "mask" and is_pair and len(found) == 2:
        return found
    if not found or not _identical(table, found):
        raise table.ask_for_column(f"which column is the {kind} of {field} cannot be told")
    return found[:1]


def _identical(table: PixelTable, columns: list[int]) -> bool:
    pairs = (table.read([columns[0], other], [1, 1], np.float32) for other in columns[1:])
    return all(np.array_equal(first, other, equal_nan=True) for first, other in pairs)


def _check_range(values: Floats, kind: Kind, table: PixelTable) -> None:
    """Refuse values that this kind cannot have, and clip a mask that rings."""
    low, high = np.nanmin(values, initial=np.inf), np.nanmax(values, initial=-np.inf)
    origin, remedy = table.origin, f"check the file and {table.origin.option('column')}"
    if kind == "mask":
        span, excess = f"runs from {low:.6g} to {high:.6g}", max(-low, high - 1)
        if excess > _MOST_RINGING:
            raise origin.error(f"a mask must lie in [0, 1], but this {span}; {remedy}")
        if excess > _ROUNDING:
            say = origin.warn if excess > _NOTABLE_RINGING else origin.note
            say(f"the mask {span}, as a smoothed one does, and is clipped to [0, 1].")
        np.clip(values, 0, 1, out=values)
        if table.hdu and re.search(r"\b1\W+(?:is |means )?(?:masked|bad|excl)", table.hdu.comments):
            origin.warn("its header says that 1 is masked, but the sky is used where it is 1.")
    elif low < 0:
        raise origin.error(f"{kind} cannot be negative, but reach {low:.3g}; {remedy}")
    if high <= 0:
        raise origin.error(f"no pixel of this {kind} map is above 0 where the maps are; {remedy}")


def _check_ordering(values: Floats, table: PixelTable, beside_nested: bool) -> None:
    if not isinstance(table.pixelisation, Healpix):
        return
    origin, read_as = table.origin, table.ordering or "ring"
    fits = fits_ordering(values, table.pixelisation.nside, read_as=read_as)
    other = "nested" if read_as == "ring" else "ring"
    fact = f"it is read as {read_as.upper()}, but its values are smooth only as {other.upper()}"
    remedy = f'give {origin.key} as {{ file = ..., ordering = "{other}" }}, or as "{read_as}"'
    if fits is False and not table.ordering:
        raise origin.error(f"{fact}; {remedy}")
    if fits is False:
        origin.warn(f"{fact}; check its ordering.")
    elif fits is None and beside_nested and not table.ordering and np.ptp(values) != 0:
        origin.warn(f"it is read as RING, though the maps are NESTED; {remedy}.")
