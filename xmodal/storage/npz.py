"""Reading what `numpy.save` and `numpy.savez` wrote, safely from any thread.

`numpy.load` gives each array's header to Python's parser. Before Python 3.11.8 the parser keeps one
depth counter for all threads, and fails at random when two use it (CPython issue 106905).
"""

import math
import re
import zipfile
import zlib
from collections.abc import Mapping
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

_TYPE = r"'([<>|][biufcSU]\d+)'"
_MEMBER = re.compile(rf"\('([^'\\]*)', {_TYPE}\)")
_HEADER = re.compile(
    rf"\{{'descr': (?P<type>{_TYPE}|\[(?:{_MEMBER.pattern}(?:, )?)+\]), "
    r"'fortran_order': (?P<fortran>True|False), 'shape': \((?P<shape>[\dL, ]*)\), \} *\n"
)
_PIECE = 2**20  # bytes read at once, so that no array is held twice
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, TypeError)


def write_npz(stream: IO[bytes], arrays: Mapping[str, Any]) -> None:
    """`numpy.savez` with no pickles. Before numpy 2.2 it saves `allow_pickle` as one more array."""
    if any(np.asanyarray(own).dtype.hasobject for own in arrays.values()):
        raise ValueError("only arrays of numbers or text can be saved")
    np.savez(stream, **arrays)


def read_npz(stream: IO[bytes]) -> dict[str, NDArray[Any]]:
    """The arrays of numbers or text in an archive. Anything else, or damage, is a `ValueError`."""
    try:
        with zipfile.ZipFile(stream) as archive:
            return {
                entry.filename.removesuffix(".npy"): _read_array(archive, entry)
                for entry in archive.infolist()
            }
    except _DAMAGE as error:
        raise ValueError(f"not an archive of arrays: {error}") from error


def read_npy(stream: IO[bytes], size: int) -> NDArray[Any]:
    """The array in a file of `size` bytes, with the same errors."""
    dtype, shape, is_fortran = read_npy_header(stream)
    if math.prod(shape) * dtype.itemsize != size - stream.tell():
        raise ValueError("it is cut short, or not as long as its header says")
    array = np.empty(shape, dtype, order="F" if is_fortran else "C")
    content = array.ravel("K").view(np.uint8)
    for start in range(0, content.size, _PIECE):
        content.data[start : start + _PIECE] = stream.read(_PIECE)
    return array


def read_npy_header(stream: IO[bytes]) -> tuple[np.dtype[Any], list[int], bool]:
    """The type and the shape of an array, and whether it is in Fortran's order."""
    major, _ = np.lib.format.read_magic(stream)
    length = int.from_bytes(stream.read(2 if major == 1 else 4), "little")
    if not (header := _HEADER.fullmatch(stream.read(length).decode(errors="replace"))):
        raise ValueError("it is no array of numbers or text")
    try:
        dtype = np.dtype(_MEMBER.findall(header["type"]) or header["type"].strip("'"))
    except TypeError as error:
        raise ValueError(f"its header is damaged ({error})") from None
    return dtype, [int(n) for n in re.findall(r"\d+", header["shape"])], header["fortran"] == "True"


def _read_array(archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> NDArray[Any]:
    if entry.comment:  # numpy writes none; a damaged length takes the later entries for one
        raise ValueError(f"the list of entries is damaged at {entry.filename}")
    with archive.open(entry) as stream:  # its checksum is compared when its last byte is read
        return read_npy(stream, entry.file_size)
