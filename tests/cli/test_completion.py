"""Completion follows the parser, and its scripts work in the shells that are installed."""

import os
import shutil
import subprocess
import sys

import pytest

from xmodal.cli.completion import SCRIPTS, candidates
from xmodal.cli.parser import make_parser


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("s", "status simulate schema"),
        ("--v", "--version"),
        ("run qu", "quick :files"),
        ("run --json qu", "quick :files"),
        ("run --store qu", ":files"),
        ("run --store = qu", ":files"),
        ("run --store x.zarr qu", "quick :files"),
        ("run quick --s", "--store --scheduler"),
        ("run quick --workers ", ""),
        ("status x.zarr ", "--help --json"),
        ("simulate quick --format ", "maps alms zarr"),
        ("catalog ", "copy intake"),
        ("catalog copy planck", "planck-forecast planck planck2013 planck2018"),
        ("catalog intake a b ", ":files"),
    ],
)
def test_candidates(line, expected):
    assert candidates(make_parser(), line.split(" ")) == expected.split()


ASKING = {
    "bash": 'COMP_WORDS=(xmodal status "{0}"); COMP_CWORD=2; _xmodal xmodal "{0}"; '
    'printf "%s\\n" "${{COMPREPLY[@]}}"',
    "fish": "complete -C 'xmodal status {0}'",
    # Its completion works only in a terminal, so its two builtins are stood in for.
    "zsh": "compadd() {{ print -l -- $@[2,-1] }}; _files() {{ print -l {0}* }}; "
    "words=(xmodal status {0}); CURRENT=3; _xmodal",
}


@pytest.mark.parametrize("shell", SCRIPTS)
def test_scripts(shell, tmp_path):
    if not shutil.which(shell):
        pytest.skip(f"{shell} is not installed")
    (tmp_path / "my store").touch()
    (program := tmp_path / "xmodal").write_text(f'#!/bin/sh\n"{sys.executable}" -m xmodal "$@"')
    program.chmod(0o755)
    environment = os.environ | {"PATH": f"{tmp_path}:{os.environ['PATH']}", "HOME": str(tmp_path)}
    for word, expected in ("--j", "--json"), ("my", "my store"):
        preamble = "compdef() {}" if shell == "zsh" else ""
        script = preamble + SCRIPTS[shell] + ASKING[shell].format(word)
        options = {"env": environment, "cwd": tmp_path, "text": True}
        assert subprocess.check_output([shell, "-c", script], **options).strip() == expected
