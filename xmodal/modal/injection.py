"""The bispectrum that is added to a Gaussian sky."""

import operator
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from xmodal.core.alm import mix_fields
from xmodal.core.cubic.gradient import bilinear_gradients, cubic_gradient
from xmodal.core.modes import all_triplets, parse_triplet, sort_triplet, triplet_labels
from xmodal.core.types import Complexes, Floats, Parity, Precision, Ranges
from xmodal.errors import InputError
from xmodal.modal.layout import Layout

Inject = Mapping[str, float | Mapping[str, float]]


@dataclass(frozen=True)
class Injection:
    """A bispectrum for simulations: Σ amplitudes Q, by parity, over the modes of `layout`.

    `filters` are the legs of those modes, shape (leg, ℓ). For `bilinear_parts` the amplitudes have
    a first axis, of several bispectra.
    """

    layout: Layout
    filters: Floats
    amplitudes: Mapping[Parity, Floats]

    @property
    def ranges(self) -> Ranges:
        """The first and the last ℓ at which each field has a leg."""
        fields = np.split(self.filters, np.cumsum(self.layout.sizes)[:-1])
        present = (np.flatnonzero(legs.any(axis=0)) for legs in fields)
        return tuple((int(ell[0]), int(ell[-1])) for ell in present)

    def non_gaussian_part(
        self, alm: Complexes, inverse: Floats, precision: Precision = "double", *, threads: int = 1
    ) -> Complexes:
        """What to add to Gaussian `alm` (map, field, lm), whose inverse covariance is `inverse`.

        With ā = C⁻¹a, it is a third of the gradient of the cubic form B·āāā / 6: Eq. (2.7) with
        the modes of Eqs. (3.27) and (4.20), but shared evenly among the fields. It also adds power
        at second order in the amplitudes, and a bispectrum at third.
        """
        weighted, added = mix_fields(inverse, alm), np.zeros_like(alm)
        for parity, amplitudes in self.amplitudes.items():
            form = self.filters, self.layout.modes[parity], amplitudes / 18
            added += cubic_gradient(weighted, *form, precision=precision, threads=threads)
        return added

    def bilinear_parts(self, pair: Complexes, inverse: Floats, **options: Any) -> Complexes:
        """N(g, h) for a `pair` of skies, where N(a, a) is `non_gaussian_part`; (bispectrum, …).

        The `options` are those of `bilinear_gradients`.
        """
        weighted, modes = mix_fields(inverse, pair), self.layout.modes
        parts = (
            bilinear_gradients(weighted, self.filters, modes[parity], own / 18, **options)
            for parity, own in self.amplitudes.items()
        )
        return reduce(operator.iadd, parts)


@dataclass(frozen=True)
class Injectable:
    """Templates expanded in the modes of `layout`, whose legs are `filters`.

    `alpha` has shape (template, part, parity, triplet, mode).
    """

    layout: Layout
    filters: Floats
    alpha: Floats

    def injection(self, sizes: Floats) -> Injection:
        """The sum of the parts with these amplitudes, shape (..., template, part)."""
        flat, modes = self.layout.unpad(np.tensordot(sizes, self.alpha, 2)), self.layout.modes
        amplitudes = {p: own * modes[p].multiplicity for p, own in flat.items() if own.any()}
        return Injection(self.layout, self.filters, amplitudes)


def injected_amplitudes(inject: Inject, labels: Sequence[str], fields: tuple[str, ...]) -> Floats:
    """The amplitude of each triplet's part of each template, shape (template, part)."""
    triplets = all_triplets(len(fields))
    sizes = np.zeros((len(labels), len(triplets)))
    for label, given in inject.items():
        if label not in labels:
            raise InputError(
                f"simulations.inject: '{label}' is not among the templates that can be injected "
                f"({', '.join(labels) or 'none'})"
            )
        if not isinstance(given, Mapping):
            sizes[labels.index(label)] = given
            continue
        for name, amplitude in given.items():
            if (triplet := parse_triplet(fields, name)) is None:
                raise InputError(
                    f"simulations.inject.{label}: '{name}' is not a triplet of the fields in use "
                    f"({', '.join(triplet_labels(fields))})"
                )
            sizes[labels.index(label), triplets.index(sort_triplet(triplet))] = amplitude
    if not np.isfinite(sizes).all():
        raise InputError("simulations.inject: amplitudes must be finite")
    return sizes
