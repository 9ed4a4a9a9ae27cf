"""Imports point one way, and the public names stay what they were."""

import ast
import inspect
import subprocess
import sys
from pathlib import Path

import pytest

import xmodal as xm

PACKAGE = Path(xm.__file__).parent
BELOW = {
    "core": set(),
    "theory": {"core"},
    "modal": {"core", "theory"},
    "sky": {"core", "theory"},
    "io": {"core", "theory"},
    "view": {"core", "theory", "modal", "sky", "io"},
    "pipeline": {"core", "theory", "modal", "sky", "io", "view"},
}
NOT_IN_CORE = {"xarray", "dask", "distributed", "zarr", "fsspec", "healpy", "astropy", "camb"}


def imports(layer):
    for path in (PACKAGE / layer).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from ((path, alias.name) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                assert not node.level, f"{path} has a relative import"
                yield from ((path, f"{node.module}.{alias.name}") for alias in node.names)


def test_every_layer_is_listed():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(BELOW)


@pytest.mark.parametrize("layer", BELOW)
def test_imports_point_downwards(layer):
    for path, name in imports(layer):
        top, second, *_ = f"{name}.".split(".")
        assert top != "xmodal" or second in {layer, "errors", *BELOW[layer]}, f"{path}: {name}"
        assert layer != "core" or top not in NOT_IN_CORE, f"{path}: {name}"


def test_the_command_line_starts_without_the_numerical_libraries():
    code = "import sys, xmodal.cli; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


RELEASED = {
    "run": "analysis store overwrite scheduler workers progress",
    "open_store": "store",
    "load_spectra": "analysis",
    "load_templates": "analysis form",
    "load_maps": "analysis table",
    "make_basis": "spectra bispectra kind size correlation edges parity",
    "project": "bispectra basis projection",
    "simulate": "basis count seed templates inject",
    "measure": "alm basis simulations precision",
    "estimate": "beta templates",
    "reconstruct": "beta basis form",
    "gaussianity": "beta basis",
    "summary": "tree",
}


def test_released_functions_keep_their_arguments():
    """Names may be added here, and never changed or taken away."""
    assert set(xm.__all__) == {*RELEASED, "InputError", "plot"}
    for name, arguments in RELEASED.items():
        found = list(inspect.signature(getattr(xm, name)).parameters)
        assert found[: len(arguments.split())] == arguments.split()
