"""The data as a linear function of white unknowns, plus noise that is independent between pixels.

With d = P R y + n, the solver minimises |y|² + (d − P R y)ᵀ N⁻¹ (d − P R y). There
N⁻¹ (d − P R y) is C⁻¹ d, for the covariance C = P R Rᵀ Pᵀ + N of the observed pixels.
Coloured noise times a pattern has unknowns of its own, which P multiplies by that pattern's root.
"""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xmodal.core.alm import mix_fields
from xmodal.core.compiled.jit import kernel
from xmodal.core.grids.grid import Grid
from xmodal.core.sht.transform import HarmonicTransform
from xmodal.core.types import DTYPES, POLARISATION, Bools, Complexes, Floats, Precision
from xmodal.errors import InputError
from xmodal.sky.dipole import remove_dipole
from xmodal.sky.footprint import Footprint
from xmodal.sky.model import SkyModel
from xmodal.sky.optimal.spectra import split_spectra

Transforms = Mapping[str, HarmonicTransform]


class Channel(NamedTuple):
    """One scalar map, or Q and U: the `rows` of a transform that share their `inverse_noise`.

    That is a map of 1 / N_ℓ, in 1 / (µK² sr), on a `grid` whose `rings` hold the observed pixels.
    For coloured noise, `noise_rows` are its unknowns and `modulation` is the root of its pattern.
    """

    field: str
    rows: slice
    inverse_noise: Floats
    grid: Grid
    rings: Bools | None
    noise_rows: slice | None = None
    modulation: Floats | float = 1.0

    @property
    def is_polarised(self) -> bool:
        """Whether the maps are Q and U."""
        return self.rows.stop - self.rows.start == 2


@dataclass(frozen=True, eq=False)
class System:
    """P, R and N. Build it with `make_system`.

    Parameters
    ----------
    fields
        Of the rows of the sky, which begin with E and B if there are Q and U.
    root
        R, shape (ℓ, unknown, unknown). The unknowns begin with those rows.
    """

    fields: tuple[str, ...]
    channels: tuple[Channel, ...]
    root: Floats
    precision: Precision

    @property
    def lmax(self) -> int:
        """The band limit of the unknowns."""
        return len(self.root) - 1

    @property
    def dtype(self) -> type:
        """Of the maps."""
        return DTYPES[self.precision]

    def weigh(self, components: Mapping[str, Floats]) -> list[Floats]:
        """N⁻¹ d by row, in the memory of the maps, which must be finite."""
        maps = []
        for channel in self.channels:
            for name in "QU" if channel.is_polarised else [channel.field]:
                maps.append(values := components[name])
                if not channel.is_polarised:  # so that no offset, however large, is left to solve
                    remove_dipole(values, channel.inverse_noise, channel.grid)
                values *= channel.inverse_noise
        return maps

    def transforms(self, threads: int) -> dict[str, HarmonicTransform]:
        """By each channel's field, for rows that begin with that channel."""
        return {
            own.field: HarmonicTransform(
                own.grid, self.lmax, own.is_polarised, self.precision, threads, own.rings
            )
            for own in self.channels
        }

    def predict(self, unknowns: Complexes, transforms: Transforms) -> list[Floats]:
        """The maps of P R y, by row."""
        alm = mix_fields(self.root, unknowns)
        maps = [m for field, rows in self._runs() for m in transforms[field].synthesis(alm[rows])]
        for own in self._coloured():
            noise = transforms[own.field].synthesis(alm[own.noise_rows])
            noise *= own.modulation
            for values, added in zip(maps[own.rows], noise, strict=True):
                np.add(values, added, out=values)
        return maps

    def adjoint(self, maps: Sequence[Floats], transforms: Transforms) -> Complexes:
        """Pᵀ of maps by row, shape (unknown, lm)."""
        parts = [transforms[field].quadrature(maps[rows]) for field, rows in self._runs()]
        for own in self._coloured():
            modulated = [values * own.modulation for values in maps[own.rows]]
            parts.append(transforms[own.field].quadrature(modulated))
        return np.vstack(parts) if len(parts) > 1 else parts[0]

    def subtract_weighted(
        self, weighted: Sequence[Floats], maps: Sequence[Floats], factor: float
    ) -> None:
        """`weighted` −= `factor` N⁻¹ `maps`."""
        for own in self.channels:
            for target, values in zip(weighted[own.rows], maps[own.rows], strict=True):
                _subtract_product(target, values, own.inverse_noise, values.dtype.type(factor))

    def chi2(self, maps: Sequence[Floats], *, is_weighted: bool = False) -> Floats:
        """dᵀ N⁻¹ d of each channel, from d, or from N⁻¹ d if that `is_weighted`."""
        return np.array(
            [
                sum(
                    _sum_squares(m, own.inverse_noise, own.grid, is_weighted)
                    for m in maps[own.rows]
                )
                for own in self.channels
            ]
        )

    def _runs(self) -> Iterator[tuple[str, slice]]:
        """The rows that are transformed together, each with the field of its first channel."""
        for _, run in itertools.groupby(self.channels, lambda own: own.grid.pixels):
            channels = list(run)
            yield channels[0].field, slice(channels[0].rows.start, channels[-1].rows.stop)

    def _coloured(self) -> Iterator[Channel]:
        return (own for own in self.channels if own.noise_rows)


def make_system(
    model: SkyModel, footprint: Footprint, precision: Precision, *, stokes: bool
) -> System:
    """That of an experiment. A mask between 0 and 1 divides the variance of the noise."""
    masking, used = footprint.masking, model.used_fields
    scalars = [field for field in used if not (stokes and field in POLARISATION)]
    polarised = [field for field in used if field not in scalars]
    if len({id(footprint.noise_pattern.get(field)) for field in polarised}) > 1:
        raise InputError(
            'experiment.weighting = "optimal": E and B come from the same Q and U maps; give both '
            "the same hits or variance"
        )
    names, start = [*polarised[:1], *scalars], 2 * bool(polarised)
    slices = [slice(0, 2)] * bool(polarised)
    slices += [slice(row, row + 1) for row in range(start, start + len(scalars))]
    fields, widths = (*POLARISATION * bool(polarised), *scalars), [s.stop - s.start for s in slices]
    patterns = [footprint.noise_pattern.get(name) for name in names]
    is_uneven = np.repeat([name in footprint.uneven_fields for name in names], widths)
    least = np.repeat([1.0 if own is None else own.min() for own in patterns], widths)
    spectra = split_spectra(model, fields, slices, is_uneven, least)

    channels: list[Channel] = []
    coloured: list[Floats] = []
    for name, rows, pattern in zip(names, slices, patterns, strict=True):
        depth: Floats = footprint.depth(name).astype(DTYPES[precision], copy=False)
        white, floor = float(spectra.white[rows.start]), float(spectra.floor[rows.start])
        part, inverse = masking.parts[name], _inverse_noise(name, depth, white, floor)
        channel = Channel(name, rows, inverse, part.grid, part.open_rings)
        if pattern is not None and spectra.coloured[:, rows].any():
            first = len(fields) + len(coloured)
            coloured += list(np.sqrt(spectra.coloured[:, rows]).T)
            noise_rows = slice(first, len(fields) + len(coloured))
            channel = channel._replace(noise_rows=noise_rows, modulation=np.sqrt(pattern))
        channels.append(channel)
    root = np.pad(spectra.root, ((0, 0), (0, len(coloured)), (0, len(coloured))))
    for row, values in enumerate(coloured, len(fields)):
        root[:, row, row] = values
    return System(fields, tuple(channels), root, precision)


def _inverse_noise(field: str, depth: Floats, white: float, floor: float) -> Floats:
    """1 / (white / depth + floor) where `depth` is not zero."""
    with np.errstate(divide="ignore", invalid="ignore"):
        inverse = np.where(depth > 0, 1 / (white / depth + floor), 0)
    if not np.isfinite(inverse).all():
        raise InputError(
            f'experiment.weighting = "optimal": {field} has pixels without noise, and multipoles '
            "without signal, so its covariance has no inverse; give experiment.noise above zero"
        )
    return inverse


@kernel
def _subtract_product(target: Floats, values: Floats, weight: Floats, factor: np.floating) -> None:
    for pixel in range(len(target)):
        target[pixel] -= factor * weight[pixel] * values[pixel]


@kernel
def _sum_squares(values: Floats, weight: Floats, grid: Grid, is_weighted: bool) -> float:
    total = 0.0
    for ring in range(len(grid.size)):
        line, weights, own = values[grid.start[ring] :], weight[grid.start[ring] :], 0.0
        for k in range(grid.size[ring]):
            factor = 1 / weights[k] if is_weighted and weights[k] > 0 else weights[k]
            own += np.float64(line[k]) ** 2 * factor
        total += grid.area[ring] * own
    return total
