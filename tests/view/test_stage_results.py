"""Tables and plots of the stages' results show what those of a store do, or say what they need."""

import csv
import html
import io

import dask
import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure

import xmodal as xm
from tests import skies
from tests.view.labels import AWKWARD

PAIR = ["squeezed", AWKWARD]


@pytest.fixture(scope="module")
def stages(measured):
    """What the stages give for the maps and the simulations of the store `measured`."""
    given = {name: measured[name].to_dataset() for name in ("basis", "templates")}
    given["beta"] = measured["data"].to_dataset()[["beta"]]
    given["maps"] = xm.estimate(given["beta"], given["templates"])
    given["simulations"] = xm.estimate(measured["simulations"], given["templates"])
    given["test"] = xm.gaussianity(given["beta"], given["basis"]).compute()
    given["fit"] = xm.fit(measured, PAIR)
    given["fit by triplet"] = xm.fit(measured, "squeezed", by_triplet=True)
    return given


@pytest.fixture(scope="module")
def many(stages):
    """Amplitudes of 400 simulations at two frequencies, joined and labelled as a user might."""
    rng = np.random.default_rng(1)
    base = stages["simulations"].isel(sim=np.arange(400) % 30).assign_coords(sim=range(400))
    noise = xr.DataArray(rng.normal(size=(2, 400, 2)), dims=("frequency", "sim", "template"))
    channels = [base.assign(fnl=base["fnl"] + base["error"] * channel) for channel in noise]
    joined = xr.concat(channels, "frequency", data_vars="all").transpose("template", "sim", ...)
    return joined.assign_coords(
        frequency=[100, 143], seed=("sim", np.arange(400) + 7), field1=("triplet", list("TTTE"))
    )


def rows(results, table=None):
    return list(csv.DictReader(io.StringIO(xm.summary(results).to_csv(table=table))))


def column(table, key):
    return np.array([float(row[key]) for row in table])


def draw(name, results, **options):
    ax = Figure().add_subplot(projection="3d" if name == "bispectrum_3d" else None)
    return getattr(xm.plot, name)(results, ax=ax, **options)


def drawn_numbers(ax):
    """Return all the positions and values in a plot, as one array."""
    arrays = [np.array(line.get_data(), float) for line in ax.lines]
    arrays += [
        patch.get_patch_transform().transform(patch.get_path().vertices) for patch in ax.patches
    ]
    for collection in ax.collections:
        if collection.get_array() is not None:
            arrays.append(np.ma.filled(collection.get_array(), np.nan))
        else:
            arrays += [path.vertices for path in collection.get_paths()]
            arrays.append(collection.get_offsets())
    return np.concatenate([np.ravel(array) for array in arrays])


@pytest.mark.parametrize("table", ["amplitudes", "errors", "simulations", "triplets"])
def test_tables_are_those_of_the_store(measured, stages, table):
    expected = xm.summary(measured).to_latex(table=table).splitlines()[1:]
    for results in (
        [stages["simulations"], stages["maps"]],
        [measured["results"], measured["simulations"]],
    ):
        assert xm.summary(results).to_latex(table=table).splitlines()[1:] == expected


@pytest.mark.parametrize(
    ("name", "given", "options"),
    [
        ("distribution", ["maps", "simulations"], {"map": 1, "template": 1}),
        ("contours", ["templates", "maps", "simulations"], {"map": 1, "templates": (1, 0)}),
        ("triplets", ["maps"], {"map": 1, "template": 1}),
        ("modes", ["test", "maps", "templates"], {"map": 1, "template": 1}),
        ("convergence", ["basis", "templates"], {}),
        ("significance", ["beta", "basis"], {"map": 1, "width": 6}),
        ("bispectrum_slice", ["beta", "basis"], {"map": 1}),
    ],
)
def test_plots_are_those_of_the_store_in_any_order_of_dimensions(
    measured, stages, name, given, options
):
    results = [
        stages[key] if key in ("basis", "templates") else stages[key].transpose() for key in given
    ]
    expected = drawn_numbers(draw(name, measured, **options))
    np.testing.assert_allclose(drawn_numbers(draw(name, results, **options)), expected, rtol=1e-7)


@pytest.mark.parametrize("name", ["triplets", "modes", "power"])
def test_templates_and_a_basis_make_a_forecast(forecast, name):
    given = [forecast["templates"].to_dataset(), forecast["basis"].to_dataset()]
    expected = drawn_numbers(draw(name, forecast))
    np.testing.assert_allclose(drawn_numbers(draw(name, given)), expected)
    assert rows(given) == rows(forecast)


def test_a_joint_fit_is_shown_as_one(measured, stages):
    assert "Amplitudes, templates fitted together" in repr(xm.summary(stages["fit"]))
    marginal = measured["results"]["fnl_marginal"].values.ravel()
    np.testing.assert_allclose(column(rows(stages["fit"]), "fnl"), marginal)
    regions = [draw("contours", source, map=1).patches[0] for source in (stages["fit"], measured)]
    np.testing.assert_allclose(regions[0].get_xy(), regions[1].get_xy())


def test_a_fit_by_triplet_keeps_its_triplets(stages):
    fit = stages["fit by triplet"]
    np.testing.assert_allclose(column(rows(fit), "fnl_by_triplet"), fit["fnl"].values.ravel())
    (series,) = draw("triplets", fit, map=1).containers
    np.testing.assert_allclose(np.array(series[0].get_ydata(), float), fit["fnl"].values[1, 0])
    assert {row["triplet"] for row in rows(fit.sel(triplet="TTE"))} == {"TTE"}


def test_many_simulations_are_summarised_for_each_frequency(many):
    table = rows(many, "simulations")
    assert [row["frequency"] for row in table] == ["100", "100", "143", "143"]
    fnl = many["fnl"].transpose("frequency", "template", "sim").values.reshape(4, 400)
    np.testing.assert_allclose(column(table, "mean"), fnl.mean(axis=1))
    np.testing.assert_allclose(column(table, "mean_error"), fnl.std(axis=1, ddof=1) / 20)
    assert len(repr(xm.summary(many)).splitlines()) < 25

    exported = rows(many, "amplitudes")
    assert len(exported) == 1600
    last = exported[-2]
    place = {"sim": int(last["sim"]), "frequency": int(last["frequency"]), "template": "squeezed"}
    assert float(last["fnl"]) == many["fnl"].sel(place)


def test_a_distribution_has_the_simulations_of_one_frequency_and_no_map(many):
    ax = draw("distribution", many, map=1)
    (gaussian,) = ax.lines
    mean = many["fnl"].sel(frequency=143, template="squeezed").mean()
    assert gaussian.get_xdata().mean() == pytest.approx(float(mean))
    assert sum(bar.get_height() for bar in ax.patches) == 400
    assert ax.get_title() == "frequency = 143"


def test_only_a_long_dimension_is_taken_for_a_sample(many):
    renamed = many.rename(sim="realisation")
    assert "along realisation, taken to be independent (400)" in repr(xm.summary(renamed))
    assert "independent (" not in repr(xm.summary(renamed.isel(realisation=slice(5))))


def test_skies_with_different_errors_are_not_pooled(stages):
    one = stages["simulations"]
    joined = xr.concat([one, 2 * one], "sim", data_vars="all")
    assert "Simulations" not in repr(xm.summary(joined))
    np.testing.assert_allclose(column(rows(joined), "error"), joined["error"].values.ravel())
    with pytest.raises(xm.InputError, match="share their errors"):
        draw("distribution", joined)


def test_a_selection_keeps_its_labels(many):
    one = many.sel(frequency=143, sim=3, template="squeezed", triplet="TTE")
    (row,) = rows(one)
    assert (row["frequency"], row["sim"], row["seed"]) == ("143", "3", "10")
    assert float(row["fnl"]) == one["fnl"] and "field1" not in row
    ax = draw("triplets", one)
    assert "frequency = 143" in ax.get_title() and "sim = 3" in ax.get_title()
    assert list(ax.containers[1][0].get_ydata()) == [one["fnl_alone"].item()]


def test_a_mean_says_that_its_errors_are_those_of_one_sky(stages):
    mean = stages["simulations"].mean("sim")
    assert "those of one sky" in repr(xm.summary(mean))
    assert draw("triplets", mean).get_title() == "errors of one sky"
    (row,) = rows(stages["test"].mean("map"))
    assert float(row["chi2"]) == stages["test"]["chi2"].mean()
    assert "Blind test" in repr(xm.summary(stages["test"].mean("map")))


def test_one_simulation_can_stand_as_the_map(stages):
    simulations = stages["simulations"]
    ax = draw("distribution", [simulations.isel(sim=4), simulations])
    assert ax.lines[1].get_xdata()[0] == simulations["fnl"].values[4, 0]
    assert sum(bar.get_height() for bar in ax.patches) == 30


def test_triplets_that_are_chosen_by_a_coordinate(many):
    one = many.isel(frequency=0, sim=0)
    chosen = one.where(one["field1"] == "T", drop=True)
    assert rows(chosen) == rows(one)
    assert len(rows(chosen, "triplets")) == 6


def test_the_blind_test_of_many_skies(measured):
    test = xm.gaussianity(measured["simulations"], measured["basis"]).compute()
    (row,) = rows(test, "mean-gaussianity")
    assert float(row["mean_chi2"]) == pytest.approx(float(test["chi2"].mean()))
    assert float(row["unlikely_share"]) == (test["chi2_probability"] < 0.05).mean()
    test["chi2_probability"][:] = np.nan
    assert rows(test, "mean-gaussianity")[0]["unlikely_share"] == ""


def test_parameters_along_the_templates_make_a_scan(stages):
    points = stages["maps"].isel(template=[0, 0, 0, 0, 1])
    points = points.assign(error=points["error"] * [1, 2, 4, 8, 1]).assign_coords(
        template=["wave (a)", "wave (b)", "wave (c)", "wave (d)", "other"],
        mu=("template", [2, 2, 1, 1, np.nan]),
        phase=("template", [0, 1, 0, 1, np.nan]),
    )
    ratio = (points["fnl"] / points["error"]).values[1]
    (mesh,) = draw("scan", points, map=1).collections
    np.testing.assert_allclose(mesh.get_array(), ratio[[[2, 0], [3, 1]]])
    curve = points.isel(template=[0, 2]).swap_dims(template="mu")
    drawn = draw("scan", curve, template="wave", map=1).lines[0].get_data()
    np.testing.assert_allclose(drawn, [[1, 2], ratio[[2, 0]]])


def test_labels_of_any_type_are_shown_as_text(many):
    few = many.isel(sim=[0, 1]).rename(frequency=AWKWARD)
    page = xm.summary(few.assign_coords({AWKWARD: [AWKWARD, "b"]}))._repr_html_()
    assert html.escape(AWKWARD) in page and "<i>" not in page
    stacked = few.stack(sky=[AWKWARD, "sim"]).assign_coords(day=np.datetime64("2020-01-02"))
    row = rows(stacked)[-1]
    assert (row["sky"], row["day"][:10]) == ("(143, 1)", "2020-01-02")


def test_a_reconstruction_along_any_dimension(measured):
    beta = measured["simulations"]["beta"].isel(sim=[5, 6])
    basis = measured["basis"].to_dataset()
    of_array = draw("bispectrum_slice", xm.reconstruct(beta, basis), map=1, spectra=basis)
    of_beta = draw("bispectrum_slice", [beta, basis], map=1)
    assert of_array.get_title() == of_beta.get_title() and "sim = 6" in of_beta.get_title()
    np.testing.assert_allclose(drawn_numbers(of_array), drawn_numbers(of_beta), atol=1e-10)


def test_lazy_results_are_computed_in_one_graph(tmp_path):
    def counting_scheduler(graph, keys, **options):
        graphs.append(graph)
        return dask.get(graph, keys, **options)

    graphs = []
    analysis = skies.analysis(tmp_path, ranges=((2, 12),))
    spectra = xm.load_spectra(analysis)
    basis = xm.make_basis(spectra, kind="legendre", size=2)
    templates = xm.project(xm.load_templates(analysis), basis)
    beta = xm.measure(xm.simulate(basis, 3, seed=1), basis)
    results = [xm.estimate(beta, templates), xm.gaussianity(beta, basis)]

    with dask.config.set(scheduler=counting_scheduler):
        assert "Simulations (3)" in repr(xm.summary(results))
        assert len(graphs) == 1
        assert len(draw("modes", [*results, templates]).lines) == 2
        assert len(graphs) == 2


@pytest.mark.parametrize(
    ("name", "given", "message"),
    [
        ("distribution", ["maps"], "needs the amplitudes of simulations"),
        ("distribution", ["test"], "needs one amplitude for each template"),
        ("distribution", ["fit", "simulations"], "same triplet|same templates"),
        ("contours", ["maps"], "needs the covariance"),
        ("triplets", ["fit"], "by_triplet=True"),
        ("triplets", ["maps", "fit"], "two of these results have fnl"),
        ("cuts", ["maps"], "whole store"),
        ("scan", ["maps"], "dimension of a parameter"),
        ("modes", ["maps"], "result of gaussianity"),
        ("power", ["beta"], "load_spectra"),
        ("convergence", ["templates"], "project and make_basis"),
        ("significance", ["beta"], "measure and make_basis"),
        ("bispectrum_3d", ["basis"], "measure and make_basis"),
    ],
)
def test_what_a_plot_lacks_is_named(stages, name, given, message):
    with pytest.raises(xm.InputError, match=message):
        draw(name, [stages[key] for key in given])


def test_results_that_do_not_belong_together_are_refused(stages, blind):
    maps = stages["maps"]
    test = stages["test"]
    templates = stages["templates"]
    cases = [
        ([maps.isel(map=[1, 0]), test], "not of the same skies"),
        ([maps.isel(map=0), test.isel(map=1)], "not of the same skies"),
        ([maps.mean("map"), test], "not of the same skies"),
        ([maps, 2 * stages["simulations"]], "with the same templates"),
        ([maps, templates.assign(correlation=templates["correlation"] / 2)], "these templates"),
        ([test, blind["basis"]], "same basis"),
        (maps["fnl"], "all its variables"),
        (maps.mean(), "only over skies"),
        (maps.isel(map=[]), "empty"),
        (stages["beta"], "a summary needs"),
        ([], "expected a store"),
    ]
    for results, message in cases:
        with pytest.raises(xm.InputError, match=message):
            xm.summary(results)
    with pytest.raises(xm.InputError, match="do not give the errors"):
        draw("contours", [maps, templates.assign(response=2 * templates["response"])])


def test_a_map_cannot_be_chosen_along_two_dimensions(many):
    assert draw("triplets", many).get_title() in (
        "sim = 0, frequency = 100",
        "frequency = 100, sim = 0",
    )
    with pytest.raises(xm.InputError, match=r"select from the results with \.sel"):
        draw("triplets", many, map=1)
