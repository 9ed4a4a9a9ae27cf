"""The user's skies and masks as inputs of tasks, so that no map travels in a graph."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from dask.delayed import Delayed
from dask.typing import Key

from xmodal.analysis.footprint import PixelSources
from xmodal.analysis.skies import SkyFile
from xmodal.engine.cache import active_cache
from xmodal.engine.tasks import call, itself
from xmodal.io.labelled.graphs import SharedInput
from xmodal.io.labelled.skies import LabelledSky


def as_input(sky: SkyFile) -> Delayed:
    """Return a sky as an input of tasks. One that is in memory is sent apart from the graph."""
    sent = active_cache().scatter(sky) if sky.in_memory else call(itself, value=sky)
    inputs = shared_inputs(sky.source.labelled_skies if sky.source else ())
    if not inputs:
        return sent
    return call(_sky_with_inputs, sent, *inputs.values(), keys=list(inputs))


def pixels_as_input(pixels: PixelSources) -> Delayed:
    """Return masks and noise maps as an input of tasks. Arrays are sent apart from the graph."""
    has_arrays = any(isinstance(named.source.file, np.ndarray) for named in pixels.files())
    sent = active_cache().scatter(pixels) if has_arrays else call(itself, value=pixels)
    inputs = shared_inputs(pixels.labelled_skies)
    if not inputs:
        return sent
    return call(_pixels_with_inputs, sent, *inputs.values(), keys=list(inputs))


def shared_inputs(skies: Iterable[LabelledSky]) -> dict[Key, Delayed]:
    """Return the tasks of the parts of their dask graphs that labelled skies leave to dask.

    Their results go to `with_inputs`, within the task that reads the skies.
    """
    cache = active_cache()
    inputs = {key: shared for sky in skies for key, shared in sky.values.inputs.items()}
    return {key: cache.memoise_in_run(_as_task, shared) for key, shared in inputs.items()}


def with_inputs(file: Any, results: Mapping[Key, Any]) -> Any:
    """Give a labelled sky the `results` of its `shared_inputs`; return any other file unchanged."""
    if not isinstance(file, LabelledSky):
        return file
    return replace(file, values=file.values.with_inputs(results))


def _as_task(shared: SharedInput) -> Delayed:
    """Return the task of a shared input. A run sends an array apart from the graph."""
    cache = active_cache()
    if shared.array is not None and cache.saves_steps:
        return cache.scatter(shared.array)
    return shared.task


def _sky_with_inputs(sky: SkyFile, *results: Any, keys: Sequence[Key]) -> SkyFile:
    assert sky.source is not None
    by_key = dict(zip(keys, results, strict=True))
    return replace(sky, source=sky.source.with_files(lambda file: with_inputs(file, by_key)))


def _pixels_with_inputs(pixels: PixelSources, *results: Any, keys: Sequence[Key]) -> PixelSources:
    by_key = dict(zip(keys, results, strict=True))
    return pixels.with_files(lambda file, _kind: with_inputs(file, by_key))
