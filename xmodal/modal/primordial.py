"""The CMB bispectrum of every product of three functions of k, expanded in the modes.

There are about a thousand products, too many to project one by one as templates are. Their reduced
bispectra are computed on a sample of triangles instead, and are fitted there, triplet by triplet.
One step with the exact τ then gives the joint projection. Sampling errs only on what the modes
miss, which is small, so that its effect on an amplitude is of second order.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from xmodal.core.basis import Basis
from xmodal.core.expansion.gram import mode_gram
from xmodal.core.expansion.triangle_sample import sample_triangles
from xmodal.core.linalg import GramSolver
from xmodal.core.modes import PERMUTATIONS, Modes, sort_triplet
from xmodal.core.types import Arrays, Floats, Ints, Triplet
from xmodal.modal.layout import Layout
from xmodal.theory.cosmology import Cosmology
from xmodal.theory.primordial.radial import every_multipole, radial_transform, radii
from xmodal.theory.primordial.shape_basis import ShapeBasis
from xmodal.theory.primordial.tetrapyd import sorted_triples
from xmodal.theory.transfer import DEFAULT_RESOLUTION, SCALAR_FIELDS, Transfers, scalar_transfers

_TRIANGLES_PER_MODE, _FEWEST_TRIANGLES = 12, 4000
_AT_ONCE = 256  # triangles
_DAMPING = 1e-3  # of γ, for the combinations of modes that the sample hardly sees


def shape_arrays(layout: Layout, basis: Basis, tau: Floats, cosmology: Cosmology) -> Arrays:
    """The arrays of a `ShapeBasis`, and what the even modes make of its products.

    "amplitudes" (product, mode) are those of `Fit`. "fisher" is the F of these expansions, and
    "loss" that of what they miss; both have shape (product, product).
    """
    transfers = scalar_transfers(cosmology, basis.covariance.lmax)
    shapes = ShapeBasis.of(transfers)
    rows = [x for x, name in enumerate(layout.fields) if name in SCALAR_FIELDS]
    every = layout.modes["even"]
    modes = Modes("even", layout.sizes, tuple(itertools.combinations_with_replacement(rows, 3)))
    places = np.concatenate([np.arange(len(every))[every.slices[own]] for own in modes.triplets])
    tau = tau[np.ix_(places, places)]

    largest = max(layout.sizes[x] for x in rows)
    count = max(
        _TRIANGLES_PER_MODE * largest * (largest + 1) * (largest + 2) // 6, _FEWEST_TRIANGLES
    )
    lows, highs = zip(*(basis.covariance.ranges[x] for x in rows), strict=True)
    ells, weight = sample_triangles(min(lows), max(highs), count)
    exact = _bispectra(transfers, [layout.fields[x] for x in rows], shapes.legs, ells)
    sample = _Sample(basis, modes, rows, ells, weight, exact)
    found = sample.fit_by_triplet()
    found += GramSolver(tau).solve(sample.overlaps_of_rest(found))
    amplitudes = np.zeros((len(found), len(every)))
    amplitudes[:, places] = found
    matrices = {"fisher": found @ tau @ found.T / 6, "loss": sample.norms_of_rest(found) / 6}
    return {**shapes.to_arrays(), "amplitudes": amplitudes, **matrices}


def _bispectra(transfers: Transfers, fields: Sequence[str], legs: Floats, ells: Ints) -> Floats:
    """b = ∫ r² dr R_a R_b R_c + 5 permutations, shape (triangle, X, Y, Z, product)."""
    grid, count, size = radii(transfers, DEFAULT_RESOLUTION, 0.0), len(fields), len(legs)
    radial = radial_transform(transfers, fields, legs, grid) * np.cbrt(grid.weight)[:, None, None]
    radial = radial.transpose(3, 0, 2, 1)  # over ℓ, field, leg and r
    splines = every_multipole(np.eye(len(radial)), transfers.ell, transfers.lmax).T
    nodal, triples = radial.reshape(len(radial), -1), sorted_triples(size)
    places = [np.ravel_multi_index(own, (size,) * 3) for own in itertools.permutations(triples)]
    rows = np.tile(np.arange(triples.shape[1]), len(places))
    permuted = sparse.csr_array((np.ones(rows.size), (rows, np.concatenate(places))))
    found = np.empty((ells.shape[1], count, count, count, triples.shape[1]))
    for start in range(0, len(found), _AT_ONCE):
        sides = (splines[own[start : start + _AT_ONCE]] @ nodal for own in ells)
        functions = (own.reshape(len(own), count * size, -1) for own in sides)
        for own, first, second, third in zip(found[start:], *functions, strict=False):
            cube = (first[:, None] * second).reshape(-1, grid.r.size) @ third.T
            cube = cube.reshape((count, size) * 3).transpose(1, 3, 5, 0, 2, 4)
            own[:] = (permuted @ cube.reshape(size**3, -1)).T.reshape(own.shape)
    return found


@dataclass(frozen=True)
class _Sample:
    """The `exact` `_bispectra` in the fields `rows`, on triangles `ells` with their `weight`."""

    basis: Basis
    modes: Modes
    rows: Sequence[int]
    ells: Ints
    weight: Floats
    exact: Floats

    def fit_by_triplet(self) -> Floats:
        """Amplitudes (product, mode) by least squares with the weight 1 / C^XX."""
        inverse = self.basis.covariance.diagonal_inverse
        grams = {
            own: _DAMPING
            * mode_gram(self.basis.filters, inverse, Modes("even", self.modes.sizes, (own,)))
            for own in self.modes.triplets
        }
        found, inverse = np.zeros((self.exact.shape[-1], len(self.modes))), inverse.sum(axis=2)
        for chunk, (index, fields) in itertools.product(self._chunks(), self._orderings()):
            legs = (inverse[ell, x] for ell, x in zip(self.ells[:, chunk], fields, strict=True))
            root = np.sqrt(self.weight[chunk] * np.prod(list(legs), axis=0))[:, None]
            values, triplet = root * self._modes_on(chunk, fields), sort_triplet(fields)
            grams[triplet] += values.T @ values
            found[:, self.modes.slices[triplet]] += (root * self.exact[chunk, *index]).T @ values
        for triplet, span in self.modes.slices.items():
            found[:, span] = GramSolver(grams[triplet]).solve(found[:, span])
        return found

    def overlaps_of_rest(self, amplitudes: Floats) -> Floats:
        """⟨Q, B − its expansion⟩, shape (product, mode)."""
        found = np.zeros_like(amplitudes)
        for chunk in self._chunks():
            weighted = self._weighted(chunk, self._rest(chunk, amplitudes))
            for index, fields in self._orderings():
                span = self.modes.slices[sort_triplet(fields)]
                found[:, span] += weighted[:, *index].T @ self._modes_on(chunk, fields)
        return found

    def norms_of_rest(self, amplitudes: Floats) -> Floats:
        """The inner products between those residuals, shape (product, product)."""
        total = np.zeros((len(amplitudes),) * 2)
        for chunk in self._chunks():
            rest = self._rest(chunk, amplitudes)
            total += np.tensordot(rest, self._weighted(chunk, rest), (range(4), range(4)))
        return total

    def _chunks(self) -> Iterator[slice]:
        step = 4 * _AT_ONCE
        return (slice(start, start + step) for start in range(0, len(self.weight), step))

    def _orderings(self) -> list[tuple[Triplet, Triplet]]:
        indices = np.ndindex(self.exact.shape[1:4])
        return [((i, j, k), (self.rows[i], self.rows[j], self.rows[k])) for i, j, k in indices]

    def _modes_on(self, chunk: slice, fields: Triplet) -> Floats:
        """The reduced Q of one ordering of a triplet, shape (triangle, mode of that triplet)."""
        triplet = sort_triplet(fields)
        legs = self.modes.legs[self.modes.slices[triplet]].T
        first, second, third = (self.basis.filters.T[ell] for ell in self.ells[:, chunk])
        total = np.zeros((len(first), legs.shape[1]))
        for i, j, k in PERMUTATIONS:
            if (triplet[i], triplet[j], triplet[k]) == fields:
                total += first[:, legs[i]] * second[:, legs[j]] * third[:, legs[k]]
        return total / 6

    def _rest(self, chunk: slice, amplitudes: Floats) -> Floats:
        rest = self.exact[chunk].astype(float)
        for index, fields in self._orderings():
            span = self.modes.slices[sort_triplet(fields)]
            rest[:, *index] -= self._modes_on(chunk, fields) @ amplitudes[:, span].T
        return rest

    def _weighted(self, chunk: slice, values: Floats) -> Floats:
        """W W W `values`, times the weights of the triangles."""
        inverse = self.basis.covariance.inverse[:, self.rows][:, :, self.rows]
        legs = (inverse[ell] for ell in self.ells[:, chunk])
        joint = np.einsum("t,txu,tyv,tzw->txyzuvw", self.weight[chunk], *legs)
        count = len(self.rows) ** 3
        flat = joint.reshape(-1, count, count) @ values.reshape(len(values), count, -1)
        return flat.reshape(values.shape)
