"""The files in which a run saves the results of its steps.

A checkpoint is one file, `<stage>/<item>.xmodal.npz`, where the stage is named `<kind>-<key>`. The
key is a digest of all that the stage depends on, so a file never changes its meaning; it exists
only once it is whole. Each item has its own, so the way that items are grouped into tasks can
change from one run to the next. The arrays of a split result lie beside it, as
`<item>+<name>.xmodal.npz`, and are written first.
"""

import io
import re
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, field
from typing import Any

from numpy.typing import NDArray

from xmodal.core.types import Arrays
from xmodal.engine.tasks import itself
from xmodal.errors import InputError, StorageError
from xmodal.storage.folder import Folder, for_each
from xmodal.storage.npz import npz_pieces, read_npz

_STAGE_NAME = re.compile(r"[a-z]+-[0-9a-f]{20}")
_SUFFIX = ".xmodal.npz"  # tells checkpoints from any file that a user puts here

_LARGEST_REMEMBERED_BYTES = 2**20
_ALL_REMEMBERED_BYTES = 2**26


class LostCheckpointError(StorageError):
    """A checkpoint was damaged or missing. It now counts as unfinished, so a run can redo it."""


class _SmallFiles:
    """The small files that a run has read, so that it need not request them again.

    They do not travel: on a worker, this is always empty and takes no files.
    """

    def __init__(self, room: int = _ALL_REMEMBERED_BYTES) -> None:
        self.contents: dict[str, bytes] = {}
        self._room = room

    def __reduce__(self) -> tuple[Any, ...]:
        return _SmallFiles, (0,)

    def remember(self, path: str, content: bytes) -> None:
        """Keep a file's content if it is small and there is room."""
        if path not in self.contents and len(content) <= min(self._room, _LARGEST_REMEMBERED_BYTES):
            self.contents[path] = content
            self._room -= len(content)


@dataclass(frozen=True)
class Checkpoints:
    """The checkpoints in one folder. `upgrade` brings what is loaded into its present form."""

    folder: Folder
    upgrade: Callable[[Arrays], Arrays] = itself
    small_files: _SmallFiles = field(default_factory=_SmallFiles, compare=False, repr=False)

    def save(self, stage: str, item: str, arrays: Arrays) -> None:
        """Save the result of one item of a stage."""
        self.small_files.contents.pop(f"{stage}/{item}", None)
        self._folder_of(stage).write(item + _SUFFIX, npz_pieces(arrays))

    def load(self, stage: str, item: str, *, remember: bool = True) -> dict[str, NDArray[Any]]:
        """Return the saved result of one item of a stage, and perhaps `remember` its file.

        A file that is missing or damaged raises a `LostCheckpointError`. A damaged one is also
        deleted, so that it is made again.
        """
        folder = self._folder_of(stage)
        name = item + _SUFFIX
        content = self.small_files.contents.get(f"{stage}/{item}") or folder.read_awaited(name)
        if content is None:
            raise LostCheckpointError(
                f"the checkpoint {folder / name} is gone, or cannot be seen here"
            )
        try:
            arrays = read_npz(io.BytesIO(content))
        except ValueError:
            folder.remove(name)
            raise LostCheckpointError(f"the checkpoint {folder / name} was damaged") from None
        if remember:
            self.small_files.remember(f"{stage}/{item}", content)
        return dict(self.upgrade(arrays))

    def discard_damaged(self, stage: str, items: Iterable[str]) -> None:
        """Read these items of a stage, and mark any that are damaged as unfinished."""
        folder = self._folder_of(stage)
        for item in items:
            try:
                read_npz(io.BytesIO(folder.read(item + _SUFFIX) or b""))
            except ValueError:
                whole_item = item.partition("+")[0]  # which differs for a part of a split result
                folder.remove(whole_item + _SUFFIX)
                folder.remove(item + _SUFFIX)

    def save_part(self, stage: str, item: str, name: str, array: NDArray[Any]) -> None:
        """Save one array of a split result. The item is not finished until `save` is called."""
        self.save(stage, f"{item}+{name}", {name: array})

    def load_part(self, stage: str, item: str, name: str) -> NDArray[Any]:
        """Return one array of a split result. If that fails, the item is marked as unfinished."""
        try:
            return self.load(stage, f"{item}+{name}", remember=False)[name]
        except LostCheckpointError:
            self._folder_of(stage).remove(item + _SUFFIX)
            raise

    def stages(self) -> list[str]:
        """Return the names of all stages in the folder."""
        return [name for name in self.folder.names() if _STAGE_NAME.fullmatch(name)]

    def finished(self, stage: str) -> set[str]:
        """Return the items of a stage that are saved."""
        names = self._folder_of(stage).names()
        return {name.removesuffix(_SUFFIX) for name in names if name.endswith(_SUFFIX)}

    def discard(self, stage: str, *, but: Collection[str] = ()) -> None:
        """Delete the checkpoints of a stage, except those of the items in `but`."""
        unwanted = self.finished(stage).difference(but)
        for_each(self._folder_of(stage).remove, [item + _SUFFIX for item in unwanted])
        self.folder.remove_if_empty(stage)

    def _folder_of(self, stage: str) -> Folder:
        # Some names come from the store's own attributes, and must not lead out of it.
        if not _STAGE_NAME.fullmatch(stage):
            raise InputError(f"the store's record is damaged: it names the stage '{stage}'")
        return self.folder / stage
