"""The ways to name maps and masks, and the warnings on what an analysis leaves out."""

import warnings

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits

import xmodal as xm
from tests import quadratic, skies
from tests.io.test_maps import save
from xmodal.analysis.inputs import read_analysis
from xmodal.remarks import Level
from xmodal.stages.survey import survey_of

NSIDE = 8
LMAX = 12
X, _, Z = hp.pix2vec(NSIDE, np.arange(12 * NSIDE**2))
ELL = np.arange(24)


@pytest.fixture
def base(tmp_path):
    """An analysis of T and E with nothing but spectra."""
    spectra = skies.write_spectra(tmp_path / "cl.txt", quadratic.spectra("TE", 23))
    return {"fields": {f: {"lmax": LMAX} for f in "TE"}, "theory": {"spectra": spectra}}


def sky(seed):
    return quadratic.pair("TE", 23, NSIDE, seed)[0]


def load(base, *maps, **tables):
    """Return the a_ℓm that xmodal makes of these entries of `data.maps`."""
    data = {"maps": list(maps), "units": "uK", "check_power": False}
    return xm.load_maps(base | {"data": data, **tables})


def test_a_map_by_column_and_hdu_and_from_numpy(base, tmp_path):
    names = [f"{stokes}_STOKES{ending}" for ending in ("", "_INP") for stokes in "IQU"]
    url = save(tmp_path / "both.fits", sky(1))
    other = tmp_path / "b.fits"
    save(other, [*sky(2), *sky(0)], names=names, header={"EXTNAME": "CMB"})
    fits.append(url, *fits.getdata(other, header=True, memmap=False))
    np.save(tmp_path / "a.npy", sky(0))
    loaded = load(
        base,
        sky(0),
        {"file": url, "hdu": 2, "column": "I_STOKES_INP"},
        {"file": url, "hdu": "cmb", "column": [4, 5, 6], "name": "inpainted"},
        {"T": {"file": url, "hdu": 2, "column": 4}, "P": sky(0)[1:], "name": "mixed"},
        f"{tmp_path}/a.npy",
    )
    np.testing.assert_allclose(loaded[1:], loaded[[0] * 4], atol=1e-14)
    labels = ["both.fits (HDU 2, I_STOKES_INP)", "inpainted", "mixed", "a.npy"]
    assert list(loaded["map"].values[1:]) == labels


def test_sums_are_paired_in_sorted_order(base, tmp_path):
    for n in (2, 10):
        save(tmp_path / f"cmb_{n}.fits", sky(n))
        save(tmp_path / f"noise_{n}.fits", 1e-6 * sky(n + 1), unit="K")
    terms = [f"{tmp_path}/cmb_*.fits", f"{tmp_path}/noise_*.fits"]
    loaded = load(base, {"sum": terms}, {"sum": terms, "weights": [0.5, -0.5], "name": "half"})
    expected = load(base, sky(2) + sky(3), sky(10) + sky(11), (sky(2) - sky(3)) / 2)
    np.testing.assert_allclose(loaded[:3], expected, atol=1e-14)
    assert list(loaded["map"].values[1:]) == ["cmb_10.fits + noise_10.fits", "half 0", "half 1"]
    (tmp_path / "noise_2.fits").unlink()
    with pytest.raises(xm.InputError, match=r"different numbers of files: 2 for .*cmb.*, 1 for"):
        load(base, {"sum": terms})


def test_sums_of_alms(base):
    first, second = (np.array(quadratic.alm_pair("TE", LMAX, n)[0]) for n in range(2))
    alms = [{"sum": [first, second], "weights": [1, 2]}, first + 2 * second]
    loaded = xm.load_maps(base | {"data": {"alms": alms, "units": "uK", "check_power": False}})
    np.testing.assert_allclose(loaded[0], loaded[1], atol=1e-14)


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ({"sum": [X, X], "weights": [1]}, "weights must be 2"),
        ({"sum": [X], "weights": [np.nan]}, "weights must be 1"),
        ({"sum": []}, "give a sum as"),
        ({"file": X, "weights": [2]}, "give a sum as"),
        ({"sum": [[X] * 3, [np.ones(48)] * 3]}, "differ in pixels"),
        ({"file": X, "colum": 1}, "'column'"),
        ({"file": X, "hdu": 1}, "no HDUs"),
        ({"file": [X] * 3, "column": 7}, "no single column 7"),
        ({"file": [X] * 3, "column": 1}, "one column for each of T, Q, U"),
        ({"file": X, "name": 3}, "name must be"),
    ],
)
def test_bad_entries(base, entry, message):
    with pytest.raises(xm.InputError, match=message):
        load(base, entry)


def test_a_store_keeps_names_and_sees_a_change_of_weights(base, tmp_path):
    terms = [save(tmp_path / f"{n}.fits", sky(n)) for n in range(2)]
    base |= {
        "basis": {"size": 2},
        "templates": {"one": {"function": quadratic.bispectrum, "form": "reduced"}},
    }
    base["basis"]["kind"] = "legendre"

    def run(*weights):
        data = {"maps": [{"name": "both", "sum": terms, "weights": weights}]}
        return xm.run(base | {"data": data}, tmp_path / "store", workers=1, progress=False)

    tree = run(0.6, 0.8)
    assert list(tree["results"]["map"].values) == ["both"]
    assert tree.attrs["analysis"]["data"]["maps"][0]["weights"] == [0.6, 0.8]
    with pytest.raises(xm.InputError, match=r"change to data\.maps"):
        run(0.8, 0.6)


def test_masks_multiply_at_the_resolution_of_the_maps(base, tmp_path):
    fine = 1.0 * (hp.pix2vec(32, np.arange(12 * 32**2))[0] < 0.8)
    np.save(tmp_path / "sources.npy", fine)
    taper = np.clip(4 * abs(Z) - 0.5, 0, 1)
    factors = [
        save(tmp_path / "galaxy.fits", hp.reorder(taper, r2n=True), nest=True),
        f"{tmp_path}/sources.npy",
    ]
    product = taper * (hp.ud_grade(fine, NSIDE) == 1)
    loaded = load(base, sky(0), experiment={"mask": factors})
    expected = load(base, sky(0), experiment={"mask": product})
    np.testing.assert_allclose(loaded, expected, atol=1e-12)


def test_alms_and_a_mask_in_different_frames(base, tmp_path):
    hp.write_alm(url := f"{tmp_path}/a.fits", quadratic.alm_pair("TE", LMAX, 0)[0])
    fits.setval(url, "COORDSYS", value="E", ext=1)
    tables = {"experiment": {"mask": save(tmp_path / "m.fits", 1.0 * (Z > 0), coord="G")}}
    analysis = read_analysis(base | tables | {"data": {"alms": [url], "units": "uK"}})
    assert analysis.coordinates == analysis.pixels.rotated_to == "ecliptic"
    (remark,) = [one for one in survey_of(analysis).remarks() if "rotated" in one.code]
    assert remark.level is Level.WARNING and "from galactic to ecliptic" in remark.text


@pytest.mark.parametrize(
    ("experiment", "message"),
    [
        ({"noise": {"T": 30.0}}, "noise does not name E"),
        ({"noise": 30.0, "beam": {"E": 30.0}}, "beam does not name T"),
        ({"mask": {"T": 1.0 * (Z > 0)}}, "mask does not name E"),
        ({"beam": 30.0}, "a beam but no noise"),
        ({"noise": 30.0, "beam": np.radians(0.5)}, "If it is in radians, give 30"),
        ({"noise": {"T": 30.0, "E": np.zeros(24)}}, "noise of E is zero at 11 multipoles"),
        ({"noise": 3e-5}, "below that of any survey"),
        ({"noise": 1e-4 * (ELL > 5)}, "zero at 4 multipoles from ell = 2 to 5"),
        ({"noise": 1e-4 / hp.gauss_beam(0.2, 23) ** 2, "beam": 690.0}, "already beam-deconvolved"),
        ({"noise": {"T": 30.0, "E": 0}, "beam": hp.gauss_beam(0.1, 23)}, None),
        ({"noise": np.full(24, 1e-4), "beam": 690.0}, None),
    ],
)
def test_what_is_seldom_meant_gets_a_warning(base, experiment, message):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        xm.load_spectra(base | {"experiment": experiment})
    said = " ".join(str(item.message) for item in caught if item.category is xm.ResultWarning)
    if message:
        assert message in said
    else:
        assert not said


def test_a_beam_that_is_zero_at_low_ell_names_the_lmin(base):
    with pytest.raises(xm.InputError, match="raise its lmin to 4"):
        xm.load_spectra(base | {"experiment": {"noise": 30.0, "beam": 1.0 * (ELL > 3)}})


def test_a_cosmology_by_theta_that_leaves_out_parameters(base):
    cosmology = {"cosmomc_theta": 0.0104092, "ombh2": 0.02237, "omch2": 0.12, "ns": 0.9649}
    with pytest.warns(xm.ResultWarning, match="CAMB takes As = 2e-9, tau = 0"):
        xm.load_spectra(base | {"theory": base["theory"] | {"cosmology": cosmology}})
    by_name = {"name": "planck2018", "cosmomc_theta": 0.0104}
    assert (
        "H0" not in read_analysis(base | {"theory": {"cosmology": by_name}}).keys.theory.cosmology
    )
    with pytest.raises(xm.InputError, match=r"cosmomc_theta"):
        read_analysis(base | {"theory": {"cosmology": cosmology | {"cosmomc_theta": 1.04092}}})
