"""Compiler options for every numba kernel, and the folder that keeps compiled code between runs."""

import contextlib
import hashlib
import logging
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from llvmlite import binding

from xmodal.core.compiled.source_stamp import PACKAGE_FOLDER
from xmodal.user_cache import user_cache

Function = TypeVar("Function", bound=Callable[..., Any])

_logger = logging.getLogger(__name__)


def processor_features() -> str:
    """Return the features of the processor that numba compiles for, such as "+avx2,+fma".

    That processor is the host, unless numba's settings name other features.
    """
    configured = vars(numba.config)["CPU_FEATURES"]
    if configured is not None:
        return str(configured)
    return str(binding.get_host_cpu_features().flatten())


@cache
def cache_folder() -> Path | None:
    """Create and return the folder of compiled code for this kind of processor.

    It lies in the first of these that can be written: `NUMBA_CACHE_DIR`, the package's
    `__pycache__` and the user's cache folder. If none can, the result is None. Code with bounds
    checks has a separate folder.
    """
    settings = vars(numba.config)
    processor = settings["CPU_NAME"] or binding.get_host_cpu_name()
    digest = hashlib.sha256(f"{processor_features()} {settings['BOUNDSCHECK']}".encode())
    name = f"kernels-{processor}-{digest.hexdigest()[:12]}"

    parents = [PACKAGE_FOLDER / "__pycache__", user_cache()]
    if settings["CACHE_DIR"]:
        parents.insert(0, Path(settings["CACHE_DIR"]))
    for parent in parents:
        folder = parent / name
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()  # an existing folder may be read-only
            return folder
    return None


def kernel(function: Function) -> Function:
    """Compile `function` as serial code that releases the GIL, so that dask can thread it.

    Sums may be reordered and fused, which lets them vectorise; NaN and infinity keep their meaning.
    """
    return _compile(function)


def lean_kernel(function: Function) -> Function:
    """Compile `function` like `kernel`, but inlined and without reference counting.

    The function must create no array. Counting references takes most of the time where arrays are
    sliced or passed on for the sake of a few numbers.
    """
    return _compile(function, _nrt=False, forceinline=True)


def _compile(function: Function, **extra_options: Any) -> Function:
    """Wrap `function` in a numba dispatcher, which compiles it when it is first called."""
    compiler = numba.njit(
        nogil=True, error_model="numpy", fastmath={"reassoc", "contract", "nsz"}, **extra_options
    )
    dispatcher = compiler(function)
    folder = cache_folder()
    if folder is not None:
        _try_to_attach_cache(dispatcher, function, folder)
    return cast(Function, dispatcher)


def _try_to_attach_cache(dispatcher: Any, function: Callable[..., Any], folder: Path) -> None:
    """Make the numba `dispatcher` of `function` keep its compiled code in `folder`, if possible.

    The cache builds on private classes of numba, which any release may change or remove. In that
    case the dispatcher is left without a cache, and every process compiles for itself.
    """
    try:
        from xmodal.core.compiled.kernel_cache import make_cache  # the import itself may fail

        dispatcher._cache = make_cache(function, folder)
    except Exception:  # a changed private interface can raise anything
        _logger.debug("%s will be compiled without a cache", function.__name__, exc_info=True)
