"""The files that `xmodal init` writes. An existing file is never replaced."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from xmodal.core.grids.pixels import Car
from xmodal.core.types import Bools
from xmodal.errors import InputError
from xmodal.io.fits_writing import ValuesWithUnit
from xmodal.io.maps.car import write_car
from xmodal.io.maps.healpix import write_healpix
from xmodal.starter.guesses import Guesses, guess_from_power
from xmodal.starter.headers import Header, guess_ordering, read_header
from xmodal.starter.text import FileEntries, Line, analysis_lines, as_toml
from xmodal.storage.urls import is_url, redact, resolve

_MaskEntry = str | dict[str, str]
"""A mask as an analysis file names it: a URL, or a table of its `file` and its `ordering`."""


class Starter(NamedTuple):
    """What `xmodal init` has written.

    Attributes
    ----------
    files
        The analysis file, and then any mask that was written beside it.
    lines
        The keys of the analysis, each with its reason.
    warnings
        The warnings from reading the map and its masks.
    """

    files: list[Path]
    lines: list[Line]
    warnings: list[str]


def write_starter(map_name: str, mask_name: str | None, output: str) -> Starter:
    """Write a first analysis of one map to the new local file `output`.

    The map and the mask are paths or URLs. If many unmasked pixels of the map are exactly zero, a
    mask of those is written beside the analysis.
    """
    location = resolve(output, Path.cwd())
    if is_url(location):
        raise InputError(
            f"{redact(location)}: an analysis is written to a local file, not to a URL"
        )
    analysis_path = Path(location)
    zeros_mask_path = analysis_path.parent / f"{analysis_path.stem}_observed.fits"
    _require_new_file(analysis_path)

    header = read_header(resolve(map_name, Path.cwd()))
    masks = _given_masks(header, mask_name)
    guesses = guess_from_power(header, {"mask": masks} if masks else {})
    if guesses.observed is not None:
        _require_new_file(zeros_mask_path)
        masks.append(str(zeros_mask_path))

    entries = _file_entries(header, guesses, masks, analysis_path.parent)
    lines = analysis_lines(header, guesses, entries)
    _write_new_text(analysis_path, as_toml(lines))
    files = [analysis_path]
    if guesses.observed is not None:
        _write_mask(str(zeros_mask_path), header, guesses.observed)
        files.append(zeros_mask_path)
    return Starter(files, lines, guesses.warnings)


def _require_new_file(path: Path) -> None:
    """Refuse a path that exists, even as a broken link, or whose folder cannot be written."""
    if os.path.lexists(path):
        raise InputError(f"{path} exists, and is left as it is; give another --output")
    if not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
        raise InputError(f"{path} cannot be written: its folder is missing or read-only")


def _given_masks(header: Header, mask_name: str | None) -> list[_MaskEntry]:
    """Return a list of the user's mask, or else of the mask in the map's own file, or of none."""
    if mask_name is not None:
        url = resolve(mask_name, Path.cwd())
        ordering = guess_ordering(url, "the mask")
    elif header.has_mask:
        url = header.url
        ordering = header.guessed_ordering
    else:
        return []
    return [{"file": url, "ordering": ordering} if ordering else url]


def _file_entries(
    header: Header, guesses: Guesses, masks: Sequence[_MaskEntry], folder: Path
) -> FileEntries:
    """Return the map, its masks and its hits as an analysis file in `folder` names them.

    Hits in the map's file are used only if every field has noise and no ordering was guessed.
    """
    sky = _relative_path(header.url, folder)
    relative_masks: list[_MaskEntry] = []
    for entry in masks:
        if isinstance(entry, str):
            relative_masks.append(_relative_path(entry, folder))
        else:
            relative_masks.append(entry | {"file": _relative_path(entry["file"], folder)})
    mask: Any = None
    if relative_masks:
        mask = relative_masks if len(relative_masks) > 1 else relative_masks[0]
    has_noise = all(field.fit.white_power for field in guesses.fields.values())
    uses_hits = header.has_hits and has_noise and not header.guessed_ordering
    return FileEntries(sky, mask, hits=sky if uses_hits else None)


def _relative_path(url: str, folder: Path) -> str:
    """Make a path within `folder` relative, so that the folder can be moved as a whole."""
    if is_url(url) or not Path(url).is_relative_to(folder):
        return url
    relative = str(Path(url).relative_to(folder))
    return f"./{relative}" if relative.startswith("~") else relative  # ~ would be a home folder


def _write_new_text(path: Path, text: str) -> None:
    """Write `text` in UTF-8 to a file that must not exist yet."""
    try:
        content = text.encode()
        with path.open("xb") as file:
            file.write(content)
    except (OSError, UnicodeError) as error:
        raise InputError(f"{path} cannot be written: {error}") from None


def _write_mask(url: str, header: Header, observed: Bools) -> None:
    """Write `observed` as a mask, in the pixelisation and the frame of the map of `header`."""
    maps = {"MASK": ValuesWithUnit(observed.astype(np.float32), "")}
    if isinstance(header.pixelisation, Car):
        write_car(url, header.pixelisation, maps, header.coordinates)
    else:
        write_healpix(url, header.pixelisation.nside, maps, header.coordinates)
