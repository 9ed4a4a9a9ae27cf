"""Simulated skies as FITS files."""

import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Literal

from dask.system import CPU_COUNT

from xmodal.analysis.bounds import MAX_NSIDE, MAX_SKIES
from xmodal.analysis.file import KeysLike, read_keys
from xmodal.analysis.inputs import Analysis, Recalled, find_inputs
from xmodal.analysis.keys import ANY_FIELD, Keys, Source
from xmodal.analysis.memory import map_memory, memory_needs
from xmodal.analysis.model import check_model
from xmodal.core.alm import resize_alm
from xmodal.core.cubic.form import best_batch
from xmodal.core.grids.pixels import Pixelisation, Pixels
from xmodal.core.types import POLARISATION
from xmodal.engine.cache import call
from xmodal.engine.stored import open_cache
from xmodal.errors import InputError
from xmodal.io.maps.alms import write_alm
from xmodal.io.maps.skies import write_map
from xmodal.modal.simulation import Simulator
from xmodal.planning import activities
from xmodal.sky.maps import analyse, field_of
from xmodal.stages.basis import make_basis
from xmodal.stages.bispectra import load_templates
from xmodal.stages.maps import lazy_simulator
from xmodal.stages.project import project
from xmodal.stages.spectra import load_spectra
from xmodal.storage.folder import Folder
from xmodal.storage.urls import resolve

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

    They are maps if pixels are known, from `nside` or the analysis, and else multipoles. Maps have
    the pixels of the data, or else of the mask; with several resolutions, a file for each.
    """
    keys = _own_simulations(read_keys(analysis), nside)
    count = count if count is not None else keys.simulations.count or 1
    for name, value, most in (("count", count, MAX_SKIES), ("nside", nside, MAX_NSIDE)):
        if value is not None and not 1 <= value <= most:
            raise InputError(f"the {name} must be 1 or more, and at most {most}")
    found = find_inputs(keys, Recalled())
    kind = kind or ("maps" if found.mapped_on else "alms")
    if kind == "maps" and found.mapped_on is None:
        raise InputError("maps need a resolution; give --nside")
    is_patch = found.mapped_on and found.mapped_on.is_patch
    if (
        kind == "alms"
        and is_patch
        and (found.filter or found.pixels["hits"] or found.pixels["variance"])
    ):
        raise InputError("uneven noise or a filter on part of the sky cannot be written as alms")
    # Files have the pixel window that is the default for their kind, whatever the data's kind.
    windows = {ANY_FIELD: Source(value=kind == "maps"), **keys.experiment.pixel_window}
    experiment = keys.experiment.model_copy(update={"pixel_window": windows})
    found = replace(found, keys=keys.model_copy(update={"experiment": experiment}))
    folder = Folder(resolve(output, Path.cwd()))
    folder.require_writable()
    endings = _endings(found) if kind == "maps" else [""]
    names = [[f"{kind[:-1]}_{n:04d}{ending}.fits" for ending in endings] for n in range(count)]
    if not overwrite and (present := sorted(folder.names() & set(chain(*names)))):
        raise InputError(f"{folder} already holds {present[0]}; pass --overwrite to replace it")
    urls = [[(folder / name).url for name in own] for own in names]
    cores = CPU_COUNT if workers is None else workers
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
        options = {
            "mapped_on": found.mapped_on if kind == "maps" else None,
            "frame": found.coordinates,
        }
        tasks = [call(_write, simulator, urls=batch, **options) for batch in batches]
        cache.run(
            activities.WRITING_SIMULATIONS, tasks, list(map(len, batches)), memory=map_memory(found)
        )
    return list(chain(*urls))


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


def _by_pixels(fields: Sequence[str], mapped_on: Pixels) -> dict[Pixelisation, list[str]]:
    return {own: [f for f in fields if mapped_on.of(f) == own] for own in map(mapped_on.of, fields)}


def _endings(analysis: Analysis) -> list[str]:
    """Of the names of one sky's files of maps."""
    assert analysis.mapped_on is not None
    groups = _by_pixels(analysis.keys.names, analysis.mapped_on).values()
    keys = (dict.fromkeys("P" if f in POLARISATION else f for f in own) for own in groups)
    return [f"_{'_'.join(own)}" for own in keys] if len(groups) > 1 else [""]


def _write(
    simulator: Simulator,
    urls: Mapping[int, Sequence[str]],
    mapped_on: Pixels | None,
    frame: str | None,
) -> None:
    """Maps, or without `mapped_on` multipoles."""
    instrument, model = simulator.instrument, simulator.instrument.model
    fields = model.used_fields
    for (number, files), sky in zip(urls.items(), simulator.draw(list(urls)), strict=True):
        alm = resize_alm(sky[: len(fields)], model.lmax)
        if mapped_on or instrument.noise_pattern or instrument.filter:
            maps = instrument.make_maps(sky, simulator.noise(number))
        if mapped_on:
            for url, own in zip(files, _by_pixels(fields, mapped_on), strict=True):
                chosen = {k: v for k, v in maps.items() if mapped_on.of(field_of(k, fields)) == own}
                write_map(url, chosen, own, coordinates=frame)
            continue
        if instrument.noise_pattern or instrument.filter:
            for grid, rows in instrument.groups(len(fields)):
                lmax = min(model.lmax, grid.highest_ell)
                alm[rows] = resize_alm(
                    analyse(maps, [fields[n] for n in rows], grid, lmax), model.lmax
                )
        write_alm(files[0], alm, fields, coordinates=frame)
