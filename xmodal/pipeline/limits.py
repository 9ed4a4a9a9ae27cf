"""Estimates of the memory that tasks take, so that what cannot fit is refused at once."""

from xmodal.core.alm import alm_size
from xmodal.core.cubic import best_batch, working_memory
from xmodal.errors import InputError
from xmodal.modal.families import most_modes
from xmodal.modal.layout import Layout
from xmodal.pipeline.executor import Executor
from xmodal.pipeline.plan import Plan

_PROCESS = 350 * 2**20  # the interpreter, its libraries and the compiled kernels
_TYPICAL_SIZE = 6  # functions per field, until the basis is known
_TAU_COPIES = 4  # τ on the full and the observed sky, a factorisation, and one being saved
_PAIR_BYTES = 700 * 2**20  # one band's pair sums, and their copy in single precision


def map_memory(plan: Plan) -> int:
    """Bytes that reading or simulating one sky and turning it into multipoles take."""
    fields = plan.analysis.names
    harmonic = (
        64
        * (len(fields) + 1)
        * alm_size(plan.reach if any(plan.pixels.values()) else plan.analysis.lmax)
    )
    if plan.nside is None:
        return harmonic
    components = len(fields) + ("E" in fields) + ("B" in fields) - 2 * ({"E", "B"} <= set(fields))
    patterns = sum(min(len(own), 2) for own in plan.pixels.values())
    return harmonic + 12 * plan.nside**2 * (8 * components + 24 + 4 * patterns)


def tau_memory(layout: Layout) -> int:
    """Bytes that building τ and solving with it take."""
    return _TAU_COPIES * 8 * len(layout.modes) * most_modes(layout.sizes, layout.sectors) ** 2


def batch_memory(plan: Plan, layout: Layout, batch: int, *, linear: bool = False) -> int:
    """Bytes that a task takes to measure `batch` skies, or to work on their linear term."""
    lmax, precision = plan.analysis.lmax, plan.analysis.compute.precision
    skies = 16 * batch * len(layout.fields) * alm_size(lmax)
    kernel = max(working_memory(lmax, modes, batch, precision) for modes in layout.modes.values())
    if linear:
        return (
            skies
            + kernel
            + min(_PAIR_BYTES, 60 * (sum(layout.sizes) * lmax) ** 2 * 4 ** (len(layout.modes) - 1))
        )
    injecting = 3 * skies if plan.analysis.simulations.inject else 0
    return skies + injecting + max(kernel, map_memory(plan))


def choose_batch(plan: Plan, layout: Layout, executor: Executor, *, linear: bool = False) -> int:
    """The most skies per task that are worth having and that fit with all workers busy."""
    batch = best_batch(plan.analysis.lmax)
    while (
        batch > 1
        and _PROCESS + batch_memory(plan, layout, batch, linear=linear) > executor.memory_per_slot()
    ):
        batch //= 2
    return batch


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
    if need > executor.memory():
        raise InputError(
            f"a task may take {executor.memory() / 1e9:.2g} GB of memory here, but "
            f"{need / 1e9:.2g} GB are needed for {cause}, or give each worker thread more memory"
        )
