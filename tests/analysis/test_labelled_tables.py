"""The keys for spectra, curves and templates take xarray objects, with the results of files."""

import numpy as np
import pytest
import xarray as xr

import xmodal as xm
from tests import skies

RANGES = ((2, 12), (2, 12))
MATRIX = skies.smooth_covariance(36)
ELL = np.arange(len(MATRIX))
FIELDS = ["T", "E"]
IN_KELVIN = {"units": "K^2", "form": "Cl"}
SIGNAL = xr.DataArray(1e-12 * MATRIX, {"ell": ELL, "field": FIELDS, "field2": FIELDS})
SIGNAL = SIGNAL.assign_attrs(IN_KELVIN)
BEAMS = {"T": np.exp(-(ELL**2) / 900), "E": np.exp(-(ELL**2) / 500)}
NOISE = {"T": 1e-2 * (1 + ELL / 9), "E": 3e-2 * (1 + ELL / 5)}


def by_name(columns, **attrs):
    variables = {name: ("ell", values) for name, values in columns.items()}
    return xr.Dataset(variables, {"ell": ELL}, attrs)


def along_field(columns, **attrs):
    """E comes first, so that reading by position shows."""
    return by_name(columns).to_dataarray("field").sel(field=["E", "T"]).assign_attrs(attrs)


def run(analysis, store):
    return xm.run(analysis, store, progress=False)


@pytest.mark.parametrize(
    "spectra",
    [
        SIGNAL.sel(field=["E", "T"]).transpose("field2", "ell", "field"),
        {"file": SIGNAL.chunk(ell=7)},
        SIGNAL.to_dataset(name="signal"),
        by_name({"EE": MATRIX[:, 1, 1], "TE": MATRIX[:, 0, 1], "TT": MATRIX[:, 0, 0]}, form="Cl")
        .assign_attrs(units="uK2")
        .sel(ell=slice(2, None)),
    ],
    ids=["matrix", "lazy", "dataset", "by name"],
)
def test_spectra(tmp_path, spectra):
    signal = xm.load_spectra(skies.analysis(tmp_path, RANGES, theory={"spectra": spectra}))[
        "signal"
    ]
    np.testing.assert_allclose(signal[2:], MATRIX[2:13], rtol=1e-12)


@pytest.mark.parametrize("labelled", [by_name, along_field])
def test_beams_and_noise(tmp_path, labelled):
    experiment = {"beam": labelled(BEAMS), "noise": labelled(NOISE, units="uK2", form="Cl")}
    noise = xm.load_spectra(skies.analysis(tmp_path, RANGES, experiment=experiment))["noise"]
    for field in FIELDS:
        expected = NOISE[field] / BEAMS[field] ** 2
        np.testing.assert_allclose(noise.sel(field=field)[2:], expected[2:13], rtol=1e-12)


def test_the_spectra_of_one_analysis_serve_another(tmp_path):
    experiment = {"beam": along_field(BEAMS), "noise": along_field(NOISE, units="uK2", form="Cl")}
    first = xm.load_spectra(skies.analysis(tmp_path, RANGES, experiment=experiment))
    tables = {"theory": {"spectra": first}, "experiment": {"noise": first}}
    xr.testing.assert_allclose(xm.load_spectra(skies.analysis(tmp_path, RANGES, **tables)), first)


def test_a_run_notices_other_values(tmp_path):
    analysis = skies.analysis(tmp_path, RANGES, theory={"spectra": SIGNAL})
    sigma = run(analysis, tmp_path / "store")["results"]["sigma"].item()
    analysis["theory"] = {"spectra": SIGNAL.chunk(ell=5)}
    assert run(analysis, tmp_path / "store")["results"]["sigma"].item() == sigma
    analysis["theory"] = {"spectra": SIGNAL.copy(data=2 * SIGNAL.data)}
    with pytest.raises(xm.InputError, match=r"theory\.spectra"):
        run(analysis, tmp_path / "store")


def test_a_template_in_xarray(tmp_path):
    analysis = skies.analysis(tmp_path, RANGES)
    table = xm.load_templates(analysis)["squeezed"].compute()
    rearranged = table.isel(triplet=slice(None, None, -1)).transpose("ell3", ...).chunk(ell1=5)
    analysis["templates"] |= {"table": {"file": rearranged}}
    sigma = run(analysis, tmp_path / "store")["results"]["sigma"].to_series()
    assert sigma["table"] == pytest.approx(sigma["squeezed"], rel=1e-9)

    analysis["templates"]["table"] = {"file": table.copy(data=2 * table.data)}
    with pytest.raises(xm.InputError, match=r"templates\.table"):
        run(analysis, tmp_path / "store")


def test_a_curve_is_no_template(tmp_path):
    with pytest.raises(xm.InputError, match="triplet, ell1"):
        xm.load_templates(skies.analysis(tmp_path, RANGES, templates={"x": {"file": SIGNAL}}))


@pytest.mark.parametrize("tables", [{"data": {"maps": SIGNAL}}, {"experiment": {"mask": SIGNAL}}])
def test_a_curve_is_no_map(tmp_path, tables):
    with pytest.raises(xm.InputError, match="pixel"):
        xm.load_spectra(skies.analysis(tmp_path, RANGES, **tables))
