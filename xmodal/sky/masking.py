"""From maps to the multipoles of a cut sky: dipoles, masks, inpainting and the purifying of B."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from xmodal.core.alm import resize_alm
from xmodal.core.compiled.jit import kernel
from xmodal.core.cubic.known_answers import check_transforms
from xmodal.core.grids.grid import Grid
from xmodal.core.grids.resampling import regrade
from xmodal.core.sht.transform import HarmonicTransform, chebyshev_nodes, refine
from xmodal.core.types import DTYPES, POLARISATION, Bools, Complexes, Floats, Ints, Precision
from xmodal.errors import InputError
from xmodal.sky.dipole import remove_dipole
from xmodal.sky.inpaint import Inpainter, make_inpainter
from xmodal.sky.maps import field_of, scalar_fields

_KNOWN = 0.99  # inpainting trusts the pixels where the mask is this close to its maximum
_PURIFICATION_STEPS = 6
_PURIFICATION_FLOOR = 0.15  # E modes that the mask hides all but this share of are fitted in part
_PURIFICATION_MARGIN = 500  # E modes beyond lmax leak too


@dataclass(frozen=True, eq=False)
class Masking:
    """What is done to every map. Build it with `make_masking`.

    `masks` holds maps for the masked fields: uint8 if they are binary, or else float32. Equal
    masks are one array. All maps are on `grid`, but for the fields that have a `coarser` one, and
    with it an lmax of their own.
    """

    fields: tuple[str, ...]
    lmax: int
    grid: Grid
    masks: dict[str, Floats]
    inpainters: dict[str, Inpainter]
    purify_b: bool
    precision: Precision = "double"
    coarser: Mapping[str, tuple[Grid, int]] = dataclasses.field(default_factory=dict)

    def analyse(
        self, components: Mapping[str, Floats], *, threads: int = 1, overwrite: bool = False
    ) -> Complexes:
        """Coefficients (field, lm) of the maps, cleaned of monopole and dipole and masked.

        With `overwrite`, the work may be done in the maps themselves.
        """
        self.check_sizes(components)
        check_transforms(self.precision)
        rows: dict[str, Complexes] = {}
        for part in dict.fromkeys(self.parts.values()):
            rows |= part._analyse(components, threads, overwrite)
        return np.stack([resize_alm(rows[field], self.lmax) for field in self.fields])

    @cached_property
    def parts(self) -> dict[str, "Masking"]:
        """By field, the masking of all that share its grid."""
        if not self.coarser:
            return dict.fromkeys(self.fields, self)
        homes = {field: self.coarser.get(field, (self.grid, self.lmax)) for field in self.fields}
        parts: dict[str, Masking] = {}
        for grid, lmax in {own[0].pixels: own for own in homes.values()}.values():
            fields = tuple(field for field, own in homes.items() if own[0].pixels == grid.pixels)
            masks = {field: self.masks[field] for field in fields if field in self.masks}
            inpainters = {field: own for field, own in self.inpainters.items() if field in fields}
            part = Masking(fields, lmax, grid, masks, inpainters, self.purify_b, self.precision)
            parts |= dict.fromkeys(fields, part)
        return parts

    def on_finest(self, values: Floats) -> Floats:
        """A map of any field on `grid`, so that it can be multiplied by that of another."""
        return regrade(values, self.grid.nside) if self.coarser else values

    def _analyse(
        self, components: Mapping[str, Floats], threads: int, overwrite: bool
    ) -> dict[str, Complexes]:
        scalars = scalar_fields(components, self.fields)
        stokes = [field for field in self.fields if field not in scalars]
        rings = None if self.inpainters else self.open_rings
        transform = HarmonicTransform(self.grid, self.lmax, True, self.precision, threads, rings)
        rows, maps = {}, []
        if self.purify_b and "B" in stokes and "B" in self.masks:
            stokes.remove("B")
            rows["B"] = self._pure_b(components, transform)
        if stokes:
            maps = [self._observed(components, name, stokes[0], overwrite) for name in "QU"]
            self._hide(maps, stokes[0])
        for field in scalars:
            maps.append(self._observed(components, field, field, overwrite))
            remove_dipole(maps[-1], self.masks.get(field), self.grid)
            self._hide(maps[-1:], field)
        if maps:
            alm = replace(transform, is_polarised=bool(stokes)).analysis(maps)
            rows = dict(zip([*POLARISATION * bool(stokes), *scalars], alm, strict=True)) | rows
        return rows

    def observed_maps(
        self, components: Mapping[str, Floats], *, overwrite: bool = False
    ) -> dict[str, Floats]:
        """The maps that the fields need, with zeros where they are hidden."""
        self.check_sizes(components)
        check_transforms(self.precision)
        scalars = scalar_fields(components, self.fields)
        fields = {
            k: field for field in self.fields for k in ([field] if field in scalars else "QU")
        }
        return {k: self._observed(components, k, field, overwrite) for k, field in fields.items()}

    def check_sizes(self, components: Mapping[str, Floats]) -> None:
        """Refuse maps that are not on the grid."""
        for name, values in components.items():
            pixels = self.parts.get(field_of(name, self.fields), self).grid.pixels
            if values.shape != (pixels,):
                raise InputError(
                    f"the {name} map has {values.size} pixels, not the {pixels} of the other "
                    f"{name} maps; give them all at one resolution"
                )

    @cached_property
    def open_rings(self) -> Bools | None:
        """The rings of which some mask leaves a pixel, or None for all."""
        if self.coarser or len(self.masks) < len(self.fields):
            return None
        tops = [np.maximum.reduceat(mask, self.grid.start) for mask in self.masks.values()]
        rings = np.max(tops, axis=0) > 0
        return None if rings.all() else rings

    def _observed(
        self, components: Mapping[str, Floats], name: str, field: str, overwrite: bool
    ) -> Floats:
        """One map, with zeros where the mask of `field` is zero."""
        with np.errstate(over="ignore"):  # what does not fit is hidden, or is refused below
            values: Floats = np.require(components[name], DTYPES[self.precision], ["C", "W", "E"])
        if not overwrite and np.may_share_memory(values, components[name]):
            values = values.copy()
        if missing := _clear_hidden(values, self.masks.get(field)):
            raise InputError(
                f"the {name} map has {missing} unobserved or non-finite pixels that the mask of "
                f"{field} does not hide; give an experiment.mask that is zero there"
            )
        return values

    def _hide(self, maps: Sequence[Floats], field: str) -> None:
        """Turn a scalar map, or Q and U, into m·map, plus (max m − m)·fill if it is inpainted."""
        if field not in self.masks:
            return
        mask = self.masks[field]
        if field not in self.inpainters:
            for values in maps:
                values *= mask
            return
        if mask.dtype == np.uint8:
            return self.inpainters[field].fill(maps)
        top, tapered = self._tapers[field]
        kept = [values[tapered] * mask[tapered] for values in maps]
        self.inpainters[field].fill(maps)
        for values, own in zip(maps, kept, strict=True):
            _blend(values, mask, top, _KNOWN * top)
            values[tapered] += own

    @cached_property
    def _tapers(self) -> dict[str, tuple[np.floating, Ints]]:
        """Each mask's maximum, and the pixels that are inpainted although it is not zero."""
        tops = {field: mask.max() for field, mask in self.masks.items()}
        masks = ((field, self.masks[field], top) for field, top in tops.items())
        return {f: (top, np.flatnonzero((m > 0) & (m < _KNOWN * top))) for f, m, top in masks}

    def _pure_b(self, components: Mapping[str, Floats], transform: HarmonicTransform) -> Complexes:
        """B, from Q and U less the E modes that fit them best on the unmasked sky."""
        mask = self.masks["B"]
        resolved = 5 * (self.grid.highest_ell + 1) // 6
        lmax = max(self.lmax, min(self.lmax + _PURIFICATION_MARGIN, resolved))
        wider = replace(transform, lmax=lmax, rings=self.open_rings)

        def masked_e_modes(maps: Floats) -> Complexes:
            maps *= mask
            alm = wider.quadrature(maps)
            alm[1] = 0
            return alm

        top = float(mask.max())
        first, *nodes = chebyshev_nodes(
            _PURIFICATION_FLOOR * top, wider.eigenvalue_range()[1] * top, _PURIFICATION_STEPS
        )
        target = masked_e_modes(np.stack([self._observed(components, k, "B", False) for k in "QU"]))
        e_modes = target / first
        refine(e_modes, target, lambda alm: masked_e_modes(wider.synthesis(alm)), nodes)
        maps = wider.synthesis(e_modes)
        for name, values in zip("QU", maps, strict=True):
            np.subtract(self._observed(components, name, "B", False), values, out=values)
        self._hide(list(maps), "B")
        return transform.analysis(maps)[1]


def make_masking(
    fields: Sequence[str],
    lmax: int,
    grid: Grid,
    masks: Mapping[str, Floats],
    *,
    inpaint: bool = False,
    purify_b: bool = False,
    coarser: Mapping[str, tuple[Grid, int]] | None = None,
) -> Masking:
    """Prepare to analyse maps on `grid` up to `lmax`, or on a `coarser` one up to its own.

    `masks` holds maps in [0, 1] for the fields that are masked; E and B must have the same one.
    `inpaint` fills what they hide, and `purify_b` keeps E modes out of B.
    """
    prepared: dict[str, Floats] = {}
    inpainters: dict[str, Inpainter] = {}
    for field in filter(masks.__contains__, fields):
        mask, own = _compact(masks[field], field), (coarser or {}).get(field, (grid,))[0]
        twin = next((other for other, m in prepared.items() if np.array_equal(m, mask)), field)
        prepared[field] = prepared.get(twin, mask)
        if inpaint:
            holes = mask < _KNOWN * mask.max()
            inpainters[field] = inpainters.get(twin) or make_inpainter(holes, own)
    if "E" in fields and "B" in fields and prepared.get("E") is not prepared.get("B"):
        raise InputError(
            "experiment.mask: E and B come from the same Q and U maps; give both the same mask"
        )
    return Masking(tuple(fields), lmax, grid, prepared, inpainters, purify_b, coarser=coarser or {})


def _compact(mask: Floats, field: str) -> Floats:
    mask = np.asarray(mask, np.float32)
    if not mask.any():
        raise InputError(
            f"experiment.mask: the mask of {field} hides the whole sky at the resolution of the "
            "maps; it must be 1 where the sky is used and 0 where it is not"
        )
    return mask.astype(np.uint8) if ((mask == 0) | (mask == 1)).all() else mask


@kernel
def _clear_hidden(values: Floats, mask: Floats | None) -> int:
    """Set `values` to zero where the mask is, and count the others that are not finite."""
    missing = 0
    for pixel in range(len(values)):
        if mask is not None:
            values[pixel] = values[pixel] if mask[pixel] > 0 else 0
        missing += not np.isfinite(values[pixel])
    return missing


@kernel
def _blend(values: Floats, mask: Floats, top: np.floating, known: np.floating) -> None:
    """Multiply the known pixels by the mask, and the inpainted ones by what it lacks."""
    for pixel in range(len(values)):
        values[pixel] *= top - mask[pixel] if mask[pixel] < known else mask[pixel]
