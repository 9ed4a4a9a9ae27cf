"""Local paths and fsspec URLs: finding, opening and fingerprinting them without leaking secrets."""

import contextlib
import glob
import gzip
import hashlib
import json
import os
import posixpath
import re
import shutil
import tempfile
import time
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, BinaryIO, Generic, TypeVar

import fsspec
import numpy as np
from fsspec.implementations.local import LocalFileSystem

from xmodal.errors import CONVERTED, InputError, as_warning
from xmodal.theory.cache import cached, write_atomically

Values = TypeVar("Values")

GZIP_MAGIC = b"\x1f\x8b"
LARGE_BYTES = 2**24
"""Above this size a file's hash is remembered, or the server's checksum stands in for it."""

_READ_AHEAD = 2**20
_SETTLED_NS = 2 * 10**9
_CHECKSUMS = ("ETag", "etag", "md5Hash", "crc32c", "Content-MD5", "Digest")
_HTTP = ("http://", "https://")
_URL = re.compile(r"(?:\w+::)*[A-Za-z][\w+.-]+://")
# Outside HTTP, a question mark with no = after it is a glob.
_QUERY = re.compile(
    r"""(https?://[^\s?]*|://[^\s?]*(?=\?\S*=))\?[^\s'"]+?(?=[:,.)]?(?:[\s'"]|$))"""
)
_SECRET_NAME = re.compile(r"SECRET|TOKEN|PASSW|CREDENTIAL|AUTH|(?:^|_)KEY(?:_ID)?$", re.I)
_STORAGE_VARIABLE = re.compile(r"AWS_|FSSPEC_|AZURE_|GOOGLE_|GCS|S3_|HF_")


@dataclass(frozen=True)
class Origin:
    """Where an input came from, for messages: its URL and its key in the analysis file.

    `notes` collects what is inferred or assumed while it is read.
    """

    url: str
    key: str = ""
    notes: list[str] = field(default_factory=list, compare=False)

    def error(self, cause: str) -> InputError:
        """The error to raise, naming the key and the file."""
        prefix = f"{self.key}: " if self.key else ""
        return InputError(redact(f"{prefix}{self.url}: {cause}"))

    def note(self, fact: str) -> None:
        """Add a sentence to `notes`, naming the file, unless it is there already."""
        self._add(self._sentence(fact))

    def warn(self, fact: str) -> None:
        """The same, marked as a warning."""
        self._add(as_warning(self._sentence(fact)))

    def convert(self, fact: str, *, is_sure: bool = True) -> None:
        """Say why the values are not used as they are written."""
        (self.note if is_sure else self.warn)(f"{fact} {CONVERTED}")

    def option(self, name: str) -> str:
        """The full key of one of this input's options.

        Those of maps and a_ℓm sit beside the list of files: `data.units` for `data.maps`.
        """
        table = re.sub(r"\.(?:maps|alms)(?:\[\d+\])?$", "", self.key)
        return f"{table}.{name}" if table else name

    def _sentence(self, fact: str) -> str:
        return f"{posixpath.basename(redact(self.url))}: {redact(fact)}"

    def _add(self, sentence: str) -> None:
        if sentence not in self.notes:
            self.notes.append(sentence)


@dataclass(frozen=True)
class Noted(Generic[Values]):
    """What a reader has found, with the `notes` of its `Origin`."""

    values: Values
    notes: tuple[str, ...]


def redact(text: str) -> str:
    """`text` without URLs' user names, passwords and queries, or secrets from the environment."""
    for secret in sorted(_secrets(), key=len, reverse=True):
        edge = r"\b" if len(secret) < 12 and secret.isalnum() else ""  # may be part of a word
        text = re.sub(edge + re.escape(secret) + edge, "***", text)
    for login in re.findall(r"(?<=://)(?:[^\s/@:]+:(?!\d+/)[^\s]*|[^\s/]+)@", text):
        # A library's message may repeat a password outside its URL.
        text = text.replace(login, "") if ":" in login else text.replace(f"://{login}", "://")
    return _QUERY.sub(r"\1", text)


def _secrets() -> Iterator[str]:
    def search(name: str, value: Any) -> Iterator[str]:
        if isinstance(value, dict):
            for inner, item in value.items():
                yield from search(inner, item)
        elif isinstance(value, str) and len(value) >= 4 and _SECRET_NAME.search(name):
            yield value

    for name, value in dict(os.environ).items():
        if _STORAGE_VARIABLE.match(name):
            yield from search(name, value)
            with contextlib.suppress(ValueError):
                yield from search(name, json.loads(value))


def resolve(path: str | os.PathLike[str], base: str | os.PathLike[str]) -> str:
    """The absolute path or URL of `path`, taken relative to the folder or URL `base`."""
    path, base = os.fspath(path), os.fspath(base)
    if _URL.match(path):
        return path
    path = os.path.expanduser(path)  # noqa: PTH111 (pathlib raises for an unknown user)
    if (protocol := _URL.match(base)) and not Path(path).is_absolute():
        return protocol[0] + posixpath.normpath(posixpath.join(base[protocol.end() :], path))
    joined = (Path(base).expanduser() / path).absolute()
    # ".." after a symbolic link leads out of the link's target, so it cannot just be cancelled.
    return str(joined.parent.resolve() / joined.name if ".." in joined.parts else joined)


def expand(pattern: str) -> list[str]:
    """The files that a glob matches, with sim_2 before sim_10; a file's own name gives itself."""
    with _reporting(Origin(pattern)):
        system, path = _locate(pattern)
        if system.exists(path):
            return [pattern]
        if not glob.has_magic(redact(pattern)):
            raise FileNotFoundError(pattern)
        if isinstance(system, LocalFileSystem):
            folder = next(parent for parent in Path(path).parents if parent.is_dir())
            rest = str(Path(path).relative_to(folder))
            found = glob.glob(rest, root_dir=folder, recursive=True)  # noqa: PTH207 (skips dot files)
            protocol = "file://" if _URL.match(pattern) else ""
            matches = [f"{protocol}{folder / name}" for name in found]
        else:
            matches = [_with_path(pattern, path, match) for match in system.glob(path)]
    if not matches:
        raise Origin(pattern).error("no file matches this pattern; check the folder and the name")
    return sorted(matches, key=_natural_order)


def _with_path(url: str, path: str, other: str) -> str:
    """`url` with `other` in place of its `path`, so that protocol, host and login are kept."""
    before, found, after = url.rpartition(path.lstrip("/"))
    if not found:
        return other if _URL.match(other) else f"{url.partition('://')[0]}://{other}"
    return before + other.lstrip("/") + after


def _natural_order(name: str) -> tuple[list[str | int], str]:
    parts = re.split(r"(\d+)", name)
    return [int(part) if index % 2 else part for index, part in enumerate(parts)], name


@contextlib.contextmanager
def open_binary(origin: Origin) -> Iterator[BinaryIO]:
    """The file, open for reading; a failure to open or read it becomes an `InputError`."""
    with _reporting(origin):
        system, path = _locate(origin.url)
        with system.open(path, "rb", block_size=_READ_AHEAD) as file:
            if not path.startswith(_HTTP) or _serves_ranges(file):
                yield file
                return
        with tempfile.TemporaryFile() as copy, system.open(path, "rb", block_size=0) as stream:
            shutil.copyfileobj(stream, copy)
            copy.seek(0)
            yield copy


def _serves_ranges(file: Any) -> bool:
    """Whether an HTTP server lets a reader seek."""
    try:
        file.seek(-1, os.SEEK_END)
        file.read(1)
        file.seek(0)
    except ValueError:
        return False
    return True


def read_unzipped(origin: Origin) -> bytes:
    """All of a file, decompressed if it is gzipped."""
    with _reporting(origin):
        system, path = _locate(origin.url)
        content = bytes(system.cat_file(path))
        return gzip.decompress(content) if content.startswith(GZIP_MAGIC) else content


def write_bytes(url: str, content: bytes | memoryview) -> None:
    """Write a file so that a reader sees all of it or none; a name in .gz is gzipped."""
    if url.endswith(".gz"):
        content = gzip.compress(content, compresslevel=1, mtime=0)
    with _reporting(Origin(url), action="written"):
        system, path = _locate(url)
        if isinstance(system, LocalFileSystem):
            with write_atomically(Path(path)) as file:
                file.write(content)
        else:  # an object store shows an object only once it is whole
            system.pipe_file(path, bytes(content))


def fingerprint(url: str) -> str:
    """A digest that follows the content of a file or folder, not its name or its dates."""
    with _reporting(Origin(url)):
        system, path = _locate(url)
        if isinstance(system, LocalFileSystem):
            path = str(Path(path).resolve())
        info = system.info(path)
        if info["type"] != "directory":
            return _file_digest(system, path, info)
        members = sorted(system.find(path, detail=True).items())
        digests = [
            (name.removeprefix(path).lstrip("/"), _file_digest(system, name, details))
            for name, details in members
        ]
        return hashlib.sha256(json.dumps(digests).encode()).hexdigest()


def _file_digest(system: Any, path: str, info: dict[str, Any]) -> str:
    def digest() -> str:
        content = hashlib.sha256()
        streamed = {"block_size": 0} if path.startswith(_HTTP) else {}
        with system.open(path, "rb", **streamed) as file:
            while block := file.read(2**22):
                content.update(block)
        return content.hexdigest()

    if isinstance(system, LocalFileSystem):
        stat = Path(path).stat()
        # A second change within one tick of the file system's clock would go unseen.
        if stat.st_size < LARGE_BYTES or time.time_ns() - stat.st_ctime_ns < _SETTLED_NS:
            return digest()
        state = {"file": [path, stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns, stat.st_ino]}
        return str(cached("fingerprint", state, lambda: {"digest": np.array(digest())})["digest"])
    checksum = next((info[name] for name in _CHECKSUMS if info.get(name)), None)
    if checksum is None or (info.get("size") or 0) < LARGE_BYTES:
        return digest()
    return hashlib.sha256(f"{info['size']} {checksum}".encode()).hexdigest()


def _locate(url: str) -> tuple[Any, str]:
    if _URL.match(url):
        return fsspec.core.url_to_fs(url, use_listings_cache=False)
    return fsspec.filesystem("file"), str(Path(url).expanduser().absolute())


@contextlib.contextmanager
def _reporting(origin: Origin, *, action: str = "read") -> Iterator[None]:
    """Turn failures of storage into messages. They are not chained: they may hold credentials."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except FileNotFoundError:
        raise origin.error("there is no such file; check the path") from None
    except IsADirectoryError:
        raise origin.error("this is a folder; name a file") from None
    except (EOFError, zlib.error, gzip.BadGzipFile):
        raise origin.error("the gzipped file is cut short or damaged; copy it again") from None
    except Exception as error:
        # Every remote file system has exceptions of its own, with no common base.
        if not isinstance(error, OSError) and not _URL.match(origin.url):
            raise
        raise origin.error(f"cannot be {action} ({type(error).__name__}: {error})") from None
