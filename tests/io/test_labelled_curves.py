"""Spectra, beams and noise curves are read from xarray and zarr by their labels, or refused."""

import fsspec
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from tests import skies
from xmodal.core.spectra import Coverage, Spectra
from xmodal.errors import InputError
from xmodal.io.arrays import unlabelled
from xmodal.io.tables.curves import read_beam
from xmodal.io.tables.noise import read_noise
from xmodal.io.tables.spectra import read_spectra
from xmodal.remarks import Level
from xmodal.stages.spectra import label_spectra

ELL = np.arange(21)
FIELDS = ("T", "E", "mu")
MATRIX = skies.smooth_covariance(20, 3)
NOISE = np.outer(1 + ELL / 10, [1e-3, 2e-3, 5e-3])
SIGNAL = xr.DataArray(
    MATRIX,
    {"ell": ELL, "field": list(FIELDS), "field2": list(FIELDS)},
    attrs={"units": "uK2", "form": "Cl"},
)
TT = SIGNAL.sel(field="T", field2="T")


def spectra_of(labelled, fields=FIELDS):
    return read_spectra(unlabelled(labelled), fields, key="theory.spectra").values


def assert_is_matrix(spectra, fields=FIELDS):
    assert len(spectra) == len(fields) * (len(fields) + 1) // 2
    for (first, second), values in spectra.items():
        expected = MATRIX[:, FIELDS.index(first), FIELDS.index(second)]
        np.testing.assert_allclose(values[2:], expected[2:], rtol=1e-13)


def noise_of(labelled, field):
    return read_noise(unlabelled(labelled), field, key="experiment.noise")


@settings(max_examples=12)
@given(
    st.permutations(SIGNAL.dims),
    st.permutations(FIELDS),
    st.permutations(FIELDS),
    st.permutations(range(2, 21)),
    st.sampled_from([("uK2", 1), ("K^2", 1e-12), ("mK**2", 1e-6)]),
    st.booleans(),
    st.integers(1, 20),
)
def test_a_matrix_in_any_order_form_and_unit(dims, rows, columns, ells, unit, is_dl, chunk):
    values = SIGNAL.sel(field=list(rows), field2=list(columns), ell=list(ells)) * unit[1]
    if is_dl:
        values = values * values["ell"] * (values["ell"] + 1) / (2 * np.pi)
    values = values.assign_attrs(units=unit[0], form="Dl" if is_dl else "Cl")
    assert_is_matrix(spectra_of(values.transpose(*dims).chunk(ell=chunk)))


def test_spectra_by_name():
    by_name = {
        name: SIGNAL.sel(field=name[0], field2=name[1], drop=True) for name in ("ET", "EE", "TT")
    }
    dataset = xr.Dataset(by_name)
    for labelled in (
        by_name,
        {**by_name, "EE": by_name["EE"].values},
        dataset.rename(ell="l").isel(l=slice(2, None)),
        dataset.drop_attrs().assign_attrs(SIGNAL.attrs),
        dataset.to_dataarray("spectrum").assign_attrs(SIGNAL.attrs),
        dataset.rename_dims(ell="row").reset_index("ell").isel(row=slice(None, None, -1)),
        SIGNAL.stack(pair=["field", "field2"]),
        SIGNAL.where(SIGNAL["field"] <= SIGNAL["field2"]),
    ):
        assert_is_matrix(spectra_of(labelled, ("T", "E")), ("T", "E"))
    assert_is_matrix(spectra_of(SIGNAL.sel(field="E", field2="E"), ("E",)), ("E",))


@pytest.mark.parametrize(
    ("labelled", "message"),
    [
        (SIGNAL.expand_dims(model=2), "Select from any other"),
        (SIGNAL.drop_vars("field2"), "with their coordinates"),
        (SIGNAL.where(SIGNAL["field"] <= SIGNAL["field2"], 0), "two different spectra for"),
        (SIGNAL.sel(field="E", field2="E"), "no column is known to be TT"),
        (SIGNAL.isel(ell=slice(None, None, 2)), "jumps from 0 to 2"),
        (SIGNAL.assign_attrs(form="reduced"), "attribute form must be"),
        (SIGNAL.drop_attrs().assign_attrs(units="uK2"), "form cannot be told"),
        (SIGNAL.assign_attrs(units="nK2"), "units cannot be told"),
        ({"TT": TT.assign_attrs(form="Dl"), "EE": TT.values}, "only some .* form"),
        ({"TT": TT.assign_attrs(units="K2"), "EE": TT.values}, "only some .* units"),
        (xr.Dataset({"a": SIGNAL, "b": SIGNAL}), "no variable 'signal'.*a, b"),
        (xr.Dataset({"signal": SIGNAL}, attrs={"units": "K2"}), "differ in the attribute units"),
    ],
)
def test_ambiguous_spectra_are_refused(labelled, message):
    with pytest.raises(InputError, match=message):
        spectra_of(labelled, ("T",))


@pytest.mark.parametrize("place", ["memory", "folder", "memory://curves/a", "memory://b.zarr"])
def test_the_result_of_load_spectra(tmp_path, place):
    """The noise there is deconvolved, and is known only within each field's range."""
    noise = NOISE * (ELL[:, None] >= 2) * (ELL[:, None] <= [20, 15, 20])
    ranges = ((2, 20), (2, 15), (2, 20))
    source = label_spectra(Spectra(FIELDS, ranges, MATRIX, noise, Coverage.uniform(3)))
    if place != "memory":
        url = str(tmp_path / place) if place == "folder" else place
        source.to_zarr(url, zarr_format=2, mode="w")
        source = url

    assert_is_matrix(spectra_of(source))
    for column, field in enumerate(FIELDS):
        curve = noise_of(source, field)
        expected = np.where(noise[:, column] > 0, noise[:, column], np.nan)
        np.testing.assert_array_equal(curve.values, expected)
        assert curve.is_deconvolved
        assert all(remark.level is Level.NOTE for remark in curve.notes)
    with pytest.raises(InputError, match="no variable 'beam'"):
        read_beam(unlabelled(source), "T", key="experiment.beam")
    if "://" in place:
        fsspec.filesystem("memory").rm(place, recursive=True)


def test_lone_noise_from_load_spectra_is_deconvolved_with_a_warning():
    spectra = label_spectra(Spectra(FIELDS, ((2, 20),) * 3, MATRIX, NOISE, Coverage.uniform(3)))
    curve = noise_of(spectra["noise"], "E")
    np.testing.assert_array_equal(curve.values, NOISE[:, 1])
    assert curve.is_deconvolved and any(remark.level is Level.WARNING for remark in curve.notes)


def test_noise_and_beams_follow_their_fields_and_units():
    noise = xr.DataArray(NOISE, {"ell": ELL, "field": list(FIELDS)}).isel(field=[2, 1, 0])
    level = noise**0.5 * 10800 / np.pi
    for labelled in (
        noise,
        (noise * 1e-6).assign_attrs(units="mK^2"),
        level.assign_attrs(units="uK arcmin"),
        noise.assign_attrs(units="1", long_name="multipole"),  # as it inherits from `ell`
    ):
        np.testing.assert_allclose(noise_of(labelled, "E").values, NOISE[:, 1], rtol=1e-13)
    with pytest.raises(InputError, match="units cannot be told"):
        noise_of(noise.assign_attrs(units="nK2"), "E")

    beam = np.exp(-noise)
    both = xr.Dataset({"beam": beam, "pixel_window": beam**0.25, "noise": noise})
    for key, power in (("experiment.beam", 1), ("experiment.pixel_window", 0.25)):
        values = read_beam(unlabelled(both), "T", key=key).values
        np.testing.assert_allclose(values, np.exp(-power * NOISE[:, 0]), rtol=1e-13)


def test_plain_curves_stay_plain_arrays():
    """Stores know such input by the digest of that array."""
    array = unlabelled(xr.DataArray(NOISE[:, 0], {"ell": ELL}))
    assert type(array) is np.ndarray and np.array_equal(array, NOISE[:, 0])


def test_multipoles_from_zero_are_not_taken_for_row_numbers():
    for binned in (pd.Series(NOISE[:, 0], 10 * ELL), xr.DataArray(NOISE[:, 0], {"ell": 10 * ELL})):
        with pytest.raises(InputError, match="jumps from 0 to 10"):
            noise_of(binned, "T")


def test_the_key_follows_values_labels_and_units():
    variants = [
        SIGNAL,
        SIGNAL.copy(data=MATRIX * (1 + 1e-15)),
        SIGNAL.assign_attrs(units="K2"),
        SIGNAL.assign_attrs(form="Dl"),
        SIGNAL.assign_coords(ell=ELL + 2),
        SIGNAL.assign_coords(field=["E", "T", "mu"]),
    ]
    assert len({unlabelled(variant).key for variant in variants}) == len(variants)
    assert unlabelled(SIGNAL.chunk(ell=3)).key == unlabelled(SIGNAL).key
