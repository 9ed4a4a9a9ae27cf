"""The spectra and the sky coverage of an analysis, with labels."""

from dataclasses import fields as declared

import numpy as np
import xarray as xr
from dask.delayed import Delayed

from xmodal.analysis.inputs import Analysis, AnalysisLike, read_analysis
from xmodal.core.modes import all_triplets, triplet_labels
from xmodal.core.spectra import Coverage, Spectra
from xmodal.core.types import Arrays, Ranges
from xmodal.engine.cache import active_cache, task
from xmodal.errors import InputError
from xmodal.io.store.variables import declared_dims, described, variable
from xmodal.stages.labels import fields_and_ranges
from xmodal.stages.survey import model_spectra, survey_of

_VARIABLES = ["signal", "noise", *(own.name for own in declared(Coverage))]


def load_spectra(analysis: AnalysisLike) -> xr.Dataset:
    """The `signal` and beam-deconvolved `noise` of an analysis in µK², and its sky coverage.

    Their sum is the C_ℓ of Eq. (2.2). Any masks and maps are read at once.

    Examples
    --------
    >>> xm.load_spectra(analysis)["signal"].dims
    ('ell', 'field', 'field2')
    """
    analysis = read_analysis(analysis, templates=False)
    survey = survey_of(analysis)
    model, summary = active_cache().compute(survey.model, survey.summary)
    active_cache().warn(survey.experiment_remarks())
    spectra = model_spectra(model)
    _require_one_kind_for_b(analysis, spectra)
    is_masked = not summary["is_uniform"] and spectra.coverage.sky_fraction.min() < 1
    is_masked |= spectra.coverage.is_optimal
    filtered = {"masked": 1, "sky": "uneven"} if analysis.keys.experiment.filter else {}
    return label_spectra(spectra).assign_attrs({"masked": int(is_masked), **filtered})


def label_spectra(spectra: Spectra) -> xr.Dataset:
    """The labelled form."""
    arrays = {"signal": spectra.signal, "noise": spectra.noise, **spectra.coverage.to_arrays()}
    variables = {name: variable(name, array) for name, array in arrays.items()}
    names = list(spectra.fields)
    coords = {"ell": np.arange(len(spectra.signal)), "field": names, "field2": names}
    coords["triplet"] = triplet_labels(spectra.fields)
    lmin, lmax = map(list, zip(*spectra.ranges, strict=True))
    attrs = {"lmin": lmin, "lmax": lmax, "sky": "full" if spectra.coverage.is_ideal else "uneven"}
    return described(xr.Dataset(variables, coords, attrs))


def lazy_spectra(dataset: xr.Dataset) -> Delayed:
    """The plain `Spectra` of labelled ones, or of a basis, as a task."""
    return task(_spectra)(
        *fields_and_ranges(dataset), active_cache().checkpoint_small(arrays_of(dataset))
    )


def arrays_of(dataset: xr.Dataset) -> Arrays:
    """The arrays of labelled spectra."""
    names = filter(dataset.__contains__, _VARIABLES)
    return {name: dataset[name].transpose(*declared_dims(name)).data for name in names}


def _spectra(fields: tuple[str, ...], ranges: Ranges, arrays: Arrays) -> Spectra:
    signal, noise = np.asarray(arrays["signal"]), np.asarray(arrays["noise"])
    return Spectra(fields, ranges, signal, noise, Coverage.from_arrays(arrays))


def _require_one_kind_for_b(analysis: Analysis, spectra: Spectra) -> None:
    """Maps hold all of E, which a mask leaks into B; of a_ℓm, only the ranges in use are read."""
    kinds = {sky.kind for sky in (*analysis.maps, *analysis.sims)}
    if "B" not in spectra.fields or len(kinds) < 2:
        return
    b = spectra.fields.index("B")
    if spectra.coverage.sky_fraction[all_triplets(len(spectra.fields)).index((b, b, b))] < 1:
        raise InputError(
            "data and simulations: maps and alms are mixed here, and a mask leaks E into B "
            "differently in the two; give all of them as maps, or all as alms"
        )
