"""Compiler options for every numba kernel."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache

Function = TypeVar("Function", bound=Callable[..., Any])

_SHARED_SOURCES = (
    "harmonics.py",
    "rings.py",
    "simd.py",
    "simd_runs.py",
    "fourier.py",
    "sht/bands.py",
    "sht/series.py",
)
"""Files whose code or constants are compiled into the kernels of other files."""
_STAMP = tuple((Path(__file__).parent / name).stat().st_mtime for name in _SHARED_SOURCES)


class _Cache(FunctionCache):
    """numba watches only a kernel's own file, and would run stale code after an update."""

    def _index_key(self, sig: Any, codegen: Any) -> tuple[Any, ...]:
        return (*super()._index_key(sig, codegen), _STAMP)


def kernel(function: Function) -> Function:
    """Compile `function` as serial code that releases the GIL, so that dask can thread it.

    Sums may be reordered and fused, which lets them vectorise; NaN and infinity keep their meaning.
    """
    return _compile(function)


def lean_kernel(function: Function) -> Function:
    """A `kernel` that creates no array, and so need not count references to any.

    Counting them takes most of the time where arrays are sliced or passed on for a few numbers.
    """
    return _compile(function, _nrt=False)


def _compile(function: Function, **options: Any) -> Function:
    fastmath = {"reassoc", "contract", "nsz"}
    compiler = numba.njit(nogil=True, cache=True, error_model="numpy", fastmath=fastmath, **options)
    compiled: Any = compiler(function)
    compiled._cache = _Cache(function)
    return cast(Function, compiled)
