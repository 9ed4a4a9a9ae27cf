"""Files that say what they hold, in a header, a unit or a name; and values that give one away."""

import camb
import healpy as hp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st

from tests.io.test_maps import save as save_map
from tests.io.test_spectra import CL, ELL, TO_DL, assert_cmb, save
from xmodal.errors import InputError
from xmodal.io.arrays import unlabelled
from xmodal.io.camb_ini import read_camb_ini
from xmodal.io.maps.alms import inspect_alm, read_alm
from xmodal.io.maps.masks import read_weights
from xmodal.io.maps.skies import read_sky
from xmodal.io.tables.curves import read_beam
from xmodal.io.tables.noise import read_noise
from xmodal.io.tables.spectra import read_spectra
from xmodal.remarks import Level, texts

LEVEL = 20 + 100 / (ELL + 5.0)  # µK arcmin
NOISE = np.radians(LEVEL / 60) ** 2
BEAM = hp.gauss_beam(np.radians(1.0), ELL[-1])
X, _, Z = hp.pix2vec(16, np.arange(12 * 16**2))
VARIANCE = 2 + X


def warned(found):
    return " ".join(texts(found.notes, Level.WARNING))


@pytest.mark.parametrize(
    ("header", "values"),
    [
        ("ell noise[uK-arcmin]", LEVEL),
        ("ell depth[muK*arcmin]", LEVEL),
        ("white noise levels in µK arcmin\nell TT", LEVEL),
        ("ell noise[mK.deg]", LEVEL / 6e4),
        ("ell N[(uK-arcmin)^2]", LEVEL**2),
        ("ell noise[uK']", LEVEL),
        ("ell noise[arcmin.uK]", LEVEL),
        ("white noise level (uK-arcmin): 30\nell N_l", NOISE),
        ("N_l in uK^2 rad^2, times exp(l(l+1) sigma^2)\nell N_l", NOISE),
        ("made from the ivar map, with 1/Nsims\nell N_l", NOISE),
        ("ell sigma^2", NOISE),
        ("ell NTT", NOISE),
        ("ell l(l+1)N_l/6.283", NOISE * TO_DL),
        ("ell 1/N_l", 1 / NOISE),
        ("ell Ninv_TT", 1 / NOISE),
        ("inverse noise, in K^-2\nell TT", 1e12 / NOISE),
        ("ell l(l+1)N_l/2pi", NOISE * TO_DL),
        ("ell l(l+1)N_l", NOISE * TO_DL * 2 * np.pi),
        ("for a survey of 20 uK-arcmin\nell N_l", NOISE),
        ("an inverse-variance weighted sum of channels\nell N_l", NOISE),
    ],
)
def test_noise_is_read_as_its_header_says(tmp_path, header, values):
    noise = read_noise(save(tmp_path, [values], header, first=2), "T", key="k")
    np.testing.assert_allclose(noise.values[2:], NOISE[2:], rtol=1e-12)
    is_converted_by_comment = "\n" in header and values is not NOISE
    assert bool(warned(noise)) == (is_converted_by_comment or header.endswith("l(l+1)N_l"))


@pytest.mark.parametrize("values", [LEVEL, 1 / NOISE])
def test_noise_that_no_survey_has_is_doubted(tmp_path, values):
    assert "µK arcmin or more" in warned(read_noise(save(tmp_path, [values]), "T", key="k"))


@pytest.mark.parametrize(
    ("header", "expected"),
    [
        ("beam-deconvolved noise\nell TT", True),
        ("N_l / b_l^2\nell TT", True),
        ("noise, not deconvolved\nell TT", False),
        ("ell TT", None),
        ("ell N_l/B_l^2", True),
        ("noise without foregrounds (beam deconvolved)\nell TT", True),
        ("N_l of the map; beam deconvolution not applied\nell TT", False),
        ("deconvolve_beam = False\nell TT", False),
        ("beam deconvolved? no\nell TT", False),
        ("mask deconvolved with NaMaster\nell TT", None),
        ("must be divided by the beam before use\nell TT", None),
    ],
)
def test_noise_says_whether_it_is_deconvolved(tmp_path, header, expected):
    assert read_noise(save(tmp_path, [NOISE], header), "T", key="k").is_deconvolved is expected


@pytest.mark.parametrize(
    ("header", "factor"),
    [
        ("ell l(l+1)C_l^TT", 2 * np.pi),
        ("ell*(ell+1)*C_ell in uK^2\nell TT", 2 * np.pi),
        ("l(l+1)C_l in uK^2\nell TT", 1),  # the values show that the header omits it
    ],
)
def test_a_factor_of_two_pi(tmp_path, header, factor):
    url = save(tmp_path, [CL["TT"] * TO_DL * factor], header)
    assert_cmb(read_spectra(url, "T", key="k"))


@pytest.mark.parametrize(
    "name", ["l^2C_l^TT", "l(l+1)C_l^TT/pi", "1e3*TT", "(2l+1)C_l", "log(TT)", "sqrt(TT)"]
)
def test_other_functions_of_a_spectrum_are_refused(tmp_path, name):
    with pytest.raises(InputError):
        read_spectra(save(tmp_path, [CL["TT"]], f"ell {name}"), "T", key="k")


@given(
    name=st.sampled_from(["ell", "ell_values", "multipoles", "x"]), first=st.sampled_from([0, 2])
)
def test_the_index_of_pandas_is_not_ell(tmp_path, name, first):
    def written(**columns):
        table = pd.DataFrame({k: own[first:] for k, own in {name: ELL, **columns}.items()})
        table.to_csv(tmp_path / "a.csv")
        return f"{tmp_path}/a.csv"

    assert_cmb(read_spectra(written(**CL), "TE", key="k"))
    np.testing.assert_allclose(read_beam(written(beam=BEAM), "T", key="k").values[2:], BEAM[2:])
    np.testing.assert_allclose(read_noise(written(N=NOISE), "T", key="k").values[2:], NOISE[2:])


def test_a_table_without_ell_that_starts_at_two_is_doubted(tmp_path):
    options = {"form": "Cl", "units": "uK", "key": "k"}
    assert not warned(read_spectra({"TT": CL["TT"]}, "T", **options))
    assert "first row" in warned(read_spectra({"TT": CL["TT"][2:]}, "T", **options))
    assert not warned(read_beam(BEAM, "T", key="k"))
    assert "first row" in warned(read_beam(BEAM[2:], "T", key="k"))
    assert "first row" in warned(read_noise(save(tmp_path, [NOISE], ell=None), "T", key="k"))


def test_spectra_as_healpix_and_numpy_save_them(tmp_path):
    spectra = np.array([CL[name] for name in ("TT", "EE", "BB", "TE")])
    for last in ("TG", "G-T", "GT"):
        names = ["TEMPERATURE", "GRADIENT", "CURL", last]
        fits.BinTableHDU(np.rec.fromarrays(spectra, names=names)).writeto(tmp_path / f"{last}.fits")
        assert_cmb(read_spectra(f"{tmp_path}/{last}.fits", "TEB", key="k"))
    np.save(tmp_path / "a.npy", spectra.T)
    np.savez(tmp_path / "a.npz", ell=ELL, **CL)
    for source in (f"{tmp_path}/a.npy", f"{tmp_path}/a.npz", spectra):
        assert_cmb(read_spectra(source, "TE", key="k"))


def test_short_spectra_by_their_order_or_by_long_names(tmp_path):
    spectra = np.array([CL[name][:65] for name in ("TT", "EE", "BB", "TE")])
    np.testing.assert_allclose(read_spectra(spectra, "TE", key="k").values["T", "E"], spectra[3])
    with pytest.raises(InputError, match="no column is known to be"):
        read_spectra(spectra[[0, 1, 3, 2]], "TE", key="k")
    header = "n multipole_number " + " ".join(f"l(l+1)C_l^{name}" for name in CL)
    columns = [ELL, *(2 * np.pi * TO_DL * own for own in CL.values())]
    assert_cmb(read_spectra(save(tmp_path, columns, header, first=2, ell=ELL - 2), "TE", key="k"))


def test_labelled_arrays_keep_their_multipoles():
    series = pd.Series(NOISE[2:], ELL[2:])
    for labelled in (series, xr.DataArray(NOISE[2:], {"ell": ELL[2:]}), series.to_frame("N")):
        np.testing.assert_array_equal(
            read_noise(unlabelled(labelled), "T", key="k").values[2:], NOISE[2:]
        )


def test_no_python_object_is_loaded(tmp_path):
    np.save(tmp_path / "a.npy", np.array([CL], object), allow_pickle=True)
    for reader in (read_spectra, read_sky):
        with pytest.raises(InputError, match="allow_pickle=False"):
            reader(f"{tmp_path}/a.npy", "T", key="k")


@pytest.mark.parametrize(
    ("name", "unit", "values"),
    [
        ("NINV", "", 1 / VARIANCE),
        ("IVAR", "1/uK^2", 1 / VARIANCE),
        ("T", "K^-2", 1e12 / VARIANCE),
        ("WEIGHT", "", 1 / VARIANCE),
        ("II_INVCOV", "", 1 / VARIANCE),
        ("RMS", "mK", 1e-3 * VARIANCE**0.5),
        ("SIGMA_I", "", VARIANCE**0.5),
        ("NOISE_STD", "uK", VARIANCE**0.5),
        ("DEPTH", "uK arcmin", VARIANCE**0.5 * hp.nside2resol(16, arcmin=True)),
        ("II_COV", "uK^2", VARIANCE),
        ("II_COV", "", VARIANCE),
        ("I_VAR", "", VARIANCE),
        ("COV_TT", "(mK_CMB)^2", 1e-6 * VARIANCE),
        ("I_STOKES_RMS", "", VARIANCE**0.5),
        ("IVAR_150", "", 1 / VARIANCE),
        ("INV_SIGMA2", "", 1 / VARIANCE),
        ("INV_RMS", "1/uK", VARIANCE**-0.5),
        ("T", "1/(uK arcmin)^2", 1 / VARIANCE / hp.nside2resol(16, arcmin=True) ** 2),
        ("T", "uK^-2 sr^-1", 1 / VARIANCE / hp.nside2pixarea(16)),
        ("I_IVAR", "", 1 / VARIANCE),
    ],
)
def test_a_map_of_the_noise_is_read_as_it_is_named(tmp_path, name, unit, values):
    url = save_map(tmp_path / "a.fits", values, names=[name], unit=unit)
    variance = read_weights(url, "T", kind="variance", units="uK", key="k")
    np.testing.assert_allclose(variance.values, VARIANCE, rtol=1e-6)
    assert not warned(variance)
    product = read_weights(url, "T", kind="hits", key="k").values * VARIANCE
    np.testing.assert_allclose(product, product[0], rtol=1e-6)


def test_the_form_of_a_map_of_the_noise_may_be_given(tmp_path):
    url = save_map(tmp_path / "night_ivar.fits", 1 / VARIANCE, unit="")
    options = {"kind": "variance", "units": "uK", "key": "k"}
    assert "suggests an inverse variance" in warned(read_weights(url, "T", **options))
    found = read_weights(url, "T", form="inverse", **options)
    np.testing.assert_allclose(found.values, VARIANCE, rtol=1e-6)
    assert not warned(found)
    assert not warned(read_weights(url, "T", kind="hits", key="k"))


@pytest.mark.parametrize("nside", [32, 128])
def test_the_ordering_of_a_mask_shows_in_its_values(nside):
    x, y, z = hp.pix2vec(nside, np.arange(12 * nside**2))
    holes = np.random.default_rng(0).random(x.size) > 0.001
    for mask in (abs(z) > 0.3, abs(z) > 0.05, (abs(z) > 0.05) & holes, x + y < 1, (2 + x) / 3):
        nested = hp.reorder(1.0 * mask, r2n=True)
        assert not warned(read_weights(1.0 * mask, "T", kind="mask", key="k"))
        assert not warned(read_weights(nested, "T", kind="mask", ordering="nested", key="k"))
        with pytest.raises(InputError, match="smooth only as NESTED"):
            read_weights(nested, "T", kind="mask", key="k")
    assert "RING" in warned(read_weights(mask, "T", kind="mask", ordering="nested", key="k"))


def test_a_mask_beside_nested_maps_is_doubted_unless_it_is_clearly_ring():
    options = {"kind": "mask", "beside_nested": True, "key": "k"}
    assert "though the maps are NESTED" in warned(
        read_weights(np.random.default_rng(0).random(X.size), "T", **options)
    )
    assert not warned(read_weights(1.0 * (X < 0.5), "T", **options))


def test_a_smoothed_mask_is_clipped():
    mask = hp.smoothing(1.0 * (abs(Z) > 0.3), fwhm=0.2)
    assert mask.max() > 1.001
    found = read_weights(mask, "T", kind="mask", key="k")
    np.testing.assert_allclose(found.values, mask.clip(0, 1), atol=1e-7)
    assert not warned(found)
    assert "clipped" in warned(read_weights(1.1 * mask, "T", kind="mask", key="k"))


@pytest.mark.parametrize(
    ("unit", "scale"), [("nK", 1e-3), ("dT/T", 2.7255e6), ("dimensionless", 2.7255e6)]
)
def test_rarer_units_of_a_map(tmp_path, unit, scale):
    url = save_map(tmp_path / "a.fits", X / scale, unit=unit)
    np.testing.assert_allclose(read_sky(url, "T", key="k").components["T"], X)
    assert unit in warned(read_sky(url, "T", units="uK", key="k"))


def test_a_unit_that_is_no_temperature_is_doubted(tmp_path):
    url = save_map(tmp_path / "a.fits", X, unit="uK^2")
    assert "not a known temperature" in warned(read_sky(url, "T", units="uK", key="k"))


def test_alms_with_more_sets_a_frame_or_from_numpy(tmp_path):
    alm = np.random.default_rng(0).normal(size=(4, 15)) + 0j
    hp.write_alm(url := f"{tmp_path}/a.fits", alm, out_dtype=float)
    fits.setval(url, "COORDSYS", value="C", ext=2)
    np.save(tmp_path / "a.npy", alm)
    for source in (url, f"{tmp_path}/a.npy"):
        found, _ = read_alm(source, "ET", [4, 4], units="dimensionless", key="k")
        np.testing.assert_allclose(found, 2.7255e6 * alm[[1, 0]])
    assert inspect_alm(url, "TE", [4, 4], units="K", key="k")[0] == "equatorial"


def test_a_parameter_file_gives_the_model_that_camb_reads_from_it(tmp_path):
    model = camb.set_params(
        H0=71,
        ombh2=0.023,
        omch2=0.11,
        mnu=0.2,
        omk=0.01,
        tau=0.07,
        As=2.2e-9,
        ns=0.97,
        nrun=0.01,
        w=-0.9,
    )
    model.write_ini(str(tmp_path / "base.ini"))
    (tmp_path / "params.ini").write_text(
        "DEFAULT(base.ini)\nscalar_spectral_index(1) = 0.95 # own\n"
    )
    url = f"{tmp_path}/params.ini"
    ours, theirs = camb.set_params(**read_camb_ini(url, key="k")), camb.read_ini(url)
    assert ours.InitPower.ns == 0.95
    k = np.geomspace(1e-4, 1, 5)
    np.testing.assert_allclose(ours.scalar_power(k), theirs.scalar_power(k), rtol=1e-6)
    assert ours.Reion.optical_depth == pytest.approx(0.07)
    derived, expected = (camb.get_background(own).get_derived_params() for own in (ours, theirs))
    assert derived == pytest.approx(expected, rel=2e-5)
