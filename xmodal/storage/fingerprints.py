"""Digests by which a store recognises an input file as one that it has seen before."""

import hashlib
import json
import re
import time
from collections.abc import Iterable, Mapping
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import parse_qsl, urlsplit

import numpy as np
from fsspec import AbstractFileSystem
from fsspec.implementations.local import LocalFileSystem

from xmodal.core.types import Arrays
from xmodal.storage.files import Origin, as_input_errors, open_stream, path_info
from xmodal.storage.folder import for_each
from xmodal.storage.local_cache import cached
from xmodal.storage.remote import is_missing, with_retries
from xmodal.storage.urls import join, locate, redact

LARGE_BYTES = 2**24
"""The size from which a local file's hash is cached, and a remote file is known by its metadata."""

_BLOCK_BYTES = 2**22
_SETTLED_NS = 2 * 10**9  # how long a local file must be unchanged before its hash is cached

# Entries of fsspec's `info` of a remote file.
_CHECKSUM_ENTRIES = ("md5Hash", "Content-MD5", "Digest")
_DATE_ENTRIES = ("Last-Modified", "LastModified")
_VERSION_ENTRIES = ("ETag", "etag", "crc32c", "generation", *_DATE_ENTRIES)

# The ETag of an S3 object that was uploaded in one part is its MD5 hash, perhaps in quotes.
_MD5_ETAG = re.compile(r'"?[0-9a-f]{32}"?')
_SIGNING_PARAMETER = re.compile(
    r"""
      x-amz-.* | x-goog-.*                      # X-Amz-Signature, X-Goog-Date
    | signature | expires | awsaccesskeyid      # S3's older signatures
    | key-pair-id | policy                      # CloudFront
    """,
    re.VERBOSE | re.IGNORECASE,
)
_AZURE_SIGNING_PARAMETERS = (
    *("sig", "se", "sp", "st", "sv", "sr", "spr", "sip"),
    *("skoid", "sktid", "skt", "ske", "sks", "skv"),
)


def fingerprint(url: str) -> str:
    """Return a digest of the content of a file or folder, regardless of its name and its dates.

    A large remote file is not downloaded. Unless its server gives a hash of the content, it is
    known by its version together with its URL, since a version is unique only at one URL.
    """
    with as_input_errors(Origin(url)):
        system, path = locate(url)
        if isinstance(system, LocalFileSystem):
            path = Path(path).resolve().as_posix()
        info = path_info(system, path)
        if info["type"] == "directory":
            return _folder_digest(system, path)
        return _file_digest(system, path, info)


def fingerprint_members(url: str, names: list[str]) -> str:
    """Return a digest of a folder that cannot be listed, from the `names` that it may contain.

    Names that do not exist are left out.
    """

    def digest_if_present(name: str) -> str:
        system, path = locate(join(url, name))
        try:
            return _file_digest(system, path, with_retries(partial(system.info, path)))
        except FileNotFoundError as error:
            if is_missing(error):
                return ""
            raise

    with as_input_errors(Origin(url)):
        return _combine_digests(names, for_each(digest_if_present, names))


def _folder_digest(system: AbstractFileSystem, folder: str) -> str:
    """Return a digest of the relative names and the contents of all files under `folder`."""
    info_by_path = with_retries(partial(system.find, folder, detail=True))
    paths = sorted(info_by_path)
    digests = for_each(lambda path: _file_digest(system, path, info_by_path[path]), paths)
    names = [path.removeprefix(folder).lstrip("/") for path in paths]
    return _combine_digests(names, digests)


def _combine_digests(names: Iterable[str], digests: Iterable[str]) -> str:
    """Hash the names and digests of several files into one. An empty digest marks a missing one."""
    present = [(name, digest) for name, digest in zip(names, digests, strict=True) if digest]
    return hashlib.sha256(json.dumps(present).encode()).hexdigest()


def _file_digest(system: AbstractFileSystem, path: str, info: Mapping[str, Any]) -> str:
    """Return the digest of one local or remote file, of which `info` is fsspec's metadata."""
    if isinstance(system, LocalFileSystem):
        return _local_file_digest(system, path)
    if (info.get("size") or 0) >= LARGE_BYTES:
        identity = _identity_from_metadata(system, path, info)
        if identity:
            return hashlib.sha256(f"{info['size']} {identity}".encode()).hexdigest()
    return with_retries(partial(_hash_content, system, path))


def _local_file_digest(system: LocalFileSystem, path: str) -> str:
    """Return the SHA-256 hash of a local file; for a large one it is cached until that changes."""
    stat = Path(path).stat()
    # A second change within one tick of the file system's clock would go unseen by the cache.
    has_just_changed = time.time_ns() - stat.st_ctime_ns < _SETTLED_NS
    if stat.st_size < LARGE_BYTES or has_just_changed:
        return _hash_content(system, path)

    def compute() -> Arrays:
        return {"digest": np.array(_hash_content(system, path))}

    state = {"file": [path, stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns, stat.st_ino]}
    return str(cached("fingerprint", state, compute)["digest"])


def _hash_content(system: AbstractFileSystem, path: str) -> str:
    """Read a whole file, and return its SHA-256 hash in hexadecimal."""
    hasher = hashlib.sha256()
    with open_stream(system, path) as file:
        while block := file.read(_BLOCK_BYTES):
            hasher.update(block)
    return hasher.hexdigest()


def _identity_from_metadata(system: AbstractFileSystem, path: str, info: Mapping[str, Any]) -> str:
    """Return text that identifies a remote file's content, from its server's metadata `info`.

    This is a checksum if the server gives one, or else the file's address with its version. It is
    empty if the metadata cannot be relied on to change whenever the content does.
    """
    etag = str(info.get("ETag", ""))
    if "s3" in system.protocol and _MD5_ETAG.fullmatch(etag):
        return etag
    for name in _CHECKSUM_ENTRIES:
        if info.get(name):
            return str(info[name])

    versions = {name: str(info[name]) for name in _VERSION_ENTRIES if info.get(name)}
    is_weak_etag = etag.startswith("W/")  # which need not follow the bytes
    has_only_dates = all(name in _DATE_ENTRIES for name in versions)  # only good to a second
    if is_weak_etag or has_only_dates:
        return ""
    return json.dumps([redact(path), urlsplit(path).username, _unsigned_query(path), versions])


def _unsigned_query(url: str) -> list[tuple[str, str]]:
    """Return the sorted (name, value) pairs in the query of `url`, without those that sign it.

    A query may choose the file, but its signature changes from one day to the next.
    """
    parameters = parse_qsl(urlsplit(url).query, keep_blank_values=True)
    is_signed_by_azure = "sig" in dict(parameters)

    def is_signing(name: str) -> bool:
        if is_signed_by_azure and name in _AZURE_SIGNING_PARAMETERS:
            return True
        return bool(_SIGNING_PARAMETER.fullmatch(name))

    return sorted((name, value) for name, value in parameters if not is_signing(name))
