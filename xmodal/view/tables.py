"""The tables that are made from a store. The summary, the report and the JSON output share them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from xmodal.io.store.variables import ESTIMATORS
from xmodal.modal.estimators import contradicts
from xmodal.view.result_table import Column, ResultTable, VerdictKeys

Injection = Mapping[str, float | Mapping[str, float]]
"""The key `simulations.inject`: for each template, one amplitude or one for each triplet."""

_FNL_WITH_SIGMA = Column("fnl", "fNL ± sigma", error="sigma")


def tables_of(tree: xr.DataTree) -> list[ResultTable]:
    """Return every table that the store `tree` has the numbers for, in the order of display."""
    results = tree["results"].to_dataset()
    injection = tree.attrs["analysis"]["simulations"].get("inject", {})
    # An injected signal has a variance of its own, so the scatter then says nothing about σ.
    can_check_sigma = not _has_signal(injection)

    tables = []
    if "sigma" in results:
        if "simulations" in tree.children and can_check_sigma:
            results = _with_verdicts(results, tree["simulations"].to_dataset())
        tables += _template_tables(tree, results, injection)
    for label, scan in scans_by_label(tree).items():
        if "fnl_simulated" in scan and can_check_sigma:
            scan = _with_verdicts(scan, xr.Dataset({"fnl": scan["fnl_simulated"]}))
        if "fnl" in scan:
            tables.append(_peak_table(label, scan))
        tables.append(_scan_table(label, scan))
    if "chi2" in results:
        tables.append(_gaussianity_table(results))
    return tables


def comparison_table(comparison: xr.Dataset) -> ResultTable:
    """Tabulate the differences in fNL between two stores, as `xmodal.compare` returns them."""
    columns = [
        Column("fnl", "first", round_to="scatter"),
        Column("fnl_other", "second", round_to="scatter"),
        Column("difference", "difference", round_to="scatter"),
        Column("mean_difference", "expected", round_to="scatter"),
        Column("scatter", "scatter"),
        Column("significance", "significance", ".2f"),
        Column("probability", "probability", ".3g"),
    ]
    if not (comparison["scatter"] > 0).all():  # there is no error to round to
        columns = [
            replace(column, format_spec=column.format_spec or ".4g", round_to="")
            for column in columns
        ]
    pair_count = comparison.sizes["sim"]
    title = f"fNL in the first store less the second ({pair_count} pairs of simulations)"
    return _tabulate("comparison", title, comparison, ["map", "template"], columns)


def scans_by_label(tree: xr.DataTree) -> dict[str, xr.Dataset]:
    """Return the parameter scans of a store, by the label of the scanned template."""
    if "scans" not in tree.children:
        return {}
    return {node.attrs["template"]: node.to_dataset() for node in tree["scans"].children.values()}


def _has_signal(injection: Injection) -> bool:
    """Return whether any amplitude that is injected into the simulations differs from zero."""
    for amplitude in injection.values():
        amplitudes = amplitude.values() if isinstance(amplitude, Mapping) else [amplitude]
        if any(amplitudes):
            return True
    return False


def _with_verdicts(results: xr.Dataset, simulated: xr.Dataset) -> xr.Dataset:
    """Return a copy of `results` that says where the simulations contradict the predicted σ.

    `simulated` has the fNL of Gaussian simulations. Each estimator whose σ is contradicted anywhere
    gains the two variables of `VerdictKeys`: its scatter, and which error to quote.
    """
    simulation_count = simulated.sizes["sim"]
    results = results.copy()
    for suffix in ESTIMATORS:
        if simulation_count < 2 or f"fnl{suffix}" not in simulated:
            continue
        scatter = simulated[f"fnl{suffix}"].compute().std("sim", ddof=1)
        ratio = scatter / results[f"sigma{suffix}"]
        is_contradicted = contradicts(ratio, simulation_count).compute()
        if is_contradicted.any():
            keys = VerdictKeys.for_estimator(suffix)
            results[keys.scatter] = scatter
            results[keys.quote] = xr.where(is_contradicted, "scatter", "sigma")
    return results


def _tabulate(
    name: str,
    title: str,
    dataset: xr.Dataset,
    dims: Sequence[str],
    columns: Sequence[Column],
    *,
    is_detailed: bool = False,
) -> ResultTable:
    """Flatten `dataset` into a table with one row for each point of the dimensions `dims`.

    Dimensions and columns that the dataset lacks are left out, as "map" and fNL are in a forecast.
    If a column reads "value ± σ", the title gains advice on which error to quote.
    """
    dims = [dim for dim in dims if dim in dataset.dims]
    columns = [column for column in columns if column.key in dataset]
    keys = _needed_variables(columns, dataset)

    if any(column.error and column.verdict_keys for column in columns):
        has_marked_cells = any(key.startswith("quote") for key in keys)
        title += " (quote sigma, except where marked)" if has_marked_cells else " (quote sigma)"

    sizes = {dim: dataset.sizes[dim] for dim in dims}
    values = {}
    for key in [*dims, *keys]:
        broadcast = dataset[key].variable.set_dims(sizes)
        values[key] = broadcast.values.ravel().tolist()
    return ResultTable(name, title, tuple(dims), tuple(columns), values, is_detailed)


def _needed_variables(columns: Sequence[Column], dataset: xr.Dataset) -> list[str]:
    """Return the names of the variables that `columns` show or round to, with repeats.

    Any verdicts on their σ that `dataset` contains come last. Exports keep this order.
    """
    keys = []
    for column in columns:
        keys += [key for key in (column.key, column.error, column.round_to) if key]
    for column in columns:
        verdict = column.verdict_keys
        if verdict is not None and all(key in dataset.data_vars for key in verdict):
            keys += [verdict.scatter, verdict.quote]
    return keys


def _template_tables(
    tree: xr.DataTree, results: xr.Dataset, injection: Injection
) -> list[ResultTable]:
    """Return the tables of the templates that are not scanned.

    `results` is the group of that name in the store `tree`, with any verdicts on σ added.
    """
    tables = [_error_table(results, tree["basis"].to_dataset())]
    if "simulations" in tree.children:
        simulated_fnl = tree["simulations"].dataset["fnl"]
        tables.append(_simulation_table(results, simulated_fnl, injection))
    if "fnl" in results:
        tables.append(_amplitude_table(results))
    if results.sizes["triplet"] > 1:
        tables.append(_triplet_table(results))
    if "cuts" in tree.children:
        tables.append(_cut_table(results, tree["cuts"].to_dataset()))
    return tables


def _error_table(results: xr.Dataset, basis: xr.Dataset) -> ResultTable:
    """Tabulate each template's correlation with its modal expansion, its σ and its lensing bias."""
    columns = [Column("correlation", "correlation", ".4f"), Column("sigma", "sigma")]
    if results.sizes["template"] > 1:
        columns.append(Column("sigma_marginal", "fitted together"))
    columns.append(Column("lensing_bias", "lensing bias", round_to="sigma"))

    sizes = zip(basis["field"].values, np.atleast_1d(basis.attrs["sizes"]), strict=True)
    function_counts = ", ".join(f"{field} {size}" for field, size in sizes)
    title = f"Predicted errors (basis functions: {function_counts})"
    return _tabulate("errors", title, results, ["template"], columns)


def _simulation_table(
    results: xr.Dataset, simulated_fnl: xr.DataArray, injection: Injection
) -> ResultTable:
    """Tabulate the mean and the scatter of each template's fNL over the simulations.

    The error of the mean comes from the scatter, or from the predicted σ if there is no scatter.
    """
    simulation_count = simulated_fnl.sizes["sim"]
    spread = results.get("scatter", results["sigma"])
    results = results.assign(
        mean=simulated_fnl.mean("sim"), mean_error=spread / simulation_count**0.5
    )
    if "scatter" in results:
        results["scatter_over_sigma"] = spread / results["sigma"]
    columns = [
        Column("mean", "mean fNL", round_to="sigma", error="mean_error"),
        Column("scatter", "scatter", round_to="sigma"),
        Column("scatter_over_sigma", "scatter / sigma", ".3f"),
    ]

    injected = _describe_injection(injection)
    with_signal = f", with {injected}" if injected else ""
    title = f"Simulations ({simulation_count}{with_signal})"
    return _tabulate("simulations", title, results, ["template"], columns)


def _describe_injection(injection: Injection) -> str:
    """Return the injected amplitudes as text, such as "local = 50, equilateral TTE = 100"."""
    terms = []
    for label, amplitude in injection.items():
        by_triplet = amplitude if isinstance(amplitude, Mapping) else {"": amplitude}
        for triplet, value in by_triplet.items():
            name = f"{label} {triplet}".rstrip()
            terms.append(f"{name} = {value:g}")
    return ", ".join(terms)


def _amplitude_table(results: xr.Dataset) -> ResultTable:
    """Tabulate the fNL of each map and template, fitted by itself and with the other templates."""
    columns = [_FNL_WITH_SIGMA, Column("scatter", "scatter")]
    if results.sizes["template"] > 1:
        columns.append(Column("fnl_marginal", "fitted together", error="sigma_marginal"))
    title = f"Amplitudes{_lensing_clause(results)}"
    return _tabulate("amplitudes", title, results, ["map", "template"], columns)


def _triplet_table(results: xr.Dataset) -> ResultTable:
    """Tabulate fNL in each triplet of fields, or only its σ in a forecast.

    One column leaves the amplitudes of all triplets free. The other takes the rest to be zero.
    """
    columns = []
    for suffix, heading in (("by_triplet", "all free"), ("alone", "alone")):
        if "fnl" in results:
            columns.append(Column(f"fnl_{suffix}", f"fNL, {heading}", error=f"sigma_{suffix}"))
        else:
            columns.append(Column(f"sigma_{suffix}", f"sigma, {heading}"))
    title = f"By triplet{_lensing_clause(results)}"
    dims = ["map", "template", "triplet"]
    return _tabulate("triplets", title, results, dims, columns, is_detailed=True)


def _cut_table(results: xr.Dataset, cuts: xr.Dataset) -> ResultTable:
    """Tabulate fNL with each entry of [cuts], and its shift from the whole analysis's `results`.

    A forecast has only the errors of the two.
    """
    if "fnl" in cuts:
        cuts = cuts.assign(shift=cuts["fnl"] - results["fnl"])
        columns = [
            _FNL_WITH_SIGMA,
            Column("shift", "shift from the whole", round_to="sigma", error="sigma_shift"),
        ]
    else:
        columns = [
            Column("sigma", "sigma"),
            Column("sigma_shift", "error of the shift", round_to="sigma"),
        ]
    columns.append(Column("scatter_shift", "scatter of the shift", round_to="sigma"))
    title = f"Cuts{_lensing_clause(cuts)}"
    return _tabulate("cuts", title, cuts, ["map", "template", "cut"], columns)


def _scan_table(label: str, scan: xr.Dataset) -> ResultTable:
    """Tabulate fNL, or σ in a forecast, at every point of the scan of the template `label`."""
    is_measured = "fnl" in scan
    columns = [
        Column("correlation", "correlation", ".4f"),
        _FNL_WITH_SIGMA if is_measured else Column("sigma", "sigma"),
        Column("scatter", "scatter"),
    ]
    title = f"Scan of {label}{_lensing_clause(scan)}"
    parameters = [str(dim) for dim in scan["sigma"].dims]
    dims = ["map", *parameters]
    # Short displays show the table of a measured scan's peak instead.
    return _tabulate(f"scan:{label}", title, scan, dims, columns, is_detailed=is_measured)


def _peak_table(label: str, scan: xr.Dataset) -> ResultTable:
    """Tabulate, for each map, the point with the largest |fNL| / σ in the scan of `label`."""
    parameters = scan["sigma"].dims
    significance = abs(scan["fnl"] / scan["sigma"]).fillna(0)
    peak = scan.isel(significance.argmax(parameters))  # type: ignore[arg-type]
    columns = [Column(str(name), str(name), "g") for name in parameters]
    columns += [
        _FNL_WITH_SIGMA,
        Column("peak_significance", "significance", ".2f"),
        Column("corrected_significance", "after look-elsewhere", ".2f"),
    ]

    title = f"Peak of the scan of {label}{_lensing_clause(scan)}"
    if "peak_probability" in scan:
        simulation_count = scan.sizes["sim"]
        exceeds_all_simulations = scan["peak_probability"] * simulation_count < 1
        if exceeds_all_simulations.any():  # the corrected significance is then a lower limit
            limit = float(scan["corrected_significance"].max())
            title += f" ({simulation_count} simulations can show no more than {limit:.2f})"
    return _tabulate(f"peak:{label}", title, peak, ["map"], columns)


def _gaussianity_table(results: xr.Dataset) -> ResultTable:
    """Tabulate the test that needs no template: the χ² of each map's whitened mode amplitudes."""
    columns = [
        Column("chi2", "chi2", ".1f"),
        Column("chi2_dof", "modes", "d"),
        Column("chi2_probability", "probability", ".3g"),
        Column("chi2_probability_simulated", "by simulations", ".3g"),
    ]
    return _tabulate("gaussianity", "Blind test of Gaussianity", results, ["map"], columns)


def _lensing_clause(results: xr.Dataset) -> str:
    """Return the end of a title that says the lensing bias was subtracted from fNL, if it was."""
    if "fnl" in results and results.attrs.get("lensing_bias") == "subtract":
        return ", less the lensing bias"
    return ""
