"""The bispectrum of unresolved point sources."""

from collections.abc import Sequence

import numpy as np

from xmodal.errors import InputError
from xmodal.theory.template import Factors, SeparableTemplate


def point_source_template(fields: Sequence[str], lmax: int) -> SeparableTemplate:
    """Return the template of unresolved Poisson sources, b^TTT = 1 µK³ at all multipoles.

    An amplitude A is the dimensionless b_ps = A / (2.7255 × 10⁶)³ = 4.939 × 10⁻²⁰ A.

    Parameters
    ----------
    fields
        The names of the analysis's fields, which must include T.
    """
    if "T" not in fields:
        raise InputError(f"point sources need the field T, but [fields] has {', '.join(fields)}")
    # T has one function of ℓ, a constant. Other fields have none.
    constant = np.ones((1, lmax + 1))
    no_functions = np.empty((0, lmax + 1))
    functions = tuple(constant if field == "T" else no_functions for field in fields)

    temperature = fields.index("T")
    cores = {(temperature, temperature, temperature): np.ones((1, 1, 1))}
    return SeparableTemplate({"even": Factors(functions, cores)})
