"""The cosmology in a CAMB parameter file, as CAMB itself reads it.

CAMB's Fortran takes only local files of plain text, and stops the whole process at any fault. So
it is given copies of the files, in a process of its own.
"""

import contextlib
import os
import pickle
import posixpath
import re
import subprocess
import sys
import tempfile
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

from xmodal.errors import InputError
from xmodal.io.text import read_text
from xmodal.storage.files import Origin
from xmodal.storage.urls import resolve
from xmodal.theory.camb_arguments import arguments_of

_MAX_INCLUDE_DEPTH = 8
_TIMEOUT_SECONDS = 300
_LONGEST_COMPLAINT = 300  # characters

_READING_PROGRAM = """
import pathlib, pickle, camb
model = camb.read_ini("main.ini", no_validate=True)
pathlib.Path("model.pickle").write_bytes(pickle.dumps(model))
"""
# CAMB insists on these settings of its output, but xmodal makes its own.
_OUTPUT_SETTINGS = """
get_scalar_cls = T
get_transfer = F
l_max_scalar = 2000
l_max_tensor = 600
transfer_kmax = 2
transfer_k_per_logint = 0
transfer_num_redshifts = 1
"""
# CAMB stops if a file lacks any of these. Such a file is read again with them, and then gives only
# the arguments that it states, so that the others are the defaults of `camb.set_params`.
_STAND_IN_SETTINGS = {
    "ombh2": "0.022",
    "omch2": "0.12",
    "omnuh2": "0.000645",
    "omk": "0",
    "massless_neutrinos": "2.044",
    "massive_neutrinos": "1",
    "reionization": "T",
    "re_use_optical_depth": "T",
    "re_optical_depth": "0.05",
    "scalar_spectral_index": "0.96",
    "initial_ratio": "0",
    "tensor_spectral_index": "0",
}
_SETTING_OF_ARGUMENT = {
    "ombh2": "ombh2",
    "omch2": "omch2",
    "omk": "omk",
    "YHe": "helium_fraction",
    "nnu": "massless_neutrinos",
    "mnu": "omnuh2",
    "num_massive_neutrinos": "omnuh2",
    "tau": "re_optical_depth",
    "As": "scalar_amp",
    "ns": "scalar_spectral_index",
    "r": "initial_ratio",
    "parameterization": "initial_ratio",
    "nt": "tensor_spectral_index",
}
_MISSING_SETTING = re.compile(r"key not found|Must have one of|is missing")  # in CAMB's complaint

_INCLUDE_LINE = re.compile(
    r"(?P<kind> DEFAULT | INCLUDE ) \( (?P<file> [^)]* ) \)  # DEFAULT(base.ini)", re.VERBOSE
)
_SETTING_LINE = re.compile(
    r"""
    (?P<name> \w+ ) (?: \(1\) )?            # hubble, scalar_amp(1)
    \s* = \s*
    (?P<value> [^\s#!] [^#!]* )             # 67.4, up to any comment
    """,
    re.VERBOSE,
)
_LOGICAL_WORD = re.compile(
    r"\.? (?: (?P<true> t | true | yes ) | f | false | no ) \.?", re.X | re.I
)
# What Fortran and Python print when they stop, besides the cause.
_STOP_NOISE = re.compile(
    r"""
    Error[ ]termination (?s: .* )                   # and a backtrace
    | Traceback[ ]\( (?s: .* ) \n [\w.]+ Error:     # up to the exception's message
    | (?: ERROR[ ] )? STOP
    | ^ (?: Note:[ ]The[ ]following | At[ ]line ) .*
    """,
    re.VERBOSE | re.MULTILINE,
)
# The cause of each complaint that names no setting. A table of w is all that CAMB opens itself.
_CAUSES = {
    "File not found|class with splines": "use_tabulated_w = T is not supported here",
    "End of file|in list input": "massive_neutrinos or another list is missing, short or garbled",
}


def read_camb_ini(url: str, *, key: str, changed: Collection[str] = ()) -> dict[str, Any]:
    """Return the physical parameters in a CAMB parameter file, as arguments of `camb.set_params`.

    Settings of accuracy and output are left out, as xmodal makes its own.

    Parameters
    ----------
    key
        The analysis key that names the file, for messages.
    changed
        The names of the arguments that the user gives beside the file, to replace its values.
    """
    origin = Origin(url, key)
    copies = _Copies.of(origin, keep_tabs=False)
    if copies.stated.isdisjoint(("hubble", "thetastar", "cosmomc_theta")):
        raise origin.error(
            "it has no `hubble`, so it is not a parameter file of CAMB; give CAMB's parameters as "
            "a table, as in { H0 = 67.4, ombh2 = 0.0224, ... }"
        )

    def read(texts: Sequence[str]) -> dict[str, Any]:
        if "scalar_amp" not in copies.stated and "As" not in changed:  # CAMB would take 1
            return _arguments_of_incomplete_file(texts, copies.stated, changed)
        try:
            model = _read_in_subprocess(texts, _OUTPUT_SETTINGS)
        except InputError as error:
            if not _MISSING_SETTING.search(str(error)):
                raise
            return _arguments_of_incomplete_file(texts, copies.stated, changed)
        return arguments_of(model, copies.stated, changed)

    try:
        arguments = read(copies.texts)
    except InputError as error:
        raise origin.error(str(error)) from None

    with_tabs = arguments
    if copies.has_tabs:
        with contextlib.suppress(InputError):  # then the file has only the one meaning
            with_tabs = read(_Copies.of(origin, keep_tabs=True).texts)
    if with_tabs != arguments:
        raise origin.error(
            "CAMB ignores a setting that has a tab beside its name, and here that changes the "
            "model; replace the tabs by spaces, or delete those lines"
        )
    return arguments


@dataclass
class _Copies:
    """Copies of a parameter file and of those that it includes, for CAMB to read.

    Attributes
    ----------
    keep_tabs
        False if tabs are turned into spaces.
    texts
        The text of each copy, which the others include by its position, as "0.ini". The parameter
        file itself is the last.
    stated
        The names of the settings that any of the files gives a value. Which value holds is left
        to CAMB.
    """

    keep_tabs: bool
    texts: list[str] = field(default_factory=list)
    stated: set[str] = field(default_factory=set)
    has_tabs: bool = False
    _positions: dict[str, int] = field(default_factory=dict)

    @classmethod
    def of(cls, origin: Origin, *, keep_tabs: bool) -> Self:
        """Copy the parameter file at `origin`, which may be remote, gzipped or in any encoding."""
        copies = cls(keep_tabs)
        copies._add(origin, _MAX_INCLUDE_DEPTH)
        return copies

    def _add(self, origin: Origin, levels_left: int) -> int:
        """Copy a file and those it includes, at most `levels_left` deep; return its position."""
        if origin.url in self._positions:
            return self._positions[origin.url]
        if levels_left == 0:
            raise origin.error("its DEFAULT(...) or INCLUDE(...) lines go in a circle")
        text = read_text(origin.url, key=origin.key)
        self.has_tabs |= "\t" in text
        if not self.keep_tabs:
            text = text.expandtabs(1)
        lines = [line.strip(" ") for line in text.split("\n")]
        if "END" in lines:
            del lines[lines.index("END") :]

        copied = [self._copy_of_line(line, origin, levels_left) for line in lines]
        self._positions[origin.url] = len(self.texts)
        self.texts.append("\n".join(copied) + "\n")
        return self._positions[origin.url]

    def _copy_of_line(self, line: str, origin: Origin, levels_left: int) -> str:
        """Return a line with any included file replaced by its copy, and any value made plain."""
        if include := _INCLUDE_LINE.match(line):
            url = resolve(include["file"].strip(), posixpath.dirname(origin.url))
            position = self._add(Origin(url, origin.key), levels_left - 1)
            return f"{include['kind']}({position}.ini)"
        if setting := _SETTING_LINE.match(line):
            self.stated.add(setting["name"])
            return line[: setting.start("value")] + _plain_value(setting["value"])
        return line


def _plain_value(text: str) -> str:
    """Return a value as it is, but T or F for a word such as `.true.`, at which CAMB would stop."""
    value = text.strip()
    if logical := _LOGICAL_WORD.fullmatch(value):
        return "T" if logical["true"] else "F"
    return value


def _arguments_of_incomplete_file(
    texts: Sequence[str], stated: Collection[str], changed: Collection[str]
) -> dict[str, Any]:
    """Return the arguments that a file states, if it lacks settings that CAMB insists on."""
    lines = [
        f"{name} = {text}\n" for name, text in _STAND_IN_SETTINGS.items() if name not in stated
    ]
    model = _read_in_subprocess(texts, _OUTPUT_SETTINGS + "".join(lines))
    arguments = arguments_of(model, stated, changed)
    unstated = {name for name, setting in _SETTING_OF_ARGUMENT.items() if setting not in stated}
    return {name: value for name, value in arguments.items() if name not in unstated}


def _read_in_subprocess(texts: Sequence[str], defaults: str) -> Any:
    """Return the `CAMBparams` for the `texts` of `_Copies`, or raise CAMB's complaint.

    `defaults` is the text of the settings that hold unless the files have them.
    """
    files = {f"{position}.ini": text for position, text in enumerate(texts)}
    files["defaults.ini"] = defaults
    files["main.ini"] = f"INCLUDE({len(texts) - 1}.ini)\nDEFAULT(defaults.ini)\n"
    with tempfile.TemporaryDirectory() as folder:
        for name, text in files.items():
            Path(folder, name).write_text(text, encoding="utf-8")
        process = _run_reading_program(folder)
        result = Path(folder, "model.pickle")
        if process.returncode == 0 and result.exists():  # a plain STOP exits with 0 too
            return pickle.loads(result.read_bytes())
    raise InputError(
        f"CAMB cannot read it: {_complaint(process)}; correct the file, or give the model as a "
        "table of the arguments of camb.set_params"
    )


def _run_reading_program(folder: str) -> subprocess.CompletedProcess[bytes]:
    """Run `_READING_PROGRAM` in `folder`, with the same CAMB as this process would import."""
    search_path = os.pathsep.join(str(Path(entry).absolute()) for entry in sys.path)
    try:
        return subprocess.run(
            [sys.executable, "-c", _READING_PROGRAM],
            cwd=folder,
            env={**os.environ, "PYTHONPATH": search_path},
            stdin=subprocess.DEVNULL,
            capture_output=True,
            timeout=_TIMEOUT_SECONDS,
            check=False,
        )
    except subprocess.TimeoutExpired:
        raise InputError(f"CAMB has not read it within {_TIMEOUT_SECONDS} s") from None


def _complaint(process: subprocess.CompletedProcess[bytes]) -> str:
    """Return in one line the cause that CAMB printed before it stopped."""
    output = (process.stdout + b"\n" + process.stderr).decode(errors="replace")
    cause = " ".join(_STOP_NOISE.sub("", output).split())
    for symptom, explanation in _CAUSES.items():
        if re.search(symptom, cause):
            return explanation
    return cause[:_LONGEST_COMPLAINT] or f"it stopped with status {process.returncode}"
