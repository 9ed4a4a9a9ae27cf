"""CAMB's tensor transfer functions, with the signs of healpy's a_ℓm."""

import math

import numpy as np
from scipy.special import erfc

from xmodal.core.types import Ints
from xmodal.theory.cosmology import Cosmology
from xmodal.theory.coupling import spin_norm
from xmodal.theory.spectra import check_cosmology
from xmodal.theory.transfer import DEFAULT_RESOLUTION, Resolution, Transfers, require_flat

TENSOR_FIELDS = ("T", "E", "B")
"""The fields that gravitational waves reach."""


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
            delta=dict(zip(TENSOR_FIELDS, delta, strict=True)),
            power=2 * np.pi**2 * parameters.InitPower.As / k**3,
            horizon=results.tau0,
            distance=results.tau0 - results.tau_maxvis,
        )
