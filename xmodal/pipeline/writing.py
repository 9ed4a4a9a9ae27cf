"""Simulated skies as FITS files."""

import tempfile
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Literal

from dask.system import CPU_COUNT

from xmodal.core.alm import resize_alm
from xmodal.core.cubic import best_batch
from xmodal.core.types import Precision
from xmodal.errors import InputError
from xmodal.io.alms import write_alm
from xmodal.io.files import resolve
from xmodal.io.folder import Folder
from xmodal.io.maps import write_map
from xmodal.io.store import Store
from xmodal.modal.simulation import Injection
from xmodal.pipeline.analysis import AnalysisLike, read_analysis
from xmodal.pipeline.executor import open_executor
from xmodal.pipeline.expansion import ExpansionSetup
from xmodal.pipeline.limits import map_memory, require_memory
from xmodal.pipeline.observatory import Observatory
from xmodal.pipeline.plan import make_plan
from xmodal.pipeline.schema import ANY_FIELD, Analysis, Source
from xmodal.pipeline.sky import SkySetup, check_model
from xmodal.pipeline.workspace import Workspace, call
from xmodal.sky.healpix import analyse
from xmodal.view.progress import Reporter

Kind = Literal["maps", "alms"]


def write_simulations(
    analysis: AnalysisLike,
    output: str,
    *,
    kind: Kind | None = None,
    count: int | None = None,
    nside: int | None = None,
    overwrite: bool = False,
    workers: int | None = None,
    progress: bool = True,
) -> list[str]:
    """Write an analysis's simulations, with beam and noise but no mask, and return their URLs.

    They are maps if a resolution is known, from `nside` or the analysis, and else multipoles.
    """
    parsed = _own_simulations(read_analysis(analysis), nside)
    count = count if count is not None else parsed.simulations.count or 1
    if count < 1 or (nside is not None and nside < 1):
        raise InputError("the count and the nside must be 1 or more")
    plan = make_plan(parsed)
    kind = kind or ("maps" if plan.nside else "alms")
    if kind == "maps" and plan.nside is None:
        raise InputError("maps need a resolution; give --nside")
    # Files have the pixel window that is the default for their kind, whatever the data's kind.
    windows = {ANY_FIELD: Source(value=kind == "maps"), **parsed.experiment.pixel_window}
    experiment = parsed.experiment.model_copy(update={"pixel_window": windows})
    plan = replace(plan, analysis=parsed.model_copy(update={"experiment": experiment}))
    folder = Folder(resolve(output, Path.cwd()))
    names = [f"{kind[:-1]}_{number:04d}.fits" for number in range(count)]
    if not overwrite and (present := sorted(folder.names() & set(names))):
        raise InputError(f"{folder} already holds {present[0]}; pass --overwrite to replace it")
    urls, reporter = [(folder / name).url for name in names], Reporter(quiet=not progress)
    with (
        open_executor(None, CPU_COUNT if workers is None else workers, reporter.say) as executor,
        tempfile.TemporaryDirectory() as scratch,
    ):
        require_memory(plan, executor)
        check_model(plan)
        work = Workspace(Store(scratch).checkpoints, executor, reporter)
        sky = SkySetup(plan, work)
        injection = ExpansionSetup(sky).injection() if plan.injected.any() else None
        folder.prepare()
        batch, observatory = (
            min(best_batch(parsed.lmax), -(-count // executor.slots)),
            sky.observatory(),
        )
        groups = [range(count)[start : start + batch] for start in range(0, count, batch)]
        tasks = [
            call(_write, observatory, injection, numbers=group, urls=[urls[n] for n in group],
                 kind=kind, seed=parsed.simulations.seed, nside=plan.nside,
                 coordinates=plan.coordinates, precision=parsed.compute.precision)
            for group in groups
        ]  # fmt: skip
        work.run("Writing simulations", tasks, list(map(len, groups)), memory=map_memory(plan))
    return urls


def _own_simulations(analysis: Analysis, nside: int | None) -> Analysis:
    """The analysis with no files of simulations, which may be the very ones to be written."""
    simulations = analysis.simulations.model_copy(update={"maps": None, "alms": None})
    experiment = analysis.experiment.model_copy(
        update={"nside": nside or analysis.experiment.nside, "sky_fraction": None}
    )
    update = {"simulations": simulations, "experiment": experiment}
    if not analysis.templates:
        update["basis"] = type(analysis.basis)(size=1)
    return analysis.model_copy(update=update)


def _write(
    observatory: Observatory,
    injection: Injection | None,
    *,
    numbers: Sequence[int],
    urls: Sequence[str],
    kind: Kind,
    seed: int,
    nside: int,
    coordinates: str | None,
    precision: Precision,
) -> None:
    fields, lmax = observatory.model.used_fields, observatory.model.lmax
    skies = observatory.draw(numbers, seed, injection, precision)
    for number, url, alm in zip(numbers, urls, skies, strict=True):
        if kind == "maps":
            write_map(url, observatory.to_maps(alm, number, seed, nside), coordinates=coordinates)
        elif observatory.footprint and observatory.footprint.relative:
            write_alm(
                url, analyse(observatory.to_maps(alm, number, seed, nside), fields, lmax), fields
            )
        else:
            write_alm(url, resize_alm(alm[: len(fields)], lmax), fields)
