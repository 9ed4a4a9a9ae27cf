"""What a mask or a filter does to the mean and the variance of every score."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from operator import getitem
from typing import Any, Self

import dask.array as da
import numpy as np
import xarray as xr
from dask.delayed import Delayed

from xmodal.analysis.file import plain, require_cosmology
from xmodal.analysis.inputs import Analysis, AnalysisLike, read_analysis
from xmodal.analysis.memory import batch_memory, pool_memory, round_memory
from xmodal.core.basis import Basis
from xmodal.core.digest import digest
from xmodal.core.types import Arrays, Floats, Ints
from xmodal.engine.activity import Activity
from xmodal.engine.cache import Step, active_cache, call, task
from xmodal.errors import InputError
from xmodal.io.store.variables import Labelled, as_dataset, declared_dims, variable
from xmodal.modal.calibration import variance
from xmodal.modal.calibration.probes import Probes
from xmodal.modal.calibration.response import Batch, run_rounds
from xmodal.modal.calibration.rounds import (
    TASKS_PER_PASS,
    Aim,
    Rounds,
    count_passes,
    response_arrays,
)
from xmodal.modal.layout import Layout
from xmodal.modal.projection import mean_beta
from xmodal.modal.reconstruction import optimal_mean
from xmodal.planning import activities
from xmodal.sky.model import SkyModel
from xmodal.sky.noise import NOISE_GENERATOR
from xmodal.stages.basis import lazy_basis
from xmodal.stages.estimate import aligned_templates, score_weights
from xmodal.stages.injection import Source, named_sources, sources_of
from xmodal.stages.labels import ModeLabels, fields_and_ranges, lazy_arrays
from xmodal.stages.measure import lazy_integrals
from xmodal.stages.project import keys_of
from xmodal.stages.survey import Survey, survey_of, workload_of
from xmodal.theory.cosmology import Cosmology
from xmodal.theory.secondary.lensing import lensing_template

# Raise one of these when the checkpoints of its step change their meaning.
_ROUNDS_REVISION = {"rounds_revision": 2}
_LENSING_REVISION = {"lensing_revision": 2}

_TOGETHER = 3  # sources in a task


def calibrate(templates: Labelled, basis: Labelled, analysis: AnalysisLike) -> xr.Dataset:
    """Projected templates, normalised for an analysis's mask, filter and weighting.

    Under a mask or a filter, simulations measure the `response`, which takes the place of F in
    Eqs. (3.19) and (5.10), and the `score_covariance`, which gives σ. They also measure what
    `reconstruct` and `gaussianity` need. Unless the analysis ignores it, `beta_lensing` is added.

    Examples
    --------
    >>> templates = xm.project(xm.load_templates(analysis), tree["basis"])
    >>> xm.calibrate(templates, tree["basis"], analysis)["mask_response"].dims
    ('template',)
    """
    return Calibration.of(templates, basis, analysis).calibrated()


def _whitened_scale(templates: xr.Dataset, basis: xr.Dataset) -> Any:
    if "sigma_accuracy" not in templates:
        return 1.0
    return (
        templates["mask_response"]
        / templates.get("mode_variance", basis.get("mode_variance", 1.0)) ** 0.5
    )


@dataclass(frozen=True)
class Calibration:
    """The simulations that `calibrate` makes. Its `cuts` measure the same skies.

    With `simulates` off, a mask is allowed for by its sky fraction alone.
    """

    templates: xr.Dataset
    basis: xr.Dataset
    labels: ModeLabels
    analysis: Analysis
    cuts: Sequence["Calibration"] = ()
    simulates: bool = True

    @classmethod
    def of(
        cls,
        templates: Labelled,
        basis: Labelled,
        analysis: AnalysisLike,
        cuts: Sequence["Calibration"] = (),
        *,
        simulates: bool = True,
    ) -> Self:
        """From the arguments of `calibrate`, which must belong together."""
        templates, basis = aligned_templates(as_dataset(templates)), as_dataset(basis)
        analysis, labels = read_analysis(analysis), ModeLabels.of(basis)
        templates = templates.sel(template2=templates["template"].values)
        labels.check(templates["alpha"], "the templates' alpha")
        if fields_and_ranges(basis) != (analysis.keys.names, analysis.keys.ranges):
            raise InputError("the basis was made for other [fields] than those of this analysis")
        if ("typical_noise" in basis) != survey_of(analysis).is_solved:
            raise InputError("the basis was made for another experiment.weighting than this")
        if ("signal_level" in basis) != analysis.keys.data.null:
            raise InputError("the basis was made for another data.null than this analysis's")
        return cls(templates, basis, labels, analysis, cuts, simulates)

    def calibrated(self) -> xr.Dataset:
        """The result of `calibrate`."""
        templates, basis, analysis, arrays = self.templates, self.basis, self.analysis, {}
        if self.is_measured:
            if not (analysis.has_maps or analysis.acts_on_pixels):
                raise InputError("the basis is for a masked sky, but this analysis has no mask")
            arrays = self._response() | self._variance()
        if analysis.lensing_bias != "ignore":
            arrays["beta_lensing"] = self.labelled("beta_lensing", self._lensing()).data
        found = self.labels.dataset({name: variable(name, own) for name, own in arrays.items()})
        calibrated = templates.assign({name: found[name].variable for name in arrays})
        if self.is_measured:
            whitened = templates["alpha_whitened"]
            scale = _whitened_scale(calibrated, basis) / _whitened_scale(templates, basis)
            calibrated["alpha_whitened"] = (whitened * scale).assign_attrs(whitened.attrs)
        return calibrated.assign_attrs(lensing_bias=analysis.lensing_bias)

    def labelled(self, name: str, beta: Delayed) -> xr.Variable:
        """The task of one β as the variable `name`."""
        lazy = da.from_delayed(beta, self.labels.shape, float)
        return self.labels.dataset({name: variable(name, lazy)})[name].variable

    @cached_property
    def is_measured(self) -> bool:
        """Whether anything is simulated."""
        workload = workload_of(self.analysis)
        has_masked_basis = self.labels.sky == "masked" and workload.allows_monte_carlo
        return self.simulates and (has_masked_basis or workload.needs_monte_carlo)

    @property
    def key(self) -> list[Any]:
        """All that its simulations depend on, but the templates and the cuts."""
        keys, settings = self.analysis.keys, self._survey.settings
        rounds, precision = keys.simulations.response_rounds, keys.compute.precision
        return [self.labels.identity, settings, rounds, NOISE_GENERATOR, precision]

    @property
    def rounds_key(self) -> list[Any]:
        """All that its rounds depend on, but the templates and the cuts."""
        return [*self.key, _ROUNDS_REVISION]

    @cached_property
    def response_rounds(self) -> tuple[list[Source], list[Any]]:
        """The source of each entry of [templates], and the results of its rounds."""
        sources = sources_of(self.templates, self.basis, self.analysis)
        title, aims = activities.RESPONSE, self._aims(sources)
        return sources, self.rounds("response", title, sources, aims, activities.Counted.RESPONSES)

    @cached_property
    def pools(self) -> Delayed:
        """The samples of β, by pool."""
        keys, survey = self.analysis.keys, self._survey
        rounds, is_optimal = keys.simulations.response_rounds, survey.plan is not None
        pools = range(variance.count_pools(keys.lmax, rounds, is_optimal=is_optimal))
        need = pool_memory(self.analysis, self.labels, variance.POOL)
        step = self._step("variance", activities.VARIANCE, lambda _: need, rounded=True)
        items = {str(number): number for number in pools}
        return (
            active_cache()
            .map(self._with_cuts(step), _pools, items, *self._inputs)
            .load(list(items))
        )

    @cached_property
    def lensing_by_fraction(self) -> tuple[Delayed, Delayed]:
        """The mean β that lensing causes by the sky fraction, and on the full sky."""
        cosmology = require_cosmology(self.analysis.keys, "theory.lensing_bias")
        work = call(_lensing, lazy_basis(self.basis), layout=self.labels, cosmology=cosmology)
        key = [self.labels.identity, plain(self.analysis.keys.theory.cosmology), _LENSING_REVISION]
        parts = task(getitem)(
            active_cache().checkpoint(Step("lensing", activities.LENSING_BIAS, key), work), "beta"
        )
        beta = task(np.tensordot)(self.basis["sky_fraction"].data, parts, 1)
        full = task(np.sum)(parts, 0)
        if "typical_noise" in self.basis:
            taus = (self.labels.unpad_matrix(self.basis[name]) for name in ("tau", "tau_observed"))
            beta = task(optimal_mean)(self.labels, *taus, full)
        return beta, full

    @cached_property
    def lensing_rounds(self) -> tuple[Source, Any]:
        """The source of lensing, and the results of its rounds."""
        (source,) = named_sources(["lensing"], self.basis, self.analysis)
        key = digest(list(keys_of(self.templates).values()))  # they decide the rounds
        source, aims = replace(source, key=key), [self._lensing_aim(source)]
        return source, self.rounds("bias", activities.SIMULATED_LENSING_BIAS, [source], aims)[0]

    def _lensing(self) -> Delayed:
        beta, full = self.lensing_by_fraction
        if not (self.is_measured and self.templates.sizes["template"]):
            return beta
        source, results = self.lensing_rounds
        rounds = task(Rounds.of)(source.probes, self._lensing_aim(source), results)
        return task(Rounds.mean_beta)(rounds, full)

    def _lensing_aim(self, source: Source) -> Delayed:
        full = self.lensing_by_fraction[1]
        return task(Aim.of_bias)(source.probes, self.weights, self.fisher, full)

    def _aims(self, sources: Sequence[Source]) -> list[Delayed]:
        return [task(_own_aim)(own.probes, self.weights, self.fisher, own.rows) for own in sources]

    def _response(self) -> dict[str, da.Array]:
        (sources, results), weights, fisher = self.response_rounds, self.weights, self.fisher
        probes = [own.probes for own in sources]
        rounds = map(task(Rounds.of), probes, self._aims(sources), results)
        entries = [(own.rows, done) for own, done in zip(sources, rounds, strict=True)]
        fraction = task(_same_fraction)(self.basis["sky_fraction"].data, self._survey.model)
        found = task(response_arrays)(entries, weights, fisher, fraction)
        reached = task(_by_row)([own.rows for own in sources], [s.correlation for s in sources])
        names = "response", "mask_response", "mask_response_error", "response_accuracy"
        return self._lazy(found, *names) | self._lazy(reached, "injected_correlation")

    def _variance(self) -> dict[str, da.Array]:
        """Those of the scores and the modes, with the response of one leg."""
        keys, cache, survey, samples = self.analysis.keys, active_cache(), self._survey, self.pools
        tau = self.labels.unpad_matrix(self.basis["tau_observed"])
        found = task(variance.variance_arrays)(samples, self.labels, tau, self.weights)

        count = variance.count_leg_skies(keys.lmax)
        shares = {
            str(share): range(share, count, TASKS_PER_PASS) for share in range(TASKS_PER_PASS)
        }
        step = self._step(
            "legs",
            activities.RESPONSE_BY_MULTIPOLE,
            partial(batch_memory, self.analysis, self.labels),
        )
        sums = cache.map(step, _leg_powers, shares, *self._inputs[1:]).load(list(shares))
        legs = task(variance.leg_response)(sums, count, task(SkyModel.from_arrays)(survey.model))
        names = "score_covariance", "sigma_accuracy", "mode_variance", "chi2_spread"
        return self._lazy(found, *names) | self._lazy(legs, "leg_response")

    def rounds(
        self,
        kind: str,
        title: Activity,
        sources: Sequence[Source],
        aims: Sequence[Delayed],
        counts: str = "",
    ) -> list[Any]:
        """The results for each source, in passes that follow from the error of those before."""
        cache, keys = active_cache(), self.analysis.keys
        wanted = keys.simulations.response_rounds
        need = round_memory(self.analysis.whole or self.analysis, self.labels)
        step = self._step(kind, title, lambda _: need, counts=counts, batch=_TOGETHER)
        step = self._with_cuts(replace(step, key=self.rounds_key))
        results: list[Any] = [[] for _ in sources]
        for number in range(1 if wanted else count_passes(keys.lmax)):
            items, names = {}, [list[str]() for _ in sources]
            for source, aim, done, own in zip(sources, aims, results, names, strict=True):
                to_do = task(Rounds.of)(source.probes, aim, done).to_do(
                    wanted, keys.lmax, pure=True
                )
                shares = [task(_share)(to_do, share) for share in range(TASKS_PER_PASS)]
                # Outside a run nothing is computed yet, so some shares may turn out to be empty.
                sizes = (
                    map(len, cache.compute(*shares)) if cache.saves_steps else [1] * TASKS_PER_PASS
                )
                for share in np.flatnonzero(list(sizes)):
                    own.append(name := f"{source.key}-pass{number}-{share}")
                    items[name] = task(Batch)(source.injectable, source.probes, shares[share])
            # The same share of several sources has the same skies, which one task then shares.
            by_share = dict(sorted(items.items(), key=lambda item: item[0].rpartition("-")[2]))
            found = cache.map(step, _rounds, by_share, *self._inputs)
            pairs = zip(names, results, strict=True)
            results = [found.load(own) + done if own else done for own, done in pairs]
        return results

    def _with_cuts(self, step: Step) -> Step:
        bases = [[own.labels.identity, survey_of(own.analysis).rows] for own in self.cuts]
        return replace(step, key=[*step.key, *bases])

    def _step(self, kind: str, title: Activity, need: Callable[[int], int], **options: Any) -> Step:
        """One whose tasks `need` so many bytes for a number of items."""
        return Step(kind, title, self.key, memory=lambda batch, _: need(batch), **options)

    def _lazy(self, arrays: Delayed, *names: str) -> dict[str, da.Array]:
        sizes = {**self.basis.sizes, **self.templates.sizes}
        return lazy_arrays(
            arrays, {k: tuple(sizes[dim] for dim in declared_dims(k)) for k in names}
        )

    @cached_property
    def _survey(self) -> Survey:
        return survey_of(self.analysis)

    @cached_property
    def _inputs(self) -> tuple[Delayed, ...]:
        survey = survey_of(self.analysis.whole or self.analysis)  # a cut sees the same skies
        precision = self.analysis.keys.compute.precision
        every = [lazy_integrals(c.basis, precision, c._survey.rows) for c in (self, *self.cuts)]
        return task(_listed)(*every), survey.instrument, survey.weighting

    @cached_property
    def weights(self) -> Any:
        """Of the scores, shape (template, part, β)."""
        weights = self.labels.check(score_weights(self.templates), "alpha")
        data = weights.transpose("template", "part", ...).data
        return task(np.reshape)(data, (*data.shape[:2], int(np.prod(self.labels.shape))))

    @cached_property
    def fisher(self) -> Any:
        """Of the expansions on the full sky, shape (template, part)²."""
        return task(np.asarray)(self.templates["fisher"].transpose(*declared_dims("fisher")).data)


def _same_fraction(fraction: Floats, model: Arrays) -> Floats:
    if not np.allclose(fraction, model["sky_fraction"], 1e-4):
        raise InputError(
            f"the basis was made for a sky fraction of {fraction[0]:.4g}, but that of this "
            f"analysis is {model['sky_fraction'][0]:.4g}; calibrate with the basis's own analysis"
        )
    return fraction


def _own_aim(probes: Probes, weights: Floats, fisher: Floats, rows: Sequence[int]) -> Aim:
    return Aim.of_templates(probes, weights[rows], fisher[rows][:, :, rows])


def _by_row(rows: Sequence[Sequence[int]], values: Sequence[Floats]) -> Arrays:
    return {"injected_correlation": np.hstack([[], *values])[np.argsort(np.hstack([[], *rows]))]}


def _lensing(basis: Basis, layout: Layout, cosmology: Cosmology) -> Arrays:
    template = lensing_template(cosmology, layout.fields, basis.covariance.lmax)
    return {"beta": mean_beta(template, layout, basis, np.eye(layout.shape[1]))}


def _listed(*values: Any) -> list[Any]:
    return list(values)


def _share(to_do: Ints, share: int) -> Ints:
    """Those of the rounds (probe, pair) that have every so many of the pairs."""
    return to_do[np.unique(to_do[:, 1], return_inverse=True)[1] % TASKS_PER_PASS == share]


def _rounds(items: Sequence[Batch], *inputs: Any) -> Iterator[Arrays]:
    for batch, beta in zip(items, run_rounds(items, *inputs), strict=True):
        yield {"probe": batch.to_do[:, 0], "pair": batch.to_do[:, 1], **_by_name(*beta)}


def _pools(numbers: Sequence[int], *inputs: Any) -> Iterator[Arrays]:
    return (_by_name(*variance.pool_samples(number, *inputs)) for number in numbers)


def _by_name(beta: Floats, *cuts: Floats) -> Arrays:
    return {"beta": beta, **{f"cut {index}": own for index, own in enumerate(cuts)}}


def _leg_powers(shares: Sequence[range], *inputs: Any) -> Iterator[Arrays]:
    return ({"power": variance.leg_power(numbers, *inputs)} for numbers in shares)
