"""A likelihood for the sampler Cobaya, which is installed with the extra `cobaya`."""

import inspect
from pathlib import Path
from typing import Any

from cobaya.likelihood import Likelihood

from xmodal.analysis.functions import load_function
from xmodal.errors import InputError
from xmodal.stages.likelihood import likelihood
from xmodal.theory.primordial.shapes import SHAPES, check_parameters

__all__ = ["Bispectrum"]


class Bispectrum(Likelihood):
    """The likelihood of `fnl` times a primordial shape, and of the shape's own parameters.

    Parameters
    ----------
    source
        A store with a primordial basis, or a file from `Likelihood.save`.
    shape
        The name of a shape in the library, `"file.py:name"`, or a function `B(k1, k2, k3, ...)`.
        Its parameters are Cobaya's of the same names; those with a default may be left out.
    map
        The label or the position of the map.
    orthogonal_to
        Shapes whose best-fitting combination is subtracted from it.
    """

    type = "CMB"
    speed = 50
    stop_at_error = True  # or a shape that fails would pass for one that the data exclude

    source: Any = None
    shape: Any = None
    map: Any = 0
    orthogonal_to: Any = ()

    def initialize(self) -> None:
        """Read the likelihood, and find the shape's parameters."""
        if self.source is None or self.shape is None:
            raise InputError("xmodal.cobaya.Bispectrum needs the options source and shape")
        self._likelihood, self._shape = likelihood(self.source), self._load(self.shape)
        listed = [self.orthogonal_to] if isinstance(self.orthogonal_to, str) else self.orthogonal_to
        self._others = [self._load(own) for own in listed]
        if isinstance(self._shape, str):
            if self._shape not in SHAPES:
                check_parameters(self._shape, {})  # which suggests a name
            self._is_needed = {k: own is None for k, own in SHAPES[self._shape].parameters.items()}
        else:
            arguments = list(inspect.signature(self._shape).parameters.values())[3:]
            named = (
                own for own in arguments if own.kind not in (own.VAR_KEYWORD, own.VAR_POSITIONAL)
            )
            self._is_needed = {own.name: own.default is own.empty for own in named}
        for name in self._is_needed.keys() & {"fnl", "map", "orthogonal_to"}:
            raise InputError(f"a shape cannot have a parameter '{name}'; give it at fNL = 1")

    def get_requirements(self) -> list[str]:
        """`fnl`, and the shape's parameters that have no default."""
        return ["fnl", *(name for name, is_needed in self._is_needed.items() if is_needed)]

    def get_can_support_params(self) -> list[str]:
        """`fnl`, and all the shape's parameters."""
        return ["fnl", *self._is_needed]

    def logp(self, _derived: Any = None, **parameters: float) -> float:
        """ln L, less that of a Gaussian sky."""
        options: Any = {"map": self.map, "orthogonal_to": self._others, **parameters}
        return self._likelihood.loglike(self._shape, **options)

    @staticmethod
    def _load(shape: Any) -> Any:
        is_file = isinstance(shape, str) and ":" in shape
        return load_function(shape, str(Path.cwd()), key="shape") if is_file else shape
