"""Pictures of a bispectrum over the triangle domain."""

import itertools
from typing import Any, cast, get_args

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import CenteredNorm
from matplotlib.ticker import ScalarFormatter

from xmodal.core.types import PARITIES, Floats, Form, Parity
from xmodal.errors import InputError
from xmodal.stages.reconstruct import reconstruct
from xmodal.stages.reconstruct import significance as smoothed
from xmodal.theory.user.tabulated import DIMS
from xmodal.view.plot.common import Choice, axes, choose, group, literal, select, set_title
from xmodal.view.plot.sampling import Sector, multipoles

_SLICE_POINTS, _VOLUME_POINTS = 256, 36  # along each axis, at most
_LEAST_RANGE = 4.0  # σ, so that noise looks pale


def bispectrum_slice(
    source: xr.DataTree | xr.DataArray,
    *,
    ell3: int | None = None,
    triplet: Choice | None = None,
    parity: Parity | None = None,
    spectra: xr.Dataset | xr.DataTree | None = None,
    map: Choice = 0,
    ax: Axes | None = None,
) -> Axes:
    """A bispectrum over (ℓ₁, ℓ₂) at one ℓ₃, by default the middle of its range.

    Parameters
    ----------
    source
        A store, for the reconstruction of a map; or an array from `load_templates`, from
        `reconstruct` or from elsewhere, over (triplet, ell1, ell2, ell3) with the attribute `form`.
    triplet, parity
        By default the first that a store measured; for an array, its first triplet and even parity.
    spectra
        From `load_spectra`, or a basis; a store brings its own. With them the colour is the signal
        to noise of one triangle, B / √(C₁C₂C₃). Without them, 1 / ℓ(ℓ+1) stands in for C.

    Examples
    --------
    >>> ax = xm.plot.bispectrum_slice(tree)
    >>> ax = xm.plot.bispectrum_slice(tree, triplet="TTE", ell3=10)
    """
    sector, chosen = _sector(source, triplet, parity, spectra, map)
    *ranges, (low, high) = sector.ranges()
    ell3 = (low + high) // 2 if ell3 is None else ell3
    if ell3 not in range(low, high + 1):
        raise InputError(f"ell3 must be a whole number from {low} to {high}, not {ell3!r}")
    ell1 = multipoles(ranges[0], _SLICE_POINTS, 0)
    ell2 = multipoles(ranges[1], _SLICE_POINTS, int(ell3) + PARITIES.index(sector.parity))
    values = sector.weighted([ell1, ell2, np.array([ell3], int)])[:, :, 0]
    colours, ax = _colours(sector, values), axes(ax)
    ax.pcolormesh(ell1, ell2, values.T, cmap=colours.cmap, norm=colours.norm, rasterized=True)
    ax.set(facecolor="0.8", xlabel=_leg(sector, 0), ylabel=_leg(sector, 1))
    _colour_bar(ax, sector, colours)
    set_title(ax, chosen, f"{_name(sector)}, $\\ell_3 = {int(ell3)}$")
    return ax


def bispectrum_3d(
    source: xr.DataTree | xr.DataArray,
    *,
    triplet: Choice | None = None,
    parity: Parity | None = None,
    spectra: xr.Dataset | xr.DataTree | None = None,
    map: Choice = 0,
    ax: Axes | None = None,
) -> Axes:
    """A bispectrum as a cloud over the triangle domain, transparent where it is small.

    The arguments are those of `bispectrum_slice`; `ax` must have `projection="3d"`.

    Examples
    --------
    >>> ax = xm.plot.bispectrum_3d(tree, triplet="TTE")
    >>> ax.view_init(elev=30, azim=45)
    """
    if ax is not None and ax.name != "3d":
        raise InputError('ax must be three-dimensional: make it with projection="3d"')
    sector, chosen = _sector(source, triplet, parity, spectra, map)
    ranges, remainders = sector.ranges(), (0, 0, PARITIES.index(sector.parity))
    ells = [multipoles(r, _VOLUME_POINTS, own) for r, own in zip(ranges, remainders, strict=True)]
    values = sector.weighted(ells)
    colours, space = _colours(sector, values), axes(ax, projection="3d")
    strength = (abs(np.nan_to_num(values)) / colours.norm.vmax).clip(max=1)
    visible = np.nonzero(strength > 0.15)
    points = [ell[index] for ell, index in zip(ells, visible, strict=True)]
    rgba = colours.to_rgba(values[visible], alpha=0.8 * strength[visible] ** 2)
    space.scatter(*points, c=rgba, s=22, lw=0, depthshade=False, rasterized=True)
    top = max(high for _, high in ranges)
    corners = top * np.array([[0, 0, 0], [1, 1, 0], [1, 0, 1], [0, 1, 1], [1, 1, 1]])
    for first, second in itertools.combinations(range(5), 2):
        if (first, second) != (0, 4):
            space.plot(*corners[[first, second]].T, color="0.3", lw=0.6)
    space.set(xlabel=_leg(sector, 0), ylabel=_leg(sector, 1), zlabel=_leg(sector, 2))
    space.set_box_aspect((1, 1, 1), zoom=0.9)
    space.view_init(elev=15, azim=-60)
    space.locator_params(nbins=4)
    space.tick_params(labelsize="small")
    space.zaxis.labelpad = 8
    space.grid(False)
    _colour_bar(space, sector, colours, shrink=0.7, pad=0.1)
    set_title(space, chosen, _name(sector))
    return space


def significance(
    tree: xr.DataTree,
    *,
    ell3: int | None = None,
    width: float | None = None,
    triplet: Choice | None = None,
    parity: Parity | None = None,
    map: Choice = 0,
    ax: Axes | None = None,
) -> Axes:
    """A map's smoothed reconstruction in units of its error, over (ℓ₁, ℓ₂) at one ℓ₃.

    By default ℓ₃ is that of the highest peak. `width` is as in `xmodal.significance`, and the
    rest as in `bispectrum_slice`.

    Examples
    --------
    >>> ax = xm.plot.significance(tree)
    >>> ax = xm.plot.significance(tree, triplet="TTE", ell3=10, width=3)
    """
    group(tree, "data", "beta", "data")
    sector, chosen = _sector(tree, triplet, parity, None, map)
    basis = tree["basis"].to_dataset().chunk(parity=1, triplet=1, triplet2=1)
    found = smoothed(chosen["beta"], basis, width=width)
    values = found.sel(parity=sector.parity, triplet=sector.triplet).compute()
    low, high = sector.ranges()[2]
    if ell3 is None:
        ell3 = int(abs(values).fillna(0).max(["ell1", "ell2"]).idxmax())
    elif not low <= ell3 <= high:
        raise InputError(f"ell3 must be from {low} to {high}, not {ell3!r}")
    shown, ax = values.sel(ell3=ell3, method="nearest"), axes(ax)
    colours = CenteredNorm(halfrange=max(float(abs(shown).fillna(0).max()), _LEAST_RANGE))
    cells = shown["ell1"], shown["ell2"], shown.values.T
    mesh = ax.pcolormesh(*cells, cmap="RdBu_r", norm=colours, rasterized=True)
    ax.set(facecolor="0.8", xlabel=_leg(sector, 0), ylabel=_leg(sector, 1))
    ax.figure.colorbar(mesh, ax=ax, label=f"signal to noise in windows of ± {found.width:.3g}")
    set_title(ax, chosen, f"{_name(sector)}, $\\ell_3 \\approx {int(shown['ell3'])}$")
    return ax


def _sector(
    source: Any, triplet: Choice | None, parity: Parity | None, spectra: Any, map: Choice
) -> tuple[Sector, xr.Dataset]:
    """What to show, and the coordinates that were chosen."""
    if parity not in (None, *PARITIES):
        raise InputError(f'parity must be "even" or "odd", not {parity!r}')
    spectra = spectra.to_dataset() if isinstance(spectra, xr.DataTree) else spectra
    if isinstance(source, xr.DataTree):
        chosen = select(group(source, "data", "beta", "data"), map=map)
        basis = source["basis"].to_dataset()
        array = reconstruct(chosen["beta"], basis.chunk(parity=1, triplet=1, triplet2=1))
        name = None if triplet is None else choose("triplet", array["triplet"].values, triplet)
        sectors = [entry.split(" ") for entry in basis.attrs["measured"]]
        if not (fitting := [s for s in sectors if parity in (None, s[0]) and name in (None, s[1])]):
            raise InputError(f"the store has measured only {', '.join(basis.attrs['measured'])}")
        spectra = basis if spectra is None else spectra
        return Sector(array, fitting[0][1], fitting[0][0], spectra), chosen
    if not isinstance(source, xr.DataArray):
        raise InputError(
            "expected a store or one bispectrum, such as load_templates(analysis)['local'], not a "
            f"{type(source).__name__}"
        )
    chosen = select(source.to_dataset(name="bispectrum"), map=map)
    array = chosen["bispectrum"]
    if set(array.dims) != set(DIMS) or not set(DIMS) <= set(array.coords):
        raise InputError(
            f"a bispectrum needs just the dimensions {DIMS}, with their coordinates, but this one "
            f"has {array.dims}; select or average over any others"
        )
    if array.attrs.get("form") not in get_args(Form):
        raise InputError('a bispectrum needs the attribute form: "angle-averaged" or "reduced"')
    if parity == "odd" and array.dtype.kind != "c":
        raise InputError("this bispectrum is real, so it has no odd part")
    name = choose("triplet", array["triplet"].values, triplet or 0)
    return Sector(array, name, cast(Parity, parity or "even"), spectra), chosen


def _colours(sector: Sector, values: Floats) -> Any:
    sizes = abs(values[np.isfinite(values)])
    if not sizes.size:
        raise InputError(f"{sector.triplet} has no {sector.parity} triangles to show there")
    if not sizes.any():
        raise InputError(
            f"the {sector.parity} part of {sector.triplet} is zero there; choose another triplet "
            "or parity"
        )
    # A few squeezed triangles would otherwise take the whole scale.
    limit = float(np.quantile(sizes[sizes > 0], 0.98))
    return ScalarMappable(CenteredNorm(halfrange=limit), "RdBu_r")


def _colour_bar(ax: Any, sector: Sector, colours: Any, **placing: float) -> None:
    part = "B" if sector.parity == "even" else r"\mathrm{Im}\,B"
    scaled = rf"${part}\,\prod\sqrt{{\ell(\ell+1)}}$ [$\mu$K$^3$]"
    label = scaled if sector.spectra is None else rf"${part} / \sqrt{{C_1 C_2 C_3}}$"
    numbers = ScalarFormatter(useMathText=True)
    numbers.set_powerlimits((-2, 4))
    bar = ax.figure.colorbar(colours, ax=ax, label=label, extend="both", format=numbers, **placing)
    bar.ax.yaxis.set_offset_position("left")


def _leg(sector: Sector, index: int) -> str:
    return rf"$\ell_{index + 1}$, {literal(sector.legs[index])}"


def _name(sector: Sector) -> str:
    return f"{literal(sector.triplet)} {sector.parity}"
