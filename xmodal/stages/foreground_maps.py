"""The β that a foreground adds to every sky, from maps of that foreground alone.

The data are a Gaussian sky g plus a foreground d. Averaged over g, their cubic term is that of d
plus three times T(g, g, d), and their linear term removes just the latter. So the bias is the cubic
term of d, with no linear term.

The step "foreground" reads and weights each map once, for the whole analysis and all its cuts. The
step "cubic" of `measure` then gives its β in each basis. Both count as a side analysis.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from dask.delayed import Delayed

from xmodal.analysis.channel_keys import blaming_channel, remarks_of_channel
from xmodal.analysis.contaminants import Contaminant
from xmodal.analysis.foregrounds import subject_of
from xmodal.analysis.inputs import Analysis
from xmodal.analysis.memory import map_memory
from xmodal.analysis.skies import SkyFile
from xmodal.core.alm import alm_indices, alm_size, cross_spectra
from xmodal.core.grids.pixels import Healpix
from xmodal.core.types import Arrays, Complexes, Floats
from xmodal.engine.cache import active_cache
from xmodal.engine.step import Step
from xmodal.engine.tasks import call, task
from xmodal.errors import InputError
from xmodal.io.maps.ordering import OrderingVerdict, judge_ordering
from xmodal.planning import activities
from xmodal.planning.activities import Counted
from xmodal.remarks import (
    Level,
    Remark,
    issue_warnings,
    note,
    remarks_from_array,
    remarks_to_array,
    texts,
    warning,
)
from xmodal.sky.checks.comparison import mean_power
from xmodal.sky.checks.foreground import check_foreground_power
from xmodal.sky.instrument import ChannelData, Data, Instrument
from xmodal.sky.joint_weighting import JointWeighting
from xmodal.sky.maps import field_of
from xmodal.sky.masking import make_masking
from xmodal.sky.model import SkyModel
from xmodal.sky.weighting import Weighting
from xmodal.stages.measure import lazy_integrals
from xmodal.stages.measure_steps import KeptSkies, MeasureSteps
from xmodal.stages.measure_tasks import stack_beta
from xmodal.stages.projected import ProjectedAnalysis
from xmodal.stages.reading import as_data, naming_errors, read_data
from xmodal.stages.survey import survey_of
from xmodal.stages.task_inputs import as_input


def foreground_beta(contaminant: Contaminant, projected: ProjectedAnalysis) -> Delayed:
    """Return the task of the β_cubic of a contaminant's maps, shape (parity, triplet, mode).

    The maps are read and weighted as the data are. Several are realisations of one foreground, and
    give their mean. `projected` may be a cut, which sees the a_ℓm of the whole analysis.
    """
    analysis = projected.analysis
    weighted = _weighted_skies(contaminant, analysis.whole or analysis)
    precision = analysis.keys.compute.precision
    integrals = lazy_integrals(projected.basis, precision, projected.survey.rows)
    steps = MeasureSteps(projected.labels, analysis.keys.lmax, precision, integrals, analysis)
    label = ", ".join([contaminant.label, *([analysis.cut.label] if analysis.cut else [])])
    with active_cache().side_analysis(label):
        measured = steps.cubic_step(weighted.as_supply(), keeps_alm=False)
    return task(np.mean)(task(stack_beta)(measured.load(weighted.keys)), 0)


def foreground_remarks(analysis: Analysis) -> Iterator[Remark]:
    """Yield the notes and warnings on the foreground maps of an analysis.

    Any map that a run has not read yet is read now, and may be refused.
    """
    for contaminant in analysis.contaminants:
        if not contaminant.skies:
            continue
        yield from _remarks_on_use(contaminant, analysis)
        for sky in contaminant.skies:
            yield from sky.notes
            for name, part in sky.channels.items():
                yield from remarks_of_channel(part.notes, name)
        weighted = _weighted_skies(contaminant, analysis)
        (records,) = active_cache().compute(weighted.results.load(weighted.keys))
        for record in records:
            yield from remarks_from_array(record["remarks"])


def _remarks_on_use(contaminant: Contaminant, analysis: Analysis) -> Iterator[Remark]:
    """Yield notes on what a contaminant's maps are taken to be."""
    subject = f"contaminants.{contaminant.label}"
    treatment = "beam, pixel window and filter" if analysis.is_filtered else "beam and pixel window"
    fact = f"each map is taken as a foreground in the data, with their {treatment} already applied."
    yield note("foreground-as-in-data", fact, subject)
    if len(contaminant.skies) > 1:
        fact = (
            f"its {len(contaminant.skies)} maps are taken as realisations of one foreground, and "
            "their biases are averaged. To add maps up, list them as { sum = [first, second] }."
        )
        yield note("foreground-realisations", fact, subject)
    if not (analysis.maps or analysis.sims) and contaminant.skies[0].kind == "maps":
        fact = "its pixels and its pixel window stand for those of the data in this forecast."
        yield note("foreground-stands-for-data", fact, subject)


def _remarks_on_omitted_channels(
    sky: SkyFile, readers: Mapping[str, "_ForegroundReader"]
) -> Iterator[Remark]:
    """Yield a remark on each channel that a foreground leaves out, and so is taken as zero in.

    It is a warning if that channel has a field in which another sees the foreground.
    """
    fields = {name: reader.instrument.model.used_fields for name, reader in readers.items()}
    seen = {
        field for name, part in sky.channels.items() for field in part.fields_among(fields[name])
    }
    for name in readers:
        if name in sky.channels:
            continue
        fact = f"it has no map for channels.{name}, and is taken as zero there"
        if shared := [field for field in fields[name] if field in seen]:
            fact += (
                f", although that channel has {' and '.join(shared)} too. If it sees this "
                "foreground, too little is subtracted."
            )
            yield warning("foreground-channel-forgotten", fact, subject_of(sky))
        else:
            yield note("foreground-channel-absent", f"{fact}.", subject_of(sky))


def _weighted_skies(contaminant: Contaminant, analysis: Analysis) -> KeptSkies:
    """Read and weight the skies of a contaminant, and keep their a_ℓm. `analysis` is no cut."""
    cache = active_cache()
    with cache.side_analysis(""):  # what the survey saves belongs to the whole analysis
        survey = survey_of(analysis)
        weighting = survey.weighting
    checks_power = analysis.keys.data.check_power
    reader = _lazy_reader(analysis, weighting)
    form = [value for observer in analysis.observers for value in _form_of_data(observer)]
    step = Step(
        "foreground",
        activities.READING_MAPS,
        key=[survey.settings, form, checks_power, *survey.field_subsets_key],
        task_bytes=lambda *_: map_memory(analysis),
        takes_threads=True,
        large_array="alm",
    )
    keys = [f"foreground-{sky.key}" for sky in contaminant.skies]
    sources = dict(zip(keys, map(as_input, contaminant.skies), strict=True))
    with cache.side_analysis(contaminant.label):
        results = cache.map_items(step, _weigh_skies, sources, reader)
    return KeptSkies(keys, Counted.MAPS, results)


def _form_of_data(analysis: Analysis) -> list[Any]:
    """Return what the form that a foreground is read in adds to the key of a step."""
    pixels = analysis.mapped_on.identity if analysis.mapped_on else None
    return [pixels, analysis.data_are_alms, analysis.stokes, analysis.keys.compute.precision]


def _lazy_reader(analysis: Analysis, weighting: Delayed) -> Delayed:
    """Return the task of the reader of an analysis's foregrounds, or of one channel's."""
    if analysis.channels:
        readers = [_lazy_reader(one, survey_of(one).isotropic) for one in analysis.observers]
        return call(_JointForegroundReader.of, weighting, *readers, names=list(analysis.channels))
    return call(
        _ForegroundReader,
        survey_of(analysis).instrument,
        weighting,
        gives_alms=analysis.data_are_alms,
        checks_power=analysis.keys.data.check_power,
        issues_warnings=not active_cache().collects_remarks,
        channel=analysis.channel,
    )


@dataclass(frozen=True, eq=False)
class _ForegroundReader:
    """Reads, checks and weights foreground maps, within a task.

    Attributes
    ----------
    gives_alms
        True if the data are a_ℓm, so that a map is turned into those before it is masked.
    checks_power
        True if a map that cannot be a part of the data is an `InputError`, and not just a warning.
    issues_warnings
        True if warnings are issued as they arise. A run collects them from the results instead.
    channel
        The name of the channel that it reads, if any.
    """

    instrument: Instrument
    weighting: Weighting
    gives_alms: bool
    checks_power: bool
    issues_warnings: bool
    channel: str | None

    def weigh(self, sky: SkyFile, threads: int) -> Arrays:
        """Return a sky's weighted "alm", shape (row, lm), and the "remarks" on it."""
        data, remarks = self.read(sky, threads)
        isotropic = replace(self.weighting, optimal=None, user=None)
        with naming_errors(sky):
            alm = isotropic.apply(data, threads=threads, overwrite=self.weighting.is_isotropic)
        power = mean_power(cross_spectra(alm), isotropic.mask_overlaps)
        remarks += check_foreground_power(power, self.instrument.model, subject_of(sky), sky.table)

        faults = texts(remarks, Level.ERROR)
        if faults and self.checks_power:
            raise InputError(faults[0])
        remarks = remarks_of_channel(map(_at_most_warning, remarks), self.channel)
        if self.issues_warnings:
            issue_warnings([*remarks_of_channel(sky.notes, self.channel), *remarks], stacklevel=1)

        if not self.weighting.is_isotropic:
            with naming_errors(sky):
                alm = _for_any_sky(self.weighting).apply(data, threads=threads, overwrite=True)
        return {"alm": alm, "remarks": remarks_to_array(remarks)}

    def read(self, sky: SkyFile, threads: int) -> tuple[Data, list[Remark]]:
        """Return a sky in the form of the data, and the remarks on how it was read."""
        model = self.instrument.model
        if sky.kind == "maps" and self.gives_alms:
            maps, remarks = sky.read_maps(model.used_fields, np.float64)
            remarks += _check_ordering(sky, maps, model.used_fields)
            alm = _alm_of_whole_sky(sky, maps, model, threads)
            return as_data(alm, self.instrument, threads), remarks

        data, remarks = read_data(sky, self.instrument, self.weighting, threads)
        if sky.kind == "maps":
            assert isinstance(data, Mapping)
            remarks += _check_ordering(sky, data, model.used_fields)
        return data, remarks


@dataclass(frozen=True, eq=False)
class _JointForegroundReader:
    """Reads and checks foreground maps channel by channel, and joins them as the data are."""

    weighting: JointWeighting
    readers: Mapping[str, _ForegroundReader]

    @classmethod
    def of(
        cls, weighting: JointWeighting, *readers: _ForegroundReader, names: Sequence[str]
    ) -> "_JointForegroundReader":
        """Gather readers that are given one by one, as the arguments of a task should be."""
        return cls(weighting, dict(zip(names, readers, strict=True)))

    def weigh(self, sky: SkyFile, threads: int) -> Arrays:
        """Return a sky's weighted "alm", shape (row, lm), and the "remarks" on it."""
        alm = self.weighting.zeros()
        remarks = list(_remarks_on_omitted_channels(sky, self.readers))
        if any(reader.issues_warnings for reader in self.readers.values()):
            issue_warnings(remarks, stacklevel=1)
        for (name, reader), link in zip(self.readers.items(), self.weighting.links, strict=True):
            if name not in sky.channels:
                continue
            with blaming_channel(name):
                part = reader.weigh(sky.of_channel(name), threads)
            link.add_weighted(alm, link.in_joint_frame(part["alm"], threads=threads))
            remarks += remarks_from_array(part["remarks"])
        if not self.weighting.is_isotropic:
            makers = [partial(self._data_of, sky, name, threads) for name in self.readers]
            with naming_errors(sky):
                alm = _for_any_sky(self.weighting).apply(ChannelData(makers), threads=threads)
        return {"alm": alm, "remarks": remarks_to_array(remarks)}

    def _data_of(self, sky: SkyFile, name: str, threads: int) -> Data:
        """Return one channel's part of a sky, which is zero if the sky leaves that channel out."""
        reader = self.readers[name]
        if name not in sky.channels:
            model = reader.instrument.model
            zeros = np.zeros((len(model.used_fields), alm_size(model.lmax)), complex)
            return as_data(zeros, reader.instrument, threads)
        data, _ = reader.read(sky.of_channel(name), threads)
        return data


def _weigh_skies(
    skies: Sequence[SkyFile], reader: _ForegroundReader | _JointForegroundReader, threads: int = 1
) -> Iterator[Arrays]:
    return (reader.weigh(sky, threads) for sky in skies)


def _for_any_sky(weighting: Weighting) -> Weighting:
    """Return the `weighting` of the data, without the expectation that a sky is like the CMB."""
    optimal = weighting.optimal
    return replace(weighting, optimal=optimal.for_any_sky() if optimal else None)


def _at_most_warning(remark: Remark) -> Remark:
    return replace(remark, level=Level.WARNING) if remark.level is Level.ERROR else remark


def _check_ordering(
    sky: SkyFile, maps: Mapping[str, Floats], fields: Sequence[str]
) -> list[Remark]:
    """Return an error if a HEALPix map is far smoother in the ordering that it was not read in."""
    name, values = next(iter(maps.items()))
    pixelisation = sky.pixels.of(field_of(name, fields, sky.observables))
    if not isinstance(pixelisation, Healpix):
        return []
    read_as, other = ("nested", "ring") if sky.is_nested else ("ring", "nested")
    if judge_ordering(values, pixelisation.nside, read_as=read_as) is not OrderingVerdict.WRONG:
        return []
    fact = (
        f"it is read as {read_as.upper()}, but its values are smooth only as {other.upper()}; set "
        f'{sky.table}.ordering = "{other}", or data.check_power = false to go on regardless'
    )
    return [Remark(Level.ERROR, "ordering-contradicted", fact, subject_of(sky))]


def _alm_of_whole_sky(
    sky: SkyFile, maps: Mapping[str, Floats], model: SkyModel, threads: int
) -> Complexes:
    """Return the a_ℓm of a sky's unmasked `maps`, each field up to its lmax; shape (field, lm)."""
    if not all(np.isfinite(values).all() for values in maps.values()):
        raise InputError(
            f"{sky.table}.maps: {sky.name}: it has unobserved pixels, but the data are alms of the "
            "whole sky; fill them as those of the data were, or give the foreground as alms"
        )
    pixels = sky.pixels
    coarser = {
        field: (pixelisation.grid, min(model.lmax, pixelisation.grid.highest_ell))
        for field, pixelisation in pixels.coarser.items()
    }
    masking = make_masking(
        model.used_fields,
        model.lmax,
        pixels.finest.grid,
        {},
        coarser=coarser,
        observables=model.observables,
    )
    alm = masking.analyse(maps, threads=threads, overwrite=True)
    ell, _ = alm_indices(model.lmax)
    field_lmax = np.array([lmax for _, lmax in model.ranges])
    alm *= ell <= field_lmax[:, None]
    return alm
