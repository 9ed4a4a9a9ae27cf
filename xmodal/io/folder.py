"""A folder on disk or a prefix in object storage, whose files appear whole or not at all."""

import contextlib
import json
import os
import re
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import fsspec
from fsspec.implementations.local import LocalFileSystem

from xmodal.errors import StorageError
from xmodal.io.files import Values, redact
from xmodal.theory.cache import write_atomically

_PARTIAL = re.compile(r"\.[0-9a-f]{32}\.partial")  # what `write_atomically` has not finished
_REQUESTS = 8  # at once, to hide the latency of object storage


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

    def read_json(self, name: str) -> dict[str, Any]:
        """A file's table; empty if the file is missing or damaged."""
        with contextlib.suppress(ValueError, TypeError):
            return dict(json.loads(self.read(name) or b""))
        return {}

    def write(self, name: str, content: bytes | memoryview) -> None:
        """Write a file, replacing any of that name."""
        with self._at(name) as (system, path):
            if isinstance(system, LocalFileSystem):
                with write_atomically(Path(path)) as file:
                    file.write(content)
                    file.flush()
                    os.fsync(file.fileno())  # else a crash could leave the name but no data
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
            return {own for own in names if not _PARTIAL.fullmatch(own)}
        return set()

    def files(self) -> set[str]:
        """Every file at any depth."""
        with self._at("") as (system, path), contextlib.suppress(FileNotFoundError):
            return {entry.removeprefix(f"{path}/") for entry in system.find(path)}
        return set()

    def remove(self, name: str) -> None:
        """Delete a file if it exists. Nothing here deletes a folder with what it holds."""
        with self._at(name) as (system, path), contextlib.suppress(FileNotFoundError):
            system.rm_file(path)

    def remove_if_empty(self, name: str) -> None:
        """Delete an empty sub-folder; in object storage there are none."""
        with self._at(name) as (system, path), contextlib.suppress(OSError):
            if isinstance(system, LocalFileSystem):
                os.rmdir(path)  # noqa: PTH106

    def remove_unfinished(self) -> None:
        """Delete what writers that were killed have left; in object storage they leave nothing."""
        with self._at("") as (system, path):
            if isinstance(system, LocalFileSystem):
                for file in Path(path).rglob(".*.partial"):
                    if _PARTIAL.fullmatch(file.name):
                        file.unlink(missing_ok=True)

    def prepare(self) -> None:
        """Make the folder, and the bucket that it lies in, if they do not exist."""
        with self._at("") as (system, path):
            if not system.exists(path):
                system.makedirs(path, exist_ok=True)

    @contextlib.contextmanager
    def reporting(self) -> Iterator[None]:
        """Turn any failure into a `StorageError`."""
        try:
            yield
        except MemoryError:
            raise
        except Exception as error:
            # Remote file systems have no common exception, and theirs may hold credentials.
            cause = f"{type(error).__name__}: {error}"
            raise StorageError(redact(f"cannot use the store {self.url}: {cause}")) from None

    @contextlib.contextmanager
    def _at(self, name: str) -> Iterator[tuple[Any, str]]:
        with self.reporting():
            system, root = fsspec.core.url_to_fs(self.url, use_listings_cache=False)
            yield system, f"{root.rstrip('/')}/{name}".rstrip("/")


def for_each(request: Callable[[str], Values], names: Iterable[str]) -> list[Values]:
    """The results of a request for each of many small files, made several at a time."""
    with ThreadPoolExecutor(_REQUESTS) as pool:
        return list(pool.map(request, names))
