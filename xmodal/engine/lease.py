"""One writer at a time for a store, on any file system, with no clean-up after a crash.

The holder is whoever made the highest-numbered file in the lease folder. It rewrites that file as
a heartbeat. A run takes over from a holder that has died by creating the next number, which only
one can do.
"""

import contextlib
import json
import os
import socket
import threading
import time
import uuid
from collections.abc import Callable
from typing import Any, Self

import psutil

from xmodal.errors import InputError, StorageError
from xmodal.storage.folder import Folder

HEARTBEAT = 10.0  # seconds
PATIENCE = 6  # heartbeats that a holder on another machine may miss
_LONG_AGO = 900.0  # seconds, beyond any disagreement between clocks

_HELD_HERE: set[str] = set()


class Lease:
    """Holds `folder` during a `with` block, or raises `InputError` if another run does."""

    def __init__(self, folder: Folder, say: Callable[[str], None] = lambda _: None) -> None:
        self.folder, self.say, self.number = folder, say, 0
        self.token = uuid.uuid4().hex
        self.holder = {
            "host": socket.gethostname(),
            "machine": _machine(),
            "pid": os.getpid(),
            "started": psutil.Process().create_time(),
            "token": self.token,
        }
        self._stop = threading.Event()
        self._heart = threading.Thread(target=self._beat, daemon=True)

    def __enter__(self) -> Self:
        _HELD_HERE.add(self.token)
        try:
            self._acquire()
        except BaseException:
            _HELD_HERE.discard(self.token)
            raise
        self._heart.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stop.set()
        self._heart.join()
        _HELD_HERE.discard(self.token)
        # The file stays, so that numbers never repeat.
        with contextlib.suppress(StorageError):
            self.folder.write(str(self.number), b'{"released": true}')

    def confirm(self) -> None:
        """Make sure that no other run has taken over, before anything is deleted or replaced."""
        if _highest(self.folder) != self.number:
            raise StorageError("another run took over the store while this one was unresponsive")

    def _acquire(self) -> None:
        while True:
            last = _highest(self.folder)
            if last:
                self._wait_until_dead(str(last))
            # A request that was sent twice finds the file that it has just made.
            name = str(last + 1)
            made = self.folder.create(name, self._content()) or is_held(
                self.folder, name, self.token
            )
            if made and _highest(self.folder) == last + 1:
                break
        self.number = last + 1
        if last:
            self.folder.remove(str(last))

    def _wait_until_dead(self, name: str) -> None:
        seen = self.folder.read_json(name)
        for tick in range(20 * PATIENCE):
            holder = self.folder.read_json(name)
            alive = _is_alive(holder)
            if alive or (alive is None and seen and holder and holder != seen):
                raise InputError(
                    f"the store is in use by another run (process {holder['pid']} on "
                    f"{holder['host']}); wait for it to end, or choose another store"
                )
            # An empty file is one that its maker is writing, or died before it could; or a rival
            # has taken over and removed it.
            if alive is False or (not holder and tick >= 2):
                return
            if holder and not tick:
                self.say(f"Waiting to see whether the run on {holder['host']} is still alive")
            seen = holder
            time.sleep(HEARTBEAT / 20)

    def _content(self) -> bytes:
        return json.dumps({**self.holder, "time": time.time()}).encode()

    def _beat(self) -> None:
        while not self._stop.wait(HEARTBEAT):
            with contextlib.suppress(StorageError):
                self.folder.write(str(self.number), self._content())


def is_held(folder: Folder, name: str, token: str) -> bool:
    """Whether the lease file `name`, as this machine sees it, belongs to the run with `token`."""
    return bool(folder.read_awaited(name)) and folder.read_json(name).get("token") == token


def current_holder(folder: Folder) -> str | None:
    """Who seems to hold the lease."""
    holder = folder.read_json(str(_highest(folder)))
    alive = _is_alive(holder)
    if alive or (alive is None and time.time() - holder.get("time", 0) < PATIENCE * HEARTBEAT):
        return f"process {holder['pid']} on {holder['host']}"
    return None


def _highest(folder: Folder) -> int:
    return max((int(name) for name in folder.names() if name.isdigit()), default=0)


def _machine() -> str:
    """What processes share if they can see each other: containers may share a host name."""
    with contextlib.suppress(OSError):
        return f"{socket.gethostname()} {os.readlink('/proc/self/ns/pid')}"  # noqa: PTH115
    return socket.gethostname()


def _is_alive(holder: dict[str, Any]) -> bool | None:
    """Whether the holder still runs; None where only its heartbeat can tell."""
    if holder.get("released"):
        return False
    silence = time.time() - holder.get("time", time.time())
    if holder.get("machine") != _machine():
        return False if silence > _LONG_AGO else None
    if holder["pid"] == os.getpid():
        return holder["token"] in _HELD_HERE
    if silence > PATIENCE * HEARTBEAT:  # as when a notebook could not give the lease back
        return False
    try:
        process = psutil.Process(holder["pid"])
        same = abs(process.create_time() - holder["started"]) < 2
        return same and process.status() != psutil.STATUS_ZOMBIE
    except psutil.Error:
        return False
