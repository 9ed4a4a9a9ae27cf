"""From the values of the stages to the groups of a store."""

import itertools
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import xarray as xr

from xmodal.analysis.inputs import Analysis
from xmodal.analysis.templates import scanned_parameters
from xmodal.core.digest import digest
from xmodal.core.types import Arrays
from xmodal.engine.cache import active_cache
from xmodal.engine.stored import StoreCache
from xmodal.errors import InputError
from xmodal.io.store.hierarchy import Group
from xmodal.io.store.variables import ESTIMATORS, described, variable
from xmodal.remarks import Level, remarks_from_array, texts
from xmodal.stages.bispectra import write_bispectra
from xmodal.stages.estimate import estimate, look_elsewhere, tail_probability
from xmodal.stages.measure import records_of
from xmodal.stages.reconstruct import gaussianity

_FNL = [f"fnl{suffix}" for suffix in ESTIMATORS]
_OF_THE_SKY = "leg_response", "mode_variance", "chi2_spread"  # a store keeps them with its basis
_LABELS = ["sky", "map_basis_id", "sim_basis_id"]


@dataclass(frozen=True)
class Results:
    """What the stages of a run have given. Each group is built only if the store lacks it.

    `beta` and `records` are by table: "data" and "simulations", where there are any.
    """

    analysis: Analysis
    bispectra: xr.Dataset
    basis: xr.Dataset
    templates: xr.Dataset
    beta: Mapping[str, xr.Dataset]
    records: Mapping[str, Sequence[Arrays]]
    cuts: xr.Dataset
    likelihood: xr.Dataset

    def groups(self, cache: StoreCache) -> dict[str, Group]:
        """By name, with `results` last: it is there only if all that it rests on is."""
        analysis, names, entries = self.analysis, cache.names, self.analysis.templates
        saved = [own.label for own in entries if analysis.keys.templates[own.entry].save]
        sky = [names.get(kind) for kind in ("response", "variance", "lensing", "bias")]
        key, own = digest(names["alpha"], sky, list(self.bispectra), saved), self.unscanned.copy()
        del own.attrs["lensing_bias"]
        basis = self.basis.assign({k: self.templates[k].variable for k in _OF_THE_SKY if k in own})
        own = own.drop_vars([*_OF_THE_SKY, "beta_lensing"], errors="ignore")
        templates = Group(key, partial(described, own))
        if saved:
            ell = dict.fromkeys(["ell1", "ell2", "ell3"], self.basis["ell"].values)
            rows = [self.bispectra[label] for label in own["template"].values]
            write = partial(write_bispectra, cache, rows, saved)
            templates = Group(
                key, partial(described, own.assign_coords(ell)), ("bispectrum",), write
            )
        groups = {
            "basis": Group(self.basis.attrs["basis"] + (names.get("variance") or ""), basis.copy),
            "templates": templates,
        }
        labels = [sky.label for sky in analysis.maps]
        key = digest(key, cache.progress, labels, analysis.lensing_bias)
        makers = {"data": self._data, "simulations": self._simulations}
        groups |= {table: Group(key, makers[table]) for table in self.beta}
        if self.likelihood:
            groups["likelihood"] = Group(digest(key, names["forms"]), self.likelihood.copy)
        of_cuts = digest(key, {str(name): own.values for name, own in self.cuts.variables.items()})
        if self.cuts:
            groups["cuts"] = Group(of_cuts, partial(self._cuts, None))
        for entry in dict.fromkeys(own.entry for own in entries if own.point):
            name = re.sub(r"[^\w-]", "_", entry, flags=re.ASCII)
            name += "" if name == entry else f"_{digest(entry)[:6]}"
            groups["scans"] = Group("", xr.Dataset)
            groups[f"scans/{name}"] = Group(key, partial(self._scan, entry))
            if self.cuts:
                groups["cuts/scans"] = Group("", xr.Dataset)
                groups[f"cuts/scans/{name}"] = Group(of_cuts, partial(self._cuts, entry))
        return groups | {"results": Group(key, self._results)}

    @cached_property
    def unscanned(self) -> xr.Dataset:
        """The templates that are no point of a scan."""
        return _select(self.templates, [t.label for t in self.analysis.templates if not t.point])

    @cached_property
    def estimates(self) -> tuple[xr.Dataset, xr.Dataset]:
        """`_estimates` of the templates outside scans."""
        return self._estimates(self.unscanned)

    def _estimates(self, templates: xr.Dataset) -> tuple[xr.Dataset, xr.Dataset]:
        """The results of the data with the predicted errors, and the amplitudes in simulations."""
        if not templates.sizes["template"]:
            return xr.Dataset(), xr.Dataset()
        found = {table: estimate(beta, templates) for table, beta in self.beta.items()}
        blank = templates["alpha"].isel(template=0, drop=True)
        results = found["data"] if "data" in found else estimate(blank, templates).drop_vars(_FNL)
        simulated = found["simulations"][_FNL] if "simulations" in found else xr.Dataset()
        if simulated.sizes.get("sim", 0) > 1:
            for name in _FNL:
                results[name.replace("fnl", "scatter")] = simulated[name].std("sim", ddof=1)
        return results.assign_attrs(lensing_bias=self.analysis.lensing_bias), simulated

    @cached_property
    def _tests(self) -> dict[str, xr.Dataset]:
        """`gaussianity` by table, of all skies at once since it factorises τ."""
        beta = [own["beta"].rename({own["beta"].dims[0]: "sky"}) for own in self.beta.values()]
        whole = xr.concat([own.drop_vars(_LABELS, errors="ignore") for own in beta], "sky")
        tests = gaussianity(whole, self.basis, templates=self.templates)
        (tests,), found = active_cache().compute(tests), {}
        for table, own in zip(self.beta, beta, strict=True):
            dim, count = self.beta[table]["beta"].dims[0], own.sizes["sky"]
            found[table] = (
                tests.head(sky=count).assign_coords(sky=own["sky"].variable).rename(sky=dim)
            )
            tests = tests.isel(sky=slice(count, None))
        return found

    def _data(self) -> xr.Dataset:
        power = np.array([record["power"] for record in self.records["data"]])
        data = self.beta["data"].assign(self._tests["data"][["beta_whitened"]])
        data["power"] = variable("power", power, ["map"])
        data = data.assign(self._residuals("data", "map"))
        if "beta_lensing" in self.templates:
            data["beta_lensing"] = self.templates["beta_lensing"]
        return described(data.assign_coords(field=self.basis["field"], ell=self.basis["ell"]))

    def _simulations(self) -> xr.Dataset:
        dataset = self.beta["simulations"].assign(chi2=self._tests["simulations"]["chi2"])
        if files := self.analysis.sims:
            dataset = dataset.assign_coords(file=("sim", [sky.label for sky in files]))
        if (drawn := self.records["simulations"][-1].get("drawn")) is not None:
            dataset = dataset.assign_attrs(drawn=drawn.tolist())
        return described(
            dataset.assign(self.estimates[1]).assign(self._residuals("simulations", "sim"))
        )

    def _residuals(self, table: str, dim: str) -> dict[str, xr.Variable]:
        found = [record["residual"] for record in self.records[table] if "residual" in record]
        return {"solver_residual": variable("solver_residual", found, [dim])} if found else {}

    def _results(self) -> xr.Dataset:
        results = self.estimates[0]
        if "data" in self.beta:
            results = results.assign(self._tests["data"][["chi2", "chi2_dof", "chi2_probability"]])
            if self._has_gaussian_simulations:
                null = self._tests["simulations"]["chi2"]
                results["chi2_probability_simulated"] = tail_probability(results["chi2"], null)
        return described(results)

    def _scan(self, entry: str) -> xr.Dataset:
        labels = [own.label for own in self.analysis.templates if own.entry == entry]
        results, simulated = self._estimates(templates := _select(self.templates, labels))
        scan = results.drop_vars([name for name in results if "marginal" in str(name)])
        scan["primordial_correlation"] = templates["primordial_correlation"].reset_coords(drop=True)
        if simulated:
            scan["fnl_simulated"] = simulated["fnl"]
        grid = scanned_parameters(self.analysis.keys.templates[entry])
        scan = _unstack(scan, grid)
        if "fnl" in scan:
            null = scan["fnl_simulated"] if self._has_gaussian_simulations else None
            scan = scan.assign(look_elsewhere(scan["fnl"], null, scan["sigma"]))
        return _described_scan(scan, entry, grid)

    def _cuts(self, entry: str | None) -> xr.Dataset:
        """Those of the scan of one entry, or of the templates outside scans."""
        labels = [
            t.label for t in self.analysis.templates if (t.entry if t.point else None) == entry
        ]
        cuts = self.cuts.sel(template=labels).assign_attrs(lensing_bias=self.analysis.lensing_bias)
        if labels and cuts.sizes.get("sim", 0) > 1:
            templates, simulated = _select(self.templates, labels), cuts["fnl_simulated"]
            whole = (self.estimates if entry is None else self._estimates(templates))[1]["fnl"]
            cuts["scatter"] = simulated.std("sim", ddof=1, skipna=False)
            shift = simulated - whole.reset_coords(drop=True)
            cuts["scatter_shift"] = shift.std("sim", ddof=1, skipna=False)
        if entry is None:
            return described(cuts) if labels else xr.Dataset()
        grid = scanned_parameters(self.analysis.keys.templates[entry])
        return _described_scan(_unstack(cuts, grid), entry, grid)

    @property
    def _has_gaussian_simulations(self) -> bool:
        return "simulations" in self.beta and not self.analysis.injected.any()


def collect(
    analysis: Analysis,
    bispectra: xr.Dataset,
    basis: xr.Dataset,
    templates: xr.Dataset,
    beta: Mapping[str, xr.Dataset],
    cuts: xr.Dataset,
    likelihood: xr.Dataset,
) -> Results:
    """Load all that is small of the stages' lazy values."""
    records = {table: records_of(own) for table, own in beta.items()}
    values = active_cache().compute(templates, beta, records)
    if analysis.keys.data.check_power:  # an earlier run without the check may have let one through
        for record in itertools.chain(*values[-1].values()):
            for fault in texts(remarks_from_array(record.get("check_remarks", ())), Level.ERROR):
                raise InputError(fault)
    templates, beta, found = values
    return Results(analysis, bispectra, basis, templates, beta, found, cuts, likelihood)


def _select(templates: xr.Dataset, labels: Any) -> xr.Dataset:
    index = templates.get_index("template").get_indexer(labels)
    return templates.isel(template=index, template2=index)


def _unstack(dataset: xr.Dataset, grid: dict[str, list[float]]) -> xr.Dataset:
    """Turn the dimension `template`, which runs over a grid, into one per parameter."""
    shape = tuple(map(len, grid.values()))
    index = xr.DataArray(np.arange(np.prod(shape)).reshape(shape), grid, list(grid))
    return dataset.drop_vars("template").isel(template=index)


def _described_scan(scan: xr.Dataset, entry: str, grid: Mapping[str, Any]) -> xr.Dataset:
    scan = described(scan)
    for name in grid:  # which may also be that of a variable elsewhere in the store
        scan[name].attrs = {"long_name": name, "units": "1"}
    return scan.assign_attrs(template=entry, parameters=list(grid))
