"""The parameters of built-in templates: how they are declared, and how values are checked."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

from xmodal.errors import InputError


@dataclass(frozen=True, kw_only=True)
class Parameter:
    """The default and the allowed values of one numerical parameter of a template.

    Attributes
    ----------
    default
        None if the user must give a value.
    limits
        The lowest and the highest value, both allowed; None if any finite number will do.
    is_integer
        True if the value must be a whole number. The template is still given it as a float.
    """

    default: float | None = None
    limits: tuple[float, float] | None = None
    is_integer: bool = False

    def allows(self, value: Any) -> bool:
        """Return whether `value` is a finite number within the limits, and whole if it must be."""
        is_number = isinstance(value, Real) and not isinstance(value, bool)
        if not is_number or not math.isfinite(value):
            return False
        if self.is_integer and value % 1:
            return False
        low, high = self.limits or (-math.inf, math.inf)
        return bool(low <= value <= high)

    @property
    def requirement(self) -> str:
        """The allowed values in words, such as "a number from 1 to 3000", for error messages."""
        if self.limits is None:
            return "a whole number" if self.is_integer else "a finite number"
        low, high = self.limits
        kind = "whole number" if self.is_integer else "number"
        return f"a {kind} from {low:g} to {high:g}"


def resolve_parameters(
    template_name: str, declared: Mapping[str, Parameter], given: Mapping[str, float]
) -> dict[str, float]:
    """Return the value of every `declared` parameter: the one `given`, or else its default.

    Raises an `InputError` that names the template if a parameter is unknown, is missing, or has a
    value that is not allowed.
    """
    shape = f'the shape "{template_name}"'
    for name in given:
        if name not in declared:
            known = " and ".join(declared) or "none"
            raise InputError(f'{shape} has no parameter "{name}"; it takes {known}')

    values = {}
    for name, parameter in declared.items():
        value = given.get(name, parameter.default)
        if value is None:
            raise InputError(f'{shape} needs the parameter "{name}": give {parameter.requirement}')
        if not parameter.allows(value):
            raise InputError(f'"{name}" of {shape} is {value!r}; give {parameter.requirement}')
        values[name] = float(value)
    return values
