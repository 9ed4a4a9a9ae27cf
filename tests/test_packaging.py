"""What is declared of the package is true of it."""

import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.version import Version

import xmodal as xm

ROOT = Path(__file__).parent.parent
NEEDED = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]


def test_the_oldest_versions_that_are_tested_are_the_lower_bounds():
    pins = dict(re.findall(r"(\S+)==(\S+)", (ROOT / "constraints-oldest.txt").read_text()))
    for requirement in map(Requirement, NEEDED):
        (bound,) = requirement.specifier
        assert Version(bound.version) == Version(pins[requirement.name]), requirement


def test_the_source_imports_nothing_that_only_tests_install():
    for path in (ROOT / "xmodal").rglob("*.py"):
        text = path.read_text(encoding="utf-8")
        assert not re.search(r"^\s*(import|from) (healpy|pixell|jsonschema)", text, re.M), path


@pytest.mark.validation
def test_a_strict_type_checker_sees_every_public_name(tmp_path):
    pytest.importorskip("mypy")
    assert (ROOT / "xmodal/py.typed").exists()
    lines = ["import xmodal as xm", *(f"reveal_type(xm.{name})" for name in xm.__all__), "xm.rnu"]
    (tmp_path / "user.py").write_text("\n".join(lines))
    words = [sys.executable, "-m", "mypy", "--no-implicit-reexport", "--follow-imports=silent"]
    found = subprocess.run([*words, tmp_path / "user.py"], cwd=ROOT, capture_output=True, text=True)
    types = re.findall(r'Revealed type is "(.*)"', found.stdout)
    assert len(types) == len(xm.__all__) and "Any" not in types, found.stdout
    assert re.findall(r"error: (.*)", found.stdout)[0].startswith('Module has no attribute "rnu"')


def test_the_citation_names_this_release():
    release = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    assert f"\nversion: {release}\n" in (ROOT / "CITATION.cff").read_text()
    assert Version(release) > Version("0.1.0")  # which two earlier releases share
