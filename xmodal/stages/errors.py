"""The variable `error` of labelled results, and the test of σ by the simulations."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from xmodal.core.types import Floats
from xmodal.io.store.variables import ESTIMATORS, described
from xmodal.modal.errors import ErrorBudget, ErrorModel, ErrorRule, ScatterTest, compare_scatter

_SUFFIXES = (*ESTIMATORS, "_shift")
_SOURCES = [name.replace("_", " ") for name in ErrorBudget._fields]


def with_errors(results: xr.Dataset, model: ErrorModel) -> xr.Dataset:
    """Return `results` with an `error` beside every `sigma`, and with the model as attributes.

    Each follows from the `sigma` and any `scatter` of the same suffix.
    """
    errors = {
        f"error{suffix}": model.error(results[f"sigma{suffix}"], results.get(f"scatter{suffix}"))
        for suffix in _SUFFIXES
        if f"sigma{suffix}" in results
    }
    return results.assign(_declared(errors)).assign_attrs(model.to_attrs())


def with_error_budget(results: xr.Dataset) -> xr.Dataset:
    """Add `error_budget` (source, template) to the result of `with_errors`, if it has templates."""
    if "error" not in results:
        return results
    budget = ErrorModel.from_attrs(results.attrs).budget(results["sigma"], results["error"])
    stacked = xr.concat(list(budget), "source")
    sources = described(xr.Dataset(coords={"source": _SOURCES}))["source"].variable
    return results.assign(_declared({"error_budget": stacked})).assign_coords(source=sources)


class SimulatedAmplitudes(NamedTuple):
    """Some amplitudes in the simulations, with their σ and a `subject` for messages.

    `fnl` has the dimensions of `sigma`, and `sim`. `subject` is a format string, which is filled in
    with the labels along those dimensions, as in "{template}, {triplet}".
    """

    subject: str
    fnl: xr.DataArray
    sigma: xr.DataArray


def simulated_amplitudes(results: xr.Dataset, simulated: xr.Dataset) -> list[SimulatedAmplitudes]:
    """Pair the amplitudes of each standard fit in `simulated` with their σ in `results`.

    Fits that only repeat the plain one, as for a single triplet or template, are left out.
    """
    subjects = {"": "{template}"}
    if results.sizes.get("triplet", 0) > 1:
        subjects |= dict.fromkeys(("_alone", "_by_triplet"), "{template}, {triplet}")
    if results.sizes.get("template", 0) > 1:
        subjects["_marginal"] = "{template}, fitted with the others"
    return [
        SimulatedAmplitudes(subject, simulated[f"fnl{suffix}"], results[f"sigma{suffix}"])
        for suffix, subject in subjects.items()
        if f"fnl{suffix}" in simulated
    ]


@dataclass(frozen=True)
class Verdict:
    """What the simulations say of σ, for all amplitudes of a run together.

    `too_large` and `too_small` have the scatter over the predicted error, by subject, of the
    amplitudes for which that contradicts σ.
    """

    too_large: dict[str, float]
    too_small: dict[str, float]

    @classmethod
    def on(cls, amplitudes: Sequence[SimulatedAmplitudes], model: ErrorModel) -> "Verdict":
        """Test the scatter of all `amplitudes` against the errors that `model` predicts."""
        testable = [group for group in amplitudes if group.fnl.sizes["sim"] > 1]
        if not testable:
            return cls({}, {})
        simulated = np.hstack([_by_simulation(group) for group in testable])
        sigma = np.concatenate([group.sigma.values.ravel() for group in testable])
        test = compare_scatter(simulated, model.predicted(sigma))
        subjects = [subject for group in testable for subject in _subjects(group)]
        return cls._of_test(test, subjects)

    def applied_to(self, model: ErrorModel) -> ErrorModel:
        """Return the model whose errors are to be quoted. A verdict can only raise them."""
        if self.too_large and model.rule is ErrorRule.PREDICTED:
            return replace(model, rule=ErrorRule.LARGER)
        return model

    @classmethod
    def _of_test(cls, test: ScatterTest, subjects: Sequence[str]) -> "Verdict":
        """Keep the worst ratio of each subject, in each direction."""
        too_large: dict[str, float] = {}
        too_small: dict[str, float] = {}
        for index in np.flatnonzero(test.is_too_large).tolist():
            subject = subjects[index]
            too_large[subject] = max(too_large.get(subject, 1.0), test.ratio[index])
        for index in np.flatnonzero(test.is_too_small).tolist():
            subject = subjects[index]
            too_small[subject] = min(too_small.get(subject, 1.0), test.ratio[index])
        return cls(too_large, too_small)


def _declared(arrays: Mapping[str, xr.DataArray]) -> dict[str, xr.Variable]:
    """Return the bare variables of `arrays`, with the attributes that are declared for them."""
    bare = {name: (array.dims, array.data) for name, array in arrays.items()}
    return {str(name): array.variable for name, array in described(xr.Dataset(bare)).items()}


def _by_simulation(group: SimulatedAmplitudes) -> Floats:
    """Return the amplitudes as an array (sim, amplitude), in the order of the flattened σ."""
    values = group.fnl.transpose("sim", *group.sigma.dims).values
    return values.reshape(len(values), -1)


def _subjects(group: SimulatedAmplitudes) -> Iterator[str]:
    """Yield the subject of each amplitude, in the order of the flattened σ."""
    labels = {str(dim): group.sigma[dim].values for dim in group.sigma.dims}
    for position in np.ndindex(group.sigma.shape):
        at_position = zip(labels.items(), position, strict=True)
        yield group.subject.format_map({dim: along[index] for (dim, along), index in at_position})
