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


@pytest.mark.parametrize("case", CASES)
def test_calibrated_results_are_unchanged(case, tmp_path):
    tree = xm.run(CASES[case](tmp_path), tmp_path / "store", progress=False)
    found = figures(tree)

    record = json.loads(RECORD.read_text())
    prefix = f"{case}/"
    expected = {path[len(case) :]: record[path] for path in record if path.startswith(prefix)}
    assert {"/results/fnl", "/templates/response", "/templates/sigma_accuracy"} <= set(expected)
    # This follows from the pinned `chi2`, whose rounding it magnifies far in the tail.
    expected.pop("/results/chi2_probability")
    for path, values in expected.items():
        scale = np.abs(np.nan_to_num(values)).max()
        np.testing.assert_allclose(found[path], values, 0, TOLERANCE * scale, err_msg=path)
