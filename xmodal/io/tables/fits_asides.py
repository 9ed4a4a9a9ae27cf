"""What a FITS header says of a table outside its COMMENT cards: in HISTORY, and in keywords."""

import re
from typing import NamedTuple

from xmodal.io.fits import Hdu

_CARD_BYTES = 80
_FREE_TEXT_KEYWORDS = ("HISTORY", "")
_COLUMN_KEYWORD = re.compile(r"T(?:TYPE|COMM|UNIT|FORM)(\d+)")
_FALSE_VALUES = ("f", "false", "no", "none", "off", "0")


class Asides(NamedTuple):
    """The text of a header's cards other than COMMENT, a card to a line.

    Attributes
    ----------
    general
        The cards that belong to no one column.
    by_column
        The cards that describe each column, by its name.
    """

    general: str
    by_column: dict[str, str]


def read_asides(content: bytes, hdu: Hdu, *, is_alone: bool) -> Asides:
    """Return the asides in the header of `hdu`, given the `content` of its whole file.

    The primary header counts too if the HDU `is_alone` in having data. A keyword that is false is
    left out, since its comment tells what it would mean if it were true.
    """
    header = content[0 if is_alone else hdu.header_start : hdu.data_start].decode("latin-1")
    general = []
    by_column: dict[str, str] = {}
    for start in range(0, len(header), _CARD_BYTES):
        card = header[start : start + _CARD_BYTES]
        keyword = card[:8].strip()
        if keyword in _FREE_TEXT_KEYWORDS:
            general.append(card[8:].strip())
        elif of_column := _COLUMN_KEYWORD.fullmatch(keyword):
            name = hdu.keyword(f"TTYPE{of_column[1]}")
            by_column[name] = f"{by_column.get(name, '')}{card.rstrip()}\n"
        elif keyword != "COMMENT" and not _is_false(card):
            general.append(" ".join(card.split()))
    return Asides("\n".join(filter(None, general)), by_column)


def _is_false(card: str) -> bool:
    """Return whether a card's value is the logical F, or a word or a number that means the same."""
    value_and_comment = card.partition("=")[2]
    return value_and_comment.partition("/")[0].strip(" '").lower() in _FALSE_VALUES
