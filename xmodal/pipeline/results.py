"""What the stages of a run have given, and the estimates and tests that follow from that."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import xarray as xr

from xmodal.analysis.inputs import Analysis
from xmodal.core.types import Arrays
from xmodal.engine.cache import active_cache
from xmodal.errors import InputError
from xmodal.io.store.variables import ESTIMATORS, MODE_DIMS
from xmodal.modal.errors import ErrorModel, ErrorRule
from xmodal.remarks import Level, texts
from xmodal.stages.coordinates import coords_along, sky_dims
from xmodal.stages.errors import SimulatedAmplitudes, Verdict, simulated_amplitudes
from xmodal.stages.estimate import aligned_templates, fit_standard
from xmodal.stages.gaussianity import gaussianity
from xmodal.stages.measure import Measurement
from xmodal.stages.sky_records import SkyRecord

_AMPLITUDES = [f"fnl{suffix}" for suffix in ESTIMATORS]
_RAW_AMPLITUDES = [f"fnl_raw{suffix}" for suffix in ESTIMATORS]


class Estimates(NamedTuple):
    """The estimates of some templates. Both datasets are empty if there are no templates.

    They include any templates that only serve to fit a free contaminant.

    Attributes
    ----------
    results
        The variances, the amplitudes in any data, and the scatter of any simulations. The errors
        follow from those by `with_errors` and `RunResults.error_model`.
    simulated
        The amplitudes in each simulation; empty if there are none.
    """

    results: xr.Dataset
    simulated: xr.Dataset


@dataclass(frozen=True)
class RunResults:
    """What the stages of a run have given.

    Attributes
    ----------
    bispectra, basis
        The results of `load_templates` and `make_basis`, which are still lazy.
    templates
        The projected and calibrated templates, with all the points of any scans.
    beta
        The result of `measure` by table: "data" and "simulations", as far as there are any.
    records
        By table likewise, the arrays of each sky's `SkyRecord`.
    cuts, likelihood
        The results of the cuts and the group `likelihood`; empty if the analysis has none.
    """

    analysis: Analysis
    bispectra: xr.Dataset
    basis: xr.Dataset
    templates: xr.Dataset
    beta: Mapping[str, xr.Dataset]
    records: Mapping[str, Sequence[Arrays]]
    cuts: xr.Dataset
    likelihood: xr.Dataset

    @cached_property
    def sky_records(self) -> dict[str, list[SkyRecord]]:
        """The record of each sky, by table."""
        return {
            table: [SkyRecord.from_arrays(arrays) for arrays in records]
            for table, records in self.records.items()
        }

    @property
    def has_gaussian_simulations(self) -> bool:
        """Whether there are simulations without an injection, which give a null distribution."""
        return "simulations" in self.beta and not self.analysis.injected.any()

    @property
    def unscanned_labels(self) -> list[str]:
        """The labels of the templates that are not points of a scan."""
        return [template.label for template in self.analysis.templates if not template.point]

    @property
    def reported_labels(self) -> list[str]:
        """The `unscanned_labels`, without those that only serve to fit a free contaminant."""
        listed = self.analysis.keys.listed_templates
        return [label for label in self.unscanned_labels if label in listed]

    @cached_property
    def unscanned(self) -> xr.Dataset:
        """The calibrated templates that are not points of a scan."""
        return self.select_templates(self.unscanned_labels)

    @cached_property
    def estimates(self) -> Estimates:
        """The estimates of the templates that are not points of a scan."""
        return self.estimate_templates(self.unscanned)

    @cached_property
    def scan_estimates(self) -> dict[str, Estimates]:
        """The estimates of each scan's points, by the label of its entry in [templates]."""
        entries = dict.fromkeys(point.entry for point in self.analysis.templates if point.point)
        return {entry: self._estimate_scan(entry) for entry in entries}

    @cached_property
    def verdict(self) -> Verdict:
        """What the scatter of the simulations says of σ, for all fits, scans and cuts together."""
        if "simulations" not in self.beta:
            return Verdict({}, {})
        amplitudes = simulated_amplitudes(*self.estimates)
        for entry, (results, simulated) in self.scan_estimates.items():
            subject = f"the scan {entry}".replace("{", "{{").replace("}", "}}")
            amplitudes.append(SimulatedAmplitudes(subject, simulated["fnl"], results))
        if self.cuts and self.unscanned_labels:
            cuts = self.cuts.sel(template=self.unscanned_labels)
            subject = "{template} with {cut}"
            amplitudes.append(SimulatedAmplitudes(subject, cuts["fnl_simulated"], cuts))
        return Verdict.on(amplitudes, self._requested_error_model)

    @cached_property
    def error_model(self) -> ErrorModel:
        """The rule behind every error that the run quotes.

        An injected signal has a variance of its own, so its scatter says nothing of the data's
        error, unless the user asks for it to be quoted.
        """
        if not self.has_gaussian_simulations:
            return self._requested_error_model
        return self.verdict.applied_to(self._requested_error_model)

    @property
    def _requested_error_model(self) -> ErrorModel:
        """The model of the errors before the simulations have had their say."""
        if "simulations" not in self.beta:
            return ErrorModel()
        model = ErrorModel.from_attrs(self.beta["simulations"]["beta"].attrs)
        model = replace(model, lensed_simulations=self.analysis.has_lensed_simulations)
        if self.analysis.keys.simulations.errors:
            return replace(model, rule=ErrorRule.SIMULATIONS)
        return model

    def _estimate_scan(self, entry: str) -> Estimates:
        """Estimate the points of one scan, together with any templates that they marginalise."""
        points = [template for template in self.analysis.templates if template.entry == entry]
        labels = [point.label for point in points]
        others = [other.label for other in points[0].others]
        if "is_all_of" in self.templates:
            is_free = (self.templates["is_all_of"] & self.templates["is_free"]).any("contaminant")
            others += self.templates["template"].values[is_free.values].tolist()
        templates = self.select_templates(list(dict.fromkeys(labels + others)))
        results, simulated = self.estimate_templates(templates)
        if simulated:
            simulated = simulated.sel(template=labels)
        return Estimates(results.sel(template=labels), simulated)

    def select_templates(self, labels: list[str]) -> xr.Dataset:
        """Return the calibrated templates with these labels, along both template dimensions."""
        index = self.templates.get_index("template").get_indexer(labels)
        return self.templates.isel(template=index, template2=index)

    def estimate_templates(self, templates: xr.Dataset) -> Estimates:
        """Estimate the amplitudes of some `templates` in the data and in the simulations."""
        if not templates.sizes["template"]:
            return Estimates(xr.Dataset(), xr.Dataset())
        templates = aligned_templates(templates)
        if "data" in self.beta:
            results = fit_standard(self.beta["data"]["beta"], templates, are_data=True)
        else:  # the errors do not depend on β, so any array over the modes can stand in for it
            stand_in = templates["alpha"].isel(template=0, drop=True)
            results = fit_standard(stand_in, templates, are_data=False)
            results = results.drop_vars(_AMPLITUDES + _RAW_AMPLITUDES)

        simulated = xr.Dataset()
        if "simulations" in self.beta:
            beta = self.beta["simulations"]["beta"]
            simulated = fit_standard(beta, templates, are_data=False)[_AMPLITUDES]
        if simulated.sizes.get("sim", 0) > 1:
            for suffix in ESTIMATORS:
                amplitudes = simulated[f"fnl{suffix}"]
                results[f"scatter{suffix}"] = amplitudes.std("sim", ddof=1, skipna=False)
        return Estimates(results.assign_attrs(lensing_bias=self.analysis.lensing_bias), simulated)

    @cached_property
    def gaussianity_tests(self) -> dict[str, xr.Dataset]:
        """The result of `gaussianity` for each table.

        All skies are tested in one call, since every call factorises τ.
        """
        beta = {table: dataset["beta"] for table, dataset in self.beta.items()}
        # The coordinates of the skies differ between the tables, and so cannot be concatenated.
        unlabelled = [
            xr.DataArray(array.data, _mode_coords(array), ("sky", *MODE_DIMS), attrs=array.attrs)
            for array in beta.values()
        ]
        lazy_tests = gaussianity(xr.concat(unlabelled, "sky"), self.basis, templates=self.templates)
        (tests,) = active_cache().compute(lazy_tests)

        by_table = {}
        start = 0
        for table, array in beta.items():
            (dim,) = sky_dims(array)
            stop = start + array.sizes[dim]
            of_table = tests.isel(sky=slice(start, stop)).rename(sky=dim)
            by_table[table] = of_table.assign_coords(coords_along(array, [dim]))
            start = stop
        return by_table


def collect_results(
    analysis: Analysis,
    bispectra: xr.Dataset,
    basis: xr.Dataset,
    templates: xr.Dataset,
    measurements: Mapping[str, Measurement],
    cuts: xr.Dataset,
    likelihood: xr.Dataset,
) -> RunResults:
    """Load the small ones of the stages' lazy values: the templates, β and the skies' records."""
    lazy_beta = {table: measurement.beta for table, measurement in measurements.items()}
    lazy_records = {table: measurement.records for table, measurement in measurements.items()}
    templates, beta, records = active_cache().compute(templates, lazy_beta, lazy_records)
    results = RunResults(analysis, bispectra, basis, templates, beta, records, cuts, likelihood)
    if analysis.keys.data.check_power:
        for sky_records in results.sky_records.values():
            _refuse_recorded_faults(sky_records)
    return results


def _mode_coords(beta: xr.DataArray) -> xr.Coordinates:
    """Return the coordinates of β that describe its modes, and none of its skies."""
    scalars = list(coords_along(beta, ()))
    return coords_along(beta.drop_vars(scalars), MODE_DIMS)


def _refuse_recorded_faults(records: Sequence[SkyRecord]) -> None:
    """Refuse a sky that contradicts the model, which a run without the check has let through."""
    for record in records:
        faults = texts(record.checks.check_remarks, Level.ERROR) if record.checks else []
        if faults:
            raise InputError(faults[0])
