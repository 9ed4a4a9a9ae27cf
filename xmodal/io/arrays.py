"""Arrays as the files of zarr's format 2, made in memory so that a `Folder` can write them."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
import zarr
from numpy.typing import NDArray
from zarr.storage import MemoryStore

from xmodal.io.folder import Folder

_new_array = partial(
    zarr.create_array, fill_value=np.nan, zarr_format=2, config={"write_empty_chunks": True}
)


def encode(dataset: xr.Dataset) -> dict[str, bytes]:
    """The files of a group, by their paths within it."""
    files: dict[str, Any] = {}
    loaded = dataset.drop_encoding().compute(scheduler="synchronous")
    loaded.to_zarr(MemoryStore(files), mode="w", zarr_format=2, consolidated=False)
    return {name: files.pop(name).to_bytes() for name in list(files)}


@dataclass(frozen=True)
class LargeArray:
    """An array that many writers fill, each with whole chunks. Unwritten ones read as NaN."""

    folder: Folder
    sizes: Mapping[str, int]
    chunks: tuple[int, ...]
    dtype: np.dtype
    attrs: Mapping[str, Any]

    def describe(self) -> None:
        """Write its metadata."""
        files: dict[str, Any] = {}
        self._create(files)
        for name, content in files.items():
            self.folder.write(name, content.to_bytes())

    def finished(self) -> set[tuple[int, ...]]:
        """The indices of the chunks that are written."""
        names = (name.split(".") for name in self.folder.names())
        return {tuple(map(int, parts)) for parts in names if all(map(str.isdecimal, parts))}

    def write(self, index: tuple[int, ...], values: NDArray[Any]) -> None:
        """Write one chunk."""
        files: dict[str, Any] = {}
        self._create(files).blocks[index] = values
        name = ".".join(map(str, index))
        self.folder.write(name, files[name].to_bytes())

    def _create(self, files: dict[str, Any]) -> Any:
        store, shape, dtype = MemoryStore(files), tuple(self.sizes.values()), self.dtype
        attrs = {**self.attrs, "_ARRAY_DIMENSIONS": list(self.sizes)}
        return _new_array(store, shape=shape, chunks=self.chunks, dtype=dtype, attributes=attrs)
