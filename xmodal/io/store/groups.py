"""Writing and deleting one zarr group, so that a reader sees it whole or not at all.

A group's `.zgroup` is deleted first and written last. Likewise an array's `.zarray`, without which
it does not open, is deleted before its chunks and written after them.
"""

import posixpath
import re
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass

import xarray as xr

from xmodal.io.store.encoding import Files, encode
from xmodal.storage.folder import Folder, for_each

_ARRAY_FILE = re.compile(r"\.zarray|\.zattrs|\d+(\.\d+)*")  # the metadata and chunks of an array


@dataclass(frozen=True)
class Group:
    """A group to publish. It is written unless the store has just the same files already.

    Attributes
    ----------
    large
        The names of further arrays, which are too large to pass through this machine.
    key
        A digest of all that those arrays depend on.
    fill
        Writes what those arrays lack into the group's folder. Any chunks that it finds there were
        written under the same key.
    """

    dataset: xr.Dataset
    large: tuple[str, ...] = ()
    key: str = ""
    fill: Callable[[Folder], None] = lambda _: None

    def encode(self, path: str) -> Files:
        """Return the group's files, apart from its large arrays. Errors name it by its `path`."""
        for name, variable in self.dataset.variables.items():
            if not {"long_name", "units"} <= variable.attrs.keys():
                raise LookupError(f"declare {path}/{name} in xmodal/io/store/variables.py")
        return encode(self.dataset)


def write_group(folder: Folder, files: Files, group: Group, confirm: Callable[[], None]) -> None:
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


def delete_arrays(folder: Folder, arrays: Collection[str]) -> None:
    """Delete the zarr files of these `arrays`, their group's attributes, and any emptied folder."""
    paths = [".zattrs"]
    for path in folder.files():
        array, file_name = posixpath.split(path)
        if array in arrays and is_array_file(file_name):
            paths.append(path)
    zarrays, others = _split_off_zarrays(paths)
    for_each(folder.remove, zarrays)
    for_each(folder.remove, others)
    for array in arrays:
        folder.remove_if_empty(array)
    folder.remove_if_empty("")


def is_array_file(name: str) -> bool:
    """Return whether a file in an array's folder is zarr's, rather than one of the user's."""
    return bool(_ARRAY_FILE.fullmatch(name))


def _split_off_zarrays(paths: Iterable[str]) -> tuple[set[str], set[str]]:
    """Split `paths` into those of `.zarray` files, and all the others."""
    distinct = set(paths)
    zarrays = {path for path in distinct if path.endswith("/.zarray")}
    return zarrays, distinct - zarrays
