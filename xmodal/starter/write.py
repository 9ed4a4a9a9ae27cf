"""The files that `xmodal init` writes. None that exists is ever replaced."""

import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from xmodal.core.grids.pixels import Car
from xmodal.core.types import Bools
from xmodal.errors import InputError
from xmodal.io.maps.car import write_car
from xmodal.io.maps.healpix import write_healpix
from xmodal.starter.guesses import guess
from xmodal.starter.headers import Header, guess_ordering, read_header
from xmodal.starter.text import Line, as_toml, lines_of
from xmodal.storage.urls import is_url, redact, resolve


class Starter(NamedTuple):
    """The `files` that are written, with the analysis first; its lines; and doubts on the input."""

    files: list[Path]
    lines: list[Line]
    warnings: list[str]


def write_starter(map_name: str, mask_name: str | None, output: str) -> Starter:
    """Write an analysis of one map, and beside it a mask of any pixels that are exactly zero."""
    if is_url(place := resolve(output, Path.cwd())):
        raise InputError(f"{redact(place)}: an analysis is written to a local file, not to a URL")
    target = _new(Path(place))
    header = read_header(resolve(map_name, Path.cwd()))
    masks: list[Any] = [header.url] * ("mask" in header.columns)
    if mask_name is not None:
        ordering = guess_ordering(url := resolve(mask_name, Path.cwd()), "the mask")
        masks = [{"file": url, "ordering": ordering} if ordering else url]
    elif masks and header.ordering:
        masks = [{"file": header.url, "ordering": header.ordering}]
    guesses, files = guess(header, {"mask": masks} if masks else {}), [target]
    if guesses.observed is not None:
        files.append(_new(target.with_name(f"{target.stem}_observed.fits")))
        masks.append(str(files[1]))
    maps = {"mask": masks if len(masks) > 1 else masks[0]} if masks else {}
    has_noise = all(own.fit.white_power for own in guesses.fields.values())
    if "hits" in header.columns and has_noise and not header.ordering:
        maps["hits"] = header.url
    folder = target.parent
    lines = lines_of(header, guesses, _seen_from(folder, header.url), _seen_from(folder, maps))
    try:
        content = as_toml(lines).encode()
        with target.open("xb") as file:
            file.write(content)
    except (OSError, UnicodeError) as error:
        raise InputError(f"{target} cannot be written: {error}") from None
    if guesses.observed is not None:
        _write_mask(str(files[1]), header, guesses.observed)
    return Starter(files, lines, guesses.warnings)


def _new(path: Path) -> Path:
    if os.path.lexists(path):
        raise InputError(f"{path} exists, and is left as it is; give another --output")
    if not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
        raise InputError(f"{path} cannot be written: its folder is missing or read-only")
    return path


def _seen_from(folder: Path, value: Any) -> Any:
    """Paths within `folder` as relative ones, so that it can be moved as a whole."""
    if isinstance(value, dict):
        return {key: _seen_from(folder, own) for key, own in value.items()}
    if isinstance(value, list):
        return [_seen_from(folder, own) for own in value]
    if is_url(value) or not Path(value).is_relative_to(folder):
        return value
    relative = str(Path(value).relative_to(folder))
    return f"./{relative}" if relative.startswith("~") else relative


def _write_mask(url: str, header: Header, observed: Bools) -> None:
    maps = {"MASK": (observed.astype(np.float32), "")}
    if isinstance(header.pixelisation, Car):
        write_car(url, header.pixelisation, maps, header.coordinates)
    else:
        write_healpix(url, header.pixelisation.nside, maps, header.coordinates)
