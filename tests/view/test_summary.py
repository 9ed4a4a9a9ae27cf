"""The tables of a summary, in every format."""

import csv
import io
import pickle
import re
from html.parser import HTMLParser

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from rich.cells import cell_len

import xmodal as xm
from tests.view.labels import AWKWARD
from xmodal.view.escaping import escape_controls
from xmodal.view.formats import as_csv, as_html, as_latex, as_text
from xmodal.view.result_table import Column, ResultTable, round_to_error
from xmodal.view.summary import print_results


def rows(text):
    return list(csv.DictReader(io.StringIO(text, newline="")))


def one_label(label):
    return ResultTable("t", label, ("map",), (Column("x", "x"),), {"map": [label], "x": [1.0]})


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (434.818, 72.1, "434.8"),
        (-1190.8, 253.2, "-1191"),
        (-0.2, 253.2, "0"),
        (1.23456e-9, 2e-11, "1.2346e-09"),
        (3.14159e12, 1e11, "3.142e+12"),
        (np.nan, 1.0, "-"),
        (1.0, np.nan, "-"),
    ],
)
def test_rounding_follows_the_error(value, error, text):
    assert round_to_error(value, error) == text


def test_csv_holds_every_digit_of_the_store(measured, tmp_path):
    results = measured["results"].to_dataset()
    summary = xm.summary(measured)
    text = summary.to_csv(tmp_path / "fnl.csv")
    assert (tmp_path / "fnl.csv").read_text() == text
    for name, count in (("amplitudes", 4), ("errors", 2), ("triplets", 16), ("gaussianity", 2)):
        exported = rows(summary.to_csv(table=name))
        assert len(exported) == count
        for row in exported:
            place = {d: row.pop(d).lstrip("'") for d in ("map", "template", "triplet") if d in row}
            assert row
            assert all(float(row[key]) == results.sel(place)[key] for key in row)


def test_simulations_and_peaks(measured):
    summary = xm.summary(measured)
    fnl = measured["simulations"]["fnl"].values[:, 0]
    row = rows(summary.to_csv(table="simulations"))[0]
    assert float(row["mean"]) == pytest.approx(fnl.mean())
    assert float(row["mean_error"]) == pytest.approx(fnl.std(ddof=1) / np.sqrt(30))
    scan = rows(summary.to_csv(table="scan:ripple"))
    for peak in rows(summary.to_csv(table="peak:ripple")):
        of_map = [row for row in scan if row["map"] == peak["map"]]
        best = max(of_map, key=lambda row: abs(float(row["fnl"]) / float(row["sigma"])))
        assert (peak["frequency"], peak["fnl"]) == (best["frequency"], best["fnl"])


def test_a_peak_above_all_simulations_is_marked_as_a_bound(measured):
    tree = measured.copy()
    for probability, is_bound in ((1 / 31, True), (2 / 31, False)):
        tree["scans/ripple/peak_probability"] = xr.DataArray([probability, 0.5], dims="map")
        assert ("30 simulations can show no more" in repr(xm.summary(tree))) == is_bound


def test_the_default_table(forecast, blind):
    headings = list(rows(xm.summary(forecast).to_csv())[0])
    assert headings == ["template", "correlation", "sigma", "error"]
    assert "chi2" in rows(xm.summary(blind).to_csv())[0]
    with pytest.raises(xm.InputError, match="did you mean 'errors'"):
        xm.summary(forecast).to_latex(table="error")
    with pytest.raises(xm.InputError, match="expected a store"):
        xm.summary("forecast.zarr")


def test_every_format_shows_the_same_numbers(measured, capsys):
    results = measured["results"].isel(map=1, template=1)
    fnl, sigma = (
        round_to_error(float(results[k]), float(results["sigma"])) for k in ("fnl", "sigma")
    )
    summary = xm.summary(measured)
    print_results(measured)
    for text in (repr(summary), summary._repr_html_(), capsys.readouterr().out):
        assert f"{fnl} ± {sigma}" in text
    assert rf"${fnl} \pm {sigma}$" in summary.to_latex()


@given(st.integers(30, 120), st.integers(1, 28), st.integers(1, 8), st.integers(-12, 12))
def test_text_fits_and_cuts_nothing(width, length, count, exponent):
    columns = tuple(Column(f"x{i}", f"x{i}", error="error") for i in range(count))
    values = {column.key: [-(i + 1.5) * 10.0**exponent] * 2 for i, column in enumerate(columns)}
    values |= {"map": ["a" * length, "天" * (length // 2)], "error": [10.0**exponent] * 2}
    table = ResultTable("t", "title", ("map",), columns, values)
    text = as_text(table, width)
    assert max(map(cell_len, text.splitlines())) <= width
    for labels, numbers in table.formatted_rows():
        assert labels[0] in text
        assert all(text.count(number) == 2 for number in numbers)


@given(st.text(min_size=1) | st.just(AWKWARD))
def test_labels_stay_text_in_html_and_terminals(label):
    class Reader(HTMLParser):
        def handle_starttag(self, tag, _):
            tags.add(tag)

        def handle_data(self, data):
            texts.append(data)

    tags = set()
    texts = []
    Reader().feed(as_html(one_label(label)))
    assert tags == {"table", "caption", "thead", "tbody", "tr", "th", "td"}
    assert texts.count(escape_controls(label)) >= 2
    assert not re.search("[\x00-\x09\x0b-\x1f\x7f-\x9f]", as_text(one_label(label), 80))


@pytest.mark.parametrize("label", ["=1+1", "+1", "-x", "@SUM(A1)", " =1", "\t1", AWKWARD])
def test_csv_holds_no_formula(label):
    assert rows(as_csv(one_label(label))) == [{"map": f"'{label}", "x": "1.0"}]


def test_latex_of_awkward_labels_and_numbers():
    values = {"map": ["[a]_1 & $\\b{}%\n", "x--y"], "x": [2.5e-9, np.nan], "e": [1e-10, np.nan]}
    table = ResultTable("t", "one\ntwo", ("map",), (Column("x", "fNL", error="e"),), values)
    assert as_latex(table).splitlines() == [
        r"% one\ntwo",
        r"\begin{tabular}{lr}",
        r"\hline",
        r"map & $f_\mathrm{NL}$ \\",
        r"\hline",
        r"{[}a]\_1 \& \$\textbackslash{}b\{\}\%\textbackslash{}n & "
        r"$2.500 \times 10^{-9} \pm 1.00 \times 10^{-10}$ \\",
        r"x-{}-y & -- \\",
        r"\hline",
        r"\end{tabular}",
    ]


def test_a_store_shows_its_summary_and_stays_a_plain_tree(forecast, folder):
    opened = xm.open_store(folder / "forecast.zarr")
    assert type(opened) is type(forecast) is xr.DataTree
    for tree in (forecast, opened, pickle.loads(pickle.dumps(opened))):
        assert xm.summary(tree)._repr_html_() in tree._repr_html_()
    del opened["results"]
    assert "Predicted errors" not in opened._repr_html_()
