"""CAMB's scalar and tensor transfer functions, on wavenumbers that can be integrated over."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.special import erfc, expit

from xmodal.core.types import CMB_FIELDS, Arrays, Floats, Ints
from xmodal.errors import InputError
from xmodal.storage.local_cache import cached
from xmodal.theory.cosmology import Cosmology, check_cosmology
from xmodal.theory.coupling import spin_norm

SCALAR_FIELDS = ("T", "E")
"""The fields that scalar perturbations reach."""

_REVISION = 2
_ELL_STEP = 50 / 3
_USUAL_HORIZON = 14_500.0  # Mpc; a little above Planck's
_DENSE = 60  # every multipole up to here is kept
_SMALLEST_K = 0.1  # in units of 1/horizon: where CAMB starts
_SPARE_NODES = 3  # beyond lmax, to keep the end of the spline away from it


@dataclass(frozen=True)
class Resolution:
    """Factors by which each grid is finer, or longer, than the one that xmodal chooses."""

    ell: float = 1.0
    k: float = 1.0
    k_max: float = 1.0
    r: float = 1.0
    r_max: float = 1.0
    camb: float = 1.0

    @property
    def horizons(self) -> float:
        """The largest radius, in units of the horizon."""
        return 4 * self.r_max


DEFAULT_RESOLUTION = Resolution()


@dataclass(frozen=True)
class Transfers:
    """Δ_ℓ(k) in µK per unit ζ, with C_ℓ = (2/π) ∫ k² dk P(k) Δ_ℓ².

    Parameters
    ----------
    ell
        The multipoles at which Δ is known: all low ones, then fewer, to at least `lmax`.
    k, dk
        Nodes and weights in 1/Mpc. The weights fall smoothly to zero towards the largest k.
    delta
        Δ of T and of E, each of shape (ell, k).
    power
        P(k) of ζ, in Mpc³.
    horizon, distance
        The comoving horizon and the distance to last scattering, in Mpc.
    """

    lmax: int
    ell: Ints
    k: Floats
    dk: Floats
    delta: dict[str, Floats]
    power: Floats
    horizon: float
    distance: float

    @property
    def power_legs(self) -> Floats:
        """k² P^p for p = 0, 1/3, 2/3 and 1, shape (4, k): the legs of the standard shapes."""
        return self.k**2 * self.power ** (np.arange(4)[:, None] / 3)

    def below(self, k: float) -> "Transfers":
        """The same on wavenumbers up to `k` alone, for legs that have ended there."""
        kept = slice(np.searchsorted(self.k, k))
        delta = {field: values[:, kept] for field, values in self.delta.items()}
        return replace(self, k=self.k[kept], dk=self.dk[kept], delta=delta, power=self.power[kept])

    def spectrum(self, field: str) -> Floats:
        """The unlensed C_ℓ in µK² at `ell`."""
        return self.delta[field] ** 2 @ (2 / np.pi * self.k**2 * self.dk * self.power)


def scalar_transfers(
    cosmology: Cosmology,
    lmax: int,
    resolution: Resolution = DEFAULT_RESOLUTION,
    *,
    isocurvature: bool = False,
    log_step: float | None = None,
) -> Transfers:
    """The transfer functions of a flat model, for bispectra up to `lmax`.

    Parameters
    ----------
    isocurvature
        Give Δ per unit S = δ_cdm − ¾ δ_γ, on the same grids. `power` stays that of ζ.
    log_step
        The largest step in ln ℓ, for a shape that oscillates in ln k.
    """
    step = _ELL_STEP / resolution.ell
    if log_step is None:
        raw = _camb_table(cosmology, lmax, resolution, isocurvature)
        rows = _multipole_rows(raw["ell"], lmax, step)
    else:
        raw = _camb_table(cosmology, lmax, replace(resolution, ell=_ELL_STEP), isocurvature)
        rows = _graded_rows(raw["ell"], lmax, step, log_step / resolution.ell)
    reach = float(raw["reach"])
    horizon = float(raw["horizon"])
    # Δ(k) j(kr) oscillates at up to horizon + r, which the step must not alias to zero.
    step = 2 * np.pi / (resolution.horizons + 2) / resolution.k
    k, dk = (part / horizon for part in _wavenumbers(reach, step))
    delta = make_interp_spline(raw["k"], raw["delta"][:, rows], k=7, axis=-1)(k)
    return Transfers(
        lmax=lmax,
        ell=raw["ell"][rows],
        k=k,
        dk=dk,
        delta=dict(zip(SCALAR_FIELDS, np.ascontiguousarray(delta), strict=True)),
        power=make_interp_spline(raw["k"], raw["power"])(k) * 2 * np.pi**2 / k**3,
        horizon=horizon,
        distance=float(raw["distance"]),
    )


def scalar_fields(fields: Sequence[str]) -> list[str]:
    """Those of T and E that are among `fields`; InputError if neither is."""
    if seen := [field for field in SCALAR_FIELDS if field in fields]:
        return seen
    raise InputError(
        f"a primordial scalar shape has signal only in T and E, and the fields are "
        f"{', '.join(fields)}. Add T or E to [fields], or give the bispectrum as a table."
    )


def require_flat(omk: float, who_needs: str) -> None:
    """Refuse a curved universe, in which the radial functions are not Bessel functions."""
    if abs(omk) > 5e-7:
        raise InputError(
            f"theory.cosmology: {who_needs} a flat universe, and omk is {omk:g}. "
            "Set omk = 0, or give the bispectrum as a table."
        )


def largest_wavenumber(lmax: int) -> float:
    """About where the transfer functions end, in 1/Mpc, known without running CAMB."""
    return _max_eta_k(lmax, DEFAULT_RESOLUTION) / _USUAL_HORIZON


def _max_eta_k(lmax: int, resolution: Resolution) -> int:
    """The largest k × horizon."""
    needed = max(3000, 2000 + 1.5 * lmax, 1000 + 2 * lmax)
    return 1000 * math.ceil(resolution.k_max * needed / 1000)


def _camb_table(
    cosmology: Cosmology, lmax: int, resolution: Resolution, isocurvature: bool
) -> Arrays:
    """CAMB's own table, with settings rounded so that nearby lmax share it."""
    reach = _max_eta_k(lmax, resolution)
    # CAMB's steps in k × horizon are fine only up to 3000 or twice max_l; a coarse tail follows.
    max_l, ell_boost = reach // 2, 50 * resolution.ell / _ELL_STEP
    if ell_boost > 7:  # CAMB has nothing between steps of 7 and every multipole
        ell_boost = 50
        max_l = max_l if reach > 3000 else 500 * math.ceil(lmax / 500) + 50
    settings = reach, max_l, ell_boost, resolution.camb
    key = {**cosmology.key, "settings": settings, "revision": _REVISION}
    name = "isocurvature-transfers" if isocurvature else "transfers"
    return cached(name, key, lambda: _run_camb(cosmology, *settings, isocurvature))


def _multipole_rows(ell: Ints, lmax: int, step: float) -> Ints:
    """Which of CAMB's multipoles to keep: up to lmax or a little beyond, about `step` apart."""
    rows = np.arange(ell.size)
    if ell[-1] == ell.size + 1:
        rows = rows[(ell <= _DENSE) | (ell % max(1, int(step)) == 0)]
    count = np.searchsorted(ell[rows], lmax) + 1
    return rows[: count if count == lmax - 1 else count + _SPARE_NODES]


def _graded_rows(ell: Ints, lmax: int, step: float, log_step: float) -> Ints:
    """Likewise among consecutive multipoles, with steps that grow with ℓ up to `step`."""
    rows = [0]
    while len(rows) <= _SPARE_NODES or ell[rows[-1 - _SPARE_NODES]] < lmax:
        now = ell[rows[-1]]
        stride = max(1, int(min(step, log_step * now))) if now >= _DENSE else 1
        if rows[-1] + stride >= ell.size:  # CAMB's table has no room for more spare nodes
            break
        rows.append(rows[-1] + stride)
    return np.array(rows)


def _wavenumbers(reach: float, step: float) -> tuple[Floats, Floats]:
    """Nodes and tapered weights in k × horizon: logarithmic at first, then evenly spaced.

    The trapezoid rule converges exponentially because the step changes smoothly and the integrand
    ends smoothly. A sharp end would ring in r, far from last scattering.
    """
    knee = 8 * step
    index = np.arange(math.log(_SMALLEST_K / knee) + step / knee, reach / knee, step / knee)
    nodes = knee * np.logaddexp(0, index)
    return nodes, step * expit(index) * erfc((nodes / reach - 0.8) / 0.06) / 2


def _run_camb(
    cosmology: Cosmology, reach: int, max_l: int, ell_boost: float, boost: float, isocurvature: bool
) -> Arrays:
    check_cosmology(cosmology)
    with cosmology.camb() as (camb, parameters):
        require_flat(parameters.omk, "primordial templates need")
        if isocurvature:
            if not parameters.omch2 > 0:  # CAMB would end the process
                raise InputError("theory.cosmology: isocurvature templates need omch2 > 0")
            parameters.scalar_initial_condition = "initial_iso_CDM"
        parameters.WantCls = parameters.WantScalars = parameters.Want_CMB = True
        parameters.WantTensors = parameters.WantTransfer = False
        # Without lensing CAMB cuts the late sources off sharply in k, which rings in r.
        parameters.DoLensing = parameters.Want_CMB_lensing = True
        parameters.NonLinear = "NonLinear_none"
        parameters.min_l, parameters.max_l, parameters.max_eta_k = 2, max_l, reach
        accuracy = parameters.Accuracy
        accuracy.AccuracyBoost *= boost
        accuracy.lSampleBoost = ell_boost
        accuracy.IntkAccuracyBoost = 1.5
        accuracy.BessIntBoost = reach / 100  # else Δ_ℓ drops abruptly to zero at k × horizon = 80ℓ
        results = camb.get_transfer_functions(parameters)
        data = results.get_cmb_transfer_data()
        kept = data.q * results.tau0 <= reach * (1 + 1e-9)
        ell = data.L.astype(np.int64)
        delta = 1e6 * parameters.TCMB * data.delta_p_l_k[:2, :, kept]
        delta[1] *= np.sqrt((ell - 1.0) * ell * (ell + 1) * (ell + 2))[:, None]
        return {
            "reach": np.array(reach),
            "ell": ell,
            "k": data.q[kept],
            "delta": delta,
            "power": parameters.scalar_power(data.q[kept]),
            "horizon": np.array(results.tau0),
            "distance": np.array(results.tau0 - results.tau_maxvis),
        }


def tensor_transfers(
    cosmology: Cosmology, ell: Ints, resolution: Resolution = DEFAULT_RESOLUTION
) -> Transfers:
    """The response T_ℓ(k) in µK of T, E and B to a gravitational wave, at increasing `ell`.

    In the metric δ_ij − h_ij, the wave h_ij = (x̂ + iŷ)_i (x̂ + iŷ)_j exp(−ikz) / √2 gives healpy's
    a_{ℓ,m=2} = (−i)^ℓ √(4π(2ℓ+1)) T_ℓ(k), in T, E and B alike. C_ℓ = 2π ∫ dln k 𝒫_T T_ℓ².
    The result's `power` is that of ζ without its tilt.
    """
    check_cosmology(cosmology)
    reach = resolution.k_max * (600 + 2.5 * ell[-1])  # of k × horizon
    with cosmology.camb() as (camb, parameters):
        require_flat(parameters.omk, "the tensor template needs")
        parameters.WantCls = parameters.WantTensors = True
        parameters.WantScalars = parameters.WantTransfer = parameters.DoLensing = False
        parameters.NonLinear = "NonLinear_none"
        parameters.min_l = 2
        parameters.max_l_tensor, parameters.max_eta_k_tensor = max(int(ell[-1]), 100), reach
        accuracy = parameters.Accuracy
        accuracy.AccuracyBoost = 2 * resolution.camb  # the odd EEE is a small remainder
        accuracy.lSampleBoost = 50  # every multipole
        accuracy.IntkAccuracyBoost = resolution.k
        accuracy.BessIntBoost = reach / 100  # else T_ℓ drops abruptly to zero at k × horizon = 80ℓ
        results = camb.get_transfer_functions(parameters)
        data = results.get_cmb_transfer_data("tensor")
        k = data.q.copy()
        delta = data.delta_p_l_k[:, ell - 2] * 1e6 * parameters.TCMB / math.sqrt(8)
        delta[0] *= spin_norm(2, ell)[:, None]
        return Transfers(
            lmax=int(ell[-1]),
            ell=ell,
            k=k,
            dk=np.gradient(k) * erfc((k / k[-1] - 0.8) / 0.06) / 2,
            delta=dict(zip(CMB_FIELDS, delta, strict=True)),
            power=2 * np.pi**2 * parameters.InitPower.As / k**3,
            horizon=results.tau0,
            distance=results.tau0 - results.tau_maxvis,
        )
