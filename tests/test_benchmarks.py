"""The benchmarks are too long to run here, but they must not fall behind the code."""

import ast
import importlib
from pathlib import Path

import pytest

SCRIPTS = sorted((Path(__file__).parent.parent / "benchmarks").glob("*.py"))


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda script: script.name)
def test_what_it_imports_from_xmodal_is_there(script):
    for node in ast.walk(ast.parse(script.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("xmodal"):
            module = importlib.import_module(node.module)
            for name in (own.name for own in node.names if not hasattr(module, own.name)):
                importlib.import_module(f"{node.module}.{name}")
