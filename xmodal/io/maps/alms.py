"""Harmonic coefficients in HEALPix FITS files or in arrays."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xmodal.core.alm import alm_indices, alm_lmax, alm_size, resize_alm
from xmodal.core.types import CMB_FIELDS, Complexes, Floats, Ints
from xmodal.io.arrays import Entry, array_rows, is_file, load_array, origin_of, peek_array
from xmodal.io.fits import FitsFile, Hdu, escape, open_fits, write_tables
from xmodal.io.maps.pixel_table import FRAME_CODES, shared_unit, stated_frame
from xmodal.io.units import amplitude_scale, is_stated
from xmodal.remarks import Remark
from xmodal.storage.files import Origin

_MOST_SETS = 5  # of an array (lm, field); lmax = 2 has more coefficients
_HEALPIX_NAMES = {
    "T": "TEMP|^T_?(?:LM|MODES?)$",
    "E": "GRAD|ELECTRIC|^E_?(?:LM|MODES?)$",
    "B": "CURL|MAGNETIC|^B_?(?:LM|MODES?)$",
}


@dataclass(frozen=True)
class _Part:
    """Where one field's coefficients are, and the factor that takes them to µK."""

    origin: Origin
    field: str
    data: Hdu | Complexes
    lmax: int
    scale: float


def inspect_alm(
    source: Any, fields: Sequence[str], lmax: Sequence[int], *, units: str | None = None, key: str
) -> tuple[str | None, tuple[Remark, ...]]:
    """The frame and notes, after the checks of `read_alm` that do not take all of a file."""
    parts = _plan(source, fields, lmax, units, key, only_shapes=True)
    for part in parts:
        if isinstance(part.data, Hdu):
            with open_fits(part.origin) as file:
                # In both usual orders the last row has the highest ℓ.
                if _highest_ell(file, part.data, first_row=part.data.rows - 1) < part.lmax:
                    _require_lmax(_highest_ell(file, part.data, first_row=0), part)
    frames = {stated_frame(own.data, own.origin) for own in parts if isinstance(own.data, Hdu)}
    if len(stated := sorted(filter(None, frames))) > 1:
        raise parts[0].origin.error(f"its fields are in {' and '.join(stated)} coordinates")
    return next(iter(stated), None), tuple(parts[0].origin.notes)


def read_alm(
    source: Any, fields: Sequence[str], lmax: Sequence[int], *, units: str | None = None, key: str
) -> tuple[Complexes, tuple[Remark, ...]]:
    """a_ℓm in µK, shape (field, lm) in healpy's layout up to max(`lmax`), and notes.

    Each field is zero above its own entry of `lmax`. `source` is a URL with one HDU per field, an
    array of shape (field, lm) with mmax = lmax, an `Entry`, or a mapping from field to such.
    """
    parts = _plan(source, fields, lmax, units, key)
    alm = np.zeros((len(fields), alm_size(max(lmax))), np.complex128)
    for row, part in zip(alm, parts, strict=True):
        if isinstance(part.data, Hdu):
            values = _read_hdu(part, part.data)
        else:
            values = resize_alm(part.data, part.lmax).astype(np.complex128)
        if not (np.abs(values) < 1e20).all():
            raise part.origin.error(
                f"the a_ℓm of {part.field} hold NaN, infinite or UNSEEN values; "
                "set unobserved pixels to 0 before the transform"
            )
        zonal = values[: part.lmax + 1]
        if np.abs(zonal.imag).max() > 1e-5 * np.abs(zonal.real).max():
            part.origin.note("imaginary parts at m = 0 are dropped: fields are real.")
        zonal.imag = 0
        row[:] = resize_alm(values * part.scale, max(lmax))
    return alm, tuple(parts[0].origin.notes)


def _plan(
    source: Any,
    fields: Sequence[str],
    lmax: Sequence[int],
    units: str | None,
    key: str,
    *,
    only_shapes: bool = False,
) -> list[_Part]:
    whole = Origin("the table of a_ℓm", key)  # the origins of all parts share its notes
    if isinstance(source, Mapping):
        if missing := [field for field in fields if field not in source]:
            raise whole.error(f"it has no {missing[0]}; add that key")
        found = [own for f in fields for own in _locate(source[f], [f], whole, only_shapes)]
    else:
        found = _locate(source, fields, whole, only_shapes)
    parts = []
    for field, limit, (origin, data) in zip(fields, lmax, found, strict=True):
        labels = (data.columns[1].unit, shared_unit(data)) if isinstance(data, Hdu) else ()
        stated = next(filter(is_stated, labels), "")
        scale = amplitude_scale(stated, units, is_cmb=field in CMB_FIELDS, origin=origin)
        parts.append(_Part(origin, field, data, limit, scale))
        if not isinstance(data, Hdu):
            _require_lmax(alm_lmax(len(data)), parts[-1])
    return parts


def _locate(
    source: Any, fields: Sequence[str], whole: Origin, only_shapes: bool
) -> list[tuple[Origin, Hdu | Complexes]]:
    """The HDU or the array of each field."""
    entry = Entry.of(source)
    origin = replace(whole, url=origin_of(entry.file, "").url)
    array = peek_array(origin) if is_file(entry.file) else entry.file
    if entry.columns or (array is not None and entry.hdu is not None):
        raise origin.error("a_ℓm are chosen by hdu, and only from a FITS file")
    if array is not None:
        rows = _arrays(
            load_array(origin) if is_file(entry.file) and not only_shapes else array, origin
        )
        return [(origin, rows[n]) for n in _by_position(len(rows), fields, origin)]
    with open_fits(origin) as file:
        hdus = list(filter(_is_alm, file.chosen(entry.hdu)))
    if not hdus:
        raise origin.error("it is not a table of index, real and imag; maps belong under maps")
    if entry.hdu is not None:
        if len(fields) > 1:
            raise origin.error(
                "one hdu is one field; give { T = { file = ..., hdu = 1 }, E = ... }"
            )
        if (name := _field_name(hdus[0], fields)) not in (None, fields[0]):
            origin.warn(f"HDU {entry.hdu} is read as {fields[0]}, but is named {name}.")
        return [(origin, hdus[0])]
    names = [_field_name(hdu, fields) for hdu in hdus]
    if not any(names):
        if (
            len(
                written := dict.fromkeys(
                    hdu.keyword("EXTNAME").rstrip("0123456789") for hdu in hdus
                )
            )
            > 1
        ):
            origin.warn(f"its HDUs {', '.join(written)} name no field, and are read by position.")
        return [(origin, hdus[n]) for n in _by_position(len(hdus), fields, origin)]
    for field in fields:
        if names.count(field) != 1:
            listed = ", ".join(name or "unnamed" for name in names)
            raise origin.error(f"its HDUs are {listed}; exactly one must have EXTNAME = {field}")
    return [(origin, hdus[names.index(field)]) for field in fields]


def _arrays(source: Any, origin: Origin) -> list[Complexes]:
    is_by_row = getattr(source, "ndim", 0) == 2 and source.shape[1] <= _MOST_SETS < len(source)
    rows = array_rows(source.T if is_by_row else source)
    for row in rows:
        if row.ndim != 1 or row.dtype.kind != "c":
            raise origin.error("a_ℓm must be complex, of shape (lm,) or (field, lm)")
        try:
            alm_lmax(len(row))
        except ValueError as error:
            raise origin.error(f"{error}; pad it with healpy.resize_alm") from None
    return [np.ma.filled(row, np.nan) for row in rows]


def _is_alm(hdu: Hdu) -> bool:
    if (
        not hdu.is_table
        or len(hdu.columns) < 3
        or len({column.repeat for column in hdu.columns[:3]}) > 1
    ):
        return False
    index, real, imaginary = (column.name.lower() for column in hdu.columns[:3])
    return index.startswith("ind") and real.startswith("re") and imaginary.startswith("im")


def _field_name(hdu: Hdu, fields: Sequence[str]) -> str | None:
    """The field that an HDU's header names, which need not be one of `fields`."""
    if written := hdu.keyword("XMFIELD"):  # unlike an EXTNAME, this is surely a field
        return written
    name = hdu.keyword("EXTNAME")
    bare = re.sub(r"^a_?lms?[ _-]*|[ _-]*a_?lms?$", "", name, flags=re.I)
    for fold in (str, str.casefold):
        for field in (*fields, *CMB_FIELDS):
            if fold(field) in (fold(name), fold(bare)):
                return field
    return next((f for f, words in _HEALPIX_NAMES.items() if re.search(words, name, re.I)), None)


def _by_position(count: int, fields: Sequence[str], origin: Origin) -> list[int]:
    """The places of `fields` among unnamed sets: their own order, or else healpy's T, E, B."""
    if count == len(fields):
        order = tuple(fields)
    elif (count >= 3 and set(fields) <= set(CMB_FIELDS)) or (count, *fields) == (2, "T"):
        order = CMB_FIELDS[:count]
    else:
        raise origin.error(
            f"it has {count} unnamed set(s) of a_ℓm for the fields {', '.join(fields)}; give one "
            "HDU per field, or name each HDU's field in EXTNAME, or give one file per field"
        )
    if count > 1:
        rest = ", and the rest are left out" * (count > len(order))
        origin.note(f"its unnamed a_ℓm are read as {', '.join(order)}, in that order{rest}.")
    return [order.index(field) for field in fields]


def _ell_and_m(index: Floats, origin: Origin) -> tuple[Ints, Ints]:
    """Invert index = ℓ² + ℓ + m + 1."""
    if ((index >= 1) & (index < 2**50) & (index == np.round(index))).all():
        ell = np.sqrt(index - 1).astype(np.int64)
        m = index.astype(np.int64) - 1 - ell * (ell + 1)
        if (m >= 0).all():
            return ell, m
    raise origin.error("its index is not ℓ² + ℓ + m + 1 with m ≥ 0; save it with healpy.write_alm")


def _highest_ell(file: FitsFile, hdu: Hdu, *, first_row: int) -> int:
    blocks = file.blocks(hdu, hdu.columns[:1], first_row=first_row)
    return max(int(_ell_and_m(index, file.origin)[0].max()) for (index,) in blocks)


def _require_lmax(available: int, part: _Part) -> None:
    if available < part.lmax:
        raise part.origin.error(
            f"the a_ℓm of {part.field} stop at ℓ = {available}, below its lmax of {part.lmax}; "
            f"lower fields.{part.field}.lmax"
        )


def _read_hdu(part: _Part, hdu: Hdu) -> Complexes:
    values = np.zeros(alm_size(part.lmax), np.complex128)
    listed = np.zeros(len(values), bool)
    highest = mmax = count = 0
    with open_fits(part.origin) as file:
        for index, real, imag in file.blocks(hdu, hdu.columns[:3]):
            ell, m = _ell_and_m(index, part.origin)
            highest, mmax = max(highest, int(ell.max())), max(mmax, int(m.max()))
            used = ell <= part.lmax
            place = (m * (2 * part.lmax + 1 - m) // 2 + ell)[used]
            values.real[place], values.imag[place], listed[place] = real[used], imag[used], True
            count += len(place)
        file.verify(hdu)
    _require_lmax(highest, part)
    if listed.sum() != count:
        raise part.origin.error(f"it lists an (ℓ, m) of {part.field} twice; give one row for each")
    ell, m = alm_indices(part.lmax)
    if (gaps := np.flatnonzero(~listed & (ell >= 2) & (m <= mmax))).size:
        raise part.origin.error(
            f"{part.field} has no row for ℓ = {ell[gaps[0]]}, m = {m[gaps[0]]}, so the table is "
            "cut short or sparse; write every coefficient, zeros too"
        )
    if mmax < part.lmax:
        part.origin.note(f"mmax is {mmax}; higher m are taken as zero.")
    return values


def write_alm(
    url: str, alm: Complexes, fields: Sequence[str], *, coordinates: str | None = None
) -> None:
    """Write a_ℓm in µK, shape (field, lm), one named HDU per field, for `healpy.read_alm`."""
    lmax = alm_lmax(alm.shape[-1])
    ell, m = alm_indices(lmax)
    index = (ell * (ell + 1) + m + 1, "l*l+l+m+1")
    tables = []
    for field, values in zip(fields, np.atleast_2d(alm), strict=True):
        unit = "uK_CMB" if field in CMB_FIELDS else "uK"
        columns = {"index": index, "real": (values.real, unit), "imag": (values.imag, unit)}
        name = escape(field)
        keywords = {"EXTNAME": name, "XMFIELD": name, "MAX-LPOL": lmax, "MAX-MPOL": lmax}
        frame = {"COORDSYS": FRAME_CODES[coordinates]} if coordinates else {}
        tables.append((columns, keywords | frame))
    write_tables(url, tables)
