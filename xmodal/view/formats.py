"""A table as text, HTML, LaTeX or CSV. In each of them a user's label is only ever text."""

import csv
import io
import math
import re
import unicodedata
from html import escape
from typing import Any

from rich.cells import cell_len

from xmodal.view.tables import Table

_GAP = "   "
_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029\u202a-\u202e\u2066-\u2069]")
_FORMULA = re.compile(r"\s*[=+\-@＝＋－＠]|[\t\r\n]")
# pdflatex knows these by name alone, and the Greek letters that look Latin not at all.
_TEX_MATHS = {
    **{letter: unicodedata.name(letter).split()[-1].lower() for letter in "αβγδζηθικμνξπρστυχψω"},
    **{letter: unicodedata.name(letter).split()[-1].title() for letter in "ΓΔΘΞΠΣΥΦΨΩ"},
    **{"ε": "varepsilon", "λ": "lambda", "ς": "varsigma", "φ": "varphi", "ϕ": "phi", "Λ": "Lambda"},
    **{"ℓ": "ell", "≤": "leq", "≥": "geq", "≈": "approx"},
}
_TEX_ESCAPES = str.maketrans(
    {
        **{character: f"$\\{name}$" for character, name in _TEX_MATHS.items()},
        **dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True)),
        "′": "$'$",
        "−": "$-$",
        **{character: f"\\{character}" for character in "#$%&_{}"},
        # After a row's \\, these two would be read as its options.
        **{character: f"{{{character}}}" for character in "[*"},
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "`": r"\textasciigrave{}",
    }
)
_TEX_SYMBOLS = {"fNL": r"$f_\mathrm{NL}$", "sigma": r"$\sigma$", "chi2": r"$\chi^2$", "±": r"$\pm$"}


def printable(text: str) -> str:
    """`text` with its control characters spelt out, so that they move no cursor."""
    return _CONTROL.sub(lambda match: ascii(match[0])[1:-1], text)


def tex_text(text: str) -> str:
    """LaTeX that prints `text` as it is."""
    return re.sub("-(?=-)", "-{}", printable(text).translate(_TEX_ESCAPES))


def as_text(table: Table, width: int) -> str:
    """Aligned columns that fit in `width`, if any arrangement does. No cell is ever cut.

    Leading labels move to lines of their own, and then columns move to further blocks.
    """
    headings, count = [printable(own) for own in table.headings], len(table.labels)
    rows = [[*map(printable, labels), *numbers] for labels, numbers in table.rows()]
    widths = [max(map(cell_len, column)) for column in zip(headings, *rows, strict=True)]

    def fits(columns: Any) -> bool:
        return sum(widths[index] + len(_GAP) for index in columns) <= width + 1

    def line(cells: list[str], columns: list[int]) -> str:
        padded = [(" " * (widths[i] - cell_len(cells[i])), cells[i], i < count) for i in columns]
        return "  " + _GAP.join(own + pad if left else pad + own for pad, own, left in padded)

    lifted = next((n for n in range(count) if fits(range(n, len(widths)))), count)
    blocks: list[list[int]] = [[]]
    for index in range(count, len(widths)):
        if blocks[-1] and not fits([*range(lifted, count), *blocks[-1], index]):
            blocks.append([])
        blocks[-1].append(index)
    lines = []
    for block in blocks:
        columns = [*range(lifted, count), *block]
        above: list[str] = []
        header = line(headings, columns)
        lines += [header, "  " + "-" * (cell_len(header) - 2)]
        for row in rows:
            if row[:lifted] != above:
                above = row[:lifted]
                lines.append(f"{', '.join(above)}:")
            lines.append(line(row, columns))
    return "\n".join(lines)


def as_html(table: Table) -> str:
    """A `<table>` with its caption. Its few styles are inline, for notebooks."""

    def row(tag: str, cells: list[str]) -> str:
        label, number = "text-align:left", "text-align:right;white-space:nowrap"
        styles = [label] * len(table.labels) + [number] * len(table.columns)
        pairs = zip(styles, map(escape, map(printable, cells)), strict=True)
        return f"<tr>{''.join(f'<{tag} style={s!r}>{text}</{tag}>' for s, text in pairs)}</tr>"

    body = "\n".join(row("td", labels + numbers) for labels, numbers in table.rows())
    style = "caption-side:top;text-align:left;font-weight:bold"
    return (
        f'<table><caption style="{style}">{escape(printable(table.title))}</caption>\n'
        f"<thead>{row('th', table.headings)}</thead>\n<tbody>\n{body}\n</tbody></table>"
    )


def as_latex(table: Table) -> str:
    """A `tabular` that needs no package."""

    def heading(text: str) -> str:
        words = re.split("([ ,])", text)
        return "".join(_TEX_SYMBOLS.get(word) or tex_text(word) for word in words)

    def number(text: str) -> str:
        if remark := re.fullmatch(r"(.+) \((.+, )(.+)\)", text):
            return f"{number(remark[1])} ({remark[2]}{number(remark[3])})"
        powers = re.sub(r"e([+-]\d+)", lambda match: rf" \times 10^{{{int(match[1])}}}", text)
        return "--" if text == "-" else "$" + powers.replace("±", r"\pm") + "$"

    rows = [[*map(tex_text, labels), *map(number, numbers)] for labels, numbers in table.rows()]
    header, *body = [" & ".join(row) + r" \\" for row in [[*map(heading, table.headings)], *rows]]
    opening = rf"\begin{{tabular}}{{{'l' * len(table.labels)}{'r' * len(table.columns)}}}"
    lines = [f"% {printable(table.title)}", opening, r"\hline", header, r"\hline", *body]
    return "\n".join([*lines, r"\hline", r"\end{tabular}", ""])


def as_csv(table: Table) -> str:
    """All digits, under the names of the store's variables. NaN is an empty cell."""

    def cell(value: Any) -> Any:
        if isinstance(value, str):  # the apostrophe stops a spreadsheet from running a formula
            return f"'{value}" if _FORMULA.match(value) else value
        return "" if math.isnan(value) else value

    file = io.StringIO()
    # Quoted, a label stays in one cell whichever separator a spreadsheet expects.
    writer = csv.writer(file, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
    rows = [table.values, *zip(*table.values.values(), strict=True)]
    writer.writerows(map(cell, row) for row in rows)
    return file.getvalue()
