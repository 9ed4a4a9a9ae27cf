"""The one linear model from scores to amplitudes, behind every amplitude that xmodal reports.

A template is split into *parts*, one for each triplet of fields, and each part has a score in a
map. The scores S have the mean R·A, where A are the amplitudes in the sky, and the covariance Σ. On
the full sky both R and Σ are the Fisher matrix F of Eq. (5.11).

A fit leaves some amplitudes free and takes the others to be zero. It sums the scores that belong to
each free amplitude, and inverts the response of those sums. The four standard fits, of sections 5.1
and 5.2 of the paper, are named by the suffix of their stored variables:

| suffix          | free amplitudes                                   | on the full sky     |
|-----------------|---------------------------------------------------|---------------------|
| `""`            | one for the whole of one template                 | 1/F, Eq. (3.19)     |
| `"_by_triplet"` | one for each part of one template                 | F⁻¹, Eq. (5.10)     |
| `"_alone"`      | one for one part                                  | 1/F_II, Eq. (5.14)  |
| `"_marginal"`   | one for each template, with all fitted together   | F⁻¹ over templates  |

Cuts and the likelihood use the same model, with templates of a single part.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from xmodal.core.linalg import estimable_inverse, marginal_inverse
from xmodal.core.types import Bools, Floats


class Amplitude(NamedTuple):
    """An amplitude that a fit can leave free: that of one `part` of a template, or of all parts."""

    template: int
    part: int | None = None


class Roles(NamedTuple):
    """What a fit must know of the templates besides their scores, as the stored variables name it.

    Attributes
    ----------
    orthogonal_to
        Shape (template, template). True where the amplitude of the column is to be left free in
        every fit of the row. That makes the two independent on the observed sky, and not only in
        the full-sky metric in which the template itself was made orthogonal.
    is_lensing
        True for a template that is the lensing bispectrum, or a piece of it. Lensing is then the
        signal, with an amplitude of 1, and not a bias.
    is_all_lensing
        True for a template that is the whole lensing bispectrum.
    """

    orthogonal_to: Bools
    is_lensing: Bools
    is_all_lensing: Bools

    @classmethod
    def plain(cls, template_count: int) -> Self:
        """Return the roles of templates that have nothing to do with each other or with lensing."""
        never = np.zeros(template_count, bool)
        return cls(np.zeros((template_count, template_count), bool), never, never)


@dataclass(frozen=True)
class Estimator:
    """A linear map from scores to amplitudes. The amplitudes may have any shape.

    Attributes
    ----------
    weights
        The weight of each score in each amplitude, shape (*amplitude, template, part). They are NaN
        for an amplitude that the scores do not determine.
    lensing_signal
        The value that each amplitude should have on a lensed sky: 1 for lensing itself, else 0.
    frees_lensing
        True for each amplitude from a fit in which all of the lensing bispectrum is free.
    """

    weights: Floats
    lensing_signal: Floats
    frees_lensing: Bools

    @classmethod
    def joined(cls, estimators: Sequence["Estimator"], shape: tuple[int, ...]) -> Self:
        """Put the amplitudes of several fits one after another, and give them this `shape`."""
        weights = np.concatenate([estimator.weights for estimator in estimators])
        signal = np.concatenate([estimator.lensing_signal for estimator in estimators])
        frees_lensing = np.concatenate([estimator.frees_lensing for estimator in estimators])
        return cls(
            weights=weights.reshape(*shape, *weights.shape[-2:]),
            lensing_signal=signal.reshape(shape),
            frees_lensing=frees_lensing.reshape(shape),
        )

    def amplitudes(self, scores: Floats, lensing_scores: Floats | None = None) -> Floats:
        """Return the amplitudes (..., *amplitude) for `scores` of shape (..., template, part).

        With `lensing_scores`, the mean scores of a lensed sky, the lensing bias is subtracted. An
        amplitude of lensing itself keeps its own signal, and a fit that leaves all of lensing free
        has no bias to subtract.
        """
        amplitudes = np.tensordot(scores, self.weights, ((-2, -1), (-2, -1)))
        if lensing_scores is None:
            return amplitudes
        bias = self.amplitudes(lensing_scores) - self.lensing_signal
        return amplitudes - np.where(self.frees_lensing, 0.0, bias)

    def sigma(self, score_covariance: Floats) -> Floats:
        """Return the standard deviation of each amplitude: Eqs. (5.4) and (5.12) on the full sky.

        For weights M it is √diag(M Σ Mᵀ), where Σ has shape (template, part, template, part).
        """
        weighted = np.tensordot(self.weights, score_covariance, 2)
        return np.sqrt((weighted * self.weights).sum(axis=(-2, -1)))

    def covariance(self, score_covariance: Floats) -> Floats:
        """Return the covariance M Σ Mᵀ of the amplitudes, shape (*amplitude, *amplitude)."""
        weighted = np.tensordot(self.weights, score_covariance, 2)
        return np.tensordot(weighted, self.weights, ((-2, -1), (-2, -1)))

    def composed(self, score_weights: Floats) -> Floats:
        """Return the weights that give the amplitudes straight from what the scores are made of.

        `score_weights` has shape (template, part, n), and the result (*amplitude, n).
        """
        return np.tensordot(self.weights, score_weights, 2)


@dataclass(frozen=True)
class LinearModel:
    """The mean and the covariance of the scores of some templates.

    Attributes
    ----------
    response
        R: the mean score of each part (rows) per unit amplitude of each part in the sky (columns),
        shape (template, part, template, part).
    covariance
        Σ: the covariance of the scores for a Gaussian sky, of the same shape.
    """

    response: Floats
    covariance: Floats
    roles: Roles

    @classmethod
    def of_whole_templates(
        cls, response: Floats, covariance: Floats, roles: Roles | None = None
    ) -> Self:
        """Make the model of templates of one part, from matrices of shape (template, template)."""
        roles = roles or Roles.plain(len(response))
        return cls(response[:, None, :, None], covariance[:, None, :, None], roles)

    def standard_fit(self, suffix: str) -> Estimator:
        """Return one of the four standard fits, for all templates; see the table above.

        Its amplitudes have the shape (template,), or (template, part) if each part has one.
        """
        template_count, part_count = self.response.shape[:2]
        templates = range(template_count)
        if not template_count:
            shape = (0, part_count) if suffix in ("_by_triplet", "_alone") else (0,)
            return Estimator(
                np.zeros((*shape, 0, part_count)), np.zeros(shape), np.zeros(shape) > 0
            )
        if suffix == "_marginal":
            return self.fit([Amplitude(template) for template in templates])
        if suffix == "":
            fits = [self.fit([Amplitude(template)]) for template in templates]
            return Estimator.joined(fits, (template_count,))
        if suffix == "_by_triplet":
            fits = [self.fit(self.parts_of(template)) for template in templates]
        else:
            fits = [self.fit([part]) for template in templates for part in self.parts_of(template)]
        return Estimator.joined(fits, (template_count, part_count))

    def parts_of(self, template: int) -> list[Amplitude]:
        """Return the amplitudes of all parts of one template."""
        return [Amplitude(template, part) for part in range(self.response.shape[1])]

    def fit(self, free: Sequence[Amplitude], *, fixed: Collection[int] = ()) -> Estimator:
        """Return the estimator of the `free` amplitudes, fitted together; its shape is (free,).

        Any templates that they are `orthogonal_to` are marginalised, unless those are among the
        `fixed` templates, whose amplitudes the caller knows and has subtracted from the scores.
        """
        free_templates = [amplitude.template for amplitude in free]
        orthogonal = np.flatnonzero(self.roles.orthogonal_to[free_templates].any(axis=0))
        nuisance = [other for other in orthogonal if other not in {*free_templates, *fixed}]
        amplitudes = [*free, *(Amplitude(int(template)) for template in nuisance)]

        # Only the templates that take part are touched, since a scan may have thousands.
        involved = sorted({amplitude.template for amplitude in amplitudes})
        selection = self._selection(amplitudes, involved)
        inverse = self._inverse_response(selection, involved)
        weights = np.zeros((len(free), *self.response.shape[:2]))
        weights[:, involved] = np.tensordot(inverse[: len(free)], selection, 1)

        is_wholly_free = np.all(selection.sum(axis=0) > 0, axis=1)
        frees_lensing = np.any(self.roles.is_all_lensing[involved] & is_wholly_free)
        return Estimator(
            weights=weights,
            lensing_signal=np.where(self.roles.is_lensing[free_templates], 1.0, 0.0),
            frees_lensing=np.full(len(free), frees_lensing),
        )

    def mean_scores(self, amplitudes: Floats) -> Floats:
        """Return the mean scores (template, part) of a sky with these whole-template amplitudes."""
        return self.response.sum(axis=3) @ amplitudes

    def _selection(self, amplitudes: Sequence[Amplitude], involved: list[int]) -> Floats:
        """Return 1 for the parts in each amplitude, else 0; shape (amplitude, involved, part)."""
        position = {template: index for index, template in enumerate(involved)}
        selection = np.zeros((len(amplitudes), len(involved), self.response.shape[1]))
        for row, (template, part) in enumerate(amplitudes):
            selection[row, position[template], slice(None) if part is None else part] = 1
        return selection

    def _inverse_response(self, selection: Floats, involved: list[int]) -> Floats:
        """Invert the response of the selected sums of scores, with NaN rows where that fails."""
        sums = selection.reshape(len(selection), -1)

        def between_sums(matrix: Floats) -> Floats:
            block = matrix[involved][:, :, involved].reshape(sums.shape[1], -1)
            return sums @ block @ sums.T

        response = between_sums(self.response)
        if response.size == 1:
            return 1 / response if response.item() > 0 else np.full((1, 1), np.nan)
        if len(involved) == 1:  # the parts of one template cannot be combinations of each other
            return estimable_inverse(response)
        return marginal_inverse(response, between_sums(self.covariance))
