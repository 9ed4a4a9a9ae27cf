"""The reader and the writer of CAR images, held to pixell."""

import contextlib
import pickle
import tracemalloc

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given, settings
from hypothesis import strategies as st
from pixell import enmap, wcsutils

from tests import images, skies
from xmodal.core.grids.pixels import Healpix
from xmodal.errors import InputError
from xmodal.io import fits as fits_reader
from xmodal.io.maps.masks import read_weights
from xmodal.io.maps.skies import read_sky, write_map
from xmodal.sky.footprint import fit_mask
from xmodal.sky.maps import analyse, synthesise

KEY, LMAX = "data.maps", 12
ALM = skies.gaussian_alm(np.ones((LMAX + 1, 1, 1)) * np.eye(3), 0)
PATCH = images.patch(6, np.s_[8:20], np.s_[10:30])


def read(source, fields="TEB", **options):
    sky = read_sky(source, fields, **{"units": "uK", **options}, key=KEY)
    return sky.pixelisations[fields[0]], sky.components


def assert_holds_the_sky(source, count, **options):
    car, maps = read(source, **options)
    for name, expected in synthesise(ALM, "TEB", car.grid).items():
        seen = ~np.isnan(maps[name])
        assert seen.sum() == count
        np.testing.assert_allclose(maps[name][seen], expected[seen], atol=1e-9)


@settings(max_examples=60)
@given(
    variant=st.sampled_from(["cc", "fejer1"]),
    rows=st.sampled_from([np.s_[:], np.s_[1:], np.s_[:9], np.s_[11:17], np.s_[20:]]),
    columns=st.sampled_from([np.s_[:], np.s_[:7], np.s_[25:40]]),
    ways=st.tuples(*[st.sampled_from([1, -1])] * 2),
    turn=st.sampled_from([0, 30, 180, -354]),
    is_iau=st.booleans(),
    suffix=st.sampled_from([".fits", ".fits.gz"]),
    block=st.sampled_from([1000, 2**22]),
)
def test_any_image_is_read_and_written_as_pixell_has_it(
    tmp_path, monkeypatch, variant, rows, columns, ways, turn, is_iau, suffix, block
):
    monkeypatch.setattr(fits_reader, "_BLOCK_BYTES", block)
    shape, wcs = images.whole_sky(6, variant)
    wcs.wcs.crval[0] += turn
    image = images.render(ALM, (shape, wcs))[:, rows, columns][:, :: ways[0], :: ways[1]]
    stored = image * np.array([1, 1, -1 if is_iau else 1])[:, None, None]
    url = images.save(tmp_path / f"a{suffix}", stored, POLCCONV="IAU" if is_iau else "COSMO")
    assert_holds_the_sky(url, image[0].size)
    car, maps = read(url)
    assert car == read(pickle.loads(pickle.dumps(image[:, ::-1, ::-1])))[0]
    write_map(copy := f"{tmp_path}/b{suffix}", maps, car, coordinates="equatorial")
    written = images.load(copy)
    np.testing.assert_array_equal(written, image)
    assert wcsutils.equal(written.wcs, image.wcs, tol=1e-9)


@pytest.mark.parametrize(
    ("variant", "rows", "tolerance"),
    [
        ("cc", np.s_[:], 1e-11),
        ("fejer1", np.s_[:], 1e-11),
        ("cc", np.s_[1:], 1e-4),
        ("cc", np.s_[1:-1], 1e-4),
    ],
)
@pytest.mark.parametrize("degrees", [5, 12])
def test_a_whole_image_gives_back_its_multipoles(variant, rows, tolerance, degrees):
    car, maps = read(images.render(ALM, images.whole_sky(degrees, variant))[:, rows])
    assert car.is_whole
    np.testing.assert_allclose(analyse(maps, "TEB", car.grid, LMAX), ALM, atol=tolerance)


def test_other_spellings_of_one_header(tmp_path):
    image = images.render(ALM, PATCH)
    step = image.wcs.wcs.cdelt
    for cards in (
        {"CDELT1": None, "CDELT2": None, "CD1_1": step[0], "CD2_2": step[1], "CD1_2": 0.0},
        {"CDELT1": 1.0, "CDELT2": 1.0, "PC1_1": step[0], "PC2_2": step[1]},
        {"CDELT2": 60 * step[1], "CUNIT2": "arcmin"},
        {"CDELT1": step[0] * (1 + 1e-6), "CDELT2": step[1] * (1 - 1e-6)},
    ):
        assert_holds_the_sky(edited(tmp_path, image, cards), image[0].size)


def edited(folder, image, cards):
    header = image.wcs.to_header()
    header.update(cards)
    for name in [name for name, value in cards.items() if value is None]:
        del header[name]
    fits.writeto(folder / "a.fits", np.array(image), header, overwrite=True)
    return f"{folder}/a.fits"


def test_one_hdu_for_each_stokes_parameter_and_a_stokes_axis(tmp_path):
    image = images.render(ALM, PATCH)
    hdus = fits.HDUList([fits.PrimaryHDU()])
    for name in "UIQ":
        hdus.append(fits.ImageHDU(image["IQU".index(name)], image.wcs.to_header(), name=name))
    hdus.writeto(tmp_path / "b.fits")
    assert_holds_the_sky(f"{tmp_path}/b.fits", image[0].size)
    backwards = {"CTYPE3": "STOKES", "CRVAL3": 3, "CRPIX3": 1, "CDELT3": -1}
    assert_holds_the_sky(edited(tmp_path, image[::-1], backwards), image[0].size)


def test_a_last_column_that_repeats_the_first():
    image = images.render(ALM, images.whole_sky(6))
    wider = enmap.ndmap(np.concatenate([image, image[..., :1]], axis=-1), image.wcs)
    assert_holds_the_sky(wider, image[0].size)


@pytest.mark.parametrize(
    ("cards", "message"),
    [
        ({"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN"}, "only the plate carrée"),
        ({"CTYPE1": "RA---CEA", "CTYPE2": "DEC--CEA"}, "only the plate carrée"),
        ({"CTYPE1": "DEC--CAR", "CTYPE2": "RA---CAR"}, "first axis is latitude"),
        ({"CTYPE1": None}, "no image with a WCS"),
        ({"CRVAL2": -30.0}, "CRVAL2 = 0"),
        ({"LONPOLE": 180.0}, "LONPOLE"),
        ({"PC1_2": 0.1}, "rotated"),
        ({"CDELT1": -7.0}, "divide 360"),
        ({"CDELT1": -30.0}, "divide 360"),
        ({"CDELT2": None}, "CDELT2 must be"),
        ({"CRPIX2": 40.0}, "between the poles"),
        ({"CTYPE3": "FREQ"}, "no single column for T"),
    ],
)
def test_other_images_are_refused_by_name(tmp_path, cards, message):
    with pytest.raises(InputError, match=message):
        read(edited(tmp_path, images.render(ALM, PATCH), cards))


@settings(max_examples=200)
@given(card=st.integers(0, 22), value=st.sampled_from(["", "0", "-1", "7", "1E99", "1E-9", "'x'"]))
def test_a_damaged_header_gives_a_map_or_a_message(tmp_path, card, value):
    if not (tmp_path / "a.fits").exists():
        images.save(tmp_path / "a.fits", images.render(ALM, PATCH))
    content = bytearray((tmp_path / "a.fits").read_bytes())
    content[80 * card + 10 : 80 * card + 80] = value.ljust(70).encode()
    (tmp_path / "b").write_bytes(content)
    with contextlib.suppress(InputError):
        car, maps = read(f"{tmp_path}/b")
        assert maps["U"].shape == (car.grid.pixels,)


def test_only_the_rings_of_a_patch_take_memory(tmp_path, monkeypatch):
    monkeypatch.setattr(fits_reader, "_BLOCK_BYTES", 2**16)
    url = images.save(tmp_path / "a.fits", enmap.ones(*images.whole_sky(0.25)))
    car, _ = read(enmap.ones(*images.patch(0.25, np.s_[100:140], np.s_[:500])), "T")
    tracemalloc.start()
    mask = read_weights(url, "T", kind="mask", onto=car, key="k").values
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert mask.size == 60 * 1440
    assert peak < 4 * 720 * 1440 / 3


def test_inverse_variances_of_three_by_three(tmp_path):
    ivar = enmap.ndmap(np.diag([4.0, 2, 1])[..., None, None] * np.ones(PATCH[0]), PATCH[1])
    url = images.save(tmp_path / "a.fits", ivar, BUNIT="mK^-2")
    for field, expected in (("T", 0.25e6), ("E", 0.75e6)):
        found = read_weights(url, field, kind="variance", key="k")
        np.testing.assert_allclose(found.pixelisation.to_image(found.values), expected, rtol=1e-6)
    hits = read_weights(url, "T", kind="hits", key="k")
    np.testing.assert_allclose(hits.pixelisation.to_image(hits.values), 4e-6, rtol=1e-6)


@pytest.mark.parametrize("nside", [8, 64])
def test_a_mask_moves_between_healpix_and_car(nside):
    def taper(dec, ra):
        return (1 + np.cos(dec) * np.cos(ra - 1)) / 2

    image = enmap.enmap(taper(*enmap.posmap(*images.whole_sky(2))), images.whole_sky(2)[1])
    theta, phi = hp.pix2ang(nside, np.arange(12 * nside**2))
    values, (car, maps) = taper(np.pi / 2 - theta, phi), read(image, "T")
    np.testing.assert_allclose(fit_mask(values, Healpix(nside), car), maps["T"], atol=0.5 / nside)
    np.testing.assert_allclose(fit_mask(maps["T"], car, Healpix(nside)), values, atol=0.015)


def test_a_hole_in_a_finer_mask_is_not_lost():
    car, _ = read(enmap.ones(*images.whole_sky(6)), "T")
    for pixel in range(50, 12 * 64**2, 4001):
        mask, (theta, phi) = 1.0 * (np.arange(12 * 64**2) != pixel), hp.pix2ang(64, [pixel])
        fitted = fit_mask(mask, Healpix(64), car)
        assert 1 <= np.count_nonzero(fitted == 0) <= (4 if abs(np.cos(theta)) < 0.9 else 20)
        assert set(fitted) == {0, 1}
        assert fitted[car.locate(theta, phi)] == 0
