"""Finished pieces of work, kept in the store so that no run repeats them.

A checkpoint is one file, `<stage>-<key>/<item>.xmodal.npz`. The key is a digest of all that the
stage depends on, so a file never changes its meaning; it exists only once it is whole.
"""

import io
import re
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from xmodal.core.npz import read_npz
from xmodal.core.types import Arrays
from xmodal.errors import InputError, StorageError
from xmodal.io.folder import Folder, for_each

_STAGE = re.compile(r"[a-z]+-[0-9a-f]{20}")
_SUFFIX = ".xmodal.npz"  # tells them from any file that a user puts here


@dataclass(frozen=True)
class Checkpoints:
    """The checkpoints in one folder."""

    folder: Folder

    def save(self, stage: str, item: str, arrays: Arrays) -> None:
        """Keep the result of one item of a stage."""
        buffer = io.BytesIO()
        np.savez(buffer, allow_pickle=False, **arrays)
        self._stage(stage).write(item + _SUFFIX, buffer.getbuffer())

    def load(self, stage: str, item: str) -> dict[str, NDArray[Any]]:
        """What `save` kept. A file that has been damaged since is discarded."""
        folder, name = self._stage(stage), item + _SUFFIX
        if (content := folder.read(name)) is None:
            raise StorageError(f"the checkpoint {folder / name} is gone, or cannot be seen here")
        try:
            return read_npz(io.BytesIO(content))
        except ValueError:
            folder.remove(name)
            raise StorageError(f"the checkpoint {folder / name} was damaged") from None

    def finished(self, stage: str) -> set[str]:
        """The items of a stage that are saved."""
        names = self._stage(stage).names()
        return {name.removesuffix(_SUFFIX) for name in names if name.endswith(_SUFFIX)}

    def discard(self, stage: str, *, but: Collection[str] = ()) -> None:
        """Delete a stage's checkpoints."""
        unwanted = self.finished(stage).difference(but)
        for_each(self._stage(stage).remove, [item + _SUFFIX for item in unwanted])
        self.folder.remove_if_empty(stage)

    def keep_only(self, stages: Collection[str]) -> None:
        """Delete the checkpoints of all other stages."""
        for stage in filter(_STAGE.fullmatch, self.folder.names().difference(stages)):
            self.discard(stage)

    def _stage(self, name: str) -> Folder:
        # Some names come from the store's own attributes, and must not lead out of it.
        if not _STAGE.fullmatch(name):
            raise InputError(f"the store's record is damaged: it names the stage '{name}'")
        return self.folder / name
