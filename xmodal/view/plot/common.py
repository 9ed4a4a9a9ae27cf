"""What the plots share: selection from a store, axes, titles and the escaping of labels."""

from collections.abc import Iterable
from numbers import Integral
from typing import Any

import matplotlib
import xarray as xr
from matplotlib.axes import Axes

from xmodal.errors import InputError
from xmodal.io.catalog import suggestion
from xmodal.view.escaping import escape_controls, escape_tex
from xmodal.view.summary import require_store

Choice = str | int
"""A label, or its position among all labels of its kind."""

FNL = r"$f_\mathrm{NL}$"
ZERO_LINE_STYLE: dict[str, Any] = {"color": "0.5", "lw": 0.8, "ls": ":"}
DIVERGING_COLOURS = "RdBu_r"
"""The colour map of signed values: red above zero, and blue below."""
UNSCANNED_TEMPLATES = "templates that are not scanned"
"""What most plots need of an analysis, in the words of an error message."""

_LONGEST_LABEL = 48  # characters


def require_group(tree: xr.DataTree, name: str, variable: str, *, needs: str) -> xr.Dataset:
    """Return the group `name` of a store, which must contain a `variable` that is not empty.

    Otherwise raise an `InputError` that tells the user what the plot `needs` of the analysis, such
    as "simulations".
    """
    require_store(tree)
    if name not in tree.children or variable not in tree[name] or not tree[name][variable].size:
        raise InputError(
            f"this plot needs {needs}, but the store has no {name}/{variable}; add them to the "
            "analysis and run it again"
        )
    return tree.children[name].to_dataset()


def choose_label(kind: str, labels: Iterable[object], choice: Choice) -> str:
    """Return the one of `labels` that `choice` names, or whose position it is.

    If there is none, raise an `InputError` that calls the labels by their `kind`, such as "map".
    """
    known = [str(label) for label in labels]
    if isinstance(choice, Integral) and -len(known) <= choice < len(known):
        return known[choice]
    if choice not in known:
        raise InputError(f"there is no {kind} {choice!r}{suggestion(str(choice), known)}")
    return str(choice)


def select(dataset: xr.Dataset, **choices: Choice) -> xr.Dataset:
    """Return `dataset` at one label, given by name or position, of each dimension in `choices`.

    The default choice, 0, is ignored for a dimension that the dataset lacks, since a forecast has
    no maps.
    """
    for dim, choice in choices.items():
        if dim in dataset.dims:
            label = choose_label(dim, dataset[dim].values, choice)
            dataset = dataset.sel({dim: label})
        elif choice != 0:
            raise InputError(f"there is no {dim} {choice!r}: the store has none")
    return dataset


def axes_or_new(ax: Axes | None, *, projection: str | None = None) -> Axes:
    """Return `ax`, or if that is None the axes of a new pyplot figure, with this `projection`."""
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.figure(layout="constrained").add_subplot(projection=projection)


def choose_y_scale(ax: Axes) -> str:
    """Return "log" if the positive values drawn on `ax` span over a decade, and else "linear"."""
    return "log" if ax.dataLim.ymax > 10 * ax.dataLim.ymin else "linear"


def escape_label(label: object) -> str:
    """Escape a user's label so that matplotlib shows it as it is. A long one loses its middle."""
    text = escape_controls(str(label))
    if len(text) > _LONGEST_LABEL:
        half = _LONGEST_LABEL // 2
        # The two ends give up three characters to the dots.
        text = text[: half - 1] + "..." + text[-(half - 2) :]
    if matplotlib.rcParams["text.usetex"]:
        return escape_tex(text)
    if matplotlib.rcParams["text.parse_math"]:
        text = text.replace("$", r"\$")
    if text.startswith("_"):  # a legend would leave it out
        text = f" {text}"
    return text


def set_title(ax: Axes, selection: xr.Dataset, *details: str) -> None:
    """Title `ax` with the name of the map in `selection`, if it has one, and then any `details`."""
    parts = list(details)
    if "map" in selection.coords:
        parts.insert(0, escape_label(selection["map"].item()))
    ax.set_title(", ".join(parts), fontsize="medium")
