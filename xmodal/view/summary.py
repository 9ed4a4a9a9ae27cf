"""The results of a store, to read or to export."""

import os
import textwrap
from collections.abc import Callable
from dataclasses import dataclass
from html import escape
from pathlib import Path

import xarray as xr
from rich.console import Console

from xmodal.errors import InputError
from xmodal.io.catalog import suggestion
from xmodal.storage.files import write_bytes
from xmodal.storage.urls import resolve
from xmodal.view.formats import as_csv, as_html, as_latex, as_text, printable
from xmodal.view.tables import Table, tables_of

_MOST_ROWS = 36

FileName = str | os.PathLike[str]

_STYLES = {"title": "bold", "note": "dim", "warning": "yellow"}
_LOG_WIDTH = 1000  # in a log, each row and each remark keeps to one line


@dataclass(frozen=True, repr=False)
class Summary:
    """What `summary` returns. Only `to_csv` and `to_latex` are public."""

    _tables: tuple[Table, ...]
    _notes: tuple[str, ...]
    _warnings: tuple[str, ...]

    def to_csv(self, path: FileName | None = None, *, table: str | None = None) -> str:
        """One table as CSV, in full precision; also written to `path` if that is given.

        `table` is `"amplitudes"`, `"errors"`, `"simulations"`, `"triplets"`, `"cuts"`,
        `"gaussianity"`, `"scan:LABEL"` or `"peak:LABEL"`. The default is the amplitudes, or a
        forecast's errors.
        """
        return self._export(as_csv, path, table)

    def to_latex(self, path: FileName | None = None, *, table: str | None = None) -> str:
        """One table as a LaTeX `tabular`, rounded. The arguments are those of `to_csv`."""
        return self._export(as_latex, path, table)

    def __repr__(self) -> str:
        return "\n".join(text for text, _ in paragraphs(self, 80)).rstrip()

    def _repr_html_(self) -> str:
        tables = [as_html(table) for table in _short_tables(self)]
        remarks = [f"<div><b>{kind}:</b> {escape(text)}</div>" for kind, text in _remarks(self)]
        # These classes keep MathJax from reading dollar signs in labels.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(tables + remarks)}</div>'

    def _export(
        self, write: Callable[[Table], str], path: FileName | None, name: str | None
    ) -> str:
        tables = {table.name: table for table in self._tables}
        if not tables:
            raise InputError(
                "the store has no table to export; give its analysis templates or data"
            )
        name = name or ("amplitudes" if "amplitudes" in tables else self._tables[0].name)
        if name not in tables:
            raise InputError(f"the store has no table '{name}'{suggestion(name, list(tables))}")
        text = write(tables[name])
        if path is not None:
            write_bytes(resolve(path, Path.cwd()), text.encode())
        return text


def summary(tree: xr.DataTree) -> Summary:
    """The tables, notes and warnings of what `run` or `open_store` returns.

    It shows as text or HTML, and exports with `to_csv` and `to_latex`.

    Examples
    --------
    >>> table = xm.summary(tree).to_latex("amplitudes.tex")
    """
    require_store(tree)
    notes, warnings = (tuple(tree.attrs.get(kind, ())) for kind in ("notes", "warnings"))
    return Summary(tuple(tables_of(tree)), notes, warnings)


def print_results(tree: xr.DataTree) -> None:
    """Print the amplitudes, the scans, the blind test, and the run's notes and warnings."""
    console = Console(markup=False, highlight=False, emoji=False, soft_wrap=True)
    width = console.width if console.is_terminal else _LOG_WIDTH
    for text, kind in paragraphs(summary(tree), width):
        encodable = text.encode(console.encoding, "backslashreplace").decode(console.encoding)
        console.print(encodable, style=_STYLES.get(kind))


def require_store(tree: xr.DataTree) -> None:
    """Refuse anything but a whole store."""
    if not isinstance(tree, xr.DataTree) or not {"basis", "results"} <= set(tree.children):
        raise InputError(
            f"expected the whole DataTree that run or open_store returns, not this "
            f"{type(tree).__name__}"
        )


def paragraphs(own: Summary, width: int) -> list[tuple[str, str]]:
    """A summary as pieces of text, each with its kind: title, table, note or warning."""
    pieces = []
    for table in _short_tables(own):
        pieces += [(printable(table.title), "title"), (f"{as_text(table, width)}\n", "table")]
    if not own._tables:
        pieces.append(("The store holds a basis, but no templates and no data.", "table"))
    wrapper = textwrap.TextWrapper(
        width, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False
    )
    return pieces + [(wrapper.fill(f"{kind}: {text}"), kind) for kind, text in _remarks(own)]


def _short_tables(own: Summary) -> list[Table]:
    return [table.head(_MOST_ROWS) for table in own._tables if not table.detailed]


def _remarks(own: Summary) -> list[tuple[str, str]]:
    kinds = {"note": own._notes, "warning": own._warnings}
    return [(kind, printable(text)) for kind, texts in kinds.items() for text in texts]
