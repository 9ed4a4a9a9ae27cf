"""A parser of text tables, whatever their delimiter, decimal sign and titles.

The dialect is inferred from the text. A table that could be read in two ways, or that looks
damaged, is refused.
"""

import re
import unicodedata
from collections import Counter
from typing import NamedTuple

import numpy as np

from xmodal.core.types import Floats
from xmodal.errors import InputError
from xmodal.io.tables.cells import (
    DELIMITERS,
    SPREADSHEET_ERROR,
    Line,
    is_data_row,
    is_number,
    is_value,
    plain_typography,
    split_cells,
    split_lines,
    to_float,
)
from xmodal.io.tables.column_names import has_multipole_name
from xmodal.io.tables.patterns import any_case, exact_case
from xmodal.storage.files import Origin

Cells = list[str]
"""The cells of one line."""

_SAMPLED_LINES = 40  # roughly how many are used to choose the delimiter
_COMPARED_ROWS = 20  # how many, at the end of a table, show the format of its last column
_QUOTED_CHARACTERS = 60  # of a faulty line or cell, in a message

_BEGINS_WITH_LETTER = exact_case(r' [\s"]* [^\W\d]  # End of table')
_ENDS_IN_DECIMAL = exact_case(
    r"(?: ^ | \s ) [-+(]? [\d,_]+ [.,] \d+ \S* $  # about 1.0, (1,234.5), 0.5%"
)
_THOUSANDS_WITH_COMMA = exact_case(r"[-+]? [1-9] \d{0,2} , \d{3}  # 1,234 but not 0,234 or 1,23")
_ENDS_IN_POINT_AND_DIGITS = exact_case(r"\. \d* $  # 1.234 or 12.")
_LEADING_ZERO = exact_case(r"0 \d  # the 05 of 1,05")
_INTEGER_PART_OR_SIGN = exact_case(r"^ [-+]? \d* | [-+]  # the -12 and the + of -12.5e+03")
_FRACTION_OF_FORMAT = exact_case(r"^ [.,]? 0*  # the .000 of .000e00")

_HEADER_PREFIX = any_case(r"^ \s* (?: columns? | cols | fields ) \s* [:=]  # Columns: ell TT")
_COLUMN_NUMBER = exact_case(
    r"""
    (?<! [^\s,;"] )                     # at the start of a cell
    (?: \d+ [:=] | \( \d+ \) ) \s*      # the 2: of CLASS's 2:TT, or 2= or (2)
    """
)
_BRACKETED = exact_case(r"\[ .* \] | \( .* \)  # [uK^2] or (uK^2)")


class TextTable(NamedTuple):
    """The content of a text table.

    Attributes
    ----------
    rows
        The numbers, shape (row, column), with NaN in empty cells.
    names
        The name of each column, or None if no line gives them.
    comments
        All the lines above the numbers, without their comment signs.
    later_text
        The comments between the rows, and all the lines below them.
    """

    rows: Floats
    names: tuple[str, ...] | None
    comments: str
    later_text: str


def parse_table(text: str, origin: Origin) -> TextTable:
    """Parse a table of numbers with any titles, header line and footer.

    Columns that have neither a name nor any filled cell are dropped. Raises an `InputError` if the
    table is ambiguous or damaged.
    """
    text = plain_typography(text)
    lines = split_lines(text)
    uncommented = [line for line in lines if not line.is_comment]
    delimiter = _choose_delimiter(uncommented)
    cells_by_line = _split_into_cells(uncommented, delimiter)

    body = _data_lines(cells_by_line, origin)
    if len(body) > 2 and _numbers_the_columns([cells_by_line[line] for line in body]):
        origin.note(f"line {body[0].number} only numbers the columns.", code="columns-numbered")
        lines.remove(body.pop(0))
    preamble = [line for line in lines if line.number < body[0].number]
    footer = [line for line in uncommented if line.number > body[-1].number]
    later_comments = [line for line in lines if line.is_comment and line.number > body[0].number]

    grid = _rectangular_grid(body, cells_by_line, origin)
    rows = _to_numbers(grid, body, origin)
    width = rows.shape[1]
    names = _column_names(preamble, delimiter, width)

    if delimiter == "," and names is None:
        _refuse_split_decimals(grid, rows, origin)
    if footer:
        origin.note(f"the text from line {footer[0].number} on is ignored.", code="footer-ignored")
    lacks_final_line_break = body[-1].number > text.count("\n")
    if lacks_final_line_break and text[-1] not in " \t\"'":
        last_column = [row[-1] for row in grid[-_COMPARED_ROWS:]]
        _check_last_value(last_column, body[-1], origin)

    kept = [n for n in range(width) if (names and names[n]) or any(row[n] for row in grid)]
    return TextTable(
        rows=rows[:, kept],
        names=tuple(names[n] for n in kept) if names else None,
        comments="\n".join(line.text for line in preamble),
        later_text="\n".join(line.text for line in later_comments + footer),
    )


def _choose_delimiter(lines: list[Line]) -> str:
    """Return the delimiter that turns the most lines of a sample into rows of numbers."""
    stride = max(1, len(lines) // _SAMPLED_LINES)
    sample = lines[::stride] + lines[-3:]

    def count_data_rows(delimiter: str) -> int:
        return sum(map(is_data_row, _split_into_cells(sample, delimiter).values()))

    return max(DELIMITERS, key=count_data_rows)


def _split_into_cells(lines: list[Line], delimiter: str) -> dict[Line, Cells]:
    """Return the cells of each line, with "nan" in place of any column of words.

    Such a column, of remarks for instance, has words in the last three rows and no number at all.
    """
    cells_by_line = {line: split_cells(line.text, delimiter) for line in lines}
    rows = [cells for cells in cells_by_line.values() if any(map(is_number, cells))]
    last_rows = rows[-3:]
    for column in range(min(map(len, last_rows), default=0)):
        if not all(_is_word(row[column]) for row in last_rows):
            continue
        rows_with_column = [row for row in rows if len(row) > column]
        has_number = any(is_number(row[column]) for row in rows_with_column)
        if len(rows_with_column) > 2 and not has_number:
            for row in rows_with_column:
                row[column] = "nan"
    return cells_by_line


def _is_word(cell: str) -> bool:
    """Return whether a cell begins with a letter, and is not a value such as nan or inf."""
    return cell[:1].isalpha() and not is_value(cell)


def _data_lines(cells_by_line: dict[Line, Cells], origin: Origin) -> list[Line]:
    """Return the lines that are rows of numbers.

    Any other line must be a title above them or a footer below them. Raises an `InputError` for
    one that lies between them, or that looks like a damaged row.
    """
    lines = list(cells_by_line)
    body = [line for line in lines if is_data_row(cells_by_line[line])]
    if not body:
        raise _no_numbers_error(lines, origin)

    data_lines = set(body)
    for line in lines:
        if line in data_lines:
            continue
        cells = cells_by_line[line]
        if line.number < body[0].number:
            is_damaged = _resembles_row(cells, first_row=cells_by_line[body[0]])
        elif line.number < body[-1].number:
            is_damaged = True
        else:
            is_damaged = not _BEGINS_WITH_LETTER.match(line.text)
        if is_damaged:
            culprit = next((cell for cell in cells if not is_value(cell)), line.text)
            other_cause = "the file is cut short, or " if line is lines[-1] else ""
            raise origin.error(
                f"line {line.number}: {other_cause}`{culprit[:_QUOTED_CHARACTERS]}` is not a "
                "number; write plain numbers, without thousands separators, and start comments "
                "with #"
            )
    return body


def _numbers_the_columns(rows: list[Cells]) -> bool:
    """Return whether the first of `rows` is 0, 1, 2, ..., which pandas writes for want of names.

    It is so if an empty cell, above an index, precedes the numbers. Otherwise the row could be that
    of ℓ = 0, unless the first column has fractions.
    """
    first_row = rows[0]
    has_index = not first_row[0] and bool(rows[-1][0])
    labels = first_row[1:] if has_index else first_row
    if labels != [str(number) for number in range(len(labels))]:
        return False
    return has_index or (len(labels) > 2 and any(to_float(row[0]) % 1 > 0 for row in rows))


def _no_numbers_error(lines: list[Line], origin: Origin) -> InputError:
    """Return the error for a text without rows of numbers, quoting the last of its `lines`."""
    example = ""
    if lines:
        example = f" (line {lines[-1].number} is `{lines[-1].text[:_QUOTED_CHARACTERS]}`)"
    return origin.error(
        f"it has no rows of numbers{example}; give a table of plain numbers, "
        "without thousands separators"
    )


def _resembles_row(cells: Cells, *, first_row: Cells) -> bool:
    """Return whether the `cells` of a line above the numbers are a damaged row, not a title.

    To skip such a row silently would shift the multipoles of the rest.
    """
    filled = [unicodedata.normalize("NFKC", cell) for cell in cells if cell]
    filled_in_first_row = [cell for cell in first_row if cell]
    if len(filled) != len(filled_in_first_row):
        return sum(map(is_number, filled)) > 1 and is_number(filled[0])
    begins_with_value = is_number(filled[0]) or SPREADSHEET_ERROR.match(filled[0])
    return bool(begins_with_value or _ENDS_IN_DECIMAL.search(filled[-1]))


def _rectangular_grid(
    body: list[Line], cells_by_line: dict[Line, Cells], origin: Origin
) -> list[Cells]:
    """Return the cells of the lines in `body`, all at the commonest width.

    Empty cells beyond that width are dropped. Any other difference in width is an `InputError`.
    """
    [(width, _)] = Counter(len(cells_by_line[line]) for line in body).most_common(1)
    for line in body:
        cells = cells_by_line[line]
        is_short = len(cells) < width
        if is_short or any(cells[width:]):
            remedy = "fill every cell, and write decimals with a point and no thousands separator"
            if is_short and line is body[-1]:
                remedy = "the file is cut short; copy it again"
            raise origin.error(
                f"line {line.number} has {len(cells)} values where others have {width}; {remedy}"
            )
    return [cells_by_line[line][:width] for line in body]


def _to_numbers(grid: list[Cells], body: list[Line], origin: Origin) -> Floats:
    """Convert the cells of `grid`, which come from the lines in `body`, to an array (row, column).

    A comma within a cell is a decimal sign. It is refused as ambiguous if every such cell could be
    a number of thousands, or if other cells have points.
    """
    cells = [cell for row in grid for cell in row]
    with_comma = [cell for cell in cells if "," in cell]
    if with_comma:
        may_be_thousands = all(map(_THOUSANDS_WITH_COMMA.fullmatch, with_comma))
        if may_be_thousands or any(map(_ENDS_IN_POINT_AND_DIGITS.search, cells)):
            line = body[cells.index(with_comma[0]) // len(grid[0])]
            raise origin.error(
                f"line {line.number}: the comma in `{with_comma[0]}` may mark decimals or "
                "thousands; write all decimals with a point and no thousands separator"
            )
    return np.array([to_float(cell) for cell in cells]).reshape(len(grid), -1)


def _refuse_split_decimals(grid: list[Cells], rows: Floats, origin: Origin) -> None:
    """Refuse a comma-separated table without a header if its commas may be decimal signs.

    That is so if no cell has a point, and either a later cell has a leading zero, as in `1,05`, or
    the first column repeats a value, as in `0,99` and `0,98`.
    """
    if rows.shape[1] == 1 or any("." in cell for row in grid for cell in row):
        return
    has_leading_zero = any(_LEADING_ZERO.match(cell) for row in grid for cell in row[1:])
    if has_leading_zero or len(np.unique(rows[:, 0])) < len(rows):
        raise origin.error(
            "its commas may separate columns or mark decimals; write decimals with a point, "
            "or name the columns in a header line"
        )


def _check_last_value(last_column: Cells, last_line: Line, origin: Origin) -> None:
    """Check that a file without a final line break has not lost the end of its last value.

    The format of that value is compared with those above it in `last_column`. If these agree with
    one another and it is shorter, that is an `InputError`; any other difference gets a note.
    """
    *earlier, last_format = map(_number_format, last_column)
    earlier_formats = set(earlier)
    if len(earlier) > 2 and _is_truncated(last_format, earlier_formats):
        raise origin.error(
            f"line {last_line.number}: the last value, `{last_column[-1]}`, looks cut short; "
            "copy the file again, or end it with a line break if it is whole"
        )
    if earlier_formats != {last_format}:
        origin.note(
            f"it ends without a line break; `{last_column[-1]}` is taken to be whole.",
            code="no-final-line-break",
        )


def _number_format(cell: str) -> str:
    """Return the format of a number's fraction and exponent: `.000e00` for `-12.345e+06`."""
    return re.sub(r"\d", "0", _INTEGER_PART_OR_SIGN.sub("", cell))


def _is_truncated(last_format: str, earlier_formats: set[str]) -> bool:
    """Return whether a number falls short of a format, or an exponent, that all earlier ones share.

    The formats are results of `_number_format`.
    """
    if len(earlier_formats) == 1:
        [usual_format] = earlier_formats
        if last_format != usual_format and usual_format.startswith(last_format):
            return True
    earlier_exponents = {_FRACTION_OF_FORMAT.sub("", earlier) for earlier in earlier_formats}
    if len(earlier_exponents) == 1:
        [usual_exponent] = earlier_exponents
        return len(_FRACTION_OF_FORMAT.sub("", last_format)) < len(usual_exponent)
    return False


def _column_names(preamble: list[Line], delimiter: str, width: int) -> tuple[str, ...] | None:
    """Return the names of `width` columns from the lines above the numbers, or None.

    A line qualifies if some delimiter splits it into one name for each column. The last line that
    names a column ℓ is preferred, then the last that leaves no column unnamed, then the last.
    """
    plausible = []
    for line in reversed(preamble):
        for trial_delimiter in (delimiter, *DELIMITERS):
            labels = _split_header(line.text, trial_delimiter)
            has_width = len(labels) >= width and not any(labels[width:])
            has_letters = any(character.isalpha() for character in "".join(labels))
            if not (has_width and has_letters):
                continue
            if has_multipole_name(labels):
                return tuple(labels[:width])
            # The prose of an earlier comment may happen to have one word for each column.
            if line is preamble[-1] or not line.is_comment:
                plausible.append(tuple(labels[:width]))
    for names in plausible:
        if all(names):  # unlike a row of units, which may follow the names
            return names
    return plausible[0] if plausible else None


def _split_header(line: str, delimiter: str) -> list[str]:
    """Split a header line into column names, each with the unit in brackets that follows it."""
    line = _COLUMN_NUMBER.sub("", _HEADER_PREFIX.sub("", line))
    cells = split_cells(line, delimiter)
    if all(cell.startswith("[") for cell in cells):  # these are names, as in [ell] [TT]
        return [cell.strip("[]") for cell in cells]
    labels: list[str] = []
    for cell in cells:
        if delimiter == " " and labels and _BRACKETED.fullmatch(cell):
            labels[-1] += f" {cell}"
        else:
            labels.append(cell.rstrip(",;"))
    return labels
