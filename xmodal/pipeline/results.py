"""From a run's checkpoints to the labelled groups of its store."""

import operator
import re
from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import xarray as xr

from xmodal.io.checkpoints import digest
from xmodal.io.folder import Folder
from xmodal.io.store import Group
from xmodal.modal.basis import label_basis, label_beta
from xmodal.modal.estimators import estimate, look_elsewhere, part_scores, tail_probability
from xmodal.modal.projection import label_templates
from xmodal.modal.reconstruction import chi_squared, whiten_padded
from xmodal.modal.response import correct_response
from xmodal.modal.variables import ESTIMATORS, described, variable
from xmodal.pipeline.bispectra import write_bispectra
from xmodal.pipeline.expansion import by_parity
from xmodal.pipeline.measuring import Measuring
from xmodal.pipeline.templates import Recipe, scanned_parameters
from xmodal.pipeline.workspace import call

_FNL = [f"fnl{suffix}" for suffix in ESTIMATORS]
_BETA = ["beta", "beta_cubic", "beta_linear", "beta_whitened"]


class Results:
    """The groups of a finished run. Each is built only if the store lacks it."""

    def __init__(self, measuring: Measuring) -> None:
        self.measuring, self.expansion = measuring, measuring.expansion
        self.plan, self.work, self.layout = measuring.plan, measuring.work, measuring.layout
        self.single = [recipe for recipe in self.plan.recipes if not recipe.point]
        self.saved = [r for r in self.single if self.plan.analysis.templates[r.entry].save]

    def groups(self) -> dict[str, Group]:
        """By name, with `results` last: it is there only if all that it rests on is."""
        plan, measuring = self.plan, self.measuring
        labels = [recipe.label for recipe in plan.recipes]
        templates = digest(
            self.expansion.alpha_stage,
            labels,
            [r.label for r in self.saved],
            measuring.response.stage,
        )
        skies = measuring.linear_stage, measuring.map_items, measuring.sim_items
        everything = digest(templates, skies, [sky.label for sky in plan.maps], plan.lensing_bias)
        large = ("bispectrum",) if self.saved else ()
        groups = {
            "basis": Group(self.layout.identity, self._basis),
            "templates": Group(templates, self._templates, large, self._write_bispectra),
        }
        if plan.maps:
            groups["data"] = Group(everything, self._data)
        if measuring.count:
            groups["simulations"] = Group(everything, self._simulations)
        for entry in dict.fromkeys(recipe.entry for recipe in plan.recipes if recipe.point):
            name = re.sub(r"[^\w-]", "_", entry, flags=re.ASCII)
            name += "" if name == entry else f"_{digest(entry)[:6]}"
            groups["scans"] = Group("", xr.Dataset)
            groups[f"scans/{name}"] = Group(everything, partial(self._scan, entry))
        return groups | {"results": Group(everything, self._results)}

    @cached_property
    def _tau(self) -> Any:
        return self.work.checkpoints.load(self.expansion.tau_stage, "tau")

    def _basis(self) -> xr.Dataset:
        gamma = call(operator.getitem, self.work.lazy(self.expansion.tau_stage, "gamma"), "gamma")
        tau, observed = (
            call(by_parity, arrays=self._tau, name=n, layout=self.layout)
            for n in ("tau", "observed")
        )
        spectra = self.expansion.sky.spectra.to_dataset()
        return label_basis(self.layout, spectra, self.expansion.q, gamma, tau, observed)

    @cached_property
    def _all_templates(self) -> xr.Dataset:
        arrays = self.expansion.arrays
        dataset = label_templates(self.layout, [r.label for r in self.plan.recipes], arrays)
        name = "primordial_correlation"
        return dataset.assign({name: variable(name, arrays[name])})

    def _select(self, recipes: Sequence[Recipe]) -> xr.Dataset:
        index = np.array([self.plan.recipes.index(recipe) for recipe in recipes], int)
        return self._all_templates.isel(template=index, template2=index)

    @cached_property
    def calibrated(self) -> xr.Dataset:
        """The templates outside scans, with the response that was measured under the mask."""
        templates, response = self._select(self.single), self.measuring.response
        if not response.rounds:
            return templates
        beta = self.layout.dataset(
            {"beta": variable("beta", response.beta, ["injected", "round", "sky"])}
        )
        scores = part_scores(beta["beta"], templates).transpose(
            "sky", "round", "template", "part", ...
        )
        fractions = self.expansion.sky.spectra.coverage.sky_fraction
        found = correct_response(templates["fisher"].values, fractions, scores.values)
        names = "response", "mask_response", "mask_response_error"
        return templates.assign({n: variable(n, own) for n, own in zip(names, found, strict=True)})

    def _templates(self) -> xr.Dataset:
        ell = np.arange(self.plan.analysis.lmax + 1)
        coords = dict.fromkeys(["ell1", "ell2", "ell3"], ell) if self.saved else {}
        return described(self.calibrated.assign_coords(coords))

    def _write_bispectra(self, folder: Folder) -> None:
        if self.saved:
            write_bispectra(folder / "bispectrum", self.expansion, self.single, self.saved)

    @cached_property
    def _measured(self) -> dict[str, xr.Dataset]:
        """β and the blind test, by the dimension of the data and of the simulations."""
        data, sims, _ = self.measuring.results
        beta = np.concatenate([own.cubic - own.linear for own in (data, sims)])
        tau = by_parity(self._tau, "observed", self.layout)
        whitened = (
            np.split(whiten_padded(self.layout, tau, beta), [len(data.cubic)]) if len(beta) else []
        )
        labels = np.array([sky.label for sky in self.plan.maps]), np.arange(len(sims.cubic))
        found = {}
        for dim, own, values, coord in zip(
            ("map", "sim"), (data, sims), whitened, labels, strict=False
        ):
            if len(coord):
                dataset = label_beta(self.layout, own.cubic, own.linear, [dim]).assign_coords(
                    {dim: coord}
                )
                found[dim] = described(
                    dataset.assign(chi_squared(dataset["beta"].copy(data=values)))
                )
        return found

    @cached_property
    def _lensing(self) -> xr.DataArray | None:
        if (beta := self.expansion.lensing) is None:
            return None
        return self.layout.dataset({"beta_lensing": variable("beta_lensing", beta)})["beta_lensing"]

    def _estimates(self, recipes: Sequence[Recipe]) -> tuple[xr.Dataset, xr.Dataset]:
        """The results of the data with the predicted errors, and the amplitudes in simulations."""
        if not recipes:
            return xr.Dataset(), xr.Dataset()
        templates = self._select(recipes) if recipes[0].point else self.calibrated
        blank = templates["alpha"].isel(template=0, drop=True)
        results = estimate(blank, templates).drop_vars(_FNL)
        if "map" in self._measured:
            results.update(estimate(self._measured["map"], templates)[_FNL])
        if self._lensing is not None:
            # Both β and the response are by the sky fraction here, so their errors largely cancel.
            bias = estimate(self._lensing, self._select(recipes))
            for name in _FNL:
                results[name.replace("fnl", "lensing_bias")] = bias[name]
                if self.plan.lensing_bias == "subtract" and name in results:
                    results[name] = results[name] - bias[name]
        simulated = xr.Dataset()
        if "sim" in self._measured:
            simulated = estimate(self._measured["sim"], templates)[_FNL]
            if simulated.sizes["sim"] > 1:
                results["scatter"] = simulated["fnl"].std("sim", ddof=1)
        return results.assign_attrs(lensing_bias=self.plan.lensing_bias), simulated

    @cached_property
    def estimates(self) -> tuple[xr.Dataset, xr.Dataset]:
        """`_estimates` of the templates outside scans."""
        return self._estimates(self.single)

    def _data(self) -> xr.Dataset:
        power = np.array([own["power"] for own in self.measuring.results[0].saved])
        coords = {"field": list(self.layout.fields), "ell": np.arange(power.shape[-1])}
        data = self._measured["map"][_BETA].assign(power=variable("power", power, ["map"]))
        if self._lensing is not None:
            data["beta_lensing"] = self._lensing
        return described(data.assign_coords(coords))

    def _simulations(self) -> xr.Dataset:
        dataset = self._measured["sim"][["beta", "beta_cubic", "beta_linear", "chi2"]]
        if self.plan.sims:
            dataset = dataset.assign_coords(file=("sim", [sky.label for sky in self.plan.sims]))
        return described(dataset.assign(self.estimates[1]))

    def _results(self) -> xr.Dataset:
        results = self.estimates[0]
        if "map" in self._measured:
            test = self._measured["map"][["chi2", "chi2_dof", "chi2_probability"]]
            if self._has_gaussian_simulations:
                test["chi2_probability_simulated"] = tail_probability(
                    test["chi2"], self._measured["sim"]["chi2"]
                )
            results = results.assign(test)
        return described(results)

    def _scan(self, entry: str) -> xr.Dataset:
        recipes = [recipe for recipe in self.plan.recipes if recipe.entry == entry]
        results, simulated = self._estimates(recipes)
        scan = results.drop_vars([name for name in results if "marginal" in str(name)])
        scan["primordial_correlation"] = self._select(recipes)["primordial_correlation"]
        if simulated:
            scan["fnl_simulated"] = simulated["fnl"]
        grid = scanned_parameters(self.plan.analysis.templates[entry])
        scan = _unstack(scan, grid)
        if "fnl" in scan:
            null = scan["fnl_simulated"] if self._has_gaussian_simulations else None
            scan = scan.assign(look_elsewhere(scan["fnl"], null, scan["sigma"]))
        scan = described(scan)
        for name in grid:  # which may also be that of a variable elsewhere in the store
            scan[name].attrs = {"long_name": name, "units": "1"}
        return scan.assign_attrs(template=entry, parameters=list(grid))

    @property
    def _has_gaussian_simulations(self) -> bool:
        return self.measuring.count > 0 and not self.plan.injected.any()


def _unstack(dataset: xr.Dataset, grid: dict[str, list[float]]) -> xr.Dataset:
    """Turn the dimension `template`, which runs over a grid, into one per parameter."""
    shape = tuple(map(len, grid.values()))
    index = xr.DataArray(np.arange(np.prod(shape)).reshape(shape), grid, list(grid))
    return dataset.drop_vars("template").isel(template=index)
