"""The files that `xmodal init` writes. An existing file is never replaced."""

import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from xmodal.core.grids.pixels import Car
from xmodal.core.types import Bools
from xmodal.errors import InputError
from xmodal.io.fits_writing import ValuesWithUnit
from xmodal.io.maps.car import write_car
from xmodal.io.maps.healpix import write_healpix
from xmodal.starter.flags import Flags, Part, with_flags_named
from xmodal.starter.guesses import Guesses, guess_from_power
from xmodal.starter.headers import Header, guess_ordering, read_header
from xmodal.starter.text import FileEntries, Line, analysis_lines, as_toml
from xmodal.storage.urls import is_url, redact, resolve

Check = Callable[[Path], list[str]]
"""A function that refuses an analysis file as a run would, or else returns the warnings on it."""


class _Mask(NamedTuple):
    """The `part` of the file at `url` that is a mask."""

    url: str
    part: Part = Part()


class Starter(NamedTuple):
    """What `xmodal init` has written.

    Attributes
    ----------
    files
        The analysis file, and then any mask that was written beside it.
    lines
        The keys of the analysis, each with its reason.
    warnings
        The warnings from reading the map and its masks, and from checking the analysis.
    """

    files: list[Path]
    lines: list[Line]
    warnings: list[str]


def write_starter(
    map_name: str, mask_name: str | None, output: str, flags: Flags, check: Check
) -> Starter:
    """Write a first analysis of one map to the new local file `output`, if it passes the `check`.

    The map and the mask are paths or URLs. If many unmasked pixels of the map are exactly zero, a
    mask of those is written beside the analysis.
    """
    location = resolve(output, Path.cwd())
    if is_url(location):
        raise InputError(
            f"{redact(location)}: an analysis is written to a local file, not to a URL"
        )
    analysis_path = Path(location)
    _require_new_file(analysis_path)
    try:
        header = read_header(resolve(map_name, Path.cwd()), flags)
        return _write_analysis(header, _given_masks(header, mask_name), analysis_path, check)
    except InputError as error:
        raise InputError(with_flags_named(str(error))) from None


def _write_analysis(header: Header, masks: list[_Mask], path: Path, check: Check) -> Starter:
    """Guess the analysis of a map and write it to `path`. Nothing is left if the `check` fails."""
    written_masks = [mask.part.as_written(mask.url, with_ordering=True) for mask in masks]
    guesses = guess_from_power(header, {"mask": written_masks} if masks else {})
    files = [path]
    if guesses.observed is not None:
        zeros_mask_path = path.parent / f"{path.stem}_observed.fits"
        _require_new_file(zeros_mask_path)
        masks = [*masks, _Mask(str(zeros_mask_path))]
        files.append(zeros_mask_path)

    lines = analysis_lines(header, guesses, _file_entries(header, guesses, masks, path.parent))
    _write_new_text(path, as_toml(lines))
    try:
        if guesses.observed is not None:
            _write_mask(masks[-1].url, header, guesses.observed)
        warnings = _checked(path, check)
    except BaseException:
        for file in files:
            file.unlink(missing_ok=True)
        raise
    return Starter(files, lines, list(dict.fromkeys([*guesses.warnings, *warnings])))


def _checked(path: Path, check: Check) -> list[str]:
    """Return the warnings of the `check` on an analysis file. If it refuses, say what follows."""
    try:
        return check(path)
    except InputError as error:
        raise InputError(f"{error}. A run would refuse this, so no analysis is written") from None


def _require_new_file(path: Path) -> None:
    """Refuse a path that exists, even as a broken link, or whose folder cannot be written."""
    if os.path.lexists(path):
        raise InputError(f"{path} exists, and is left as it is; give another --output")
    if not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
        raise InputError(f"{path} cannot be written: its folder is missing or read-only")


def _given_masks(header: Header, mask_name: str | None) -> list[_Mask]:
    """Return a list of the user's mask, or else of the mask in the map's own file, or of none."""
    part = header.flags.mask
    if mask_name is not None:
        url = resolve(mask_name, Path.cwd())
        # Beside a NESTED map, to write down a guess of RING would silence the doubt of a run.
        if_unclear = None if header.is_nested else "ring"
        guessed = guess_ordering(url, part, "experiment.mask", if_unclear=if_unclear)
        return [_Mask(url, replace(part, ordering=part.ordering or guessed))]
    if not header.has_mask and part == Part():
        return []
    hdu = header.flags.sky.hdu if part.hdu is None else part.hdu
    return [_Mask(header.url, Part(hdu, part.columns, part.ordering or header.ordering))]


def _file_entries(
    header: Header, guesses: Guesses, masks: Sequence[_Mask], folder: Path
) -> FileEntries:
    """Return the map, its masks and its hits as an analysis file in `folder` names them.

    Hits in the map's file are used only if every field has noise and no ordering was guessed.
    """
    sky = _relative_path(header.url, folder)
    relative_masks = [
        part.as_written(_relative_path(url, folder), with_ordering=True) for url, part in masks
    ]
    mask: Any = None
    if relative_masks:
        mask = relative_masks if len(relative_masks) > 1 else relative_masks[0]
    has_noise = all(field.fit.white_power for field in guesses.fields.values())
    uses_hits = header.has_hits and has_noise and not header.guessed_ordering
    hits = replace(header.flags.sky, columns=()).as_written(sky, with_ordering=True)
    return FileEntries(sky, mask, hits if uses_hits else None)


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
