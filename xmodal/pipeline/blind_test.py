"""The blind test among a run's results: its probabilities, and a note if one is withheld."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from xmodal.modal.chi2_law import LEAST_SKY_FRACTION, is_contradicted
from xmodal.pipeline.results import RunResults
from xmodal.remarks import Remark, note
from xmodal.stages.estimate import tail_probability
from xmodal.stages.labels import sky_coverage_of
from xmodal.stages.mode_response import linear_term_simulations


def blind_test(results: RunResults) -> xr.Dataset:
    """Return `chi2`, `chi2_dof` and the probabilities of the maps of a run that has data.

    `chi2_probability` is NaN if the run's Gaussian simulations contradict the law behind it.
    """
    tests = results.gaussianity_tests
    test = tests["data"][["chi2", "chi2_dof", "chi2_probability"]]
    if _simulations_contradict_law(results):
        test["chi2_probability"] = xr.full_like(test["chi2_probability"], np.nan)
    if results.has_gaussian_simulations:
        null_chi2 = tests["simulations"]["chi2"]
        test["chi2_probability_simulated"] = tail_probability(test["chi2"], null_chi2)
    return test


def blind_test_notes(results: RunResults) -> Iterator[Remark]:
    """Yield a note if `chi2_probability` is NaN, which says why and what to use instead."""
    if "data" not in results.beta or blind_test(results)["chi2_probability"].notnull().any():
        return
    if results.has_gaussian_simulations:
        remedy = "Use chi2_probability_simulated, which N simulations can take down to 1/(N+1)."
    else:
        remedy = "Add Gaussian simulations, and use chi2_probability_simulated."
    yield note(
        "no-chi2-probability", f"chi2_probability is not given (NaN): {_cause(results)}. {remedy}"
    )


def _simulations_contradict_law(results: RunResults) -> bool:
    """Return whether there are Gaussian simulations, and their χ² does not follow its law."""
    if not results.has_gaussian_simulations:
        return False
    return is_contradicted(results.gaussianity_tests["simulations"]["chi2_probability"].values)


def _cause(results: RunResults) -> str:
    """Return the reason why a run has no `chi2_probability`, as a clause."""
    if "chi2_spread" in results.templates and results.templates["chi2_spread"].isnull():
        return "experiment.weighting is too far from the inverse covariance"
    if _simulations_contradict_law(results):
        simulated = results.gaussianity_tests["simulations"]
        chi2 = simulated["chi2"].values
        return (
            f"the simulations, with chi2 = {chi2.mean():.1f} ± {chi2.std(ddof=1):.1f} for "
            f"{simulated['chi2_dof'].values[0]} modes, do not follow its predicted distribution"
        )
    if not results.gaussianity_tests["data"]["chi2_dof"].any():
        return "the basis has no independent mode"
    is_anisotropic = results.basis.attrs["sky"] != "full"
    if is_anisotropic and not linear_term_simulations(results.beta["data"]["beta"]):
        return "the sky is anisotropic, and there is no linear term"
    if sky_coverage_of(results.basis) == "masked" and "chi2_spread" not in results.templates:
        return "simulations.response_rounds = 0 leaves the variance of the modes unmeasured"
    return f"the distribution of chi2 is not known on less than {LEAST_SKY_FRACTION:.0%} of the sky"
