"""The pixelisations that maps come in. Each is a small value that gives its `Grid` of rings.

A *map* is a flat array over the pixels of the grid. An *image* is the same data as a user has it:
flat for HEALPix, and with rows and columns for CAR.
"""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from functools import lru_cache
from typing import Any

import ducc0
import numpy as np

from xmodal.core.grids.grid import Grid, equiangular_rule, healpix, ring_grid
from xmodal.core.types import POLARISATION, Floats, Ints

_LEAST_MARGIN_RINGS = 8
_POSITION_DECIMALS = 4  # to which a colatitude in units of the ring spacing is rounded


@dataclass(frozen=True)
class Healpix:
    """The HEALPix pixelisation, in RING order."""

    nside: int

    def __str__(self) -> str:
        return f"nside {self.nside}"

    @property
    def grid(self) -> Grid:
        """The rings of this pixelisation."""
        return healpix(self.nside)

    @property
    def identity(self) -> int:
        """The value by which a store tells pixelisations apart."""
        return self.nside

    def to_image(self, maps: Floats) -> Floats:
        """Return `maps` (..., pixel) unchanged, since users keep HEALPix maps flat too."""
        return maps

    def from_image(self, image: Floats) -> Floats:
        """Return a user's `image` (..., pixel) unchanged, since it is already a flat map."""
        return image

    def locate(self, theta: Floats, phi: Floats) -> Ints:
        """Return the pixels that contain the points at colatitude θ and longitude φ, in radians."""
        angles = np.stack([theta, phi % (2 * np.pi)], axis=-1)
        return ducc0.healpix.Healpix_Base(self.nside, "RING").ang2pix(angles)


@dataclass(frozen=True)
class Car:
    """An image in the plate carrée (CAR) projection: a rectangle cut out of a lattice of rings.

    Its grid has the whole rings that the image touches, and a margin of more rings on either side,
    into which inpainting can fade. Two images are equal if they have the same pixels, in whatever
    order.

    Attributes
    ----------
    step
        The spacing of the rings, in degrees.
    north
        The colatitude of the northernmost row, in units of `step`.
    rows, columns
        The shape of the image.
    size
        The number of pixels in a whole ring.
    offset
        The longitude of a ring's first pixel, as a fraction of a pixel.
    first, roll
        The westernmost column is pixel `first` + `roll` of its ring. An image of whole rings uses
        `roll`, which does not count in comparisons, and any other uses `first`.
    runs_north, runs_west
        The directions in which the row and the column index increase.
    reference
        The longitude in degrees that the image's FITS header refers to.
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
        """The whole rings that the image touches, with the margins."""
        return _car_grid(self)

    @property
    def identity(self) -> list[float]:
        """The value by which a store tells pixelisations apart."""
        return [self.step, self.north, self.rows, self.size, self.offset, self.first, self.columns]

    @property
    def is_whole(self) -> bool:
        """Whether the image covers the sphere, with or without rings on the poles."""
        return self.columns == self.size and max(self._polar_gaps) <= 1

    @property
    def margins(self) -> tuple[int, int]:
        """The numbers of rings that the grid adds to the north and to the south of the image.

        A margin is a quarter of the image's height, and at least `_LEAST_MARGIN_RINGS`. One that
        would come within two rings of its pole, or pass it, goes exactly as far as the lattice.
        """
        if self.is_whole:
            return 0, 0
        wanted = max(_LEAST_MARGIN_RINGS, self.rows // 4)
        north, south = (int(gap) if gap < wanted + 2 else wanted for gap in self._polar_gaps)
        return north, south

    @property
    def latitudes(self) -> Floats:
        """The latitude of each of the image's rows, in degrees."""
        steps_from_north = np.arange(self.rows)
        if self.runs_north:
            steps_from_north = steps_from_north[::-1]
        return 90 - (self.north + steps_from_north) * self.step

    @property
    def longitudes(self) -> Floats:
        """The longitude of each of the image's columns, in degrees from 0 to 360."""
        return (self._column_pixels + self.offset) * (360 / self.size)

    def extended(self) -> "Car":
        """Return the image of the whole sphere on the same lattice of pixels.

        It has all `size` pixels of each ring, and its first column is still this image's first.
        """
        north_gap, south_gap = self._polar_gaps
        return replace(
            self,
            north=round(north_gap % 1, _POSITION_DECIMALS),
            rows=int(north_gap) + self.rows + int(south_gap),
            first=0,
            columns=self.size,
            roll=self.first + self.roll,
        )

    def shares_lattice(self, other: object) -> bool:
        """Return whether `other` is a CAR image on the same lattice of pixels, of any extent."""
        if not isinstance(other, Car):
            return False
        if (self.step, self.size, self.offset) != (other.step, other.size, other.offset):
            return False
        row_misalignment = abs((self.north - other.north + 0.5) % 1 - 0.5)  # in steps
        return row_misalignment < 1e-3

    def indices(self, image: "Car") -> tuple[Ints, Ints]:
        """Locate the rows and columns of an `image` on the same lattice in a map on this grid.

        Returns
        -------
        row_starts
            The index in the map at which each row's ring starts, or −1 if it is not on the grid.
        column_pixels
            The index of each column within a ring.
        """
        rings = self._nearest_rings(90 - image.latitudes)
        is_on_grid = (rings >= 0) & (rings < len(self.grid.theta))
        return np.where(is_on_grid, rings * self.size, -1), image._column_pixels

    def to_image(self, maps: Floats) -> Floats:
        """Cut the user's image (..., row, column) out of `maps` (..., pixel) on the grid."""
        row_starts, column_pixels = self.indices(self)
        row_rings = row_starts // self.size
        by_ring = maps.reshape(*maps.shape[:-1], -1, self.size)
        return by_ring[..., row_rings[:, None], column_pixels]

    def from_image(self, image: Floats) -> Floats:
        """Return the maps (..., pixel) that contain `image` (..., row, column), and zero beyond."""
        row_starts, column_pixels = self.indices(self)
        row_rings = row_starts // self.size
        leading_shape = image.shape[:-2]
        by_ring = np.zeros((*leading_shape, len(self.grid.theta), self.size), image.dtype)
        by_ring[..., row_rings[:, None], column_pixels] = image
        return by_ring.reshape(*leading_shape, -1)

    def locate(self, theta: Floats, phi: Floats) -> Ints:
        """Return the pixels that contain the points at colatitude θ and longitude φ, in radians.

        The result indexes a map on the grid, and is −1 for a point beyond the grid.
        """
        ring_count = len(self.grid.theta)
        ring = self._nearest_rings(np.degrees(theta))
        if not self.grid.is_partial:
            ring = ring.clip(0, ring_count - 1)  # the end rings reach to the poles
        pixel = np.rint(phi * (self.size / (2 * np.pi)) - self.offset).astype(np.int64) % self.size
        return np.where((ring >= 0) & (ring < ring_count), ring * self.size + pixel, -1)

    def _nearest_rings(self, colatitudes: Floats) -> Ints:
        """Return the grid's nearest ring to `colatitudes` in degrees, as if it had no ends."""
        rings = np.rint(colatitudes / self.step - self.north).astype(np.int64)
        north_margin, _ = self.margins
        rings += north_margin
        return rings

    @property
    def _column_pixels(self) -> Ints:
        """The index within a ring of each of the image's columns."""
        west_to_east = (self.first + self.roll + np.arange(self.columns)) % self.size
        return west_to_east[::-1] if self.runs_west else west_to_east

    @property
    def _polar_gaps(self) -> tuple[float, float]:
        """The distances from the north and the south pole to the nearest row, in steps."""
        last_row = self.north + self.rows - 1
        return self.north, round(180 / self.step - last_row, _POSITION_DECIMALS)


Pixelisation = Healpix | Car


@dataclass(frozen=True)
class Pixels:
    """The pixelisations of all the fields of an analysis.

    Attributes
    ----------
    finest
        The pixelisation of every field that is not in `coarser`.
    coarser
        The pixelisation, by name, of each field that has a coarser one.
    """

    finest: Pixelisation
    coarser: Mapping[str, Pixelisation]

    def __str__(self) -> str:
        exceptions = [f"{name} at {pixelisation}" for name, pixelisation in self.coarser.items()]
        return ", ".join([str(self.finest), *exceptions])

    def of(self, field: str) -> Pixelisation:
        """Return the pixelisation of a field. E and B share theirs, even if only one is in use."""
        names = POLARISATION if field in POLARISATION else (field,)
        for name in names:
            if name in self.coarser:
                return self.coarser[name]
        return self.finest

    @property
    def is_patch(self) -> bool:
        """Whether the maps are CAR images of only a part of the sky."""
        return isinstance(self.finest, Car) and not self.finest.is_whole

    @property
    def identity(self) -> Any:
        """The JSON-like value by which a store tells sets of pixelisations apart."""
        if not self.coarser:
            return self.finest.identity
        coarser = {name: pixelisation.identity for name, pixelisation in self.coarser.items()}
        return [self.finest.identity, coarser]


def to_record(pixelisation: Pixelisation | None) -> dict[str, Any] | int | None:
    """Return a pixelisation as a store keeps it: the fields of a `Car`, or HEALPix's nside."""
    if pixelisation is None:
        return None
    if isinstance(pixelisation, Car):
        return asdict(pixelisation)
    return pixelisation.nside


def from_record(record: Mapping[str, Any] | int | None) -> Pixelisation | None:
    """Return the pixelisation that a store keeps as `record`. This undoes `to_record`."""
    if isinstance(record, Mapping):
        return Car(**record)
    return Healpix(record) if record else None


@lru_cache(maxsize=8)
def _car_grid(car: Car) -> Grid:
    """Return the grid of the whole rings that a CAR image touches, and of its margins."""
    step = math.radians(car.step)
    north_gap, south_gap = car._polar_gaps
    north_margin, south_margin = car.margins

    # The areas come from the lattice from pole to pole, of which the grid keeps a part.
    first_row = int(north_gap)
    lattice_count = first_row + car.rows + int(south_gap)
    lattice_theta = ((north_gap % 1 + np.arange(lattice_count)) * step).clip(0, np.pi)
    ring_areas = _ring_areas(lattice_theta, step)

    kept = slice(first_row - north_margin, first_row + car.rows + south_margin)
    ring_count = north_margin + car.rows + south_margin
    grid = ring_grid(
        theta=lattice_theta[kept],
        size=np.full(ring_count, car.size),
        phi0=np.full(ring_count, 2 * np.pi * car.offset / car.size),
        area=ring_areas[kept] / car.size,
    )
    widest_gap = max(north_gap - north_margin, south_gap - south_margin)
    return grid._replace(is_partial=widest_gap > 1)


def _ring_areas(theta: Floats, step: float) -> Floats:
    """Return the quadrature weights of whole rings that are `step` radians apart, pole to pole.

    They are those of the Clenshaw–Curtis rule or of Fejér's first rule, if the colatitudes `theta`
    fit one. Otherwise they are the areas of the strips round the rings.
    """
    rule = equiangular_rule(theta)
    if rule in ("CC", "F1"):
        return ducc0.sht.get_gridweights(rule, len(theta))
    edges = np.r_[0, theta[1:] - step / 2, np.pi]
    return -2 * np.pi * np.diff(np.cos(edges))
