"""CAMB's scalar and tensor transfer functions, on quadrature grids in the wavenumber k."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.special import erfc, expit

from xmodal.core.types import CMB_FIELDS, Arrays, Floats, Ints
from xmodal.errors import InputError
from xmodal.storage.local_cache import cached
from xmodal.theory.cosmology import Cosmology, check_cosmology
from xmodal.theory.coupling import spin_norm

SCALAR_FIELDS = ("T", "E")
"""The fields in which scalar perturbations leave a signal."""

SPARE_NODES = 3
"""The number of nodes in ℓ beyond lmax, which keep the end of a spline away from it."""

_REVISION = 2  # part of the cache key: raise it when CAMB's tables change
_ELL_STEP = 50 / 3  # between nodes at high ℓ, at the default resolution
_DENSE_LMAX = 60  # every multipole up to here is a node
_TYPICAL_HORIZON = 14_500.0  # Mpc; a little above Planck's
_MIN_ETA_K = 0.1  # the k × horizon at which CAMB starts
_LARGEST_FLAT_OMK = 5e-7

# CAMB's setting lSampleBoost has nothing between steps of 7 and every multipole.
_LARGEST_SPARSE_BOOST = 7
_BOOST_FOR_EVERY_ELL = 50

# Where the weights in k are tapered, and over what width, as fractions of the largest k.
_TAPER_CENTRE = 0.8
_TAPER_WIDTH = 0.06


@dataclass(frozen=True)
class Resolution:
    """Factors by which each grid is finer, or longer, than xmodal's default.

    Attributes
    ----------
    ell, k, r
        The density of nodes in multipole, wavenumber and radius.
    k_max, r_max
        The largest wavenumber and the largest radius.
    camb
        CAMB's AccuracyBoost.
    """

    ell: float = 1.0
    k: float = 1.0
    k_max: float = 1.0
    r: float = 1.0
    r_max: float = 1.0
    camb: float = 1.0

    @property
    def horizons(self) -> float:
        """The largest radius, in units of the comoving horizon."""
        return 4 * self.r_max


DEFAULT_RESOLUTION = Resolution()


@dataclass(frozen=True)
class Transfers:
    """Transfer functions Δ_ℓ(k) in µK per unit ζ, with C_ℓ = (2/π) ∫ k² dk P(k) Δ_ℓ².

    The names of the attributes enter the cache key of `radial.shared_radial_transform`.

    Attributes
    ----------
    lmax
        The highest multipole that the transfer functions are meant for.
    ell
        The multipoles at which Δ is known: all low ones, then fewer, to at least `lmax`.
    k, dk
        Quadrature nodes and weights in 1/Mpc. The weights fall smoothly to zero at the largest k.
    delta
        Δ by field name, each of shape (ell, k).
    power
        The power spectrum P(k) of ζ, in Mpc³.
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
        """The legs of the standard shapes, k² P^p for p = 0, 1/3, 2/3 and 1; shape (4, k)."""
        exponents = np.arange(4)[:, None] / 3
        return self.k**2 * self.power**exponents

    def below(self, k: float) -> "Transfers":
        """Return the transfer functions at wavenumbers below `k`, for legs that vanish above it."""
        kept = slice(np.searchsorted(self.k, k))
        delta = {field: values[:, kept] for field, values in self.delta.items()}
        return replace(self, k=self.k[kept], dk=self.dk[kept], delta=delta, power=self.power[kept])

    def spectrum(self, field: str) -> Floats:
        """Return the unlensed C_ℓ of one field in µK², at the multipoles `ell`."""
        measure = 2 / np.pi * self.k**2 * self.dk * self.power
        return self.delta[field] ** 2 @ measure


def scalar_fields(fields: Sequence[str]) -> list[str]:
    """Return whichever of "T" and "E" are among `fields`, in that order.

    Raises an `InputError` if neither is, since a scalar shape then has no signal.
    """
    present = [field for field in SCALAR_FIELDS if field in fields]
    if not present:
        raise InputError(
            f"a primordial scalar shape has signal only in T and E, and the fields are "
            f"{', '.join(fields)}. Add T or E to [fields], or give the bispectrum as a table."
        )
    return present


def require_flat(omk: float, who_needs: str) -> None:
    """Refuse a curved universe, in which the radial functions are not Bessel functions.

    `who_needs` is the subject and verb of the error message, such as "the tensor template needs".
    """
    if abs(omk) > _LARGEST_FLAT_OMK:
        raise InputError(
            f"theory.cosmology: {who_needs} a flat universe, and omk is {omk:g}. "
            "Set omk = 0, or give the bispectrum as a table."
        )


def largest_wavenumber(lmax: int) -> float:
    """Estimate the k in 1/Mpc at which the scalar transfer functions end, without running CAMB."""
    return _max_eta_k(lmax, DEFAULT_RESOLUTION) / _TYPICAL_HORIZON


def has_every_multipole(ell: Ints) -> bool:
    """Return whether the increasing multipoles `ell`, which start at 2, have no gaps."""
    return bool(ell[-1] == ell.size + 1)


def scalar_transfers(
    cosmology: Cosmology,
    lmax: int,
    resolution: Resolution = DEFAULT_RESOLUTION,
    *,
    isocurvature: bool = False,
    log_step: float | None = None,
) -> Transfers:
    """Return the transfer functions of T and E in a flat model, for bispectra up to `lmax`.

    CAMB's table is cached on disk, and is interpolated here to a grid in k that is fine enough for
    integrals with Bessel functions.

    Parameters
    ----------
    isocurvature
        Give Δ per unit S = δ_cdm − ¾ δ_γ, on the same grids. `power` stays that of ζ.
    log_step
        The largest step in ln ℓ, for a shape that oscillates in ln k.
    """
    ell_step = _ELL_STEP / resolution.ell
    if log_step is None:
        table = _camb_table(cosmology, lmax, resolution, isocurvature)
        rows = _multipole_rows(table["ell"], lmax, ell_step)
    else:
        with_every_ell = replace(resolution, ell=_ELL_STEP)
        table = _camb_table(cosmology, lmax, with_every_ell, isocurvature)
        rows = _graded_multipole_rows(table["ell"], lmax, ell_step, log_step / resolution.ell)

    # Δ(k) j(kr) oscillates at a frequency of up to horizon + r, which must not be aliased to zero.
    eta_k_step = 2 * np.pi / (resolution.horizons + 2) / resolution.k
    eta_k, eta_k_weight = _wavenumber_quadrature(float(table["reach"]), eta_k_step)
    horizon = float(table["horizon"])
    k = eta_k / horizon

    delta = make_interp_spline(table["k"], table["delta"][:, rows], k=7, axis=-1)(k)
    dimensionless_power = make_interp_spline(table["k"], table["power"])(k)
    return Transfers(
        lmax=lmax,
        ell=table["ell"][rows],
        k=k,
        dk=eta_k_weight / horizon,
        delta=dict(zip(SCALAR_FIELDS, np.ascontiguousarray(delta), strict=True)),
        power=dimensionless_power * 2 * np.pi**2 / k**3,
        horizon=horizon,
        distance=float(table["distance"]),
    )


def _multipole_rows(ell: Ints, lmax: int, step: float) -> Ints:
    """Return the indices of those of CAMB's multipoles `ell` that serve as nodes up to `lmax`.

    A table that has every multipole is thinned to steps of about `step`, except at low ℓ. A few
    nodes beyond `lmax` are included, unless no interpolation is needed.
    """
    rows = np.arange(ell.size)
    if has_every_multipole(ell):
        stride = max(1, int(step))
        rows = rows[(ell <= _DENSE_LMAX) | (ell % stride == 0)]
    count = np.searchsorted(ell[rows], lmax) + 1
    if count == lmax - 1:  # every multipole from 2 to lmax is a node
        return rows[:count]
    return rows[: count + SPARE_NODES]


def _graded_multipole_rows(ell: Ints, lmax: int, step: float, log_step: float) -> Ints:
    """Return the indices of nodes among consecutive multipoles `ell`, with steps that grow with ℓ.

    Every low multipole is a node. Above those the step is `log_step` × ℓ, but at most `step`. The
    nodes go a little beyond `lmax`, as far as `ell` allows.
    """
    rows = [0]
    while len(rows) <= SPARE_NODES or ell[rows[-1 - SPARE_NODES]] < lmax:
        last_ell = ell[rows[-1]]
        stride = 1 if last_ell < _DENSE_LMAX else max(1, int(min(step, log_step * last_ell)))
        if rows[-1] + stride >= ell.size:  # CAMB's table has no room for more spare nodes
            break
        rows.append(rows[-1] + stride)
    return np.array(rows)


def _wavenumber_quadrature(max_eta_k: float, step: float) -> tuple[Floats, Floats]:
    """Return nodes and tapered weights in k × horizon: logarithmic at first, then `step` apart.

    The nodes are knee × ln(1 + eᵘ), for uniformly spaced u. The trapezoid rule in u converges
    exponentially, because the step changes smoothly and the integrand ends smoothly.
    """
    knee = 8 * step
    u_step = step / knee
    u = np.arange(math.log(_MIN_ETA_K / knee) + u_step, max_eta_k / knee, u_step)
    nodes = knee * np.logaddexp(0, u)
    return nodes, step * expit(u) * _taper(nodes / max_eta_k)


def _taper(fraction: Floats) -> Floats:
    """Return a window that falls smoothly from 1 to 0 as `fraction` = k / k_max approaches 1.

    A sharp end in k would ring in r, far from last scattering.
    """
    return erfc((fraction - _TAPER_CENTRE) / _TAPER_WIDTH) / 2


def _max_eta_k(lmax: int, resolution: Resolution) -> int:
    """Return the largest k × horizon that bispectra up to `lmax` need, in whole thousands."""
    needed = max(3000, 2000 + 1.5 * lmax, 1000 + 2 * lmax)
    return 1000 * math.ceil(resolution.k_max * needed / 1000)


class _CambSettings(NamedTuple):
    """The accuracy settings of a scalar run of CAMB. They enter its cache key, in this order."""

    max_eta_k: int
    max_l: int
    l_sample_boost: float
    accuracy_boost: float


def _camb_settings(lmax: int, resolution: Resolution) -> _CambSettings:
    """Return CAMB's settings for bispectra up to `lmax`, rounded so that nearby lmax share them."""
    max_eta_k = _max_eta_k(lmax, resolution)
    # CAMB's steps in k × horizon are fine only up to 3000 or twice max_l; a coarse tail follows.
    max_l = max_eta_k // 2
    l_sample_boost = _BOOST_FOR_EVERY_ELL * resolution.ell / _ELL_STEP
    if l_sample_boost > _LARGEST_SPARSE_BOOST:
        l_sample_boost = _BOOST_FOR_EVERY_ELL
        if max_eta_k <= 3000:  # the steps in k are fine whatever max_l, so it can be smaller
            max_l = 500 * math.ceil(lmax / 500) + 50
    return _CambSettings(max_eta_k, max_l, l_sample_boost, resolution.camb)


def _camb_table(
    cosmology: Cosmology, lmax: int, resolution: Resolution, isocurvature: bool
) -> Arrays:
    """Return the result of `_compute_camb_table` for bispectra up to `lmax`, cached on disk."""
    settings = _camb_settings(lmax, resolution)
    key = {**cosmology.key, "settings": settings, "revision": _REVISION}
    name = "isocurvature-transfers" if isocurvature else "transfers"
    return cached(name, key, lambda: _compute_camb_table(cosmology, settings, isocurvature))


def _compute_camb_table(
    cosmology: Cosmology, settings: _CambSettings, isocurvature: bool
) -> Arrays:
    """Run CAMB, and return its scalar transfer functions on its own grids.

    Returns
    -------
    table
        "ell" and "k" (1/Mpc) are the grids, and "reach" is the limit of k × horizon. "delta" is Δ
        of T and E in µK, shape (2, ell, k). "power" is the dimensionless k³ P(k) / 2π². "horizon"
        and "distance" (to last scattering) are in Mpc.
    """
    check_cosmology(cosmology)
    with cosmology.camb() as (camb, parameters):
        require_flat(parameters.omk, "primordial templates need")
        if isocurvature:
            if not parameters.omch2 > 0:  # CAMB would end the process
                raise InputError("theory.cosmology: isocurvature templates need omch2 > 0")
            parameters.scalar_initial_condition = "initial_iso_CDM"
        parameters.WantCls = parameters.WantScalars = parameters.Want_CMB = True
        parameters.WantTensors = parameters.WantTransfer = False
        # Without lensing CAMB truncates the late sources sharply in k, which rings in r.
        parameters.DoLensing = parameters.Want_CMB_lensing = True
        parameters.NonLinear = "NonLinear_none"
        parameters.min_l = 2
        parameters.max_l = settings.max_l
        parameters.max_eta_k = settings.max_eta_k
        accuracy = parameters.Accuracy
        accuracy.AccuracyBoost *= settings.accuracy_boost
        accuracy.lSampleBoost = settings.l_sample_boost
        accuracy.IntkAccuracyBoost = 1.5
        # Otherwise Δ_ℓ drops abruptly to zero at k × horizon = 80ℓ.
        accuracy.BessIntBoost = settings.max_eta_k / 100

        results = camb.get_transfer_functions(parameters)
        data = results.get_cmb_transfer_data()
        in_range = data.q * results.tau0 <= settings.max_eta_k * (1 + 1e-9)
        ell = data.L.astype(np.int64)
        delta = 1e6 * parameters.TCMB * data.delta_p_l_k[:2, :, in_range]
        # CAMB's E lacks the factor √((ℓ+2)! / (ℓ−2)!).
        delta[1] *= np.sqrt((ell - 1.0) * ell * (ell + 1) * (ell + 2))[:, None]
        return {
            "reach": np.array(settings.max_eta_k),
            "ell": ell,
            "k": data.q[in_range],
            "delta": delta,
            "power": parameters.scalar_power(data.q[in_range]),
            "horizon": np.array(results.tau0),
            "distance": np.array(results.tau0 - results.tau_maxvis),
        }


def tensor_transfers(
    cosmology: Cosmology, ell: Ints, resolution: Resolution = DEFAULT_RESOLUTION
) -> Transfers:
    """Run CAMB, and return the response T_ℓ(k) in µK of T, E and B to a gravitational wave.

    In the metric δ_ij − h_ij, the wave h_ij = (x̂ + iŷ)_i (x̂ + iŷ)_j exp(−ikz) / √2 gives healpy's
    a_{ℓ,m=2} = (−i)^ℓ √(4π(2ℓ+1)) T_ℓ(k), in T, E and B alike. C_ℓ = 2π ∫ dln k 𝒫_T T_ℓ².

    The multipoles `ell` must increase. The result's `power` is that of ζ without its tilt.
    """
    check_cosmology(cosmology)
    max_eta_k = resolution.k_max * (600 + 2.5 * ell[-1])
    with cosmology.camb() as (camb, parameters):
        require_flat(parameters.omk, "the tensor template needs")
        parameters.WantCls = parameters.WantTensors = True
        parameters.WantScalars = parameters.WantTransfer = parameters.DoLensing = False
        parameters.NonLinear = "NonLinear_none"
        parameters.min_l = 2
        parameters.max_l_tensor = max(int(ell[-1]), 100)
        parameters.max_eta_k_tensor = max_eta_k
        accuracy = parameters.Accuracy
        accuracy.AccuracyBoost = 2 * resolution.camb  # the odd EEE is a small remainder
        accuracy.lSampleBoost = _BOOST_FOR_EVERY_ELL
        accuracy.IntkAccuracyBoost = resolution.k
        # Otherwise T_ℓ drops abruptly to zero at k × horizon = 80ℓ.
        accuracy.BessIntBoost = max_eta_k / 100

        results = camb.get_transfer_functions(parameters)
        data = results.get_cmb_transfer_data("tensor")
        k = data.q.copy()
        delta = data.delta_p_l_k[:, ell - 2] * 1e6 * parameters.TCMB / math.sqrt(8)
        # CAMB's T lacks the factor √((ℓ+2)! / (ℓ−2)!).
        delta[0] *= spin_norm(2, ell)[:, None]
        return Transfers(
            lmax=int(ell[-1]),
            ell=ell,
            k=k,
            dk=np.gradient(k) * _taper(k / k[-1]),
            delta=dict(zip(CMB_FIELDS, delta, strict=True)),
            power=2 * np.pi**2 * parameters.InitPower.As / k**3,
            horizon=results.tau0,
            distance=results.tau0 - results.tau_maxvis,
        )
