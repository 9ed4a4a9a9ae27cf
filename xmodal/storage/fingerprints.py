"""Digests by which a store knows that a file is the one that it has seen before."""

import hashlib
import json
import re
import time
from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import parse_qsl, urlsplit

import numpy as np
from fsspec.implementations.local import LocalFileSystem

from xmodal.storage.files import Origin, open_stream, path_info, reporting
from xmodal.storage.folder import for_each
from xmodal.storage.local_cache import cached
from xmodal.storage.remote import is_missing, patiently
from xmodal.storage.urls import join, locate, redact

LARGE_BYTES = 2**24
"""Above this size a file's hash is remembered, or what its server says of it stands in."""

_SETTLED_NS = 2 * 10**9
_OF_CONTENT = ("md5Hash", "Content-MD5", "Digest")
_OF_VERSION = ("ETag", "etag", "crc32c", "generation", "Last-Modified", "LastModified")
_SIGNING = re.compile(
    r"x-amz-.*|x-goog-.*|signature|expires|awsaccesskeyid|key-pair-id|policy", re.I
)
_OF_AZURE = {
    "sig",
    "se",
    "sp",
    "st",
    "sv",
    "sr",
    "spr",
    "sip",
    "skoid",
    "sktid",
    "skt",
    "ske",
    "sks",
    "skv",
}


def fingerprint(url: str) -> str:
    """A digest that follows the content of a file or folder, not its name or its dates.

    A large remote file is not fetched. Unless its server gives a hash of the content, it is known
    by its URL and its version, which is unique only there.
    """
    with reporting(Origin(url)):
        system, path = locate(url)
        if isinstance(system, LocalFileSystem):
            path = str(Path(path).resolve())
        info = path_info(system, path)
        if info["type"] != "directory":
            return _file_digest(system, path, info)
        members = patiently(partial(system.find, path, detail=True))
        digests = for_each(lambda name: _file_digest(system, name, members[name]), sorted(members))
        names = (name.removeprefix(path).lstrip("/") for name in sorted(members))
        return _combined(names, digests)


def fingerprint_members(url: str, names: list[str]) -> str:
    """The same for a folder that cannot be listed, from the files that it may hold."""

    def digest(name: str) -> str:
        system, path = locate(join(url, name))
        try:
            return _file_digest(system, path, patiently(partial(system.info, path)))
        except FileNotFoundError as error:
            if is_missing(error):
                return ""
            raise

    with reporting(Origin(url)):
        return _combined(names, for_each(digest, names))


def _combined(names: Iterable[str], digests: Iterable[str]) -> str:
    pairs = [own for own in zip(names, digests, strict=True) if own[1]]
    return hashlib.sha256(json.dumps(pairs).encode()).hexdigest()


def _file_digest(system: Any, path: str, info: dict[str, Any]) -> str:
    def digest() -> str:
        content = hashlib.sha256()
        with open_stream(system, path) as file:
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
    if (info.get("size") or 0) < LARGE_BYTES or not (said := _servers_word(system, path, info)):
        return patiently(digest)
    return hashlib.sha256(f"{info['size']} {said}".encode()).hexdigest()


def _servers_word(system: Any, path: str, info: dict[str, Any]) -> str:
    tag = str(info.get("ETag", ""))
    if "s3" in system.protocol and re.fullmatch(r'"?[0-9a-f]{32}"?', tag):  # MD5, in one part
        return tag
    if checksum := next((info[name] for name in _OF_CONTENT if info.get(name)), None):
        return str(checksum)
    versions = {name: str(info[name]) for name in _OF_VERSION if info.get(name)}
    # A date is only good to a second, and a weak tag need not follow the bytes.
    if tag.startswith("W/") or not versions.keys() - {"Last-Modified", "LastModified"}:
        return ""
    # A query may choose the file, but its signature changes from one day to the next.
    pairs = parse_qsl(urlsplit(path).query, keep_blank_values=True)
    signing = _OF_AZURE if "sig" in dict(pairs) else ()
    query = [own for own in pairs if not (own[0] in signing or _SIGNING.fullmatch(own[0]))]
    return json.dumps([redact(path), urlsplit(path).username, sorted(query), versions])
