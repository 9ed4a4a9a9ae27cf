"""The store: a zarr hierarchy of results, with the checkpoints that they were made from.

Groups are written so that a reader sees each one whole or not at all: its `.zgroup` is deleted
first and written last, and the consolidated metadata of the hierarchy likewise.
"""

import contextlib
import json
import os
import posixpath
import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
import zarr
from numpy.typing import NDArray
from zarr.storage import MemoryStore

from xmodal.core.digest import digest
from xmodal.errors import InputError, StorageError
from xmodal.storage.files import Origin
from xmodal.storage.fingerprints import fingerprint, fingerprint_members
from xmodal.storage.folder import Folder, for_each
from xmodal.storage.urls import is_http, redact, resolve
from xmodal.storage.zarr_reader import member_names, zarr_source

FORMAT_VERSION = 1

_WORK = "_checkpoints"
_ZGROUP = {"zarr_format": 2}  # version 2 has strings and consolidated metadata in its standard
_METADATA = (".zarray", ".zattrs")
_ARRAY_FILE = re.compile(r"\.zarray|\.zattrs|\d+(\.\d+)*")

_STREAMED_BYTES = 2**25
_OPENING = 512  # bytes, within which a file says what made it

_new_array = partial(
    zarr.create_array, fill_value=np.nan, zarr_format=2, config={"write_empty_chunks": True}
)


@dataclass(frozen=True)
class Group:
    """A group to publish. `make` builds it, and `key` is a digest of all that its values depend on.

    It is written unless the store has it under the same key and with the same variables, so a new
    variable reaches an existing store by itself.

    `fill` writes the arrays named in `large`, too large to pass through this machine, into the
    group's folder. Any chunks that it finds there were written under the same key.
    """

    key: str
    make: Callable[[], xr.Dataset]
    large: tuple[str, ...] = ()
    fill: Callable[[Folder], None] = lambda _: None


def encode(dataset: xr.Dataset) -> dict[str, bytes]:
    """The files of a group, by their paths within it; made in memory, for a `Folder` to write."""
    files: dict[str, Any] = {}
    dataset = dataset.drop_encoding()
    # A large array, such as τ with its padding, is only ever whole once it is compressed.
    large = [name for name, own in dataset.items() if own.chunks and own.nbytes > _STREAMED_BYTES]
    small = dataset.drop_vars(large).compute(scheduler="synchronous")
    whole = small.assign({name: dataset[name].variable for name in large})
    options: Any = {"mode": "w", "zarr_format": 2, "consolidated": False, "compute": False}
    options["write_empty_chunks"] = True  # some web servers cannot say that a chunk is missing
    whole.to_zarr(MemoryStore(files), **options).compute(scheduler="synchronous")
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


class Store:
    """The store at a path or URL, which need not exist yet."""

    def __init__(self, url: str | os.PathLike[str]) -> None:
        self.folder = Folder(resolve(url, Path.cwd()).rstrip("/"))
        self.checkpoint_folder = self.folder / _WORK
        self.lease_folder = self.folder / _WORK / "lease"

    def attrs(self) -> dict[str, Any]:
        """The root's attributes; none if nothing is there. Refuses what is not a usable store."""
        try:
            is_listed = not is_http(self.folder.url)
            names = self.folder.names() if is_listed else set()
            attrs = self.folder.read_json(".zattrs") if names or not is_listed else {}
        except StorageError as error:
            raise InputError(str(error)) from None
        found = attrs.get("format_version")
        if isinstance(found, int | float) and found > FORMAT_VERSION:
            raise InputError(
                f"{self.folder} has format version {found}, newer than the {FORMAT_VERSION} that "
                "this xmodal knows; upgrade xmodal"
            )
        if found and isinstance(versions := attrs.get("versions"), dict) and "xmodal" in versions:
            return attrs
        if names - {_WORK, ".DS_Store"}:
            raise InputError(
                f"{self.folder} is not an xmodal store, and is not empty; choose another place"
            )
        return {}

    def update_attrs(self, **attrs: Any) -> None:
        """Change the root's attributes. Readers of the consolidated metadata see no change yet."""
        self._write_json(
            ".zattrs",
            {**self.folder.read_json(".zattrs"), **attrs, "format_version": FORMAT_VERSION},
        )

    def is_complete(self) -> bool:
        """Whether the last run has published all of its results."""
        attrs = self.folder.read_json(".zattrs")
        return bool(attrs.get("complete")) and self._consolidated().get(".zattrs") == attrs

    def publish(
        self, groups: Mapping[str, Group], attrs: Mapping[str, Any], confirm: Callable[[], None]
    ) -> None:
        """Make the store hold just these groups, writing them in order.

        `confirm` is called between steps, and raises if this run may no longer write.
        """
        old = self.folder.read_json(".zattrs")
        listed = old.get("contents", {})
        stale = [n for n in listed if n not in groups or listed[n]["key"] != groups[n].key]
        contents = {name: entry for name, entry in listed.items() if name not in stale}
        outdated: list[str] = []  # their values stand, but their variables have changed
        fresh: dict[str, dict[str, bytes]] = {}
        layouts: dict[str, str] = {}
        for name, group in groups.items():
            dataset = group.make()
            layouts[name] = _describe_layout(name, dataset)
            if name in contents and contents[name].get("layout") != layouts[name]:
                outdated.append(name)
            elif name in contents and self._has_all_arrays(name, contents[name]["arrays"]):
                continue
            fresh[name] = encode(dataset)
        if not stale and not fresh and old == {**old, **attrs} and self.is_complete():
            return
        confirm()
        self.withdraw([*stale, *outdated], keep={name: groups[name].large for name in outdated})
        self.folder.remove(".zmetadata")
        # Listed before they are written, so that a later run can clear away a half-written group.
        for name, files in fresh.items():
            arrays = {path.partition("/")[0] for path in files if "/" in path}
            contents[name] = {
                "key": groups[name].key,
                "layout": layouts[name],
                "arrays": sorted({*arrays, *groups[name].large}),
            }
        self.update_attrs(**attrs, contents=contents, complete=False)
        self._write_json(".zgroup", _ZGROUP)
        for name, files in fresh.items():
            self._write_group(self.folder / name, files, groups[name], confirm)
        self.update_attrs(complete=True)
        self._consolidate(contents, fresh)

    def withdraw(self, names: list[str], *, keep: Mapping[str, Collection[str]] = {}) -> None:
        """Delete groups that xmodal wrote, and nothing else that their folders may hold.

        `keep` names, by group, large arrays whose chunks are still valid. Such a group stays in
        the list of contents with just those, so that a later run knows the key of the chunks.
        """
        if not names:
            return
        contents = self.folder.read_json(".zattrs")["contents"]
        self.folder.remove(".zmetadata")
        self.update_attrs(complete=False)
        order = sorted(map(_safe, names), key=lambda name: (name != "results", -name.count("/")))
        for name in order:
            self.folder.remove(f"{name}/.zgroup")
        for name in order:
            folder, arrays = self.folder / name, list(map(_safe, contents[name]["arrays"]))
            arrays = [array for array in arrays if array not in keep.get(name, ())]
            paths = map(posixpath.split, folder.files())
            own = [
                f"{a}/{file}" for a, file in paths if a in arrays and _ARRAY_FILE.fullmatch(file)
            ]
            for part in _descriptions_and_rest([*own, ".zattrs"]):
                for_each(folder.remove, part)
            for array in [*arrays, ""]:
                folder.remove_if_empty(array)
        remaining = {name: entry for name, entry in contents.items() if name not in names}
        for name, large in keep.items():
            if large:
                remaining[name] = {"key": contents[name]["key"], "arrays": sorted(large)}
        self.update_attrs(contents=remaining)

    def open(self, *, load_below: int = 0) -> xr.DataTree:
        """The last finished results.

        The group `results` is loaded, as are variables of under `load_below` bytes; the others are
        read on demand.
        """
        if not self.attrs():
            raise InputError(f"there is no xmodal store at {self.folder}")
        if not self._consolidated():
            raise InputError(f"{self.folder} holds no finished results; run the analysis again")
        with self.folder.reporting():
            tree = xr.open_datatree(
                zarr_source(self.folder.url), engine="zarr", consolidated=True, zarr_format=2
            )
            for node in tree.subtree:
                for variable in node.variables.values():
                    if node.path == "/results" or variable.nbytes < load_below:
                        variable.load()
        return tree

    def _has_all_arrays(self, group: str, arrays: Collection[str]) -> bool:
        """Tell whether a group was written to its end, and none of its arrays deleted since."""
        return {".zgroup", *arrays} <= self.folder.names(group)

    def _write_json(self, name: str, value: Any) -> None:
        self.folder.write(name, json.dumps(value, indent=1, allow_nan=False).encode())

    def _write_group(
        self, folder: Folder, files: Mapping[str, bytes], group: Group, confirm: Callable[[], None]
    ) -> None:
        folder.remove(".zgroup")
        for part in reversed(_descriptions_and_rest(files.keys() - {".zgroup"})):
            for_each(lambda name: folder.write(name, files[name]), part)
        group.fill(folder)
        confirm()
        folder.write(".zgroup", files[".zgroup"])

    def _consolidated(self) -> dict[str, Any]:
        return dict(self.folder.read_json(".zmetadata").get("metadata", {}))

    def _consolidate(
        self, contents: Mapping[str, Any], fresh: Mapping[str, Mapping[str, bytes]]
    ) -> None:
        names = [".zgroup", ".zattrs"]
        # zarr finds a group's members only if they are listed together.
        tops = [group.partition("/")[0] for group in contents]
        for group in sorted(contents, key=lambda name: tops.index(name.partition("/")[0])):
            entry = contents[group]
            names += [f"{group}/.zgroup", f"{group}/.zattrs"]
            names += [f"{group}/{array}/{file}" for array in entry["arrays"] for file in _METADATA]
        known = {f"{g}/{name}": own for g, files in fresh.items() for name, own in files.items()}
        read = self.folder.read_json
        found = for_each(lambda n: json.loads(known[n]) if n in known else read(n), names)
        content = {"metadata": dict(zip(names, found, strict=True)), "zarr_consolidated_format": 1}
        self.folder.write(".zmetadata", json.dumps(content).encode())


def open_bispectrum(url: str, *, key: str) -> xr.DataArray:
    """A tabulated template, of which only the labels are read."""
    try:
        raw = _open_group(url)
        for variable in raw.variables.values():
            # zarr fills with zero by default, which xarray would take to mark missing values.
            if not variable.attrs.get("_FillValue", True):
                del variable.attrs["_FillValue"]
        dataset = xr.decode_cf(raw)
    except Exception as error:  # zarr, xarray and each file system have exceptions of their own
        cause = f"{type(error).__name__}: {error}"
        raise InputError(redact(f"{key}: {url} cannot be opened as zarr ({cause})")) from None
    if "bispectrum" not in dataset:
        found = ", ".join(map(str, dataset.data_vars)) or "none"
        raise InputError(redact(f"{key}: {url} has no variable 'bispectrum'; it has {found}"))
    array = dataset["bispectrum"]
    forms = {own["form"] for own in (dataset.attrs, array.attrs) if "form" in own}
    if len(forms) > 1:
        raise InputError(redact(f"{key}: {url} and its variable give different attributes 'form'"))
    return array.assign_attrs(form=next(iter(forms), None))


def fingerprint_bispectrum(url: str, *, key: str) -> str:
    """Of a tabulated template. A web server may not list its chunks, but zarr names them."""
    if not is_http(url):
        return fingerprint(url)
    arrays = ["bispectrum", *map(str, open_bispectrum(url, key=key).coords)]
    return fingerprint_members(url, member_names(url, arrays))


def _open_group(url: str) -> xr.Dataset:
    """Consolidated metadata may be out of date, so they are used only where nothing is listed."""
    opened = partial(xr.open_zarr, zarr_source(url), chunks=None, decode_cf=False)
    if not is_http(url):
        return opened(consolidated=False)
    with contextlib.suppress(StorageError):
        if "bispectrum" in (dataset := opened(consolidated=False)):
            return dataset
    return opened(consolidated=True)


def store_name(url: str) -> str:
    """The last part of a store's URL, without `.zarr`."""
    return (
        posixpath.basename(redact(url).rstrip("/")).removesuffix(".zip").removesuffix(".zarr")
        or "store"
    )


def require_replaceable(url: str, mark: str, kind: str) -> None:
    """Refuse an existing file unless it opens with the `mark` of an earlier one of its `kind`.

    What xmodal makes from a store must never take the place of a user's own file.
    """
    try:
        content = Folder(url).read("")
    except StorageError:
        raise Origin(url).error(f"the {kind} cannot be written here; name another file") from None
    if content and mark.encode() not in content[:_OPENING]:
        raise Origin(url).error(
            f"this file is no {kind} of xmodal's, so it is not replaced; remove it, or choose "
            "another name"
        )


def _describe_layout(group: str, dataset: xr.Dataset) -> str:
    """Return a digest of a group's variables, apart from their values. All must be described."""
    layout = {}
    for name, variable in dataset.variables.items():
        if not {"long_name", "units"} <= variable.attrs.keys():
            raise LookupError(f"declare {group}/{name} in xmodal/io/store/variables.py")
        layout[str(name)] = [variable.dims, variable.attrs["long_name"], variable.attrs["units"]]
    return digest(layout, sorted(map(str, dataset.attrs)))


def _descriptions_and_rest(names: Collection[str]) -> tuple[set[str], set[str]]:
    """An array opens only with its `.zarray`, which is thus written last and deleted first."""
    descriptions = {name for name in names if name.endswith("/.zarray")}
    return descriptions, set(names) - descriptions


def _safe(name: str) -> str:
    """A name from the store's own list of contents, which must not lead out of it."""
    if not name or {"", ".", ".."} & set(name.split("/")):
        raise InputError(f"the store's list of contents is damaged: it names '{name}'")
    return name
