"""Templates with sharp edges, in the default basis."""

import itertools

import numpy as np
import pytest

import xmodal as xm
from tests import skies
from xmodal.modal.basis import steps

FIELDS = {"T": {"lmax": 120}}


def one_bin(edges, inside):
    def function(triplet, *ells):
        hats = [[(low <= ell) & (ell < high) for ell in ells] for low, high in edges]
        orders = itertools.permutations(range(3))
        within = sum(hats[0][i] * hats[1][j] * hats[2][k] for i, j, k in orders) > 0
        return within * inside(triplet, *ells)

    return function


def correlation(function, fields=FIELDS, as_table=False):
    templates = {"one": {"function": function, "form": "reduced"}}
    bispectra = xm.load_templates({"fields": fields, "templates": templates})
    bispectra = bispectra.compute() if as_table else bispectra
    ranges = tuple((own.get("lmin", 2), own["lmax"]) for own in fields.values())
    basis = xm.make_basis(skies.labelled_spectra(skies.smooth(ranges)), bispectra)
    return xm.project(bispectra, basis)["correlation"].compute().item(), basis.sizes["function"]


@pytest.mark.parametrize(
    ("edges", "inside", "as_table"),
    [
        ([(20, 31), (64, 80), (70 + 10, 97)], lambda *_: 1.0, True),
        ([(50, 70)] * 3, skies.squeezed, False),
        ([(7, 8), (90, 100), (90, 100)], lambda *_: 1.0, False),
        ([(10, 40), (30, 60), (55, 110)], lambda *_: 1.0, False),
    ],
    ids=["table", "shaped", "one multipole", "overlapping"],
)
def test_one_bin(edges, inside, as_table):
    reached, size = correlation(one_bin(edges, inside), as_table=as_table)
    assert reached > 0.999 and size <= 8


def test_one_bin_of_two_fields():
    function = one_bin([(12, 20), (33, 41), (41, 47)], skies.squeezed)
    assert correlation(function, {"T": {"lmax": 80}, "E": {"lmin": 4, "lmax": 70}})[0] > 0.999


@pytest.mark.parametrize("function", [skies.squeezed, skies.wavy])
def test_a_smooth_template_is_projected_once(function, monkeypatch):
    found, original = [], steps.piecewise_functions
    monkeypatch.setattr(
        steps, "piecewise_functions", lambda *a: found.append(original(*a)) or found[-1]
    )
    correlation(function, {"T": {"lmax": 60}, "E": {"lmin": 9, "lmax": 50}})
    assert [np.shape(own)[0] for own in found[0]] == [0, 0]
