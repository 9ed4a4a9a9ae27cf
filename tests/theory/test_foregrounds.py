"""The templates of the CIB and of a foreground that is correlated with lensing, and its table."""

import numpy as np
import pytest
import xarray as xr
from astropy.table import Table

import xmodal as xm
from tests import quadratic, skies
from xmodal.analysis.file import read_keys
from xmodal.analysis.inputs import read_analysis
from xmodal.analysis.templates import list_templates
from xmodal.analysis.widening import build_over
from xmodal.io.tables.cross_spectrum import read_cross_spectrum
from xmodal.theory.cosmology import cmb_spectra, potential_spectra

LMAX = 12
ELL = np.arange(2.0, 301)
CROSS = 2e-3 / (ELL + 5) ** 3  # µK, about that of the CIB at 217 GHz
WITH_KAPPA = CROSS * ELL * (ELL + 1) / 2
CAMB_FACTOR = (ELL * (ELL + 1)) ** 1.5 / (2 * np.pi)


def write(folder, header, *columns, name="cross.txt"):
    np.savetxt(folder / name, np.transpose([ELL, *columns]), header=header)
    return str(folder / name)


def forecast(spectrum, fields="T", **tables):
    return {
        "fields": {field: {"lmax": LMAX} for field in fields},
        "theory": {"cosmology": "planck2018"},
        "templates": {"cib": {"shape": "foreground-lensing", "spectrum": spectrum}},
        **tables,
    }


def test_the_cib_is_in_plancks_units(tmp_path):
    reduced = xm.load_templates(skies.analysis(tmp_path, templates={"cib": {}}), form="reduced")
    shape = ((1 + 4 / 70) * (1 + 5 / 70) * (1 + 7 / 70) / (1 + 320 / 70) ** 3) ** -0.85
    found = reduced["cib"].sel(ell1=4, ell2=5, ell3=7)
    np.testing.assert_allclose(found, [2.7255e6**3 * shape, 0, 0, 0])


@pytest.mark.validation
def test_the_errors_of_the_cib_and_of_point_sources_are_those_of_a_sum_over_triangles(tmp_path):
    analysis = {
        "fields": {"T": {"lmax": 500}},
        "theory": {"cosmology": "planck2018", "lensing_bias": "ignore"},
        "experiment": {"beam": 5, "noise": 30},
        "templates": {"cib": {}, "point-sources": {}},
        "basis": {"correlation": 0.99999},
    }
    results = xm.run(analysis, tmp_path / "store", workers=1, progress=False)["results"]
    sigma = results["sigma"].values / [1, 2.7255e6**3]
    np.testing.assert_allclose(sigma, [1.636e-25, 1.191e-25], rtol=1e-3)
    correlation = np.sqrt(1 - (results["sigma"] / results["sigma_marginal"]) ** 2)
    np.testing.assert_allclose(correlation, 0.935, atol=1e-3)


@pytest.mark.validation
def test_the_size_of_the_cibs_unit_does_not_overflow_single_precision(tmp_path):
    def run(precision):
        analysis = skies.analysis(
            tmp_path,
            ((2, 24),),
            templates={"cib": {}, "squeezed": {"function": skies.squeezed, "form": "reduced"}},
            experiment={"mask": quadratic.cut("galactic", 16)},
            simulations={"count": 6, "response_rounds": 4, "inject": {"cib": 1e-25}},
            compute={"precision": precision},
        )
        return xm.run(analysis, tmp_path / precision, workers=1, progress=False)

    single, double = run("single"), run("double")
    for name in ("results/sigma", "results/sigma_marginal", "simulations/fnl"):
        assert np.isfinite(double[name]).all()
        np.testing.assert_allclose(single[name], double[name], rtol=1e-3)


def test_the_bispectrum_in_temperature_is_its_closed_form(tmp_path, planck2018):
    power = cmb_spectra(planck2018, LMAX, lensed=True)["T", "T"]
    reduced = xm.load_templates(forecast(write(tmp_path, "", CROSS)), form="reduced")["cib"]
    a, b, c = 3, 9, 10
    orders = [(a, b, c), (a, c, b), (b, a, c), (b, c, a), (c, a, b), (c, b, a)]
    expected = sum(
        (y * (y + 1) + z * (z + 1) - x * (x + 1)) / 2 * CROSS[y - 2] * power[z]
        for x, y, z in orders
    )
    np.testing.assert_allclose(reduced.sel(ell1=a, ell2=b, ell3=c), expected)


def test_the_cmbs_own_cross_spectra_give_lensing_in_all_triplets(planck2018):
    potential = potential_spectra(planck2018, LMAX)
    analysis = forecast(potential, "TEB")
    analysis["templates"]["lensing"] = {}
    for field in "TE":
        spectrum = {field: potential[field]}
        analysis["templates"][field] = {"shape": "foreground-lensing", "spectrum": spectrum}
    found = xm.load_templates(analysis).compute()
    np.testing.assert_allclose(found["cib"], found["lensing"], rtol=1e-12)
    np.testing.assert_allclose(found["T"] + found["E"], found["lensing"], rtol=1e-9, atol=1e-15)


def test_it_has_signal_only_beside_a_field_of_its_table(tmp_path):
    path = write(tmp_path, "", CROSS)
    with pytest.raises(xm.InputError, match="no signal in E"):
        read_analysis(forecast(path, "E"))
    analysis = forecast(path, "TEB", cuts={"fields": ["EB"]})
    analysis["templates"]["lensing"] = {}
    analysis = read_analysis(analysis)
    assert analysis.templates[0].builder().support == analysis.templates[0].sectors
    assert [entry.label for entry in analysis.narrowed[0].templates] == ["lensing"]


@pytest.mark.parametrize(
    ("header", "values", "options"),
    [
        ("", CROSS, {}),
        ("L C_L^{Tphi}[uK]", CROSS, {}),
        ("L Cl_cib_kappa", WITH_KAPPA, {}),
        ("ell C_ell", CROSS, {}),
        ("L cib", CROSS, {}),
        ("L cib_phi", CROSS, {}),
        ("L C_L^{T phi} [uK]", CROSS, {}),
        ("ell, Cl", CROSS, {}),
        ("L*(L+1)*C_L/(2*pi)", ELL * (ELL + 1) / (2 * np.pi) * CROSS, {}),
        ("L Tk", WITH_KAPPA, {}),
        ("CIB x convergence, C_L in K", 1e-6 * WITH_KAPPA, {}),
        ("kappa = L(L+1) phi / 2\nL C_L^{Tkappa}", WITH_KAPPA, {"form": "Cl"}),
        ("L L*C_L^{Tkappa}", ELL * WITH_KAPPA, {}),
        ("L L^2C_L^{Tphi}", ELL**2 * CROSS, {}),
        ("L^3 C_L of the CIB and the potential, in uK", ELL**3 * CROSS, {}),
        ("ell ell**3*Cl", ELL**3 * CROSS, {}),
        ("L Dl_Tkappa", ELL * (ELL + 1) / (2 * np.pi) * WITH_KAPPA, {}),
        ("[L(L+1)]^(3/2) C_L / 2pi\nL TP", CAMB_FACTOR * CROSS, {}),
        ("dimensionless C_L", CROSS / 2.7255e6, {}),
        ("", 1e-3 * ELL * WITH_KAPPA, {"lensing": "kappa", "form": "LCl", "units": "mK"}),
        ("", WITH_KAPPA, {"columns": ["ell", "Tkappa"]}),
    ],
)
def test_each_convention_gives_the_same_spectrum(tmp_path, header, values, options):
    read = read_cross_spectrum(write(tmp_path, header, values), key="spectrum", **options)
    assert list(read.values) == ["T"]
    np.testing.assert_allclose(read.values["T"][2:], CROSS)


def test_what_is_assumed_is_noted(tmp_path):
    (entry,) = list_templates(read_keys(forecast(write(tmp_path, "", CROSS))))
    assumed = [remark.fact for remark in entry.notes if remark.code == "convention-assumed"]
    assert [fact.partition(" assumed")[0] for fact in assumed] == [
        "lensing phi",
        "form Cl",
        "units uK",
    ]
    assert {remark.level for remark in entry.notes} == {"note"}


def test_columns_are_found_by_name_in_any_kind_of_table(tmp_path):
    columns = {"ell": ELL, "E_phi": 0.01 * CROSS, "err_T": 0.1 * CROSS, "T_phi": CROSS}
    Table(columns).write(tmp_path / "cross.fits")
    for spectrum in [
        columns,
        str(tmp_path / "cross.fits"),
        xr.Dataset({"T": ("ell", CROSS), "E": ("ell", 0.01 * CROSS)}, {"ell": ELL}),
        {"file": np.array(list(columns.values())), "columns": ["ell", "E", "-", "T"]},
    ]:
        (entry,) = list_templates(read_keys(forecast(spectrum, "TE")))
        read = entry.builder.keywords["spectrum"]
        np.testing.assert_allclose([read["T"][2:], read["E"][2:]], [CROSS, 0.01 * CROSS])


@pytest.mark.parametrize("attrs", [{}, {"units": "uK"}])
@pytest.mark.parametrize("first_ell", [0, 2])
def test_a_lone_labelled_curve_keeps_its_field(first_ell, attrs):
    values = np.r_[0, 0, 0.01 * CROSS][first_ell:]
    curve = xr.DataArray(values, {"ell": np.arange(first_ell, 301)}, attrs=attrs)
    for labelled in (curve.rename("E_phi"), curve.assign_coords(field="E")):
        for spectrum in (labelled, {"file": labelled, "form": "Cl"}):
            (entry,) = list_templates(read_keys(forecast(spectrum, "TE")))
            ((field, read),) = entry.builder.keywords["spectrum"].items()
            assert field == "E"
            np.testing.assert_allclose(read[2:], 0.01 * CROSS)


def test_an_array_that_seems_to_start_at_the_quadrupole_is_warned_of():
    def warnings_on(values, **options):
        read = read_cross_spectrum(values, key="spectrum", **options)
        return [remark.code for remark in read.notes if remark.level == "warning"]

    assert warnings_on(CROSS) == ["multipoles-may-be-shifted"]
    assert warnings_on(CROSS, first_ell=2) == warnings_on(np.r_[0, 0, CROSS]) == []


@pytest.mark.parametrize(
    ("header", "columns", "message"),
    [
        ("", [WITH_KAPPA], "read as Cl with phi in uK, it is .* times what a foreground"),
        ("", [ELL**3 * CROSS], r"check templates\.cib\.spectrum\.lensing, .*form and .*units"),
        ("C_L in K", [CROSS], "read as Cl with phi in K"),
        ("", [0 * CROSS], "zero or empty"),
        ("", [CROSS, 0.1 * CROSS], r"which of its columns .* set .*spectrum\.columns"),
        ("L C_L^{E phi} [uK]", [0.01 * CROSS], "which of its columns"),
        ("L TT", [CROSS], "which of its columns"),
        ("L Cl_kappa_kappa", [CROSS], "which of its columns"),
        ("L Bphi", [CROSS], "which of its columns"),
        ("L Tphi Tkappa", [CROSS, WITH_KAPPA], "which of its columns"),
        ("C_L with kappa or phi", [CROSS], "its lensing cannot be told"),
        ("C_L with the deflection", [CROSS], "its lensing cannot be told"),
        ("L^3 C_L / 2pi", [ELL**3 * CROSS], "its form cannot be told"),
        ("L(L+1) C_L", [CROSS], "its form cannot be told"),
        ("the values are L C_L", [ELL * CROSS], "its form cannot be told"),
        ("L L*Tphi", [ELL * CROSS], "its form cannot be told"),
        ("L C_L*L", [ELL * CROSS], "its form cannot be told"),
        ("L^4 C_L", [CROSS], "its form cannot be told"),
        ("L 1e3*Cl", [CROSS], "its form cannot be told"),
        ("L Tphi[uK^2]", [CROSS], "its units cannot be told"),
        ("C_L in Jy", [CROSS], "its units cannot be told"),
        ("L Cl[Jy/sr]", [CROSS], "depends on the band"),
        ("", [np.where(ELL < 8, np.nan, CROSS)], "no value of T at L = 2"),
        ("", [np.where(ELL >= LMAX, np.nan, CROSS)], f"no value of T at L = {LMAX}"),
    ],
)
def test_a_table_that_is_unclear_or_absurd_is_refused(tmp_path, header, columns, message):
    with pytest.raises(xm.InputError, match=message):
        read_analysis(forecast(write(tmp_path, header, *columns)))


@pytest.mark.parametrize(
    ("factor", "code"), [(100, "cross-spectrum-large"), (1e-6, "cross-spectrum-small")]
)
def test_an_unlikely_size_is_warned_of(tmp_path, factor, code):
    read = read_cross_spectrum(write(tmp_path, "", factor * CROSS), key="spectrum")
    assert [remark.code for remark in read.notes if remark.level == "warning"] == [code]


@pytest.mark.parametrize("table", ["templates", "contaminants"])
def test_the_key_goes_with_its_shape(tmp_path, table):
    for entry, message in [
        ({"spectrum": write(tmp_path, "", CROSS)}, "cib: spectrum goes with shape"),
        ({"shape": "foreground-lensing"}, "cib: .* needs the key spectrum"),
        ({"shape": "foreground-lensing", "spectrum": str(tmp_path / "absent")}, "cib.spectrum"),
    ]:
        analysis = forecast(None, templates={"local": {}}) | {table: {"cib": entry}}
        with pytest.raises(xm.InputError, match=rf"{table}\.{message}"):
            read_analysis(analysis)


def test_beyond_lmax_it_follows_the_table_and_then_is_zero():
    def on_triangle(last_ell, sides):
        spectrum = {"ell": ELL[: last_ell - 1], "T": (CROSS * (ELL > LMAX))[: last_ell - 1]}
        template = build_over(((2, 30),), read_keys(forecast(spectrum)))
        return template.block((0, 0, 0), "even", *np.c_[sides].T).item()

    assert on_triangle(20, (10, 12, 20)) == on_triangle(30, (10, 12, 20)) != 0
    assert on_triangle(20, (10, 12, 22)) == 0 != on_triangle(30, (10, 12, 22))


def test_its_identity_follows_the_values_and_how_they_are_read(tmp_path):
    def key(spectrum):
        return list_templates(read_keys(forecast(spectrum)))[0].key

    path = write(tmp_path, "", CROSS)
    first = key(path)
    assert first == key(write(tmp_path, "a copy", CROSS, name="copy.txt"))
    assert first != key({"file": path, "lensing": "kappa"})
    assert first != key(write(tmp_path, "", 2 * CROSS))


def test_two_foregrounds_are_one_only_with_one_spectrum(tmp_path):
    def read(*spectra):
        entries = {
            f"entry{number}": {"shape": "foreground-lensing", "spectrum": spectrum}
            for number, spectrum in enumerate(spectra)
        }
        return read_analysis(forecast(None, templates={"local": {}}, contaminants=entries))

    path, array = write(tmp_path, "", CROSS), np.array([ELL, CROSS])
    read(path, write(tmp_path, "", -CROSS, name="other.txt"), array * np.c_[[1, 2]])
    for twins in ((path, path), (array, array.copy()), (path, array)):
        with pytest.raises(xm.InputError, match="subtracted twice"):
            read(*twins)
