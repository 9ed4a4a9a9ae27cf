"""Plots of the amplitudes fNL of templates that are not scanned."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.patches import Polygon

from xmodal.core.linalg import marginal_inverse
from xmodal.core.types import Floats
from xmodal.errors import InputError
from xmodal.view.plot.common import (
    FNL,
    UNSCANNED_TEMPLATES,
    ZERO_LINE_STYLE,
    Choice,
    axes_or_new,
    choose_label,
    choose_y_scale,
    escape_label,
    require_group,
    select,
    set_title,
)
from xmodal.view.result_table import round_to_error

_MOST_BINS = 40
_ELLIPSE_POINTS = 200
_OPACITY_BY_PERCENT = {95: 0.25, 68: 0.55}  # of the confidence regions, in the order of drawing


class _TripletSeries(NamedTuple):
    """How the plot of triplets draws one estimator.

    Attributes
    ----------
    suffix
        The ending of the estimator's variables in the store.
    offset
        The horizontal shift of its points from the ticks, so that the two series do not overlap.
    """

    suffix: str
    legend: str
    offset: float
    marker: str
    colour: str


_TRIPLET_SERIES = (
    _TripletSeries("_by_triplet", "all triplets free", offset=-0.1, marker="o", colour="C0"),
    _TripletSeries("_alone", "triplet alone", offset=0.1, marker="s", colour="C1"),
)


def distribution(
    tree: xr.DataTree, *, template: Choice = 0, map: Choice = 0, ax: Axes | None = None
) -> Axes:
    """Plot a map's fNL against the histogram of fNL in the simulations.

    The curve is a Gaussian of the predicted σ about the mean of the simulations.

    Examples
    --------
    >>> ax = xm.plot.distribution(tree)
    >>> ax = xm.plot.distribution(tree, template="equilateral")
    """
    result = select(_template_results(tree), template=template, map=map)
    label = result["template"].item()
    sigma = float(result["sigma"])
    simulations = require_group(tree, "simulations", "fnl", needs="simulations")
    simulated_fnl = simulations["fnl"].sel(template=label).values
    if not np.isfinite(sigma):
        raise InputError(f"the store holds no information on the template '{label}'")

    ax = axes_or_new(ax)
    _draw_histogram_and_gaussian(ax, simulated_fnl, sigma)
    if "fnl" in result:
        fnl = float(result["fnl"])
        ax.axvline(fnl, color="C3", label=f"map, {FNL} = {round_to_error(fnl, sigma)}")
    ax.margins(y=0.3)
    ax.set(xlabel=f"{FNL}, {escape_label(label)}", ylabel="number of simulations")
    ax.legend(fontsize="small")
    set_title(ax, result)
    return ax


def _draw_histogram_and_gaussian(ax: Axes, simulated_fnl: Floats, sigma: float) -> None:
    """Draw the histogram of `simulated_fnl`, and a Gaussian of equal mean and area and width σ."""
    count = simulated_fnl.size
    mean = simulated_fnl.mean()
    bin_count = int(np.clip(count**0.5 * 1.3, 1, _MOST_BINS))
    low = min(simulated_fnl.min(), mean - 2 * sigma)
    high = max(simulated_fnl.max(), mean + 2 * sigma)
    _, edges, _ = ax.hist(
        simulated_fnl,
        bin_count,
        range=(low, high),
        color="C0",
        alpha=0.45,
        label=f"simulations ({count})",
    )

    deviation = np.linspace(-4, 4, 161)  # from the mean, in units of σ
    bin_width = edges[1] - edges[0]
    peak_height = count * bin_width / (sigma * np.sqrt(2 * np.pi))
    gaussian = peak_height * np.exp(-(deviation**2) / 2)
    legend = rf"predicted, $\sigma$ = {round_to_error(sigma, sigma)}"
    ax.plot(mean + sigma * deviation, gaussian, color="C0", label=legend)


def triplets(
    tree: xr.DataTree, *, template: Choice = 0, map: Choice = 0, ax: Axes | None = None
) -> Axes:
    """Plot a template's amplitude in each triplet of fields, beside the one amplitude for all.

    Each triplet has two points: with the amplitudes of all triplets free, and alone, with the
    others taken as zero. A forecast shows their σ.

    Examples
    --------
    >>> ax = xm.plot.triplets(tree)
    >>> ax = xm.plot.triplets(tree, template="equilateral")
    """
    result = select(_template_results(tree), template=template, map=map)
    result = result.isel(triplet=np.isfinite(result["sigma_alone"].values))
    is_measured = "fnl" in result
    sigma = float(result["sigma"])
    label = escape_label(result["template"].item())
    ticks = np.arange(result.sizes["triplet"])

    ax = axes_or_new(ax)
    for series in _TRIPLET_SERIES:
        errors = result[f"sigma{series.suffix}"].values
        heights = result[f"fnl{series.suffix}"].values if is_measured else errors
        ax.errorbar(
            ticks + series.offset,
            heights,
            errors if is_measured else None,
            fmt=series.marker,
            color=series.colour,
            capsize=3,
            label=series.legend,
        )
    if is_measured:
        fnl = float(result["fnl"])
        ax.axhspan(fnl - sigma, fnl + sigma, color="0.5", alpha=0.25, lw=0, label="one amplitude")
        ax.axhline(0, **ZERO_LINE_STYLE)
        ax.set_ylabel(f"{FNL}, {label}")
    else:
        ax.axhline(sigma, color="0.5", label="one amplitude")
        ax.set(yscale=choose_y_scale(ax), ylabel=rf"$\sigma$({FNL}), {label}")

    ax.set_xticks(ticks, [escape_label(triplet) for triplet in result["triplet"].values])
    ax.set(xlim=(-0.5, max(ticks.size, 1) - 0.5), xlabel="triplet")
    _add_legend_on_top(ax)
    set_title(ax, result)
    return ax


def cuts(
    tree: xr.DataTree, *, template: Choice = 0, map: Choice = 0, ax: Axes | None = None
) -> Axes:
    """Plot a template's amplitude with each of the analysis's [cuts], against that of the whole.

    The thin bar is the cut's own σ. The thick one is the error of its shift, and should reach the
    whole analysis's line two times out of three. A forecast shows σ in place of the amplitude.

    Examples
    --------
    >>> ax = xm.plot.cuts(tree)
    >>> ax = xm.plot.cuts(tree, template="equilateral")
    """
    by_cut = require_group(tree, "cuts", "sigma", needs="[cuts]")
    by_cut = select(by_cut, template=template, map=map)
    whole = select(tree["results"].to_dataset(), template=template, map=map)
    sigma = float(whole["sigma"])
    label = escape_label(by_cut["template"].item())
    ticks = np.arange(by_cut.sizes["cut"])

    ax = axes_or_new(ax)
    if "fnl" in by_cut:
        fnl = float(whole["fnl"])
        ax.axhspan(fnl - sigma, fnl + sigma, color="0.5", alpha=0.2, lw=0)
        ax.axhline(fnl, color="0.35", lw=1, label="whole analysis")
        ax.errorbar(
            ticks, by_cut["fnl"], by_cut["sigma"], fmt="none", lw=1, capsize=3, label=r"$\sigma$"
        )
        ax.errorbar(
            ticks,
            by_cut["fnl"],
            by_cut["sigma_shift"],
            fmt="o",
            color="C0",
            elinewidth=4,
            mfc="w",
            label="error of the shift",
        )
        ax.set_ylabel(f"{FNL}, {label}")
    else:
        ax.plot(ticks, by_cut["sigma"], "o", color="C0", label="cut")
        ax.axhline(sigma, color="0.5", label="whole analysis")
        ax.set(yscale=choose_y_scale(ax), ylabel=rf"$\sigma$({FNL}), {label}")

    cut_names = [escape_label(cut) for cut in by_cut["cut"].values]
    ax.set_xticks(ticks, cut_names, rotation=30, ha="right", rotation_mode="anchor")
    ax.set_xlim(-0.5, ticks.size - 0.5)
    _add_legend_on_top(ax)
    set_title(ax, by_cut)
    return ax


def contours(
    tree: xr.DataTree,
    *,
    templates: Sequence[Choice] = (0, 1),
    map: Choice = 0,
    ax: Axes | None = None,
) -> Axes:
    """Plot the 68 % and 95 % regions of two amplitudes, with all templates fitted together.

    The regions lie about the map's values, or about zero for a forecast. Points are the
    simulations.

    Examples
    --------
    >>> ax = xm.plot.contours(tree, templates=["local", "equilateral"])
    >>> line = ax.axvline(5.0, color="k")
    """
    result = select(_template_results(tree), map=map)
    labels = result["template"].values.tolist()
    pair = _choose_pair(labels, templates)
    covariance = _joint_fit_covariance(tree["templates"].to_dataset(), labels, pair)
    is_measured = "fnl" in result
    centre = result["fnl_marginal"].sel(template=pair).values if is_measured else np.zeros(2)

    ax = axes_or_new(ax)
    _draw_confidence_regions(ax, centre, covariance)
    if "simulations" in tree.children:
        points = tree["simulations"].dataset["fnl_marginal"].sel(template=pair).values
        ax.plot(*points.T, ".", color="0.35", ms=3, alpha=0.6, label="simulations")
    if is_measured:
        ax.plot(*centre, "+", color="C3", ms=10, mew=1.5, label="map")
    ax.axhline(0, **ZERO_LINE_STYLE)
    ax.axvline(0, **ZERO_LINE_STYLE)
    ax.autoscale_view()
    ax.set(xlabel=f"{FNL}, {escape_label(pair[0])}", ylabel=f"{FNL}, {escape_label(pair[1])}")
    ax.legend(fontsize="small", title="fitted together", title_fontsize="small")
    set_title(ax, result)
    return ax


def _choose_pair(labels: Sequence[str], choices: Sequence[Choice]) -> list[str]:
    """Return the two different template `labels` that `choices` names, or raise an `InputError`."""
    if len(labels) < 2:
        raise InputError("contours need two templates, but the store has one; add another")
    if not isinstance(choices, str):
        pair = [choose_label("template", labels, choice) for choice in choices]
        if len(pair) == 2 and pair[0] != pair[1]:
            return pair
    raise InputError(f"templates must name two different templates, not {choices!r}")


def _joint_fit_covariance(templates: xr.Dataset, labels: list[str], pair: list[str]) -> Floats:
    """Return the 2 × 2 covariance of the amplitudes of `pair`, when all templates are fitted.

    It is a block of R⁻¹ S R⁻ᵀ, where R is the response of the templates' scores to their amplitudes
    and S is the covariance of the scores. `templates` is the store's group of that name, and
    `labels` must name all its templates.
    """
    if set(templates["template2"].values) != set(labels):
        raise InputError(
            "contours need the store with all its templates, as they are fitted together"
        )
    response = _template_matrix(templates["response"], labels)
    score_covariance = _template_matrix(templates["score_covariance"], labels)
    rows = [labels.index(label) for label in pair]
    estimator = marginal_inverse(response, score_covariance)[rows]
    if not np.isfinite(estimator).all():
        raise InputError(
            f"'{pair[0]}' and '{pair[1]}' have no joint fit: one is a combination of the store's "
            "other templates"
        )
    return estimator @ score_covariance @ estimator.T


def _template_matrix(by_part: xr.DataArray, labels: list[str]) -> Floats:
    """Sum a matrix between the templates' parts, one per triplet, into one between templates.

    The rows and the columns of the result follow the order of `labels`.
    """
    ordered = by_part.sel(template=labels, template2=labels)
    return ordered.sum(["part", "part2"]).transpose("template", "template2").values


def _draw_confidence_regions(ax: Axes, centre: Floats, covariance: Floats) -> None:
    """Fill the 95 % and 68 % ellipses of a two-dimensional Gaussian with this mean `centre`."""
    variances, principal_axes = np.linalg.eigh(covariance)
    angle = np.linspace(0, 2 * np.pi, _ELLIPSE_POINTS, endpoint=False)
    circle = np.column_stack([np.cos(angle), np.sin(angle)])
    unit_ellipse = (circle * np.sqrt(variances.clip(0))) @ principal_axes.T  # on which χ² = 1
    for percent, opacity in _OPACITY_BY_PERCENT.items():
        # In two dimensions, the probability of χ² < r² is 1 − exp(−r² / 2).
        radius = np.sqrt(-2 * np.log(1 - percent / 100))
        outline = centre + radius * unit_ellipse
        legend = escape_label(f"{percent} %")
        ax.add_patch(Polygon(outline, color="C0", alpha=opacity, lw=0, label=legend))


def _template_results(tree: xr.DataTree) -> xr.Dataset:
    """Return a store's group `results`, or raise an `InputError` if it has no templates."""
    return require_group(tree, "results", "sigma", needs=UNSCANNED_TEMPLATES)


def _add_legend_on_top(ax: Axes) -> None:
    """Put a compact legend along the top of `ax`, and widen the margins to make room for it."""
    ax.margins(y=0.18)
    ax.legend(fontsize="small", ncols=3, loc="upper center", columnspacing=0.8, handlelength=0.8)
