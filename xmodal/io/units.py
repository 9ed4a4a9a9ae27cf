"""Temperature units, as headers and analysis files spell them."""

import re
from collections.abc import Collection

from xmodal.io.files import Origin

MICROKELVIN = {"K": 1e6, "mK": 1e3, "uK": 1.0, "dimensionless": 2.7255e6}
"""One of each unit, in µK. Dimensionless is ΔT/T."""

_KELVIN = re.compile(r"(u|µ|μ|mu|micro|m|milli|)k(?:elvin)?(?:cmb|thermo(?:dynamic)?|th|t)?")
_OTHER_SCALES = {
    r"(?:n|nano)k(?:elvin)?(?:cmb)?": 1e-3,
    r"dimensionless|unitless|(?:d|delta|δ)t/t(?:0|cmb)?|tcmb": MICROKELVIN["dimensionless"],
}
_NOT_THERMODYNAMIC = re.compile(r"rj|rayleigh|antenna|k_?ant|jy|brightness|w/m|/sr", re.I)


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
