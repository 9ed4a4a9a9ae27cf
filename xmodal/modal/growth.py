"""Finding a small basis, within a dictionary, in which templates reach a given correlation."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from xmodal.core.adapt import Target, best_first_legs
from xmodal.core.basis import Basis, modes_by_parity
from xmodal.core.linalg import orthonormal_rows
from xmodal.core.modes import all_triplets
from xmodal.core.types import Floats, Spins
from xmodal.errors import InputError
from xmodal.modal.families import MAX_MODES, BasisChoice, most_modes
from xmodal.modal.fit import Fit, fit_templates
from xmodal.modal.overlaps import Overlaps, require_signal
from xmodal.theory.template import Support

_MIXING = 0.6  # of each round's update; a full step overshoots, as all three legs move at once
_MAX_ROUNDS = 12
_FIRST_SIZE = 3
_MAX_BALANCED = 8  # templates; beyond this, as in a scan, only their totals are fitted
# A triplet's part by itself may lose this many times more information than the whole template.
_PART_ALLOWANCE = 5.0

Rotation = list[Floats]
"""For each field, its basis functions in terms of its dictionary: shape (function, entry)."""


def find_basis(
    dictionary: Basis,
    choice: BasisChoice,
    sectors: Support,
    labels: Sequence[str],
    overlaps: Sequence[Overlaps],
    diagonal_overlaps: Sequence[Overlaps] | None = None,
) -> tuple[Basis, Support]:
    """The basis that `choice` asks for, and what to measure: `sectors` and what templates need.

    Templates are known by their `overlaps` with the dictionary; `diagonal_overlaps` are given for
    the paper's projection, as in `fit_templates`.
    """
    require_signal(labels, overlaps)
    needed = frozenset().union(*(own.support(len(dictionary.sizes)) for own in overlaps))
    if choice.is_fixed:
        return dictionary, sectors | needed
    search = _Search(dictionary, needed, labels, overlaps, diagonal_overlaps)
    return search.find(choice), sectors | needed


@dataclass(frozen=True)
class _Trial:
    rotation: Rotation
    basis: Basis
    fit: Fit


@dataclass(frozen=True)
class _Search:
    dictionary: Basis
    sectors: Support
    labels: Sequence[str]
    overlaps: Sequence[Overlaps]
    diagonal_overlaps: Sequence[Overlaps] | None = None

    def find(self, choice: BasisChoice) -> Basis:
        """The basis that `choice` asks for; an `InputError` if none reaches its correlation."""
        largest = self._largest_size()
        final = min(choice.size or largest, max(self.dictionary.sizes))
        size, trial, history = min(_FIRST_SIZE, final), None, []
        if choice.size and choice.size >= max(self.dictionary.sizes):
            return self.dictionary
        while True:
            if choice.kind == "adapted":
                goal = None if choice.size else choice.correlation
                trial = self._adapt(self._extend(trial, size), goal, polish=size == final)
            else:
                trial = self._try(self._leading(choice, size))
            shortfall = self._shortfall(self._judged(trial), choice.correlation)
            if size == final or (not choice.size and shortfall <= 1):
                break
            history.append((size, shortfall))
            size = min(final, 2 * size if choice.size else _next_size(history))
        if not choice.size:
            self._require(trial, choice)
        return trial.basis

    def _largest_size(self) -> int:
        def fits(size: int) -> bool:
            sizes = [min(size, own) for own in self.dictionary.sizes]
            return size == 1 or most_modes(sizes, self.sectors) <= MAX_MODES * 3 // 4

        return max(filter(fits, range(1, max(self.dictionary.sizes) + 1)))

    def _require(self, trial: _Trial, choice: BasisChoice) -> None:
        correlation = self._judged(trial).correlation
        worst = int(np.argmin(correlation))
        if correlation[worst] < choice.correlation - 1e-9:
            raise InputError(
                f"basis.correlation: the {choice.kind} basis cannot reach {choice.correlation} for "
                f"the template '{self.labels[worst]}'; with {max(trial.basis.sizes)} functions per "
                f"field, the most that it grows to, it reaches {correlation[worst]:.5f}. Ask for "
                "a lower correlation, another basis.kind, or a basis.size"
            )

    def _shortfall(self, fit: Fit, correlation: float) -> float:
        """Information lost over the loss allowed, for the worst template or part of one."""
        allowed = max(1 - correlation, 1e-10)
        parts = (1 - np.nanmin(fit.part_correlation)) / _PART_ALLOWANCE
        return float(max(1 - fit.correlation.min(), parts) / allowed)

    def _try(self, rotation: Rotation, *, as_paper: bool = False) -> _Trial:
        functions = (r @ q for r, q in zip(rotation, self.dictionary.functions, strict=True))
        basis = Basis(self.dictionary.covariance, tuple(functions))
        modes, joined = modes_by_parity(basis.sizes, self.sectors), linalg.block_diag(*rotation)
        diagonal = self.diagonal_overlaps if as_paper else None
        fit = fit_templates(
            basis,
            modes,
            {parity: basis.tau(own) for parity, own in modes.items()},
            [own.rotate(joined) for own in self.overlaps],
            diagonal and [own.rotate(joined) for own in diagonal],
        )
        return _Trial(rotation, basis, fit)

    def _judged(self, trial: _Trial) -> Fit:
        """The fit by the projection that will be used."""
        return self._try(trial.rotation, as_paper=True).fit if self.diagonal_overlaps else trial.fit

    def _leading(self, choice: BasisChoice, size: int) -> Rotation:
        """The first functions of the dictionary or, for bins, its bins merged evenly."""
        if choice.kind != "bins":
            return [np.eye(count)[:size] for count in self.dictionary.sizes]
        rotation = []
        for hats in self.dictionary.functions:
            group = np.arange(len(hats)) * size // len(hats)
            rotation.append(
                orthonormal_rows((group == np.arange(size)[:, None]) * hats.sum(axis=1))
            )
        return rotation

    def _extend(self, trial: _Trial | None, size: int) -> Rotation:
        """Add the directions that hold most of what the templates have outside the basis."""
        scatter = np.zeros((len(self.dictionary.leg_field),) * 2)
        for own in self.overlaps:
            for tensor in _combine(own, self._totals(own)).values():
                for unfolded in (
                    tensor.reshape(len(tensor), -1),
                    tensor.reshape(-1, len(tensor)).T,
                ):
                    scatter += unfolded @ unfolded.T
        rotation = []
        for index, count in enumerate(self.dictionary.sizes):
            present = trial.rotation[index] if trial else np.empty((0, count))
            outside = np.eye(count) - present.T @ present
            mine = self.dictionary.leg_field == index
            directions = np.linalg.eigh(outside @ scatter[np.ix_(mine, mine)] @ outside)[1]
            rotation.append(orthonormal_rows(np.vstack([present, directions.T[::-1]]))[:size])
        return rotation

    def _adapt(self, rotation: Rotation, correlation: float | None, *, polish: bool) -> _Trial:
        """Alternate until `correlation` is reached, or until more rounds would not reach it."""
        trial = self._try(rotation)
        if trial.basis.sizes == self.dictionary.sizes:
            return trial
        shortfall = self._shortfall(trial.fit, correlation or 0.0)
        for done in range(_MAX_ROUNDS if polish or correlation else 2):
            if correlation and self._shortfall(self._judged(trial), correlation) <= 1:
                break
            candidate = self._try(self._round(trial))
            gain = shortfall / max(self._shortfall(candidate.fit, correlation or 0.0), 1e-12)
            if gain > 1 or done < 2:
                trial, shortfall = candidate, shortfall / gain if gain else 0.0
            hopeless = correlation and not polish and shortfall > max(gain, 1.0) ** 4
            if done >= 1 and (gain < 1.01 or hopeless):
                break
        return trial

    def _round(self, trial: _Trial) -> Rotation:
        modes, targets = modes_by_parity(trial.basis.sizes, self.sectors), []
        losses = (1 - trial.fit.correlation).clip(1e-12)
        part_losses = (1 - np.nanmin(trial.fit.part_correlation, axis=1)) / _PART_ALLOWANCE
        worst = max(losses.max(), part_losses.max())
        for index, own in enumerate(self.overlaps):
            # The templates that lag are given more weight, since the worst one ends the search.
            mixtures = [self._totals(own) * math.sqrt(max(losses[index] / worst, 0.1))]
            if len(self.overlaps) <= _MAX_BALANCED and part_losses[index] > 0.5 * worst:
                mixtures.append(self._balanced(own, trial.fit.part_correlation[index]))
            for mixture in mixtures:
                tensors = _combine(own, mixture)
                for parity, amplitudes in trial.fit.amplitudes.items():
                    if amplitudes[index].any():
                        targets.append(Target(modes[parity], mixture @ amplitudes[index], tensors))
        joined = linalg.block_diag(*trial.rotation)
        best = best_first_legs(self.dictionary, trial.basis, joined, targets)
        mixed = joined + _MIXING * (best - joined)
        return [
            orthonormal_rows(
                mixed[np.ix_(trial.basis.leg_field == x, self.dictionary.leg_field == x)]
            )
            for x in range(len(trial.rotation))
        ]

    @staticmethod
    def _totals(overlaps: Overlaps) -> Floats:
        """Coefficients of the parts that give the template, normalised."""
        return np.full(overlaps.norms.shape[1], overlaps.norms.sum() ** -0.5)

    @staticmethod
    def _balanced(overlaps: Overlaps, correlation: Floats) -> Floats:
        """Coefficients of one mixture in which the ill-fitted parts stand out, and do not cancel."""
        sizes = overlaps.norms.sum(axis=0).diagonal()
        loss = np.nan_to_num(1 - correlation).clip(0)
        share = np.divide(loss / loss.max(), sizes, out=np.zeros_like(loss), where=sizes > 0)
        return np.sqrt(share / _PART_ALLOWANCE) * (-1.0) ** np.arange(sizes.size)


def _combine(overlaps: Overlaps, mixture: Floats) -> dict[Spins, Floats]:
    """The overlaps, by spins, of a weighted sum of a template's parts."""
    fields = next(n for n in range(1, 99) if len(all_triplets(n)) == len(mixture))
    combined: dict[Spins, Floats] = {}
    for (spins, part), tensor in overlaps.tensors.items():
        combined[spins] = (
            combined.get(spins, 0) + mixture[all_triplets(fields).index(part)] * tensor
        )
    return combined


def _next_size(history: Sequence[tuple[int, float]]) -> int:
    """Step most of the way to where the shortfall, falling exponentially, would reach one."""
    size, shortfall = history[-1]
    if len(history) < 2:
        return size + (2 if shortfall > 8 else 1)
    rate = math.log(history[-2][1] / shortfall) / (size - history[-2][0])
    step = int(0.7 * math.log(shortfall) / rate) if rate > 0.02 else size
    return size + min(max(step, 1), max(size // 2, 1))
