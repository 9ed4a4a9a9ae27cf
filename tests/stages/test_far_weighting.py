"""What a run withholds or guards if the user's weighting is far from the inverse covariance."""

import numpy as np
import pytest

import xmodal as xm
from tests.stages.test_user_weighting import QUICK, WIENER_FILTER, data
from tests.weightings import LMAX, analysis, inverse_covariance, isotropic

pytestmark = [pytest.mark.validation, pytest.mark.filterwarnings("ignore::xmodal.ResultWarning")]


def test_the_reconstruction_and_the_probability_of_chi2_are_withheld(tmp_path):
    """Each says why."""
    tables = analysis(tmp_path, isotropic(WIENER_FILTER), data=data(), simulations=QUICK)
    tree = xm.run(tables, tmp_path / "store", workers=1, progress=False)
    cause = "too far from the inverse covariance"
    assert any(cause in note for note in tree.attrs["notes"])
    with pytest.raises(xm.InputError, match=cause):
        xm.reconstruct(tree["data"], tree["basis"]).compute()
    with pytest.raises(xm.InputError, match=cause):
        xm.reconstruction_error(tree["basis"]).compute()
    with pytest.raises(xm.InputError, match=cause):
        xm.significance(tree["data"], tree["basis"]).compute()
    with pytest.raises(xm.InputError, match=cause):
        xm.plot.modes(tree)


def test_skies_that_a_few_alms_dominate_are_not_taken_for_one_realisation(tmp_path):
    """Such simulations would be left out of each other's linear term."""
    ell = np.arange(LMAX + 1).clip(1)[:, None, None]
    weighting = isotropic(inverse_covariance() / ell**6)
    tables = analysis(tmp_path, weighting, simulations={**QUICK, "count": 40})
    tree = xm.run(tables, tmp_path / "store", workers=1, progress=False)
    assert not any("same realisation" in text for text in tree.attrs["warnings"])
