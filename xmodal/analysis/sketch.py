"""Sketches: a few random sums that tell a change in very many values from their rounding.

A digest of rounded values cannot do both, since it is either equal or not. A sum with random
weights moves by about the norm of a change, wherever that lies, and is compared within a
tolerance. Stores contain sketches, so the weights and the order of the values must never change.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from xmodal.core.digest import digest
from xmodal.core.types import Floats

_SUM_COUNT = 8
_STEPS_PER_TOLERANCE = 2  # to which the sums are rounded for their digest

_ROUNDING_OF_MAPS = 1e-6  # of their r.m.s.; it allows for a filter in single precision
_ROUNDING_OF_ROWS = 1e-7  # of each value
_FLOOR_OF_ROW = 1e-5  # of its largest value; rounding is taken to be no smaller below this
_LOWEST_FLOOR = 1e-290  # well above the numbers that underflow


@dataclass(frozen=True)
class Sketch:
    """Randomly weighted `sums` of some values, and the `tolerance` of each for their rounding."""

    sums: tuple[float, ...]
    tolerance: float

    def agrees_with(self, other: "Sketch") -> bool:
        """Tell whether the values of the two sketches differ by no more than rounding."""
        difference = np.subtract(self.sums, other.sums)
        return bool(np.abs(difference).max() <= min(self.tolerance, other.tolerance))

    def digest(self) -> str:
        """Return a digest that differs for sketches that disagree, and seldom for the same one."""
        # A power of two keeps the scale, which the tolerance shares with the sums.
        _, exponent = np.frexp(self.tolerance / (2 * _STEPS_PER_TOLERANCE))
        steps = np.rint(np.ldexp(self.sums, -exponent))
        return digest(int(exponent), steps.astype(np.int64).tolist())


def sketch_maps(maps: Iterable[Floats]) -> Sketch:
    """Return the sketch of maps whose rounding errors are alike in all pixels.

    It shows any change whose norm is a few times 10⁻⁶ of theirs. In white noise with N pixels, one
    pixel or one a_ℓm has 1/√N of the norm, which is 1.4·10⁻⁴ at nside 2048.
    """
    random = np.random.RandomState(0)  # whose stream is the same in every version of numpy
    sums = np.zeros(_SUM_COUNT)
    squared_norm = 0.0
    for values in maps:
        sums += _weighted_sums(values, random)
        squared_norm += float(np.vdot(values, values))
    return Sketch(tuple(sums.tolist()), _ROUNDING_OF_MAPS * squared_norm**0.5)


def sketch_rows(tables: Iterable[NDArray[np.inexact]]) -> Sketch:
    """Return the sketch of real or complex tables (row, column) that may span many decades.

    Each value counts by its relative change, so a faint multipole or field is seen as well as a
    bright one. Among N values, it shows a change of a few times 10⁻⁷ √N in any one.
    """
    random = np.random.RandomState(0)
    sums = np.zeros(_SUM_COUNT)
    count = 0
    for table in tables:
        rows = np.where(np.isfinite(table), table, 0.0).astype(np.result_type(table, float))
        largest = np.abs(rows).max(axis=-1, keepdims=True)
        floor = np.maximum(_FLOOR_OF_ROW * largest, _LOWEST_FLOOR)
        for part in (rows.real, rows.imag) if np.iscomplexobj(rows) else (rows,):
            logarithms = np.arcsinh(part / floor) + np.log(floor)
            sums += _weighted_sums(logarithms, random)
            count += logarithms.size
    return Sketch(tuple(sums.tolist()), _ROUNDING_OF_ROWS * count**0.5)


def _weighted_sums(values: Floats, random: np.random.RandomState) -> Floats:
    """Deal `values` out to the sums, each with a weight of either sign between 0.5 and 1.5."""
    flat = values.ravel()
    sums = np.zeros(_SUM_COUNT)
    for index in range(_SUM_COUNT):
        share = flat[index::_SUM_COUNT]
        weights = random.uniform(-1, 1, share.size)
        weights += np.copysign(0.5, weights)
        sums[index] = np.sum(share * weights)
    return sums
