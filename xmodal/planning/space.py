"""The bytes that a run takes in a worker's memory and in its store."""

import math
from functools import partial

from xmodal.analysis import memory as limits
from xmodal.core.alm import alm_size
from xmodal.core.cubic.form import best_batch
from xmodal.engine.local import Executor
from xmodal.modal.calibration import variance
from xmodal.planning import rates
from xmodal.planning.machine import Machine
from xmodal.planning.sizes import Job

_PROCESS, _COMPILER = 330e6, 650e6  # the first with its kernels loaded; the second at its peak
_BANDS = 2**31  # that a task of the pair averages holds, if memory allows


def memory_bytes(job: Job, machine: Machine, executor: Executor) -> int:
    """The peak of a process with one thread, whose batches are sized by the `executor`."""
    analysis, layout, keys = job.analysis, job.layout, job.analysis.keys
    needs: list[float] = [
        2 * limits.tau_memory(layout),
        32 * (len(analysis.templates) * layout.shape[1]) ** 2,
    ]
    for own in analysis.templates:
        needs.append(
            2e8 * min(keys.lmax / 400, 2.5) * rates.is_tabulated(keys.templates[own.entry])
        )
        candidates = min(108, len(keys.names) * (24 + keys.lmax // 16))
        needs.append(own.may_be_odd * 240 * layout.shape[1] * candidates**3)
    needs.append(1.5e5 * keys.lmax * bool(analysis.templates))  # transfer functions
    needs.append(20 * analysis.map_size * min(len(keys.names), 2))  # as the masks are prepared
    if job.is_primordial:
        needs.append(limits.shapes_memory(layout))
    if job.sky_count:
        batch = partial(limits.batch_memory, analysis, layout)
        needs.append(batch(executor.choose_batch(batch, min(best_batch(keys.lmax), job.sky_count))))
    if job.simulation_count and job.has_linear_term:
        linear = limits.linear_memory(keys.lmax, layout, keys.compute.precision)
        bands = min(2 * rates.pair_bytes(job), _BANDS)
        skies = min(job.sky_count * linear.sky, max(rates.pair_bytes(job), 32 * linear.sky))
        sweep = limits.footprint_memory(analysis) + max(linear.phases + bands, linear.form + skies)
        needs.append(min(sweep, executor.memory_per_slot()))
    if job.runs_monte_carlo:
        needs.append(limits.round_memory(analysis, layout))
        needs.append(limits.pool_memory(analysis, layout, variance.POOL))
    is_compiled = machine.has_beta_kernels and (machine.has_map_kernels or job.is_uniform)
    compiles = (job.sky_count or job.runs_monte_carlo) and not is_compiled
    return int(max(_PROCESS + max(needs), _COMPILER * bool(compiles)))


def store_bytes(job: Job) -> dict[str, int]:
    """Of the finished store, by what they hold."""
    analysis, keys = job.analysis, job.analysis.keys
    is_linear = bool(job.simulation_count and job.has_linear_term)
    number = 8 if keys.compute.precision == "single" else 16
    kept = (job.has_linear_term or bool(job.cuts)) * number * len(keys.names) * alm_size(keys.lmax)
    every = [job, *job.cuts]
    sizes = {
        "basis and templates": 1.2e5 + _set_up(job, 1.9) + sum(_set_up(c, 1) for c in job.cuts),
        "β and results of each sky": job.sky_count * sum(map(_of_each_sky, every)),
        "multipoles of each sky": job.sky_count * kept,
        "pair averages": is_linear * sum(map(rates.pair_bytes, every)),
        "response and errors": _calibration(job) if job.runs_monte_carlo else 0,
    }
    sizes["the likelihood"] = job.is_primordial * (41e6 + 6500 * math.prod(job.layout.shape))
    saved = [own for own in analysis.templates if keys.templates[own.entry].save]
    # Half of the cube is triangles, and half of those have each parity.
    sizes["bispectra"] = sum(2 * len(own.sectors) * keys.lmax**3 for own in saved)
    return {name: int(size) for name, size in sizes.items() if size}


def scratch_bytes(job: Job) -> int:
    """What the linear term adds to the store until its pair averages are whole."""
    return 2 * rates.pair_bytes(job) * bool(job.simulation_count and job.has_linear_term)


def _set_up(job: Job, copies: float) -> float:
    """τ is held as a checkpoint, and for the whole analysis also as a result."""
    layout, keys, templates = job.layout, job.analysis.keys, len(job.analysis.templates)
    (_, triplets, longest), padded = layout.shape, math.prod(layout.shape)
    matrices = 16.0 * sum(len(own) ** 2 for own in layout.modes.values()) + 8 * padded * longest
    matrices *= job.unrounding**6  # halves the error where the size could go either way
    each = 8 * triplets * sum(layout.sizes) ** 3 + 12 * (triplets + 3) * padded
    curves = 170 * keys.lmax * len(keys.names)
    return copies * matrices + templates * each + 24 * (templates * triplets) ** 2 + curves


def _of_each_sky(job: Job) -> float:
    keys, templates = job.analysis.keys, len(job.analysis.templates)
    return 6000 + 8 * keys.lmax + 22 * math.prod(job.layout.shape) + 8 * templates


def _calibration(job: Job) -> float:
    keys, padded = job.analysis.keys, math.prod(job.layout.shape)
    pools = variance.count_pools(
        keys.lmax, keys.simulations.response_rounds, is_optimal=job.has_wiener_filter
    )
    samples = math.comb(variance.POOL, 3) * pools
    return padded * (4 * samples + 16 * sum(map(job.rounds, keys.templates)))
