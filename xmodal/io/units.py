"""Temperature units, as headers and analysis files spell them."""

import re
from collections.abc import Collection
from typing import Any, NamedTuple

from xmodal.storage.files import Origin

MICROKELVIN = {"K": 1e6, "mK": 1e3, "uK": 1.0, "dimensionless": 2.7255e6}
"""One of each unit, in µK. Dimensionless is ΔT/T."""

_KELVIN = re.compile(r"(u|µ|μ|mu|micro|m|milli|)k(?:elvin)?(?:cmb|thermo(?:dynamic)?|th|t)?")
_OTHER_SCALES = {
    r"(?:n|nano)k(?:elvin)?(?:cmb)?": 1e-3,
    r"dimensionless|unitless|(?:d|delta|δ)t/t(?:0|cmb)?|tcmb": MICROKELVIN["dimensionless"],
}
_NOT_THERMODYNAMIC = re.compile(r"rj|rayleigh|antenna|k_?ant|jy|brightness|w/m|/sr", re.I)
_RESPELLINGS: tuple[tuple[str, Any], ...] = (  # into what astropy reads
    (r"\\(?:rm|mathrm|text)|[$\\\[\]{}]|(?:(?<=k)|(?<=kelvin))[_ ,]?(?:cmb|thermo[a-z]*)", ""),
    (
        r"(?<![a-z])(?:mu |micro |)[a-zµμ]*k(?:elvin)?",
        lambda own: temperature_unit(own[0]) or own[0],
    ),
    (r"arc[ -]?min(?:utes?)?|amin|['′]", " arcmin"),
    (r"(?<=[K\d)])[_·×-](?= ?[a-z])", " "),
    ("⁻²", "^-2"),
    ("²", "^2"),
)


class NoiseUnit(NamedTuple):
    """A `power` of so many `microkelvin`; or if it `is_depth`, of so many µK radians."""

    power: int
    microkelvin: float
    is_depth: bool


def noise_unit(spelling: str) -> NoiseUnit | None:
    """Of a unit such as (K_CMB)^2, uK-arcmin or uK^-2 sr^-1; None for anything else."""
    if "k" not in spelling.lower() or len(spelling) > 80 or spelling.count("/") > 1:
        return None
    from astropy import units

    text = spelling
    for pattern, standard in _RESPELLINGS:
        text = re.sub(pattern, standard, text, flags=re.I)
    if group := re.fullmatch(r"(1\s*/)?\s*\(([^()]*)\)(?:\^|\*\*)?\(?(-?[12])\)?", text.strip()):
        inner, times = noise_unit(group[2]), int(group[3]) * (-1 if group[1] else 1)
        return inner._replace(power=times) if inner and inner.power == 1 else None
    try:
        unit = units.Unit(text).decompose()
    except (ValueError, ArithmeticError, TypeError):
        return None
    powers = dict(zip(map(str, unit.bases), unit.powers, strict=True))
    power, angle = powers.pop("K", 0), powers.pop("rad", 0)
    if powers or abs(power) not in (1, 2) or angle not in (0, power) or not unit.scale > 0:
        return None
    return NoiseUnit(int(power), 1e6 * float(unit.scale) ** (1 / power), bool(angle))


def is_stated(unit: str) -> bool:
    """Whether a header's unit says anything."""
    return unit.strip().lower() not in ("", "unknown", "none", "n/a", "na", "-", "?")


def temperature_unit(spelling: str) -> str | None:
    """The name in `MICROKELVIN` of a spelling such as K_CMB or muK; None for anything else."""
    match = _KELVIN.fullmatch(_bare(spelling))
    return {"": "K", "m": "mK", "milli": "mK"}.get(match[1], "uK") if match else None


def _bare(spelling: str) -> str:
    return re.sub(r"\\(?:rm|mathrm|text)|[\s_,(){}\[\]$\\-]", "", spelling.lower())


def squared_unit(spelling: str) -> str | None:
    """The temperature unit whose square this is, as K for (K_CMB)^2; None for anything else."""
    root, powers = re.subn(r"(?:\^|\*\*)?\{?(?<!-)[2²]\}?", "", spelling)
    return temperature_unit(root) if powers == 1 else None


def check_choice(value: str | None, choices: Collection[str], name: str, origin: Origin) -> None:
    """Refuse an option that is set to none of `choices`."""
    if value is not None and value not in choices:
        listed = ", ".join(f'"{choice}"' for choice in choices)
        raise origin.error(f"{origin.option(name)} is {value!r}; it must be one of {listed}")


def require_thermodynamic(unit: str, origin: Origin) -> None:
    """Refuse units whose conversion to CMB temperature depends on the band."""
    if _NOT_THERMODYNAMIC.search(unit):
        raise origin.error(
            f"its unit is {unit!r}, whose conversion to CMB temperature depends on the band; "
            "convert the file to K_CMB"
        )


def amplitude_scale(stated: str, units: str | None, *, is_cmb: bool, origin: Origin) -> float:
    """The factor to µK for a map or a_ℓm whose header says `stated`; `units` fills a gap.

    A field other than the CMB's needs no temperature unit, and is then left as written.
    """
    check_choice(units, MICROKELVIN, "units", origin)
    option = origin.option("units")
    if unit := temperature_unit(stated):
        overridden = f", not {option} = {units}" if units not in (None, unit) else ""
        origin.note(f"units are {unit}, from the header{overridden}.")
        return MICROKELVIN[unit]
    if is_cmb:
        require_thermodynamic(stated, origin)
        for spellings, scale in _OTHER_SCALES.items():
            if re.fullmatch(spellings, _bare(stated)):
                is_sure = units is None or MICROKELVIN[units] == scale
                origin.convert(f"its unit is {stated}, by the header.", is_sure=is_sure)
                return scale
    if units is None and is_cmb:
        cause = f"its unit {stated!r} is not known" if is_stated(stated) else "it states no units"
        raise origin.error(f'{cause}; set {option} to "K", "mK", "uK" or "dimensionless"')
    if is_stated(stated):
        taken = f"{option} = {units} is used" if units else "values are read as written"
        say = origin.warn if is_cmb else origin.note
        say(f"its unit {stated!r} is not a known temperature; {taken}.")
    return MICROKELVIN[units or "uK"]
