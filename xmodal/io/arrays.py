"""Inputs that are plain arrays, in memory or in .npy files."""

import gzip
import os
from dataclasses import dataclass
from typing import IO, Any, cast

import numpy as np
from numpy.typing import NDArray

from xmodal.errors import InputError
from xmodal.storage.files import GZIP_MAGIC, Origin, open_binary
from xmodal.storage.npz import read_npy, read_npy_header

NPY_MAGIC = b"\x93NUMPY"

_MULTIPOLE_COORDINATES = ("ell", "l", "L", "multipole")


@dataclass(frozen=True)
class Entry:
    """A file or an array, with the part of it that the user has chosen.

    Attributes
    ----------
    file
        A path, a URL or an array.
    hdu
        The number or name of a FITS extension; None if the user has not chosen one.
    columns
        The numbers or names of columns; empty if the user has not chosen any.
    """

    file: Any
    hdu: int | str | None = None
    columns: tuple[int | str, ...] = ()

    @classmethod
    def of(cls, source: Any) -> "Entry":
        """Wrap a path, a URL or an array with nothing chosen; return an instance unchanged."""
        return source if isinstance(source, cls) else cls(source)


def origin_of(source: Any, key: str) -> Origin:
    """Return a new `Origin` for a file or an array that is given under the analysis `key`."""
    return Origin(os.fspath(source) if is_file(source) else "the array in memory", key)


def is_file(source: object) -> bool:
    """Return whether an input is a path or a URL, rather than values in memory."""
    return isinstance(source, str | os.PathLike)


def array_rows(source: Any) -> list[NDArray[Any]]:
    """Return the rows of a 2-D array or of a list of 1-D arrays; anything else is a single row."""
    is_sequence = isinstance(source, list | tuple) and len(source) > 0
    is_list_of_rows = is_sequence and np.ndim(source[0]) == 1
    if is_list_of_rows or np.ndim(source) == 2:
        return [np.asanyarray(row) for row in source]
    return [np.asanyarray(source)]


def unlabelled(value: Any) -> Any:
    """Convert a pandas, xarray or astropy object to a numpy array; return anything else unchanged.

    A table becomes a structured array with the same column names. Multipoles in an index or a
    coordinate become one of its columns.
    """
    indexes = getattr(value, "indexes", ())  # xarray
    multipole_axes = [name for name in _MULTIPOLE_COORDINATES if name in indexes]
    if multipole_axes and hasattr(value, "ndim") and value.ndim <= 2:
        value = value.transpose(*multipole_axes, ...).to_pandas()

    # An index that does not start at 0 cannot be a mere count of rows.
    is_series = hasattr(value, "to_frame")
    if is_series and len(value) > 0 and value.index[0] != 0:
        value = value.to_frame(str(value.name or "values")).rename_axis("ell")

    if hasattr(value, "to_records"):  # pandas.DataFrame
        return value.to_records()
    if hasattr(value, "as_array"):  # astropy.table.Table
        return value.as_array()
    if hasattr(value, "to_numpy"):  # pandas.Series, xarray.DataArray
        return value.to_numpy()
    return value


def peek_array(origin: Origin) -> NDArray[Any] | None:
    """Return zeros with the shape and dtype of a .npy file's array, or None for any other file.

    Only the header is read, and the zeros take no memory. The file may be gzipped.
    """
    with open_binary(origin) as file:
        stream = _decompress_if_gzipped(file)
        if stream.read(len(NPY_MAGIC)) != NPY_MAGIC:
            return None
        stream.seek(0)
        try:
            header = read_npy_header(stream)
            return np.broadcast_to(np.zeros((), header.dtype), header.shape)
        except ValueError as error:
            raise numpy_file_error(origin, error) from None


def load_array(origin: Origin) -> NDArray[Any]:
    """Return the array in a .npy file, which may be gzipped."""
    with open_binary(origin) as file:
        stream = _decompress_if_gzipped(file)
        size = stream.seek(0, os.SEEK_END)
        stream.seek(0)
        try:
            return read_npy(stream, size)
        except ValueError as error:
            raise numpy_file_error(origin, error) from None


def numpy_file_error(origin: Origin, error: ValueError) -> InputError:
    """Return the error for a .npy or .npz file that is damaged or contains Python objects.

    Such objects are never loaded, since unpickling them could run code.
    """
    return origin.error(f"{error}; save a plain array of numbers, with allow_pickle=False")


def _decompress_if_gzipped(file: IO[bytes]) -> IO[bytes]:
    """Return a stream of the uncompressed content of a newly opened `file`."""
    is_gzipped = file.read(len(GZIP_MAGIC)) == GZIP_MAGIC
    file.seek(0)
    if is_gzipped:
        return cast(IO[bytes], gzip.GzipFile(fileobj=file, mode="rb"))
    return file
