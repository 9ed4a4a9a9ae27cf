"""The bispectrum that is added to a Gaussian sky to make it weakly non-Gaussian."""

import operator
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from xmodal.core.alm import mix_fields
from xmodal.core.cubic.gradient import bilinear_gradients, cubic_gradient
from xmodal.core.modes import all_triplets, parse_triplet, sort_triplet, triplet_labels
from xmodal.core.types import Complexes, Floats, Parity, Precision, Ranges
from xmodal.errors import InputError
from xmodal.modal.layout import Layout

Inject = Mapping[str, float | Mapping[str, float]]
"""The key `simulations.inject`: by template, one amplitude or an amplitude for each triplet."""

_GRADIENT_DIVISOR = 3 * 6  # the added term is a third of the gradient of B·āāā / 6


@dataclass(frozen=True)
class Injection:
    """A bispectrum for simulations, B = Σ amplitudes Q over the modes Q of `layout`.

    Attributes
    ----------
    filters
        The legs of the modes, shape (leg, ℓ).
    amplitudes
        By parity, shape (mode,); or for `bilinear_parts`, shape (bispectrum, mode).
    """

    layout: Layout
    filters: Floats
    amplitudes: Mapping[Parity, Floats]

    @property
    def ranges(self) -> Ranges:
        """The first and the last ℓ at which each field has a non-zero leg."""
        ranges = []
        for legs in np.split(self.filters, np.cumsum(self.layout.sizes)[:-1]):
            ell = np.flatnonzero(legs.any(axis=0))
            ranges.append((int(ell[0]), int(ell[-1])))
        return tuple(ranges)

    def non_gaussian_part(
        self, alm: Complexes, inverse: Floats, precision: Precision = "double", *, threads: int = 1
    ) -> Complexes:
        """Return what to add to Gaussian `alm` (map, field, lm) to give them this bispectrum.

        `inverse` is their inverse covariance C⁻¹, shape (ℓ, field, field). With ā = C⁻¹a, the
        result is a third of the gradient of the cubic form B·āāā / 6. That is Eq. (2.7) with the
        modes of Eqs. (3.27) and (4.20), but shared equally among the fields. It also adds power at
        second order in the amplitudes, and a bispectrum at third.
        """
        weighted = mix_fields(inverse, alm)
        added = np.zeros_like(alm)
        for parity, amplitudes in self.amplitudes.items():
            added += cubic_gradient(
                weighted,
                self.filters,
                self.layout.modes[parity],
                amplitudes / _GRADIENT_DIVISOR,
                precision=precision,
                threads=threads,
            )
        return added

    def bilinear_parts(
        self,
        pair: Complexes,
        inverse: Floats,
        *,
        seen: int | None = None,
        precision: Precision = "double",
    ) -> Complexes:
        """Return N(g, h) of a `pair` of skies for each bispectrum, shape (bispectrum, field, lm).

        N is the symmetric bilinear form for which N(a, a) is `non_gaussian_part`. `seen` is the
        band limit up to which the result will be measured, as in `bilinear_gradients`.
        """
        weighted = mix_fields(inverse, pair)
        by_parity = (
            bilinear_gradients(
                weighted,
                self.filters,
                self.layout.modes[parity],
                amplitudes / _GRADIENT_DIVISOR,
                seen=seen,
                precision=precision,
            )
            for parity, amplitudes in self.amplitudes.items()
        )
        return reduce(operator.iadd, by_parity)  # in place, since the terms are large


@dataclass(frozen=True)
class Injectable:
    """Templates that are expanded in the modes of `layout`, and so can be injected.

    Attributes
    ----------
    filters
        The legs of the modes, shape (leg, ℓ).
    alpha
        The coefficients of the expansions, shape (template, part, parity, triplet, mode).
    """

    layout: Layout
    filters: Floats
    alpha: Floats

    def injection(self, sizes: Floats) -> Injection:
        """Return the sum of the templates' parts with amplitudes `sizes` (..., template, part).

        It leaves out the triplets without signal, whose modes would only take time.
        """
        alpha_by_parity = self.layout.unpad(np.tensordot(sizes, self.alpha, 2))
        sectors = set()
        amplitudes = {}
        for parity, modes in self.layout.modes.items():
            all_amplitudes = alpha_by_parity[parity] * modes.multiplicity
            has_signal = np.zeros(len(modes), bool)
            for triplet, span in modes.slices.items():
                if all_amplitudes[..., span].any():
                    sectors.add((parity, triplet))
                    has_signal[span] = True
            if has_signal.any():
                amplitudes[parity] = all_amplitudes[..., has_signal]
        layout = Layout(self.layout.fields, self.layout.sizes, frozenset(sectors))
        return Injection(layout, self.filters, amplitudes)


def injected_amplitudes(inject: Inject, labels: Sequence[str], fields: tuple[str, ...]) -> Floats:
    """Return the amplitude that `inject` gives each part of each template, shape (template, part).

    `labels` are those of the templates. An unknown template or triplet, or an amplitude that is not
    finite, raises an `InputError`.
    """
    triplets = all_triplets(len(fields))
    amplitudes = np.zeros((len(labels), len(triplets)))
    for label, given in inject.items():
        if label not in labels:
            raise InputError(
                f"simulations.inject: '{label}' is not among the templates that can be injected "
                f"({', '.join(labels) or 'none'})"
            )
        row = labels.index(label)
        if not isinstance(given, Mapping):
            amplitudes[row] = given
            continue
        for name, amplitude in given.items():
            triplet = parse_triplet(fields, name)
            if triplet is None:
                raise InputError(
                    f"simulations.inject.{label}: '{name}' is not a triplet of the fields in use "
                    f"({', '.join(triplet_labels(fields))})"
                )
            amplitudes[row, triplets.index(sort_triplet(triplet))] = amplitude
    if not np.isfinite(amplitudes).all():
        raise InputError("simulations.inject: amplitudes must be finite")
    return amplitudes
