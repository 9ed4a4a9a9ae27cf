"""`xmodal init` has a flag for each key that it needs, and writes only what a run accepts."""

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits

from tests.cli.test_init import draw, galaxy, in_folder, init  # noqa: F401 (a fixture)
from xmodal.cli import main
from xmodal.starter import write

NSIDE, FWHM = 16, 300.0
NOISE = {"T": 1500.0, "E": 5.0}


@pytest.fixture(scope="module")
def sky(planck2018):
    return draw(planck2018, NSIDE, FWHM, NOISE)


def refusal(capsys, tmp_path, *flags):
    assert main(["init", "map.fits", "--output", "a.toml", *flags]) == 2
    assert not list(tmp_path.glob("a*"))
    return capsys.readouterr().err


def test_a_unit_that_the_power_contradicts_is_refused_until_it_is_overruled(sky, capsys, tmp_path):
    hp.write_map("map.fits", sky[0] / 1e3, column_units="K_CMB", dtype=float)
    assert "give --units mK" in refusal(capsys, tmp_path)
    assert init("--units", "mK")["data"]["units"] == "mK"


def test_parts_of_the_map_and_of_the_mask_are_chosen_by_flags(sky, capsys, tmp_path):
    maps = hp.reorder([sky[0] * 0, sky[0]], r2n=True)
    hp.write_map("map.fits", maps, nest=True, column_names=["A", "B"], dtype=float)
    fits.delval("map.fits", "ORDERING", 1)
    masks = [np.ones(12 * NSIDE**2), ~galaxy(NSIDE)]
    hp.write_map("mask.fits", masks, column_names=["ALL", "GAL"], dtype=float)
    flags = ["--hdu", "1", "--column", "B", "--ordering", "nested", "--mask", "mask.fits"]
    assert "--mask-column" in refusal(capsys, tmp_path, *flags)
    found = init(*flags, "--mask-column", "2")
    assert found["data"]["maps"] == [{"file": "map.fits", "hdu": 1, "column": "B"}]
    assert found["data"]["ordering"] == "nested"
    assert found["experiment"]["mask"] == {"file": "mask.fits", "column": 2}


def test_the_range_is_where_the_beam_of_the_file_transmits(sky):
    beam = hp.gauss_beam(np.radians(FWHM / 60), 3 * NSIDE - 1)
    high_pass = np.arange(3 * NSIDE) > 8
    alm = hp.map2alm(sky)
    hp.almxfl(alm[1], high_pass, inplace=True)
    hp.write_map("map.fits", hp.alm2map(alm, NSIDE), column_units="uK", dtype=float)
    table = np.rec.fromarrays([beam, beam * high_pass], names=["INT_BEAM", "POL_BEAM"])
    fits.append("map.fits", table, fits.Header({"EXTNAME": "BEAMTF"}))
    found = init()
    assert found["experiment"]["beam"] == {"file": "map.fits", "hdu": 2}
    assert found["fields"]["T"]["lmin"] == 2 and found["fields"]["E"]["lmin"] >= 9


def test_nothing_is_left_that_a_run_would_refuse(sky, capsys, tmp_path, monkeypatch):
    hp.write_map("map.fits", sky[0] * ~galaxy(NSIDE), dtype=float)
    as_toml = write.as_toml
    monkeypatch.setattr(write, "as_toml", lambda lines: as_toml(lines).replace('"uK"', '"mK"'))
    assert "times the assumed signal plus noise" in refusal(capsys, tmp_path)
