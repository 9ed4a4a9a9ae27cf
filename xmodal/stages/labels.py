"""Labels on arrays over modes, and what an untouched lazy array remembers of its making."""

import operator
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Self

import dask.array as da
import numpy as np
import xarray as xr
from dask.delayed import Delayed

from xmodal.core.modes import all_triplets, triplet_label, triplet_labels
from xmodal.core.types import Floats, Parity, Ranges
from xmodal.engine.cache import task
from xmodal.errors import InputError
from xmodal.io.store.identity import is_of_basis, with_basis_id
from xmodal.io.store.variables import MODE_DIMS, described, in_order, require_order, variable
from xmodal.modal.layout import Layout


def with_origin(array: da.Array, origin: Any) -> da.Array:
    """`array`, for which `origin_of` gives `origin` until its values are changed or computed.

    A later stage can then take a shorter way, such as a template's separable form.
    """
    array.dask.layers[array.name].origin = origin
    return array


def origin_of(array: Any) -> Any:
    """What `with_origin` attached to this very dask array, or None."""
    layers = getattr(getattr(array, "dask", None), "layers", {})
    return getattr(layers.get(array.name), "origin", None) if layers else None


def lazy_arrays(arrays: Delayed, shapes: Mapping[str, tuple[int, ...]]) -> dict[str, da.Array]:
    """The real arrays that a task returns by name."""
    return {
        name: da.from_delayed(task(operator.getitem)(arrays, name), shape, float)
        for name, shape in shapes.items()
    }


def require_choice(name: str, value: Any, allowed: Iterable[Any]) -> None:
    """Refuse an argument that is none of those `allowed`."""
    if value not in allowed:
        raise InputError(f"{name} must be one of {', '.join(map(repr, allowed))}, not {value!r}")


def fields_and_ranges(dataset: xr.Dataset) -> tuple[tuple[str, ...], Ranges]:
    """The fields of labelled spectra or a basis, which must be as made, and their (lmin, lmax).

    The attributes follow the first order of the fields, which the labels of the triplets record.
    """
    if "signal" not in getattr(dataset, "data_vars", ()) or "lmax" not in dataset.attrs:
        raise InputError("expected the dataset that load_spectra or make_basis returns")
    fields = tuple(map(str, np.atleast_1d(dataset["field"].values)))
    lmin, lmax = (np.atleast_1d(dataset.attrs[key]).tolist() for key in ("lmin", "lmax"))
    if (
        not {"field", "field2", "ell"} <= set(dataset.dims)
        or len(fields) != len(lmax)
        or tuple(dataset["field2"].values) != fields
        or not np.array_equal(dataset["ell"], np.arange(max(lmax) + 1))
    ):
        raise InputError(
            "spectra cannot be cut by field or ell, nor reordered; change [fields] instead"
        )
    if np.atleast_1d(dataset.coords.get("triplet", [])).tolist() != triplet_labels(fields):
        raise InputError(
            "the fields and triplets of spectra or of a basis cannot be reordered, renamed or cut; "
            "change [fields] instead"
        )
    return fields, tuple(zip(lmin, lmax, strict=True))


def sky_of(spectra: xr.Dataset) -> str:
    """Whether it is "masked" or "whole". Without the attribute `masked`, its values tell."""
    if "masked" in spectra.attrs or spectra["sky_fraction"].chunks:
        return "masked" if spectra.attrs.get("masked") else "whole"
    return "masked" if spectra["sky_fraction"].min() < 1 else "whole"


@dataclass(frozen=True)
class ModeLabels(Layout):
    """A `Layout` that reads and writes labelled arrays. `sky` is "masked" if cut or filtered."""

    sky: str = "whole"

    @classmethod
    def of(cls, basis: xr.Dataset) -> Self:
        """The layout of a labelled basis, found without computing anything."""
        if "sizes" not in basis.attrs or "q" not in basis:
            raise InputError("expected a basis, from make_basis or a store's group 'basis'")
        fields, _ = fields_and_ranges(basis)
        by_label = dict(zip(triplet_labels(fields), all_triplets(len(fields)), strict=True))
        sectors = [entry.split(" ") for entry in basis.attrs["measured"]]
        sizes = tuple(int(size) for size in np.atleast_1d(basis.attrs["sizes"]))
        measured = frozenset((parity, by_label[name]) for parity, name in sectors)
        layout = cls(fields, sizes, measured, basis.attrs["basis"], sky_of(basis))
        modes = range(layout.shape[2])
        order: Any = {"function": range(max(sizes)), "parity": layout.modes, "triplet2": by_label}
        require_order(basis, "a basis", **order, mode=modes, mode2=modes)
        return layout

    @property
    def attrs(self) -> dict[str, Any]:
        """What `of` reads back."""
        measured = [f"{p} {triplet_label(self.fields, t)}" for p, t in sorted(self.sectors)]
        return {"sizes": list(self.sizes), "measured": measured, "basis": self.identity}

    @property
    def coords(self) -> dict[str, Any]:
        """The coordinates of (parity, triplet, mode)."""
        functions = np.full((3, *self.shape[1:]), -1, np.int16)
        for parity, modes in self.modes.items():
            functions[(slice(None), *self._places(parity))] = modes.functions.T
        return {
            "parity": list(self.modes),
            "triplet": triplet_labels(self.fields),
            "mode": np.arange(self.shape[2]),
            "padding": variable("padding", self.padding),
            **{f"function{i + 1}": variable(f"function{i + 1}", functions[i]) for i in range(3)},
        }

    def dataset(self, variables: Mapping[str, xr.Variable], **coords: Any) -> xr.Dataset:
        """Variables with their coordinates, and the identity of the basis on those over modes."""
        for own in variables.values():
            if "mode" in own.dims:
                own.attrs |= {"basis": self.identity, "basis_shape": list(self.shape)}
                own.attrs["sky"] = self.sky
        return with_basis_id(
            described(xr.Dataset(variables, {**self.coords, **coords})), self.identity
        )

    def pad_matrix(self, flat: Delayed) -> da.Array:
        """From lazy (mode, mode) by parity to (parity, triplet, mode, triplet2, mode2)."""
        count, longest = self.shape[1:]
        shape, rows = (longest, count, longest), []
        for parity, modes in self.modes.items():
            for triplet in all_triplets(len(self.fields)):
                if span := modes.slices.get(triplet):
                    row = task(ModeLabels._pad_rows)(self, flat, parity, span)
                    rows.append(da.from_delayed(row, shape, float))
                else:
                    rows.append(da.zeros(shape, chunks=-1))
        padded = da.stack(rows).reshape(len(self.modes), count, *shape).rechunk({2: "auto"})
        return with_origin(padded, flat)

    def unpad_matrix(self, padded: xr.DataArray) -> Delayed:
        """The inverse of `pad_matrix`, by triplet so that the padding is never all in memory."""
        data = da.asarray(padded.transpose(*MODE_DIMS, "triplet2", "mode2").data)
        if (origin := origin_of(data)) is not None:
            return origin
        flat, triplets = {}, all_triplets(len(self.fields))
        for index, (parity, modes) in enumerate(self.modes.items()):
            columns = (slice(None), *self._places(parity))
            rows = [
                data[index, triplets.index(t), : s.stop - s.start] for t, s in modes.slices.items()
            ]
            taken = [task(operator.getitem)(row, columns) for row in rows]
            flat[parity] = task(np.concatenate)(taken)
        return task(dict)(flat)

    def check(self, array: xr.DataArray, name: str) -> xr.DataArray:
        """`array` with (parity, triplet, mode) last, once it is known to be over these modes."""
        if tuple(array.sizes.get(dim) for dim in MODE_DIMS) != self.shape:
            raise InputError(
                f"{name} does not span the (parity, triplet, mode) = {self.shape} of this "
                f"basis; its sizes are {dict(array.sizes)}"
            )
        if not is_of_basis(array, name, self.identity):
            raise InputError(f"{name} was made with another basis")
        triplets, modes = triplet_labels(self.fields), range(self.shape[2])
        ordered = in_order(array, name, parity=self.modes, triplet=triplets, mode=modes)
        return ordered.transpose(..., *MODE_DIMS)

    def _pad_rows(self, flat: Mapping[Parity, Floats], parity: Parity, span: slice) -> Floats:
        padded = np.zeros((self.shape[2], *self.shape[1:]))
        padded[(slice(span.stop - span.start), *self._places(parity))] = flat[parity][span]
        return padded
