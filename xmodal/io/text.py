"""Text as editors and spreadsheets save it, and TOML."""

import codecs
import re
import tomllib
from collections import Counter
from typing import Any

from xmodal.storage.files import Origin, read_unzipped

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_MOST_BYTES = 2**24  # of an analysis or a parameter file
_DEEP = re.compile(r"""(?<![\w-])(?:(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+')[ \t]*+\.[ \t]*+){64}""")
_TOML_HINTS = (
    (r"[“”‘’„]", "use straight quotes"),
    (r"=\s*[-+]?\d+,\d", "write decimals with a point"),
    (r'"[^"]*\\', "write paths with / or in single quotes"),
    (r"[\xa0\u202f\u200b]", "it holds a no-break or invisible space; type the line again"),
    (r"[^\x00-\x7f]", "it holds a character outside ASCII, which needs quotes"),
)


def read_text(url: str, *, key: str = "") -> str:
    """A text file in UTF-8, UTF-16, UTF-32 or a Western code page, with lines ending in \\n."""
    origin = Origin(url, key)
    return decode(read_unzipped(origin, _MOST_BYTES), origin)


def decode(content: bytes, origin: Origin) -> str:
    """The text in `content`, without byte-order marks and with lines ending in \\n."""
    if encoding := _wide_encoding(content):
        try:
            text = content.decode(encoding)
        except UnicodeDecodeError:
            raise origin.error("this is binary, or UTF-16 cut short; save it as UTF-8") from None
    else:
        try:
            text = content.decode("utf-8")
        except UnicodeDecodeError:
            text = content.decode("cp1252", errors="replace")
    text = text.replace("\ufeff", "").removesuffix("\x1a")  # DOS ends a file with Ctrl-Z
    text = re.sub(r"(?<!\x00)\x00+(?=[\r\n])", "", text)  # padding of fixed-width exports
    if re.search(r"[\x00-\x08]", text):
        raise origin.error("this is a binary file, not text; save it as plain text")
    return re.sub(r"\r+\n|\r", "\n", text)


def _wide_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    start = content[:4096]
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4:  # ASCII in UTF-16 has a zero in every other byte
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def read_toml(url: str) -> dict[str, Any]:
    """The tables of a TOML file; a syntax error is reported with its line."""
    text = read_text(url)
    if deep := _DEEP.search(text):  # which would take the parser a time that grows as its square
        raise Origin(url).error(f"the key {deep[0].strip():.40}... is nested too deep")
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise Origin(url).error(f"not valid TOML: {error}{_quote_line(text, error)}") from None
    except (RecursionError, ValueError) as error:
        fault = "nested too deep" if isinstance(error, RecursionError) else "too long a number"
        raise Origin(url).error(f"{_longest_key(text)} is {fault}") from None


def _longest_key(text: str) -> str:
    """The key, with its table, that has the longest value."""
    lengths, table, key = Counter[str](), "", "a value"
    for line in text.split("\n"):
        if heading := re.fullmatch(r"\s*\[([\w.-]{1,80})\]\s*", line):
            table = f"{heading[1]}."
        elif assigned := re.match(r"\s*([\w.-]{1,80})\s*=", line):
            key = table + assigned[1]
        lengths[key] += len(line)
    return lengths.most_common(1)[0][0]


def _quote_line(text: str, error: Exception) -> str:
    place = re.search(r"at line (\d+)", str(error))
    line = (text.split("\n")[int(place[1]) - 1] if place else text.rstrip().split("\n")[-1]).strip()
    hint = next((f"; {hint}" for sign, hint in _TOML_HINTS if re.search(sign, line)), "")
    return f": `{line:.200}`{hint}"
