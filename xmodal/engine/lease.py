"""One writer at a time for a store, on any file system, with no clean-up after a crash.

The holder is whoever made the highest-numbered file in the lease folder. It rewrites that file as
a heartbeat. A run takes over from a holder that has died by creating the next number, which only
one can do.

The file holds the JSON of `Lease.holder` with the "time" of the latest heartbeat, or just
`{"released": true}`. One that is missing or half written reads as an empty record.
"""

import contextlib
import enum
import json
import os
import socket
import threading
import time
import uuid
from collections.abc import Callable, Mapping
from typing import Any, Self

import psutil

from xmodal.errors import InputError, StorageError
from xmodal.storage.folder import Folder

HEARTBEAT = 10.0  # seconds
MISSED_HEARTBEATS = 6  # after which a holder is taken to be dead

_POLLS_PER_HEARTBEAT = 20
_POLLS_OF_EMPTY_FILE = 3
_LONG_AGO = 900.0  # seconds, beyond any disagreement between clocks
_START_TIME_TOLERANCE = 2  # seconds; a process that started at another time has only the same id

_TOKENS_IN_THIS_PROCESS: set[str] = set()


class _Holder(enum.Enum):
    """What one look at a lease file says of its holder."""

    ALIVE = enum.auto()
    DEAD = enum.auto()
    UNKNOWN = enum.auto()  # only its heartbeat can tell


class Lease:
    """Holds `folder` during a `with` block, or raises `InputError` if another run does.

    `say` shows a line of progress.

    Attributes
    ----------
    number
        The name of this run's file in the folder, once it holds the lease.
    token
        A random text that tells this run from any other, even in the same process.
    holder
        The record by which others find out whether this run is alive.
    """

    def __init__(self, folder: Folder, say: Callable[[str], None] = lambda _: None) -> None:
        self.folder = folder
        self.number = 0
        self.token = uuid.uuid4().hex
        self.holder = {
            "host": socket.gethostname(),
            "machine": _process_namespace(),
            "pid": os.getpid(),
            "started": psutil.Process().create_time(),
            "token": self.token,
        }
        self._say = say
        self._stop = threading.Event()
        self._heartbeat = threading.Thread(target=self._renew_until_stopped, daemon=True)

    def __enter__(self) -> Self:
        _TOKENS_IN_THIS_PROCESS.add(self.token)
        try:
            self._acquire()
        except BaseException:
            _TOKENS_IN_THIS_PROCESS.discard(self.token)
            raise
        self._heartbeat.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stop.set()
        self._heartbeat.join()
        _TOKENS_IN_THIS_PROCESS.discard(self.token)
        # The file stays, so that numbers never repeat.
        with contextlib.suppress(StorageError):
            self.folder.write(str(self.number), b'{"released": true}')

    def confirm(self) -> None:
        """Make sure that no other run has taken over, before anything is deleted or replaced."""
        if _highest_number(self.folder) != self.number:
            raise StorageError("another run took over the store while this one was unresponsive")

    def _acquire(self) -> None:
        """Create the next file once the latest holder is dead; start again if a rival is first."""
        while True:
            previous = _highest_number(self.folder)
            if previous:
                self._require_dead(str(previous))
            if self._create(str(previous + 1)) and _highest_number(self.folder) == previous + 1:
                break
        self.number = previous + 1
        if previous:
            self.folder.remove(str(previous))

    def _create(self, name: str) -> bool:
        """Try to create the lease file `name`, and return whether it is now this run's."""
        # A request that was sent twice finds the file that it has just made.
        return self.folder.create(name, self._record()) or is_held(self.folder, name, self.token)

    def _require_dead(self, name: str) -> None:
        """Raise an `InputError` if the holder of the file `name` is alive, watching if need be."""
        earlier = self.folder.read_json(name)
        for poll in range(_POLLS_PER_HEARTBEAT * MISSED_HEARTBEATS):
            record = self.folder.read_json(name)
            state = _judge_holder(record)
            if state is _Holder.DEAD:
                return
            was_renewed = earlier and record and record != earlier
            if state is _Holder.ALIVE or was_renewed:
                raise InputError(
                    f"the store is in use by another run ({_describe_holder(record)}); wait for it "
                    "to end, or choose another store"
                )
            # An empty file is one that its maker is writing, or died before it could; or a rival
            # has taken over and removed it.
            if not record and poll + 1 >= _POLLS_OF_EMPTY_FILE:
                return
            if record and poll == 0:
                self._say(f"Waiting to see whether the run on {record['host']} is still alive")
            earlier = record
            time.sleep(HEARTBEAT / _POLLS_PER_HEARTBEAT)

    def _record(self) -> bytes:
        return json.dumps({**self.holder, "time": time.time()}).encode()

    def _renew_until_stopped(self) -> None:
        while not self._stop.wait(HEARTBEAT):
            with contextlib.suppress(StorageError):
                self.folder.write(str(self.number), self._record())


def is_held(folder: Folder, name: str, token: str) -> bool:
    """Return whether the lease file `name`, as this machine sees it, has the run's `token`."""
    return bool(folder.read_awaited(name)) and folder.read_json(name).get("token") == token


def current_holder(folder: Folder) -> str | None:
    """Describe the run that seems to hold the lease, without waiting; None if there is none."""
    record = folder.read_json(str(_highest_number(folder)))
    state = _judge_holder(record)
    if state is _Holder.DEAD:
        return None
    is_recent = time.time() - record.get("time", 0) < MISSED_HEARTBEATS * HEARTBEAT
    return _describe_holder(record) if state is _Holder.ALIVE or is_recent else None


def _describe_holder(record: Mapping[str, Any]) -> str:
    return f"process {record['pid']} on {record['host']}"


def _highest_number(folder: Folder) -> int:
    return max((int(name) for name in folder.names() if name.isdigit()), default=0)


def _process_namespace() -> str:
    """Return a name shared by processes that can see each other; containers may share a host."""
    with contextlib.suppress(OSError):
        return f"{socket.gethostname()} {os.readlink('/proc/self/ns/pid')}"  # noqa: PTH115
    return socket.gethostname()


def _judge_holder(record: Mapping[str, Any]) -> _Holder:
    """Tell from one reading of a lease file whether its holder still runs."""
    if record.get("released"):
        return _Holder.DEAD
    silence = time.time() - record.get("time", time.time())
    if record.get("machine") != _process_namespace():
        return _Holder.DEAD if silence > _LONG_AGO else _Holder.UNKNOWN

    if record["pid"] == os.getpid():
        is_alive = record["token"] in _TOKENS_IN_THIS_PROCESS
    elif silence > MISSED_HEARTBEATS * HEARTBEAT:
        is_alive = False  # as when a notebook lives on, but could not give the lease back
    else:
        is_alive = _is_running(record["pid"], record["started"])
    return _Holder.ALIVE if is_alive else _Holder.DEAD


def _is_running(pid: int, start_time: float) -> bool:
    """Return whether the process with this id and this time of starting is still running."""
    try:
        process = psutil.Process(pid)
        is_same = abs(process.create_time() - start_time) < _START_TIME_TOLERANCE
        return is_same and process.status() != psutil.STATUS_ZOMBIE
    except psutil.Error:
        return False
