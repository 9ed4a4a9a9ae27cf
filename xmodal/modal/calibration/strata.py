"""The split of the response into terms in which E modes cannot leak into the noise of B.

A round is bilinear in each of its two Gaussian skies. So if a sky is split into B and the other
fields, which are independent, the cross terms have a mean of zero. They are also nearly all of the
noise, since a mask moves far more of E into B than B has itself. The other terms are the *strata*,
and each is simulated by itself, with as many rounds as it needs.
"""

from collections.abc import Sequence
from enum import IntEnum

import numpy as np

from xmodal.core.modes import all_triplets
from xmodal.core.types import POLARISATION, Bools


class Stratum(IntEnum):
    """Which fields the two Gaussian skies of a round have. Checkpoints store the values."""

    UNSPLIT = 0
    NEITHER_IS_B = 1
    FIRST_IS_B = 2
    BOTH_ARE_B = 3

    @property
    def orderings(self) -> int:
        """The number of equal terms that it stands for, since either sky could be the B."""
        return 2 if self is Stratum.FIRST_IS_B else 1

    def fields_of_skies(self, fields: Sequence[str]) -> Bools:
        """Return which of the `fields` each of the two skies has, shape (2, field)."""
        is_b = np.array([field == "B" for field in fields])
        everything = np.ones_like(is_b)
        by_stratum = {
            Stratum.UNSPLIT: [everything, everything],
            Stratum.NEITHER_IS_B: [~is_b, ~is_b],
            Stratum.FIRST_IS_B: [is_b, ~is_b],
            Stratum.BOTH_ARE_B: [is_b, is_b],
        }
        return np.array(by_stratum[self])

    def parts(self, fields: Sequence[str]) -> Bools:
        """Return which triplets of the `fields` have a leg in each of the skies, shape (part,)."""
        in_first, in_second = self.fields_of_skies(fields)
        distinct_legs = ~np.eye(3, dtype=bool)
        return np.array(
            [
                np.any(np.outer(in_first[legs], in_second[legs]) & distinct_legs)
                for legs in map(list, all_triplets(len(fields)))
            ]
        )


def strata_of(fields: Sequence[str]) -> list[Stratum]:
    """Return the strata whose responses add up to that of an analysis of these `fields`."""
    if set(POLARISATION) <= set(fields):
        return [Stratum.NEITHER_IS_B, Stratum.FIRST_IS_B, Stratum.BOTH_ARE_B]
    return [Stratum.UNSPLIT]
