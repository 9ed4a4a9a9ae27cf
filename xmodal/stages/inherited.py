"""The settings of an analysis that later stages inherit from the results of earlier ones.

They are kept in a dataset's `encoding`, which survives `persist`, `compute` and `copy`, but is
neither compared nor written to a store.
"""

from dataclasses import dataclass
from typing import Any, Self

import xarray as xr

from xmodal.analysis.inputs import Analysis
from xmodal.modal.projection import Projection

_ANALYSIS = "xmodal_analysis"
_PROJECTION = "xmodal_projection"


@dataclass(frozen=True, eq=False)
class _Origin:
    """An analysis that copies of a basis share, and that is left behind if one is pickled.

    It may hold large arrays, and functions that cannot be pickled.
    """

    analysis: Analysis | None = None

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self

    def __reduce__(self) -> tuple[type[Self], tuple[()]]:
        return type(self), ()


def with_analysis(basis: xr.Dataset, analysis: Analysis) -> xr.Dataset:
    """Return a basis that remembers the analysis that it was made for."""
    remembering = basis.copy()
    remembering.encoding = {**basis.encoding, _ANALYSIS: _Origin(analysis)}
    return remembering


def analysis_of(basis: xr.Dataset) -> Analysis | None:
    """Return the analysis that `make_basis` made a basis for; None for any other basis."""
    origin: _Origin = basis.encoding.get(_ANALYSIS, _Origin())
    return origin.analysis


def with_projection(bispectra: xr.Dataset, projection: Projection) -> xr.Dataset:
    """Return the templates of an analysis so that they remember its `basis.projection`."""
    remembering = bispectra.copy()
    remembering.encoding = {**bispectra.encoding, _PROJECTION: projection}
    return remembering


def default_projection(bispectra: object, basis: xr.Dataset) -> Projection:
    """Return the projection of the analysis behind a basis or else some templates, or "joint"."""
    analysis = analysis_of(basis)
    if analysis is not None:
        return analysis.keys.basis.projection
    encoding = bispectra.encoding if isinstance(bispectra, xr.Dataset) else {}
    projection: Projection = encoding.get(_PROJECTION, "joint")
    return projection
