"""The pixelisations that maps come in. Each is a small value that gives its `Grid` of rings."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from functools import lru_cache
from typing import Any

import ducc0
import numpy as np

from xmodal.core.grids.grid import Grid, equiangular_rule, healpix, ring_grid
from xmodal.core.types import POLARISATION, Floats, Ints

_LEAST_MARGIN = 8  # rings


@dataclass(frozen=True)
class Healpix:
    """HEALPix, in RING order."""

    nside: int

    def __str__(self) -> str:
        return f"nside {self.nside}"

    @property
    def grid(self) -> Grid:
        """Its rings."""
        return healpix(self.nside)

    @property
    def identity(self) -> int:
        """What a store compares."""
        return self.nside

    def to_image(self, maps: Floats) -> Floats:
        """Maps (..., pixel) as a user holds them."""
        return maps

    def from_image(self, image: Floats) -> Floats:
        """The inverse of `to_image`."""
        return image

    def locate(self, theta: Floats, phi: Floats) -> Ints:
        """The pixels that hold these points."""
        angles = np.stack([theta, phi % (2 * np.pi)], axis=-1)
        return ducc0.healpix.Healpix_Base(self.nside, "RING").ang2pix(angles)


@dataclass(frozen=True)
class Car:
    """An image in the plate carrée projection: `rows` by `columns` pixels of a lattice of rings.

    Its grid has the whole rings that the image touches, and a margin of more on either side, into
    which inpainting can fade.

    Parameters
    ----------
    step, north
        The rings' spacing in degrees, and the northernmost row's colatitude in steps.
    size, offset
        The pixels in a whole ring, and the longitude of its first as a fraction of one.
    first
        Where in its ring the westernmost column lies. If the image has whole rings that is `roll`.
    runs_north, runs_west, reference
        The direction of the image's axes, and the longitude in degrees that its header refers to.
    """

    step: float
    north: float
    rows: int
    size: int
    offset: float
    first: int
    columns: int
    roll: int = field(default=0, compare=False)
    runs_north: bool = field(default=True, compare=False)
    runs_west: bool = field(default=True, compare=False)
    reference: float = field(default=0.0, compare=False)

    def __str__(self) -> str:
        south, north = np.sort(self.latitudes[[0, -1]])
        return (
            f"CAR, {self.rows} × {self.columns} pixels of {60 * self.step:.4g} arcmin at latitudes "
            f"{south:.6g}° to {north:.6g}°, from longitude {self.longitudes[0]:.6g}°"
        )

    @property
    def grid(self) -> Grid:
        """Its rings."""
        return _car_grid(self)

    @property
    def identity(self) -> list[float]:
        """What a store compares."""
        return [self.step, self.north, self.rows, self.size, self.offset, self.first, self.columns]

    @property
    def is_whole(self) -> bool:
        """Whether the image covers the sphere, with or without rings on the poles."""
        return self.columns == self.size and max(self._gaps) <= 1

    @property
    def margins(self) -> tuple[int, int]:
        """The rings that the grid adds in the north and in the south."""
        wanted = max(_LEAST_MARGIN, self.rows // 4)
        north, south = (int(gap) if gap < wanted + 2 else wanted for gap in self._gaps)
        return (0, 0) if self.is_whole else (north, south)

    @property
    def latitudes(self) -> Floats:
        """Of the image's rows, in degrees."""
        rows = np.arange(self.rows)[:: -1 if self.runs_north else 1]
        return 90 - (self.north + rows) * self.step

    @property
    def longitudes(self) -> Floats:
        """Of the image's columns, in degrees from 0 to 360."""
        return (self._places + self.offset) * (360 / self.size)

    def extended(self) -> "Car":
        """The image of the whole sphere in the same pixels."""
        north, south = self._gaps
        rows, roll = int(north) + self.rows + int(south), self.first + self.roll
        return replace(
            self, north=round(north % 1, 4), rows=rows, first=0, columns=self.size, roll=roll
        )

    def shares_lattice(self, other: object) -> bool:
        """Whether `other` is an image of the same pixels, or of more or fewer of them."""
        return (
            isinstance(other, Car)
            and (self.step, self.size, self.offset) == (other.step, other.size, other.offset)
            and abs((self.north - other.north + 0.5) % 1 - 0.5) < 1e-3
        )

    def indices(self, image: "Car") -> tuple[Ints, Ints]:
        """Where the rows of an `image` on this lattice start in a map, and its columns in a ring.

        A row that is not on the grid starts at −1.
        """
        rings = np.rint((90 - image.latitudes) / self.step - self.north).astype(np.int64)
        rings += self.margins[0]
        is_inside = (rings >= 0) & (rings < len(self.grid.theta))
        return np.where(is_inside, rings * self.size, -1), image._places

    def to_image(self, maps: Floats) -> Floats:
        """Maps (..., pixel) as a user holds them: (..., row, column)."""
        starts, places = self.indices(self)
        rings = maps.reshape(*maps.shape[:-1], -1, self.size)
        return rings[..., (starts // self.size)[:, None], places]

    def from_image(self, image: Floats) -> Floats:
        """The inverse of `to_image`, with zeros beyond the image."""
        starts, places = self.indices(self)
        rings = np.zeros((*image.shape[:-2], len(self.grid.theta), self.size), image.dtype)
        rings[..., (starts // self.size)[:, None], places] = image
        return rings.reshape(*image.shape[:-2], -1)

    def locate(self, theta: Floats, phi: Floats) -> Ints:
        """The pixels that hold these points; −1 beyond the grid."""
        count = len(self.grid.theta)
        ring = np.rint(np.degrees(theta) / self.step - self.north).astype(np.int64)
        ring += self.margins[0]
        ring = ring if self.grid.is_partial else ring.clip(0, count - 1)
        place = np.rint(phi * (self.size / (2 * np.pi)) - self.offset).astype(np.int64) % self.size
        return np.where((ring >= 0) & (ring < count), ring * self.size + place, -1)

    @property
    def _places(self) -> Ints:
        places = (self.first + self.roll + np.arange(self.columns)) % self.size
        return places[::-1] if self.runs_west else places

    @property
    def _gaps(self) -> tuple[float, float]:
        """From each pole to the nearest row, in steps."""
        return self.north, round(180 / self.step - (self.north + self.rows - 1), 4)


Pixelisation = Healpix | Car


@dataclass(frozen=True)
class Pixels:
    """The `finest` pixelisation, and those of the fields that have a `coarser` one."""

    finest: Pixelisation
    coarser: Mapping[str, Pixelisation]

    def __str__(self) -> str:
        return ", ".join([str(self.finest), *(f"{f} at {own}" for f, own in self.coarser.items())])

    def of(self, field: str) -> Pixelisation:
        """That of a field. E and B share theirs, even if only one is in use."""
        names = POLARISATION if field in POLARISATION else (field,)
        return next((self.coarser[name] for name in names if name in self.coarser), self.finest)

    @property
    def is_patch(self) -> bool:
        """Whether the maps are images of a part of the sky."""
        return isinstance(self.finest, Car) and not self.finest.is_whole

    @property
    def identity(self) -> Any:
        """What a store compares."""
        others = {field: own.identity for field, own in self.coarser.items()}
        return [self.finest.identity, others] if others else self.finest.identity


def to_record(pixelisation: Pixelisation | None) -> Any:
    """As a store keeps it."""
    return (
        asdict(pixelisation)
        if isinstance(pixelisation, Car)
        else pixelisation and pixelisation.nside
    )


def from_record(record: Any) -> Pixelisation | None:
    """The inverse of `to_record`."""
    return Car(**record) if isinstance(record, Mapping) else record and Healpix(record)


@lru_cache(maxsize=8)
def _car_grid(car: Car) -> Grid:
    step, (above, below), (north, south) = math.radians(car.step), car.margins, car._gaps
    lattice = (north % 1 + np.arange(int(north) + car.rows + int(south))) * step
    lattice = lattice.clip(0, np.pi)
    if (rule := equiangular_rule(lattice)) in ("CC", "F1"):
        bands = ducc0.sht.get_gridweights(rule, len(lattice))
    else:
        edges = np.r_[0, lattice[1:] - step / 2, np.pi]
        bands = -2 * np.pi * np.diff(np.cos(edges))
    kept = np.s_[int(north) - above : int(north) + car.rows + below]
    count, phi0 = car.rows + above + below, 2 * np.pi * car.offset / car.size
    sizes, area = np.full(count, car.size), bands[kept] / car.size
    grid = ring_grid(lattice[kept], sizes, np.full(count, phi0), area)
    return grid._replace(is_partial=max(north - above, south - below) > 1)
