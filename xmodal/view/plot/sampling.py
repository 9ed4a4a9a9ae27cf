"""A bispectrum on a coarse grid of triangles, found without building its cube."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xmodal.core.expansion.geometry import geometric_weight
from xmodal.core.modes import parse_triplet
from xmodal.core.types import Floats, Ints, Parity
from xmodal.errors import InputError
from xmodal.stages.bispectra import template_of
from xmodal.stages.labels import fields_and_ranges
from xmodal.theory.template import Template
from xmodal.theory.user.functions import SelectedTemplate
from xmodal.theory.user.tabulated import DIMS, TabulatedTemplate


@dataclass(frozen=True)
class Sector:
    """One triplet and parity of a labelled bispectrum, with the spectra that weigh it, if any."""

    array: xr.DataArray
    triplet: str
    parity: Parity
    spectra: xr.Dataset | None

    @property
    def legs(self) -> list[str]:
        """The three fields."""
        return self.triplet.split("-") if "-" in self.triplet else list(self.triplet)

    def ranges(self) -> list[tuple[int, int]]:
        """(lmin, lmax) of each leg: where the array has values and the spectra are in use."""
        tables = [dict(zip(*own, strict=True))] if (own := self._own_ranges()) else []
        if self.spectra is not None:
            tables.append(dict(zip(*fields_and_ranges(self.spectra), strict=True)))
            if missing := set(self.legs) - set(tables[-1]):
                raise InputError(f"the spectra lack the field {min(missing)} of {self.triplet}")
        ranges = []
        for dim, field in zip(DIMS[1:], self.legs, strict=True):
            ell = self.array[dim].values
            if not ell.size or (np.diff(ell) != 1).any():
                raise InputError(
                    f"{dim} must hold consecutive multipoles; the plot thins them itself"
                )
            lows, highs = zip((ell[0], ell[-1]), *(t[field] for t in tables), strict=True)
            ranges.append((int(max(2, *lows)), int(min(highs))))
        return ranges

    def weighted(self, ells: list[Ints]) -> Floats:
        """B / √(C₁C₂C₃) on a grid, NaN off the triangles, without the 3j symbol's alternating sign.

        C is signal plus noise, or 1 / ℓ(ℓ+1) without spectra. B is divided by i on odd triangles.
        """
        geometry = geometric_weight(self.parity, *ells)
        template = self._template()
        reduced = self._read(ells, geometry) if template is None else self._evaluate(template, ells)
        first, second, third = np.ix_(*map(self._power, self.legs, ells))
        values = reduced * abs(geometry) / np.sqrt(first * second * third)
        return np.where(geometry != 0, values, np.nan)

    def _power(self, field: str, ell: Ints) -> Floats:
        if self.spectra is None:
            return 1 / (ell * (ell + 1.0))
        own = self.spectra[["signal", "noise"]].sel(field=field, field2=field, ell=ell)
        return (own["signal"] + own["noise"]).values

    def _own_ranges(self) -> tuple[tuple[str, ...], Any] | None:
        attrs = self.array.attrs
        if not {"fields", "lmin", "lmax"} <= set(attrs):
            return None
        fields, lmin, lmax = (np.atleast_1d(attrs[k]).tolist() for k in ("fields", "lmin", "lmax"))
        known = set(self.legs) <= set(fields)
        return (tuple(fields), tuple(zip(lmin, lmax, strict=True))) if known else None

    def _template(self) -> Template | None:
        """What an untouched array is computed from, unless that is itself a table."""
        own = self._own_ranges()
        if not (own and self.array.chunks and self.array.data.name.startswith("bispectrum-")):
            return None
        template = template_of(self.array, "bispectrum", *own).task.compute()
        whole = template.whole if isinstance(template, SelectedTemplate) else template
        return None if isinstance(whole, TabulatedTemplate) else template

    def _evaluate(self, template: Template, ells: list[Ints]) -> Floats:
        triplet: Any = parse_triplet(self.array.attrs["fields"], self.triplet)
        if (self.parity, triplet) not in template.support:
            return np.zeros(())
        return template.block(triplet, self.parity, *ells)

    def _read(self, ells: list[Ints], geometry: Floats) -> Floats:
        """B over the geometric weight, from those chunks alone that hold an ordered triangle."""
        inside = np.nonzero(geometry)
        points = np.array([ell[own] for ell, own in zip(ells, inside, strict=True)])
        sign = np.ones(points.shape[1])
        for pair in ([0, 1], [1, 2], [0, 1]):
            first, second = (self.array[DIMS[1 + leg]].values for leg in pair)
            if self.legs[pair[0]] == self.legs[pair[1]] and np.array_equal(first, second):
                sign = np.where(points[pair[0]] > points[pair[1]], -sign, sign)
                points[pair] = np.sort(points[pair], axis=0)
        where = {dim: xr.Variable("point", own) for dim, own in zip(DIMS[1:], points, strict=True)}
        values = self.array.sel(triplet=self.triplet).sel(where).values
        if not np.isfinite(values).all():
            raise InputError(
                "the bispectrum holds NaN; a store has only templates with save = true"
            )
        reduced = np.zeros(geometry.shape)
        reduced[inside] = values.real if self.parity == "even" else values.imag * sign
        if self.array.attrs["form"] != "reduced":
            reduced[inside] /= geometry[inside]
        return reduced


def multipoles(limits: tuple[int, int], count: int, remainder: int) -> Ints:
    """At most `count` evenly spaced multipoles within `limits`, all even or all odd."""
    low, high = limits
    first = low + (low - remainder) % 2
    return np.arange(first, high + 1, 2 * max(-(-(high + 1 - first) // (2 * count)), 1))
