"""The form and the units of spectra in which a field has a declared unit.

Such a field is never converted, and nothing about it is inferred from the CMB. In its cross
spectrum with a temperature, that one leg is still converted to µK.
"""

import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace

from xmodal.core.observables import Observables
from xmodal.core.types import Floats
from xmodal.io.tables.column_names import Pair
from xmodal.io.tables.conventions import (
    UNCLEAR,
    Convention,
    decide_option,
    doubt_assumption,
    stated_form,
    stated_units,
    to_raw_cl,
)
from xmodal.io.tables.multipoles import MultipoleTable
from xmodal.io.units import MICROKELVIN

_LONGEST_SYMBOL = 2  # letters, as in Dl


def temperature_legs(pair: Pair, observables: Observables) -> int:
    """Return how many of the two fields of a spectrum are temperatures."""
    return sum(observables.of(field).is_temperature for field in pair)


def hint_on_declaring(fields: Sequence[str]) -> str:
    """Return a further sentence on declaring the units of `fields` that are taken as temperatures.

    It is "" if there are no such fields.
    """
    if not fields:
        return ""
    return (
        f". If {' or '.join(fields)} is not a temperature, declare its unit instead, as in "
        f'fields.{fields[0]}.units = "1"'
    )


def without_field_names(
    table: MultipoleTable, columns: Collection[int], observables: Observables
) -> MultipoleTable:
    """Return the table with the names of declared fields taken out of the names of `columns`.

    What remains speaks of the values alone, so that a field `dla` is not taken for a D_ℓ.
    """
    names = [observable.name for observable in observables.declared]
    words = sorted((name for name in names if len(name) > _LONGEST_SYMBOL), key=len, reverse=True)
    if not (words and table.names):
        return table
    any_field = re.compile("|".join(map(re.escape, words)))
    neutral_names = tuple(
        any_field.sub("X", name) if column in columns else name
        for column, name in enumerate(table.names)
    )
    return replace(table, parsed=replace(table.parsed, names=neutral_names))


def has_dl_column(table: MultipoleTable, columns: Iterable[int]) -> bool:
    """Tell whether the header calls any of the `columns` a D_ℓ."""
    statements = (stated_form(table, [column]) for column in columns)
    return any(stated and stated.value == "Dl" for stated in statements)


def declared_spectrum(
    table: MultipoleTable,
    column: int,
    *,
    has_temperature_leg: bool,
    given_form: str | None,
    given_units: str | None,
    is_beside_dl: bool = False,
    of_temperatures: Convention | None = None,
) -> Floats:
    """Return a column as a raw C_ℓ, in the declared units, and in µK for a temperature leg.

    Parameters
    ----------
    given_form, given_units
        The user's word, which comes before the header's. The units are those of a temperature.
    is_beside_dl
        Whether other columns are a D_ℓ. The form must then be stated; otherwise it is C_ℓ.
    of_temperatures
        The convention of the table's spectra of two temperatures, if any are read.
    """
    origin = table.origin
    header_form = stated_form(table, [column]) or (UNCLEAR if is_beside_dl else None)
    form = decide_option("form", given=given_form, stated=header_form, default="Cl", origin=origin)
    if not (given_form or header_form):
        doubt_assumption(table, [column], "form", form)
    spectrum = to_raw_cl(table.columns[column], form, "uK")
    if not has_temperature_leg:
        return spectrum
    return spectrum * MICROKELVIN[_units_of_leg(table, column, given_units, of_temperatures)]


def _units_of_leg(
    table: MultipoleTable, column: int, given: str | None, of_temperatures: Convention | None
) -> str:
    """Return the unit of the one temperature in a cross spectrum, as a name in `MICROKELVIN`."""
    stated = stated_units(table, [column])
    is_firm = stated is not None and stated.is_firm
    if of_temperatures and not is_firm:
        return of_temperatures.units
    if stated and stated.value == "dimensionless" and not is_firm:
        stated = UNCLEAR  # the word may refer to the other field alone
    origin = table.origin
    if given is None and stated is None:
        origin.note(
            f"units uK assumed for the temperature in a cross spectrum; {origin.option('units')} "
            "changes that.",
            code="convention-assumed",
        )
        return "uK"
    return decide_option("units", given=given, stated=stated, origin=origin)
