"""Compiled code is kept between processes, and never outlives a change to what it was made from."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from xmodal.core.compiled import jit
from xmodal.core.cubic import form as cubic
from xmodal.core.cubic import known_answers
from xmodal.core.sht.belt import Belt

KERNEL = """
from xmodal.core.compiled.jit import kernel
from xmodal.core import (
    middle,
)

@kernel
def scaled(x):
    return middle.FACTOR * x
"""
RUN = """
from xmodal.core.outer import scaled
print(scaled(1), scaled(0.5), len(scaled.stats.cache_misses))
"""


@pytest.fixture
def core(tmp_path):
    """A package with the real `jit`, and a kernel whose constant lies two imports away."""
    (folder := tmp_path / "xmodal" / "core").mkdir(parents=True)
    shutil.copy(jit.__file__, folder)
    for name, text in {
        "../__init__": "",
        "__init__": "",
        "outer": KERNEL,
        "middle": "from xmodal.core.inner import FACTOR",
        "inner": "FACTOR = 2",
    }.items():
        (folder / f"{name}.py").write_text(text)
    return folder


def run(core: Path, **settings) -> str:
    """The kernel's two results, and how many specialisations had to be compiled."""
    environment = os.environ | {"NUMBA_CACHE_DIR": str(core / "compiled"), **settings}
    options = {"cwd": core.parents[1], "env": environment, "text": True}
    return subprocess.check_output([sys.executable, "-B", "-c", RUN], **options).strip()


def test_compiled_code_follows_the_content_of_its_sources(core):
    assert run(core) == "2 1.0 2"
    for path in core.glob("*.py"):  # as a new checkout would
        os.utime(path, (1e9, 1e9))
    (core / "unrelated.py").write_text("FACTOR = 5")
    assert run(core) == "2 1.0 0"
    (core / "inner.py").write_text("FACTOR = 3")
    os.utime(core / "inner.py", (1e9, 1e9))
    assert run(core) == "3 1.5 2"


def test_each_specialisation_is_a_file_by_itself_and_damage_only_costs_time(core):
    run(core)
    first, _ = (core / "compiled").rglob("*.nb?")
    first.write_bytes(first.read_bytes()[:100])
    assert run(core) == "2 1.0 1"
    content = bytearray(first.read_bytes())
    content[len(content) // 2] ^= 1
    first.write_bytes(content)
    assert run(core) == "2 1.0 1"


def test_each_kind_of_processor_has_a_folder_of_its_own(core):
    assert [run(core), run(core, NUMBA_CPU_NAME="generic")] == ["2 1.0 2"] * 2
    folders = list((core / "compiled").iterdir())
    assert [len(list(own.rglob("*.nbc"))) for own in folders] == [2, 2]


def test_kernels_run_where_nothing_can_be_written(core):
    for folder in (core, core.parent):
        (folder / "__pycache__").touch()  # a file in a folder's place stops even root
    nowhere = dict.fromkeys(
        ["NUMBA_CACHE_DIR", "XMODAL_CACHE", "HOME", "XDG_CACHE_HOME"], os.devnull
    )
    assert run(core, **nowhere) == "2 1.0 2"
    elsewhere = nowhere | {"XMODAL_CACHE": str(core / "cache")}
    assert [run(core, **elsewhere) for _ in range(2)] == ["2 1.0 2", "2 1.0 0"]


@pytest.mark.parametrize("precision", ["single", "double"])
def test_a_kernel_that_gives_a_wrong_answer_is_caught(monkeypatch, precision):
    checks = known_answers.check_cubic_form.__wrapped__, known_answers.check_transforms.__wrapped__
    for check in checks:
        check(precision)
    right = cubic.sum_over_rings
    monkeypatch.setattr(cubic, "sum_over_rings", lambda *own: 1.001 * right(*own))
    monkeypatch.setattr(Belt, "add_quadrature", lambda *_: None)
    for check in checks:
        with pytest.raises(OSError, match="wrong answer on this machine"):
            check(precision)
