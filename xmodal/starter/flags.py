"""The flags of `xmodal init` that say how to read its files. Each stands for an analysis key."""

import re
from dataclasses import dataclass
from typing import Any

from xmodal.io.arrays import Entry

_FLAGS_OF_MAP = {
    "hdu": "--hdu",
    "column": "--column",
    "units": "--units",
    "ordering": "--ordering",
    "polarisation": "--polarisation",
}
_FLAGS_OF_MASK = {"hdu": "--mask-hdu", "column": "--mask-column", "ordering": "--mask-ordering"}


@dataclass(frozen=True)
class Part:
    """The `hdu` and the `columns` that the user has chosen in a file, and their `ordering`."""

    hdu: int | str | None = None
    columns: tuple[int | str, ...] = ()
    ordering: str | None = None

    def entry(self, url: str) -> Entry:
        """Return this part of the file at `url`, as the readers of maps take it."""
        return Entry(url, self.hdu, self.columns)

    def as_written(self, path: str, *, with_ordering: bool) -> str | dict[str, Any]:
        """Return this part of the file at `path` as an analysis file names it.

        The ordering of a mask is written beside its file, but that of a sky is a key of [data].
        """
        options = {
            "hdu": self.hdu,
            "column": self.columns[0] if len(self.columns) == 1 else list(self.columns) or None,
            "ordering": self.ordering if with_ordering else None,
        }
        given = {name: value for name, value in options.items() if value is not None}
        return {"file": path, **given} if given else path


@dataclass(frozen=True)
class Flags:
    """The parts of the `sky` and `mask` to read, and the sky's `units` and `polarisation`."""

    sky: Part = Part()
    mask: Part = Part()
    units: str | None = None
    polarisation: str | None = None


def with_flags_named(message: str) -> str:
    """Return an error `message` followed by the flags that stand for the keys which it names."""
    is_on_mask = message.startswith("experiment.mask")
    flags = _FLAGS_OF_MASK if is_on_mask else _FLAGS_OF_MAP
    named = [
        f"{flag} gives {key}"
        for key, flag in flags.items()
        if re.search(rf"\b{key}\b", message) and flag not in message
    ]
    return f"{message}. With `xmodal init`, {' and '.join(named)}" if named else message
