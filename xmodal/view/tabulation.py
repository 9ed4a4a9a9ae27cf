"""How the variables of a dataset become a `ResultTable`, with names for its amplitudes."""

from collections.abc import Sequence
from dataclasses import replace

import xarray as xr

from xmodal.modal.errors import ErrorRule
from xmodal.theory.registry import AmplitudeName
from xmodal.view.amplitude_names import amplitude_name
from xmodal.view.result_table import Column, ResultTable
from xmodal.view.skies import sky_labels

ERROR_RULE_WORDING: dict[str, str] = {
    ErrorRule.LARGER: "errors no smaller than the simulations' scatter",
    ErrorRule.SIMULATIONS: "errors from the simulations",
}
"""What a title says of a group's attribute `error_rule`, unless the errors are as predicted."""

SYMBOL = "{symbol}"
"""In a heading, this stands for what the table's amplitudes are called."""

AMPLITUDE_WITH_ERROR = Column("fnl", f"{SYMBOL} ± error", error="error")

TRIPLET_FITS = {"_by_triplet": "all free", "_alone": "alone"}
"""What tables call the two fits that give an amplitude for each triplet, by their suffixes."""


def name_by_template(table: ResultTable, tree: xr.DataTree) -> ResultTable:
    """Return `table` with the names that its templates' amplitudes have in the store `tree`."""
    names = [amplitude_name(tree, label) for label in table.values["template"]]
    return name_amplitudes(table, names)


def name_amplitudes(table: ResultTable, names: Sequence[AmplitudeName]) -> ResultTable:
    """Return `table` with the `names` of its rows' amplitudes.

    One symbol without a unit goes into the headings. Otherwise the names get a column.
    """
    if len(set(names)) == 1 and not names[0].unit:
        symbol = names[0].symbol
    else:
        symbol = "value"
        table = replace(table, amplitude_names=tuple(name.text for name in names))
    columns = [
        replace(column, heading=column.heading.replace(SYMBOL, symbol)) for column in table.columns
    ]
    return replace(table, columns=tuple(columns))


def tabulate(
    name: str,
    title: str,
    dataset: xr.Dataset,
    dims: Sequence[str],
    columns: Sequence[Column],
    *,
    is_detailed: bool = False,
    exports_only_columns: bool = False,
) -> ResultTable:
    """Flatten `dataset` into a table with one row for each point of the dimensions `dims`.

    Dimensions and columns that the dataset lacks are left out, as "map" and fNL are in a forecast.
    If the table shows errors that rest on the scatter of simulations, its title says so.
    With `exports_only_columns`, exports have just the `columns`, in order, and no σ for an error.
    """
    dims = [dim for dim in dims if dim in dataset.dims]
    columns = [column for column in columns if column.key in dataset]
    if exports_only_columns:
        variables = {column.key: dataset[column.key] for column in columns}
    else:
        leading = [column for column in columns if not column.is_exported_last]
        variables = _exported_variables(dataset, leading) | _exported_variables(dataset, columns)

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


def _exported_variables(dataset: xr.Dataset, columns: Sequence[Column]) -> dict[str, xr.DataArray]:
    """Return the variables of a table with these `columns`, in the order of their export.

    Programs may read a CSV by position, so each Gaussian `sigma*` stands where its `error*` is
    shown, and the errors come last. Errors that rest on simulations also bring `scatter*`, and
    `quote*`, which says whether "sigma" or "scatter" is the nearer to the error.
    """
    keys = [key for column in columns for key in (column.key, column.error, column.round_to) if key]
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


def row_dims(group: xr.Dataset, columns: Sequence[Column], dims: Sequence[str]) -> list[str]:
    """Return the dimensions of a table's rows: the sky labels of its `columns`, and `dims`.

    Errors may vary between the results of several analyses that a user has joined.
    """
    labels = sky_labels(group)
    if "fnl" in group:
        shown = group[[column.key for column in columns if column.key in group]]
        labels = [label for label in labels if label in shown.dims]
    return [*labels, *dims]
