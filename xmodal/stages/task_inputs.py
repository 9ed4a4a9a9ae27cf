"""The user's skies and masks as inputs of tasks, so that no map travels in a graph."""

from dask.delayed import Delayed

from xmodal.analysis.footprint import PixelSources
from xmodal.analysis.skies import SkyFile
from xmodal.engine.cache import active_cache
from xmodal.engine.tasks import call, itself


def as_input(sky: SkyFile) -> Delayed:
    """Return a sky as an input of tasks. One that is in memory is sent apart from the graph."""
    return active_cache().scatter(sky) if sky.in_memory else call(itself, value=sky)


def pixels_as_input(pixels: PixelSources) -> Delayed:
    """Return masks and noise maps as an input of tasks. Arrays are sent apart from the graph."""
    are_files = all(isinstance(named.source.file, str) for named in pixels.files())
    return call(itself, value=pixels) if are_files else active_cache().scatter(pixels)
