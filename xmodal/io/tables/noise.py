"""The noise spectrum of one field: by ℓ from 0, NaN where a file has none."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from xmodal.core.types import CMB_FIELDS, Floats
from xmodal.io.tables import headings
from xmodal.io.tables.conventions import (
    Statement,
    refuse_other_function,
    settle,
    stated_form,
    stated_units,
    to_raw,
)
from xmodal.io.tables.curves import choose_column
from xmodal.io.tables.multipoles import MultipoleTable, named_pairs, read_multipole_table
from xmodal.io.units import MICROKELVIN, noise_unit
from xmodal.remarks import Remark
from xmodal.storage.files import Noted

_QUIETEST = 1e-10
"""N_ℓ in µK² of 0.03 µK arcmin: anything quieter is probably in other units."""
_LOUDEST = 0.5
"""N_ℓ in µK² of 2400 µK arcmin. Levels and inverses lie above it, and the N_ℓ of surveys below."""
_LEVEL_NAME = r"(?<![a-z])(?:rms|sigma|std|delta|depth|level)|σ"


@dataclass(frozen=True)
class Noise(Noted[Floats]):
    """N_ℓ in µK², and whether it is divided by the beam's square; None if nothing says."""

    is_deconvolved: bool | None


def read_noise(
    source: Any,
    field: str,
    *,
    column: str | int | None = None,
    hdu: str | int | None = None,
    form: str | None = None,
    units: str | None = None,
    deconvolved: bool | None = None,
    key: str,
) -> Noise:
    """From a file or an array. `column` is a name, or a number that counts ℓ's column as 1."""
    table = read_multipole_table(source, hdu=hdu, key=key)
    origin, n = table.origin, choose_column(table, field, column, is_beam=False)
    if (values := table.columns[n]).min(initial=0, where=np.isfinite(values)) < 0:
        raise origin.error(
            f"the noise is negative at ℓ = {np.argmax(values < 0)}; check {origin.option('column')}"
        )
    power = _from_level(table, n, form, units)
    power = _from_inverse(table, n, form, units) if power is None else power
    power = _from_power(table, n, field, form, units) if power is None else power
    pairs = [named_pairs(table.name(own), tuple(CMB_FIELDS)) for own in table.value_columns]
    if any(first != second for first, second in set().union(*pairs)):
        origin.note("its cross spectra are left out: noise is taken as uncorrelated.")
    first = values[np.isfinite(values)][:8]
    is_text, steps = table.table.kind == "text", np.diff(first[:3])
    varies = np.ptp(first) > 0.01 * first[0] > 0 and (is_text or (steps < 0).all())
    if table.is_guessed and varies and (is_text or np.isfinite(values[0])):
        table.doubt_first_row("its noise varies from the first row on")
    text = f"{table.name(n)} {table.table.comments}"
    is_lone = len(table.value_columns) == 1 and not re.search("polari|EE", text)
    if field in ("E", "B") and is_lone and re.search("temperature", text, re.I):
        origin.warn(f"it speaks of temperature, but is also taken as the noise of {field}.")
    return Noise(power, *_with_deconvolution(table, n, deconvolved))


def _from_level(
    table: MultipoleTable, n: int, form: str | None, units: str | None
) -> Floats | None:
    """N_ℓ if the header gives the column in a unit such as µK arcmin."""
    origin, label, values = table.origin, headings.label_of(table.table, n), table.columns[n]
    level = headings.noise_level(label) or _in_brackets(table, n)
    if level is None and re.search(r"(?<!\d)arc-?min", label, re.I):
        raise origin.error(f"{label} is a noise level in no known unit; give N_ℓ in µK²")
    is_sure = level is not None
    if level is None and (level := headings.noise_level(table.table.comments)):
        text = f"{label} {table.table.comments}"
        if (level.is_squared and level.angle == 1) or (_is_power(text) and not level.is_squared):
            return None
        if form or not _lowest(values) * MICROKELVIN[level.temperature] > _LOUDEST:
            origin.warn(f"its header speaks of {level.text}, but its values are read as N_ℓ.")
            return None
    if level is None:
        return None
    if form == "Dl" or units not in (None, level.temperature):
        option = origin.option("form" if form == "Dl" else "units")
        raise origin.error(f"its header says {level.text}, which {option} contradicts; remove that")
    origin.convert(f"its header gives the noise in {level.text}.", is_sure=is_sure)
    power = values if level.is_squared else values**2
    return to_raw(power * level.angle**2, "Cl", level.temperature)


def _in_brackets(table: MultipoleTable, n: int) -> headings.Level | None:
    """A level in a column's own unit, in any spelling that astropy knows."""
    given = re.findall(r"\[(.*)\]", table.name(n)) or [
        table.table.units[n] if table.table.units else ""
    ]
    if (unit := noise_unit(given[0])) and unit.is_depth and unit.power > 0:
        return headings.Level(given[0], "uK", unit.microkelvin, unit.power == 2)
    return None


def _is_power(text: str) -> bool:
    """Whether it names the square of a temperature."""
    return bool(re.search(r"K(?:_?CMB)?[)$]*(?:\^\{?|\*\*)?[2²](?![\d.])", text))


def _from_inverse(
    table: MultipoleTable, n: int, form: str | None, units: str | None
) -> Floats | None:
    """N_ℓ if the header calls the column 1 / N_ℓ."""
    origin, label, values = table.origin, headings.label_of(table.table, n), table.columns[n]
    text = f"{label}\n{table.table.comments}"
    if not (words := headings.inverse_noise(label)):
        if any(headings.inverse_noise(table.name(other)) for other in table.value_columns):
            return None
        if not (words := headings.inverse_noise(table.table.comments)):
            return None
    is_sure = words in label and not re.search(r"N_?l.*ivar", label, re.I)
    if not is_sure and (form or not np.nanmax(values) > 1 / _LOUDEST):
        origin.warn(f"its header speaks of an inverse ({words}), but it is read as N_ℓ.")
        return None
    unit = headings.inverse_unit(text)
    said = Statement(unit, True) if unit else None
    units = settle("units", given=units, stated=said, default="uK", origin=origin)
    origin.convert(f"its header says that it holds the inverse 1/N_ℓ ({words}).", is_sure=is_sure)
    with np.errstate(divide="ignore"):
        return to_raw(1 / values, form or "Cl", units)


def _from_power(
    table: MultipoleTable, n: int, field: str, form: str | None, units: str | None
) -> Floats:
    origin, values, lowest = table.origin, table.columns[n], _lowest(table.columns[n])
    label = headings.label_of(table.table, n)
    refuse_other_function(table, [n], form, also=_LEVEL_NAME if lowest > _LOUDEST else "(?!)")
    is_root = re.search(rf"{_LEVEL_NAME}|[\[( ][uµμm]?K[\])]?$", label, re.I)
    if is_root and not (form or re.search("[2²]", label)):
        origin.warn(f"{label.strip()} is read as a power spectrum N_ℓ, not as its root.")
    said_form, said_units = stated_form(table.table, [n]), stated_units(table.table, [n], origin)
    if field not in CMB_FIELDS and said_units and said_units.value == "dimensionless":
        said_units = Statement("unclear", False)
    if field in CMB_FIELDS and said_units is None and lowest < _QUIETEST:
        said_units = Statement("unclear", False)
    is_assumed = not (form or units or _is_power(f"{label} {table.table.comments}"))
    if not form and said_form and said_form.value == "Dl" and re.fullmatch("N_?(?:l|ell)", label):
        origin.warn(f"its column is called {label}, but is read as a D_ℓ by its comments.")
    if said_form and said_form.value == "Dl" and headings.lacks_two_pi(table.table, table.name(n)):
        if form:
            origin.warn(f"its header has no factor 1/2π, but {origin.option('form')} is followed.")
        else:
            values = values / (2 * np.pi)
            origin.convert("its header says ℓ(ℓ+1) N_ℓ, with no factor 1/2π.", is_sure=False)
    form = settle("form", given=form, stated=said_form, default="Cl", origin=origin)
    units = settle("units", given=units, stated=said_units, default="uK", origin=origin)
    lowest = _lowest(power := to_raw(values, form, units))
    if is_assumed and field in CMB_FIELDS and _LOUDEST < lowest < np.inf:
        origin.warn(
            f"it is read in {units}², which makes the noise {lowest**0.5 * 10800 / np.pi:.0f} µK "
            "arcmin or more. If it holds levels in µK arcmin or the inverse 1/N_ℓ, say so in its "
            f'header; if not, set {origin.option("units")} = "uK".'
        )
    return power


def _with_deconvolution(
    table: MultipoleTable, n: int, given: bool | None
) -> tuple[tuple[Remark, ...], bool | None]:
    """The notes, and the user's word on deconvolution, or else the header's."""
    origin, option = table.origin, table.origin.option("deconvolved")
    said = headings.says_deconvolved(headings.label_of(table.table, n))
    if said is None and not any(
        headings.says_deconvolved(name) for name in table.table.names or ()
    ):
        said = headings.says_deconvolved(table.table.comments)
    with_beam = r"(?:includ\w+|with) (?:the )?beam(?! (?:of|fwhm|\d))|beam (?:is )?included"
    if None not in (given, said) and given != said:
        origin.warn(
            f"its header says that the noise is {'not ' * bool(given)}beam-deconvolved, but "
            f"{option} is followed."
        )
    elif given is None and said:
        origin.convert("its header says that the noise is beam-deconvolved.")
    elif given is said is None and (words := headings.says(with_beam, table.table.comments)):
        origin.warn(
            f'its header says "{words}". If the noise is divided by the beam, set {option} = true; '
            "if not, false."
        )
    return tuple(origin.notes), said if given is None else given


def _lowest(values: Floats) -> float:
    return float(values.min(initial=np.inf, where=values > 0))
