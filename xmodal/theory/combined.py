"""A sum of templates."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from xmodal.core.covariance import Covariance
from xmodal.core.modes import sort_triplet
from xmodal.core.types import Floats, Ints, Parity, Support, Triplet
from xmodal.theory.template import Factors, SeparableTemplate, Template
from xmodal.theory.user.functions import SelectedTemplate


@dataclass(frozen=True)
class CombinedTemplate(Template):
    """The `terms` times their `amplitudes`. Its accuracy is taken to be that of the first."""

    amplitudes: Floats
    terms: Sequence[Template]

    @cached_property
    def support(self) -> Support:
        return frozenset().union(*(term.support for term in self.terms))

    def block(self, triplet: Triplet, parity: Parity, ell1: Ints, ell2: Ints, ell3: Ints) -> Floats:
        total = np.zeros((len(ell1), len(ell2), len(ell3)))
        for amplitude, term in zip(self.amplitudes, self.terms, strict=True):
            if (parity, sort_triplet(triplet)) in term.support:
                total += amplitude * term.block(triplet, parity, ell1, ell2, ell3)
        return total

    def tile_shape(self, lmax: int) -> tuple[int, int, int]:
        # A table can load only the tiles that it asks for.
        shapes = [term.tile_shape(lmax) for term in self.terms]
        return next((own for own in shapes if own != Template.tile_shape(self, lmax)), shapes[0])

    def for_spectra(self, covariance: Covariance) -> Template:
        return replace(self, terms=[term.for_spectra(covariance) for term in self.terms])

    def load(self, tile: tuple[range, range, range]) -> Template:
        return replace(self, terms=[SelectedTemplate(t.load(tile), t.support) for t in self.terms])

    def factors(self) -> Factors | None:
        return self._factors

    def directions(self, covariance: Covariance, index: int) -> Floats | None:
        if self._factors and all(parity == "even" for parity, _ in self.support):
            return SeparableTemplate({"even": self._factors}).directions(covariance, index)
        return None

    @property
    def accuracy(self) -> Mapping[str, float]:
        return self.terms[0].accuracy

    @cached_property
    def _factors(self) -> Factors | None:
        """Those of all terms side by side, if each that has an even part has them."""
        parts: list[tuple[float, Factors]] = []
        for amplitude, term in zip(self.amplitudes, self.terms, strict=True):
            if own := term.factors():
                parts.append((amplitude, own))
            elif any(parity == "even" for parity, _ in term.support):
                return None
        if not parts:
            return None
        functions = tuple(map(np.vstack, zip(*(own.functions for _, own in parts), strict=True)))
        starts, cores = np.zeros(len(functions), int), {}
        for amplitude, own in parts:
            stops = starts + list(map(len, own.functions))
            for triplet, core in own.cores.items():
                if triplet not in cores:
                    cores[triplet] = np.zeros([len(functions[x]) for x in triplet])
                cores[triplet][tuple(slice(starts[x], stops[x]) for x in triplet)] = (
                    amplitude * core
                )
            starts = stops
        return Factors(functions, dict(sorted(cores.items())), any(own.swells for _, own in parts))
