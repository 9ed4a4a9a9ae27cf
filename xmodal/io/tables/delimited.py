"""Numbers and column names from text, whatever its delimiter, decimal sign and titles."""

import csv
import re
import unicodedata
from collections import Counter
from dataclasses import dataclass

import numpy as np

from xmodal.core.types import Floats
from xmodal.storage.files import Origin

MULTIPOLE_NAME = re.compile(
    r"[$\\]*(?:l|ell?|ℓ|multipole)s?\$?"
    r"(?:[ _]*(?:\([^+]*\)|\[.*\]|l|ell|val(?:ue)?s?|arr(?:ay)?|moments?|eff|cent(?:er|re)s?))?",
    re.I,
)

_DELIMITERS = (",", ";", "|", "\t", " ")
_COMMENT = re.compile(r"""["']?(?:[#%!]+|//)""")
_SHEET_ERROR = re.compile(r"#(?:N/A|DIV/0!|VALUE!|REF!|NUM!|NAME\?)")
_REMARK = re.compile(rf"\s(?!{_SHEET_ERROR.pattern})#.*")
_NUMBER = re.compile(r"[-+]?(?:\d+\.?|\d*[.,]\d+)(?:[ed][-+]?\d+)?|[-+]?inf(?:inity)?", re.I | re.A)
_BARE_EXPONENT = re.compile(r"([-+]?\d*\.\d+)([-+]\d{3})", re.A)  # Fortran's 0.1234-100
_MISSING = frozenset(("", "nan", "-nan", "+nan", "na", "n/a", "#n/a", "null", "none"))
_TYPOGRAPHY = str.maketrans(
    {"−": "-", "–": "-", "“": '"', "”": '"', "\u200b": "", "\xa0": " ", "\u202f": " "}
)
_WORD = re.compile(r""""[^"]*"|'[^']*'|\[[^\]]*\](?!\S)|\S+""")


@dataclass(frozen=True)
class _Line:
    number: int
    text: str
    is_comment: bool


def parse_table(text: str, origin: Origin) -> tuple[Floats, tuple[str, ...] | None, str]:
    """The numbers (row, column), their names if a line gives them, and all text above them."""
    # A no-break space between thousands must not part two columns.
    text = re.sub(r"(?<=\d)[\xa0\u202f](?=\d{3}\b)", "_", text).translate(_TYPOGRAPHY)
    lines = _lines(text)
    content = [line for line in lines if not line.is_comment]
    sample = content[:: max(1, len(content) // 40)] + content[-3:]
    delimiter = max(_DELIMITERS, key=lambda d: sum(map(_is_row, _split(sample, d).values())))
    cells = _split(content, delimiter)
    body = _body(cells, origin)
    preamble = [line for line in lines if line.number < body[0].number]
    grid = _grid(body, cells, origin)
    rows = _numbers(grid, body, origin)
    names = _names(preamble, delimiter, rows.shape[1])
    if delimiter == "," and names is None:
        _refuse_split_decimals(grid, rows, origin)
    if footer := [line for line in content if line.number > body[-1].number]:
        origin.note(f"the text from line {footer[0].number} on is ignored.")
    if body[-1].number > text.count("\n") and text[-1] not in " \t\"'":
        _check_last_value([row[-1] for row in grid[-20:]], body[-1], origin)
    used = [n for n in range(rows.shape[1]) if (names and names[n]) or any(r[n] for r in grid)]
    names = tuple(names[n] for n in used) if names else None
    comments = "\n".join(line.text for line in preamble)
    return rows[:, used], names, comments


def _lines(text: str) -> list[_Line]:
    """The lines that are not blank, without comment signs or comments that follow data."""
    lines = []
    for number, line in enumerate(text.split("\n"), 1):
        if not line.strip(" \t\f\v,;|\"'"):
            continue
        if _COMMENT.match(line.lstrip()) and not _SHEET_ERROR.match(line):
            lines.append(_Line(number, re.sub(r"[#%!]+|//", "", line, count=1), True))
        else:
            lines.append(_Line(number, _REMARK.sub("", line), False))
    return lines


def _split(lines: list[_Line], delimiter: str) -> dict[_Line, list[str]]:
    """The cells of each line; a column of words, such as remarks, is blanked."""
    cells = {line: _cells(line.text, delimiter) for line in lines}
    rows = [row for row in cells.values() if any(map(_is_number, row))]
    for n in range(min(map(len, rows[-3:]), default=0)):
        if all(row[n][:1].isalpha() and not _is_row([row[n]]) for row in rows[-3:]):
            filled = [row for row in rows if len(row) > n]
            if len(filled) > 2 and not any(_is_number(row[n]) for row in filled):
                for row in filled:
                    row[n] = "nan"
    return cells


def _cells(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = line.strip().rstrip(",; \t")  # a spreadsheet may hold each line in one cell
        parts = _WORD.findall(line[1:-1] if re.fullmatch(r'"[^"]*"', line) else line)
    elif '"' in line and len(line) < csv.field_size_limit():
        parts = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        parts = line.split(delimiter)
    return [part.strip().strip("\"'").strip() for part in parts]


def _is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell) or _BARE_EXPONENT.fullmatch(cell))


def _is_row(cells: list[str]) -> bool:
    return any(cells) and all(_is_number(cell) or cell.lower() in _MISSING for cell in cells)


def _body(cells: dict[_Line, list[str]], origin: Origin) -> list[_Line]:
    """The lines from the first row of numbers to the last; titles and footers lie outside."""
    lines = list(cells)
    rows = [line for line in lines if _is_row(cells[line])]
    if not rows:
        example = f" (line {lines[-1].number} is `{lines[-1].text[:60]}`)" if lines else ""
        raise origin.error(
            f"it has no rows of numbers{example}; give a table of plain numbers, "
            "without thousands separators"
        )
    for line in sorted(set(lines) - set(rows), key=lambda line: line.number):
        if line.number < rows[0].number:
            is_damaged = _resembles(cells[line], cells[rows[0]])
        else:
            is_damaged = line.number < rows[-1].number or not re.match(r'[\s"]*[^\W\d]', line.text)
        if is_damaged:
            cell = next((c for c in cells[line] if c and not _is_row([c])), line.text)
            cause = "the file is cut short, or " if line is lines[-1] else ""
            raise origin.error(
                f"line {line.number}: {cause}`{cell[:60]}` is not a number; write plain numbers, "
                "without thousands separators, and start comments with #"
            )
    return rows


def _resembles(cells: list[str], row: list[str]) -> bool:
    """Whether a line above the first `row` is a damaged row, whose loss would shift the rest."""
    filled = [unicodedata.normalize("NFKC", cell) for cell in cells if cell]
    if len(filled) != sum(map(bool, row)):
        return sum(map(_is_number, filled)) > 1 and _is_number(filled[0])
    ends_in_value = re.search(r"(?:^|\s)[-+(]?[\d,_]+[.,]\d+\S*$", filled[-1])
    return _is_number(filled[0]) or bool(ends_in_value or _SHEET_ERROR.match(filled[0]))


def _grid(body: list[_Line], cells: dict[_Line, list[str]], origin: Origin) -> list[list[str]]:
    width = Counter(len(cells[line]) for line in body).most_common(1)[0][0]
    for line in body:
        if len(cells[line]) < width or any(cells[line][width:]):
            remedy = "fill every cell, and write decimals with a point and no thousands separator"
            if line is body[-1] and len(cells[line]) < width:
                remedy = "the file is cut short; copy it again"
            raise origin.error(
                f"line {line.number} has {len(cells[line])} values where others have {width}; "
                f"{remedy}"
            )
    return [cells[line][:width] for line in body]


def _numbers(grid: list[list[str]], body: list[_Line], origin: Origin) -> Floats:
    flat = [cell for row in grid for cell in row]
    if commas := [cell for cell in flat if "," in cell]:
        grouped = all(re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", cell) for cell in commas)
        if grouped or any(re.search(r"\.\d*$", cell) for cell in flat):
            line = body[flat.index(commas[0]) // len(grid[0])]
            raise origin.error(
                f"line {line.number}: the comma in `{commas[0]}` may mark decimals or thousands; "
                "write all decimals with a point and no thousands separator"
            )
    return np.array([_number(cell) for cell in flat]).reshape(len(grid), -1)


def _number(cell: str) -> float:
    try:
        return float(cell)
    except ValueError:
        if cell.lower() in _MISSING:
            return np.nan
        return float(_BARE_EXPONENT.sub(r"\1e\2", cell).lower().replace(",", ".").replace("d", "e"))


def _refuse_split_decimals(grid: list[list[str]], rows: Floats, origin: Origin) -> None:
    """Commas between bare digits may be decimal commas, when no header counts the columns."""
    if rows.shape[1] == 1 or any("." in cell for row in grid for cell in row):
        return
    padded = any(re.match(r"0\d", cell) for row in grid for cell in row[1:])
    if padded or len(np.unique(rows[:, 0])) < len(rows):
        raise origin.error(
            "its commas may separate columns or mark decimals; write decimals with a point, "
            "or name the columns in a header line"
        )


def _check_last_value(column: list[str], line: _Line, origin: Origin) -> None:
    """A file without a final line break may have lost the last digits of its last value."""
    *others, last = (re.sub(r"\d", "0", re.sub(r"^[-+]?\d*|[-+]", "", cell)) for cell in column)
    shapes = set(others)
    shorter = len(shapes) == 1 and len(last) < len(others[0]) and others[0].startswith(last)
    exponents = {re.sub(r"^[.,]?0*", "", shape) for shape in shapes}
    lost_exponent = len(exponents) == 1 and len(re.sub(r"^[.,]?0*", "", last)) < len(min(exponents))
    if len(others) > 2 and (shorter or lost_exponent):
        raise origin.error(
            f"line {line.number}: the last value, `{column[-1]}`, looks cut short; "
            "copy the file again, or end it with a line break if it is whole"
        )
    if shapes != {last}:
        origin.note(f"it ends without a line break; `{column[-1]}` is taken to be whole.")


def _names(preamble: list[_Line], delimiter: str, width: int) -> tuple[str, ...] | None:
    """The last line with a name for each column; one that names the multipole goes first."""
    fitting = [
        (line, names)
        for line in reversed(preamble)
        for names in (_labels(line.text, other) for other in (delimiter, *_DELIMITERS))
        if len(names) >= width and not any(names[width:]) and any(map(str.isalpha, "".join(names)))
    ]
    for _, names in fitting:
        if any(MULTIPOLE_NAME.fullmatch(name) for name in names):
            return tuple(names[:width])
    # A row of units may follow the names, and prose may happen to have one word per column.
    near = [names for line, names in fitting if line is preamble[-1] or not line.is_comment]
    near.sort(key=lambda names: not all(names[:width]))
    return tuple(near[0][:width]) if near else None


def _labels(line: str, delimiter: str) -> list[str]:
    """The column names in a header line, each with the unit in brackets that follows it."""
    line = re.sub(r"^\s*(?:columns?|cols|fields)\s*[:=]", "", line, flags=re.I)
    line = re.sub(r"(?<![^\s,;\"])(?:\d+[:=]|\(\d+\))\s*", "", line)  # CLASS numbers them
    cells = _cells(line, delimiter)
    if all(cell.startswith("[") for cell in cells):
        return [cell.strip("[]") for cell in cells]
    labels: list[str] = []
    for cell in cells:
        if delimiter == " " and labels and re.fullmatch(r"\[.*\]|\(.*\)", cell):
            labels[-1] += f" {cell}"
        else:
            labels.append(cell.rstrip(",;"))
    return labels
