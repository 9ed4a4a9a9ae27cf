"""Non-Gaussian skies as they are before a mask: with the beam, and with no sharp edge in ℓ.

A mask moves signal into the range in use as well as out of it. If the bispectrum stopped at the
ends of that range, a simulation would count only the loss, and the amplitude of a real sky would
come out too high. So a template is expanded over wider ranges, as far as it has values. From there
on, each leg of every mode is continued from its value at the nearer end.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from xmodal.core.alm import resize_alm
from xmodal.core.covariance import Covariance, pseudo_inverse
from xmodal.core.types import Bools, Complexes, Floats, Ints, Precision, Ranges
from xmodal.modal.injection import Injection
from xmodal.sky.band_limit import coupling_margin
from xmodal.sky.model import SkyModel

_FAINTEST_BEAM = 1e-3  # of its value at lmax; beyond that there is no signal for a mask to move
_LEAKING_WIDTH = 16  # in ℓ; most of what a mask moves across lmax comes from this near


def continued_lmax(lmax: int) -> int:
    """Return the highest multipole from which a mask moves much signal below `lmax`."""
    return lmax + coupling_margin(lmax)


def continued_ranges(model: SkyModel) -> Ranges:
    """Return the widest ranges about those in use from which a mask can move signal into them.

    Each ends before the first multipole, on either side, that has no power or too faint a beam.
    """
    power = model.covariance.diagonal(axis1=1, axis2=2)
    ranges = []
    for field, (lmin, lmax) in enumerate(model.ranges):
        beam = model.beam[: continued_lmax(lmax) + 1, field]
        is_empty = (power[: len(beam), field] <= 0) | (beam <= _FAINTEST_BEAM * beam[lmax])
        barriers = np.r_[1, np.flatnonzero(is_empty), len(beam)]  # the dipole is one too
        lowest = int(barriers[barriers < lmin].max()) + 1
        highest = int(barriers[barriers > lmax].min()) - 1
        ranges.append((lowest, highest))
    return tuple(ranges)


def fitting_covariance(model: SkyModel, ranges: Ranges) -> Covariance:
    """Return the diagonal covariance whose inverse weights a template's fit over wider `ranges`.

    It is inflated beyond each field's lmax, so that multipoles count less the further out they lie.
    """
    power = replace(model, ranges=ranges).spectra().covariance.matrix.diagonal(axis1=1, axis2=2)
    ell = np.arange(len(power))[:, None]
    distance_beyond = np.maximum(ell - [lmax for _, lmax in model.ranges], 0)
    inflated = power * np.hypot(1, distance_beyond / _LEAKING_WIDTH)
    return Covariance(model.used_fields, ranges, inflated[:, :, None] * np.eye(len(ranges)))


@dataclass(frozen=True, eq=False)
class ContinuedSky:
    """The Gaussian sky that a bispectrum is added to, up to the highest ℓ that it reaches.

    Attributes
    ----------
    ranges
        (lmin, lmax) of each field, within which the bispectrum is given.
    signal, beam
        C_ℓ in µK² and the transfer function, shape (ℓ, field).
    covariance
        The covariance of the skies, with beam and noise, shape (ℓ, field, field).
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
        """Take a model's fields in use, for a bispectrum that has values in the `given` ranges."""
        lmax = continued_lmax(model.lmax) if is_continued else model.lmax
        ell = slice(lmax + 1)
        used = slice(len(model.ranges))
        ranges = []
        for (given_lmin, given_lmax), (used_lmin, used_lmax) in zip(
            given, model.ranges, strict=True
        ):
            ranges.append((min(given_lmin, used_lmin), max(given_lmax, used_lmax)))
        return cls(
            ranges=tuple(ranges),
            signal=model.signal.diagonal(axis1=1, axis2=2)[ell, used],
            beam=model.beam[ell, used],
            covariance=model.covariance[ell, used, used],
            is_continued=is_continued,
        )

    @property
    def lmax(self) -> int:
        """The band limit of the bispectrum."""
        return len(self.beam) - 1

    def non_gaussian_part(
        self, injection: Injection, alm: Complexes, precision: Precision, *, threads: int = 1
    ) -> Complexes:
        """Return what `injection` adds to `alm` (map, field, lm), with the beam, up to `lmax`."""
        return self._continue_legs(injection).non_gaussian_part(
            resize_alm(alm, self.lmax), self._inverse_covariance, precision, threads=threads
        )

    def bilinear_parts(
        self,
        injection: Injection,
        pair: Complexes,
        *,
        seen: int | None = None,
        precision: Precision = "double",
    ) -> Complexes:
        """Return `Injection.bilinear_parts`, with the beam, for a `pair` of skies up to `lmax`."""
        return self._continue_legs(injection).bilinear_parts(
            pair, self._inverse_covariance, seen=seen, precision=precision
        )

    def _continue_legs(self, injection: Injection) -> Injection:
        """Return `injection` with its legs continued outside their ranges, and times the beam."""
        field_of_leg = np.repeat(np.arange(len(self.ranges)), injection.layout.sizes)
        clamped = np.take_along_axis(injection.filters, self._nearest_ell.T[field_of_leg], axis=1)
        return replace(injection, filters=clamped * (self._envelope * self.beam).T[field_of_leg])

    @property
    def _ell(self) -> Ints:
        """All multipoles, shape (ℓ, 1)."""
        return np.arange(self.lmax + 1)[:, None]

    @cached_property
    def _nearest_ell(self) -> Ints:
        """The closest multipole in each field's range, shape (ℓ, field)."""
        lmin, lmax = np.transpose(self.ranges)
        return self._ell.clip(lmin, lmax)

    @cached_property
    def _envelope(self) -> Floats:
        """A leg's size at ℓ over that at the nearest multipole in range, shape (ℓ, field).

        It follows √C_ℓ. Below the range it gains (ℓ(ℓ+1))^(−1/6), which on the Sachs–Wolfe plateau
        makes it the C_ℓ^(2/3) of any scale-invariant shape.
        """
        ell = self._ell
        nearest = self._nearest_ell
        if not self.is_continued:
            return np.where(ell == nearest, 1.0, 0.0)
        edge_signal = np.take_along_axis(self.signal, nearest, 0)
        edge_beam = np.take_along_axis(self.beam, nearest, 0)
        power_ratio = np.divide(
            self.signal, edge_signal, out=np.ones_like(edge_signal), where=edge_signal > 0
        )
        low_ell_gain = np.maximum(nearest * (nearest + 1) / np.maximum(ell * (ell + 1), 1), 1)
        envelope = np.sqrt(power_ratio.clip(0)) * low_ell_gain ** (1 / 6)

        has_power = self.covariance.diagonal(axis1=1, axis2=2) > 0
        is_resolved = self.beam > _FAINTEST_BEAM * edge_beam
        return np.where(has_power & is_resolved & self._keeps_triangles, envelope, 0.0)

    @property
    def _keeps_triangles(self) -> Bools:
        """Where a leg can be moved to its nearest ℓ in range with no triangle broken; (ℓ, field).

        Off the triangles nothing constrains the expansion, and it can take any size. So a field is
        not continued above its lmax if another's is higher, nor below its lmin if that is more than
        twice another's.
        """
        lmin, lmax = np.transpose(self.ranges)
        lowest = np.where(lmin <= 2 * lmin.min(), 2, lmin)
        continues_upwards = lmax == lmax.max()
        return (lowest <= self._ell) & ((self._ell <= lmax) | continues_upwards)

    @cached_property
    def _inverse_covariance(self) -> Floats:
        """C⁻¹ at each ℓ, over the fields that have legs there."""
        has_legs = self._envelope > 0
        both_have_legs = has_legs[:, :, None] & has_legs[:, None, :]
        return pseudo_inverse(np.where(both_have_legs, self.covariance, 0.0))
