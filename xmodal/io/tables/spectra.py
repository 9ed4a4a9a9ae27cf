"""The reader of power spectra, in CAMB's, CLASS's, Planck's, HEALPix's and users' own tables."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from xmodal.core.observables import UNDECLARED, Observables
from xmodal.core.types import CMB_FIELDS, Floats
from xmodal.errors import InputError
from xmodal.io.tables.column_names import Pair, pair_label
from xmodal.io.tables.conventions import (
    Convention,
    Statement,
    cmb_ratios,
    decide_option,
    doubt_assumption,
    recognise_cmb,
    recognise_plateau,
    refuse_other_function,
    stated_form,
    stated_units,
    to_raw_cl,
)
from xmodal.io.tables.declared import (
    declared_spectrum,
    has_dl_column,
    hint_on_declaring,
    temperature_legs,
    without_field_names,
)
from xmodal.io.tables.headings import lacks_two_pi
from xmodal.io.tables.multipoles import MultipoleTable, read_multipole_table
from xmodal.io.tables.patterns import any_case
from xmodal.io.tables.spectrum_layout import (
    EE,
    TT,
    Layout,
    find_layout,
    has_only_other_spectra,
    has_unreliable_healpy_name,
    is_theory_array,
    needs_no_spectrum,
    select_spectra,
)
from xmodal.storage.files import Noted, Origin

_INVERSE_OR_ERROR_NAME = any_case(r"^ \W* (?: 1/ | inv | err | sigma )  # 1/TT, err_TT")
_LARGEST_CORRELATION = 1.01


def read_spectra(
    source: Any,
    fields: Sequence[str],
    *,
    form: str | None = None,
    units: str | None = None,
    columns: Sequence[str] | None = None,
    hdu: str | int | None = None,
    first_ell: int | None = None,
    observables: Observables = UNDECLARED,
    without_cmb: bool = False,
    key: str,
) -> Noted[dict[Pair, Floats]]:
    """Return the auto and cross spectra of `fields` in a file or an array, as raw C_ℓ in µK².

    Options that are None are inferred from the header and the values.

    Parameters
    ----------
    source
        A path or URL, an array, or a mapping from column names to arrays.
    form
        "Cl", or "Dl" for ℓ(ℓ+1) C_ℓ / 2π.
    units
        "K", "mK", "uK" or "dimensionless". They scale every temperature alike; "uK" is as written.
    columns
        A name for each column of the file, such as "ell" or "TE"; "" or "-" skips one.
    hdu
        The number or name of a FITS extension.
    first_ell
        The multipole of the first row.
    observables
        The spins and units of the fields. A declared unit takes the place of µK, unconverted.
    without_cmb
        Whether to do without the spectra of two of T, E and B, which then come from elsewhere.
    key
        The analysis key that names the source, for messages.

    Returns
    -------
    spectra
        Arrays by pair of fields, from ℓ = 0, with NaN where the file has no value. A cross
        spectrum that the file lacks is left out.
    """
    table = read_multipole_table(
        source, columns=columns, hdu=hdu, first_ell=first_ell, quantity="signal", key=key
    )
    has_temperature = any(observables.of(field).is_temperature for field in fields)
    table = _restore_two_pi(table, form, may_be_cmb=has_temperature)
    layout = find_layout(table, fields, columns, observables)
    is_named_by_user = columns is not None
    selected = select_spectra(
        table,
        layout,
        fields,
        observables,
        is_named_by_user=is_named_by_user,
        without_cmb=without_cmb,
    )
    legs = {pair: temperature_legs(pair, observables) for pair in selected}
    temperatures = {pair: column for pair, column in selected.items() if legs[pair] == 2}
    declared = {pair: column for pair, column in selected.items() if legs[pair] < 2}
    table = without_field_names(table, declared.values(), observables)
    refuse_other_function(
        table, list(selected.values()), form, suspect_names=_INVERSE_OR_ERROR_NAME
    )
    _refuse_unknown_first_row(table, selected)

    spectra = {}
    convention = None
    if temperatures:
        _check_first_rows(table, temperatures, form, units)
        convention = _decide_convention(table, layout, temperatures, form, units)
        if columns is None:
            _refuse_unsupported_options(table, temperatures, convention)
            _refuse_misleading_names(table, temperatures, convention.form)
        for pair, column in temperatures.items():
            spectra[pair] = to_raw_cl(table.columns[column], *convention)
    has_dl_temperatures = convention is not None and convention.form == "Dl"
    is_beside_dl = has_dl_temperatures or has_dl_column(table, declared.values())
    for pair, column in declared.items():
        spectra[pair] = declared_spectrum(
            table,
            column,
            has_temperature_leg=legs[pair] == 1,
            given_form=form,
            given_units=units,
            is_beside_dl=is_beside_dl,
            of_temperatures=convention,
        )
    _check_physical(spectra, table.origin)
    for field in fields:
        if needs_no_spectrum(field, observables):
            spectra.setdefault((field, field), np.zeros(table.columns.shape[1]))
    if unused := table.list_value_columns(but=selected.values()):
        table.origin.note(f"these columns are not used: {unused}.", code="columns-unused")
    return Noted(spectra, tuple(table.origin.notes))


def lacks_cmb_spectra(
    source: Any,
    fields: Sequence[str],
    *,
    columns: Sequence[str] | None,
    hdu: str | int | None,
    first_ell: int | None,
    observables: Observables,
    key: str,
) -> bool:
    """Tell whether a table has spectra of the `fields`, but none of two of T, E and B.

    The options are those of `read_spectra`.
    """
    table = read_multipole_table(
        source, columns=columns, hdu=hdu, first_ell=first_ell, quantity="signal", key=key
    )
    return has_only_other_spectra(find_layout(table, fields, columns, observables))


def _restore_two_pi(
    table: MultipoleTable, given_form: str | None, *, may_be_cmb: bool
) -> MultipoleTable:
    """Return the table with its values divided by 2π if they are ℓ(ℓ+1) C_ℓ, so as to be D_ℓ.

    Headers often omit a 2π that the values do have, so if it `may_be_cmb`, that level is consulted
    too. The table is converted only if the header omits the factor and the user has given no form.
    Any other sign that the factor is missing gives a warning.
    """
    stated = stated_form(table, table.value_columns)
    header_says_dl = stated is not None and stated.value == "Dl"
    comments_omit_factor = header_says_dl and lacks_two_pi(table.comments)
    header_omits_factor = comments_omit_factor or lacks_two_pi(table.list_value_columns())
    if not (header_omits_factor or header_says_dl or given_form == "Dl"):
        return table

    divided_columns = table.columns.copy()
    divided_columns[table.value_columns] /= 2 * np.pi
    divided = replace(table, columns=divided_columns)
    fits_as_written = may_be_cmb and _contains_cmb_dl(table)
    fits_if_divided = may_be_cmb and _contains_cmb_dl(divided)

    if header_omits_factor and given_form is None and (fits_if_divided or not fits_as_written):
        table.origin.convert(
            "its header says ℓ(ℓ+1) C_ℓ, with no factor 1/2π.", is_sure=fits_if_divided
        )
        return divided
    if not fits_as_written and (fits_if_divided or header_omits_factor):
        evidence = "by its values" if fits_if_divided else "by its header"
        table.origin.warn(
            f"it is read as D_ℓ = ℓ(ℓ+1) C_ℓ / 2π, but {evidence} it lacks the factor 1/2π.",
            code="two-pi-may-be-missing",
        )
    return table


def _contains_cmb_dl(table: MultipoleTable) -> bool:
    """Return whether any column looks like the CMB's TT or EE as a D_ℓ, in some units."""
    for column in table.value_columns:
        for spectrum in ("TT", "EE"):
            convention = recognise_cmb(table.columns[column], spectrum)
            if convention and convention.form == "Dl":
                return True
    return False


def _refuse_unknown_first_row(table: MultipoleTable, selected: Layout) -> None:
    """Refuse a text file that does not say at which ℓ it starts, unless its first row is zero."""
    if table.is_ell_stated or table.ell_column is not None or not table.is_text:
        return
    if (table.columns[list(selected.values()), 0] != 0).any():
        raise table.origin.error(
            "it has no column of ℓ, and its first row may be ℓ = 0 or 2; set "
            f"{table.origin.option('first_ell')}"
        )


def _check_first_rows(
    table: MultipoleTable, selected: Layout, given_form: str | None, given_units: str | None
) -> None:
    """Check that a table which is taken to start at ℓ = 0 does not really start at ℓ = 2.

    Below ℓ = 2, a table that does start at 0 is empty or nearly so. A doubtful table gets one
    warning.
    """
    if table.is_ell_stated:
        return
    for pair, column in selected.items():
        values = table.columns[column]
        if pair[0] != pair[1] or len(values) <= 2:
            continue
        if table.is_ell_guessed:
            expected_empty = values[:2]
        elif _is_cmb(values, pair, given_form, given_units):
            expected_empty = values[:1]
        else:
            continue
        if (expected_empty > 0.01 * values[2]).any():
            table.warn_of_shifted_rows(f"{pair_label(pair)} has power below ell = 2")
            return


def _is_cmb(values: Floats, pair: Pair, given_form: str | None, given_units: str | None) -> bool:
    """Return whether `values` are the CMB's TT or EE, in any form and units that the user gave."""
    convention = recognise_cmb(values, pair_label(pair)) if pair in (TT, EE) else None
    if convention is None:
        return False
    return convention == (given_form or convention.form, given_units or convention.units)


def _decide_convention(
    table: MultipoleTable,
    layout: Layout,
    selected: Layout,
    given_form: str | None,
    given_units: str | None,
) -> Convention:
    """Return the form and units of the `selected` columns, from the user, header and values.

    The values of TT and EE anywhere in `layout` count as evidence, even if they are not selected.
    """
    origin = table.origin
    recognised = _recognised_convention(table, layout, given_form, given_units)
    recognised_form = recognised.form if recognised else None
    recognised_units = recognised.units if recognised else None
    columns = list(selected.values())
    header_form = stated_form(table, columns)
    header_units = stated_units(table, columns)

    if header_form is None and not table.is_text and table.ell_column is None:
        header_form = Statement("Cl", is_firm=False)  # as healpy has it
        if given_form is None and recognised is None:
            doubt_assumption(table, columns, "form", "Cl")
    if recognised == Convention("Dl", "K") and header_units is None:
        recognised_units = None  # a dimensionless ℓ(ℓ+1) C_ℓ without the 2π is within 20 % of it
    other_fields = [a for a, b in selected if a == b and a not in CMB_FIELDS]
    is_dimensionless = header_units is not None and header_units.value == "dimensionless"
    if other_fields and is_dimensionless and given_units is None:
        # Only the user knows whether T_CMB should scale these fields.
        header_units = None
        recognised_units = None

    form = decide_option(
        "form", given=given_form, stated=header_form, recognised=recognised_form, origin=origin
    )
    try:
        units = decide_option(
            "units",
            given=given_units,
            stated=header_units,
            recognised=recognised_units,
            origin=origin,
        )
    except InputError as error:
        raise InputError(f"{error}{hint_on_declaring(other_fields)}") from None
    if other_fields and units != "uK":
        origin.note(
            f"{', '.join(other_fields)} scaled from {units} to uK, as T would be.",
            code="field-scaled-like-temperature",
        )
    return Convention(form, units)


def _recognised_convention(
    table: MultipoleTable, layout: Layout, given_form: str | None, given_units: str | None
) -> Convention | None:
    """Return the one convention in which a table's TT and EE look like the CMB's, or None.

    Raises an `InputError` if that contradicts the user's form, or if the two spectra disagree and
    the user has not given both form and units.
    """
    origin = table.origin
    conventions = set()
    for pair in (TT, EE):
        if pair in layout:
            conventions.add(recognise_cmb(table.columns[layout[pair]], pair_label(pair)))
    if TT in layout and given_form is None and is_theory_array(table):
        by_plateau = recognise_plateau(table.columns[layout[TT]])
        conventions.add(by_plateau)
        if by_plateau and by_plateau.form == "Dl":
            origin.note("its TT is the CMB's plateau, as a D_ℓ.", code="short-spectrum-is-dl")
    conventions.discard(None)

    if len(conventions) > 1 and not (given_form and given_units):
        raise origin.error(
            "TT and EE seem to differ in form or units; convert them to one, or set "
            f"{origin.option('form')} and {origin.option('units')} if they do not"
        )
    convention = conventions.pop() if len(conventions) == 1 else None
    if convention and given_form and given_form != convention.form:
        raise origin.error(
            f'{origin.option("form")} is "{given_form}" but the values are those of the CMB as '
            f'"{convention.form}"; correct or remove that key'
        )
    return convention


def _refuse_unsupported_options(
    table: MultipoleTable, selected: Layout, convention: Convention
) -> None:
    """Refuse the user's form or units if both a firm header and the values speak against them.

    The values do so if a TT or EE is long enough to be recognised, and in this `convention` is not.
    """
    ratios = []
    for pair in (TT, EE):
        if pair in selected:
            raw_cl = to_raw_cl(table.columns[selected[pair]], *convention)
            ratios += cmb_ratios(raw_cl, pair_label(pair))
    if not ratios or 0.5 < np.median(ratios) < 2:
        return
    origin = table.origin
    columns = list(selected.values())
    statements = {"form": stated_form(table, columns), "units": stated_units(table, columns)}
    for (name, stated), value in zip(statements.items(), convention, strict=True):
        if stated and stated.is_firm and stated.value != value:
            raise origin.error(
                f'{origin.option(name)} is "{value}" but the header says {stated.value}, and the '
                "values are then not the CMB's; correct that key, or overrule the header by also "
                f"naming each column in {origin.option('columns')}"
            )


def _refuse_misleading_names(table: MultipoleTable, selected: Layout, form: str) -> None:
    """Raise an `InputError` for a selected column that healpy or CAMB names misleadingly."""
    origin = table.origin
    option = origin.option("columns")
    for column in selected.values():
        if has_unreliable_healpy_name(table, column):
            raise origin.error(
                "healpy labels columns 5 and 6 TB and EB, while its anafast returns EB and TB; "
                f"give the order in {option}"
            )
        is_lensing_potential = table.name(column).upper() in ("PP", "PXP")
        if form == "Dl" and is_lensing_potential:
            raise origin.error(
                f"CAMB's {table.name(column)} has ℓ factors of its own; give a table of raw C_ℓ, "
                f"or name it in {option} if it is an ordinary D_ℓ"
            )


def _check_physical(spectra: dict[Pair, Floats], origin: Origin) -> None:
    """Refuse spectra that are unphysical at over a tenth of their multipoles from ℓ = 2 on.

    That means a negative auto spectrum, or a correlation above 1. Fewer negative values of an auto
    spectrum are replaced by NaN, in place.
    """
    remedy = f"check the order of the columns, and set {origin.option('columns')}"
    # The auto spectra come first, since the bounds on the cross spectra take their square roots.
    auto_pairs = [(a, b) for a, b in spectra if a == b]
    cross_pairs = [(a, b) for a, b in spectra if a != b]
    for a, b in auto_pairs + cross_pairs:
        spectrum = spectra[a, b]
        label = pair_label((a, b))
        value_count = np.isfinite(spectrum[2:]).sum()
        if value_count == 0:
            raise origin.error(f"{label} has no values from ℓ = 2 on; give a complete table")
        tolerated_count = value_count / 10

        if a != b:
            if not {(a, a), (b, b)} <= spectra.keys():
                continue
            bound = _LARGEST_CORRELATION * np.sqrt(spectra[a, a]) * np.sqrt(spectra[b, b])
            exceeds_bound = np.abs(spectrum) > bound
            if exceeds_bound[2:].sum() > tolerated_count:
                raise origin.error(f"{label} implies a correlation above 1; {remedy}")
            continue

        negative_ell = np.flatnonzero(spectrum < 0)
        if (negative_ell >= 2).sum() > tolerated_count:
            raise origin.error(f"{label} is negative at ℓ = {negative_ell[0]} and on; {remedy}")
        if negative_ell.size:
            spectrum[negative_ell] = np.nan
            origin.note(
                f"negative {label}, first at ℓ = {negative_ell[0]}, is left out.",
                code="negative-power-ignored",
            )
        elif spectrum[-1] == 0:
            first_zero = np.flatnonzero(spectrum > 0).max(initial=-1) + 1
            origin.note(f"{label} is zero from ℓ = {first_zero} on.", code="spectrum-ends-in-zeros")
