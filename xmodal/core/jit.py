"""Compiler options for every numba kernel."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile `function` as serial code that releases the GIL, so that dask can thread it.

    Sums may be reordered and fused, which lets them vectorise; NaN and infinity keep their meaning.
    """
    compiler = numba.njit(
        nogil=True, cache=True, error_model="numpy", fastmath={"reassoc", "contract", "nsz"}
    )
    return cast(Function, compiler(function))
