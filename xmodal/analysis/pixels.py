"""The pixels and the frame that all maps of an analysis are brought to."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from xmodal.analysis.footprint import PixelSources
from xmodal.analysis.keys import Keys
from xmodal.analysis.skies import SkyFile
from xmodal.core.grids.pixels import Car, Healpix, Pixelisation, Pixels
from xmodal.errors import InputError
from xmodal.io.maps.pixel_table import PixelTable
from xmodal.io.maps.pixels import open_pixels
from xmodal.remarks import note
from xmodal.storage.urls import redact


def find_pixels(
    keys: Keys, skies: Sequence[SkyFile], sources: PixelSources
) -> tuple[Pixels | None, str | None]:
    """Those of the maps, or else of `experiment.nside`, or else of the masks; and the frame."""
    tables = list(_tables(sources))
    frames = [(sky.coordinates, sky.name) for sky in skies]
    frames += [(table.coordinates, name) for table, name, _ in tables]
    frame, _ = _agreed(frames, "coordinate system")
    first = next((sky.pixelisation for sky in skies if sky.pixelisation), None)
    stated = [
        (Pixels(own.pixelisation, own.coarser), own.name)
        for own in (cropped(sky, first) for sky in skies)
        if own.pixelisation
    ]
    if given := keys.experiment.nside:
        stated.append(
            (Pixels(Healpix(given), stated[0][0].coarser if stated else {}), "experiment.nside")
        )
    pixels, name = _agreed(stated, "pixelisation")
    if pixels is None and tables:
        pixels, name = _of_masks(tables, keys)
    for field, own in keys.fields.items() if pixels else ():
        if own.lmax > (highest := pixels.of(field).grid.highest_ell):
            raise InputError(
                f"lmax = {own.lmax} of {field} is beyond what {name} resolves: {pixels.of(field)} "
                f"holds multipoles up to {highest}; lower lmax in [fields], or use finer maps"
            )
    if pixels and pixels.coarser and keys.experiment.filter:
        raise InputError(f"experiment.filter takes all maps together, but they have {pixels}")
    return pixels, frame


def cropped(sky: SkyFile, target: Pixelisation | None) -> SkyFile:
    """A sky that is read as the `target` image, if it is a larger or smaller one of its pixels."""
    if not (isinstance(target, Car) and target.shares_lattice(sky.pixelisation)):
        return sky
    if sky.pixelisation == target:
        return sky
    fact = "it is cropped or padded to the image of the first map."
    remark = note("map-cropped", fact, sky.name.rpartition("/")[2])
    return replace(sky, pixelisation=target, notes=(*sky.notes, remark))


def _tables(sources: PixelSources) -> Iterator[tuple[PixelTable, str, str]]:
    """Each with its name for messages, and its field."""
    for key, table in sources.items():
        for field, part in ((f, part) for f, source in table.items() for part in source.parts):
            found = open_pixels(
                part.file, hdu=part.hdu, key=f"experiment.{key}", need_ordering=False
            )
            yield found, f"the {key} {redact(found.origin.url)}", field


def _agreed(stated: Sequence[tuple[Any, str]], what: str) -> tuple[Any, str]:
    """The first value that is stated, and the name of what states it."""
    stated = [own for own in stated if own[0]]
    for value, name in stated:
        if value != stated[0][0]:
            raise InputError(
                f"the {what} of {stated[0][1]} is {stated[0][0]}, but that of {name} is {value}; "
                "they must agree"
            )
    return stated[0] if stated else (None, "")


def _of_masks(tables: Sequence[tuple[PixelTable, str, str]], keys: Keys) -> tuple[Pixels, str]:
    """An image that holds all that any field sees; or else HEALPix, fine enough to be exact."""
    found = [(table.pixelisation, name, field) for table, name, field in tables]
    images = [(own, name) for own, name, _ in found if isinstance(own, Car)]
    for image, name in images:
        if {field for own, _, field in found if own == image} == set(keys.names):
            return Pixels(image, {}), name
    if images:
        return Pixels(images[0][0].extended(), {}), images[0][1]
    nside = max(own.grid.nside for own, *_ in found)
    while 2 * nside < keys.lmax:
        nside *= 2
    return Pixels(Healpix(nside), {}), ""
