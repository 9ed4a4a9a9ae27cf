"""How fast this machine is, and which of its caches are still empty."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import ducc0
import numpy as np
from threadpoolctl import threadpool_limits

from xmodal.core.alm import alm_size
from xmodal.core.compiled.jit import cache_folder
from xmodal.core.cubic import contraction
from xmodal.core.sht import ring_fourier as fourier
from xmodal.core.types import Precision
from xmodal.user_cache import user_cache

# Seconds of each probe on the machine that `planning.rates` describes: one core of a Zen 3.
_TRANSFORM, _PRODUCT, _STREAM, _LOOP = 0.0125, 0.0035, 0.0055, 0.0046
_PROBE_SECONDS = 0.4


@dataclass(frozen=True)
class Machine:
    """The times that `arithmetic` and the `interpreter` take, relative to the reference's.

    The other attributes say whether CAMB's tables and the compiled kernels are cached.
    """

    arithmetic: float = 1.0
    interpreter: float = 1.0
    has_spectra: bool = True
    has_transfers: bool = True
    has_beta_kernels: bool = True
    has_map_kernels: bool = True


def inspect_machine(precision: Precision) -> Machine:
    """Time one core, with work that needs no compiling, and look into the caches."""
    transform, product, stream, loop = probe_seconds()
    return Machine(
        (transform / _TRANSFORM * product / _PRODUCT * stream / _STREAM) ** (1 / 3),
        loop / _LOOP,
        # Their names do not say for which cosmology they are.
        has_spectra=any(user_cache().glob("spectra-*")),
        has_transfers=any(user_cache().glob("transfers-*")),
        has_beta_kernels=_is_compiled(contraction.__file__, "_sum_cubic", precision),
        has_map_kernels=_is_compiled(fourier.__file__, "pixels_to_phases", precision),
    )


def probe_seconds() -> list[float]:
    """The CPU time of a harmonic transform, a matrix product, a pass over memory, and a loop."""
    alm, matrix, large = np.ones((1, alm_size(400)), complex), np.ones((400, 400)), np.ones(2**23)
    grid = {"spin": 0, "lmax": 400, "geometry": "GL", "ntheta": 401, "nphi": 810}
    probes: list[Callable[[], object]] = [
        lambda: ducc0.sht.synthesis_2d(alm=alm, nthreads=1, **grid),
        lambda: matrix @ matrix,
        lambda: np.negative(large, out=large),
        lambda: {str(number): [number] * 2 for number in range(500) for _ in range(40)},
    ]
    with threadpool_limits(1):
        return list(map(_seconds, probes))


def _seconds(probe: Callable[[], object]) -> float:
    probe()
    start, count = time.thread_time(), 0
    while (spent := time.thread_time() - start) < _PROBE_SECONDS:
        probe()
        count += 1
    return spent / count


def _is_compiled(source: str, kernel: str, precision: Precision) -> bool:
    """Whether a kernel has been compiled in this precision since its source was installed."""
    folder, path = cache_folder(), Path(source)
    files = folder.glob(f"*/{path.stem}.{kernel}-*.nbc") if folder else ()
    fresh = (own for own in files if own.stat().st_mtime > path.stat().st_mtime)
    return any((b"float32" in own.read_bytes()) == (precision == "single") for own in fresh)
