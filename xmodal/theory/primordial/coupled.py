"""Bispectra whose legs carry spin: smooth radial integrals, times exact couplings.

A shape that depends on the directions of its wavevectors gives terms

    B = h^{s₁s₂s₃} ∫ r² dr R^{s₁}_{ℓ₁} R^{s₂}_{ℓ₂} R^{s₃}_{ℓ₃}.

The coupling h is a polynomial in Λ = ℓ(ℓ+1), as in `coupling`, whose monomials cancel by a factor
of up to (ℓ_long / ℓ_short)² on squeezed triangles. It is therefore kept apart: only the radial
integral is interpolated and compressed, and the cancellation magnifies nothing but rounding errors.

The radial integrals are kept as `Factors` in which each `Leg` takes the place of a field.
"""

import itertools
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.polynomial.polynomial import polygrid2d, polyval3d

from xmodal.core.covariance import Covariance
from xmodal.core.modes import sort_triplet
from xmodal.core.types import Floats, Ints, Parity, Support, Triplet
from xmodal.theory.compression import FisherMetric, heron_root
from xmodal.theory.coupling import spin_norm
from xmodal.theory.primordial.separable import (
    Trial,
    alternate_nodes,
    full_and_half_sums,
    leading_span,
    leg_scale,
    radial_gram,
)
from xmodal.theory.template import Factors, Template, permutation_sign


class Leg(NamedTuple):
    """One kind of radial function: the index of its field, and the magnitude |s| of its spin."""

    field: int
    spin: int


class Term(NamedTuple):
    """One term of a coupled bispectrum: a radial integral over three legs, and their coupling.

    Attributes
    ----------
    legs
        Three indices into `Couplings.legs`, in increasing order.
    parity
        The parity of the triangles to which the term contributes.
    polynomial
        The coupling P, shape (4, 4, 4), whose entry [a, b, c] multiplies Λ₁ᵃ Λ₂ᵇ Λ₃ᶜ.
    """

    legs: Triplet
    parity: Parity
    polynomial: Floats


class PermutedTerm(NamedTuple):
    """A `Term` with its `legs` in some order, and its radial `core` and `polynomial` to match."""

    legs: Triplet
    core: Floats
    polynomial: Floats


class RadialFunctions(NamedTuple):
    """The radial functions R of one `Leg`, at a sparse set of multipoles.

    Attributes
    ----------
    ell
        The multipoles at which R is known.
    values
        R, shape (r, function of k, ell).
    interpolate
        Takes values of shape (..., node) and their multipoles, and returns values for ℓ = 0 … lmax.
    """

    ell: Ints
    values: Floats
    interpolate: Callable[[Floats, Ints], Floats]


@dataclass(frozen=True)
class Couplings:
    """The angular structure of a bispectrum whose legs carry spin.

    The reduced bispectrum b is the sum over `terms`, and over the six orders of each term's legs,
    of P ∫ r² dr Π R / N_s. Here P is the term's polynomial, and N_s is `coupling.spin_norm`.
    """

    legs: Sequence[Leg]
    terms: Sequence[Term]

    @property
    def support(self) -> Support:
        """The parities and sorted triplets of fields to which some term contributes."""
        return frozenset(
            (term.parity, sort_triplet(self._fields_of(term.legs))) for term in self.terms
        )

    def permuted_terms(
        self, integrals: Factors, triplet: Triplet, parity: Parity
    ) -> Iterator[PermutedTerm]:
        """Yield each term of this `parity`, in each order that gives its legs the fields `triplet`.

        The cores come from the radial `integrals`. The polynomial of an odd term includes the sign
        of the permutation.
        """
        for term in self.terms:
            if term.parity != parity:
                continue
            for order in itertools.permutations(range(3)):
                legs = (term.legs[order[0]], term.legs[order[1]], term.legs[order[2]])
                if self._fields_of(legs) != tuple(triplet):
                    continue
                sign = permutation_sign(np.array(order)) if parity == "odd" else 1
                core = integrals.cores[term.legs].transpose(order)
                yield PermutedTerm(legs, core, sign * term.polynomial.transpose(order))

    def leg_functions(self, integrals: Factors, leg: int, ell: Ints) -> Floats:
        """Return one leg's functions of ℓ in `integrals`, divided by N_s; shape (ell, rank)."""
        norm = spin_norm(self.legs[leg].spin, ell.clip(2))  # N_s may vanish below ℓ = 2
        return (integrals.functions[leg][:, ell] / norm).T

    def integrate(
        self, radial: Sequence[RadialFunctions], core: Floats, weight: Floats, spectra: Floats
    ) -> Trial:
        """Return the radial integral of each term, with the legs in the place of fields.

        Parameters
        ----------
        radial
            The radial functions of each of the `legs`.
        core
            The primordial shape, as coefficients of products of three functions of k.
        weight
            The weights r² dr of the radii.
        spectra
            C_ℓ of each field, shape (field, lmax + 1), which decides what is negligible.
        """
        coefficients = []
        functions = []
        coarse_functions = []
        for leg, (ell, values, interpolate) in zip(self.legs, radial, strict=True):
            # The last nodes may lie beyond lmax, where the spectrum ends.
            scale = leg_scale(ell, spectra[leg.field].take(ell, mode="clip"))
            span = leading_span(radial_gram(values * scale, weight))
            coefficients.append((values * scale) @ span.T)
            at_nodes = span / scale
            functions.append(interpolate(at_nodes, ell))
            kept = alternate_nodes(ell)
            coarse_functions.append(interpolate(at_nodes[:, kept], ell[kept]))

        full_cores = {}
        half_cores = {}
        for term in self.terms:
            full, half = full_and_half_sums(core, weight, coefficients, term.legs)
            full_cores[term.legs] = full
            half_cores[term.legs] = half
        return Trial(
            full=Factors(tuple(functions), full_cores),
            half_r=Factors(tuple(functions), half_cores),
            half_ell=Factors(tuple(coarse_functions), full_cores),
        )

    def _fields_of(self, legs: Triplet) -> Triplet:
        """Return the field of each of three legs."""
        first, second, third = (self.legs[leg].field for leg in legs)
        return first, second, third


class CoupledMetric(FisherMetric):
    """A Fisher metric that judges radial integrals by the bispectrum that they add up to.

    The terms of that sum may cancel, so the integrals cannot be judged one by one.
    """

    def __init__(self, couplings: Couplings, spectra: Floats) -> None:
        super().__init__(spectra)
        self._couplings = couplings
        self._sampled_couplings: dict[tuple[Parity, bytes], Floats] = {}

    def sample(self, factors: Factors) -> Floats:
        """Return the whitened bispectrum of the radial integrals `factors`, on `triangles`.

        The result has one row for each parity and triplet of the couplings' sorted `support`.
        """
        couplings = self._couplings
        all_ell = np.arange(self._spectra.shape[1])
        whitened = []
        for index, leg in enumerate(couplings.legs):
            functions = couplings.leg_functions(factors, index, all_ell)
            whitened.append(functions / np.sqrt(self._spectra[leg.field])[:, None])

        rows = np.zeros((len(couplings.support), self.triangles.shape[1]))
        for row, (parity, triplet) in zip(rows, sorted(couplings.support), strict=True):
            for legs, core, polynomial in couplings.permuted_terms(factors, triplet, parity):
                coupling = self._sample_coupling(parity, polynomial)
                row += coupling * self.evaluate(core, [whitened[leg] for leg in legs])
        return rows

    def _sample_coupling(self, parity: Parity, polynomial: Floats) -> Floats:
        """Return a term's `polynomial` on `triangles`, times its parity's weight. It is kept."""
        key = parity, polynomial.tobytes()
        if key not in self._sampled_couplings:
            sides = self.triangles
            lambda1, lambda2, lambda3 = sides * (sides + 1.0)
            # The triangles are weighted for the even G. The odd G is larger as the area is.
            weight = heron_root(sides) if parity == "odd" else 1.0
            self._sampled_couplings[key] = weight * polyval3d(lambda1, lambda2, lambda3, polynomial)
        return self._sampled_couplings[key]

    def error(self, sample: Floats, exact: Floats) -> float:
        """Return the largest ‖sample − exact‖ / ‖exact‖ over parities, triplets and windows in ℓ.

        The norms have a floor, since an odd triplet such as TTB vanishes where every ℓ is 2.
        """
        loss = self._squared_norms(sample - exact)
        norm = self._squared_norms(exact)
        floor = 1e-16 * norm.max(axis=0)
        return float(np.sqrt(np.max(loss / (norm + floor))))


@dataclass(frozen=True)
class CoupledTemplate(Template):
    """A template that consists of angular `couplings` and their radial `integrals`.

    It offers no `factors`: off the triangles they would be too large for quadrature to cancel.
    """

    couplings: Couplings
    integrals: Factors

    @property
    def support(self) -> Support:
        """The parities and sorted triplets in which the bispectrum may be non-zero."""
        return self.couplings.support

    def block(self, triplet: Triplet, parity: Parity, ell1: Ints, ell2: Ints, ell3: Ints) -> Floats:
        """Return the reduced bispectrum b on the grid ell1 × ell2 × ell3, for fields in any order.

        Terms are first summed over their first two legs, and gathered by their third leg and its
        power of Λ₃ = ℓ₃(ℓ₃+1). One large matrix product then brings in ℓ₃.
        """
        lambda1, lambda2, lambda3 = (ell * (ell + 1.0) for ell in (ell1, ell2, ell3))
        # By third leg and power of Λ₃: the coefficients of that leg's functions, (ℓ₁, ℓ₂, rank).
        coefficients: defaultdict[tuple[int, int], Floats | float] = defaultdict(float)
        for term in self.couplings.permuted_terms(self.integrals, triplet, parity):
            leg1, leg2, leg3 = term.legs
            with_ell1 = np.tensordot(self._leg_functions(leg1, ell1), term.core, 1)
            with_ell1_ell2 = self._leg_functions(leg2, ell2) @ with_ell1
            for power in np.flatnonzero(term.polynomial.any(axis=(0, 1))).tolist():
                coupling = polygrid2d(lambda1, lambda2, term.polynomial[..., power])
                coefficients[leg3, power] += coupling[..., None] * with_ell1_ell2

        third_functions = np.hstack(
            [
                self._leg_functions(leg3, ell3) * lambda3[:, None] ** power
                for leg3, power in coefficients
            ]
        )
        stacked = np.concatenate(list(coefficients.values()), axis=-1)
        values = stacked.reshape(-1, third_functions.shape[1]) @ third_functions.T
        return values.reshape(len(ell1), len(ell2), len(ell3))

    def directions(self, covariance: Covariance, index: int) -> Floats:
        """Return functions of ℓ that span the template along the field `index`, by importance.

        They combine the principal functions of each leg in that field, times each power of
        Λ = ℓ(ℓ+1) in its couplings, over `covariance.scale`. The shape is (function, ℓ in the
        field's range).
        """
        lmin, lmax = covariance.ranges[index]
        ell = np.arange(lmin, lmax + 1)
        groups: list[Floats] = [np.empty((0, ell.size))]
        for term, axis in itertools.product(self.couplings.terms, range(3)):
            leg = term.legs[axis]
            if self.couplings.legs[leg].field != index:
                continue
            other_axes = tuple(other for other in range(3) if other != axis)
            importance = np.linalg.norm(self.integrals.cores[term.legs], axis=other_axes)
            functions = importance[:, None] * self._leg_functions(leg, ell).T
            powers = np.flatnonzero(term.polynomial.any(axis=other_axes))
            if term.parity == "odd":  # odd modes divide their legs by √Λ or Λ
                powers = np.unique(powers[:, None] + [0, 0.5, 1])
            for power in powers:
                group = functions * (ell * (ell + 1.0)) ** power / covariance.scale[index, ell]
                groups.append(group / np.linalg.norm(group))

        # The longer the sides, the more the monomials cancel, and the finer the detail that counts.
        cancellation = max(1, lmax / 50)
        return np.linalg.qr(np.vstack(groups), mode="r") / len(groups) ** 0.5 * cancellation

    def _leg_functions(self, leg: int, ell: Ints) -> Floats:
        """Return one leg's functions of ℓ, divided by its spin norm N_s; shape (ell, rank)."""
        return self.couplings.leg_functions(self.integrals, leg, ell)
