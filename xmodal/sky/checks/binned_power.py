"""The power of one sky, binned by ℓ and m and across the sky: small enough to keep for each."""

from collections.abc import Sequence
from dataclasses import dataclass

import ducc0
import numpy as np

from xmodal.core.alm import alm_indices, band_edges, resize_alm
from xmodal.core.types import Complexes, Floats, Ints

AXIS_LMAX = 20  # the axes are 7° apart, which is too coarse for smaller scales
_AXES = ducc0.healpix.Healpix_Base(8, "RING")
_BLOCKS = 64  # in colatitude; the fine grid is summed in blocks before it is sorted into cells
_MODES_PER_CELL = 12
_MOST_OBSERVED_CELLS = 250


@dataclass(frozen=True, eq=False)
class FieldModel:
    """One field's `signal` and deconvolved mean `noise` in µK² from ℓ = 0, its range, and ⟨m²⟩."""

    name: str
    signal: Floats
    noise: Floats
    lmin: int
    lmax: int
    sky_fraction: float

    @property
    def ell(self) -> Ints:
        """The multipoles in use."""
        return np.arange(self.lmin, self.lmax + 1)

    @property
    def noise_share(self) -> Floats:
        """N_ℓ / (S_ℓ + N_ℓ) at `ell`."""
        return self.noise[self.ell] / (self.signal + self.noise)[self.ell]

    @property
    def weights(self) -> Floats:
        """The weight at `ell` of whitened power: the best for noise, else one for small scales."""
        weights = self.noise_share if self.noise_share.any() else (self.ell + 0.5) ** 2
        return weights / ((2 * self.ell + 1) @ weights)

    @property
    def modes(self) -> float:
        """The number of modes on the full sky that `weights` amounts to."""
        return float(1 / ((2 * self.ell + 1) @ self.weights**2))

    @property
    def m_limits(self) -> Ints:
        """1, 2, 4, … up to lmax / 2, and then one that takes in every m."""
        return np.append(2 ** np.arange(self.lmax.bit_length() - 1), self.lmax + 1)

    @property
    def cells(self) -> ducc0.healpix.Healpix_Base:
        """The coarse HEALPix pixels, 7° to 60° wide, in which the variance is measured."""
        most = min(self.modes / _MODES_PER_CELL, _MOST_OBSERVED_CELLS / self.sky_fraction)
        nside = max((n for n in (2, 4, 8) if 12 * n**2 <= most), default=1)
        return ducc0.healpix.Healpix_Base(nside, "RING")


def summarise(
    alm: Complexes, models: Sequence[FieldModel], *, threads: int = 1
) -> dict[str, Floats]:
    """Bin the power of a sky's masked, beam-deconvolved `alm` (field, lm), in µK.

    With the whitened u_ℓm = a_ℓm / √(⟨m²⟩ (S_ℓ + N_ℓ)), a field X gives three arrays without units:

    - `X_power` (band, m limit): the mean of |u_ℓm|² over |m| < limit, summed over the band's ℓ.
    - `X_axes` (axis): the same for |m| < 2 about each of 400 axes, summed over ℓ ≤ `AXIS_LMAX`.
    - `X_moments` (2, cell): ∫ x² and ∫ x⁴ over each cell, over 4π, of the small-scale map
      x = Σ √(4π weights_ℓ) u_ℓm Y_ℓm.
    """
    summary = {}
    for row, model in zip(alm, models, strict=True):
        scale = np.zeros(model.lmax + 1)
        scale[model.ell] = (model.sky_fraction * (model.signal + model.noise)[model.ell]) ** -0.5
        whitened = resize_alm(row, model.lmax) * scale[alm_indices(model.lmax)[0]]
        summary[f"{model.name}_power"] = _power(whitened, model)
        summary[f"{model.name}_axes"] = _power_about_axes(whitened)
        summary[f"{model.name}_moments"] = _moments(whitened, model, threads)
    return {name: values.astype(np.float32) for name, values in summary.items()}


def count_orders(model: FieldModel) -> Ints:
    """The number of m with |m| < limit, shape (ℓ in use, m limit)."""
    return 2 * np.minimum(model.ell[:, None] + 1, model.m_limits) - 1


def sum_bands(values: Floats, model: FieldModel) -> Floats:
    """Sum `values` (ℓ in use, ...) over each band."""
    return np.add.reduceat(values, band_edges(model.lmin, model.lmax)[:-1] - model.lmin)


def _power(whitened: Complexes, model: FieldModel) -> Floats:
    ell, m = alm_indices(model.lmax)
    power = np.abs(whitened) ** 2
    power[m > 0] *= 2
    stops = np.searchsorted(m, model.m_limits)
    sums = np.array([np.bincount(ell[:stop], power[:stop]) for stop in stops])
    return sum_bands(sums.T[model.ell] / count_orders(model), model)


def _power_about_axes(whitened: Complexes) -> Floats:
    """About an axis, m = 0 is the value there of a multipole's own map, and m = ±1 its gradient."""
    alm, ells = resize_alm(whitened, AXIS_LMAX), alm_indices(AXIS_LMAX)[0]
    northern = {name: values[: 2 * _AXES.nside()] for name, values in _AXES.sht_info().items()}
    options = {"lmax": AXIS_LMAX, **northern}
    terms = []
    for ell in range(1, AXIS_LMAX + 1):
        own = (alm * (ells == ell))[None]
        value = ducc0.sht.synthesis(alm=own, spin=0, **options)[0]
        gradient = ducc0.sht.synthesis(alm=own, spin=1, mode="GRAD_ONLY", **options)
        terms.append((value**2 + 2 * (gradient**2).sum(axis=0)) / (2 * ell + 1))
    return 4 * np.pi / 3 * np.sum(terms, axis=0)


def _moments(whitened: Complexes, model: FieldModel, threads: int) -> Floats:
    window = np.sqrt(4 * np.pi * np.pad(model.weights, (model.lmin, 0)))
    alm = (whitened * window[alm_indices(model.lmax)[0]]).astype(np.complex64)
    rings = _BLOCKS * ducc0.fft.good_size(model.lmax // _BLOCKS + 1)
    # E and B are mapped as scalars, which is local enough on small scales.
    values = ducc0.sht.synthesis_2d(
        alm=alm[None],
        spin=0,
        lmax=model.lmax,
        geometry="F1",
        ntheta=rings,
        nphi=2 * rings,
        nthreads=threads,
    ).reshape(rings, 2 * _BLOCKS, -1)
    area = np.sin(np.pi * (np.arange(rings) + 0.5) / rings)
    area /= 2 * rings * area.sum()
    centres = np.pi * (np.indices((_BLOCKS, 2 * _BLOCKS)).reshape(2, -1).T + 0.5) / _BLOCKS
    cells, moments = model.cells.ang2pix(centres), []
    for _ in range(2):
        values *= values
        by_ring = np.einsum("ijk->ij", values) * area[:, None]
        blocks = by_ring.reshape(_BLOCKS, -1, 2 * _BLOCKS).sum(axis=1)
        moments.append(np.bincount(cells, blocks.ravel()))
    return np.array(moments)
