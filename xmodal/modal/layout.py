"""Where each mode lies in a labelled array.

Numerics keep one flat list of modes for each parity. Labelled arrays run over (parity, triplet,
mode) instead, with zeros where a triplet has fewer modes than the longest, or is not measured.
"""

from collections.abc import Mapping
from dataclasses import astuple, dataclass
from functools import cached_property

import numpy as np

from xmodal.core.basis import modes_by_parity
from xmodal.core.modes import Modes, all_triplets, triplet_label
from xmodal.core.types import Bools, Floats, Ints, Parity, Support
from xmodal.errors import InputError


@dataclass(frozen=True)
class Layout:
    """The fields, their numbers of functions, and the parities and triplets that are measured.

    `identity` tells bases of the same shape apart.
    """

    fields: tuple[str, ...]
    sizes: tuple[int, ...]
    sectors: Support
    identity: str = ""

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return type(self), astuple(self)  # without the lists of modes, which would swell graphs

    @cached_property
    def modes(self) -> dict[Parity, Modes]:
        """The flat lists of modes."""
        return modes_by_parity(self.sizes, self.sectors)

    @cached_property
    def shape(self) -> tuple[int, int, int]:
        """(parity, triplet, mode)."""
        spans = [span for modes in self.modes.values() for span in modes.slices.values()]
        longest = max(span.stop - span.start for span in spans)
        return len(self.modes), len(all_triplets(len(self.fields))), longest

    @property
    def padding(self) -> Bools:
        """Which entries of (parity, triplet, mode) are no mode."""
        return self.pad({parity: np.ones(len(modes)) for parity, modes in self.modes.items()}) == 0

    def pad(self, flat: Mapping[Parity, Floats]) -> Floats:
        """From (..., mode) by parity to (..., parity, triplet, mode)."""
        padded = np.zeros((*next(iter(flat.values())).shape[:-1], *self.shape))
        for index, parity in enumerate(self.modes):
            padded[(..., index, *self._places(parity))] = flat[parity]
        return padded

    def unpad(self, padded: Floats) -> dict[Parity, Floats]:
        """The inverse of `pad`."""
        return {p: padded[(..., index, *self._places(p))] for index, p in enumerate(self.modes)}

    def require_sectors(self, label: str, support: Support) -> None:
        """Refuse a template with signal in a triplet that is not measured, or in no parity that is.

        A basis of one parity estimates a template that has both from that parity alone.
        """
        wanted = {sector for sector in support if sector[0] in self.modes}
        if missing := sorted(wanted - self.sectors if wanted else support):
            raise InputError(
                f"templates.{label} has signal in {missing[0][0]} "
                f"{triplet_label(self.fields, missing[0][1])}, which the basis does not measure; "
                "make another, or for a store pass --overwrite"
            )

    def _places(self, parity: Parity) -> tuple[Ints, Ints]:
        """(triplet, mode) of each entry of a parity's flat list."""
        triplets, slices = all_triplets(len(self.fields)), self.modes[parity].slices
        counts = [span.stop - span.start for span in slices.values()]
        rows = np.repeat([triplets.index(triplet) for triplet in slices], counts)
        return rows, np.concatenate([np.arange(count) for count in counts])
