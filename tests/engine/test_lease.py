import contextlib
import json
import os
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest

from xmodal.engine import lease
from xmodal.engine.lease import Lease, current_holder
from xmodal.errors import InputError, StorageError
from xmodal.storage.folder import Folder


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(lease, "HEARTBEAT", 0.1)
    return Folder(str(tmp_path / "lease"))


def pretend(folder, **keys):
    """Leave the lease file of some other run."""
    holder = {**Lease(folder).holder, "time": time.time(), **keys}
    folder.write("1", json.dumps(holder).encode())


def test_one_holder_at_a_time(folder):
    with Lease(folder) as first:
        assert str(os.getpid()) in current_holder(folder)
        with pytest.raises(InputError, match="in use by another run"), Lease(folder):
            pass
        first.confirm()
    assert current_holder(folder) is None
    with Lease(folder) as second:
        assert folder.names() == {str(second.number)} == {"2"}


def test_of_many_rivals_for_a_dead_lease_one_wins(folder, monkeypatch):
    monkeypatch.setattr(lease, "HEARTBEAT", 10)
    pretend(folder)
    together = threading.Barrier(8, timeout=60)

    def attempt(_):
        together.wait()
        with contextlib.suppress(InputError), Lease(folder):
            together.wait()
            return 1
        together.wait()
        return 0

    with ThreadPoolExecutor(8) as pool:
        assert sum(pool.map(attempt, range(8))) == 1


def test_a_rival_takes_over_between_two_looks_at_a_dead_lease(folder, monkeypatch):
    pretend(folder)
    read = Folder.read_json

    with contextlib.ExitStack() as stack:

        def read_and_be_overtaken(*arguments):
            holder = read(*arguments)
            monkeypatch.setattr(Folder, "read_json", read)
            stack.enter_context(Lease(folder))
            return holder

        monkeypatch.setattr(Folder, "read_json", read_and_be_overtaken)
        with pytest.raises(InputError, match="in use by another run"), Lease(folder):
            pass


def test_another_process_holds_it_until_it_is_killed_or_falls_silent(folder, monkeypatch):
    monkeypatch.setattr(lease, "HEARTBEAT", 100)
    with subprocess.Popen([sys.executable, "-S", "-c", "input()"], stdin=subprocess.PIPE) as other:
        alive = {"pid": other.pid, "started": psutil.Process(other.pid).create_time()}
        pretend(folder, **alive)
        with pytest.raises(InputError, match=f"process {other.pid}"), Lease(folder):
            pass
        for dead in ({"time": time.time() - 1000}, {"started": 0}):
            pretend(folder, **alive | dead)
            assert current_holder(folder) is None
        other.kill()
    pretend(folder, **alive)
    with Lease(folder) as taken:
        assert taken.number == 2


def test_a_holder_elsewhere_is_judged_by_its_heartbeat(folder, monkeypatch):
    said = []
    pretend(folder, machine="far", host="far")
    with monkeypatch.context() as patch:
        patch.setattr(time, "sleep", lambda _: pretend(folder, machine="far", host="far"))
        with pytest.raises(InputError, match="on far"), Lease(folder):
            pass
    with Lease(folder, said.append) as taken:
        assert taken.number == 2 and "on far is still alive" in said[0]


def test_the_holder_beats(folder):
    with Lease(folder):
        first = folder.read("1")
        assert any(time.sleep(0.05) or folder.read("1") != first for _ in range(1000))


@pytest.mark.parametrize("content", [b"", b'{"pid": ', b"[1]"])
def test_a_file_that_was_never_finished_holds_nothing(content, folder):
    folder.write("7", content)
    with Lease(folder) as taken:
        assert taken.number == 8


def test_a_request_that_is_sent_twice_still_wins(folder, monkeypatch):
    create = Folder.create
    monkeypatch.setattr(Folder, "create", lambda *given: create(*given) and create(*given))
    with Lease(folder) as taken:
        assert taken.number == 1


def test_a_holder_learns_that_it_was_replaced(folder):
    with Lease(folder) as old:
        folder.write("2", b"{}")
        with pytest.raises(StorageError, match="took over"):
            old.confirm()
