"""Finished pieces of work, kept in the store so that no run repeats them.

A checkpoint is one file, `<stage>-<key>/<item>.npz`. The key is a digest of all that the stage
depends on, so a file never changes its meaning; it exists only once it is whole.
"""

import hashlib
import io
import json
import zipfile
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from xmodal.errors import StorageError
from xmodal.io.folder import Folder

Arrays = Mapping[str, NDArray[Any]]


def digest(*parts: Any) -> str:
    """A short key for JSON-like values and arrays."""

    def of_array(array: Any) -> list[Any]:
        array = np.ma.filled(array, np.nan) if np.ma.isMaskedArray(array) else np.asarray(array)
        content = hashlib.sha256(np.ascontiguousarray(array).data).hexdigest()
        return [content, array.shape, str(array.dtype)]

    text = json.dumps(parts, sort_keys=True, default=of_array)
    return hashlib.sha256(text.encode()).hexdigest()[:20]


@dataclass(frozen=True)
class Checkpoints:
    """The checkpoints in one folder."""

    folder: Folder

    def save(self, stage: str, item: str, arrays: Arrays) -> None:
        """Keep the result of one item of a stage."""
        buffer = io.BytesIO()
        np.savez(buffer, allow_pickle=False, **arrays)
        self.folder.write(f"{stage}/{item}.npz", buffer.getbuffer())

    def load(self, stage: str, item: str) -> dict[str, NDArray[Any]]:
        """What `save` kept. A file that a crash of the machine has damaged is discarded."""
        name = f"{stage}/{item}.npz"
        content = self.folder.read(name) or b""
        try:
            with np.load(io.BytesIO(content), allow_pickle=False) as stored:
                return dict(stored)
        except (ValueError, EOFError, zipfile.BadZipFile):
            self.folder.remove(name)
            raise StorageError(
                f"the checkpoint {name} in {self.folder} is damaged or gone; run again to redo it"
            ) from None

    def finished(self, stage: str) -> set[str]:
        """The items of a stage that are saved."""
        return {name.removesuffix(".npz") for name in self.folder.names(stage)}

    def keep_only(self, stages: Collection[str]) -> None:
        """Delete the checkpoints of all other stages."""
        for name in self.folder.names() - set(stages):
            if len(name.rpartition("-")[2]) == len(digest()):
                self.folder.remove(name)
