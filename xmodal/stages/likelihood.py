"""Any primordial shape, fitted to what a run has measured, with neither CAMB nor a map."""

import itertools
import os
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xmodal.core.linalg import GramSolver, marginal_inverse
from xmodal.core.types import Floats
from xmodal.errors import InputError, ResultWarning
from xmodal.io.catalog import suggestion
from xmodal.io.store.exported import read_exported, write_exported
from xmodal.io.store.hierarchy import Store
from xmodal.io.store.variables import described
from xmodal.theory.primordial.expansion import Bispectrum
from xmodal.theory.primordial.shape_basis import ShapeBasis
from xmodal.theory.primordial.shapes import shape_function

Shape = Callable[..., Any] | str

_LEAST_CORRELATION = 0.99
_LEAST_REMAINDER = 0.005  # of a shape's norm, once it is orthogonal to others
_FINENESS_OF_BINS = 6
_MOST_EDGES = 21


def likelihood(source: xr.DataTree | str | os.PathLike[str]) -> "Likelihood":
    """The likelihood of any scalar shape, from a run with `basis.kind = "primordial"`.

    Parameters
    ----------
    source
        What `run` returns, the path or URL of its store, or a file from `Likelihood.save`.

    Examples
    --------
    >>> sky = {"fields": {"T": {"lmax": 32}}, "theory": {"cosmology": "planck2018"}}
    >>> forecast = {**sky, "basis": {"kind": "primordial"}}
    >>> like = xm.likelihood(xm.run(forecast, "shapes.zarr", progress=False))
    >>> def mine(k1, k2, k3):
    ...     return 18 / 5 * (like.power(k1) * like.power(k2) * like.power(k3)) ** (2 / 3)
    >>> bool(like.fit(mine)["correlation"] > 0.999)
    True
    """
    if isinstance(source, str | os.PathLike):
        if os.fspath(source).partition("?")[0].endswith(".npz"):
            return Likelihood(read_exported(source))
        source = Store(source).open()
    if not isinstance(source, xr.DataTree) or "likelihood" not in source.children:
        raise InputError(
            'a likelihood needs the whole store of a run with basis.kind = "primordial", or a '
            ".npz file that was saved from one"
        )
    return Likelihood(source["likelihood"].to_dataset().compute())


class _Expanded(NamedTuple):
    """A shape's coefficients, and its correlation with what the basis makes of it.

    If nothing is left of it, they are zero.
    """

    coefficients: Floats
    correlation: float


class Likelihood:
    """What `likelihood` returns.

    A shape is a function `B(k1, k2, k3)` that gives B_ζ in Mpc⁶ for arrays of wavenumbers in 1/Mpc,
    or the name of a shape in the library. Further keyword arguments are its parameters.
    """

    def __init__(self, group: xr.Dataset) -> None:
        self._group = group
        self._arrays = {str(name): own.values for name, own in group.variables.items()}
        self._basis = ShapeBasis.from_arrays(self._arrays | group.attrs)

    def __repr__(self) -> str:
        maps = ", ".join(map(str, self._arrays.get("map", ()))) or "no map"
        return f"<xmodal likelihood of {maps}>"

    def power(self, k: Any) -> Any:
        """P(k) of ζ in Mpc³ for k in 1/Mpc, in the cosmology that the analysis assumed."""
        return self._basis.power(np.asarray(k))

    def fit(
        self, function: Shape, /, *, orthogonal_to: Sequence[Shape] = (), **parameters: Any
    ) -> xr.Dataset:
        """The amplitude of a shape in each map.

        Parameters
        ----------
        function
            The shape at fNL = 1.
        orthogonal_to
            Other shapes, whose best-fitting combination is first subtracted from it.

        Returns
        -------
        fit
            `fnl` over `map`, its error `sigma`, and the `correlation` of the shape with what the
            basis makes of it. Where the store has them, also the `lensing_bias`, and the
            simulations' `fnl_simulated` and `scatter`.

        Warns
        -----
        ResultWarning
            If the correlation is below 0.99.
        """
        coefficients, correlation = self._expand(function, parameters, orthogonal_to)
        response, variance = (self._form(name, coefficients) for name in ("response", "covariance"))
        if orthogonal_to and not coefficients.any():
            raise InputError("this shape is a combination of the others; nothing is left of it")
        if not response > 0:
            raise InputError("this shape leaves no signal in the multipoles that were measured")
        found = self._amplitudes(coefficients[None] / response).isel(shape=0, drop=True)
        found = found.assign(sigma=np.sqrt(variance) / response, correlation=correlation)
        return described(found)

    def loglike(
        self,
        function: Shape,
        /,
        *,
        fnl: float = 1.0,
        map: str | int = 0,
        orthogonal_to: Sequence[Shape] = (),
        **parameters: Any,
    ) -> float:
        """ln L of one map if its bispectrum is `fnl` times a shape, less that if it is Gaussian.

        With the estimate f and the error σ that `fit` gives, it is (f² − (f − fnl)²) / 2σ². So
        different shapes can be compared, as a sampler of their parameters needs. `map` is a label
        or a position, and the rest is as in `fit`.
        """
        scores, bispectrum = self._scores_of(map), self._bispectrum(function, parameters)
        if self._basis.is_zero(bispectrum):
            return 0.0
        coefficients, _ = self._expand(bispectrum, {}, orthogonal_to)
        response, variance = (self._form(name, coefficients) for name in ("response", "covariance"))
        mean = fnl * response
        return float(mean * (scores @ coefficients - mean / 2) / variance) if variance > 0 else 0.0

    def fit_bins(self, edges: Sequence[float] = (0, 0.1, 0.3, 0.5, 0.75, 1)) -> xr.Dataset:
        """The shape's amplitudes in bins of k₂/k₁ and k₃/k₁, where k₁ ≥ k₂ ≥ k₃, fitted together.

        In each bin the shape is taken to be (18/5) fNL (P₁P₂P₃)^(2/3), for triangles of any size.
        The basis rounds off the bins' edges, by as much as each one's `correlation` says, so an
        amplitude is an average of a smooth shape over about its bin.

        Parameters
        ----------
        edges
            Of the bins in both ratios, rising from 0 to 1. Bins without a triangle are left out.

        Returns
        -------
        fit
            As from `fit`, over `bin`, with the `covariance` between the bins. The coordinates
            `k2_low`, `k2_high`, `k3_low` and `k3_high` are their limits, as ratios to k₁.
        """
        cells, envelope = _cells(edges), shape_function("constant", {}, self.power)
        expanded = [self._fine.expand(partial(_in_cell, envelope, cell)) for cell in cells]
        coefficients, in_k = (np.array(own) for own in zip(*expanded, strict=True))
        response, covariance = (self._form(k, coefficients) for k in ("response", "covariance"))
        inverse = marginal_inverse(response, covariance)
        covariance = inverse @ covariance @ inverse.T
        found = self._amplitudes(inverse @ coefficients).rename(shape="bin")
        found["sigma"] = "bin", np.sqrt(covariance.diagonal())
        found["covariance"] = ("bin", "bin2"), covariance
        found["correlation"] = "bin", in_k * [self._held(own) for own in coefficients]
        names = "k2_low", "k2_high", "k3_low", "k3_high"
        limits = {name: ("bin", own) for name, own in zip(names, np.transpose(cells), strict=True)}
        return described(found.assign_coords(limits))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write all that the likelihood needs to one `.npz` file, which `likelihood` reads."""
        write_exported(self._group, path)

    @cached_property
    def _fine(self) -> ShapeBasis:
        return replace(self._basis, fineness=_FINENESS_OF_BINS)

    @cached_property
    def _scores(self) -> Floats:
        """Of the maps, less the lensing bias if the analysis subtracts it."""
        is_subtracted = self._group.attrs["lensing_bias"] == "subtract"
        return self._arrays["shape_scores"] - (
            self._arrays["lensing_scores"] if is_subtracted else 0
        )

    def _scores_of(self, choice: str | int) -> Floats:
        labels = list(map(str, self._arrays.get("map", ())))
        if not labels:
            raise InputError("this is the likelihood of a forecast, which has no map")
        if isinstance(choice, str) and choice in labels:
            return self._scores[labels.index(choice)]
        if isinstance(choice, str) or choice not in range(-len(labels), len(labels)):
            raise InputError(f"there is no map {choice!r}{suggestion(str(choice), labels)}")
        return self._scores[int(choice)]

    def _bispectrum(self, shape: Shape, parameters: dict[str, Any]) -> Bispectrum:
        if isinstance(shape, str):
            return shape_function(shape, parameters, self.power)
        if not callable(shape):
            raise InputError(f"a shape is a function of k1, k2 and k3, or a name, not {shape!r}")
        return partial(shape, **parameters)

    def _expand(
        self, shape: Shape, parameters: dict[str, Any], others: Sequence[Shape]
    ) -> _Expanded:
        coefficients, in_k = self._basis.expand(self._bispectrum(shape, parameters))
        whole = self._form("fisher", coefficients)
        missed = whole * (1 / max(in_k, 1e-9) ** 2 - 1)
        others = [others] if isinstance(others, str) or callable(others) else others
        if others:
            rows, theirs = zip(
                *(self._basis.expand(self._bispectrum(s, {})) for s in others), strict=True
            )
            basis = np.array(rows) / np.sqrt([[self._form("fisher", own)] for own in rows])
            overlaps = basis @ self._arrays["shape_fisher"]
            fit = GramSolver(overlaps @ basis.T, scale=1e5).solve(overlaps @ coefficients)
            coefficients = coefficients - fit @ basis
            missed += fit**2 @ (1 / np.clip(theirs, 1e-9, 1) ** 2 - 1)
            if self._form("fisher", coefficients) < _LEAST_REMAINDER**2 * whole:
                return _Expanded(0 * coefficients, 0.0)
        correlation = self._held(coefficients, missed)
        if correlation < _LEAST_CORRELATION:
            warnings.warn(  # without the number, so that a chain says it only once
                f"the basis holds this shape with a correlation below {_LEAST_CORRELATION}, so its "
                "amplitude may be biased and its error is not the best; it oscillates or has sharp "
                "features. Measure it as an entry of [templates].",
                ResultWarning,
                stacklevel=3,
            )
        return _Expanded(coefficients, correlation)

    def _held(self, coefficients: Floats, missed: float = 0.0) -> float:
        """The correlation in ℓ, given the information that the expansion in k has `missed`."""
        held, lost = (max(self._form(name, coefficients), 0) for name in ("fisher", "loss"))
        return float(np.sqrt(held / (held + lost + missed))) if held else 0.0

    def _form(self, name: str, coefficients: Floats) -> Any:
        return coefficients @ self._arrays[f"shape_{name}"] @ coefficients.T

    def _amplitudes(self, weights: Floats) -> xr.Dataset:
        """What these `weights` (shape, product) make of the scores."""
        arrays, found = self._arrays, xr.Dataset({"shape": ("shape", range(len(weights)))})
        if "map" in arrays:
            found["fnl"] = ("map", "shape"), self._scores @ weights.T
        if "lensing_scores" in arrays:
            found["lensing_bias"] = "shape", weights @ arrays["lensing_scores"]
        if "sim" in arrays:
            simulated = arrays["simulated_scores"] @ weights.T
            found["fnl_simulated"] = ("sim", "shape"), simulated
            if len(simulated) > 1:
                found["scatter"] = "shape", simulated.std(axis=0, ddof=1)
        coords = {name: arrays[name] for name in ("map", "sim") if name in arrays}
        return found.assign_coords(coords)


def _cells(edges: Sequence[float]) -> list[tuple[float, ...]]:
    """The limits of k₂/k₁ and k₃/k₁ of the bins that hold triangles."""
    values = np.asarray(edges)
    is_listed = values.ndim == 1 and values.dtype.kind in "iuf" and 2 <= values.size <= _MOST_EDGES
    if not (is_listed and values[0] == 0 and values[-1] == 1 and (np.diff(values) > 0).all()):
        raise InputError(f"edges: give up to {_MOST_EDGES} ratios that rise from 0 to 1")
    spans = itertools.combinations_with_replacement(itertools.pairwise(values.tolist()), 2)
    return [(*second, *third) for third, second in spans if second[1] + third[1] > 1 + 1e-9]


def _in_cell(envelope: Bispectrum, cell: tuple[float, ...], *sides: Floats) -> Floats:
    third, second, first = np.sort(sides, axis=0)
    ratios = second / first, third / first
    inside = [
        (low < x) & (x <= high) for x, low, high in zip(ratios, cell[::2], cell[1::2], strict=True)
    ]
    return envelope(*sides) * np.all(inside, axis=0)
