"""Sky maps: which column of which file is each component, and in what units."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from xmodal.core.grids.pixels import Car, Pixelisation
from xmodal.core.types import POLARISATION, Floats
from xmodal.io.arrays import Entry
from xmodal.io.maps.car import write_car
from xmodal.io.maps.healpix import write_healpix
from xmodal.io.maps.pixel_table import FRAME_CODES, PixelTable
from xmodal.io.maps.pixels import open_pixels
from xmodal.io.maps.weight_forms import kind_of
from xmodal.io.units import amplitude_scale, check_choice, is_stated, require_thermodynamic
from xmodal.remarks import Remark
from xmodal.storage.files import Origin

_STOKES = ("T", "Q", "U")
_CMB_COMPONENTS = (*_STOKES, "E", "B")


@dataclass(frozen=True)
class SkyInfo:
    """The pixels of each field and the frame of a sky, and what was inferred about its files.

    `stokes` is false where E or B is given as a scalar map rather than as Q and U.
    """

    pixelisations: Mapping[str, Pixelisation]
    coordinates: str | None
    notes: tuple[Remark, ...]
    stokes: bool


@dataclass(frozen=True)
class SkyMap(SkyInfo):
    """A sky as maps on grids, in µK, with HEALPix's sign of U and NaN where unobserved."""

    components: dict[str, Floats]


@dataclass(frozen=True)
class _Part:
    """The column and the scale of each component that one file or array provides."""

    table: PixelTable
    columns: dict[str, int]
    scales: list[float]


def inspect_sky(source: Any, fields: Sequence[str], *, key: str, **options: Any) -> SkyInfo:
    """Make every check of `read_sky` that needs only the headers."""
    return _plan(source, fields, key, **options)[0]


def read_sky(
    source: Any, fields: Sequence[str], *, key: str, dtype: type = np.float64, **options: Any
) -> SkyMap:
    """The maps that `fields` need: T, Q and U for E or B, and other fields by their names.

    Parameters
    ----------
    source
        A URL, an array or an `Entry` of I or IQU; or a mapping to such from "T", "Q", "U", "P"
        (QU or IQU), "E" and "B" (scalar maps) or the names of other fields.
    units, polarisation, ordering
        As in the analysis file; where a header does not say.
    onto
        Images of the same pixels are cropped or padded to this one, or else to the first.
    """
    info, parts = _plan(source, fields, key, **options)
    components: dict[str, Floats] = {}
    for part in parts:
        maps = part.table.read(list(part.columns.values()), part.scales, dtype)
        for name, values in zip(part.columns, maps, strict=True):
            _check_coverage(name, part.table.pixelisation.to_image(values), part.table.origin)
            components[name] = values
    notes = tuple(dict.fromkeys([*info.notes, *_notes(parts)]))
    return SkyMap(info.pixelisations, info.coordinates, notes, info.stokes, components)


def _plan(
    source: Any,
    fields: Sequence[str],
    key: str,
    *,
    units: str | None = None,
    polarisation: str | None = None,
    ordering: str | None = None,
    onto: Pixelisation | None = None,
) -> tuple[SkyInfo, list[_Part]]:
    groups: list[tuple[Any, list[str] | None]] = [(source, None)]
    if isinstance(source, Mapping):
        entries = _entries(source, fields, Origin("the table of maps", key))
        groups = [(source[name], components) for name, components in entries]
    parts: list[_Part] = []
    for own, listed in groups:
        entry = Entry.of(own)
        table = open_pixels(entry.file, hdu=entry.hdu, ordering=ordering, key=key)
        whole, table = table, table.onto(onto or (parts[0].table.pixelisation if parts else None))
        if not onto and whole.pixelisation != table.pixelisation:
            table.origin.warn(
                f"it is cropped or padded to the image of {', '.join(parts[0].columns)}."
            )
        scalar = all(table.named(field) for field in fields if field in POLARISATION)
        components = listed or _components(fields, scalar=scalar)
        columns = _chosen_columns(table, entry.columns, components)
        columns = columns or {name: _column(table, name, components) for name in components}
        scales = [_scale(table, c, n, units, polarisation) for c, n in columns.items()]
        parts.append(_Part(table, columns, scales))
    tables = {name: part.table for part in parts for name in part.columns}
    _common([tables[name] for name in ("Q", "U", *POLARISATION) if name in tables], "pixelisation")
    if any(isinstance(table.pixelisation, Car) for table in tables.values()):
        _common(list(tables.values()), "pixelisation")
    pixelisations = {field: (tables.get(field) or tables["Q"]).pixelisation for field in fields}
    stokes, frame = not set(POLARISATION) & set(tables), _common([*tables.values()], "coordinates")
    return SkyInfo(pixelisations, frame, _notes(parts), stokes), parts


def _notes(parts: Sequence[_Part]) -> tuple[Remark, ...]:
    return tuple(dict.fromkeys(remark for part in parts for remark in part.table.origin.notes))


def _components(fields: Sequence[str], *, scalar: bool) -> list[str]:
    parts = (("Q", "U") if field in ("E", "B") and not scalar else (field,) for field in fields)
    return list(dict.fromkeys(name for part in parts for name in part))


def _entries(
    source: Mapping[str, Any], fields: Sequence[str], origin: Origin
) -> list[tuple[str, list[str]]]:
    """The keys of `source` to read, each with the components that it provides."""
    scalar = any(field in source for field in fields if field in ("E", "B"))
    paired = "P" in source and "P" not in fields
    ways = [scalar, paired, any(name in source and name not in fields for name in "QU")]
    if sum(ways) > 1 and {"E", "B"} & set(fields):
        raise origin.error("it gives polarisation twice; keep P, or Q and U, or E and B")
    entries: dict[str, list[str]] = {}
    for name in _components(fields, scalar=scalar):
        entry = "P" if paired and name in ("Q", "U") else name
        if entry not in source:
            other = " (or P, for a QU or IQU file)" if name in ("Q", "U") else ""
            raise origin.error(f"it has {', '.join(source) or 'no keys'}; add {name}{other}")
        entries.setdefault(entry, []).append(name)
    return list(entries.items())


def _chosen_columns(
    table: PixelTable, chosen: Sequence[str | int], wanted: Sequence[str]
) -> dict[str, int]:
    """Those that the user names: one for each component, or for I, Q and U, or for I alone."""
    if not chosen:
        return {}
    columns, is_stokes = list(map(table.requested, chosen)), set(wanted) <= set(_STOKES)
    if len(columns) == 1 < len(wanted) and is_stokes:  # I_STOKES_INP stands for Q_STOKES_INP too
        names = [re.sub(r"(?<![A-Z])[IT](?![A-Z])", n, table.names[columns[0]]) for n in "QU"]
        alike = [table.names.index(name) for name in names if name in table.names]
        is_plain = columns == table.named("T")
        columns += table.named("Q") + table.named("U") if is_plain else alike
    order = _STOKES if len(columns) == 3 and is_stokes else sorted(wanted, key=_stokes_first)
    if len(set(columns)) != len(order):
        listed = ", ".join(order)
        raise table.ask_for_column(f"column must list one column for each of {listed}")
    for name, column in zip(order, columns, strict=True):
        is_other = any(column in table.named(other) for other in {"Q", "U"} - {name})
        if is_other or kind_of(table.names[column]):
            table.origin.warn(f"column {table.names[column]} is read as {name}, despite its name.")
    return {name: columns[order.index(name)] for name in wanted}


def _stokes_first(name: str) -> int:
    return (*_STOKES, name).index(name)


def _column(table: PixelTable, name: str, wanted: Sequence[str]) -> int:
    """The column of the component `name`, one of those `wanted` from this table."""
    origin, count = table.origin, len(table.names)
    if len(found := table.named(name)) == 1:
        return found[0]
    kinds = list(map(kind_of, table.names))
    signals = [n for n in range(count) if not kinds[n]]
    if count == 1 and kinds[0] and not table.matching(r".*MASK.*|N?(?:OBS|HITS?)|.*VAR(?:IANCE)?"):
        origin.warn(f"column {table.names[0]} is read as a sky, despite its name.")
        signals = [0]
    if len(signals) == len(wanted) == 1:
        # healpy calls a lone column TEMPERATURE or T whatever it holds: that is no evidence.
        others = {n for other in _CMB_COMPONENTS[1:] for n in table.named(other)}
        if signals[0] not in others and (name == "T" or not table.matching("ISTOKES")):
            if table.names[signals[0]]:
                origin.note(f"column {table.names[signals[0]]} is read as {name}.")
            return signals[0]
    order = _STOKES[-count:]
    if table.is_unnamed and count in (2, 3) and set(wanted) <= set(order):
        origin.note(f"its unnamed columns are read as {', '.join(order)}.")
        return order.index(name)
    need = " (E and B need Q and U)" if name in ("Q", "U") else ""
    raise origin.error(
        f"it has no single column for {name}{need}; its columns are {table.listing()}. "
        f'Choose one, as in {{ file = "x.fits", column = 1 }}, or give one file per field, as in '
        f'{{ {name} = "x.fits" }}'
    )


def _scale(
    table: PixelTable, name: str, column: int, units: str | None, polarisation: str | None
) -> float:
    """The factor that takes a column to µK and to HEALPix's sign."""
    origin, stated, is_cmb = table.origin, table.units[column], name in _CMB_COMPONENTS
    check_choice(polarisation, ("cosmo", "iau"), "polarisation", origin)
    if is_cmb:
        require_thermodynamic(table.keyword("TEMPTYPE"), origin)
    if name in _STOKES and not is_stated(stated):  # some files give a unit for I alone
        siblings = (table.units[n] for other in _STOKES for n in table.named(other))
        stated = next(filter(is_stated, siblings), "")
    scale = amplitude_scale(stated, units, is_cmb=is_cmb, origin=origin)
    return -scale if name == "U" and _is_iau(table, polarisation) else scale


def _is_iau(table: PixelTable, polarisation: str | None) -> bool:
    origin, option = table.origin, table.origin.option("polarisation")
    stated = table.keyword("POLCCONV", "POLCONV", "POL_CONV")
    convention = {"IAU": "iau", "COSMO": "cosmo", "HEALPIX": "cosmo"}.get(stated)
    if convention and polarisation not in (None, convention):
        raise origin.error(
            f'{option} is "{polarisation}" but the header says POLCCONV = {stated}; remove the key'
        )
    if not convention and not polarisation:
        if is_stated(stated):
            raise origin.error(
                f'POLCCONV = {stated} is not known; set {option} to "cosmo" or "iau"'
            )
        # pixell takes an image with a Stokes axis to be in the IAU's convention.
        hints = (
            f"{table.keyword('CTYPE3')} {table.keyword('POLAR')} {table.hdu and table.hdu.comments}"
        )
        say = origin.warn if re.search(r"^STOKES|\bIAU\b", hints) else origin.note
        say(f'HEALPix\'s sign of U assumed; {option} = "iau" flips it.')
    if convention == "iau":
        origin.note("POLCCONV is IAU, so the sign of U is flipped.")
    return (convention or polarisation) == "iau"


def _common(tables: Sequence[PixelTable], attribute: str) -> Any:
    """The value of `attribute` on which all tables that have one agree."""
    stated = [(table, value) for table in tables if (value := getattr(table, attribute))]
    for table, value in stated:
        if value != stated[0][1]:
            raise table.origin.error(
                f"it has {value} but {stated[0][0].origin.url} has {stated[0][1]}; "
                f"give the two the same {attribute}"
            )
    return stated[0][1] if stated else None


def _check_coverage(name: str, values: Floats, origin: Origin) -> None:
    unobserved, zeros = np.count_nonzero(np.isnan(values)), np.count_nonzero(values == 0)
    if unobserved == values.size:
        raise origin.error(f"no pixel of {name} is observed: all are UNSEEN or NaN; check the file")
    if unobserved:
        origin.note(f"{unobserved} of {values.size} pixels are unobserved.")
    if zeros > 1 + values.size / 100:
        fact = f"{zeros} of {values.size} pixels are exactly 0; mask them if they are unobserved."
        origin.note(fact)


def write_map(
    url: str,
    components: Mapping[str, Floats],
    pixelisation: Pixelisation,
    *,
    coordinates: str | None = None,
) -> None:
    """Write maps in µK, keyed as in `SkyMap.components`."""
    check_choice(coordinates, FRAME_CODES, "coordinates", Origin(url))
    maps = {
        name: (components[name], "uK_CMB" if name in _CMB_COMPONENTS else "uK")
        for name in sorted(components, key=_stokes_first)
    }
    if isinstance(pixelisation, Car):
        write_car(url, pixelisation, maps, coordinates)
    else:
        write_healpix(url, pixelisation.nside, maps, coordinates)
