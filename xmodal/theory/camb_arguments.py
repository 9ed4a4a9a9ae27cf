"""The arguments of `camb.set_params` that give the model which CAMB has read from a file.

The digests in a store depend on which arguments there are, and on every bit of their values. So
there is an argument for each setting that the file states, and others only where the model would
differ without them.
"""

import math
from collections.abc import Collection, Iterable
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from xmodal.errors import InputError
from xmodal.theory.cosmology import Cosmology


class _Argument(NamedTuple):
    """An argument of `camb.set_params`, its setting in a file, and its place in a `CAMBparams`."""

    name: str
    setting: str
    attribute: str


_ALWAYS_GIVEN = ("H0", "ombh2", "omch2", "omk", "YHe")  # a file's default YHe is not Python's
_OPTIONAL_ARGUMENTS = (
    _Argument("TCMB", "temp_cmb", "TCMB"),
    _Argument("w", "w", "DarkEnergy.w"),
    _Argument("wa", "wa", "DarkEnergy.wa"),
    _Argument("cs2", "cs2_lam", "DarkEnergy.cs2"),
    _Argument("Alens", "Alens", "Alens"),
    _Argument("pivot_scalar", "pivot_scalar", "InitPower.pivot_scalar"),
    _Argument("pivot_tensor", "pivot_tensor", "InitPower.pivot_tensor"),
    _Argument("As", "scalar_amp", "InitPower.As"),
    _Argument("ns", "scalar_spectral_index", "InitPower.ns"),
    _Argument("nrun", "scalar_nrun", "InitPower.nrun"),
    _Argument("nrunrun", "scalar_nrunrun", "InitPower.nrunrun"),
    _Argument("deltazrei", "re_delta_redshift", "Reion.delta_redshift"),
)
_DARK_ENERGY_MODELS = {"DarkEnergyFluid": "fluid", "DarkEnergyPPF": "ppf"}

# Attributes of reionisation and recombination that have an argument, or that set only the accuracy.
_NOT_COPIED = {
    *("use_optical_depth", "optical_depth", "redshift", "delta_redshift"),
    *("Nz", "use_rosenbrock", "rosenbrock_handoff_xH", "rosenbrock_tol"),
}

_STANDARD_CMB_KELVIN = 2.7255
_NEUTRINO_EV_PER_OMEGA_H2 = 93.04  # Σ m_ν / (Ω_ν h²) as CAMB has it, at the standard temperature
_NEUTRINO_TOLERANCE = 5e-3  # of a density or a degeneracy; it moves C_ℓ by about 1e-4 at most
_NEGLIGIBLE_OMEGA_H2 = 2e-6
# CAMB applies these before the states of the neutrinos are set, so they would not take effect.
_ARGUMENTS_BEFORE_NEUTRINOS = {
    *("mnu", "nnu", "num_massive_neutrinos", "neutrino_hierarchy", "meffsterile"),
    *("omnuh2_active", "standard_neutrino_neff", "cosmomc_theta", "thetastar"),
}


def arguments_of(model: Any, stated: Collection[str], changed: Collection[str]) -> dict[str, Any]:
    """Return the arguments of `camb.set_params` for the physics of `model`, a `CAMBparams`.

    Parameters
    ----------
    stated
        The names of the settings in the file that `model` was read from.
    changed
        The arguments that the user is going to replace. What would overrule those is left out, or
        is refused with an `InputError`.
    """
    _require_supported(model)
    with Cosmology({"H0": 70}).camb() as (_, default):
        arguments = {name: getattr(model, name) for name in _ALWAYS_GIVEN}
        for name, setting, attribute in _OPTIONAL_ARGUMENTS:
            if setting in stated or _differences(model, default, [attribute]):
                arguments[name] = attrgetter(attribute)(model)
        arguments |= _reionisation_arguments(model, default, changed)
        if "recfast_approx_model" not in changed and "recombination_model" not in changed:
            arguments |= _differences(model, default, _attributes_of(model, "Recomb"))

    dark_energy = _DARK_ENERGY_MODELS[type(model.DarkEnergy).__name__]
    if "dark_energy_model" in stated:
        arguments["dark_energy_model"] = dark_energy
    if model.WantTensors:
        arguments |= _tensor_arguments(model.InitPower, stated)
    return arguments | _neutrino_arguments(model, changed)


def _require_supported(model: Any) -> None:
    """Raise an `InputError` that names any setting whose effect the arguments would lack."""
    has_known_dark_energy = type(model.DarkEnergy).__name__ in _DARK_ENERGY_MODELS
    has_tensor_amplitude = model.InitPower.tensor_parameterization == "tensor_param_AT"
    is_unsupported = {
        "get_vector_cls": model.WantVectors,
        "initial_condition": model.scalar_initial_condition != "initial_adiabatic",
        "dark_energy_model": not has_known_dark_energy,
        "use_tabulated_w": has_known_dark_energy and model.DarkEnergy.use_tabulated_w,
        "recombination_model": type(model.Recomb).__name__ != "Recfast",
        "reionization_model": type(model.Reion).__name__ != "TanhReionization",
        "tensor_parameterization": model.WantTensors and has_tensor_amplitude,
    }
    for setting, is_refused in is_unsupported.items():
        if is_refused:
            raise InputError(
                f"its value of {setting} is not read; give that model as a table of the arguments "
                "of camb.set_params"
            )


def _attributes_of(model: Any, part: str) -> list[str]:
    """Return the paths, such as "Reion.fraction", of a part's attributes that are to be copied."""
    names = (name for name, _ in getattr(model, part).get_all_fields())
    return [f"{part}.{name}" for name in names if name not in _NOT_COPIED]


def _differences(model: Any, default: Any, attributes: Iterable[str]) -> dict[str, Any]:
    """Return those `attributes` of `model` that differ from `default`'s by more than rounding."""
    values = {attribute: attrgetter(attribute)(model) for attribute in attributes}
    return {
        attribute: value
        for attribute, value in values.items()
        if not math.isclose(value, attrgetter(attribute)(default), rel_tol=1e-7)
    }


def _reionisation_arguments(model: Any, default: Any, changed: Collection[str]) -> dict[str, Any]:
    """Return the optical depth or the redshift of reionisation, and any unusual details of it."""
    history = model.Reion
    if not history.Reionization:
        return {} if "tau" in changed or "zrei" in changed else {"Reion.Reionization": False}
    details = _differences(model, default, _attributes_of(model, "Reion"))
    if history.use_optical_depth:
        return {"tau": history.optical_depth, **details}
    return {"zrei": history.redshift, **details}


def _tensor_arguments(power: Any, stated: Collection[str]) -> dict[str, Any]:
    """Return the amplitude and the tilt of tensor modes, from CAMB's `InitialPowerLaw`."""
    arguments = {"r": power.r, "nt": power.nt, "parameterization": power.tensor_parameterization}
    if "tensor_nrun" in stated:
        arguments["ntrun"] = power.ntrun
    if "tensor_parameterization" not in stated and power.pivot_tensor == power.pivot_scalar:
        # The two forms agree at one pivot, and stores have this one in their digests.
        arguments["parameterization"] = "tensor_param_indeptilt"
    return arguments


def _neutrino_arguments(model: Any, changed: Collection[str]) -> dict[str, Any]:
    """Return N_eff (`nnu`), the sum of masses in eV (`mnu`) and the number of massive neutrinos.

    Those three give neutrinos of one mass, at the standard temperature. For any others, the
    attributes of their states are added.
    """
    if not model.TCMB > 0:
        raise InputError(f"temp_cmb is {model.TCMB}; give a temperature in kelvin")
    standard_mass = model.omnuh2 * _NEUTRINO_EV_PER_OMEGA_H2
    mass = standard_mass * (_STANDARD_CMB_KELVIN / model.TCMB) ** 3  # number density ∝ T³
    arguments = {
        "nnu": model.N_eff if model.num_nu_massive else model.num_nu_massless,
        "mnu": mass,
        "num_massive_neutrinos": model.num_nu_massive if mass else 0,
    }
    if not (mass > 0 and model.num_nu_massive > 0):
        return arguments

    states = _neutrino_states(model)
    with Cosmology({"H0": 70, "YHe": 0.24, "TCMB": model.TCMB, **arguments}).camb() as (_, usual):
        if _are_alike(states, _neutrino_states(usual)):
            return arguments
    if overruled := sorted(_ARGUMENTS_BEFORE_NEUTRINOS.intersection(changed)):
        raise InputError(
            f"its neutrinos have masses or temperatures of their own, so {overruled[0]} cannot be "
            "given beside it; change the file, or give the whole model as a table"
        )
    return arguments | states


def _neutrino_states(model: Any) -> dict[str, Any]:
    """Return the attributes of a `CAMBparams` that describe its neutrinos, if any are massive.

    If the model has `share_delta_neff`, all species have been given equal shares of N_eff here.
    """
    numbers = list(model.nu_mass_numbers)
    degeneracies = list(model.nu_mass_degeneracies)
    massless = model.num_nu_massless
    if model.share_delta_neff:
        massless_species = int(massless + 1e-6)
        share = model.N_eff / (massless_species + model.num_nu_massive)
        degeneracies = [number * share for number in numbers]
        massless = massless_species * share
    return {
        "omnuh2": model.omnuh2,
        "num_nu_massless": massless,
        "nu_mass_numbers": numbers,
        "nu_mass_degeneracies": degeneracies,
        "nu_mass_fractions": list(model.nu_mass_fractions),
    }


def _are_alike(states: dict[str, Any], usual: dict[str, Any]) -> bool:
    """Tell whether neutrinos' `states` act as the `usual` ones of one mass, at the same N_eff.

    Several states do so if each species has the same temperature and the same share of the mass.
    """
    shares = np.array(states["nu_mass_numbers"]) / sum(states["nu_mass_numbers"])
    actual = [states["omnuh2"], *states["nu_mass_degeneracies"], *states["nu_mass_fractions"]]
    expected = [usual["omnuh2"], *(shares * sum(usual["nu_mass_degeneracies"])), *shares]
    return np.allclose(actual, expected, rtol=_NEUTRINO_TOLERANCE, atol=_NEGLIGIBLE_OMEGA_H2)
