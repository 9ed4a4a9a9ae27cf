"""The reader and the writer of sky maps, which may be spread over several files or arrays."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from xmodal.core.grids.pixels import Car, Pixelisation
from xmodal.core.observables import CMB_POLARISATION, UNDECLARED, Observable, Observables
from xmodal.core.types import POLARISATION, Floats
from xmodal.errors import InputError
from xmodal.io.arrays import Entry
from xmodal.io.fits_writing import ValuesWithUnit
from xmodal.io.maps.car import write_car
from xmodal.io.maps.components import (
    columns_from_user,
    component_scales,
    in_convention,
    in_stokes_order,
    infer_columns,
    offers_one_map,
    report_unread,
    warn_if_not_a_sky,
)
from xmodal.io.maps.healpix import write_healpix
from xmodal.io.maps.ordering import OrderingVerdict, judge_ordering
from xmodal.io.maps.pixel_table import FRAME_CODES, PixelTable, note_unused_hdus
from xmodal.io.maps.pixels import open_pixels
from xmodal.io.maps.spin_two import is_declared_spin_two, scalar_modes_refusal
from xmodal.io.units import check_choice, unit_to_write
from xmodal.remarks import Remark
from xmodal.storage.files import Origin

# Noise hides much of a sky's smoothness, so this little is enough to side with the user's ordering.
_RATIO_TO_OVERRULE_ORDERING = 1.1


@dataclass(frozen=True)
class SkyInfo:
    """What the headers of a sky's files say about it.

    Attributes
    ----------
    pixelisations
        The pixelisation of each field, and of both modes of a declared spin-2 field.
    coordinates
        The coordinate system, if any file states one.
    notes
        What was inferred or assumed about the files.
    stokes
        False if E or B is given as a scalar map, rather than as Q and U.
    is_nested
        Whether any of its files is NESTED.
    """

    pixelisations: Mapping[str, Pixelisation]
    coordinates: str | None
    notes: tuple[Remark, ...]
    stokes: bool
    is_nested: bool


@dataclass(frozen=True)
class SkyMap(SkyInfo):
    """A sky with its maps, by component, each of shape (pixel,) on its grid.

    They are in µK or in their field's declared unit, with HEALPix's sign of U, and NaN where
    unobserved.
    """

    components: dict[str, Floats]


class _Request(NamedTuple):
    """What is wanted of a sky and how it is read. The attributes are parameters of `read_sky`."""

    fields: Sequence[str]
    observables: Observables
    key: str
    units: str | None
    polarisation: str | None
    ordering: str | None


class _Input(NamedTuple):
    """One file or array of a sky, and the components to take from it: None means all."""

    entry: Any
    components: list[str] | None


class _Columns(NamedTuple):
    """The column of each component that one `table` provides, and whether the user chose them."""

    table: PixelTable
    columns: dict[str, int]
    is_chosen: bool = False


@dataclass(frozen=True)
class _Selection:
    """The column of each component that one `table` provides, and their scales in that order."""

    table: PixelTable
    columns: dict[str, int]
    scales: list[float]


def inspect_sky(
    source: Any,
    fields: Sequence[str],
    *,
    key: str,
    observables: Observables = UNDECLARED,
    units: str | None = None,
    polarisation: str | None = None,
    ordering: str | None = None,
    onto: Pixelisation | None = None,
) -> SkyInfo:
    """Describe a sky, and make every check of `read_sky` that needs only the headers.

    The parameters are those of `read_sky`.
    """
    request = _Request(fields, observables, key, units, polarisation, ordering)
    return _describe_sky(_select_columns(source, request, onto), request)


def read_sky(
    source: Any,
    fields: Sequence[str],
    *,
    key: str,
    observables: Observables = UNDECLARED,
    dtype: type = np.float64,
    units: str | None = None,
    polarisation: str | None = None,
    ordering: str | None = None,
    onto: Pixelisation | None = None,
) -> SkyMap:
    """Read the maps that `fields` need: two for each spin-2 field, and one for any other.

    Parameters
    ----------
    source
        A URL, an array or an `Entry` of I or IQU; or a mapping to such from "T", "Q", "U", "P"
        (QU or IQU), "E" and "B" (scalar maps), the names of other fields, or those of the two
        components of a spin-2 field.
    key
        The key of the analysis file that names the source, for messages.
    observables
        The spin and the unit of each field. One that declares its unit is never converted.
    units, polarisation, ordering
        The options of the analysis file. Each overrules a header, with a warning, unless the values
        side with the header.
    onto
        Images of the same pixels are cropped or padded to this one, or else to the first.
    """
    request = _Request(fields, observables, key, units, polarisation, ordering)
    selections = _select_columns(source, request, onto)
    info = _describe_sky(selections, request)
    components: dict[str, Floats] = {}
    for selection in selections:
        table = selection.table
        maps = table.read(list(selection.columns.values()), selection.scales, dtype)
        for name, values in zip(selection.columns, maps, strict=True):
            image = table.pixelisation.to_image(values)
            _check_coverage(name, observables.of(name), image, table.origin)
            if is_declared_spin_two(name, observables):
                _warn_if_never_negative(name, image, table.origin)
            components[name] = values
    # The remarks on the headers come first, and then those that reading has added.
    notes = tuple(dict.fromkeys([*info.notes, *_collect_notes(selections)]))
    return SkyMap(
        info.pixelisations, info.coordinates, notes, info.stokes, info.is_nested, components
    )


def is_one_map(source: Any, *, key: str, ordering: str | None = None) -> bool:
    """Tell whether a file, an array or an `Entry` offers a single map, and so no polarisation."""
    entry = Entry.of(source)
    table = open_pixels(entry.file, hdu=entry.hdu, ordering=ordering, key=key)
    return offers_one_map(table, entry.columns)


def write_map(
    url: str,
    components: Mapping[str, Floats],
    pixelisation: Pixelisation,
    *,
    coordinates: str | None = None,
    observables: Observables = UNDECLARED,
    polarisation: str = "cosmo",
) -> None:
    """Write maps, given as in `SkyMap.components`, as a HEALPix table or as CAR images.

    The file has the sign of U that `polarisation` names, and says so.
    """
    check_choice(coordinates, FRAME_CODES, "coordinates", Origin(url))
    components = in_convention(components, polarisation, observables)
    maps = {
        name: ValuesWithUnit(components[name], unit_to_write(observables.of(name)))
        for name in in_stokes_order(components)
    }
    if isinstance(pixelisation, Car):
        write_car(url, pixelisation, maps, coordinates, polarisation)
    else:
        write_healpix(url, pixelisation.nside, maps, coordinates, polarisation)


def _select_columns(source: Any, request: _Request, onto: Pixelisation | None) -> list[_Selection]:
    """Open each file or array of a sky, and find the column and the scale of each component.

    Pixels are read only where an option contradicts a header. `source` and `onto` are as in
    `read_sky`.
    """
    observables = request.observables
    if isinstance(source, Mapping):
        inputs = _inputs_of_mapping(source, request)
    else:
        inputs = [_Input(source, None)]

    parts: list[_Columns] = []
    for given, components in inputs:
        parts += _find_columns(Entry.of(given), components, request)
    _note_unused_columns(parts)

    selections: list[_Selection] = []
    for table, columns, _ in parts:
        warn_if_not_a_sky(table)
        component, column = next(iter(columns.items()))
        _check_overruled_ordering(table, column, observables.of(component))
        scales = component_scales(
            table, columns, observables, units=request.units, polarisation=request.polarisation
        )
        if onto:
            fitted = table.onto(onto)
        else:
            fitted = _fit_to_first_image(table, selections[0]) if selections else table
        selections.append(_Selection(fitted, columns, scales))
    return selections


def _note_unused_columns(parts: Sequence[_Columns]) -> None:
    """Note the columns that none of the `parts` of a sky reads, unless the user chose the columns.

    One file may provide several parts, as it does if it is given for both T and P.
    """
    for part in parts:
        if part.is_chosen:
            continue
        sharing = [other for other in parts if _is_same_table(part.table, other.table)]
        used = {column for other in sharing for column in other.columns.values()}
        part.table.note_unused_columns(used)


def _is_same_table(first: PixelTable, second: PixelTable) -> bool:
    """Tell whether two tables are one object, or were opened from the same HDU of one file."""
    if not (first.hdu and second.hdu):
        return first is second
    return first.origin.url == second.origin.url and first.hdu.number == second.hdu.number


def _find_columns(entry: Entry, components: list[str] | None, request: _Request) -> list[_Columns]:
    """Open one file or array, and find its `components`, or by default all that are requested.

    They are taken from its first map. If that lacks one, each may be in the one HDU that names it.
    Any HDU that the user has not chosen and that is not used is reported.
    """
    fields = request.fields
    observables = request.observables
    table = open_pixels(
        entry.file,
        hdu=entry.hdu,
        ordering=request.ordering,
        key=request.key,
        may_be_complex=any(
            is_declared_spin_two(name, observables) for name in components or fields
        ),
    )
    if components is None:
        has_scalar_maps = all(table.named(field) for field in fields if field in POLARISATION)
        components = components_of_fields(fields, observables, scalar_polarisation=has_scalar_maps)
    if entry.columns:
        columns = columns_from_user(table, entry.columns, components, observables)
        report_unread(table, columns)
        return [_Columns(table, columns, is_chosen=True)]
    try:
        columns = infer_columns(table, components, observables)
    except InputError:
        components_by_hdu = _components_by_hdu(table, components)
        if not components_by_hdu:
            raise
    else:
        report_unread(table, columns)
        return [_Columns(table, columns)]

    parts = []
    for number, names in components_by_hdu.items():
        parts += _find_columns(Entry(entry.file, number), names, request)
        fact = f"HDU {number} is read for {', '.join(names)}."
        parts[-1].table.origin.note(fact, code="sky-hdu-chosen")
    hdus = [hdu for hdu in (table.hdu, *table.unused_hdus) if hdu]
    unused = [hdu for hdu in hdus if hdu.number not in components_by_hdu]
    note_unused_hdus(unused, parts[0].table.origin)
    return parts


def _components_by_hdu(first: PixelTable, components: Sequence[str]) -> dict[int, list[str]]:
    """Return the `components` by the one HEALPix HDU that names each; or else nothing."""
    if not first.other_maps:
        return {}
    components_by_hdu: dict[int, list[str]] = {}
    for name in components:
        hdus = [table.hdu for table in (first, *first.other_maps) for _ in table.named(name)]
        if len(hdus) != 1 or hdus[0] is None or not hdus[0].is_table:
            return {}
        components_by_hdu.setdefault(hdus[0].number, []).append(name)
    return components_by_hdu


def _check_overruled_ordering(table: PixelTable, column: int, observable: Observable) -> None:
    """Refuse an ordering that contradicts the header, unless the values of `column` bear it out.

    The key applies to a whole list of maps, and may have been meant for others in it. A field
    with a declared unit need not be smooth, as sparse counts are not, so it is refused only if its
    values bear out the header.
    """
    if not (table.ordering and table.overruled_ordering):
        return
    origin = table.origin
    setting = f'{origin.option("ordering")} = "{table.ordering}"'
    written = table.keyword("ORDERING")
    (values,) = table.read([column], [1], np.float32)
    nside = table.pixelisation.grid.nside
    ratio = _RATIO_TO_OVERRULE_ORDERING
    verdict = judge_ordering(values, nside, read_as=table.ordering, ratio=ratio)
    is_unconfirmed = verdict is OrderingVerdict.UNDECIDED and observable.is_temperature
    if verdict is OrderingVerdict.WRONG or is_unconfirmed:
        raise origin.error(
            f"{setting}, but the header says {written}, and the values are no smoother as "
            f"{table.ordering.upper()}; remove the key, or correct the header"
        )
    origin.warn(
        f"{setting} overrules ORDERING = {written} in its header.", code="ordering-overruled"
    )


def _fit_to_first_image(table: PixelTable, first: _Selection) -> PixelTable:
    """Crop or pad an image to the `first` of its sky, if they share a lattice, with a warning."""
    fitted = table.onto(first.table.pixelisation)
    if fitted.pixelisation != table.pixelisation:
        table.origin.warn(
            f"it is cropped or padded to the image of {', '.join(first.columns)}.",
            code="component-cropped",
        )
    return fitted


def components_of_fields(
    fields: Sequence[str], observables: Observables, *, scalar_polarisation: bool
) -> list[str]:
    """Return the maps that `fields` need. The CMB's E and B need Q and U, or else scalar maps."""
    components: list[str] = []
    for field in fields:
        observable = observables.of(field)
        if field in observable.fields and not (scalar_polarisation and field in POLARISATION):
            components += observable.components
        else:
            components.append(field)
    return list(dict.fromkeys(components))


def _inputs_of_mapping(source: Mapping[str, Any], request: _Request) -> list[_Input]:
    """Return the values of `source` that are needed, each with the components that it provides.

    Polarisation may be given in one of three ways: as P, as Q and U, or as scalar maps of E and B.
    A key P, Q or U that is itself one of the fields is not polarisation.
    """
    fields = request.fields
    observables = request.observables
    origin = Origin("the table of maps", request.key)
    polarised_fields = [field for field in fields if field in POLARISATION]
    has_scalar_maps = any(field in source for field in polarised_fields)
    has_pair = "P" in source and "P" not in fields
    has_q_or_u = any(name in source and name not in fields for name in ("Q", "U"))
    if polarised_fields and [has_scalar_maps, has_pair, has_q_or_u].count(True) > 1:
        raise origin.error("it gives polarisation twice; keep P, or Q and U, or E and B")

    components_by_key: dict[str, list[str]] = {}
    for component in components_of_fields(fields, observables, scalar_polarisation=has_scalar_maps):
        is_q_or_u = component in ("Q", "U")
        source_key = "P" if has_pair and is_q_or_u else component
        if is_declared_spin_two(component, observables):
            source_key = _key_of_spin_two(source, component, observables.of(component), origin)
        if source_key not in source:
            present = ", ".join(source) or "no keys"
            alternative = " (or P, for a QU or IQU file)" if is_q_or_u else ""
            raise origin.error(f"it has {present}; add {component}{alternative}")
        components_by_key.setdefault(source_key, []).append(component)
    return [_Input(source[name], components) for name, components in components_by_key.items()]


def _key_of_spin_two(
    source: Mapping[str, Any], component: str, observable: Observable, origin: Origin
) -> str:
    """Return the key that is to provide a `component`: its name, or that of its `observable`."""
    has_components = any(name in source for name in observable.components)
    if has_components and observable.name in source:
        first, second = observable.components
        raise origin.error(f"it gives {observable.name} twice; keep that, or {first} and {second}")
    if has_components:
        return component
    refusal = scalar_modes_refusal(source, observable)
    if refusal and observable.name not in source:
        raise origin.error(refusal)
    return observable.name


def _describe_sky(selections: Sequence[_Selection], request: _Request) -> SkyInfo:
    """Combine what the files of a sky say, and refuse files that do not fit together.

    All must have one coordinate system. HEALPix fields may differ in nside, except that the maps
    of one spin-2 field must agree. If any map is a CAR image, all must have the same pixels.
    """
    tables = {name: selection.table for selection in selections for name in selection.columns}
    observables = request.observables
    for observable in observables.spin_two_among(tables):
        names = (*observable.components, *observable.fields)
        _require_agreement([tables[name] for name in names if name in tables], "pixelisation")
    if any(isinstance(table.pixelisation, Car) for table in tables.values()):
        _require_agreement(tables.values(), "pixelisation")
    _require_agreement(tables.values(), "coordinates")

    pixelisations: dict[str, Pixelisation] = {}
    for field in request.fields:
        observable = observables.of(field)
        table = tables[field if field in tables else observable.components[0]]
        # A mode that is not in use is simulated all the same. `Pixels` pairs the CMB's by itself.
        modes = (field,) if observable == CMB_POLARISATION else observable.fields
        pixelisations |= dict.fromkeys(modes, table.pixelisation)
    frame = next((table.coordinates for table in tables.values() if table.coordinates), None)
    has_scalar_maps = any(field in tables for field in POLARISATION)
    is_nested = any(table.ordering == "nested" for table in tables.values())
    notes = _collect_notes(selections)
    return SkyInfo(pixelisations, frame, notes, stokes=not has_scalar_maps, is_nested=is_nested)


def _require_agreement(
    tables: Iterable[PixelTable], attribute: Literal["pixelisation", "coordinates"]
) -> None:
    """Refuse tables that differ in `attribute`. Those in which it is None are left out."""
    stating = [table for table in tables if getattr(table, attribute)]
    for table in stating[1:]:
        value = getattr(table, attribute)
        expected = getattr(stating[0], attribute)
        if value != expected:
            raise table.origin.error(
                f"it has {value} but {stating[0].origin.url} has {expected}; "
                f"give the two the same {attribute}"
            )


def _collect_notes(selections: Sequence[_Selection]) -> tuple[Remark, ...]:
    """Return the remarks so far on all the files of a sky, without repeats."""
    remarks = [remark for selection in selections for remark in selection.table.origin.notes]
    return tuple(dict.fromkeys(remarks))


def _warn_if_never_negative(component: str, values: Floats, origin: Origin) -> None:
    """Warn if a map of a spin-2 field is positive or zero everywhere, as a map of weights is."""
    if (values > 0).any() and not (values < 0).any():
        origin.warn(
            f"what is read as {component} is nowhere negative, like weights or counts; check the "
            "columns.",
            code="role-contradicted",
        )


def _check_coverage(component: str, observable: Observable, values: Floats, origin: Origin) -> None:
    """Refuse a map with no observed pixel, and note any that are unobserved.

    In a temperature, over 1 % of zeros are noted too.
    """
    unobserved_count = np.count_nonzero(np.isnan(values))
    zero_count = np.count_nonzero(values == 0)
    if unobserved_count == values.size:
        raise origin.error(
            f"no pixel of {component} is observed: all are UNSEEN or NaN; check the file"
        )
    if unobserved_count:
        origin.note(
            f"{unobserved_count} of {values.size} pixels are unobserved.", code="unobserved-pixels"
        )
    if observable.is_temperature and zero_count > 1 + values.size / 100:
        origin.note(
            f"{zero_count} of {values.size} pixels are exactly 0; "
            "mask them if they are unobserved.",
            code="zero-pixels",
        )
