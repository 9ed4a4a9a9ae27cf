"""The CMB bispectrum of every product of three functions of k, expanded in the modes.

There are about a thousand products, too many to project one by one as templates are. Their reduced
bispectra are computed on a sample of triangles instead, and are fitted there, triplet by triplet.
One step with the exact τ then gives the joint projection. Sampling errs only on what the modes
miss, which is small, so that its effect on an amplitude is of second order.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from math import comb
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.interpolate import make_interp_spline

from xmodal.core.basis import Basis
from xmodal.core.expansion.gram import mode_gram
from xmodal.core.expansion.triangle_sample import sample_triangles
from xmodal.core.linalg import GramSolver
from xmodal.core.modes import PERMUTATIONS, Modes, sort_triplet
from xmodal.core.types import Arrays, Floats, Ints, Ranges, Triplet
from xmodal.modal.layout import Layout
from xmodal.theory.cosmology import Cosmology
from xmodal.theory.primordial.radial import every_multipole, radial_transform, radii
from xmodal.theory.primordial.scalar import separated_template
from xmodal.theory.primordial.separable import SeparableShape
from xmodal.theory.primordial.shape_basis import ShapeBasis
from xmodal.theory.primordial.tetrapyd import sorted_triples
from xmodal.theory.template import Template
from xmodal.theory.transfer import DEFAULT_RESOLUTION, SCALAR_FIELDS, Transfers, scalar_transfers

_TRIANGLES_PER_MODE = 12
_FEWEST_TRIANGLES = 4000
_INTEGRATED_AT_ONCE = 256  # triangles
_FITTED_AT_ONCE = 1024  # triangles
_DAMPING = 1e-3  # times γ, for the combinations of modes that the sample hardly sees


def shape_arrays(layout: Layout, basis: Basis, tau: Floats, cosmology: Cosmology) -> Arrays:
    """Expand every product of a `ShapeBasis` in the even modes, whose τ is `tau`.

    Returns
    -------
    arrays
        The checkpoint that `modal.likelihood` reads: the `ShapeBasis`, and three more arrays.
        "amplitudes" (product, mode) are as in `projection.Fit`. "fisher" is the F of these
        expansions, and "loss" that of what they miss; both have shape (product, product).
    """
    transfers = scalar_transfers(cosmology, basis.covariance.lmax)
    shapes = ShapeBasis.of(transfers)

    # Scalar perturbations give signal only in the triplets of T and E.
    field_rows = [row for row, name in enumerate(layout.fields) if name in SCALAR_FIELDS]
    triplets = tuple(itertools.combinations_with_replacement(field_rows, 3))
    scalar_modes = Modes("even", layout.sizes, triplets)
    even_modes = layout.modes["even"]
    indices = np.arange(len(even_modes))
    places = np.concatenate([indices[even_modes.slices[t]] for t in scalar_modes.triplets])
    tau = tau[np.ix_(places, places)]

    ells, weight = _choose_triangles(layout, basis, field_rows)
    fields = [layout.fields[row] for row in field_rows]
    exact = _reduced_bispectra(transfers, fields, shapes.legs, ells)
    sample = _TriangleSample(basis, scalar_modes, field_rows, ells, weight, exact)
    fitted = sample.fit_by_triplet()
    fitted += GramSolver(tau).solve(sample.residual_overlaps(fitted))

    amplitudes = np.zeros((len(fitted), len(even_modes)))
    amplitudes[:, places] = fitted
    return {
        **shapes.to_arrays(),
        "amplitudes": amplitudes,
        "fisher": fitted @ tau @ fitted.T / 6,
        "loss": sample.residual_gram(fitted) / 6,
    }


def template_of_shape(
    shapes: ShapeBasis,
    ranges: Ranges,
    coefficients: Floats,
    cosmology: Cosmology,
    fields: Sequence[str],
) -> Template:
    """Return the CMB template of the shape with these `coefficients` (product,), over any `ranges`.

    A higher lmax than that of `shapes` may bring higher wavenumbers, where the shape is zero.
    """
    leg_count = len(shapes.legs)
    core = (coefficients @ _symmetriser(leg_count)).reshape((leg_count,) * 3)
    spline = make_interp_spline(np.log(shapes.domain.k), shapes.legs, k=5, axis=1)

    def separate(transfers: Transfers) -> SeparableShape:
        is_covered = transfers.k <= shapes.domain.k[-1]
        return SeparableShape(np.where(is_covered, spline(np.log(transfers.k)), 0.0), core)

    return separated_template(separate, cosmology, fields, max(lmax for _, lmax in ranges))


def _choose_triangles(
    layout: Layout, basis: Basis, field_rows: Sequence[int]
) -> tuple[Ints, Floats]:
    """Return the multipoles (3, triangle) and the weights of enough triangles to fit the modes."""
    most_functions = max(layout.sizes[row] for row in field_rows)
    symmetric_mode_count = comb(most_functions + 2, 3)
    count = max(_TRIANGLES_PER_MODE * symmetric_mode_count, _FEWEST_TRIANGLES)
    lmins, lmaxs = zip(*(basis.covariance.ranges[row] for row in field_rows), strict=True)
    return sample_triangles(min(lmins), max(lmaxs), count)


def _reduced_bispectra(
    transfers: Transfers, fields: Sequence[str], legs: Floats, ells: Ints
) -> Floats:
    """Return b = ∫ r² dr R_a R_b R_c + 5 permutations, shape (triangle, X, Y, Z, product).

    The R are the radial functions of the `legs` (leg, k), and a product is a sorted triple
    (a, b, c) of those. X, Y and Z run over the `fields`, and `ells` has shape (3, triangle).
    """
    field_count = len(fields)
    leg_count = len(legs)
    grid = radii(transfers, DEFAULT_RESOLUTION, 0.0)
    # Each of the three factors carries a cube root of the quadrature weight.
    radial = radial_transform(transfers, fields, legs, grid) * np.cbrt(grid.weight)[:, None, None]
    radial = radial.transpose(3, 0, 2, 1)  # shape (node in ℓ, field, leg, r)
    at_nodes = radial.reshape(len(radial), -1)
    interpolation = every_multipole(np.eye(len(radial)), transfers.ell, transfers.lmax).T
    symmetriser = _symmetriser(leg_count)

    def radial_functions(ell: Ints) -> Floats:
        """Return R at these multipoles, shape (ℓ, field × leg, r)."""
        return (interpolation[ell] @ at_nodes).reshape(len(ell), field_count * leg_count, -1)

    shape = (field_count, field_count, field_count, symmetriser.shape[0])
    bispectra = np.empty((ells.shape[1], *shape))
    for start in range(0, len(bispectra), _INTEGRATED_AT_ONCE):
        sides = map(radial_functions, ells[:, start : start + _INTEGRATED_AT_ONCE])
        for triangle, (first, second, third) in enumerate(zip(*sides, strict=True), start):
            integrals = (first[:, None] * second).reshape(-1, grid.r.size) @ third.T
            # From (X, a, Y, b, Z, c) to (a, b, c, X, Y, Z).
            integrals = integrals.reshape((field_count, leg_count) * 3).transpose(1, 3, 5, 0, 2, 4)
            by_product = symmetriser @ integrals.reshape(leg_count**3, -1)
            bispectra[triangle] = by_product.T.reshape(shape)
    return bispectra


def _symmetriser(leg_count: int) -> sparse.csr_array:
    """Return the matrix (product, leg³) that sums the six orderings of each sorted triple."""
    triples = sorted_triples(leg_count)
    columns = [
        np.ravel_multi_index(ordering, (leg_count,) * 3)
        for ordering in itertools.permutations(triples)
    ]
    rows = np.tile(np.arange(triples.shape[1]), len(columns))
    return sparse.csr_array((np.ones(rows.size), (rows, np.concatenate(columns))))


class _Ordering(NamedTuple):
    """Three fields in one order, by their `axes` in the sampled bispectra and as basis `fields`."""

    axes: Triplet
    fields: Triplet

    @property
    def triplet(self) -> Triplet:
        """The sorted fields."""
        return sort_triplet(self.fields)


@dataclass(frozen=True)
class _TriangleSample:
    """The bispectra of all products on a sample of triangles, and the `modes` to fit them with.

    Attributes
    ----------
    field_rows
        The fields of the bispectra, by their rows among those of the `basis`.
    ells, weight
        The multipoles of the triangles, shape (3, triangle), and the weight of each in a sum.
    exact
        The result of `_reduced_bispectra`, shape (triangle, X, Y, Z, product).
    """

    basis: Basis
    modes: Modes
    field_rows: Sequence[int]
    ells: Ints
    weight: Floats
    exact: Floats

    def fit_by_triplet(self) -> Floats:
        """Return amplitudes (product, mode) by least squares, with 1 / C^XX on each leg."""
        inverse = self.basis.covariance.diagonal_inverse
        grams = {}
        for triplet in self.modes.triplets:
            triplet_modes = Modes("even", self.modes.sizes, (triplet,))
            grams[triplet] = _DAMPING * mode_gram(self.basis.filters, inverse, triplet_modes)

        inverse_power = inverse.sum(axis=2)  # shape (ℓ, field)
        overlaps = np.zeros((self.exact.shape[-1], len(self.modes)))
        for chunk, ordering in itertools.product(self._chunks(), self._orderings()):
            sides = zip(self.ells[:, chunk], ordering.fields, strict=True)
            leg_weights = [inverse_power[ell, field] for ell, field in sides]
            root_weight = np.sqrt(self.weight[chunk] * np.prod(leg_weights, axis=0))[:, None]
            design = root_weight * self._mode_values(chunk, ordering)
            targets = root_weight * self.exact[chunk, *ordering.axes]
            grams[ordering.triplet] += design.T @ design
            overlaps[:, self.modes.slices[ordering.triplet]] += targets.T @ design

        amplitudes = np.zeros_like(overlaps)
        for triplet, span in self.modes.slices.items():
            amplitudes[:, span] = GramSolver(grams[triplet]).solve(overlaps[:, span])
        return amplitudes

    def residual_overlaps(self, amplitudes: Floats) -> Floats:
        """Return ⟨Q, B − its expansion⟩ for each product B and mode Q, shape (product, mode)."""
        overlaps = np.zeros_like(amplitudes)
        for chunk in self._chunks():
            weighted = self._apply_weights(chunk, self._residuals(chunk, amplitudes))
            for ordering in self._orderings():
                mode_values = self._mode_values(chunk, ordering)
                span = self.modes.slices[ordering.triplet]
                overlaps[:, span] += weighted[:, *ordering.axes].T @ mode_values
        return overlaps

    def residual_gram(self, amplitudes: Floats) -> Floats:
        """Return the inner products of what the expansions miss, shape (product, product)."""
        gram = np.zeros((len(amplitudes), len(amplitudes)))
        summed_axes = range(4)  # the triangle and the three fields
        for chunk in self._chunks():
            residuals = self._residuals(chunk, amplitudes)
            gram += np.tensordot(
                residuals, self._apply_weights(chunk, residuals), (summed_axes, summed_axes)
            )
        return gram

    def _chunks(self) -> Iterator[slice]:
        for start in range(0, len(self.weight), _FITTED_AT_ONCE):
            yield slice(start, start + _FITTED_AT_ONCE)

    def _orderings(self) -> Iterator[_Ordering]:
        rows = self.field_rows
        for i, j, k in itertools.product(range(len(rows)), repeat=3):
            yield _Ordering(axes=(i, j, k), fields=(rows[i], rows[j], rows[k]))

    def _mode_values(self, chunk: slice, ordering: _Ordering) -> Floats:
        """Return the reduced modes Q of one triplet in one ordering, shape (triangle, mode)."""
        triplet = ordering.triplet
        legs = self.modes.legs[self.modes.slices[triplet]].T
        first, second, third = (self.basis.filters.T[ell] for ell in self.ells[:, chunk])
        total = np.zeros((len(first), legs.shape[1]))
        for i, j, k in PERMUTATIONS:
            if (triplet[i], triplet[j], triplet[k]) == ordering.fields:
                total += first[:, legs[i]] * second[:, legs[j]] * third[:, legs[k]]
        return total / 6

    def _residuals(self, chunk: slice, amplitudes: Floats) -> Floats:
        """Return the bispectra less their expansions, shape (triangle, X, Y, Z, product)."""
        residuals = self.exact[chunk].astype(float)
        for ordering in self._orderings():
            span = self.modes.slices[ordering.triplet]
            expansion = self._mode_values(chunk, ordering) @ amplitudes[:, span].T
            residuals[:, *ordering.axes] -= expansion
        return residuals

    def _apply_weights(self, chunk: slice, values: Floats) -> Floats:
        """Weight `values` (triangle, X, Y, Z, product) by C⁻¹ on each leg, and by triangle."""
        inverse = self.basis.covariance.inverse[:, self.field_rows][:, :, self.field_rows]
        leg_weights = [inverse[ell] for ell in self.ells[:, chunk]]
        joint = np.einsum("t,txu,tyv,tzw->txyzuvw", self.weight[chunk], *leg_weights)
        size = len(self.field_rows) ** 3
        weighted = joint.reshape(-1, size, size) @ values.reshape(len(values), size, -1)
        return weighted.reshape(values.shape)
