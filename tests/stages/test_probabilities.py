"""Every printed probability is small for as few Gaussian skies as it says. They are healpy's."""

import healpy as hp
import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure

import xmodal as xm
from tests import skies
from xmodal.modal.chi2_law import PowerFactor, chi2_probability
from xmodal.stages.measure import lazy_integrals

NSIDE = 16
ELL = np.arange(3 * NSIDE)
POWER = 1e3 * (ELL > 1) / (ELL * (ELL + 1.0)).clip(1)
GALACTIC_CUT = 1.0 * (abs(hp.pix2vec(NSIDE, np.arange(12 * NSIDE**2))[2]) > 0.25)


def local(triplet, *ells):
    a, b, c = (1 / (ell * (ell + 1.0)).clip(1) for ell in ells)
    return a * b + b * c + c * a


def ripple(triplet, ell1, ell2, ell3, omega):
    return local(triplet, ell1, ell2, ell3) * np.cos(omega * np.log((ell1 + ell2 + ell3).clip(1)))


def healpy_alms(count, seed, lmax=ELL[-1]):
    np.random.seed(seed)  # noqa: NPY002, since healpy draws from the global generator
    return [hp.synalm(POWER[: lmax + 1]) for _ in range(count)]


def analysis_of(folder, lmax, **tables):
    return {
        "fields": {"T": {"lmax": lmax}},
        "theory": {"spectra": skies.write_spectra(folder / "cl.txt", POWER[:, None, None])},
        "basis": {"kind": "legendre", "size": 4, "parity": "even"},
        **tables,
    }


def share_below_one_percent(probability):
    assert probability.notnull().all()
    return float((probability < 0.01).mean())


@pytest.fixture(scope="module")
def measured(tmp_path_factory):
    spectra = xm.load_spectra(analysis_of(tmp_path_factory.mktemp("spectra"), 16))
    basis = xm.make_basis(spectra, kind="legendre", size=6).compute()
    alm = xr.DataArray(np.array(healpy_alms(2000, 0, 16))[:, None], dims=("map", "field", "lm"))
    alm = alm.assign_coords(field=["T"])
    # One batch of all the skies is much quicker than the many that `measure` makes.
    cubic = lazy_integrals(basis, "double").compute().cubic(alm.values)
    return basis, alm, xm.measure(alm, basis)["beta"].copy(data=cubic)


def test_chi2_allows_for_the_cosmic_variance_of_the_power(measured):
    basis, _, beta = measured
    probability = xm.gaussianity(beta, basis)["chi2_probability"].compute()
    assert 0.003 <= share_below_one_percent(probability) <= 0.025
    assert probability.mean() == pytest.approx(0.5, abs=0.03)


def test_chi2_allows_for_the_noise_of_the_linear_term(measured):
    basis, alm, _ = measured
    beta = xm.measure(alm[:200], basis, simulations=alm[-10:])
    probability = xm.gaussianity(beta, basis)["chi2_probability"].compute()
    assert probability.mean() == pytest.approx(0.5, abs=0.08)


def test_the_highest_peak_is_judged_among_those_of_the_simulations(measured):
    basis, _, beta = measured
    found = xm.significance(beta[:1000], basis, width=2, simulations=beta[1000:]).compute()
    highest = abs(found).max(found.dims[1:])
    np.testing.assert_allclose(found["peak_significance"], highest)
    assert (highest > 2.576).mean() > 0.1  # the 1 % point of one window
    assert 0.003 <= share_below_one_percent(found["peak_probability"]) <= 0.025
    with pytest.raises(xm.InputError, match="one dimension"):
        xm.significance(beta, basis, simulations=beta[0])


def test_a_small_patch_has_no_chi2_probability():
    assert np.isnan(chi2_probability(np.ones(2), np.ones(2), PowerFactor(0, 0), 0.05, 1, 9)).all()


def test_simulations_that_contradict_the_law_withhold_its_probability(tmp_path):
    alms = [1.2 * alm for alm in healpy_alms(31, 1, 16)]
    data = {"alms": alms[:1], "units": "uK", "check_power": False}
    simulations = {"alms": alms[1:], "units": "uK", "linear_term": False}
    analysis = analysis_of(tmp_path, 16, data=data, simulations=simulations)
    tree = xm.run(analysis, tmp_path / "store", workers=1, progress=False)
    assert tree["results"]["chi2_probability"].isnull().all()
    assert any("do not follow its predicted" in text for text in tree.attrs["notes"])

    def title():
        return xm.plot.significance(tree, ax=Figure().add_subplot()).get_title()

    found = xm.significance(tree["data"], tree["basis"], simulations=tree["simulations"])
    assert f"{found['peak_probability'].values[0]:.2g}$" in title()
    tree.attrs["analysis"]["simulations"]["inject"] = {"local": 1.0}
    assert "by chance" not in title()


def test_a_mask_without_a_linear_term_has_no_chi2_probability(tmp_path):
    analysis = analysis_of(
        tmp_path,
        16,
        experiment={"mask": GALACTIC_CUT},
        data={"alms": healpy_alms(1, 2), "units": "uK"},
        simulations={"count": 0, "response_rounds": 0},
    )
    tree = xm.run(analysis, tmp_path / "store", workers=1, progress=False)
    assert tree["results"]["chi2_probability"].isnull().all()
    assert any("NaN" in text and "no linear term" in text for text in tree.attrs["notes"])


@pytest.mark.validation
@pytest.mark.parametrize("is_masked", [False, True], ids=["full", "masked"])
def test_one_gaussian_sky_in_a_hundred_has_a_probability_below_one_percent(tmp_path, is_masked):
    alms = healpy_alms(1000, 3)
    common = {"data": {"alms": alms}, "simulations": {"count": 1000}}
    if is_masked:
        common["data"] = {"maps": [hp.alm2map(alm, NSIDE) for alm in alms]}
        common["experiment"] = {"mask": GALACTIC_CUT, "pixel_window": False}
    common["data"] |= {"units": "uK", "check_power": False}
    template = {"local": {"function": local, "form": "reduced"}}
    scan = {"function": ripple, "form": "reduced", "parameters": {"omega": [1.0, 2.0, 3.0, 4.0]}}
    legendre = {"kind": "legendre", "size": 8}
    variants = {
        "adapted": {"basis": {}, "templates": template},
        "legendre": {"basis": legendre, "templates": template | {"ripple": scan}},
    }

    trees = {}
    probabilities = {}
    for name, tables in variants.items():
        analysis = analysis_of(tmp_path, 2 * NSIDE, **common, **tables)
        tree = trees[name] = xm.run(analysis, tmp_path / name, workers=1, progress=False)
        found = xm.significance(tree["data"], tree["basis"], simulations=tree["simulations"])
        probabilities[f"{name} windows"] = found["peak_probability"].compute()
        probabilities[f"{name} law"] = tree["results"]["chi2_probability"]
        probabilities[f"{name} rank"] = tree["results"]["chi2_probability_simulated"]
    probabilities["scan"] = trees["legendre"]["scans/ripple"]["peak_probability"]
    probabilities["compare"] = xm.compare(*trees.values())["probability"]

    shares = {name: share_below_one_percent(values) for name, values in probabilities.items()}
    print(shares)
    assert all(0.003 <= share <= 0.025 for share in shares.values()), shares
