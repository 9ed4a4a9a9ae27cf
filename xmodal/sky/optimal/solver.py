"""ā = Pᵀ C⁻¹ d by a fixed number of fixed steps, which are chosen once on a simulated sky.

Conjugate gradients that are stopped early are not linear in the data. So they only find that one
sky's exact answer and the range of eigenvalues. Every sky then takes the same Chebyshev steps, as
few as reproduce that answer. The error that is left costs variance, at second order, and no bias.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xmodal.core.alm import alm_dot, cross_spectra, mix_fields
from xmodal.core.krylov import chebyshev_error, chebyshev_steps, ritz_range
from xmodal.core.types import Arrays, Complexes, Floats
from xmodal.errors import InputError
from xmodal.sky.optimal.preconditioner import Preconditioner
from xmodal.sky.optimal.system import System

SOLVER = 1
"""Raise it with any change to the linear map, so that no run mixes the two."""

TOLERANCE = 0.04
"""The rms error of ā in any field and octave of ℓ. It adds at most 0.5 % to fNL's variance."""

MOST_ITERATIONS = 1000

_MARGIN = 0.1  # on the eigenvalues
_EXACT = 1e-8  # a step that lowers the residual's square so much leaves only rounding
_STRAY = 10  # times the residual that is expected; a sky beyond that has not converged

Maps = Mapping[str, Floats]


class Plan(NamedTuple):
    """So many Chebyshev `iterations` for the eigenvalues from `lowest` to `highest`.

    They left the trial sky with this `error`, `residual` and `misfit`.
    """

    lowest: float
    highest: float
    iterations: int
    error: float
    residual: float
    misfit: float

    def __str__(self) -> str:
        return (
            f"{self.iterations} iteration{'s' * (self.iterations > 1)} for each sky, which leaves "
            f"a residual of {self.residual:.1g} and an error of {self.error:.1%} or less"
        )

    def to_arrays(self) -> Arrays:
        """A flat form for saving."""
        return {name: np.array(value) for name, value in self._asdict().items()}

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> "Plan":
        """The inverse of `to_arrays`."""
        return cls(*(arrays[name].item() for name in cls._fields))


class Solution(NamedTuple):
    """Pᵀ C⁻¹ d (row, lm), the relative `residual`, and the largest χ² per pixel of any map."""

    alm: Complexes
    residual: float
    misfit: float


@dataclass(frozen=True, eq=False)
class Solver:
    """Its methods use up the maps that they are given."""

    system: System
    preconditioner: Preconditioner

    def solve(self, maps: Maps, plan: Plan, *, threads: int = 1) -> Solution:
        """By the steps of the `plan`."""
        steps = self._chebyshev(maps, plan.lowest, plan.highest, threads)
        found = next(itertools.islice(steps, plan.iterations - 1, None)).solution()
        expected = max(plan.residual, chebyshev_error(plan.lowest, plan.highest, plan.iterations))
        if not found.residual <= min(_STRAY * expected, 1):
            raise InputError(
                f"the optimal weighting did not converge: its residual is {found.residual:.2g} on "
                f"this sky, but {plan.residual:.2g} on a simulated one. Check that the spectra, "
                'beam, noise and mask describe the map, or use weighting = "isotropic"'
            )
        return found

    def plan(self, draw: Callable[[], Maps], scale: Floats, *, threads: int = 1) -> Plan:
        """The quickest that reaches the `TOLERANCE` on the sky that `draw` gives each time.

        `scale` (ℓ, row) is the weight of an error's power, and zero where it does not matter.
        """
        exact, lowest, highest = self._converge(draw(), scale, threads)
        # On a coarse scale, so that rounding seldom gives two machines different plans.
        lowest, highest = (2 ** (round(16 * math.log2(own)) / 16) for own in (lowest, highest))
        lowest, highest = (1 - _MARGIN) * lowest, (1 + _MARGIN) * highest

        def attempt(lowest: float, most: int) -> Plan | None:
            steps = self._chebyshev(draw(), lowest, highest, threads)
            for count, state in zip(range(1, most + 1), steps, strict=False):
                if (error := _largest_error(state.weighted_alm(), exact, scale)) <= TOLERANCE:
                    return Plan(lowest, highest, count, error, *state.solution()[1:])
            return None

        if not (best := attempt(lowest, MOST_ITERATIONS)):
            raise _too_slow()
        # A few modes that hardly matter have the lowest eigenvalues, and are better left behind.
        while 2 * best.lowest < highest and (own := attempt(2 * best.lowest, best.iterations - 1)):
            best = own
        return best

    def _chebyshev(
        self, maps: Maps, lowest: float, highest: float, threads: int
    ) -> Iterator["_State"]:
        state = _State(self, maps, threads)
        step = np.zeros_like(state.unknowns)
        for kept, taken in chebyshev_steps(lowest, highest):
            step *= kept
            step += taken * state.correction
            state.move(step, 1.0)
            yield state

    def _converge(self, maps: Maps, scale: Floats, threads: int) -> tuple[Complexes, float, float]:
        """Conjugate gradients, until a quarter more steps change nothing; and the eigenvalues."""
        state, lengths, ratios = _State(self, maps, threads), [], []
        step, earlier, next_look = state.correction, state.weighted_alm(), 4
        for count in range(1, 2 * MOST_ITERATIONS):
            before = state.size
            lengths.append(state.move(step))
            ratios.append(state.size / before)
            step = state.correction + ratios[-1] * step
            is_solved = ratios[-1] < _EXACT or state.size < _EXACT**2 * state.first_size
            if count == next_look or is_solved:
                found = state.weighted_alm()
                if is_solved or _largest_error(earlier, found, scale) < TOLERANCE / 3:
                    return found, *ritz_range(lengths, ratios)
                earlier, next_look = found, count + max(count // 4, 4)
        raise _too_slow()


class _State:
    """The `unknowns` y so far, with N⁻¹ (d − P R y), and the preconditioned residual."""

    def __init__(self, solver: Solver, maps: Maps, threads: int) -> None:
        self._system, self._preconditioner = solver.system, solver.preconditioner
        self._transforms = solver.system.transforms(threads)
        self._weighted = solver.system.weigh(maps)
        self._pulled = solver.system.adjoint(self._weighted, self._transforms)
        self.unknowns = np.zeros_like(self._pulled)
        self._find_residual()
        self.first_size = self.size

    def move(self, step: Complexes, length: float | None = None) -> float:
        """Add `length` times `step` to the unknowns; by default, the best length."""
        system, maps = self._system, self._system.predict(step, self._transforms)
        length = length or self.size / (alm_dot(step, step) + float(system.chi2(maps).sum()))
        system.subtract_weighted(self._weighted, maps, length)
        del maps
        self.unknowns += length * step
        self._pulled = system.adjoint(self._weighted, self._transforms)
        self._find_residual()
        return length

    def weighted_alm(self) -> Complexes:
        """Pᵀ C⁻¹ d. Its plain form would magnify the error that is left by signal over noise."""
        change = mix_fields(self._preconditioner.finish, self._residual)
        return self._pulled[: len(change)] + change

    def solution(self) -> Solution:
        """As it stands."""
        channels, chi2 = self._system.channels, self._system.chi2(self._weighted, is_weighted=True)
        pixels = [np.count_nonzero(own.inverse_noise) * (1 + own.is_polarised) for own in channels]
        residual = math.sqrt(abs(self.size) / self.first_size) if self.first_size else 0.0
        return Solution(self.weighted_alm(), residual, float(max(chi2 / pixels)))

    def _find_residual(self) -> None:
        self._residual = mix_fields(self._system.root.mT, self._pulled)
        self._residual -= self.unknowns
        self.correction = self._preconditioner.apply(self._residual)
        self.size = alm_dot(self._residual, self.correction)


def _largest_error(found: Complexes, exact: Complexes, scale: Floats) -> float:
    """The relative rms difference in the worst row and octave."""
    edges = [0, *2 ** np.arange(3, math.log2(len(scale)))]
    weight = scale * (2 * np.arange(len(scale)) + 1)[:, None]
    error, power = (
        np.add.reduceat(weight * cross_spectra(own).diagonal(0, 1, 2), np.array(edges, int))
        for own in (found - exact, exact)
    )
    return float(np.sqrt(np.max(error[power > 0] / power[power > 0])))


def _too_slow() -> InputError:
    return InputError(
        f"the optimal weighting does not converge in {MOST_ITERATIONS} iterations, as the "
        "contrast between the deep and the hidden sky is too great. State the noise that the maps "
        'really have, give spectra that go on beyond lmax, or use weighting = "isotropic"'
    )
