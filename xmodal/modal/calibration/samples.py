"""What the Monte Carlo tasks take and return, and the arrays under which their results are saved.

Every simulated sky is measured by the whole analysis, and again by each of its cuts (the stability
tests of `[cuts]`), so that the two can be compared.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from xmodal.core.types import Arrays, Bools, Floats, Ints
from xmodal.modal.beta import BetaIntegrals


class IntegralsWithCuts(NamedTuple):
    """The integrals that give β in the `whole` analysis, and in each of its `cuts`."""

    whole: BetaIntegrals
    cuts: Sequence[BetaIntegrals]

    @classmethod
    def of(cls, whole: BetaIntegrals, *cuts: BetaIntegrals) -> Self:
        """Gather integrals that are given one by one, as the arguments of a task should be."""
        return cls(whole, cuts)


class RoundList(NamedTuple):
    """Some rounds, each given by the numbers of its `probe` and of its `pair` of skies."""

    probe: Ints
    pair: Ints

    @property
    def size(self) -> int:
        """The number of rounds."""
        return len(self.probe)

    def select(self, is_chosen: Bools) -> "RoundList":
        """Return the rounds for which `is_chosen` is true."""
        return RoundList(self.probe[is_chosen], self.pair[is_chosen])


class RoundSamples(NamedTuple):
    """The results of some `rounds` of one source.

    Attributes
    ----------
    beta
        Each round's estimate of ⟨β⟩ on the observed sky, and then its control variate; shape
        (round, 2, parity, triplet, mode).
    cut_beta
        The same for each cut. A cut has no amplitudes by triplet, so it has only the rounds of the
        template probes.
    """

    rounds: RoundList
    beta: Floats
    cut_beta: Sequence[Floats] = ()

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> Self:
        """Read the samples back from the result of `to_arrays`."""
        return cls(RoundList(arrays["probe"], arrays["pair"]), arrays["beta"], _read_cuts(arrays))

    def to_arrays(self) -> Arrays:
        """Return the arrays under which the samples are saved."""
        return {
            "probe": self.rounds.probe,
            "pair": self.rounds.pair,
            "beta": self.beta,
            **_name_cuts(self.cut_beta),
        }


class PoolSamples(NamedTuple):
    """The samples of β from pools of Gaussian skies, which have the covariance of the data's β.

    Attributes
    ----------
    pool_size
        The number of skies in a pool.
    beta
        One sample for every three skies of each pool in turn; (sample, parity, triplet, mode).
    cut_beta
        The same for each cut.
    """

    pool_size: int
    beta: Floats
    cut_beta: Sequence[Floats] = ()

    @classmethod
    def join(cls, pool_size: int, *pools: Sequence[Arrays]) -> Self:
        """Join some `pools`, each given by the `to_arrays` of its shares of the rings, if any."""
        beta_by_pool = []
        cuts_by_pool = []
        for shares in pools:
            if shares[0]:
                total = {
                    name: np.sum([arrays[name] for arrays in shares], axis=0) for name in shares[0]
                }
                beta_by_pool.append(total["beta"])
                cuts_by_pool.append(_read_cuts(total))
        cut_beta = [np.concatenate(by_pool) for by_pool in zip(*cuts_by_pool, strict=True)]
        return cls(pool_size, np.concatenate(beta_by_pool), cut_beta)

    def to_arrays(self) -> Arrays:
        """Return the arrays under which the samples are saved."""
        return {"beta": self.beta, **_name_cuts(self.cut_beta)}


def _name_cuts(cut_beta: Sequence[Floats]) -> Arrays:
    return {f"cut {index}": beta for index, beta in enumerate(cut_beta)}


def _read_cuts(arrays: Arrays) -> list[Floats]:
    names = [name for name in arrays if name.startswith("cut ")]
    return [arrays[f"cut {index}"] for index in range(len(names))]
