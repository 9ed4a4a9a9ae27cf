"""A cosmological model, and the one door to CAMB."""

import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from importlib.metadata import version
from typing import Any

from xmodal.errors import InputError

_CAMB_LOCK = threading.RLock()  # CAMB keeps state in Fortran globals


@dataclass(frozen=True)
class Cosmology:
    """Keyword arguments of `camb.set_params`, such as H0, ombh2, omch2, tau, As and ns."""

    parameters: Mapping[str, Any]

    @property
    def key(self) -> dict[str, Any]:
        """What identifies this model's results in a cache."""
        return {"camb": version("camb"), "parameters": dict(self.parameters)}

    @contextmanager
    def camb(self) -> Iterator[tuple[Any, Any]]:
        """Hold CAMB, and give its module and a fresh `CAMBparams` of this model."""
        import camb

        with _CAMB_LOCK:
            try:
                yield camb, camb.set_params(**self.parameters)
            except (camb.CAMBError, camb.CAMBValueError, camb.CAMBUnknownArgumentError) as error:
                raise InputError(f"theory.cosmology: CAMB refuses it: {error}") from None
