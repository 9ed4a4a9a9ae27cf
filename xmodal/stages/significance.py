"""Where a reconstructed bispectrum stands out from its noise, and how likely that is by chance."""

from collections.abc import Mapping
from numbers import Real

import dask.array as da
import xarray as xr
from dask.delayed import Delayed

from xmodal.core.modes import all_triplets
from xmodal.core.types import Parity, Triplet
from xmodal.engine.tasks import task
from xmodal.errors import InputError
from xmodal.io.store.variables import MODE_DIMS, Labelled, as_dataset, described
from xmodal.modal.chi2_law import linear_term_variance
from xmodal.modal.windows import Windows, window_centres
from xmodal.stages.basis import lazy_basis
from xmodal.stages.coordinates import passed_on, sky_dims
from xmodal.stages.estimate import tail_probability
from xmodal.stages.labels import ModeLabels, fields_and_ranges
from xmodal.stages.mode_response import (
    find_calibration,
    lazy_amplitudes,
    lazy_errors,
    linear_term_simulations,
)
from xmodal.stages.whole_beta import whole_beta

_ELL_DIMS = ("ell1", "ell2", "ell3")
_DEFAULT_WINDOWS = 20  # the default width of a window is lmax over this
_NARROWEST_WINDOW = 0.5
_PEAK_NAMES = {
    "peak_significance": "largest |significance| of any window, parity and triplet",
    "peak_probability": "probability of as high a peak in any window, from the simulations",
}
_RESERVED_NAMES = ("significance", *_ELL_DIMS, *_PEAK_NAMES)
_TRIPLET_REMEDY = "select the triplet from the result, which is lazy"


def significance(
    beta: xr.DataArray | Labelled,
    basis: Labelled,
    *,
    width: float | None = None,
    templates: Labelled | None = None,
    simulations: xr.DataArray | Labelled | None = None,
) -> xr.DataArray:
    """Smooth the reconstructed bispectrum in ℓ and divide it by its error, to locate a signal.

    Each value is the signal to noise of the triangles, summed with a Gaussian window about three
    multipoles. For one Gaussian sky it has a mean of 0 and a standard deviation of 1, so among the
    many windows some will reach 3. Give `simulations` to allow for this look-elsewhere effect.

    Parameters
    ----------
    beta, basis, templates
        As for `reconstruct`. The error is that of one map, so a mean over N maps needs a factor √N.
    width
        The standard deviation of the window in each ℓ; by default a twentieth of lmax. A window
        that is narrower than the basis can resolve shows nothing more.
    simulations
        The β of N Gaussian simulations that were measured like the maps, such as a store's group
        `simulations` if nothing is injected.

    Returns
    -------
    significance
        Lazy, in standard deviations, over (..., parity, triplet, ell1, ell2, ell3). Each ℓ takes up
        to 48 values, about one `width` apart. It is NaN off the triangles, and where nothing is
        measured. It keeps the coordinates of `beta`, but for those along `mode`. With `simulations`
        it has two more, over (...):

        - `peak_significance`: the largest absolute value in any window, parity and triplet.
        - `peak_probability`: (1 + k) / (1 + N), where k simulations have as high a peak anywhere.
          It does not allow for trying several values of `width`.

    Warns
    -----
    ResultWarning
        If the sky is masked or filtered, and neither `basis` nor `templates` is calibrated.

    Examples
    --------
    >>> smoothed = xm.significance(tree["data"], tree["basis"], width=4)
    >>> bool(abs(smoothed).max() < 6)
    True
    >>> judged = xm.significance(tree["data"], tree["basis"], simulations=tree["simulations"])
    >>> judged["peak_probability"].dims
    ('map',)
    """
    basis = as_dataset(basis)
    layout = ModeLabels.of(basis)
    fields, ranges = fields_and_ranges(basis)
    beta = whole_beta(beta, layout, remedy=_TRIPLET_REMEDY)
    outer_dims = beta.dims[:-1]  # all but `mode`
    coords = passed_on(beta, "beta", outer_dims, reserved=_RESERVED_NAMES)
    lmin = min(low for low, _ in ranges)
    lmax = basis.sizes["ell"] - 1
    width = _window_width(width, lmax)
    centres = window_centres(lmin, lmax, width)

    calibration = find_calibration(basis, templates, layout)
    amplitudes = lazy_amplitudes(beta, basis, calibration, layout)
    errors = lazy_errors(basis, calibration, layout)
    inflation = linear_term_variance(linear_term_simulations(beta))
    plain_basis = lazy_basis(basis)
    windows = {
        sector: task(Windows.of)(layout, plain_basis, errors, inflation, centres, width, *sector)
        for sector in sorted(layout.sectors)
    }
    leading_shape = beta.shape[: -len(MODE_DIMS)]
    cube_shape = (*leading_shape, centres.size, centres.size, centres.size)

    def cube(parity: Parity, triplet: Triplet) -> da.Array:
        if (parity, triplet) not in windows:
            return da.full(cube_shape, float("nan"), chunks=-1)
        values = task(Windows.significance)(windows[parity, triplet], amplitudes)
        return da.from_delayed(values, cube_shape, float)

    by_parity = []
    for parity in layout.modes:
        by_triplet = [cube(parity, triplet) for triplet in all_triplets(len(fields))]
        by_parity.append(da.stack(by_triplet, axis=len(leading_shape)))
    data = da.stack(by_parity, axis=len(leading_shape))

    variable = xr.Variable((*outer_dims, *_ELL_DIMS), data, {"width": float(width)})
    dataset = xr.Dataset({"significance": variable}, dict.fromkeys(_ELL_DIMS, centres))
    smoothed = described(dataset.assign_coords(coords))["significance"]
    if simulations is None:
        return smoothed

    simulated_beta = _check_simulations(simulations, layout)
    simulated = lazy_amplitudes(simulated_beta, basis, calibration, layout)
    simulated_peaks = _lazy_peaks(windows, simulated, simulated_beta.shape[:1])
    # The maps may be simulations themselves, so their dimensions go without their names.
    peaks = xr.DataArray(_lazy_peaks(windows, amplitudes, leading_shape))
    probability = tail_probability(peaks, xr.DataArray(simulated_peaks, dims="sim"))
    by_name = {"peak_significance": peaks, "peak_probability": probability.where(peaks > 0)}
    leading_dims = sky_dims(beta)
    return smoothed.assign_coords(
        {
            name: (leading_dims, by_name[name].data, {"long_name": long_name, "units": "1"})
            for name, long_name in _PEAK_NAMES.items()
        }
    )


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


def _check_simulations(simulations: xr.DataArray | Labelled, layout: ModeLabels) -> xr.DataArray:
    """Return the β of the user's `simulations`, over (any one dimension, parity, triplet, mode)."""
    beta = whole_beta(simulations, layout, remedy=_TRIPLET_REMEDY, name="simulations")
    if beta.ndim != len(MODE_DIMS) + 1 or not beta.size:
        raise InputError(
            "simulations must have one dimension besides (parity, triplet, mode), which runs over "
            f"the skies; its sizes are {dict(beta.sizes)}"
        )
    return beta


def _lazy_peaks(
    windows: Mapping[tuple[Parity, Triplet], Delayed], amplitudes: Delayed, shape: tuple[int, ...]
) -> da.Array:
    """Return the largest |significance| in all sectors' `windows`, for skies of this `shape`."""
    by_sector = [
        da.from_delayed(task(Windows.peak)(sector_windows, amplitudes), shape, float)
        for sector_windows in windows.values()
    ]
    return da.stack(by_sector).max(axis=0)
