"""The warnings of `analysis.uncovered`, from labelled spectra and templates."""

import itertools

import xarray as xr

from xmodal.analysis.inputs import Analysis
from xmodal.analysis.uncovered import uncovered_warnings
from xmodal.core.modes import all_triplets
from xmodal.engine.cache import active_cache
from xmodal.modal.parts import part_diagonal
from xmodal.remarks import Remark
from xmodal.stages.spectra import lazy_spectra


def uncovered_signal_warnings(
    analysis: Analysis, spectra: xr.Dataset, templates: xr.Dataset | None = None
) -> list[Remark]:
    """Return the warnings on signal that templates leave out, in fields correlated with theirs.

    `spectra` may be a basis. The projected `templates` show where a function or a table is zero.
    """
    if len(analysis.keys.names) == 1:
        return []
    (covariance,) = active_cache().compute(lazy_spectra(spectra).covariance)
    if templates is None:
        return list(uncovered_warnings(analysis, covariance))

    fisher = templates["fisher"].transpose("template", "part", "template2", "part2").values
    triplets = all_triplets(len(covariance.fields))
    nonzero_triplets = {
        str(label): list(itertools.compress(triplets, by_part > 0))
        for label, by_part in zip(templates["template"].values, part_diagonal(fisher), strict=True)
    }
    return list(uncovered_warnings(analysis, covariance, nonzero_triplets))
