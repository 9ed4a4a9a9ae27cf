"""A reader that translates a CAMB parameter file into the arguments of `camb.set_params`.

CAMB's own reader takes only local files, and stops the whole process at a missing key.
"""

import posixpath
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from xmodal.io.text import read_text
from xmodal.storage.files import Origin
from xmodal.storage.urls import resolve

# The argument of `camb.set_params` for each numerical setting of a parameter file.
_SCALAR_ARGUMENTS = {
    "hubble": "H0",
    "ombh2": "ombh2",
    "omch2": "omch2",
    "omk": "omk",
    "temp_cmb": "TCMB",
    "helium_fraction": "YHe",
    "w": "w",
    "wa": "wa",
    "cs2_lam": "cs2",
    "alens": "Alens",
    "pivot_scalar": "pivot_scalar",
    "pivot_tensor": "pivot_tensor",
    "scalar_amp": "As",
    "scalar_spectral_index": "ns",
    "scalar_nrun": "nrun",
    "scalar_nrunrun": "nrunrun",
    "re_delta_redshift": "deltazrei",
}
_TENSOR_ARGUMENTS = {"initial_ratio": "r", "tensor_spectral_index": "nt", "tensor_nrun": "ntrun"}

# Any other value of these settings would change the spectra in a way that is not translated.
_SUPPORTED_VALUES = {
    "use_physical": ("t",),
    "use_tabulated_w": ("f",),
    "get_vector_cls": ("f",),
    "initial_condition": ("1",),
    "initial_power_num": ("1",),
    "tensor_parameterization": ("1", "2"),
    "re_ionization_frac": ("-1",),
    "dark_energy_model": ("fluid", "ppf"),
    "reionization_model": ("tanh",),
    "recombination_model": ("recfast",),
}

_STANDARD_CMB_KELVIN = 2.7255
_NEUTRINO_EV_PER_OMEGA_H2 = 93.04  # Σ m_ν / (Ω_ν h²) as CAMB has it, at the standard temperature
_MAX_INCLUDE_DEPTH = 8

_COMMENT_SIGN = re.compile(r"[#!]")
_INCLUDE_LINE = re.compile(
    r"(?: DEFAULT | INCLUDE ) \( (?P<file> .* ) \)  # DEFAULT(base.ini)", re.VERBOSE
)
_SETTING_LINE = re.compile(
    r"""
    (?P<name> \w+ ) (?: \(1\) )?    # hubble, scalar_amp(1)
    \s* = \s*
    (?P<value> \S .* )              # 67.4
    """,
    re.VERBOSE,
)


@dataclass(frozen=True)
class _ParameterFile:
    """The `settings` of a CAMB parameter file, as text by lower-case name."""

    settings: Mapping[str, str]
    origin: Origin

    def number(self, name: str) -> float:
        """Return a setting as a number, which may have a Fortran exponent, as in 2.1d-9.

        A list is summed, since the numbers of neutrinos are listed by mass state.
        """
        words = self.settings[name].lower().replace("d", "e").split()
        try:
            return sum(float(word) for word in words)
        except ValueError:
            raise self.origin.error(f"{name} = {self.settings[name]} is not a number") from None

    def is_true(self, name: str, *, default: bool) -> bool:
        """Return a logical setting, for which T, .true., 1 and yes all mean true."""
        if name not in self.settings:
            return default
        initial = self.settings[name].lstrip(".")[:1].upper()
        return initial in "T1Y"


def read_camb_ini(url: str, *, key: str) -> dict[str, Any]:
    """Return the physical parameters in a CAMB parameter file, as arguments of `camb.set_params`.

    Settings of accuracy and output are left out, as xmodal makes its own. `key` is the analysis
    key that names the file, for messages.
    """
    origin = Origin(url, key)
    file = _ParameterFile(_read_settings(origin, _MAX_INCLUDE_DEPTH), origin)
    _require_supported_model(file)

    arguments: dict[str, Any] = {}
    argument_names = dict(_SCALAR_ARGUMENTS)
    if file.is_true("get_tensor_cls", default=False):
        argument_names |= _TENSOR_ARGUMENTS
    if not file.is_true("reionization", default=True):
        arguments["Reionization"] = False
    elif file.is_true("re_use_optical_depth", default=True):
        argument_names["re_optical_depth"] = "tau"
    else:
        argument_names["re_redshift"] = "zrei"
    for setting, argument in argument_names.items():
        if setting in file.settings:
            arguments[argument] = file.number(setting)

    if "r" in arguments:
        is_at_pivot = file.settings.get("tensor_parameterization") == "2"
        arguments["parameterization"] = f"tensor_param_{'rpivot' if is_at_pivot else 'indeptilt'}"
    if "dark_energy_model" in file.settings:
        arguments["dark_energy_model"] = file.settings["dark_energy_model"].lower()
    return arguments | _neutrino_arguments(file, arguments.get("TCMB", _STANDARD_CMB_KELVIN))


def _require_supported_model(file: _ParameterFile) -> None:
    """Raise an `InputError` unless the file is CAMB's, and has a model that can be translated."""
    if "hubble" not in file.settings:
        raise file.origin.error(
            "it has no `hubble`, so it is not a parameter file of CAMB; give CAMB's parameters as "
            "a table, as in { H0 = 67.4, ombh2 = 0.0224, ... }"
        )
    for name, choices in _SUPPORTED_VALUES.items():
        spellings = rf"""
            \.? (?: {"|".join(choices)} )
            (?: rue | alse )?               # T and F may be written .true. and .false.
            \.? 0*                          # and -1 may be written -1.00
        """
        value = file.settings.get(name, "")
        if value and not re.fullmatch(spellings, value, re.VERBOSE | re.IGNORECASE):
            raise file.origin.error(
                f"{name} = {value} is not read; give that model as a table of the arguments of "
                "camb.set_params"
            )


def _neutrino_arguments(file: _ParameterFile, cmb_kelvin: float) -> dict[str, float]:
    """Return N_eff (`nnu`), the sum of masses in eV (`mnu`) and the number of massive neutrinos.

    An argument is left out if the file lacks the setting that it follows from.
    """
    arguments: dict[str, float] = {}
    massive_count = 1
    if "massive_neutrinos" in file.settings:
        massive_count = round(file.number("massive_neutrinos"))

    if "massless_neutrinos" in file.settings:
        effective_massive_count: float = massive_count
        shares_delta_neff = file.is_true("share_delta_neff", default=True)
        if "nu_mass_degeneracies" in file.settings and not shares_delta_neff:
            effective_massive_count = file.number("nu_mass_degeneracies")
        arguments["nnu"] = file.number("massless_neutrinos") + effective_massive_count

    if "omnuh2" in file.settings:
        standard_mass = file.number("omnuh2") * _NEUTRINO_EV_PER_OMEGA_H2
        mass = standard_mass * (_STANDARD_CMB_KELVIN / cmb_kelvin) ** 3  # number density ∝ T³
        arguments["mnu"] = mass
        arguments["num_massive_neutrinos"] = massive_count if mass else 0
    return arguments


def _read_settings(origin: Origin, levels_left: int) -> dict[str, str]:
    """Return the settings of a parameter file and of the files that it includes, as text by name.

    Names are in lower case and lose the index `(1)`. A file's settings override those that it
    includes, and an earlier include overrides a later one. `levels_left` limits the nesting.
    """
    if levels_left == 0:
        raise origin.error("its DEFAULT(...) or INCLUDE(...) lines go in a circle")
    included: dict[str, str] = {}
    settings: dict[str, str] = {}
    for line in read_text(origin.url, key=origin.key).split("\n"):
        statement = _COMMENT_SIGN.split(line)[0].strip()
        if include := _INCLUDE_LINE.fullmatch(statement):
            url = resolve(include["file"].strip(), posixpath.dirname(origin.url))
            included = _read_settings(Origin(url, origin.key), levels_left - 1) | included
        elif setting := _SETTING_LINE.fullmatch(statement):
            settings[setting["name"].lower()] = setting["value"]
    return included | settings
