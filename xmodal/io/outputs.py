"""Files that xmodal makes from stores, and that must never take the place of a user's own."""

import posixpath

from xmodal.errors import StorageError
from xmodal.io.files import Origin, redact
from xmodal.io.folder import Folder

_OPENING = 512  # bytes, within which a file says what made it


def store_name(url: str) -> str:
    """The last part of a store's URL, without `.zarr`."""
    return posixpath.basename(redact(url).rstrip("/")).removesuffix(".zarr") or "store"


def require_replaceable(url: str, mark: str, kind: str) -> None:
    """Refuse an existing file unless it opens with the `mark` of an earlier one of its `kind`."""
    try:
        content = Folder(url).read("")
    except StorageError:
        raise Origin(url).error(f"the {kind} cannot be written here; name another file") from None
    if content and mark.encode() not in content[:_OPENING]:
        raise Origin(url).error(
            f"this file is no {kind} of xmodal's, so it is not replaced; remove it, or choose "
            "another name"
        )
