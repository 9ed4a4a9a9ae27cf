"""The errors of the reconstruction, against the scatter of skies made without the package."""

import healpy as hp
import numpy as np
import pytest
import xarray as xr

import xmodal as xm
from tests import quadratic, skies

LMAX, COUNT = 30, 300


@pytest.fixture(scope="module")
def gaussian():
    cov = skies.smooth(((2, LMAX), (6, LMAX)))
    basis = xm.make_basis(skies.labelled_spectra(cov), kind="legendre", size=3, parity="both")
    alm = [skies.gaussian_alm(cov.matrix, seed) for seed in range(COUNT)]
    alm = xr.DataArray(np.array(alm), {"field": ["T", "E"]}, ("map", "field", "lm"))
    return (basis := basis.compute()), xm.measure(alm, basis)["beta"].compute()


def test_the_error_is_the_scatter(gaussian):
    basis, beta = gaussian
    where = {"ell1": [8, 20, 21], "ell2": [12, 22], "ell3": [15, 18]}
    error = xm.reconstruction_error(basis).sel(where).compute()
    # The reconstruction is linear, so the principal components of β stand for all the skies.
    flat = beta.values.reshape(COUNT, -1)
    rows = np.linalg.qr(flat, mode="r").reshape(-1, *beta.shape[1:])
    parts = beta.head(map=len(rows)).copy(data=rows)
    scatter = np.sqrt((abs(xm.reconstruct(parts, basis).sel(where)) ** 2).sum("map") / COUNT)
    ratio = (scatter / error.where(error > 0)).values
    assert np.isfinite(ratio).sum() == ratio.size
    assert abs(ratio - 1).max() < 0.2 and abs(ratio.mean() - 1) < 0.04


def test_the_significance_of_gaussian_skies_has_unit_variance(gaussian):
    found = xm.significance(gaussian[1], gaussian[0], width=5).compute()
    assert found.dims == ("map", "parity", "triplet", "ell1", "ell2", "ell3")
    spread = np.sqrt((found**2).mean("map", skipna=False))
    by_sector = spread.mean(["ell1", "ell2", "ell3"])
    assert abs(by_sector - 1).max(skipna=False) < 0.08
    assert found.sel(ell1=2, ell2=2, ell3=LMAX).isnull().all()


def test_a_signal_in_one_place_is_found_there():
    def bump(triplet, *ells):
        low, middle, high = np.sort(np.broadcast_arrays(*ells), axis=0)
        return np.exp(-((low - 10) ** 2 + (middle - 22) ** 2 + (high - 26) ** 2) / 8)

    cov = skies.smooth(((2, LMAX),))
    spectra = skies.labelled_spectra(cov)
    templates = {"bump": {"function": bump, "form": "reduced"}}
    bispectra = xm.load_templates({"fields": {"T": {"lmax": LMAX}}, "templates": templates})
    basis = xm.make_basis(spectra, kind="legendre", size=12).compute()
    projected = xm.project(bispectra, basis).compute()
    alpha = projected["alpha"].isel(template=0, drop=True)
    mean = alpha.copy(data=np.tensordot(basis["tau"].values[0], alpha.values[0], 2)[None])
    found = xm.significance(mean / projected["fisher"].item() ** 0.5, basis, width=2).squeeze()
    peak = found.compute().argmax(...)
    assert sorted(int(found[dim][index]) for dim, index in peak.items()) == [10, 22, 26]
    assert 0.9 < found.max() <= 1 + 1e-6  # a matched window finds all of a 1 σ signal


@pytest.mark.validation
def test_under_a_mask(tmp_path):
    z = hp.pix2vec(16, np.arange(3072))[2]
    analysis = {
        "fields": {"T": {"lmax": 24}},
        "theory": {"spectra": skies.write_spectra(tmp_path / "cl.txt", quadratic.spectra("T", 47))},
        "experiment": {"mask": 1.0 * (z > 0.2), "pixel_window": False},
        "basis": {"kind": "legendre", "size": 4, "parity": "even"},
        "data": {"maps": [quadratic.pair("T", 47, 16, s)[0] for s in range(200)], "units": "uK"},
        "simulations": {"count": 200},
    }
    tree = xm.run(analysis, tmp_path / "store", progress=False)
    spread = (
        xm.significance(tree["data"], tree["basis"], width=4).compute().std("map", skipna=False)
    )
    assert abs(spread.mean() - 1) < 0.1
