"""The results of a store as tables: the one source of rows for every format."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xmodal.io.store.variables import ESTIMATORS
from xmodal.modal.estimators import contradicts


@dataclass(frozen=True)
class Column:
    """The variable `key` of a table. Numbers follow `spec`, or are rounded like the error `scale`.

    With an `error`, which names another variable, each cell is "value ± error".
    """

    key: str
    heading: str
    spec: str = ""
    scale: str = ""
    error: str = ""

    @property
    def verdict(self) -> tuple[str, ...]:
        """The keys of the scatter and of the error to quote, if the column shows a sigma."""
        name = self.error or self.key
        own = ("scatter", "quote") if name.removeprefix("sigma") in ESTIMATORS else ()
        return tuple(name.replace("sigma", word) for word in own)


@dataclass(frozen=True)
class Table:
    """Rows that `labels` tell apart. A `detailed` table is left out of short displays."""

    name: str
    title: str
    labels: tuple[str, ...]
    columns: tuple[Column, ...]
    values: Mapping[str, list[Any]]
    detailed: bool = False

    def __len__(self) -> int:
        return len(self.values[self.labels[0]])

    @property
    def headings(self) -> list[str]:
        """Of the labels and the columns."""
        return [*self.labels, *(column.heading for column in self.columns)]

    def head(self, count: int) -> "Table":
        """At most so many rows, with a title that says if there are more."""
        if len(self) <= count:
            return self
        values = {key: own[:count] for key, own in self.values.items()}
        return replace(
            self, values=values, title=f"{self.title}: first {count} of {len(self)} rows"
        )

    def rows(self) -> Iterator[tuple[list[str], list[str]]]:
        """The labels and the rounded numbers of each row."""
        for own in zip(*self.values.values(), strict=True):
            row = dict(zip(self.values, own, strict=True))
            labels = [row[key] for key in self.labels]
            yield (
                [label if isinstance(label, str) else f"{label:.10g}" for label in labels],
                [_cell(column, row) for column in self.columns],
            )


def rounded(value: float, error: float) -> str:
    """`value` to the place of the third significant digit of `error`."""
    if not math.isfinite(value) or not 0 < error < math.inf:
        return "-"
    place = math.floor(math.log10(error)) - 2
    if -7 < place < 4:
        return f"{value:z.{max(-place, 0)}f}"
    digits = math.floor(math.log10(abs(value) or error)) - place
    return f"{value:z.{max(digits, 0)}e}"


def tables_of(tree: xr.DataTree) -> list[Table]:
    """Every table that a store has the numbers for."""
    results = tree["results"].to_dataset()
    tables, inject = [], tree.attrs["analysis"]["simulations"].get("inject", {})
    # An injected signal has a variance of its own, so that scatter says nothing about sigma.
    is_gaussian = not any(any(v.values()) if isinstance(v, Mapping) else v for v in inject.values())
    if "sigma" in results:
        if "simulations" in tree.children and is_gaussian:
            results = _with_verdicts(results, tree["simulations"].to_dataset())
        tables.append(_errors(results, tree["basis"]))
        if "simulations" in tree.children:
            tables.append(_simulations(results, tree["simulations"]["fnl"], inject))
        if "fnl" in results:
            tables.append(_amplitudes(results))
        if results.sizes["triplet"] > 1:
            tables.append(_triplets(results))
        if "cuts" in tree.children:
            tables.append(_cuts(results, tree["cuts"].to_dataset()))
    for label, scan in scans_of(tree).items():
        if "fnl_simulated" in scan and is_gaussian:
            scan = _with_verdicts(scan, xr.Dataset({"fnl": scan["fnl_simulated"]}))
        tables += [_peaks(label, scan)] if "fnl" in scan else []
        tables.append(_scan(label, scan))
    if "chi2" in results:
        tables.append(_blind_test(results))
    return tables


def comparison_table(comparison: xr.Dataset) -> Table:
    """That of what `compare` returns."""
    columns = [
        Column("fnl", "first", scale="scatter"),
        Column("fnl_other", "second", scale="scatter"),
        Column("difference", "difference", scale="scatter"),
        Column("mean_difference", "expected", scale="scatter"),
        Column("scatter", "scatter"),
        Column("significance", "significance", ".2f"),
        Column("probability", "probability", ".3g"),
    ]
    if not (comparison["scatter"] > 0).all():  # nothing to round by
        columns = [replace(own, spec=own.spec or ".4g", scale="") for own in columns]
    title = (
        f"fNL in the first store less the second ({comparison.sizes['sim']} pairs of simulations)"
    )
    return _table("comparison", title, comparison, ["map", "template"], columns)


def scans_of(tree: xr.DataTree) -> dict[str, xr.Dataset]:
    """The scans of a store, by the label of their template."""
    nodes = tree["scans"].children.values() if "scans" in tree.children else ()
    return {node.attrs["template"]: node.to_dataset() for node in nodes}


def _with_verdicts(results: xr.Dataset, simulated: xr.Dataset) -> xr.Dataset:
    """With `scatter` and `quote` for each estimator whose sigma the simulations contradict."""
    count, results = simulated.sizes["sim"], results.copy()
    for suffix in ESTIMATORS:
        if count > 1 and f"fnl{suffix}" in simulated:
            scatter = simulated[f"fnl{suffix}"].compute().std("sim", ddof=1)
            if (
                is_wrong := contradicts(scatter / results[f"sigma{suffix}"], count).compute()
            ).any():
                results[f"scatter{suffix}"] = scatter
                results[f"quote{suffix}"] = xr.where(is_wrong, "scatter", "sigma")
    return results


def _cell(column: Column, row: Mapping[str, Any]) -> str:
    """A number, followed by a remark in brackets if its error is not the one to quote."""
    value = row[column.key]
    if not math.isfinite(value):
        return "-"
    if column.spec:
        return format(value, column.spec)
    scale = row[column.scale or column.error or column.key]
    text = rounded(value, scale)
    text += f" ± {rounded(row[column.error], scale)}" if column.error else ""
    if (keys := column.verdict) and row.get(keys[1]) == "scatter":
        text += f" (quote the scatter, {rounded(row[keys[0]], row[keys[0]])})"
    return text


def _table(
    name: str,
    title: str,
    dataset: xr.Dataset,
    labels: list[str],
    columns: list[Column],
    *,
    detailed: bool = False,
) -> Table:
    """One row for each point of those `labels`, and those `columns`, that `dataset` has."""
    labels = [label for label in labels if label in dataset.dims]
    columns = [column for column in columns if column.key in dataset]
    keys = [key for own in columns for key in (own.key, own.error, own.scale) if key]
    keys += [key for own in columns if set(own.verdict) <= set(dataset) for key in own.verdict]
    if any(column.verdict and column.error for column in columns):
        is_flagged = any(key.startswith("quote") for key in keys)
        title += " (quote sigma, except where marked)" if is_flagged else " (quote sigma)"
    sizes = {label: dataset.sizes[label] for label in labels}
    values = {
        key: dataset[key].variable.set_dims(sizes).values.ravel().tolist() for key in labels + keys
    }
    return Table(name, title, tuple(labels), tuple(columns), values, detailed)


def _errors(results: xr.Dataset, basis: Any) -> Table:
    together = [Column("sigma_marginal", "fitted together")] * (results.sizes["template"] > 1)
    columns = [
        Column("correlation", "correlation", ".4f"),
        Column("sigma", "sigma"),
        *together,
        Column("lensing_bias", "lensing bias", scale="sigma"),
    ]
    sizes = zip(basis["field"].values, np.atleast_1d(basis.attrs["sizes"]), strict=True)
    title = f"Predicted errors (basis functions: {', '.join(f'{f} {n}' for f, n in sizes)})"
    return _table("errors", title, results, ["template"], columns)


def _simulations(results: xr.Dataset, fnl: Any, inject: Mapping[str, Any]) -> Table:
    count, spread = fnl.sizes["sim"], results.get("scatter", results["sigma"])
    results = results.assign(mean=fnl.mean("sim"), mean_error=spread / count**0.5)
    if "scatter" in results:
        results["scatter_over_sigma"] = spread / results["sigma"]
    columns = [
        Column("mean", "mean fNL", scale="sigma", error="mean_error"),
        Column("scatter", "scatter", scale="sigma"),
        Column("scatter_over_sigma", "scatter / sigma", ".3f"),
    ]
    injected = [
        f"{label} {triplet}".rstrip() + f" = {size:g}"
        for label, own in inject.items()
        for triplet, size in (own.items() if isinstance(own, Mapping) else [("", own)])
    ]
    title = f"Simulations ({count}{', with ' * bool(injected)}{', '.join(injected)})"
    return _table("simulations", title, results, ["template"], columns)


def _amplitudes(results: xr.Dataset) -> Table:
    columns = [Column("fnl", "fNL ± sigma", error="sigma"), Column("scatter", "scatter")]
    if results.sizes["template"] > 1:
        columns.append(Column("fnl_marginal", "fitted together", error="sigma_marginal"))
    title = f"Amplitudes{_debiased(results)}"
    return _table("amplitudes", title, results, ["map", "template"], columns)


def _triplets(results: xr.Dataset) -> Table:
    columns = [
        Column(f"fnl_{suffix}", f"fNL, {heading}", error=f"sigma_{suffix}")
        if "fnl" in results
        else Column(f"sigma_{suffix}", f"sigma, {heading}")
        for suffix, heading in (("by_triplet", "all free"), ("alone", "alone"))
    ]
    title, labels = f"By triplet{_debiased(results)}", ["map", "template", "triplet"]
    return _table("triplets", title, results, labels, columns, detailed=True)


def _cuts(results: xr.Dataset, cuts: xr.Dataset) -> Table:
    columns = [Column("sigma", "sigma"), Column("sigma_shift", "error of the shift", scale="sigma")]
    if "fnl" in cuts:
        cuts = cuts.assign(shift=cuts["fnl"] - results["fnl"])
        columns = [
            Column("fnl", "fNL ± sigma", error="sigma"),
            Column("shift", "shift from the whole", scale="sigma", error="sigma_shift"),
        ]
    columns.append(Column("scatter_shift", "scatter of the shift", scale="sigma"))
    return _table("cuts", f"Cuts{_debiased(cuts)}", cuts, ["map", "template", "cut"], columns)


def _scan(label: str, scan: xr.Dataset) -> Table:
    measured = "fnl" in scan
    columns = [
        Column("correlation", "correlation", ".4f"),
        Column("fnl", "fNL ± sigma", error="sigma") if measured else Column("sigma", "sigma"),
        Column("scatter", "scatter"),
    ]
    title, labels = f"Scan of {label}{_debiased(scan)}", ["map", *map(str, scan["sigma"].dims)]
    return _table(f"scan:{label}", title, scan, labels, columns, detailed=measured)


def _peaks(label: str, scan: xr.Dataset) -> Table:
    parameters = scan["sigma"].dims
    peak = scan.isel(abs(scan["fnl"] / scan["sigma"]).fillna(0).argmax(parameters))  # type: ignore[arg-type]
    columns = [
        *(Column(str(name), str(name), "g") for name in parameters),
        Column("fnl", "fNL ± sigma", error="sigma"),
        Column("peak_significance", "significance", ".2f"),
        Column("corrected_significance", "after look-elsewhere", ".2f"),
    ]
    title = f"Peak of the scan of {label}{_debiased(scan)}"
    if "peak_probability" in scan and (scan["peak_probability"] * scan.sizes["sim"] < 1).any():
        highest = float(scan["corrected_significance"].max())
        title += f" ({scan.sizes['sim']} simulations can show no more than {highest:.2f})"
    return _table(f"peak:{label}", title, peak, ["map"], columns)


def _blind_test(results: xr.Dataset) -> Table:
    columns = [
        Column("chi2", "chi2", ".1f"),
        Column("chi2_dof", "modes", "d"),
        Column("chi2_probability", "probability", ".3g"),
        Column("chi2_probability_simulated", "by simulations", ".3g"),
    ]
    return _table("gaussianity", "Blind test of Gaussianity", results, ["map"], columns)


def _debiased(results: xr.Dataset) -> str:
    subtracted = "fnl" in results and results.attrs.get("lensing_bias") == "subtract"
    return ", less the lensing bias" * subtracted
