"""Labels that collide, and the names of files that are not in UTF-8."""

import io

import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure

import xmodal as xm
from tests import skies
from xmodal.analysis.file import read_keys
from xmodal.analysis.inputs import Recalled, find_inputs
from xmodal.view.escaping import escape_undecoded
from xmodal.view.plot.common import escape_label

LATIN_1_NAME = b"caf\xe9.fits".decode(errors="surrogateescape")


def test_the_label_of_a_point_of_a_scan_cannot_be_that_of_an_entry():
    templates = {
        "wave": {"shape": "quasi-single-field", "parameters": {"nu": [0.5, 1]}},
        "wave (nu = 1.0)": {"shape": "local"},
    }
    sky = {"fields": {"T": {"lmax": 20}}, "theory": {"cosmology": "planck2018"}}
    with pytest.raises(xm.InputError, match=r"'wave' and 'wave \(nu = 1.0\)' both give"):
        find_inputs(read_keys({**sky, "templates": templates}), Recalled())


def test_numbered_maps_pass_over_a_name_that_is_taken(tmp_path):
    alms = [
        {"name": name, "file": skies.gaussian_alm(skies.smooth_covariance(24), seed)}
        for seed, name in enumerate(["sky", "sky", "sky 0"])
    ]
    analysis = skies.analysis(tmp_path, data={"alms": alms, "units": "uK"})
    maps = find_inputs(read_keys(analysis), Recalled()).maps
    assert [sky.label for sky in maps] == ["sky 1", "sky 2", "sky 0"]


def test_a_name_in_latin_1_is_spelt_out_in_every_format(measured, tmp_path):
    tree = measured.copy()
    for node in tree.subtree:
        if "map" in node.coords:
            node.dataset = node.to_dataset().assign_coords(map=[LATIN_1_NAME, "café.fits"])
    summary = xm.summary(tree)
    summary.to_csv(tmp_path / "a.csv")
    summary.to_latex(tmp_path / "a.tex")
    for shown in (tmp_path / "a.csv").read_text("utf-8"), repr(summary), summary._repr_html_():
        assert r"caf\xe9.fits" in shown and "café.fits" in shown
    assert r"caf\textbackslash{}xe9.fits" in (tmp_path / "a.tex").read_text("utf-8")

    figure = Figure()
    figure.suptitle(escape_label(LATIN_1_NAME))
    figure.savefig(io.BytesIO())


@given(st.binary(max_size=8))
def test_any_name_is_spelt_as_python_spells_its_bytes(name):
    label = name.decode(errors="surrogateescape")
    assert escape_undecoded(label) == name.decode(errors="backslashreplace")
