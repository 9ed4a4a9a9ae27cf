"""How the correlation of expansions with their templates grows with the basis."""

import dask
import numpy as np
import xarray as xr

from xmodal.core.linalg import GramSolver
from xmodal.stages.labels import ModeLabels


def correlation_by_size(templates: xr.Dataset, basis: xr.Dataset) -> xr.DataArray:
    """The correlation (template, size) that the first `size` functions of each field would reach.

    For a joint projection, s = τw are the template's overlaps with the modes, where w is α times
    the number of orderings of the mode's triplet. A subset of modes captures F = sᵀτ⁻¹s of the
    template's norm, and the correlation is proportional to √F.
    """
    layout = ModeLabels.of(basis)
    blocks = basis["tau"].chunk(parity=1, triplet=1, triplet2=1)
    (tau,) = dask.compute(layout.unpad_matrix(blocks))
    alpha = layout.unpad(layout.check(templates["alpha"], "alpha").values)
    sizes = np.arange(1, max(layout.sizes) + 1)
    captured = np.zeros((templates.sizes["template"], sizes.size))
    for parity, modes in layout.modes.items():
        overlaps = alpha[parity] * modes.multiplicity @ tau[parity]
        highest = modes.functions.max(axis=1)
        for index, size in enumerate(sizes):
            kept = np.flatnonzero(highest < size)
            solved = GramSolver(tau[parity][np.ix_(kept, kept)]).solve(overlaps[:, kept])
            captured[:, index] += (solved * overlaps[:, kept]).sum(axis=1)
    whole = captured[:, -1:]
    share = np.divide(captured.clip(0), whole, out=np.zeros_like(captured), where=whole > 0)
    values = templates["correlation"].values[:, None] * np.sqrt(share)
    return xr.DataArray(values, {"template": templates["template"].values, "size": sizes})
