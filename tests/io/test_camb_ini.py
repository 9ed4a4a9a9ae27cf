"""CAMB's parameter files: the model is the one that CAMB reads, and its faults are plain errors."""

import gzip

import camb
import fsspec
import numpy as np
import pytest

from xmodal.analysis.file import read_keys
from xmodal.core.digest import digest
from xmodal.errors import InputError
from xmodal.io.camb_ini import read_camb_ini
from xmodal.theory.camb_arguments import arguments_of

OUTPUT = {"get_scalar_cls": "T", "get_transfer": "F", "l_max_scalar": 200, "l_max_tensor": 200}
PHYSICS = {
    "hubble": 68,
    "ombh2": 0.0224,
    "omch2": 0.119,
    "omnuh2": 0.000645,
    "omk": 0,
    "helium_fraction": 0.2459,
    "massless_neutrinos": 2.046,
    "massive_neutrinos": 1,
    "scalar_amp": "2.25d-9",
    "scalar_spectral_index": 0.955,
    "reionization": "T",
    "re_use_optical_depth": "T",
    "re_optical_depth": 0.062,
}
# What earlier releases made of `PHYSICS`. Their stores have its digest.
RELEASED = {
    "H0": 68.0,
    "ombh2": 0.0224,
    "omch2": 0.119,
    "omk": 0.0,
    "YHe": 0.2459,
    "As": 2.25e-9,
    "ns": 0.955,
    "tau": 0.062,
    "nnu": 2.046 + 1,
    "mnu": 0.000645 * 93.04,
    "num_massive_neutrinos": 1,
}
TWO_MASSES = {
    "omnuh2": 0.01,
    "massless_neutrinos": 1.044,
    "nu_mass_eigenstates": 2,
    "massive_neutrinos": "1 1",
    "nu_mass_fractions": "0.95 0.05",
}
TENSORS = {"get_tensor_cls": "T", "initial_ratio": 0.1}


def text(settings):
    return "".join(f"{name} = {value}\n" for name, value in settings.items() if value is not None)


def translated(folder, changes, changed=()):
    """CAMB's model of a sound file and its arguments, without the time that a process takes."""
    settings = OUTPUT | PHYSICS | changes
    (folder / "params.ini").write_text(text(settings))
    model = camb.read_ini(str(folder / "params.ini"), no_validate=True)
    stated = [name for name, value in settings.items() if value is not None]
    return model, arguments_of(model, stated, changed)


def observables(model):
    """The expansion rate, the ionised fraction and the primordial spectra."""
    z = np.geomspace(0.1, 3000, 60)
    k = np.geomspace(1e-4, 1, 5)
    background = camb.get_background(model)
    ionised = background.get_background_redshift_evolution(z, ["x_e"])["x_e"]
    tensors = model.tensor_power(k) * model.WantTensors
    return np.concatenate([background.hubble_parameter(z), ionised, model.scalar_power(k), tensors])


@pytest.mark.parametrize(
    "changes",
    [
        {"helium_fraction": None},
        TWO_MASSES,
        TWO_MASSES | {"share_delta_neff": "F", "nu_mass_degeneracies": "1.0147 0.3"},
        {"omnuh2": 0.01, "massless_neutrinos": 2.9},
        {"massive_neutrinos": 0, "omnuh2": 0, "massless_neutrinos": 3.3},
        {"reionization": "F"},
        {"re_helium_redshift": 2, "re_ionization_frac": 1},
        {"re_use_optical_depth": "F", "re_redshift": 9},
        {"RECFAST_fudge": 1.3, "RECFAST_fudge_He": 0.7},
        TENSORS | {"pivot_tensor": 0.002},
        TENSORS | {"tensor_parameterization": 2},
    ],
    ids=" ".join,
)
def test_the_arguments_give_the_model_of_the_file(tmp_path, changes):
    model, arguments = translated(tmp_path, changes)
    found = observables(camb.set_params(**arguments))
    np.testing.assert_allclose(found, observables(model), rtol=1e-5)


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({}, {}),
        ({"w": -1, "temp_cmb": 2.7255}, {"w": -1.0, "TCMB": 2.7255}),
        ({"dark_energy_model": "PPF"}, {"dark_energy_model": "ppf"}),
        ({"initial_ratio": 1, "re_helium_redshift": 3.5, "RECFAST_fudge": 1.14}, {}),
        ({"omnuh2": 0}, {"mnu": 0.0, "num_massive_neutrinos": 0}),
        (
            TWO_MASSES | {"nu_mass_fractions": "0.5 0.5"},
            {"nnu": 1.044 + 2, "mnu": 0.01 * 93.04, "num_massive_neutrinos": 2},
        ),
        (
            TENSORS | {"tensor_spectral_index": 0},
            {"r": 0.1, "nt": 0.0, "parameterization": "tensor_param_indeptilt"},
        ),
    ],
)
def test_a_file_that_was_read_correctly_keeps_its_digest(tmp_path, changes, expected):
    _, arguments = translated(tmp_path, changes)
    assert arguments == RELEASED | expected
    assert digest(arguments) == digest(RELEASED | expected)


def test_camb_decides_which_value_holds(tmp_path):
    files = {
        "base.ini": text(OUTPUT | PHYSICS | {"w": -0.7, "scalar_nrun": 0.02}),
        "high.ini": "re_optical_depth = 0.11\n",
        "params.ini": "DEFAULT(base.ini)\nINCLUDE(high.ini)\nw =\nalens = 2\n"
        "END\nhubble = 50\nINCLUDE(gone.ini)\n",
    }
    for name, content in files.items():
        (tmp_path / name).write_text(content)
    url = str(tmp_path / "params.ini")
    arguments = read_camb_ini(url, key="k")
    assert arguments == RELEASED | {"tau": 0.11, "w": -1, "nrun": 0.02}
    expected = observables(camb.read_ini(url, no_validate=True))
    np.testing.assert_allclose(observables(camb.set_params(**arguments)), expected, rtol=1e-5)


def test_files_are_read_from_any_place_and_editor_and_need_no_output(tmp_path):
    folder = f"memory://{tmp_path.name}"
    base = text(PHYSICS | {"reionization": ".true. ! as usual", "hubble": None})
    contents = {
        "shared/base.ini": gzip.compress(base.encode()),
        "own/params.ini": "DEFAULT(../shared/base.ini)\r\n\thubble\t=\t68 # é\r\n".encode("utf-16"),
    }
    for name, content in contents.items():
        with fsspec.open(f"{folder}/{name}", "wb") as file:
            file.write(content)
    assert digest(read_camb_ini(f"{folder}/own/params.ini", key="k")) == digest(RELEASED)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (text(PHYSICS) + "omch2 = 0.1", "cannot read it: [^;]*omch2[^;]*; correct"),
        (text(PHYSICS | {"use_physical": "F"}), "cannot read it: [^;]*use_physical = F no longer"),
        (text(PHYSICS) + "w\t= -0.8", "CAMB ignores a setting that has a tab"),
        (text(PHYSICS | {"use_tabulated_w": "T", "wafile": "w.dat"}), "use_tabulated_w = T is not"),
        (text(PHYSICS) + "DEFAULT(params.ini)", "go in a circle"),
        ("H0 = 67\n", "not a parameter file of CAMB"),
    ],
    ids=["stop", "exception", "tab", "table", "circle", "other"],
)
def test_a_fault_is_an_error_with_its_cause(tmp_path, content, message):
    (tmp_path / "params.ini").write_text(content)
    with pytest.raises(InputError, match=f"k: .*params.ini: .*{message}"):
        read_camb_ini(str(tmp_path / "params.ini"), key="k")


@pytest.mark.parametrize(
    "changes",
    [
        {"initial_condition": 2},
        {"temp_cmb": 0},
        {"tensor_parameterization": 3, **TENSORS},
    ],
    ids=" ".join,
)
def test_what_the_arguments_cannot_hold_is_refused(tmp_path, changes):
    with pytest.raises(InputError, match=next(iter(changes))):
        translated(tmp_path, changes)


def test_the_file_never_overrules_a_change_of_the_user(tmp_path):
    _, arguments = translated(tmp_path, {"reionization": "F"}, changed=["tau"])
    assert camb.set_params(**arguments, tau=0.05).Reion.Reionization

    (tmp_path / "params.ini").write_text(text(PHYSICS | TWO_MASSES))
    cosmology = {"name": tmp_path / "params.ini", "mnu": 0.1}
    with pytest.raises(InputError, match="mnu cannot be given beside it"):
        read_keys({"fields": {"T": {"lmax": 20}}, "theory": {"cosmology": cosmology}})


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("hubble = 67\nombh2 = 0.02", {"H0": 67, "ombh2": 0.02}),
        (
            "hubble = 67\nscalar_amp(1) = 2e-9\nscalar_spectral_index(1) = 0.9",
            {"H0": 67, "As": 2e-9, "ns": 0.9},
        ),
    ],
    ids=["without an amplitude", "with one"],
)
def test_an_incomplete_file_gives_only_what_it_states(tmp_path, content, expected):
    (tmp_path / "params.ini").write_text(content)
    assert read_camb_ini(str(tmp_path / "params.ini"), key="k") == expected
