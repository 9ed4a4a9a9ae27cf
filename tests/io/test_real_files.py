"""Files as CAMB, CLASS, Planck, WMAP, HEALPix and the Simons Observatory publish them."""

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from pixell import enmap

from tests import images
from xmodal.errors import InputError
from xmodal.io.maps.alms import read_alm
from xmodal.io.maps.masks import read_weights
from xmodal.io.maps.pixels import open_pixels
from xmodal.io.maps.skies import read_sky
from xmodal.io.tables.curves import read_beam
from xmodal.io.tables.noise import read_noise
from xmodal.io.tables.spectra import read_spectra
from xmodal.remarks import Level, texts


@pytest.fixture
def real(shared):
    def find(pattern):
        (path,) = (shared / "data").glob(pattern)
        return str(path)

    return find


@pytest.mark.parametrize(
    ("name", "first", "last", "expected"),
    [
        ("FFP10*lensedCls.dat", 1, 6900, (1.67394, -0.0143468, 0.00048281)),
        ("FFP10*potentialCls.dat", 1, 7000, (1.67238, -0.0143561, 0.000481168)),
        ("test_scalCls.dat", 2, 2200, (1.64143, -0.0140394, 0.00045584)),
        ("totcls.dat", 0, 2000, (1.74977, -0.0160937, 0.000543825)),
        ("explanatory00_cl.dat", 2, 3000, (1.67574, -0.0143854, 0.000480799)),
        ("COM_PowerSpect*", 2, 2508, (1.67833, -0.0143906, 0.000482908)),
    ],
)
def test_spectra_need_no_options(real, name, first, last, expected):
    spectra = read_spectra(real(name), ["T", "E"], key="k")
    values = np.array(list(spectra.values.values()))
    assert not texts(spectra.notes, Level.WARNING)
    np.testing.assert_allclose(values[:, 100], expected, rtol=5e-6)
    np.testing.assert_array_equal(np.flatnonzero(np.isfinite(values[0])), range(first, last + 1))


@pytest.mark.parametrize(
    ("name", "field", "expected"), [("SO*_T_*", "T", 1.01419e-4), ("SO*_P_*", "E", 9.92317e-5)]
)
def test_noise_with_four_variants_needs_a_column(real, name, field, expected):
    for column in (2, "Deproj-0"):
        noise = read_noise(real(name), field, column=column, key="k")
        assert (noise.values[100], texts(noise.notes, Level.WARNING)) == (expected, [])
    with pytest.raises(InputError, match=r"k\.column.*2 Deproj-0"):
        read_noise(real(name), field, key="k")
    with pytest.raises(InputError, match=r"k\.columns"):
        read_spectra(real(name), ["T"], form="Cl", units="uK", key="k")


def test_beams(real):
    assert read_beam(real("beam_MF2.txt"), "T", key="k").values[100] == pytest.approx(0.977976)
    expected = hp.gauss_beam(np.radians(10 / 60), 512, pol=True)
    for field, column in zip("TEB", expected.T, strict=False):
        np.testing.assert_allclose(read_beam(real("gaussbeam*"), field, key="k").values, column)


@pytest.mark.parametrize("nside", [32, 64, 128])
def test_pixel_windows(real, nside):
    url = real(f"pixel_window_n{nside:04}.fits")
    found = [read_beam(url, field, key="k").values for field in "TEB"]
    np.testing.assert_array_equal(found, hp.read_cl(url)[[0, 1, 1]])


@pytest.mark.parametrize(
    ("name", "fields"),
    [
        ("wmap*_V_*", "TE"),
        ("wmap*_W_*32.fits", "TE"),
        ("wmap*masked.fits", "TE"),
        ("noise_SA*", "TE"),
        ("float_map_nest.fits", "T"),
        ("cmbWMAP.fits", "T"),
        ("CMB_I_SMICA*", "T"),
        ("map_smica*", "T"),
        ("map_nilc*", "T"),
    ],
)
def test_maps_agree_with_healpy(real, name, fields):
    with pytest.raises(InputError, match=r"data\.units"):
        read_sky(real(name), fields, key="data.maps")
    sky = read_sky(real(name), fields, units="mK", key="data.maps")
    expected = np.atleast_2d(hp.read_map(real(name), field=None, dtype=np.float64))
    expected = np.where(hp.mask_bad(expected), np.nan, 1e3 * expected)
    np.testing.assert_array_equal(list(sky.components.values()), expected)
    notes = " ".join(texts(sky.notes))
    assert ("4686 of 12288 pixels are unobserved" in notes) == ("masked" in name)
    assert ("1893 of 3072 pixels are exactly 0" in notes) == ("noise" in name)


@pytest.mark.parametrize("field", "TE")
def test_mask(real, field):
    mask = read_weights(real("wmap*analysis_mask*"), field, kind="mask", key="k")
    assert mask.values.mean() == pytest.approx(0.61865, abs=5e-6)


@pytest.mark.parametrize(
    ("name", "message"),
    [("CMB_testmap*", "10 pixels.*cut short"), ("alm.fits", "a_ℓm"), ("totcls.dat", "not a FITS")],
)
def test_what_is_not_a_whole_map(real, name, message):
    with pytest.raises(InputError, match=message):
        open_pixels(real(name), key="k")


def test_alms(real):
    alm, _ = read_alm(real("fullsky*"), "TEB", [95] * 3, units="K", key="k")
    np.testing.assert_allclose(alm, 1e6 * hp.read_alm(real("fullsky*"), hdu=(1, 2, 3)), atol=1e-12)
    assert hp.alm2cl(alm[0])[90] == pytest.approx(1.755, abs=5e-4)
    alm, _ = read_alm(real("alm.fits"), "T", [6], units="uK", key="k")
    np.testing.assert_allclose(alm[0], hp.read_alm(real("alm.fits")), atol=1e-12)


@pytest.mark.parametrize(("name", "kind"), [("com_mask*", "mask"), ("norm_nHits*", "hits")])
def test_weights_agree_with_healpy(real, name, kind):
    found = read_weights(real(name), "E", kind=kind, key="k")
    np.testing.assert_allclose(found.values, hp.read_map(real(name)), rtol=1e-7)
    assert not texts(found.notes, Level.WARNING)


@pytest.mark.parametrize("name", ["MM_lensed*", "mps_car*", "msk_car*"])
def test_images_agree_with_pixell(real, name):
    if name == "msk_car*":
        mask = read_weights(real(name), "T", kind="mask", key="k")
        car, maps = mask.pixelisation, [mask.values]
    else:
        sky = read_sky(real(name), "TE", units="uK", key="k")
        car, maps = sky.pixelisations["T"], list(sky.components.values())
    hdus = range(len(fits.info(real(name), output=False)))
    parts = [images.load(real(name), hdu) for hdu in hdus]
    image = enmap.enmap(np.reshape(parts, (-1, 181, 360)), parts[0].wcs)
    dec, ra = image.posmap().reshape(2, -1)
    found = np.array(maps)[:, car.locate(np.pi / 2 - dec, ra)]
    np.testing.assert_allclose(found, image.reshape(len(maps), -1), rtol=1e-7, atol=1e-30)
