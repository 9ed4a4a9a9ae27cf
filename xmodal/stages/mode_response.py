"""The response and the variance of β on the observed sky, for its uses that need no template."""

from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr
from dask.delayed import Delayed

from xmodal.core.types import Floats
from xmodal.engine.cache import active_cache
from xmodal.engine.tasks import task
from xmodal.io.store.variables import MODE_DIMS, Labelled, as_dataset
from xmodal.modal.projection import optimal_response
from xmodal.modal.reconstruction import error_amplitudes, mode_amplitudes, observed_gram
from xmodal.remarks import warning
from xmodal.stages.basis import lazy_basis
from xmodal.stages.bispectra import load_templates
from xmodal.stages.calibrate import calibrate
from xmodal.stages.inherited import analysis_of
from xmodal.stages.labels import ModeLabels
from xmodal.stages.project import project
from xmodal.stages.spectra import lazy_spectra


class ModeResponse(NamedTuple):
    """How β responds to a bispectrum: ⟨β⟩ = gram · (sky_fraction × its mode amplitudes).

    Attributes
    ----------
    gram
        A task that gives a matrix (mode, mode) for each parity. On the full sky it is τ.
    sky_fraction
        A factor for each triplet.
    """

    gram: Delayed
    sky_fraction: Floats | da.Array


def mode_response(basis: xr.Dataset, measured: xr.Dataset | None) -> ModeResponse:
    """Return the response of β to the modes on the observed sky, as well as it is known.

    `measured` is a dataset with the simulated `leg_response`, or None if there is none.
    """
    layout = ModeLabels.of(basis)
    plain_basis = lazy_basis(basis)
    sky_fraction = basis["sky_fraction"].data
    if measured is not None:
        leg_response = measured["leg_response"].transpose("field", "ell").data
        return ModeResponse(task(observed_gram)(layout, plain_basis, leg_response), sky_fraction)
    if "typical_noise" in basis:  # with optimal weighting, the matrix includes the sky fraction
        observed_tau = layout.unpad_matrix(basis["tau_observed"])
        gram = task(optimal_response)(layout, plain_basis, lazy_spectra(basis), observed_tau)
        return ModeResponse(gram, np.ones(sky_fraction.shape))
    return ModeResponse(layout.unpad_matrix(basis["tau"]), sky_fraction)


def lazy_amplitudes(
    beta: xr.DataArray, basis: xr.Dataset, calibration: xr.Dataset | None, layout: ModeLabels
) -> Delayed:
    """Return the task of the `mode_amplitudes` of the reconstruction."""
    gram, sky_fraction = mode_response(basis, calibration)
    return task(mode_amplitudes)(layout, gram, beta.data, sky_fraction)


def lazy_errors(basis: xr.Dataset, calibration: xr.Dataset | None, layout: ModeLabels) -> Delayed:
    """Return the task of the `error_amplitudes` of the reconstruction."""
    gram, sky_fraction = mode_response(basis, calibration)
    variance = 1.0 if calibration is None else mode_variance(calibration)
    observed_tau = layout.unpad_matrix(basis["tau_observed"])
    return task(error_amplitudes)(layout, gram, observed_tau, variance, sky_fraction)


def mode_variance(calibration: xr.Dataset) -> Any:
    """Return the simulated variance of each whitened mode, with shape (parity, triplet, mode)."""
    return calibration["mode_variance"].transpose(*MODE_DIMS).data


def find_calibration(
    basis: xr.Dataset, templates: Labelled | None, layout: ModeLabels
) -> xr.Dataset | None:
    """Return whichever of `templates` and `basis` has the results of `calibrate`, or None.

    Without `templates`, a masked basis that remembers its analysis is calibrated here, lazily. If a
    masked sky is left uncalibrated, this warns the caller of the public function.
    """
    analysis = analysis_of(basis)
    lacks_calibration = layout.sky == "masked" and "leg_response" not in basis
    if templates is None and analysis is not None and lacks_calibration:
        templates = calibrate(project(load_templates(analysis), basis), basis, analysis)
    if templates is not None and "leg_response" in templates:
        calibrated = as_dataset(templates)
        layout.check(calibrated["alpha"], "the templates' alpha")
        return calibrated
    if "leg_response" in basis:
        return basis
    if layout.sky == "masked":
        remark = warning(
            "uncalibrated-basis",
            "the sky is masked or filtered, and this result allows for the sky fraction alone; "
            "pass templates=calibrate(templates, basis, analysis)",
        )
        active_cache().warn([remark], stacklevel=3)
    return None


def linear_term_simulations(beta: xr.DataArray) -> int:
    """Return the number of simulations behind the linear term of `beta`; zero if it has none."""
    return int(beta.attrs.get("linear_term_simulations", 0))
