"""The pixels and the frame that all maps of an analysis are brought to."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Generic, NamedTuple, TypeVar

from xmodal.analysis.experiment_keys import Channel
from xmodal.analysis.footprint import PixelSources
from xmodal.analysis.keys import Keys
from xmodal.analysis.skies import SkyFile
from xmodal.core.grids.pixels import Car, Healpix, Pixelisation, Pixels
from xmodal.errors import InputError
from xmodal.remarks import note
from xmodal.storage.urls import redact

_Value = TypeVar("_Value")


@dataclass(frozen=True)
class _Stated(Generic[_Value]):
    """A `value`, and the name of the file or key that states it, for messages."""

    value: _Value
    stated_by: str


class _MapHeader(NamedTuple):
    """What the header of a field's mask or noise map says, and the map's name for messages."""

    name: str
    field: str
    pixelisation: Pixelisation
    coordinates: str | None


class Placement(NamedTuple):
    """The pixels and the frame of an analysis, which are None where nothing states them.

    `sources` are its masks and noise maps, set to be rotated into that frame if any is in another.
    """

    mapped_on: Pixels | None
    coordinates: str | None
    sources: PixelSources


def find_pixels(keys: Keys, skies: Sequence[SkyFile], sources: PixelSources) -> Placement:
    """Return the pixels and the coordinate system that all maps of an analysis are brought to.

    The pixels are those of the `skies` that are maps, or else of `experiment.nside`, or else of the
    masks and noise maps. Raises an `InputError` if the inputs disagree, or do not resolve lmax.
    """
    headers = _read_headers(sources)
    frame = _find_frame(keys, skies, headers)
    if any(header.coordinates not in (None, frame) for header in headers):
        framed = [sky for sky in skies if sky.coordinates]
        is_frame_of_alms = bool(framed) and all(sky.pixelisation is None for sky in framed)
        sources = replace(sources, rotated_to=frame, is_frame_of_alms=is_frame_of_alms)

    pixels = _require_agreement(_stated_pixels(keys, skies), "pixelisation")
    if pixels is None and headers:
        pixels = _pixels_of_masks(headers, keys, frame)
    if pixels:
        _check_pixels(pixels, keys)
    return Placement(pixels.value if pixels else None, frame, sources)


def _find_frame(keys: Keys, skies: Sequence[SkyFile], headers: Sequence[_MapHeader]) -> str | None:
    """Return the frame of the skies, or else that of the masks and noise maps.

    Those may be in other frames only if a channel's key, or every sky of the first table, says
    which frame they are to be rotated into.
    """
    frames = [_Stated(sky.coordinates, sky.name) for sky in skies if sky.coordinates]
    is_settled = bool(skies) and all(
        sky.coordinates for sky in skies if sky.table == skies[0].table
    )
    if isinstance(keys.experiment, Channel) and keys.experiment.frame:
        frames.insert(0, _Stated(keys.experiment.frame, "experiment.frame"))
        is_settled = True
    frame = _require_agreement(frames, "coordinate system")
    if not is_settled:
        frames += [_Stated(one.coordinates, one.name) for one in headers if one.coordinates]
        is_channel = isinstance(keys.experiment, Channel)
        where = "experiment.frame" if is_channel else "COORDSYS in the header of each map"
        remedy = f"they must agree, unless {where} says which to rotate them into"
        frame = _require_agreement(frames, "coordinate system", remedy)
    return frame.value if frame else None


def cropped(sky: SkyFile, target: Pixelisation | None) -> SkyFile:
    """Return `sky`, set to be cropped or padded to the `target` if that is possible and needed.

    It is possible if both are CAR images on the same lattice of pixels.
    """
    shares_lattice = isinstance(target, Car) and target.shares_lattice(sky.pixelisation)
    if not shares_lattice or sky.pixelisation == target:
        return sky
    file_name = sky.name.rpartition("/")[2]
    remark = note(
        "map-cropped", "it is cropped or padded to the image of the first map.", file_name
    )
    return replace(sky, pixelisation=target, notes=(*sky.notes, remark))


def check_resolution(pixels: Pixels, name: str, keys: Keys) -> None:
    """Refuse the `pixels` of the map or the key `name` if they do not resolve a field's lmax."""
    limit = "experiment.lmax" if isinstance(keys.experiment, Channel) else "lmax in [fields]"
    for field, ell_range in keys.fields.items():
        highest_ell = pixels.of(field).grid.highest_ell
        if ell_range.lmax > highest_ell:
            raise InputError(
                f"lmax = {ell_range.lmax} of {field} is beyond what {name} resolves: "
                f"{pixels.of(field)} holds multipoles up to {highest_ell}; lower {limit}, "
                "or use finer maps"
            )


def _read_headers(sources: PixelSources) -> list[_MapHeader]:
    """Describe every mask and noise map, without reading its pixels."""
    headers = []
    for named in sources.files():
        table = named.open()
        name = f"the {named.kind} {redact(table.origin.url)}"
        headers.append(_MapHeader(name, named.field, table.pixelisation, table.coordinates))
    return headers


def _stated_pixels(keys: Keys, skies: Iterable[SkyFile]) -> list[_Stated[Pixels]]:
    """Return the pixels of each map, once it is cropped to the first, and of `experiment.nside`."""
    stated: list[_Stated[Pixels]] = []
    for sky in skies:
        first_image = stated[0].value.finest if stated else None
        pixelisation = cropped(sky, first_image).pixelisation
        if pixelisation:
            stated.append(_Stated(Pixels(pixelisation, sky.coarser), sky.name))
    if keys.experiment.nside:
        coarser = stated[0].value.coarser if stated else {}  # nside is that of the finest map
        stated.append(_Stated(Pixels(Healpix(keys.experiment.nside), coarser), "experiment.nside"))
    return stated


def _require_agreement(
    stated: Sequence[_Stated[_Value]], what: str, remedy: str = "they must agree"
) -> _Stated[_Value] | None:
    """Return the first of the `stated` values, if any, and refuse any other that differs."""
    if not stated:
        return None
    first = stated[0]
    for other in stated[1:]:
        if other.value != first.value:
            raise InputError(
                f"the {what} of {first.stated_by} is {first.value}, but that of {other.stated_by} "
                f"is {other.value}; {remedy}"
            )
    return first


def _pixels_of_masks(
    headers: Sequence[_MapHeader], keys: Keys, frame: str | None
) -> _Stated[Pixels]:
    """Choose the pixels of an analysis that has only masks or noise maps to go by.

    With CAR images, the result contains all that any field sees: it is an image that every field
    has in this `frame`, or else the first one extended to the whole sky. Otherwise it is the finest
    HEALPix grid, refined until lmax ≤ 2 nside, so that transforms are accurate.
    """
    images = [
        _Stated(header.pixelisation, header.name)
        for header in headers
        if isinstance(header.pixelisation, Car)
    ]
    unrotated = [header for header in headers if header.coordinates in (None, frame)]
    for image in images:
        fields = {header.field for header in unrotated if header.pixelisation == image.value}
        if fields == set(keys.names):
            return _Stated(Pixels(image.value, {}), image.stated_by)
    if images:
        return _Stated(Pixels(images[0].value.extended(), {}), images[0].stated_by)

    nside = max(header.pixelisation.grid.nside for header in headers)
    while 2 * nside < keys.lmax:
        nside *= 2
    return _Stated(Pixels(Healpix(nside), {}), "")


def _check_pixels(stated: _Stated[Pixels], keys: Keys) -> None:
    """Refuse pixels that do not resolve a field's lmax, or that the filter cannot act on."""
    pixels = stated.value
    check_resolution(pixels, stated.stated_by, keys)
    if pixels.coarser and keys.experiment.filter:
        raise InputError(f"experiment.filter takes all maps together, but they have {pixels}")
