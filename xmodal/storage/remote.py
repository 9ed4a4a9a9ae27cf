"""Retries of requests to remote storage, and the classification of their failures.

Every storage library has exceptions of its own, and none of those libraries is imported here.
A failure is recognised by its HTTP status, or else by the names of its exception classes.
"""

import io
import random
import re
import time
from collections.abc import Callable, Iterator
from http import HTTPStatus
from typing import Any, TypeVar

Result = TypeVar("Result")

_ATTEMPTS = 7
_FIRST_WAIT = 0.1  # seconds; each wait is twice the last, so that all add up to about 6 s
_LONGEST_WAIT = 30  # seconds

_TRANSIENT_STATUSES = (
    HTTPStatus.REQUEST_TIMEOUT,
    HTTPStatus.TOO_EARLY,
    HTTPStatus.TOO_MANY_REQUESTS,
    HTTPStatus.INTERNAL_SERVER_ERROR,
    HTTPStatus.BAD_GATEWAY,
    HTTPStatus.SERVICE_UNAVAILABLE,
    HTTPStatus.GATEWAY_TIMEOUT,
)
_TRANSIENT_CLASS_NAME = re.compile(
    r"""
      Connection | Timeout | Disconnect     # ConnectionResetError, ServerDisconnectedError
    | Payload | IncompleteRead              # an answer that breaks off: ClientPayloadError
    | ClientOSError                         # aiohttp
    | ResponseStreaming                     # botocore
    | ServiceRe (?: quest | sponse ) Error  # Azure
    """,
    re.VERBOSE,
)
# Connection errors that waiting does not cure, such as SSLCertVerificationError.
_PERMANENT_CLASS_NAME = re.compile(r"SSL|Certificate|DNS")


def with_retries(request: Callable[[], Result]) -> Result:
    """Return the result of `request()`, retrying on transient errors with exponential back-off.

    Any other error is raised at once, and so is the error of the last attempt.
    """
    for attempt in range(_ATTEMPTS - 1):
        try:
            return request()
        except Exception as error:
            if not is_transient(error):
                raise
            # Workers that were turned away together should not all come back together.
            jitter = random.SystemRandom().uniform(0.75, 1.25)
            back_off = _FIRST_WAIT * 2**attempt * jitter
            wait = max(back_off, _retry_after_seconds(error))
            time.sleep(min(wait, _LONGEST_WAIT))
    return request()


def is_transient(error: BaseException) -> bool:
    """Return whether the request that failed with `error` may well succeed in a moment."""
    status = http_status(error)
    if status is not None and status >= HTTPStatus.BAD_REQUEST:
        return status in _TRANSIENT_STATUSES
    class_names = _class_names(error)
    if _PERMANENT_CLASS_NAME.search(class_names):
        return False
    return bool(_TRANSIENT_CLASS_NAME.search(class_names))


def is_missing(error: BaseException) -> bool:
    """Return whether `error` really means that there is no such file.

    fsspec raises `FileNotFoundError` for any failure over HTTP, so its causes are examined too.
    """
    if not isinstance(error, FileNotFoundError):
        return False
    status = http_status(error)
    if status is not None:
        return status in (HTTPStatus.NOT_FOUND, HTTPStatus.GONE)
    return not _TRANSIENT_CLASS_NAME.search(_class_names(error))


def is_access_denied(error: BaseException) -> bool:
    """Return whether `error` means that the credentials are missing, wrong or insufficient."""
    if http_status(error) in (HTTPStatus.UNAUTHORIZED, HTTPStatus.FORBIDDEN):
        return True
    return isinstance(error, PermissionError)


def describe_failure(error: BaseException) -> str:
    """Return the cause of a failed request in words, which may contain credentials."""
    shown = error
    if isinstance(error, FileNotFoundError):  # fsspec's disguise for any failure over HTTP
        shown = list(_chain_of_causes(error))[-1]
    cause = f"{type(shown).__name__}: {shown}"
    if is_access_denied(error):
        return f"access is refused ({cause}); check the credentials and the permissions"
    if is_transient(error):
        status = http_status(error)
        fault = f"the server answers with status {status}" if status else "the connection fails"
        return f"{fault}, {_ATTEMPTS} times in a row ({cause})"
    return cause


def http_status(error: BaseException) -> int | None:
    """Return the HTTP status that `error` or one of its causes carries, or None."""
    if "Payload" in _class_names(error):  # aiohttp gives 400 to an answer that is cut short
        return None
    for cause in _chain_of_causes(error):
        for status in _status_attributes(cause):
            if isinstance(status, int) and 100 <= status < 600:
                return status
    return None


class RetryingFile(io.RawIOBase):
    """A remote file that is reopened at the same position if a read fails with a transient error.

    Parameters
    ----------
    opener
        A function that opens the file for reading, each time that it is called.
    """

    def __init__(self, opener: Callable[[], Any]) -> None:
        self._open = opener
        self._position = 0
        self._file = with_retries(opener)
        self.size: int | None = getattr(self._file, "size", None)

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        """Move to another position, and return that as an offset from the start."""
        if whence == io.SEEK_CUR:
            self._file.seek(self._position + offset, io.SEEK_SET)
        else:
            self._file.seek(offset, whence)
        self._position = int(self._file.tell())
        return self._position

    def read(self, size: int | None = -1) -> bytes:
        """Return up to `size` bytes, or all that remain if `size` is -1 or None."""
        is_retry = False

        def attempt() -> bytes:
            nonlocal is_retry
            if is_retry:
                self._reopen()
            is_retry = True
            return bytes(self._file.read(-1 if size is None else size))

        content = with_retries(attempt)
        self._position += len(content)
        return content

    def readinto(self, buffer: Any) -> int:
        """Fill the start of `buffer`, and return the number of bytes that were read."""
        view = memoryview(buffer).cast("B")
        content = self.read(len(view))
        view[: len(content)] = content
        return len(content)

    def close(self) -> None:
        if hasattr(self, "_file"):  # it is absent if the file could never be opened
            self._file.close()
        super().close()

    def _reopen(self) -> None:
        """Replace the underlying file with a fresh one, where the last successful read ended."""
        self._file.close()
        self._file = self._open()
        self._file.seek(self._position)


def _chain_of_causes(error: BaseException | None) -> Iterator[BaseException]:
    """Yield `error`, then the exception that it was raised from, and so on."""
    while error is not None:
        yield error
        error = error.__cause__


def _class_names(error: BaseException) -> str:
    """Return the names of the classes and base classes of `error` and its causes, as one text."""
    return " ".join(
        base.__name__ for cause in _chain_of_causes(error) for base in type(cause).__mro__
    )


def _status_attributes(error: BaseException) -> Iterator[object]:
    """Yield the attributes of `error` in which the storage libraries put an HTTP status."""
    response = getattr(error, "response", None)
    if isinstance(response, dict):  # botocore
        yield response.get("ResponseMetadata", {}).get("HTTPStatusCode")
    for name in ("status", "status_code", "code"):
        yield getattr(error, name, None)


def _retry_after_seconds(error: BaseException) -> float:
    """Return the wait that the server asks for in a Retry-After header, or 0 if there is none."""
    for cause in _chain_of_causes(error):
        headers = getattr(cause, "headers", None) or {}
        seconds = headers.get("Retry-After", "")
        if str(seconds).isdecimal():
            return float(seconds)
    return 0
