"""From rounds of simulation to a response, its error, and how many more rounds that calls for."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy import special

from xmodal.core.types import Arrays, Floats, Ints
from xmodal.modal.calibration.probes import Probes

TASKS_PER_PASS = 4
"""The tasks, each with a checkpoint, that one pass of a Monte Carlo step is dealt out to."""

# The standard errors that rounds are run for, as shares of what is measured.
_ACCURACY, _ACCURACY_OF_BIAS = 0.01, 0.03
_ACCURACY_OF_TRIPLETS, _ACCURACY_OF_SCANNED_TRIPLETS = 0.015, 0.04
_NEGLIGIBLE_BIAS = 0.002  # σ
_NEGLIGIBLE_PART = 1e-4  # of a template's information
_FIRST_ROUNDS, _FIRST_ROUNDS_OF_SCANS = 8, 32
_DEAR_LMAX = 256  # above it rounds take long and scatter little, so fewer are run at first
_FEWEST_DEAR_ROUNDS = 4  # of a template as a whole; two can agree by luck, and cuts have no others
_MOST_FOR_TRIPLETS = 512
_MARGIN = 1.2  # on the rounds that an error calls for, so that they are seldom too few
_EXPECTED_CHANGE = 0.5  # of the response by the sky fraction
_HOPELESS = 30  # times the error aimed at, even after the most rounds


def count_passes(lmax: int) -> int:
    """A first look, the rounds that its error calls for, and any that are still missing.

    Where rounds are dear, the first look itself takes up to four passes.
    """
    return 6 if lmax > _DEAR_LMAX else 3


def most_rounds(lmax: int) -> int:
    """The limit on the rounds for templates as a whole: higher where they are cheap."""
    return min(max(2**17 // lmax, 64), 2048)


@dataclass(frozen=True)
class Aim:
    """Mean scores that rounds are to measure, over (template, item); item 0 is the whole template.

    Parameters
    ----------
    weights
        That give the scores from a flattened β, along a last axis.
    coordinates
        Of the bispectrum that each responds to, along a last axis of probes.
    full_sky, sigma
        Each score's mean on the full sky, and its standard deviation there.
    accuracy, floor
        The error may be the larger of `accuracy` times the mean and `floor` times `sigma`.
    """

    weights: Floats
    coordinates: Floats
    full_sky: Floats
    sigma: Floats
    accuracy: Floats
    floor: float = 0.0

    @classmethod
    def of_templates(cls, probes: Probes, weights: Floats, fisher: Floats) -> Self:
        """Their response to themselves, from `weights` (template, part, β) and their `fisher`."""
        own = np.einsum("titj->tij", fisher)
        full_sky = np.c_[own.sum(axis=(1, 2)), own.diagonal(axis1=1, axis2=2)]
        part = _ACCURACY_OF_TRIPLETS if len(own) == 1 else _ACCURACY_OF_SCANNED_TRIPLETS
        accuracy = np.where(full_sky > _NEGLIGIBLE_PART * full_sky[:, :1], part, np.inf)
        accuracy[:, 0] = _ACCURACY
        arrays = _with_whole(weights), _with_whole(probes.coordinates)
        return cls(*arrays, full_sky, np.sqrt(full_sky.clip(0)), accuracy)

    @classmethod
    def of_wholes(
        cls, probes: Probes, weights: Floats, fisher: Floats, rows: Mapping[int, int]
    ) -> Self:
        """The same without their triplets, which may not be those of the probes.

        `rows` gives, for some of the probes' templates, their place in `weights` and `fisher`.
        """
        places = list(rows.values())
        full_sky = np.einsum("titj->t", fisher)[places, None]
        whole = weights[places].sum(axis=1)[:, None]
        coordinates = probes.coordinates[list(rows)].sum(axis=1)[:, None]
        accuracy = np.full(full_sky.shape, _ACCURACY)
        return cls(whole, coordinates, full_sky, np.sqrt(full_sky), accuracy)

    @classmethod
    def of_bias(cls, probes: Probes, weights: Floats, fisher: Floats, beta: Floats) -> Self:
        """Their response to a contaminant, whose mean on the full sky is `beta`."""
        whole, sigma = weights.sum(axis=1)[:, None], np.einsum("titj->t", fisher)[:, None] ** 0.5
        coordinates = probes.coordinates.sum(axis=1)[:, None]
        accuracy = np.full(sigma.shape, _ACCURACY_OF_BIAS)
        return cls(whole, coordinates, whole @ beta.ravel(), sigma, accuracy, _NEGLIGIBLE_BIAS)


@dataclass(frozen=True)
class Rounds:
    """The rounds that have been run for one `aim`: each one's `probe`, `pair` and `beta` (2, β)."""

    probes: Probes
    aim: Aim
    probe: Ints
    pair: Ints
    beta: Floats

    @classmethod
    def of(
        cls, probes: Probes, aim: Aim, results: Sequence[Arrays] = (), name: str = "beta"
    ) -> Self:
        """From the arrays "probe", "pair" and "beta" of any number of batches.

        That of a cut has another `name`, and only the rounds of the probes that span the templates.
        """
        probe, pair = (
            np.concatenate([np.zeros(0, int), *(own[k] for own in results)])
            for k in ("probe", "pair")
        )
        if name != "beta":
            probe, pair = probe[probe < probes.wholes], pair[probe < probes.wholes]
        beta = np.concatenate([np.zeros(0), *(own[name].ravel() for own in results)])
        return cls(probes, aim, probe, pair, beta.reshape(len(probe), 2, aim.weights.shape[-1]))

    @cached_property
    def ratio(self) -> float:
        """The typical response over the full sky's: the factor on the control."""
        scores = self.beta[self.probe < self.probes.wholes] @ self.aim.weights[:, 0].T
        observed, control = np.moveaxis(scores / self.aim.sigma[:, 0], 1, 0)
        return float(np.sum(observed * control) / max(np.sum(control**2), 1e-300))

    @cached_property
    def excess(self) -> Floats:
        """What each probe's ⟨β⟩ has beyond `ratio` times the full sky's, shape (probe, β)."""
        return self._mean @ self._samples

    def mean_beta(self, full_sky: Floats) -> Floats:
        """⟨β⟩ on the observed sky for a single template, given that on the `full_sky`."""
        excess = self.probes.coordinates.sum(axis=(0, 1)) @ self.excess
        return self.ratio * full_sky + excess.reshape(full_sky.shape)

    def measured(self) -> tuple[Floats, Floats]:
        """The mean scores of the `aim`, and their standard errors.

        An error is the upper end of what the scatter allows at 1 σ, so few rounds do not hide it.
        """
        value, variance, dof = self._statistics
        return value, np.sqrt(variance * _allowance(dof))

    def to_do(self, rounds: int | None, lmax: int) -> Ints:
        """(probe, pair) of each further round: `rounds` in all, or what the aim calls for."""
        counts, wholes = self._counts, self.probes.wholes
        # The probes are of two kinds: for the templates as a whole, and for their triplets.
        kinds = np.array([wholes, (len(counts) - wholes) * (self.aim.weights.shape[1] > 1)])
        if not kinds[0]:
            return np.zeros((0, 2), int)
        each = self._further(kinds, lmax) if self.probe.size else self._first(kinds, rounds, lmax)
        wanted = np.repeat(each, kinds)
        pairs = [(k, n) for k, total in enumerate(wanted) for n in range(counts[k], int(total))]
        probe, number = np.array(pairs, int).reshape(-1, 2).T
        return np.c_[probe, self.probes.pairs(probe, number)]

    def _first(self, kinds: Ints, rounds: int | None, lmax: int) -> Floats:
        """The rounds of a first look, for each probe of the two kinds."""
        is_scan = self.probes.is_scan
        if lmax > _DEAR_LMAX and not (rounds or is_scan):
            return np.full(2, 2 if kinds[1] else _FEWEST_DEAR_ROUNDS)
        first = rounds or (_FIRST_ROUNDS_OF_SCANS if is_scan else _FIRST_ROUNDS)
        return np.maximum(np.ceil(first / kinds.clip(1)), [2, 2 - is_scan])

    def _further(self, kinds: Ints, lmax: int) -> Floats:
        """The same, as far as the errors so far call for, and with those that are done."""
        (value, error), dof, most = self.measured(), self._statistics[2], most_rounds(lmax)
        size = np.minimum(abs(value), 2 * abs(self.aim.full_sky))  # noise may have inflated it
        allowed = np.maximum(self.aim.accuracy * size.clip(1e-300), self.aim.floor * self.aim.sigma)
        # The few worst points of a scan do not decide the cost of all.
        lag = np.quantile((error / allowed) ** 2, 0.9, axis=0)
        done = self._counts[[0, kinds.sum() - 1]]
        is_rough = (done < _FIRST_ROUNDS) & (lmax > _DEAR_LMAX and not self.probes.is_scan)
        lag[(lag * len(self.probe) > _HOPELESS**2 * most) & ~is_rough.any()] = 0
        limits = np.ceil([most, min(most, _MOST_FOR_TRIPLETS)] / kinds.clip(1))
        # An error from so few rounds is too uncertain to spend much on.
        limits = np.where(is_rough, np.minimum(limits, 2 * done), limits)
        whole = _enough(done[0], lag[0], dof[:, 0], limits[0])
        # These come second, so that they share their skies with any more that triplets need.
        whole = max(whole, _FEWEST_DEAR_ROUNDS * is_rough[0])
        if not kinds[1] and len(lag) == 1:
            return np.array([whole, 0])
        triplets = _enough(done[1], lag[1:].max(), dof[:, 1:], limits[1])
        return np.array([max(whole, triplets), triplets])  # triplets need both kinds

    @cached_property
    def _statistics(self) -> tuple[Floats, Floats, Floats]:
        """The mean scores, their variances, and the degrees of freedom of those."""
        aim = self.aim
        scores = np.tensordot(self._samples, aim.weights, (1, 2))
        mean = np.tensordot(self._mean, scores, 1)
        value = self.ratio * aim.full_sky + (aim.coordinates * mean.transpose(1, 2, 0)).sum(axis=2)
        variance = self._variance_apart if self.probes.is_scan else self._variance_by_pair
        return value, *variance(scores - mean[self.probe])

    def _variance_by_pair(self, residuals: Floats) -> tuple[Floats, Floats]:
        """Where probes share their skies, so that only different pairs are independent."""
        counts = self._counts[self.probe]
        parts = residuals * self.aim.coordinates.transpose(2, 0, 1)[self.probe]
        by_pair = (np.unique(self.pair)[:, None] == self.pair) / np.sqrt(counts * (counts - 1))
        variance = np.sum(np.tensordot(by_pair, parts, 1) ** 2, axis=0)
        dof = np.full(variance.shape, counts.min() - 1.0)
        dof[:, 0] = self._counts[0] - 1
        return variance, dof

    def _variance_apart(self, residuals: Floats) -> tuple[Floats, Floats]:
        """Where each round has its own skies. A probe with one round has the others' scatter."""
        counts = self._counts
        variance = np.tensordot(self._mean, residuals**2, 1).T * counts / np.maximum(counts - 1, 1)
        variance[..., counts < 2] = variance[..., counts > 1].mean(axis=-1, keepdims=True)
        shares = self.aim.coordinates**2 * variance.swapaxes(0, 1) / np.maximum(counts, 1)
        total, squares = shares.sum(axis=2), (shares**2 / np.maximum(counts - 1, 1)).sum(axis=2)
        return total, np.divide(total**2, squares, out=np.ones_like(total), where=squares > 0)

    @property
    def _counts(self) -> Ints:
        return np.bincount(self.probe, minlength=len(self.probes.sizes))

    @property
    def _mean(self) -> Floats:
        """The matrix that averages the rounds of each probe."""
        counts = self._counts[:, None]
        return (np.arange(len(counts))[:, None] == self.probe) / np.maximum(counts, 1)

    @cached_property
    def _samples(self) -> Floats:
        return self.beta[:, 0] - self.ratio * self.beta[:, 1]


def response_arrays(
    entries: Sequence[tuple[Sequence[int], Rounds]],
    weights: Floats,
    fisher: Floats,
    fraction: Floats,
) -> Arrays:
    """The `response` of all scores, in place of F in Eq. (5.11), and how well it is known.

    `entries` has the rows of some templates with their rounds, and `fraction` is the sky fraction
    of each triplet.
    """
    response, errors = np.zeros_like(fisher), np.zeros((len(fisher), fisher.shape[1] + 1))
    for rows, rounds in entries:
        excess = np.tensordot(weights @ rounds.excess.T, rounds.probes.coordinates, (2, 2))
        response[:, :, rows] = rounds.ratio * fisher[:, :, rows] + excess
        errors[rows] = rounds.measured()[1]
    guess = fisher * fraction
    noise = _over(errors[:, 1:], np.einsum("titi->ti", guess))
    response[:] = _unless_swamped(response, guess, noise[:, :, None, None])
    whole = np.einsum("titj->t", guess)
    return {
        "response": response,
        "mask_response": np.einsum("titj->t", response) / whole,
        "mask_response_error": errors[:, 0] / whole,
        "response_accuracy": _over(errors[:, 1:], abs(np.einsum("titi->ti", response))),
    }


def whole_responses(entries: Sequence[tuple[Sequence[int], Rounds]], guess: Floats) -> Arrays:
    """The "response" of templates with an `Aim.of_wholes`, and its relative "response_error"."""
    measured, error = np.zeros((2, len(guess)))
    for rows, rounds in entries:
        measured[rows], error[rows] = (own[:, 0] for own in rounds.measured())
    response = _unless_swamped(measured, guess, _over(error, guess))
    return {"response": response, "response_error": error / abs(response)}


def _allowance(dof: Floats) -> Floats:
    """The upper end at 1 σ of a variance, over its estimate with so many degrees of freedom."""
    return dof / special.chdtri(dof, special.ndtr(1))


def _enough(done: int, lag: float, dof: Floats, limit: float) -> int:
    """The rounds that bring down an error whose square, after those `done`, is `lag` too large."""
    if not lag > 1 or done >= limit:
        return done
    rounds = np.arange(done, int(limit) + 1)
    variance = _allowance(np.median(dof) * np.maximum(rounds - 1, 1) / max(done - 1, 1)) / rounds
    return int(rounds[min(np.sum(_MARGIN * lag * variance > variance[0]), len(rounds) - 1)])


def _unless_swamped(response: Floats, guess: Floats, noise: Floats) -> Floats:
    """Where leakage swamps a score, its measured response is noise, and the `guess` is better."""
    return guess + (response - guess) / (1 + np.nan_to_num(noise / _EXPECTED_CHANGE) ** 4)


def _over(values: Floats, sizes: Floats) -> Floats:
    return np.divide(values, sizes, out=np.nan * values, where=sizes > 0)


def _with_whole(parts: Floats) -> Floats:
    return np.concatenate([parts.sum(axis=1, keepdims=True), parts], axis=1)
