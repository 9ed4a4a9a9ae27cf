"""Results stay what the first release found, to rounding.

The test draws noise as that release did. Neither side rounds the linear term's sums to single
precision, since the two store different sums.
"""

import json

import numpy as np
import pytest

import xmodal as xm
from tests.yardstick.cases import CASES, RECORD, by_sky_fraction, figures
from xmodal.engine.step import Step


def released_noise(rng, scale, variance, out):
    out += rng.normal(0, scale, len(out)) * np.sqrt(variance)


def unrounded_step(*arguments, **options):
    return Step(*arguments, **options | {"rounded": False})


@pytest.mark.parametrize("case", CASES)
def test_results_are_those_of_the_first_release(case, tmp_path, monkeypatch):
    monkeypatch.setattr("xmodal.sky.noise.add_normal", released_noise)
    monkeypatch.setattr("xmodal.stages.measure_steps.Step", unrounded_step)
    found = figures(
        xm.run(by_sky_fraction(CASES[case](tmp_path)), tmp_path / "store", progress=False)
    )
    released = json.loads(RECORD.read_text())
    expected = {p.removeprefix(case): own for p, own in released.items() if p.startswith(case)}
    assert len(expected) > 15
    expected.pop("/results/chi2_probability", None)  # which took the χ² law to be exact
    for path, values in expected.items():
        scale = np.abs(np.nan_to_num(values)).max()
        # Under a mask σ and χ² rest on samples in single precision. Their last bit, and with it
        # that of the release itself, varies from one processor to another.
        is_sampled = case == "masked" and not path.endswith(("/fnl", "/fisher"))
        tolerance = 1e-7 if is_sampled else 1e-8
        np.testing.assert_allclose(found[path], values, 0, tolerance * scale, err_msg=path)
