"""Estimates of the memory that tasks take: what cannot fit is refused, and batches are sized."""

from collections.abc import Callable

from xmodal.core.alm import alm_size
from xmodal.core.cubic import working_memory
from xmodal.errors import InputError
from xmodal.modal.continuation import continued_lmax
from xmodal.modal.families import most_modes
from xmodal.modal.layout import Layout
from xmodal.pipeline.executor import PROCESS_BYTES, Executor
from xmodal.pipeline.plan import Plan

_FATAL = 0.95  # of its memory, at which dask ends a worker
_TYPICAL_SIZE = 6  # functions per field, until the basis is known
_TAU_COPIES = 4  # τ on the full and the observed sky, a factorisation, and one being saved
_PAIR_BYTES = 700 * 2**20  # one band's pair sums, and their copy in single precision

# Bytes per pixel.
_MAP = 8
_MASK = 7  # with its holes and their coarser grids
_PATTERN = 4
_SCRATCH = 10  # for inpainting; the transforms' own are counted by ring and order


def footprint_memory(plan: Plan) -> int:
    """Bytes that a process holds for masks and patterns of noise; at most two of each differ."""
    masks = min(len(plan.pixels["mask"]), 2) or bool(plan.has_maps)
    patterns = min(len(plan.pixels["hits"]) + len(plan.pixels["variance"]), 2)
    return 12 * (plan.nside or 0) ** 2 * (_MASK * masks + _PATTERN * patterns)


def map_memory(plan: Plan) -> int:
    """Bytes that reading or simulating one sky and turning it into multipoles take."""
    fields, in_pixels = plan.analysis.names, any(plan.pixels.values())
    polarised = bool({"E", "B"} & set(fields))
    components = len(set(fields) - {"E", "B"}) + 2 * polarised
    reach = plan.reach if in_pixels else plan.analysis.lmax
    harmonic = 3 * 16 * components * alm_size(reach)
    if plan.nside is None:
        return harmonic
    at_once = 1 + polarised  # components in one transform
    iterates = plan.nside < 1024 or plan.analysis.lmax > 2 * plan.nside  # with maps of its own
    working = 3 if plan.analysis.experiment.purify_b else 1 + iterates
    pixels = 12 * plan.nside**2 * (_MAP * (components + working * at_once) + _SCRATCH)
    legendre = 16 * at_once * 4 * plan.nside * reach
    return footprint_memory(plan) + pixels + max(harmonic, legendre)


def tau_memory(layout: Layout) -> int:
    """Bytes that building τ and solving with it take."""
    return _TAU_COPIES * 8 * len(layout.modes) * most_modes(layout.sizes, layout.sectors) ** 2


def batch_memory(
    plan: Plan, layout: Layout, batch: int, threads: int = 1, *, injects: bool = False
) -> int:
    """Bytes that a task takes to measure `batch` skies, and to make them non-Gaussian."""
    lmax, injecting = plan.analysis.lmax, 0
    skies = _sky_memory(plan, batch, lmax)
    if injects or plan.analysis.simulations.inject:
        lmax = min(continued_lmax(lmax), plan.reach)
        injecting = 4 * _sky_memory(plan, batch, lmax)
    kernel = footprint_memory(plan) + _kernel_memory(plan, layout, batch, threads, lmax)
    return skies + injecting + max(kernel, map_memory(plan))


def linear_memory(plan: Plan, layout: Layout, batch: int) -> int:
    """Bytes that a task takes to work on the linear term, `batch` skies at a time."""
    lmax = plan.analysis.lmax
    whole = 60 * (sum(layout.sizes) * lmax) ** 2 * 4 ** (len(layout.modes) - 1)
    skies = _sky_memory(plan, batch, lmax) + _kernel_memory(plan, layout, batch, 1, lmax)
    return footprint_memory(plan) + skies + min(_PAIR_BYTES, whole)


def choose_batch(need: Callable[[int], int], most: int, executor: Executor) -> int:
    """The most skies per task whose `need` of memory can be met with all slots busy.

    Where even one sky needs more than a slot's share, the batch fills the slots that it takes up.
    """
    share = executor.memory_per_slot()
    room = share * min(-(-need(1) // share), executor.cores)
    return max(batch for batch in range(1, most + 1) if batch == 1 or need(batch) <= room)


def choose_threads(need: Callable[[int], int], tasks: int, executor: Executor) -> int:
    """Threads for each of so many tasks: those that would be idle, as far as memory allows."""
    share = executor.memory_per_slot()
    slots = min(max(executor.slots // tasks, -(-need(1) // share)), executor.cores)
    return max(count for count in range(1, slots + 1) if count == 1 or need(count) <= slots * share)


def require_memory(plan: Plan, executor: Executor, layout: Layout | None = None) -> None:
    """Refuse an analysis whose largest task cannot fit; `layout` is guessed until it is known."""
    analysis = plan.analysis
    if layout is None:
        known = plan.choice.size or plan.choice.edges
        sizes = (
            plan.choice.sizes(analysis.ranges) if known else (_TYPICAL_SIZE,) * len(analysis.names)
        )
        layout = Layout(
            analysis.names, sizes, plan.sectors.union(*(r.sectors for r in plan.recipes))
        )
    needs = {"the covariance of the modes; lower basis.size": tau_memory(layout)}
    if plan.maps or plan.sims or analysis.simulations.count or any(plan.pixels.values()):
        needs["one map; lower lmax or nside"] = batch_memory(plan, layout, 1)
    cause, need = max(needs.items(), key=lambda item: item[1])
    if (need := int((PROCESS_BYTES + need) / _FATAL)) > executor.memory():
        raise InputError(
            f"a worker has {executor.memory() / 1e9:.2g} GB of memory here, but "
            f"{need / 1e9:.2g} GB are needed for {cause}, or give the workers more memory"
        )


def _sky_memory(plan: Plan, batch: int, lmax: int) -> int:
    return 16 * batch * len(plan.analysis.names) * alm_size(lmax)


def _kernel_memory(plan: Plan, layout: Layout, batch: int, threads: int, lmax: int) -> int:
    precision = plan.analysis.compute.precision
    return max(
        working_memory(lmax, modes, batch, precision, threads=threads)
        for modes in layout.modes.values()
    )
