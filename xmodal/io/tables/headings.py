"""Phrases in a table's header which say that its values are not a plain C_ℓ, D_ℓ or N_ℓ.

Each function takes text: a column's label, the comments, or both.
"""

import math
import re
from typing import NamedTuple

from xmodal.io.tables.patterns import (
    ELL,
    ELL_FACTOR,
    SUBSCRIPT_ELL,
    any_case,
    exact_case,
    first_match,
)
from xmodal.io.units import temperature_unit

# Words that deny the phrase which follows them.
_DENYING_WORD = r"""
    \b (?: no | not | non | never | without | before | prior[ ]to | lacks? | exclu\w+ ) \b
"""
_DENIAL = rf"""
    (?: {_DENYING_WORD}
        [^\n,;.]{{0,30}}                # a little earlier in the same clause
      | \b un -?
      | n't [ ]
    )
"""

# Factors and functions of a spectrum.

_ELL_FACTOR = any_case(ELL_FACTOR)
_TWO_PI = any_case(
    r"""
      (?: 2 \.? 0? | two ) \s* [*/]? \s*            # 2pi, 2.0*np.pi, two pi
      (?: \\ | np\. | math\. )? (?: pi | π )
    | 6\.28
    """
)
_OVER_BEAM = any_case(
    rf"/ \s* \(? b {SUBSCRIPT_ELL} \}}? (?: \^2 | \*\*2 | ² )?  # the /b_l^2 of N_l/b_l^2"
)
_OTHER_FUNCTION = rf"""
      (?<! [a-z] ) {ELL} \s* (?: \^ | \*\* ) \{{? [2-9]     # l^2, ell**4
    | {ELL} [²³⁴]
    | \( \s* 2 \s* \*? \s* {ELL} \s* \+ \s* 1               # (2l+1)
    | {ELL} \s* \+ \s* (?: 1/2 | 0?\.5 )                    # l+1/2
    | 4 \s* \*? \s* \\? (?: pi | π )                        # 4pi
    | (?<! [a-z] ) (?: log | ln | sqrt )
    | √
    | {ELL_FACTOR} \s* [\])] \s* (?: \^ | \*\* | ² )        # [l(l+1)]^2
"""
_OTHER_FUNCTION_IN_LABEL = any_case(
    rf"""
      {_OTHER_FUNCTION}
    | (?<! [2\s.0] ) \s* / \s* \\? (?: pi | π )             # C_l/pi, but not C_l/2/pi
    | (?<! [a-z\d] ) (?: 1e | 10\^ ) [-+{{]* \d             # 1e3*TT, 10^-4
    """
)
_OTHER_FUNCTION_IN_TITLE = any_case(
    rf"""
      (?: {_OTHER_FUNCTION} ) [\d\s*()}}_]* [cdn] {SUBSCRIPT_ELL}   # l^2 C_l, log10(N_l)
    | [cn] _? {ELL} \s* / \s* \(? 4 \s* (?: pi | π )                # C_l / 4pi
    """
)
_LENSING = any_case(r"phi | φ | kappa | deflection | convergence | potential")

# Noise levels and inverse noise.

_KELVIN = r"""
    (?<! [a-z] )
    ( (?: \\?mu [ _$]* | micro [ -]? | milli | [uµμm] )? k (?: elvin )? )   # group: uK, \mu K
    (?: _? \{? cmb \}? )? \$?                                               # _CMB
"""
_SQUARED = r"(?: (?: \^ | \*\* )? \{? 2 \}? | ² )"  # 2, ^2, ^{2}, **2 or ²
_RADIANS_BY_SPELLING = {
    r"arc [ -]? min (?: utes? )? | amin": math.radians(1 / 60),
    r"arc [ -]? sec (?: onds? )?": math.radians(1 / 3600),
    r"deg (?: rees? )?": math.radians(1),
    r"rad (?: ians? )? | (?: sqrt | √ ) \(? sr \)?": 1.0,
}
_ASSIGNED_NUMBER = exact_case(
    r"[\])\s]* [:=] \s* [\d.]  # what follows the unit in (uK-arcmin): 30"
)

_INVERSE_UNIT = any_case(
    rf"""
      1 \s* / \s* \(? {_KELVIN}                                     # 1/uK^2
    | {_KELVIN} \)? (?: (?: \^ | \*\* )? [({{]? - \s* 2 | ⁻² )      # K^-2, uK-2
    """
)
_INVERSE_NAME = r"""
      (?<! [\w.] ) 1 \s* / \s* \(? \s* N (?! sim | _i\b | \s*= )    # 1/N_l, but not 1/Nsims
    | (?<! [a-z] )
      (?: inv (?: erse )? (?: [ ]of[ ]the )? [ _-]*
          (?: N (?! [a-km-z] ) | noise | var )                      # inv_Nl, inverse noise
        | ivar
      )
    | (?<! [a-z] ) N \w* inv                                        # Ninv, N_l_inv
    | (?<! [a-z] ) N [\w\\{}]* \s* (?: (?: \^ | \*\* ) [({]? - \s* 1 | ⁻¹ )     # N_l^-1
"""
_INVERSE_NOISE = any_case(
    rf"""
    (?: {_INVERSE_UNIT.pattern} | {_INVERSE_NAME} )
    # An "inverse-variance weighted sum" or an "ivar map" says how the noise was made.
    (?! [\w -]{{0,12}} (?: weight | comb | co-?add | sum | averag | filter | map ) )
    """
)

# Deconvolution of the beam.

_DECONVOLVED = any_case(
    rf"""
      de-?conv | de-?beam                                               # deconvolved, de-beamed
    | {_OVER_BEAM.pattern}
    | divided [ ] (?: out[ ] )? by [ ] (?: the[ ] )? (?: beam | b _? {ELL} )
    | beam [ _-] (?: corrected | removed | divided )
    | corrected [ ] for [ ] (?: the[ ] )? beam
    """
)
_NOT_DECONVOLVED = any_case(
    rf"""
      # A denial before it: "not yet beam-deconvolved", "undeconvolved".
      (?: \b (?: no | not | non | never | without | before | prior[ ]to ) \b | \b un | n't )
      [ _-]* (?: (?: been | yet | the | any | beam ) [ _-]+ )*
      (?: {_DECONVOLVED.pattern} )
    |
      # A denial after it: "deconvolve_beam = False", "deconvolution not applied".
      (?: {_DECONVOLVED.pattern} )
      [\w ]* (?: [=:?] \s* (?: f | no | off | 0 ) | \b not \b )
    """
)
_INSTRUCTION = r"\b (?: must | should | needs? | to[ ]de-?conv )"
_NO_STATEMENT_ON_BEAM = any_case(
    rf"""
      {_INSTRUCTION}                                    # an instruction: must be deconvolved
    | ^ (?! .* beam ) .*                                # something else: mask deconvolved
      (?: mask | mode | master | window | pix )
    """
)
_CLAUSE_BOUNDARY = exact_case(
    r"""
      [\n,;] | \.[ ]
    | \s \( (?= \w+ [ ] )       # a bracket that opens a phrase: (beam deconvolved)
    """
)

# The pixel window in a beam.

_PIXEL_WINDOW = any_case(r"pix (?: el )? [ _-]? win \w*  # pixel window, pixwin, PIX_WIN")
_WITH_PIXEL_WINDOW = any_case(
    rf"""
      (?: includ\w+ | with | times ) [ ] (?: the[ ] )? (?: healpix[ ] )? {_PIXEL_WINDOW.pattern}
    | {_PIXEL_WINDOW.pattern}
      \s* [=:] \s* '? (?: t | true | yes | 1 ) \b                       # PIXWIN = T
    """
)
_ANY_DENIAL = any_case(rf"{_DENYING_WORD} | [=:?] \s* (?: f | false | none | off | 0 ) \b")


class LevelUnit(NamedTuple):
    """The unit of a noise level, such as µK arcmin, or of its square.

    Attributes
    ----------
    text
        The unit as the header spells it.
    temperature
        The name of its temperature unit in `MICROKELVIN`.
    scale
        The unit divided by one `temperature` times one radian: π/10800 for µK arcmin.
    is_squared
        True if the values are squares of levels.
    """

    text: str
    temperature: str
    scale: float
    is_squared: bool


def undenied_match(phrase: re.Pattern[str], text: str) -> str:
    """Return the first words of `text` that match `phrase`, which `any_case` has compiled.

    The result is empty if there are none, or if `text` denies the phrase anywhere, with a word
    such as "not" or "without".
    """
    words = first_match(phrase, text)
    return "" if words and _is_denied(phrase, text) else words


def _is_denied(phrase: re.Pattern[str], text: str) -> bool:
    """Return whether a word such as "not" or "without" shortly precedes `phrase` in `text`."""
    return bool(any_case(f"{_DENIAL} (?: {phrase.pattern}\n)").search(text))


def lacks_two_pi(text: str) -> bool:
    """Return whether `text` has the factor ℓ(ℓ+1), but omits or denies the 2π of a D_ℓ."""
    return bool(_ELL_FACTOR.search(text)) and not undenied_match(_TWO_PI, text)


def other_function_in_label(label: str) -> str:
    """Return the part of a column's label by which it is neither C_ℓ nor D_ℓ, or "" if none.

    For example, this is `l^2` for `l^2C_l`. A division by the beam does not count.
    """
    return first_match(_OTHER_FUNCTION_IN_LABEL, _OVER_BEAM.sub("", label))


def other_function_in_comments(comments: str) -> str:
    """Return a formula in `comments`, such as `l^2 C_l`, that is neither C_ℓ nor D_ℓ; or "".

    Lines about lensing are skipped, since its spectra have factors of their own.
    """
    lines = [line for line in comments.split("\n") if not _LENSING.search(line)]
    return first_match(_OTHER_FUNCTION_IN_TITLE, "\n".join(lines))


def noise_level_unit(text: str) -> LevelUnit | None:
    """Return the unit of a noise level, such as µK arcmin, that `text` gives the values; or None.

    A unit beside a number, as in "a survey of 20 uK-arcmin", only describes the experiment.
    """
    for angle_spelling, radians in _RADIANS_BY_SPELLING.items():
        unit_pattern = rf"""
            ( [\d.] \s* \$? )?                          # group: the end of a number
            {_KELVIN}
            ( {_SQUARED} )?                             # group: the square in uK^2 rad^2
            [\s.*·×_-]* (?: {angle_spelling} )
            ( \) {_SQUARED} )?                          # group: the square in (uK-arcmin)^2
            (?! [a-z] )
        """
        for match in any_case(unit_pattern).finditer(text):
            leading_number, kelvin, inner_square, outer_square = match.groups()
            if leading_number or _ASSIGNED_NUMBER.match(text, match.end()):
                continue
            if temperature := temperature_unit(kelvin):
                is_squared = bool(inner_square or outer_square)
                return LevelUnit(match[0], temperature, radians, is_squared)
    return None


def inverse_noise_words(text: str) -> str:
    """Return the words by which `text` calls the values 1/N_ℓ, such as `Ninv` or `K^-2`; or ""."""
    return first_match(_INVERSE_NOISE, text)


def inverse_noise_unit(text: str) -> str | None:
    """Return the temperature unit of an inverse unit in `text`, such as "K" for 1/K²; or None."""
    match = _INVERSE_UNIT.search(text)
    if not match:
        return None
    in_denominator, with_negative_power = match.groups()
    return temperature_unit(in_denominator or with_negative_power)


def says_deconvolved(text: str) -> bool | None:
    """Return whether `text` says that the noise is divided by the square of the beam.

    The result is False if it says that it is not, and None if it is silent. The first clause on
    the matter decides.
    """
    for clause in _CLAUSE_BOUNDARY.split(text):
        if _DECONVOLVED.search(clause) and not _NO_STATEMENT_ON_BEAM.search(clause):
            return not _NOT_DECONVOLVED.search(clause)
    return None


class WindowMention(NamedTuple):
    """A `clause` that speaks of the pixel window, and whether it says that a beam includes it."""

    clause: str
    is_included: bool


def pixel_window_mention(text: str) -> WindowMention | None:
    """Return the clause of `text` that most suggests that a beam includes the pixel window.

    Clauses that deny it, or that give an instruction, do not count. None if no other speaks of it.
    """
    clauses = [part.strip() for part in _CLAUSE_BOUNDARY.split(text) if _PIXEL_WINDOW.search(part)]
    clauses = [clause for clause in clauses if not any_case(_INSTRUCTION).search(clause)]
    claims = [clause for clause in clauses if not _ANY_DENIAL.search(clause)]
    for clause in claims:
        if _WITH_PIXEL_WINDOW.search(clause):
            return WindowMention(clause, is_included=True)
    # The denial in a clause may be of something else, as in "with pixel window but no filter".
    claims += [clause for clause in clauses if undenied_match(_WITH_PIXEL_WINDOW, clause)]
    return WindowMention(claims[0], is_included=False) if claims else None
