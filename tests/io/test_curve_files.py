"""Beams, noise and spectra whose values or structure contradict the obvious reading."""

import healpy as hp
import numpy as np
import pandas as pd
import pytest
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st

from tests.io.test_spectra import CL, ELL, TO_DL, save
from xmodal.analysis.file import read_keys
from xmodal.analysis.inputs import read_analysis
from xmodal.analysis.model import make_model
from xmodal.core.grids.pixels import Healpix
from xmodal.errors import InputError
from xmodal.io.tables.curves import read_beam
from xmodal.io.tables.noise import read_noise
from xmodal.io.tables.spectra import read_spectra
from xmodal.remarks import Level, texts
from xmodal.sky.beam import pixel_window

BEAM = hp.gauss_beam(np.radians(1.0), ELL[-1])
RED_NOISE = 1e-4 * (1 + (50 / np.maximum(ELL, 1)) ** 2)
CAMB_ARRAY = np.transpose([CL[name] * TO_DL for name in ("TT", "EE", "BB", "TE")])


def warning_codes(remarks):
    return {remark.code for remark in remarks if remark.level is Level.WARNING}


def save_fits(tmp_path, columns, cards=(), primary_cards=()):
    table = fits.BinTableHDU(np.rec.fromarrays(list(columns.values()), names=list(columns)))
    primary = fits.PrimaryHDU()
    table.header.extend(cards, update=True)
    primary.header.extend(primary_cards)
    fits.HDUList([primary, table]).writeto(tmp_path / "a.fits", overwrite=True)
    return f"{tmp_path}/a.fits"


def model_of(remarks, spectra=None, **experiment):
    spectra = spectra or {"file": {"TT": CL["TT"]}}
    tables = {"fields": {"T": {"lmax": 30}}, "theory": {"spectra": spectra}}
    analysis = read_analysis(tables | {"experiment": {"noise": 10.0, **experiment}})
    return make_model(analysis, in_pixels=False, notes=remarks)


@given(scale=st.sampled_from([1e-9, 2e-4, 0.05, 100.0]), first=st.integers(0, 2))
def test_a_beam_at_any_scale_is_normalised_with_a_warning(tmp_path, scale, first):
    url = save(tmp_path, [scale * BEAM], "ell B", first=first)
    beam = read_beam(url, "T", key="k")
    np.testing.assert_allclose(beam.values[2:], BEAM[2:], rtol=1e-10)
    assert warning_codes(beam.notes) == {"beam-normalised"}
    confirmed = read_beam(url, "T", normalise=True, key="k")
    np.testing.assert_array_equal(confirmed.values, beam.values)
    assert not warning_codes(confirmed.notes)
    assert read_beam(url, "T", normalise=False, key="k").values[9] == scale * BEAM[9]


@pytest.mark.parametrize("values", [CL["TT"], RED_NOISE / 10, 100 * BEAM * (ELL > 20)])
def test_what_lacks_the_shape_of_a_beam_is_not_normalised_unasked(tmp_path, values):
    url = save(tmp_path, [values], "ell B")
    with pytest.raises(InputError, match=r"k\.normalise"):
        read_beam(url, "T", key="k")
    assert np.max(read_beam(url, "T", normalise=True, key="k").values) == pytest.approx(1)


@pytest.mark.parametrize(("header", "first_column"), [("ell x b_l^2", ELL * 0.0), ("", BEAM)])
def test_a_squared_beam_is_refused_until_a_key_says_so(tmp_path, header, first_column):
    url = save(tmp_path, [first_column, BEAM**2], header)
    with pytest.raises(InputError, match=r"k\.squared"):
        read_beam(url, "T", column=3, key="k")
    for squared, expected in ((True, BEAM), (False, BEAM**2)):
        beam = read_beam(url, "T", column=3, squared=squared, key="k")
        np.testing.assert_allclose(beam.values, expected)
        assert not warning_codes(beam.notes)


@pytest.mark.parametrize(
    ("comment", "is_doubted"),
    [
        ("C_obs(l) = C_true(l) * B(l)^2", False),
        ("use as b_l**2 C_l + N_l", False),
        ("C_ell^{obs} / B_ell^2 is the sky's", False),
        ("b_l^2 = C_l^obs / C_l^true", True),
        ("B(l)^2, for C_obs(l) = C_true(l) * B(l)^2", True),
    ],
)
@pytest.mark.parametrize("keyword", ["COMMENT", "HISTORY"])
def test_a_square_that_multiplies_a_spectrum_raises_no_doubt(
    tmp_path, keyword, comment, is_doubted
):
    url = save_fits(tmp_path, {"TEMPERATURE": BEAM}, [(keyword, comment)])
    assert bool(warning_codes(read_beam(url, "T", key="k").notes)) == is_doubted
    assert not warning_codes(read_beam(url, "T", squared=False, key="k").notes)


@pytest.mark.parametrize(
    "axis",
    [
        np.round(ELL / 60, 4),
        np.linspace(-2, 2, len(ELL)),
        np.radians(ELL / 100),
        np.geomspace(1e-3, 3, len(ELL)),
    ],
)
@pytest.mark.parametrize("header", ["", "r value"])
def test_a_table_over_another_axis_is_refused(tmp_path, axis, header):
    profile = np.exp(-(axis**2))
    for source in (save(tmp_path, [profile], header, ell=axis), np.array([axis, profile])):
        for reader in (read_beam, read_noise):
            with pytest.raises(InputError, match=r"first column.*angle.*k\.first_ell"):
                reader(source, "T", column=2, key="k")


def test_a_profile_at_irregular_angles_is_refused(tmp_path):
    angle = 2 * (ELL / ELL[-1]) ** 2
    with pytest.raises(InputError, match=r"first column.*angle"):
        read_beam(save(tmp_path, [np.exp(-(angle**2))], ell=angle), "T", column=2, key="k")


def test_noise_that_rises_in_the_first_column_is_no_axis():
    noise = 1e-4 / BEAM**2
    np.testing.assert_array_equal(read_noise(np.array([noise] * 3), "T", key="k").values, noise)


def test_an_unnamed_index_beside_falling_noise_is_doubted(tmp_path):
    url = save(tmp_path, [RED_NOISE], ell=ELL - 2, first=2)
    assert warning_codes(read_noise(url, "T", key="k").notes) == {"multipoles-may-be-shifted"}
    assert not warning_codes(read_noise(url, "T", first_ell=0, key="k").notes)
    for first in (0, 1, 2):  # the same noise beside its true multipoles
        url = save(tmp_path, [RED_NOISE], first=first)
        assert not warning_codes(read_noise(url, "T", key="k").notes)


@given(first=st.integers(0, 20), index_from=st.sampled_from([None, 0, 1]))
def test_first_ell_places_the_rows_of_every_kind_of_table(tmp_path, first, index_from):
    def written(values):
        index = None if index_from is None else ELL - first + index_from
        return save(tmp_path, [values], ell=index, first=first)

    options = {"first_ell": first, "key": "k"}
    beam = read_beam(written(BEAM), "T", **options)
    noise = read_noise(written(RED_NOISE), "T", **options)
    spectra = read_spectra(written(CL["TT"]), "T", form="Cl", units="uK", **options)
    found = [beam.values, noise.values, spectra.values["T", "T"]]
    np.testing.assert_allclose(np.array(found).T[first:], np.c_[BEAM, RED_NOISE, CL["TT"]][first:])
    assert not warning_codes([*beam.notes, *noise.notes, *spectra.notes])


def test_first_ell_overrules_a_named_column_with_a_warning(tmp_path):
    noise = read_noise(save(tmp_path, [RED_NOISE], "ell TT"), "T", first_ell=2, key="k")
    np.testing.assert_allclose(noise.values[2:], RED_NOISE)
    assert warning_codes(noise.notes) == {"first-ell-contradicts-table"}


def test_the_keys_reach_the_readers(tmp_path):
    remarks = []
    model = model_of(
        remarks,
        spectra={"file": CL["TT"][2:], "first_ell": 2},
        beam={"file": 0.5 * BEAM[2:] ** 2, "first_ell": 2, "squared": True, "normalise": True},
        noise={"file": RED_NOISE[2:], "first_ell": 2},
    )
    found = np.c_[model.signal[:, 0], model.beam, model.noise]
    np.testing.assert_allclose(found[2:], np.c_[CL["TT"], BEAM, RED_NOISE][2:31])
    assert not warning_codes(remarks)


@pytest.mark.parametrize("lmax", [8, 24, 32, 64, 250])
@pytest.mark.parametrize("scale", [1, 1 / 2.7255e6**2])
@pytest.mark.parametrize("header", [None, "", "TT EE BB TE"])
def test_the_array_of_camb_at_any_lmax(tmp_path, lmax, scale, header):
    array = scale * CAMB_ARRAY[: lmax + 1]
    source = array if header is None else save(tmp_path, array.T, header, ell=None)
    spectra = read_spectra(source, "TE", key="k")
    for (a, b), values in spectra.values.items():
        np.testing.assert_allclose(values, CL[a + b][: lmax + 1])
    assert not warning_codes(spectra.notes)


@pytest.mark.parametrize("index", [False, True])
@pytest.mark.parametrize("header", [False, True])
def test_the_array_of_camb_as_pandas_saves_it(tmp_path, index, header):
    pd.DataFrame(CAMB_ARRAY[:42]).to_csv(tmp_path / "a.csv", index=index, header=header)
    spectra = read_spectra(f"{tmp_path}/a.csv", "TE", key="k")
    np.testing.assert_allclose(spectra.values["T", "E"], CL["TE"][:42])


def test_a_short_array_in_the_order_of_planck_is_not_taken_for_that_of_camb(tmp_path):
    array = CAMB_ARRAY[:41, [0, 3, 1, 2]]
    for source in (array, save(tmp_path, array.T, ell=None)):
        with pytest.raises(InputError, match=r"k\.columns"):
            read_spectra(source, "TE", key="k")


@pytest.mark.parametrize(
    ("cards", "primary_cards", "is_deconvolved"),
    [
        ([("HISTORY", "divided by the beam")], [], True),
        ([], [("HISTORY", "beam-deconvolved")], True),
        ([("TTYPE2", "TT", "deconvolved noise")], [], True),
        ([("TTYPE3", "EE", "deconvolved noise")], [], False),
        ([("HISTORY", "not beam-deconvolved")], [], False),
        ([("BEAMCORR", False, "beam-deconvolved")], [], False),
    ],
)
def test_deconvolution_anywhere_in_a_fits_header(tmp_path, cards, primary_cards, is_deconvolved):
    url = save_fits(tmp_path, {"ELL": ELL, "TT": RED_NOISE, "EE": RED_NOISE}, cards, primary_cards)
    noise = read_noise(url, "T", key="k")
    assert bool(noise.is_deconvolved) == bool(warning_codes(noise.notes)) == is_deconvolved
    assert read_noise(url, "T", deconvolved=False, key="k").is_deconvolved is False


@pytest.mark.parametrize(
    ("footer", "named"),
    [
        ("beam-deconvolved", "k.deconvolved"),
        ("l(l+1) N_l / 2pi", "k.form"),
        ("in mK^2", "k.units"),
        ("converted from D_l in K^2 to N_l in uK^2", None),
    ],
)
def test_the_lines_below_a_table_are_not_overlooked(tmp_path, footer, named):
    np.savetxt(tmp_path / "a.txt", np.c_[ELL, RED_NOISE], header="ell TT", footer=footer)
    noise = read_noise(f"{tmp_path}/a.txt", "T", key="k")
    np.testing.assert_allclose(noise.values, RED_NOISE)
    said = " ".join(texts(noise.notes, Level.WARNING))
    assert named in said if named else not said


@pytest.mark.parametrize(("stated", "true", "scale"), [("K", "uK", 1), ("uK", "K", 1e-12)])
def test_a_wrong_unit_of_noise_is_doubted_and_can_be_overruled(tmp_path, stated, true, scale):
    url = save(tmp_path, [RED_NOISE * scale], f"ell TT[{stated}^2]")
    assert warning_codes(read_noise(url, "T", key="k").notes) == {"noise-contradicts-unit"}
    noise = read_noise(url, "T", units=true, key="k")
    np.testing.assert_allclose(noise.values, RED_NOISE)
    assert warning_codes(noise.notes) == {"convention-contradicts-header"}


@pytest.mark.parametrize(("field", "options"), [("y", {}), ("T", {"columns": ["ell", "TT"]})])
def test_a_wrong_unit_of_a_spectrum_can_be_overruled(tmp_path, field, options):
    url = save(tmp_path, [RED_NOISE], f"ell {field}{field}[K^2]")
    spectra = read_spectra(url, [field], form="Cl", units="uK", **options, key="k")
    np.testing.assert_allclose(spectra.values[field, field], RED_NOISE)
    assert warning_codes(spectra.notes) == {"convention-contradicts-header"}


def test_unused_columns_are_reported(tmp_path):
    url = save(tmp_path, [CL["TT"], BEAM, RED_NOISE], "ell TT beam noise")
    assert "3 beam, 4 noise" in " ".join(texts(read_spectra(url, "T", key="k").notes))
    assert "2 TT, 4 noise" in " ".join(texts(read_beam(url, "T", column=3, key="k").notes))


@pytest.mark.parametrize(
    ("card", "expected"),
    [
        (("COMMENT", "includes the pixel window"), "pixel-window-in-beam"),
        (("HISTORY", "multiplied with pixwin"), "pixel-window-in-beam"),
        (("PIXWIN", True), "pixel-window-in-beam"),
        (("TTYPE1", "B_WITH_PIXWIN"), "pixel-window-in-beam"),
        (("COMMENT", "the HEALPix pixel window is folded in"), "pixel-window-applied-twice"),
        (("PIXWIN", False, "includes the pixel window"), None),
        (("COMMENT", "pixel window not included"), None),
        (("COMMENT", "must be combined with the pixel window"), None),
    ],
)
def test_a_pixel_window_in_the_beam_is_applied_once(tmp_path, card, expected):
    window = pixel_window(Healpix(16), 30, polarised=False)
    hp.write_map(tmp_path / "sky.fits", np.ones(12 * 16**2), column_units="uK", dtype=float)
    tables = {
        "fields": {"T": {"lmax": 30}},
        "theory": {"spectra": {"TT": CL["TT"]}},
        "data": {"maps": f"{tmp_path}/sky.fits"},
    }

    name = card[1] if card[0] == "TTYPE1" else "B"

    def read(**options):
        experiment = {"beam": save_fits(tmp_path, {name: BEAM}, [card]), **options}
        remarks = []
        analysis = read_analysis(tables | {"experiment": experiment})
        model = make_model(analysis, in_pixels=False, notes=remarks)
        return model.beam[:, 0] / BEAM[:31], warning_codes(remarks)

    factor, codes = read()
    np.testing.assert_allclose(factor, 1 if expected == "pixel-window-in-beam" else window)
    assert codes == {expected} - {None}
    np.testing.assert_allclose(read(pixel_window=True)[0], window)
    assert not read(pixel_window=False)[1]


@pytest.mark.parametrize(
    "experiment",
    [{"beam": "7.2"}, {"beam": "5 arcmin"}, {"noise": {"T": "1e1"}}, {"pixel_window": "false"}],
)
def test_a_value_in_quotes_is_named_as_the_cause(tmp_path, monkeypatch, experiment):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match="without quotes"):
        read_keys({"fields": {"T": {"lmax": 30}}, "experiment": experiment})


def test_a_file_may_be_named_like_a_number(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savetxt("143GHz", BEAM)
    np.testing.assert_allclose(model_of([], beam="143GHz").beam[:, 0], BEAM[:31])
