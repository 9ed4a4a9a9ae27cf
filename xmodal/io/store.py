"""The store: a zarr hierarchy of results, with the checkpoints that they were made from.

Groups are written so that a reader sees each one whole or not at all: its `.zgroup` is deleted
first and written last, and the consolidated metadata of the hierarchy likewise.
"""

import json
import os
import tempfile
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask
import xarray as xr

from xmodal.errors import InputError, StorageError
from xmodal.io.checkpoints import Checkpoints
from xmodal.io.files import redact, resolve
from xmodal.io.folder import Folder

FORMAT_VERSION = 1

_WORK = "_checkpoints"
_ZGROUP = {"zarr_format": 2}  # version 2 has strings and consolidated metadata in its standard


@dataclass(frozen=True)
class Group:
    """A group to publish, which `make` builds unless the store has it under the same `key`.

    `fill` writes the arrays named in `large`, too large to pass through this machine, into the
    group's folder.
    """

    key: str
    make: Callable[[], xr.Dataset]
    large: tuple[str, ...] = ()
    fill: Callable[[Folder], None] = lambda _: None


class Store:
    """The store at a path or URL, which need not exist yet."""

    def __init__(self, url: str | os.PathLike[str]) -> None:
        self.folder = Folder(resolve(url, Path.cwd()).rstrip("/"))
        self.checkpoints = Checkpoints(self.folder / _WORK)
        self.lease_folder = self.folder / _WORK / "lease"

    def attrs(self) -> dict[str, Any]:
        """The root's attributes; none if nothing is there yet. Refuses what is not a usable store."""
        try:
            names = self.folder.names()
            attrs = _parse(self.folder.read(".zattrs")) if names else {}
        except StorageError as error:
            raise InputError(str(error)) from None
        if "format_version" not in attrs or "xmodal" not in attrs.get("versions", {"xmodal": ""}):
            if names - {_WORK, ".DS_Store"}:
                raise InputError(
                    f"{self.folder} is not an xmodal store, and is not empty; choose another place"
                )
            return {}
        if not isinstance(found := attrs["format_version"], int) or found > FORMAT_VERSION:
            raise InputError(
                f"{self.folder} has format version {found}, newer than the {FORMAT_VERSION} that "
                "this xmodal knows; upgrade xmodal"
            )
        return attrs

    def set_attrs(self, attrs: Mapping[str, Any]) -> None:
        """Replace the root's attributes. Readers of the consolidated metadata see no change yet."""
        self._write_json(".zattrs", {**attrs, "format_version": FORMAT_VERSION})

    def publish(self, groups: Mapping[str, Group], attrs: Mapping[str, Any]) -> None:
        """Make the store hold just these groups, writing them in order."""
        old = self.attrs()
        contents = dict(old.get("contents", {}))
        stale = [
            name
            for name, entry in contents.items()
            if name not in groups or entry["key"] != groups[name].key or not self._is_whole(name)
        ]
        fresh = {
            name: group.make()
            for name, group in groups.items()
            if name in stale or name not in contents
        }
        unchanged = (
            not stale
            and not fresh
            and old.get("complete")
            and all(old.get(k) == v for k, v in attrs.items())
        )
        if (
            unchanged
            and _parse(self.folder.read(".zmetadata")).get("metadata", {}).get(".zattrs") == old
        ):
            return
        self.withdraw(stale)
        # Listed before they are written, so that a later run can clear away a half-written group.
        contents = {name: entry for name, entry in contents.items() if name not in stale}
        for name, dataset in fresh.items():
            arrays = [*map(str, dataset.variables), *groups[name].large]
            contents[name] = {"key": groups[name].key, "arrays": arrays}
        self.set_attrs({**attrs, "contents": contents, "complete": False})
        self._write_json(".zgroup", _ZGROUP)
        for name, dataset in fresh.items():
            self._upload(name, dataset)
            groups[name].fill(self.folder / name)
            self._write_json(f"{name}/.zgroup", _ZGROUP)
        self.set_attrs({**attrs, "contents": contents, "complete": True})
        self._consolidate(contents)

    def withdraw(self, names: list[str]) -> None:
        """Delete groups that xmodal wrote, and nothing else that their folders may hold."""
        attrs = self.attrs()
        if not names:
            return
        self.folder.remove(".zmetadata")
        self.set_attrs({**attrs, "complete": False})
        order = sorted(names, key=lambda name: (name != "results", -name.count("/")))
        for name in order:
            self.folder.remove(f"{_safe(name)}/.zgroup")
        for name in order:
            for array in [*attrs["contents"][name]["arrays"], ".zattrs"]:
                self.folder.remove(f"{name}/{_safe(array)}")
            self.folder.remove_if_empty(name)
        kept = {name: entry for name, entry in attrs["contents"].items() if name not in names}
        self.set_attrs({**attrs, "contents": kept, "complete": False})

    def open(self) -> xr.DataTree:
        """The last finished results. The group `results` is loaded, and the others on demand."""
        if not self.attrs():
            raise InputError(f"there is no xmodal store at {self.folder}")
        if self.folder.read(".zmetadata") is None:
            raise InputError(f"{self.folder} holds no finished results; run the analysis again")
        tree = xr.open_datatree(self.folder.url, engine="zarr", consolidated=True, zarr_format=2)
        tree["results"].load()
        return tree

    def _is_whole(self, name: str) -> bool:
        return self.folder.read(f"{name}/.zgroup") is not None

    def _write_json(self, name: str, value: Any) -> None:
        self.folder.write(name, json.dumps(value, indent=1, allow_nan=False).encode())

    def _upload(self, name: str, dataset: xr.Dataset) -> None:
        """Write all of a group but its `.zgroup`, by way of a temporary folder."""
        with tempfile.TemporaryDirectory() as scratch, dask.config.set(scheduler="synchronous"):
            try:
                dataset.drop_encoding().to_zarr(
                    scratch, mode="w", zarr_format=2, consolidated=False
                )
            except OSError as error:
                raise StorageError(f"cannot write to the temporary folder: {error}") from None
            files = [p for p in Path(scratch).rglob("*") if p.is_file() and p.name != ".zgroup"]

            def copy(path: Path) -> None:
                self.folder.write(
                    f"{name}/{path.relative_to(scratch).as_posix()}", path.read_bytes()
                )

            with ThreadPoolExecutor(8) as pool:
                # An array cannot be opened before its description is there.
                for last in (False, True):
                    list(pool.map(copy, [p for p in files if (p.name == ".zarray") == last]))

    def _consolidate(self, contents: Mapping[str, Any]) -> None:
        names = [".zgroup", ".zattrs"]
        for group, entry in contents.items():
            names += [f"{group}/.zgroup", f"{group}/.zattrs"]
            names += [
                f"{group}/{a}/{file}" for a in entry["arrays"] for file in (".zarray", ".zattrs")
            ]
        with ThreadPoolExecutor(8) as pool:
            metadata = dict(zip(names, map(_parse, pool.map(self.folder.read, names)), strict=True))
        content = {"metadata": metadata, "zarr_consolidated_format": 1}
        self.folder.write(".zmetadata", json.dumps(content).encode())


def open_bispectrum(url: str, *, key: str) -> xr.DataArray:
    """A tabulated template, of which only the labels are read."""
    try:
        dataset = xr.open_zarr(url, chunks=None, consolidated=False)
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


def _parse(content: bytes | None) -> dict[str, Any]:
    try:
        return dict(json.loads(content or b"{}"))
    except (ValueError, TypeError):
        return {}


def _safe(name: str) -> str:
    """A name from the store's own list of contents, which must not lead out of it."""
    if not name or {"", ".", ".."} & set(name.split("/")):
        raise InputError(f"the store's list of contents is damaged: it names '{name}'")
    return name
