"""What the file of a map states about it, and what it leaves to be guessed."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xmodal.core.grids.pixels import Healpix, Pixelisation
from xmodal.core.types import Floats
from xmodal.errors import InputError
from xmodal.io.fits import number, open_fits
from xmodal.io.maps.ordering import OrderingVerdict, judge_ordering
from xmodal.io.maps.pixel_table import PixelTable
from xmodal.io.maps.pixels import open_pixels
from xmodal.io.maps.skies import inspect_sky
from xmodal.io.maps.weight_forms import column_kind
from xmodal.io.tables.curves import read_beam
from xmodal.sky.beam import gaussian_beam
from xmodal.starter.fit import WIDEST_FWHM

# The keywords that state a FWHM, each with the arcminutes in its usual unit, and in any other
# unit that it is also written in.
_ARCMIN_PER_UNIT = {"RESOLN": (1,), "FWHM": (60, 1), "BEAMFWHM": (1, 60), "BMAJ": (60,)}


class StatedBeam(NamedTuple):
    """A beam that a map's file states: a Gaussian of `fwhm` arcmin, or a table in the HDU `hdu`.

    `source` says in words where it is stated.
    """

    source: str
    fwhm: float = 0.0
    hdu: int | None = None

    def transfer(self, url: str, field: str, lmax: int) -> Floats:
        """Return b_ℓ of `field` up to `lmax`. A table is read from `url`, and padded with zeros."""
        if self.hdu is None:
            return gaussian_beam(self.fwhm, lmax, polarised=field != "T")
        values = read_beam(url, field, hdu=self.hdu, key="the beam").values[: lmax + 1]
        return np.pad(np.nan_to_num(values), (0, lmax + 1 - len(values)))


@dataclass(frozen=True)
class Header:
    """What the file of one map states.

    Attributes
    ----------
    fields
        T, and also E if the file has polarisation.
    guessed_ordering
        "ring" or "nested" for a HEALPix map that states no ordering, and otherwise None.
    has_units, has_convention
        Whether it states a known temperature unit, and a convention for the sign of U.
    beams
        All the beams that it may mean, since the unit of a FWHM can be in doubt.
    has_mask, has_hits
        Whether it also has a column of a mask, and one of hit counts.
    """

    url: str
    pixelisation: Pixelisation
    coordinates: str | None
    fields: tuple[str, ...]
    guessed_ordering: str | None
    has_units: bool
    has_convention: bool
    beams: tuple[StatedBeam, ...]
    has_mask: bool
    has_hits: bool


def read_header(url: str) -> Header:
    """Describe the map at `url`. Refuse a file that contains no map of the temperature."""
    table = open_pixels(url, key="the map", need_ordering=False)
    ordering = guess_ordering(url, "the map")
    # Any unit will do here: it only keeps the lack of one from being an error.
    inspect_sky(url, ["T"], key="data.maps", units="uK", ordering=ordering)
    has_polarisation = _is_readable(url, ["T", "E"], units="uK", ordering=ordering)
    column_kinds = {column_kind(name) for name in table.names}
    return Header(
        url=url,
        pixelisation=table.pixelisation,
        coordinates=table.coordinates,
        fields=("T", "E") if has_polarisation else ("T",),
        guessed_ordering=ordering,
        has_units=_is_readable(url, ["T"], units=None, ordering=ordering),
        has_convention=bool(table.polarisation_convention),
        beams=(*_tabulated_beams(table), *_gaussian_beams(table)),
        has_mask="mask" in column_kinds,
        has_hits="hits" in column_kinds,
    )


def guess_ordering(url: str, key: str) -> str | None:
    """Guess the ordering of a HEALPix map from the smoothness of its first column.

    Return None if the file states its ordering or is a CAR image, and "ring" if the values do not
    tell. `key` names the map in errors.
    """
    table = open_pixels(url, key=key, need_ordering=False)
    if table.ordering or not isinstance(table.pixelisation, Healpix):
        return None
    (values,) = open_pixels(url, key=key, ordering="ring").read([0], [1.0], np.float32)
    verdict = judge_ordering(values, table.pixelisation.nside, read_as="ring")
    return "nested" if verdict is OrderingVerdict.WRONG else "ring"


def _is_readable(
    url: str, fields: Sequence[str], *, units: str | None, ordering: str | None
) -> bool:
    """Return whether a file's headers allow `fields` to be read from it with these options."""
    try:
        inspect_sky(url, fields, key="data.maps", units=units, ordering=ordering)
    except InputError:
        return False
    return True


def _tabulated_beams(table: PixelTable) -> Iterator[StatedBeam]:
    """Yield a beam for each readable HDU of a map's file that has BEAM in its name."""
    if table.hdu is None:
        return
    with open_fits(table.origin) as file:
        hdus = [hdu for hdu in file.hdus() if "BEAM" in hdu.keyword("EXTNAME").upper()]
    for hdu in hdus:
        beam = StatedBeam(f"HDU {hdu.number} of the map's file", hdu=hdu.number)
        try:
            beam.transfer(table.origin.url, "T", lmax=2)
        except InputError:
            continue  # the beam can still be fitted to the power
        yield beam


def _gaussian_beams(table: PixelTable) -> Iterator[StatedBeam]:
    """Yield a beam for each FWHM in a map's header, in each unit that makes it plausible."""
    for keyword, scales in _ARCMIN_PER_UNIT.items():
        for scale in scales:
            fwhm = scale * number(table.keyword(keyword), 0)
            if 0 < fwhm < WIDEST_FWHM:
                yield StatedBeam(f"{keyword} in the header", float(f"{fwhm:.6g}"))
