"""The inputs of an analysis as xarray objects, for doing its stages one by one."""

import warnings
from collections.abc import Sequence
from dataclasses import fields, replace
from typing import Literal

import dask.array as da
import numpy as np
import xarray as xr
from dask.delayed import Delayed

from xmodal.core.alm import alm_size
from xmodal.core.coverage import Coverage
from xmodal.core.types import Complexes
from xmodal.errors import InputError
from xmodal.modal.bispectrum import bispectrum_array
from xmodal.modal.stages import label_alm
from xmodal.pipeline.analysis import AnalysisLike, read_analysis
from xmodal.pipeline.footprint import Footprint, find_gaps
from xmodal.pipeline.observatory import Observatory
from xmodal.pipeline.plan import Plan, make_plan
from xmodal.pipeline.reading import take_reading
from xmodal.pipeline.sky import (
    check_model,
    data_maps,
    footprint_task,
    needs_footprint,
    plan_model,
    with_implied_noise,
)
from xmodal.pipeline.sources import SkyFile
from xmodal.pipeline.templates import make_recipes
from xmodal.pipeline.workspace import call
from xmodal.theory.inspector import Form


def load_spectra(analysis: AnalysisLike) -> xr.Dataset:
    """The `signal` and beam-deconvolved `noise` of an analysis in µK², and its sky coverage."""
    plan = _plan(analysis)
    model = plan_model(plan, in_pixels=False, notes=[])
    coverage = Coverage.uniform(len(model.ranges), plan.analysis.experiment.sky_fraction or 1.0)
    if (footprint := _footprint(plan)) is not None:
        summary = call(Footprint.summary, footprint).compute()
        model = with_implied_noise(model, summary["white_power"])
        coverage = Coverage(**{field.name: summary[field.name] for field in fields(Coverage)})
    spectra = model.spectra(coverage)
    _ = spectra.covariance
    return spectra.to_dataset()


def load_templates(analysis: AnalysisLike, *, form: Form = "angle-averaged") -> xr.Dataset:
    """The templates of an analysis, by label: lazy arrays over (triplet, ell1, ell2, ell3) in µK³.

    `form` is `"angle-averaged"` for B, or `"reduced"` for b, which holds the even part alone.
    """
    parsed = read_analysis(analysis)
    return xr.Dataset(
        {
            recipe.label: bispectrum_array(
                call(recipe.build), parsed.names, parsed.ranges, form=form,
                odd=any(parity == "odd" for parity, _ in recipe.sectors),
            )
            for recipe in make_recipes(parsed)
        }
    )  # fmt: skip


def load_maps(
    analysis: AnalysisLike, table: Literal["data", "simulations"] = "data"
) -> xr.DataArray:
    """Lazy multipoles in µK of an analysis's data or simulations, masked and beam deconvolved.

    They run over (map or sim, field, lm). Simulations are its files, or `count` Gaussian skies.
    """
    plan = _plan(analysis)
    simulations = plan.analysis.simulations
    files = {"data": plan.maps, "simulations": plan.sims}.get(table)
    skies: Sequence[SkyFile | int] = files or range(
        (table == "simulations" and simulations.count) or 0
    )
    if not skies:
        raise InputError(f"the analysis has no {table}")
    if table == "simulations" and simulations.inject:
        raise InputError("simulations.inject needs a basis: use run, or simulate on the full sky")
    check_model(plan)
    observatory = call(_observatory, _footprint(plan), plan=plan)
    shape = len(plan.analysis.names), alm_size(plan.analysis.lmax)
    options = {"seed": simulations.seed, "check": plan.analysis.data.check_power}
    data = da.stack(
        [
            da.from_delayed(call(_observe, observatory, sky=s, **options), shape, complex)
            for s in skies
        ]
    )
    if table == "data":
        return label_alm(data, plan.analysis.names, "map", [sky.label for sky in plan.maps])
    return label_alm(data, plan.analysis.names, "sim", np.arange(len(skies)))


def _plan(analysis: AnalysisLike) -> Plan:
    """The plan of all but the templates and the basis."""
    parsed = read_analysis(analysis)
    basis = type(parsed.basis)(size=1)
    simulations = parsed.simulations
    blind = parsed.model_copy(
        update={
            "templates": {},
            "basis": basis,
            "simulations": simulations.model_copy(update={"inject": {}}),
        }
    )
    return replace(make_plan(blind), analysis=parsed)


def _footprint(plan: Plan) -> Delayed | None:
    if not needs_footprint(plan):
        return None
    gaps = [call(find_gaps, sky=sky, fields=plan.analysis.names) for sky in data_maps(plan)]
    return footprint_task(plan, call(dict, **plan.pixels), gaps)


def _observatory(footprint: Footprint | None, plan: Plan) -> Observatory:
    model = plan_model(plan, in_pixels=footprint is not None and not footprint.is_uniform, notes=[])
    if footprint:
        implied = [footprint.white_power.get(field, 0.0) for field in model.used_fields]
        model = with_implied_noise(model, implied)
    return Observatory(model, footprint, plan.analysis.experiment.sky_fraction or 1.0)


def _observe(observatory: Observatory, sky: SkyFile | int, seed: int, check: bool) -> Complexes:
    if isinstance(sky, int):
        return next(observatory.simulate([sky], seed, None, "double"))
    reading = take_reading(observatory, sky, check=check)
    for text in reading.warnings if check else ():
        warnings.warn(text, stacklevel=1)
    return reading.alm
