"""Readers of text, in the encodings that editors and spreadsheets save it in, and of TOML."""

import codecs
import re
import tomllib
from collections import Counter
from typing import Any

from xmodal.storage.files import Origin, read_unzipped

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_ENCODING_BY_BYTE_ORDER_MARK = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_MAX_TEXT_BYTES = 2**24  # of an analysis file or a parameter file
_SAMPLE_BYTES = 4096  # from which an encoding without a byte-order mark is guessed

_NULL_PADDING = re.compile(
    r"""
    (?<! \x00 ) \x00+       # a whole run of nulls, with which fixed-width exports pad a line
    (?= [\r\n] )
    """,
    re.VERBOSE,
)
_BINARY_CHARACTER = re.compile(r"[\x00-\x08]")
_FOREIGN_LINE_END = re.compile(r"\r+\n | \r  # Windows, or the classic Mac OS", re.VERBOSE)

_DEEPLY_DOTTED_KEY = re.compile(
    r"""
    (?<! [\w-] )
    (?:
        (?: [\w-]++ | "[^"\n]*+" | '[^'\n]*+' )     # one part of a key: name, "name" or 'name'
        [ \t]*+ \. [ \t]*+                          # and its dot
    ){64}
    """,
    re.VERBOSE,
)
_TOML_HEADING = re.compile(r"\s* \[ (?P<table> [\w.-]{1,80} ) \] \s*  # [theory]", re.VERBOSE)
_TOML_ASSIGNMENT = re.compile(r"\s* (?P<key> [\w.-]{1,80} ) \s* =  # lmax =", re.VERBOSE)

# The advice for a line of invalid TOML, by the first of these verbose patterns that it contains.
_TOML_HINTS = {
    r"[“”‘’„]": "use straight quotes",
    r"= \s* [-+]? \d+ , \d  # beam = 5,0": "write decimals with a point",
    r'" [^"]* \\  # "C:\maps"': "write paths with / or in single quotes",
    r"[\xa0\u202f\u200b]": "it holds a no-break or invisible space; type the line again",
    r"[^\x00-\x7f]": "it holds a character outside ASCII, which needs quotes",
}


def read_text(url: str, *, key: str = "") -> str:
    """Return the text of a file in UTF-8, UTF-16, UTF-32 or Windows-1252, with Unix line ends.

    The file may be gzipped. `key` is the analysis key that names it, for messages.
    """
    origin = Origin(url, key)
    return decode_text(read_unzipped(origin, _MAX_TEXT_BYTES), origin)


def decode_text(content: bytes, origin: Origin) -> str:
    """Decode a file's `content` into text with Unix line ends and no byte-order marks.

    Raises an `InputError` if the content is binary.
    """
    text = _decode_in_likely_encoding(content, origin)
    text = text.replace("\ufeff", "")
    text = text.removesuffix("\x1a")  # DOS ends a file with Ctrl-Z
    text = _NULL_PADDING.sub("", text)
    if _BINARY_CHARACTER.search(text):
        raise origin.error("this is a binary file, not text; save it as plain text")
    return _FOREIGN_LINE_END.sub("\n", text)


def _decode_in_likely_encoding(content: bytes, origin: Origin) -> str:
    """Decode `content` as UTF-16 or UTF-32 if it looks so, or else as UTF-8 or Windows-1252."""
    if encoding := _wide_encoding(content):
        try:
            return content.decode(encoding)
        except UnicodeDecodeError:
            raise origin.error("this is binary, or UTF-16 cut short; save it as UTF-8") from None
    try:
        return content.decode("utf-8")
    except UnicodeDecodeError:
        return content.decode("cp1252", errors="replace")


def _wide_encoding(content: bytes) -> str | None:
    """Return the name of the UTF-16 or UTF-32 encoding that `content` seems to be in, or None."""
    for mark, encoding in _ENCODING_BY_BYTE_ORDER_MARK.items():
        if content.startswith(mark):
            return encoding
    # ASCII characters in UTF-16 have a zero in every other byte.
    sample = content[:_SAMPLE_BYTES]
    leading_zeros = sample[::2].count(0)
    trailing_zeros = sample[1::2].count(0)
    if max(leading_zeros, trailing_zeros) > len(sample) / 4:
        return "utf-16-be" if leading_zeros > trailing_zeros else "utf-16-le"
    return None


def read_toml(url: str) -> dict[str, Any]:
    """Return the tables of a TOML file. A syntax error is an `InputError` that quotes its line."""
    origin = Origin(url)
    text = read_text(url)
    # The parser's time grows as the square of the number of parts in a key.
    if deep_key := _DEEPLY_DOTTED_KEY.search(text):
        raise origin.error(f"the key {deep_key[0].strip():.40}... is nested too deep")
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise origin.error(f"not valid TOML: {error}{_quote_faulty_line(text, error)}") from None
    except RecursionError:
        raise origin.error(f"{_key_with_longest_value(text)} is nested too deep") from None
    except ValueError:  # Python limits the digits of an integer
        raise origin.error(f"{_key_with_longest_value(text)} is too long a number") from None


def _key_with_longest_value(text: str) -> str:
    """Return the dotted key whose lines take up the most of a TOML `text`, without parsing it."""
    length_by_key = Counter[str]()
    table_prefix = ""
    key = "a value"
    for line in text.split("\n"):
        if heading := _TOML_HEADING.fullmatch(line):
            table_prefix = f"{heading['table']}."
        elif assignment := _TOML_ASSIGNMENT.match(line):
            key = table_prefix + assignment["key"]
        length_by_key[key] += len(line)
    return max(length_by_key, key=length_by_key.__getitem__)


def _quote_faulty_line(text: str, error: tomllib.TOMLDecodeError) -> str:
    """Return the end of a message: the line of `text` that `error` is about, with any advice."""
    if position := re.search(r"at line (\d+)", str(error)):
        line = text.split("\n")[int(position[1]) - 1].strip()
    else:  # the error is at the end of the document
        line = text.rstrip().split("\n")[-1].strip()
    quotation = f": `{line:.200}`"
    for symptom, hint in _TOML_HINTS.items():
        if re.search(symptom, line, re.VERBOSE):
            return f"{quotation}; {hint}"
    return quotation
