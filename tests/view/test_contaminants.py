"""Tables and plots of runs with contaminants."""

import csv
import io

import numpy as np
import pytest
import xarray as xr
from cobaya.model import get_model
from matplotlib.figure import Figure

import xmodal as xm
from tests.view.conftest import run
from tests.view.labels import AWKWARD
from xmodal.cli.documents import results_document
from xmodal.stages.fit import stored_templates
from xmodal.stages.score_model import linear_model
from xmodal.view.report import render_report
from xmodal.view.scatter import expected_scatter
from xmodal.view.tables import tables_of

CUBED_TEMPERATURE = 2.7255e6**3
CMB = {"fields": {"T": {"lmax": 32}, "E": {"lmax": 32}}, "theory": {"cosmology": "planck2018"}}
AWKWARD_IN_CSV = f"'{AWKWARD}"  # so that no spreadsheet takes it for a formula
FREE_SOURCES = {"sources": {"shape": "point-sources", "error": "free"}}


def frame(results, name):
    """The columns of an exported table, as arrays of numbers or else of text."""
    rows = list(csv.DictReader(io.StringIO(xm.summary(results).to_csv(table=name), newline="")))
    columns = {}
    for key in rows[0]:
        try:
            columns[key] = np.array([float(row[key] or "nan") for row in rows])
        except ValueError:
            columns[key] = np.array([row[key] for row in rows])
    return columns


def titles(results):
    return {table.name: table.title for table in xm.summary(results)._displayed_tables()}


def curve_width(ax):
    x, y = ax.lines[0].get_data()
    return np.cov(x, aweights=y, ddof=0) ** 0.5


def new_axes():
    return Figure().add_subplot()


@pytest.mark.parametrize(
    ("name", "group", "suffix", "dims"),
    [
        ("amplitudes", "results", "", ["map", "template"]),
        ("amplitudes", "results", "_marginal", ["map", "template"]),
        ("triplets", "results", "_alone", ["map", "template", "triplet"]),
        ("triplets", "results", "_by_triplet", ["map", "template", "triplet"]),
        ("cuts", "cuts", "", ["map", "template", "cut"]),
        ("scan:ripple", "scans/ripple", "", ["map", "frequency"]),
    ],
)
def test_raw_and_corrected_amplitudes_stand_side_by_side(contaminated, name, group, suffix, dims):
    (table,) = [table for table in tables_of(contaminated) if table.name == name]
    keys = [column.key for column in table.columns]
    assert keys[keys.index(f"fnl{suffix}") - 1] == f"fnl_raw{suffix}"
    assert ", less the error and " in table.title
    for key in (f"fnl{suffix}", f"fnl_raw{suffix}"):
        stored = contaminated[group].dataset[key].transpose(*dims)
        np.testing.assert_array_equal(table.values[key], stored.values.ravel())


@pytest.mark.parametrize("name", ["amplitudes", "triplets", "cuts", "simulations", "peak:ripple"])
def test_contaminants_move_no_column_of_an_export(contaminated, measured, name):
    plain = list(frame(measured, name))
    assert list(frame(contaminated, name))[: len(plain)] == plain
    assert "fnl_raw" not in plain


@pytest.mark.parametrize(
    ("ending", "name", "suffix", "estimator"),
    [
        ("", "amplitudes", "", None),
        (":together", "amplitudes", "_marginal", None),
        (":triplets", "triplets", "_alone", "alone"),
        (":triplets", "triplets", "_by_triplet", "all free"),
        (":cuts", "cuts", "", None),
        (":scan:ripple", "scan:ripple", "", None),
    ],
)
def test_the_biases_and_the_budget_explain_each_table(
    contaminated, ending, name, suffix, estimator
):
    amplitudes = frame(contaminated, name)
    biases = frame(contaminated, f"biases{ending}")
    budget = frame(contaminated, f"budget{ending}")
    rows = biases["estimator"] == estimator if estimator else slice(None)
    removed = amplitudes[f"fnl_raw{suffix}"] - amplitudes[f"fnl{suffix}"]
    total = biases["bias:error"] + biases[f"bias:{AWKWARD}"]
    np.testing.assert_allclose(total[rows], removed.reshape(2, -1).mean(axis=0), rtol=1e-8)
    np.testing.assert_allclose(biases["bias"], total)
    lines = [budget[key] for key in ("gaussian", "budget:error", AWKWARD_IN_CSV)]
    errors = amplitudes[f"error{suffix}"].reshape(2, -1)[0]
    np.testing.assert_allclose(np.linalg.norm(lines, axis=0)[rows], errors)


def test_the_budget_is_exported_as_its_sources_and_then_the_error(contaminated):
    sources = contaminated["results"]["source"].values.tolist()
    renamed = {"error": "budget:error", AWKWARD: AWKWARD_IN_CSV}
    keys = [renamed.get(source, source) for source in sources]
    assert list(frame(contaminated, "budget")) == ["template", *keys, "error"]


def test_only_a_run_with_contaminants_displays_their_tables(contaminated, measured):
    plain = ["errors", "simulations", "amplitudes", "cuts", "peak:ripple", "gaussianity"]
    assert list(titles(measured)) == plain
    added = {"biases", "budget", "fields", "contaminants", "point-sources"}
    assert set(titles(contaminated)) == {*plain, *added}
    assert "means over the maps" in titles(contaminated)["biases"]
    assert added < results_document(contaminated, "store")["tables"].keys()


def test_contaminants_have_their_amplitudes_symbols_and_units(contaminated):
    results = contaminated["results"].dataset
    found = frame(contaminated, "contaminants")
    np.testing.assert_array_equal(
        found["contaminant_amplitude"], results["contaminant_amplitude"].values.ravel()
    )
    latex = xm.summary(contaminated).to_latex(table="contaminants")
    assert r"error & stated & $A$ & $0.5$ & $0.2$" in latex
    assert r"free & $A_\mathrm{ps}$ [$\mu\mathrm{K}^3$]" in latex
    fitted = results["contaminant_amplitude"].sel(contaminant=AWKWARD)
    in_plancks_units = frame(contaminated, "point-sources")["b_ps"]
    np.testing.assert_allclose(in_plancks_units * CUBED_TEMPERATURE, fitted)


@pytest.mark.parametrize("maps", [0, 1])
def test_point_sources_are_quoted_in_plancks_units(tmp_path, maps):
    sources = {"shape": "point-sources"}
    contaminants = {"radio": sources | {"amplitude": 2.0246e-10}}
    tables = {"templates": {"ps": sources}, "contaminants": contaminants, "ranges": ((2, 24),) * 2}
    tree = run(tmp_path, "sources", maps, **tables)
    found = frame(tree, "point-sources")
    assert found["entry"].tolist() == ["templates.ps", "contaminants.radio"]
    fit = tree["results"].dataset
    expected = [fit["fnl"].item() / CUBED_TEMPERATURE if maps else np.nan, 1e-29]
    np.testing.assert_allclose(found["b_ps"], expected, rtol=1e-4)
    np.testing.assert_allclose(found["b_ps_error"], [fit["error"].item() / CUBED_TEMPERATURE, 0])
    assert 'run with cuts.fields = ["T", "E"]' in titles(tree)["fields"]


def test_the_table_by_field_has_the_cuts_and_then_the_whole(contaminated):
    found = frame(contaminated, "fields")
    assert found["fields"].tolist() == ["T", "T", "E", "E", "T+E", "T+E"] * 2
    cuts = contaminated["cuts"].to_dataset().sel(cut=["fields=T", "fields=E", "fields=TE"])
    for key in ("fnl_raw", "sigma", "fnl", "error"):
        expected = cuts[key].broadcast_like(cuts["fnl"]).transpose("map", "cut", "template")
        np.testing.assert_allclose(found[key], expected.values.ravel(), rtol=1e-9)
    assert "cuts.fields" not in titles(contaminated)["fields"]
    assert "corrected $A$" in xm.summary(contaminated).to_latex(table="fields")


def test_the_table_by_field_says_which_cuts_it_lacks(measured):
    latex = xm.summary(measured).to_latex(table="fields")
    assert 'cuts.fields = ["T", "E"]' in latex and "corrected" not in latex
    assert set(frame(measured, "fields")["fields"]) == {"T", "T+E"}


@pytest.mark.parametrize(
    ("row", "label", "rival"), [(0, "squeezed", "error"), (1, "wavy", "sigma")]
)
def test_the_curve_has_the_scatter_of_simulations_and_not_error_or_sigma(
    contaminated, row, label, rival
):
    joint = xm.fit(contaminated, [label, AWKWARD]).sel(template=label)
    result = contaminated["results"].dataset.sel(template=label)
    width = joint["sigma"].item()
    assert result[rival].item() != pytest.approx(width, rel=0.1)
    ax = xm.plot.distribution(contaminated, template=label, ax=new_axes())
    assert curve_width(ax) == pytest.approx(width, rel=2e-3)
    marked = [line.get_xdata()[0] for line in ax.lines[1:]]
    assert marked == [result["fnl"][0], result["fnl_raw"][0]]
    ratio = frame(contaminated, "simulations")["scatter_over_expected"][row]
    assert ratio == pytest.approx(result["scatter"].item() / width)


def test_the_contours_have_the_free_contaminant_marginalised(contaminated):
    errors = contaminated["results"]["error_marginal"].values
    of_stages = [xm.estimate(contaminated["data"], contaminated["templates"])]
    for results in (contaminated, [*of_stages, contaminated["templates"]]):
        outline = xm.plot.contours(results, ax=new_axes()).patches[0].get_xy()
        np.testing.assert_allclose(np.ptp(outline, axis=0) / 2, 5.991**0.5 * errors, rtol=1e-3)


def test_the_convergence_of_a_free_contaminant_is_marked_as_such(contaminated):
    lines = xm.plot.convergence(contaminated, ax=new_axes()).lines
    assert [line.get_label().endswith("(contaminant)") for line in lines] == [False, False, True]


def test_a_free_contaminant_without_templates_gives_no_empty_table(tmp_path):
    tables = {"basis": {"kind": "legendre", "size": 3}, "simulations": {"count": 2}}
    tree = run(tmp_path, "alone", 1, templates={}, contaminants=FREE_SOURCES, **tables)
    assert [table.name for table in tables_of(tree)] == [
        "contaminants",
        "point-sources",
        "gaussianity",
    ]
    assert xm.plot.modes(tree, ax=new_axes()).lines
    for plot in (xm.plot.distribution, xm.plot.triplets, xm.plot.contours):
        with pytest.raises(xm.InputError, match="needs templates"):
            plot(tree, ax=new_axes())
    with pytest.raises(xm.InputError, match="has no template"):
        xm.compare(tree, tree)


def test_the_results_of_the_stages_have_the_tables_of_the_store(contaminated):
    templates = contaminated["templates"]
    estimated = xm.estimate(contaminated["data"], templates)
    for name in ("biases", "budget", "contaminants", "triplets", "biases:triplets"):
        stored = frame(contaminated, name)
        for key, values in frame(estimated, name).items():
            if values.dtype.kind == "f":
                np.testing.assert_allclose(values, stored[key], rtol=1e-8, err_msg=key)
    assert titles(estimated)["amplitudes"] == titles(contaminated)["amplitudes"]
    assert "means over the maps" in titles(estimated.isel(map=0))["biases"]
    assert "biases" in titles(xm.fit(contaminated, ["squeezed", "wavy"]))
    assert "biases:triplets" in titles(xm.fit(contaminated, "squeezed", by_triplet=True))
    forecast = frame(templates, "contaminants")
    np.testing.assert_array_equal(forecast["contaminant_amplitude"], [0.5, np.nan])
    with pytest.raises(xm.InputError, match="must have the same contaminants"):
        xm.summary(estimated.isel(contaminant=0))


def test_no_title_says_that_a_stated_bias_is_subtracted_from_simulations(contaminated):
    simulated = xm.estimate(contaminated["simulations"], contaminated["templates"])
    for results in (simulated.isel(sim=[0, 1]), simulated.mean("sim", keep_attrs=True)):
        assert titles(results)["amplitudes"] == f"Amplitudes, less the {AWKWARD} bias"
        assert "subtracted only from data" in titles(results)["biases"]


def test_skies_may_lie_along_a_dimension_called_contaminant(measured):
    results = xm.estimate(measured["data"], measured["templates"]).rename(map="contaminant")
    assert "contaminant" in frame(results, "amplitudes")


def test_a_store_without_raw_amplitudes_still_says_that_lensing_is_subtracted(measured):
    tree = measured.copy()
    results = tree["results"].to_dataset()
    raw = [name for name in results if name.startswith("fnl_raw")]
    tree["results"] = results.drop_vars(raw).assign_attrs(lensing_bias="subtract")
    assert titles(tree)["amplitudes"] == "Amplitudes, less the lensing bias"
    assert "raw" not in repr(xm.summary(tree))


@pytest.mark.validation
def test_the_report_draws_every_plot(contaminated):
    page = render_report(contaminated, "title")
    assert "Not drawn" not in page and "A raw amplitude" in page and "<i>" not in page


def cmb_run(store, **tables):
    alms = xm.simulate(xm.load_spectra(CMB), 13, seed=2).values
    data = {"alms": [alms[0]], "units": "uK"}
    if tables.get("simulations", {}).get("alms"):
        tables["simulations"] |= {"alms": list(alms[1:]), "units": "uK"}
    analysis = {**CMB, "templates": {"local": {}}, "data": data, **tables}
    return xm.run(analysis, store, workers=1, progress=False)


@pytest.mark.validation
@pytest.mark.parametrize("lensing", [None, 0.0, 30.0, "free"])
@pytest.mark.parametrize(
    "simulations", [{"count": 12}, {"alms": True}, {"alms": True, "errors": True}]
)
def test_the_expected_scatter_is_that_by_which_a_run_tests_sigma(tmp_path, lensing, simulations):
    contaminants = FREE_SOURCES | ({} if lensing is None else {"lensing": {"error": lensing}})
    tree = cmb_run(tmp_path / "store", contaminants=contaminants, simulations=dict(simulations))
    model = linear_model(stored_templates(tree))
    variances = model.variances(model.standard_fit(""))
    expected = variances.marginalised + variances.lensing * ("alms" in simulations)
    count = tree["results"].attrs["linear_term_simulations"]
    expected += variances.marginalised * (3 / count if count else 0)
    np.testing.assert_allclose(expected_scatter(tree) ** 2, expected[:1], rtol=1e-10)


@pytest.mark.validation
def test_no_amplitude_is_called_corrected_while_lensing_is_only_reported(tmp_path):
    for name, contaminants in (("plain", {}), ("sources", FREE_SOURCES)):
        tree = cmb_run(tmp_path / name, contaminants=contaminants, cuts={"fields": ["T", "E"]})
        latex = xm.summary(tree).to_latex(table="fields")
        assert "corrected" not in latex and "lensing bias, not subtracted" in latex
        found = frame(tree, "fields")["lensing_bias"]
        expected = xr.concat([*tree["cuts"]["lensing_bias"][:, 0]], "cut")
        np.testing.assert_array_equal(found[:2], expected)
    assert "but not that of lensing" in titles(tree)["amplitudes"]


@pytest.mark.validation
def test_the_likelihood_shows_its_contaminants_and_cobaya_removes_them(tmp_path):
    constant = {"constant": {"amplitude": 3000, "error": 1000}, "lensing": {}}
    tables = {"contaminants": FREE_SOURCES | constant, "basis": {"kind": "primordial", "size": 8}}
    tree = cmb_run(tmp_path / "store", templates={"equilateral": {}}, **tables)
    likelihood = xm.likelihood(tree)
    page = likelihood._repr_html_()
    for text in ("less the sources, constant and lensing biases", ">raw<", "Biases", "budget"):
        assert text in page

    likelihood.save(tmp_path / "saved.npz")
    result = tree["results"].dataset.squeeze()
    assert abs(result["fnl"] - result["fnl_raw"]) > 0.5 * result["error"]
    for source in ("store", "saved.npz"):
        options = {"source": str(tmp_path / source), "shape": "equilateral"}
        prior = {"fnl": {"prior": [-1e5, 1e5]}}
        model = get_model({"likelihood": {"xmodal.cobaya.Bispectrum": options}, "params": prior})
        grid = [-2000.0, 0.0, 2000.0]
        loglikes = [model.loglike({"fnl": fnl}, return_derived=False) for fnl in grid]
        curvature, slope, _ = np.polyfit(grid, loglikes, 2)
        found = [-slope / (2 * curvature), (-2 * curvature) ** -0.5]
        expected = [result["fnl"], result["error"]]
        np.testing.assert_allclose(found, expected, atol=0.01 * result["error"].item())
