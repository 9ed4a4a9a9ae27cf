"""Escaping of the user's labels, so that a terminal or LaTeX shows them and never obeys them."""

import re
import unicodedata

# The C0 and C1 controls, the line and paragraph separators, and the controls of text direction.
_CONTROL_CHARACTER = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029\u202a-\u202e\u2066-\u2069]")
# Python keeps each byte of a file's name that is not UTF-8 as one of these.
_UNDECODED_BYTE = re.compile("[\udc80-\udcff]")


def _greek_name(letter: str) -> str:
    """Return the name of a Greek letter in capitals, such as "ALPHA" for α."""
    return unicodedata.name(letter).split()[-1]


# pdflatex knows these symbols only by the names of their commands, in maths mode.
_TEX_MATHS_COMMANDS = {
    **{letter: _greek_name(letter).lower() for letter in "αβγδζηθικμνξπρστυχψω"},
    **{letter: _greek_name(letter).title() for letter in "ΓΔΘΞΠΣΥΦΨΩ"},
    "ε": "varepsilon",
    "λ": "lambda",
    "ς": "varsigma",
    "φ": "varphi",
    "ϕ": "phi",
    "Λ": "Lambda",
    "ℓ": "ell",
    "≤": "leq",
    "≥": "geq",
    "≈": "approx",
}
# pdflatex has no commands for the Greek letters that look like Latin ones.
_LATIN_LOOKALIKES = dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True))
_TEX_ESCAPES = str.maketrans(
    {
        **{symbol: f"$\\{command}$" for symbol, command in _TEX_MATHS_COMMANDS.items()},
        **_LATIN_LOOKALIKES,
        "′": "$'$",
        "−": "$-$",
        **{character: f"\\{character}" for character in "#$%&_{}"},
        # After the \\ that ends a row, these two would be read as its options.
        "[": "{[}",
        "*": "{*}",
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "`": r"\textasciigrave{}",
    }
)


def escape_undecoded(text: str) -> str:
    r"""Return `text` such that UTF-8 can encode it, with a Latin-1 é in a file's name as \xe9."""
    spelt_out = _UNDECODED_BYTE.sub(lambda match: f"\\x{ord(match[0]) & 0xFF:02x}", text)
    return spelt_out.encode(errors="backslashreplace").decode()


def escape_controls(text: str) -> str:
    """Spell out the control characters of `text`, which move a cursor, and any undecoded bytes."""
    return _CONTROL_CHARACTER.sub(lambda match: ascii(match[0]).strip("'"), escape_undecoded(text))


def escape_tex(text: str) -> str:
    """Return LaTeX source that prints `text` as it is, without any package."""
    escaped = escape_controls(text).translate(_TEX_ESCAPES)
    return re.sub("-(?=-)", "-{}", escaped)  # LaTeX would join consecutive hyphens into a dash
