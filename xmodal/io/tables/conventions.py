"""The form (C_ℓ or D_ℓ) and units of a spectrum, from what its file says and what it holds."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from xmodal.core.types import Floats
from xmodal.io.tables.headings import (
    ELL_FACTOR,
    label_of,
    other_function,
    other_function_in_comments,
)
from xmodal.io.tables.multipoles import MultipoleTable
from xmodal.io.tables.table import Table
from xmodal.io.units import (
    MICROKELVIN,
    check_choice,
    is_stated,
    require_thermodynamic,
    squared_unit,
    temperature_unit,
)
from xmodal.storage.files import Origin

FORMS = ("Cl", "Dl")

# Rough mean D_ℓ in µK² over (first ℓ, last ℓ). They recognise a CMB spectrum, to a factor of 2.
_CMB_BANDS: dict[str, dict[tuple[int, int], float]] = {
    "TT": {(4, 9): 950, (15, 30): 950, (40, 60): 1450, (90, 110): 2700, (200, 240): 5700},
    "EE": {(60, 80): 0.33, (90, 110): 0.78, (130, 150): 1.1, (370, 420): 21},
}
_ELL = r"_?\{?\\?(?:ell|l|ℓ)"
_NEGATION = r"\b(?:no|not|without|raw|multiply|divided?|convert|removed?)\b"
_UNIT = re.compile(
    r"(?<![a-zµμ])(?:\\?mu[ _]?|micro[ -]?|milli|[uµμm])?k(?:elvin)?(?:_?\{?cmb\}?)?[\])]?"
    r"(?:\^\{?|\*\*)?[2²](?!\d)",
    re.I,
)
_PLAIN_UNIT = re.compile(
    r"(?:\bunits?\b\s*(?:[:=]|of|are)?|\bin\b|[\[(])\s*([\wµμ]+)\b"
    r"(?![\w. *-]*arcmin|[\])]?\s*[=:])",
    re.I,
)


@dataclass(frozen=True)
class Statement:
    """What a header says. Loose wording, such as "C_l" in a title, is not `firm`."""

    value: str
    firm: bool


def to_raw(values: Floats, form: str, units: str) -> Floats:
    """C_ℓ in µK² from `values` by ℓ from 0, where D_ℓ = ℓ(ℓ+1) C_ℓ / 2π. D_0 gives C_0 = 0."""
    ell = np.arange(len(values), dtype=float)
    factor = np.full(len(values), MICROKELVIN[units] ** 2)
    if form == "Dl":
        factor[0] = 0
        factor[1:] *= 2 * np.pi / (ell[1:] * (ell[1:] + 1))
    with np.errstate(over="ignore", invalid="ignore"):
        raw = values * factor
    return np.where(np.isfinite(raw), raw, np.nan)


def recognise(values: Floats, spectrum: str) -> tuple[str, str] | None:
    """The form and units in which `values` are the CMB's `spectrum` (TT or EE), if any."""
    for form, units in product(FORMS, MICROKELVIN):
        ratios = cmb_ratios(to_raw(values, form, units), spectrum)
        if ratios and all(0.5 < ratio < 2 for ratio in ratios):
            return form, units
    return None


def cmb_ratios(raw: Floats, spectrum: str) -> list[float]:
    """Of a C_ℓ in µK² to the CMB's TT or EE, in two or more bands; or else nothing."""
    ell = np.arange(len(raw))
    ratios = [
        float(np.mean(raw[a : b + 1] * (ell * (ell + 1))[a : b + 1]) / (2 * np.pi * level))
        for (a, b), level in _CMB_BANDS[spectrum].items()
        if b < len(raw) and (np.abs(raw[a : b + 1]) < 1e100).all()
    ]
    return ratios if len(ratios) > 1 else []


def refuse_other_function(
    table: MultipoleTable, columns: Sequence[int], form: str | None, *, also: str
) -> None:
    """Stop at a column that is called neither C_ℓ nor D_ℓ, or whose name matches `also`.

    If the user has given the `form`, or only a comment says so, it is a warning.
    """
    origin, option = table.origin, table.origin.option("form")
    for label in (label_of(table.table, n).strip() for n in columns):
        if other_function(label) or re.search(also, label, re.I):
            fact = f"{label} is neither a power spectrum C_ℓ nor ℓ(ℓ+1) C_ℓ / 2π by its name"
            if form is None:
                raise origin.error(f"{fact}; convert it, or set {option} if it is one")
            return origin.warn(f"{fact}, but {option} is followed.")
    if words := other_function_in_comments(table.table):
        origin.warn(f"its header speaks of {words}, a factor or a function that is not undone.")


def stated_form(table: Table, columns: Sequence[int]) -> Statement | None:
    """What the names of `columns`, or else the comments, say of the form."""
    names = " ".join(table.names[n] for n in columns) if table.names else ""
    if re.search(rf"(?<![a-z])d(?:{_ELL}|_[a-z]{{2}}\b)|{ELL_FACTOR}", names, re.I):
        return Statement("Dl", True)
    if re.search(r"\[l\(l\+1\)/2pi\] C_l", table.comments):  # CLASS
        return Statement("Dl", True)
    if re.search(rf"(?<![a-z])[cn]{_ELL}", names, re.I) and not re.search(
        ELL_FACTOR, table.comments
    ):
        return Statement("Cl", False)
    scaled = rf"(?<![a-z])d{_ELL}s?(?![a-z])|{ELL_FACTOR}"
    if mentions := [line for line in table.comments.split("\n") if re.search(scaled, line, re.I)]:
        if any(re.search(rf"{_NEGATION}|/\s*[(\[]?\s*{ELL_FACTOR}", x, re.I) for x in mentions):
            return Statement("unclear", False)
        return Statement("Dl", False)
    if match := re.search(rf"(raw )?(?<![a-z])[cn]{_ELL}(?![a-z])", table.comments, re.I):
        return Statement("Cl", bool(match[1]))
    return None


def stated_units(table: Table, columns: Sequence[int], origin: Origin) -> Statement | None:
    """What the units or names of `columns`, or else the comments, say of the units."""
    own = [table.units[n] for n in columns if is_stated(table.units[n])] if table.units else []
    own = [f"[{unit}]" for unit in own]
    own += [table.names[n] for n in columns] if table.names else []
    for label in own:
        for unit in re.findall(r"[\[(].*|.*(?:K_?RJ|Jy).*", label):
            require_thermodynamic(unit, origin)
    found = {unit for label in own for unit in _units_in(label)}
    if len(found) > 1:
        raise origin.error(f"its columns mix {' and '.join(sorted(found))}; convert them to one")
    if found:
        return Statement(found.pop(), True)
    if unit := re.search(r"K_?\{?RJ|Jy\S*/sr", table.comments):
        require_thermodynamic(unit[0], origin)
    found = _units_in(table.comments)
    if len(found) != 1:
        return Statement("unclear", False) if found else None
    name = found.pop()
    return Statement(name, name != "dimensionless" or "dimensionless total" in table.comments)


def _units_in(text: str) -> set[str]:
    found = {squared_unit(match[0]) for match in _UNIT.finditer(text)}
    found |= {temperature_unit(word) for word in _PLAIN_UNIT.findall(text) if word != "k"}
    if re.search(r"dimensionless|unitless", text, re.I):
        found.add("dimensionless")
    return {unit for unit in found if unit}


def settle(
    name: str,
    *,
    given: str | None,
    stated: Statement | None,
    seen: str | None = None,
    default: str | None = None,
    origin: Origin,
) -> str:
    """The value of the option `name` ("form" or "units").

    It weighs what the user has `given`, what the header has `stated` and what is `seen` in the
    values. The `default` serves only where the header says nothing.
    """
    option, allowed = origin.option(name), FORMS if name == "form" else MICROKELVIN
    check_choice(given, allowed, name, origin)
    choices = " or ".join(f'"{choice}"' for choice in allowed)
    if given is not None:
        if stated and stated.firm and given not in (stated.value, seen):
            raise origin.error(
                f'{option} is "{given}" but the header says {stated.value}; correct one of them'
            )
        if seen not in (None, given):
            origin.warn(f'{option} is "{given}", but the values look like {seen}.')
        elif seen is None and stated and stated.value not in (given, "unclear"):
            origin.warn(f'{option} is "{given}", though the header suggests {stated.value}.')
        return given
    if stated and stated.value != "unclear":
        if seen in (None, stated.value):
            origin.note(f"{name} {stated.value}, from the header.")
            return stated.value
        if stated.firm:
            raise origin.error(
                f"the header says {stated.value} but the values look like {seen}; set {option}"
            )
    if seen is not None:
        origin.note(f"{name} {seen}, from the level and shape of the CMB spectrum.")
        return seen
    if default is not None and stated is None:
        origin.note(f"{name} {default} assumed; {option} changes that.")
        return default
    raise origin.error(f"its {name} cannot be told from the file; set {option} to {choices}")
