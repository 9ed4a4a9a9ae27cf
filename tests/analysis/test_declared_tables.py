"""Spectra, noise and beams of fields that declare their units, alone and beside the CMB."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import xmodal as xm
from xmodal.analysis.inputs import read_analysis
from xmodal.core.observables import Observable, Observables
from xmodal.errors import ResultWarning
from xmodal.io.tables.column_names import named_pairs
from xmodal.io.tables.curves import read_beam
from xmodal.io.tables.spectra import read_spectra
from xmodal.theory.cosmology import cmb_spectra

ELL = np.arange(41.0)
POWER = 1e-5 / (1 + ELL)
TO_DL = ELL * (ELL + 1) / (2 * np.pi)
G = {"lmax": 30, "units": "1"}
SHEAR = G | {"spin": 2}
DECLARED = Observables((Observable("g", 0, "1"), Observable("shear", 2, "1")))


def analysis(fields, spectra, **experiment):
    return {"fields": fields, "theory": {"spectra": spectra}, "experiment": experiment}


def at_nine(keys, name="signal"):
    return xm.load_spectra(keys)[name].sel(ell=9).values


def write(path, columns, comment=""):
    header = f"{comment}\nell {' '.join(columns)}"
    np.savetxt(path, np.column_stack([ELL, *columns.values()]), header=header)
    return str(path)


def test_white_noise_is_the_n_ell_of_any_field():
    spectra = {"file": {"ell": ELL, "TT": POWER, "g": POWER}, "form": "Cl", "units": "uK"}
    keys = analysis({"T": {"lmax": 30}, "g": G}, spectra, noise={"white": 6e-5})
    np.testing.assert_array_equal(at_nine(keys, "noise"), [6e-5, 6e-5])


@pytest.mark.parametrize(
    ("noise", "message"),
    [
        (6e-5, r"noise = \{ g = \{ white = \.\.\. \} \}"),
        ({"g": {"white": -1}}, "cannot be negative"),
        ({"g": {"white": 1, "units": "K"}}, "'units' has no meaning beside white"),
        ({"file": {"ell": ELL, "sigma_g": POWER}}, "neither a power spectrum"),
        ({"file": {"ell": ELL, "shear": POWER}}, "which column belongs to g"),
    ],
)
def test_noise_that_may_be_misread_is_refused(noise, message):
    fields = {"g": G, "shear_E": SHEAR}
    with pytest.raises(xm.InputError, match=message):
        xm.load_spectra(analysis(fields, {"g": POWER, "shear": POWER}, noise=noise))


def test_shot_noise_as_a_level_draws_a_warning():
    spectra = {"file": {"ell": ELL, "gg": POWER}, "form": "Cl", "units": "uK"}
    with pytest.warns(ResultWarning, match=r"white = 6e-05 .* its units"):
        xm.load_spectra(analysis({"g": {"lmax": 30}}, spectra, noise=6e-5))


def test_units_scale_only_the_temperature_legs(tmp_path):
    file = write(tmp_path / "c.txt", {"TT": POWER, "T-g": POWER / 2, "g-g": POWER})
    noise = {"file": {"ell": ELL, "T": POWER, "g": POWER}, "units": "mK"}
    spectra = {"file": file, "form": "Cl", "units": "mK"}
    keys = analysis({"T": {"lmax": 30}, "g": G}, spectra, noise=noise)
    np.testing.assert_allclose(at_nine(keys), POWER[9] * np.array([[1e6, 500], [500, 1]]))
    np.testing.assert_allclose(at_nine(keys, "noise"), POWER[9] * np.array([1e6, 1]))


@pytest.mark.parametrize("name", ["kappa", "dla"])
def test_nothing_is_guessed_from_a_likeness_to_the_cmb(tmp_path, name):
    like_cmb_dl = np.full(ELL.size, 950.0)
    file = write(tmp_path / "c.txt", {name: like_cmb_dl}, "dimensionless")
    assert at_nine(analysis({name: G}, file)) == 950


def test_beside_a_cmb_in_dl_the_form_must_be_stated(tmp_path):
    columns = {"TT": np.full(ELL.size, 950.0), "g-g": POWER}
    keys = analysis({"T": {"lmax": 30}, "g": G}, write(tmp_path / "c.txt", columns))
    with pytest.raises(xm.InputError, match="form cannot be told"):
        xm.load_spectra(keys)
    write(tmp_path / "c.txt", {"TT": columns["TT"], "Cl_g-g": POWER})
    np.testing.assert_allclose(at_nine(keys).diagonal(), [950 / TO_DL[9], POWER[9]])


@given(
    st.lists(st.sampled_from(["g", "shear", "shear_E", "shear_B"]), min_size=2, max_size=2),
    st.sampled_from(["-", "x", " x ", "*"]),
    st.sampled_from(["{}", "Cl_{}", "C_ell^{}", "{} [1]"]),
)
def test_a_pair_is_found_however_it_is_written(names, joint, decoration):
    fields = ["T", "E", "B", "g", "shear_E", "shear_B"]
    meant = sorted(("shear_E" if name == "shear" else name for name in names), key=fields.index)
    assert named_pairs(decoration.format(joint.join(names)), fields, DECLARED) == {tuple(meant)}


@pytest.mark.parametrize(
    ("noise", "spectra", "has_b"),
    [
        ({}, {}, False),
        ({"shear": {"white": 0}}, {"shear_B": 0 * POWER}, False),
        ({"shear_E": {"white": 1}}, {}, False),
        ({"file": {"ell": ELL, "shear_E": POWER, "shear_B": 0 * POWER}}, {}, False),
        ({"shear": {"white": 1}}, {}, True),
        ({"shear": POWER}, {}, True),
        ({}, {"shear_BB": POWER}, True),
    ],
)
def test_b_is_in_use_only_if_it_has_power(noise, spectra, has_b):
    keys = analysis({"shear": SHEAR}, {"shear_E": POWER, **spectra}, noise=noise)
    assert list(xm.load_spectra(keys)["field"]) == ["shear_E", "shear_B"][: 1 + has_b]


def test_a_spin_two_field_takes_the_window_of_polarisation():
    windows = np.exp(-np.outer([1e-4, 1.3e-4], ELL * (ELL + 1)))
    for field, row in (("g", 0), ("shear_E", 1), ("shear_B", 1)):
        curve = read_beam(windows, field, observables=DECLARED, key="experiment.pixel_window")
        np.testing.assert_array_equal(curve.values, windows[row])


def test_a_tabulated_bispectrum_may_be_in_the_declared_unit():
    coords = {"triplet": ["HI-HI-HI"]} | {f"ell{n}": np.arange(9) for n in (1, 2, 3)}
    table = xr.DataArray(np.ones((1, 9, 9, 9)), coords, attrs={"form": "reduced", "units": "mK3"})
    keys = {"fields": {"HI": {"lmax": 8, "units": "mK"}}, "templates": {"b": {"file": table}}}
    assert xm.load_templates(keys, form="reduced")["b"].max() == pytest.approx(1)
    for units in ("uK3", "K^3", "1"):
        keys["templates"]["b"]["file"] = table.assign_attrs(units=units)
        with pytest.raises(xm.InputError, match="the analysis has HI-HI-HI in 'mK3'"):
            xm.load_templates(keys)


@pytest.fixture
def beside_camb(planck2018):
    """T from CAMB, and g with a correlation of 0.3 from a table."""
    tt = cmb_spectra(planck2018, 40, lensed=True)["T", "T"]
    spectra = {"ell": ELL, "g": POWER, "T-g": 0.3 * np.sqrt(tt * POWER)}
    return {
        "fields": {"T": {"lmax": 30}, "g": G},
        "theory": {"cosmology": "planck2018", "spectra": spectra},
        "experiment": {"noise": {"T": 30, "g": {"white": 1e-6}}},
        "templates": {"point-sources": {}},
    }


def test_camb_gives_what_a_file_lacks_and_lensing_stays_on(beside_camb, planck2018):
    tt = cmb_spectra(planck2018, 30, lensed=True)["T", "T"][9]
    cross = beside_camb["theory"]["spectra"]["T-g"][9]
    np.testing.assert_allclose(at_nine(beside_camb), [[tt, cross], [cross, POWER[9]]])
    assert read_analysis(beside_camb).lensing_bias == "report"

    del beside_camb["theory"]["cosmology"]
    with pytest.raises(xm.InputError, match=r"give theory\.cosmology for CAMB's spectra"):
        xm.load_spectra(beside_camb)


def test_a_cross_spectrum_is_checked_against_camb(beside_camb):
    spectra = beside_camb["theory"]["spectra"]
    spectra["T-g"] *= 1e-6
    with pytest.warns(ResultWarning, match="correlation of up to 3e-07"):
        xm.load_spectra(beside_camb)
    beside_camb["theory"]["spectra"] = {"file": spectra, "units": "K"}
    assert at_nine(beside_camb)[0, 1] == pytest.approx(1e6 * spectra["T-g"][9])
    spectra["T-g"] *= 10
    with pytest.raises(xm.InputError, match="correlation of up to 3;"):
        xm.load_spectra(beside_camb)


def test_a_forecast_varies_only_the_noise_of_temperatures(beside_camb):
    np.testing.assert_allclose(xm.forecast(beside_camb, noise=[30])[0], xm.forecast(beside_camb))
    with pytest.raises(xm.InputError, match="levels in µK arcmin, but g has"):
        xm.forecast(beside_camb, noise={"g": [1e-6]})


@pytest.mark.validation
def test_a_run_with_camb_beside_a_file_reports_lensing_and_can_be_repeated(beside_camb, tmp_path):
    beside_camb |= {"cuts": {"fields": "T"}, "simulations": {"count": 4}}
    for _ in range(2):
        tree = xm.run(beside_camb, tmp_path / "store", progress=False, workers=1)
    assert tree["results/lensing_bias"].item() != 0


def test_a_field_without_units_is_told_to_declare_them(beside_camb, tmp_path):
    columns = {"Dl_gg": POWER, "Dl_Tg": POWER}
    beside_camb["fields"]["g"] = {"lmax": 30}
    url = write(tmp_path / "dl.txt", columns)
    for spectra in (url, {"file": url, "units": "dimensionless"}):
        beside_camb["theory"]["spectra"] = spectra
        with pytest.raises(xm.InputError, match=r"not a temperature.*fields\.g\.units"):
            xm.load_spectra(beside_camb)


def test_microkelvin_are_assumed_only_for_the_temperature_of_a_cross_spectrum():
    columns = {"ell": ELL, "g-g": POWER, "T-g": POWER}
    read = read_spectra(columns, ["T", "g"], observables=DECLARED, without_cmb=True, key="spectra")
    (fact,) = [remark.fact for remark in read.notes if "uK assumed" in remark.fact]
    assert "for the temperature in a cross spectrum" in fact
