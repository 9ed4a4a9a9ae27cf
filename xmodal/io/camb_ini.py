"""A parameter file of CAMB, as the arguments of `camb.set_params`.

CAMB's own reader takes only local files, and stops the whole process at a missing key.
"""

import posixpath
import re
from typing import Any

from xmodal.io.text import read_text
from xmodal.storage.files import Origin
from xmodal.storage.urls import resolve

_NUMBERS = {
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
_TENSORS = {"initial_ratio": "r", "tensor_spectral_index": "nt", "tensor_nrun": "ntrun"}
_USUAL = {  # another value would change the spectra in a way that is not carried over
    "use_physical": "t",
    "use_tabulated_w": "f",
    "get_vector_cls": "f",
    "initial_condition": "1",
    "initial_power_num": "1",
    "tensor_parameterization": "1|2",
    "re_ionization_frac": "-1",
    "dark_energy_model": "fluid|ppf",
    "reionization_model": "tanh",
    "recombination_model": "recfast",
}
_EV_PER_OMEGA = 93.04  # Σ m_ν / (Ω_ν h²) as CAMB has it, at T = 2.7255 K
_DEEPEST = 8  # files that include one another


def read_camb_ini(url: str, *, key: str) -> dict[str, Any]:
    """The physical parameters. Those of accuracy and output are left out, as xmodal sets them."""
    origin = Origin(url, key)
    settings = _read_settings(origin, _DEEPEST)
    if "hubble" not in settings:
        raise origin.error(
            "it has no `hubble`, so it is not a parameter file of CAMB; give CAMB's parameters as "
            "a table, as in { H0 = 67.4, ombh2 = 0.0224, ... }"
        )
    for name, usual in _USUAL.items():
        value = settings.get(name, "")
        if value and not re.fullmatch(rf"\.?(?:{usual})(?:rue|alse)?\.?0*", value, re.I):
            raise origin.error(
                f"{name} = {value} is not read; give that model as a table of the arguments of "
                "camb.set_params"
            )

    def number(name: str) -> float:
        try:  # the numbers of neutrinos are listed by mass state
            return sum(float(own) for own in settings[name].lower().replace("d", "e").split())
        except ValueError:
            raise origin.error(f"{name} = {settings[name]} is not a number") from None

    def is_set(name: str, default: str) -> bool:
        return settings.get(name, default).lstrip(".")[:1].upper() in "T1Y"

    names = _NUMBERS | (_TENSORS if is_set("get_tensor_cls", "F") else {})
    if not is_set("reionization", "T"):
        found: dict[str, Any] = {"Reionization": False}
    else:
        found, by_depth = {}, is_set("re_use_optical_depth", "T")
        names |= {"re_optical_depth": "tau"} if by_depth else {"re_redshift": "zrei"}
    found |= {own: number(name) for name, own in names.items() if name in settings}
    if "r" in found:
        is_at_pivot = settings.get("tensor_parameterization") == "2"
        found["parameterization"] = f"tensor_param_{'rpivot' if is_at_pivot else 'indeptilt'}"
    if "dark_energy_model" in settings:
        found["dark_energy_model"] = settings["dark_energy_model"].lower()
    massive = round(number("massive_neutrinos")) if "massive_neutrinos" in settings else 1
    if "massless_neutrinos" in settings:
        is_listed = "nu_mass_degeneracies" in settings and not is_set("share_delta_neff", "T")
        heavy = number("nu_mass_degeneracies") if is_listed else massive
        found["nnu"] = number("massless_neutrinos") + heavy
    if "omnuh2" in settings:
        mass = number("omnuh2") * _EV_PER_OMEGA * (2.7255 / found.get("TCMB", 2.7255)) ** 3
        found |= {"mnu": mass, "num_massive_neutrinos": massive if mass else 0}
    return found


def _read_settings(origin: Origin, depth: int) -> dict[str, str]:
    """By name, in lower case and without an index (1). A file's own override those it includes."""
    if depth == 0:
        raise origin.error("its DEFAULT(...) or INCLUDE(...) lines go in a circle")
    included: dict[str, str] = {}
    own = {}
    for line in read_text(origin.url, key=origin.key).split("\n"):
        line = re.split(r"[#!]", line)[0].strip()
        if other := re.fullmatch(r"(?:DEFAULT|INCLUDE)\((.*)\)", line):
            url = resolve(other[1].strip(), posixpath.dirname(origin.url))
            included = _read_settings(Origin(url, origin.key), depth - 1) | included
        elif (entry := re.fullmatch(r"(\w+)(?:\(1\))?\s*=\s*(\S.*)", line)) is not None:
            own[entry[1].lower()] = entry[2]
    return included | own
