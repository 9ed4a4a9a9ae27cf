"""From maps to the multipoles of a cut sky: dipoles, masks, inpainting and the purifying of B."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from xmodal.core.grid import Grid, regrade
from xmodal.core.jit import kernel
from xmodal.core.sht import HarmonicTransform, chebyshev_nodes, refine
from xmodal.core.types import DTYPES, POLARISATION, Bools, Complexes, Floats, Ints, Precision
from xmodal.errors import InputError
from xmodal.sky.dipole import remove_dipole
from xmodal.sky.inpaint import Inpainter, make_inpainter
from xmodal.sky.maps import scalar_fields

_RINGING = 1e-3  # a smoothed mask may stray this far from [0, 1]
_KNOWN = 0.99  # inpainting trusts the pixels where the mask is this close to its maximum
_PURIFICATION_STEPS = 6
_PURIFICATION_FLOOR = 0.15  # E modes that the mask hides all but this share of are fitted in part
_PURIFICATION_MARGIN = 500  # E modes beyond lmax leak too


@dataclass(frozen=True, eq=False)
class Masking:
    """What is done to every map. Build it with `make_masking`.

    `masks` holds maps on `grid` for the masked fields: uint8 if they are binary, or else float32.
    Equal masks are one array.
    """

    fields: tuple[str, ...]
    lmax: int
    grid: Grid
    masks: dict[str, Floats]
    inpainters: dict[str, Inpainter]
    purify_b: bool
    precision: Precision = "double"

    def analyse(
        self, components: Mapping[str, Floats], *, threads: int = 1, overwrite: bool = False
    ) -> Complexes:
        """Coefficients (field, lm) of the maps, cleaned of monopole and dipole and masked.

        With `overwrite`, the work may be done in the maps themselves.
        """
        self.check_sizes(components)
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
        return np.stack([rows[field] for field in self.fields])

    def observed_maps(
        self, components: Mapping[str, Floats], *, overwrite: bool = False
    ) -> dict[str, Floats]:
        """The maps that the fields need, with zeros where they are hidden."""
        self.check_sizes(components)
        scalars = scalar_fields(components, self.fields)
        fields = {
            k: field for field in self.fields for k in ([field] if field in scalars else "QU")
        }
        return {k: self._observed(components, k, field, overwrite) for k, field in fields.items()}

    def check_sizes(self, components: Mapping[str, Floats]) -> None:
        """Refuse maps that are not on the grid."""
        for name, values in components.items():
            if values.shape != (self.grid.pixels,):
                raise InputError(
                    f"the {name} map has {values.size} pixels, not the {self.grid.pixels} of the "
                    "others; give all maps at one resolution"
                )

    @cached_property
    def open_rings(self) -> Bools | None:
        """The rings of which some mask leaves a pixel, or None for all."""
        if len(self.masks) < len(self.fields):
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
        resolved = 5 * self.grid.nside // 2 or len(self.grid.theta) - 1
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
) -> Masking:
    """Prepare to analyse maps on `grid` up to `lmax`.

    `masks` holds maps in [0, 1], on HEALPix at any nside, for the fields that are masked; E and
    B must have the same one. `inpaint` fills what they hide, and `purify_b` keeps E modes out of B.
    """
    if (nside := grid.nside) and lmax >= 3 * nside:
        raise InputError(
            f"maps of nside {nside} resolve multipoles up to {3 * nside - 1}, not lmax = {lmax}; "
            "lower lmax or use finer maps"
        )
    prepared: dict[str, Floats] = {}
    for field in filter(masks.__contains__, fields):
        mask = _prepare_mask(masks[field], nside, field)
        prepared[field] = next((m for m in prepared.values() if np.array_equal(m, mask)), mask)
    if "E" in fields and "B" in fields and prepared.get("E") is not prepared.get("B"):
        raise InputError(
            "experiment.mask: E and B come from the same Q and U maps; give both the same mask"
        )
    distinct = {id(mask): mask for mask in prepared.values() if inpaint}
    built = {key: make_inpainter(m < _KNOWN * m.max(), grid) for key, m in distinct.items()}
    inpainters = {field: built[id(mask)] for field, mask in prepared.items() if inpaint}
    return Masking(tuple(fields), lmax, grid, prepared, inpainters, purify_b)


def _prepare_mask(mask: Floats, nside: int, field: str) -> Floats:
    """The mask at `nside`. A binary one keeps only the pixels that it leaves wholly open."""
    mask = np.asarray(mask, np.float32)
    if not (mask.min() >= -_RINGING and mask.max() <= 1 + _RINGING):
        raise InputError(
            f"experiment.mask: the mask of {field} runs from {mask.min():g} to {mask.max():g}; "
            "give finite values between 0 and 1"
        )
    mask = mask.clip(0, 1)
    regraded = regrade(mask, nside) if nside else mask
    if regraded.size < mask.size and ((mask == 0) | (mask == 1)).all():
        regraded = np.floor(regraded)
    if not regraded.any():
        raise InputError(
            f"experiment.mask: the mask of {field} hides the whole sky at nside {nside}; "
            "it must be 1 where the sky is used and 0 where it is not"
        )
    return regraded.astype(np.uint8) if ((regraded == 0) | (regraded == 1)).all() else regraded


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
