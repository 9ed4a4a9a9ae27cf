"""The difference between two analyses of one sky, judged by that in paired simulations."""

import warnings
from collections.abc import Iterator

import numpy as np
import xarray as xr

from xmodal.errors import InputError, ResultWarning
from xmodal.io.store.variables import described
from xmodal.stages.estimate import tail_probability

_FEWEST_PAIRS = 2
_TELLING_PAIRS = 40  # with which skies that are shared cannot look uncorrelated
_LEAST_CORRELATION = 0.3
_NOTABLE_BIAS = 0.2  # of the scatter


def compare(tree: xr.DataTree, other: xr.DataTree) -> xr.Dataset:
    """The amplitudes of one store less those of another, with the scatter of that difference.

    Two analyses of one sky share most of its cosmic variance, so they should agree to much better
    than either's σ. How much better is measured by analysing the same simulations in both ways.

    Parameters
    ----------
    tree, other
        From `run` or `open_store`. Simulations are paired in order: give both analyses the same
        seed, or files with the same skies in the same order. Templates are paired by label. Maps
        are paired by label too, or else in order; a single map is compared with all the others.

    Returns
    -------
    comparison
        Over (map, template): `difference`, which is `fnl` − `fnl_other`; its `significance`, in
        units of `scatter` and about the simulations' `mean_difference`; and the `probability` of
        one as large among the simulations, whose own are `difference_simulated`.

    Examples
    --------
    >>> simulations = {"count": 20, "response_rounds": 0}
    >>> changes = {"templates": {"local": {}}, "simulations": simulations, "cuts": {}}
    >>> other = xm.run(analysis | changes, "other.zarr", progress=False)
    >>> xm.compare(tree, other)["difference"].dims
    ('map', 'template')
    """
    trees = {"the first store": tree, "the second store": other}
    for name, own in trees.items():
        _require_simulations(own, name)
    ours, theirs = (own["results"].dataset["template"].values.tolist() for own in (tree, other))
    if not (labels := [label for label in ours if label in theirs]):
        raise InputError("the two stores have no template with the same label")
    _require_same_draws(tree, other)
    _require_same_signal(tree, other)
    count = min(own["simulations"].sizes["sim"] for own in trees.values())
    first, second = (
        own["simulations"]["fnl"]
        .sel(template=labels)
        .head(sim=count)
        .reset_coords(drop=True)
        .load()
        for own in trees.values()
    )
    simulated = first - second
    found = xr.Dataset(
        {"difference_simulated": simulated, "mean_difference": simulated.mean("sim")}
    )
    found["scatter"] = simulated.std("sim", ddof=1)
    doubts = list(_doubts(tree, other, xr.corr(first, second, "sim"), count))
    doubts += _doubts_of_templates(tree, other, found["scatter"])
    if all("fnl" in own["results"] for own in trees.values()):
        found = found.merge(_paired_maps(tree, other, labels))
        found["difference"] = found["fnl"] - found["fnl_other"]
        excess, scatter = found["difference"] - found["mean_difference"], found["scatter"]
        found["significance"] = excess / scatter.where(scatter > 0)
        chance = tail_probability(abs(excess), abs(simulated - found["mean_difference"]))
        found["probability"] = chance.where(scatter > 0)
    for text in doubts:
        warnings.warn(text, ResultWarning, stacklevel=2)
    found = described(found).assign_attrs(warnings=doubts)
    found["scatter"].attrs["long_name"] = "standard deviation of the difference in simulations"
    return found


def _require_simulations(tree: xr.DataTree, name: str) -> None:
    if not isinstance(tree, xr.DataTree) or "results" not in tree.children:
        raise InputError(f"{name} must be the DataTree that run or open_store returns")
    if "sigma" not in tree["results"]:
        raise InputError(f"{name} has no template outside a scan, so nothing to compare")
    if "simulations" not in tree.children or tree["simulations"].sizes["sim"] < _FEWEST_PAIRS:
        raise InputError(
            f"{name} has too few simulations to judge a difference by; give both analyses the same "
            "simulations.count and seed, or the same skies as simulations.maps"
        )


def _require_same_draws(tree: xr.DataTree, other: xr.DataTree) -> None:
    ours, theirs = (own.attrs["analysis"]["simulations"] for own in (tree, other))
    if not (_has_files(tree) or _has_files(other)) and ours["seed"] != theirs["seed"]:
        raise InputError(
            f"the simulations are not paired: simulations.seed is {ours['seed']} in one store and "
            f"{theirs['seed']} in the other; give both the same"
        )


def _require_same_signal(tree: xr.DataTree, other: xr.DataTree) -> None:
    for table, key in (("simulations", "inject"), ("data", "null")):
        ours, theirs = (
            own.attrs["analysis"].get(table, {}).get(key) or None for own in (tree, other)
        )
        if ours != theirs:
            raise InputError(
                f"the two stores differ in {table}.{key}, so their simulations hold different "
                "signals; give both the same"
            )


def _has_files(tree: xr.DataTree) -> bool:
    return "file" in tree["simulations"].coords


def _doubts(
    tree: xr.DataTree, other: xr.DataTree, correlation: xr.DataArray, count: int
) -> Iterator[str]:
    trees = tree, other
    draws = {str(own["simulations"].attrs.get("drawn", "")) for own in trees} - {""}
    if len(draws) > 1 or (count >= _TELLING_PAIRS and correlation.max() < _LEAST_CORRELATION):
        yield (
            "The two stores' simulations are not the same skies, so the scatter is too large, "
            "unless the maps share no sky either. A seed gives the same skies only for the same "
            "fields, lmax, pixels and kind of noise, and with a mask in both or in neither. "
            "Otherwise give both analyses the same files as simulations.maps, in the same order."
        )
    skies = [{sky["key"] for sky in own.attrs["provenance"]["data"]} for own in trees]
    if all(skies) and skies[0] != skies[1] and not any(map(_has_files, trees)):
        yield (
            "The maps differ, but both stores have xmodal's simulations, which share all their "
            "noise. The scatter leaves out the noise and the residuals by which the maps differ; "
            "give each analysis the simulations that were made like its map."
        )


def _doubts_of_templates(
    tree: xr.DataTree, other: xr.DataTree, scatter: xr.DataArray
) -> Iterator[str]:
    for label, size in scatter.to_series().items():
        ours, theirs = (
            {"shape": label, **own.attrs["analysis"]["templates"][label], "save": False}
            for own in (tree, other)
        )
        if ours != theirs:
            yield f"{label}: the two analyses define this template differently."
        excess = _unmatched_lensing(tree, str(label)) - _unmatched_lensing(other, str(label))
        if abs(excess) > _NOTABLE_BIAS * size > 0:
            yield (
                f"{label}: for lensed maps, the lensing bias adds {excess:.3g} to the difference "
                "that is not in the simulations' mean. With xmodal's simulations, which are not "
                'lensed, set theory.lensing_bias = "subtract" in both; with lensed ones, do not.'
            )


def _unmatched_lensing(tree: xr.DataTree, label: str) -> float:
    """The bias that is left in the maps, less that in the simulations if they are lensed files."""
    results = tree["results"].to_dataset()
    if "lensing_bias" not in results or "fnl" not in results:
        return 0.0
    share = (results.attrs.get("lensing_bias") != "subtract") - _has_files(tree)
    return share * float(results["lensing_bias"].sel(template=label))


def _paired_maps(tree: xr.DataTree, other: xr.DataTree, labels: list[str]) -> xr.Dataset:
    ours, theirs = (
        own["results"]["fnl"].sel(template=labels).reset_coords(drop=True) for own in (tree, other)
    )
    names, others = (own["map"].values.tolist() for own in (ours, theirs))
    if 1 in (len(names), len(others)):
        pairs = [(name, partner) for name in names for partner in others]
    elif shared := [name for name in names if name in others]:
        pairs = list(zip(shared, shared, strict=True))
    elif len(names) == len(others):
        pairs = list(zip(names, others, strict=True))
    else:
        raise InputError(
            f"the {len(names)} maps of one store and the {len(others)} of the other cannot be "
            "paired; give those that belong together the same name in data.maps"
        )
    coords = {"map": [a if a == b else f"{a} - {b}" for a, b in pairs]}
    first, second = (list(own) for own in np.transpose(pairs))
    chosen = {"fnl": ours.sel(map=first), "fnl_other": theirs.sel(map=second)}
    return xr.Dataset({name: own.assign_coords(coords) for name, own in chosen.items()})
