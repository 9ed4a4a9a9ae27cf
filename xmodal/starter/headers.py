"""What the file of a map says of itself, and what it leaves to be guessed."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from xmodal.core.grids.pixels import Healpix, Pixelisation
from xmodal.core.types import Floats
from xmodal.errors import InputError
from xmodal.io.fits import number, open_fits
from xmodal.io.maps.ordering import fits_ordering
from xmodal.io.maps.pixel_table import PixelTable
from xmodal.io.maps.pixels import open_pixels
from xmodal.io.maps.skies import inspect_sky
from xmodal.io.maps.weight_forms import kind_of
from xmodal.io.tables.curves import read_beam
from xmodal.sky.beam import gaussian_beam

# Each with the arcminutes in its usual unit, and in one that is also met with.
_BEAM_KEYWORDS = {"RESOLN": (1,), "FWHM": (60, 1), "BEAMFWHM": (1, 60), "BMAJ": (60,)}
_WIDEST_BEAM = 1200  # arcmin


class StatedBeam(NamedTuple):
    """A FWHM in arcmin, or the number of an HDU of the map's file; `where` it is stated."""

    where: str
    fwhm: float = 0.0
    hdu: int | None = None

    def curve(self, url: str, field: str, lmax: int) -> Floats:
        """b_ℓ, which is zero where a table has ended."""
        if self.hdu is None:
            return gaussian_beam(self.fwhm, lmax, polarised=field != "T")
        values = read_beam(url, field, hdu=self.hdu, key="the beam").values[: lmax + 1]
        return np.pad(np.nan_to_num(values), (0, lmax + 1 - len(values)))


@dataclass(frozen=True)
class Header:
    """Of one map. `ordering` is a guess where the file states none, and else None.

    `columns` says which kinds of other maps, such as "mask" and "hits", the file holds too.
    """

    url: str
    pixelisation: Pixelisation
    coordinates: str | None
    fields: tuple[str, ...]
    ordering: str | None
    has_units: bool
    has_convention: bool
    beams: tuple[StatedBeam, ...]
    columns: frozenset[str | None]


def read_header(url: str) -> Header:
    """Refuse a file that holds no map of the temperature."""
    table = open_pixels(url, key="the map", need_ordering=False)
    ordering = guess_ordering(url, "the map")
    options: dict[str, Any] = {"key": "data.maps", "ordering": ordering}
    inspect_sky(url, ["T"], units="uK", **options)

    def is_readable(fields: str, **more: str) -> bool:
        with contextlib.suppress(InputError):
            return bool(inspect_sky(url, list(fields), **options, **more))
        return False

    return Header(
        url,
        table.pixelisation,
        table.coordinates,
        ("T", "E") if is_readable("TE", units="uK") else ("T",),
        ordering,
        has_units=is_readable("T"),
        has_convention=bool(table.keyword("POLCCONV", "POLCONV", "POL_CONV")),
        beams=tuple(_stated_beams(table)),
        columns=frozenset(map(kind_of, table.names)),
    )


def guess_ordering(url: str, key: str) -> str | None:
    """That in which a HEALPix map is smooth, if its file states none."""
    table = open_pixels(url, key=key, need_ordering=False)
    if table.ordering or not isinstance(table.pixelisation, Healpix):
        return None
    (values,) = open_pixels(url, key=key, ordering="ring").read([0], [1.0], np.float32)
    is_nested = fits_ordering(values, table.pixelisation.nside, read_as="ring") is False
    return "nested" if is_nested else "ring"


def _stated_beams(table: PixelTable) -> Iterator[StatedBeam]:
    if table.hdu is None:
        return
    with open_fits(table.origin) as file:
        extensions = [own for own in file.hdus() if "BEAM" in own.keyword("EXTNAME").upper()]
    for own in extensions:
        with contextlib.suppress(InputError):  # the power then gives the beam
            beam = StatedBeam(f"HDU {own.number} of the map's file", hdu=own.number)
            beam.curve(table.origin.url, "T", 2)
            yield beam
    for keyword, scales in _BEAM_KEYWORDS.items():
        for fwhm in (scale * number(table.keyword(keyword), 0) for scale in scales):
            if 0 < fwhm < _WIDEST_BEAM:
                yield StatedBeam(f"{keyword} in the header", float(f"{fwhm:.6g}"))
