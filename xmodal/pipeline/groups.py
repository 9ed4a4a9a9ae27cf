"""Which groups a store has, and the keys that say when each must be written again."""

from dataclasses import dataclass
from functools import cached_property, partial

import xarray as xr

from xmodal.analysis.inputs import Analysis
from xmodal.core.digest import digest
from xmodal.engine.stored import StoreCache
from xmodal.io.store.hierarchy import Group
from xmodal.pipeline import datasets
from xmodal.pipeline.results import RunResults
from xmodal.pipeline.scans import scans_of
from xmodal.stages.bispectra import write_bispectra

_CALIBRATION_STEPS = ("response", "variance", "lensing", "bias")
_PARENT_GROUP = Group("", xr.Dataset)  # which has nothing in it but other groups


def store_groups(results: RunResults, cache: StoreCache) -> dict[str, Group]:
    """Return the groups of a finished run by their paths, in the order in which they are written.

    `results` comes last, so that a store has it only if it has all that it rests on.
    """
    keys = _GroupKeys(results, cache)
    groups = {
        "basis": Group(keys.basis, partial(datasets.basis_dataset, results)),
        "templates": _templates_group(results, cache, keys.templates),
    }
    if "data" in results.beta:
        groups["data"] = Group(keys.measured, partial(datasets.data_dataset, results))
    if "simulations" in results.beta:
        groups["simulations"] = Group(keys.measured, partial(datasets.simulations_dataset, results))
    if results.likelihood:
        groups["likelihood"] = Group(keys.likelihood, partial(datasets.likelihood_dataset, results))
    if results.cuts:
        groups["cuts"] = Group(keys.cuts, partial(datasets.cuts_dataset, results))
    for scan in scans_of(results):
        groups["scans"] = _PARENT_GROUP
        groups[f"scans/{scan.group_name}"] = Group(keys.measured, scan.dataset)
        if results.cuts:
            groups["cuts/scans"] = _PARENT_GROUP
            groups[f"cuts/scans/{scan.group_name}"] = Group(keys.cuts, scan.cuts_dataset)
    groups["results"] = Group(keys.measured, partial(datasets.results_dataset, results))
    return groups


@dataclass(frozen=True)
class _GroupKeys:
    """The keys of a store's groups, each of which stands for all that a group's values depend on.

    They are made from the names of the run's checkpoints, so all stages must have finished.
    """

    results: RunResults
    cache: StoreCache

    @property
    def basis(self) -> str:
        """The key of the basis, and of the Monte Carlo variance that is stored with it."""
        return self.results.basis.attrs["basis"] + self.cache.latest_stages.get("variance", "")

    @cached_property
    def templates(self) -> str:
        """The key of the templates' projection and calibration, and of which ones are saved."""
        names = self.cache.latest_stages
        calibration = [names.get(kind) for kind in _CALIBRATION_STEPS]
        saved = _labels_to_save(self.results.analysis)
        return digest(names["alpha"], calibration, list(self.results.bispectra), saved)

    @cached_property
    def measured(self) -> str:
        """The key of all that follows from the templates and the measured skies."""
        analysis = self.results.analysis
        map_labels = [sky.label for sky in analysis.maps]
        options = [analysis.lensing_bias, self.results.error_model.to_attrs()]
        return digest(self.templates, self.cache.counted_items, map_labels, options)

    @property
    def likelihood(self) -> str:
        """The key of the measured skies, and of the primordial shapes' response and covariance."""
        return digest(self.measured, self.cache.latest_stages["forms"])

    @cached_property
    def cuts(self) -> str:
        """The key of the measured skies, and of the very values of the cuts."""
        variables = self.results.cuts.variables
        return digest(self.measured, {str(name): array.values for name, array in variables.items()})


def _templates_group(results: RunResults, cache: StoreCache, key: str) -> Group:
    """Return the group `templates`. Workers write any bispectra that are to be saved in it."""
    saved = _labels_to_save(results.analysis)
    make = partial(datasets.templates_dataset, results, has_bispectra=bool(saved))
    if not saved:
        return Group(key, make)
    rows = [results.bispectra[label] for label in results.unscanned_labels]
    fill = partial(write_bispectra, cache, rows, saved)
    return Group(key, make, large=("bispectrum",), fill=fill)


def _labels_to_save(analysis: Analysis) -> list[str]:
    """Return the labels of the templates whose bispectra the store is to keep in full."""
    entries = analysis.keys.templates
    return [template.label for template in analysis.templates if entries[template.entry].save]
