"""A run's progress in Jupyter: one HTML output that is updated in place, with no widgets."""

import html
from dataclasses import dataclass
from typing import Any

from xmodal.engine.log import in_notebook

_MOST_OPEN_ROWS = 12  # the table of a finished run is folded away if it has more
_CELL_STYLE = "text-align:left;padding:0.1em 0.8em 0.1em 0"
_BAR_STYLE = "width:9em;vertical-align:middle"


@dataclass(frozen=True)
class ProgressRow:
    """One bar, with a `title` before it and a `status` after it.

    A `fraction_done` of None gives a bar that only shows that work is going on.
    """

    title: str
    fraction_done: float | None
    status: str

    def as_text(self) -> str:
        """Return the row as a line of plain text, without its bar."""
        return f"{self.title}: {self.status}"

    def as_html(self) -> str:
        """Return the row as a `<tr>`, with its texts escaped."""
        value = "" if self.fraction_done is None else f' value="{self.fraction_done:.3f}"'
        bar = f'<progress max="1"{value} style="{_BAR_STYLE}"></progress>'
        contents = [html.escape(self.title), bar, html.escape(self.status)]
        cells = "".join(f'<td style="{_CELL_STYLE}">{content}</td>' for content in contents)
        return f'<tr style="background:none">{cells}</tr>'


class NotebookDisplay:
    """The output that shows one run in a notebook. It appears on the first call of `refresh`.

    Attributes
    ----------
    rows
        The bars of the steps that have ended.
    messages
        Lines of text, which are shown below the bars.
    outcome
        How the run has ended, such as "Finished in 20 s"; empty while it goes on.
    """

    def __init__(self) -> None:
        self.rows: list[ProgressRow] = []
        self.messages: list[str] = []
        self.outcome = ""
        self._handle: Any = None  # IPython's `DisplayHandle`

    @staticmethod
    def is_available() -> bool:
        """Return whether a kernel is running, which can send outputs to a notebook."""
        if not in_notebook():
            return False
        from IPython.core.getipython import get_ipython

        return getattr(get_ipython(), "kernel", None) is not None

    @property
    def is_displayed(self) -> bool:
        """Whether the output has appeared."""
        return self._handle is not None

    def refresh(self, latest: ProgressRow | None = None) -> None:
        """Draw the output again, with a `latest` row that lasts only until the next call."""
        from IPython.display import display

        rows = [*self.rows, latest] if latest else self.rows
        forms = {"text/plain": self._as_text(rows), "text/html": self._as_html(rows)}
        # The name of a file may have bytes that are not UTF-8, which cannot be sent.
        bundle = {
            kind: text.encode(errors="backslashreplace").decode() for kind, text in forms.items()
        }
        if self._handle is None:
            self._handle = display(bundle, raw=True, display_id=True)
        else:
            self._handle.update(bundle, raw=True)

    def _as_text(self, rows: list[ProgressRow]) -> str:
        """Return the output for a front end that shows no HTML."""
        lines = [*(row.as_text() for row in rows), *self.messages, self.outcome]
        return "\n".join(lines).rstrip()

    def _as_html(self, rows: list[ProgressRow]) -> str:
        """Return the output as HTML. Once there is an outcome, the bars fold away under it."""
        body = "".join(row.as_html() for row in rows)
        bars = f'<table style="margin-left:0"><tbody>{body}</tbody></table>'
        if self.outcome:
            state = " open" if len(rows) <= _MOST_OPEN_ROWS else ""
            bars = f"<details{state}><summary>{html.escape(self.outcome)}</summary>{bars}</details>"
        messages = "".join(f"<div>{html.escape(message)}</div>" for message in self.messages)
        # These classes keep MathJax from reading dollar signs in labels.
        return f'<div class="tex2jax_ignore mathjax_ignore">{bars}{messages}</div>'
