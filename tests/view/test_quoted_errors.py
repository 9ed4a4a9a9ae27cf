"""Every table, export and plot quotes the store's `error`, for skies that contradict σ."""

import csv
import io

import numpy as np
import pytest
from matplotlib.figure import Figure

import xmodal as xm
from tests import skies
from tests.view.conftest import reduced, ripple, run
from xmodal.view.result_table import round_to_error
from xmodal.view.tables import tables_of

pytestmark = pytest.mark.filterwarnings("ignore::xmodal.ResultWarning")

TITLES = {"larger": "no smaller than the simul", "simulations": "errors from the simulations"}


@pytest.fixture(scope="module", params=list(TITLES))
def loud(request, folder):
    """A store whose simulations have 1.6 times the stated power, and so twice the scatter."""
    alms = [skies.gaussian_alm(1.6 * skies.smooth_covariance(24), 100 + i) for i in range(24)]
    simulations = {"alms": alms, "units": "uK", "errors": request.param == "simulations"}
    templates = {
        "squeezed": reduced(skies.squeezed),
        "wavy": reduced(skies.wavy),
        "ripple": reduced(ripple, frequency=[0.0, 0.1]),
    }
    tables = {"templates": templates, "simulations": simulations, "cuts": {"fields": ["T"]}}
    tree = run(folder, request.param, 1, **tables)
    assert tree["results"].attrs["error_rule"] == request.param
    assert (tree["results"]["error"] > 1.3 * tree["results"]["sigma"]).all()
    return tree


def draw(name, tree):
    ax = getattr(xm.plot, name)(tree, ax=Figure().add_subplot())
    assert TITLES[tree["results"].attrs["error_rule"]] in ax.get_title()
    return ax


def half_lengths(container):
    return np.ptp(np.array(container[2][0].get_segments())[:, :, 1], axis=1) / 2


@pytest.mark.parametrize(
    ("table", "group", "suffixes"),
    [
        ("errors", "results", ["", "_marginal"]),
        ("amplitudes", "results", ["", "_marginal"]),
        ("triplets", "results", ["_by_triplet", "_alone"]),
        ("cuts", "cuts", ["", "_shift"]),
        ("scan:ripple", "scans/ripple", [""]),
    ],
)
def test_tables_show_the_error_and_exports_keep_sigma(loud, table, group, suffixes):
    summary = xm.summary(loud)
    latex = summary.to_latex(table=table)
    row = next(csv.DictReader(io.StringIO(summary.to_csv(table=table))))
    assert TITLES[loud["results"].attrs["error_rule"]] in latex
    for suffix in suffixes:
        for key in (f"error{suffix}", f"sigma{suffix}"):
            assert float(row[key]) == loud[group][key].values.flat[0]
        assert row[f"quote{suffix}"] == "scatter"
        error = float(row[f"error{suffix}"])
        assert round_to_error(error, error).partition("e")[0] in latex


def test_the_budget_adds_up_and_is_displayed_only_if_it_matters(loud, measured):
    (budget,) = [table for table in tables_of(loud) if table.name == "budget"]
    sources = [budget.values[key] for key in ("gaussian", "excess scatter", "finite simulations")]
    np.testing.assert_allclose(np.linalg.norm(sources, axis=0), loud["results"]["error"])
    assert "Error budget" in repr(xm.summary(loud))
    assert "Error budget" not in repr(xm.summary(measured))
    assert "gaussian" in xm.summary(measured).to_csv(table="budget")


def test_error_bars_and_curves_have_the_stores_error(loud):
    results = loud["results"].isel(template=0, map=0)
    for bars, suffix in zip(
        draw("triplets", loud).containers, ("by_triplet", "alone"), strict=True
    ):
        np.testing.assert_allclose(half_lengths(bars), results[f"error_{suffix}"])
    for bars, key in zip(draw("cuts", loud).containers, ("error", "error_shift"), strict=True):
        np.testing.assert_allclose(half_lengths(bars), loud["cuts"][key].isel(template=0))
    x, y = draw("distribution", loud).lines[0].get_data()
    assert np.cov(x, aweights=y, ddof=0) == pytest.approx(float(results["error"]) ** 2, rel=1e-2)
    scan = loud["scans/ripple"].isel(map=0)
    np.testing.assert_allclose(draw("scan", loud).lines[0].get_ydata(), scan["fnl"] / scan["error"])


def test_contours_have_the_covariance_of_the_simulations(loud):
    precision = np.linalg.inv(np.cov(loud["simulations"]["fnl_marginal"].values.T))
    for patch, chi2 in zip(draw("contours", loud).patches, (5.991, 2.279), strict=True):
        offset = patch.get_xy() - loud["results"]["fnl_marginal"].values[0]
        np.testing.assert_allclose(((offset @ precision) * offset).sum(axis=1), chi2, rtol=1e-3)
