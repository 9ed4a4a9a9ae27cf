"""The time, the memory and the disk that a run of an analysis will take on a new store."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from dask.system import CPU_COUNT

from xmodal.analysis.file import KeysLike, read_keys
from xmodal.analysis.inputs import Analysis, Recalled, find_inputs
from xmodal.analysis.memory import memory_needs
from xmodal.analysis.workload import MapFacts
from xmodal.core.grids.pixels import Car, Pixelisation
from xmodal.core.types import Floats
from xmodal.engine.connect import MAX_WORKERS
from xmodal.engine.local import Executor
from xmodal.errors import InputError
from xmodal.io.maps.masks import read_weights
from xmodal.planning.machine import Machine, inspect_machine
from xmodal.planning.sizes import Job
from xmodal.planning.space import memory_bytes, scratch_bytes, store_bytes
from xmodal.planning.steps import list_work


@dataclass(frozen=True)
class Plan:
    """`stages` has the seconds on the clock of each, and `store` the bytes of each part."""

    seconds: float
    memory_bytes: int
    store_bytes: int
    scratch_bytes: int
    cpu_seconds: float
    workers: int
    stages: dict[str, float]
    store: dict[str, int]
    notes: list[str]


def make_plan(source: KeysLike, workers: int | None = None) -> Plan:
    """For so many of this machine's cores, or all. It reads the masks and at most one map."""
    if workers is not None and not 1 <= workers <= MAX_WORKERS:
        raise InputError(f"workers must be 1 or more and at most {MAX_WORKERS}")
    analysis = find_inputs(read_keys(source), Recalled())
    facts = _estimate_facts(analysis)
    job = Job(analysis, lambda: facts)
    machine = inspect_machine(analysis.keys.compute.precision)
    return plan_job(job, machine, Executor(workers or CPU_COUNT))


def _estimate_facts(analysis: Analysis) -> MapFacts:
    """Estimate from the masks and one map what a run finds out by reading all maps."""
    fraction = _sky_fraction(analysis)
    has_pattern = analysis.pixels["hits"] or analysis.pixels["variance"]
    is_anisotropic = bool(fraction < 1 or has_pattern)
    return MapFacts(
        sky_fraction=fraction,
        is_uniform=not (is_anisotropic or analysis.keys.experiment.filter),
        has_wiener_filter=analysis.is_optimal and is_anisotropic,
    )


def plan_job(job: Job, machine: Machine, executor: Executor) -> Plan:
    """For the workers of an executor, each as fast as one core of the `machine`."""
    work, store = list_work(job, machine), store_bytes(job)
    stages = {str(own.activity): own.seconds(machine, executor.slots) for own in work}
    return Plan(
        seconds=sum(stages.values()),
        memory_bytes=memory_bytes(job, machine, executor),
        store_bytes=sum(store.values()),
        scratch_bytes=scratch_bytes(job),
        cpu_seconds=sum(own.seconds(machine, 1) for own in work),
        workers=executor.slots,
        stages=stages,
        store=store,
        notes=list(_notes(job, executor)),
    )


def _sky_fraction(analysis: Analysis) -> float:
    """The least of any field, taking masks and gaps to be independent of each other."""
    fractions = dict.fromkeys(analysis.keys.names, 1.0)
    for field, source in analysis.pixels["mask"].items():
        for part in source.parts:
            options = {name: getattr(part, name) for name in ("column", "hdu", "ordering")}
            mask = read_weights(part.file, field, kind="mask", key="experiment.mask", **options)
            fractions[field] *= _mean(mask.values, mask.pixelisation)
    if (sky := next((own for own in analysis.maps if own.kind == "maps"), None)) is not None:
        field = analysis.keys.names[0]
        values = next(iter(sky.read_maps([field], np.float32)[0].values()))
        pixelisation = sky.coarser.get(field, sky.pixelisation)
        assert pixelisation is not None
        # Gaps mostly lie within the mask.
        fractions[field] = min(fractions[field], _mean(np.isfinite(values), pixelisation))
    return min(fractions.values())


def _mean(values: Floats, pixelisation: Pixelisation) -> float:
    is_whole = not isinstance(pixelisation, Car) or pixelisation.is_whole
    if is_whole and values.min() == 1:
        return 1.0
    return min(float(pixelisation.grid.mean(values.astype(np.float32))), 0.999)


def _notes(job: Job, executor: Executor) -> Iterator[str]:
    keys = job.analysis.keys
    if not job.knows_basis:
        yield (
            f"The basis is taken to grow to {max(job.layout.sizes)} functions per field. The size "
            "of a forecast's store goes as the sixth power of that number."
        )
    if job.runs_monte_carlo and keys.templates and not keys.simulations.response_rounds:
        rounds = sum(map(job.rounds, keys.templates))
        yield f"The response is taken to need {rounds:.0f} rounds of simulation."
    if job.has_wiener_filter:
        yield f"Optimal weighting is taken to need {job.iterations:.0f} iterations for each sky."
    if keys.experiment.filter or any(own.function for own in keys.templates.values()):
        yield "Your own functions are not timed, and are taken to be simple ones."
    if executor.slots > CPU_COUNT:
        yield f"This machine has {CPU_COUNT} cores; the time is for {executor.slots} like them."
    try:
        executor.require_memory(memory_needs(job.analysis, job.layout))
    except InputError as error:
        yield f"A run would be refused: {error}."
