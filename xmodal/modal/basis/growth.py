"""Finding a small basis, within a dictionary, in which templates reach a given correlation."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from xmodal.core.basis import Basis, modes_by_parity
from xmodal.core.expansion.adapt import Target, best_first_legs
from xmodal.core.linalg import orthonormal_rows
from xmodal.core.types import Floats, Support
from xmodal.errors import InputError
from xmodal.modal.basis.families import MAX_MODES, BasisChoice, most_modes
from xmodal.modal.overlaps import Overlaps, require_signal
from xmodal.modal.projection import Fit, fit_templates

_MIXING = 0.8  # of each round's update; a full step overshoots, as all three legs move at once
_MOMENTUM = 0.5  # of the step before, which about halves the number of rounds
_MAX_ROUNDS = 16
_FIRST_SIZE = 2
_MAX_BALANCED = 8  # templates; beyond this, as in a scan, only their totals are fitted
# A triplet's part by itself may lose this many times more information than the whole template.
_PART_ALLOWANCE = 5.0
_NEGLIGIBLE_PART = 1e-16  # of a template's information

Rotation = list[Floats]
"""For each field, its basis functions in terms of its dictionary: shape (function, entry)."""


def find_basis(
    dictionary: Basis,
    choice: BasisChoice,
    labels: Sequence[str],
    overlaps: Sequence[Overlaps],
    diagonal_overlaps: Sequence[Overlaps] | None = None,
    *,
    threads: int = 1,
) -> tuple[Basis, Support]:
    """The basis that `choice` asks for, and the parities and triplets to measure.

    Templates are known by their `overlaps` with the dictionary; `diagonal_overlaps` are given for
    the paper's projection, as in `fit_templates`.
    """
    require_signal(labels, overlaps)
    needed = frozenset().union(*(own.support for own in overlaps))
    sectors = choice.sectors(len(dictionary.sizes)) | needed
    if choice.is_fixed:
        return dictionary, sectors
    search = _Search(dictionary, needed, labels, overlaps, diagonal_overlaps, threads)
    return search.find(choice), sectors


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
    diagonal_overlaps: Sequence[Overlaps] | None
    threads: int

    def find(self, choice: BasisChoice) -> Basis:
        """The basis that `choice` asks for; an `InputError` if none reaches its correlation."""
        if choice.size and choice.size >= max(self.dictionary.sizes):
            return self.dictionary
        final = choice.size or min(self._largest_size(), choice.largest or MAX_MODES)
        goal = None if choice.size else max(choice.correlation, choice.hope)
        size, trial, history = choice.size or min(_FIRST_SIZE, final), None, []
        while True:
            starts = [self._try(self._leading(choice, size))]
            if choice.kind == "adapted" and (trial or choice.size):
                starts.append(self._try(self._extend(trial, size)))
            trial = min(starts, key=lambda start: _loss(start.fit))
            if choice.kind == "adapted":
                trial = self._adapt(trial, goal, polish=size == final)
            if goal is None:
                return trial.basis
            fit = self._judged(trial)
            history.append((size, _shortfall(fit, goal)))
            if fit.correlation.min() >= choice.correlation:
                final = min(final, size + max(size // 2, 4))  # what parts, or a hope, may cost
            if size == final or history[-1][1] <= 1:
                self._require(trial.basis, fit.correlation, choice)
                return trial.basis
            size = min(final, _next_size(history))

    def _largest_size(self) -> int:
        def fits(size: int) -> bool:
            sizes = [min(size, own) for own in self.dictionary.sizes]
            return size == 1 or most_modes(sizes, self.sectors) <= MAX_MODES * 3 // 4

        return max(filter(fits, range(1, max(self.dictionary.sizes) + 1)))

    def _require(self, basis: Basis, correlation: Floats, choice: BasisChoice) -> None:
        worst = int(np.argmin(correlation))
        if correlation[worst] < choice.correlation - 1e-9 and not choice.largest:
            raise InputError(
                f"basis.correlation: the {choice.kind} basis cannot reach {choice.correlation} for "
                f"the template '{self.labels[worst]}'; with {max(basis.sizes)} functions per "
                f"field, the most that it grows to, it reaches {correlation[worst]:.5f}. Ask for "
                "a lower correlation, another basis.kind, or a basis.size"
            )

    def _try(self, rotation: Rotation, *, as_paper: bool = False) -> _Trial:
        functions = (r @ q for r, q in zip(rotation, self.dictionary.functions, strict=True))
        basis = Basis(self.dictionary.covariance, tuple(functions))
        modes, joined = modes_by_parity(basis.sizes, self.sectors), linalg.block_diag(*rotation)
        diagonal = self.diagonal_overlaps if as_paper else None
        fit = fit_templates(
            basis,
            modes,
            {parity: basis.tau(own, threads=self.threads) for parity, own in modes.items()},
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
            for tensor in own.combine(self._totals(own)).values():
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

    def _adapt(self, trial: _Trial, goal: float | None, *, polish: bool) -> _Trial:
        """Alternate until `goal` is reached, or until more rounds would not reach it."""
        best, before, losses = trial, trial.rotation, [_loss(trial.fit)]
        while len(losses) <= _MAX_ROUNDS and trial.basis.sizes != self.dictionary.sizes:
            if losses[-1] < 1e-9 or not trial.fit.fisher.any():  # nothing to gain, or to go by
                break
            if len(losses) > 2:
                if goal and _shortfall(self._judged(best), goal) <= 1:
                    break
                gain = losses[-3] / losses[-1]
                if gain < 1.03 or (goal and not polish and losses[-1] > (1 - goal) * gain**3):
                    break
            pushed = [
                orthonormal_rows(new + _MOMENTUM * (now - now @ old.T @ old))
                for new, now, old in zip(self._round(trial), trial.rotation, before, strict=True)
            ]
            before, trial = trial.rotation, self._try(pushed)
            best = min(best, trial, key=lambda own: _loss(own.fit))
            losses.append(_loss(best.fit))
        return best

    def _round(self, trial: _Trial) -> Rotation:
        modes, targets = modes_by_parity(trial.basis.sizes, self.sectors), []
        losses = (1 - trial.fit.correlation).clip(1e-12)
        part_losses = _part_losses(trial.fit)
        worst = max(losses.max(), part_losses.max())
        for index, own in enumerate(self.overlaps):
            # The templates that lag are given more weight, since the worst one ends the search.
            mixtures = [self._totals(own) * math.sqrt(max(losses[index] / worst, 0.1))]
            if len(self.overlaps) <= _MAX_BALANCED and part_losses[index].max() > 0.5 * worst:
                mixtures.append(self._balanced(own, part_losses[index]))
            for mixture in mixtures:
                tensors = own.combine(mixture)
                for parity, amplitudes in trial.fit.amplitudes.items():
                    if amplitudes[index].any():
                        targets.append(Target(modes[parity], mixture @ amplitudes[index], tensors))
        joined = linalg.block_diag(*trial.rotation)
        best = best_first_legs(self.dictionary, trial.basis, joined, targets, threads=self.threads)
        mixed = joined + _MIXING * (best - joined)
        legs, entries = trial.basis.leg_field, self.dictionary.leg_field
        return [mixed[np.ix_(legs == x, entries == x)] for x in range(len(trial.rotation))]

    @staticmethod
    def _totals(overlaps: Overlaps) -> Floats:
        """Coefficients of the parts that give the template, normalised."""
        return np.full(overlaps.norms.shape[1], overlaps.norms.sum() ** -0.5)

    @staticmethod
    def _balanced(overlaps: Overlaps, loss: Floats) -> Floats:
        """Coefficients of one mixture in which the ill-fitted parts stand out, and none cancel."""
        sizes = overlaps.norms.sum(axis=0).diagonal()
        share = np.divide(loss / loss.max(), sizes, out=np.zeros_like(loss), where=sizes > 0)
        return np.sqrt(share / _PART_ALLOWANCE) * (-1.0) ** np.arange(sizes.size)


def _loss(fit: Fit) -> float:
    """1 − correlation of the worst template, or of the worst part of one over its allowance."""
    return float(max(1 - fit.correlation.min(), _part_losses(fit).max(), 1e-15))


def _shortfall(fit: Fit, correlation: float) -> float:
    """Information lost over the loss allowed."""
    return _loss(fit) / max(1 - correlation, 1e-10)


def _part_losses(fit: Fit) -> Floats:
    """Shape (template, part); zero for the parts that are too small to matter."""
    matters = fit.part_share > _NEGLIGIBLE_PART
    return np.where(matters, 1 - fit.part_correlation, 0) / _PART_ALLOWANCE


def _next_size(history: Sequence[tuple[int, float]]) -> int:
    """Step most of the way to where the shortfall, falling exponentially, would reach one."""
    size, shortfall = history[-1]
    if len(history) < 2:
        return size + (2 if shortfall > 8 else 1)
    rate = math.log(history[-2][1] / shortfall) / (size - history[-2][0])
    step = int(0.7 * math.log(shortfall) / rate) if rate > 0.02 else size
    return size + min(max(step, 1), max(size // 2, 1))
