"""Maps, masks and noise maps whose files hold more than is used, or say what is not so."""

import warnings

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from hypothesis import given, settings
from hypothesis import strategies as st

import xmodal as xm
from tests import images, quadratic, skies
from tests.io.test_car import PATCH, edited
from tests.io.test_maps import save
from xmodal.analysis.inputs import read_analysis
from xmodal.core.alm import white_alm
from xmodal.errors import InputError
from xmodal.io import fits_tiles
from xmodal.io.arrays import Entry
from xmodal.io.maps.alms import read_alm
from xmodal.io.maps.masks import read_weights
from xmodal.io.maps.skies import read_sky
from xmodal.remarks import Level

KEY = "data.maps"
NSIDE = 8
X, Y, Z = hp.pix2vec(NSIDE, np.arange(12 * NSIDE**2))
SKY = np.array([80 * X, 2 * Y, 2 * Z])  # µK
MASK = 1.0 * (X < 0.6)
HOLES = 1.0 * (np.random.default_rng(0).random(X.size) > 0.02)
VARIANCE = 3 + X  # µK²
IMAGE = images.enmap.enmap(np.random.default_rng(1).uniform(1, 2, PATCH[0]), PATCH[1])
STEP_1, STEP_2 = IMAGE.wcs.wcs.cdelt


def codes(result, level=Level.WARNING):
    return {remark.code for remark in result.notes if remark.level is level}


def table(name, unit="uK", **columns):
    """Return a RING HEALPix extension."""
    hdu = fits.BinTableHDU.from_columns(
        [fits.Column(key, "D", unit, array=values) for key, values in columns.items()], name=name
    )
    hdu.header.update(ORDERING="RING", NSIDE=NSIDE)
    return hdu


def write(folder, *hdus):
    fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto(folder / "a.fits", overwrite=True)
    return f"{folder}/a.fits"


def weights(url, field="T", kind="mask", **options):
    return read_weights(url, field, kind=kind, key="k", **options)


def matrix(diagonal):
    """Return the columns II to UU of a diagonal matrix."""
    ii, qq, uu = diagonal
    return {"II": ii, "IQ": 0 * ii, "IU": 0 * ii, "QQ": qq, "QU": 0 * ii, "UU": uu}


@pytest.mark.parametrize(
    ("cards", "message"),
    [
        ({"PC1_1": 1.0, "CD1_1": -STEP_1, "CD2_2": STEP_2}, "CD1_1"),
        ({"PC2_2": -1.0, "CD1_1": STEP_1, "CD2_2": STEP_2}, "CD2_2"),
        ({"PC001001": 1.0, "CD1_1": -STEP_1, "CD2_2": STEP_2}, "CD1_1"),
        ({"CD1_1": STEP_1}, "no CD2_2"),
        ({"PC001001": -1.0}, "PC001001"),
        ({"PC001002": 0.1}, "PC001002"),
        ({"PC02_02": -1.0}, "PC02_02"),
        ({"CD001001": -STEP_1, "CD002002": STEP_2}, "CD001001"),
        ({"PC1_3": 1.0}, "PC1_3"),
        ({"PV1_4": -90.0}, "PV1_4"),
        ({"PV01_04": -90.0}, "PV1_4"),
        ({"PV1_7": 0.1}, "distortion"),
        ({"A_ORDER": 2}, "distortion"),
    ],
)
def test_a_wcs_that_can_be_read_in_two_ways_is_refused(tmp_path, cards, message):
    with pytest.raises(InputError, match=message):
        read_sky(edited(tmp_path, IMAGE, cards), "T", units="uK", key=KEY)


@pytest.mark.parametrize(
    "cards",
    [
        {"PC1_1": 1.0, "CD1_1": STEP_1, "CD2_2": STEP_2},
        {"PC001001": 1.0, "PC001002": 0.0, "PC002002": 1.0},
        {"CDELT1": 1.0, "CD1_1": STEP_1, "CD2_2": STEP_2},
        {"PV1_4": 90.0},
    ],
)
@pytest.mark.filterwarnings("ignore::astropy.wcs.FITSFixedWarning")
def test_redundant_wcs_cards_place_pixels_as_wcslib_does(tmp_path, cards):
    url = edited(tmp_path, IMAGE, cards)
    sky = read_sky(url, "T", units="uK", key=KEY)
    rows, columns = np.indices(IMAGE.shape).reshape(2, -1)
    ra, dec = np.radians(WCS(fits.getheader(url)).all_pix2world(columns, rows, 0))
    pixels = sky.pixelisations["T"].locate(np.pi / 2 - dec, ra)
    np.testing.assert_array_equal(sky.components["T"][pixels], IMAGE.ravel())


def test_an_image_does_not_inherit_the_axes_of_another(tmp_path):
    primary = fits.PrimaryHDU(np.array(IMAGE), IMAGE.wcs.to_header())
    primary.header["PC1_1"] = -1.0
    extension = fits.ImageHDU(np.array(IMAGE), IMAGE.wcs.to_header())
    fits.HDUList([primary, extension]).writeto(url := f"{tmp_path}/a.fits")
    expected = weights(IMAGE, kind="hits").values
    np.testing.assert_array_equal(weights(url, kind="hits", hdu=1).values, expected)


@settings(max_examples=15)
@given(
    codec=st.sampled_from(["RICE_1", "GZIP_1", "GZIP_2"]),
    dtype=st.sampled_from([np.uint8, np.int16, np.uint16, np.int32, np.float32]),
    tile=st.sampled_from([(1, 1, 20), (1, 5, 7), (3, 12, 20)]),
    block=st.sampled_from([50, 2**19]),
)
def test_a_compressed_image_is_read_as_a_plain_one(
    tmp_path, monkeypatch, codec, dtype, tile, block
):
    monkeypatch.setattr(fits_tiles, "_BLOCK_PIXELS", block)
    values = np.random.default_rng(0).uniform(0, 200, (3, *IMAGE.shape)).astype(dtype)
    if dtype is np.float32:
        values[1, 2, 3] = np.nan
    packed = fits.CompImageHDU(
        values, IMAGE.wcs.to_header(), compression_type=codec, tile_shape=tile
    )
    url = write(tmp_path, packed)
    sky = read_sky(url, "TE", units="uK", key=KEY)
    read = [sky.pixelisations["T"].to_image(sky.components[name]) for name in "TQU"]
    expected = fits.getdata(url, memmap=False) if dtype is np.float32 else values  # it is lossy
    np.testing.assert_array_equal(read, expected)


def test_a_compressed_mask_and_its_damage(tmp_path):
    mask = (IMAGE > 1.2).astype(np.int32)
    hdu = fits.CompImageHDU(np.array(mask), IMAGE.wcs.to_header(), compression_type="GZIP_1")
    url = write(tmp_path, hdu)
    np.testing.assert_array_equal(weights(url).values, weights(mask).values)
    content = (tmp_path / "a.fits").read_bytes()
    (tmp_path / "a.fits").write_bytes(content.replace(b"\x1f\x8b", b"\0\0"))
    with pytest.raises(InputError, match="cannot be unpacked"):
        weights(url)


@pytest.mark.parametrize(
    ("header", "units", "scale"),
    [("Tcmb", "mK", 1e3), ("K_CMB", "uK", 1), ("uK", "K", 1e6), ("mK", "uK", 1), ("uK", "mK", 1e3)],
)
def test_units_overrule_a_wrong_header(tmp_path, header, units, scale):
    url = save(tmp_path / "a.fits", SKY / scale, unit=header)
    for fields in ("TE", "E"):
        sky = read_sky(url, fields, units=units, key=KEY)
        np.testing.assert_allclose(sky.components["Q"], SKY[1])
        assert codes(sky) == {"units-overruled"}

    alm = 20 * white_alm(np.random.default_rng(0), 1, 8)
    hp.write_alm(url, alm[0] / scale, overwrite=True, out_dtype=float)
    fits.setval(url, "TUNIT2", value=header, ext=1)
    read = read_alm(url, "T", [8], units=units, key="data.alms")
    np.testing.assert_allclose(read.values, alm)
    assert codes(read) == {"units-overruled"}


def test_a_header_that_the_values_bear_out_stands(tmp_path):
    sky = read_sky(save(tmp_path / "a.fits", SKY / 1e3, unit="mK"), "TE", units="uK", key=KEY)
    np.testing.assert_allclose(list(sky.components.values()), SKY)
    assert not codes(sky)


@pytest.mark.parametrize(
    ("unit", "values"),
    [
        ("K^2", VARIANCE),
        ("K^-2", 1 / VARIANCE),
        ("K arcmin", VARIANCE**0.5 * hp.nside2resol(NSIDE, arcmin=True)),
    ],
)
def test_units_overrule_the_header_of_a_noise_map(tmp_path, unit, values):
    read = weights(save(tmp_path / "a.fits", values, unit=unit), kind="variance", units="uK")
    np.testing.assert_allclose(read.values, VARIANCE, rtol=1e-6)
    assert codes(read) == {"units-overruled"}


def test_ordering_and_polarisation_overrule_a_wrong_header(tmp_path):
    stored = hp.reorder(SKY * [[1], [1], [-1]], r2n=True)
    url = save(tmp_path / "a.fits", stored, header={"POLCCONV": "COSMO"})
    sky = read_sky(url, "TE", ordering="nested", polarisation="iau", key=KEY)
    np.testing.assert_array_equal(list(sky.components.values()), SKY)
    assert codes(sky) == {"ordering-overruled", "polarisation-overruled"}

    mask = weights(save(tmp_path / "b.fits", hp.reorder(HOLES, r2n=True)), ordering="nested")
    np.testing.assert_array_equal(mask.values, HOLES)
    assert codes(mask) == {"ordering-overruled"}
    with pytest.raises(InputError, match=r"smooth only as RING.*remove k\.ordering"):
        weights(save(tmp_path / "c.fits", (2 + X) / 3), ordering="nested")


def test_stokes_parameters_in_several_hdus(tmp_path):
    t, q, u = (table(name, **{f"{name}_STOKES": SKY[n]}) for n, name in enumerate("IQU"))
    url = write(tmp_path, u, t, q)
    for source in (url, {"T": url, "P": url}):
        sky = read_sky(source, "TE", key=KEY)
        np.testing.assert_array_equal([sky.components[name] for name in "TQU"], SKY)
        assert not codes(sky)
    url = write(tmp_path, table("A", TEMPERATURE=SKY[1]), table("B", TEMPERATURE=SKY[2]))
    with pytest.raises(InputError, match="hdu chooses another HDU: 2 B"):
        read_sky({"P": url}, "E", key=KEY)


def test_an_unused_hdu_is_a_warning_only_if_it_could_be_meant(tmp_path):
    first = table("HALF1", I_STOKES=SKY[0], TMASK=MASK)
    url = write(tmp_path, first, table("HALF2", I_STOKES=-SKY[0], PMASK=HOLES))
    assert codes(read_sky(url, "T", key=KEY)) == codes(weights(url, "E")) == {"hdu-in-doubt"}
    assert not codes(read_sky(Entry(url, hdu=2), "T", key=KEY))
    assert not codes(weights(url, hdu=1)) | codes(weights(url, column="TMASK"))

    beam = fits.BinTableHDU.from_columns([fits.Column("BEAM", "D", array=np.ones(48))])
    url = write(tmp_path, first, table("HITS", TEMPERATURE=VARIANCE), beam)
    sky = read_sky(url, "T", key=KEY)
    assert not codes(sky) | codes(weights(url))
    assert {"hdus-unused", "columns-unused"} <= codes(sky, Level.NOTE)


def test_a_column_that_two_hdus_have_and_cubes_in_two_hdus(tmp_path):
    url = write(tmp_path, table("INT", F100=MASK, F143=MASK), table("POL", F100=MASK, F143=HOLES))
    assert codes(weights(url, "E", column="F143")) == {"hdu-in-doubt"}
    cubes = [fits.ImageHDU(np.array([IMAGE] * 3), IMAGE.wcs.to_header()) for _ in range(2)]
    assert codes(read_sky(write(tmp_path, *cubes), "T", units="uK", key=KEY)) == {"hdu-in-doubt"}


def test_a_file_that_is_given_twice_has_only_its_unread_columns_noted(tmp_path):
    values = np.random.default_rng(0).normal(0, 50, 12 * NSIDE**2)
    url = write(tmp_path, table("SKY", I=values, Q=values / 50, U=values / 50, HITS=abs(values)))
    sky = read_sky({"T": url, "P": url}, ["T", "E"], key="data.maps")
    facts = [remark.fact for remark in sky.notes if remark.code == "columns-unused"]
    assert facts == ["columns not used: HITS."]


def test_a_mismatch_names_the_file_of_each_field(tmp_path):
    values = np.random.default_rng(0).normal(size=12 * NSIDE**2)
    files = {"a": f"{tmp_path}/right.fits", "b": f"{tmp_path}/micro.fits"}
    hp.write_map(files["a"], values)
    hp.write_map(files["b"], 1e6 * values)
    power = np.full(4 * NSIDE, 4 * np.pi / values.size)
    analysis = {
        "fields": {name: {"lmax": NSIDE, "units": "1"} for name in files},
        "theory": {"spectra": {"ell": np.arange(power.size), "a-a": power, "b-b": power}},
        "experiment": {"pixel_window": False},
        "data": {"maps": [files]},
    }
    with pytest.raises(InputError, match=r"power of b .* a = right\.fits, b = micro\.fits"):
        xm.load_maps(analysis).compute()


def test_unused_alms_are_noted(tmp_path):
    hp.write_alm(url := f"{tmp_path}/a.fits", list(white_alm(np.random.default_rng(0), 2, 4)))
    assert "hdus-unused" in codes(read_alm(url, "T", [4], units="uK", key="k"), Level.NOTE)


def test_a_mask_in_the_second_column(tmp_path):
    with pytest.raises(InputError, match=r"k\.column.*2 N_OBS"):
        weights(write(tmp_path, table("A", TEMPERATURE=0 * MASK, N_OBS=MASK)))
    url = write(tmp_path, table("A", TEMPERATURE=1 + 0 * MASK, N_OBS=MASK))
    assert codes(weights(url)) == {"mask-column-in-doubt"}
    assert not codes(weights(url, column="N_OBS"))


def test_a_file_in_another_role_than_it_states(tmp_path):
    assert codes(weights(write(tmp_path, table("HITS", T=MASK)))) == {"role-contradicted"}
    url = write(tmp_path, table("MASK", T=MASK))
    assert not codes(weights(url))
    assert codes(weights(url, kind="hits")) == {"role-contradicted"}
    assert codes(read_sky(url, "T", key=KEY)) == {"role-contradicted"}
    url = save(tmp_path / "b.fits", 1e-6 * SKY[0], unit="K", header={"WEIGHTED": True})
    assert codes(read_sky(url, "T", key=KEY)) == {"role-contradicted"}
    with pytest.raises(InputError, match=r"must lie in \[0, 1\]"):
        weights(url)


def test_a_covariance_is_told_from_its_inverse(tmp_path):
    diagonal = np.outer([1, 2, 2], VARIANCE)
    url = write(tmp_path, table("A", unit="", **matrix(1 / diagonal)))
    for field in "TE":
        with pytest.raises(InputError, match=r"inverse.*k\.form"):
            weights(url, field, "variance", units="uK")
    read = weights(url, "E", "variance", units="uK", form="inverse")
    np.testing.assert_allclose(read.values, 2 * VARIANCE, rtol=1e-6)
    assert not codes(read) | codes(weights(url, kind="hits"))

    url = write(tmp_path, table("A", unit="", **matrix(diagonal)))
    assert not codes(weights(url, "E", "variance", units="uK"))
    with pytest.raises(InputError, match="inverse"):
        weights(url, kind="hits")
    for columns in ({"QQ": VARIANCE, "UU": VARIANCE}, matrix(np.outer([1, 1e4, 1e4], VARIANCE))):
        url = write(tmp_path, table("A", unit="", **columns))
        assert codes(weights(url, "E", "variance", units="uK")) == {"noise-map-form-doubtful"}


@pytest.mark.parametrize("numbers", [range(6), range(1, 6), [1]])
def test_a_column_of_a_matrix_without_a_unit(tmp_path, numbers):
    hdu = table("A", unit=None, **matrix(1e12 / np.outer([1, 2, 2], VARIANCE)))
    hdu.header.update({f"TUNIT{n}": "1 / K2" for n in numbers})
    with warnings.catch_warnings(action="ignore"):  # astropy objects to TUNIT0
        url = write(tmp_path, hdu)
    read = weights(url, "E", "variance", units="K")
    np.testing.assert_allclose(read.values, 2 * VARIANCE, rtol=1e-6)


def test_two_planes_for_t_and_polarisation_are_not_q_and_u(tmp_path):
    def planes(ratio):
        stacked = images.enmap.enmap([IMAGE, IMAGE / ratio], IMAGE.wcs)
        return images.save(tmp_path / "a.fits", stacked, BUNIT="uK^-2")

    assert not codes(weights(planes(1.02), "E", "variance"))
    assert codes(weights(planes(1.3), "E", "variance")) == {"q-and-u-differ"}
    for kind in ("variance", "hits"):
        with pytest.raises(InputError, match=r"Q and U.*k\.column"):
            weights(planes(2), "E", kind)
    assert not codes(weights(planes(2), "E", "variance", column=2))


def test_explicit_indexing_is_believed_only_with_pixel_numbers(tmp_path):
    order = np.random.default_rng(0).permutation(X.size)
    for columns in ({"T": SKY[0]}, {"T": SKY[0], "N_OBS": MASK}, {"N": order, "T": SKY[0, order]}):
        hdu = table("A", **columns)
        hdu.header["INDXSCHM"] = "EXPLICIT"
        sky = read_sky(write(tmp_path, hdu), "T", key=KEY)
        np.testing.assert_array_equal(sky.components["T"], SKY[0])


@pytest.fixture
def base(tmp_path):
    """An analysis of T with nothing but spectra."""
    spectra = skies.write_spectra(tmp_path / "cl.txt", quadratic.spectra("T", 23))
    return {"fields": {"T": {"lmax": 12}}, "theory": {"spectra": spectra}}


def test_a_mask_array_beside_a_nested_file(base, tmp_path):
    url = save(tmp_path / "a.fits", hp.reorder(SKY[0], r2n=True), nest=True)
    analysis = base | {"data": {"maps": [url]}, "experiment": {"mask": HOLES}}
    with pytest.warns(xm.ResultWarning, match="though the maps are NESTED"):
        xm.load_spectra(analysis)
    assert not codes(weights(1.0 * (abs(Z) > 0.3), beside_nested=True))


@pytest.mark.parametrize(
    ("first", "second", "expected"),
    [
        ("0 1 3 4", "0 1 2 4", Level.ERROR),
        ("0 1", "0 2", Level.ERROR),
        ("a b d", "a c d", Level.ERROR),
        ("0 1 2", "1 2 3", Level.WARNING),
        ("0 1", "100 101", Level.NOTE),
        ("8 9 10", "008 009 010", None),
        ("0_seed71 1_seed55", "0 1", None),
    ],
)
def test_globs_are_paired_only_if_their_names_agree(base, tmp_path, first, second, expected):
    for half, tags in (("hm1", first), ("hm2", second)):
        for tag in tags.split():
            np.save(tmp_path / f"{half}_{tag}_n8.npy", SKY[0])
    entry = {"sum": [f"{tmp_path}/hm1_*.npy", f"{tmp_path}/hm2_*.npy"]}
    analysis = base | {"data": {"maps": [entry], "units": "uK"}}
    if expected is Level.ERROR:
        with pytest.raises(InputError, match=r"hm1_.* is paired with hm2_"):
            read_analysis(analysis)
    else:
        levels = [remark.level for remark in read_analysis(analysis).maps[0].notes]
        assert levels == ([expected] if expected else [])
