"""Fisher forecasts: the smallest errors that each of a grid of experiments allows."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import dask
import numpy as np
import xarray as xr

from xmodal.analysis.doubts import doubt_noiseless_channels
from xmodal.analysis.file import KeysLike, read_keys
from xmodal.analysis.inputs import Analysis, Recalled, find_inputs
from xmodal.analysis.keys import Cuts, Data, Keys, Simulations
from xmodal.analysis.model import full_sky_model
from xmodal.core.covariance import Covariance
from xmodal.core.types import POLARISATION, Floats
from xmodal.errors import InputError
from xmodal.remarks import Remark, issue_warnings
from xmodal.stages.forecast_tasks import ForecastTasks

Axis = Sequence[float] | Mapping[str, Sequence[float]]
"""The values of the noise or the beam as the user gives them: for all fields, or by field."""
_Point = float | dict[str, float]
"""One value along an axis: for all fields, or by field."""

_COORDINATE_ATTRS = {
    "noise": {"long_name": "white noise level", "units": "uK arcmin"},
    "beam": {"long_name": "FWHM of the beam", "units": "arcmin"},
    "sky_fraction": {"long_name": "sky fraction", "units": "1"},
    "lmax": {"long_name": "highest multipole", "units": "1"},
    "template": {"long_name": "label of the template", "units": "1"},
}
_LONG_NAMES = {
    "sigma": "Fisher forecast of the error of the amplitude",
    "error": "forecast of the error to quote, with lensing and contaminants",
}
_MOST_POINTS = 100_000


def forecast(
    analysis: KeysLike,
    *,
    noise: Axis | None = None,
    beam: Axis | None = None,
    sky_fraction: Sequence[float] | None = None,
    lmax: Sequence[int] | None = None,
    quantity: Literal["sigma", "error"] = "sigma",
) -> xr.DataArray:
    """Forecast the error of each template by itself, for every combination of the given values.

    The error is σ = 1 / √(f_sky F), with the Fisher information F of Eq. (2.4) for the exact
    template. A run gives this σ divided by its `correlation`. Any argument that is left out has the
    value in the analysis.

    Parameters
    ----------
    analysis
        As for `run`, but with no mask, inhomogeneous noise, filter or weighting of your own. Its
        data and foreground maps are ignored, so there is a pixel window only if it asks for one.
    noise, beam
        White noise levels in µK arcmin, and beam FWHM in arcmin. A list has values for all fields.
        A dictionary of lists, such as `{"T": [5, 10], "P": [7, 14]}`, gives them by field, and its
        first list labels the dimension. A field with declared units keeps the analysis's noise, and
        so does any cross spectrum. An analysis with `[channels]` takes neither argument.
    sky_fraction
        Values above 0 and up to 1.
    lmax
        Multipoles at which all fields are cut off, up to the highest lmax of the analysis.
    quantity
        `"sigma"` is σ, for a Gaussian sky. `"error"` is the error to quote: free contaminants are
        marginalised, and it includes the errors of the others, and the variance from lensing
        unless lensing is ignored.

    Returns
    -------
    sigma or error
        Dimensionless, over (noise, beam, sky_fraction, lmax, template) without the arguments that
        are left out. It is NaN where a template has no signal, or free contaminants mimic it fully.

    Raises
    ------
    InputError
        If the analysis has no templates or describes pixels, or if a value is out of range. For
        `"error"`, also if a contaminant is a map that has an error.

    Examples
    --------
    >>> ideal = {**analysis, "experiment": {}, "templates": {"local": {}}}
    >>> xm.forecast(ideal, noise=[10, 30], lmax=[20, 32]).dims
    ('noise', 'lmax', 'template')
    """
    if not isinstance(quantity, str) or quantity not in _LONG_NAMES:
        raise InputError(f'quantity: give "sigma" or "error", not {quantity!r:.80}')
    inputs = _read_without_skies(analysis, is_gaussian=quantity == "sigma")
    given = {"noise": noise, "beam": beam, "sky_fraction": sky_fraction, "lmax": lmax}
    axes = {name: _points(name, values) for name, values in given.items() if values is not None}
    if math.prod(len(points) for points in axes.values()) > _MOST_POINTS:
        raise InputError(f"a forecast has at most {_MOST_POINTS} points")
    fractions = np.array(axes.get("sky_fraction", [inputs.keys.experiment.sky_fraction or 1.0]))
    if not ((fractions > 0) & (fractions <= 1)).all():
        raise InputError("sky_fraction: values must be above 0, and at most 1")
    _refuse_beam_of_counts(inputs.keys, beam)
    for name in ("noise", "beam"):
        if inputs.channels and name in axes:
            raise InputError(
                f"{name}: it is set for each channel, so it cannot be varied here; change it in "
                "[channels] and forecast again"
            )
    issue_warnings(doubt_noiseless_channels(inputs))

    tasks = ForecastTasks(inputs, is_gaussian=quantity == "sigma")
    full_sky, from_contaminants = _variance_grid(
        tasks,
        noises=axes.get("noise", [None]),
        beams=axes.get("beam", [None]),
        lmaxes=axes.get("lmax", [inputs.keys.lmax]),
    )
    # Over (noise, beam, sky_fraction, lmax, template).
    variance = full_sky[:, :, None] / fractions[:, None, None] + from_contaminants[:, :, None]
    return _labelled(np.sqrt(variance), quantity, axes, [entry.label for entry in tasks.listed])


def _read_without_skies(analysis: KeysLike, *, is_gaussian: bool) -> Analysis:
    """Read an analysis without any skies or cuts, and check that it suits a forecast.

    Unless the sky `is_gaussian`, a foreground map may have no error.
    """
    no_skies = {"data": Data(), "simulations": Simulations(), "cuts": Cuts()}
    keys = read_keys(analysis).model_copy(update=no_skies)
    if callable(keys.experiment.weighting):
        raise InputError(
            "experiment.weighting: this forecast is for ideal weights; leave your own out, or "
            "simulate their errors by a run without [data]"
        )
    bispectra = {}
    for label, table in keys.contaminants.items():
        if not table.is_given_as_skies:
            bispectra[label] = table
        elif table.error and not is_gaussian:
            raise InputError(
                f"contaminants.{label}.error: a forecast measures no maps, so the bias from this "
                "one is unknown; leave its error out, or use a run"
            )
    inputs = find_inputs(keys.model_copy(update={"contaminants": bispectra}), Recalled())
    for name, channel in inputs.channels.items():
        if channel.acts_on_pixels:
            raise InputError(
                f"channels.{name}: this forecast takes no mask, hits, variance or filter; give "
                "experiment.sky_fraction in their place, or simulate them by a run without [data]"
            )
    if inputs.acts_on_pixels or not keys.listed_templates:
        raise InputError(
            "a forecast needs [templates], and an [experiment] without mask, hits, variance or "
            "filter; give a sky_fraction in their place"
        )
    return inputs


def _refuse_beam_of_counts(keys: Keys, beam: Axis | None) -> None:
    """Refuse to vary the beam of a field of counts, on which its shot noise depends."""
    if beam is None:
        return
    for table in (*keys.templates.values(), *keys.contaminants.values()):
        for field in table.counts or ():
            if not isinstance(beam, Mapping) or field in beam:
                raise InputError(
                    f"beam: the shot noise of {field} depends on its beam, which cannot be varied "
                    'here; give the beams of the other fields by name, as in {"T": [1, 5]}'
                )


def _points(name: str, values: Any) -> list[Any]:
    """Check the user's `values` of the argument `name`, and return them as a list of `_Point`s."""
    if name in ("noise", "beam") and isinstance(values, Mapping) and values:
        columns = [_points(f"{name}.{field}", column) for field, column in values.items()]
        if len({len(column) for column in columns}) > 1:
            raise InputError(f"{name}: give each field as many values as the others")
        return [dict(zip(values, row, strict=True)) for row in zip(*columns, strict=True)]

    array = np.atleast_1d(values)
    dtype_kinds = "iu" if name == "lmax" else "iuf"
    if array.ndim > 1 or not array.size or array.dtype.kind not in dtype_kinds:
        wanted = "whole numbers" if name == "lmax" else "numbers"
        raise InputError(f"{name}: give a list of {wanted}")
    return list(array.tolist())


def _variance_grid(
    tasks: ForecastTasks,
    noises: Sequence[_Point | None],
    beams: Sequence[_Point | None],
    lmaxes: Sequence[int],
) -> Floats:
    """Compute the two parts of `ForecastVariance`, with shape (2, noise, beam, lmax, template).

    None stands for the noise or the beam of the analysis.
    """
    variances = []
    for noise, beam in itertools.product(noises, beams):
        covariance = _covariance(tasks.analysis, noise, beam)
        for lmax in lmaxes:
            variances += tasks.variances(_truncated(covariance, lmax))
    by_part = np.transpose(dask.compute(*variances))
    return by_part.reshape(2, len(noises), len(beams), len(lmaxes), -1)


def _covariance(analysis: Analysis, noise: _Point | None, beam: _Point | None) -> Covariance:
    """Return the covariance of the fields with another noise and beam, unless those are None."""
    keys = analysis.keys
    changes = {
        name: _experiment_value(keys, name, point)
        for name, point in (("noise", noise), ("beam", beam))
        if point is not None
    }
    keys = keys.model_copy(update={"experiment": keys.experiment.model_copy(update=changes)})
    remarks: list[Remark] = []
    model = full_sky_model(replace(analysis, keys=keys), remarks)
    issue_warnings(remarks)
    return model.spectra().covariance


def _experiment_value(keys: Keys, name: str, point: _Point) -> dict[str, Any]:
    """Return the validated value, by field, of the key `name` of [experiment] at one `point`.

    Fields that the point leaves out keep their values in `keys`.
    """
    if name == "noise":
        point = _noise_of_temperatures(keys, point)
    fields = {field: dict(limits) for field, limits in keys.fields.items()}
    validated = read_keys({"fields": fields, "experiment": {name: point}})
    new_values = getattr(validated.experiment, name)
    if not isinstance(point, Mapping):
        return dict(new_values)
    # An old value for E or B would take precedence over a new one for P.
    superseded = POLARISATION if "P" in point else ()
    old_values = getattr(keys.experiment, name)
    kept = {field: value for field, value in old_values.items() if field not in superseded}
    return kept | new_values


def _noise_of_temperatures(keys: Keys, point: _Point) -> dict[str, float]:
    """Return a point's levels in µK arcmin by field, and refuse any for a declared unit.

    One level for all fields is for all the temperatures.
    """
    declared = [item for item in keys.observables.declared if not item.is_temperature]
    temperatures = [field for field in keys.names if keys.observables.of(field).is_temperature]
    for observable in declared:
        names = {observable.name, *observable.fields}
        is_meant = not names.isdisjoint(point) if isinstance(point, dict) else not temperatures
        if is_meant:
            raise InputError(
                f"noise: these are levels in µK arcmin, but {observable.name} has the units "
                f'"{observable.unit}"; to vary its N_ℓ, change `white` in experiment.noise and '
                "forecast again"
            )
    return point if isinstance(point, dict) else dict.fromkeys(temperatures, point)


def _truncated(covariance: Covariance, lmax: int) -> Covariance:
    """Return `covariance` with no field in use above `lmax`."""
    highest_lmin = max(low for low, _ in covariance.ranges)
    if not highest_lmin <= lmax <= covariance.lmax:
        raise InputError(
            f"lmax: {lmax} is not between {highest_lmin} and {covariance.lmax}; change [fields] to "
            "go beyond those"
        )
    ranges = tuple((low, min(high, lmax)) for low, high in covariance.ranges)
    return replace(covariance, ranges=ranges)


def _labelled(
    values: Floats, quantity: str, axes: Mapping[str, Sequence[_Point]], templates: list[str]
) -> xr.DataArray:
    """Label the `values` with the `axes` that the user gave, and drop the others, of length 1."""
    coords: dict[str, list[Any]] = {}
    for name, points in axes.items():
        coords[name] = [_coordinate(point) for point in points]
    coords["template"] = templates
    labelled = xr.DataArray(
        values.reshape([len(labels) for labels in coords.values()]),
        coords,
        dims=list(coords),
        name=quantity,
        attrs={"long_name": _LONG_NAMES[quantity], "units": "1"},
    )
    for name in coords:
        labelled[name].attrs = dict(_COORDINATE_ATTRS[name])
    return labelled


def _coordinate(point: _Point) -> float:
    """Return the number that labels a point: the first field's value, if it is given by field."""
    return next(iter(point.values())) if isinstance(point, Mapping) else point
