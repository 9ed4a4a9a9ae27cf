"""The two tables of arXiv:1904.02599, from the catalog's analyses `paper-*`.

    python benchmarks/paper_tables.py [--folder PATH]

Run again, it resumes from its stores. The exit status is 1 if a mean that the paper prints in bold
is over 3 standard errors from its input, or a scatter over 10 % from its bound.
"""

import argparse
from pathlib import Path

import numpy as np

import xmodal as xm

INPUT = {"equilateral": 300, "tensor": 2000}
ROWS = [
    ("joint", "", None),
    *((label, "_by_triplet", label) for label in ("TTT", "EEE", "TTE", "TEE")),
    ("TTE alone", "_alone", "TTE"),
]
BOLD = {"all": [0, 1, 2, 3, 4], "tte": [3, 5]}
PAPER_MEANS = {
    ("equilateral", "all"): [292, 301, 290, 290, 297, 64.3],
    ("equilateral", "tte"): [123, 1.66, -1.67, 298, 3.75, 295],
    ("tensor", "all"): [2030, 3430, 1670, 2030, 2000, 2090],
    ("tensor", "tte"): [1450, 1510, -234, 2020, -21.7, 2030],
}
PAPER_ERRORS = {
    "equilateral": [
        "53.3 (50.5)",
        "96.5 (89.8)",
        "78.2 (77.3)",
        "65.8 (62.2)",
        "67.1 (65.7)",
        "39.3 (39.3)",
    ],
    "tensor": ["351 (356)", "6520 (6300)", "2220 (2250)", "426 (431)", "715 (706)", "421 (427)"],
}


def rows(group, prefix):
    """The paper's six estimators, shape (row, ...)."""
    arrays = [group[prefix + suffix].isel(template=0) for _, suffix, _ in ROWS]
    return np.array(
        [a.sel(triplet=t) if t else a for a, (_, _, t) in zip(arrays, ROWS, strict=True)]
    )


def print_table(title, columns):
    print(f"\n{title}\n\n| estimator | {' | '.join(columns)} |\n|---|{'---|' * len(columns)}")
    for (name, _, _), *cells in zip(ROWS, *columns.values(), strict=True):
        print(f"| {name} | {' | '.join(map(str, cells))} |")


def means(samples, bold=()):
    """The cells of a column, with its means and their standard errors."""
    mean, error = samples.mean(axis=1), samples.std(axis=1, ddof=1) / samples.shape[1] ** 0.5
    digits = int(error.max() < 3)
    cells = [f"{m:z.{digits}f} ± {e:.{digits}f}" for m, e in zip(mean, error, strict=True)]
    return [f"**{cell}**" if row in bold else cell for row, cell in enumerate(cells)], mean, error


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", type=Path, default=Path("validation"))
    parser.add_argument("--workers", type=int)
    options = parser.parse_args()
    first, second, paired, pulls, ratios = {}, {}, {}, [], []
    for shape, amplitude in INPUT.items():
        names = {case: f"paper-{shape}-{case}" for case in ("gaussian", *BOLD)}
        trees = {
            k: xm.run(v, options.folder / f"{v}.zarr", workers=options.workers)
            for k, v in names.items()
        }
        gaussian, bound = (
            rows(trees["gaussian"]["simulations"], "fnl"),
            rows(trees["gaussian"]["results"], "sigma"),
        )
        scatter = np.sqrt(np.mean(gaussian**2, axis=1))
        digits = int(bound.min() < 100)
        second[shape] = [
            f"{s:.{digits}f} ({b:.{digits}f})" for s, b in zip(scatter, bound, strict=True)
        ]
        second[f"paper, {shape}"] = PAPER_ERRORS[shape]
        ratios.extend(scatter / bound)
        for case, bold in BOLD.items():
            fnl, title = (
                rows(trees[case]["simulations"], "fnl"),
                f"{shape}, {'TTE' if case == 'tte' else 'all'} = {amplitude}",
            )
            first[title], mean, error = means(fnl, bold)
            first[f"paper{' ' * len(first)}"] = PAPER_MEANS[shape, case]
            pulls.extend(((mean - amplitude) / error)[bold])
            paired[title] = means(fnl - gaussian[:, : fnl.shape[1]], bold)[0]
    print_table("Table 1: means of 50 skies", first)
    print_table("Table 2: scatter of 500 Gaussian skies (bound)", second)
    print_table("Table 1, less the Gaussian skies of the same seeds", paired)
    worst_pull, worst_ratio = np.abs(pulls).max(), np.abs(np.subtract(ratios, 1)).max()
    print(f"\nBold means: within {worst_pull:.1f} errors. Scatters: within {worst_ratio:.1%}.")
    return int(worst_pull > 3 or worst_ratio > 0.1)


if __name__ == "__main__":
    raise SystemExit(main())
