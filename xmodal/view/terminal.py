"""The results of a store in a terminal."""

import xarray as xr
from rich.console import Console

from xmodal.view.summary import paragraphs, summary

_STYLES = {"title": "bold", "note": "dim", "warning": "yellow"}
_LOG_WIDTH = 1000  # in a log, each row and each remark keeps to one line


def print_results(tree: xr.DataTree) -> None:
    """Print the amplitudes, the scans, the blind test, and the run's notes and warnings."""
    console = Console(markup=False, highlight=False, emoji=False, soft_wrap=True)
    width = console.width if console.is_terminal else _LOG_WIDTH
    for text, kind in paragraphs(summary(tree), width):
        encodable = text.encode(console.encoding, "backslashreplace").decode(console.encoding)
        console.print(encodable, style=_STYLES.get(kind))
