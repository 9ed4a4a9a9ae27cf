"""The few bispectra whose responses give those of a template's triplets, or of a whole scan."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from xmodal.core.types import Arrays, Floats, Ints


class _Tolerance(NamedTuple):
    """The share of the information in a template, and in a part, that the probes may leave out.

    What they leave out is given the typical response.
    """

    template: float
    part: float


_TOLERANCE_OF_ONE_TEMPLATE = _Tolerance(template=1e-6, part=1e-6)
_TOLERANCE_OF_SCANS = _Tolerance(template=1e-3, part=1e-2)
_PAIRS_PER_PROBE = 2**16  # more than are ever used, so that two probes of a scan share no skies


@dataclass(frozen=True)
class Probes:
    """Mixtures of the parts of some templates, which are orthonormal under their Fisher matrix.

    The *template probes* come first, and span the templates as wholes. The *triplet probes* span
    what is then left of their parts. Each probe mixes all templates at random, so that every round
    of simulation informs every point of a scan.

    Attributes
    ----------
    amplitudes
        The amplitude of each part in each probe, shape (probe, template, part).
    coordinates
        The amplitude of each probe in each part, shape (template, part, probe).
    template_probe_count
        The number of template probes.
    """

    amplitudes: Floats
    coordinates: Floats
    template_probe_count: int

    @classmethod
    def spanning(cls, fisher: Floats) -> Self:
        """Find the probes of templates with the Fisher matrix `fisher`, Eq. (5.11).

        `fisher` has shape (template, part, template, part).
        """
        template_count, part_count = fisher.shape[:2]
        gram = fisher.reshape(template_count * part_count, -1)
        tolerance = _TOLERANCE_OF_ONE_TEMPLATE if template_count == 1 else _TOLERANCE_OF_SCANS
        rng = np.random.default_rng(0)

        no_probes = np.zeros((0, len(gram)))
        whole_templates = np.kron(np.eye(template_count), np.ones(part_count))
        single_parts = np.eye(len(gram))
        template_probes = _extend_span(no_probes, whole_templates, gram, tolerance.template, rng)
        all_probes = _extend_span(template_probes, single_parts, gram, tolerance.part, rng)
        return cls(
            amplitudes=all_probes.reshape(-1, template_count, part_count),
            coordinates=(gram @ all_probes.T).reshape(template_count, part_count, -1),
            template_probe_count=len(template_probes),
        )

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> Self:
        """Read the probes back from arrays that include those of `to_arrays`."""
        return cls(arrays["probe sizes"], arrays["probe coordinates"], int(arrays["probe wholes"]))

    def to_arrays(self) -> Arrays:
        """Return the arrays under which the probes are saved."""
        return {
            "probe sizes": self.amplitudes,
            "probe coordinates": self.coordinates,
            "probe wholes": np.asarray(self.template_probe_count),
        }

    @property
    def count(self) -> int:
        """The number of probes of both kinds."""
        return len(self.amplitudes)

    @property
    def is_scan(self) -> bool:
        """Whether there are several templates."""
        return len(self.coordinates) > 1

    def sky_pairs(self, probe: Ints, repetition: Ints) -> Ints:
        """Return the number of the pair of skies for each `repetition` (0, 1, …) of a `probe`.

        The probes of a single template share their skies. A scan has only a few rounds of each
        probe, so there every round has new skies.
        """
        if self.is_scan:
            return probe * _PAIRS_PER_PROBE + repetition
        return repetition


def _extend_span(
    probes: Floats, vectors: Floats, gram: Floats, tolerance: float, rng: np.random.Generator
) -> Floats:
    """Append rows to the orthonormal `probes` until they span the rows of `vectors`.

    The inner product is `gram`. Each vector may lose the share `tolerance` of its squared norm.
    """
    squared_norms = np.einsum("vi,vi->v", vectors @ gram, vectors)
    has_signal = squared_norms > 0
    unit_vectors = vectors[has_signal] / np.sqrt(squared_norms[has_signal])[:, None]
    residuals = unit_vectors - unit_vectors @ (gram @ probes.T) @ probes
    return np.vstack([probes, _mixed_principal_components(residuals, gram, tolerance, rng)])


def _mixed_principal_components(
    vectors: Floats, gram: Floats, tolerance: float, rng: np.random.Generator
) -> Floats:
    """Return random orthonormal mixtures of the leading principal components of `vectors`.

    The components are the fewest that leave a squared norm of at most `tolerance` of any vector.
    """
    eigenvalues, eigenvectors = np.linalg.eigh(vectors @ gram @ vectors.T)
    # The eigenvalues ascend, so this is what each vector loses as the smallest are dropped.
    losses = np.cumsum(eigenvectors**2 * eigenvalues, axis=1)
    count = np.count_nonzero(losses.max(axis=0) > tolerance)
    eigenvalues = eigenvalues[::-1][:count]
    eigenvectors = eigenvectors[:, ::-1][:, :count]
    # A polar factor does not depend on which eigenvectors LAPACK picks, so a seed fixes the probes.
    left, _, right = np.linalg.svd(rng.normal(size=(count, len(vectors))) @ eigenvectors)
    rotation = left @ right
    return rotation @ (eigenvectors / np.sqrt(eigenvalues)).T @ vectors
