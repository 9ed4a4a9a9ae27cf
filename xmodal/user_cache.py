"""The folder in which xmodal keeps what it computes once for each machine."""

import os
from pathlib import Path


def user_cache() -> Path:
    """Return `$XMODAL_CACHE`, or else the folder `xmodal` in the user's cache folder."""
    if chosen := os.environ.get("XMODAL_CACHE"):
        return Path(chosen)
    in_home = os.path.expanduser("~/.cache")  # noqa: PTH111 (pathlib raises if there is no home)
    return Path(os.environ.get("XDG_CACHE_HOME") or in_home, "xmodal")
