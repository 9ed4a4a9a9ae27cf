"""A cosmological model, the one door to CAMB, and the spectra of the CMB and its lensing."""

import hashlib
import math
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from xmodal.core.types import Arrays, Floats
from xmodal.errors import InputError
from xmodal.storage.local_cache import cached

_CAMB_LOCK = threading.RLock()  # CAMB keeps state in Fortran globals

Spectra = dict[tuple[str, str], Floats]

_REVISION = 1
_PAIRS = (("T", "T"), ("E", "E"), ("B", "B"), ("T", "E"))  # CAMB's columns
_LENSING_MARGIN = 1000  # lensing brings power down from this many multipoles higher
_STEP = 1500
_LARGEST = 1e7  # of any other number

# Wide enough for any model that CAMB can integrate; they catch a wrong unit or a logarithm.
_RANGES = {
    "H0": (10.0, 200.0),
    "cosmomc_theta": (0.003, 0.03),  # θ itself, where papers give 100 θ
    "thetastar": (0.003, 0.03),
    "ombh2": (0.001, 0.5),
    "omch2": (0.0, 3.0),
    "omk": (-0.5, 0.5),
    "mnu": (0.0, 30.0),
    "nnu": (0.0, 30.0),
    "YHe": (0.01, 0.8),
    "TCMB": (0.5, 10.0),
    "tau": (0.0, 0.8),
    "As": (1e-13, 1e-6),
    "ns": (0.0, 2.0),
    "r": (0.0, 100.0),
    "Alens": (0.0, 100.0),
    "pivot_scalar": (1e-6, 100.0),
    "pivot_tensor": (1e-6, 100.0),
    "w": (-10.0, 1.0),
    "wa": (-10.0, 10.0),
    "zrei": (0.0, 100.0),
    "nrun": (-2.0, 2.0),
    "nrunrun": (-2.0, 2.0),
    "num_massive_neutrinos": (0, 10),
    # Those of accuracy would only make CAMB take for ever.
    "lmax": (2, 100_000),
    "kmax": (0.0, 10_000.0),
    "k_per_logint": (0, 1000),
    "max_eta_k": (0.0, 1e6),
    "Boost": (0.01, 20.0),
    "lSampleBoost": (0.1, 100.0),
    "lens_potential_accuracy": (0, 100),
}


@dataclass(frozen=True)
class Cosmology:
    """Keyword arguments of `camb.set_params`, such as H0, ombh2, omch2, tau, As and ns."""

    parameters: Mapping[str, Any]

    @property
    def key(self) -> dict[str, Any]:
        """What identifies this model's results in a cache."""
        return {"camb": _camb_digest(), "parameters": dict(self.parameters)}

    @contextmanager
    def camb(self) -> Iterator[tuple[Any, Any]]:
        """Hold CAMB, and give its module and a fresh `CAMBparams` of this model."""
        import camb

        with _CAMB_LOCK:
            try:
                yield camb, camb.set_params(**self.parameters)
            except (camb.CAMBError, camb.CAMBValueError, camb.CAMBUnknownArgumentError) as error:
                raise InputError(f"theory.cosmology: CAMB refuses it: {error}") from None


def cmb_spectra(cosmology: Cosmology, lmax: int, *, lensed: bool) -> Spectra:
    """Raw C_ℓ in µK² of TT, EE, BB and TE, each of shape (lmax + 1,), with tensors if r > 0."""
    table = _camb_spectra(cosmology, lmax)["lensed" if lensed else "unlensed"]
    return dict(zip(_PAIRS, table[:, : lmax + 1], strict=True))


def potential_spectra(cosmology: Cosmology, lmax: int) -> dict[str, Floats]:
    """Raw C_ℓ^{Xφ} in µK of the lensing potential φ with X = T and E, each of shape (lmax + 1,)."""
    return dict(zip("TE", _camb_spectra(cosmology, lmax)["potential"][:, : lmax + 1], strict=True))


def check_cosmology(cosmology: Cosmology) -> None:
    """Refuse unknown or unphysical parameters, without integrating any perturbation."""
    for name, value in cosmology.parameters.items():
        _check_parameter(name, value)
    if not {"H0", "cosmomc_theta", "thetastar"} & set(cosmology.parameters):
        raise InputError("theory.cosmology: H0 is missing; give H0, cosmomc_theta or thetastar")
    try:
        with cosmology.camb() as (camb, parameters):
            camb.get_background(parameters)
    except InputError:
        raise
    except (TypeError, ValueError, AttributeError) as error:
        raise InputError(f"theory.cosmology: CAMB cannot use a value: {error}") from None


@cache
def _camb_digest() -> str:
    """Of its code and its tables: a modified CAMB keeps its version number."""
    found, content = find_spec("camb"), hashlib.sha256()
    assert found is not None and found.origin is not None
    for path in sorted(Path(found.origin).parent.iterdir()):
        if path.suffix in (".py", ".so", ".dll", ".dylib", ".dat"):
            content.update(path.read_bytes())
    return content.hexdigest()


def _check_parameter(name: str, value: Any) -> None:
    is_number = isinstance(value, int | float) and not isinstance(value, bool)
    if is_number and not math.isfinite(value):
        raise InputError(f"theory.cosmology.{name} is {value}; give a finite number")
    own = name.rpartition(".")[2]
    own = "Boost" if own.endswith("Boost") and own not in _RANGES else own
    if value is not None and (own in _RANGES or is_number):
        low, high = _RANGES.get(own, (-_LARGEST, _LARGEST))
        if not (is_number and low <= value <= high):
            raise InputError(
                f"theory.cosmology.{name} is {value!r}; give a number from {low:g} to {high:g}"
            )


def _camb_spectra(cosmology: Cosmology, lmax: int) -> Arrays:
    """Tables of shape (pair, ℓ) that are accurate to at least lmax."""
    reach = _STEP * max(2, math.ceil((lmax + _LENSING_MARGIN) / _STEP))
    key = {"cosmology": cosmology.key, "reach": reach, "revision": _REVISION}
    return cached("spectra", key, lambda: _run_camb(cosmology, reach))


def _run_camb(cosmology: Cosmology, reach: int) -> Arrays:
    check_cosmology(cosmology)
    with cosmology.camb() as (camb, parameters):
        parameters.DoLensing = True
        parameters.set_for_lmax(reach)
        parameters.max_l_tensor, parameters.max_eta_k_tensor = reach, 2.5 * reach
        spectra = camb.get_results(parameters).get_cmb_power_spectra(
            lmax=reach, CMB_unit="muK", raw_cl=True
        )
    tables = {
        "lensed": spectra["total"].T,
        "unlensed": spectra["unlensed_total"].T,
        "potential": spectra["lens_potential"].T[1:],
    }
    if not all(np.isfinite(table).all() for table in tables.values()):
        raise InputError("theory.cosmology: CAMB's spectra are not finite; check the parameters")
    return tables
