"""The spectra, beams and noise that an analysis assumes."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from xmodal.core.spectra import Coverage, Spectra
from xmodal.core.types import POLARISATION, Floats, Precision, Ranges

# The faintest C_ℓ, over a map's largest, for which single precision is enough. Rounding then adds
# at most 1e-5 to its power.
_FAINTEST_IN_SINGLE = 1e-9


@dataclass(frozen=True)
class SkyModel:
    """The isotropic Gaussian sky and the instrument, up to the highest ℓ that is simulated.

    Attributes
    ----------
    fields
        The fields in use. Q and U contain both E and B, and a mask mixes them. So if only one of
        the two is in use, the other comes last here and has no entry in `ranges`.
    ranges
        (lmin, lmax) of each field in use.
    signal
        C_ℓ in µK², shape (ℓ, field, field).
    beam
        The transfer function b_ℓ, with the pixel window; shape (ℓ, field).
    noise
        N_ℓ in µK² as it is in the maps, not deconvolved; shape (ℓ, field).
    """

    fields: tuple[str, ...]
    ranges: Ranges
    signal: Floats
    beam: Floats
    noise: Floats

    @property
    def used_fields(self) -> tuple[str, ...]:
        """The fields of the analysis, without an E or B that is only simulated."""
        return self.fields[: len(self.ranges)]

    @property
    def lmax(self) -> int:
        """The largest multipole in use."""
        return max(lmax for _, lmax in self.ranges)

    @property
    def covariance(self) -> Floats:
        """The covariance b C b + N of the observed a_ℓm, shape (ℓ, field, field).

        The monopole and the dipole have no noise.
        """
        observed = self.signal * self.beam[:, :, None] * self.beam[:, None, :]
        observed[2:] += np.eye(len(self.fields)) * self.noise[2:, None]
        return observed

    @cached_property
    def inverse_beam(self) -> Floats:
        """1 / beam for the fields in use, zero outside their ranges; shape (ℓ ≤ lmax, field)."""
        inverse = np.zeros((self.lmax + 1, len(self.ranges)))
        for index, (lmin, lmax) in enumerate(self.ranges):
            inverse[lmin : lmax + 1, index] = 1 / self.beam[lmin : lmax + 1, index]
        return inverse

    def map_precision(self, asked: Precision) -> Precision:
        """Return the precision that maps need, given the one that the user has `asked` for.

        It is double, whatever was asked, if single would lose the faintest multipoles in use.
        """
        power = self.covariance.diagonal(axis1=1, axis2=2)
        peak_power = power.max(axis=0)
        is_polarised = np.isin(self.fields, POLARISATION)
        peak_power[is_polarised] = peak_power[is_polarised].max(initial=0)  # E and B share maps
        for index, (lmin, lmax) in enumerate(self.ranges):
            if power[lmin : lmax + 1, index].min() < _FAINTEST_IN_SINGLE * peak_power[index]:
                return "double"
        return asked

    def spectra(self, coverage: Coverage | None = None) -> Spectra:
        """Return the beam-deconvolved spectra of the fields in use, by default on the full sky."""
        coverage = coverage or Coverage.uniform(len(self.ranges))
        ell = slice(self.lmax + 1)
        used = slice(len(self.ranges))
        noise = self.noise[ell, used] * self.inverse_beam**2
        return Spectra(self.used_fields, self.ranges, self.signal[ell, used, used], noise, coverage)

    def to_arrays(self) -> dict[str, Any]:
        """Return the model as named arrays, which a checkpoint can save."""
        return {name: np.array(value) for name, value in asdict(self).items()}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any]) -> "SkyModel":
        """Rebuild a model from the result of `to_arrays`. Other entries are ignored."""
        fields = tuple(arrays["fields"].tolist())
        ranges = tuple(map(tuple, arrays["ranges"].tolist()))
        return cls(fields, ranges, arrays["signal"], arrays["beam"], arrays["noise"])

    def cut_to_ranges(self) -> "SkyModel":
        """Return the model with only the fields in use, each without power beyond its own lmax.

        This describes data that are read from files of a_ℓm.
        """
        used = slice(len(self.ranges))
        ell = np.arange(len(self.beam))
        is_kept = ell[:, None] <= [lmax for _, lmax in self.ranges]
        signal = self.signal[:, used, used] * is_kept[:, :, None] * is_kept[:, None, :]
        noise = self.noise[:, used] * is_kept
        return SkyModel(self.used_fields, self.ranges, signal, self.beam[:, used], noise)

    def of_fields(self, names: Sequence[str], ranges: Ranges) -> "SkyModel":
        """Return the model with the fields `names` in use, over these `ranges`.

        If they include only one of E and B, the other is kept to be simulated.
        """
        fields = list(names)
        if any(name in POLARISATION for name in names):
            fields += [name for name in self.fields if name in POLARISATION and name not in names]
        rows = [self.fields.index(name) for name in fields]
        signal = self.signal[:, rows][:, :, rows]
        return SkyModel(tuple(fields), ranges, signal, self.beam[:, rows], self.noise[:, rows])

    def with_white_noise(self, power: Floats) -> "SkyModel":
        """Return the model with white noise for each field that has no noise yet.

        `power` is N_ℓ in µK² sr, shape (field in use,). An E or B that is only simulated takes the
        level of the other.
        """
        power_by_field = dict(zip(self.used_fields, power, strict=True))
        polarised_power = power_by_field.get("E", power_by_field.get("B"))
        levels = np.array([power_by_field.get(field, polarised_power) for field in self.fields])
        has_noise = self.noise.any(axis=0)
        return replace(self, noise=np.where(has_noise, self.noise, levels))
