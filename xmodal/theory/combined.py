"""A linear combination of templates."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from xmodal.core.covariance import Covariance
from xmodal.core.modes import sort_triplet
from xmodal.core.types import Floats, Ints, Parity, Support, Triplet
from xmodal.theory.template import Factors, SeparableTemplate, Template, Tile
from xmodal.theory.user.functions import SelectedTemplate


@dataclass(frozen=True)
class CombinedTemplate(Template):
    """The template Σ_n amplitudes[n] × terms[n]."""

    amplitudes: Floats
    terms: Sequence[Template]

    @cached_property
    def support(self) -> Support:
        """The pairs (parity, sorted triplet) in which any term may be non-zero."""
        return frozenset().union(*(term.support for term in self.terms))

    def block(self, triplet: Triplet, parity: Parity, ell1: Ints, ell2: Ints, ell3: Ints) -> Floats:
        """Return the weighted sum of the terms' b on the grid ell1 × ell2 × ell3."""
        sector = parity, sort_triplet(triplet)
        total = np.zeros((len(ell1), len(ell2), len(ell3)))
        for amplitude, term in zip(self.amplitudes, self.terms, strict=True):
            if sector in term.support:
                total += amplitude * term.block(triplet, parity, ell1, ell2, ell3)
        return total

    def tile_shape(self, lmax: int) -> tuple[int, int, int]:
        """Return the tile shape of the first term that asks for another than the default.

        A tabulated term can load only tiles of the shape that it asks for.
        """
        default = super().tile_shape(lmax)
        for term in self.terms:
            shape = term.tile_shape(lmax)
            if shape != default:
                return shape
        return default

    def for_spectra(self, covariance: Covariance) -> Template:
        """Return the sum with the checks of each term made in terms of signal to noise."""
        return replace(self, terms=[term.for_spectra(covariance) for term in self.terms])

    def load(self, tile: Tile) -> Template:
        """Return the sum with each term ready to give blocks within `tile`."""
        # Loading drops a selection of parities and triplets, so each term's is applied again.
        loaded = [SelectedTemplate(term.load(tile), term.support) for term in self.terms]
        return replace(self, terms=loaded)

    def factors(self) -> Factors | None:
        """Return the even part in separable form, if that of every term is separable."""
        return self._factors

    def directions(self, covariance: Covariance, index: int) -> Floats | None:
        """Return functions that span the legs of a field, if the sum is separable and even."""
        if self._factors is None or any(parity == "odd" for parity, _ in self.support):
            return None
        return SeparableTemplate({"even": self._factors}).directions(covariance, index)

    @property
    def accuracy(self) -> Mapping[str, float]:
        """The figures of merit of the first term, which are taken to stand for the sum."""
        return self.terms[0].accuracy

    @cached_property
    def _factors(self) -> Factors | None:
        """The factors of the even part; None if there is none, or a term's is not separable."""
        amplitudes = []
        parts = []
        for amplitude, term in zip(self.amplitudes, self.terms, strict=True):
            factors = term.factors()
            if factors is not None:
                amplitudes.append(amplitude)
                parts.append(factors)
            elif any(parity == "even" for parity, _ in term.support):
                return None
        return _add_factors(amplitudes, parts) if parts else None


def _add_factors(amplitudes: Sequence[float], parts: Sequence[Factors]) -> Factors:
    """Return the factors of Σ_n amplitudes[n] × parts[n].

    For each field the functions of all parts are stacked, so each core is block diagonal, with one
    block for each part.
    """
    functions_by_field = zip(*(part.functions for part in parts), strict=True)
    functions = tuple(np.vstack(stack) for stack in functions_by_field)

    cores: dict[Triplet, Floats] = {}
    starts = np.zeros(len(functions), int)  # for each field, the first function of the next part
    for amplitude, part in zip(amplitudes, parts, strict=True):
        stops = starts + np.array([len(rows) for rows in part.functions])
        for triplet, core in part.cores.items():
            if triplet not in cores:
                cores[triplet] = np.zeros([len(functions[field]) for field in triplet])
            block = tuple(slice(starts[field], stops[field]) for field in triplet)
            cores[triplet][block] = amplitude * core
        starts = stops
    return Factors(functions, dict(sorted(cores.items())), any(part.swells for part in parts))
