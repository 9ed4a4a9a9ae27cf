"""Requests to storage that may fail in passing, and what a failure means."""

import io
import itertools
import random
import re
import time
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

Result = TypeVar("Result")

_ATTEMPTS = 7
_FIRST_WAIT = 0.1  # seconds; each is twice the last, so that all add up to about 6
_LONGEST_WAIT = 30
_PASSING_STATUS = (408, 425, 429, 500, 502, 503, 504)
# Each library has exceptions of its own, and none is imported here.
_PASSING_NAME = re.compile(
    r"Connection|Timeout|Disconnect|Payload|IncompleteRead|ClientOSError|ResponseStreaming|"
    r"ServiceRe(?:quest|sponse)Error"
)
_LASTING_NAME = re.compile(r"SSL|Certificate|DNS")


def patiently(request: Callable[[], Result]) -> Result:
    """The result of a request, which is repeated with a back-off while it fails in passing."""
    for attempt in range(_ATTEMPTS - 1):
        try:
            return request()
        except Exception as error:
            if not is_passing(error):
                raise
            # Workers that were turned away together should not all come back together.
            wait = _FIRST_WAIT * 2**attempt * random.SystemRandom().uniform(0.75, 1.25)
            time.sleep(min(max(wait, _asked_wait(error)), _LONGEST_WAIT))
    return request()


def is_passing(error: BaseException) -> bool:
    """Whether the same request may well succeed in a moment."""
    if (status := status_of(error)) and status >= 400:
        return status in _PASSING_STATUS
    return bool(_PASSING_NAME.search(_kinds(error)) and not _LASTING_NAME.search(_kinds(error)))


def is_missing(error: BaseException) -> bool:
    """Whether there is no such file. fsspec says so of any failure over HTTP."""
    if not isinstance(error, FileNotFoundError):
        return False
    status = status_of(error)
    return status in (404, 410) if status else not _PASSING_NAME.search(_kinds(error))


def is_refusal(error: BaseException) -> bool:
    """Whether the credentials are missing, wrong or insufficient."""
    return status_of(error) in (401, 403) or isinstance(error, PermissionError)


def describe(error: BaseException) -> str:
    """The cause in words. They may hold credentials."""
    status = status_of(error)
    *_, root = _causes(error)
    shown = root if isinstance(error, FileNotFoundError) else error
    cause = f"{type(shown).__name__}: {shown}"
    if is_refusal(error):
        return f"access is refused ({cause}); check the credentials and the permissions"
    if is_passing(error):
        fault = f"the server answers with status {status}" if status else "the connection fails"
        return f"{fault}, {_ATTEMPTS} times in a row ({cause})"
    return cause


def status_of(error: BaseException) -> int | None:
    """The HTTP status behind an error, if there is one."""
    if "Payload" in _kinds(error):  # aiohttp gives 400 to an answer that is cut short
        return None
    for own in _causes(error):
        response = getattr(own, "response", None)
        answer = response.get("ResponseMetadata", {}) if isinstance(response, dict) else {}
        given = (getattr(own, name, None) for name in ("status", "status_code", "code"))
        for status in itertools.chain([answer.get("HTTPStatusCode")], given):
            if isinstance(status, int) and 100 <= status < 600:
                return status
    return None


class PatientFile(io.RawIOBase):
    """A remote file that is opened again, where it was, if a read fails in passing."""

    def __init__(self, opener: Callable[[], Any]) -> None:
        self._open, self._position = opener, 0
        self._file = patiently(opener)
        self.size: int | None = getattr(self._file, "size", None)

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        is_relative = whence == io.SEEK_CUR
        offset, whence = (self._position + offset, io.SEEK_SET) if is_relative else (offset, whence)
        self._file.seek(offset, whence)
        self._position = int(self._file.tell())
        return self._position

    def read(self, size: int | None = -1) -> bytes:
        attempts = iter(range(_ATTEMPTS))

        def attempt() -> bytes:
            if next(attempts):
                self._file.close()
                self._file = self._open()
                self._file.seek(self._position)
            return bytes(self._file.read(-1 if size is None else size))

        content = patiently(attempt)
        self._position += len(content)
        return content

    def readinto(self, buffer: Any) -> int:
        view = memoryview(buffer).cast("B")
        content = self.read(len(view))
        view[: len(content)] = content
        return len(content)

    def close(self) -> None:
        if hasattr(self, "_file"):
            self._file.close()
        super().close()


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        error = error.__cause__


def _kinds(error: BaseException) -> str:
    return " ".join(kind.__name__ for own in _causes(error) for kind in type(own).__mro__)


def _asked_wait(error: BaseException) -> float:
    for own in _causes(error):
        if str(asked := (getattr(own, "headers", None) or {}).get("Retry-After", "")).isdecimal():
            return float(asked)
    return 0
