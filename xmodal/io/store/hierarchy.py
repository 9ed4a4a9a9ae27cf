"""The store: a zarr hierarchy of results, with the checkpoints that they were made from.

Groups are written so that a reader sees each one whole or not at all: its `.zgroup` is deleted
first and written last, and the consolidated metadata of the hierarchy likewise. For the same reason
an array's `.zarray`, without which it does not open, is deleted before its chunks and written after
them.

The root's attribute `contents` lists the groups and arrays that xmodal wrote. Nothing else is ever
deleted.
"""

import json
import os
import posixpath
import re
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, NotRequired, TypedDict

import numpy as np
import xarray as xr
import zarr
from numpy.typing import NDArray
from zarr.storage import MemoryStore

from xmodal.core.digest import digest
from xmodal.errors import InputError, StorageError
from xmodal.storage.folder import Folder, for_each
from xmodal.storage.urls import is_http, resolve
from xmodal.storage.zarr_reader import zarr_source

FORMAT_VERSION = 1

_CHECKPOINTS = "_checkpoints"
_ALLOWED_IN_NEW_STORE = {_CHECKPOINTS, ".DS_Store"}
_ZARR_FORMAT = 2  # this version has strings and consolidated metadata in its standard
_ARRAY_FILE = re.compile(r"\.zarray|\.zattrs|\d+(\.\d+)*")  # the metadata and chunks of an array
_STREAMED_BYTES = 2**25  # a lazy array above this size is encoded chunk by chunk

Files = dict[str, bytes]
"""The contents of files, by their relative paths."""


@dataclass(frozen=True)
class Group:
    """A group to publish.

    It is written unless the store has it under the same key and with the same variables, so a new
    variable reaches an existing store by itself.

    Attributes
    ----------
    key
        A digest of all that the group's values depend on.
    make
        Builds the group.
    large
        The names of further arrays, which are too large to pass through this machine.
    fill
        Writes those arrays into the group's folder. Any chunks that it finds there were written
        under the same key.
    """

    key: str
    make: Callable[[], xr.Dataset]
    large: tuple[str, ...] = ()
    fill: Callable[[Folder], None] = lambda _: None


class _Listing(TypedDict):
    """A group's entry in the attribute `contents`: its key, `_describe_layout` and arrays."""

    key: str
    layout: NotRequired[str]
    arrays: list[str]


class _EncodedGroup(NamedTuple):
    """A group that is ready to be written, with its entry for the attribute `contents`."""

    files: Files
    listing: _Listing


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
        "zarr_format": _ZARR_FORMAT,
        "consolidated": False,
        "compute": False,
        "write_empty_chunks": True,  # some web servers cannot say that a chunk is missing
    }
    partly_lazy.to_zarr(MemoryStore(buffers), **options).compute(scheduler="synchronous")
    return {path: buffers.pop(path).to_bytes() for path in list(buffers)}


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
        """Write the array's metadata, with which it can be opened."""
        buffers: dict[str, Any] = {}
        self._create_in_memory(buffers)
        for name, buffer in buffers.items():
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
        name = ".".join(map(str, index))
        self.folder.write(name, buffers[name].to_bytes())

    def _create_in_memory(self, buffers: dict[str, Any]) -> Any:
        """Return an empty zarr array like this one, which keeps its files in `buffers`."""
        return zarr.create_array(
            MemoryStore(buffers),
            shape=tuple(self.sizes.values()),
            chunks=self.chunks,
            dtype=self.dtype,
            fill_value=np.nan,
            attributes={**self.attrs, "_ARRAY_DIMENSIONS": list(self.sizes)},
            zarr_format=2,
            config={"write_empty_chunks": True},
        )


class Store:
    """The store at a path or URL, which need not exist yet."""

    def __init__(self, url: str | os.PathLike[str]) -> None:
        self.folder = Folder(resolve(url, Path.cwd()).rstrip("/"))
        self.checkpoint_folder = self.folder / _CHECKPOINTS
        self.lease_folder = self.checkpoint_folder / "lease"

    def attrs(self) -> dict[str, Any]:
        """Return the attributes of the root, which are empty if there is no store here yet.

        Raises an `InputError` if the place cannot be read, has a store of a newer format, or has
        something else than a store.
        """
        can_list = not is_http(self.folder.url)
        try:
            names = self.folder.names() if can_list else set()
            if can_list and not names:
                return {}
            attrs = self.folder.read_json(".zattrs")
        except StorageError as error:
            raise InputError(str(error)) from None

        format_version = attrs.get("format_version")
        if isinstance(format_version, int | float) and format_version > FORMAT_VERSION:
            raise InputError(
                f"{self.folder} has format version {format_version}, newer than the "
                f"{FORMAT_VERSION} that this xmodal knows; upgrade xmodal"
            )
        versions = attrs.get("versions")
        if format_version and isinstance(versions, dict) and "xmodal" in versions:
            return attrs
        if names - _ALLOWED_IN_NEW_STORE:
            raise InputError(
                f"{self.folder} is not an xmodal store, and is not empty; choose another place"
            )
        return {}

    def update_attrs(self, **attrs: Any) -> None:
        """Change the root's attributes. Readers of the consolidated metadata see no change yet."""
        stored = self.folder.read_json(".zattrs")
        self._write_json(".zattrs", {**stored, **attrs, "format_version": FORMAT_VERSION})

    def is_complete(self) -> bool:
        """Return whether the last run has published all of its results."""
        attrs = self.folder.read_json(".zattrs")
        return bool(attrs.get("complete")) and self._consolidated().get(".zattrs") == attrs

    def publish(
        self, groups: Mapping[str, Group], attrs: Mapping[str, Any], confirm: Callable[[], None]
    ) -> None:
        """Make the store contain just these `groups`, and give its root these `attrs`.

        The groups that it lacks are written in order. `confirm` is called between steps, and raises
        if this run may no longer write.
        """
        stored_attrs = self.folder.read_json(".zattrs")
        listed: dict[str, _Listing] = stored_attrs.get("contents", {})
        invalid = [
            name for name in listed if name not in groups or listed[name]["key"] != groups[name].key
        ]
        contents = {name: listing for name, listing in listed.items() if name not in invalid}
        to_write = self._encode_missing(groups, contents)
        has_attrs = stored_attrs == {**stored_attrs, **attrs}
        if not invalid and not to_write and has_attrs and self.is_complete():
            return

        # These groups have other variables now, but the values of their large arrays still stand.
        redescribed = {
            name: groups[name].large
            for name, encoded in to_write.items()
            if name in contents and contents[name].get("layout") != encoded.listing["layout"]
        }
        confirm()
        self.withdraw([*invalid, *redescribed], keep=redescribed)
        self.folder.remove(".zmetadata")
        # Groups are listed before they are written, so that a later run can clear away half of one.
        contents |= {name: encoded.listing for name, encoded in to_write.items()}
        self.update_attrs(**attrs, contents=contents, complete=False)
        self._write_json(".zgroup", {"zarr_format": _ZARR_FORMAT})
        for name, encoded in to_write.items():
            _write_group(self.folder / name, encoded.files, groups[name], confirm)
        self.update_attrs(complete=True)
        self._consolidate(contents, to_write)

    def withdraw(self, names: list[str], *, keep: Mapping[str, Collection[str]] = {}) -> None:
        """Delete groups that xmodal wrote, and nothing else that their folders may contain.

        `keep` names, by group, large arrays whose chunks are still valid. Such a group stays in
        the list of contents with just those, so that a later run knows the key of the chunks.
        """
        if not names:
            return
        contents: dict[str, _Listing] = self.folder.read_json(".zattrs")["contents"]
        self.folder.remove(".zmetadata")
        self.update_attrs(complete=False)

        # `results` goes first, as it vouches for the others; then each group before its parent.
        ordered = sorted(
            map(_checked_name, names), key=lambda name: (name != "results", -name.count("/"))
        )
        for name in ordered:
            self.folder.remove(f"{name}/.zgroup")
        for name in ordered:
            arrays = map(_checked_name, contents[name]["arrays"])
            kept = keep.get(name, ())
            _delete_arrays(self.folder / name, [array for array in arrays if array not in kept])

        remaining = {name: listing for name, listing in contents.items() if name not in names}
        for name, large in keep.items():
            if large:
                remaining[name] = {"key": contents[name]["key"], "arrays": sorted(large)}
        self.update_attrs(contents=remaining)

    def open(self, *, load_below: int = 0) -> xr.DataTree:
        """Open the last finished results.

        The group `results` is loaded, as are variables of under `load_below` bytes; the others are
        read on demand.
        """
        if not self.attrs():
            raise InputError(f"there is no xmodal store at {self.folder}")
        if not self._consolidated():
            raise InputError(f"{self.folder} holds no finished results; run the analysis again")
        with self.folder.reporting():
            source = zarr_source(self.folder.url)
            tree = xr.open_datatree(
                source, engine="zarr", consolidated=True, zarr_format=_ZARR_FORMAT
            )
            for node in tree.subtree:
                for variable in node.variables.values():
                    if node.path == "/results" or variable.nbytes < load_below:
                        variable.load()
        return tree

    def _encode_missing(
        self, groups: Mapping[str, Group], contents: Mapping[str, _Listing]
    ) -> dict[str, _EncodedGroup]:
        """Encode those `groups` that are not stored whole and with the same variables.

        `contents` lists the stored groups whose keys are still right.
        """
        encoded = {}
        for name, group in groups.items():
            dataset = group.make()
            layout = _describe_layout(name, dataset)
            is_listed = name in contents and contents[name].get("layout") == layout
            if is_listed and self._has_all_arrays(name, contents[name]["arrays"]):
                continue
            files = encode(dataset)
            arrays = {path.partition("/")[0] for path in files if "/" in path}
            listing = _Listing(key=group.key, layout=layout, arrays=sorted({*arrays, *group.large}))
            encoded[name] = _EncodedGroup(files, listing)
        return encoded

    def _has_all_arrays(self, group: str, arrays: Collection[str]) -> bool:
        """Tell whether a group was written to its end, and none of its arrays deleted since."""
        return {".zgroup", *arrays} <= self.folder.names(group)

    def _write_json(self, name: str, value: Any) -> None:
        self.folder.write(name, json.dumps(value, indent=1, allow_nan=False).encode())

    def _consolidated(self) -> dict[str, Any]:
        """Return the consolidated metadata by path; empty unless the store has finished results."""
        return dict(self.folder.read_json(".zmetadata").get("metadata", {}))

    def _consolidate(
        self, contents: Mapping[str, _Listing], written: Mapping[str, _EncodedGroup]
    ) -> None:
        """Write the consolidated metadata. Groups that were just `written` are not read back."""
        in_memory: Files = {}
        for name, encoded in written.items():
            in_memory |= {f"{name}/{path}": content for path, content in encoded.files.items()}

        def read(path: str) -> Any:
            return json.loads(in_memory[path]) if path in in_memory else self.folder.read_json(path)

        paths = _metadata_paths(contents)
        metadata = dict(zip(paths, for_each(read, paths), strict=True))
        document = {"metadata": metadata, "zarr_consolidated_format": 1}
        self.folder.write(".zmetadata", json.dumps(document).encode())


def _write_group(folder: Folder, files: Files, group: Group, confirm: Callable[[], None]) -> None:
    """Write a group's `files` and large arrays into `folder`, and last of all its `.zgroup`."""

    def write(path: str) -> None:
        folder.write(path, files[path])

    folder.remove(".zgroup")
    zarrays, others = _split_off_zarrays(files.keys() - {".zgroup"})
    for_each(write, others)
    for_each(write, zarrays)
    group.fill(folder)
    confirm()
    write(".zgroup")


def _delete_arrays(folder: Folder, arrays: Collection[str]) -> None:
    """Delete the zarr files of these `arrays`, their group's attributes, and any emptied folder."""
    paths = [".zattrs"]
    for path in folder.files():
        array, file_name = posixpath.split(path)
        if array in arrays and _ARRAY_FILE.fullmatch(file_name):
            paths.append(path)
    zarrays, others = _split_off_zarrays(paths)
    for_each(folder.remove, zarrays)
    for_each(folder.remove, others)
    for array in arrays:
        folder.remove_if_empty(array)
    folder.remove_if_empty("")


def _split_off_zarrays(paths: Iterable[str]) -> tuple[set[str], set[str]]:
    """Split `paths` into those of `.zarray` files, and all the others."""
    distinct = set(paths)
    zarrays = {path for path in distinct if path.endswith("/.zarray")}
    return zarrays, distinct - zarrays


def _metadata_paths(contents: Mapping[str, _Listing]) -> list[str]:
    """List all metadata files of the store.

    Each top-level group is listed together with its subgroups, since zarr finds them only then.
    """
    top_levels = [group.partition("/")[0] for group in contents]
    paths = [".zgroup", ".zattrs"]
    for group in sorted(contents, key=lambda name: top_levels.index(name.partition("/")[0])):
        paths += [f"{group}/.zgroup", f"{group}/.zattrs"]
        for array in contents[group]["arrays"]:
            paths += [f"{group}/{array}/.zarray", f"{group}/{array}/.zattrs"]
    return paths


def _describe_layout(group: str, dataset: xr.Dataset) -> str:
    """Return a digest of a group's variables, apart from their values. All must be described.

    It decides only whether the group is written again, and enters no checkpoint's name.
    """
    layout = {}
    for name, variable in dataset.variables.items():
        if not {"long_name", "units"} <= variable.attrs.keys():
            raise LookupError(f"declare {group}/{name} in xmodal/io/store/variables.py")
        layout[str(name)] = [variable.dims, variable.attrs["long_name"], variable.attrs["units"]]
    return digest(layout, sorted(map(str, dataset.attrs)))


def _checked_name(name: str) -> str:
    """Return a name from the store's list of contents, unless it would lead out of the store."""
    if {"", ".", ".."} & set(name.split("/")):
        raise InputError(f"the store's list of contents is damaged: it names '{name}'")
    return name
