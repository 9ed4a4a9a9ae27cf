"""Non-Gaussian skies as they are before a mask: with the beam, and with no edge in ℓ.

A mask moves signal into the range in use as well as out of it. Were the bispectrum cut off at the
ends of that range, a simulation would count only the loss, and a real sky would come out too high.
So a template is expanded over wider ranges, as far as it has values. From there on, each leg of
every mode is continued from its value at the nearer end.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from xmodal.core.alm import resize_alm
from xmodal.core.covariance import Covariance, pseudo_inverse
from xmodal.core.types import Bools, Complexes, Floats, Ints, Precision, Ranges
from xmodal.modal.injection import Injection
from xmodal.sky.band_limit import coupling_margin
from xmodal.sky.model import SkyModel

_FAINTEST_BEAM = 1e-3  # of its value at lmax; beyond that there is nothing to move
_LEAKING_WIDTH = 16  # multipoles; most of what a mask moves across lmax comes from this near


def continued_lmax(lmax: int) -> int:
    """The highest multipole from which a mask moves much below `lmax`."""
    return lmax + coupling_margin(lmax)


def continued_ranges(model: SkyModel) -> Ranges:
    """The widest ranges about those in use from which a mask can move signal into them."""
    ranges, power = [], model.covariance.diagonal(axis1=1, axis2=2)
    for index, (low, high) in enumerate(model.ranges):
        beam = model.beam[: continued_lmax(high) + 1, index]
        absent = (power[: len(beam), index] <= 0) | (beam <= _FAINTEST_BEAM * beam[high])
        ends = np.r_[1, np.flatnonzero(absent), len(beam)]
        ranges.append((int(ends[ends < low].max()) + 1, int(ends[ends > high].min()) - 1))
    return tuple(ranges)


def fitting_covariance(model: SkyModel, ranges: Ranges) -> Covariance:
    """The weight for expanding a template over wider `ranges`: less, the further beyond lmax."""
    power = replace(model, ranges=ranges).spectra().covariance.matrix.diagonal(axis1=1, axis2=2)
    beyond = np.maximum(np.c_[: len(power)] - [high for _, high in model.ranges], 0)
    weighted = power * np.hypot(1, beyond / _LEAKING_WIDTH)
    return Covariance(model.used_fields, ranges, weighted[:, :, None] * np.eye(len(ranges)))


@dataclass(frozen=True, eq=False)
class ContinuedSky:
    """The Gaussian sky that a bispectrum is added to, up to the highest ℓ that it reaches.

    Parameters
    ----------
    ranges
        (lmin, lmax) of each field, within which the bispectrum is given.
    signal, beam
        C_ℓ in µK² and the transfer function, shape (ℓ, field).
    covariance
        Of the skies, with beam and noise, shape (ℓ, field, field).
    is_continued
        Whether the bispectrum goes on outside `ranges`.
    """

    ranges: Ranges
    signal: Floats
    beam: Floats
    covariance: Floats
    is_continued: bool

    @classmethod
    def of(cls, model: SkyModel, is_continued: bool, given: Ranges) -> "ContinuedSky":
        """The fields in use of a model, for a bispectrum with values in the `given` ranges."""
        ell = slice((continued_lmax(model.lmax) if is_continued else model.lmax) + 1)
        ranges = tuple(
            (min(a[0], b[0]), max(a[1], b[1])) for a, b in zip(given, model.ranges, strict=True)
        )
        used = slice(len(model.ranges))
        signal = model.signal.diagonal(axis1=1, axis2=2)[ell, used]
        covariance = model.covariance[ell, used, used]
        return cls(ranges, signal, model.beam[ell, used], covariance, is_continued)

    @property
    def lmax(self) -> int:
        """The band limit of the bispectrum."""
        return len(self.beam) - 1

    def non_gaussian_part(
        self, injection: Injection, alm: Complexes, precision: Precision, *, threads: int = 1
    ) -> Complexes:
        """What `injection` adds to `alm` (map, field, lm), with the beam, up to `lmax`."""
        return self._continued(injection).non_gaussian_part(
            resize_alm(alm, self.lmax), self._inverse, precision, threads=threads
        )

    def bilinear_parts(self, injection: Injection, pair: Complexes, **options: Any) -> Complexes:
        """The same for `Injection.bilinear_parts`, of a `pair` of skies up to `lmax`."""
        return self._continued(injection).bilinear_parts(pair, self._inverse, **options)

    def _continued(self, injection: Injection) -> Injection:
        field = np.repeat(np.arange(len(self.ranges)), injection.layout.sizes)
        filters = np.take_along_axis(injection.filters, self._nearest.T[field], axis=1)
        return replace(injection, filters=filters * (self._envelope * self.beam).T[field])

    @cached_property
    def _nearest(self) -> Ints:
        """The closest multipole in each field's range, shape (ℓ, field)."""
        low, high = np.transpose(self.ranges)
        return np.arange(self.lmax + 1)[:, None].clip(low, high)

    @cached_property
    def _envelope(self) -> Floats:
        """A leg's size at ℓ over that at the nearest multipole in range, shape (ℓ, field).

        It follows √C_ℓ. Below the range it gains (ℓ(ℓ+1))^(−1/6), which on the Sachs–Wolfe plateau
        makes it the C_ℓ^(2/3) of any scale-invariant shape.
        """
        ell, nearest = np.arange(self.lmax + 1)[:, None], self._nearest
        if not self.is_continued:
            return 1.0 * (ell == nearest)
        signal, beam = (np.take_along_axis(own, nearest, 0) for own in (self.signal, self.beam))
        power = np.divide(self.signal, signal, out=np.ones_like(signal), where=signal > 0)
        softer = np.maximum(nearest * (nearest + 1) / np.maximum(ell * (ell + 1), 1), 1)
        present = self.covariance.diagonal(axis1=1, axis2=2) > 0
        present &= self._reached & (self.beam > _FAINTEST_BEAM * beam)
        return np.sqrt(power.clip(0)) * softer ** (1 / 6) * present

    @property
    def _reached(self) -> Bools:
        """Where a leg can be moved into its range and keep every triangle one; (ℓ, field).

        Off the triangles nothing constrains the expansion, and it can take any size.
        """
        ell, (low, high) = np.arange(self.lmax + 1)[:, None], np.transpose(self.ranges)
        first = np.where(low <= 2 * low.min(), 2, low)
        return (first <= ell) & ((ell <= high) | (high == high.max()))

    @cached_property
    def _inverse(self) -> Floats:
        present = self._envelope > 0
        return pseudo_inverse(self.covariance * present[:, :, None] * present[:, None, :])
