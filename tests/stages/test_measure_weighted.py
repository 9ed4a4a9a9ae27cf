"""Weighted a_ℓm, and the warning on a_ℓm whose power is not what the basis expects."""

import warnings

import dask
import healpy as hp
import numpy as np
import pytest
import xarray as xr
from distributed import Client

import xmodal as xm
from tests import skies
from tests.yardstick import cases
from xmodal.core.spectra import Coverage, Spectra
from xmodal.modal.expected_power import ExpectedPower
from xmodal.stages.alm import label_alm
from xmodal.stages.spectra import label_spectra, lazy_spectra

LMAX = 32
RANGES = ((2, LMAX), (4, 28))
ELL = hp.Alm.getlm(LMAX)[0]
SIGNAL = 1e4 * skies.smooth_covariance(LMAX)
NOISE = np.einsum("lxx->lx", SIGNAL) * (np.arange(LMAX + 1)[:, None] / 16) ** 4
TOTAL = SIGNAL + NOISE[:, None] * np.eye(2)
BEAM = np.exp(-((ELL / 24) ** 2))


def gaussian_skies(seeds):
    return np.array([skies.gaussian_alm(TOTAL, seed) for seed in seeds])


def weigh(alm):
    """C⁻¹a, by solving at each ℓ for the fields in use there."""
    weighted = np.zeros_like(alm)
    for ell in range(2, LMAX + 1):
        used = [field for field, (low, high) in enumerate(RANGES) if low <= ell <= high]
        block = np.ix_(range(len(alm)), used, np.flatnonzero(ell == ELL))
        weighted[block] = np.linalg.solve(TOTAL[ell][np.ix_(used, used)], alm[block])
    return weighted


def wiener_filter(alm):
    return np.einsum("lxy,syl->sxl", SIGNAL[ELL], weigh(alm))


def labelled(values):
    return label_alm(values, "TE", "sim", np.arange(len(values)))


@pytest.fixture(scope="module")
def basis():
    spectra = Spectra(("T", "E"), RANGES, SIGNAL, NOISE, Coverage.uniform(2))
    return xm.make_basis(label_spectra(spectra), size=2).compute()


def warnings_of(lazy):
    """Compute something, and return the text of every `ResultWarning` that this issues."""
    with warnings.catch_warnings(record=True) as issued:
        warnings.simplefilter("always", xm.ResultWarning)
        lazy.compute()
    return [str(item.message) for item in issued if item.category is xm.ResultWarning]


@pytest.mark.parametrize(("units", "scale"), [("uK", 1), ("uK-1", 1), ("1/K", 1e6), ("mK^-1", 1e3)])
def test_weighted_alm_give_the_beta_of_the_plain_ones(basis, units, scale):
    """The fields have different ranges, so C⁻¹ is not the inverse of the whole matrix."""
    plain = gaussian_skies(range(4))
    weighted = labelled(scale * weigh(plain)).assign_attrs(units=units)
    expected = xm.measure(labelled(plain)[:2], basis, simulations=labelled(plain)[1:]).compute()
    beta = xm.measure(weighted[:2], basis, simulations=weighted[1:], weighted=True)
    assert warnings_of(beta) == []
    xr.testing.assert_allclose(beta.compute(), expected, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize(
    ("spoil", "weighted", "cause"),
    [
        (weigh, False, "already weighted"),
        (wiener_filter, False, "Wiener-filtered"),
        (wiener_filter, True, "Wiener-filtered"),
        (lambda alm: alm, True, "not weighted"),
        (lambda alm: 1e-6 * alm, False, "wrong units"),
        (lambda alm: 1e3 * weigh(alm), True, "wrong units"),
        (lambda alm: BEAM * alm, False, "as if the beam is not divided out"),
        (lambda alm: 10 * alm, False, "Check their units"),
        (lambda alm: alm * [[1], [0]], False, "0 times the expected power in E"),
    ],
)
def test_one_warning_names_the_cause(basis, spoil, weighted, cause):
    alm = labelled(spoil(gaussian_skies(range(20))))
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed")):
        beta = xm.measure(alm, basis, weighted=weighted)
    (text,) = warnings_of(beta)
    assert cause in text


def test_the_warning_says_whether_the_simulations_are_at_fault(basis):
    good = labelled(gaussian_skies(range(3)))
    (text,) = warnings_of(xm.measure(good, basis, simulations=1e3 * good)["beta_linear"])
    assert text.startswith("simulations: ")
    (text,) = warnings_of(xm.measure(1e3 * good, basis, simulations=1e3 * good))
    assert text.startswith("alm and simulations: ")


def test_one_wrong_sky_among_many_is_noticed(basis):
    values = gaussian_skies(range(20))
    values[17] *= 1e-6
    (text,) = warnings_of(xm.measure(labelled(values), basis))
    assert "some of the skies" in text


def test_loaded_skies_are_not_weighted(tmp_path):
    analysis = skies.analysis(tmp_path, simulations={"count": 1})
    basis = xm.make_basis(xm.load_spectra(analysis), size=2)
    (text,) = warnings_of(xm.measure(xm.load_maps(analysis, "simulations"), basis, weighted=True))
    assert "not weighted" in text


@pytest.mark.parametrize("ranges", [[(2, 2)], [(2, 3), (2, 2)], [(2, 12), (11, 12)]])
def test_a_few_multipoles_raise_no_false_alarm(ranges):
    covariance = skies.smooth(ranges)
    spectra = lazy_spectra(skies.labelled_spectra(covariance)).compute()
    expected = ExpectedPower.of(spectra, is_masked=False)
    for seed in range(500):
        assert expected.check(skies.gaussian_alm(covariance.matrix, seed), weighted=False) is None


EXPERIMENTS = {
    "small patch": {"mask": 1.0 * (cases.Z > 0.9)},
    "apodised": {"mask": np.clip(3 * cases.Z - 1, 0, 1), "beam": 200.0, "noise": 300.0},
    "no inpainting": {"mask": 1.0 * (np.sin(40 * cases.X) > -0.5), "inpaint": False},
    "optimal": {
        "mask": 1.0 * (abs(cases.Z) > 0.4),
        "noise": 1000.0,
        "hits": 1.02 + cases.X,
        "weighting": "optimal",
    },
}


@pytest.mark.validation
@pytest.mark.parametrize("name", EXPERIMENTS)
def test_masked_skies_raise_no_false_alarm_but_a_true_one(tmp_path, name):
    """The skies have B, into which a mask leaks E."""
    tables = {"experiment": EXPERIMENTS[name], "simulations": {"count": 100}}
    analysis = skies.analysis(tmp_path, ((2, 24), (2, 24), (2, 20)), **tables)
    basis = xm.make_basis(xm.load_spectra(analysis), size=2).compute()
    alm = xm.load_maps(analysis, "simulations").compute()
    assert warnings_of(xm.measure(alm, basis)) == []
    (text,) = warnings_of(xm.measure(1e-6 * alm[:8], basis))
    assert "wrong units" in text
    (text,) = warnings_of(xm.measure(alm[:8], basis, weighted=True))
    assert "not weighted" in text


@pytest.mark.cluster
def test_the_warning_reaches_the_client_of_a_cluster(basis):
    """The workers are processes of their own."""
    alm = labelled(weigh(gaussian_skies(range(20))))
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with Client(n_workers=2, threads_per_worker=1, **local):
        for simulations in (None, alm):
            (text,) = warnings_of(xm.measure(alm, basis, simulations=simulations))
            assert "already weighted" in text
