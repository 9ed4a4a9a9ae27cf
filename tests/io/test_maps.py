import contextlib
import gzip
import tracemalloc

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given, settings
from hypothesis import strategies as st

from xmodal.core.grids.pixels import Healpix
from xmodal.errors import InputError
from xmodal.io import fits as fits_reader
from xmodal.io.maps.masks import read_weights
from xmodal.io.maps.pixels import open_pixels
from xmodal.io.maps.skies import inspect_sky, read_sky, write_map

KEY = "data.maps"
SKY = np.random.default_rng(0).normal(size=(3, 12 * 16**2))
LEVELS = np.abs(SKY) / 10


def save(path, maps, *, names=None, unit="uK", header=None, **options):
    options = {"column_names": names, "column_units": unit, "dtype": np.float64, **options}
    hp.write_map(path, maps, extra_header=list((header or {}).items()), overwrite=True, **options)
    return str(path)


def stokes(sky):
    return np.array([sky.components[name] for name in "TQU"])


@settings(max_examples=40)
@given(
    nest=st.booleans(),
    partial=st.booleans(),
    iau=st.booleans(),
    suffix=st.sampled_from([".fits", ".fits.gz"]),
    unit=st.sampled_from([("K_CMB", 1e6), ("mK,thermodynamic", 1e3), ("muK", 1), ("Kcmb", 1e6)]),
    hole=st.sampled_from([hp.UNSEEN, np.nan, np.inf, 1e3 * hp.UNSEEN, -999.0]),
    dtype=st.sampled_from([np.float32, np.float64]),
    block=st.sampled_from([1000, 2**22]),
)
def test_one_sky_in_every_form(
    tmp_path, monkeypatch, nest, partial, iau, suffix, unit, hole, dtype, block
):
    monkeypatch.setattr(fits_reader, "_BLOCK_BYTES", block)
    stored, expected = SKY / unit[1] * [[1], [1], [-1 if iau else 1]], SKY.copy()
    stored[:, 100:300], expected[:, 100:300] = hole, np.nan
    stored = hp.reorder(stored, r2n=True) if nest else stored
    header = {"POLCCONV": "IAU" if iau else "COSMO", "BAD_DATA": -999.0}
    options = {"nest": nest, "partial": partial, "dtype": dtype, "coord": "C"}
    url = save(tmp_path / f"a{suffix}", stored, unit=unit[0], header=header, **options)
    sky = read_sky(url, ["T", "B"], units="mK", key=KEY)
    np.testing.assert_allclose(stokes(sky), expected, rtol=2 * np.finfo(dtype).eps)
    assert (sky.coordinates, stokes(sky).dtype) == ("equatorial", np.float64)
    assert sky.pixelisations == {"T": Healpix(16), "B": Healpix(16)}
    assert set(inspect_sky(url, ["T", "B"], units="mK", key=KEY).notes) < set(sky.notes)


def test_one_file_per_field_and_arrays(tmp_path):
    t, q, u = (save(tmp_path / f"{n}.fits", SKY[n]) for n in range(3))
    qu, iqu = save(tmp_path / "qu.fits", SKY[1:]), save(tmp_path / "iqu.fits", SKY)
    for source in (
        {"T": t, "Q": q, "U": u},
        {"T": t, "P": qu},
        {"T": iqu, "P": iqu},
        {"T": SKY[0], "P": SKY[1:]},
        SKY.astype(">f8"),
        list(SKY),
        SKY.T,
    ):
        sky = read_sky(source, ["T", "E"], units="uK", key=KEY)
        np.testing.assert_array_equal(stokes(sky), SKY)
    scalars = read_sky({"E": q, "mu": SKY[2]}, ["E", "mu"], key=KEY).components
    np.testing.assert_array_equal([scalars["E"], scalars["mu"]], SKY[1:])
    assert list(read_sky(iqu, ["E"], key=KEY).components) == ["Q", "U"]


def test_masked_nested_arrays_are_left_untouched():
    nested = hp.reorder(SKY, r2n=True)
    array = np.ma.masked_greater(nested, 1)
    options = {"units": "mK", "ordering": "nested", "polarisation": "iau"}
    expected = np.where(SKY > 1, np.nan, SKY) * [[1e3], [1e3], [-1e3]]
    np.testing.assert_array_equal(stokes(read_sky(array, "TE", **options, key=KEY)), expected)
    np.testing.assert_array_equal(array.data, nested)


def test_q_and_u_inherit_the_unit_of_i(tmp_path):
    url = save(tmp_path / "a.fits", SKY, unit=["mK", "", ""])
    np.testing.assert_array_equal(stokes(read_sky(url, "TE", units="K", key=KEY)), SKY * 1e3)


@pytest.mark.parametrize(
    ("written", "fields", "options", "message"),
    [
        ({"unit": None}, ["T"], {}, r"data\.units"),
        ({"unit": "K_RJ"}, ["T"], {"units": "K"}, "depends on the band"),
        ({"unit": "MJy/sr"}, ["T"], {"units": "K"}, "depends on the band"),
        ({"header": {"TEMPTYPE": "ANTENNA"}}, ["T"], {}, "depends on the band"),
        ({"names": ["TEMPERATURE", "N_OBS", "X"]}, ["E"], {}, "no single column for Q"),
        ({}, ["mu"], {}, "no single column for mu"),
        ({"header": {"POLCCONV": "OTHER"}}, ["E"], {}, "POLCCONV"),
        ({}, ["T"], {"ordering": "nested"}, "header says RING"),
        ({"header": {"NSIDE": 32}}, ["T"], {}, "cut short"),
    ],
)
def test_headers_reveal_errors(tmp_path, written, fields, options, message):
    with pytest.raises(InputError, match=message):
        inspect_sky(save(tmp_path / "a.fits", SKY, **written), fields, **options, key=KEY)


def test_sources_that_do_not_make_a_sky(tmp_path):
    g, e = (save(tmp_path / f"{frame}.fits", SKY, coord=frame) for frame in "GE")
    u = save(tmp_path / "u.fits", SKY[2], names=["U_STOKES"])
    for source, message in (
        ({"T": g, "P": e}, "ecliptic but.*galactic"),
        ({"T": e, "Q": np.ones(48), "U": e}, "nside"),
        ({"T": g, "Q": g}, "add U"),
        ({"T": g, "Q": u, "U": u}, "no single column for Q"),
        ({"T": g, "E": g}, "no single column for E"),
        ({"T": g, "P": g, "E": g}, "twice"),
        (SKY[:, :100], "12 nside"),
        (SKY[:2], "no single column for T"),
        (SKY * 1j, "list it under alms"),
        (SKY * np.nan, "no pixel"),
    ):
        with pytest.raises(InputError, match=message):
            read_sky(source, ["T", "E"], units="uK", key=KEY)


def test_ordering_must_be_stated(tmp_path):
    url = save(tmp_path / "a.fits", hp.reorder(SKY[0], r2n=True))
    fits.delval(url, "ORDERING", ext=1)
    assert open_pixels(url, key=KEY, need_ordering=False).pixelisation == Healpix(16)
    with pytest.raises(InputError, match=r"data\.ordering"):
        read_sky(url, ["T"], key=KEY)
    np.testing.assert_array_equal(
        read_sky(url, "T", ordering="nested", key=KEY).components["T"], SKY[0]
    )


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize("kept", [0.02, 0.05, 0.5, 0.95])
def test_truncated_files_are_found_without_reading_pixels(tmp_path, pack, kept):
    save(tmp_path / "a.fits", SKY)
    content = pack((tmp_path / "a.fits").read_bytes())
    (tmp_path / "b").write_bytes(content[: int(kept * len(content))])
    with pytest.raises(InputError, match="cut short"):
        open_pixels(f"{tmp_path}/b", key=KEY)


@settings(max_examples=200)
@given(card=st.integers(0, 60), value=st.sampled_from(["", "0", "-1", "7", "1E99", "'x'", "'9Z'"]))
def test_a_damaged_header_gives_a_map_or_a_message(tmp_path, card, value):
    if not (tmp_path / "a.fits").exists():
        save(tmp_path / "a.fits", SKY[:, :48])
    content = bytearray((tmp_path / "a.fits").read_bytes())
    content[80 * card + 10 : 80 * card + 80] = value.ljust(70).encode()
    (tmp_path / "b").write_bytes(content)
    with contextlib.suppress(InputError):
        assert stokes(read_sky(f"{tmp_path}/b", "TE", key=KEY)).shape == (3, 48)


def test_memory_stays_near_the_size_of_the_output(tmp_path, monkeypatch):
    monkeypatch.setattr(fits_reader, "_BLOCK_BYTES", 2**16)
    url = save(tmp_path / "a.fits.gz", np.ones((3, 12 * 128**2)), nest=True)
    tracemalloc.start()
    sky = read_sky(url, ["T", "E"], key=KEY)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.2 * stokes(sky).nbytes


@pytest.mark.parametrize("name", ["a.fits", "a.fits.gz"])
def test_healpy_reads_what_is_written(tmp_path, name):
    url, values = str(tmp_path / name), np.where(SKY > 2, np.nan, SKY)
    components = {"μ1": SKY[0], "U": values[2], "Q": values[1], "T": values[0]}
    write_map(url, components, Healpix(16), coordinates="ecliptic")
    maps, header = hp.read_map(url, field=(0, 1, 2), h=True)
    np.testing.assert_array_equal(maps, np.where(SKY > 2, hp.UNSEEN, SKY))
    assert {("POLCCONV", "COSMO"), ("TUNIT3", "uK_CMB"), ("COORDSYS", "E")} <= set(header)
    np.testing.assert_equal(read_sky(url, ["μ1", "T", "B"], key=KEY).components, components)
    assert [path.name for path in tmp_path.iterdir()] == [name]


@pytest.mark.parametrize(
    ("names", "unit", "field", "options", "expected"),
    [
        (["I_STOKES", "TMASK", "PMASK"], "", "T", {"kind": "mask"}, LEVELS[1]),
        (["I_STOKES", "TMASK", "PMASK"], "", "B", {"kind": "mask"}, LEVELS[2]),
        (["GAL020", "GAL040", "GAL060"], "", "T", {"kind": "mask", "column": "gal040"}, LEVELS[1]),
        (["GAL020", "GAL040", "GAL060"], "", "T", {"kind": "mask", "column": 3}, LEVELS[2]),
        (["TEMPERATURE", "N_OBS", "X"], "", "E", {"kind": "hits"}, LEVELS[1]),
        (["HITS", "II_COV", "QQ_COV"], "(mK_CMB)^2", "T", {"kind": "variance"}, LEVELS[1] * 1e6),
        (["II_COV", "QQ_COV", "UU_COV"], "uK2", "E", {"kind": "variance"}, LEVELS[1:].mean(0)),
        (None, "", "E", {"kind": "variance", "units": "K"}, LEVELS[1:].mean(0) * 1e12),
    ],
)
def test_weights(tmp_path, names, unit, field, options, expected):
    url = save(tmp_path / "a.fits", hp.reorder(LEVELS, r2n=True), names=names, unit=unit, nest=True)
    weights = read_weights(url, field, **options, key="k")
    assert weights.values.dtype == np.float32
    np.testing.assert_allclose(weights.values, expected, rtol=3e-7)


@pytest.mark.parametrize(
    ("maps", "written", "kind", "message"),
    [
        (LEVELS, {}, "mask", r"k\.column"),
        (SKY[0], {}, "mask", r"\[0, 1\]"),
        (SKY[0] * 0, {}, "mask", "above 0"),
        (SKY[0], {}, "hits", "negative"),
        (LEVELS[0], {"unit": None}, "variance", r"k\.units"),
        (LEVELS[0], {"unit": "uK"}, "variance", "rms"),
        (LEVELS[0], {"unit": "uK^-2", "names": ["RMS"]}, "variance", "inverse"),
        (LEVELS[0], {"names": ["II_COV"]}, "variance", r"k\.column"),
        (LEVELS[0], {"names": ["HITS"]}, "variance", r"k\.column"),
    ],
)
def test_doubtful_weights_are_refused(tmp_path, maps, written, kind, message):
    with pytest.raises(InputError, match=message):
        read_weights(save(tmp_path / "a.fits", maps, **written), "E", kind=kind, key="k")


@pytest.mark.parametrize("dtype", [np.uint8, np.int16, np.float32, bool])
def test_masks_of_any_type_with_identical_columns(tmp_path, dtype):
    mask = SKY[0] > 0
    url = save(tmp_path / "a.fits", [mask.astype(dtype)] * 3, dtype=dtype)
    np.testing.assert_array_equal(read_weights(url, "E", kind="mask", key="k").values, mask)


def test_unobserved_weights():
    values = np.where(SKY[0] > 1, hp.UNSEEN, 0.5)
    for kind, filled in (("mask", 0), ("hits", 0), ("variance", np.nan)):
        weights = read_weights(values, "T", kind=kind, units="uK", key="k")
        np.testing.assert_array_equal(weights.values, np.where(SKY[0] > 1, filled, 0.5))
