"""The tables of contaminants: their amplitudes, their biases, and their shares of each error."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from xmodal.io.units import MICROKELVIN
from xmodal.theory.registry import TEMPLATES
from xmodal.view.amplitude_names import amplitude_name, contaminant_name
from xmodal.view.corrections import (
    corrected_for,
    free_contaminants,
    is_of_data,
    raw_columns,
    removed_contaminants,
)
from xmodal.view.result_table import Column, ResultTable
from xmodal.view.skies import sky_labels
from xmodal.view.tabulation import row_dims, tabulate

_NOTABLE_EXCESS = 1.05  # the ratio of error to σ above which the budget is displayed
_ROUNDING = 1e-6  # in units of the error
_POINT_SOURCES = TEMPLATES["point-sources"].amplitude
_CUBED_CMB_TEMPERATURE = MICROKELVIN["dimensionless"] ** 3  # µK³
_QUANTITIES_OF_FIT = ("fnl", "fnl_raw", "bias", "sigma", "scatter", "error", "error_budget")
# A stated amplitude may have no error to be rounded to.
_VALUE_FORMAT = "z.4g"
_ERROR_FORMAT = ".3g"
_BUDGET_PREFIX = "budget:"


def itemised_tables(group: xr.Dataset, dims: Sequence[str], detail: str = "") -> list[ResultTable]:
    """Tabulate any biases of a group's amplitudes, and their error budget, with rows along `dims`.

    `detail` is a part of both titles.
    """
    tables = []
    if "bias" in group.data_vars:
        tables.append(_bias_table(group, dims, detail))
    if "error_budget" in group.data_vars:
        tables.append(_budget_table(group, dims, detail))
    return tables


def detailed_tables(
    group: xr.Dataset, dims: Sequence[str], name: str, subject: str
) -> list[ResultTable]:
    """Return the `itemised_tables` of a further fit, for export; none if it has no contaminants.

    They are called "biases:NAME" and "budget:NAME", and their titles name the `subject`.
    """
    if not removed_contaminants(group):
        return []
    tables = itemised_tables(group, dims, f", for {subject}")
    return [replace(table, name=f"{table.name}:{name}", is_detailed=True) for table in tables]


def side_by_side(results: xr.Dataset, fits: Mapping[str, str]) -> xr.Dataset:
    """Return the variables of several `fits` without their suffixes, along `estimator`.

    `fits` has the label of each suffix. One that the `results` lack is left out, and so are all if
    there is no contaminant.
    """
    by_label = {}
    for suffix, label in fits.items():
        names = {name + suffix: name for name in _QUANTITIES_OF_FIT if name + suffix in results}
        if names and removed_contaminants(results):
            by_label[label] = results[list(names)].rename_vars(names)
    if not by_label:
        return xr.Dataset()
    if len(fits) == 1:
        return by_label.popitem()[1]
    labels = xr.DataArray(list(by_label), dims="estimator", name="estimator")
    return xr.concat(list(by_label.values()), labels, data_vars="all")


def contaminant_tables(tree: xr.DataTree) -> list[ResultTable]:
    """Tabulate the amplitudes of any contaminants, and of any point sources in Planck's units."""
    results = tree["results"].to_dataset()
    tables = []
    if "contaminant_amplitude" in results.data_vars:
        if "fnl" not in results and "fnl_by_triplet" not in results:  # a forecast fits nothing
            stated = results["contaminant_amplitude"].where(~results["is_free"])
            results = results.assign(contaminant_amplitude=stated)
        tables.append(_amplitude_table(tree, results))
    if point_sources := _point_sources(tree, results):
        tables.append(_point_source_table(point_sources, sky_labels(results)))
    return tables


def _bias_table(group: xr.Dataset, dims: Sequence[str], detail: str) -> ResultTable:
    """Tabulate what each contaminant adds to each raw amplitude, and the sum of those biases."""
    variables = {}
    columns = []
    for label in removed_contaminants(group):
        variables[f"bias:{label}"] = group["bias"].sel(contaminant=label, drop=True)
        columns.append(Column(f"bias:{label}", label, round_to="error"))
    total = group["bias"].sum("contaminant", skipna=False)
    variables["bias"] = total
    columns += [Column("bias", "total", round_to="error"), Column("error", "error")]

    title = f"Biases of the raw amplitudes{detail}"
    if raw_columns(group) and is_of_data(group):
        residual = group["fnl_raw"] - group["fnl"] - total
        if (abs(residual) > _ROUNDING * group["error"]).values.any():
            title += "; fitted ones are means over the maps"
    elif "fnl" in group and len(corrected_for(group)) < len(removed_contaminants(group)):
        title += "; stated ones are subtracted only from data"
    biases = group.assign(variables)
    return tabulate("biases", title, biases, row_dims(biases, columns, dims), columns)


def _budget_table(group: xr.Dataset, dims: Sequence[str], detail: str) -> ResultTable:
    """Tabulate the sources of each amplitude's error, which add in quadrature.

    Without contaminants, short displays leave it out unless some error is notably above σ.
    """
    variables = {}
    columns = []
    for source in map(str, group["source"].values):
        key = _key_of_source(source, group)
        variables[key] = group["error_budget"].sel(source=source, drop=True)
        columns.append(Column(key, source, round_to="error"))
    columns.append(Column("error", "error"))

    is_notable = (group["error"] > _NOTABLE_EXCESS * group["sigma"]).values.any()
    is_displayed = is_notable or bool(removed_contaminants(group))
    budget = group.assign(variables)
    title = f"Error budget, in quadrature{detail}"
    dims = row_dims(budget, columns, dims)
    return tabulate(
        "budget",
        title,
        budget,
        dims,
        columns,
        is_detailed=not is_displayed,
        exports_only_columns=True,
    )


def _key_of_source(source: str, group: xr.Dataset) -> str:
    """Return the name under which the error budget of `group` exports one `source` of error.

    It is the source's label, with a prefix if that could be taken for another variable or column.
    """
    is_taken = source in group.variables or source in group.dims
    if is_taken or source.startswith(_BUDGET_PREFIX):
        return _BUDGET_PREFIX + source
    return source


def _amplitude_table(tree: xr.DataTree, results: xr.Dataset) -> ResultTable:
    """Tabulate each contaminant's amplitude and its error, which are stated or else fitted.

    Short displays leave it out if every amplitude is exactly 1.
    """
    amplitude = results["contaminant_amplitude"]
    free = free_contaminants(results)
    if not free and "map" in amplitude.dims:
        amplitude = amplitude.isel(map=0, drop=True)
    is_trivial = bool((amplitude == 1).all() and not results["contaminant_error"].any())
    columns = [
        Column("contaminant_amplitude", "value", _VALUE_FORMAT),
        Column("contaminant_error", "error", _ERROR_FORMAT),
    ]
    shown = results.assign(contaminant_amplitude=amplitude)
    dims = row_dims(shown, columns, ["contaminant"])
    table = tabulate("contaminants", "Contaminants", shown, dims, columns, is_detailed=is_trivial)

    labels = table.values["contaminant"]
    kinds = ["free" if label in free else "stated" for label in labels]
    return replace(
        table,
        label_keys=(*table.label_keys, "kind"),
        values={**table.values, "kind": kinds},
        amplitude_names=tuple(contaminant_name(tree, label).text for label in labels),
    )


def _point_sources(tree: xr.DataTree, results: xr.Dataset) -> dict[str, xr.Dataset]:
    """Return `b_ps` and `b_ps_error` of each template and contaminant that is point sources.

    The keys are those of the analysis, such as "contaminants.sources". A forecast has no `b_ps`
    unless it is stated.
    """
    in_microkelvin = {}
    for label in results["template"].values.tolist() if "error" in results else ():
        if amplitude_name(tree, label) == _POINT_SOURCES:
            fit = results.sel(template=label, drop=True)
            in_microkelvin[f"templates.{label}"] = (fit.get("fnl", np.nan), fit["error"])
    for label in removed_contaminants(results) if "contaminant_error" in results else ():
        if contaminant_name(tree, label) == _POINT_SOURCES:
            fit = results.sel(contaminant=label, drop=True)
            amplitude = fit["contaminant_amplitude"]
            in_microkelvin[f"contaminants.{label}"] = (amplitude, fit["contaminant_error"])
    return {
        key: xr.Dataset({"b_ps": amplitude, "b_ps_error": error}) / _CUBED_CMB_TEMPERATURE
        for key, (amplitude, error) in in_microkelvin.items()
    }


def _point_source_table(by_entry: Mapping[str, xr.Dataset], labels: Sequence[str]) -> ResultTable:
    """Tabulate the result of `_point_sources`, for skies with these `labels`."""
    entries = xr.DataArray(list(by_entry), dims="entry", name="entry")
    fits = [fit.reset_coords(drop=True) for fit in by_entry.values()]
    sources = xr.concat(fits, entries, data_vars="all", join="outer")
    columns = [Column("b_ps", "b_ps", _VALUE_FORMAT), Column("b_ps_error", "error", _ERROR_FORMAT)]
    title = "Point sources in Planck's units: the bispectrum of ΔT/T"
    return tabulate("point-sources", title, sources, [*labels, "entry"], columns)
