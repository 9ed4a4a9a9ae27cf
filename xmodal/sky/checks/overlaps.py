"""Where two channels see the same modes of the sky, and the maps in which they are compared there.

Both channels' deconvolved a_ℓm go through one band-pass, and their maps through one window that
keeps away from the edges of both masks. The two maps x and y then differ by little but noise.
"""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import ducc0
import numpy as np
from scipy.sparse.csgraph import minimum_spanning_tree

from xmodal.core.alm import alm_indices, resize_alm
from xmodal.core.frames import Rotation
from xmodal.core.grids.pixels import Pixels
from xmodal.core.types import Complexes, Floats
from xmodal.sky.model import SkyModel

_MOST_MULTIPOLES = 1000  # that are compared, from the lowest that two channels share
_MOST_NSIDE = 256  # finer maps are only sampled at so many points
_LEAST_MISMATCH = 0.01  # the relative power by which two masked maps differ even without noise
_EDGE_WIDTH = 2.0  # σ of the window's edges in radians, times the width of the band-pass in ℓ
_EDGE_STEEPNESS = 8  # the power of the smoothed masks that gives the window
_FEWEST_MODES = 30  # two channels that share fewer are not compared


class ChannelCoverage(NamedTuple):
    """The multipoles and the part of the sky that one channel sees.

    Attributes
    ----------
    model
        Its signal, beam and noise.
    transfer
        The fraction of the power that its filter leaves, shape (ℓ, field); None without a filter.
    masks, mapped_on
        The mask of each field that has one, and their pixels.
    rotation
        From the joint frame to the channel's; None if they are the same.
    """

    model: SkyModel
    transfer: Floats | None
    masks: Mapping[str, Floats]
    mapped_on: Pixels | None
    rotation: Rotation | None

    def mask_at(self, field: str, theta: Floats, phi: Floats) -> Floats:
        """Return a field's mask at some points of the joint frame, in radians."""
        if field not in self.masks or self.mapped_on is None:
            return np.ones(theta.shape, np.float32)
        points = self.rotation.of_points(theta, phi) if self.rotation else (theta, phi)
        pixels = self.mapped_on.of(field).locate(*points)
        return np.where(pixels < 0, 0, self.masks[field][pixels]).astype(np.float32)


@dataclass(frozen=True, eq=False)
class Overlap:
    """The modes of one field that two channels share.

    Attributes
    ----------
    rows
        By the name of each of the two channels, the row of the field in its a_ℓm.
    band_pass
        The factor on their a_ℓm, from ℓ = 0.
    window
        The factor on their maps, on HEALPix pixels in the joint frame.
    is_spin_two
        Whether the field is the E or the B mode of a spin-2 observable.
    """

    field: str
    rows: Mapping[str, int]
    band_pass: Floats
    window: Floats
    is_spin_two: bool

    @property
    def multipoles(self) -> tuple[int, int]:
        """The first and the last ℓ that are compared."""
        ell = np.flatnonzero(self.band_pass)
        return int(ell[0]), int(ell[-1])

    def view(self, name: str, alm: Complexes, *, threads: int = 1) -> Floats:
        """Return the map to compare of a channel's deconvolved `alm`, given in the joint frame.

        E and B are mapped as scalars.
        """
        lmax = len(self.band_pass) - 1
        passed = resize_alm(alm[self.rows[name]], lmax) * self.band_pass[alm_indices(lmax)[0]]
        values: Floats = ducc0.sht.synthesis(
            alm=passed[None].astype(np.complex64),
            lmax=lmax,
            spin=0,
            nthreads=threads,
            **_rings_of(self.window),
        )
        return values[0] * self.window


class OverlapMoments:
    """Gathers the channels of one sky, one at a time, for the moments of some overlaps."""

    def __init__(self, overlaps: Sequence[Overlap]) -> None:
        self._overlaps = overlaps
        self._views: list[dict[str, Floats]] = [{} for _ in overlaps]

    def add(self, name: str, alm: Complexes, *, threads: int = 1) -> None:
        """Take a channel's deconvolved `alm` (field, lm), in the joint frame."""
        for overlap, views in zip(self._overlaps, self._views, strict=True):
            if name in overlap.rows:
                views[name] = overlap.view(name, alm, threads=threads)

    def moments(self) -> Floats:
        """Return Σ x², Σ x y and Σ y² over the pixels, shape (overlap, 3)."""
        moments = np.empty((len(self._overlaps), 3))
        for index, (overlap, views) in enumerate(zip(self._overlaps, self._views, strict=True)):
            first, second = (views[name].astype(float) for name in overlap.rows)
            moments[index] = first @ first, first @ second, second @ second
        return moments


def find_overlaps(channels: Mapping[str, ChannelCoverage]) -> list[Overlap]:
    """Return, field by field, the fewest and best overlaps that connect the channels."""
    shared_lmax = sorted(channel.model.lmax for channel in channels.values())[-2]
    nside = min(max(shared_lmax // 2, 8), _MOST_NSIDE)
    theta, phi = ducc0.healpix.Healpix_Base(nside, "RING").pix2ang(np.arange(12 * nside**2)).T

    overlaps: list[Overlap] = []
    fields = (field for channel in channels.values() for field in channel.model.used_fields)
    for field in dict.fromkeys(fields):
        observers = {name: one for name, one in channels.items() if field in one.model.used_fields}
        masks = {name: one.mask_at(field, theta, phi) for name, one in observers.items()}
        overlaps += _overlaps_of_field(field, observers, masks)
    return overlaps


def _overlaps_of_field(
    field: str, channels: Mapping[str, ChannelCoverage], masks: Mapping[str, Floats]
) -> Iterator[Overlap]:
    """Yield the overlaps of the tree that connects the channels with the most information."""
    names = list(channels)
    information = np.zeros((len(names), len(names)))
    for (i, first), (j, second) in itertools.combinations(enumerate(names), 2):
        power = _useful_power(field, channels[first], channels[second])
        shared_sky = np.mean(masks[first] * masks[second])
        information[i, j] = shared_sky * np.sum((2 * np.arange(len(power)) + 1) * power)

    for i, j in zip(*minimum_spanning_tree(-information).nonzero(), strict=True):
        first, second = (names[index] for index in sorted([i, j]))
        rows = {name: channels[name].model.fields.index(field) for name in (first, second)}
        power = _useful_power(field, channels[first], channels[second])
        window = _window(masks[first] * masks[second], band_width=_effective_count(power))
        modes_by_ell = 2 * np.arange(len(power)) + 1
        mode_count = (modes_by_ell @ power) ** 2 / (modes_by_ell @ power**2)
        if mode_count * _effective_count(window**2) / window.size < _FEWEST_MODES:
            continue
        signal = channels[first].model.signal[: len(power), rows[first], rows[first]]
        band_pass = np.sqrt(np.divide(power, signal, out=np.zeros_like(power), where=power > 0))
        is_spin_two = channels[first].model.observables.is_spin_two(field)
        yield Overlap(field, rows, band_pass, window, is_spin_two)


def _useful_power(field: str, *channels: ChannelCoverage) -> Floats:
    """Return the power that the signal should have in the maps of two channels, from ℓ = 0.

    It is 1 / (d + d²), where d is the relative power by which the maps differ through noise and
    filters. It falls smoothly to zero at the ends of the shared range, so that the band-pass is
    compact on the sky.
    """
    rows = [channel.model.fields.index(field) for channel in channels]
    ranges = [channel.model.ranges[row] for channel, row in zip(channels, rows, strict=True)]
    lmin = max(lowest for lowest, _ in ranges)
    lmax = min(lmin + _MOST_MULTIPOLES, *(highest for _, highest in ranges))
    ell = np.arange(lmin, lmax + 1)

    mismatch = np.full(ell.shape, _LEAST_MISMATCH)
    for channel, row in zip(channels, rows, strict=True):
        model = channel.model
        signal = model.signal[ell, row, row] * model.beam[ell, row] ** 2
        noise = model.noise[ell, row]
        mismatch += np.divide(noise, signal, out=np.full(ell.shape, np.inf), where=signal > 0)
        if channel.transfer is not None:
            transfer = channel.transfer[ell, row].clip(_LEAST_MISMATCH)
            mismatch += abs(1 - transfer) / transfer

    power = np.zeros(lmax + 1)
    taper = np.sin(np.pi * (ell - lmin + 1) / (ell.size + 1)) ** 2
    power[ell] = taper / mismatch / (1 + mismatch)
    return power


def _window(shared_mask: Floats, band_width: float) -> Floats:
    """Return the factor on maps that leaves the inside of a HEALPix mask, away from its edges.

    The edges are as wide as the kernel of a band-pass that is `band_width` multipoles wide.
    """
    rings = _rings_of(shared_mask)
    lmax = len(rings["theta"]) // 2
    alm = ducc0.sht.adjoint_synthesis(map=shared_mask[None], lmax=lmax, spin=0, **rings)
    sigma = max(_EDGE_WIDTH / band_width, np.pi / lmax)
    alm *= np.exp(-((alm_indices(lmax)[0] * sigma) ** 2) / 2)
    smoothed = ducc0.sht.synthesis(alm=alm, lmax=lmax, spin=0, **rings)[0].clip(0)
    window: Floats = np.sqrt(shared_mask * (smoothed / smoothed.max()) ** _EDGE_STEEPNESS)
    return window


def _effective_count(weights: Floats) -> float:
    """Return (Σ w)² / Σ w², the number of equal weights that some `weights` are worth."""
    return float(np.sum(weights, dtype=float) ** 2 / np.sum(np.square(weights, dtype=float)))


def _rings_of(values: Floats) -> dict[str, Floats]:
    """Return the rings of a HEALPix map, as ducc0's transforms take them."""
    nside = round((values.size / 12) ** 0.5)
    return dict(ducc0.healpix.Healpix_Base(nside, "RING").sht_info())
