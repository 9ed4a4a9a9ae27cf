"""Columns of pixel values behind one interface, whatever holds them."""

import math
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from xmodal.core.grids.pixels import Car, Pixelisation
from xmodal.core.types import Floats, Ints
from xmodal.io.fits import Hdu, number
from xmodal.io.units import is_stated
from xmodal.storage.files import Origin

Blocks = Iterator[tuple[int, Ints | slice, Floats]]
"""A column, some pixels of the grid, and its values there."""

FRAME_CODES = {"galactic": "G", "equatorial": "C", "ecliptic": "E"}

_SENTINEL = 1e20
"""Larger values are UNSEEN (−1.6375e30), also after rounding or a change of units or sign."""
_FRAMES = {
    "galactic": r"G|GAL.*",
    "equatorial": r"C|Q|CEL.*|EQU.*|ICRS|FK5|J2000|RA.?DEC",
    "ecliptic": r"E|ECL.*",
}
_STOKES = {
    "T": r"(?:STOKES)?[IT](?:STOKES|MAP)?|TEMP(?:ERATURE)?|INTENSITY|SIGNAL",
    "Q": r"(?:STOKES)?Q(?:STOKES|MAP|POL.*)?",
    "U": r"(?:STOKES)?U(?:STOKES|MAP|POL.*)?",
    "E": r"E(?:MODES?|MAP)?",
    "B": r"B(?:MODES?|MAP)?",
}


@dataclass(frozen=True)
class PixelTable:
    """Columns of pixel values, described but not yet read. The planes of an image are columns.

    `blocks(columns, pixelisation)` reads them, and `ordering` is that of HEALPix if it is stated.
    """

    origin: Origin
    pixelisation: Pixelisation
    names: tuple[str, ...]
    units: tuple[str, ...]
    blocks: Callable[[Sequence[int], Pixelisation], Blocks]
    hdu: Hdu | None = None
    coordinates: str | None = None
    ordering: str | None = None

    def keyword(self, *names: str) -> str:
        """The first of these header keywords that is set, in capitals, or an empty string."""
        return self.hdu.keyword(*names).upper() if self.hdu else ""

    def matching(self, pattern: str) -> list[int]:
        """The columns whose names, in capitals and without punctuation, match `pattern`."""
        plain = (re.sub(r"[\W_]", "", name.upper()) for name in self.names)
        return [n for n, name in enumerate(plain) if re.fullmatch(pattern, name)]

    def named(self, component: str) -> list[int]:
        """The columns that are named for a Stokes parameter or a field."""
        for fold in (str, str.casefold):
            if found := [n for n, name in enumerate(self.names) if fold(name) == fold(component)]:
                return found
        return self.matching(_STOKES[component]) if component in _STOKES else []

    def requested(self, column: str | int) -> int:
        """The column of this name, or of this number from 1."""
        found = self.named(column) if isinstance(column, str) else []
        found = found or [n for n in range(len(self.names)) if str(n + 1) == str(column)]
        if len(found) != 1:
            raise self.ask_for_column(f"it has no single column {column!r}")
        return found[0]

    def ask_for_column(self, cause: str) -> Exception:
        """The error for a column that is not found."""
        option = "column" if self.origin.key.endswith("maps") else self.origin.option("column")
        return self.origin.error(
            f"{cause}; set {option} to a number or name among: {self.listing()}"
        )

    @property
    def is_unnamed(self) -> bool:
        """Whether the names of the columns say nothing."""
        return len(self.matching(r"(?:COL(?:UMN)?|UNKNOWN|FIELD|F)?\d*")) == len(self.names)

    def listing(self) -> str:
        """The columns, for messages."""
        return ", ".join(f"{n} {name}".strip() for n, name in enumerate(self.names, 1))

    def onto(self, target: Pixelisation | None) -> "PixelTable":
        """The same image, cropped or padded to another of the same pixels, if `target` is one."""
        is_alike = isinstance(target, Car) and target.shares_lattice(self.pixelisation)
        return replace(self, pixelisation=target) if target and is_alike else self

    def read(self, columns: Sequence[int], scales: Sequence[float], dtype: type) -> list[Floats]:
        """Maps of `columns` on the grid, each times its scale, with NaN where unobserved."""
        size, bad = self.pixelisation.grid.pixels, number(self.keyword("BAD_DATA"), math.nan)
        maps: list[Floats] = [np.full(size, np.nan, dtype) for _ in columns]
        for column, pixels, values in self.blocks(list(dict.fromkeys(columns)), self.pixelisation):
            values[~(np.abs(values) < _SENTINEL)] = np.nan
            if abs(bad) < _SENTINEL:
                values[np.abs(values - bad) <= 1e-6 * abs(bad)] = np.nan
            for whole, own, scale in zip(maps, columns, scales, strict=True):
                if own == column:
                    whole[pixels] = values * scale
        return maps


def stated_frame(hdu: Hdu, origin: Origin) -> str | None:
    """The coordinate system that a header names, if any."""
    frame = hdu.keyword("COORDSYS", "SKYCOORD", "COORD").upper()
    hint = frame or (hdu.keyword("FRAME", "COORDS", "RADESYS").upper() if hdu.is_table else "")
    coordinates = next((name for name, p in _FRAMES.items() if re.fullmatch(p, hint)), None)
    if coordinates is None and is_stated(frame):
        origin.warn(f"COORDSYS = {frame!r} is not G, C or E, so it is not checked against others.")
    return coordinates


def shared_unit(hdu: Hdu) -> str:
    """The unit that a header gives for all of its values."""
    return hdu.keyword("BUNIT", "UNITS", "UNIT", "TUNIT")
