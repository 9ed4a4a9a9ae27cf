"""Where each mode lies in a labelled array.

Numerics keep one flat list of modes for each parity. Labelled arrays run over (parity, triplet,
mode) instead, with zeros where a triplet has fewer modes than the longest, or is not measured.
"""

import operator
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import dask.array as da
import numpy as np
import xarray as xr
from dask.delayed import Delayed, delayed

from xmodal.core.basis import modes_by_parity
from xmodal.core.modes import Modes, all_triplets, triplet_label
from xmodal.core.types import Floats, Ints, Parity
from xmodal.errors import InputError
from xmodal.modal.variables import MODE_DIMS, described, in_order, require_order, variable
from xmodal.theory.template import Support


def triplet_labels(fields: tuple[str, ...]) -> list[str]:
    """The labels of all sorted triplets."""
    return [triplet_label(fields, triplet) for triplet in all_triplets(len(fields))]


def fields_of(dataset: xr.Dataset) -> tuple[str, ...]:
    """The fields of labelled spectra or of a basis, which must be as they were made.

    The attributes follow the first order of the fields, which the labels of the triplets record.
    """
    fields = tuple(map(str, np.atleast_1d(dataset["field"].values)))
    lmax = np.atleast_1d(dataset.attrs["lmax"])
    if (
        not {"field", "field2", "ell"} <= set(dataset.dims)
        or len(fields) != len(lmax)
        or tuple(dataset["field2"].values) != fields
        or not np.array_equal(dataset["ell"], np.arange(lmax.max() + 1))
    ):
        raise InputError(
            "spectra cannot be cut by field or ell, nor reordered; change [fields] instead"
        )
    if np.atleast_1d(dataset.coords.get("triplet", [])).tolist() != triplet_labels(fields):
        raise InputError(
            "the fields and triplets of spectra or of a basis cannot be reordered, renamed or cut; "
            "change [fields] instead"
        )
    return fields


@dataclass(frozen=True)
class Layout:
    """The fields, their numbers of functions, and the parities and triplets that are measured.

    `identity` tells bases of the same shape apart.
    """

    fields: tuple[str, ...]
    sizes: tuple[int, ...]
    sectors: Support
    identity: str = ""

    @classmethod
    def of(cls, basis: xr.Dataset) -> Self:
        """The layout of a labelled basis, found without computing anything."""
        if "sizes" not in basis.attrs or "q" not in basis:
            raise InputError("expected a basis, from make_basis or a store's group 'basis'")
        fields = fields_of(basis)
        by_label = dict(zip(triplet_labels(fields), all_triplets(len(fields)), strict=True))
        sectors = [entry.split(" ") for entry in basis.attrs["measured"]]
        sizes = tuple(int(size) for size in np.atleast_1d(basis.attrs["sizes"]))
        measured = frozenset((parity, by_label[name]) for parity, name in sectors)
        layout = cls(fields, sizes, measured, basis.attrs["basis"])
        modes = range(layout.shape[2])
        require_order(
            basis, "a basis", function=range(max(sizes)), parity=layout.modes, mode=modes,
            mode2=modes, triplet2=by_label,
        )  # fmt: skip
        return layout

    @property
    def attrs(self) -> dict[str, Any]:
        """What `of` reads back."""
        measured = [f"{p} {triplet_label(self.fields, t)}" for p, t in sorted(self.sectors)]
        return {"sizes": list(self.sizes), "measured": measured, "basis": self.identity}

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
    def coords(self) -> dict[str, Any]:
        """The coordinates of (parity, triplet, mode)."""
        functions = np.full((3, *self.shape[1:]), -1, np.int16)
        for parity, modes in self.modes.items():
            functions[(slice(None), *self._places(parity))] = modes.functions.T
        ones = {parity: np.ones(len(modes)) for parity, modes in self.modes.items()}
        return {
            "parity": list(self.modes),
            "triplet": triplet_labels(self.fields),
            "mode": np.arange(self.shape[2]),
            "padding": variable("padding", self.pad(ones) == 0),
            **{f"function{i + 1}": variable(f"function{i + 1}", functions[i]) for i in range(3)},
        }

    def dataset(self, variables: Mapping[str, xr.Variable], **coords: Any) -> xr.Dataset:
        """Variables with their coordinates, and the identity of the basis on those over modes."""
        for own in variables.values():
            if "mode" in own.dims:
                own.attrs |= {"basis": self.identity, "basis_shape": list(self.shape)}
        return described(xr.Dataset(variables, {**self.coords, **coords}))

    def pad(self, flat: Mapping[Parity, Floats]) -> Floats:
        """From (..., mode) by parity to (..., parity, triplet, mode)."""
        padded = np.zeros((*next(iter(flat.values())).shape[:-1], *self.shape))
        for index, parity in enumerate(self.modes):
            padded[(..., index, *self._places(parity))] = flat[parity]
        return padded

    def unpad(self, padded: Floats) -> dict[Parity, Floats]:
        """The inverse of `pad`."""
        return {p: padded[(..., index, *self._places(p))] for index, p in enumerate(self.modes)}

    def pad_matrix(self, flat: Delayed) -> da.Array:
        """From lazy (mode, mode) by parity to (parity, triplet, mode, triplet2, mode2)."""
        count, longest = self.shape[1:]
        shape, rows = (longest, count, longest), []
        for parity, modes in self.modes.items():
            for triplet in all_triplets(len(self.fields)):
                if span := modes.slices.get(triplet):
                    row = delayed(_pad_rows, pure=True)(
                        flat, parity, span, self._places(parity), shape
                    )
                    rows.append(da.from_delayed(row, shape, float))
                else:
                    rows.append(da.zeros(shape, chunks=-1))
        return da.stack(rows).reshape(len(self.modes), count, *shape).rechunk({2: "auto"})

    def unpad_matrix(self, padded: xr.DataArray) -> dict[Parity, Delayed]:
        """The inverse of `pad_matrix`, by triplet so that the padding is never all in memory."""
        data = da.asarray(padded.transpose(*MODE_DIMS, "triplet2", "mode2").data)
        flat, triplets = {}, all_triplets(len(self.fields))
        for index, (parity, modes) in enumerate(self.modes.items()):
            columns = (slice(None), *self._places(parity))
            rows = [
                data[index, triplets.index(t), : s.stop - s.start] for t, s in modes.slices.items()
            ]
            taken = [delayed(operator.getitem, pure=True)(row, columns) for row in rows]
            flat[parity] = delayed(np.concatenate, pure=True)(taken)
        return flat

    def check(self, array: xr.DataArray, name: str) -> xr.DataArray:
        """`array` with (parity, triplet, mode) last, once it is known to be over these modes."""
        if tuple(array.sizes.get(dim) for dim in MODE_DIMS) != self.shape:
            raise InputError(
                f"{name} does not span the (parity, triplet, mode) = {self.shape} of this "
                f"basis; its sizes are {dict(array.sizes)}"
            )
        if array.attrs.get("basis", self.identity) != self.identity:
            raise InputError(f"{name} was made with another basis")
        triplets, modes = triplet_labels(self.fields), range(self.shape[2])
        ordered = in_order(array, name, parity=self.modes, triplet=triplets, mode=modes)
        return ordered.transpose(..., *MODE_DIMS)

    def require_sectors(self, label: str, support: Support) -> None:
        """Refuse a template with signal in a triplet that is not measured, or in no parity that is.

        A basis of one parity estimates a template that has both from that parity alone.
        """
        wanted = {sector for sector in support if sector[0] in self.modes}
        if missing := sorted(wanted - self.sectors if wanted else support):
            raise InputError(
                f"templates.{label} has signal in {missing[0][0]} "
                f"{triplet_label(self.fields, missing[0][1])}, which the basis does not measure"
            )

    def _places(self, parity: Parity) -> tuple[Ints, Ints]:
        """(triplet, mode) of each entry of a parity's flat list."""
        triplets, slices = all_triplets(len(self.fields)), self.modes[parity].slices
        counts = [span.stop - span.start for span in slices.values()]
        rows = np.repeat([triplets.index(triplet) for triplet in slices], counts)
        return rows, np.concatenate([np.arange(count) for count in counts])


def _pad_rows(
    flat: Mapping[Parity, Floats],
    parity: Parity,
    span: slice,
    places: tuple[Ints, Ints],
    shape: tuple[int, int, int],
) -> Floats:
    padded = np.zeros(shape)
    padded[(slice(span.stop - span.start), *places)] = flat[parity][span]
    return padded
