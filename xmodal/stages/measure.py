"""The mode amplitudes β of skies: the cubic term of each, and then the linear term.

This module divides the work into steps, whose tasks are in `measure_tasks`:

| step   | item             | result                                                      |
|--------|------------------|-------------------------------------------------------------|
| cubic  | a sky            | β_cubic, and the sky's a_ℓm if a later step needs them      |
| phases | a band of rings  | Σ M_a M_b over simulations, Fourier transformed along rings |
| pairs  | a block of (ℓ,m) | the harmonic coefficients of those pair sums                |
| linear | a sky            | its contraction with all blocks of the pair sums            |
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, get_args

import dask.array as da
import numpy as np
import xarray as xr
from dask.delayed import Delayed

from xmodal.analysis.inputs import Analysis
from xmodal.analysis.memory import (
    ENOUGH_BAND_BYTES,
    FEWEST_SKIES_PER_SHARE,
    LinearMemory,
    batch_memory,
    footprint_memory,
    linear_memory,
)
from xmodal.core.cubic.form import best_batch
from xmodal.core.cubic.pairs import PAIR_LAYOUT, PairPlan, plan_pairs
from xmodal.core.types import DTYPES, Parity, Precision
from xmodal.engine.cache import active_cache
from xmodal.engine.results import StepResults
from xmodal.engine.step import Step
from xmodal.engine.sweep import Sweep
from xmodal.engine.tasks import task
from xmodal.io.store.variables import MODE_DIMS, Labelled, as_dataset, variable
from xmodal.modal.beta import BetaIntegrals
from xmodal.planning import activities
from xmodal.planning.activities import Counted
from xmodal.stages.alm import SkySupply, supply_of
from xmodal.stages.basis import lazy_basis
from xmodal.stages.labels import ModeLabels, require_choice
from xmodal.stages.measure_tasks import (
    BandItem,
    BlockItem,
    contract_with_pairs,
    cubic_terms,
    linear_terms,
    read_kept_skies,
    stack_beta,
    sum_pair_phases,
    transform_pairs,
)
from xmodal.stages.survey import survey_of, workload_of

_MOST_READERS = 8  # of the same checkpoints; more workers than this share out the simulations too
_SAVED_ITEMSIZE = 4  # the pair sums are saved in single precision

_CUBIC_ACTIVITIES = {
    Counted.MAPS: activities.MEASURING_MAPS,
    Counted.SIMULATIONS: activities.MEASURING_SIMULATIONS,
}
_LINEAR_ACTIVITIES = {
    Counted.MAPS: activities.LINEAR_TERMS_OF_MAPS,
    Counted.SIMULATIONS: activities.LINEAR_TERMS_OF_SIMULATIONS,
}


@dataclass(frozen=True)
class KeptSkies:
    """Skies whose weighted a_ℓm have been kept by the step that measured them.

    Attributes
    ----------
    keys, counted_as
        Copied from the `SkySupply` that the skies came from.
    results
        The results of the step, whose large array is "alm". A run keeps that only if the analysis
        has a linear term or cuts.
    """

    keys: Sequence[str]
    counted_as: Counted
    results: StepResults

    def as_supply(self) -> SkySupply:
        """Return the supply that reads these skies back."""
        sources = {key: self.results.stream(key) for key in self.keys}
        return SkySupply(self.keys, sources, read_kept_skies, self.counted_as)


@dataclass(frozen=True, eq=False)
class Measurement:
    """All that measuring some skies gives.

    Attributes
    ----------
    beta
        The lazy dataset that `measure` returns.
    records
        The task of a list with the arrays of each sky's `SkyRecord`.
    kept
        The skies' a_ℓm, which a cut measures again.
    """

    beta: xr.Dataset
    records: Delayed
    kept: KeptSkies


def measure(
    alm: xr.DataArray,
    basis: Labelled,
    *,
    simulations: xr.DataArray | None = None,
    precision: Precision = "double",
) -> xr.Dataset:
    """Measure the amplitude β of each mode of the basis in some skies.

    The result is lazy. It has `beta` = `beta_cubic` − `beta_linear`, which is Eq. (3.20) for even
    parity and Eq. (4.18) for odd.

    Parameters
    ----------
    alm
        Beam-deconvolved a_ℓm over (..., field, lm) in µK, from `load_maps`, `simulate` or
        elsewhere. The coordinates `ell` and `m` give the order along `lm`; without them it is
        healpy's.
    simulations
        The a_ℓm of simulations that were treated like the data, for the linear term, which is zero
        without them. A map that is itself among them is left out of its own linear term.

    Examples
    --------
    >>> data, simulations = xm.load_maps(analysis), xm.load_maps(analysis, "simulations")
    >>> xm.measure(data, tree["basis"], simulations=simulations)["beta"].dims
    ('map', 'parity', 'triplet', 'mode')
    """
    return measure_skies(alm, basis, simulations=simulations, precision=precision).beta


def measure_skies(
    alm: xr.DataArray, basis: Labelled, *, simulations: xr.DataArray | None, precision: Precision
) -> Measurement:
    """Do the work of `measure`, and return β together with the skies' records and a_ℓm."""
    require_choice("precision", precision, get_args(Precision))
    basis = as_dataset(basis)
    labels = ModeLabels.of(basis)
    lmax = basis.sizes["ell"] - 1
    skies = supply_of(alm, labels.fields, lmax)
    sims = None if simulations is None else supply_of(simulations, labels.fields, lmax)
    steps = _Steps(labels, lmax, precision, lazy_integrals(basis, precision), skies.analysis)
    return steps.measure(skies, sims, like=alm.isel(field=0, lm=0, drop=True))


def measure_cut(
    whole: Measurement, basis: xr.Dataset, cut: Analysis, *, simulations: Measurement | None
) -> xr.Dataset:
    """Return β in the `basis` of a cut, from the a_ℓm that the whole analysis has kept.

    `whole` is the whole analysis's measurement of the skies, and `simulations` that of the skies of
    the linear term.
    """
    precision = cut.keys.compute.precision
    integrals = lazy_integrals(basis, precision, survey_of(cut).rows)
    steps = _Steps(ModeLabels.of(basis), cut.keys.lmax, precision, integrals, cut)
    sims = None if simulations is None else simulations.kept
    like = whole.beta["beta"].isel(dict.fromkeys(MODE_DIMS, 0), drop=True)
    return steps.measure(whole.kept, sims, like).beta


def lazy_integrals(basis: xr.Dataset, precision: Precision, rows: tuple[int, ...] = ()) -> Delayed:
    """Return the task of the `BetaIntegrals` of a labelled basis."""
    return task(BetaIntegrals)(ModeLabels.of(basis), lazy_basis(basis), precision, rows)


@dataclass(frozen=True)
class _Steps:
    """The steps that measure β in one basis.

    Attributes
    ----------
    integrals
        The task of the basis's `BetaIntegrals`.
    analysis
        The analysis that the skies come from. Only a run needs it, and a run always has one.
    """

    labels: ModeLabels
    lmax: int
    precision: Precision
    integrals: Delayed
    analysis: Analysis | None

    def measure(
        self, skies: SkySupply | KeptSkies, sims: SkySupply | KeptSkies | None, like: xr.DataArray
    ) -> Measurement:
        """Measure `skies`, with the linear term from any `sims`.

        `like` has an element for each sky, and gives β its leading dimensions and their labels.
        """
        measured, kept = self._cubic_step(skies)
        records = measured.load(skies.keys)
        cubic = self._stack_cubic_terms(measured, skies.keys)
        if sims is None:
            linear = da.zeros_like(cubic)
        else:
            measured_sims, kept_sims = self._cubic_step(sims)
            contractions = self._linear_step(kept, kept_sims)
            terms = task(linear_terms)(
                contractions.load(skies.keys), records, measured_sims.load(sims.keys)
            )
            linear = da.from_delayed(terms, cubic.shape, float)
        beta = self._label(cubic, linear, like)
        if sims is not None:  # the noise of the linear term, which errors allow for, follows this
            beta["beta"].attrs["linear_term_simulations"] = len(sims.keys)
        return Measurement(beta, records, kept)

    def _stack_cubic_terms(self, measured: StepResults, keys: Sequence[str]) -> da.Array:
        """Return the lazy β_cubic of the skies with these keys, (sky, parity, triplet, mode)."""
        chunks = []
        for batch in measured.groups(keys):
            stacked = task(stack_beta)(measured.load(batch))
            chunks.append(da.from_delayed(stacked, (len(batch), *self.labels.shape), float))
        return da.concatenate(chunks)

    def _label(self, cubic: da.Array, linear: da.Array, like: xr.DataArray) -> xr.Dataset:
        """Return the dataset of β and its two terms, with the dimensions of `like` in front."""
        dims = [str(dim) for dim in like.dims]
        shape = (*like.shape, *self.labels.shape)
        cubic = cubic.reshape(shape)
        linear = linear.reshape(shape)
        arrays = {"beta": cubic - linear, "beta_cubic": cubic, "beta_linear": linear}
        variables = {name: variable(name, array, dims) for name, array in arrays.items()}
        coords = {dim: like[dim].variable for dim in dims if dim in like.coords}
        return self.labels.dataset(variables).assign_coords(coords)

    def _cubic_step(self, skies: SkySupply | KeptSkies) -> tuple[StepResults, KeptSkies]:
        """Measure the cubic term of each sky. Return the results, and where the a_ℓm are kept."""
        if isinstance(skies, KeptSkies):
            return self._map_cubic_terms(skies.as_supply(), keeps_alm=False), skies
        results = self._map_cubic_terms(skies, keeps_alm=self._may_need_alm_again)
        return results, KeptSkies(skies.keys, skies.counted_as, results)

    def _map_cubic_terms(self, skies: SkySupply, *, keeps_alm: bool) -> StepResults:
        """Hand the step "cubic" to the active cache."""
        step = Step(
            "cubic",
            _CUBIC_ACTIVITIES[skies.counted_as],
            self._cubic_key,
            max_batch=best_batch(self.lmax),
            task_bytes=self._batch_bytes,
            takes_threads=True,
            large_array="alm" if keeps_alm else "",
            counted_as=skies.counted_as,
        )
        return active_cache().map_items(
            step, cubic_terms, skies.sources, self.integrals, skies.make, keeps_alm
        )

    def _linear_step(self, skies: KeptSkies, sims: KeptSkies) -> StepResults:
        """Contract each sky with all blocks of the pair sums of the simulations."""
        pairs = self._pairs_step(sims)
        sky_bytes = self._memory.sky
        sweep = Sweep(
            item_bytes=dict.fromkeys(skies.keys, sky_bytes),
            enough_bytes=max(sum(self._block_bytes.values()), FEWEST_SKIES_PER_SHARE * sky_bytes),
            max_readers=max(_MOST_READERS, len(skies.keys) // FEWEST_SKIES_PER_SHARE),
            overhead_bytes=self._memory.form,
            resident_bytes=self._resident_bytes,
        )
        step = Step(
            "linear",
            _LINEAR_ACTIVITIES[skies.counted_as],
            self._pairs_key(sims),
            sweep=sweep,
            counted_as=Counted.LINEAR_TERMS,
        )
        blocks = pairs.streams(list(self._block_bytes))
        alm = skies.as_supply().sources
        return active_cache().map_items(
            step, contract_with_pairs, alm, self.integrals, summed_over=blocks
        )

    def _pairs_step(self, sims: KeptSkies) -> StepResults:
        """Find the harmonic coefficients of Σ M_a M_b over the simulations, block by block."""
        cache = active_cache()
        step = Step(
            "pairs",
            activities.PAIR_TRANSFORMS,
            self._pairs_key(sims),
            max_batch=None,  # the blocks grow in number as lmax²
            task_bytes=lambda *_: self._memory.alm + self._resident_bytes,
            rounded=True,  # the sums are a Monte Carlo estimate
            counted_as=Counted.PAIR_AVERAGES,
        )
        blocks = {name: name for name in self._block_bytes}
        phases = [] if cache.has_checkpoints(step, blocks) else self._phases_step(sims)
        results = cache.map_items(step, transform_pairs, blocks, self.integrals, summed_over=phases)
        cache.discard_checkpoints("phases")
        return results

    def _phases_step(self, sims: KeptSkies) -> list[Delayed]:
        """Find the phases of Σ M_a M_b for each band and share, and return streams of them."""
        cache = active_cache()
        shares_for_workers = math.ceil(cache.slots / _MOST_READERS)
        share_count = max(1, min(shares_for_workers, len(sims.keys) // FEWEST_SKIES_PER_SHARE))
        band_bytes = self._band_bytes(share_count)
        readers = _MOST_READERS * share_count
        sweep = Sweep(
            item_bytes=band_bytes,
            enough_bytes=max(ENOUGH_BAND_BYTES, sum(band_bytes.values()) // readers),
            max_readers=readers,
            overhead_bytes=self._memory.phases,
            resident_bytes=self._resident_bytes,
        )
        step = Step(
            "phases",
            activities.PAIR_AVERAGES,
            [*self._pairs_key(sims), share_count],
            sweep=sweep,
            is_split=True,
            rounded=True,
            counted_as=Counted.PAIR_AVERAGES,
            is_temporary=True,
        )
        bands = {name: name for name in band_bytes}
        skies = sims.results.streams(sims.keys)
        results = cache.map_items(
            step, sum_pair_phases, bands, self.integrals, share_count, summed_over=skies
        )
        return results.streams(list(bands))

    @property
    def _run_analysis(self) -> Analysis:
        """The analysis, for the code that only a run reaches."""
        assert self.analysis is not None
        return self.analysis

    @property
    def _may_need_alm_again(self) -> bool:
        """Whether a linear term or a cut may follow. Outside a run, that cannot be ruled out."""
        if not active_cache().saves_steps:
            return True
        analysis = self._run_analysis
        return workload_of(analysis).has_linear_term or bool(analysis.narrowed)

    @property
    def _cubic_key(self) -> list[Any]:
        """All that the cubic term of a sky depends on, apart from the sky's own key."""
        if not active_cache().saves_steps:
            return [self.labels.identity, self.precision, None]
        survey = survey_of(self._run_analysis)
        return [self.labels.identity, self.precision, survey.settings, *survey.field_subsets_key]

    def _pairs_key(self, sims: KeptSkies) -> list[Any]:
        """Return all that the pair sums of these simulations depend on."""
        return [self._cubic_key, sims.keys, PAIR_LAYOUT]

    @property
    def _pair_plans(self) -> dict[Parity, PairPlan]:
        return {parity: plan_pairs(self.lmax, modes) for parity, modes in self.labels.modes.items()}

    def _band_bytes(self, share_count: int) -> dict[str, int]:
        """Return the bytes that each `BandItem` takes while it is summed, by its name."""
        itemsize = np.dtype(DTYPES[self.precision]).itemsize
        sizes = {}
        for share in range(share_count):
            for parity, plan in self._pair_plans.items():
                for band in plan.bands:
                    sizes[BandItem(parity, share, band).name] = itemsize * plan.band_size(band)
        return sizes

    @cached_property
    def _block_bytes(self) -> dict[str, int]:
        """The bytes that are saved of each `BlockItem`, by its name."""
        return {
            BlockItem(parity, block).name: _SAVED_ITEMSIZE * math.prod(plan.block_shape(block))
            for parity, plan in self._pair_plans.items()
            for block in plan.blocks
        }

    def _batch_bytes(self, sky_count: int, threads: int) -> int:
        return batch_memory(self._run_analysis, self.labels, sky_count, threads)

    @cached_property
    def _memory(self) -> LinearMemory:
        return linear_memory(self.lmax, self.labels, self.precision)

    @property
    def _resident_bytes(self) -> int:
        """The bytes of masks and noise patterns that each worker of a run keeps."""
        return footprint_memory(self._run_analysis) if active_cache().saves_steps else 0
