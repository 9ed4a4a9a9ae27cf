"""Fisher products of exact templates, Eq. (2.4), which need no basis."""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from xmodal.core.basis import Basis
from xmodal.core.covariance import Covariance
from xmodal.core.expansion.factored import leg_overlaps
from xmodal.core.linalg import GramSolver
from xmodal.core.modes import orderings
from xmodal.core.types import Arrays, Floats
from xmodal.errors import InputError
from xmodal.modal.projection import checked_norms, node_share, parities_left, triangle_share
from xmodal.theory.combined import CombinedTemplate
from xmodal.theory.template import Factors, SeparableTemplate, Template

_WHOLE = 0, 1
_LEAST_REMAINDER = 0.005  # of a template's norm; templates are accurate to about 0.001


def information(template: Template, covariance: Covariance) -> float:
    """F = ⟨B, B⟩ / 6 on the full sky: 1/σ² of the best estimator."""
    return _information(template, covariance)[0]


def orthogonal_amplitudes(covariance: Covariance, label: str, *templates: Template) -> Arrays:
    """The "amplitudes" of the `templates` whose sum is the first less its best fit by the rest."""
    found = [_information(own, covariance) for own in templates]
    sizes = np.sqrt([own for own, _ in found])
    if not sizes.all():
        raise InputError(f"templates.{label}.orthogonal_to: a template is zero on all triangles")
    cosines = np.eye(len(templates))
    for i, j in itertools.combinations(range(len(templates)), 2):
        first, second = templates[i].factors(), templates[j].factors()
        if first and second and found[i][1] and found[j][1]:
            cosine = _separable_product(first, second, covariance) / (sizes[i] * sizes[j])
        else:
            both = CombinedTemplate(1 / sizes[[i, j]], [templates[i], templates[j]])
            cosine = information(both, covariance) / 2 - 1
        cosines[i, j] = cosines[j, i] = cosine
    fit = GramSolver(cosines[1:, 1:], scale=1e5).solve(cosines[0, 1:])  # drops dependent ones
    if 1 - fit @ cosines[0, 1:] < _LEAST_REMAINDER**2:
        raise InputError(
            f"templates.{label}.orthogonal_to: it is a combination of those templates to within "
            "their accuracy, so nothing is left of it"
        )
    return {"amplitudes": np.r_[1, -fit * sizes[0] / sizes[1:]]}


def combine(arrays: Arrays, *templates: Template) -> Template:
    """The sum with the amplitudes that `orthogonal_amplitudes` gives."""
    return CombinedTemplate(arrays["amplitudes"], templates)


def _information(template: Template, covariance: Covariance) -> tuple[float, bool]:
    """With whether quadrature gives all of it."""
    if isinstance(template, SeparableTemplate):  # a user's is checked over all its ranges
        top = max(high for _, high in covariance.ranges)
        covariance = replace(covariance, matrix=covariance.matrix[: top + 1])
    basis = Basis(covariance, tuple(1.0 * own[None] for own in covariance.used.T))
    checked = checked_norms(template, basis, False, node_share(template, basis, False, _WHOLE))
    rest = triangle_share(template, basis, False, parities_left(checked), _WHOLE)
    return float((checked + rest).norms.sum() / 6), not rest.norms.any()


def _separable_product(first: Factors, second: Factors, covariance: Covariance) -> float:
    legs: Sequence[Floats] = second.functions
    field = np.repeat(np.arange(len(legs)), list(map(len, legs)))
    inputs = first.functions, first.cores, np.concatenate(legs), field, covariance.inverse
    total = np.sum(list(leg_overlaps(*inputs).values()), axis=0)
    return sum(
        len(orderings(part)) * np.vdot(total[np.ix_(*(field == x for x in part))], core) / 6
        for part, core in second.cores.items()
    )
