"""The lines, cells and numbers of a text table, as programs and spreadsheets write them."""

import csv
import re
from dataclasses import dataclass

import numpy as np

from xmodal.io.tables.patterns import exact_case

DELIMITERS = (",", ";", "|", "\t", " ")
"""The delimiters that are tried, in order of preference. A space means any run of white space."""

SPREADSHEET_ERROR = exact_case(r"\# (?: N/A | DIV/0! | VALUE! | REF! | NUM! | NAME\? )")
"""What a spreadsheet writes for a formula that failed. It begins with #, but is no comment."""

_COMMENT_SIGN = exact_case(r"[#%!]+ | //")
_COMMENT_START = exact_case(rf"""["']? (?: {_COMMENT_SIGN.pattern} )  # perhaps within quotes""")
_TRAILING_COMMENT = exact_case(
    rf"\s (?! {SPREADSHEET_ERROR.pattern} ) \# .*  # the end of: 2 1.5 # checked"
)

_NUMBER = re.compile(
    r"""
      [-+]? (?: \d+ \.? | \d* [.,] \d+ )    # 12, 12., .5, 1.5, or 1,5 with a decimal comma
      (?: [ed] [-+]? \d+ )?                 # e-3, or Fortran's D+01
    | [-+]? inf (?: inity )?
    """,
    re.VERBOSE | re.IGNORECASE | re.ASCII,
)
_NUMBER_WITH_BARE_EXPONENT = re.compile(
    r"""
    (?P<mantissa> [-+]? \d* \. \d+ )    # Fortran drops the E before an exponent of three digits:
    (?P<exponent> [-+] \d{3} )          # 0.1234-100
    """,
    re.VERBOSE | re.ASCII,
)
_MISSING_VALUES = frozenset(("", "nan", "-nan", "+nan", "na", "n/a", "#n/a", "null", "none"))

_THOUSANDS_SPACE = exact_case(
    r"(?<= \d ) [\xa0\u202f] (?= \d{3} \b )  # the no-break space in 1 234"
)
_PLAIN_CHARACTERS = str.maketrans(
    {"−": "-", "–": "-", "“": '"', "”": '"', "\u200b": "", "\xa0": " ", "\u202f": " "}
)
_SPACE_DELIMITED_CELL = exact_case(
    r"""
      "[^"]*" | '[^']*'         # "in quotes"
    | \[ [^\]]* \] (?! \S )     # [uK arcmin]
    | \S+
    """
)
_QUOTED_LINE = exact_case(r' " [^"]* " ')


@dataclass(frozen=True)
class Line:
    """A line of a text table.

    Attributes
    ----------
    number
        The position in the file, counted from 1.
    text
        A comment line without its comment sign, or any other line without its trailing comment.
    """

    number: int
    text: str
    is_comment: bool


def plain_typography(text: str) -> str:
    """Replace typographic minus signs, quotes and spaces by their ASCII counterparts.

    A no-break space between thousands must not separate two columns. It becomes an underscore,
    so that its cell is refused as no number.
    """
    return _THOUSANDS_SPACE.sub("_", text).translate(_PLAIN_CHARACTERS)


def split_lines(text: str) -> list[Line]:
    """Return the lines of `text`, except those with only white space, delimiters and quotes."""
    lines = []
    for number, line in enumerate(text.split("\n"), 1):
        if not line.strip(" \t\f\v,;|\"'"):
            continue
        if _COMMENT_START.match(line.lstrip()) and not SPREADSHEET_ERROR.match(line):
            lines.append(Line(number, _COMMENT_SIGN.sub("", line, count=1), is_comment=True))
        else:
            lines.append(Line(number, _TRAILING_COMMENT.sub("", line), is_comment=False))
    return lines


def split_cells(line: str, delimiter: str) -> list[str]:
    """Split a line at `delimiter` into cells, without their quotes and surrounding white space."""
    if delimiter == " ":
        # A spreadsheet may have had the whole line in one cell, and saved it in quotes.
        line = line.strip().rstrip(",; \t")
        if _QUOTED_LINE.fullmatch(line):
            line = line[1:-1]
        cells = _SPACE_DELIMITED_CELL.findall(line)
    elif '"' in line and len(line) < csv.field_size_limit():
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = line.split(delimiter)
    return [cell.strip().strip("\"'").strip() for cell in cells]


def is_number(cell: str) -> bool:
    """Return whether a cell is a number, perhaps with a decimal comma or a Fortran exponent."""
    return bool(_NUMBER.fullmatch(cell) or _NUMBER_WITH_BARE_EXPONENT.fullmatch(cell))


def is_value(cell: str) -> bool:
    """Return whether a cell is a number, is empty, or marks a missing number, as NaN does."""
    return is_number(cell) or cell.lower() in _MISSING_VALUES


def is_data_row(cells: list[str]) -> bool:
    """Return whether all `cells` are numbers or missing values, and not all of them are empty."""
    return any(cells) and all(map(is_value, cells))


def to_float(cell: str) -> float:
    """Convert a cell that passes `is_value` to a float. A missing value becomes NaN."""
    try:
        return float(cell)
    except ValueError:
        if cell.lower() in _MISSING_VALUES:
            return np.nan
        with_exponent = _NUMBER_WITH_BARE_EXPONENT.sub(r"\g<mantissa>e\g<exponent>", cell)
        return float(with_exponent.lower().replace(",", ".").replace("d", "e"))
