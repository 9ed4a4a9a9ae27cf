"""A folder on disk or a prefix in object storage, whose files appear whole or not at all."""

import contextlib
import json
import os
import re
import time
import uuid
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import psutil
from fsspec.implementations.local import LocalFileSystem

from xmodal.errors import InputError, StorageError
from xmodal.storage.files import Values, upload
from xmodal.storage.local_cache import write_atomically
from xmodal.storage.remote import describe, is_missing, is_refusal, patiently
from xmodal.storage.urls import is_archive, is_http, join, locate, redact, uncached

_PARTIAL = re.compile(r"\.[0-9a-f]{32}\.partial")  # what `write_atomically` has not finished
_REQUESTS = 8  # at once, to hide the latency of object storage
_READ_ONLY = re.compile(r"\w+(?:://.*)?::|(?:https?|zip|tar|reference|github|git|gist|data)://")
_PROBED = ("zarr.json", ".zarray", ".zgroup", ".zmetadata")
_SHARED_DISK = re.compile(r"nfs|lustre|gpfs|beegfs|ceph|cifs|smb|panfs|weka|fuse|afs")
_CACHED_MISS = 3, 65  # seconds that a disk may go on denying a file: any disk, and NFS by default


@dataclass(frozen=True, repr=False)
class Folder:
    """Files under `url`, named by paths relative to it. Only the URL travels to workers."""

    url: str

    def __repr__(self) -> str:
        return redact(self.url)  # dask logs the arguments of a task that fails

    def __truediv__(self, name: str) -> "Folder":
        return Folder(join(self.url, name))

    def __reduce__(self) -> tuple[Any, ...]:
        return Folder, (self.url,)

    def read(self, name: str, start: int | None = None, end: int | None = None) -> bytes | None:
        """A file's content or a slice of it, or None if there is no such file."""
        span = {} if start is None else {"start": start, "end": end}
        with self._at(name) as (system, path):
            try:
                return bytes(patiently(partial(system.cat_file, path, **span)))
            except Exception as error:
                if is_missing(error) or isinstance(error, KeyError):
                    return None
                # S3 does not tell credentials for a prefix that a file is missing, but lists it.
                folder, _, own = name.rpartition("/")
                if "s3" in system.protocol and is_refusal(error) and own not in self.names(folder):
                    return None
                # A bucket behind a web server refuses what it lacks, and zarr tries both formats.
                if is_http(self.url) and is_refusal(error) and own in _PROBED:
                    return None
                raise

    def read_awaited(self, name: str) -> bytes | None:
        """`read` of a file that another machine has just written.

        NFS remembers that a name was missing, until it sees that its folder has changed.
        """
        if (content := self.read(name)) is not None:
            return content
        with self._at(name) as (system, path):
            if not isinstance(system, LocalFileSystem):
                return None
        end, wait = time.monotonic() + _CACHED_MISS[_is_shared(Path(path))], 0.02
        while content is None and time.monotonic() < end:
            with contextlib.suppress(OSError):
                nearest = next(own for own in Path(path).parents if own.is_dir())
                (probe := nearest / _partial_name()).touch()
                probe.unlink()
            time.sleep(wait := min(2 * wait, 1))
            content = self.read(name)
        return content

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
                upload(system, path, bytes(content))

    def create(self, name: str, content: bytes) -> bool:
        """Write a file unless it exists. Of several writers at once, exactly one succeeds."""
        with self._at(name) as (system, path), contextlib.suppress(FileExistsError):
            if isinstance(system, LocalFileSystem):
                Path(path).parent.mkdir(parents=True, exist_ok=True)
                with Path(path).open("xb") as file:
                    file.write(content)
            else:
                upload(system, path, content, mode="create")
            return True
        return False

    def names(self, name: str = "") -> set[str]:
        """What a sub-folder holds, unfinished files aside; nothing if it does not exist."""
        with self._at(name) as (system, path), _unless_missing():
            found = {
                entry.rstrip("/") for entry in patiently(partial(system.ls, path, detail=False))
            }
            if found == {path} and system.isfile(path):
                raise NotADirectoryError("this is a file, not a folder")
            names = (entry.rpartition("/")[2] for entry in found - {path})
            return {own for own in names if not _PARTIAL.fullmatch(own)}
        return set()

    def files(self) -> set[str]:
        """Every file at any depth."""
        if not self.names():  # S3 would be asked whether it is a file, which it may refuse to say
            return set()
        with self._at("") as (system, path), _unless_missing():
            return {
                entry.removeprefix(f"{path}/") for entry in patiently(partial(system.find, path))
            }
        return set()

    def remove(self, name: str) -> None:
        """Delete a file if it exists. Nothing here deletes a folder with what it holds."""
        with self._at(name) as (system, path), _unless_missing():
            patiently(partial(system.rm_file, path))

    def remove_if_empty(self, name: str) -> None:
        """Delete an empty sub-folder; in object storage there are none."""
        with self._at(name) as (system, path), contextlib.suppress(OSError):
            if isinstance(system, LocalFileSystem):
                os.rmdir(path)  # noqa: PTH106

    def remove_unfinished(self) -> None:
        """Delete what writers that were killed have left."""
        with self._at("") as (system, path):
            if isinstance(system, LocalFileSystem):
                for file in Path(path).rglob(".*.partial"):
                    if _PARTIAL.fullmatch(file.name):
                        file.unlink(missing_ok=True)
            elif "s3" in system.protocol:
                with contextlib.suppress(Exception):  # it takes permissions of its own
                    _abort_uploads(system, path)

    def require_writable(self) -> None:
        """Refuse at once a kind of URL at which files cannot be written one by one."""
        if _READ_ONLY.match(uncached(self.url)):
            raise InputError(
                f"{self} can only be read: xmodal does not write to archives or web servers. "
                "Give a folder on a disk, or in object storage such as s3://"
            )

    def prepare(self) -> None:
        """Make sure that files can be written. The folder or the bucket is made if need be."""
        self.require_writable()
        try:
            self.write(probe := _partial_name(), b"")
            self.remove(probe)
        except StorageError as error:
            raise InputError(str(error)) from None

    @contextlib.contextmanager
    def reporting(self) -> Iterator[None]:
        """Turn any failure into a `StorageError`."""
        try:
            yield
        except (MemoryError, StorageError):
            raise
        except Exception as error:
            # Remote file systems have no common exception, and theirs may hold credentials.
            cause = describe(error)
            raise StorageError(redact(f"cannot use the store {self.url}: {cause}")) from None

    @contextlib.contextmanager
    def _at(self, name: str) -> Iterator[tuple[Any, str]]:
        with self.reporting():
            system, root = self._archive if is_archive(self.url) else locate(self.url)
            if is_http(self.url):
                yield system, join(root, name) if name else root
            else:
                yield system, f"{root.rstrip('/')}/{name}".rstrip("/").lstrip("/" * (not root))

    @cached_property
    def _archive(self) -> tuple[Any, str]:
        """Kept, since opening it reads its whole list of files."""
        return locate(self.url)


def for_each(request: Callable[[str], Values], names: Iterable[str]) -> list[Values]:
    """The results of a request for each of many small files, made several at a time."""
    with ThreadPoolExecutor(_REQUESTS) as pool:
        return list(pool.map(request, names))


@contextlib.contextmanager
def _unless_missing() -> Iterator[None]:
    try:
        yield
    except FileNotFoundError as error:
        if not is_missing(error):
            raise


def _partial_name() -> str:
    return f".{uuid.uuid4().hex}.partial"


def _is_shared(path: Path) -> bool:
    """Whether it lies on a disk that other machines have mounted too."""
    mounts = [
        own for own in psutil.disk_partitions(True) if path.resolve().is_relative_to(own.mountpoint)
    ]
    return bool(
        mounts and _SHARED_DISK.search(max(mounts, key=lambda own: len(own.mountpoint)).fstype)
    )


def _abort_uploads(system: Any, path: str) -> None:
    """Those in parts under a prefix of S3, which are paid for but do not show as files."""
    bucket, prefix, _ = system.split_path(path)
    listed = system.call_s3(
        "list_multipart_uploads", Bucket=bucket, Prefix=f"{prefix}/".lstrip("/")
    )
    for own in listed.get("Uploads", ()):
        system.call_s3(
            "abort_multipart_upload", Bucket=bucket, Key=own["Key"], UploadId=own["UploadId"]
        )
