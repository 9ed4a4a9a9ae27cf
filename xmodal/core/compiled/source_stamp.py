"""A digest of the source files that a kernel may be compiled from.

numba watches only a kernel's own file, but compiles in the code and constants of other files too.
"""

import hashlib
import re
from collections.abc import Iterator
from functools import cache
from pathlib import Path

PACKAGE_FOLDER = Path(__file__).parents[2]
"""The folder of the package `xmodal`."""

# The groups are the dotted module, and the imported names: in parentheses, or to the line's end.
_IMPORT_STATEMENT = re.compile(rb"^from (xmodal[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


@cache
def source_stamp(path: Path) -> bytes:
    """Hash the content of a file and of the xmodal files that it imports, directly or not.

    Only top-level statements of the form `from xmodal… import …` are followed, so a kernel's module
    must import shared code and constants in that form. Modification times do not count.
    """
    source = path.read_bytes()
    digest = hashlib.sha256(source)
    for imported in _imported_files(source):
        digest.update(source_stamp(imported))
    return digest.digest()


def _imported_files(source: bytes) -> Iterator[Path]:
    """Yield the files named by the top-level `from xmodal… import …` statements in `source`.

    In `from a import b`, either `a` or `b` may be the module, so `a.py` and `a/b.py` are tried.
    """
    for module, names in _IMPORT_STATEMENT.findall(source):
        origin = PACKAGE_FOLDER.parent.joinpath(*module.decode().split("."))
        submodules = [origin / name for name in re.findall(r"\w+", names.decode())]
        for candidate in [origin, *submodules]:
            file = candidate.with_suffix(".py")
            if file.is_file():
                yield file
