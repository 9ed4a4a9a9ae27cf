"""How well a basis tells apart templates whose amplitudes are fitted together.

A joint fit rests on the differences between the templates. If these are nearly collinear, a basis
can hold 99 % of each template and still lose the differences, so that the joint errors are too
large, or undefined. Every `fisher` here is that of whole templates, shape (template, template).
"""

from collections.abc import Sequence

import numpy as np

from xmodal.core.linalg import DEPENDENT_EIGENVALUE, marginal_inverse
from xmodal.core.types import Floats, Spins

_COLLINEAR_INFLATION = 10.0  # the customary limit of the variance inflation factor


def are_collinear(fisher: Floats) -> bool:
    """Return whether a variance inflation factor F_ii (F⁻¹)_ii is large, or is undefined."""
    inflation = fisher.diagonal() * _joint_errors(fisher) ** 2
    return not (inflation <= _COLLINEAR_INFLATION).all()


def joint_loss(fisher: Floats, reference: Floats) -> float:
    """Return the largest |1 − σ_reference / σ| of the joint errors σ that `fisher` gives.

    `reference` is the Fisher matrix in a larger basis. An amplitude that only it determines has a
    loss of 1. One that it does not determine is a combination of the others, and has no loss.
    """
    reference_errors = _joint_errors(reference)
    losses = np.abs(1 - reference_errors / _joint_errors(fisher))
    is_determined = np.isfinite(reference_errors)
    return float(np.nan_to_num(losses[is_determined], nan=1.0).max(initial=0.0))


def orthonormal_combinations(templates: Sequence[dict[Spins, Floats]]) -> list[dict[Spins, Floats]]:
    """Return combinations of `templates` in which their differences count as much as their sum.

    Each template is given by its overlaps with a dictionary, by spins; shape (entry, entry, entry).
    The combinations are orthonormal in the sum over those entries, which stands in for the Fisher
    metric. A combination that vanishes to within the templates' accuracy is left small.
    """
    gram = np.array([[_product(first, second) for second in templates] for first in templates])
    norms = np.sqrt(gram.diagonal())
    eigenvalues, eigenvectors = np.linalg.eigh(gram / np.outer(norms, norms))
    mixtures = eigenvectors.T / norms / np.sqrt(eigenvalues.clip(DEPENDENT_EIGENVALUE))[:, None]

    combinations = []
    for mixture in mixtures:
        combined: dict[Spins, Floats] = {}
        for coefficient, template in zip(mixture, templates, strict=True):
            for spins, tensor in template.items():
                combined[spins] = combined.get(spins, 0) + coefficient * tensor
        combinations.append(combined)
    return combinations


def _product(first: dict[Spins, Floats], second: dict[Spins, Floats]) -> float:
    """Return the sum, over all entries and spins, of the product of two templates' overlaps."""
    return float(sum(np.vdot(first[spins], second[spins]) for spins in first if spins in second))


def _joint_errors(fisher: Floats) -> Floats:
    """Return √(F⁻¹)_ii, with NaN for the amplitudes that are not determined; shape (template,)."""
    return np.sqrt(marginal_inverse(fisher, fisher).diagonal())
