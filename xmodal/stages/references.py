"""Gaussian skies of the stated model, for the user's own to be compared with."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
from dask.delayed import Delayed

from xmodal.analysis.inputs import Analysis
from xmodal.analysis.memory import map_memory
from xmodal.core.alm import cross_spectra, mix_fields, white_alm
from xmodal.core.types import Arrays, Complexes, Floats
from xmodal.engine.cache import Step, active_cache, call
from xmodal.modal.simulation import REFERENCE, generator
from xmodal.planning import activities
from xmodal.remarks import Remark, warning
from xmodal.sky.checks.anisotropy import REFERENCE_SKIES, check_anisotropy
from xmodal.sky.checks.binned_power import summarise
from xmodal.sky.checks.comparison import field_models
from xmodal.sky.instrument import Instrument
from xmodal.sky.model import SkyModel
from xmodal.sky.weighting import Weighting
from xmodal.stages.survey import survey_of

_TRANSFER_SKIES = 8
_MOST_NAMED = 3  # maps


def filter_transfer(analysis: Analysis) -> Delayed | None:
    """The task of the share of power, "transfer" (ℓ, field), that any filter leaves."""
    if not analysis.keys.experiment.filter:
        return None
    survey = survey_of(analysis)
    step = Step(
        "transfer",
        activities.FILTER_TRANSFER,
        [survey.settings],
        memory=lambda *_: map_memory(analysis),
    )
    return active_cache().checkpoint(step, call(_transfer, survey.instrument, survey.isotropic))


def binned(alm: Complexes, model: SkyModel, weighting: Weighting, threads: int = 1) -> Arrays:
    """What `anisotropy_warnings` needs of a sky's weighted multipoles."""
    return summarise(alm, field_models(model, weighting.mask_overlaps), threads=threads)


def anisotropy_warnings(
    analysis: Analysis, records: Mapping[str, Sequence[Arrays]]
) -> list[Remark]:
    """Where a map, or the mean of the user's simulations, shows a filter or noise not stated."""
    cache, survey, key = active_cache(), survey_of(analysis), f"{analysis.keys.names[0]}_moments"
    maps = zip(analysis.maps, records.get("data", ()), strict=True)
    groups = {sky.label: [record] for sky, record in maps if key in record}
    sims = [record for record in records.get("simulations", ()) if key in record]
    if not (groups or sims) or (analysis.keys.experiment.sky_fraction or 1) < 1:
        return []  # multipoles that come masked cannot be simulated
    step = Step("references", activities.CHECKING_ISOTROPY, [survey.settings], batch=4)
    step = replace(step, memory=lambda *_: map_memory(analysis))
    items = {str(number): number for number in range(REFERENCE_SKIES)}
    saved = cache.map(step, _references, items, survey.instrument, survey.isotropic)
    references, model = cache.compute(saved.load(list(items)), survey.model)
    model = SkyModel.from_arrays(
        {**model, "signal": model["signal"] * model.get("signal_level", 1)}
    )
    models = field_models(model, references[0]["mask_overlaps"])
    found = [check_anisotropy(own, references, models, label=k) for k, own in groups.items()]
    faulty = list(filter(None, found))
    warnings = [text for own in faulty[:_MOST_NAMED] for text in own]
    if more := len(faulty[_MOST_NAMED:]):
        warnings.append(
            warning(
                "more-anisotropic-maps",
                f"{more} more of the maps depart from the model in such ways.",
            )
        )
    return warnings + check_anisotropy(sims, references, models, label="the simulations")


def _observed(number: int, instrument: Instrument, weighting: Weighting) -> Complexes:
    rng, root = generator(0, number, REFERENCE), instrument.root
    sky = mix_fields(root, white_alm(rng, root.shape[1], len(root) - 1))
    return weighting.observe(instrument, sky, rng)


def _references(
    numbers: Sequence[int], instrument: Instrument, weighting: Weighting
) -> Iterator[Arrays]:
    for number in numbers:
        arrays = binned(_observed(number, instrument, weighting), instrument.sky_model, weighting)
        yield {**arrays, "mask_overlaps": weighting.mask_overlaps}


def _transfer(instrument: Instrument, weighting: Weighting) -> Arrays:
    def power(own: Instrument) -> Floats:
        spectra = [cross_spectra(_observed(n, own, weighting)) for n in range(_TRANSFER_SKIES)]
        return np.sum(spectra, axis=0).diagonal(axis1=1, axis2=2)

    filtered, whole = power(instrument), power(replace(instrument, filter=None))
    return {"transfer": np.divide(filtered, whole, out=np.ones_like(whole), where=whole > 0)}
