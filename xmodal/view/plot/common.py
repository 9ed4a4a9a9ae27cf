"""What the plots share: choosing from a store, axes, and labels that stay text."""

from collections.abc import Iterable
from numbers import Integral
from typing import Any

import matplotlib
import xarray as xr
from matplotlib.axes import Axes

from xmodal.errors import InputError
from xmodal.io.catalog import suggestion
from xmodal.view.formats import printable, tex_text
from xmodal.view.summary import require_store

Choice = str | int

FNL = r"$f_\mathrm{NL}$"
_LONGEST_LABEL = 48


def group(tree: xr.DataTree, name: str, variable: str, needed: str) -> xr.Dataset:
    """A group of the store, which holds `variable` only if the analysis has what is `needed`."""
    require_store(tree)
    if name not in tree.children or variable not in tree[name] or not tree[name][variable].size:
        raise InputError(
            f"this plot needs {needed}, but the store has no {name}/{variable}; add them to the "
            "analysis and run it again"
        )
    return tree.children[name].to_dataset()


def choose(kind: str, labels: Iterable[Any], choice: Choice) -> str:
    """The one of `labels` that `choice` names, or whose position it is."""
    known = [str(label) for label in labels]
    if isinstance(choice, Integral) and -len(known) <= choice < len(known):
        return known[choice]
    if choice not in known:
        raise InputError(f"there is no {kind} {choice!r}{suggestion(str(choice), known)}")
    return str(choice)


def select(dataset: xr.Dataset, **choices: Choice) -> xr.Dataset:
    """`dataset` at the chosen labels. A forecast has no maps, so the default map is let pass."""
    for dim, choice in choices.items():
        if dim in dataset.dims:
            dataset = dataset.sel({dim: choose(dim, dataset[dim].values, choice)})
        elif choice != 0:
            raise InputError(f"there is no {dim} {choice!r}: the store has none")
    return dataset


def axes(ax: Axes | None, **options: Any) -> Any:
    """`ax`, or the axes of a new figure."""
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.figure(layout="constrained").add_subplot(**options)


def scale_for(ax: Axes) -> str:
    """The vertical scale for the positive values on `ax`: logarithmic if they span a decade."""
    return "log" if ax.dataLim.ymax > 10 * ax.dataLim.ymin else "linear"


def literal(label: Any) -> str:
    """A user's label as matplotlib must be given it to show it as it is, shortened if long."""
    text, half = printable(str(label)), _LONGEST_LABEL // 2
    if len(text) > _LONGEST_LABEL:
        text = f"{text[: half - 1]}...{text[2 - half :]}"
    if matplotlib.rcParams["text.usetex"]:
        return tex_text(text)
    text = text.replace("$", r"\$") if matplotlib.rcParams["text.parse_math"] else text
    return f" {text}" if text.startswith("_") else text  # or a legend would leave it out


def set_title(ax: Axes, chosen: xr.Dataset, *more: str) -> None:
    """Name the map that is shown, if there is one."""
    names = [literal(chosen["map"].item())] if "map" in chosen.coords else []
    ax.set_title(", ".join([*names, *more]), fontsize="medium")
