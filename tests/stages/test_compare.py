"""Differences between two analyses, on skies that are made without the package."""

import copy

import healpy as hp
import numpy as np
import pytest

import xmodal as xm
from tests import skies
from xmodal.view.formats import as_text
from xmodal.view.tables import comparison_table

MATRIX = skies.smooth_covariance(16, 1)
Z = hp.pix2vec(8, np.arange(768))[2]


def run(folder, name, **tables):
    analysis = skies.analysis(folder, ((2, 16),), **tables)
    return xm.run(analysis, folder / name, workers=1, progress=False)


def separated(method, seeds):
    """One sky by two methods, each with a residual of its own that has 4 % of the power."""
    alms = [
        0.96**0.5 * skies.gaussian_alm(MATRIX, seed)
        + 0.2 * skies.gaussian_alm(MATRIX, [seed, method])
        for seed in seeds
    ]
    return {
        "alms": [{"name": f"sky {s}", "file": a} for s, a in zip(seeds, alms, strict=True)],
        "units": "uK",
    }


@pytest.mark.validation
def test_the_scatter_is_that_of_the_difference(tmp_path):
    first, second = (
        run(
            tmp_path,
            f"method {method}",
            data=separated(method, range(200, 300)[::step]),
            simulations=separated(method, range(100)) | {"linear_term": False},
        )
        for method, step in ((1, 1), (2, -1))
    )
    found = xm.compare(first, second)
    assert not found.attrs["warnings"]
    expected = first["results"]["fnl"] - second["results"]["fnl"]
    np.testing.assert_allclose(found["difference"], expected.sel(map=found["map"]))
    assert found["significance"].std() == pytest.approx(1, abs=0.3)
    # Each of three legs keeps 0.96 of its correlation.
    ratio = found["scatter"] / first["results"]["sigma"]
    assert ratio.item() == pytest.approx((2 - 2 * 0.96**3) ** 0.5, rel=0.25)
    assert (found["probability"] < 0.32).mean() == pytest.approx(0.32, abs=0.17)
    assert "100 pairs" in comparison_table(found, first).title


@pytest.mark.validation
def test_what_is_not_paired_is_said(tmp_path):
    def masked(name, mask, seed=0, sky=0):
        simulations = {"count": 4, "response_rounds": 0, "seed": seed}
        data = {"alms": [skies.gaussian_alm(MATRIX, sky)], "units": "uK"}
        experiment = {} if mask is None else {"mask": 1.0 * mask}
        return run(tmp_path, name, experiment=experiment, simulations=simulations, data=data)

    narrow = masked("narrow", abs(Z) > 0.1)
    found = xm.compare(narrow, masked("wide", abs(Z) > 0.3))
    assert not found.attrs["warnings"] and found["scatter"] > 0
    assert "difference" in as_text(comparison_table(xm.compare(narrow, narrow), narrow), 200)
    with pytest.raises(xm.InputError, match="seed is 0 in one store and 1"):
        xm.compare(narrow, masked("seed", abs(Z) > 0.1, seed=1))
    with pytest.warns(xm.ResultWarning, match="share all their noise"):
        xm.compare(narrow, masked("map", abs(Z) > 0.1, sky=1))
    with pytest.raises(xm.InputError, match="second store has too few simulations"):
        xm.compare(narrow, run(tmp_path, "forecast"))
    simulations = {"count": 4, "response_rounds": 0, "inject": {"squeezed": 1e-3}}
    with pytest.raises(xm.InputError, match=r"differ in simulations.inject"):
        xm.compare(narrow, run(tmp_path, "injected", simulations=simulations))
    changed = narrow.copy()
    changed["results"]["lensing_bias"] = narrow["results"]["sigma"]
    changed.attrs = copy.deepcopy(narrow.attrs)
    changed.attrs["analysis"]["templates"]["squeezed"]["function"] = "another"
    said = " ".join(xm.compare(changed, xm.open_store(tmp_path / "wide")).attrs["warnings"])
    assert "define this template differently" in said and "the lensing bias adds" in said
    finer = {"mask": hp.ud_grade(1.0 * (abs(Z) > 0.1), 16)}
    other = run(tmp_path, "finer", simulations={"count": 4, "response_rounds": 0})
    with pytest.warns(xm.ResultWarning, match="not the same skies"):
        xm.compare(
            other,
            run(tmp_path, "b", experiment=finer, simulations={"count": 4, "response_rounds": 0}),
        )
