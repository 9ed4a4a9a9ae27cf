"""The tables that are made from a store. The summary, the report and the JSON output share them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from xmodal.modal.errors import ErrorRule
from xmodal.theory.registry import FNL, AmplitudeName
from xmodal.view.amplitude_names import amplitude_name
from xmodal.view.result_table import Column, ResultTable
from xmodal.view.skies import ensemble_dim, is_own_ensemble, sky_labels
from xmodal.view.sky_results import JOINT_FIT

Injection = Mapping[str, float | Mapping[str, float]]
"""The key `simulations.inject`: for each template, one amplitude or one for each triplet."""

ERROR_RULE_WORDING: dict[str, str] = {
    ErrorRule.LARGER: "errors no smaller than the simulations' scatter",
    ErrorRule.SIMULATIONS: "errors from the simulations",
}
"""What a title says of a group's attribute `error_rule`, unless the errors are as predicted."""

MOST_ROWS = 36
"""The most rows of one table that a summary displays. Exports have them all."""

_TABLES_BY_SKY = ("amplitudes", "gaussianity")  # for which a table of means can stand in
_SMALL_PROBABILITY = 0.05
_NOTABLE_EXCESS = 1.05  # the ratio of error to σ above which the budget is displayed
_SYMBOL = "{symbol}"  # in a heading, stands for what the table's amplitudes are called
_AMPLITUDE_WITH_ERROR = Column("fnl", f"{_SYMBOL} ± error", error="error")


def tables_of(tree: xr.DataTree) -> list[ResultTable]:
    """Return every table that the store `tree` has the numbers for, in the order of display."""
    results = tree["results"].to_dataset()
    tables = []
    if "sigma" in results:
        tables += [_name_by_template(table, tree) for table in _template_tables(tree)]
    elif "sigma_by_triplet" in results:  # from a fit by triplet
        table = replace(_triplet_table(results), is_detailed=False)
        tables.append(_name_by_template(table, tree))
    for label, scan in scans_by_label(tree).items():
        scan_tables = [_peak_table(label, scan)] if "fnl" in scan else []
        scan_tables.append(_scan_table(label, scan))
        name = amplitude_name(tree, label)
        tables += [_name_amplitudes(table, [name] * len(table)) for table in scan_tables]
    if "chi2" in results:
        tables.append(_gaussianity_table(results))
    if "simulations" in tree.children and "chi2_probability" in tree["simulations"]:
        tables.append(_mean_gaussianity_table(tree["simulations"].to_dataset()))
    if is_own_ensemble(tree):
        tables = [_hidden_if_long(table) for table in tables]
    return tables


def likelihood_table(fits: xr.Dataset) -> ResultTable:
    """Tabulate the results of `Likelihood.fit`, joined along the dimension `shape`."""
    columns = [
        _AMPLITUDE_WITH_ERROR if "fnl" in fits else Column("error", "error"),
        Column("scatter", "scatter"),
        Column("lensing_bias", "lensing bias", round_to="error"),
        Column("correlation", "correlation", ".4f"),
    ]
    title = f"Likelihood of primordial shapes{_lensing_clause(fits)}"
    if "sim" in fits.dims:
        title += f" ({fits.sizes['sim']} simulations)"
    table = _tabulate("likelihood", title, fits, ["map", "shape"], columns)
    return _name_amplitudes(table, [FNL] * len(table))


def comparison_table(comparison: xr.Dataset, tree: xr.DataTree) -> ResultTable:
    """Tabulate what `xmodal.compare` returns for two stores, of which `tree` is the first."""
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
    title = f"Amplitudes in the first store less the second ({pair_count} pairs of simulations)"
    table = _tabulate("comparison", title, comparison, ["map", "template"], columns)
    return _name_by_template(table, tree)


def scans_by_label(tree: xr.DataTree) -> dict[str, xr.Dataset]:
    """Return the parameter scans of a store, by the label of the scanned template."""
    if "scans" not in tree.children:
        return {}
    return {node.attrs["template"]: node.to_dataset() for node in tree["scans"].children.values()}


def has_signal(injection: Injection) -> bool:
    """Return whether any amplitude that is injected into the simulations differs from zero."""
    for amplitude in injection.values():
        amplitudes = amplitude.values() if isinstance(amplitude, Mapping) else [amplitude]
        if any(amplitudes):
            return True
    return False


def _hidden_if_long(table: ResultTable) -> ResultTable:
    """Leave a table with a row for each of many skies out of displays, which have their mean."""
    if table.name in _TABLES_BY_SKY and len(table) > MOST_ROWS:
        return replace(table, is_detailed=True)
    return table


def _name_by_template(table: ResultTable, tree: xr.DataTree) -> ResultTable:
    """Return `table` with the names that its templates' amplitudes have in the store `tree`."""
    names = [amplitude_name(tree, label) for label in table.values["template"]]
    return _name_amplitudes(table, names)


def _name_amplitudes(table: ResultTable, names: Sequence[AmplitudeName]) -> ResultTable:
    """Return `table` with the `names` of its rows' amplitudes.

    One symbol without a unit goes into the headings. Otherwise the names get a column.
    """
    if len(set(names)) == 1 and not names[0].unit:
        symbol = names[0].symbol
    else:
        symbol = "value"
        table = replace(table, amplitude_names=tuple(name.text for name in names))
    columns = [
        replace(column, heading=column.heading.replace(_SYMBOL, symbol)) for column in table.columns
    ]
    return replace(table, columns=tuple(columns))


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
    If the table shows errors that rest on the scatter of simulations, its title says so.
    """
    dims = [dim for dim in dims if dim in dataset.dims]
    columns = [column for column in columns if column.key in dataset]
    keys = [key for column in columns for key in (column.key, column.error, column.round_to) if key]
    variables = _exported_variables(dataset, keys)

    rule = ERROR_RULE_WORDING.get(dataset.attrs.get("error_rule", ""))
    if rule and any(_is_error(column.error or column.key) for column in columns):
        title += f"; {rule}"

    sizes = {dim: dataset.sizes[dim] for dim in dims}
    values = {}
    for key, array in ({dim: dataset[dim] for dim in dims} | variables).items():
        broadcast = array.variable.set_dims(sizes)
        values[key] = broadcast.values.ravel().tolist()
    return ResultTable(name, title, tuple(dims), tuple(columns), values, is_detailed)


def _is_error(key: str) -> bool:
    """Return whether `key` names an error to quote, such as "error" or "error_marginal"."""
    return key.partition("_")[0] == "error"


def _exported_variables(dataset: xr.Dataset, keys: Sequence[str]) -> dict[str, xr.DataArray]:
    """Return the variables of a table that shows `keys`, in the order of their export.

    Programs may read a CSV by position, so each Gaussian `sigma*` stands where its `error*` is
    shown, and the errors come last. Errors that rest on simulations also bring `scatter*`, and
    `quote*`, which says whether "sigma" or "scatter" is the nearer to the error.
    """
    suffixes = {key: key.removeprefix("error") for key in keys if _is_error(key)}
    gaussian_keys = [f"sigma{suffixes[key]}" if key in suffixes else key for key in keys]
    variables = {key: dataset[key] for key in gaussian_keys}
    if dataset.attrs.get("error_rule") in ERROR_RULE_WORDING:
        for key, suffix in suffixes.items():
            if f"scatter{suffix}" not in dataset:
                continue
            error = dataset[key]
            scatter = dataset[f"scatter{suffix}"]
            is_scatter = abs(error - scatter) < abs(error - dataset[f"sigma{suffix}"])
            variables[f"scatter{suffix}"] = scatter
            variables[f"quote{suffix}"] = xr.where(is_scatter, "scatter", "sigma")
    return variables | {key: dataset[key] for key in suffixes}


def _template_tables(tree: xr.DataTree) -> list[ResultTable]:
    """Return the tables of the templates that are not scanned."""
    results = tree["results"].to_dataset()
    basis = tree["basis"].to_dataset() if "basis" in tree.children else xr.Dataset()
    tables = [_error_table(results, basis)]
    if "error_budget" in results:
        tables.append(_budget_table(results))
    if "simulations" in tree.children and "fnl" in tree["simulations"]:
        injection = tree.attrs.get("analysis", {}).get("simulations", {}).get("inject", {})
        tables.append(_simulation_table(results, tree["simulations"].to_dataset(), injection))
    if "fnl" in results:
        tables.append(_amplitude_table(results))
    if results.sizes.get("triplet", 0) > 1:
        tables.append(_triplet_table(results))
    if "cuts" in tree.children:
        tables.append(_cut_table(results, tree["cuts"].to_dataset()))
    return tables


def _error_table(results: xr.Dataset, basis: xr.Dataset) -> ResultTable:
    """Tabulate each template's correlation with its modal expansion, error and lensing bias."""
    columns = [Column("correlation", "correlation", ".4f"), Column("error", "error")]
    if results.sizes["template"] > 1:
        columns.append(Column("error_marginal", "fitted together"))
    columns.append(Column("lensing_bias", "lensing bias", round_to="error"))

    kind = "Errors" if results.attrs.get("error_rule") in ERROR_RULE_WORDING else "Predicted errors"
    title = f"{kind}{_joint_fit_clause(results)}"
    if "sizes" in basis.attrs:
        sizes = zip(basis["field"].values, np.atleast_1d(basis.attrs["sizes"]), strict=True)
        function_counts = ", ".join(f"{field} {size}" for field, size in sizes)
        title += f" (basis functions: {function_counts})"
    return _tabulate("errors", title, results, _error_dims(results, columns), columns)


def _error_dims(results: xr.Dataset, columns: Sequence[Column]) -> list[str]:
    """Return the dimensions of a table of errors: `template`, and any labels that they vary with.

    They may vary between the results of several analyses that a user has joined.
    """
    labels = sky_labels(results)
    if "fnl" in results:
        shown = results[[column.key for column in columns if column.key in results]]
        labels = [label for label in labels if label in shown.dims]
    return [*labels, "template"]


def _budget_table(results: xr.Dataset) -> ResultTable:
    """Tabulate the sources of each template's error, which add in quadrature.

    Short displays leave it out unless some error is notably above the Gaussian σ.
    """
    by_source = results["error_budget"].to_dataset("source")
    columns = [Column(str(source), str(source), round_to="error") for source in by_source]
    columns.append(Column("error", "error"))
    is_notable = (results["error"] > _NOTABLE_EXCESS * results["sigma"]).values.any()
    budget = results.assign(by_source.data_vars)
    title = "Error budget, in quadrature"
    dims = _error_dims(budget, columns)
    return _tabulate("budget", title, budget, dims, columns, is_detailed=not is_notable)


def _simulation_table(
    results: xr.Dataset, simulations: xr.Dataset, injection: Injection
) -> ResultTable:
    """Tabulate the mean and the scatter of each template's fNL over the simulations.

    The error of the mean comes from the scatter, or from the predicted σ if there is no scatter.
    """
    dim = ensemble_dim(simulations)
    simulation_count = simulations.sizes[dim]
    spread = results.get("scatter", results["sigma"])
    mean = simulations["fnl"].mean(dim, skipna=False)
    results = results.assign(mean=mean, mean_error=spread / simulation_count**0.5)
    if "scatter" in results:
        results["scatter_over_sigma"] = spread / results["sigma"]
    columns = [
        Column("mean", f"mean {_SYMBOL}", round_to="sigma", error="mean_error"),
        Column("scatter", "scatter", round_to="sigma"),
        Column("scatter_over_sigma", "scatter / sigma", ".3f"),
    ]

    injected = _describe_injection(injection)
    with_signal = f", with {injected}" if injected else ""
    title = f"{_ensemble_name(dim)}{_joint_fit_clause(results)} ({simulation_count}{with_signal})"
    labels = [
        label
        for label in sky_labels(results)
        if label in results["sigma"].dims or label in _other_labels(simulations)
    ]
    return _tabulate("simulations", title, results, [*labels, "template"], columns)


def _ensemble_name(dim: str) -> str:
    """Return what a title calls the skies along `dim`, whose mean and scatter a table has."""
    return "Simulations" if dim == "sim" else f"Skies along {dim}, taken to be independent"


def _other_labels(simulations: xr.Dataset) -> list[str]:
    """Return the labels that tell several ensembles in `simulations` apart, such as frequency."""
    return [label for label in sky_labels(simulations) if label != ensemble_dim(simulations)]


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
    columns = [_AMPLITUDE_WITH_ERROR, Column("scatter", "scatter")]
    if results.sizes["template"] > 1:
        columns.append(Column("fnl_marginal", "fitted together", error="error_marginal"))
    title = f"Amplitudes{_joint_fit_clause(results)}{_lensing_clause(results)}"
    return _tabulate("amplitudes", title, results, [*sky_labels(results), "template"], columns)


def _triplet_table(results: xr.Dataset) -> ResultTable:
    """Tabulate fNL in each triplet of fields, or only its error in a forecast.

    One column leaves the amplitudes of all triplets free. The other takes the rest to be zero.
    """
    columns = []
    for suffix, heading in (("by_triplet", "all free"), ("alone", "alone")):
        if "fnl_by_triplet" in results:
            columns.append(
                Column(f"fnl_{suffix}", f"{_SYMBOL}, {heading}", error=f"error_{suffix}")
            )
        else:
            columns.append(Column(f"error_{suffix}", f"error, {heading}"))
    title = f"By triplet{_joint_fit_clause(results)}{_lensing_clause(results)}"
    dims = [*sky_labels(results), "template", "triplet"]
    return _tabulate("triplets", title, results, dims, columns, is_detailed=True)


def _cut_table(results: xr.Dataset, cuts: xr.Dataset) -> ResultTable:
    """Tabulate fNL with each entry of [cuts], and its shift from the whole analysis's `results`.

    A forecast has only the errors of the two.
    """
    if "fnl" in cuts:
        cuts = cuts.assign(shift=cuts["fnl"] - results["fnl"])
        columns = [
            _AMPLITUDE_WITH_ERROR,
            Column("shift", "shift from the whole", round_to="error", error="error_shift"),
        ]
    else:
        columns = [
            Column("error", "error"),
            Column("error_shift", "error of the shift", round_to="error"),
        ]
    columns.append(Column("scatter_shift", "scatter of the shift", round_to="error"))
    title = f"Cuts{_lensing_clause(cuts)}"
    return _tabulate("cuts", title, cuts, ["map", "template", "cut"], columns)


def _scan_table(label: str, scan: xr.Dataset) -> ResultTable:
    """Tabulate fNL, or its error in a forecast, at every point of the scan `label`."""
    is_measured = "fnl" in scan
    columns = [
        Column("correlation", "correlation", ".4f"),
        _AMPLITUDE_WITH_ERROR if is_measured else Column("error", "error"),
        Column("scatter", "scatter"),
    ]
    title = f"Scan of {label}{_lensing_clause(scan)}"
    parameters = [str(dim) for dim in scan["sigma"].dims]
    dims = ["map", *parameters]
    # Short displays show the table of a measured scan's peak instead.
    return _tabulate(f"scan:{label}", title, scan, dims, columns, is_detailed=is_measured)


def _peak_table(label: str, scan: xr.Dataset) -> ResultTable:
    """Tabulate, for each map, the point with the largest |fNL| / error in the scan `label`."""
    parameters = scan["sigma"].dims
    significance = abs(scan["fnl"] / scan["error"]).fillna(0)
    peak = scan.isel(significance.argmax(parameters))  # type: ignore[arg-type]
    columns = [Column(str(name), str(name), "g") for name in parameters]
    columns += [
        _AMPLITUDE_WITH_ERROR,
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
        Column("chi2_dof", "modes", ".0f"),
        Column("chi2_probability", "probability", ".3g"),
        Column("chi2_probability_simulated", "by simulations", ".3g"),
    ]
    title = "Blind test of Gaussianity"
    return _tabulate("gaussianity", title, results, sky_labels(results), columns)


def _mean_gaussianity_table(simulations: xr.Dataset) -> ResultTable:
    """Tabulate the mean χ² of an ensemble of skies, and the share of them that fail the test."""
    dim = ensemble_dim(simulations)
    probability = simulations["chi2_probability"]
    is_unlikely = (probability < _SMALL_PROBABILITY).where(probability.notnull())
    statistics = simulations.assign(
        mean_chi2=simulations["chi2"].mean(dim, skipna=False),
        mean_dof=simulations["chi2_dof"].mean(dim, skipna=False),
        unlikely_share=is_unlikely.mean(dim, skipna=False),
    )
    columns = [
        Column("mean_chi2", "mean chi2", ".1f"),
        Column("mean_dof", "modes", ".0f"),
        Column("unlikely_share", f"share with probability < {_SMALL_PROBABILITY}", ".3f"),
    ]
    title = f"Blind test of Gaussianity, over {simulations.sizes[dim]} skies along {dim}"
    return _tabulate("mean-gaussianity", title, statistics, _other_labels(simulations), columns)


def _joint_fit_clause(results: xr.Dataset) -> str:
    """Return the part of a title that says that `fnl` and `error` are from a joint fit, if so."""
    return ", templates fitted together" if results.attrs.get(JOINT_FIT) else ""


def _lensing_clause(results: xr.Dataset) -> str:
    """Return the end of a title that says the lensing bias was subtracted from fNL, if it was."""
    is_measured = "fnl" in results or "fnl_by_triplet" in results
    if is_measured and results.attrs.get("lensing_bias") == "subtract":
        return ", less the lensing bias"
    return ""
