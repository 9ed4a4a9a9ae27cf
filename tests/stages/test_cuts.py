"""Cuts, against runs of their own and against sums over every triangle."""

import healpy as hp
import numpy as np
import pytest
import xarray as xr

import xmodal as xm
from tests import quadratic, skies, toy
from xmodal.analysis.skies import SkyFile
from xmodal.core.expansion.gram import cross_gram
from xmodal.core.modes import Modes, all_triplets
from xmodal.modal.reconstruction import Expansion

RANGES = ((2, 24), (4, 20))
CUTS = {"lmax": [12, 22, 24], "lmin": [6], "fields": ["T", "E"]}
OWN_RANGES = {
    "lmax=12": {"T": (2, 12), "E": (4, 12)},
    "lmax=22": {"T": (2, 22), "E": (4, 20)},
    "lmax=24": {"T": (2, 24), "E": (4, 20)},
    "lmin=6": {"T": (6, 24), "E": (6, 20)},
    "fields=T": {"T": (2, 24)},
    "fields=E": {"E": (4, 20)},
}
NSIDE, BAND = 16, 40
X, _, Z = hp.pix2vec(NSIDE, np.arange(12 * NSIDE**2))


def run(analysis, store):
    return xm.run(analysis, store, workers=1, progress=False)


def narrowed(analysis, label):
    fields = {f: {"lmin": low, "lmax": high} for f, (low, high) in OWN_RANGES[label].items()}
    return {**analysis, "fields": fields, "cuts": {}}


def tilted(triplet, ell1, ell2, ell3, tilt):
    return skies.wavy(triplet, ell1, ell2, ell3) * (ell1 + ell2 + ell3) ** tilt


@pytest.fixture(scope="module")
def full_sky(tmp_path_factory):
    folder, matrix = tmp_path_factory.mktemp("cuts"), skies.smooth_covariance(24)
    alm = skies.gaussian_alm(matrix, 3)
    analysis = skies.analysis(
        folder,
        RANGES,
        basis={"correlation": 0.98},
        data={"alms": [dict(zip("TE", alm, strict=True))], "units": "uK"},
        simulations={"count": 600},
        cuts=CUTS,
    )
    analysis["templates"] |= {
        "polarised": {"function": skies.wavy, "form": "reduced", "triplets": ["TEE", "EEE"]},
        "scan": {"function": tilted, "form": "reduced", "parameters": {"tilt": [0, 1]}},
    }
    return analysis, run(analysis, folder / "store")


@pytest.mark.parametrize("label", ["lmax=12", "lmax=24", "lmin=6", "fields=E"])
def test_a_cut_is_a_run_of_its_own(full_sky, label, tmp_path):
    analysis, tree = full_sky
    own = narrowed(analysis, label) | {"simulations": {}}
    if label == "fields=E":
        own["templates"] = {k: {**v, "triplets": ["EEE"]} for k, v in own["templates"].items()}
    own = run(own, tmp_path / "store")
    for ours, theirs in (("cuts", "results"), ("cuts/scans/scan", "scans/scan")):
        ours, theirs = tree[ours].to_dataset().sel(cut=label), own[theirs].to_dataset()
        np.testing.assert_allclose(ours["sigma"], theirs["sigma"], rtol=1e-9)
        assert abs((ours["fnl"] - theirs["fnl"]) / theirs["sigma"]).max(skipna=False) < 1e-8


def test_the_layout_of_the_group(full_sky):
    cuts = full_sky[1]["cuts"]
    assert cuts["cut"].values.tolist() == list(OWN_RANGES)
    assert cuts["fnl"].dims == ("map", "cut", "template")
    assert cuts["sigma"].dims == cuts["sigma_shift"].dims == ("cut", "template")
    assert cuts["sigma"].isnull().sum() == 1
    assert cuts["sigma"].sel(cut="fields=T", template="polarised").isnull()
    assert not cuts["sigma_shift"].sel(cut="lmax=24").any()


def test_the_errors_are_the_scatter_of_the_simulations(full_sky):
    cuts = full_sky[1]["cuts"].to_dataset().drop_sel(cut="lmax=24")
    for name in ("", "_shift"):  # 600 skies give 3 %, or more for the heavy tails of few modes
        ratio = (cuts[f"scatter{name}"] / cuts[f"sigma{name}"]).values
        assert np.nanmax(abs(ratio - 1)) < 0.2 and abs(np.nanmean(ratio) - 1) < 0.05


def test_in_a_complete_basis_the_variances_subtract(tmp_path):
    """An optimal estimate is uncorrelated with its difference from any other."""
    tables = {"basis": {"kind": "bins", "size": 8}, "cuts": {"lmax": 6, "fields": "T"}}
    tree = run(skies.analysis(tmp_path, ((2, 9), (4, 8)), **tables), tmp_path / "store")
    expected = np.sqrt(tree["cuts"]["sigma"] ** 2 - tree["results"]["sigma"] ** 2)
    np.testing.assert_allclose(tree["cuts"]["sigma_shift"], expected, rtol=1e-6)
    assert "error of the shift" in repr(xm.summary(tree))


@pytest.mark.parametrize("parity", ["even", "odd"])
def test_overlaps_between_two_bases(parity):
    cov = toy.covariance(3)
    bases = toy.basis(cov, (2, 1, 2)), toy.basis(cov, (1, 2, 2), seed=5)
    modes = [Modes(parity, own.sizes, tuple(all_triplets(3))) for own in bases]
    weight = np.random.default_rng(0).normal(size=cov.matrix.shape)
    sectors = frozenset((parity, triplet) for triplet in all_triplets(3))
    dense = [
        np.array(
            [
                toy.dense(
                    Expansion(basis, sectors, {parity: own.symmetric_tensors(row)}), cov, parity
                )
                for row in np.eye(len(own))
            ]
        )
        for basis, own in zip(bases, modes, strict=True)
    ]
    found = cross_gram(bases[0].filters, modes[0], bases[1].filters, modes[1], weight)
    expected = toy.inner(dense[0], dense[1], weight.mT)
    np.testing.assert_allclose(found, expected, atol=1e-10 * abs(expected).max())


def test_cuts_are_added_to_a_store_without_reading_a_map(tmp_path, monkeypatch):
    analysis = masked(tmp_path, simulations={"count": 4, "response_rounds": 0}, cuts={})
    before = run(analysis, tmp_path / "store")
    monkeypatch.setattr(SkyFile, "read_maps", None)
    after = run({**analysis, "cuts": {"lmax": 12}}, tmp_path / "store")
    xr.testing.assert_identical(before["results"].to_dataset(), after["results"].to_dataset())
    assert after["cuts"]["fnl"].notnull().all()
    assert "cuts" not in run(analysis, tmp_path / "store").children


def masked(folder, weighting="isotropic", **tables):
    sky = quadratic.pair("TE", BAND, NSIDE, 0)[0]
    masks = {"T": 1.0 * (abs(Z) > 0.2), "E": 1.0 * (Z > -0.2)}
    return {
        **narrowed({}, "lmax=24"),
        "theory": {
            "spectra": skies.write_spectra(folder / "cl.txt", quadratic.spectra("TE", BAND))
        },
        "experiment": {"mask": masks, "pixel_window": False, "noise": 30.0, "weighting": weighting},
        "basis": {"kind": "legendre", "size": 3},
        "templates": {"one": {"function": quadratic.bispectrum, "form": "reduced"}},
        "data": {"maps": [sky], "units": "uK", "check_power": False},
        "cuts": {"lmax": [12], "lmin": [6], "fields": ["T", "E"]},
        **tables,
    }


@pytest.mark.validation
@pytest.mark.parametrize("weighting", ["isotropic", "optimal"])
def test_under_a_mask_a_cut_agrees_with_a_run_of_its_own(weighting, tmp_path):
    analysis = masked(tmp_path, weighting, simulations={"count": 400, "response_rounds": 200})
    cuts = run(analysis, tmp_path / "store")["cuts"].to_dataset()
    assert abs(cuts["scatter_shift"] / cuts["sigma_shift"] - 1).max() < 0.2
    for label in cuts["cut"].values:
        own, ours = run(narrowed(analysis, label), tmp_path / label), cuts.sel(cut=label)
        sigma = own["results"]["sigma"]
        assert abs(ours["sigma"] / sigma - 1) < 0.12
        assert abs(ours["fnl"] - own["results"]["fnl"]) < 0.4 * sigma  # each linear term has 0.1


@pytest.mark.validation
@pytest.mark.parametrize("weighting", ["isotropic", "optimal"])
def test_a_cut_to_one_field_does_not_see_the_other(weighting, tmp_path):
    analysis = masked(tmp_path, weighting, simulations={"count": 2, "response_rounds": 2})
    sky, other = analysis["data"]["maps"][0], quadratic.pair("TE", BAND, NSIDE, 1)[0]
    analysis["data"]["maps"] += [np.vstack([sky[:1], other[1:]]), np.vstack([other[:1], sky[1:]])]
    if weighting == "optimal":  # the cuts then need the masks, which nothing else in the run does
        run(analysis | {"cuts": {}}, tmp_path / "store")
    cuts = run(analysis | {"cuts": {"fields": ["T", "E"]}}, tmp_path / "store")["cuts"]
    scaled = (cuts["fnl"] / cuts["sigma"]).values[..., 0]
    changed = abs(scaled[1:] - scaled[0]) > 1e-6
    assert changed.tolist() == [[False, True], [True, False]]


@pytest.mark.validation
def test_cuts_get_the_rounds_that_they_need_and_leave_the_whole_as_it_is(tmp_path, monkeypatch):
    analysis = masked(tmp_path, simulations={"count": 2}, cuts={"lmax": [14]})
    tree = run(analysis, tmp_path / "cuts")
    assert tree["cuts/response_error"].max() < 0.0105
    with monkeypatch.context() as patch:
        patch.setattr("xmodal.pipeline.cuts._rounds_for_cuts", lambda c, _: c.response_rounds)
        assert run(analysis, tmp_path / "cuts")["cuts/response_error"].max() > 0.0115
    alone = run(analysis | {"cuts": {}}, tmp_path / "alone")
    for path in ("results/fnl", "results/sigma", "templates/mask_response_error"):
        np.testing.assert_allclose(tree[path], alone[path], rtol=1e-9)


def test_a_template_that_is_zero_in_a_cut_is_left_out(tmp_path):
    def high(triplet, *ells):
        return 1.0 * (np.maximum(np.maximum(*ells[:2]), ells[2]) > 8)

    analysis = skies.analysis(tmp_path, ((2, 12),), cuts={"lmax": 8})
    analysis["templates"]["high"] = {"function": high, "form": "reduced"}
    sigma = run(analysis, tmp_path / "store")["cuts"]["sigma"]
    assert sigma.isnull().values.tolist() == [[False, True]]


@pytest.mark.validation
def test_a_cut_recovers_an_injection_that_the_whole_basis_holds_poorly(tmp_path):
    tables = {"basis": {"kind": "legendre", "size": 2}, "cuts": {"lmax": 10}}
    templates = {"wavy": {"function": skies.wavy, "form": "reduced"}}
    analysis = skies.analysis(tmp_path, ((2, 30),), templates=templates, **tables)
    size = 0.1 * run(analysis, tmp_path / "forecast")["results"]["sigma"].item()
    plus, minus = (
        run(
            analysis | {"simulations": {"count": 200, "inject": {"wavy": sign * size}}},
            tmp_path / str(sign),
        )["cuts"]["fnl_simulated"]
        for sign in (1, -1)
    )
    ratio = (plus - minus).values.ravel() / (2 * size)
    error = ratio.std() / ratio.size**0.5
    assert error < 0.15 and abs(ratio.mean() - 1) < 3 * error


@pytest.mark.validation
def test_under_a_mask_an_orthogonal_template_has_the_response_of_its_own_run(tmp_path):
    """The whole analysis and the cut subtract very different multiples of the other template."""

    def changing(triplet, *ells):
        factor = np.cos(sum(ells) / 12) if triplet == "TTT" else 30
        return quadratic.bispectrum(triplet, *ells) * factor

    simulations = {"count": 2, "response_rounds": 64}
    analysis = masked(tmp_path, simulations=simulations, cuts={"fields": "T"}, data={})
    rest = {"function": changing, "form": "reduced", "orthogonal_to": "one"}
    analysis["templates"]["rest"] = rest
    cut = run(analysis, tmp_path / "store")["cuts"].to_dataset().sel(template="rest")
    own = run(narrowed(analysis, "fields=T"), tmp_path / "own")
    theirs = own["templates"].to_dataset().sel(template="rest")
    error = (theirs["mask_response_error"] / theirs["mask_response"]).item()
    assert cut["response_error"].item() < 2 * error < 0.4
    sigma = own["results"]["sigma"].sel(template="rest").item()
    assert cut["sigma"].item() == pytest.approx(sigma, rel=3 * 2**0.5 * error)


def test_a_cut_to_b_has_no_lensing(tmp_path):
    analysis = {
        "fields": {"T": {"lmax": 12}, "B": {"lmax": 12}},
        "theory": {"cosmology": "planck2018"},
        "basis": {"kind": "legendre", "size": 2},
        "templates": {"lensing": {}, "any": {"function": skies.wavy, "form": "reduced"}},
        "cuts": {"fields": "B"},
    }
    cut = run(analysis, tmp_path / "store")["cuts"].to_dataset().sel(cut="fields=B")
    assert cut["sigma"].isnull().values.tolist() == [True, False]
    assert cut["lensing_bias"].sel(template="any") == 0


def test_a_cut_of_a_changed_scan_replaces_the_old_one(tmp_path):
    """Groups within groups are withdrawn and written in the right order."""
    scan = {"function": tilted, "form": "reduced", "parameters": {"tilt": [0, 1]}}
    analysis = skies.analysis(tmp_path, ((2, 9),), templates={"sigma": scan})
    for lmax in ([6], [6, 8]):
        tree = run(analysis | {"cuts": {"lmax": lmax}}, tmp_path / "store")
        assert tree["cuts/scans/sigma"]["sigma_shift"].shape == (len(lmax), 2)
    assert "Scan of sigma" in repr(xm.summary(tree))


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"cuts": {"lmax": [30]}}, "cuts.lmax: 30 is outside"),
        ({"cuts": {"lmin": [1]}}, "cuts.lmin: 1 is outside"),
        ({"cuts": {"lmax": [10, 10]}}, "lmax=10 is given twice"),
        ({"cuts": {"fields": ["B"]}}, "'B' is not in"),
        ({"cuts": {"fields": [[]]}}, "'' is not in"),
        ({"cuts": {"lmax": 10}, "templates": {}}, r"give \[templates\] too"),
        ({"cuts": {"fields": "E"}, "templates": {"point-sources": {}}}, "no template has any"),
    ],
)
def test_bad_cuts(tables, message, tmp_path):
    with pytest.raises(xm.InputError, match=message):
        run(skies.analysis(tmp_path, **tables), tmp_path / "store")
