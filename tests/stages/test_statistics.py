"""Means and scatters over seeded simulations."""

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import xmodal as xm
from tests import skies, toy

RANGES = ((4, 24), (6, 20), (5, 22))


def bispectrum(cov, parity, **options):
    dense = toy.dense(toy.template(cov, [parity], **options), cov, parity)
    return skies.table(*((dense, None) if parity == "even" else (0 * dense, dense)), cov.fields)


class Setting:
    def __init__(self, count, size, bispectra):
        self.cov = skies.smooth(RANGES[:count])
        self.bispectra = {name: make(self.cov) for name, make in bispectra.items()}
        self.spectra = skies.labelled_spectra(self.cov)
        self.basis = xm.make_basis(self.spectra, size=size, parity="both").compute()
        self.templates = xm.project(self.bispectra, self.basis).compute()
        self.sigma = xm.estimate(self.templates["alpha"][0], self.templates)["sigma"]

    def skies(self, count, inject=None):
        return xm.simulate(self.basis, count, templates=self.templates, inject=inject)

    def beta(self, count, inject=None):
        return xm.measure(self.skies(count, inject), self.basis)["beta"].compute()

    def fnl(self, count, inject=None):
        return xm.estimate(self.beta(count, inject), self.templates)


PARITIES = {name: lambda cov, name=name: bispectrum(cov, name) for name in ("even", "odd")}


@pytest.fixture(scope="module")
def two():
    return Setting(2, 4, PARITIES)


@pytest.fixture(scope="module")
def gaussian(two):
    return two.beta(600)


def assert_mean(samples, expected, *, power):
    """Within 3.5 standard errors, which must be small beside `power` to mean anything."""
    error = samples.std("sim", ddof=1) / samples.sizes["sim"] ** 0.5
    assert (error < power / 8).all()
    assert (abs(samples.mean("sim") - expected) < 3.5 * error).all()


def test_scatter_of_gaussian_skies_is_sigma(two, gaussian):
    results = xm.estimate(gaussian, two.templates)
    for suffix in ("", "_by_triplet", "_alone", "_marginal"):
        pulls = results[f"fnl{suffix}"] / results[f"sigma{suffix}"]
        assert_mean(pulls, 0, power=1)
        assert_mean(pulls**2, 1, power=1)


@pytest.mark.parametrize(("injected", "other"), [("even", "odd"), ("odd", "even")])
def test_injection_is_recovered_in_its_own_parity_only(two, gaussian, injected, other):
    amplitude = 1.5 * float(two.sigma.sel(template=injected))
    shift = xm.estimate(two.beta(150, {injected: amplitude}) - gaussian, two.templates)
    pulls = shift["fnl"] / two.sigma
    assert_mean(pulls.sel(template=injected), 1.5, power=0.3)
    assert_mean(pulls.sel(template=other), 0, power=0.3)


def test_one_injected_triplet_is_told_from_the_others(two, gaussian):
    amplitude = 2 * float(two.sigma.sel(template="even"))
    beta = two.beta(150, {"even": {"TTE": amplitude}}) - gaussian
    shift = xm.estimate(beta, two.templates).sel(template="even") / amplitude
    assert_mean(shift["fnl_by_triplet"], xr.DataArray([0, 1, 0, 0], dims="triplet"), power=0.5)
    assert_mean(shift["fnl_alone"].sel(triplet="TTE"), 1, power=0.3)


def test_a_small_basis_is_unbiased_on_skies_from_a_much_finer_one():
    fine = Setting(2, 9, {"even": PARITIES["even"]})
    coarse = xm.make_basis(fine.spectra, size=2).compute()
    templates = xm.project(fine.bispectra, coarse).compute()
    assert templates["correlation"] < 0.8 < 0.999 < fine.templates["correlation"]
    amplitude = 1.5 * float(fine.sigma[0])
    beta = xm.measure(fine.skies(200, {"even": amplitude}), coarse) - xm.measure(
        fine.skies(200), coarse
    )
    assert_mean(xm.estimate(beta, templates)["fnl"].compute() / amplitude, 1, power=0.3)


def test_injected_ttb_is_recovered_from_its_own_modes_alone():
    cov = skies.smooth(RANGES)
    spectra, table = skies.labelled_spectra(cov), bispectrum(cov, "odd", triplets=[(0, 0, 2)])
    basis = xm.make_basis(spectra, {"ttb": table}, correlation=0.99).compute()
    assert basis.attrs["measured"] == ["odd TTB"]
    templates = xm.project({"ttb": table}, basis).compute()
    amplitude = 1.5 * float(templates["fisher"].sum() ** -0.5)
    beta = [
        xm.measure(xm.simulate(basis, 100, templates=templates, inject={"ttb": f}), basis)
        for f in (amplitude, 0)
    ]
    shift = xm.estimate(beta[0] - beta[1], templates).compute()
    assert_mean(shift["fnl"] / amplitude, 1, power=0.3)
    assert list(shift["fnl_by_triplet"].dropna("triplet")["triplet"]) == ["TTB"]


def test_mean_reconstruction_converges_on_the_input():
    setting = Setting(2, 7, PARITIES)
    sizes = 2 * xm.estimate(setting.templates["alpha"][0], setting.templates)["sigma_alone"]

    def beta_at(sign):
        return setting.beta(96, (sign * sizes).to_pandas().T.to_dict())

    # The part that is odd in the amplitude: the Gaussian noise and the second order drop out.
    beta = (beta_at(1) - beta_at(-1)) / 2
    truth = sum(
        setting.bispectra[name] * sizes.sel(template=name, drop=True) for name in PARITIES
    ).values
    scale = (
        np.where(setting.cov.used, setting.cov.matrix.diagonal(axis1=1, axis2=2), np.inf).T ** -0.5
    )
    weight = np.array([np.einsum("i,j,k", *scale[list(t)]) for t in toy.all_triplets(2)])

    def distance(count):
        found = xm.reconstruct(beta.isel(sim=slice(count)).mean("sim"), setting.basis).values
        norms = [
            [(part(b) ** 2 * weight**2).sum(axis=(1, 2, 3)) for part in (np.real, np.imag)]
            for b in (found - truth, truth)
        ]
        return np.sqrt(np.divide(*norms))

    few, many = distance(6), distance(96)
    assert (many < 0.25).all()
    assert (many < few / 2).all()


@pytest.mark.validation
def test_chi2_of_gaussian_skies_follows_its_law():
    spectra = skies.labelled_spectra(skies.smooth([(60, 128), (50, 120)]))
    basis = xm.make_basis(spectra, size=2, parity="both").compute()
    test = xm.gaussianity(xm.measure(xm.simulate(spectra, 160), basis), basis).compute()
    assert (test["chi2_dof"] == 40).all()
    assert_mean(test["chi2"] / 40, 1, power=0.3)
    assert stats.kstest(test["chi2_probability"], "uniform").pvalue > 0.01
