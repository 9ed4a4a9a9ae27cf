"""A folder on disk or a prefix in object storage, whose files appear whole or not at all."""

import contextlib
import hashlib
import json
import os
import re
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property, partial
from inspect import signature
from pathlib import Path
from typing import Any

import psutil
from fsspec import AbstractFileSystem
from fsspec.implementations.local import LocalFileSystem

from xmodal.errors import InputError, StorageError
from xmodal.storage.files import upload
from xmodal.storage.local_cache import unfinished_file_name, write_atomically
from xmodal.storage.remote import (
    Result,
    describe_failure,
    is_access_denied,
    is_missing,
    with_retries,
)
from xmodal.storage.urls import Location, is_archive, is_http, join, locate, redact, without_caches

_UNFINISHED_FILE = re.compile(r"\.[0-9a-f]{32}\.partial")  # a result of `unfinished_file_name`
_READ_ONLY_URL = re.compile(
    r"""
      \w+ (?: :// .* )? ::                                  # any chain: zip://a::s3://bucket/b.zip
    | (?: https? | zip | tar | reference | github | git | gist | data ) ://
    """,
    re.VERBOSE,
)
_SHARED_DISK_TYPE = re.compile(r"nfs|lustre|gpfs|beegfs|ceph|cifs|smb|panfs|weka|fuse|afs")

_CONCURRENT_REQUESTS = 8  # to hide the latency of object storage
_ARCHIVE_LOCK = threading.Lock()  # the members of a tar file are read through one open file
_ZARR_METADATA_FILES = ("zarr.json", ".zarray", ".zgroup", ".zmetadata")

# How long a disk may go on denying that a new file exists.
_STALE_SECONDS_ON_ANY_DISK = 3
_STALE_SECONDS_ON_SHARED_DISK = 65  # as NFS may, by default
_FIRST_POLL_SECONDS = 0.04
_LONGEST_POLL_SECONDS = 1


@dataclass(frozen=True, repr=False)
class Folder:
    """The files under `url`, named by paths relative to it.

    Transient failures of remote storage are retried, and any other failure is raised as a
    `StorageError`. Only the URL is pickled when a folder is sent to a worker.
    """

    url: str

    def __repr__(self) -> str:
        return redact(self.url)  # dask logs the arguments of a task that fails

    def __truediv__(self, name: str) -> "Folder":
        return Folder(join(self.url, name))

    def __reduce__(self) -> tuple[Any, ...]:
        return Folder, (self.url,)

    def read(self, name: str, start: int | None = None, end: int | None = None) -> bytes | None:
        """Return a file's content, or None if there is no such file.

        If `start` is given, only the slice `[start:end]` of the content is read.
        """
        byte_range = {} if start is None else {"start": start, "end": end}
        turn = _ARCHIVE_LOCK if is_archive(self.url) else contextlib.nullcontext()
        with turn, self._access(name) as (system, path):
            options = byte_range | _options_for_one_request(system)
            try:
                return bytes(with_retries(partial(system.cat_file, path, **options)))
            except Exception as error:
                if self._means_missing(error, system, name):
                    return None
                raise

    def read_awaited(self, name: str) -> bytes | None:
        """Return the content of a file that another machine has just written, waiting if need be.

        NFS remembers that a name was missing until it sees that the folder has changed. So on a
        disk the read is repeated, for as long as that memory can last, before None is returned.
        """
        content = self.read(name)
        if content is not None:
            return content
        with self._access(name) as (system, path):
            if not isinstance(system, LocalFileSystem):
                return None

        is_shared = _is_on_shared_disk(Path(path))
        timeout = _STALE_SECONDS_ON_SHARED_DISK if is_shared else _STALE_SECONDS_ON_ANY_DISK
        deadline = time.monotonic() + timeout
        wait = _FIRST_POLL_SECONDS
        while content is None and time.monotonic() < deadline:
            _refresh_parent_folder(Path(path))
            time.sleep(wait)
            wait = min(2 * wait, _LONGEST_POLL_SECONDS)
            content = self.read(name)
        return content

    def read_json(self, name: str) -> dict[str, Any]:
        """Return the table in a JSON file; it is empty if the file is missing or damaged."""
        try:
            return dict(json.loads(self.read(name) or b""))
        except (ValueError, TypeError):
            return {}

    def write(self, name: str, content: bytes | memoryview | list[bytes | memoryview]) -> None:
        """Write a file atomically, replacing any of that name. A list gives it in pieces."""
        pieces = content if isinstance(content, list) else [content]
        with self._access(name) as (system, path):
            if isinstance(system, LocalFileSystem):
                with write_atomically(Path(path)) as file:
                    file.writelines(pieces)
                    file.flush()
                    os.fsync(file.fileno())  # else a crash could leave the name but no data
            else:
                upload(system, path, b"".join(pieces))

    def create(self, name: str, content: bytes) -> bool:
        """Write a file unless it exists, and return whether it was written.

        Of several writers at once, exactly one succeeds.
        """
        with self._access(name) as (system, path):
            try:
                if isinstance(system, LocalFileSystem):
                    Path(path).parent.mkdir(parents=True, exist_ok=True)
                    with Path(path).open("xb") as file:
                        file.write(content)
                else:
                    upload(system, path, content, mode="create")
            except FileExistsError:
                return False
        return True

    def names(self, name: str = "") -> set[str]:
        """Return the names of the files and folders directly within the sub-folder `name`.

        Unfinished files are left out. A sub-folder that does not exist counts as empty.
        """
        with self._access(name) as (system, path), _suppress_if_missing():
            listing = with_retries(partial(system.ls, path, detail=False))
            paths = {entry.rstrip("/") for entry in listing}
            if paths == {path} and system.isfile(path):
                raise NotADirectoryError("this is a file, not a folder")
            children = (entry.rpartition("/")[2] for entry in paths - {path})
            return {child for child in children if not _UNFINISHED_FILE.fullmatch(child)}
        return set()

    def files(self) -> set[str]:
        """Return the relative paths of all files in the folder, at any depth."""
        return set(self._details())

    def holds(self, files: Mapping[str, bytes]) -> bool:
        """Return whether the folder has all these files, by relative path, with this content.

        A file is not read if its server lists the right MD5 sum as its ETag, as S3 mostly does.
        """
        details = self._details()
        if not files.keys() <= details.keys():
            return False
        etags = {name: str(details[name].get("ETag", "")).strip('"') for name in files}
        in_doubt = [name for name, content in files.items() if etags[name] != md5_sum(content)]
        return all(for_each(lambda name: self.read(name) == files[name], in_doubt))

    def remove(self, name: str) -> None:
        """Delete a file if it exists. No method of a folder deletes recursively."""
        with self._access(name) as (system, path), _suppress_if_missing():
            with_retries(partial(system.rm_file, path))

    def remove_if_empty(self, name: str) -> None:
        """Delete a sub-folder if it is empty. Object storage has no empty folders."""
        with self._access(name) as (system, path), contextlib.suppress(OSError):
            if isinstance(system, LocalFileSystem):
                os.rmdir(path)  # noqa: PTH106

    def remove_unfinished(self) -> None:
        """Delete the temporary files and the partial uploads that killed writers have left."""
        with self._access("") as (system, path):
            if isinstance(system, LocalFileSystem):
                for file in Path(path).rglob(".*.partial"):
                    if _UNFINISHED_FILE.fullmatch(file.name):
                        file.unlink(missing_ok=True)
            elif "s3" in system.protocol:
                with contextlib.suppress(Exception):  # it takes permissions of its own
                    _abort_multipart_uploads(system, path)

    def require_writable(self) -> None:
        """Raise an `InputError` if files cannot be written one by one at this kind of URL."""
        if _READ_ONLY_URL.match(without_caches(self.url)):
            raise InputError(
                f"{self} can only be read: xmodal does not write to archives or web servers. "
                "Give a folder on a disk, or in object storage such as s3://"
            )

    def prepare(self) -> None:
        """Make the folder or the bucket if need be, and check that a file can be written there.

        Raises an `InputError` if it cannot.
        """
        self.require_writable()
        probe = unfinished_file_name()
        try:
            self.write(probe, b"")
            self.remove(probe)
        except StorageError as error:
            raise InputError(str(error)) from None

    @contextlib.contextmanager
    def reporting(self) -> Iterator[None]:
        """Turn any failure but a `MemoryError` into a `StorageError` that names this folder."""
        try:
            yield
        except (MemoryError, StorageError):
            raise
        except Exception as error:
            # Remote file systems have no common exception, and theirs may contain credentials.
            cause = describe_failure(error)
            raise StorageError(redact(f"cannot use the store {self.url}: {cause}")) from None

    @contextlib.contextmanager
    def _access(self, name: str) -> Iterator[Location]:
        """Yield the location of `name`, and turn failures in the block into `StorageError`."""
        with self.reporting():
            system, root = self._archive_location if is_archive(self.url) else locate(self.url)
            if is_http(self.url):
                path = join(root, name) if name else root
            elif root:
                path = f"{root.rstrip('/')}/{name}".rstrip("/")
            else:  # as at the top of an archive
                path = name.strip("/")
            yield Location(system, path)

    def _details(self) -> dict[str, Mapping[str, Any]]:
        """Return what fsspec lists of each file in the folder, at any depth, by relative path."""
        if not self.names():  # S3 would be asked whether it is a file, which it may refuse to say
            return {}
        with self._access("") as (system, root), _suppress_if_missing():
            details = with_retries(partial(system.find, root, detail=True))
            return {path.removeprefix(f"{root}/"): entry for path, entry in details.items()}
        return {}

    @cached_property
    def _archive_location(self) -> Location:
        """The folder's location in an archive; cached, since opening one reads its whole index."""
        return locate(self.url)

    def _means_missing(self, error: Exception, system: AbstractFileSystem, name: str) -> bool:
        """Return whether the `error` from reading the file `name` means that it does not exist."""
        if is_missing(error) or isinstance(error, KeyError):
            return True
        if not is_access_denied(error):
            return False
        sub_folder, _, file_name = name.rpartition("/")
        # With credentials for a prefix only, S3 denies access to a missing file, but allows a list.
        if "s3" in system.protocol and file_name not in self.names(sub_folder):
            return True
        # So does a bucket behind a web server, and zarr asks for the metadata of both its formats.
        return is_http(self.url) and file_name in _ZARR_METADATA_FILES


def md5_sum(content: bytes) -> str:
    """Return the MD5 sum of a file's content, in hexadecimal. It guards against accidents only."""
    return hashlib.md5(content, usedforsecurity=False).hexdigest()


def for_each(request: Callable[[str], Result], names: Iterable[str]) -> list[Result]:
    """Return `request(name)` for each of many small files, making several requests at a time."""
    with ThreadPoolExecutor(_CONCURRENT_REQUESTS) as pool:
        return list(pool.map(request, names))


def _options_for_one_request(system: AbstractFileSystem) -> dict[str, Any]:
    """Return the options of `cat_file` that keep newer s3fs from first asking for a file's size."""
    if "s3" in system.protocol and "max_concurrency" in signature(system.cat_file).parameters:
        return {"max_concurrency": 1}
    return {}


@contextlib.contextmanager
def _suppress_if_missing() -> Iterator[None]:
    """Suppress a `FileNotFoundError`, unless it disguises another failure of remote storage."""
    try:
        yield
    except FileNotFoundError as error:
        if not is_missing(error):
            raise


def _refresh_parent_folder(path: Path) -> None:
    """Make NFS forget that `path` was missing, by changing the nearest folder that exists."""
    with contextlib.suppress(OSError):
        nearest_folder = next(parent for parent in path.parents if parent.is_dir())
        probe = nearest_folder / unfinished_file_name()
        probe.touch()
        probe.unlink()


def _is_on_shared_disk(path: Path) -> bool:
    """Return whether `path` is on a network file system, which other machines may mount too."""
    enclosing_mounts = [
        mount
        for mount in psutil.disk_partitions(True)
        if path.resolve().is_relative_to(mount.mountpoint)
    ]
    if not enclosing_mounts:
        return False
    innermost = max(enclosing_mounts, key=lambda mount: len(mount.mountpoint))
    return bool(_SHARED_DISK_TYPE.search(innermost.fstype))


def _abort_multipart_uploads(system: AbstractFileSystem, path: str) -> None:
    """Abort the unfinished uploads under an S3 prefix, which cost money but are not listed."""
    bucket, prefix, _ = system.split_path(path)
    response = system.call_s3(
        "list_multipart_uploads", Bucket=bucket, Prefix=f"{prefix}/".lstrip("/")
    )
    for unfinished in response.get("Uploads", ()):
        system.call_s3(
            "abort_multipart_upload",
            Bucket=bucket,
            Key=unfinished["Key"],
            UploadId=unfinished["UploadId"],
        )
