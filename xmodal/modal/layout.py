"""Where each mode lies in a labelled array.

The numerics keep one *flat* list of modes for each parity. Labelled arrays are *padded* instead:
they run over (parity, triplet, mode), with zeros where a triplet has fewer modes than the longest,
or is not measured.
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
    """The modes of a basis, and the conversion between their flat and padded forms.

    Attributes
    ----------
    fields
        The names of the fields.
    sizes
        The number of basis functions of each field.
    sectors
        The pairs (parity, triplet) that are measured.
    identity
        A digest that tells bases of the same shape apart.
    """

    fields: tuple[str, ...]
    sizes: tuple[int, ...]
    sectors: Support
    identity: str = ""

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        """Pickle a layout without its cached lists of modes, which would swell dask's graphs."""
        return type(self), astuple(self)

    @cached_property
    def modes(self) -> dict[Parity, Modes]:
        """The flat list of modes of each parity that is measured."""
        return modes_by_parity(self.sizes, self.sectors)

    @cached_property
    def shape(self) -> tuple[int, int, int]:
        """The sizes of the padded dimensions (parity, triplet, mode)."""
        longest = max(max(modes_per_triplet(modes)) for modes in self.modes.values())
        return len(self.modes), len(all_triplets(len(self.fields))), longest

    @property
    def padding(self) -> Bools:
        """True for the entries of (parity, triplet, mode) that are not modes."""
        ones = {parity: np.ones(len(modes)) for parity, modes in self.modes.items()}
        return self.pad(ones) == 0

    def pad(self, flat: Mapping[Parity, Floats]) -> Floats:
        """Convert an array (..., mode) for each parity to a single (..., parity, triplet, mode)."""
        leading_shape = next(iter(flat.values())).shape[:-1]
        padded = np.zeros((*leading_shape, *self.shape))
        for parity_index, parity in enumerate(self.modes):
            triplet_index, mode_index = self.padded_indices(parity)
            padded[..., parity_index, triplet_index, mode_index] = flat[parity]
        return padded

    def unpad(self, padded: Floats) -> dict[Parity, Floats]:
        """Convert an array (..., parity, triplet, mode) to an array (..., mode) for each parity."""
        flat = {}
        for parity_index, parity in enumerate(self.modes):
            triplet_index, mode_index = self.padded_indices(parity)
            flat[parity] = padded[..., parity_index, triplet_index, mode_index]
        return flat

    def padded_indices(self, parity: Parity) -> tuple[Ints, Ints]:
        """Return the indices along `triplet` and along `mode` of a parity's flat list of modes."""
        triplets = all_triplets(len(self.fields))
        modes = self.modes[parity]
        counts = modes_per_triplet(modes)
        triplet_index = np.repeat([triplets.index(triplet) for triplet in modes.triplets], counts)
        mode_index = np.concatenate([np.arange(count) for count in counts])
        return triplet_index, mode_index

    def require_sectors(self, label: str, support: Support) -> None:
        """Refuse a template with signal in a triplet that is not measured, or in no parity that is.

        A basis of one parity estimates a template that has both from that parity alone.
        """
        needed = {(parity, triplet) for parity, triplet in support if parity in self.modes}
        missing = needed - self.sectors if needed else support
        if missing:
            parity, triplet = min(missing)
            raise InputError(
                f"templates.{label} has signal in {parity} {triplet_label(self.fields, triplet)}, "
                "which the basis does not measure; make another, or for a store pass --overwrite"
            )


def modes_per_triplet(modes: Modes) -> list[int]:
    """Return the number of modes in each of `modes.triplets`."""
    return [span.stop - span.start for span in modes.slices.values()]
