"""The tasks of the linear term, which read and write checkpoints."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from xmodal.core.types import Complexes, Parity
from xmodal.io.checkpoints import Checkpoints
from xmodal.modal.layout import Layout
from xmodal.modal.measurement import Meter, bands


@dataclass(frozen=True)
class LinearTerm:
    """The two passes over stored multipoles that make the linear term."""

    checkpoints: Checkpoints
    layout: Layout
    alm_stage: str
    pairs_stage: str
    linear_stage: str

    def sum_pairs(
        self, meter: Meter, items: Sequence[str], *, names: Sequence[str], batch: int
    ) -> None:
        """Save the sums over the simulations `items` on each of the named bands."""
        known = named_bands(meter.basis.covariance.lmax, self.layout)
        for name in names:
            batches = (self._alm(items[i : i + batch]) for i in range(0, len(items), batch))
            # The sums are a Monte-Carlo estimate, far less precise than single precision.
            pairs = meter.pair_sums(batches, *known[name]).astype(np.float32)
            self.checkpoints.save(self.pairs_stage, name, {"pairs": pairs})
            del pairs

    def linear_terms(self, meter: Meter, *, items: Sequence[str]) -> None:
        """Save the contraction of each of these skies with the sums on all bands."""
        pairs = (
            (parity, band, self.checkpoints.load(self.pairs_stage, name)["pairs"])
            for name, (parity, band) in named_bands(
                meter.basis.covariance.lmax, self.layout
            ).items()
        )
        summed = self.layout.pad(meter.linear(self._alm(items), pairs))
        for item, own in zip(items, summed, strict=True):
            self.checkpoints.save(self.linear_stage, item, {"beta": own})

    def _alm(self, items: Sequence[str]) -> Complexes:
        return np.stack([self.checkpoints.load(self.alm_stage, item)["alm"] for item in items])


def named_bands(lmax: int, layout: Layout) -> dict[str, tuple[Parity, int]]:
    """Each parity and band of rings, by the name of its checkpoint."""
    return {f"{parity}-{band}": (parity, band) for parity, band in bands(lmax, layout.modes)}
