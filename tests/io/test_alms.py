import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st

from xmodal.core.alm import white_alm
from xmodal.errors import InputError
from xmodal.io.maps.alms import inspect_alm, read_alm, write_alm
from xmodal.remarks import texts

LMAX = 8
ALM = white_alm(np.random.default_rng(0), 3, LMAX)
ELL, M = hp.Alm.getlm(LMAX)
OPTIONS = {"units": "uK", "key": "data.alms"}


def save(path, alm=ALM, *, rows=slice(None), names=()):
    hp.write_alm(path, list(alm), overwrite=True)
    with fits.open(path, mode="update", memmap=False) as hdus:
        for hdu in hdus[1:]:
            hdu.data = hdu.data[rows]
        for hdu, name in zip(hdus[1:], names, strict=False):
            hdu.name = name
    return str(path)


@given(
    mmax=st.integers(0, LMAX),
    lmax=st.lists(st.integers(2, LMAX), min_size=3, max_size=3),
    seed=st.integers(0, 100),
)
def test_any_row_order_mmax_and_lmax(tmp_path, mmax, lmax, seed):
    rows = np.random.default_rng(seed).permutation(np.flatnonzero(mmax >= M))
    url = save(tmp_path / "a.fits", rows=rows)
    alm, notes = read_alm(url, "TEB", lmax, units="mK", key="k")
    expected = 1e3 * ALM * (mmax >= M) * (np.array(lmax)[:, None] >= ELL)
    np.testing.assert_array_equal(alm, expected[:, max(lmax) >= ELL])
    assert any("mmax" in note for note in texts(notes)) == (mmax < max(lmax))
    assert set(inspect_alm(url, "TEB", lmax, units="mK", key="k")[1]) <= set(notes)


@pytest.mark.parametrize(
    ("count", "names", "fields", "expected"),
    [
        (3, (), "TB", [0, 2]),
        (3, (), "E", [1]),
        (3, (), "ET", [1, 0]),
        (2, (), "T", [0]),
        (2, (), "EB", [0, 1]),
        (3, ("B", "alm_T", "mu"), ["T", "mu", "B"], [1, 2, 0]),
        (2, ("a_lms (GRAD / ELECTRIC)", "a_lms (TEMPERATURE)"), "TE", [1, 0]),
    ],
)
def test_which_hdu_is_which_field(tmp_path, count, names, fields, expected):
    url = save(tmp_path / "a.fits", ALM[:count], names=names)
    alm, _ = read_alm(url, fields, [LMAX] * len(fields), **OPTIONS)
    np.testing.assert_array_equal(alm, ALM[expected])


@pytest.mark.parametrize("reader", [inspect_alm, read_alm])
@pytest.mark.parametrize(
    ("count", "names", "fields", "lmax", "message"),
    [
        (2, (), "E", LMAX, "2 unnamed"),
        (1, (), "TE", LMAX, "1 unnamed"),
        (3, (), ["T", "mu"], LMAX, "3 unnamed"),
        (2, ("T", "E"), "TB", LMAX, "EXTNAME = B"),
        (1, (), "T", LMAX + 1, r"stop at ℓ = 8.*fields\.T\.lmax"),
    ],
)
def test_errors_that_the_quick_check_finds(tmp_path, reader, count, names, fields, lmax, message):
    url = save(tmp_path / "a.fits", ALM[:count], names=names)
    with pytest.raises(InputError, match=message):
        reader(url, fields, [lmax] * len(fields), **OPTIONS)


@pytest.mark.parametrize(
    ("alm", "rows", "message"),
    [
        (ALM, np.arange(12), "no row for ℓ = 4, m = 1"),
        (ALM, np.arange(46) % 45, "twice"),
        (np.where(ELL == 5, np.nan, ALM), slice(None), "NaN"),
    ],
)
def test_incomplete_coefficients(tmp_path, alm, rows, message):
    with pytest.raises(InputError, match=message):
        read_alm(save(tmp_path / "a.fits", alm, rows=rows), "T", [LMAX], **OPTIONS)


def test_mappings_and_arrays(tmp_path):
    source = {"B": save(tmp_path / "a.fits"), "E": save(tmp_path / "b.fits", ALM[1:2]), "T": ALM[0]}
    for given_source in (source, ALM, list(ALM)):
        np.testing.assert_array_equal(read_alm(given_source, "TEB", [LMAX] * 3, **OPTIONS)[0], ALM)
    for bad, message in ((ALM.real, "complex"), (ALM[:, :-1], "mmax"), ({"E": ALM[1]}, "no T")):
        with pytest.raises(InputError, match=message):
            read_alm(bad, "T", [LMAX], **OPTIONS)
    with pytest.raises(InputError, match=r"data\.units"):
        read_alm(ALM, "T", [LMAX], key="data.alms")


def test_healpy_reads_what_is_written(tmp_path):
    url = f"{tmp_path}/a.fits"
    write_alm(url, ALM, ["E", "μ1", "T"])
    np.testing.assert_array_equal(hp.read_alm(url, hdu=(1, 2, 3)), ALM)
    alm, _ = read_alm(url, ["T", "μ1"], [LMAX] * 2, units="K", key="k")
    np.testing.assert_array_equal(alm, ALM[[2, 1]])
    write_alm(url, ALM[:1], ["mu"])
    with pytest.raises(InputError, match="HDUs are mu"):
        read_alm(url, "T", [LMAX], key="k")
