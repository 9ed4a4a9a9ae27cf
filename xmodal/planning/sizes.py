"""Estimates of the sizes that a run finds out only as it goes: of its basis, and its Monte Carlo.

The numerical factors are fitted to real runs, as are those of `planning.rates`.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from xmodal.analysis.basis import basis_choice
from xmodal.analysis.file import for_field
from xmodal.analysis.templates import TemplateEntry, shape_name
from xmodal.analysis.workload import Workload
from xmodal.core.modes import all_triplets, sectors_of
from xmodal.modal.basis.families import MAX_GROWN_SIZE, MAX_MODES, most_modes
from xmodal.modal.calibration.pools import PoolDesign
from xmodal.modal.calibration.rounds import RoundBudget
from xmodal.modal.calibration.strata import strata_of
from xmodal.modal.layout import Layout
from xmodal.sky.beam import gaussian_beam
from xmodal.sky.noise import white_noise_power

# The functions that a fixed family needs for one correlation, over those of an adapted basis.
_SIZE_OVER_ADAPTED = {"legendre": 2.0, "fourier": 4.0, "bins": 4.0}
_SHARE_OF_MAX_MODES = 0.75  # that a guessed basis may have
_FEWEST_FUNCTIONS_IF_ODD = 6
_LAST_SCATTERING_DISTANCE = 14_000  # Mpc

_TRIPLET_ROUNDS_PER_WHOLE_ROUND = 1.6


@dataclass(frozen=True)
class EstimatedWorkload(Workload):
    """A `Workload`, with estimates of the sizes that a run finds out only as it goes."""

    @classmethod
    def of(cls, workload: Workload) -> "EstimatedWorkload":
        """Add the estimates to a run's `workload`."""
        return cls(workload.analysis, workload.find_facts)

    @property
    def cuts(self) -> list["EstimatedWorkload"]:
        """The workloads of the cuts (the stability tests) that leave something out."""
        return [replace(self, analysis=cut) for cut in self.analysis.narrowed]

    @property
    def knows_basis(self) -> bool:
        """Whether the size of the basis is given, rather than guessed."""
        choice = basis_choice(self.analysis)
        return bool(choice.size or choice.edges or choice.custom)

    @property
    def measures_beta(self) -> bool:
        """Whether β of any sky is computed, for the results or for the Monte Carlo calibration."""
        return bool(self.sky_count) or self.runs_monte_carlo

    @cached_property
    def layout(self) -> Layout:
        """The layout of the modes, with a guess at the size of a basis that the run grows."""
        fields = self.analysis.keys.names
        ranges = self.analysis.keys.ranges
        choice = basis_choice(self.analysis)
        template_sectors = (entry.sectors for entry in self.analysis.templates)
        sectors = choice.sectors(len(fields)).union(*template_sectors)
        if self.is_primordial:
            sectors |= sectors_of(["even"], all_triplets(len(fields)))

        if choice.custom:
            sizes = tuple(len(choice.custom[field][: choice.size]) for field in fields)
        elif choice.size or choice.edges:
            sizes = choice.sizes(ranges)
        else:
            size = round(self._grown_size)
            while most_modes((size,) * len(fields), sectors) > _SHARE_OF_MAX_MODES * MAX_MODES:
                size -= 1
            sizes = tuple(min(size, lmax - lmin + 1) for lmin, lmax in ranges)
        return Layout(fields, sizes, sectors)

    @property
    def unrounded_size_ratio(self) -> float:
        """The guessed size of the basis before it was rounded, over that after; otherwise 1."""
        size = max(self.layout.sizes)
        is_rounded = not self.knows_basis and size == round(self._grown_size)
        return self._grown_size / size if is_rounded else 1.0

    @property
    def response_rounds(self) -> float:
        """The Monte Carlo rounds of the response, summed over the entries of [templates]."""
        return sum(self._rounds_of_entry(label) for label in self.analysis.keys.templates)

    @property
    def response_pairs(self) -> float:
        """The pairs of skies for the `response_rounds`, summed over the entries of [templates].

        The probes of a single template share their skies, but those of a scan do not.
        """
        return sum(
            self._rounds_of_entry(label) if self._is_scan(label) else self.whole_rounds()
            for label in self.analysis.keys.templates
        )

    @property
    def pool_design(self) -> PoolDesign:
        """The pools of skies for the Monte Carlo variance. Most analyses take the fewest."""
        keys = self.analysis.keys
        rounds = keys.simulations.response_rounds
        return PoolDesign.of(keys.lmax, keys.names, rounds, is_optimal=self.has_wiener_filter)

    @property
    def round_budget(self) -> RoundBudget:
        """The limits on the rounds of each source."""
        keys = self.analysis.keys
        return RoundBudget.of(keys.lmax, keys.names, keys.simulations.response_rounds)

    def whole_rounds(self, *, is_scan: bool = False) -> float:
        """Return the rounds for the response of a template as a whole, without its triplets."""
        budget = self.round_budget
        rounds: float = budget.first_rounds(is_scan=is_scan).template
        if not budget.requested:
            # The scatter of a round comes from the largest scales, and grows as the sky shrinks.
            fraction = min(self.sky_fraction, 0.8)
            needed = 1100 * (1 - fraction) / fraction / budget.lmax
            rounds = max(rounds, min(needed, budget.most))
        return rounds * len(strata_of(self.analysis.keys.names))

    @property
    def iterations(self) -> float:
        """The iterations of the Wiener filter's solver for each sky."""
        keys = self.analysis.keys
        noises = [for_field(keys.experiment.noise, field) for field in keys.names]
        has_white_levels = all(noise and noise.value for noise in noises)
        fewest = 7 if self.analysis.pixels.variance or has_white_levels else 35
        return max(fewest, 10 * (keys.lmax / 500) ** 0.75)

    def _templates_of_entry(self, label: str) -> list[TemplateEntry]:
        return [template for template in self.analysis.templates if template.entry == label]

    def _is_scan(self, label: str) -> bool:
        return len(self._templates_of_entry(label)) > 1

    def _rounds_of_entry(self, label: str) -> float:
        """Return the rounds for one entry of [templates], with the probes of its triplets."""
        whole = self.whole_rounds(is_scan=self._is_scan(label))
        sectors = self._templates_of_entry(label)[0].sectors
        triplet_count = len({triplet for _, triplet in sectors})
        if triplet_count <= 1:
            return whole
        if self.analysis.keys.simulations.response_rounds:
            # There is a probe for all triplets but one, and each needs two rounds.
            return whole + max(whole, 2 * (triplet_count - 1))
        return whole + min(
            _TRIPLET_ROUNDS_PER_WHOLE_ROUND * whole, self.round_budget.most_for_triplets
        )

    @cached_property
    def _grown_size(self) -> float:
        """The functions per field that the basis is expected to grow to, before rounding."""
        keys = self.analysis.keys
        choice = basis_choice(self.analysis)
        lmax = self._signal_lmax()
        # A law through the sizes that the three standard shapes take, from ℓ = 40 to 2000.
        size = max(4, min(4 * (lmax / 100) ** 0.3, 4.7), 4 * (lmax / 200) ** 0.35)
        if len(keys.names) == 1:
            size *= 0.9
        if self.is_primordial:
            return min(1.55 * size, choice.largest or MAX_GROWN_SIZE)

        shapes = [shape_name(label, table) for label, table in keys.templates.items()]
        if len(shapes) < 3:
            size *= 0.55 if shapes == ["local"] or not any(shapes) else 0.8
        # The law is for a correlation of 0.99.
        shortfall = max(1 - choice.correlation, 1e-6)
        size *= (math.log(shortfall) / math.log(0.01)) ** 0.6

        if any(template.may_be_odd for template in self.analysis.templates):
            size = max(size, _FEWEST_FUNCTIONS_IF_ODD)
        for shape, table in zip(shapes, keys.templates.values(), strict=True):
            if shape == "linear-oscillation":  # two functions for each period
                frequency = np.max(table.parameters["frequency"])
                half_periods = frequency * lmax / np.pi / _LAST_SCATTERING_DISTANCE
                size = max(size, 1 + half_periods)
        if choice.kind != "adapted":
            size = min(size * _SIZE_OVER_ADAPTED[choice.kind], MAX_GROWN_SIZE)
        return max(size, 1)

    def _signal_lmax(self) -> int:
        """Return the ℓ at which noise hides the temperature; a basis need not be good beyond it."""
        keys = self.analysis.keys
        noise = for_field(keys.experiment.noise, "T")
        if "T" not in keys.names or not (noise and noise.value):
            return keys.lmax
        beam = for_field(keys.experiment.beam, "T")
        transfer = gaussian_beam((beam and beam.value) or 0, keys.lmax, polarised=False)
        ell = np.arange(keys.lmax + 1)
        rough_spectrum = 2 * np.pi * 3000 * np.exp(-((ell / 1100) ** 1.4)) / (ell + 1.0) ** 2  # µK²
        is_seen = 3 * rough_spectrum * transfer**2 > white_noise_power(noise.value)
        return int(np.count_nonzero(is_seen))
