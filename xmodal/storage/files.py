"""Finding, reading and writing files at local paths and fsspec URLs, with errors that name them."""

import contextlib
import fnmatch
import glob
import gzip
import io
import os
import posixpath
import re
import shutil
import tempfile
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO, Generic, TypeVar, cast

from fsspec.implementations.local import LocalFileSystem

from xmodal.errors import InputError, StorageError
from xmodal.remarks import INPUT_CONVERTED, Level, Remark
from xmodal.storage.local_cache import write_atomically
from xmodal.storage.remote import (
    PatientFile,
    describe,
    is_missing,
    is_refusal,
    patiently,
    status_of,
)
from xmodal.storage.urls import HTTP, is_url, locate, redact

Values = TypeVar("Values")

GZIP_MAGIC = b"\x1f\x8b"
MAX_TABLE_BYTES = 2**28
"""Of a file that is read whole, as tables and analyses are."""

_READ_AHEAD = 2**20


@dataclass(frozen=True)
class Origin:
    """Where an input came from, for messages: its URL and its key in the analysis file.

    `notes` collects what is inferred or assumed while it is read.
    """

    url: str
    key: str = ""
    notes: list[Remark] = field(default_factory=list, compare=False)

    def error(self, cause: str) -> InputError:
        """The error to raise, naming the key and the file."""
        prefix = f"{self.key}: " if self.key else ""
        return InputError(redact(f"{prefix}{self.url}: {cause}"))

    def note(self, fact: str, *, code: str = "input") -> None:
        """Record what was inferred or assumed about the file. `code` is that of the `Remark`."""
        self._add(Level.NOTE, code, fact)

    def warn(self, fact: str, *, code: str = "input") -> None:
        """Record why the file may be misread. `code` is that of the `Remark`."""
        self._add(Level.WARNING, code, fact)

    def convert(self, fact: str, *, is_sure: bool = True) -> None:
        """Record why the values are not used as they are written; as a warning, if in doubt."""
        level = Level.NOTE if is_sure else Level.WARNING
        self._add(level, INPUT_CONVERTED, f"{fact} It is converted accordingly.")

    def option(self, name: str) -> str:
        """The full key of one of this input's options.

        Those of maps and a_ℓm sit beside the list of files: `data.units` for `data.maps`.
        """
        table = re.sub(r"\.(?:maps|alms)(?:\[\d+\])?$", "", self.key)
        return f"{table}.{name}" if table else name

    def _add(self, level: Level, code: str, fact: str) -> None:
        remark = Remark(level, code, redact(fact), posixpath.basename(redact(self.url)))
        if remark not in self.notes:
            self.notes.append(remark)


@dataclass(frozen=True)
class Noted(Generic[Values]):
    """What a reader has found, with the `notes` of its `Origin`."""

    values: Values
    notes: tuple[Remark, ...]


def expand(pattern: str) -> list[str]:
    """The files that a glob matches, with sim_2 before sim_10; a file's own name gives itself."""
    with reporting(Origin(pattern)):
        system, path = locate(pattern)
        try:
            path_info(system, path)
        except OSError as error:
            # Credentials for a prefix may be refused a name that does not exist.
            if not glob.has_magic(redact(pattern)) or not (is_missing(error) or is_refusal(error)):
                raise
        else:
            return [pattern]
        if isinstance(system, LocalFileSystem):
            folder = next(parent for parent in Path(path).parents if parent.is_dir())
            rest = str(Path(path).relative_to(folder))
            found = glob.glob(rest, root_dir=folder, recursive=True)  # noqa: PTH207 (skips dot files)
            protocol = "file://" if is_url(pattern) else ""
            matches = [f"{protocol}{folder / name}" for name in found]
        else:
            matches = [_with_path(pattern, path, match) for match in _remote_glob(system, path)]
    if not matches:
        raise Origin(pattern).error("no file matches this pattern; check the folder and the name")
    return sorted(matches, key=_natural_order)


def path_info(system: Any, path: str) -> dict[str, Any]:
    """fsspec's. S3 refuses to tell credentials for a prefix about a folder, but lists it."""
    try:
        return dict(patiently(partial(system.info, path)))
    except PermissionError:
        with contextlib.suppress(OSError):
            if "s3" in system.protocol and patiently(partial(system.ls, path)):
                return {"type": "directory"}
        raise


def _remote_glob(system: Any, path: str) -> list[str]:
    """On the web it goes folder by folder, since fsspec skips one that fails to answer."""
    if not path.startswith(HTTP) or "**" in path:
        return list(patiently(partial(system.glob, path)))
    parts = path.split("/")
    first = next(n for n, part in enumerate(parts) if glob.has_magic(part))
    found = ["/".join(parts[:first])]
    for depth, part in enumerate(parts[first:], first + 1):
        listed = (
            own for url in found for own in patiently(partial(system.ls, f"{url}/", detail=False))
        )
        kept = {own.rstrip("/") for own in listed if depth == len(parts) or own.endswith("/")}
        found = [own for own in kept if fnmatch.fnmatchcase(own.rpartition("/")[2], part)]
    return found


def _with_path(url: str, path: str, other: str) -> str:
    """`url` with `other` in place of its `path`, so that protocol, host and login are kept."""
    before, found, after = url.rpartition(path.lstrip("/"))
    if not found:
        return other if is_url(other) else f"{url.partition('://')[0]}://{other}"
    return before + other.lstrip("/") + after


def _natural_order(name: str) -> tuple[list[str | int], str]:
    parts = re.split(r"(\d+)", name)
    return [int(part) if index % 2 else part for index, part in enumerate(parts)], name


@contextlib.contextmanager
def open_binary(origin: Origin) -> Iterator[BinaryIO]:
    """The file, open for reading; a failure to open or read it becomes an `InputError`."""
    with reporting(origin):
        system, path = locate(origin.url)
        opener = partial(system.open, path, "rb", block_size=_READ_AHEAD)
        with opener() if isinstance(system, LocalFileSystem) else PatientFile(opener) as file:
            if not path.startswith(HTTP) or _serves_ranges(file):
                yield cast(BinaryIO, file)
                return
        with tempfile.TemporaryFile() as copy:
            patiently(partial(_download, system, path, copy))
            yield copy


def open_stream(system: Any, path: str) -> Any:
    """A file to read once from start to end, which a web server need not serve in ranges."""
    return system.open(path, "rb", **({"block_size": 0} if path.startswith(HTTP) else {}))


def _download(system: Any, path: str, copy: BinaryIO) -> None:
    copy.seek(0)
    with open_stream(system, path) as stream:
        shutil.copyfileobj(stream, copy)
    copy.seek(0)


def _serves_ranges(file: Any) -> bool:
    """Whether an HTTP server lets a reader seek."""
    try:
        file.seek(-1, os.SEEK_END)
        file.read(1)
        file.seek(0)
    except ValueError:
        return False
    return True


def read_unzipped(origin: Origin, most: int = MAX_TABLE_BYTES) -> bytes:
    """All of a file of at `most` so many bytes, decompressed if it is gzipped."""

    def read() -> bytes:
        with open_stream(system, path) as file:
            return _read_up_to(file, most)

    with reporting(origin):
        system, path = locate(origin.url)
        content = patiently(read)
        if content.startswith(GZIP_MAGIC) and len(content) <= most:
            content = _read_up_to(gzip.GzipFile(fileobj=io.BytesIO(content)), most)
    if len(content) > most:
        raise origin.error(f"it is larger than {most // 2**20} MiB, so it is not what belongs here")
    return content


def _read_up_to(file: Any, most: int) -> bytes:
    """Or somewhat more, if there is more."""
    content = bytearray()
    while len(content) <= most and (block := file.read(_READ_AHEAD)):
        content += block
    return bytes(content)


def write_bytes(url: str, content: bytes | memoryview) -> None:
    """Write a file so that a reader sees all of it or none; a name in .gz is gzipped."""
    if url.endswith(".gz"):
        content = gzip.compress(content, compresslevel=1, mtime=0)
    with reporting(Origin(url), action="written"):
        system, path = locate(url)
        if isinstance(system, LocalFileSystem):
            with write_atomically(Path(path)) as file:
                file.write(content)
        else:  # an object store shows an object only once it is whole
            upload(system, path, bytes(content))


def upload(system: Any, path: str, content: bytes, **options: Any) -> None:
    """Write to remote storage. The folder or the bucket is made only if it is missing."""
    if "s3" in system.protocol:  # in one request, since a killed upload in parts leaves them behind
        options["chunksize"] = max(min(len(content), 2**32), 2**26)
    send = partial(system.pipe_file, path, content, **options)
    try:
        patiently(send)
    except Exception as error:
        if not (is_missing(error) or status_of(error) == 404):
            raise
        with contextlib.suppress(FileExistsError):
            patiently(partial(system.mkdir, posixpath.dirname(path), create_parents=True))
        patiently(send)


@contextlib.contextmanager
def reporting(origin: Origin, *, action: str = "read") -> Iterator[None]:
    """Turn failures of storage into messages. They are not chained: they may hold credentials."""
    try:
        yield
    except (InputError, StorageError, MemoryError):
        raise
    except IsADirectoryError:
        raise origin.error("this is a folder; name a file") from None
    except (EOFError, zlib.error, gzip.BadGzipFile):
        raise origin.error("the gzipped file is cut short or damaged; copy it again") from None
    except Exception as error:
        if is_missing(error):
            raise origin.error("there is no such file; check the path") from None
        # Every remote file system has exceptions of its own, with no common base.
        if not isinstance(error, OSError) and not is_url(origin.url):
            raise
        raise origin.error(f"cannot be {action}: {describe(error)}") from None
