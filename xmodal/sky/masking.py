"""From maps to the multipoles of a cut sky: dipoles, masks, inpainting and the purifying of B."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from xmodal.core.grid import Grid, regrade
from xmodal.core.jit import kernel
from xmodal.core.sht import HarmonicTransform, chebyshev_nodes, refine
from xmodal.core.types import POLARISATION, Complexes, Floats
from xmodal.errors import InputError
from xmodal.sky.inpaint import Field, Inpainter, make_inpainter
from xmodal.sky.maps import scalar_fields

_RINGING = 1e-3  # a smoothed mask may stray this far from [0, 1]
_KNOWN = 0.99  # inpainting trusts the pixels where the mask is this close to its maximum
_PURIFICATION_STEPS = 6
_PURIFICATION_FLOOR = 0.15  # E modes that the mask hides all but this share of are fitted in part
_PURIFICATION_MARGIN = 500  # E modes beyond lmax leak too


@dataclass(frozen=True, eq=False)
class Masking:
    """What is done to every map. Build it with `make_masking`.

    `masks` holds float32 maps on `grid` for the masked fields; equal masks are one array.
    """

    fields: tuple[str, ...]
    lmax: int
    grid: Grid
    masks: dict[str, Floats]
    inpainters: dict[str, Inpainter]
    purify_b: bool

    def analyse(self, components: Mapping[str, Floats], *, threads: int = 1) -> Complexes:
        """Coefficients (field, lm) of the maps, cleaned of monopole and dipole and masked."""
        rows = {
            field: self._scalar_alm(components, field, threads)
            for field in scalar_fields(components, self.fields)
        }
        if rest := [field for field in self.fields if field not in rows]:
            rows |= self._stokes_alm(components, rest, threads)
        return np.stack([rows[field] for field in self.fields])

    def _scalar_alm(self, components: Mapping[str, Floats], field: str, threads: int) -> Complexes:
        values = np.zeros(self.grid.pixels)
        self._copy_observed(components, field, field, values)
        remove_dipole(values, self.masks.get(field), self.grid)
        self._hide(values, field)
        return HarmonicTransform(self.grid, self.lmax, 0, threads).analysis(values[None])[0]

    def _stokes_alm(
        self, components: Mapping[str, Floats], fields: Sequence[str], threads: int
    ) -> dict[str, Complexes]:
        pure = self.purify_b and "B" in fields and "B" in self.masks
        plain = [field for field in fields if not (pure and field == "B")]
        rows = {}
        if plain:
            alm = self._analyse_stokes(self._stokes(components, plain[0]), plain[0], threads)
            rows = {field: alm[POLARISATION.index(field)] for field in plain}
        if pure:
            values = self._stokes(components, "B")
            self._subtract_e_modes(values, threads)
            rows["B"] = self._analyse_stokes(values, "B", threads)[1]
        return rows

    def _stokes(self, components: Mapping[str, Floats], field: str) -> Complexes:
        """Q + iU, and zero where the mask of `field` is."""
        values = np.zeros(self.grid.pixels, np.complex128)
        self._copy_observed(components, "Q", field, values.real)
        self._copy_observed(components, "U", field, values.imag)
        return values

    def _analyse_stokes(self, values: Complexes, field: str, threads: int) -> Complexes:
        self._hide(values, field)
        return HarmonicTransform(self.grid, self.lmax, 2, threads).analysis(_as_pair(values))

    def _copy_observed(
        self, components: Mapping[str, Floats], name: str, field: str, out: Floats
    ) -> None:
        if components[name].shape != out.shape:
            raise InputError(
                f"the {name} map has {components[name].size} pixels, not the {out.size} of the "
                "others; give all maps at one resolution"
            )
        np.copyto(
            out, components[name], where=self.masks[field] > 0 if field in self.masks else True
        )
        if missing := np.count_nonzero(~np.isfinite(out)):
            raise InputError(
                f"the {name} map has {missing} unobserved or non-finite pixels that the mask of "
                f"{field} does not hide; give an experiment.mask that is zero there"
            )

    def _hide(self, values: Field, field: str) -> None:
        """Turn `values` into m·values, plus (max m − m)·fill if there is inpainting."""
        if field not in self.masks:
            return
        mask = self.masks[field]
        if field not in self.inpainters:
            values *= mask
            return
        inpainter = self.inpainters[field]
        tapered = inpainter.holes & (mask > 0)
        kept = values[tapered]
        kept *= mask[tapered]
        inpainter.fill(values)
        values *= np.subtract(mask.max(), mask, out=mask.copy(), where=inpainter.holes)
        values[tapered] = values[tapered] + kept

    def _subtract_e_modes(self, values: Complexes, threads: int) -> None:
        """Take from Q + iU the E modes that fit it best on the unmasked sky, before they leak."""
        mask = self.masks["B"]
        resolved = 5 * self.grid.nside // 2 or len(self.grid.theta) - 1
        lmax = max(self.lmax, min(self.lmax + _PURIFICATION_MARGIN, resolved))
        transform = HarmonicTransform(self.grid, lmax, 2, threads, e_only=True)

        def masked_round_trip(alm: Complexes) -> Complexes:
            maps = transform.synthesis(alm)
            maps *= mask
            return transform.quadrature(maps)

        top = float(mask.max())
        first, *nodes = chebyshev_nodes(
            _PURIFICATION_FLOOR * top, transform.eigenvalue_range()[1] * top, _PURIFICATION_STEPS
        )
        target = transform.quadrature(_as_pair(values * mask))
        e_modes = target / first
        refine(e_modes, target, masked_round_trip, nodes)
        _as_pair(values)[:] -= transform.synthesis(e_modes)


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
    return regraded


def _as_pair(values: Complexes) -> Floats:
    """Q + iU seen as (component, pixel), without a copy."""
    return values.view(np.float64).reshape(-1, 2).T


def remove_dipole(values: Floats, weight: Floats | None, grid: Grid) -> None:
    """Subtract, in place, the weighted least-squares fit of 1, x, y and z from finite `values`."""
    uniform = np.broadcast_to(np.float32(1), values.shape)
    normal = _normal_equations(values, uniform if weight is None else weight, grid)
    _subtract(values, np.linalg.lstsq(normal[:, :4], normal[:, 4])[0], grid)


@kernel
def _normal_equations(values: Floats, weight: Floats, grid: Grid) -> Floats:
    """Σ area weight f_i g_j for f = (1, x, y, z) and g = (1, x, y, z, value)."""
    normal = np.zeros((4, 5))
    for ring in range(grid.size.size):
        point, turn = _first_point(grid, ring)
        w = wx = wy = wxx = wxy = wyy = v = vx = vy = 0.0
        for pixel in range(grid.start[ring], grid.start[ring] + grid.size[ring]):
            x, y, m, value = point.real, point.imag, weight[pixel], weight[pixel] * values[pixel]
            w, wx, wy = w + m, wx + m * x, wy + m * y
            wxx, wxy, wyy = wxx + m * x * x, wxy + m * x * y, wyy + m * y * y
            v, vx, vy = v + value, vx + value * x, vy + value * y
            point *= turn
        z = math.cos(grid.theta[ring])
        normal += grid.area[ring] * np.array(
            (
                (w, wx, wy, z * w, v),
                (wx, wxx, wxy, z * wx, vx),
                (wy, wxy, wyy, z * wy, vy),
                (z * w, z * wx, z * wy, z * z * w, z * v),
            )
        )
    return normal


@kernel
def _subtract(values: Floats, fit: Floats, grid: Grid) -> None:
    for ring in range(grid.size.size):
        point, turn = _first_point(grid, ring)
        level = fit[0] + fit[3] * math.cos(grid.theta[ring])
        for pixel in range(grid.start[ring], grid.start[ring] + grid.size[ring]):
            values[pixel] -= level + fit[1] * point.real + fit[2] * point.imag
            point *= turn


@kernel
def _first_point(grid: Grid, ring: int) -> tuple[complex, complex]:
    """x + iy of a ring's first pixel, and the factor that leads from each pixel to the next."""
    first = math.sin(grid.theta[ring]) * np.exp(1j * grid.phi0[ring])
    return first, np.exp(2j * math.pi / grid.size[ring])
