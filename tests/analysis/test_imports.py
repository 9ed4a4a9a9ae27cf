"""Each user's file gets the modules that lie beside it, as they are when it is loaded."""

import importlib
import os
import pickle
import shutil
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from xmodal.analysis.functions import load_function
from xmodal.errors import InputError

# Ways for the function `f` to import a value: its file's text, and the file that holds the value.
LAYOUTS = {
    "module": ("import helper\ndef f(): return helper.VALUE", "helper.py"),
    "name": ("from helper import VALUE\ndef f(): return VALUE", "helper.py"),
    "lazy": ("def f():\n  import helper\n  return helper.VALUE", "helper.py"),
    "indirect": ("import outer\ndef f(): return outer.value()", "helper.py"),
    "package": ("from kit import inner\ndef f(): return inner.VALUE", "kit/inner.py"),
    "relative": ("import kit\ndef f(): return kit.value()", "kit/inner.py"),
    "namespace": ("import bare.inner\ndef f(): return bare.inner.VALUE", "bare/inner.py"),
    "by name": (
        "import importlib\nm = importlib.import_module('helper')\ndef f(): return m.VALUE",
        "helper.py",
    ),
    "lazily by name": (
        "import importlib\ndef f(): return importlib.import_module('helper').VALUE",
        "helper.py",
    ),
    "added folder": (
        "import os, sys\nsys.path.append(os.path.dirname(__file__) + '/../lib')\n"
        "import helper\ndef f(): return helper.VALUE",
        "../lib/helper.py",
    ),
}
layouts = pytest.mark.parametrize("layout", LAYOUTS)


def load(root, layout, value):
    """Write a user's files with this `value`, and load their function."""
    text, holder = LAYOUTS[layout]
    folder = root / "code"
    files = {
        "mine.py": text,
        "outer.py": "def value():\n  from helper import VALUE\n  return VALUE",
        "kit/__init__.py": "def value():\n  from .inner import VALUE\n  return VALUE",
        holder: f"VALUE = {value}",
    }
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(content)
        os.utime(folder / name, (1e9, 1e9))  # so that cached bytecode would pass for fresh
    return load_function("mine.py:f", str(folder), key="mine")


@pytest.fixture(autouse=True)
def session(monkeypatch):
    """A process that caches bytecode, and forgets the modules that a test imports itself."""
    monkeypatch.setattr(sys, "dont_write_bytecode", False)
    yield
    for name in ("helper", "outer"):
        sys.modules.pop(name, None)


@layouts
def test_two_folders_keep_their_own_modules(tmp_path, layout):
    path = list(sys.path)
    first = load(tmp_path / "a", layout, 1)
    second = load(tmp_path / "b", layout, 2)
    assert [first(), second(), first(), second()] == [1, 2, 1, 2]
    assert sys.path == path and not {"helper", "kit", "kit.inner", "bare"} & set(sys.modules)


@layouts
def test_an_edit_is_seen_by_the_next_load_alone(tmp_path, layout):
    before = load(tmp_path, layout, 1)
    assert before() == 1
    after = load(tmp_path, layout, 2)
    assert [after(), before(), after()] == [2, 1, 2]


def test_a_missing_module_is_not_taken_from_another_folder(tmp_path):
    load(tmp_path, "module", 1)
    (tmp_path / "mine.py").write_text(LAYOUTS["module"][0])
    with pytest.raises(InputError, match="No module named 'helper'"):
        load_function("mine.py:f", str(tmp_path), key="mine")


@pytest.mark.parametrize("layout", ["module", "lazy", "indirect", "by name"])
def test_the_session_keeps_its_module_and_shares_it_until_it_is_edited(
    tmp_path, monkeypatch, layout
):
    load(tmp_path / "a", layout, 1)
    monkeypatch.syspath_prepend(tmp_path / "a" / "code")
    helper = importlib.import_module("helper")
    helper.VALUE = 5
    assert load(tmp_path / "a", layout, 1)() == 5
    assert load(tmp_path / "b", layout, 2)() == 2
    assert load(tmp_path / "a", layout, 3)() == 3
    assert sys.modules["helper"] is helper and helper.VALUE == 5


def test_a_library_is_not_displaced_by_a_file_of_its_name(tmp_path):
    for name in ("pickle", "xmodal"):
        (tmp_path / f"{name}.py").write_text("raise RuntimeError")
    (tmp_path / "mine.py").write_text("import pickle, xmodal\ndef f(): return pickle, xmodal")
    assert load_function("mine.py:f", str(tmp_path), key="")() == (pickle, sys.modules["xmodal"])


def test_functions_that_run_at_once_import_their_own_modules(tmp_path):
    text = "def f(meet):\n  meet()\n  import helper\n  meet()\n  return helper.VALUE"
    functions = []
    for value in range(3):
        load(tmp_path / str(value), "lazy", value)
        (tmp_path / str(value) / "code" / "mine.py").write_text(text)
        functions.append(load_function(f"{value}/code/mine.py:f", str(tmp_path), key=""))
    barrier = threading.Barrier(3, timeout=20)
    with ThreadPoolExecutor(3) as pool:
        for _ in range(20):
            assert list(pool.map(lambda function: function(barrier.wait), functions)) == [0, 1, 2]


def test_a_worker_needs_none_of_the_files(tmp_path):
    names = [*LAYOUTS, *LAYOUTS]
    functions = [load(tmp_path / "all" / str(n), name, n) for n, name in enumerate(names)]
    expected = [function() for function in functions]
    shutil.rmtree(tmp_path / "all")
    script = "import pickle, sys\nprint([f() for f in pickle.load(sys.stdin.buffer)])"
    printed = subprocess.check_output([sys.executable, "-c", script], input=pickle.dumps(functions))
    assert printed.decode().strip() == str(expected) == str(list(range(len(names))))
