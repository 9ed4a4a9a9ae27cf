"""Compiled code is kept between processes, and never outlives a change to what it was made from."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from xmodal.core import jit

KERNEL = """
from xmodal.core.jit import kernel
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


def run(core: Path) -> str:
    """The kernel's two results, and how many specialisations had to be compiled."""
    environment = os.environ | {"NUMBA_CACHE_DIR": str(core / "compiled")}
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
