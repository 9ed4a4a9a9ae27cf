"""Templates fitted closely enough to be injected, as arrays that can be saved."""

from collections.abc import Sequence
from dataclasses import asdict

import numpy as np

from xmodal.core.basis import Basis
from xmodal.core.expansion.gram import mode_gram
from xmodal.core.types import Arrays, Floats
from xmodal.modal.basis.families import BasisChoice
from xmodal.modal.basis.growth import find_basis
from xmodal.modal.basis.steps import rotation_between, sectors_in, sectors_table
from xmodal.modal.calibration.probes import Probes
from xmodal.modal.injection import Injectable
from xmodal.modal.layout import Layout
from xmodal.modal.overlaps import Overlaps
from xmodal.modal.projection import fisher_matrix, fit_templates
from xmodal.sky.model import SkyModel

_SHARE_BEYOND = 0.03  # of the information beyond the range, about so much leaks in


def fit_source(
    dictionary: Basis, saved: Sequence[Arrays], choice: BasisChoice, model: SkyModel, threads: int
) -> Arrays:
    """The `source_arrays` of templates in a basis of their own, given their `saved` overlaps."""
    overlaps = [Overlaps.from_arrays(arrays) for arrays in saved]
    basis, sectors = find_basis(dictionary, choice, [""] * len(overlaps), overlaps, threads=threads)
    layout = Layout(basis.covariance.fields, basis.sizes, sectors)
    rotation = rotation_between(dictionary.functions, basis.functions)
    tau = {parity: basis.tau(modes, threads=threads) for parity, modes in layout.modes.items()}
    fit = fit_templates(basis, layout.modes, tau, [own.rotate(rotation) for own in overlaps])
    alpha = layout.pad({p: fit.amplitudes[p] / m.multiplicity for p, m in layout.modes.items()})
    # Parts of correlated fields nearly cancel, so probes must be orthonormal to the estimator.
    fisher, weight = _SHARE_BEYOND * fit.fisher, model.spectra().covariance.inverse
    for parity, modes in layout.modes.items():
        seen = mode_gram(basis.filters[:, : len(weight)], weight, modes, threads=threads)
        fisher += fisher_matrix(fit.amplitudes[parity], seen)
    return source_arrays(layout, basis, alpha, fisher, fit.correlation)


def source_arrays(
    layout: Layout, basis: Basis, alpha: Floats, fisher: Floats, correlation: Floats
) -> Arrays:
    """An `Injectable` with this `alpha`, the `Probes` of this `fisher`, and the `correlation`."""
    probes = {f"probe {k}": np.asarray(v) for k, v in asdict(Probes.spanning(fisher)).items()}
    modes = {"sizes": np.array(layout.sizes), "sectors": sectors_table(layout.sectors)}
    return {**modes, **probes, "filters": basis.filters, "alpha": alpha, "correlation": correlation}


def injectable_in(arrays: Arrays, fields: tuple[str, ...]) -> Injectable:
    """That of `source_arrays`."""
    layout = Layout(fields, tuple(arrays["sizes"].tolist()), sectors_in(arrays["sectors"]))
    return Injectable(layout, arrays["filters"], arrays["alpha"])


def probes_in(arrays: Arrays) -> Probes:
    """Those of `source_arrays`."""
    return Probes(arrays["probe sizes"], arrays["probe coordinates"], int(arrays["probe wholes"]))
