"""What the files that xmodal makes from a store have in common: reports, catalogs, likelihoods."""

import posixpath

from xmodal.errors import StorageError
from xmodal.storage.files import Origin
from xmodal.storage.folder import Folder
from xmodal.storage.urls import redact

_MARK_WITHIN_BYTES = 512  # from the start of a file


def store_name(url: str) -> str:
    """Return a short name for the store at `url`: its last part, without `.zarr` or `.zip`."""
    last_part = posixpath.basename(redact(url).rstrip("/"))
    return last_part.removesuffix(".zip").removesuffix(".zarr") or "store"


def require_replaceable(url: str, mark: str, kind: str) -> None:
    """Refuse to write to `url` if a file is there that lacks the text `mark` near its start.

    What xmodal makes from a store may replace an earlier file of the same `kind`, such as "report",
    but must never replace a user's own file.
    """
    try:
        content = Folder(url).read("")
    except StorageError:
        raise Origin(url).error(f"the {kind} cannot be written here; name another file") from None
    if content and mark.encode() not in content[:_MARK_WITHIN_BYTES]:
        raise Origin(url).error(
            f"this file is no {kind} of xmodal's, so it is not replaced; remove it, or choose "
            "another name"
        )
