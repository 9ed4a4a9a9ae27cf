"""Files that carry FITS checksums, as astropy writes them."""

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st

from tests import images
from xmodal.errors import InputError
from xmodal.io import fits as fits_reader
from xmodal.io.maps.alms import read_alm
from xmodal.io.maps.skies import read_sky
from xmodal.io.tables.curves import read_beam
from xmodal.remarks import Level, texts

RNG = np.random.default_rng(0)


def hdu_and_reader(kind):
    def sky(url):
        return read_sky(url, "T", units="uK", key="k").notes

    if kind == "image":
        shape, wcs = images.whole_sky(12)
        return fits.ImageHDU(RNG.normal(size=(3, *shape)), wcs.to_header()), sky
    if kind == "map":  # with rows of 5 bytes, so that blocks do not end on words
        columns = [RNG.normal(size=768).astype("f4"), np.ones(768, "u1")]
        table = np.rec.fromarrays(columns, names=["I_STOKES", "TMASK"])
        return fits.BinTableHDU(table, fits.Header({"ORDERING": "RING"})), sky
    if kind == "beam":
        table = np.rec.fromarrays([hp.gauss_beam(0.01, 400)], names=["TEMPERATURE"])
        return fits.BinTableHDU(table), lambda url: read_beam(url, "T", key="k").notes
    ell, m = hp.Alm.getlm(20)
    table = np.rec.fromarrays(
        [ell * (ell + 1) + m + 1, *RNG.normal(size=(2, m.size))], names="index,real,imag"
    )
    return fits.BinTableHDU(table), lambda url: read_alm(url, "T", [20], units="uK", key="k")[1]


@pytest.mark.parametrize("kind", ["map", "image", "alm", "beam"])
@given(
    block=st.sampled_from([333, 2**22]),
    sums=st.sampled_from([True, "datasum"]),
    at=st.integers(0, 100),
)
def test_one_changed_bit_is_found(tmp_path, monkeypatch, kind, block, sums, at):
    monkeypatch.setattr(fits_reader, "_BLOCK_BYTES", block)
    (hdu, read), path = hdu_and_reader(kind), tmp_path / "a.fits"
    fits.HDUList([fits.PrimaryHDU(), hdu]).writeto(path, checksum=sums, overwrite=True)
    assert not texts(read(str(path)), Level.WARNING)
    content = bytearray(path.read_bytes())
    content[2 * 2880 + 24 * at + 23] ^= 1
    path.write_bytes(content)
    with pytest.raises(InputError, match=r"HDU 1 does not match its checksum \(DATASUM\)"):
        read(str(path))


def test_a_changed_header_gets_a_warning(tmp_path):
    (hdu, read), path = hdu_and_reader("map"), tmp_path / "a.fits"
    fits.HDUList([fits.PrimaryHDU(), hdu]).writeto(path, checksum=True)
    path.write_bytes(path.read_bytes().replace(b"'RING    '", b"'NESTED  '"))
    assert "has changed since its CHECKSUM" in texts(read(str(path)), Level.WARNING)[0]
    path.write_bytes(path.read_bytes().replace(b"DATASUM =", b"OTHERSUM="))
    with pytest.raises(InputError, match=r"checksum \(CHECKSUM\)"):
        read(str(path))


def test_a_map_that_has_taken_over_anothers_header_gets_a_warning(tmp_path):
    (hdu, read), path = hdu_and_reader("map"), tmp_path / "a.fits"
    fits.HDUList([fits.PrimaryHDU(), hdu]).writeto(path, checksum=True)
    values, header = hp.read_map(path, h=True)
    hp.write_map(tmp_path / "b.fits", 2 * values, extra_header=header)
    assert "and so have its data" in texts(read(f"{tmp_path}/b.fits"), Level.WARNING)[0]
