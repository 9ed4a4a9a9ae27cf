"""How much a run has to do, where that is known only once it has done it."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from xmodal.analysis.basis import basis_choice
from xmodal.analysis.file import for_field
from xmodal.analysis.templates import shape_name
from xmodal.analysis.workload import Workload
from xmodal.core.modes import all_triplets, sectors_of
from xmodal.modal.basis.families import MAX_GROWN_SIZE, MAX_MODES, most_modes
from xmodal.modal.calibration.rounds import most_rounds
from xmodal.modal.layout import Layout
from xmodal.sky.beam import gaussian_beam
from xmodal.sky.noise import white_noise_power

_OVER_ADAPTED = {"legendre": 2.0, "fourier": 4.0, "bins": 4.0}  # functions for one correlation
_DISTANCE = 14_000  # Mpc, to last scattering


@dataclass(frozen=True)
class Job(Workload):
    """A `Workload`, with estimates of the sizes that a run finds out only as it goes."""

    @classmethod
    def of(cls, workload: Workload) -> "Job":
        """Return the job of a run's own workload."""
        return cls(workload.analysis, workload.find_facts)

    @property
    def cuts(self) -> list["Job"]:
        """The jobs of the cuts that leave something out."""
        return [replace(self, analysis=cut) for cut in self.analysis.narrowed]

    @property
    def is_primordial(self) -> bool:
        """Whether the basis is to hold any smooth scalar shape."""
        return self.analysis.keys.basis.kind == "primordial"

    @property
    def knows_basis(self) -> bool:
        """Whether the size of the basis is given, rather than guessed."""
        choice = basis_choice(self.analysis)
        return bool(choice.size or choice.edges or choice.custom)

    @cached_property
    def layout(self) -> Layout:
        """Of the basis."""
        analysis, names = self.analysis, self.analysis.keys.names
        choice, ranges = basis_choice(analysis), analysis.keys.ranges
        sectors = choice.sectors(len(names)).union(*(own.sectors for own in analysis.templates))
        if self.is_primordial:
            sectors |= sectors_of(["even"], all_triplets(len(names)))
        if choice.custom:
            return Layout(
                names, tuple(len(choice.custom[f][: choice.size]) for f in names), sectors
            )
        if choice.size or choice.edges:
            return Layout(names, choice.sizes(ranges), sectors)
        size = round(self._grown_size)
        while most_modes((size,) * len(names), sectors) > 0.75 * MAX_MODES:
            size -= 1
        return Layout(names, tuple(min(size, high - low + 1) for low, high in ranges), sectors)

    def rounds(self, label: str) -> float:
        """Of the response of one entry of [templates], with the probes of its triplets."""
        entries = [own for own in self.analysis.templates if own.entry == label]
        parts = len({triplet for _, triplet in entries[0].sectors})
        whole = self.whole_rounds(is_scan=len(entries) > 1)
        if self.analysis.keys.simulations.response_rounds:
            return whole + (parts > 1) * max(whole, 2 * (parts - 1))
        return whole + (parts > 1) * min(1.6 * whole, 512)

    def pairs(self, label: str) -> float:
        """Of skies for those rounds. The probes of one template share theirs; a scan's do not."""
        is_scan = sum(own.entry == label for own in self.analysis.templates) > 1
        return self.rounds(label) if is_scan else self.whole_rounds()

    def whole_rounds(self, *, is_scan: bool = False) -> float:
        """Of the response of a template as a whole."""
        keys = self.analysis.keys
        first = 32 if is_scan else 4 if keys.lmax > 256 else 8
        # The scatter of a round comes from the largest scales, and grows as the sky shrinks.
        fraction = min(self.sky_fraction, 0.8)
        needed = min(1100 * (1 - fraction) / fraction / keys.lmax, most_rounds(keys.lmax))
        return keys.simulations.response_rounds or max(first, needed)

    @property
    def iterations(self) -> float:
        """Of the solver, for each sky."""
        keys = self.analysis.keys
        noises = [for_field(keys.experiment.noise, field) for field in keys.names]
        is_white = self.analysis.pixels["variance"] or all(own and own.value for own in noises)
        return max(7 if is_white else 35, 10 * (keys.lmax / 500) ** 0.75)

    @property
    def unrounding(self) -> float:
        """What a guessed size of the basis was before it was rounded, over what it is."""
        size = max(self.layout.sizes)
        is_rounded = not self.knows_basis and size == round(self._grown_size)
        return self._grown_size / size if is_rounded else 1.0

    @cached_property
    def _grown_size(self) -> float:
        """A law through the sizes that the standard shapes take, from ℓ = 40 to 2000."""
        keys, choice = self.analysis.keys, basis_choice(self.analysis)
        lmax = self._seen_lmax()
        shapes = [shape_name(*entry) for entry in keys.templates.items()]
        size = max(4, min(4 * (lmax / 100) ** 0.3, 4.7), 4 * (lmax / 200) ** 0.35)
        size *= 0.9 if len(keys.names) == 1 else 1
        if self.is_primordial:
            return min(1.55 * size, choice.largest or MAX_GROWN_SIZE)
        if len(keys.templates) < 3:
            size *= 0.55 if shapes == ["local"] or not any(shapes) else 0.8
        size *= (math.log(max(1 - choice.correlation, 1e-6)) / math.log(0.01)) ** 0.6
        if any(own.may_be_odd for own in self.analysis.templates):
            size = max(size, 6)
        for shape, table in zip(shapes, keys.templates.values(), strict=True):
            if shape == "linear-oscillation":  # two functions for each period
                size = max(
                    size, 1 + np.max(table.parameters["frequency"]) * lmax / np.pi / _DISTANCE
                )
        if choice.kind != "adapted":
            size = min(size * _OVER_ADAPTED[choice.kind], MAX_GROWN_SIZE)
        return max(size, 1)

    def _seen_lmax(self) -> int:
        """Where the noise hides the temperature, beyond which a basis need not be good."""
        keys = self.analysis.keys
        beam, noise = (for_field(own, "T") for own in (keys.experiment.beam, keys.experiment.noise))
        if "T" not in keys.names or not (noise and noise.value):
            return keys.lmax
        ell = np.arange(keys.lmax + 1)
        envelope = 2 * np.pi * 3000 * np.exp(-((ell / 1100) ** 1.4)) / (ell + 1.0) ** 2  # µK²
        transfer = gaussian_beam((beam and beam.value) or 0, keys.lmax, polarised=False)
        return int(np.count_nonzero(3 * envelope * transfer**2 > white_noise_power(noise.value)))
