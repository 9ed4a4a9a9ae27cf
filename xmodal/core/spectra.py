"""What the estimator knows of the Gaussian sky."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xmodal.core.covariance import Covariance
from xmodal.core.coverage import Coverage
from xmodal.core.types import Floats, Ranges


@dataclass(frozen=True)
class Spectra:
    """`signal` (ℓ, field, field) and the beam-deconvolved `noise` (ℓ, field), in µK²."""

    fields: tuple[str, ...]
    ranges: Ranges
    signal: Floats
    noise: Floats
    coverage: Coverage

    @cached_property
    def covariance(self) -> Covariance:
        """Signal plus noise: the C_ℓ of Eq. (2.2)."""
        total = self.signal + np.eye(len(self.fields)) * self.noise[:, None]
        return Covariance(self.fields, self.ranges, total)
