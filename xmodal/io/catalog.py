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
ROOT = _PACKAGE / "catalogs" if (_PACKAGE / "catalogs").is_dir() else _PACKAGE.parent / "catalogs"
"""The folder of the catalog, which is inside the package in a wheel and beside it in a checkout."""

# The heading under which an entry of each section belongs in an analysis file.
_HEADINGS: dict[Section, str] = {
    "analyses": "",
    "experiments": "[experiment]\n",
    "cosmologies": "[theory.cosmology]\n",
}


def entries(section: Section) -> dict[str, Path]:
    """Return the TOML file of each entry in one section of the catalog, by the entry's name."""
    return {path.stem: path for path in sorted((ROOT / section).glob("*.toml"))}


def read_entry(section: Section, name: str, *, key: str) -> dict[str, Any]:
    """Return the content of a catalog entry. The error for an unknown `name` begins with `key`."""
    paths = entries(section)
    if name not in paths:
        raise InputError(f"{key}: '{name}' is not in the catalog{suggestion(name, list(paths))}")
    return read_toml(str(paths[name]))


def listing(width: int) -> str:
    """Return the names and descriptions of all entries, by section, wrapped to `width` columns."""
    paths_by_section = {section: entries(section) for section in _HEADINGS}
    longest_name = max(len(name) for paths in paths_by_section.values() for name in paths)
    indent = longest_name + 4  # two spaces on either side
    wrapper = textwrap.TextWrapper(max(width, 2 * indent), subsequent_indent=" " * indent)
    paragraphs = []
    for section, paths in paths_by_section.items():
        lines = [f"{section}:"]
        for name, path in paths.items():
            lines.append(wrapper.fill(f"  {name}".ljust(indent) + _description(path)))
        paragraphs.append("\n".join(lines))
    return "\n\n".join(paragraphs)


def _description(path: Path) -> str:
    """Return the description of a catalog entry, which is the comment on its first line."""
    first_line = path.read_text(encoding="utf-8").partition("\n")[0]
    return first_line.lstrip("# ")


def copy_entry(name: str, file: str | None) -> Path:
    """Copy a catalog entry, under the heading that it needs in an analysis file; return the copy.

    `file` is a new local file or an existing folder; None means the current folder. No file is
    ever overwritten.
    """
    section_by_name = {entry: section for section in _HEADINGS for entry in entries(section)}
    if name not in section_by_name:
        raise InputError(f"'{name}' is not in the catalog{suggestion(name, list(section_by_name))}")
    section = section_by_name[name]
    source = entries(section)[name]

    destination = resolve(file or ".", Path.cwd())
    if "://" in destination:
        raise InputError(f"{destination}: an entry is copied to a local file, not to a URL")
    target = Path(destination)
    if target.is_dir():
        target = target / source.name
    try:
        with target.open("x", encoding="utf-8") as copy:
            copy.write(_HEADINGS[section] + source.read_text(encoding="utf-8"))
    except FileExistsError:
        raise InputError(f"{target} exists, and is left as it is; give another name") from None
    except OSError as error:
        raise InputError(f"{target} cannot be written: {error.strerror}") from None
    return target


def suggestion(name: str, known: list[str]) -> str:
    """Return the end of a message about an unknown `name`, beginning with a semicolon.

    It suggests the closest of the `known` names, whatever their case, or lists all if none is near.
    """
    by_lower_case = {choice.lower(): choice for choice in known}
    closest = difflib.get_close_matches(str(name).lower(), by_lower_case, n=1)
    if closest:
        return f"; did you mean '{by_lower_case[closest[0]]}'?"
    return f"; the choices are {', '.join(known)}"
