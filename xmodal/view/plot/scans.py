"""The plot of a scan over a template's parameters."""

import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm, LogNorm

from xmodal.errors import InputError
from xmodal.view.plot.common import FNL, Choice, axes, choose, literal, scale_for, select, set_title
from xmodal.view.summary import require_store
from xmodal.view.tables import scans_of

_FEWEST_SIMULATIONS = 20  # to have a 95th percentile


def scan(
    tree: xr.DataTree, *, template: Choice = 0, map: Choice = 0, ax: Axes | None = None
) -> Axes:
    """fNL / σ over the scanned parameters, or σ for a forecast: a curve, or an image for two.

    Further parameters are fixed at the peak, or at the smallest σ. The band about a curve holds
    the whole scans of 95 % of the Gaussian simulations.

    Examples
    --------
    >>> ax = xm.plot.scan(tree, template="wave")
    >>> line = ax.axhline(3.0, color="k")
    """
    require_store(tree)
    if not (scans := scans_of(tree)):
        raise InputError("the store has no scan; give a list of values for a template's parameter")
    label = choose("scanned template", scans, template)
    own = select(scans[label], map=map)
    measured, dims = "fnl" in own, sorted(own["sigma"].dims, key=lambda dim: own.sizes[dim] == 1)
    values = (own["fnl"] / own["sigma"] if measured else own["sigma"]).sortby(dims)
    shown = dims[: 2 if len(dims) > 1 and own.sizes[dims[1]] > 1 else 1]
    merit = (abs(values) if measured else 1 / values).fillna(0)
    fixed = {dim: int(index) for dim, index in merit.argmax(...).items() if dim not in shown}  # type: ignore[union-attr]
    values = values.isel(fixed).transpose(*reversed(shown))
    quantity = rf"{FNL} / $\sigma$" if measured else rf"$\sigma$({FNL})"
    ax, name = axes(ax), f"{quantity}, {literal(label)}"
    if len(shown) == 2:
        style = {"cmap": "RdBu_r", "norm": CenteredNorm()} if measured else {"norm": LogNorm()}
        mesh = ax.pcolormesh(*(values[dim] for dim in shown), values, rasterized=True, **style)
        ax.figure.colorbar(mesh, ax=ax, label=name)
        ax.set_ylabel(literal(shown[1]))
    else:
        ax.plot(values[shown[0]], values, "o-", ms=3, color="C0")
        ax.set(ylabel=name, yscale="linear" if measured else scale_for(ax))
        if measured:
            _null_band(ax, own)
    ax.set_xlabel(literal(shown[0]))
    set_title(ax, own, *(literal(f"{dim} = {values[dim].item():g}") for dim in fixed))
    return ax


def _null_band(ax: Axes, own: xr.Dataset) -> None:
    ax.axhline(0, color="0.5", lw=0.8, ls=":")
    if "corrected_significance" in own and own.sizes["sim"] >= _FEWEST_SIMULATIONS:
        peaks = abs(own["fnl_simulated"] / own["sigma"]).max(own["sigma"].dims)
        level, name = float(peaks.quantile(0.95)), literal("whole scans of 95 % of simulations")
        ax.axhspan(-level, level, color="0.5", alpha=0.15, lw=0, label=name)
        ax.legend(fontsize="small")
