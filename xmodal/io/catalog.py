"""Named cosmologies, experiments and analyses, which ship with the package as TOML files."""

import difflib
import textwrap
from pathlib import Path
from typing import Any, Literal

from xmodal.errors import InputError
from xmodal.io.text import read_toml
from xmodal.storage.urls import resolve

Section = Literal["cosmologies", "experiments", "analyses"]

_PACKAGE = Path(__file__).parent.parent
# Inside the package in a wheel, beside it in a checkout.
ROOT = _PACKAGE / "catalogs" if (_PACKAGE / "catalogs").is_dir() else _PACKAGE.parent / "catalogs"

# The heading under which an entry belongs in an analysis file.
_HEADINGS: dict[Section, str] = {
    "analyses": "",
    "experiments": "[experiment]\n",
    "cosmologies": "[theory.cosmology]\n",
}


def entries(section: Section) -> dict[str, Path]:
    """The files of one section, by name."""
    return {path.stem: path for path in sorted((ROOT / section).glob("*.toml"))}


def read_entry(section: Section, name: str, *, key: str) -> dict[str, Any]:
    """The content of one entry."""
    known = entries(section)
    if name not in known:
        raise InputError(f"{key}: '{name}' is not in the catalog{suggestion(name, list(known))}")
    return read_toml(str(known[name]))


def listing(width: int) -> str:
    """Every entry with its description, section by section."""
    sections = {section: entries(section) for section in _HEADINGS}
    indent = 4 + max(len(name) for own in sections.values() for name in own)
    wrapper = textwrap.TextWrapper(max(width, 2 * indent), subsequent_indent=" " * indent)
    lines = []
    for section, own in sections.items():
        lines += ["", f"{section}:"]
        for name, path in own.items():  # an entry's description is its first line, a comment
            summary = path.read_text(encoding="utf-8").partition("\n")[0].lstrip("# ")
            lines.append(wrapper.fill(f"  {name}".ljust(indent) + summary))
    return "\n".join(lines[1:])


def copy_entry(name: str, file: str | None) -> Path:
    """Write an entry to a new file, or into a folder, in the form that an analysis file takes."""
    known = {own: (key, path) for key in _HEADINGS for own, path in entries(key).items()}
    if name not in known:
        raise InputError(f"'{name}' is not in the catalog{suggestion(name, list(known))}")
    if "://" in (place := resolve(file or ".", Path.cwd())):
        raise InputError(f"{place}: an entry is copied to a local file, not to a URL")
    (section, source), target = known[name], Path(place)
    target = target / source.name if target.is_dir() else target
    try:
        with target.open("x", encoding="utf-8") as copy:
            copy.write(_HEADINGS[section] + source.read_text(encoding="utf-8"))
    except FileExistsError:
        raise InputError(f"{target} exists, and is left as it is; give another name") from None
    except OSError as error:
        raise InputError(f"{target} cannot be written: {error.strerror}") from None
    return target


def suggestion(name: str, known: list[str]) -> str:
    """The end of a message on an unknown name: the nearest known one, or else all of them."""
    by_lower = {own.lower(): own for own in known}
    if nearest := difflib.get_close_matches(str(name).lower(), by_lower, n=1):
        return f"; did you mean '{by_lower[nearest[0]]}'?"
    return f"; the choices are {', '.join(known)}"
