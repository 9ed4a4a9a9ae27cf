"""Compiled code is kept between processes, and never outlives a change to what it was made from."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numba
import pytest
from numba.core import caching

from xmodal import user_cache
from xmodal.core.compiled import jit, kernel_cache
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
    package = tmp_path / "xmodal"
    folder = package / "core"
    shutil.copytree(
        Path(jit.__file__).parent, folder / "compiled", ignore=shutil.ignore_patterns("__pycache__")
    )
    shutil.copy(user_cache.__file__, package)
    (package / "__init__.py").touch()
    (folder / "__init__.py").touch()
    (folder / "outer.py").write_text(KERNEL)
    (folder / "middle.py").write_text("from xmodal.core.inner import FACTOR")
    (folder / "inner.py").write_text("FACTOR = 2")
    return folder


def run(core: Path, **settings) -> str:
    """Run the kernel in a new process. Return its two results, and how often it was compiled."""
    environment = os.environ | {"NUMBA_CACHE_DIR": str(core / "kernels"), **settings}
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
    first, _ = (core / "kernels").rglob("*.nb?")
    first.write_bytes(first.read_bytes()[:100])
    assert run(core) == "2 1.0 1"
    content = bytearray(first.read_bytes())
    content[len(content) // 2] ^= 1
    first.write_bytes(content)
    assert run(core) == "2 1.0 1"


def test_each_kind_of_processor_has_a_folder_of_its_own(core):
    assert [run(core), run(core, NUMBA_CPU_NAME="generic")] == ["2 1.0 2"] * 2
    folders = list((core / "kernels").iterdir())
    assert [len(list(folder.rglob("*.nbc"))) for folder in folders] == [2, 2]


def test_kernels_run_where_nothing_can_be_written(core):
    for folder in (core, core.parent):
        (folder / "__pycache__").touch()  # a file in a folder's place stops even root
    nowhere = dict.fromkeys(
        ["NUMBA_CACHE_DIR", "XMODAL_CACHE", "HOME", "XDG_CACHE_HOME"], os.devnull
    )
    assert run(core, **nowhere) == "2 1.0 2"
    elsewhere = nowhere | {"XMODAL_CACHE": str(core / "cache")}
    assert [run(core, **elsewhere) for _ in range(2)] == ["2 1.0 2", "2 1.0 0"]


def doubled(x):
    return 2 * x


def count_compilations() -> int:
    """Make and call a kernel twice, as two processes would, and return how often it is compiled."""
    compilations = 0
    for _ in range(2):
        compiled = jit.kernel(doubled)
        assert compiled(21) == 42
        compilations += len(compiled.stats.cache_misses)
    return compilations


@pytest.fixture
def empty_cache(tmp_path, monkeypatch):
    """An empty folder that new kernels use as their cache."""
    monkeypatch.setattr(jit, "cache_folder", lambda: tmp_path)
    return tmp_path


def fail(*args, **kwargs):
    raise RuntimeError("numba has changed")


def test_the_installed_numba_is_cached(empty_cache):
    """The fallback is silent, so this is the test that notices a change in numba."""
    assert count_compilations() == 1
    assert len(list(empty_cache.rglob("*.nbc"))) == 1


@pytest.mark.parametrize("name", ["FunctionCache", "IndexDataCacheFile"])
def test_kernels_run_if_a_cache_class_cannot_be_imported(empty_cache, monkeypatch, name):
    monkeypatch.delattr(caching, name)
    monkeypatch.delitem(sys.modules, kernel_cache.__name__)
    assert count_compilations() == 2


@pytest.mark.parametrize("name", ["FunctionCache", "IndexDataCacheFile"])
def test_kernels_run_if_a_cache_class_takes_other_arguments(empty_cache, monkeypatch, name):
    monkeypatch.setattr(getattr(caching, name), "__init__", lambda self, *, new_argument: None)
    usual_folder = vars(numba.config)["CACHE_DIR"]
    assert count_compilations() == 2
    assert vars(numba.config)["CACHE_DIR"] == usual_folder


@pytest.mark.parametrize(
    ("name", "attribute"),
    [
        ("FunctionCache", "_impl"),
        ("FunctionCache", "_cache_file"),
        ("FunctionCache", "_cache_path"),
        ("IndexDataCacheFile", "_source_stamp"),
        ("IndexDataCacheFile", "_version"),
    ],
)
def test_kernels_run_if_an_attribute_is_renamed(empty_cache, monkeypatch, name, attribute):
    cache_class = getattr(caching, name)
    construct = cache_class.__init__

    def construct_and_rename(self, *args, **kwargs):
        construct(self, *args, **kwargs)
        self.renamed = vars(self).pop(attribute)

    monkeypatch.setattr(cache_class, "__init__", construct_and_rename)
    assert count_compilations() == 2


@pytest.mark.parametrize("method", ["load_overload", "save_overload"])
def test_kernels_run_if_a_method_is_removed(empty_cache, monkeypatch, method):
    for base in caching.FunctionCache.__mro__:
        if method in vars(base):
            monkeypatch.delattr(base, method)
    assert count_compilations() == 2
    assert not list(empty_cache.rglob("*.nbc"))


@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("FunctionCache", "load_overload"),
        ("FunctionCache", "save_overload"),
        ("IndexDataCacheFile", "_load_data"),
        ("IndexDataCacheFile", "_save_data"),
    ],
)
def test_kernels_run_if_loading_or_saving_raises(empty_cache, monkeypatch, name, method):
    monkeypatch.setattr(getattr(caching, name), method, fail)
    assert count_compilations() == 2


@pytest.mark.parametrize("precision", ["single", "double"])
def test_a_kernel_that_gives_a_wrong_answer_is_caught(monkeypatch, precision):
    checks = known_answers.check_cubic_form.__wrapped__, known_answers.check_transforms.__wrapped__
    for check in checks:
        check(precision)
    right = cubic.sum_over_rings
    monkeypatch.setattr(cubic, "sum_over_rings", lambda *args: 1.001 * right(*args))
    monkeypatch.setattr(Belt, "add_quadrature", lambda *_: None)
    for check in checks:
        with pytest.raises(OSError, match="wrong answer on this machine"):
            check(precision)
