"""One interface to columns of pixel values, whether in a FITS table, an image or an array."""

import math
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from xmodal.core.grids.pixels import Car, Pixelisation
from xmodal.core.types import Floats, Ints
from xmodal.io.fits import Hdu, number
from xmodal.io.units import is_stated
from xmodal.storage.files import Origin

FRAME_CODES = {"galactic": "G", "equatorial": "C", "ecliptic": "E"}
"""The value of the keyword COORDSYS for each coordinate system."""

UNSEEN_THRESHOLD = 1e20
"""Larger magnitudes are HEALPix's UNSEEN (−1.6375e30), even if rounded, rescaled or negated."""

_BAD_DATA_TOLERANCE = 1e-6  # relative
_FRAME_PATTERNS = {
    "galactic": r"G|GAL.*",
    "equatorial": r"C|Q|CEL.*|EQU.*|ICRS|FK5|J2000|RA.?DEC",
    "ecliptic": r"E|ECL.*",
}
# The usual names of columns, as patterns for `PixelTable.matching`.
_COMPONENT_PATTERNS = {
    "T": r"(?:STOKES)?[IT](?:STOKES|MAP)?|TEMP(?:ERATURE)?|INTENSITY|SIGNAL",
    "Q": r"(?:STOKES)?Q(?:STOKES|MAP|POL.*)?",
    "U": r"(?:STOKES)?U(?:STOKES|MAP|POL.*)?",
    "E": r"E(?:MODES?|MAP)?",
    "B": r"B(?:MODES?|MAP)?",
}
_PLACEHOLDER_PATTERN = r"(?:COL(?:UMN)?|UNKNOWN|FIELD|F)?\d*"


class Block(NamedTuple):
    """The `values` of one `column` at some `pixels` of the grid. The receiver may change them."""

    column: int
    pixels: Ints | slice
    values: Floats


@dataclass(frozen=True)
class PixelTable:
    """Columns of pixel values, described but not yet read. The planes of an image are columns.

    Columns are indexed from 0 here, and numbered from 1 for the user.

    Attributes
    ----------
    names, units
        The name and the unit of each column, as they are written; empty where there is none.
    blocks
        `blocks(columns, pixelisation)` reads those columns, and places them on that grid.
    hdu
        The source of header keywords; None for an array.
    coordinates
        "galactic", "equatorial" or "ecliptic", if it is stated.
    ordering
        "ring" or "nested", if it is stated for a HEALPix map. `read` always returns RING.
    """

    origin: Origin
    pixelisation: Pixelisation
    names: tuple[str, ...]
    units: tuple[str, ...]
    blocks: Callable[[Sequence[int], Pixelisation], Iterator[Block]]
    hdu: Hdu | None = None
    coordinates: str | None = None
    ordering: str | None = None

    @property
    def comments(self) -> str:
        """The comments of the header; empty for an array."""
        return self.hdu.comments if self.hdu else ""

    @property
    def polarisation_convention(self) -> str:
        """The header's convention for the sign of U, such as "IAU" or "COSMO"; empty if none."""
        return self.keyword("POLCCONV", "POLCONV", "POL_CONV")

    @property
    def is_unnamed(self) -> bool:
        """Whether all names of columns are blank, or placeholders such as COLUMN_1."""
        return len(self.matching(_PLACEHOLDER_PATTERN)) == len(self.names)

    def keyword(self, *names: str) -> str:
        """Return the first of these header keywords that is set, in capitals, or else ""."""
        return self.hdu.keyword(*names).upper() if self.hdu else ""

    def matching(self, pattern: str) -> list[int]:
        """Return the columns whose names, in capitals and without punctuation, match `pattern`."""
        plain_names = [re.sub(r"[\W_]", "", name.upper()) for name in self.names]
        return [column for column, name in enumerate(plain_names) if re.fullmatch(pattern, name)]

    def named(self, component: str) -> list[int]:
        """Return the columns that are named for a Stokes parameter or a field.

        The exact name is tried first, then the name in any case, and then the usual names of
        T, Q, U, E and B, such as I_STOKES.
        """
        for normalise in (str, str.casefold):
            wanted = normalise(component)
            columns = [n for n, name in enumerate(self.names) if normalise(name) == wanted]
            if columns:
                return columns
        if component in _COMPONENT_PATTERNS:
            return self.matching(_COMPONENT_PATTERNS[component])
        return []

    def find_column(self, choice: str | int) -> int:
        """Return the index of the one column that the user chose, by name or by number from 1."""
        columns = self.named(choice) if isinstance(choice, str) else []
        if not columns:
            columns = [n for n in range(len(self.names)) if str(n + 1) == str(choice)]
        if len(columns) != 1:
            raise self.column_error(f"it has no single column {choice!r}")
        return columns[0]

    def column_error(self, cause: str) -> Exception:
        """Return an error that states `cause` and asks the user to choose a column."""
        # The column of a sky map is given inside its entry, and has no key of its own.
        option = "column" if self.origin.key.endswith("maps") else self.origin.option("column")
        return self.origin.error(
            f"{cause}; set {option} to a number or name among: {self.list_columns()}"
        )

    def list_columns(self) -> str:
        """Return the numbers and names of the columns for a message: "1 I_STOKES, 2 TMASK"."""
        return ", ".join(f"{n} {name}".strip() for n, name in enumerate(self.names, 1))

    def onto(self, target: Pixelisation | None) -> "PixelTable":
        """Return the table cropped or padded to `target`, if both are images on one CAR lattice.

        Otherwise return it unchanged.
        """
        if isinstance(target, Car) and target.shares_lattice(self.pixelisation):
            return replace(self, pixelisation=target)
        return self

    def read(self, columns: Sequence[int], scales: Sequence[float], dtype: type) -> list[Floats]:
        """Read `columns` as maps of shape (pixel,) on the grid, each multiplied by its scale.

        Unobserved pixels are NaN: those that are absent, UNSEEN, not finite, or equal to the
        header's BAD_DATA. A column may be listed twice, and is then still read only once.
        """
        pixel_count = self.pixelisation.grid.pixels
        bad_value = number(self.keyword("BAD_DATA"), math.nan)
        maps: list[Floats] = [np.full(pixel_count, np.nan, dtype) for _ in columns]
        distinct_columns = list(dict.fromkeys(columns))
        for block in self.blocks(distinct_columns, self.pixelisation):
            values = block.values
            values[~(np.abs(values) < UNSEEN_THRESHOLD)] = np.nan
            if abs(bad_value) < UNSEEN_THRESHOLD:
                values[np.abs(values - bad_value) <= _BAD_DATA_TOLERANCE * abs(bad_value)] = np.nan
            for output, column, scale in zip(maps, columns, scales, strict=True):
                if column == block.column:
                    output[block.pixels] = values * scale
        return maps


def stated_frame(hdu: Hdu, origin: Origin) -> str | None:
    """Return the coordinate system that a header names, if any. Warn of an unknown COORDSYS."""
    coordsys = hdu.keyword("COORDSYS", "SKYCOORD", "COORD").upper()
    spelling = coordsys
    if not spelling and hdu.is_table:
        spelling = hdu.keyword("FRAME", "COORDS", "RADESYS").upper()
    for frame, pattern in _FRAME_PATTERNS.items():
        if re.fullmatch(pattern, spelling):
            return frame
    if is_stated(coordsys):
        origin.warn(
            f"COORDSYS = {coordsys!r} is not G, C or E, so it is not checked against others.",
            code="frame-unknown",
        )
    return None


def shared_unit(hdu: Hdu) -> str:
    """Return the unit that a header gives for all of its values, or an empty string."""
    return hdu.keyword("BUNIT", "UNITS", "UNIT", "TUNIT")
