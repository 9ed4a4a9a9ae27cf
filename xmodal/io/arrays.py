"""Inputs that are plain arrays: in memory, or in numpy's files."""

import gzip
import os
from dataclasses import dataclass
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from xmodal.storage.files import GZIP_MAGIC, Origin, open_binary
from xmodal.storage.npz import read_npy, read_npy_header

NPY_MAGIC = b"\x93NUMPY"

_MULTIPOLES = ("ell", "l", "L", "multipole")


@dataclass(frozen=True)
class Entry:
    """A URL or an array, with the HDU and the columns that the user has chosen of it."""

    file: Any
    hdu: int | str | None = None
    columns: tuple[int | str, ...] = ()

    @classmethod
    def of(cls, source: Any) -> "Entry":
        """Itself, or all of a URL or an array."""
        return source if isinstance(source, cls) else cls(source)


def origin_of(source: Any, key: str) -> Origin:
    """That of a file or of an array."""
    return Origin(os.fspath(source) if is_file(source) else "the array in memory", key)


def is_file(source: Any) -> bool:
    """Whether an input is named by its path or URL."""
    return isinstance(source, str | os.PathLike)


def array_rows(source: Any) -> list[Any]:
    """The rows of an array or of a list of arrays; anything else is one row."""
    is_list = isinstance(source, list | tuple) and len(source) > 0 and np.ndim(source[0]) == 1
    return [np.asanyarray(row) for row in (source if is_list or np.ndim(source) == 2 else [source])]


def unlabelled(value: Any) -> Any:
    """A table of pandas, xarray or astropy as an array, with named columns and any multipoles."""
    along = [name for name in _MULTIPOLES if name in getattr(value, "indexes", ())]
    if along and getattr(value, "ndim", 3) <= 2:
        value = value.transpose(*along, ...).to_pandas()
    if hasattr(value, "to_frame") and len(value) and value.index[0] != 0:
        value = value.to_frame(str(value.name or "values")).rename_axis("ell")
    for method in ("to_records", "as_array", "to_numpy"):
        if hasattr(value, method):
            return getattr(value, method)()
    return value


def peek_array(origin: Origin) -> NDArray[Any] | None:
    """Zeros of the shape and type of a .npy file, which take no memory; None for other files."""
    with open_binary(origin) as file:
        stream = _unzipped(file)
        if stream.read(len(NPY_MAGIC)) != NPY_MAGIC:
            return None
        stream.seek(0)
        try:
            dtype, shape, _ = read_npy_header(stream)
            return np.broadcast_to(np.zeros((), dtype), shape)
        except ValueError as error:
            raise unreadable(origin, error) from None


def load_array(origin: Origin) -> NDArray[Any]:
    """The content of a .npy file."""
    with open_binary(origin) as file:
        stream = _unzipped(file)
        size = stream.seek(0, os.SEEK_END)
        stream.seek(0)
        try:
            return read_npy(stream, size)
        except ValueError as error:
            raise unreadable(origin, error) from None


def unreadable(origin: Origin, error: ValueError) -> Exception:
    """The error for one of numpy's files, in which Python objects could run code."""
    return origin.error(f"{error}; save a plain array of numbers, with allow_pickle=False")


def _unzipped(file: IO[bytes]) -> Any:
    is_zipped = file.read(2) == GZIP_MAGIC
    file.seek(0)
    return gzip.GzipFile(fileobj=file, mode="rb") if is_zipped else file
