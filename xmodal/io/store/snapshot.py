"""The finished results of one run, and reading them so that no damage goes unnoticed.

A store keeps its *snapshot* in the file `.zmetadata`. That is zarr's consolidated metadata, to
which xmodal adds the checksum of every chunk, and a checksum of the document itself.
"""

import itertools
import json
import math
import posixpath
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, Self

import numpy as np
import xarray as xr

from xmodal.errors import InputError
from xmodal.io.store.encoding import ZARR_FORMAT, Files, chunk_name, is_sound_chunk
from xmodal.storage.folder import Folder, for_each, md5_sum
from xmodal.storage.zarr_reader import FolderReader

NO_SUM = ""
"""Stands in for the checksum of a chunk that a worker wrote, which has only the one within it."""

Chunks = int | Literal["auto"] | Mapping[Any, Any] | None
"""The sizes of dask's chunks, as `xarray.open_zarr` takes them; None for no dask arrays."""

_MOST_FAULTS_NAMED = 5
_BLOSC_LENGTH = slice(12, 16)  # where a chunk that Blosc compressed states its own length
# With no list of chunks, a missing one may be one of NaN that was never written; but not in these.
_NEVER_EMPTY = {"fnl", "sigma", "error", "beta", "alpha", "fisher", "q", "scores"}


@dataclass(frozen=True)
class Snapshot:
    """All that a run has published.

    Attributes
    ----------
    metadata
        The content of each of zarr's metadata files, by its path.
    checksums
        The MD5 sum of each chunk, by its path. Empty if release 0.1.0 wrote the store, or another
        program has consolidated it again.
    files
        The chunks that are in memory, and so are not read from the store.
    is_spare
        True if it was read from the spare file, since its groups are not all in place yet.
    """

    metadata: Mapping[str, Any]
    checksums: Mapping[str, str]
    files: Files = field(default_factory=dict, compare=False, repr=False)
    is_spare: bool = False

    @classmethod
    def parse(cls, document: bytes) -> Self:
        """Read the content of `.zmetadata`, or raise a `ValueError` if it is damaged."""
        table = json.loads(document)
        if not isinstance(table, dict) or not isinstance(table.get("metadata"), dict):
            raise ValueError("it has no metadata")
        snapshot = cls(table["metadata"], table.get("chunk_checksums", {}))
        if "checksum" in table and table["checksum"] != snapshot._checksum:
            raise ValueError("its checksum is wrong")
        return snapshot

    @property
    def attrs(self) -> dict[str, Any]:
        """The attributes of the store's root, as they were published."""
        return dict(self.metadata.get(".zattrs", {}))

    def document(self) -> bytes:
        """Return the content of `.zmetadata`."""
        table = {
            "metadata": self.metadata,
            "zarr_consolidated_format": 1,
            "chunk_checksums": self.checksums,
            "checksum": self._checksum,
        }
        return json.dumps(table).encode()

    def open(
        self,
        folder: Folder,
        root_attrs: Mapping[str, Any],
        small_bytes: int,
        dask_chunks: Chunks = None,
    ) -> xr.DataTree:
        """Open these results in their store's `folder`, or raise an `InputError` that names damage.

        Arrays of under `small_bytes` are read and checked now. The chunks of the others are
        checked whenever they are read, also by the tasks of dask.
        """
        paths = list(self._chunks_of_small_arrays(small_bytes))

        def read(path: str) -> bytes | None:
            return self.files[path] if path in self.files else folder.read(path)

        chunks = dict(zip(paths, for_each(read, paths), strict=True))
        self.require_sound(folder, chunks)

        root = {
            ".zmetadata": self.document(),
            ".zattrs": json.dumps(root_attrs).encode(),
            ".zgroup": json.dumps({"zarr_format": ZARR_FORMAT}).encode(),
            ".zarray": None,
        }
        # The reader lives as long as the tree, so it gets only the files that the tree needs.
        reader = _CheckingReader(folder, Snapshot(self.metadata, self.checksums), root | chunks)
        with folder.reporting(), warnings.catch_warnings():
            # Most arrays are stored as one chunk, so that any size at all would divide it.
            warnings.filterwarnings("ignore", "The specified chunks separate the stored chunks")
            return xr.open_datatree(
                reader,  # type: ignore[arg-type]
                engine="zarr",
                chunks=dask_chunks,
                consolidated=True,
                zarr_format=ZARR_FORMAT,
            )

    def require_sound(self, folder: Folder, chunks: Mapping[str, bytes | None]) -> None:
        """Raise an `InputError` if any of these chunks, by path, are missing (None) or damaged."""
        faults = []
        for path, content in sorted(chunks.items()):
            if content is None:
                if self._must_exist(path):
                    faults.append(f"{path} is missing")
            elif not self._is_sound(path, content):
                faults.append(f"{path} is cut short or altered")
        if faults:
            named = ", ".join(faults[:_MOST_FAULTS_NAMED])
            if len(faults) > _MOST_FAULTS_NAMED:
                named += f", and so are {len(faults) - _MOST_FAULTS_NAMED} more chunks"
            raise damage_error(folder, named)

    @property
    def _checksum(self) -> str:
        return md5_sum(json.dumps([self.metadata, self.checksums], sort_keys=True).encode())

    def _must_exist(self, path: str) -> bool:
        """Return whether a chunk is known to have been written."""
        if self.checksums:
            return path in self.checksums
        folder = posixpath.dirname(path)
        array = self.metadata.get(f"{folder}/.zarray")
        is_only_chunk = array is not None and array["shape"] == array["chunks"]
        return is_only_chunk and posixpath.basename(folder) in _NEVER_EMPTY

    def _is_sound(self, path: str, content: bytes) -> bool:
        """Return whether a chunk passes the best test that there is for it."""
        if self.checksums.get(path, NO_SUM) != NO_SUM:
            return md5_sum(content) == self.checksums[path]
        array = self.metadata.get(f"{posixpath.dirname(path)}/.zarray", {})
        compressor = array.get("compressor") or {}
        if compressor.get("id") == "zstd":
            return is_sound_chunk(content)
        if compressor.get("id") == "blosc":  # as in 0.1.0; Blosc itself would read past the end
            stated_length = int.from_bytes(content[_BLOSC_LENGTH], "little")
            return bool(content) and stated_length == len(content)
        return True

    def _chunks_of_small_arrays(self, small_bytes: int) -> Iterator[str]:
        """Yield the path of each chunk of the arrays that take under `small_bytes` in memory."""
        for path, array in self.metadata.items():
            folder, file_name = posixpath.split(path)
            if file_name != ".zarray" or not isinstance(array["dtype"], str):
                continue
            if math.prod(array["shape"]) * np.dtype(array["dtype"]).itemsize >= small_bytes:
                continue
            lengths = zip(array["shape"], array["chunks"], strict=True)
            counts = [math.ceil(length / max(step, 1)) for length, step in lengths]
            for index in itertools.product(*map(range, counts)):
                yield f"{folder}/{chunk_name(index)}"


def damage_error(folder: Folder, damage: str) -> InputError:
    """Return the error that refuses to open the store in `folder`, for the `damage` described."""
    return InputError(
        f"{folder} is damaged, or has changed while it was open: {damage}. Run the analysis "
        "again, which repairs it"
    )


class _CheckingReader(FolderReader):
    """A zarr store that checks each chunk as it is read, unless it is among the `checked` files."""

    def __init__(
        self, folder: Folder, snapshot: Snapshot, checked: Mapping[str, bytes | None]
    ) -> None:
        super().__init__(folder)
        self._snapshot = snapshot
        self._checked = checked

    def read(self, name: str, start: int | None, end: int | None) -> bytes | None:
        """Return the slice `[start:end]` of a file, or raise an `InputError` if it is damaged."""
        if name in self._checked:
            content = self._checked[name]
        else:
            content = self.folder.read(name)
            if not posixpath.basename(name).startswith("."):  # else it is metadata
                self._snapshot.require_sound(self.folder, {name: content})
        return None if content is None else content[start:end]
