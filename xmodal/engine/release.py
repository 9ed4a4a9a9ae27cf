"""Which code of xmodal this process runs, so that a client can compare its workers with itself.

The version number is not enough: it stays the same from one commit to the next, and a worker that
has been running for days keeps the code that it loaded, whatever has been installed since.
"""

import hashlib
from collections.abc import Iterator
from importlib import metadata, resources
from importlib.resources.abc import Traversable
from typing import NamedTuple

_DIGEST_LENGTH = 12  # hexadecimal digits

# A wheel has the catalogs within the package, and a checkout has them beside it.
_SKIPPED_FOLDERS = {"catalogs", "__pycache__"}


class Release(NamedTuple):
    """A version number, and a digest of the source files that go by it."""

    version: str
    source_digest: str


def source_digest(package: Traversable) -> str:
    """Hash the names and the text of all modules in the folder of a package.

    The digest does not depend on where the package lies, or on its line endings.
    """
    digest = hashlib.sha256()
    for name, source in sorted(_modules(package)):
        text = source.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        digest.update(name.encode() + b"\0" + hashlib.sha256(text).digest())
    return digest.hexdigest()[:_DIGEST_LENGTH]


def describe_mismatch(worker: Release, client: Release) -> str | None:
    """Return how a worker's code differs from the client's, as words that follow "the worker"."""
    if worker.version != client.version:
        return (
            f"has xmodal {worker.version}, not {client.version}; install the same release "
            "everywhere"
        )
    if worker.source_digest != client.source_digest:
        return (
            f"has other code than this process, though both call it xmodal {client.version} "
            f"(source digest {worker.source_digest}, not {client.source_digest}); install the same "
            "code everywhere, and restart any worker or Python session that loaded xmodal before "
            "it was changed"
        )
    return None


def _modules(folder: Traversable, prefix: str = "") -> Iterator[tuple[str, bytes]]:
    """Yield the relative path and the content of each module under `folder`.

    What cannot be imported under its name, such as an editor's backup, is left out.
    """
    for entry in folder.iterdir():
        if not entry.name.removesuffix(".py").isidentifier():
            continue
        if entry.name.endswith(".py"):
            yield prefix + entry.name, entry.read_bytes()
        elif entry.is_dir() and entry.name not in _SKIPPED_FOLDERS:
            yield from _modules(entry, f"{prefix}{entry.name}/")


def _installed_version() -> str:
    try:
        return metadata.version("xmodal")
    except metadata.PackageNotFoundError:  # a checkout that is only on the path
        return "(not installed)"


LOADED_RELEASE = Release(_installed_version(), source_digest(resources.files("xmodal")))
"""The release of this process. It is read once, on import, since the files may change later."""
