"""Simulated skies as FITS files."""

import tempfile
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Literal

from dask.system import CPU_COUNT

from xmodal.analysis.file import KeysLike, read_keys
from xmodal.analysis.inputs import Recalled, find_inputs
from xmodal.analysis.keys import ANY_FIELD, Keys, Source
from xmodal.analysis.limits import map_memory, memory_needs
from xmodal.analysis.model import check_model
from xmodal.core.alm import resize_alm
from xmodal.core.cubic import best_batch
from xmodal.engine.cache import call
from xmodal.engine.stored import open_cache
from xmodal.errors import InputError
from xmodal.io.alms import write_alm
from xmodal.io.files import resolve
from xmodal.io.folder import Folder
from xmodal.io.maps import write_map
from xmodal.modal.simulation import Simulator
from xmodal.sky.maps import analyse
from xmodal.stages.basis import make_basis
from xmodal.stages.bispectra import load_templates
from xmodal.stages.maps import lazy_simulator
from xmodal.stages.project import project
from xmodal.stages.spectra import load_spectra

Kind = Literal["maps", "alms"]


def write_simulations(
    analysis: KeysLike,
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
    keys = _own_simulations(read_keys(analysis), nside)
    count = count if count is not None else keys.simulations.count or 1
    if count < 1 or (nside is not None and nside < 1):
        raise InputError("the count and the nside must be 1 or more")
    found = find_inputs(keys, Recalled())
    kind = kind or ("maps" if found.nside else "alms")
    if kind == "maps" and found.nside is None:
        raise InputError("maps need a resolution; give --nside")
    # Files have the pixel window that is the default for their kind, whatever the data's kind.
    windows = {ANY_FIELD: Source(value=kind == "maps"), **keys.experiment.pixel_window}
    experiment = keys.experiment.model_copy(update={"pixel_window": windows})
    found = replace(found, keys=keys.model_copy(update={"experiment": experiment}))
    folder = Folder(resolve(output, Path.cwd()))
    names = [f"{kind[:-1]}_{number:04d}.fits" for number in range(count)]
    if not overwrite and (present := sorted(folder.names() & set(names))):
        raise InputError(f"{folder} already holds {present[0]}; pass --overwrite to replace it")
    urls, cores = [(folder / name).url for name in names], CPU_COUNT if workers is None else workers
    with (
        tempfile.TemporaryDirectory() as scratch,
        open_cache(Folder(scratch), None, cores, progress) as cache,
    ):
        cache.require_memory(memory_needs(found))
        check_model(found)
        spectra, basis, templates = load_spectra(found), None, None
        if keys.simulations.inject:
            basis = make_basis(spectra, bispectra := load_templates(found), analysis=found)
            templates = project(bispectra, basis, projection=keys.basis.projection)
        simulator, _ = lazy_simulator(found, basis, templates)
        folder.prepare()
        size = min(best_batch(keys.lmax), -(-count // cores))
        batches = [dict(enumerate(urls[n : n + size], n)) for n in range(0, count, size)]
        options = {"kind": kind, "frame": found.coordinates}
        tasks = [call(_write, simulator, urls=batch, **options) for batch in batches]
        cache.run("Writing simulations", tasks, list(map(len, batches)), memory=map_memory(found))
    return urls


def _own_simulations(keys: Keys, nside: int | None) -> Keys:
    """The analysis with no files of simulations, which may be the very ones to be written."""
    simulations = keys.simulations.model_copy(update={"maps": None, "alms": None})
    experiment = keys.experiment.model_copy(
        update={"nside": nside or keys.experiment.nside, "sky_fraction": None}
    )
    update = {"simulations": simulations, "experiment": experiment}
    if not keys.templates:
        update["basis"] = type(keys.basis)(size=1)
    return keys.model_copy(update=update)


def _write(simulator: Simulator, urls: Mapping[int, str], kind: Kind, frame: str | None) -> None:
    instrument, model = simulator.instrument, simulator.instrument.model
    fields, grid = model.used_fields, instrument.grid
    for number, alm in zip(urls, simulator.draw(list(urls)), strict=True):
        make_maps = partial(instrument.make_maps, alm, simulator.noise(number))
        if kind == "maps":
            write_map(urls[number], make_maps(), coordinates=frame)
        elif grid and (instrument.noise_pattern or instrument.filter):
            write_alm(urls[number], analyse(make_maps(), fields, grid, model.lmax), fields)
        else:
            write_alm(urls[number], resize_alm(alm[: len(fields)], model.lmax), fields)
