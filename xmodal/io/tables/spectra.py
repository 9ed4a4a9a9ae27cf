"""Power spectra from CAMB's, CLASS's, Planck's, HEALPix's and users' own tables."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from xmodal.core.types import CMB_FIELDS, Floats
from xmodal.io.tables.conventions import (
    Statement,
    recognise,
    refuse_other_function,
    settle,
    stated_form,
    stated_units,
    to_raw,
)
from xmodal.io.tables.delimited import MULTIPOLE_NAME
from xmodal.io.tables.headings import lacks_two_pi
from xmodal.io.tables.multipoles import MultipoleTable, bare_name, named_pairs, read_multipole_table
from xmodal.storage.files import Noted, Origin

Pair = tuple[str, str]
Layout = dict[Pair, int]
"""The column of each spectrum."""

# CAMB's lensed tables; CLASS's and CAMB's scalar ones; Planck's.
_KNOWN_ORDERS = (("TT", "EE", "BB", "TE"), ("TT", "EE", "TE", "BB"), ("TT", "TE", "EE", "BB"))
_TT, _EE, _BB, _TE = ("T", "T"), ("E", "E"), ("B", "B"), ("T", "E")


def read_spectra(
    source: Any,
    fields: Sequence[str],
    *,
    form: str | None = None,
    units: str | None = None,
    columns: Sequence[str] | None = None,
    hdu: str | int | None = None,
    key: str,
) -> Noted[dict[Pair, Floats]]:
    """The auto and cross spectra of `fields` in a file or an array.

    They are raw C_ℓ in µK² by pair of fields, from ℓ = 0 and NaN where the file has no value.

    Parameters
    ----------
    form
        "Cl", or "Dl" for ℓ(ℓ+1) C_ℓ / 2π.
    units
        "K", "mK", "uK" or "dimensionless". They scale every field alike; "uK" is as written.
    columns
        A name for each column of the file, such as "ell" or "TE"; "" or "-" skips one.
    """
    table = read_multipole_table(source, columns=columns, hdu=hdu, key=key)
    origin, table = table.origin, _with_two_pi(table, form)
    known = [*CMB_FIELDS, *(field for field in fields if field not in CMB_FIELDS)]
    if columns is None:
        layout = _layout(table.table.names or (), known, table)
        layout = layout or _guess_layout(table, fields)
    else:
        layout = _given_layout(columns, known, table)
    wanted = _select(layout, fields, table, chosen=columns is not None)
    refuse_other_function(table, list(wanted.values()), form, also=r"^\W*(?:1/|inv|err|sigma)")
    _check_first_row(table, wanted, form, units)
    form, units = _conventions(table, layout, wanted, form, units)
    if columns is None:
        _refuse_misleading_names(table, wanted, form)
    values = {pair: to_raw(table.columns[n], form, units) for pair, n in wanted.items()}
    _check_physical(values, origin)
    return Noted(values, tuple(origin.notes))


def _with_two_pi(table: MultipoleTable, form: str | None) -> MultipoleTable:
    """The table as D_ℓ if it holds ℓ(ℓ+1) C_ℓ. Headers often omit a 2π that is there."""
    origin, columns = table.origin, table.value_columns
    divided = table.columns.copy()
    divided[columns] /= 2 * np.pi

    def is_cmb(values: Floats) -> bool:
        looks = (recognise(values[n], name) for n in columns for name in ("TT", "EE"))
        return any(look and look[0] == "Dl" for look in looks)

    said = stated_form(table.table, columns)
    is_said = said and said.value == "Dl" and lacks_two_pi(table.table, "")
    is_said = is_said or lacks_two_pi(replace(table.table, comments=""), table.listing())
    if not (is_said or "Dl" in (form, said and said.value)):
        return table
    with_factor, without = is_cmb(table.columns), is_cmb(divided)
    if is_said and form is None and (without or not with_factor):
        origin.convert("its header says ℓ(ℓ+1) C_ℓ, with no factor 1/2π.", is_sure=without)
        return replace(table, columns=divided)
    if not with_factor and (without or is_said):
        cause = "by its values" if without else "by its header"
        origin.warn(f"it is read as D_ℓ = ℓ(ℓ+1) C_ℓ / 2π, but {cause} it lacks the factor 1/2π.")
    return table


def _check_first_row(
    table: MultipoleTable, wanted: Layout, form: str | None, units: str | None
) -> None:
    """The rows of ℓ = 0 and 1 are empty, or nearly so, in a table that does start there."""
    for (a, b), n in wanted.items():
        values = table.columns[n]
        if table.ell_column is None and table.table.kind == "text" and values[0]:
            raise table.origin.error(
                "it has no column of ℓ, and its first row may be ℓ = 0 or 2; add that column"
            )
        look = recognise(values, a + b) if a == b and a in ("T", "E") else None
        is_cmb = look and look == (form or look[0], units or look[1])
        rows = 2 if table.is_guessed else 1 if is_cmb and not table.names_ell else 0
        if a == b and len(values) > 2 and (values[:rows] > 0.01 * values[2]).any():
            return table.doubt_first_row(f"{_label((a, b))} has power below ell = 2")


def _layout(names: Sequence[str], known: Sequence[str], table: MultipoleTable) -> Layout:
    origin = table.origin
    layout: Layout = {}
    remedy = f"name the columns in {origin.option('columns')}, as in T-E"
    for n in table.value_columns if names else ():
        pairs = named_pairs(names[n], known)
        if len(pairs) > 1:
            meanings = " or ".join(sorted("-".join(pair) for pair in pairs))
            raise origin.error(f"the column name {names[n]!r} may mean {meanings}; {remedy}")
        for pair in pairs:
            other = layout.setdefault(pair, n)
            if not np.array_equal(table.columns[other], table.columns[n], equal_nan=True):
                raise origin.error(
                    f"columns {other + 1} and {n + 1} are both {_label(pair)} but differ; "
                    f'{remedy}, with "-" for the one to skip'
                )
    return layout


def _given_layout(columns: Sequence[str], known: Sequence[str], table: MultipoleTable) -> Layout:
    """The user's names, which may add to the header's but not move one to another column."""
    origin = table.origin
    option, names = origin.option("columns"), table.table.names or ()
    if table.ell_column is not None and named_pairs(columns[table.ell_column], known):
        raise origin.error(f'column {table.ell_column + 1} holds ℓ; call it "ell" in {option}')
    layout = _layout(columns, known, table)
    for pair, n in layout.items():
        own = named_pairs(names[n], known) if names and not _is_healpy_guess(table, n) else set()
        if own and pair not in own and any(pair in named_pairs(name, known) for name in names):
            raise origin.error(
                f"{option} calls column {n + 1} {columns[n]} but the header calls it {names[n]}; "
                "correct one of them"
            )
    return layout


def _guess_layout(table: MultipoleTable, fields: Sequence[str]) -> Layout:
    """The columns of a file that does not name them, as far as the values prove them."""
    origin, columns = table.origin, table.value_columns
    layout: Layout = {}
    if convention := recognise(table.columns[columns[0]], "TT"):
        layout = {_TT: columns[0]}
        for order in _KNOWN_ORDERS:
            trial = {(name[0], name[1]): n for name, n in zip(order, columns, strict=False)}
            layout |= _proven_polarisation(table, trial, convention)
    elif len(columns) == len(fields) == 1 and not bare_name(table.name(columns[0])).isupper():
        layout = {(fields[0], fields[0]): columns[0]}
    if _TE not in layout and table.table.kind == "array" and _is_in_healpys_order(table):
        layout, convention = dict(zip((_TT, _EE, _BB, _TE), columns, strict=False)), None
    if layout:
        found = ", ".join(f"{n + 1} as {_label(pair)}" for pair, n in layout.items())
        basis = ", from their values" if convention else ""
        origin.note(f"the header names no spectra; columns read: {found}{basis}.")
    return layout


def _is_in_healpys_order(table: MultipoleTable) -> bool:
    """Whether unnamed columns can be TT, EE, BB and TE."""
    if table.table.names or len(table.value_columns) not in (4, 6):
        return False
    tt, ee, bb = np.nan_to_num(table.columns[table.value_columns[:3], 2:])
    return bool(
        min(ee.min(initial=0), bb.min(initial=0)) >= 0 and np.mean((bb <= ee) & (ee <= tt)) > 0.9
    )


def _proven_polarisation(table: MultipoleTable, trial: Layout, convention: Pair) -> Layout:
    """`trial` if its EE and TE are the CMB's, with BB only if that is plausible too."""
    if not {_EE, _TE} <= set(trial) or recognise(table.columns[trial[_EE]], "EE") != convention:
        return {}
    raw = {pair: to_raw(table.columns[n], *convention)[80:111] for pair, n in trial.items()}
    if not -0.9 < raw[_TE].sum() / np.sqrt(raw[_TT].sum() * raw[_EE].sum()) < -0.2:
        return {}
    ratio = raw[_BB].sum() / raw[_EE].sum() if _BB in raw else np.nan
    plausible = ratio == 0 or 1e-5 < ratio < 0.5  # a lensing potential falls outside
    return {pair: n for pair, n in trial.items() if pair != _BB or plausible}


def _select(
    layout: Layout, fields: Sequence[str], table: MultipoleTable, *, chosen: bool
) -> Layout:
    """The columns of the pairs of `fields`. TE may be absent only if the user has `chosen` so."""
    wanted: Layout = {}
    origin, absent = table.origin, []
    for pair in combinations_with_replacement(fields, 2):
        column = layout.get(pair, layout.get(pair[::-1]))
        if column is not None:
            wanted[pair] = column
        elif pair[0] == pair[1] or (set(pair) == set(_TE) and not chosen):
            named = any(MULTIPOLE_NAME.fullmatch(name) for name in table.table.names or ())
            cause = (
                "" if named or layout or chosen else "no header line has one name per column, so "
            )
            raise origin.error(
                f"{cause}no column is known to be {_label(pair)} (columns: {table.listing()}); "
                f'name each in {origin.option("columns")}, as in ["ell", "TT", "EE", "-", "TE"]'
            )
        else:
            absent.append(_label(pair))
    if absent:
        origin.note(f"it has no {', '.join(absent)}; taken as zero.")
    return wanted


def _conventions(
    table: MultipoleTable, layout: Layout, wanted: Layout, form: str | None, units: str | None
) -> tuple[str, str]:
    """The form and the units of the `wanted` columns."""
    origin = table.origin
    looks = {recognise(table.columns[layout[p]], _label(p)) for p in (_TT, _EE) if p in layout}
    if len(looks - {None}) > 1 and not (form and units):
        raise origin.error(
            "TT and EE seem to differ in form or units; convert them to one, or set "
            f"{origin.option('form')} and {origin.option('units')} if they do not"
        )
    agreed = [look for look in looks if look]
    seen_form, seen_units = agreed[0] if len(agreed) == 1 else (None, None)
    if form and seen_form and form != seen_form:
        raise origin.error(
            f'{origin.option("form")} is "{form}" but the values are those of the CMB as '
            f'"{seen_form}"; correct or remove that key'
        )
    used = list(wanted.values())
    said_form, said_units = stated_form(table.table, used), stated_units(table.table, used, origin)
    if said_form is None and table.table.kind != "text" and table.ell_column is None:
        said_form = Statement("Cl", False)  # as healpy has it
    if (seen_form, seen_units) == ("Dl", "K") and said_units is None:
        seen_units = None  # a dimensionless ℓ(ℓ+1) C_ℓ without the 2π is within 20 % of it
    others = [a for a, b in wanted if a == b and a not in CMB_FIELDS]
    if others and units is None and said_units and said_units.value == "dimensionless":
        said_units = seen_units = None  # only the user knows whether T_CMB should scale these
    form = settle("form", given=form, stated=said_form, seen=seen_form, origin=origin)
    units = settle("units", given=units, stated=said_units, seen=seen_units, origin=origin)
    if others and units != "uK":
        origin.note(f"{', '.join(others)} scaled from {units} to uK, as T would be.")
    return form, units


def _is_healpy_guess(table: MultipoleTable, column: int) -> bool:
    return table.name(column) in ("C-T", "C-G") and "CREATOR healpy" in table.table.comments


def _refuse_misleading_names(table: MultipoleTable, wanted: Layout, form: str) -> None:
    origin = table.origin
    for n in wanted.values():
        if _is_healpy_guess(table, n):
            raise origin.error(
                "healpy labels columns 5 and 6 TB and EB, while its anafast returns EB and TB; "
                f"give the order in {origin.option('columns')}"
            )
        if form == "Dl" and table.name(n).upper() in ("PP", "PXP"):
            raise origin.error(
                f"CAMB's {table.name(n)} has ℓ factors of its own; give a table of raw C_ℓ, or "
                f"name it in {origin.option('columns')} if it is an ordinary D_ℓ"
            )


def _check_physical(values: dict[Pair, Floats], origin: Origin) -> None:
    """Refuse columns that cannot be what they are called; blank a few negative auto powers."""
    remedy = f"check the order of the columns, and set {origin.option('columns')}"
    for (a, b), spectrum in sorted(values.items(), key=lambda item: len(set(item[0]))):
        label, many = _label((a, b)), np.isfinite(spectrum[2:]).sum() / 10
        if not many:
            raise origin.error(f"{label} has no values from ℓ = 2 on; give a complete table")
        if a != b:
            bound = 1.01 * np.sqrt(values[a, a]) * np.sqrt(values[b, b])
            if (np.abs(spectrum) > bound)[2:].sum() > many:
                raise origin.error(f"{label} implies a correlation above 1; {remedy}")
        elif (negative := np.flatnonzero(spectrum < 0)).size:
            if (negative >= 2).sum() > many:
                raise origin.error(f"{label} is negative at ℓ = {negative[0]} and on; {remedy}")
            spectrum[negative] = np.nan
            origin.note(f"negative {label}, first at ℓ = {negative[0]}, is left out.")
        elif spectrum[-1] == 0:
            start = np.flatnonzero(spectrum > 0).max(initial=-1) + 1
            origin.note(f"{label} is zero from ℓ = {start} on.")


def _label(pair: Pair) -> str:
    return ("" if max(map(len, pair)) == 1 else "-").join(pair)
