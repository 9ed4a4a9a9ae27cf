"""The noise spectrum of one field: by ℓ from 0, NaN where a file has none."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from xmodal.core.types import CMB_FIELDS, Floats
from xmodal.io import headings
from xmodal.io.conventions import (
    Statement,
    refuse_other_function,
    settle,
    stated_form,
    stated_units,
    to_raw,
)
from xmodal.io.curves import choose_column
from xmodal.io.files import Noted
from xmodal.io.multipoles import MultipoleTable, named_pairs, read_multipole_table
from xmodal.io.units import MICROKELVIN

_QUIETEST = 1e-10
"""N_ℓ in µK² of 0.03 µK arcmin: anything quieter is probably in other units."""
_LOUDEST = 0.5
"""N_ℓ in µK² of 2400 µK arcmin. Levels and inverses lie above it, and the N_ℓ of surveys below."""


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
    if table.is_guessed and table.table.kind == "text" and np.ptp(first) > 0.01 * first[0] > 0:
        table.doubt_first_row("its noise varies from the first row on")
    return Noise(power, *_with_deconvolution(table, n, deconvolved))


def _from_level(
    table: MultipoleTable, n: int, form: str | None, units: str | None
) -> Floats | None:
    """N_ℓ if the header gives the column in a unit such as µK arcmin."""
    origin, label, values = table.origin, headings.label_of(table.table, n), table.columns[n]
    level = headings.noise_level(label)
    if level is None and re.search(r"arc-?min", label, re.I):
        raise origin.error(f"{label} is a noise level in no known unit; give N_ℓ in µK²")
    if level is None and (level := headings.noise_level(table.table.comments)):
        said = stated_units(table.table, [n], origin)
        if said and said.value != "unclear" and re.search(r"[2²]", label):
            return None
        is_loud = _lowest(values) * MICROKELVIN[level.temperature] > _LOUDEST / 10
        if form or not is_loud:
            origin.warn(f"its header speaks of {level.text}, but its values are read as N_ℓ.")
            return None
    if level is None:
        return None
    if form == "Dl" or units not in (None, level.temperature):
        option = origin.option("form" if form == "Dl" else "units")
        raise origin.error(f"its header says {level.text}, which {option} contradicts; remove that")
    origin.convert(f"its header gives the noise in {level.text}.")
    power = values if level.is_squared else values**2
    return to_raw(power * level.angle**2, "Cl", level.temperature)


def _from_inverse(
    table: MultipoleTable, n: int, form: str | None, units: str | None
) -> Floats | None:
    """N_ℓ if the header calls the column 1 / N_ℓ."""
    origin, label, values = table.origin, headings.label_of(table.table, n), table.columns[n]
    text = f"{label}\n{table.table.comments}"
    words = headings.inverse_noise(label)
    if not words and (words := headings.inverse_noise(table.table.comments)):
        if any(headings.inverse_noise(table.name(other)) for other in table.value_columns):
            return None
        if form or not np.nanmax(values) > 1 / _LOUDEST:
            origin.warn(f"its header speaks of an inverse ({words}), but it is read as N_ℓ.")
            return None
    if not words:
        return None
    unit = headings.inverse_unit(text)
    said = Statement(unit, True) if unit else None
    units = settle("units", given=units, stated=said, default="uK", origin=origin)
    origin.convert(f"its header says that it holds the inverse of the noise, 1/N_ℓ ({words}).")
    with np.errstate(divide="ignore"):
        return to_raw(1 / values, form or "Cl", units)


def _from_power(
    table: MultipoleTable, n: int, field: str, form: str | None, units: str | None
) -> Floats:
    origin, values, lowest = table.origin, table.columns[n], _lowest(table.columns[n])
    refuse_other_function(table, [n], form, also=r"(?<![a-z])(?:rms|sigma|std|delta|depth|level)|σ")
    said_form, said_units = stated_form(table.table, [n]), stated_units(table.table, [n], origin)
    if field not in CMB_FIELDS and said_units and said_units.value == "dimensionless":
        said_units = Statement("unclear", False)
    if field in CMB_FIELDS and said_units is None and lowest < _QUIETEST:
        said_units = Statement("unclear", False)
    is_assumed = not (form or units or said_units)
    if said_form and said_form.value == "Dl" and headings.lacks_two_pi(table.table, table.name(n)):
        if form:
            origin.warn(f"its header has no factor 1/2π, but {origin.option('form')} is followed.")
        else:
            values = values / (2 * np.pi)
            origin.convert("its header says ℓ(ℓ+1) N_ℓ, with no factor 1/2π.", is_sure=False)
    form = settle("form", given=form, stated=said_form, default="Cl", origin=origin)
    units = settle("units", given=units, stated=said_units, default="uK", origin=origin)
    if is_assumed and form == "Cl" and field in CMB_FIELDS and _LOUDEST < lowest < np.inf:
        origin.warn(
            f"it is read as N_ℓ in µK², which makes the noise {lowest**0.5 * 10800 / np.pi:.0f} µK "
            "arcmin or more. If it holds levels in µK arcmin or the inverse 1/N_ℓ, say so in its "
            f'header; if not, set {origin.option("units")} = "uK".'
        )
    return to_raw(values, form, units)


def _with_deconvolution(
    table: MultipoleTable, n: int, given: bool | None
) -> tuple[tuple[str, ...], bool | None]:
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
