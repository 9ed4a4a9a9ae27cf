"""Datasets and large arrays as the files of zarr.

Every chunk is compressed by Zstandard with that format's own checksum, so any reader of zarr
notices a chunk that has changed or is cut short.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
import zarr
from numcodecs import Zstd
from numpy.typing import NDArray
from zarr.storage import MemoryStore

from xmodal.storage.folder import Folder

ZARR_FORMAT = 2  # this version has strings and consolidated metadata in its standard

_COMPRESSOR = Zstd(level=1, checksum=True)
_STREAMED_BYTES = 2**25  # a lazy array above this size is encoded chunk by chunk

Files = dict[str, bytes]
"""The contents of files, by their relative paths."""


def encode(dataset: xr.Dataset) -> Files:
    """Encode a dataset as the files of a zarr group, in memory, for a `Folder` to write."""
    dataset = dataset.drop_encoding()
    # A large array, such as τ with its padding, is only ever whole once it is compressed.
    streamed = [
        name for name, array in dataset.items() if array.chunks and array.nbytes > _STREAMED_BYTES
    ]
    loaded = dataset.drop_vars(streamed).compute(scheduler="synchronous")
    partly_lazy = loaded.assign({name: dataset[name].variable for name in streamed})
    buffers: dict[str, Any] = {}
    options: dict[str, Any] = {
        "mode": "w",
        "zarr_format": ZARR_FORMAT,
        "consolidated": False,
        "compute": False,
        "write_empty_chunks": True,  # so that a missing chunk is always a fault
        "encoding": {name: {"compressors": [_COMPRESSOR]} for name in dataset.variables},
    }
    partly_lazy.to_zarr(MemoryStore(buffers), **options).compute(scheduler="synchronous")
    return {path: buffers.pop(path).to_bytes() for path in list(buffers)}


def is_sound_chunk(content: bytes) -> bool:
    """Return whether a file is a chunk as they are encoded here, and agrees with its checksum."""
    try:
        _COMPRESSOR.decode(content)
    except (RuntimeError, ValueError, MemoryError, OverflowError, SystemError):
        return False  # the last three come of a damaged length in the chunk's header
    return True


@dataclass(frozen=True)
class LargeArray:
    """A zarr array that many writers fill, each with whole chunks. Unwritten chunks read as NaN.

    Attributes
    ----------
    folder
        The array's own folder, within that of its group.
    sizes
        The length of each dimension, by name and in order.
    chunks
        The shape of one chunk.
    """

    folder: Folder
    sizes: Mapping[str, int]
    chunks: tuple[int, ...]
    dtype: np.dtype
    attrs: Mapping[str, Any]

    def describe(self) -> None:
        """Write the array's metadata, with which it can be opened, unless they are there."""
        buffers: dict[str, Any] = {}
        self._create_in_memory(buffers)
        for name, buffer in buffers.items():
            if self.folder.read(name) != buffer.to_bytes():
                self.folder.write(name, buffer.to_bytes())

    def finished(self) -> set[tuple[int, ...]]:
        """Return the indices of the chunks that are written."""
        indices = set()
        for name in self.folder.names():
            parts = name.split(".")
            if all(part.isdecimal() for part in parts):
                indices.add(tuple(map(int, parts)))
        return indices

    def write(self, index: tuple[int, ...], values: NDArray[Any]) -> None:
        """Write the `values` of the chunk with this `index`."""
        buffers: dict[str, Any] = {}
        self._create_in_memory(buffers).blocks[index] = values
        name = chunk_name(index)
        self.folder.write(name, buffers[name].to_bytes())

    def discard_if_damaged(self, *, indices: list[tuple[int, ...]]) -> None:
        """Read the chunks with these `indices`, and delete any that are not sound."""
        for name in map(chunk_name, indices):
            if not is_sound_chunk(self.folder.read(name) or b""):
                self.folder.remove(name)

    def _create_in_memory(self, buffers: dict[str, Any]) -> Any:
        """Return an empty zarr array like this one, which keeps its files in `buffers`."""
        return zarr.create_array(
            MemoryStore(buffers),
            shape=tuple(self.sizes.values()),
            chunks=self.chunks,
            dtype=self.dtype,
            compressors=_COMPRESSOR,
            fill_value=np.nan,
            attributes={**self.attrs, "_ARRAY_DIMENSIONS": list(self.sizes)},
            zarr_format=2,
            config={"write_empty_chunks": True},
        )


def chunk_name(index: tuple[int, ...]) -> str:
    """Return the name of a chunk's file, such as "0.2". A scalar's one chunk is "0"."""
    return ".".join(map(str, index)) or "0"
