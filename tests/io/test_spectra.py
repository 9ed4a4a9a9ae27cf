import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st

from xmodal.errors import InputError
from xmodal.io.tables.curves import read_beam
from xmodal.io.tables.noise import read_noise
from xmodal.io.tables.spectra import read_spectra
from xmodal.remarks import texts

ELL = np.arange(251)
TO_DL = ELL * (ELL + 1) / (2 * np.pi)
KEY = "theory.spectra"


def sketch(ell, dl):
    return np.where(ELL >= 2, np.interp(ELL, ell, dl) / np.maximum(TO_DL, 1e-9), 0)


# The CMB's first peak, drawn through a few points.
CL = {
    "TT": sketch([2, 10, 50, 100, 220, 250], [1020, 820, 1420, 2700, 5730, 5400]),
    "EE": sketch([2, 20, 50, 100, 140, 200], [0.03, 0.005, 0.13, 0.78, 1.1, 0.7]),
    "TE": sketch([2, 50, 100, 150, 210, 250], [2.6, 0.3, -23, -45, 0, 60]),
    "BB": sketch([2, 250], [2e-6, 0.02]),
}


def save(tmp_path, columns, header="", *, first=0, ell=ELL):
    table = np.column_stack([*([] if ell is None else [ell]), *columns])
    np.savetxt(tmp_path / "a.txt", table[first:], header=header, encoding="utf-8")
    return f"{tmp_path}/a.txt"


def assert_cmb(spectra, first=2):
    for (a, b), values in spectra.values.items():
        np.testing.assert_allclose(values[first:], CL.get(a + b, CL.get(b + a))[first:], rtol=1e-12)


@given(
    order=st.permutations(list(CL)),
    convention=st.sampled_from(
        [(1, 1), (1, 1e-6), (1, 1e-3), (1, 1 / 2.7255e6), (TO_DL, 1), (TO_DL, 1 / 2.7255e6)]
    ),
    spell=st.sampled_from([str, str.lower, "x".join, "-".join, lambda name: name[::-1]]),
    first=st.integers(0, 50),
)
def test_named_columns_in_any_order_form_and_units(tmp_path, order, convention, spell, first):
    columns = [CL[name] * convention[0] * convention[1] ** 2 for name in order]
    url = save(tmp_path, columns, " ".join(["L", *map(spell, order)]), first=first)
    spectra = read_spectra(url, ["E", "T", "B"], key=KEY)
    assert list(spectra.values) == [("E", "E"), ("E", "T"), ("T", "T"), ("B", "B")]
    assert_cmb(spectra, max(first, 2))
    assert np.isnan(spectra.values["T", "T"][:first]).all()
    assert "no EB, TB" in " ".join(texts(spectra.notes))


@pytest.mark.parametrize("order", ["TT EE BB TE", "TT EE TE BB", "TT TE EE BB"])
def test_unnamed_columns_are_known_by_their_values(tmp_path, order):
    url = save(tmp_path, [CL[name] * TO_DL for name in order.split()], first=2)
    assert_cmb(read_spectra(url, ["T", "E", "B"], key=KEY))


@pytest.mark.parametrize("potential", [1e-7, 1e6])
def test_an_unnamed_lensing_potential_is_not_bb(tmp_path, potential):
    url = save(tmp_path, [*(CL[name] * TO_DL for name in ("TT", "EE", "TE")), ELL * 0 + potential])
    assert_cmb(read_spectra(url, ["T", "E"], key=KEY))
    with pytest.raises(InputError, match=r"BB.*theory\.spectra\.columns"):
        read_spectra(url, ["B"], key=KEY)


@pytest.mark.parametrize(
    ("header", "factor"),
    [
        ("ell Dl_TT [mK^2]", 1e6 * 2 * np.pi / 110),
        ("ell $D_\\ell^{TT}$ [$\\mu K^2$]", 2 * np.pi / 110),
        ("l(l+1)C_l/2pi in muK^2\nell TT", 2 * np.pi / 110),
        ("Raw C_l (units: K^2)\nell TT", 1e12),
        ("T_cmb (K) = 2.7255\nell ClTT_uK2", 1),
        ("dimensionless total [l(l+1)/2pi] C_l's\n1:l 2:TT", 2.7255e6**2 * 2 * np.pi / 110),
    ],
)
def test_form_and_units_from_the_header(tmp_path, header, factor):
    spectra = read_spectra(save(tmp_path, [ELL * 0 + 1], header), ["T"], key=KEY)
    assert spectra.values["T", "T"][10] == pytest.approx(factor, rel=1e-12)


@pytest.mark.parametrize("header", ["l mumu TT T-mu", "ell MUxMU txt muxt", "ell mu-mu T-T Cl_Tmu"])
def test_fields_of_any_name(tmp_path, header):
    url = save(tmp_path, [ELL * 0 + n for n in (2, 3, 1)], header)
    spectra = read_spectra(url, ["T", "mu"], form="Cl", units="mK", key=KEY)
    expected = {("T", "T"): 3e6, ("T", "mu"): 1e6, ("mu", "mu"): 2e6}
    assert {pair: values[5] for pair, values in spectra.values.items()} == expected


FLAT = np.ones(len(ELL))
RAW = {"form": "Cl", "units": "uK"}


@pytest.mark.parametrize(
    ("columns", "header", "fields", "options", "message"),
    [
        ([FLAT], "ell TT", "T", {}, r"theory\.spectra\.form"),
        ([FLAT], "ell TT", "T", {"form": "Cl"}, r"theory\.spectra\.units"),
        ([FLAT], "ell TT", "T", {"form": "cl"}, "must be one of"),
        ([FLAT], "no l(l+1)/2pi factor\nell TT", "T", {"units": "uK"}, r"spectra\.form"),
        ([FLAT], "ell Dl_TT", "T", RAW, "header says Dl"),
        ([FLAT], "ell TT[K^2]", "T", RAW, "header says K"),
        ([FLAT], "ell TT[K_RJ^2]", "T", RAW, "depends on the band"),
        ([CL["TT"] * TO_DL], "ell TT", "T", RAW, "those of the CMB"),
        ([CL["TT"] * TO_DL * 2 * np.pi / 2.7255e6**2], "ell TT", "T", {}, r"spectra\.units"),
        ([CL["TT"], CL["EE"] * 1e-12], "ell TT EE", "E", {}, "differ in form or units"),
        ([CL["TT"]], "", "E", {}, "known to be EE"),
        ([FLAT, FLAT], "ell TT EE", "TE", RAW, "known to be TE"),
        ([FLAT, FLAT, FLAT], "", "TE", RAW, r"spectra\.columns"),
        ([FLAT, 2 * FLAT], "ell TT tt", "T", RAW, "both TT"),
        ([FLAT, FLAT, 2 * FLAT], "ell TT EE TE", "TE", RAW, "correlation above 1"),
        ([CL["TE"]], "ell EE", "E", RAW, "negative"),
        ([FLAT], "ell PP", "P", {"form": "Dl", "units": "uK"}, "factors of its own"),
        ([FLAT], "", "T", {"columns": ["ell", "TT", "EE"]}, "has 2 columns"),
        ([FLAT, FLAT], "l TT EE", "T", {"columns": ["l", "EE", "TT"]}, "header calls it"),
    ],
)
def test_what_cannot_be_known_is_refused(tmp_path, columns, header, fields, options, message):
    with pytest.raises(InputError, match=message):
        read_spectra(save(tmp_path, columns, header), list(fields), **options, key=KEY)


@pytest.mark.parametrize(
    ("ell", "message"),
    [(ELL * 30, "jumps"), (ELL + 0.5, "whole"), (ELL % 200, "twice"), (None, "no column of ℓ")],
)
def test_multipoles_are_never_guessed(tmp_path, ell, message):
    with pytest.raises(InputError, match=message):
        read_spectra(save(tmp_path, [FLAT], ell=ell), ["T"], **RAW, key=KEY)


def test_columns_may_skip_and_leave_out_te(tmp_path):
    url = save(tmp_path, [CL["EE"], FLAT, CL["TT"]])
    spectra = read_spectra(url, ["T", "E"], columns=["ell", "EE", "-", "TT"], key=KEY)
    assert list(spectra.values) == [("T", "T"), ("E", "E")]
    assert_cmb(spectra)


def test_a_padded_or_negative_tail_is_reported(tmp_path):
    url = save(tmp_path, [CL["TT"] * (ELL < 245), np.where(ELL < 248, CL["BB"], -1)], "l TT BB")
    spectra = read_spectra(url, ["T", "B"], key=KEY)
    assert np.isnan(spectra.values["B", "B"][248:]).all()
    assert "a.txt: TT is zero from ℓ = 245 on." in texts(spectra.notes)
    assert "a.txt: negative BB, first at ℓ = 248, is left out." in texts(spectra.notes)


def test_rows_reversed_or_transposed(tmp_path):
    assert_cmb(read_spectra(save(tmp_path, [CL["TT"][::-1]], ell=ELL[::-1]), ["T"], key=KEY))
    np.savetxt(tmp_path / "b.txt", [ELL, CL["TT"]])
    assert_cmb(read_spectra(f"{tmp_path}/b.txt", ["T"], key=KEY))


def test_healpy_spectra(tmp_path):
    url = f"{tmp_path}/cl.fits"
    hp.write_cl(
        url, [*(CL[name] * 1e-12 for name in ("TT", "EE", "BB", "TE")), *np.zeros((2, 251))]
    )
    assert_cmb(read_spectra(url, ["T", "E"], key=KEY))
    with pytest.raises(InputError, match="anafast"):
        read_spectra(url, ["T", "B"], key=KEY)
    columns = ["TT", "EE", "BB", "TE", "EB", "TB"]
    assert ("T", "B") in read_spectra(url, ["T", "B"], columns=columns, key=KEY).values


@pytest.mark.parametrize(
    ("header", "field", "options", "expected"),
    [
        ("ell N_TT N_EE", "E", {}, 2),
        ("ell nl_t nl_p", "B", {}, 2),
        ("ell mumu TT", "mu", {}, 1),
        ("", "T", {"column": 3}, 2),
        ("ell 93 145", "T", {"column": "145"}, 2),
        ("ell TT EE", "B", {"column": "ee", "units": "mK"}, 2e6),
        ("l(l+1) N_l / 2pi\nell TT EE", "T", {}, 2 * np.pi / 110),
        ("for 10 uK-arcmin, in K^2\nell TT EE", "T", {}, 1e12),
    ],
)
def test_noise(tmp_path, header, field, options, expected):
    noise = read_noise(save(tmp_path, [FLAT, 2 * FLAT], header, first=5), field, **options, key="n")
    assert noise.values[10] == pytest.approx(expected, rel=1e-12)
    assert np.isnan(noise.values[4])


@pytest.mark.parametrize(
    ("reader", "columns", "header", "options", "message"),
    [
        (read_noise, [FLAT, 2 * FLAT], "", {}, r"k\.column"),
        (read_noise, [FLAT], "ell TT", {}, r"k\.column"),
        (read_noise, [FLAT], "", {"column": 1}, "no single column"),
        (read_noise, [FLAT * 1e-16], "", {}, r"k\.units"),
        (read_noise, [-FLAT], "", {}, "negative"),
        (read_noise, [FLAT], "ell noise[Jy-arcmin]", {}, "noise level"),
        (read_beam, [FLAT * 1e-7], "", {}, "normalised"),
        (read_beam, [FLAT], "ell b_l^2", {}, "squared"),
    ],
)
def test_doubtful_curves_are_refused(tmp_path, reader, columns, header, options, message):
    with pytest.raises(InputError, match=message):
        reader(save(tmp_path, columns, header), "E", **options, key="k")


def test_beams(tmp_path):
    beam = hp.gauss_beam(0.01, 250, pol=True)
    url = save(tmp_path, [beam[:, 0]], ell=None)
    np.testing.assert_array_equal(read_beam(url, "E", key="k").values, beam[:, 0])
    sky = fits.BinTableHDU.from_columns([fits.Column("I_STOKES", "E", array=np.ones(12))])
    sky.header["ORDERING"] = "RING"
    columns = [
        fits.Column(name, "D", array=b)
        for name, b in zip(("INT_BEAM", "POL_BEAM"), beam.T, strict=False)
    ]
    fits.HDUList([fits.PrimaryHDU(), sky, fits.BinTableHDU.from_columns(columns)]).writeto(
        tmp_path / "b"
    )
    for field, column in (("T", 0), ("mu", 0), ("E", 1), ("B", 1)):
        np.testing.assert_array_equal(
            read_beam(f"{tmp_path}/b", field, key="k").values, beam[:, column]
        )
