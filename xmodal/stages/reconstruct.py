"""What β says with no template: the bispectrum itself, and a blind test of Gaussianity."""

import warnings
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from scipy import special

from xmodal.core.types import Form
from xmodal.engine.cache import active_cache, task
from xmodal.errors import ResultWarning
from xmodal.io.variables import MODE_DIMS, Labelled, as_dataset, beta_of, described
from xmodal.modal.reconstruction import mode_amplitudes, observed_gram, resum, whiten_padded
from xmodal.stages.basis import lazy_basis
from xmodal.stages.bispectra import LazyTemplate, bispectrum_array
from xmodal.stages.labels import ModeLabels, fields_and_ranges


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
    plain, leading, tau = lazy_basis(basis), beta.shape[:-3], layout.unpad_matrix(basis["tau"])
    fraction = basis["sky_fraction"].data
    if (measured := _calibration(basis, templates, layout)) is not None:
        legs = measured["leg_response"].transpose("field", "ell").data
        tau = task(observed_gram)(layout, plain, legs)
    elif "typical_noise" in basis:
        tau, fraction = layout.unpad_matrix(basis["tau_observed"]), np.ones(fraction.shape)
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


def _calibration(
    basis: xr.Dataset, templates: Labelled | None, layout: ModeLabels
) -> xr.Dataset | None:
    """Whichever holds what `calibrate` has measured, with a warning if it is needed and missing."""
    if templates is not None and "leg_response" in templates:
        layout.check((basis := as_dataset(templates))["alpha"], "the templates' alpha")
    if "leg_response" in basis:
        return basis
    if layout.sky == "masked" and not active_cache().is_run:
        warnings.warn(
            "the sky is masked or filtered, and this result allows for the sky fraction alone; "
            "pass templates=calibrate(templates, basis, analysis)",
            ResultWarning,
            stacklevel=3,
        )
    return None
