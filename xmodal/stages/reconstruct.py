"""What β says with no template: the bispectrum itself, and a blind test of Gaussianity."""

from numbers import Real
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from scipy import special

from xmodal.core.modes import all_triplets
from xmodal.core.types import Form, Parity
from xmodal.engine.cache import active_cache, task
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


def reconstruct(
    beta: xr.DataArray | Labelled,
    basis: Labelled,
    *,
    form: Form = "angle-averaged",
    templates: Labelled | None = None,
) -> xr.DataArray:
    """The estimated bispectrum Σ (τ⁻¹β) Q of Eq. (5.16), over the response of its legs.

    Parameters
    ----------
    beta
        From `measure` or a store. The result is linear in it, so average over maps first.
    basis
        The basis that it was measured with.
    form
        `"angle-averaged"` for B, which is imaginary on odd triangles; `"reduced"` for the even b.
    templates
        From `calibrate`, for a masked or filtered sky. A store's basis has all that is needed.

    Returns
    -------
    bispectrum
        In µK³ over (..., triplet, ell1, ell2, ell3). It is lazy: a slice computes only the chunks
        that it touches. Parities and triplets that the basis does not measure are zero.

    Examples
    --------
    >>> found = xm.reconstruct(tree["data"], tree["basis"], form="reduced")
    >>> found.sel(triplet="TTE", ell3=10).dims
    ('map', 'ell1', 'ell2')
    """
    basis = as_dataset(basis)
    layout, (fields, ranges) = ModeLabels.of(basis), fields_and_ranges(basis)
    beta = layout.check(beta_of(beta), "beta")
    plain, leading = lazy_basis(basis), beta.shape[:-3]
    tau, fraction = response_gram(basis, _calibration(basis, templates, layout))
    amplitudes = task(mode_amplitudes)(layout, tau, beta.data, fraction)
    sums = (task(resum)(layout, plain, amplitudes, index) for index in np.ndindex(leading))
    lazy = (LazyTemplate(own, own.key, fields, ranges) for own in sums)
    arrays = [bispectrum_array(own, odd="odd" in layout.modes, form=form) for own in lazy]
    if not leading:
        return arrays[0]
    data = da.stack([array.data for array in arrays]).reshape(*leading, *arrays[0].shape)
    coords = {dim: beta[dim] for dim in beta.dims[:-3] if dim in beta.coords}
    dims = (*beta.dims[:-3], *arrays[0].dims)
    return xr.DataArray(data, {**arrays[0].coords, **coords}, dims, "bispectrum", arrays[0].attrs)


def reconstruction_error(
    basis: Labelled, *, form: Form = "angle-averaged", templates: Labelled | None = None
) -> xr.DataArray:
    """The standard deviation of one map's `reconstruct`, for a Gaussian sky.

    It follows from the covariance of τ⁻¹β, which is 6 τ⁻¹ on the full sky. A basis has far fewer
    modes than there are triangles, so neighbouring triangles have nearly the same error, and must
    not be added up as if they were independent; `significance` does that properly.

    Parameters
    ----------
    basis, form, templates
        As for `reconstruct`.

    Returns
    -------
    error
        Real and lazy, in µK³ over (triplet, ell1, ell2, ell3). On odd triangles it is that of B/i.

    Examples
    --------
    >>> error = xm.reconstruction_error(tree["basis"], form="reduced")
    >>> bool(error.sel(triplet="TTT", ell1=10, ell2=10, ell3=10) > 0)
    True
    """
    basis = as_dataset(basis)
    layout, (fields, ranges) = ModeLabels.of(basis), fields_and_ranges(basis)
    errors = _errors(basis, _calibration(basis, templates, layout))
    deviation = task(Deviation)(layout, lazy_basis(basis), errors)
    lazy = LazyTemplate(deviation, deviation.key, fields, ranges)
    array = bispectrum_array(lazy, odd="odd" in layout.modes, form=form)
    attrs = {"long_name": "standard deviation of the reconstruction", "units": "uK3"}
    return abs(array).drop_attrs(deep=False).assign_attrs(attrs).rename("error")


def significance(
    beta: xr.DataArray | Labelled,
    basis: Labelled,
    *,
    width: float | None = None,
    templates: Labelled | None = None,
) -> xr.DataArray:
    """The reconstruction, smoothed in ℓ and divided by its error, to show where a signal lies.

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
        Lazy, over (..., parity, triplet, ell1, ell2, ell3), at up to 48 multipoles that are about
        one `width` apart. It is NaN off the triangles, and where nothing is measured.

    Examples
    --------
    >>> found = xm.significance(tree["data"], tree["basis"], width=4)
    >>> bool(abs(found).max() < 6)
    True
    """
    basis = as_dataset(basis)
    layout, (_, ranges) = ModeLabels.of(basis), fields_and_ranges(basis)
    beta, lmax = layout.check(beta_of(beta), "beta"), basis.sizes["ell"] - 1
    width = max(lmax / 20, 1) if width is None else width
    if not (isinstance(width, Real) and 0.5 <= width <= lmax):
        raise InputError(f"width must be a number of multipoles from 0.5 to {lmax}, not {width!r}")
    centres = window_centres(min(low for low, _ in ranges), lmax, width)
    measured = _calibration(basis, templates, layout)
    tau, fraction = response_gram(basis, measured)
    amplitudes = task(mode_amplitudes)(layout, tau, beta.data, fraction)
    inputs = layout, lazy_basis(basis), amplitudes, _errors(basis, measured), centres, width
    shape, ells = (*beta.shape[:-3], *[centres.size] * 3), ["ell1", "ell2", "ell3"]

    def cubes(parity: Parity) -> da.Array:
        tasks = (task(smoothed_significance)(*inputs, parity, t) for t in all_triplets(len(ranges)))
        return da.stack([da.from_delayed(own, shape, float) for own in tasks], axis=-4)

    data = da.stack(list(map(cubes, layout.modes)), axis=-5)
    coords = {dim: beta[dim].variable for dim in beta.dims[:-1] if dim in beta.coords}
    values = (*beta.dims[:-1], *ells), data, {"width": float(width)}
    found = xr.Dataset({"significance": values}, coords | dict.fromkeys(ells, centres))
    return described(found)["significance"]


def gaussianity(
    beta: xr.DataArray | Labelled, basis: Labelled, *, templates: Labelled | None = None
) -> xr.Dataset:
    """Whitened mode amplitudes and their χ² = βᵀ (6τ)⁻¹ β: a test of Gaussianity with no template.

    β is cubic in the map, so χ² follows the χ² law only where each function spans many multipoles.
    For a basis that singles out the lowest ones, compare with simulations instead. On a masked or
    filtered sky the modes and χ² have their measured variances; see `templates` in `reconstruct`.

    Returns
    -------
    test
        `beta_whitened`, NaN where there is no independent mode; `chi2`, `chi2_dof` and
        `chi2_probability`. All are lazy.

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
    spread: Any = 1.0
    if (measured := _calibration(basis, templates, layout)) is not None:
        values = values / measured["mode_variance"].transpose(*MODE_DIMS).data ** 0.5
        spread = measured["chi2_spread"].variable
    whitened = beta.copy(data=values)
    chi2, dof = (whitened**2).sum(MODE_DIMS), whitened.notnull().sum(MODE_DIMS)
    probability = xr.apply_ufunc(special.chdtrc, dof / spread, chi2 / spread, dask="allowed")
    variables = {"chi2": chi2, "chi2_dof": dof, "chi2_probability": probability}
    return described(xr.Dataset({"beta_whitened": whitened, **variables}))


def response_gram(basis: xr.Dataset, measured: xr.Dataset | None) -> tuple[Any, Any]:
    """The task of a matrix by parity, and a factor by triplet, that take amplitudes to ⟨β⟩.

    `measured` has the response of each leg, where that is simulated.
    """
    layout, plain, fraction = ModeLabels.of(basis), lazy_basis(basis), basis["sky_fraction"].data
    if measured is not None:
        legs = measured["leg_response"].transpose("field", "ell").data
        return task(observed_gram)(layout, plain, legs), fraction
    if "typical_noise" in basis:
        observed = layout.unpad_matrix(basis["tau_observed"])
        response = task(optimal_response)(layout, plain, lazy_spectra(basis), observed)
        return response, np.ones(fraction.shape)
    return layout.unpad_matrix(basis["tau"]), fraction


def _errors(basis: xr.Dataset, measured: xr.Dataset | None) -> Any:
    layout, (tau, fraction) = ModeLabels.of(basis), response_gram(basis, measured)
    variance = 1.0 if measured is None else measured["mode_variance"].transpose(*MODE_DIMS).data
    observed = layout.unpad_matrix(basis["tau_observed"])
    return task(error_amplitudes)(layout, tau, observed, variance, fraction)


def _calibration(
    basis: xr.Dataset, templates: Labelled | None, layout: ModeLabels
) -> xr.Dataset | None:
    """Whichever holds what `calibrate` has measured, with a warning if it is needed and missing."""
    if templates is not None and "leg_response" in templates:
        layout.check((basis := as_dataset(templates))["alpha"], "the templates' alpha")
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
