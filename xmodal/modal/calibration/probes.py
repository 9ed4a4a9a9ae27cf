"""The few bispectra whose responses give those of a template's triplets, or of a whole scan."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from xmodal.core.types import Floats, Ints

# Of the information in a template, and in a part. What is left out is given the typical response.
_LEFT_OUT, _LEFT_OUT_OF_SCANS = (1e-6, 1e-6), (1e-3, 1e-2)
_ROUNDS_PER_PROBE = 2**16  # which keeps the skies of two probes apart


@dataclass(frozen=True)
class Probes:
    """Orthonormal mixtures of the parts of some templates.

    The first `wholes` span the templates, and the rest what is left of their parts. Each mixes all
    templates at random, so that every round of simulation informs every point of a scan.

    Parameters
    ----------
    sizes
        The amplitude of each part in each probe, shape (probe, template, part).
    coordinates
        The amplitude of each probe in each part, shape (template, part, probe).
    """

    sizes: Floats
    coordinates: Floats
    wholes: int

    @classmethod
    def spanning(cls, fisher: Floats) -> Self:
        """Those of templates with the `fisher` of Eq. (5.11), shape (template, part)²."""
        count, parts = fisher.shape[:2]
        gram, rng = fisher.reshape(count * parts, -1), np.random.default_rng(0)
        families = np.kron(np.eye(count), np.ones(parts)), np.eye(len(gram))
        limits = _LEFT_OUT if count == 1 else _LEFT_OUT_OF_SCANS
        sizes = np.zeros((0, len(gram)))
        for family, left_out in zip(families, limits, strict=True):
            norms = np.einsum("vi,vi->v", family @ gram, family)
            vectors = family[norms > 0] / np.sqrt(norms[norms > 0])[:, None]
            new = _leading(vectors - vectors @ (gram @ sizes.T) @ sizes, gram, left_out, rng)
            wholes, sizes = len(sizes), np.vstack([sizes, new])
        coordinates = (gram @ sizes.T).reshape(count, parts, -1)
        return cls(sizes.reshape(-1, count, parts), coordinates, wholes)

    @property
    def is_scan(self) -> bool:
        """Whether there are several templates."""
        return len(self.coordinates) > 1

    def pairs(self, probe: Ints, number: Ints) -> Ints:
        """The pair of skies on which each of these rounds of these probes is run.

        The probes of one template share theirs. A scan has few rounds of each, so they do not.
        """
        return probe * _ROUNDS_PER_PROBE * self.is_scan + number


def _leading(vectors: Floats, gram: Floats, left_out: float, rng: np.random.Generator) -> Floats:
    """Random mixtures of the fewest principal components that leave so little of each vector."""
    values, mixtures = np.linalg.eigh(vectors @ gram @ vectors.T)
    count = np.count_nonzero(np.cumsum(mixtures**2 * values, axis=1).max(axis=0) > left_out)
    values, mixtures = values[::-1][:count], mixtures[:, ::-1][:, :count]
    # A polar factor does not depend on which eigenvectors LAPACK picks, so a seed fixes the probes.
    left, _, right = np.linalg.svd(rng.normal(size=(count, len(vectors))) @ mixtures)
    return left @ right @ (mixtures / np.sqrt(values)).T @ vectors
