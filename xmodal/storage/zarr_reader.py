"""Reading zarr from wherever a `Folder` can be: archives, caches and web servers too."""

import asyncio
import itertools
from collections.abc import AsyncIterator
from typing import Any

import zarr
from zarr.abc.store import OffsetByteRequest, RangeByteRequest
from zarr.core.buffer import default_buffer_prototype
from zarr.storage import MemoryStore

from xmodal.storage.folder import Folder
from xmodal.storage.urls import is_url

_METADATA = {2: (".zarray", ".zattrs"), 3: ("zarr.json",)}


def zarr_source(url: str) -> Any:
    """What xarray is to open."""
    return FolderReader(Folder(url)) if is_url(url) else url


def member_names(url: str, arrays: list[str]) -> list[str]:
    """All files that the attributes of a group and these of its arrays can lie in."""
    names: list[str] = []
    for name in arrays:
        array = zarr.open_array(zarr_source(url), path=name, mode="r")
        counts = (
            -(-size // own)
            for size, own in zip(array.shape, array.shards or array.chunks, strict=True)
        )
        chunks = map(array.metadata.encode_chunk_key, itertools.product(*map(range, counts)))
        metadata = _METADATA[array.metadata.zarr_format]
        names += [metadata[-1], *(f"{name}/{own}" for own in (*metadata, *chunks))]
    return list(dict.fromkeys(names))


class FolderReader(MemoryStore):
    """A read-only zarr store whose requests are repeated, and never mistake a fault for a gap."""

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
        return self

    async def get(self, key: str, prototype: Any = None, byte_range: Any = None) -> Any:
        span: tuple[int | None, int | None] = None, None
        if isinstance(byte_range, RangeByteRequest):
            span = byte_range.start, byte_range.end
        elif byte_range is not None:
            is_offset = isinstance(byte_range, OffsetByteRequest)
            span = byte_range.offset if is_offset else -byte_range.suffix, None
        content = await asyncio.to_thread(self.folder.read, key, *span)
        buffer = (prototype or default_buffer_prototype()).buffer
        return None if content is None else buffer.from_bytes(content)

    async def exists(self, key: str) -> bool:
        return await self.get(key) is not None

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        for name in sorted(await asyncio.to_thread(self.folder.names, prefix)):
            if "?" not in name:  # a web server's link that sorts its list
                yield name
