"""The results of a store as tables for a terminal."""

import math
from collections.abc import Iterator

import numpy as np
import xarray as xr
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

_MOST_MAPS = 12


def print_results(tree: xr.DataTree) -> None:
    """Print the amplitudes, the scans, the blind test, and the run's notes and warnings."""
    console = Console(markup=False, highlight=False, emoji=False)
    if not console.is_terminal:
        console.width = 1000  # a log must never wrap or cut a number
    for table in _tables(tree):
        console.print(table)
    for kind, style in (("note", "dim"), ("warning", "yellow")):
        for text in tree.attrs.get(f"{kind}s", []):
            console.print(f"{kind}: {text}", style=style, soft_wrap=True)


def rounded(value: float, error: float) -> str:
    """`value` to the place of the third significant digit of `error`."""
    if not math.isfinite(value) or not 0 < error < math.inf:
        return "-"
    place = math.floor(math.log10(error)) - 2
    if -7 < place < 4:
        return f"{value:.{max(-place, 0)}f}"
    digits = math.floor(math.log10(abs(value) or error)) - place
    return f"{value:.{max(digits, 0)}e}"


def _tables(tree: xr.DataTree) -> Iterator[Table]:
    results = tree["results"].to_dataset()
    maps = [str(label) for label in results["map"].values] if "map" in results.dims else []
    if "template" in results.dims:
        yield _errors(tree, results)
        if maps:
            yield _amplitudes(results, maps)
    for node in tree["scans"].children.values() if "scans" in tree.children else ():
        yield _scan(node.to_dataset(), maps)
    if maps:
        yield _blind_test(results, maps)


def _table(title: str, columns: dict[str, list[str]], *, left: int = 1, maps: int = 0) -> Table:
    caption = f"and {maps - _MOST_MAPS} more maps, in the store" if maps > _MOST_MAPS else None
    table = Table(
        title=Text(title, "bold"), title_justify="left", box=box.SIMPLE_HEAD, caption=caption,
        min_width=len(title),
    )  # fmt: skip
    for index, name in enumerate(columns):
        table.add_column(Text(name), justify="left" if index < left else "right", overflow="fold")
    for row in zip(*columns.values(), strict=True):
        table.add_row(*map(Text, row))
    return table


def _errors(tree: xr.DataTree, results: xr.Dataset) -> Table:
    sigma = results["sigma"].values

    def column(values: np.ndarray) -> list[str]:
        return [rounded(value, error) for value, error in zip(values, sigma, strict=True)]

    columns = {
        "template": [str(label) for label in results["template"].values],
        "correlation": [f"{value:.4f}" for value in results["correlation"].values],
        "sigma": column(sigma),
    }
    if sigma.size > 1:
        columns["sigma, fitted together"] = column(results["sigma_marginal"].values)
    if "lensing_bias" in results:
        columns["lensing bias"] = column(results["lensing_bias"].values)
    if "simulations" in tree.children:
        fnl = tree["simulations"]["fnl"].transpose("sim", "template").values
        spread = results.get("scatter", results["sigma"]).values
        pairs = zip(column(fnl.mean(axis=0)), column(spread / len(fnl) ** 0.5), strict=True)
        columns[f"mean of {len(fnl)} simulations"] = [" ± ".join(pair) for pair in pairs]
        if "scatter" in results:
            columns["scatter"] = column(spread)
    sizes = zip(tree["basis"]["field"].values, tree["basis"].attrs["sizes"], strict=True)
    return _table(f"Errors (basis functions: {', '.join(f'{f} {n}' for f, n in sizes)})", columns)


def _amplitudes(results: xr.Dataset, maps: list[str]) -> Table:
    rows = [
        (label, results.isel(map=index, template=template))
        for index, label in enumerate(maps[:_MOST_MAPS])
        for template in range(results.sizes["template"])
    ]

    def with_error(value: str, error: str) -> list[str]:
        pairs = [(float(row[value]), float(row[error])) for _, row in rows]
        return [f"{rounded(v, e)} ± {rounded(e, e)}" if math.isfinite(v) else "-" for v, e in pairs]

    columns = {
        "map": [label for label, _ in rows],
        "template": [str(row["template"].values) for _, row in rows],
        "fNL ± sigma": with_error("fnl", "sigma"),
    }
    if "scatter" in results:
        columns["fNL ± scatter"] = with_error("fnl", "scatter")
    if results.sizes["template"] > 1:
        columns["fitted together"] = with_error("fnl_marginal", "sigma_marginal")
    subtracted = results.attrs.get("lensing_bias") == "subtract"
    return _table(
        f"Amplitudes{', less the lensing bias' * subtracted}", columns, left=2, maps=len(maps)
    )


def _scan(scan: xr.Dataset, maps: list[str]) -> Table:
    title, parameters = f"Scan of {scan.attrs['template']}", scan.attrs["parameters"]
    if not maps:
        flat = scan[["sigma", "correlation"]].stack(point=parameters)
        columns = {name: [f"{value:g}" for value in flat[name].values] for name in parameters}
        columns["correlation"] = [f"{value:.4f}" for value in flat["correlation"].values]
        return _table(title, columns | {"sigma": [rounded(s, s) for s in flat["sigma"].values]})
    shown = scan.isel(map=slice(_MOST_MAPS))
    peak = shown.isel(abs(shown["fnl"] / shown["sigma"]).argmax(parameters))
    pairs = zip(peak["fnl"].values, peak["sigma"].values, strict=True)
    columns = {
        "map": maps[:_MOST_MAPS],
        **{f"peak at {name}": [f"{value:g}" for value in peak[name].values] for name in parameters},
        "fNL ± sigma": [f"{rounded(v, e)} ± {rounded(e, e)}" for v, e in pairs],
    }
    for name, heading in (
        ("peak_significance", "significance"),
        ("corrected_significance", "after look-elsewhere"),
    ):
        if name in peak:
            columns[heading] = [f"{value:.2f}" for value in peak[name].values]
    return _table(title, columns, maps=len(maps))


def _blind_test(results: xr.Dataset, maps: list[str]) -> Table:
    formats = {
        "chi2": ("chi2", ".1f"),
        "chi2_dof": ("modes", "d"),
        "chi2_probability": ("probability", ".3g"),
        "chi2_probability_simulated": ("by simulations", ".3g"),
    }
    columns = {
        heading: [format(value, spec) for value in results[name].values[:_MOST_MAPS]]
        for name, (heading, spec) in formats.items()
        if name in results
    }
    return _table(
        "Blind test of Gaussianity", {"map": maps[:_MOST_MAPS], **columns}, maps=len(maps)
    )
