"""Named cosmologies, experiments and analyses, which ship with the package as TOML files."""

import difflib
from pathlib import Path
from typing import Any, Literal

from xmodal.errors import InputError
from xmodal.io.text import read_toml

Section = Literal["cosmologies", "experiments", "analyses"]

_PACKAGE = Path(__file__).parent.parent
# Inside the package in a wheel, beside it in a checkout.
ROOT = _PACKAGE / "catalogs" if (_PACKAGE / "catalogs").is_dir() else _PACKAGE.parent / "catalogs"


def entries(section: Section) -> dict[str, Path]:
    """The files of one section, by name."""
    return {path.stem: path for path in sorted((ROOT / section).glob("*.toml"))}


def summary(path: Path) -> str:
    """An entry's description: its first line, which is a comment."""
    return path.read_text(encoding="utf-8").partition("\n")[0].lstrip("# ")


def read_entry(section: Section, name: str, *, key: str) -> dict[str, Any]:
    """The content of one entry."""
    known = entries(section)
    if name not in known:
        raise InputError(f"{key}: '{name}' is not in the catalog{suggestion(name, list(known))}")
    return read_toml(str(known[name]))


def suggestion(name: str, known: list[str]) -> str:
    """The end of a message on an unknown name: the nearest known one, or else all of them."""
    by_lower = {own.lower(): own for own in known}
    if nearest := difflib.get_close_matches(str(name).lower(), by_lower, n=1):
        return f"; did you mean '{by_lower[nearest[0]]}'?"
    return f"; the choices are {', '.join(known)}"
