"""Bispectra whose legs carry spin: smooth radial integrals, times exact couplings.

A shape that depends on the directions of its wavevectors gives terms

    B = h^{s₁s₂s₃} ∫ r² dr R^{s₁}_{ℓ₁} R^{s₂}_{ℓ₂} R^{s₃}_{ℓ₃}.

The coupling h is a polynomial in Λ = ℓ(ℓ+1), as in `coupling`, whose monomials cancel by a factor
of up to (ℓ_long / ℓ_short)² on squeezed triangles. It is therefore kept apart: only the radial
integral is interpolated and compressed, and the cancellation magnifies nothing but rounding errors.
"""

import itertools
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import numpy as np
from numpy.polynomial.polynomial import polygrid2d, polyval3d

from xmodal.core.covariance import Covariance
from xmodal.core.modes import sort_triplet
from xmodal.core.types import Floats, Ints, Parity, Support, Triplet
from xmodal.theory.compression import FisherMetric
from xmodal.theory.coupling import spin_norm
from xmodal.theory.primordial.separable import (
    Trial,
    leading_span,
    leg_scale,
    radial_gram,
    thinned,
    whole_and_half,
)
from xmodal.theory.template import Factors, Template, permutation_sign


class Leg(NamedTuple):
    """One kind of radial function: the index of its field, and |s|."""

    field: int
    spin: int


class Term(NamedTuple):
    """Three legs, by increasing index, and the polynomial P of their coupling, shape (4, 4, 4)."""

    legs: Triplet
    parity: Parity
    polynomial: Floats


class Radial(NamedTuple):
    """A leg's R, shape (r, function of k, ell), and the map from (ell, values) to every ℓ."""

    ell: Ints
    values: Floats
    interpolate: Callable[[Floats, Ints], Floats]


@dataclass(frozen=True)
class Couplings:
    """b is the sum over `terms`, and over the six orders of their legs, of P ∫ r² dr Π R / N_s."""

    legs: Sequence[Leg]
    terms: Sequence[Term]

    @property
    def support(self) -> Support:
        return frozenset(
            (term.parity, sort_triplet(self._fields(term.legs))) for term in self.terms
        )

    def arranged(
        self, integrals: Factors, triplet: Triplet, parity: Parity
    ) -> Iterator[tuple[Triplet, Floats, Floats]]:
        """The legs, core and polynomial of each term that has these fields, in their order."""
        for term, order in itertools.product(self.terms, itertools.permutations(range(3))):
            legs = cast(Triplet, tuple(term.legs[axis] for axis in order))
            if term.parity == parity and self._fields(legs) == tuple(triplet):
                sign = permutation_sign(np.array(order)) if parity == "odd" else 1
                core = integrals.cores[term.legs].transpose(order)
                yield legs, core, sign * term.polynomial.transpose(order)

    def reduced(self, integrals: Factors, leg: int, ell: Ints) -> Floats:
        """A leg's functions over N_s, shape (ell, rank)."""
        return (integrals.functions[leg][:, ell] / spin_norm(self.legs[leg].spin, ell.clip(2))).T

    def integrate(
        self, radial: Sequence[Radial], core: Floats, weight: Floats, spectra: Floats
    ) -> Trial:
        """The radial integral of each term, for a `core` over the functions of k.

        In the result the legs take the place of fields. `spectra` has shape (field, ℓ).
        """
        coefficients, functions, rough = [], [], []
        for leg, (ell, values, interpolate) in zip(self.legs, radial, strict=True):
            scale = leg_scale(ell, spectra[leg.field].take(ell, mode="clip"))
            span, kept = leading_span(radial_gram(values * scale, weight)), thinned(ell)
            coefficients.append((values * scale) @ span.T)
            functions.append(interpolate(span / scale, ell))
            rough.append(interpolate((span / scale)[:, kept], ell[kept]))
        whole, half = {}, {}
        for term in self.terms:
            whole[term.legs], half[term.legs] = whole_and_half(
                core, weight, coefficients, term.legs
            )
        halves = {"r": Factors(tuple(functions), half), "ell": Factors(tuple(rough), whole)}
        return Factors(tuple(functions), whole), halves

    def _fields(self, legs: Triplet) -> Triplet:
        return cast(Triplet, tuple(self.legs[leg].field for leg in legs))


class CoupledMetric(FisherMetric):
    """Judges radial integrals by the bispectrum that they add up to, in which terms may cancel."""

    def __init__(self, couplings: Couplings, spectra: Floats) -> None:
        super().__init__(spectra)
        self._couplings = couplings

    def sample(self, factors: Factors) -> Floats:
        couplings, ells = self._couplings, self.triangles
        every = np.arange(self._spectra.shape[1])
        whitened = [
            couplings.reduced(factors, index, every) / np.sqrt(self._spectra[leg.field])[:, None]
            for index, leg in enumerate(couplings.legs)
        ]
        first, second, third = ells * (ells + 1.0)
        perimeter = ells.sum(axis=0) + 1
        # The odd G exceeds the even one by twice the triangle's area.
        weight = {"even": 1.0, "odd": np.sqrt(perimeter * np.prod(perimeter - 2 * ells, axis=0))}
        rows = np.zeros((len(couplings.support), ells.shape[1]))
        for row, (parity, triplet) in zip(rows, sorted(couplings.support), strict=True):
            for legs, core, polynomial in couplings.arranged(factors, triplet, parity):
                coupling = weight[parity] * polyval3d(first, second, third, polynomial)
                row += coupling * self.evaluate(core, [whitened[leg] for leg in legs])
        return rows

    def error(self, sample: Floats, exact: Floats) -> float:
        """With a floor, since an odd triplet such as TTB vanishes where every multipole is 2."""
        loss, norm = (values**2 @ self._windows.T for values in (sample - exact, exact))
        return float(np.sqrt(np.max(loss / (norm + 1e-16 * norm.max(axis=0)))))


@dataclass(frozen=True)
class CoupledTemplate(Template):
    """A template of `couplings` and their radial `integrals`.

    It offers no factors: off the triangles they would be too vast for quadrature to cancel.
    """

    couplings: Couplings
    integrals: Factors

    @property
    def support(self) -> Support:
        return self.couplings.support

    def block(self, triplet: Triplet, parity: Parity, ell1: Ints, ell2: Ints, ell3: Ints) -> Floats:
        couplings, integrals = self.couplings, self.integrals
        first, second, third = (ell * (ell + 1.0) for ell in (ell1, ell2, ell3))
        # Terms are gathered by their last leg and its power of Λ, for one large matrix product.
        pairs: defaultdict[tuple[int, int], Any] = defaultdict(float)
        for (x, y, z), core, polynomial in couplings.arranged(integrals, triplet, parity):
            slabs = np.tensordot(couplings.reduced(integrals, x, ell1), core, 1)
            lines = couplings.reduced(integrals, y, ell2) @ slabs
            for power in np.flatnonzero(polynomial.any(axis=(0, 1))).tolist():
                pairs[z, power] += (
                    polygrid2d(first, second, polynomial[..., power])[..., None] * lines
                )
        last = np.hstack(
            [couplings.reduced(integrals, z, ell3) * third[:, None] ** power for z, power in pairs]
        )
        values = np.concatenate(list(pairs.values()), axis=-1).reshape(-1, last.shape[1]) @ last.T
        return values.reshape(len(ell1), len(ell2), len(ell3))

    def directions(self, covariance: Covariance, index: int) -> Floats:
        """Each leg's principal functions, times each power of Λ that its couplings hold."""
        low, high = covariance.ranges[index]
        ell = np.arange(low, high + 1)
        found: list[Floats] = [np.empty((0, ell.size))]
        for term, axis in itertools.product(self.couplings.terms, range(3)):
            if self.couplings.legs[leg := term.legs[axis]].field != index:
                continue
            others = tuple({0, 1, 2} - {axis})
            strength = np.linalg.norm(self.integrals.cores[term.legs], axis=others)
            rows = strength[:, None] * self.couplings.reduced(self.integrals, leg, ell).T
            powers = np.flatnonzero(term.polynomial.any(axis=others))
            if term.parity == "odd":  # odd modes divide their legs by √Λ or Λ
                powers = np.unique(powers[:, None] + [0, 0.5, 1])
            for power in powers:
                own = rows * (ell * (ell + 1.0)) ** power / covariance.scale[index, ell]
                found.append(own / np.linalg.norm(own))
        # The longer the sides, the more the monomials cancel, and the finer the detail that counts.
        return np.linalg.qr(np.vstack(found), mode="r") / len(found) ** 0.5 * max(1, high / 50)
