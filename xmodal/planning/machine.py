"""How fast this machine is, and which of its caches are still empty."""

import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import ducc0
import numpy as np
from threadpoolctl import threadpool_limits

from xmodal.core.alm import alm_size
from xmodal.core.compiled.jit import cache_folder
from xmodal.core.cubic import contraction
from xmodal.core.sht import ring_fourier
from xmodal.core.types import Precision
from xmodal.user_cache import user_cache

_PROBE_SECONDS = 0.4  # for which each probe is repeated


class ProbeTimes(NamedTuple):
    """The CPU seconds of four small, fixed pieces of work."""

    harmonic_transform: float
    matrix_product: float
    memory_pass: float
    python_loop: float


# On the machine that `planning.rates` describes: one core of a Zen 3.
_REFERENCE = ProbeTimes(0.0125, 0.0035, 0.0055, 0.0046)


@dataclass(frozen=True)
class Machine:
    """What a plan needs to know of a machine. The default is the reference, with full caches.

    Attributes
    ----------
    arithmetic, interpreter
        The times that compiled code and Python take, over those on the reference machine.
    has_spectra, has_transfers
        Whether CAMB's spectra and its transfer functions are cached.
    has_beta_kernels, has_map_kernels
        Whether the kernels of β, and those of the transforms of maps, are compiled.
    """

    arithmetic: float = 1.0
    interpreter: float = 1.0
    has_spectra: bool = True
    has_transfers: bool = True
    has_beta_kernels: bool = True
    has_map_kernels: bool = True


def inspect_machine(precision: Precision) -> Machine:
    """Time one core, with work that needs no compiling, and look into the caches."""
    times = time_probes()
    slowdowns = [
        times.harmonic_transform / _REFERENCE.harmonic_transform,
        times.matrix_product / _REFERENCE.matrix_product,
        times.memory_pass / _REFERENCE.memory_pass,
    ]
    return Machine(
        arithmetic=statistics.geometric_mean(slowdowns),
        interpreter=times.python_loop / _REFERENCE.python_loop,
        # The names of these files do not say which cosmology they are for, so any will do.
        has_spectra=any(user_cache().glob("spectra-*")),
        has_transfers=any(user_cache().glob("transfers-*")),
        has_beta_kernels=_is_compiled(contraction.__file__, "_sum_cubic", precision),
        has_map_kernels=_is_compiled(ring_fourier.__file__, "pixels_to_phases", precision),
    )


def time_probes() -> ProbeTimes:
    """Time the probes on one core of this machine. Their sizes are those of the reference times."""
    alm = np.ones((1, alm_size(400)), complex)
    matrix = np.ones((400, 400))
    beyond_caches = np.ones(2**23)

    def transform() -> object:
        return ducc0.sht.synthesis_2d(
            alm=alm, spin=0, lmax=400, geometry="GL", ntheta=401, nphi=810, nthreads=1
        )

    def loop() -> object:
        return {str(number): [number] * 2 for number in range(500) for _ in range(40)}

    with threadpool_limits(1):
        return ProbeTimes(
            harmonic_transform=_mean_seconds(transform),
            matrix_product=_mean_seconds(lambda: matrix @ matrix),
            memory_pass=_mean_seconds(lambda: np.negative(beyond_caches, out=beyond_caches)),
            python_loop=_mean_seconds(loop),
        )


def _mean_seconds(probe: Callable[[], object]) -> float:
    """Return the mean CPU time of a probe, leaving out a first call that warms it up."""
    probe()
    start = time.thread_time()
    calls = 0
    spent = 0.0
    while spent < _PROBE_SECONDS:
        probe()
        calls += 1
        spent = time.thread_time() - start
    return spent / calls


def _is_compiled(source_file: str, kernel: str, precision: Precision) -> bool:
    """Return whether a kernel has been compiled in this precision since its source was installed.

    numba's cache files name the types of the arguments, which tells the precisions apart.
    """
    folder = cache_folder()
    if not folder:
        return False
    source = Path(source_file)
    for compiled in folder.glob(f"*/{source.stem}.{kernel}-*.nbc"):
        if compiled.stat().st_mtime > source.stat().st_mtime:
            compiled_precision = "single" if b"float32" in compiled.read_bytes() else "double"
            if compiled_precision == precision:
                return True
    return False
