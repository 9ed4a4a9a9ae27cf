"""Masked runs with their Monte Carlo calibration keep the results of commit b4500df.

Nothing is patched. Runs save their pair sums and their samples of β in single precision, so the
last bit of those may differ between processors: that sets the tolerance.
"""

import json

import numpy as np
import pytest

import xmodal as xm
from tests.yardstick.calibrated_cases import CASES, RECORD, figures

TOLERANCE = 1e-6  # relative to the largest entry of a variable


def is_corrected(tree, path, size):
    """Which entries of a pinned variable b4500df had wrong. Other tests check their new values."""
    group, _, name = path.rpartition("/")
    if name == "chi2_probability":  # it took the χ² law to be exact
        return np.ones(size, bool)
    if name == "peak_significance":  # it left the noise of the linear term out of the error
        return np.ones(size, bool)
    is_fit = group in ("/results", "/simulations") and name.startswith(("fnl", "sigma", "scatter"))
    if is_fit and "marginal" not in name and "orthogonal_to" in tree["templates"]:
        # An orthogonalised template responded to the others under a mask.
        is_orthogonal = tree["templates/orthogonal_to"].any("template2")
        array = tree[path].head(sim=6) if group == "/simulations" else tree[path]
        return is_orthogonal.broadcast_like(array).transpose(*array.dims).values.ravel()
    return np.zeros(size, bool)


def tolerance_of(path):
    """What now comes from other or further simulations agrees within the noise of those."""
    if path == "/basis/leg_response":
        return 0.2  # 64 skies leave 5 % in each ℓ, and more on a patch
    return 0.025 if path.startswith("/cuts/") else TOLERANCE


@pytest.mark.parametrize(
    "case",
    [
        pytest.param(case, marks=[] if case == "null_patch" else [pytest.mark.validation])
        for case in CASES
    ],
)
def test_calibrated_results_are_unchanged(case, tmp_path):
    tree = xm.run(CASES[case](tmp_path), tmp_path / "store", progress=False)
    found = figures(tree)

    record = json.loads(RECORD.read_text())
    prefix = f"{case}/"
    expected = {path[len(case) :]: record[path] for path in record if path.startswith(prefix)}
    assert {"/results/fnl", "/templates/response", "/templates/sigma_accuracy"} <= set(expected)
    for path, values in expected.items():
        if path in ("/templates/sigma_accuracy", "/cuts/response_error"):
            assert (np.array(found[path]) < np.maximum(values, 0.01)).all()  # or at least the aim
            continue
        scale = np.abs(np.nan_to_num(values)).max()
        kept = ~is_corrected(tree, path, len(values))
        np.testing.assert_allclose(
            np.array(found[path])[kept],
            np.array(values)[kept],
            0,
            tolerance_of(path) * scale,
            err_msg=path,
        )
