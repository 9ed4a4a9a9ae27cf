"""The best errors that a family of experiments allows."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import dask
import numpy as np
import xarray as xr
from dask.delayed import Delayed

from xmodal.analysis.file import KeysLike, read_keys
from xmodal.analysis.inputs import Analysis, Recalled, find_inputs
from xmodal.analysis.keys import Cuts, Data, Keys, Simulations
from xmodal.analysis.model import make_model
from xmodal.core.covariance import Covariance
from xmodal.engine.cache import call, task
from xmodal.errors import InputError
from xmodal.modal.fisher import combine, information, orthogonal_amplitudes
from xmodal.remarks import Remark, issue_warnings

Axis = Sequence[float] | Mapping[str, Sequence[float]]

_LABELS = {
    "noise": ("white noise", "uK arcmin"),
    "beam": ("FWHM of the beam", "arcmin"),
    "sky_fraction": ("sky fraction", "1"),
    "lmax": ("highest multipole", "1"),
    "template": ("label of the template", "1"),
}
_MOST_POINTS = 100_000


def forecast(
    analysis: KeysLike,
    *,
    noise: Axis | None = None,
    beam: Axis | None = None,
    sky_fraction: Sequence[float] | None = None,
    lmax: Sequence[int] | None = None,
) -> xr.DataArray:
    """σ of each template by itself, for every combination of the values that are given.

    It is 1 / √(f_sky F), with the Fisher information F of Eq. (2.4) for the exact template. A run
    gives that over its `correlation`. Anything that is left out is the analysis's own.

    Parameters
    ----------
    analysis
        As for `run`, with no mask, pattern of noise or filter. Its data are not looked at, so there
        is a pixel window only if it asks for one.
    noise, beam
        White levels in µK arcmin, and FWHM in arcmin. A list holds values for all fields. A
        dictionary of lists, such as `{"T": [5, 10], "P": [7, 14]}`, gives them by field, and its
        first list labels the dimension.
    sky_fraction
        Values above 0 and up to 1.
    lmax
        Values at which all fields are cut off, up to the highest lmax of the analysis.

    Returns
    -------
    sigma
        Over those of (noise, beam, sky_fraction, lmax) that are given, and `template`.

    Examples
    --------
    >>> ideal = {**analysis, "experiment": {}, "templates": {"local": {}}}
    >>> xm.forecast(ideal, noise=[10, 30], lmax=[20, 32]).dims
    ('noise', 'lmax', 'template')
    """
    keys = read_keys(analysis).model_copy(
        update={"data": Data(), "simulations": Simulations(), "cuts": Cuts()}
    )
    found = find_inputs(keys, Recalled())
    if found.acts_on_pixels or not found.templates:
        raise InputError(
            "a forecast needs [templates], and an [experiment] without mask, hits, variance or "
            "filter; give a sky_fraction in their place"
        )
    given = {"noise": noise, "beam": beam, "sky_fraction": sky_fraction, "lmax": lmax}
    axes = {name: _points(name, own) for name, own in given.items() if own is not None}
    if np.prod([len(own) for own in axes.values()], dtype=float) > _MOST_POINTS:
        raise InputError(f"a forecast has at most {_MOST_POINTS} points")
    fractions = np.array(axes.get("sky_fraction", [keys.experiment.sky_fraction or 1.0]))
    if not ((fractions > 0) & (fractions <= 1)).all():
        raise InputError("sky_fraction: values must be above 0, and at most 1")

    built = {
        own.key: call(own.build) for entry in found.templates for own in (entry, *entry.others)
    }
    tasks = []
    for levels, widths in itertools.product(*(axes.get(k, [None]) for k in ("noise", "beam"))):
        whole = _covariance(found, noise=levels, beam=widths)
        for limit in axes.get("lmax", [keys.lmax]):
            tasks += _information(found, built, _cut_off(whole, limit))
    shape = [len(axes.get(name, [0])) for name in ("noise", "beam", "lmax")]
    fisher = np.reshape(dask.compute(*tasks), (*shape[:2], 1, shape[2], -1))
    sigma = np.where(fisher > 0, fisher * fractions[:, None, None], np.nan) ** -0.5

    coords = {name: [_label(point) for point in own] for name, own in axes.items()}
    coords["template"] = [entry.label for entry in found.templates]
    attrs = {"long_name": "least error of the amplitude", "units": "1"}
    values = sigma.reshape([len(own) for own in coords.values()])
    result = xr.DataArray(values, coords, list(coords), "sigma", attrs)
    for name in coords:
        result[name].attrs = dict(zip(("long_name", "units"), _LABELS[name], strict=True))
    return result


def _points(name: str, values: Any) -> list[Any]:
    """Numbers, or tables of them by field."""
    if isinstance(values, Mapping) and values and name in ("noise", "beam"):
        columns = [_points(f"{name}.{field}", own) for field, own in values.items()]
        if len(set(map(len, columns))) > 1:
            raise InputError(f"{name}: give each field as many values as the others")
        return [dict(zip(values, row, strict=True)) for row in zip(*columns, strict=True)]
    array = np.atleast_1d(values)
    kinds = "iu" if name == "lmax" else "iuf"
    if array.ndim > 1 or not array.size or array.dtype.kind not in kinds:
        raise InputError(f"{name}: give a list of {'whole ' * (name == 'lmax')}numbers")
    return list(array.tolist())


def _label(point: Any) -> Any:
    return next(iter(point.values())) if isinstance(point, Mapping) else point


def _covariance(analysis: Analysis, **changes: Any) -> Covariance:
    """With these values of [experiment]. Fields that a table leaves out keep their own."""
    keys, update = analysis.keys, {}
    for name, value in changes.items():
        if value is not None:
            fields = {field: dict(own) for field, own in keys.fields.items()}
            checked: Keys = read_keys({"fields": fields, "experiment": {name: value}})
            kept = getattr(keys.experiment, name) if isinstance(value, Mapping) else {}
            replaced = ("E", "B") if kept and "P" in value else ()
            kept = {field: own for field, own in kept.items() if field not in replaced}
            update[name] = kept | getattr(checked.experiment, name)
    keys = keys.model_copy(update={"experiment": keys.experiment.model_copy(update=update)})
    notes: list[Remark] = []
    model = make_model(replace(analysis, keys=keys), in_pixels=False, notes=notes)
    issue_warnings(notes)
    return model.spectra().covariance


def _cut_off(covariance: Covariance, lmax: int) -> Covariance:
    lowest = max(low for low, _ in covariance.ranges)
    if not lowest <= lmax <= covariance.lmax:
        raise InputError(
            f"lmax: {lmax} is not between {lowest} and {covariance.lmax}; change [fields] to go "
            "beyond those"
        )
    ranges = tuple((low, min(high, lmax)) for low, high in covariance.ranges)
    return replace(covariance, ranges=ranges)


def _information(
    analysis: Analysis, built: Mapping[str, Delayed], covariance: Covariance
) -> list[Delayed]:
    held, tasks = dask.delayed(covariance, traverse=False), []
    for entry in analysis.templates:
        template, others = built[entry.key], [built[own.key] for own in entry.others]
        if others:
            amplitudes = task(orthogonal_amplitudes)(held, entry.label, template, *others)
            template = task(combine)(amplitudes, template, *others)
        tasks.append(task(information)(template, held))
    return tasks
