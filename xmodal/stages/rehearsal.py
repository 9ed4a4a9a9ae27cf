"""The checks that a run makes of its inputs, without a store and without its long work."""

import warnings

import dask

from xmodal.analysis.file import KeysLike
from xmodal.analysis.inputs import read_analysis
from xmodal.analysis.model import check_model
from xmodal.errors import ResultWarning
from xmodal.stages.maps import load_maps
from xmodal.stages.spectra import load_spectra


def rehearse(source: KeysLike) -> list[str]:
    """Read an analysis, its model, its masks and its data through the stages that a run calls.

    Raises the `InputError` with which a run would refuse any of them, as for a map whose power is
    not the model's. Returns the warnings that it would give on them.
    """
    with warnings.catch_warnings(record=True) as issued, dask.config.set(scheduler="synchronous"):
        warnings.simplefilter("always", ResultWarning)
        analysis = read_analysis(source)
        check_model(analysis)
        load_spectra(analysis)
        load_maps(analysis).compute()
    texts = [str(item.message) for item in issued if item.category is ResultWarning]
    return list(dict.fromkeys(texts))
