"""The blind test of Gaussianity: the χ² of a map's modes, and its probability."""

import dask.array as da
import xarray as xr

from xmodal.core.modes import all_triplets
from xmodal.engine.cache import active_cache
from xmodal.engine.tasks import task
from xmodal.io.store.variables import MODE_DIMS, Labelled, as_dataset, described
from xmodal.modal.chi2_law import chi2_probability, full_sky_power_factor
from xmodal.modal.reconstruction import whiten_padded
from xmodal.remarks import warning
from xmodal.stages.basis import lazy_basis
from xmodal.stages.coordinates import passed_on
from xmodal.stages.labels import ModeLabels
from xmodal.stages.mode_response import find_calibration, linear_term_simulations, mode_variance
from xmodal.stages.whole_beta import whole_beta

_VARIABLES = ("beta_whitened", "chi2", "chi2_dof", "chi2_probability")


def gaussianity(
    beta: xr.DataArray | Labelled, basis: Labelled, *, templates: Labelled | None = None
) -> xr.Dataset:
    """Test maps for Gaussianity with no template, by the χ² = βᵀ (6τ)⁻¹ β of their modes.

    β is cubic in the map, so χ² is wider than the χ² law. Its probability allows for the cosmic
    variance of the sky's power, and for the noise of the linear term. On a masked or filtered sky,
    it also uses the variances of each mode and of χ² that `calibrate` has measured.

    Parameters
    ----------
    beta
        The mode amplitudes over (..., parity, triplet, mode), from `measure` or a store.
    basis, templates
        As for `reconstruct`.

    Returns
    -------
    test
        All variables are lazy and dimensionless, and have the coordinates of `beta`.

        - `beta_whitened` (..., parity, triplet, mode): β made uncorrelated and of unit variance,
          or 1 + 3/N with a linear term from N simulations. It is NaN where there is no independent
          mode.
        - `chi2` (...): the sum of its squares.
        - `chi2_dof` (...): the number of independent modes.
        - `chi2_probability` (...): the probability of a larger χ² for a Gaussian sky. It is
          NaN in the cases that warn, and on less than a tenth of the sky. Compare χ² with that of
          simulations there.

    Warns
    -----
    ResultWarning
        If the sky is masked or filtered, and neither `basis` nor `templates` is calibrated. If
        it is anisotropic, and β has no linear term.

    Examples
    --------
    >>> xm.gaussianity(tree["simulations"], tree["basis"])["chi2"].dims
    ('sim',)
    """
    basis = as_dataset(basis)
    layout = ModeLabels.of(basis)
    beta = whole_beta(beta, layout, remedy="select the triplet from beta_whitened")
    coords = passed_on(beta, "beta", beta.dims, reserved=_VARIABLES)
    has_values = beta.notnull().any(MODE_DIMS)  # `unstack` fills the gaps of a grid with NaN
    tau = layout.unpad_matrix(basis["tau_observed"])
    whitening = task(whiten_padded)(layout, tau, beta.fillna(0).data)
    values = da.from_delayed(whitening, beta.shape, float)

    calibration = find_calibration(basis, templates, layout)
    if calibration is not None:
        values = values / mode_variance(calibration) ** 0.5

    whitened = beta.copy(data=values)
    chi2 = (whitened**2).sum(MODE_DIMS)
    dof = whitened.notnull().sum(MODE_DIMS)
    simulation_count = linear_term_simulations(beta)
    is_anisotropic = layout.sky == "masked" or basis.attrs.get("sky", "full") != "full"
    lacks_linear_term = is_anisotropic and not simulation_count
    if lacks_linear_term:
        remark = warning(
            "chi2-without-linear-term",
            "the sky is anisotropic, and beta records no linear term, so "
            "chi2_probability is NaN; pass simulations= to measure",
        )
        active_cache().warn([remark], stacklevel=2)
    if lacks_linear_term or (layout.sky == "masked" and calibration is None):
        probability = xr.full_like(chi2, float("nan"))
    else:
        probability = _lazy_probability(chi2, dof, basis, calibration, simulation_count)
    test = {
        "beta_whitened": whitened.where(has_values),
        "chi2": chi2.where(has_values),
        "chi2_dof": dof,
        "chi2_probability": probability.where(has_values),
    }
    return described(xr.Dataset({name: array.variable for name, array in test.items()}, coords))


def _lazy_probability(
    chi2: xr.DataArray,
    dof: xr.DataArray,
    basis: xr.Dataset,
    calibration: xr.Dataset | None,
    simulation_count: int,
) -> xr.DataArray:
    """Return `chi2_probability`, for a linear term from `simulation_count` simulations."""
    layout = ModeLabels.of(basis)
    tau = layout.unpad_matrix(basis["tau"])
    full_sky = task(full_sky_power_factor)(layout, lazy_basis(basis), tau)
    triplets = all_triplets(len(layout.fields))
    measured = sorted({triplets.index(triplet) for _, triplet in layout.sectors})
    sky_fraction = basis["sky_fraction"].isel(triplet=measured).mean().data
    spread = 1.0 if calibration is None else calibration["chi2_spread"].data
    probability = task(chi2_probability)(
        chi2.data, dof.data, full_sky, sky_fraction, spread, simulation_count
    )
    return chi2.copy(data=da.from_delayed(probability, chi2.shape, float))
