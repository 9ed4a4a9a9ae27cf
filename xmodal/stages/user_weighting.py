"""The user's own weighting as dask tasks: the measurement of its gain, and its `Weighting`."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from dask.delayed import Delayed

from xmodal.analysis.inputs import Analysis
from xmodal.analysis.memory import gain_memory
from xmodal.core.types import Arrays
from xmodal.engine.activity import Activity
from xmodal.engine.cache import active_cache
from xmodal.engine.step import Step
from xmodal.engine.tasks import call, itself
from xmodal.errors import InputError
from xmodal.modal.continuation import continued_ranges
from xmodal.sky.footprint import Footprint
from xmodal.sky.instrument import Instrument
from xmodal.sky.model import SkyModel
from xmodal.sky.user.function import WeightingFunction
from xmodal.sky.user.gain import FieldGain, measure_gain
from xmodal.sky.user.verdict import Verdict, judge_gains
from xmodal.sky.user.weights import UserWeights
from xmodal.sky.weighting import Weighting
from xmodal.stages.survey_model import SurveyModel

_CHECKING_WEIGHTING = Activity("checking-weighting", "Checking your weighting")


def lazy_verdict(
    analysis: Analysis, settings: Delayed, model: Delayed, instrument: Delayed, footprint: Delayed
) -> Delayed:
    """Return the task of the `Verdict` on an analysis's weighting function, from its `Survey`'s.

    A run measures the function's gain at once, and saves it.
    """
    cache = active_cache()
    (model_arrays,) = cache.compute(model)
    field_count = len(SkyModel.from_arrays(model_arrays).fields)
    step = Step(
        "gain",
        _CHECKING_WEIGHTING,
        key=[settings, analysis.keys.compute.precision],
        task_bytes=lambda *_: gain_memory(analysis),
    )
    function = call(itself, value=analysis.weighting_function)
    items = {str(row): row for row in range(field_count)}
    saved = cache.map_items(step, _measure_gains, items, function, instrument, footprint, model)
    is_primordial = analysis.keys.basis.kind == "primordial"
    return call(_make_verdict, saved.load(list(items)), model, is_primordial=is_primordial)


def with_user_weights(
    isotropic: Weighting,
    footprint: Footprint,
    model_arrays: Arrays,
    verdict: Verdict,
    user_function: WeightingFunction,
) -> Weighting:
    """Return the weighting that passes maps through the user's function."""
    weights = UserWeights(
        user_function,
        footprint,
        SurveyModel.from_arrays(model_arrays).spectra(),
        scale=verdict.scale,
        follows_depth=verdict.follows_depth,
        is_predictable=verdict.is_predictable,
    )
    return replace(isotropic, user=weights)


def _measure_gains(
    rows: Sequence[int],
    function: WeightingFunction,
    instrument: Instrument,
    footprint: Footprint,
    model_arrays: Arrays,
) -> Iterator[Arrays]:
    """Yield the checkpoint of the gain for each of these `rows` of the sky model."""
    spectra = SurveyModel.from_arrays(model_arrays).spectra()
    for row in rows:
        yield measure_gain(row, function, instrument, footprint, spectra).to_arrays()


def _make_verdict(saved: Sequence[Arrays], model_arrays: Arrays, is_primordial: bool) -> Verdict:
    """Judge the `saved` gains, and refuse a primordial basis unless the weights are predictable."""
    model = SurveyModel.from_arrays(model_arrays)
    gains = [FieldGain.from_arrays(arrays) for arrays in saved]
    verdict = judge_gains(gains, model.sky.fields, model.spectra(), continued_ranges(model.sky))
    if is_primordial and not verdict.is_predictable:
        raise InputError(
            'basis.kind = "primordial" needs weights near the inverse covariance, since the '
            "response of most shapes is not simulated. But experiment.weighting is far from it: "
            f"{'; '.join(verdict.departures)}. Correct it, or list the shapes in [templates] and "
            "use another basis"
        )
    return verdict
