"""Reading zarr from wherever a `Folder` can be, including archives and web servers."""

import asyncio
import itertools
from collections.abc import AsyncIterator, Iterable
from typing import Any, NamedTuple

import zarr
from zarr.abc.store import ByteRequest, OffsetByteRequest, RangeByteRequest, Store
from zarr.core.buffer import Buffer, BufferPrototype, default_buffer_prototype

from xmodal.storage.folder import Folder
from xmodal.storage.urls import is_url


class _MetadataFiles(NamedTuple):
    """The files in which a zarr format keeps a group's attributes, and an array's metadata."""

    of_group: str
    of_array: tuple[str, ...]


_METADATA_BY_FORMAT = {
    2: _MetadataFiles(".zattrs", (".zarray", ".zattrs")),
    3: _MetadataFiles("zarr.json", ("zarr.json",)),
}


def zarr_source(url: str) -> Any:
    """Return what zarr or xarray should open: a `FolderReader` for a URL, or else the path."""
    return FolderReader(Folder(url)) if is_url(url) else url


def member_names(url: str, arrays: list[str]) -> list[str]:
    """Return all the files that can contain a zarr group's attributes and the named `arrays`.

    The names are relative to the group at `url`. They follow from the arrays' metadata, so the
    folder need not be listed, and some of the files may not exist.
    """
    names: list[str] = []
    for array_name in arrays:
        array = zarr.open_array(zarr_source(url), path=array_name, mode="r")
        metadata_files = _METADATA_BY_FORMAT[array.metadata.zarr_format]
        names.append(metadata_files.of_group)
        for file in (*metadata_files.of_array, *_chunk_files(array)):
            names.append(f"{array_name}/{file}")
    return list(dict.fromkeys(names))


def _chunk_files(array: zarr.Array) -> list[str]:
    """Return the file name of each chunk of a zarr array, or of each shard if it has shards."""
    shape_per_file = array.shards or array.chunks
    indices_by_axis = []
    for length, length_per_file in zip(array.shape, shape_per_file, strict=True):
        file_count = (length + length_per_file - 1) // length_per_file
        indices_by_axis.append(range(file_count))
    return [array.metadata.encode_chunk_key(index) for index in itertools.product(*indices_by_axis)]


class FolderReader(Store):
    """A read-only zarr store that retries requests, and never takes a failure for a missing chunk.

    zarr would silently replace a missing chunk by the array's fill value.
    """

    supports_writes = False
    supports_partial_writes = False
    supports_deletes = False
    supports_listing = True

    def __init__(self, folder: Folder) -> None:
        super().__init__(read_only=True)
        self.folder = folder

    def __eq__(self, other: object) -> bool:
        return isinstance(other, FolderReader) and other.folder == self.folder

    def __hash__(self) -> int:
        return hash(self.folder)

    def __str__(self) -> str:
        return str(self.folder)

    def with_read_only(self, read_only: bool = False) -> "FolderReader":
        """Return this store, which stays read-only whatever zarr asks for."""
        return self

    def read(self, name: str, start: int | None, end: int | None) -> bytes | None:
        """Return the slice `[start:end]` of a file, or None if it is missing."""
        return self.folder.read(name, start, end)

    async def get(
        self,
        key: str,
        prototype: BufferPrototype | None = None,
        byte_range: ByteRequest | None = None,
    ) -> Buffer | None:
        """Return the content of the file `key`, or a `byte_range` of it; None if it is missing."""
        content = await asyncio.to_thread(self.read, key, *_slice_bounds(byte_range))
        if content is None:
            return None
        return (prototype or default_buffer_prototype()).buffer.from_bytes(content)

    async def get_partial_values(
        self, prototype: BufferPrototype, key_ranges: Iterable[tuple[str, ByteRequest | None]]
    ) -> list[Buffer | None]:
        """Return the result of `get` for each pair of a key and a range of bytes."""
        requests = (self.get(key, prototype, byte_range) for key, byte_range in key_ranges)
        return await asyncio.gather(*requests)

    async def exists(self, key: str) -> bool:
        """Return whether the file `key` exists, by reading it."""
        return await self.get(key) is not None

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        """Yield the names in the sub-folder `prefix`, in sorted order."""
        for name in sorted(await asyncio.to_thread(self.folder.names, prefix)):
            if "?" not in name:  # a web server's listing has links such as ?C=N, which sort it
                yield name

    async def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        """Yield the paths of all files that begin with `prefix`, in sorted order."""
        for path in sorted(await asyncio.to_thread(self.folder.files)):
            if path.startswith(prefix):
                yield path

    def list(self) -> AsyncIterator[str]:
        """Yield the paths of all files, in sorted order."""
        return self.list_prefix("")

    async def set(self, key: str, value: Buffer) -> None:
        """Refuse to write a file."""
        raise self._read_only_error()

    async def set_partial_values(self, key_start_values: Iterable[Any]) -> None:
        """Refuse to write parts of files. Before 3.1.3, zarr requires this method."""
        raise self._read_only_error()

    async def delete(self, key: str) -> None:
        """Refuse to delete a file."""
        raise self._read_only_error()

    def _read_only_error(self) -> ValueError:
        return ValueError(f"{self} was opened for reading only")


def _slice_bounds(byte_range: ByteRequest | None) -> tuple[int | None, int | None]:
    """Return the start and the end of a zarr byte range, as they would be written in a slice."""
    if byte_range is None:
        return None, None
    if isinstance(byte_range, RangeByteRequest):
        return byte_range.start, byte_range.end
    if isinstance(byte_range, OffsetByteRequest):
        return byte_range.offset, None
    return -byte_range.suffix, None
