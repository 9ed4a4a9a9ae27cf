"""The store: a zarr hierarchy of results, with the checkpoints that they were made from.

Results are published in four steps, so that a failure at any moment loses none:

1. All groups are encoded in memory, and compared with the store's files.
2. If the store has results, the new ones are saved as one spare file.
3. The groups that differ are deleted and written again. Meanwhile `open` reads the spare file.
4. The `Snapshot` is written, and the spare file is deleted.

The root's attribute `contents` lists the groups and arrays that xmodal wrote. Nothing else is ever
deleted.
"""

import contextlib
import io
import json
import os
import posixpath
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from numbers import Integral
from pathlib import Path
from typing import Any, TypedDict

import numpy as np
import xarray as xr

from xmodal.errors import InputError, StorageError
from xmodal.io.store.encoding import ZARR_FORMAT, Files
from xmodal.io.store.groups import Group, delete_arrays, is_array_file, write_group
from xmodal.io.store.snapshot import NO_SUM, Chunks, Snapshot, damage_error
from xmodal.storage.folder import Folder, md5_sum
from xmodal.storage.npz import read_npz, write_npz
from xmodal.storage.urls import is_http, resolve

FORMAT_VERSION = 1

_CHECKPOINTS = "_checkpoints"
_SPARE_FILE = ".results.xmodal.npz"
_ALLOWED_IN_NEW_STORE = {_CHECKPOINTS, ".DS_Store"}
_ROOT_GROUP = {"zarr_format": ZARR_FORMAT}
_RECORD = ("analysis", "complete", "contents", "pending", "provenance", "versions")  # attributes
_CHECKED_AT_OPENING_BYTES = 2**22  # larger arrays are checked as they are read


class _Listing(TypedDict):
    """A group's entry in the attribute `contents`: its `Group.key`, and the names of its arrays."""

    key: str
    arrays: list[str]


class Store:
    """The store at a path or URL, which need not exist yet.

    Attributes
    ----------
    written
        The chunks that `publish` has left in the store, which `open` need not read back.
    """

    def __init__(self, url: str | os.PathLike[str]) -> None:
        self.folder = Folder(resolve(url, Path.cwd()).rstrip("/"))
        self.checkpoint_folder = self.folder / _CHECKPOINTS
        self.lease_folder = self.checkpoint_folder / "lease"
        self.written: Files = {}

    def attrs(self) -> dict[str, Any]:
        """Return the attributes of the root, which are empty if there is no store here yet.

        If they are damaged, those of the last finished run stand in for them. Raises an
        `InputError` if the place cannot be read, has a store of a newer format, or has something
        else than a store.
        """
        can_list = not is_http(self.folder.url)
        try:
            names = self.folder.names() if can_list else set()
            if can_list and not names:
                return {}
            attrs = self.folder.read_json(".zattrs")
            self._require_known_format(attrs)
            attrs = self._repaired(attrs)
        except StorageError as error:
            raise InputError(str(error)) from None

        if _is_from_xmodal(attrs):
            self._require_known_format(attrs)
            return attrs
        if not names - _ALLOWED_IN_NEW_STORE:
            return {}
        if _CHECKPOINTS in names:
            raise InputError(
                f"{self.folder} is damaged: its record, the file .zattrs, cannot be read. Move its "
                f"folder {_CHECKPOINTS} into an empty one and run there, which reuses its work"
            )
        raise InputError(
            f"{self.folder} is not an xmodal store, and is not empty; choose another place"
        )

    def update_attrs(self, **attrs: Any) -> None:
        """Change the root's attributes, and drop any that are None. The snapshot stays as it is."""
        stored = self._repaired(self.folder.read_json(".zattrs"))
        self._write_json(".zattrs", _updated(stored, attrs))

    def snapshot(self) -> Snapshot | None:
        """Return the results of the last finished run; None if there are none, or it is damaged."""
        with contextlib.suppress(ValueError):
            return self._read_snapshot()
        return None

    def is_complete(self) -> bool:
        """Return whether the last run has published all of its results."""
        attrs = self.folder.read_json(".zattrs")
        snapshot = self.snapshot()
        is_in_place = snapshot is not None and not snapshot.is_spare and snapshot.attrs == attrs
        return bool(attrs.get("complete")) and is_in_place

    def publish(
        self, groups: Mapping[str, Group], attrs: Mapping[str, Any], confirm: Callable[[], None]
    ) -> None:
        """Make the store contain just these `groups`, and give its root these `attrs`.

        The groups that differ are written in order. `confirm` is called between steps, and raises
        if this run may no longer write.
        """
        encoded = {name: group.encode(name) for name, group in groups.items()}
        contents = {name: _listing_of(groups[name], files) for name, files in encoded.items()}
        root_file = self.folder.read_json(".zattrs")
        stored_attrs = self._repaired(root_file)
        finished = {"contents": contents, "complete": True, "pending": None}
        root_attrs = _updated(stored_attrs, {**attrs, **finished})
        listed: dict[str, _Listing] = stored_attrs.get("contents", {})
        outdated = [
            name
            for name, files in encoded.items()
            if listed.get(name) != contents[name] or not (self.folder / name).holds(files)
        ]

        previous = self.snapshot()
        snapshot = _snapshot_of(encoded, root_attrs)
        has_root = root_file == root_attrs and self.folder.read_json(".zgroup") == _ROOT_GROUP
        is_changing = bool(outdated) or not has_root
        confirm()
        if is_changing:
            if previous is not None:
                self._save_spare(snapshot, outdated)
            self._clear_for(groups, outdated, listed)
            # Groups are listed before they are written, so that a later run can clear away half.
            self._write_json(".zattrs", _updated(root_attrs, {"complete": False}))
            self._write_json(".zgroup", _ROOT_GROUP)
        for name, group in groups.items():
            if name in outdated:
                write_group(self.folder / name, encoded[name], group, confirm)
            else:
                group.fill(self.folder / name)

        snapshot = self._with_large_arrays(snapshot, groups)
        if is_changing or previous is None or previous.is_spare or snapshot != previous:
            self._write_json(".zattrs", root_attrs)
            self.folder.write(".zmetadata", snapshot.document())
        if previous is not None:
            self.folder.remove(_SPARE_FILE)
        self.written = snapshot.files

    def withdraw(self, names: list[str], *, keep: Mapping[str, Collection[str]] = {}) -> None:
        """Delete groups that xmodal wrote, and nothing else that their folders may contain.

        `keep` names, by group, large arrays whose chunks are still valid. Such a group stays in
        the list of contents with just those, so that a later run knows the key of the chunks.
        """
        self.update_attrs(complete=False)
        self.folder.remove(".zmetadata")
        if not names:
            return
        contents: dict[str, _Listing] = self.folder.read_json(".zattrs")["contents"]

        # `results` goes first, as it vouches for the others; then each group before its parent.
        ordered = sorted(
            map(_checked_name, names), key=lambda name: (name != "results", -name.count("/"))
        )
        for name in ordered:
            self.folder.remove(f"{name}/.zgroup")
        for name in ordered:
            arrays = map(_checked_name, contents[name]["arrays"])
            kept = keep.get(name, ())
            delete_arrays(self.folder / name, [array for array in arrays if array not in kept])

        remaining = {name: listing for name, listing in contents.items() if name not in names}
        for name, large in keep.items():
            remaining[name] = {"key": contents[name]["key"], "arrays": sorted(large)}
        self.update_attrs(contents=remaining)

    def open(self, *, load_below: int = 0, chunks: Chunks = None) -> xr.DataTree:
        """Open the last finished results, or raise an `InputError` that names any damage.

        The group `results` is loaded, as are variables of under `load_below` bytes; the others are
        decoded on demand. With `chunks`, all but the coordinates are dask arrays instead.
        """
        _require_valid_chunks(chunks)
        try:
            snapshot = self._read_snapshot()
        except ValueError:
            raise damage_error(self.folder, ".zmetadata is cut short or altered") from None
        except StorageError:
            self.attrs()  # which explains a place that is wrong
            raise
        root_attrs = self.attrs()
        if not root_attrs:
            raise InputError(f"there is no xmodal store at {self.folder}")
        if snapshot is None:
            raise InputError(f"{self.folder} holds no finished results; run the analysis again")

        # A later run may have begun to change the root, and a user may have added to it.
        root_attrs.pop("pending", None)
        root_attrs |= snapshot.attrs
        snapshot = replace(snapshot, files=self.written | snapshot.files)
        small_bytes = max(load_below, _CHECKED_AT_OPENING_BYTES)
        tree = snapshot.open(self.folder, root_attrs, small_bytes, chunks)
        for node in tree.subtree:
            for name, variable in node.variables.items():
                if chunks is None:
                    is_loaded = node.path == "/results" or variable.nbytes < load_below
                else:
                    is_loaded = name in node.coords
                if is_loaded:
                    self._load(variable, posixpath.join(node.path, str(name)).lstrip("/"))
        return tree

    def _load(self, variable: xr.Variable, path: str) -> None:
        """Load the variable at `path`. Only decoding shows some damage in a store of 0.1.0."""
        try:
            if variable.chunks is None:
                variable.load()
            else:  # a coordinate, for which no cluster is needed
                variable.load(scheduler="synchronous")
        except RuntimeError:
            raise damage_error(self.folder, f"{path} cannot be decoded") from None

    def _require_known_format(self, attrs: Mapping[str, Any]) -> None:
        """Refuse a store whose root's `attrs` say that a later release wrote it."""
        format_version = attrs.get("format_version")
        if isinstance(format_version, int | float) and format_version > FORMAT_VERSION:
            raise InputError(
                f"{self.folder} has format version {format_version}, newer than the "
                f"{FORMAT_VERSION} that this xmodal knows; upgrade xmodal"
            )

    def _repaired(self, attrs: dict[str, Any]) -> dict[str, Any]:
        """Return the root's `attrs` if they are sound, or else any that the snapshot has."""
        checksum = _record_checksum(attrs)
        if _is_from_xmodal(attrs) and attrs.get("checksum", checksum) == checksum:
            return attrs
        snapshot = self.snapshot()
        return {} if snapshot is None else snapshot.attrs

    def _read_snapshot(self) -> Snapshot | None:
        """Return the snapshot in `.zmetadata` or else the spare file; damage is a `ValueError`."""
        document = self.folder.read(".zmetadata")
        if document is not None:
            return Snapshot.parse(document)
        spare = None if is_http(self.folder.url) else self.folder.read(_SPARE_FILE)
        if spare is None:
            return None
        files = {path: array.tobytes() for path, array in read_npz(io.BytesIO(spare)).items()}
        return replace(Snapshot.parse(files[".zmetadata"]), files=files, is_spare=True)

    def _save_spare(self, snapshot: Snapshot, groups: Collection[str]) -> None:
        """Save a snapshot as one file, with the chunks of those `groups` that are not in place."""
        files = {".zmetadata": snapshot.document()}
        for path, content in snapshot.files.items():
            group, _array, _chunk = path.rsplit("/", 2)
            if group in groups:
                files[path] = content
        buffer = io.BytesIO()
        write_npz(buffer, {path: np.frombuffer(data, np.uint8) for path, data in files.items()})
        self.folder.write(_SPARE_FILE, buffer.getbuffer())

    def _clear_for(
        self, groups: Mapping[str, Group], outdated: Collection[str], listed: Mapping[str, _Listing]
    ) -> None:
        """Withdraw the `listed` groups that are `outdated`, or are not among the new `groups`."""
        unwanted = [name for name in listed if name in outdated or name not in groups]
        still_valid = {
            name: groups[name].large
            for name in unwanted
            if name in groups and groups[name].large and groups[name].key == listed[name]["key"]
        }
        self.withdraw(unwanted, keep=still_valid)

    def _with_large_arrays(self, snapshot: Snapshot, groups: Mapping[str, Group]) -> Snapshot:
        """Return `snapshot` with the large arrays of the `groups`, which are now written."""
        metadata = dict(snapshot.metadata)
        checksums = dict(snapshot.checksums)
        arrays = [f"{name}/{array}" for name, group in groups.items() for array in group.large]
        for array in arrays:
            for file_name in filter(is_array_file, sorted(self.folder.names(array))):
                path = f"{array}/{file_name}"
                if file_name.startswith("."):
                    metadata[path] = self.folder.read_json(path)
                else:
                    checksums[path] = NO_SUM
        return Snapshot(_by_top_level(metadata), checksums, snapshot.files)

    def _write_json(self, name: str, value: Any) -> None:
        self.folder.write(name, json.dumps(value, indent=1, allow_nan=False).encode())


def _require_valid_chunks(chunks: object) -> None:
    """Refuse `chunks` that xarray would refuse, whose error would pass for one of the storage."""
    sizes = chunks.values() if isinstance(chunks, Mapping) else [chunks]
    for size in sizes:
        is_number = isinstance(size, Integral) and (int(size) > 0 or size == -1)
        is_explicit = isinstance(chunks, Mapping) and isinstance(size, tuple | str)
        if not (is_number or is_explicit or size is None or size == "auto"):
            raise InputError(
                f'chunks must be {{}}, "auto", a size, or sizes by dimension, not {chunks!r}'
            )


def _is_from_xmodal(attrs: Mapping[str, Any]) -> bool:
    """Return whether the attributes of a zarr group are those of a store's root."""
    versions = attrs.get("versions")
    return bool(attrs.get("format_version")) and isinstance(versions, dict) and "xmodal" in versions


def _updated(attrs: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Return the root's `attrs` with `changes`, as they read back from JSON. None drops one."""
    updated = {**attrs, **changes, "format_version": FORMAT_VERSION}
    for name, value in changes.items():
        if value is None:
            del updated[name]
    updated = json.loads(json.dumps(updated))
    return {**updated, "checksum": _record_checksum(updated)}


def _record_checksum(attrs: Mapping[str, Any]) -> str:
    """Return the checksum of those attributes of the root that a later run relies on."""
    record = [attrs.get(name) for name in _RECORD]
    return md5_sum(json.dumps(record, sort_keys=True).encode())


def _listing_of(group: Group, files: Files) -> _Listing:
    arrays = {path.partition("/")[0] for path in files if "/" in path}
    return _Listing(key=group.key, arrays=sorted({*arrays, *group.large}))


def _snapshot_of(encoded: Mapping[str, Files], root_attrs: Mapping[str, Any]) -> Snapshot:
    """Return the snapshot of groups whose files are in memory."""
    metadata = {".zgroup": _ROOT_GROUP, ".zattrs": root_attrs}
    chunks: Files = {}
    for group, files in encoded.items():
        for path, content in sorted(files.items()):
            if posixpath.basename(path).startswith("."):
                metadata[f"{group}/{path}"] = json.loads(content)
            else:
                chunks[f"{group}/{path}"] = content
    checksums = {path: md5_sum(content) for path, content in chunks.items()}
    return Snapshot(_by_top_level(metadata), checksums, chunks)


def _by_top_level(metadata: Mapping[str, Any]) -> dict[str, Any]:
    """Put each top-level group together with its subgroups, since zarr finds them only then."""
    top_levels = list(dict.fromkeys(path.partition("/")[0] for path in metadata))
    paths = sorted(metadata, key=lambda path: top_levels.index(path.partition("/")[0]))
    return {path: metadata[path] for path in paths}


def _checked_name(name: str) -> str:
    """Return a name from the store's list of contents, unless it would lead out of the store."""
    if {"", ".", ".."} & set(name.split("/")):
        raise InputError(f"the store's list of contents is damaged: it names '{name}'")
    return name
