"""The search, within a dictionary, for a small basis in which templates reach a given correlation.

The basis grows a few functions at a time. An adapted basis is also improved at each size, by
*rounds* of alternating least squares: solve for α with the functions fixed, and then for the
functions with α fixed. An *entry* is one function of the dictionary, a *part* is one triplet of a
template, and the *loss* of a template or a part is 1 − its correlation with its expansion.

Templates that are nearly collinear then get further functions, until their joint errors converge.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

from xmodal.core.basis import Basis, modes_by_parity
from xmodal.core.expansion.adapt import Target, best_first_legs
from xmodal.core.expansion.correlations import LegCorrelations
from xmodal.core.expansion.gram import gram_of_correlations
from xmodal.core.linalg import orthonormal_rows
from xmodal.core.types import Floats, Spins, Support
from xmodal.errors import InputError
from xmodal.modal.basis.families import MAX_MODES, BasisChoice, most_modes
from xmodal.modal.basis.joint import are_collinear, joint_loss, orthonormal_combinations
from xmodal.modal.overlaps import Overlaps, require_signal
from xmodal.modal.projection import Fit, fit_templates

# Growing.
_FIRST_SIZE = 2
_MAX_GROWN_MODES = MAX_MODES * 3 // 4
_LEAST_EXTRA_FUNCTIONS = 4  # that may be added once the required correlation is reached
_LARGE_SHORTFALL = 8  # above this, the first step adds two functions rather than one
_STEP_FRACTION = 0.7  # of the extrapolated number of missing functions
_LEAST_DECAY_RATE = 0.02  # of ln(shortfall) per function; a slower decay is not extrapolated
_CORRELATION_ROUNDING = 1e-9

# Adapting.
_MIXING = 0.8  # of each round's update; a full step overshoots, as all three legs move at once
_MOMENTUM = 0.5  # of the previous step, which about halves the number of rounds
_MAX_ROUNDS = 16
_CONVERGED_LOSS = 1e-9
_LEAST_GAIN = 1.03  # the factor by which two rounds must lower the loss, for more to follow
_PAIRS_OF_ROUNDS_AHEAD = 3  # over which that gain is extrapolated
_LEAST_TEMPLATE_WEIGHT = 0.1  # relative to the worst template
_LAGGING_PART = 0.5  # of the worst loss; a part that loses more gets a target of its own
_MAX_BALANCED = 8  # templates; beyond this, as in a scan, only their totals are fitted

# Losses.
_PART_ALLOWANCE = 5.0  # a part by itself may lose this many times more than a whole template
_NEGLIGIBLE_PART = 1e-16  # of a template's information
_LEAST_LOSS = 1e-15
_LEAST_LOSS_FOR_WEIGHTS = 1e-12
_LEAST_ALLOWED_LOSS = 1e-10

# Joint errors.
_JOINT_ALLOWANCE = 5.0  # they may lose this many times more than a template before the basis grows
_LEAST_JOINT_LOSS = 1e-3  # the accuracy of the templates themselves
_JOINT_STEP_FRACTION = 0.25  # of the present size

Rotation = list[Floats]
"""For each field, its basis functions in terms of its dictionary: shape (function, entry)."""


class ChosenBasis(NamedTuple):
    """A basis, and the pairs (parity, triplet) that are to be measured with it."""

    basis: Basis
    sectors: Support


class FittedBasis(NamedTuple):
    """A basis, the pairs (parity, triplet) that have modes, and some templates' `fit` in those."""

    basis: Basis
    sectors: Support
    fit: Fit


def find_basis(
    dictionary: Basis,
    choice: BasisChoice,
    labels: Sequence[str],
    overlaps: Sequence[Overlaps],
    diagonal_overlaps: Sequence[Overlaps] | None = None,
    *,
    threads: int = 1,
) -> ChosenBasis:
    """Find the basis that `choice` asks for, within the span of `dictionary`.

    Parameters
    ----------
    labels
        The names of the templates, for errors.
    overlaps
        The overlaps of each template with the dictionary, under the weight C⁻¹.
    diagonal_overlaps
        The overlaps under the weight 1/C^XX, if the templates are to be projected triplet by
        triplet as in the paper. See `fit_templates`.

    Raises
    ------
    InputError
        If a template is zero, or if no basis of this kind reaches the correlation.
    """
    require_signal(labels, overlaps, dictionary.covariance.fields)
    template_sectors = frozenset().union(*(template.support for template in overlaps))
    sectors = choice.sectors(len(dictionary.sizes)) | template_sectors
    if choice.is_fixed:
        return ChosenBasis(dictionary, sectors)
    search = _Search(
        dictionary, choice, template_sectors, labels, overlaps, diagonal_overlaps, threads
    )
    basis = search.basis_of_size(choice.size) if choice.size else search.grown().basis
    return ChosenBasis(basis, sectors)


def grow_and_fit(
    dictionary: Basis, choice: BasisChoice, overlaps: Sequence[Overlaps], *, threads: int = 1
) -> FittedBasis:
    """Grow a basis as `find_basis` does, and return it with the templates' joint fit in it.

    `choice` states no size, and only the sectors in which the templates have signal are used.
    """
    unnamed = [""] * len(overlaps)
    require_signal(unnamed, overlaps, dictionary.covariance.fields)
    sectors = frozenset().union(*(template.support for template in overlaps))
    trial = _Search(dictionary, choice, sectors, unnamed, overlaps, None, threads).grown()
    return FittedBasis(trial.basis, sectors, trial.fit)


@dataclass(frozen=True)
class _Trial:
    """A candidate basis, its `rotation` from the dictionary, and the templates' `fit` in it.

    `correlations` are those of its filters under the weight C⁻¹.
    """

    rotation: Rotation
    basis: Basis
    correlations: LegCorrelations
    fit: Fit


class _SizeTried(NamedTuple):
    """A number of functions per field, and the `_shortfall` that was left with it."""

    size: int
    shortfall: float


@dataclass(frozen=True)
class _Search:
    """The arguments of `find_basis`, with the `sectors` in which the templates have signal."""

    dictionary: Basis
    choice: BasisChoice
    sectors: Support
    labels: Sequence[str]
    overlaps: Sequence[Overlaps]
    diagonal_overlaps: Sequence[Overlaps] | None
    threads: int

    def basis_of_size(self, size: int) -> Basis:
        """Return the best basis that is found with `size` functions per field."""
        if size >= max(self.dictionary.sizes):
            return self.dictionary
        trial = self._evaluate(self._leading_functions(size))
        if self.choice.kind == "adapted":
            principal = self._evaluate(self._extended_functions(None, size, self._scatter))
            trial = self._adapt(_better(trial, principal), goal=None, is_last_size=True)
        return trial.basis

    def grown(self) -> _Trial:
        """Grow the basis until it reaches the correlation; raise an `InputError` if it cannot."""
        choice = self.choice
        goal = max(choice.correlation, choice.preferred_correlation)
        largest_size = min(self._largest_size(), choice.largest or MAX_MODES)
        last_size = largest_size
        size = min(_FIRST_SIZE, last_size)
        previous: _Trial | None = None
        history: list[_SizeTried] = []
        while True:
            trial = self._evaluate(self._leading_functions(size))
            if choice.kind == "adapted":
                if previous is not None:
                    extended = self._extended_functions(previous, size, self._scatter)
                    trial = _better(trial, self._evaluate(extended))
                trial = self._adapt(trial, goal, is_last_size=size == last_size)

            fit = self._final_fit(trial)
            shortfall = _shortfall(fit, goal)
            if fit.correlation.min() >= choice.correlation:
                # Only the parts, or the preferred correlation, are left; limit what they may cost.
                last_size = min(last_size, _well_beyond(size))
            if size == last_size or shortfall <= 1:
                self._require_correlation(trial.basis, fit.correlation)
                return self._grown_for_joint_fit(trial, largest_size)

            history.append(_SizeTried(size, shortfall))
            size = min(last_size, _next_size(history))
            previous = trial

    def _grown_for_joint_fit(self, trial: _Trial, largest_size: int) -> _Trial:
        """Add functions to a trial until the joint errors of collinear templates have converged.

        The errors are judged against a *reference*: a much larger basis, with the functions that
        hold most of the differences between the templates. It cannot tell apart templates that
        truly are combinations of each other, so those ask for no functions.
        """
        rows = [self.labels.index(label) for label in self.choice.fitted_together]
        if not rows or not are_collinear(_whole_fisher(trial.fit, rows)):
            return trial
        combinations = orthonormal_combinations([_whole_tensors(self.overlaps[i]) for i in rows])
        scatter = _scatter_matrix(combinations, len(self.dictionary.leg_field))

        goal = max(1 - self.choice.correlation, _LEAST_JOINT_LOSS)
        allowed_loss = _JOINT_ALLOWANCE * goal
        size = max(trial.basis.sizes)
        while size < largest_size:
            reference_size = min(_well_beyond(size), largest_size)
            reference = self._evaluate(self._extended_functions(trial, reference_size, scatter))
            converged = _whole_fisher(reference.fit, rows)
            if joint_loss(_whole_fisher(trial.fit, rows), converged) <= allowed_loss:
                break
            allowed_loss = goal
            while size < reference_size:
                size = min(size + max(int(_JOINT_STEP_FRACTION * size), 1), reference_size)
                trial = self._enlarged(trial, size, scatter)
                if joint_loss(_whole_fisher(trial.fit, rows), converged) <= goal:
                    break
        return trial

    def _enlarged(self, trial: _Trial, size: int, scatter: Floats) -> _Trial:
        """Return a trial with `size` functions: more of a fixed family, or else from `scatter`.

        It is `trial` itself if a template would lose its correlation, as it may when bins move.
        """
        if self.choice.kind == "adapted":
            enlarged = self._evaluate(self._extended_functions(trial, size, scatter))
        else:
            enlarged = self._evaluate(self._leading_functions(size))
        least_correlation = min(self.choice.correlation, trial.fit.correlation.min())
        is_kept = self._final_fit(enlarged).correlation.min() >= least_correlation
        return enlarged if is_kept else trial

    def _largest_size(self) -> int:
        """Return the most functions per field that the dictionary and the limit on modes allow."""
        for size in range(max(self.dictionary.sizes), 1, -1):
            sizes = [min(size, available) for available in self.dictionary.sizes]
            if most_modes(sizes, self.sectors) <= _MAX_GROWN_MODES:
                return size
        return 1

    def _require_correlation(self, basis: Basis, correlation: Floats) -> None:
        """Raise an `InputError` if a template falls short, unless `choice.largest` allows that."""
        choice = self.choice
        worst = int(np.argmin(correlation))
        if correlation[worst] < choice.correlation - _CORRELATION_ROUNDING and not choice.largest:
            raise InputError(
                f"basis.correlation: the {choice.kind} basis cannot reach {choice.correlation} for "
                f"the template '{self.labels[worst]}'; with {max(basis.sizes)} functions per "
                f"field, the most that it grows to, it reaches {correlation[worst]:.5f}. Ask for "
                "a lower correlation, another basis.kind, or a basis.size"
            )

    def _evaluate(self, rotation: Rotation, *, by_triplet: bool = False) -> _Trial:
        """Fit the templates in the basis that `rotation` gives, jointly or else `by_triplet`."""
        functions = tuple(
            coefficients @ entries
            for coefficients, entries in zip(rotation, self.dictionary.functions, strict=True)
        )
        basis = Basis(self.dictionary.covariance, functions)
        modes = modes_by_parity(basis.sizes, self.sectors)
        inverse = basis.covariance.inverse
        correlations = LegCorrelations(basis.filters, basis.leg_field, inverse, self.threads)
        tau = {
            parity: gram_of_correlations(correlations, parity_modes, threads=self.threads)
            for parity, parity_modes in modes.items()
        }

        leg_rotation = linalg.block_diag(*rotation)
        overlaps = [template.rotate(leg_rotation) for template in self.overlaps]
        diagonal_overlaps = None
        if by_triplet and self.diagonal_overlaps:
            diagonal_overlaps = [
                template.rotate(leg_rotation) for template in self.diagonal_overlaps
            ]
        fit = fit_templates(basis, modes, tau, overlaps, diagonal_overlaps)
        return _Trial(rotation, basis, correlations, fit)

    def _final_fit(self, trial: _Trial) -> Fit:
        """Return the fit of a trial under the projection that the analysis will use."""
        if self.diagonal_overlaps:
            return self._evaluate(trial.rotation, by_triplet=True).fit
        return trial.fit

    def _leading_functions(self, size: int) -> Rotation:
        """Take the first `size` entries of the dictionary or, for bins, merge its bins evenly."""
        if self.choice.kind != "bins":
            return [np.eye(entry_count)[:size] for entry_count in self.dictionary.sizes]
        rotation = []
        for top_hats in self.dictionary.functions:
            merged_bin = np.arange(len(top_hats)) * size // len(top_hats)
            is_member = merged_bin == np.arange(size)[:, None]
            # A normalised top hat times its own sum has unit height, so the merged bin is flat.
            rotation.append(orthonormal_rows(np.where(is_member, top_hats.sum(axis=1), 0.0)))
        return rotation

    def _extended_functions(self, trial: _Trial | None, size: int, scatter: Floats) -> Rotation:
        """Add to a trial's functions the directions that hold most of some bispectra's remainder.

        `scatter` is their `_scatter_matrix`. Without a `trial`, the result is their leading
        singular vectors.
        """
        rotation = []
        for field, entry_count in enumerate(self.dictionary.sizes):
            present = trial.rotation[field] if trial else np.empty((0, entry_count))
            project_out = np.eye(entry_count) - present.T @ present
            in_field = self.dictionary.leg_field == field
            remainder = project_out @ scatter[np.ix_(in_field, in_field)] @ project_out
            _, eigenvectors = np.linalg.eigh(remainder)
            strongest_first = eigenvectors.T[::-1]
            rotation.append(orthonormal_rows(np.vstack([present, strongest_first]))[:size])
        return rotation

    @cached_property
    def _scatter(self) -> Floats:
        """The `_scatter_matrix` of the normalised templates, shape (entry, entry)."""
        return _scatter_matrix(map(_whole_tensors, self.overlaps), len(self.dictionary.leg_field))

    def _adapt(self, trial: _Trial, goal: float | None, *, is_last_size: bool) -> _Trial:
        """Improve a trial by rounds of alternating least squares, and return the best one met."""
        best = trial
        previous_rotation = trial.rotation
        best_losses = [_loss(trial.fit)]
        for _ in range(_MAX_ROUNDS):
            spans_dictionary = trial.basis.sizes == self.dictionary.sizes
            has_nothing_to_gain = spans_dictionary or best_losses[-1] < _CONVERGED_LOSS
            has_nothing_to_go_by = not trial.fit.fisher.any()
            if has_nothing_to_gain or has_nothing_to_go_by:
                break
            if self._has_adapted_enough(best, best_losses, goal, is_last_size):
                break
            rotation = _with_momentum(self._one_round(trial), trial.rotation, previous_rotation)
            previous_rotation = trial.rotation
            trial = self._evaluate(rotation)
            best = _better(best, trial)
            best_losses.append(_loss(best.fit))
        return best

    def _has_adapted_enough(
        self, best: _Trial, losses: Sequence[float], goal: float | None, is_last_size: bool
    ) -> bool:
        """Return whether the correlation `goal` is reached, or more rounds are not worth it.

        `losses` are those of the best trial at the start and after each round. Two rounds are
        always made. While a larger size may follow, rounds stop once the goal is out of reach.
        """
        if len(losses) <= 2:
            return False
        if goal is not None and _shortfall(self._final_fit(best), goal) <= 1:
            return True
        gain = losses[-3] / losses[-1]
        if gain < _LEAST_GAIN:
            return True
        if goal is None or is_last_size:
            return False
        return losses[-1] > (1 - goal) * gain**_PAIRS_OF_ROUNDS_AHEAD

    def _one_round(self, trial: _Trial) -> Rotation:
        """Move the functions towards the best ones for the trial's α. They are not orthonormal."""
        present = linalg.block_diag(*trial.rotation)
        targets = self._targets(trial)
        best = best_first_legs(
            self.dictionary, trial.basis, trial.correlations, present, targets, threads=self.threads
        )
        mixed = present + _MIXING * (best - present)
        return [
            mixed[np.ix_(trial.basis.leg_field == field, self.dictionary.leg_field == field)]
            for field in range(len(trial.rotation))
        ]

    def _targets(self, trial: _Trial) -> list[Target]:
        """Return the bispectra that a round fits: each template, and mixtures of lagging parts."""
        modes = modes_by_parity(trial.basis.sizes, self.sectors)
        losses = (1 - trial.fit.correlation).clip(_LEAST_LOSS_FOR_WEIGHTS)
        part_losses = _part_losses(trial.fit)
        worst_loss = max(losses.max(), part_losses.max())
        balances_parts = len(self.overlaps) <= _MAX_BALANCED

        targets = []
        for index, template in enumerate(self.overlaps):
            # The templates that lag are given more weight, since the worst one ends the search.
            weight = max(losses[index] / worst_loss, _LEAST_TEMPLATE_WEIGHT)
            mixtures = [_whole_mixture(template) * math.sqrt(weight)]
            if balances_parts and part_losses[index].max() > _LAGGING_PART * worst_loss:
                mixtures.append(_balanced_mixture(template, part_losses[index]))
            for mixture in mixtures:
                tensors = template.combine(mixture)
                for parity, amplitudes in trial.fit.amplitudes.items():
                    if amplitudes[index].any():
                        targets.append(Target(modes[parity], mixture @ amplitudes[index], tensors))
        return targets


def _well_beyond(size: int) -> int:
    """Return a size that is larger by half, and by at least a few functions."""
    return size + max(size // 2, _LEAST_EXTRA_FUNCTIONS)


def _whole_fisher(fit: Fit, rows: Sequence[int]) -> Floats:
    """Return the Fisher matrix of the whole templates with the indices `rows`; (row, row)."""
    return fit.fisher.sum(axis=(1, 3))[np.ix_(rows, rows)]


def _whole_tensors(template: Overlaps) -> dict[Spins, Floats]:
    """Return the tensors of overlaps, by spins, of a whole template scaled to unit norm."""
    return template.combine(_whole_mixture(template))


def _scatter_matrix(bispectra: Iterable[dict[Spins, Floats]], entry_count: int) -> Floats:
    """Return Σ U Uᵀ over some bispectra's tensors of overlaps, with shape (entry, entry).

    U is a tensor unfolded along its first or its last leg, whose spins may differ.
    """
    scatter = np.zeros((entry_count, entry_count))
    for tensors in bispectra:
        for tensor in tensors.values():
            along_first = tensor.reshape(entry_count, -1)
            along_last = tensor.reshape(-1, entry_count).T
            scatter += along_first @ along_first.T
            scatter += along_last @ along_last.T
    return scatter


def _better(first: _Trial, second: _Trial) -> _Trial:
    """Return the trial with the lower loss; the first if they are equal."""
    return second if _loss(second.fit) < _loss(first.fit) else first


def _with_momentum(proposed: Rotation, present: Rotation, previous: Rotation) -> Rotation:
    """Push the `proposed` functions further along the last step, and orthonormalise them.

    The last step is the part of the `present` functions outside the span of the `previous` ones.
    """
    rotation = []
    for new, now, before in zip(proposed, present, previous, strict=True):
        last_step = now - now @ before.T @ before
        rotation.append(orthonormal_rows(new + _MOMENTUM * last_step))
    return rotation


def _whole_mixture(template: Overlaps) -> Floats:
    """Return the coefficients of the parts that add up to the template, scaled to unit norm."""
    part_count = template.norms.shape[1]
    return np.full(part_count, template.norms.sum() ** -0.5)


def _balanced_mixture(template: Overlaps, part_losses: Floats) -> Floats:
    """Return coefficients of the parts with which the ill-fitted ones stand out, and none cancel.

    Each part is normalised, and then weighted by its loss. The signs alternate.
    """
    squared_norms = template.norms.sum(axis=0).diagonal()
    weights = np.divide(
        part_losses / part_losses.max(),
        squared_norms,
        out=np.zeros_like(part_losses),
        where=squared_norms > 0,
    )
    signs = (-1.0) ** np.arange(squared_norms.size)
    return np.sqrt(weights / _PART_ALLOWANCE) * signs


def _loss(fit: Fit) -> float:
    """Return the loss of the worst template, or that of the worst part over its allowance."""
    return float(max(1 - fit.correlation.min(), _part_losses(fit).max(), _LEAST_LOSS))


def _shortfall(fit: Fit, correlation: float) -> float:
    """Return the loss over the loss that `correlation` allows; 1 or less is good enough."""
    return _loss(fit) / max(1 - correlation, _LEAST_ALLOWED_LOSS)


def _part_losses(fit: Fit) -> Floats:
    """Return each part's loss over its allowance, or 0 if it is negligible; (template, part)."""
    matters = fit.part_share > _NEGLIGIBLE_PART
    return np.where(matters, 1 - fit.part_correlation, 0) / _PART_ALLOWANCE


def _next_size(history: Sequence[_SizeTried]) -> int:
    """Step most of the way to the size at which the shortfall, falling exponentially, would be 1.

    Once there are two sizes to extrapolate from, a step adds at most half the present size.
    """
    last = history[-1]
    if len(history) < 2:
        return last.size + (2 if last.shortfall > _LARGE_SHORTFALL else 1)
    before = history[-2]
    decay_rate = math.log(before.shortfall / last.shortfall) / (last.size - before.size)
    largest_step = max(last.size // 2, 1)
    if decay_rate > _LEAST_DECAY_RATE:
        step = int(_STEP_FRACTION * math.log(last.shortfall) / decay_rate)
        return last.size + min(max(step, 1), largest_step)
    return last.size + largest_step
