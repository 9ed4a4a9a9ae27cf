"""Reading what `numpy.savez` wrote, safely from any thread.

`numpy.load` gives each array's header to Python's parser. Before Python 3.11.8 the parser keeps one
depth counter for all threads, and fails at random when two use it (CPython issue 106905).
"""

import math
import re
import zipfile
import zlib
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

_HEADER = re.compile(
    rb"\{'descr': '(?P<dtype>[<>|][biufcSU]\d+)', 'fortran_order': (?P<fortran>True|False), "
    rb"'shape': \((?P<shape>[\d, ]*)\), \} *\n"
)
_PIECE = 2**20  # bytes read at once, so that no array is held twice
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, TypeError)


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


def _read_array(archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> NDArray[Any]:
    if entry.comment:  # numpy writes none; a damaged length takes the later entries for one
        raise ValueError(f"the list of entries is damaged at {entry.filename}")
    with archive.open(entry) as stream:
        major, _ = np.lib.format.read_magic(stream)
        length = int.from_bytes(stream.read(2 if major == 1 else 4), "little")
        if not (header := _HEADER.fullmatch(stream.read(length))):
            raise ValueError(f"{entry.filename} is no array of numbers or text")
        dtype = np.dtype(header["dtype"].decode())
        shape = [int(size) for size in re.findall(rb"\d+", header["shape"])]
        # An entry's checksum is compared when its last byte is read.
        if math.prod(shape) * dtype.itemsize != entry.file_size - stream.tell():
            raise ValueError(f"{entry.filename} is not as long as its header says")
        array = np.empty(shape, dtype, order="F" if header["fortran"] == b"True" else "C")
        content = array.ravel("K").view(np.uint8)
        for start in range(0, content.size, _PIECE):
            content.data[start : start + _PIECE] = stream.read(_PIECE)
    return array
