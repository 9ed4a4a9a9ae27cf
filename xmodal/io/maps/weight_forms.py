"""What a map of the noise holds, by its name and unit: some power of the rms of a pixel."""

import posixpath
import re
from typing import NamedTuple

import numpy as np

from xmodal.core.types import CMB_FIELDS, Floats
from xmodal.io.maps.pixel_table import PixelTable
from xmodal.io.units import amplitude_scale, noise_unit

_POWERS = {"variance": 2, "rms": 1, "inverse": -2, "inverse rms": -1, "hits": -2}
_WORDS = {2: "a variance", 1: "an rms", -2: "an inverse variance", -1: "an inverse rms"}
_HITS = r"(?<![A-Z])N?_?(?:OBS|HITS?)(?:_?(?:COUNTS?|MAP))?(?![A-Z])"
_INVERSE = (
    r"N?INV(?:ERSE)?|^1 */|(?:(?<![A-Z])|(?<=^[QUT]))I(?:VAR(?:IANCE)?|COV)|WEIGHTS?|PRECISION|"
    r"(?<![A-Z])(?:WG?TS?|DIV)(?![A-Z])"
)
_SQUARED = r"VAR(?:IANCE)?|COV(?!ER)(?:ARIANCE)?|SIG(?:MA)?[\W_]*(?:2(?!\d)|SQ)"
_ROOT = (
    r"RMS|SIG(?!N)(?:MA)?|STD(?:D?EV)?|(?<![A-Z])(?:ERR(?:OR)?|UNC(?:ERTAINTY)?)(?![A-Z])|DEPTH|"
    r"SENSITIVITY"
)
_IN_FILE_NAMES = rf"(?:{_INVERSE}|{_SQUARED}|RMS|SIGMA|STD|{_HITS})+"


class Form(NamedTuple):
    """Values times `scale`, to this `power`, over the pixels' area to the power `depth`."""

    scale: float = 1
    power: float = 1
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


def kind_of(name: str) -> str | None:
    """What a column of this name holds, unless it is a sky: "mask", "hits", or a form of noise."""
    name = name.upper()
    is_root = re.search(_ROOT, name) and not re.search(_SQUARED, name)
    if "MASK" in name:
        return "mask"
    if re.search(_INVERSE, name):
        return "inverse rms" if is_root else "inverse"
    if is_root:
        return "rms"
    if re.search(rf"{_SQUARED}|^[IQU]{{2}}$", name):
        return "variance"
    return "hits" if re.search(_HITS, name) else None


def is_of_polarisation(name: str) -> bool | None:
    """Whether a column of a mask or of the noise is for Q or U; None if it is not for T either."""
    words = rf"{_INVERSE}|{_SQUARED}|{_ROOT}|{_HITS}|MASK|STOKES|NOISE|MAP"
    rest = re.sub(r"[\W_]", "", re.sub(words, "", name.upper()))
    if kind_of(name) is None or not re.fullmatch(r"II?|TT?|INT|TEMP|QQ?|UU?|P|POL", rest):
        return None
    return rest[0] in "QUP"


def find_form(
    table: PixelTable, column: int, field: str, kind: str, form: str | None, units: str | None
) -> Form:
    """How to take a column to the `kind` "hits" or "variance", given any `form` and `units`."""
    origin, text, option = table.origin, table.units[column], table.origin.option("form")
    # II may be that of a covariance or of its inverse.
    names = [] if column in table.matching("[IQU]{2}") else [table.names[column]]
    names += [table.keyword("BTYPE"), table.keyword("EXTNAME")]
    name = next((own for own in names if kind_of(own) in _POWERS), "")
    named, unit = _POWERS.get(kind_of(name) or ""), noise_unit(text)
    by_unit = unit and unit.power
    # healpy gives every column of a file one unit, so a plain temperature is weak evidence.
    is_plain = bool(unit and by_unit == 1 and not unit.is_depth)
    if kind == "hits":
        held = named or (None if is_plain else by_unit) or _POWERS[kind]
    elif form:
        held = _POWERS[form]
        if {named, by_unit} - {None, held}:
            origin.warn(f'{option} = "{form}" is followed, though its name or unit says otherwise.')
    elif kind_of(name) == "hits":
        raise origin.error(f"its {name} is a count of hits; give it as hits, with experiment.noise")
    elif by_unit and (by_unit != named if named else is_plain):
        raise origin.error(
            f"its unit is {text!r}, so it may be {_WORDS[by_unit]}; "
            f'set {option} to "variance", "inverse" or "rms"'
        )
    else:
        held = named or by_unit or _POWERS[kind]
    if not (form or named or by_unit):
        _doubt_description(table, kind)
    is_depth, wanted = bool(unit and unit.is_depth), _POWERS[kind]
    if not form and (is_depth or held != wanted):
        said = f"name {name}" if named else f"unit {text}"
        origin.convert(f"its {said} is that of {_WORDS[held]}.", is_sure=bool(named or wanted > 0))
    rms = unit.microkelvin if unit else 1.0
    if kind == "variance" and not unit:
        rms = amplitude_scale(text, units, is_cmb=field in CMB_FIELDS, origin=origin)
    return Form(rms**held, wanted / held, wanted // 2 * is_depth)


def _doubt_description(table: PixelTable, kind: str) -> None:
    """Warn where the name of the file, or a comment, calls the values something else."""
    name = posixpath.basename(table.origin.url.partition("?")[0]).rpartition(".")[0]
    comments = re.findall(
        r"inverse (?:noise )?variance|\brms\b|standard deviation",
        table.hdu.comments if table.hdu else "",
        re.I,
    )
    words = [own for own in re.split(r"[^A-Z]+", name.upper()) if re.fullmatch(_IN_FILE_NAMES, own)]
    for text in filter(None, ["_".join(words), *comments[:1]]):
        held = kind_of(text) or "rms"
        if _POWERS[held] != _POWERS[kind]:
            remedy = "give it as hits" if held == "hits" else "give it as variance, with its form"
            table.origin.warn(
                f"it is read as {_WORDS[_POWERS[kind]]}, but '{text}' suggests "
                f"{_WORDS[_POWERS[held]]}; if it is that, {remedy}."
            )
