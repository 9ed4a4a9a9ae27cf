"""The uses of β that need no template: the bispectrum itself, and a blind test of Gaussianity."""

from numbers import Real
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr
from dask.delayed import Delayed
from scipy import special

from xmodal.core.modes import all_triplets
from xmodal.core.types import Floats, Form, Parity, Triplet
from xmodal.engine.cache import active_cache
from xmodal.engine.tasks import task
from xmodal.errors import InputError
from xmodal.io.store.variables import MODE_DIMS, Labelled, as_dataset, beta_of, described
from xmodal.modal.projection import optimal_response
from xmodal.modal.reconstruction import (
    Deviation,
    error_amplitudes,
    mode_amplitudes,
    observed_gram,
    resum,
    whiten_padded,
)
from xmodal.modal.windows import smoothed_significance, window_centres
from xmodal.remarks import warning
from xmodal.stages.basis import lazy_basis
from xmodal.stages.bispectra import LazyTemplate, bispectrum_array
from xmodal.stages.labels import ModeLabels, fields_and_ranges
from xmodal.stages.spectra import lazy_spectra

_ELL_DIMS = ("ell1", "ell2", "ell3")
_DEFAULT_WINDOWS = 20  # the default width of a window is lmax over this
_NARROWEST_WINDOW = 0.5


def reconstruct(
    beta: xr.DataArray | Labelled,
    basis: Labelled,
    *,
    form: Form = "angle-averaged",
    templates: Labelled | None = None,
) -> xr.DataArray:
    """Reconstruct the bispectrum of maps from their mode amplitudes, with no template.

    It is the sum of the modes Σ (τ⁻¹β) Q of Eq. (5.16). On a masked or filtered sky it is divided
    by the sky fraction, and by the simulated response of each leg.

    Parameters
    ----------
    beta
        The mode amplitudes over (..., parity, triplet, mode), from `measure` or a store. The result
        is linear in them, so average over maps first.
    basis
        The basis that they were measured with.
    form
        `"angle-averaged"` for B, which is imaginary on odd triangles; `"reduced"` for the even b.
    templates
        The result of `calibrate`, for a masked or filtered sky. It is not needed with a store's
        basis, which includes the calibration.

    Returns
    -------
    bispectrum
        In µK³ over (..., triplet, ell1, ell2, ell3). It is lazy: a slice computes only the chunks
        that it touches. Parities and triplets that the basis does not measure are zero.

    Warns
    -----
    ResultWarning
        If the sky is masked or filtered, and neither `basis` nor `templates` is calibrated.

    Examples
    --------
    >>> bispectrum = xm.reconstruct(tree["data"], tree["basis"], form="reduced")
    >>> bispectrum.sel(triplet="TTE", ell3=10).dims
    ('map', 'ell1', 'ell2')
    """
    basis = as_dataset(basis)
    layout = ModeLabels.of(basis)
    fields, ranges = fields_and_ranges(basis)
    beta = layout.check(beta_of(beta), "beta")
    calibration = _find_calibration(basis, templates, layout)
    amplitudes = _lazy_amplitudes(beta, basis, calibration, layout)

    leading_dims = beta.dims[: -len(MODE_DIMS)]
    leading_shape = beta.shape[: -len(MODE_DIMS)]
    plain_basis = lazy_basis(basis)
    bispectra = []
    for index in np.ndindex(leading_shape):
        expansion = task(resum)(layout, plain_basis, amplitudes, index)
        template = LazyTemplate(expansion, expansion.key, fields, ranges)
        bispectra.append(bispectrum_array(template, odd="odd" in layout.modes, form=form))

    first = bispectra[0]
    if not leading_dims:
        return first
    stacked = da.stack([bispectrum.data for bispectrum in bispectra])
    leading_coords = {dim: beta[dim] for dim in leading_dims if dim in beta.coords}
    return xr.DataArray(
        stacked.reshape(*leading_shape, *first.shape),
        coords={**first.coords, **leading_coords},
        dims=(*leading_dims, *first.dims),
        name="bispectrum",
        attrs=first.attrs,
    )


def reconstruction_error(
    basis: Labelled, *, form: Form = "angle-averaged", templates: Labelled | None = None
) -> xr.DataArray:
    """Return the standard deviation of one map's reconstructed bispectrum, for a Gaussian sky.

    It follows from the covariance of τ⁻¹β, which is 6 τ⁻¹ on the full sky. A basis has far fewer
    modes than there are triangles, so neighbouring triangles have nearly the same error, and must
    not be added up as if they were independent; `significance` does that properly.

    Parameters
    ----------
    basis
        The result of `make_basis`, or a store's group `basis`.
    form, templates
        As for `reconstruct`.

    Returns
    -------
    error
        Real and lazy, in µK³ over (triplet, ell1, ell2, ell3). On odd triangles it is the standard
        deviation of B/i.

    Warns
    -----
    ResultWarning
        If the sky is masked or filtered, and neither `basis` nor `templates` is calibrated.

    Examples
    --------
    >>> error = xm.reconstruction_error(tree["basis"], form="reduced")
    >>> bool(error.sel(triplet="TTT", ell1=10, ell2=10, ell3=10) > 0)
    True
    """
    basis = as_dataset(basis)
    layout = ModeLabels.of(basis)
    fields, ranges = fields_and_ranges(basis)
    calibration = _find_calibration(basis, templates, layout)
    errors = _lazy_errors(basis, calibration, layout)
    deviation = task(Deviation)(layout, lazy_basis(basis), errors)
    template = LazyTemplate(deviation, deviation.key, fields, ranges)
    # The geometric weight gives it a sign, and a factor i on odd triangles.
    error = abs(bispectrum_array(template, odd="odd" in layout.modes, form=form))
    attrs = {"long_name": "standard deviation of the reconstructed bispectrum", "units": "uK3"}
    return error.drop_attrs(deep=False).assign_attrs(attrs).rename("error")


def significance(
    beta: xr.DataArray | Labelled,
    basis: Labelled,
    *,
    width: float | None = None,
    templates: Labelled | None = None,
) -> xr.DataArray:
    """Smooth the reconstructed bispectrum in ℓ and divide it by its error, to locate a signal.

    Each value is the signal to noise of the triangles, summed with a Gaussian window about three
    multipoles. For one Gaussian sky it has a mean of 0 and a standard deviation of 1, so among the
    many windows some will reach 3; compare a peak with those in the simulations.

    Parameters
    ----------
    beta, basis, templates
        As for `reconstruct`. The error is that of one map, so a mean over N maps needs a factor √N.
    width
        The standard deviation of the window in each ℓ; by default a twentieth of lmax. A window
        that is narrower than the basis can resolve shows nothing more.

    Returns
    -------
    significance
        Lazy, in standard deviations, over (..., parity, triplet, ell1, ell2, ell3). Each ℓ takes up
        to 48 values, about one `width` apart. It is NaN off the triangles, and where nothing is
        measured.

    Warns
    -----
    ResultWarning
        If the sky is masked or filtered, and neither `basis` nor `templates` is calibrated.

    Examples
    --------
    >>> smoothed = xm.significance(tree["data"], tree["basis"], width=4)
    >>> bool(abs(smoothed).max() < 6)
    True
    """
    basis = as_dataset(basis)
    layout = ModeLabels.of(basis)
    fields, ranges = fields_and_ranges(basis)
    beta = layout.check(beta_of(beta), "beta")
    lmin = min(low for low, _ in ranges)
    lmax = basis.sizes["ell"] - 1
    width = _window_width(width, lmax)
    centres = window_centres(lmin, lmax, width)

    calibration = _find_calibration(basis, templates, layout)
    amplitudes = _lazy_amplitudes(beta, basis, calibration, layout)
    errors = _lazy_errors(basis, calibration, layout)
    plain_basis = lazy_basis(basis)
    leading_shape = beta.shape[: -len(MODE_DIMS)]
    cube_shape = (*leading_shape, centres.size, centres.size, centres.size)

    def cube(parity: Parity, triplet: Triplet) -> da.Array:
        values = task(smoothed_significance)(
            layout, plain_basis, amplitudes, errors, centres, width, parity, triplet
        )
        return da.from_delayed(values, cube_shape, float)

    by_parity = []
    for parity in layout.modes:
        by_triplet = [cube(parity, triplet) for triplet in all_triplets(len(fields))]
        by_parity.append(da.stack(by_triplet, axis=len(leading_shape)))
    data = da.stack(by_parity, axis=len(leading_shape))

    outer_dims = beta.dims[:-1]  # all but `mode`
    coords = {dim: beta[dim].variable for dim in outer_dims if dim in beta.coords}
    variable = xr.Variable((*outer_dims, *_ELL_DIMS), data, {"width": float(width)})
    dataset = xr.Dataset({"significance": variable}, coords | dict.fromkeys(_ELL_DIMS, centres))
    return described(dataset)["significance"]


def gaussianity(
    beta: xr.DataArray | Labelled, basis: Labelled, *, templates: Labelled | None = None
) -> xr.Dataset:
    """Test maps for Gaussianity with no template, by the χ² = βᵀ (6τ)⁻¹ β of their modes.

    β is cubic in the map, so χ² follows the χ² law only where each function spans many multipoles.
    For a basis that singles out the lowest ones, compare with simulations instead. On a masked or
    filtered sky, each mode and χ² itself have the variances that `calibrate` has measured.

    Parameters
    ----------
    beta
        The mode amplitudes over (..., parity, triplet, mode), from `measure` or a store.
    basis, templates
        As for `reconstruct`.

    Returns
    -------
    test
        All variables are lazy and dimensionless.

        - `beta_whitened` (..., parity, triplet, mode): β made uncorrelated and of unit variance.
          It is NaN where there is no independent mode.
        - `chi2` (...): the sum of its squares.
        - `chi2_dof` (...): the number of independent modes.
        - `chi2_probability` (...): the probability of a larger χ² for a Gaussian sky.

    Warns
    -----
    ResultWarning
        If the sky is masked or filtered, and neither `basis` nor `templates` is calibrated.

    Examples
    --------
    >>> xm.gaussianity(tree["simulations"], tree["basis"])["chi2"].dims
    ('sim',)
    """
    basis = as_dataset(basis)
    layout = ModeLabels.of(basis)
    beta = layout.check(beta_of(beta), "beta")
    tau = layout.unpad_matrix(basis["tau_observed"])
    values = da.from_delayed(task(whiten_padded)(layout, tau, beta.data), beta.shape, float)

    spread: float | xr.Variable = 1.0
    calibration = _find_calibration(basis, templates, layout)
    if calibration is not None:
        values = values / _mode_variance(calibration) ** 0.5
        spread = calibration["chi2_spread"].variable

    whitened = beta.copy(data=values)
    chi2 = (whitened**2).sum(MODE_DIMS)
    dof = whitened.notnull().sum(MODE_DIMS)
    # A scaled χ² law, which has the same mean and `spread` times the variance.
    probability = xr.apply_ufunc(special.chdtrc, dof / spread, chi2 / spread, dask="allowed")
    test = xr.Dataset(
        {"beta_whitened": whitened, "chi2": chi2, "chi2_dof": dof, "chi2_probability": probability}
    )
    return described(test)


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


def _window_width(width: float | None, lmax: int) -> float:
    """Check the user's `width` of the smoothing window, or return the default if it is None."""
    if width is None:
        return max(lmax / _DEFAULT_WINDOWS, 1)
    if not (isinstance(width, Real) and _NARROWEST_WINDOW <= width <= lmax):
        raise InputError(
            f"width must be a number of multipoles from {_NARROWEST_WINDOW} to {lmax}, "
            f"not {width!r}"
        )
    return width


def _lazy_amplitudes(
    beta: xr.DataArray, basis: xr.Dataset, calibration: xr.Dataset | None, layout: ModeLabels
) -> Delayed:
    """Return the task of the `mode_amplitudes` of the reconstruction."""
    gram, sky_fraction = mode_response(basis, calibration)
    return task(mode_amplitudes)(layout, gram, beta.data, sky_fraction)


def _lazy_errors(basis: xr.Dataset, calibration: xr.Dataset | None, layout: ModeLabels) -> Delayed:
    """Return the task of the `error_amplitudes` of the reconstruction."""
    gram, sky_fraction = mode_response(basis, calibration)
    variance = 1.0 if calibration is None else _mode_variance(calibration)
    observed_tau = layout.unpad_matrix(basis["tau_observed"])
    return task(error_amplitudes)(layout, gram, observed_tau, variance, sky_fraction)


def _mode_variance(calibration: xr.Dataset) -> Any:
    """Return the simulated variance of each whitened mode, with shape (parity, triplet, mode)."""
    return calibration["mode_variance"].transpose(*MODE_DIMS).data


def _find_calibration(
    basis: xr.Dataset, templates: Labelled | None, layout: ModeLabels
) -> xr.Dataset | None:
    """Return whichever of `templates` and `basis` has the results of `calibrate`, or None.

    If neither has them and the sky is masked, it warns the caller of the public function.
    """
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
