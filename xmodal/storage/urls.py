"""Paths and fsspec URLs as text: joining them, and showing them without their secrets."""

import contextlib
import json
import os
import posixpath
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import fsspec

from xmodal.errors import InputError
from xmodal.storage.remote import patiently

HTTP = ("http://", "https://")

_URL = re.compile(r"(?:\w+::)*[A-Za-z][\w+.-]+://|(?:simplecache|filecache|blockcache|zip|tar)::")
# These take a busy server for a missing file, and a download that broke off for a whole one.
_CACHE = re.compile(r"(?:^|(?<=::))(?:simple|file|block)cache(?:://)?::")
_ARCHIVE = re.compile(r"(zip|tar|libarchive)(?:://([^:]*))?(::.*)")
# Outside HTTP, a question mark with no = after it is a glob.
_QUERY = re.compile(
    r"""(https?://[^\s?]*|://[^\s?]*(?=\?\S*=))\?[^\s'"]+?(?=[:,.)]?(?:[\s'"]|$))"""
)
_SECRET_NAME = re.compile(
    r"SECRET|TOKEN|PASSW|CREDENTIAL|AUTH|CONNECTION_STRING|SAS|(?:^|_)KEY(?:_ID)?$", re.I
)
_STORAGE_VARIABLE = re.compile(r"AWS_|FSSPEC_|AZURE_|GOOGLE_|GCS|S3_|HF_")
# A file may be called sig=100000.fits, so a value that an extension follows is no secret.
_SECRET_PAIR = re.compile(
    r"(?:(?<![\w-])|(?<=%26)|(?<=%3F))"
    r"((?:sig|[\w-]*(?:signature|accountkey|accesskey|security-token))(?:=|%3D|': '))"
    r"([\w%+/=-]{6,}+)(?!\.(?:fits?|gz|np[yz]|txt|dat|csv|zarr)\b)",
    re.I,
)


def is_url(text: str) -> bool:
    """Whether it names a protocol, rather than being a plain path."""
    return bool(_URL.match(text))


def uncached(url: str) -> str:
    """The URL without fsspec's caches, which are never used."""
    return _CACHE.sub("", url)


def is_archive(url: str) -> bool:
    """Whether it leads into a zip or tar file."""
    return bool(_ARCHIVE.fullmatch(uncached(url)))


def is_http(url: str) -> bool:
    """Whether its files come straight from a web server."""
    return uncached(url).startswith(HTTP)


def locate(url: str) -> tuple[Any, str]:
    """Its file system, and its path there."""
    if not is_url(url := uncached(url)):
        return fsspec.filesystem("file"), str(Path(url).expanduser().absolute())
    files, path = patiently(lambda: fsspec.core.url_to_fs(url, use_listings_cache=False))
    if is_archive(url):
        # fsspec lists an archive on first use, and meanwhile other threads find files missing.
        files.exists(path)
    return files, path


def join(url: str, name: str) -> str:
    """The URL of `name` in a folder, which may lie in an archive or have a signed query."""
    if archive := _ARCHIVE.fullmatch(uncached(url)):
        return f"{archive[1]}://{posixpath.join(archive[2] or '', name)}{archive[3]}"
    folder, mark, query = url.partition("?") if is_http(url) else (url, "", "")
    return f"{folder.rstrip('/')}/{name}{mark}{query}"


def resolve(path: str | os.PathLike[str], base: str | os.PathLike[str]) -> str:
    """The absolute path or URL of `path`, taken relative to the folder or URL `base`."""
    path, base = os.fspath(path), os.fspath(base)
    if "\0" in path:
        raise InputError(f"{path!r} cannot name a file, as it holds a null character")
    if is_url(path):
        return path
    path = os.path.expanduser(path)  # noqa: PTH111 (pathlib raises for an unknown user)
    if (protocol := _URL.match(base)) and not Path(path).is_absolute():
        return protocol[0] + posixpath.normpath(posixpath.join(base[protocol.end() :], path))
    joined = (Path(base).expanduser() / path).absolute()
    # ".." after a symbolic link leads out of the link's target, so it cannot just be cancelled.
    return str(joined.parent.resolve() / joined.name if ".." in joined.parts else joined)


def redact(text: str) -> str:
    """`text` without URLs' user names, passwords and queries, signatures, or secret settings."""
    for secret in sorted(_secrets(), key=len, reverse=True):
        edge = r"\b" if len(secret) < 12 and secret.isalnum() else ""  # may be part of a word
        text = re.sub(edge + re.escape(secret) + edge, "***", text)
    for login in re.findall(r"(?<=://)(?:[^\s/@:]+:(?!\d+/)[^\s]*|[^\s/]+)@", text):
        # A library's message may repeat a password outside its URL.
        text = text.replace(login, "") if ":" in login else text.replace(f"://{login}", "://")
    return _SECRET_PAIR.sub(r"\1***", _QUERY.sub(r"\1", text))


def _secrets() -> Iterator[str]:
    def search(name: str, value: Any) -> Iterator[str]:
        if isinstance(value, dict):
            for inner, item in value.items():
                yield from search(inner, item)
        elif isinstance(value, str) and len(value) >= 4 and _SECRET_NAME.search(name):
            yield value
            yield from (own for _, own in _SECRET_PAIR.findall(value) if len(own) >= 4)

    for name, value in dict(os.environ).items():
        if _STORAGE_VARIABLE.match(name):
            yield from search(name, value)
            with contextlib.suppress(ValueError):
                yield from search(name, json.loads(value))
    yield from search("", dict(fsspec.config.conf))
