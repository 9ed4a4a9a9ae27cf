"""A likelihood for the sampler Cobaya, which is installed with the extra `cobaya`."""

import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Any

from cobaya.likelihood import Likelihood
from cobaya.model import Model
from cobaya.theory import Provider

from xmodal.analysis.functions import load_function
from xmodal.api import likelihood
from xmodal.errors import InputError
from xmodal.theory.primordial.shapes import find_shape

__all__ = ["Bispectrum"]

_RESERVED_NAMES = ("fnl", "map", "orthogonal_to")  # the other keywords of `Likelihood.loglike`


class Bispectrum(Likelihood):
    """The likelihood of `fnl` times a primordial shape, and of the shape's own parameters.

    Parameters
    ----------
    source
        A store with a primordial basis, or a file from `Likelihood.save`.
    shape
        The name of a shape in the library, `"file.py:name"`, or a function `B(k1, k2, k3, ...)`.
        Its parameters are Cobaya's of the same names, whether they are sampled, fixed or
        provided by a `Theory`. Those with a default may be left out.
    map
        The label or the position of the map.
    orthogonal_to
        Shapes whose best-fitting combination is subtracted from `shape`.
    """

    type = "CMB"
    speed = 50
    stop_at_error = True  # or a shape that fails would pass for one that the data exclude

    source: Any = None
    shape: Any = None
    map: Any = 0
    orthogonal_to: Any = ()

    def initialize(self) -> None:
        """Read the likelihood and the shapes, and find the parameters of `shape`."""
        if self.source is None or self.shape is None:
            raise InputError("xmodal.cobaya.Bispectrum needs the options source and shape")
        self._likelihood = likelihood(self.source)
        self._shape = _load_shape(self.shape)
        others = [self.orthogonal_to] if isinstance(self.orthogonal_to, str) else self.orthogonal_to
        self._other_shapes = [_load_shape(other) for other in others]

        self._is_required = _parameters_of(self._shape)
        for name in _RESERVED_NAMES:
            if name in self._is_required:
                raise InputError(f"a shape cannot have a parameter '{name}'; give it at fNL = 1")

    def initialize_with_provider(self, provider: Provider) -> None:
        """Require those parameters with a default that other components of the model calculate.

        Cobaya passes on a calculated parameter only if it is required, and has no optional
        requirements. What the others offer is known only now, so the model is connected again.
        """
        super().initialize_with_provider(provider)
        model = provider.model
        at_default = {
            name
            for name, is_required in self._is_required.items()
            if not is_required and name not in self.input_params
        }
        calculated = at_default & _calculated_names(model)
        if too_late := sorted(at_default.intersection(model.derived_params) - calculated):
            raise InputError(
                f"params.{too_late[0]} is derived after the likelihood, so the shape would keep "
                "its default; give its function as `value`, or rename it"
            )
        if calculated:
            self.log.info("Taking %s from the model's other components", sorted(calculated))
            self._is_required.update(dict.fromkeys(calculated, True))
            model.add_requirements({})

    def get_requirements(self) -> list[str]:
        """Return the parameters that Cobaya must give: `fnl`, and those that take no default."""
        return ["fnl", *(name for name, is_required in self._is_required.items() if is_required)]

    def get_can_support_params(self) -> list[str]:
        """Return the parameters that Cobaya may give: `fnl`, and all those of the shape."""
        return ["fnl", *self._is_required]

    def logp(self, _derived: Any = None, **parameters: float) -> float:
        """Return ln L at these values of the parameters, minus ln L of a Gaussian sky."""
        options: dict[str, Any] = {"map": self.map, "orthogonal_to": self._other_shapes}
        options.update(parameters)
        for name in self.get_requirements():
            if name not in parameters:  # a theory offers it as a result, and not as a parameter
                options[name] = self.provider.get_result(name)
        return self._likelihood.loglike(self._shape, **options)


def _calculated_names(model: Model) -> set[str]:
    """Return the names of the parameters and results that the components of a model can provide."""
    names: set[str] = set()
    for component in model.components:
        names.update(component.output_params)
        names.update(component.get_can_provide_params())
        names.update(component.get_can_provide())
    return names


def _load_shape(shape: str | Callable[..., Any]) -> str | Callable[..., Any]:
    """Return the function that `"file.py:name"` names, or any other `shape` as it is."""
    if isinstance(shape, str) and ":" in shape:
        return load_function(shape, str(Path.cwd()), key="shape")
    return shape


def _parameters_of(shape: str | Callable[..., Any]) -> dict[str, bool]:
    """Return, for each parameter of a built-in shape or a function, whether it lacks a default.

    The parameters of a function are its named arguments after the three wavenumbers.
    """
    if isinstance(shape, str):
        declared = find_shape(shape).parameters
        return {name: parameter.default is None for name, parameter in declared.items()}
    arguments = list(inspect.signature(shape).parameters.values())[3:]
    return {
        argument.name: argument.default is argument.empty
        for argument in arguments
        if argument.kind not in (argument.VAR_KEYWORD, argument.VAR_POSITIONAL)
    }
