"""Readers of what `numpy.save` and `numpy.savez` write, which are safe in any thread.

`numpy.load` gives each array's header to Python's parser. Before Python 3.11.8 the parser keeps one
depth counter for all threads, and fails at random when two use it (CPython issue 106905).
"""

import math
import re
import zipfile
import zlib
from collections.abc import Mapping
from typing import IO, Any, NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

# The byte order, kind and size of numbers or text, as in '<f8'. Python objects ('|O') do not match.
_PLAIN_DTYPE = r"' ( [<>|] [biufcSU] \d+ ) '"
# One field of a structured array, as in ('ell', '<i8').
_NAMED_FIELD = re.compile(rf"\( ' ( [^'\\]* ) ' ,[ ] {_PLAIN_DTYPE} \)", re.VERBOSE)
# For example: {'descr': '<f8', 'fortran_order': False, 'shape': (3, 4), }
_HEADER = re.compile(
    rf"""
    \{{
    'descr':[ ] (?P<dtype> {_PLAIN_DTYPE} | \[ (?: {_NAMED_FIELD.pattern} (?: ,[ ] )? )+ \] ) ,[ ]
    'fortran_order':[ ] (?P<fortran> True | False ) ,[ ]
    'shape':[ ] \( (?P<shape> [\dL, ]* ) \) ,[ ]    # Python 2 wrote (3L, 4L)
    \}}
    [ ]* \n                                         # padding
    """,
    re.VERBOSE,
)

_BLOCK_BYTES = 2**17  # read at once, so that they stay in the cache and no array is in memory twice
_ERRORS_OF_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, TypeError)


class NpyHeader(NamedTuple):
    """What the header of a .npy file says about its array."""

    dtype: np.dtype[Any]
    shape: list[int]
    is_fortran_order: bool


class _PieceCollector:
    """A stream that lists the `pieces` which are written to it, and copies none."""

    def __init__(self) -> None:
        self.pieces: list[bytes | memoryview] = []

    def write(self, piece: bytes | memoryview) -> int:
        self.pieces.append(piece)
        return len(piece)

    def flush(self) -> None:
        """Do nothing, since nothing is buffered."""


def write_npz(stream: IO[bytes], arrays: Mapping[str, Any]) -> None:
    """Save arrays as `numpy.savez` does, but raise a `ValueError` for any that needs pickling."""
    _require_plain(arrays)
    np.savez(stream, **arrays)


def npz_pieces(arrays: Mapping[str, Any]) -> list[bytes | memoryview]:
    """Return the content of a .npz archive of `arrays`, as pieces to be written one after another.

    The large pieces are the memory of the arrays themselves, so those must not change meanwhile.
    """
    _require_plain(arrays)
    collector = _PieceCollector()
    with zipfile.ZipFile(cast(IO[bytes], collector), "w") as archive:
        for name, values in arrays.items():
            array = np.asarray(values)
            header = np.lib.format.header_data_from_array_1_0(array)
            in_order = array.ravel("F" if header["fortran_order"] else "C")
            with archive.open(f"{name}.npy", "w", force_zip64=True) as entry:
                np.lib.format.write_array_header_1_0(entry, header)
                entry.write(in_order.view(np.uint8).data)
    return collector.pieces


def _require_plain(arrays: Mapping[str, Any]) -> None:
    # Before numpy 2.2, savez would save the argument `allow_pickle` as one more array.
    if any(np.asanyarray(array).dtype.hasobject for array in arrays.values()):
        raise ValueError("only arrays of numbers or text can be saved")


def read_npz(stream: IO[bytes]) -> dict[str, NDArray[Any]]:
    """Return the arrays in a .npz archive, by name.

    Raises a `ValueError` if the archive is damaged, or contains anything but numbers and text.
    """
    try:
        with zipfile.ZipFile(stream) as archive:
            return {
                entry.filename.removesuffix(".npy"): _read_entry(archive, entry)
                for entry in archive.infolist()
            }
    except _ERRORS_OF_DAMAGE as error:
        raise ValueError(f"not an archive of arrays: {error}") from error


def read_npy(stream: IO[bytes], size: int) -> NDArray[Any]:
    """Return the array in a .npy file that is `size` bytes long, header included.

    Raises a `ValueError` if the file is damaged, or contains anything but numbers or text.
    """
    header = read_npy_header(stream)
    if math.prod(header.shape) * header.dtype.itemsize != size - stream.tell():
        raise ValueError("it is cut short, or not as long as its header says")
    array = np.empty(header.shape, header.dtype, order="F" if header.is_fortran_order else "C")
    array_bytes = array.ravel("K").view(np.uint8)
    for start in range(0, array_bytes.size, _BLOCK_BYTES):
        array_bytes.data[start : start + _BLOCK_BYTES] = stream.read(_BLOCK_BYTES)
    return array


def read_npy_header(stream: IO[bytes]) -> NpyHeader:
    """Read the header of a .npy file, and leave `stream` at the first byte of the array."""
    major_version, _ = np.lib.format.read_magic(stream)
    header_length = int.from_bytes(stream.read(2 if major_version == 1 else 4), "little")
    header = _HEADER.fullmatch(stream.read(header_length).decode(errors="replace"))
    if not header:
        raise ValueError("it is no array of numbers or text")
    named_fields = _NAMED_FIELD.findall(header["dtype"])
    try:
        dtype = np.dtype(named_fields or header["dtype"].strip("'"))
    except TypeError as error:
        raise ValueError(f"its header is damaged ({error})") from None
    shape = [int(length) for length in re.findall(r"\d+", header["shape"])]
    return NpyHeader(dtype, shape, is_fortran_order=header["fortran"] == "True")


def _read_entry(archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> NDArray[Any]:
    """Return the array in one entry of a .npz archive."""
    # numpy writes no comments, but a damaged length makes the later entries look like one.
    if entry.comment:
        raise ValueError(f"the list of entries is damaged at {entry.filename}")
    with archive.open(entry) as stream:  # its checksum is compared when its last byte is read
        return read_npy(stream, entry.file_size)
