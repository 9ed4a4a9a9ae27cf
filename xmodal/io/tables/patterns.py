"""Pieces of regular expressions that several readers of table headers share.

All are in verbose form, where white space is ignored and `[ ]` stands for a space.
"""

import re

ELL = r"\\? (?: ell | l | ℓ )"
r"""The symbol ℓ: l, ell, \ell or ℓ."""

SUBSCRIPT_ELL = rf"_? \{{? {ELL}"
r"""ℓ as a subscript, without any closing brace: what follows the C in Cl, C_l or C_{\ell}."""

ELL_FACTOR = rf"""
    (?: ell | l | ℓ ) \s* \*? \s* \( \s* {ELL} \s* \+ \s* 1 \s* \)  # l(l+1), ell * (ell + 1)
    (?! \s* \*? \s* (?: \\?sigma | \\?theta | σ | θ | fwhm ) )      # not a beam's l(l+1) sigma^2
"""
"""The factor ℓ(ℓ+1) that turns a C_ℓ into a D_ℓ."""


def any_case(pattern: str) -> re.Pattern[str]:
    """Compile a verbose regular expression that ignores the case of letters."""
    return re.compile(pattern, re.VERBOSE | re.IGNORECASE)


def exact_case(pattern: str) -> re.Pattern[str]:
    """Compile a verbose regular expression in which the case of letters matters."""
    return re.compile(pattern, re.VERBOSE)


def first_match(pattern: re.Pattern[str], text: str) -> str:
    """Return the first part of `text` that matches `pattern`, or "" if none does."""
    match = pattern.search(text)
    return match[0] if match else ""
