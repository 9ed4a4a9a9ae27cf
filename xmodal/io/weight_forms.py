"""What a map of the noise holds, by its name and unit: hits, or some power of a variance."""

import posixpath
import re
from typing import NamedTuple

import numpy as np

from xmodal.core.types import CMB_FIELDS, Floats
from xmodal.io.headings import inverse_unit, noise_level
from xmodal.io.pixel_table import PixelTable
from xmodal.io.units import amplitude_scale, squared_unit, temperature_unit

_PAIR = r"(?:[IQUT]{1,2}|P|POL|TEMP|NOISE|MAP|PIX(?:EL)?)?"
FORM_NAMES = {
    "hits": r"N?(?:OBS|HITS?)(?:COUNTS?|MAP)?",
    "inverse": rf"{_PAIR}(?:I(?:NV(?:ERSE)?)?(?:NOISE)?(?:VAR(?:IANCE)?|COV)|NINV|INVN(?:OISE)?|"
    rf"W(?:EIGH|G)?TS?|PRECISION){_PAIR}",
    "variance": r"(?:COV|VAR)?[IQU]{2}(?:COV|VAR)?|.*VAR(?:IANCE)?|SIGMA(?:2|SQ)",
    "rms": rf"{_PAIR}(?:RMS|SIG(?:MA)?|STD(?:DEV)?|ERR(?:OR)?|UNC(?:ERTAINTY)?){_PAIR}",
}
"""Patterns of column names, as `PixelTable.matching` takes them. The first that fits counts."""

_WORDS = {
    "hits": "a count of hits",
    "inverse": "an inverse variance",
    "variance": "a variance",
    "rms": "an rms",
}
_FILE_NAMES = {
    "inverse": r"ivar|inv(?:erse)?_?var|ninv|div|weights?",
    "rms": r"rms|sigma|std",
    "variance": r"var|variance|cov",
    "hits": r"n?hits?|nobs",
}
_POWERS = {"hits": -1, "inverse": -1, "variance": 1, "rms": 2}


class Form(NamedTuple):
    """Values times `scale`, to this `power`, are what is wanted. A `depth` is per unit of area."""

    scale: float
    power: int
    depth: int = 0

    def convert(self, values: Floats, table: PixelTable) -> Floats:
        """The scaled `values` as hits or variance, in place; NaN where that is infinite."""
        if self.power != 1:
            with np.errstate(divide="ignore", over="ignore"):
                values **= self.power
            values[np.isinf(values)] = np.nan
        if self.depth:
            values *= table.pixelisation.grid.pixel_area ** float(-self.depth)
        return values


def find_form(
    table: PixelTable, column: int, field: str, kind: str, form: str | None, units: str | None
) -> Form:
    """How to take a column to the `kind` "hits" or "variance", given any `form` and `units`."""
    origin, unit, option = table.origin, table.units[column], table.origin.option("form")
    # II is the variance of I, unless the unit says otherwise.
    is_pair = column in table.matching("[IQU]{2}")
    named = next((own for own, p in FORM_NAMES.items() if column in table.matching(p)), None)
    by_unit, temperature, angle = _read_unit(unit)
    if re.fullmatch(r"(?:II[\W_]?|I[\W_])(?:COV|VAR\w*)", table.names[column], re.I):
        named = "variance"  # that I is Stokes's, and not for "inverse"
    named = None if is_pair and (by_unit or form or kind == "hits") else named
    said = f"its {'column' if named else 'unit'} {table.names[column] if named else unit}"
    if kind == "hits":
        # healpy gives every column of a file one unit, so that alone does not make hits an rms.
        held = named or (by_unit if angle or by_unit != "rms" else None) or "hits"
    elif form:
        held = form
        if {named, by_unit} - {None, form}:
            origin.warn(f'{option} = "{form}" is followed, though its name or unit says otherwise.')
    elif named == "hits":
        raise origin.error(f"{said} is a count of hits; give it as hits, with experiment.noise")
    elif (named and by_unit and named != by_unit) or (by_unit == "rms" and not (named or angle)):
        raise origin.error(
            f"its unit is {unit!r}, so it may be {_WORDS[by_unit or '']}; "
            f'set {option} to "variance", "inverse" or "rms"'
        )
    else:
        held = named or by_unit or "variance"
    if not (form or named or by_unit):
        _doubt_file_name(table, kind)
    sign = -1 if kind == "hits" else 1
    if not form and (angle or sign * _POWERS[held] != 1):
        origin.convert(f"{said} is that of {_WORDS[held]}.", is_sure=bool(named or sign > 0))
    scale = angle or 1.0
    if kind == "variance":
        stated, is_cmb = temperature or unit, field in CMB_FIELDS
        scale *= amplitude_scale(stated, units, is_cmb=is_cmb, origin=origin)
    return Form(scale ** (2 / _POWERS[held]), sign * _POWERS[held], sign * bool(angle))


def _read_unit(unit: str) -> tuple[str | None, str | None, float]:
    """The form that a unit implies, its temperature, and its angle in radians if it is a depth."""
    if level := noise_level(unit):
        return "variance" if level.is_squared else "rms", level.temperature, level.angle
    for form, read in (("inverse", inverse_unit), ("variance", squared_unit)):
        if temperature := read(unit):
            return form, temperature, 0
    temperature = temperature_unit(unit)
    return temperature and "rms", temperature, 0


def _doubt_file_name(table: PixelTable, kind: str) -> None:
    name = posixpath.basename(table.origin.url.partition("?")[0]).lower()
    for held, words in _FILE_NAMES.items():
        if re.search(rf"(?<![a-z])(?:{words})(?![a-z])", name):
            if _POWERS[held] != _POWERS[kind]:
                remedy = "give it as hits" if held == "hits" else f'give variance form = "{held}"'
                table.origin.warn(
                    f"it is read as {_WORDS[kind]}, but its name suggests {_WORDS[held]}; if it is "
                    f"that, {remedy}."
                )
            return
