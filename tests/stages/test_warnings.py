"""What a user is told when a number may be wrong, and that clean input draws nothing."""

import warnings

import healpy as hp
import numpy as np
import pytest
import xarray as xr

import xmodal as xm
from tests import quadratic, skies
from xmodal.cli import main

NSIDE, LMAX, BAND, NOISE = 32, 64, 95, 200.0
ELL = np.arange(BAND + 1)
Z = hp.pix2vec(NSIDE, np.arange(12 * NSIDE**2))[2]
HITS = 1 + 8 * Z**2
QUICK = {"response_rounds": 2, "linear_term": False}


def observed(seed, hits=1.0, level=NOISE):
    sky = hp.alm2map(quadratic.gaussian(quadratic.potential(ELL), seed), NSIDE)
    variance = np.ones(Z.size) / hits
    deviation = level / hp.nside2resol(NSIDE, arcmin=True) * np.sqrt(variance / variance.mean())
    return (sky + np.random.default_rng([seed, 1]).normal(0, deviation))[None]


def analysis_of(folder, data=(), simulations=(), **experiment):
    spectra = skies.write_spectra(folder / "cl.txt", quadratic.spectra("T", BAND))
    return {
        "fields": {"T": {"lmax": LMAX}},
        "theory": {"spectra": spectra},
        "experiment": {"pixel_window": False, "noise": NOISE, **experiment},
        "basis": {"kind": "legendre", "size": 3},
        "templates": {"one": {"function": quadratic.bispectrum, "form": "reduced"}},
        "data": {"maps": list(data), "units": "uK"} if len(data) else {},
        "simulations": QUICK | ({"maps": list(simulations), "units": "uK"} if simulations else {}),
    }


def run(analysis, store, **options):
    """The store, and the messages that the run emits."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        tree = xm.run(analysis, store, workers=1, progress=False, **options)
    return tree, [str(own.message) for own in caught if own.category is xm.ResultWarning]


def naming(key, messages):
    return [text for text in messages if f"experiment.{key}" in text]


def remove_lowest_m(maps):
    return quadratic.remove_low_m(maps, 3)


@pytest.mark.validation
def test_filtered_simulations_draw_a_warning_until_the_filter_is_stated(tmp_path):
    maps, mask = [observed(seed) for seed in range(8)], quadratic.cut("galactic", NSIDE)
    filtered = list(map(remove_lowest_m, maps))
    unstated = analysis_of(tmp_path, simulations=filtered, mask=mask)
    unstated["data"] = {"check_power": False}
    (text,) = naming("filter", run(unstated, tmp_path / "unstated")[1])
    assert text.startswith("the simulations: the power of T at ℓ") and "|m| <" in text
    clean = analysis_of(tmp_path, maps[:1], maps[1:], mask=mask)
    stated = analysis_of(tmp_path, filtered[:1], filtered[1:], mask=mask, filter=remove_lowest_m)
    for name, analysis in {"clean": clean, "stated": stated}.items():
        assert not [text for text in run(analysis, tmp_path / name)[1] if "power" in text]


@pytest.mark.validation
def test_uneven_noise_draws_a_warning_until_it_is_stated(tmp_path):
    uneven = [observed(seed, HITS) for seed in range(2)]
    messages = naming("hits", run(analysis_of(tmp_path, uneven[:1]), tmp_path / "unstated")[1])
    assert len(messages) == 1 and "variance of T" in messages[0] and naming("variance", messages)
    even = analysis_of(tmp_path, [observed(seed) for seed in range(20)])
    for name, analysis in {
        "even": even,
        "stated": analysis_of(tmp_path, uneven, hits=HITS),
    }.items():
        assert not naming("", run(analysis, tmp_path / name)[1])


def test_a_wrong_noise_level_is_measured(tmp_path):
    hits, rng = hp.ud_grade(HITS, 64), np.random.default_rng(0)
    deviation = 1.1 * NOISE / hp.nside2resol(64, arcmin=True) / np.sqrt(hits * np.mean(1 / hits))
    sky = hp.alm2map(quadratic.gaussian(quadratic.potential(ELL), 0), 64)
    analysis = analysis_of(tmp_path, [sky + rng.normal(0, deviation)], hits=hits)
    analysis["fields"]["T"]["lmax"] = BAND
    (text,) = [own for own in run(analysis, tmp_path / "store")[1] if "stated level" in own]
    assert float(text.split(" is ")[1].split()[0]) == pytest.approx(1.1, abs=0.04)
    assert naming("noise", [text])


def test_a_run_emits_each_of_its_warnings_every_time(tmp_path):
    analysis = analysis_of(tmp_path, [observed(0, HITS)], hits=HITS)
    for _ in range(2):
        tree, messages = run(analysis, tmp_path / "store")
        assert messages == tree.attrs["warnings"] and "no linear term" in messages[0]
    with warnings.catch_warnings(action="error"), pytest.raises(xm.ResultWarning):
        xm.run(analysis, tmp_path / "strict", workers=1, progress=False)
    assert xm.open_store(tmp_path / "strict").attrs["complete"]


@pytest.mark.parametrize(
    "function, message",
    [
        (lambda maps: maps**2, "must be linear"),
        (lambda maps: maps + np.random.default_rng().normal(size=maps.shape), "same in every call"),
        (lambda maps: maps[:, ::4], "must return the same shape"),
        (lambda maps: maps * np.nan, "NaN or UNSEEN"),
        (lambda maps: 0 * maps, "zeros"),
        (lambda maps: maps.missing, "fails on maps of shape .*AttributeError"),
        ("nowhere.py:f", "nowhere.py"),
    ],
)
def test_a_bad_filter_is_refused_at_once(tmp_path, function, message):
    with pytest.raises(xm.InputError, match=f"experiment.filter.*{message}"):
        run(analysis_of(tmp_path, [observed(0)], filter=function), tmp_path / "store")
    assert not (tmp_path / "store").exists()


def test_a_store_refuses_another_filter(tmp_path):
    stated = analysis_of(tmp_path, [remove_lowest_m(observed(0))], filter=remove_lowest_m)
    run(stated, tmp_path / "filtered")
    run(plain := analysis_of(tmp_path, [observed(0)]), tmp_path / "plain")
    for analysis, store, function in [
        (plain, "plain", remove_lowest_m),
        (stated, "filtered", quadratic.remove_low_m),
        (stated, "filtered", None),
    ]:
        changed = {**analysis, "experiment": {**analysis["experiment"], "filter": function}}
        with pytest.raises(xm.InputError, match=r"change to experiment\.filter"):
            run(changed, tmp_path / store)


def test_a_filter_in_a_file_acts_on_written_simulations_and_not_on_data(tmp_path):
    (tmp_path / "pipeline.py").write_text("def halve(maps):\n    return maps / 2\n")
    skies.write_spectra(tmp_path / "cl.txt", quadratic.spectra("TE", BAND))
    lines = [
        "fields = { T = { lmax = 24 }, E = { lmax = 24 } }",
        'theory.spectra = { file = "cl.txt", form = "Cl", units = "uK" }',
        "basis = { kind = 'legendre', size = 2 }",
        "simulations.count = 1",
        "experiment.nside = 16",
    ]
    maps = {}
    for name, factor in {"half": "halve", "whole": "keep"}.items():
        (tmp_path / "pipeline.py").write_text("halve = lambda m: m / 2\nkeep = lambda m: m\n")
        path = tmp_path / f"{name}.toml"
        path.write_text("\n".join([*lines, f'experiment.filter = "pipeline.py:{factor}"']))
        assert main(["simulate", str(path), "--output", str(tmp_path / name)]) == 0
        maps[name] = hp.read_map(tmp_path / name / "map_0000.fits", field=None)
    np.testing.assert_allclose(2 * maps["half"], maps["whole"], atol=1e-6)
    sky = observed(0)
    alm = [
        xm.load_maps(analysis_of(tmp_path, [sky], **own)).values
        for own in ({}, {"filter": lambda maps: 0.9 * maps})
    ]
    np.testing.assert_allclose(*alm)


def test_every_table_quotes_the_scatter_where_it_contradicts_sigma(tmp_path):
    loud = [3**0.5 * observed(seed) for seed in range(12)]
    analysis = analysis_of(tmp_path, [observed(20)], loud)
    analysis["data"]["check_power"] = False
    analysis["templates"]["scan"] = {**analysis["templates"]["one"], "parameters": {"tilt": [0, 1]}}
    tree, messages = run(analysis, tmp_path / "loud")
    scatter, summary = tree["results"]["scatter"].item(), xm.summary(tree)
    assert any(text.startswith("one") and "simulations scatter by" in text for text in messages)
    assert any("the scan scan" in text for text in messages)
    assert f"± {scatter:.3g}" in str(summary)
    for table in ("errors", "amplitudes", "scan:scan", "peak:scan"):
        assert "no smaller than the simulations' scatter" in summary.to_latex(table=table)
        assert "quote" in summary.to_csv(table=table).splitlines()[0]
    analysis["simulations"]["maps"] = [own / 3**0.5 for own in loud]
    text = str(xm.summary(run(analysis, tmp_path / "right")[0]))
    assert "Amplitudes\n" in text and "errors no smaller" not in text


def test_the_scatter_of_injected_skies_is_not_given_as_the_error(tmp_path):
    analysis = analysis_of(tmp_path, [observed(0)])
    analysis["simulations"] = {"count": 12, "inject": {"one": 1e5}}
    tree, messages = run(analysis, tmp_path / "store")
    assert any("strong injection" in text for text in messages)
    assert "errors no smaller" not in str(xm.summary(tree))


@pytest.mark.validation
def test_leakage_into_one_triplet_is_marked_beside_that_triplet(tmp_path):
    matrix = quadratic.potential(ELL)[:, None, None] * np.diag([1, 1e-3])
    analysis = {
        "fields": {"E": {"lmax": 20}, "B": {"lmax": 20}},
        "theory": {"spectra": skies.write_spectra(tmp_path / "cl.txt", matrix, "EB")},
        "experiment": {"mask": quadratic.cut("galactic", 16)},
        "basis": {"kind": "legendre", "size": 2},
        "templates": {"flat": {"function": lambda *_: 1.0, "form": "reduced"}},
        "simulations": {"count": 40, "response_rounds": 0},
    }
    tree, messages = run(analysis, tmp_path / "sky fraction")
    rows = xm.summary(tree).to_csv(table="triplets").splitlines()
    assert '"scatter"' in next(row for row in rows if "BBB" in row)
    assert any("flat, BBB" in text and "simulations scatter by" in text for text in messages)
    # The measured sigma includes the leakage.
    analysis["simulations"] = {"count": 200, "response_rounds": 12}
    results = run(analysis, tmp_path / "calibrated")[0]["results"].sel(triplet="BBB")
    assert 0.7 < (results["scatter_alone"] / results["sigma_alone"]).item() < 1.4


@pytest.mark.parametrize("keep_attrs", [True, False])
def test_a_mixture_of_bases_is_refused(tmp_path, keep_attrs):
    analysis = analysis_of(tmp_path, [observed(0)])
    spectra, alm = xm.load_spectra(analysis), xm.load_maps(analysis)
    bases = [xm.make_basis(spectra, kind=kind, size=3) for kind in ("legendre", "fourier")]
    ours, other = (xm.measure(alm, basis)["beta"].compute() for basis in bases)
    templates = xm.project(xm.load_templates(analysis), bases[0]).compute()
    with xr.set_options(keep_attrs=keep_attrs):
        expected = xm.estimate(ours, templates)["fnl"].item()
        joined = xr.concat([ours, 3 * ours - ours], "map", coords="different", compat="equals")
        np.testing.assert_allclose(
            xm.estimate(joined, templates)["fnl"].values.ravel(), [expected, 2 * expected]
        )
        assert xm.estimate(joined.mean("map"), templates)["fnl"] == pytest.approx(1.5 * expected)
        mixed = xr.concat([ours, other], "map", coords="different", compat="equals")
        unchecked = xr.concat([ours, other], "map", coords="minimal", compat="override")
        others = np.subtract(ours, other), ours.where(ours > 0, other), mixed.mean("map")
        for beta in (ours - other, mixed, unchecked, *others):
            for stage, second in ((xm.estimate, templates), (xm.reconstruct, bases[0])):
                with pytest.raises(xm.InputError, match="mixture of values from different bases"):
                    stage(beta, second)
        with pytest.raises(xm.InputError, match="not made with the same basis"):
            xm.estimate(2 * other, templates)
