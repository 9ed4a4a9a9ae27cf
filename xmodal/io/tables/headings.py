"""What the names, units and comments of a table by multipole say that its values are."""

import math
import re
from typing import NamedTuple

from xmodal.io.tables.table import Table
from xmodal.io.units import temperature_unit

ELL_FACTOR = r"(?:ell|l|ℓ)\s*\*?\s*\(\s*\\?(?:ell|l|ℓ)\s*\+\s*1\s*\)"
ELL_FACTOR += r"(?!\s*\*?\s*(?:\\?sigma|\\?theta|σ|θ|fwhm))"  # which is that of a beam

_L = r"\\?(?:ell|l|ℓ)"
_TWO_PI = r"(?:2\.?0?|two)\s*[*/]?\s*(?:\\|np\.|math\.)?(?:pi|π)|6\.28"
_NOT = r"(?:\b(?:no|not|non|never|without|before|prior to|lacks?)\b[^\n,;.]{0,30}|\bun-?|n't )"
_OTHER_FUNCTION = (
    rf"(?<![a-z]){_L}\s*(?:\^|\*\*)\{{?[2-9]|{_L}[²³⁴]|\(\s*2\s*\*?\s*{_L}\s*\+\s*1|"
    rf"{_L}\s*\+\s*(?:1/2|0?\.5)|4\s*\*?\s*\\?(?:pi|π)|(?<![a-z])(?:log|ln|sqrt)|√|"
    rf"{ELL_FACTOR}\s*[\])]\s*(?:\^|\*\*|²)"
)
_LENSING = r"phi|φ|kappa|deflection|convergence|potential"  # which has factors of its own
_KELVIN = r"(?<![a-z])((?:\\?mu[ _$]*|micro[ -]?|milli|[uµμm])?k(?:elvin)?)(?:_?\{?cmb\}?)?\$?"
_SQUARED = r"(?:(?:\^|\*\*)?\{?2\}?|²)"
_ANGLES = {
    r"arc[ -]?min(?:utes?)?|amin": math.radians(1 / 60),
    r"arc[ -]?sec(?:onds?)?": math.radians(1 / 3600),
    r"deg(?:rees?)?": math.radians(1),
    r"rad(?:ians?)?|(?:sqrt|√)\(?sr\)?": 1.0,
}
_INVERSE_UNIT = rf"1\s*/\s*\(?{_KELVIN}|{_KELVIN}\)?(?:(?:\^|\*\*)?[({{]?-\s*2|⁻²)"
_INVERSE_NAME = (
    r"(?<![\w.])1\s*/\s*\(?\s*N(?!sim|_i\b|\s*=)|"
    r"(?<![a-z])(?:inv(?:erse)?(?: of the)?[ _-]*(?:N(?![a-km-z])|noise|var)|ivar)|"
    r"(?<![a-z])N\w*inv|(?<![a-z])N[\w\\{}]*\s*(?:(?:\^|\*\*)[({]?-\s*1|⁻¹)"
)
_AS_WEIGHT = r"[\w -]{0,12}(?:weight|comb|co-?add|sum|averag|filter|map)"
_OVER_BEAM = rf"/\s*\(?b_?\{{?{_L}\}}?(?:\^2|\*\*2|²)?"
_DECONVOLVED = (
    rf"de-?conv|de-?beam|{_OVER_BEAM}|divided (?:out )?by (?:the )?(?:beam|b_?{_L})|"
    r"beam[ _-](?:corrected|removed|divided)|corrected for (?:the )?beam"
)
_NOT_DECONVOLVED = (
    rf"(?:\b(?:no|not|non|never|without|before|prior to)\b|\bun|n't)[ _-]*(?:(?:been|yet|the|any|"
    rf"beam)[ _-]+)*(?:{_DECONVOLVED})|(?:{_DECONVOLVED})[\w ]*(?:[=:?]\s*(?:f|no|off|0)|\bnot\b)"
)
_NOT_OF_THIS = r"\b(?:must|should|needs?|to de-?conv)|^(?!.*beam).*(?:mask|mode|master|window|pix)"


class Level(NamedTuple):
    """A unit such as µK arcmin, as `text`: its `temperature`, and its `angle` in radians."""

    text: str
    temperature: str
    angle: float
    is_squared: bool


def label_of(table: Table, column: int) -> str:
    """A column's name and unit."""
    return " ".join(own[column] for own in (table.names, table.units) if own)


def lacks_two_pi(table: Table, labels: str) -> bool:
    """Whether the values are said to be ℓ(ℓ+1) C_ℓ, with no 1/2π."""
    text = f"{labels}\n{table.comments}"
    if not re.search(ELL_FACTOR, text, re.I):
        return False
    denied = re.search(f"{_NOT}(?:{_TWO_PI})", text, re.I)
    return bool(denied or not re.search(_TWO_PI, text, re.I))


def other_function(label: str) -> str:
    """The words by which a name such as ℓ²C_ℓ or log C_ℓ is neither a C_ℓ nor a D_ℓ, if any."""
    scaled = r"(?<![2\s.0])\s*/\s*\\?(?:pi|π)|(?<![a-z\d])(?:1e|10\^)[-+{]*\d"
    found = re.search(
        f"{_OTHER_FUNCTION}|{scaled}", re.sub(_OVER_BEAM, "", label, flags=re.I), re.I
    )
    return found[0] if found else ""


def other_function_in_comments(table: Table) -> str:
    """The same for a formula of C_ℓ or N_ℓ in a title."""
    formula = rf"(?:{_OTHER_FUNCTION})[\d\s*()}}_]*[cdn]_?\{{?{_L}|[cn]_?{_L}\s*/\s*\(?4\s*(?:pi|π)"
    lines = (own for own in table.comments.split("\n") if not re.search(_LENSING, own, re.I))
    found = re.search(formula, "\n".join(lines), re.I)
    return found[0] if found else ""


def noise_level(text: str) -> Level | None:
    """The unit of a noise level. One that stands beside a number only describes the experiment."""
    for spelling, angle in _ANGLES.items():
        pattern = rf"([\d.]\s*\$?)?{_KELVIN}({_SQUARED})?[\s.*·×_-]*"
        pattern += rf"(?:{spelling})(\){_SQUARED})?(?![a-z])"
        for match in re.finditer(pattern, text, re.I):
            has_number = match[1] or re.match(r"[\])\s]*[:=]\s*[\d.]", text[match.end() :])
            if not has_number and (temperature := temperature_unit(match[2])):
                return Level(match[0], temperature, angle, bool(match[3] or match[4]))
    return None


def inverse_noise(text: str) -> str:
    """The words that call the values 1 / N_ℓ, if any."""
    found = re.search(f"(?:{_INVERSE_UNIT}|{_INVERSE_NAME})(?!{_AS_WEIGHT})", text, re.I)
    return found[0] if found else ""


def inverse_unit(text: str) -> str | None:
    """K for 1/K², and so on."""
    found = re.search(_INVERSE_UNIT, text, re.I)
    return temperature_unit(found[1] or found[2]) if found else None


def says_deconvolved(text: str) -> bool | None:
    """Whether noise is said to be divided by the beam's square, or not to be; else None."""
    for clause in re.split(r"[\n,;]|\. |\s\((?=\w+ )", text):
        if re.search(_DECONVOLVED, clause, re.I) and not re.search(_NOT_OF_THIS, clause, re.I):
            return not re.search(_NOT_DECONVOLVED, clause, re.I)
    return None


def says(pattern: str, text: str) -> str:
    """The words of `text` that match, unless it denies them."""
    found = re.search(pattern, text, re.I)
    return found[0] if found and not re.search(f"{_NOT}(?:{pattern})", text, re.I) else ""
