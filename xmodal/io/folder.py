"""A folder on disk or a prefix in object storage, whose files appear whole or not at all."""

import contextlib
import os
import uuid
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import fsspec
from fsspec.implementations.local import LocalFileSystem

from xmodal.errors import StorageError
from xmodal.io.files import redact


@dataclass(frozen=True, repr=False)
class Folder:
    """Files under `url`, named by paths relative to it. Only the URL travels to workers."""

    url: str

    def __repr__(self) -> str:
        return redact(self.url)  # dask logs the arguments of a task that fails

    def __truediv__(self, name: str) -> "Folder":
        return Folder(f"{self.url.rstrip('/')}/{name}")

    def read(self, name: str) -> bytes | None:
        """A file's content, or None if there is no such file."""
        with self._at(name) as (system, path), contextlib.suppress(FileNotFoundError):
            return bytes(system.cat_file(path))
        return None

    def write(self, name: str, content: bytes | memoryview) -> None:
        """Write a file, replacing any of that name."""
        with self._at(name) as (system, path):
            if isinstance(system, LocalFileSystem):
                with _partial(Path(path), content) as partial:
                    partial.replace(path)
            else:
                system.pipe_file(path, bytes(content))

    def create(self, name: str, content: bytes) -> bool:
        """Write a file unless it exists. Of several writers at once, exactly one succeeds."""
        with self._at(name) as (system, path), contextlib.suppress(FileExistsError):
            if isinstance(system, LocalFileSystem):
                Path(path).parent.mkdir(parents=True, exist_ok=True)
                with Path(path).open("xb") as file:
                    file.write(content)
            else:
                system.pipe_file(path, content, mode="create")
            return True
        return False

    def names(self, name: str = "") -> set[str]:
        """What a sub-folder holds, unfinished files aside; nothing if it does not exist."""
        with self._at(name) as (system, path), contextlib.suppress(FileNotFoundError):
            found = {entry.rstrip("/") for entry in system.ls(path, detail=False)}
            if found == {path} and system.isfile(path):
                raise NotADirectoryError("this is a file, not a folder")
            names = (entry.rpartition("/")[2] for entry in found - {path})
            return {own for own in names if not own.endswith(".partial")}
        return set()

    def remove(self, name: str) -> None:
        """Delete a file, or a sub-folder with all that it holds, if it exists."""
        with self._at(name) as (system, path), contextlib.suppress(FileNotFoundError):
            if isinstance(system, LocalFileSystem):
                system.rm(path, recursive=True)
            elif system.isfile(path):
                system.rm_file(path)
            elif members := system.find(path):
                system.rm(members)

    def remove_if_empty(self, name: str) -> None:
        """Delete an empty sub-folder; in object storage there are none."""
        with self._at(name) as (system, path), contextlib.suppress(OSError):
            if isinstance(system, LocalFileSystem):
                os.rmdir(path)  # noqa: PTH106

    def prepare(self) -> None:
        """Make the folder, and the bucket that it lies in, if they do not exist."""
        with self._at("") as (system, path):
            if not system.exists(path):
                system.makedirs(path, exist_ok=True)

    @contextlib.contextmanager
    def _at(self, name: str) -> Iterator[tuple[Any, str]]:
        try:
            system, root = fsspec.core.url_to_fs(self.url, use_listings_cache=False)
            yield system, f"{root.rstrip('/')}/{name}".rstrip("/")
        except MemoryError:
            raise
        except Exception as error:
            # Remote file systems have no common exception, and theirs may hold credentials.
            cause = f"{type(error).__name__}: {error}"
            raise StorageError(redact(f"cannot use the store {self.url}: {cause}")) from None


@contextlib.contextmanager
def _partial(path: Path, content: bytes | memoryview) -> Iterator[Path]:
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        partial.write_bytes(content)
        yield partial
    finally:
        partial.unlink(missing_ok=True)
