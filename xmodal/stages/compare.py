"""The difference between two analyses of one sky, judged by its scatter in paired simulations."""

import itertools
import warnings
from collections.abc import Iterator
from typing import Any

import xarray as xr

from xmodal.errors import InputError, ResultWarning
from xmodal.io.store.variables import described
from xmodal.stages.coordinates import passed_on
from xmodal.stages.estimate import tail_probability
from xmodal.stages.unmatched_biases import bias_warnings

_FEWEST_PAIRS = 2
# With this many pairs, the amplitudes of shared skies cannot fall below this correlation by chance.
_PAIRS_TO_JUDGE_CORRELATION = 40
_LEAST_CORRELATION = 0.3
_VARIABLES = (
    *("fnl_other", "difference", "difference_simulated", "mean_difference"),
    *("scatter", "significance", "probability"),
)


def compare(tree: xr.DataTree, other: xr.DataTree) -> xr.Dataset:
    """Subtract the amplitudes of one store from those of another, and judge the difference.

    Two analyses of one sky share most of its cosmic variance, so they should agree to much better
    than either's σ. How much better is measured by analysing the same simulations in both ways.

    Parameters
    ----------
    tree, other
        Results of `run` or `open_store`. Give both analyses the same seed, or simulations of the
        same skies. Those are paired by their labels or file names, or in order if they share none.
        Templates are paired by label. Maps are paired by label too, or else in order; a single map
        is paired with all the others.

    Returns
    -------
    comparison
        All variables are dimensionless. Those over `map` are there only if both stores have maps.

        - `fnl`, `fnl_other` (map, template): the amplitudes in `tree` and in `other`.
        - `difference` (map, template): `fnl` − `fnl_other`.
        - `difference_simulated` (sim, template): the difference in each pair of simulations.
        - `mean_difference`, `scatter` (template): its mean and standard deviation.
        - `significance` (map, template): (`difference` − `mean_difference`) / `scatter`.
        - `probability` (map, template): that of a difference as far from the mean, among the
          simulations.

        The attribute `warnings` lists any warnings. Coordinates are kept, unless the two stores
        give them different values.

    Raises
    ------
    InputError
        If the stores share no template, have too few simulations, or cannot be paired.

    Warns
    -----
    ResultWarning
        If the simulations seem not to describe the difference between the two analyses, as when
        a contaminant biases the maps' amplitudes and not theirs.

    Examples
    --------
    >>> simulations = {"count": 20, "response_rounds": 0}
    >>> changes = {"templates": {"local": {}}, "simulations": simulations, "cuts": {}}
    >>> other = xm.run(analysis | changes, "other.zarr", progress=False)
    >>> xm.compare(tree, other)["difference"].dims
    ('map', 'template')
    """
    _require_simulations(tree, "the first store")
    _require_simulations(other, "the second store")
    labels = _shared_templates(tree, other)
    _require_same_seed(tree, other)
    _require_same_signal(tree, other)

    positions, other_positions = _paired_simulations(tree, other)
    pair_count = len(positions)
    simulated = _amplitudes(tree, "simulations", labels).isel(sim=positions).load()
    simulated_other = _amplitudes(other, "simulations", labels).isel(sim=other_positions).load()
    simulated_other = simulated_other.assign_coords(sim=simulated["sim"].variable)
    differences = simulated - simulated_other
    comparison = xr.Dataset(
        {
            "difference_simulated": differences,
            "mean_difference": differences.mean("sim"),
            "scatter": differences.std("sim", ddof=1, skipna=False),
        }
    )
    if "fnl" in tree["results"] and "fnl" in other["results"]:
        maps = _paired_maps(tree, other, labels)
        comparison = _with_significance(comparison.merge(maps, compat="minimal", join="exact"))

    correlation = xr.corr(simulated, simulated_other, "sim")
    messages = [
        *_simulation_warnings(tree, other, correlation, pair_count),
        *_template_warnings(tree, other, labels),
    ]
    if "difference" in comparison:
        are_same_maps = bool(_map_keys(tree) & _map_keys(other))
        messages += bias_warnings(tree, other, comparison["scatter"], are_same_maps=are_same_maps)
    for message in messages:
        warnings.warn(message, ResultWarning, stacklevel=2)
    comparison = described(comparison).assign_attrs(warnings=messages)
    comparison["scatter"].attrs["long_name"] = "standard deviation of the difference in simulations"
    return comparison


def _require_simulations(tree: xr.DataTree, name: str) -> None:
    """Refuse a tree that lacks amplitudes in simulations. `name` is what the message calls it."""
    if not isinstance(tree, xr.DataTree) or "results" not in tree.children:
        raise InputError(f"{name} must be the DataTree that run or open_store returns")
    if not tree["results"].sizes.get("template"):
        raise InputError(f"{name} has no template outside a scan, so nothing to compare")
    if "simulations" not in tree.children or tree["simulations"].sizes["sim"] < _FEWEST_PAIRS:
        raise InputError(
            f"{name} has too few simulations to judge a difference by; give both analyses the same "
            "simulations.count and seed, or the same skies as simulations.maps"
        )


def _shared_templates(tree: xr.DataTree, other: xr.DataTree) -> list[str]:
    """Return the labels of the templates that both stores have, in the order of the first."""
    labels = tree["results"].dataset["template"].values.tolist()
    other_labels = other["results"].dataset["template"].values.tolist()
    shared = [label for label in labels if label in other_labels]
    if not shared:
        raise InputError("the two stores have no template with the same label")
    return shared


def _require_same_seed(tree: xr.DataTree, other: xr.DataTree) -> None:
    """Refuse two stores whose simulations xmodal has drawn from different seeds."""
    if _has_simulation_files(tree) or _has_simulation_files(other):
        return
    seed = _setting(tree, "simulations", "seed")
    other_seed = _setting(other, "simulations", "seed")
    if seed != other_seed:
        raise InputError(
            f"the simulations are not paired: simulations.seed is {seed} in one store and "
            f"{other_seed} in the other; give both the same"
        )


def _require_same_signal(tree: xr.DataTree, other: xr.DataTree) -> None:
    """Refuse two stores that inject different signals, or of which only one is a null test."""
    for table, key in (("simulations", "inject"), ("data", "null")):
        # An empty or false value means the same as an absent one.
        if (_setting(tree, table, key) or None) != (_setting(other, table, key) or None):
            raise InputError(
                f"the two stores differ in {table}.{key}, so their simulations contain different "
                "signals; give both the same"
            )


def _setting(tree: xr.DataTree, table: str, key: str) -> Any:
    """Return a key of the analysis that a store records, or None if it is absent."""
    return tree.attrs["analysis"].get(table, {}).get(key)


def _has_simulation_files(tree: xr.DataTree) -> bool:
    """Return whether the simulations are the user's files, rather than drawn by xmodal."""
    return "file" in tree["simulations"].coords


def _paired_simulations(tree: xr.DataTree, other: xr.DataTree) -> tuple[list[int], list[int]]:
    """Return the positions in each store of the simulations that pair up: by name, or in order."""
    first, second = (store["simulations"].dataset for store in (tree, other))
    if _has_simulation_files(tree) and _has_simulation_files(other):
        names = first["file"].values.tolist()
        in_second = {name: position for position, name in enumerate(second["file"].values.tolist())}
        shared = [position for position, name in enumerate(names) if name in in_second]
        if len(shared) >= _FEWEST_PAIRS:
            return shared, [in_second[names[position]] for position in shared]
    in_order = list(range(min(first.sizes["sim"], second.sizes["sim"])))
    return in_order, in_order


def _amplitudes(tree: xr.DataTree, group: str, labels: list[str]) -> xr.DataArray:
    """Return `fnl` of the templates with these `labels`, from one group of a store."""
    fnl = tree[group].dataset["fnl"].sel(template=labels)
    passed_on(fnl, f"the group {group}", fnl.dims, reserved=_VARIABLES)  # refuses a clash
    return fnl


def _paired_maps(tree: xr.DataTree, other: xr.DataTree, labels: list[str]) -> xr.Dataset:
    """Return `fnl` and `fnl_other` over (map, template), where each `map` is a pair of maps."""
    fnl = _amplitudes(tree, "results", labels)
    fnl_other = _amplitudes(other, "results", labels)
    pairs = _pair_names(fnl["map"].values.tolist(), fnl_other["map"].values.tolist())
    pair_labels = [first if first == second else f"{first} - {second}" for first, second in pairs]
    fnl = fnl.sel(map=[first for first, _ in pairs])
    fnl_other = fnl_other.sel(map=[second for _, second in pairs])
    paired = [
        fnl.assign_coords(map=pair_labels).rename("fnl"),
        fnl_other.assign_coords(map=pair_labels).rename("fnl_other"),
    ]
    # This drops the coordinates in which the two differ.
    return xr.merge(paired, compat="minimal", join="exact", combine_attrs="drop")


def _pair_names(names: list[str], other_names: list[str]) -> list[tuple[str, str]]:
    """Pair the maps of two stores: a single one with all, or else by name, or else in order."""
    if len(names) == 1 or len(other_names) == 1:
        return list(itertools.product(names, other_names))
    namesakes = [(name, name) for name in names if name in other_names]
    if namesakes:
        return namesakes
    if len(names) == len(other_names):
        return list(zip(names, other_names, strict=True))
    raise InputError(
        f"the {len(names)} maps of one store and the {len(other_names)} of the other cannot be "
        "paired; give those that belong together the same name in data.maps"
    )


def _with_significance(comparison: xr.Dataset) -> xr.Dataset:
    """Add the maps' `difference`, with its `significance` and `probability` in the simulations."""
    mean = comparison["mean_difference"]
    scatter = comparison["scatter"]
    difference = comparison["fnl"] - comparison["fnl_other"]
    excess = difference - mean
    simulated_excess = comparison["difference_simulated"] - mean
    probability = tail_probability(abs(excess), abs(simulated_excess))
    return comparison.assign(
        difference=difference,
        significance=excess / scatter.where(scatter > 0),
        probability=probability.where(scatter > 0),
    )


def _simulation_warnings(
    tree: xr.DataTree, other: xr.DataTree, correlation: xr.DataArray, pair_count: int
) -> Iterator[str]:
    """Yield a warning if the simulations share less than the maps do, or more.

    `correlation` is that between the two stores' simulated amplitudes, for each template.
    """
    trees = (tree, other)
    # The attribute `drawn` identifies the way in which xmodal drew a store's simulations.
    ways_drawn = {str(store["simulations"].attrs.get("drawn", "")) for store in trees} - {""}
    look_uncorrelated = (
        pair_count >= _PAIRS_TO_JUDGE_CORRELATION and correlation.max() < _LEAST_CORRELATION
    )
    draws_both = not any(map(_has_simulation_files, trees))
    if draws_both and _channels_as_drawn(tree) != _channels_as_drawn(other):
        yield (
            "The two analyses differ in their channels, so xmodal's simulations do not share what "
            "the maps share, and the scatter is not that of the difference. Write simulations of "
            "all channels with xmodal simulate, and give each analysis its part of them."
        )
        return
    if len(ways_drawn) > 1 or look_uncorrelated:
        yield (
            "The two stores' simulations are not the same skies, so the scatter is too large, "
            "unless the maps share no sky either. A seed gives the same skies only for the same "
            "fields, lmax, pixels and kind of noise, and with a mask, and simulations.lensed, in "
            "both or in neither. Otherwise give both analyses the same files as simulations.maps, "
            "in the same order."
        )

    maps = _map_keys(tree)
    other_maps = _map_keys(other)
    if maps and other_maps and maps != other_maps and draws_both:
        yield (
            "The maps differ, but both stores have xmodal's simulations, which share all their "
            "noise. The scatter leaves out the noise and the residuals by which the maps differ; "
            "give each analysis the simulations that were made like its map."
        )


def _channels_as_drawn(tree: xr.DataTree) -> list[object]:
    """Return what decides which random numbers each channel of a store gets, in their order."""
    described_channels: list[object] = []
    for name, channel in tree.attrs["analysis"].get("channels", {}).items():
        sizes = [channel.get(key) for key in ("lmax", "fields", "frame", "nside")]
        is_given = [key in channel for key in ("mask", "hits", "variance", "filter")]
        described_channels.append([name, sizes, is_given])
    return described_channels


def _map_keys(tree: xr.DataTree) -> set[str]:
    """Return the keys that identify the content of a store's maps."""
    return {sky["key"] for sky in tree.attrs["provenance"]["data"]}


def _template_warnings(tree: xr.DataTree, other: xr.DataTree, labels: list[str]) -> Iterator[str]:
    """Yield a warning for each of these templates that the two analyses define differently."""
    for label in labels:
        if _definition(tree, label) != _definition(other, label):
            yield f"{label}: the two analyses define this template differently."


def _definition(tree: xr.DataTree, label: str) -> dict[str, Any]:
    """Return a template's entry in the analysis, in a form that compares only what defines it."""
    return {"shape": label, **tree.attrs["analysis"]["templates"][label], "save": False}
