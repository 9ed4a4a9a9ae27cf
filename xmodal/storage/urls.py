"""Paths and fsspec URLs as text: classifying them, joining them, and hiding their secrets."""

import contextlib
import json
import os
import posixpath
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import fsspec
from fsspec import AbstractFileSystem

from xmodal.errors import InputError
from xmodal.storage.remote import with_retries

HTTP_PREFIXES = ("http://", "https://")

_PROTOCOL = re.compile(
    r"""
      (?: \w+ :: )* [A-Za-z] [\w+.-]+ ://                           # s3://, simplecache::s3://
    | (?: simplecache | filecache | blockcache | zip | tar ) ::     # the start of zip::maps.zip
    """,
    re.VERBOSE,
)
_CACHE_PREFIX = re.compile(
    r"""
    (?: ^ | (?<= :: ) )                                 # at the start of a link of the chain
    (?: simple | file | block ) cache (?: :// )? ::     # simplecache::, filecache://::
    """,
    re.VERBOSE,
)
_ARCHIVE_URL = re.compile(
    r"""
    (?P<protocol> zip | tar | libarchive )      # zip
    (?: :// (?P<member> [^:]* ) )?              # ://sims/a.fits
    (?P<container> :: .* )                      # ::s3://bucket/sims.zip
    """,
    re.VERBOSE,
)

_LOGIN = re.compile(
    r"""
    (?<= :// )
    (?: [^\s/@:]+ : (?! \d+ / ) [^\s]*      # me:pa/ss@, but not the port of host:8000/a@b.fits
      | [^\s/]+                             # token@
    ) @
    """,
    re.VERBOSE,
)
_URL_WITH_QUERY = re.compile(
    r"""
    (?P<address>
        https?:// [^\s?]*                   # https://host/a.fits
      | :// [^\s?]* (?= \? \S* = )          # outside HTTP, a ? with no = after it is a glob
    )
    \? [^\s'"]+?                            # ?X-Amz-Signature=abc
    (?= [:,.)]? (?: [\s'"] | $ ) )          # up to the punctuation of the surrounding message
    """,
    re.VERBOSE,
)
_SECRET_ASSIGNMENT = re.compile(
    r"""
    (?: (?<! [\w-] ) | (?<= %26 ) | (?<= %3F ) )    # at a word's start, or after an escaped & or ?
    (?P<name>                                       # sig=, AccountKey=, X-Amz-Signature%3D
        (?: sig | [\w-]* (?: signature | accountkey | accesskey | security-token ) )
        (?: = | %3D | ':[ ]' )
    )
    (?P<secret> [\w%+/=-]{6,}+ )
    (?! \. (?: fits? | gz | np[yz] | txt | dat | csv | zarr ) \b )  # sig=100000.fits is a file
    """,
    re.VERBOSE | re.IGNORECASE,
)
_SECRET_SETTING_NAME = re.compile(
    r"""
      SECRET | TOKEN | PASSW | CREDENTIAL | AUTH | CONNECTION_STRING | SAS  # AWS_SESSION_TOKEN
    | (?: ^ | _ ) KEY (?: _ID )? $                                          # key, AWS_ACCESS_KEY_ID
    """,
    re.VERBOSE | re.IGNORECASE,
)
_STORAGE_VARIABLE_PREFIXES = ("AWS_", "FSSPEC_", "AZURE_", "GOOGLE_", "GCS", "S3_", "HF_")
_SHORTEST_SECRET = 4  # characters
_SHORTEST_UNMISTAKABLE_SECRET = 12  # characters; a shorter one may be part of an innocent word


class Location(NamedTuple):
    """An fsspec file system, and a path within it."""

    system: AbstractFileSystem
    path: str


def is_url(text: str) -> bool:
    """Return whether `text` begins with a protocol, such as s3://, and so is not a plain path."""
    return bool(_PROTOCOL.match(text))


def without_caches(url: str) -> str:
    """Return `url` without prefixes such as `simplecache::`, which select fsspec's caches.

    Those caches are never used. They take a busy server for a missing file, and a download that
    broke off for a whole one.
    """
    return _CACHE_PREFIX.sub("", url)


def is_archive(url: str) -> bool:
    """Return whether `url` leads into a zip or tar file, as `zip://a.fits::maps.zip` does."""
    return bool(_ARCHIVE_URL.fullmatch(without_caches(url)))


def is_http(url: str) -> bool:
    """Return whether the files at `url` come straight from a web server."""
    return without_caches(url).startswith(HTTP_PREFIXES)


def locate(url: str) -> Location:
    """Return the file system that serves a URL or a local path, and the path as it spells it."""
    url = without_caches(url)
    if not is_url(url):
        # fsspec lists paths with forward slashes, on Windows too.
        return Location(fsspec.filesystem("file"), Path(url).expanduser().absolute().as_posix())
    system, path = with_retries(lambda: fsspec.core.url_to_fs(url, use_listings_cache=False))
    if is_archive(url):
        # fsspec lists an archive on first use, and meanwhile other threads find files missing.
        system.exists(path)
    return Location(system, path)


def join(url: str, name: str) -> str:
    """Return the URL of `name` in the folder `url`, which may be in an archive or have a query."""
    if archive := _ARCHIVE_URL.fullmatch(without_caches(url)):
        member = posixpath.join(archive["member"] or "", name)
        return f"{archive['protocol']}://{member}{archive['container']}"
    if is_http(url):
        folder, question_mark, query = url.partition("?")
        return f"{folder.rstrip('/')}/{name}{question_mark}{query}"
    return f"{url.rstrip('/')}/{name}"


def resolve(path: str | os.PathLike[str], base: str | os.PathLike[str]) -> str:
    """Return the absolute path or URL of `path`, taken relative to the folder or URL `base`."""
    path = os.fspath(path)
    base = os.fspath(base)
    if "\0" in path:
        raise InputError(f"{path!r} cannot name a file, as it holds a null character")
    if is_url(path):
        return path
    path = os.path.expanduser(path)  # noqa: PTH111 (pathlib raises for an unknown user)
    protocol = _PROTOCOL.match(base)
    if protocol and not Path(path).is_absolute():
        remote_folder = base[protocol.end() :]
        return protocol[0] + posixpath.normpath(posixpath.join(remote_folder, path))
    joined = (Path(base).expanduser() / path).absolute()
    if ".." in joined.parts:
        # ".." after a symbolic link leads out of the link's target, so it cannot just be cancelled.
        return str(joined.parent.resolve() / joined.name)
    return str(joined)


def redact(text: str) -> str:
    """Return `text` without credentials, so that it can be shown or stored.

    URLs lose their user names, passwords and queries. Signatures, and the secrets in the storage
    libraries' settings, become `***`.
    """
    text = _mask_configured_secrets(text)
    text = _remove_logins(text)
    text = _URL_WITH_QUERY.sub(r"\g<address>", text)
    return _SECRET_ASSIGNMENT.sub(r"\g<name>***", text)


def _mask_configured_secrets(text: str) -> str:
    """Replace each configured secret by `***`, longest first, since one may contain another."""
    for secret in sorted(_configured_secrets(), key=len, reverse=True):
        pattern = re.escape(secret)
        if len(secret) < _SHORTEST_UNMISTAKABLE_SECRET and secret.isalnum():
            pattern = rf"\b{pattern}\b"
        text = re.sub(pattern, "***", text)
    return text


def _remove_logins(text: str) -> str:
    """Remove `user@` and `user:password@` from the URLs in `text`."""
    for login in _LOGIN.findall(text):
        has_password = ":" in login
        # A library's message may repeat a password outside its URL.
        text = text.replace(login, "") if has_password else text.replace(f"://{login}", "://")
    return text


def _configured_secrets() -> Iterator[str]:
    """Yield the secrets in the storage libraries' environment variables and fsspec's settings."""
    for name, value in dict(os.environ).items():
        if name.startswith(_STORAGE_VARIABLE_PREFIXES):
            yield from _secrets_in_setting(name, value)
            with contextlib.suppress(ValueError):  # FSSPEC_<PROTOCOL> contains a JSON table
                yield from _secrets_in_setting(name, json.loads(value))
    yield from _secrets_in_setting("", dict(fsspec.config.conf))


def _secrets_in_setting(name: str, value: object) -> Iterator[str]:
    """Yield a setting's value if its name marks it as secret; search a table recursively.

    A value such as a connection string is followed by the keys and signatures within it.
    """
    if isinstance(value, dict):
        for inner_name, inner_value in value.items():
            yield from _secrets_in_setting(inner_name, inner_value)
        return
    if not isinstance(value, str) or len(value) < _SHORTEST_SECRET:
        return
    if _SECRET_SETTING_NAME.search(name):
        yield value
        for assignment in _SECRET_ASSIGNMENT.finditer(value):
            yield assignment["secret"]
