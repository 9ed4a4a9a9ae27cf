"""Plots of what an amplitude rests on: the modes, the basis and the power spectra."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from xmodal.errors import InputError
from xmodal.io.store.variables import MODE_DIMS
from xmodal.stages.labels import ModeLabels, fields_and_ranges
from xmodal.stages.project import correlation_by_size
from xmodal.view.plot.common import FNL, Choice, axes, group, literal, select, set_title
from xmodal.view.summary import require_store
from xmodal.view.tables import rounded

_NEAREST = 1e-6  # of a correlation to 1 that is told apart from it


def modes(
    tree: xr.DataTree, *, template: Choice = 0, map: Choice = 0, ax: Axes | None = None
) -> Axes:
    """A map's whitened mode amplitudes, and what the template predicts at the fitted fNL.

    For a Gaussian sky they are uncorrelated, with unit variance. A forecast shows the template
    at fNL = σ, and a store without templates the map alone.

    Examples
    --------
    >>> ax = xm.plot.modes(tree)
    >>> ax = xm.plot.modes(tree, template="equilateral")
    """
    require_store(tree)
    own = select(tree["results"].to_dataset(), template=template, map=map)
    if "sigma" not in own and "chi2" not in own:
        raise InputError("this plot needs data, or templates that are not scanned; add either")
    basis = tree["basis"].to_dataset()
    ModeLabels.of(basis)  # refuses a store whose modes were cut or reordered
    parity, triplet, mode = np.nonzero(~basis["padding"].transpose(*MODE_DIMS).values)
    degree = np.sum([basis[f"function{leg}"].values[triplet, mode] for leg in "123"], axis=0)
    order = np.lexsort((degree, triplet, parity))  # that in which they were whitened
    index, ax = (parity[order], triplet[order], mode[order]), axes(ax)
    if "chi2" in own:
        beta = tree["data"].dataset["beta_whitened"].sel(map=own["map"].item()).values[index]
        ax.axhspan(-1, 1, color="0.5", alpha=0.15, lw=0, label=r"$\pm 1 \sigma$")
        ax.plot(beta, ".", color="C0", ms=np.clip(80 / len(beta) ** 0.5, 1.5, 7), label="map")
    if "sigma" in own:
        label, fnl = own["template"].item(), float(own["fnl" if "fnl" in own else "sigma"])
        alpha = tree["templates"].dataset["alpha_whitened"].sel(template=label).values[index]
        name = f"{FNL} = {rounded(fnl, float(own['sigma']))}, {literal(label)}"
        ax.plot(fnl * alpha, color="C3", lw=1, label=name)

    starts = np.flatnonzero(mode == 0)
    for start in starts[1:]:
        ax.axvline(start - 0.5, color="0.7", lw=0.6)
    names = [literal(name) for name in basis["triplet"].values[triplet[starts]]]
    if basis["parity"].values.tolist() != ["even"]:
        names = [
            f"{a} {b}" for a, b in zip(names, basis["parity"].values[parity[starts]], strict=True)
        ]
    middles = (starts + np.append(starts[1:], len(mode)) - 1) / 2
    ax.set_xticks(middles, names, rotation=90 if len(names) > 5 else 0)
    ax.tick_params(axis="x", length=0)
    ax.margins(x=0.01, y=0.15)
    ax.set(xlabel=f"mode ({len(mode)} in all)", ylabel="whitened amplitude")
    ax.legend(fontsize="small", ncols=3, loc="upper center")
    set_title(ax, own)
    return ax


def convergence(tree: xr.DataTree, *, ax: Axes | None = None) -> Axes:
    """1 − correlation of each template with its expansion in the first n functions of each field.

    An adapted basis is tuned as a whole, so one adapted at size n does better than its first n.

    Examples
    --------
    >>> ax = xm.plot.convergence(tree)
    >>> line = ax.axhline(0.01, color="k")  # a correlation of 0.99
    """
    templates = group(tree, "templates", "alpha", "templates that are not scanned")
    if tree.attrs["analysis"]["basis"]["projection"] != "joint":
        raise InputError('this plot needs basis.projection = "joint"; run the analysis with that')
    correlation = correlation_by_size(templates, tree["basis"].to_dataset())
    ax = axes(ax)
    for own in correlation:
        deficit = (1 - own).clip(_NEAREST)
        ax.plot(own["size"], deficit, "o-", ms=4, label=literal(own["template"].item()))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.set(xlabel="basis functions per field", ylabel="$1 -$ correlation", yscale="log")
    ax.legend(fontsize="small")
    return ax


def power(tree: xr.DataTree, *, map: Choice = 0, ax: Axes | None = None) -> Axes:
    """Each field's power in a map, beam deconvolved, against the signal plus noise in use.

    Examples
    --------
    >>> ax = xm.plot.power(tree)
    >>> ax.set_xscale("log")
    """
    require_store(tree)
    basis = tree["basis"].to_dataset()
    data = select(tree["data"].to_dataset() if "data" in tree.children else xr.Dataset(), map=map)
    ax, shown = axes(ax), np.empty(0)
    for index, (field, (low, high)) in enumerate(zip(*fields_and_ranges(basis), strict=True)):
        ell, colour = np.arange(low, high + 1), f"C{index}"
        own, factor = basis.sel(field=field, field2=field, ell=ell), ell * (ell + 1) / (2 * np.pi)
        total = own["signal"] * own.get("signal_level", 1) + own["noise"]
        noise, model = factor * own["noise"].values, factor * total.values
        ax.plot(ell, model, color=colour, lw=1, label=literal(field), zorder=3)
        if noise.any():
            ax.plot(ell, noise, ":", color=colour, lw=1)
        if "power" in data:
            measured = factor * data["power"].sel(field=field, ell=ell).values
            ax.plot(ell, measured, ".", color=colour, ms=5 if high < 300 else 3, alpha=0.6, mew=0)
            shown = np.append(shown, measured[measured > 0])
        shown = np.append(shown, model)
    if "power" in data:
        ax.plot([], ".", color="0.4", label="map")
    ax.plot([], color="0.4", lw=1, label="noise" if "signal_level" in basis else "signal + noise")
    if basis["noise"].values.any() and "signal_level" not in basis:
        ax.plot([], ":", color="0.4", lw=1, label="noise")
    ax.set(xlabel=r"$\ell$", ylabel=r"$\ell(\ell+1) C_\ell / 2\pi$ [$\mu$K$^2$]", yscale="log")
    ax.set_ylim(shown.min() / 2, shown.max() * 2)  # the noise may lie far below
    ax.legend(fontsize="small", ncols=2)
    set_title(ax, data)
    return ax
