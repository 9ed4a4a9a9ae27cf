"""Bins in the shape of a triangle of wavenumbers, whatever its size."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xmodal.core.types import Floats
from xmodal.errors import InputError
from xmodal.theory.primordial.expansion import Bispectrum

_MOST_EDGES = 21
_ROUNDING = 1e-9


class ShapeBin(NamedTuple):
    """A range low < ratio ≤ high of both k₂/k₁ and k₃/k₁, where k₁ ≥ k₂ ≥ k₃.

    The names of the attributes are also those of the coordinates of `Likelihood.fit_bins`.
    """

    k2_low: float
    k2_high: float
    k3_low: float
    k3_high: float

    def restrict(self, bispectrum: Bispectrum) -> Bispectrum:
        """Return the function that equals `bispectrum` within this bin, and is zero outside."""

        def restricted(*sides: Floats) -> Floats:
            k3, k2, k1 = np.sort(sides, axis=0)
            k2_ratio = k2 / k1
            k3_ratio = k3 / k1
            is_k2_inside = (self.k2_low < k2_ratio) & (k2_ratio <= self.k2_high)
            is_k3_inside = (self.k3_low < k3_ratio) & (k3_ratio <= self.k3_high)
            return np.where(is_k2_inside & is_k3_inside, bispectrum(*sides), 0.0)

        return restricted


def shape_bins(edges: Sequence[float]) -> list[ShapeBin]:
    """List the bins that contain triangles, given the `edges` in both ratios, from 0 to 1."""
    values = np.asarray(edges)
    is_list_of_numbers = values.ndim == 1 and values.dtype.kind in "iuf"
    if not (
        is_list_of_numbers
        and 2 <= values.size <= _MOST_EDGES
        and values[0] == 0
        and values[-1] == 1
        and (np.diff(values) > 0).all()
    ):
        raise InputError(f"edges: give up to {_MOST_EDGES} ratios that rise from 0 to 1")

    intervals = itertools.pairwise(values.tolist())
    bins = [
        ShapeBin(*k2_interval, *k3_interval)
        for k3_interval, k2_interval in itertools.combinations_with_replacement(intervals, 2)
    ]
    # The sides of a triangle obey k₂ + k₃ ≥ k₁.
    return [limits for limits in bins if limits.k2_high + limits.k3_high > 1 + _ROUNDING]
