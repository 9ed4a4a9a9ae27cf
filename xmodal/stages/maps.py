"""The data and the simulations of an analysis, on their way to weighted multipoles."""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, Literal

import dask.array as da
import numpy as np
import xarray as xr
from dask.delayed import Delayed

from xmodal.analysis.inputs import Analysis, AnalysisLike, Recalled, read_analysis
from xmodal.analysis.memory import map_memory
from xmodal.analysis.model import check_model
from xmodal.analysis.skies import SkyFile
from xmodal.core.alm import alm_size, cross_spectra
from xmodal.core.cubic.form import best_batch
from xmodal.core.digest import digest
from xmodal.core.types import DTYPES, Arrays, Complexes
from xmodal.engine.cache import active_cache, call, task
from xmodal.engine.stored import StoreCache
from xmodal.errors import InputError
from xmodal.io.store.variables import Labelled, as_dataset
from xmodal.modal.simulation import Simulator
from xmodal.planning import activities
from xmodal.planning.activities import Counted
from xmodal.remarks import Level, Remark, issue_warnings, remarks_to_array, texts
from xmodal.sky.checks.comparison import (
    check_misfit,
    compare_spectra,
    find_zeros,
    mean_power,
    null_fault,
    undo_filter,
)
from xmodal.sky.instrument import Data, Instrument
from xmodal.sky.noise import NOISE_GENERATOR
from xmodal.sky.weighting import Weighting
from xmodal.stages.alm import Skies, label_alm
from xmodal.stages.estimate import aligned_templates
from xmodal.stages.injection import true_injections
from xmodal.stages.labels import sky_of, with_origin
from xmodal.stages.project import keys_of
from xmodal.stages.references import binned, filter_transfer
from xmodal.stages.simulate import lazy_injection
from xmodal.stages.survey import as_input, survey_of, workload_of


def load_maps(
    analysis: AnalysisLike,
    table: Literal["data", "simulations"] = "data",
    *,
    basis: Labelled | None = None,
    templates: Labelled | None = None,
) -> xr.DataArray:
    """Lazy multipoles in µK of an analysis's data or simulations, masked and beam deconvolved.

    They run over (map or sim, field, lm). Simulations are its files, or else are drawn as in a run;
    for `simulations.inject` that takes the `basis`, and the `templates` from `project`.

    Examples
    --------
    >>> xm.load_maps(analysis, "simulations").sizes["sim"]
    20
    """
    if not isinstance(analysis, Analysis):
        check_model(analysis := read_analysis(analysis, templates=templates is not None))
    keys, survey = analysis.keys, survey_of(analysis)
    title, files = (
        (Counted.MAPS, analysis.maps) if table == "data" else (Counted.SIMULATIONS, analysis.sims)
    )
    if table not in ("data", "simulations") or not (
        files or (table == "simulations" and workload_of(analysis).simulation_count)
    ):
        raise InputError(f"the analysis has no {table}")
    if files:
        names, sources = [sky.key for sky in files], {sky.key: as_input(sky) for sky in files}
        policy = keys.data.check_power, not active_cache().collects_remarks
        inputs: tuple[Any, ...] = survey.instrument, survey.weighting, filter_transfer(analysis)
        inputs += policy
        skies = Skies(names, sources, read_skies, inputs, title, analysis)
    else:
        simulator, identity = lazy_simulator(analysis, basis, templates)
        numbers = {f"sim-{identity}-{n}": n for n in range(workload_of(analysis).simulation_count)}
        inputs = simulator, survey.weighting
        skies = Skies(list(numbers), numbers, _simulate, inputs, title, analysis)
    data = with_origin(_lazy_alm(skies, analysis), skies)
    if table == "data":
        return label_alm(data, keys.names, "map", [sky.label for sky in files])
    return label_alm(data, keys.names, "sim", np.arange(len(skies.keys)))


def lazy_simulator(
    analysis: Analysis, basis: Labelled | None, templates: Labelled | None
) -> tuple[Delayed, str]:
    """The `Simulator` of an analysis, and a key for its seed, its noise and what it injects."""
    table, injections, variant = analysis.keys.simulations, [], {}
    injected: dict[str, Any] = {}
    if table.inject:
        injections = [lazy_injection(basis, templates, table.inject)]
        assert templates is not None and basis is not None
        templates, basis = aligned_templates(as_dataset(templates)), as_dataset(basis)
        keys = keys_of(templates)
        for label, amplitude in table.inject.items():  # two labels may name one shape
            injected[keys[label] + label * (keys[label] in injected)] = amplitude
        # What the basis misses is seen by a mask, and by a cut, which has a basis of its own.
        if sky_of(basis) == "masked" or analysis.narrowed:
            injections, variant = true_injections(templates, basis, analysis), {"values": "true"}
    if analysis.pixels["hits"] or analysis.pixels["variance"]:
        variant["noise"] = str(NOISE_GENERATOR)
    inputs = survey_of(analysis).instrument, injections, table.seed, analysis.keys.compute.precision
    return task(Simulator)(*inputs), digest(table.seed, injected, variant)


def check_first_skies(analysis: Analysis, cache: StoreCache, recalled: Recalled) -> None:
    """Compare the power of one new map, and of one new simulation, with the model's.

    Every sky is checked as it is measured; this only finds a mistake before the long set-up.
    """
    known, survey = {sky.key for own in recalled.skies.values() for sky in own}, survey_of(analysis)
    new = ([sky for sky in own if sky.key not in known] for own in (analysis.maps, analysis.sims))
    inputs = survey.instrument, survey.isotropic, filter_transfer(analysis), True, False
    tasks = [call(_stack, [as_input(own[0])], *inputs, make=read_skies) for own in new if own]
    if tasks and analysis.keys.data.check_power:
        cache.run(
            activities.CHECKING_POWER, [task(len)(t) for t in tasks], memory=map_memory(analysis)
        )


def read_skies(
    files: Sequence[SkyFile],
    instrument: Instrument,
    weighting: Weighting,
    filtered: Arrays | None,
    check: bool,
    warn: bool,
    threads: int,
) -> Iterator[Arrays]:
    """Each sky's weighted "alm", its "power", and the "remarks" and "check_remarks" on it.

    A fault is a gross mismatch with the model, and is an `InputError` if there is a `check`.
    Otherwise it is recorded, for a later run that turns the check on. A run does not `warn` here:
    it records the warnings, and the binned power for further checks.
    """
    isotropic = replace(weighting, optimal=None)
    for sky in files:
        data, notes, fault = _read(sky, instrument, weighting, threads)
        with _naming(sky):
            alm = isotropic.apply(data, threads=threads, overwrite=not weighting.optimal)
        data = data if weighting.optimal else {}  # which frees the maps
        spectra, overlaps, found = cross_spectra(alm), isotropic.mask_overlaps, []
        model, power = instrument.sky_model, mean_power(spectra, overlaps)
        if filtered:
            expected = model.spectra().covariance.matrix * overlaps
            spectra = undo_filter(spectra, filtered["transfer"], expected)
        try:
            if not fault:
                pixelisation = sky.coarser.get(model.fields[0], sky.pixelisation)
                found = compare_spectra(spectra, model, overlaps, sky.label, pixelisation)
        except InputError as error:  # an assumption is often the cause
            said = texts(sky.notes, Level.NOTE) + texts(sky.notes, Level.WARNING)
            fault = " Note, ".join([f"{error}.", *said])
            fault = null_fault(power, instrument, sky.label) or fault
        if check and fault:
            raise InputError(fault)
        records = {"alm": alm, **({} if warn or fault else binned(alm, model, isotropic, threads))}
        if weighting.optimal:
            with _naming(sky):
                records |= weighting.weigh(data, threads=threads, overwrite=True)
            found += check_misfit(
                float(records["misfit"]), weighting.optimal.plan.misfit, sky.label
            )
        del data
        if warn:
            issue_warnings([*found, *notes] if check else notes, stacklevel=1)
        if fault:
            found.append(Remark(Level.ERROR, "gross-mismatch", fault))
        encoded = {"remarks": remarks_to_array(notes), "check_remarks": remarks_to_array(found)}
        yield {"power": power, **records, **encoded}


def _read(
    sky: SkyFile, instrument: Instrument, weighting: Weighting, threads: int
) -> tuple[Data, Sequence[Remark], str]:
    model = instrument.model
    if sky.kind == "alms" or weighting.masking is None:
        alm, notes = sky.read_alm(model.used_fields, [high for _, high in model.ranges])
        unfiltered = replace(instrument, filter=None)  # the sky has been through it
        return unfiltered.observe(alm, threads=threads), notes, ""
    maps, notes = sky.read_maps(model.used_fields, DTYPES[weighting.masking.precision])
    with _naming(sky) as where:
        weighting.masking.check_sizes(maps)
    fault = find_zeros(weighting.masking, maps)
    return maps, notes, fault and f"{where}: {fault}"


@contextlib.contextmanager
def _naming(sky: SkyFile) -> Iterator[str]:
    try:
        yield (where := f"{sky.table}.{sky.kind}: {sky.name}")
    except InputError as error:
        raise InputError(f"{where}: {error}") from None


def _simulate(
    numbers: Sequence[int], simulator: Simulator, weighting: Weighting, threads: int
) -> Iterator[Arrays]:
    return simulator.observe(weighting, numbers, threads=threads)


def _lazy_alm(skies: Skies, analysis: Analysis) -> da.Array:
    keys, chunks = analysis.keys, []
    size = best_batch(keys.lmax) if skies.make is _simulate else 1
    for start in range(0, len(skies.keys), size):
        sources = [skies.sources[key] for key in skies.keys[start : start + size]]
        shape = len(sources), len(keys.names), alm_size(keys.lmax)
        batch = call(_stack, sources, *skies.inputs, make=skies.make, fields=shape[1])
        chunks.append(da.from_delayed(batch, shape, complex))
    return da.concatenate(chunks)


def _stack(*arguments: Any, make: Any, fields: int | None = None) -> Complexes:
    return np.stack([arrays["alm"][:fields] for arrays in make(*arguments, threads=1)])
