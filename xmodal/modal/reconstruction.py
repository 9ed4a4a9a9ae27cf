"""What β says with no template: the bispectrum itself, and a blind test of Gaussianity."""

from collections.abc import Mapping
from dataclasses import dataclass

import dask.array as da
import numpy as np
import xarray as xr
from dask.delayed import delayed
from scipy import special

from xmodal.core.basis import Basis
from xmodal.core.geometry import spin_ratio
from xmodal.core.linalg import GramSolver
from xmodal.core.modes import all_triplets
from xmodal.core.types import Floats, Ints, Parity, Spins, Triplet
from xmodal.modal.basis import lazy_basis
from xmodal.modal.bispectrum import bispectrum_array
from xmodal.modal.layout import Layout
from xmodal.modal.projection import whiten_beta
from xmodal.modal.spectra import fields_and_ranges
from xmodal.modal.variables import MODE_DIMS, Labelled, as_dataset, beta_of, described
from xmodal.theory.inspector import Form
from xmodal.theory.template import Support, Template


@dataclass(frozen=True)
class Expansion(Template):
    """A sum of modes: B = Σ h^{spins} T_abc u_a u_b u_c, with T by parity and spins."""

    basis: Basis
    sectors: Support
    tensors: Mapping[Parity, Mapping[Spins, Floats]]

    @property
    def support(self) -> Support:
        return self.sectors

    def block(self, triplet: Triplet, parity: Parity, ell1: Ints, ell2: Ints, ell3: Ints) -> Floats:
        ells, legs = (ell1, ell2, ell3), [self.basis.leg_field == x for x in triplet]
        total = np.zeros([len(ell) for ell in ells])
        for spins, tensor in self.tensors[parity].items():
            term = tensor[np.ix_(*legs)]
            if term.any():
                for own, ell in zip(legs, ells, strict=True):
                    term = np.tensordot(term, self.basis.filters[own][:, ell], (0, 0))
                total += term * spin_ratio(spins, *np.ix_(*ells))
        return total


def reconstruct(
    beta: xr.DataArray | Labelled, basis: Labelled, *, form: Form = "angle-averaged"
) -> xr.DataArray:
    """The estimated bispectrum Σ (τ⁻¹β) Q (the paper's section 5.3), over the sky fraction.

    Parameters
    ----------
    beta
        From `measure` or a store. The result is linear in it, so average over maps first.
    basis
        The basis that it was measured with.
    form
        `"angle-averaged"` for B, which is imaginary on odd triangles; `"reduced"` for the even b.

    Returns
    -------
    bispectrum
        In µK³ over (..., triplet, ell1, ell2, ell3). It is lazy: a slice computes only the chunks
        that it touches. Parities and triplets that the basis does not measure are zero.
    """
    basis = as_dataset(basis)
    layout, (fields, ranges) = Layout.of(basis), fields_and_ranges(basis)
    beta = layout.check(beta_of(beta), "beta")
    amplitudes = delayed(_amplitudes, pure=True)(
        layout, layout.unpad_matrix(basis["tau"]), beta.data, basis["sky_fraction"].data
    )
    plain, leading = lazy_basis(basis), beta.shape[:-3]
    arrays = [
        bispectrum_array(
            delayed(_expansion, pure=True)(layout, plain, amplitudes, index),
            fields, ranges, odd="odd" in layout.modes, form=form,
        )
        for index in np.ndindex(leading)
    ]  # fmt: skip
    if not leading:
        return arrays[0]
    data = da.stack([array.data for array in arrays]).reshape(*leading, *arrays[0].shape)
    coords = {dim: beta[dim] for dim in beta.dims[:-3] if dim in beta.coords}
    dims = (*beta.dims[:-3], *arrays[0].dims)
    return xr.DataArray(data, {**arrays[0].coords, **coords}, dims, "bispectrum", arrays[0].attrs)


def gaussianity(beta: xr.DataArray | Labelled, basis: Labelled) -> xr.Dataset:
    """Whitened mode amplitudes and their χ² = βᵀ (6τ)⁻¹ β: a test of Gaussianity with no template.

    β is cubic in the map, so χ² follows the χ² law only where each function spans many multipoles.
    For a basis that singles out the lowest ones, compare with simulations instead.

    Returns
    -------
    test
        `beta_whitened`, NaN where there is no independent mode; `chi2`, `chi2_dof` and
        `chi2_probability`. All are lazy.
    """
    basis = as_dataset(basis)
    layout = Layout.of(basis)
    beta = layout.check(beta_of(beta), "beta")
    tau = layout.unpad_matrix(basis["tau_observed"])
    task = delayed(whiten_padded, pure=True)(layout, tau, beta.data)
    return chi_squared(beta.copy(data=da.from_delayed(task, beta.shape, float)))


def whiten_padded(layout: Layout, tau: Mapping[Parity, Floats], beta: Floats) -> Floats:
    """`whiten_beta` over (..., parity, triplet, mode), with NaN as the padding."""
    flat = layout.unpad(np.asarray(beta))
    whitened = {p: whiten_beta(modes, tau[p], flat[p]) for p, modes in layout.modes.items()}
    return np.where(layout.coords["padding"].values, np.nan, layout.pad(whitened))


def chi_squared(whitened: xr.DataArray) -> xr.Dataset:
    """The dataset that `gaussianity` returns."""
    chi2, dof = (whitened**2).sum(MODE_DIMS), whitened.notnull().sum(MODE_DIMS)
    probability = xr.apply_ufunc(special.chdtrc, dof, chi2, dask="allowed")
    variables = {"chi2": chi2, "chi2_dof": dof, "chi2_probability": probability}
    return described(xr.Dataset({"beta_whitened": whitened, **variables}))


def _amplitudes(
    layout: Layout, tau: Mapping[Parity, Floats], beta: Floats, sky_fraction: Floats
) -> Floats:
    flat = layout.unpad(np.asarray(beta))
    solved = {parity: GramSolver(tau[parity]).solve(flat[parity]) for parity in layout.modes}
    return layout.pad(solved) / np.reshape(sky_fraction, (len(all_triplets(len(layout.fields))), 1))


def _expansion(
    layout: Layout, basis: Basis, amplitudes: Floats, index: tuple[int, ...]
) -> Expansion:
    flat = layout.unpad(amplitudes[index])
    tensors = {p: modes.symmetric_tensors(flat[p]) for p, modes in layout.modes.items()}
    return Expansion(basis, layout.sectors, tensors)
