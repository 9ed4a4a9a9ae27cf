"""β of skies: the cubic term of each, then the linear term from their multipoles."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple, get_args

import dask.array as da
import numpy as np
import xarray as xr
from dask.delayed import Delayed

from xmodal.analysis.inputs import Analysis
from xmodal.analysis.memory import LinearMemory, batch_memory, footprint_memory, linear_memory
from xmodal.core.cubic.form import best_batch
from xmodal.core.cubic.pairs import PAIR_LAYOUT, Band, Block, PairPlan, plan_pairs
from xmodal.core.types import COMPLEX_DTYPES, DTYPES, Arrays, Complexes, Floats, Parity, Precision
from xmodal.engine.cache import Step, StepResults, Stream, active_cache, task
from xmodal.engine.sweep import Sweep
from xmodal.io.store.variables import MODE_DIMS, Labelled, as_dataset, variable
from xmodal.modal.beta import BetaIntegrals, linear_term, same_realisation
from xmodal.planning import activities
from xmodal.planning.activities import Counted
from xmodal.stages.alm import Skies, skies_of
from xmodal.stages.basis import lazy_basis
from xmodal.stages.labels import ModeLabels, origin_of, require_choice, with_origin
from xmodal.stages.survey import survey_of, workload_of

_READERS = 8  # of the same checkpoints; more workers than this share out the simulations too
_FEWEST_SKIES = 32  # that are worth a further copy of the pair sums, written or read
_BANDS_BYTES = 2**31  # so that a large machine is not filled to save a little reading

_MEASURING = {
    Counted.MAPS: activities.MEASURING_MAPS,
    Counted.SIMULATIONS: activities.MEASURING_SIMULATIONS,
}
_LINEAR_TERMS = {
    Counted.MAPS: activities.LINEAR_TERMS_OF_MAPS,
    Counted.SIMULATIONS: activities.LINEAR_TERMS_OF_SIMULATIONS,
}


def measure(
    alm: xr.DataArray,
    basis: Labelled,
    *,
    simulations: xr.DataArray | None = None,
    precision: Precision = "double",
) -> xr.Dataset:
    """The amplitude of each mode of the basis in some skies.

    That is `beta` = `beta_cubic` − `beta_linear` of beam-deconvolved multipoles: Eqs. (3.20) and
    (4.18).

    Parameters
    ----------
    alm
        Over (..., field, lm) in µK, from `load_maps`, `simulate` or elsewhere. The coordinates
        `ell` and `m` give the order along `lm`; without them it is healpy's.
    simulations
        Multipoles treated like the data, for the linear term, which is zero without them. A map
        that is itself among them is left out of its own linear term.

    Examples
    --------
    >>> data, simulations = xm.load_maps(analysis), xm.load_maps(analysis, "simulations")
    >>> xm.measure(data, tree["basis"], simulations=simulations)["beta"].dims
    ('map', 'parity', 'triplet', 'mode')
    """
    require_choice("precision", precision, get_args(Precision))
    basis = as_dataset(basis)
    labels, lmax = ModeLabels.of(basis), basis.sizes["ell"] - 1
    skies = skies_of(alm, labels.fields, lmax)
    steps = _Steps(labels, lmax, precision, lazy_integrals(basis, precision), skies.analysis)
    sims = None if simulations is None else skies_of(simulations, labels.fields, lmax)
    return steps.beta(skies, sims, alm.isel(field=0, lm=0, drop=True))


def measure_again(
    beta: xr.Dataset, basis: xr.Dataset, cut: Analysis, *, simulations: xr.Dataset | None
) -> xr.Dataset:
    """`measure` for a cut, from the multipoles that were kept of the whole analysis's `beta`."""
    precision, rows = cut.keys.compute.precision, survey_of(cut).rows
    integrals = lazy_integrals(basis, precision, rows)
    steps = _Steps(ModeLabels.of(basis), cut.keys.lmax, precision, integrals, cut)
    skies = origin_of(beta["beta"].data).kept
    sims = None if simulations is None else origin_of(simulations["beta"].data).kept
    return steps.beta(skies, sims, beta["beta"].isel(dict.fromkeys(MODE_DIMS, 0), drop=True))


def records_of(beta: xr.Dataset) -> Delayed:
    """What `measure` has found out about each sky besides β, as a list of arrays by name."""
    return origin_of(beta["beta"].data).records


def lazy_integrals(basis: xr.Dataset, precision: Precision, rows: tuple[int, ...] = ()) -> Delayed:
    """The `BetaIntegrals` of a basis, as a task."""
    return task(BetaIntegrals)(ModeLabels.of(basis), lazy_basis(basis), precision, rows)


class _Origin(NamedTuple):
    """What a lazy β remembers: the task of its `records`, and its skies as they are `kept`."""

    records: Delayed
    kept: Skies


@dataclass(frozen=True)
class _Steps:
    """The steps of `measure`. Only a run saves them, and it always has an `analysis`."""

    labels: ModeLabels
    lmax: int
    precision: Precision
    integrals: Delayed
    analysis: Any

    def beta(self, skies: Skies, sims: Skies | None, like: xr.DataArray) -> xr.Dataset:
        """The result of `measure`, with the dimensions of `like` in front."""
        labels, results = self.labels, self.cubic(skies)
        stacks = (
            da.from_delayed(
                task(_stack)(results.load(run), "beta"), (len(run), *labels.shape), float
            )
            for run in results.groups(skies.keys)
        )
        cubic, kept = da.concatenate(list(stacks)), skies.kept or results
        linear, records = da.zeros_like(cubic), results.load(skies.keys)
        if sims is not None:
            simulated = self.cubic(sims)
            sums = self.linear(skies, kept, sims, self.pairs(sims, sims.kept or simulated))
            terms = task(_linear_terms)(sums.load(skies.keys), records, simulated.load(sims.keys))
            linear = da.from_delayed(terms, cubic.shape, float)

        leading, shape = list(map(str, like.dims)), (*like.shape, *labels.shape)
        cubic, linear = cubic.reshape(shape), linear.reshape(shape)
        again = Skies(skies.keys, {}, _read_kept, (), skies.title, kept=kept)
        beta = with_origin(cubic - linear, _Origin(records, again))
        arrays = {"beta": beta, "beta_cubic": cubic, "beta_linear": linear}
        dataset = labels.dataset({name: variable(name, a, leading) for name, a in arrays.items()})
        return dataset.assign_coords(
            {dim: like[dim].variable for dim in leading if dim in like.coords}
        )

    def cubic(self, skies: Skies) -> StepResults:
        """The cubic term of each sky, with its multipoles if a linear term or a cut may follow."""
        cache, sources, keeps_alm = active_cache(), skies.sources, False
        if skies.kept:
            sources = {key: skies.kept.large(key) for key in skies.keys}
        else:
            analysis = self.analysis
            keeps_alm = (
                not cache.saves_steps
                or workload_of(analysis).has_linear_term
                or bool(analysis.narrowed)
            )
        step = Step(
            "cubic",
            _MEASURING[skies.title],
            self._key,
            batch=best_batch(self.lmax),
            memory=partial(batch_memory, self.analysis, self.labels),
            threaded=True,
            apart="alm" if keeps_alm else "",
            counts=skies.title,
        )
        inputs = self.integrals, keeps_alm, skies.make, *skies.inputs
        return cache.map(step, _cubic_terms, sources, *inputs)

    def pairs(self, sims: Skies, measured: StepResults) -> StepResults:
        """The multipoles of Σ M_a M_b over the simulations, block by block."""
        cache, blocks = active_cache(), {name: name for name in self._blocks}
        step = Step(
            "pairs",
            activities.PAIR_TRANSFORMS,
            [self._key, sims.keys, PAIR_LAYOUT],
            batch=None,  # the blocks grow in number as lmax²
            memory=lambda *_: self._memory.alm + self._resident,
            rounded=True,  # the sums are a Monte-Carlo estimate
            counts=Counted.PAIR_AVERAGES,
        )
        phases = [] if cache.has(step, blocks) else self._phases(sims, measured)
        results = cache.map(step, _pair_alm, blocks, self.integrals, summed_over=phases)
        cache.discard("phases")
        return results

    def linear(
        self, skies: Skies, measured: StepResults, sims: Skies, pairs: StepResults
    ) -> StepResults:
        """The contraction of each sky with all blocks of the pair sums."""
        memory = self._memory
        sweep = Sweep(
            dict.fromkeys(skies.keys, memory.sky),
            enough=max(sum(self._blocks.values()), _FEWEST_SKIES * memory.sky),
            readers=max(_READERS, len(skies.keys) // _FEWEST_SKIES),
            overhead=memory.form,
            resident=self._resident,
        )
        key, title = [self._key, sims.keys, PAIR_LAYOUT], _LINEAR_TERMS[skies.title]
        step = Step("linear", title, key, sweep=sweep, counts=Counted.LINEAR_TERMS)
        streams = pairs.streams(list(self._blocks))
        alm = {key: measured.large(key) for key in skies.keys}
        return active_cache().map(step, _linear_sums, alm, self.integrals, summed_over=streams)

    def _phases(self, sims: Skies, measured: StepResults) -> list[Delayed]:
        """Streams of the sums' phases, for each share of the simulations and band of rings."""
        cache, itemsize = active_cache(), np.dtype(DTYPES[self.precision]).itemsize
        shares = max(1, min(-(-cache.slots // _READERS), len(sims.keys) // _FEWEST_SKIES))
        sizes = {
            _name(parity, share, *band): itemsize * plan.band_size(band)
            for share in range(shares)
            for parity, plan in self._plans.items()
            for band in plan.bands
        }
        readers = _READERS * shares
        enough = max(_BANDS_BYTES, sum(sizes.values()) // readers)
        step = Step(
            "phases",
            activities.PAIR_AVERAGES,
            [self._key, sims.keys, PAIR_LAYOUT, shares],
            sweep=Sweep(sizes, enough, readers, self._memory.phases, self._resident),
            split=True,
            rounded=True,
            counts=Counted.PAIR_AVERAGES,
            temporary=True,
        )
        bands, streams = {name: name for name in sizes}, measured.streams(sims.keys)
        results = cache.map(step, _pair_phases, bands, self.integrals, shares, summed_over=streams)
        return results.streams(list(bands))

    @property
    def _plans(self) -> dict[Parity, PairPlan]:
        return {parity: plan_pairs(self.lmax, own) for parity, own in self.labels.modes.items()}

    @cached_property
    def _blocks(self) -> dict[str, int]:
        """By name, the bytes that are saved of each block."""
        return {
            _name(parity, *block): 4 * math.prod(plan.block_shape(block))
            for parity, plan in self._plans.items()
            for block in plan.blocks
        }

    @cached_property
    def _memory(self) -> LinearMemory:
        return linear_memory(self.lmax, self.labels, self.precision)

    @property
    def _resident(self) -> int:
        return footprint_memory(self.analysis) if active_cache().saves_steps else 0

    @property
    def _key(self) -> list[Any]:
        if not active_cache().saves_steps:
            return [self.labels.identity, self.precision, None]
        survey = survey_of(self.analysis)
        return [self.labels.identity, self.precision, survey.settings, *survey.subsets_key]


def _cubic_terms(
    sources: Sequence[Any],
    integrals: BetaIntegrals,
    keeps_alm: bool,
    make: Callable[..., Iterable[Arrays]],
    *inputs: Any,
    threads: int = 1,
) -> Iterator[Arrays]:
    # The linear term must see just the values that the cubic term does.
    dtype, records = COMPLEX_DTYPES[integrals.precision], []
    for index, arrays in enumerate(make(sources, *inputs, threads=threads)):
        own = arrays["alm"] if keeps_alm else integrals.select(arrays["alm"])
        if not index:
            alm: Complexes = np.empty((len(sources), *own.shape), dtype)
        alm[index] = own
        records.append({name: values for name, values in arrays.items() if name != "alm"})
    measured = integrals.select(alm) if keeps_alm else alm
    beta, signatures = integrals.cubic(measured, threads=threads), integrals.signature(measured)
    for index, record in enumerate(records):
        record |= {"beta": beta[index], "signature": signatures[index].astype(np.float32)}
        yield record | {"alm": alm[index]} if keeps_alm else record


def _read_kept(skies: Sequence[Stream], threads: int) -> Iterator[Arrays]:
    return ({"alm": read("alm")} for _, read in itertools.chain(*skies))


def _name(parity: Parity, *numbers: int) -> str:
    """The item of a block, or of a share and a band."""
    return "-".join(map(str, (parity, *numbers)))


def _parse(name: str) -> tuple[Any, ...]:
    parity, *numbers = name.split("-")
    return parity, *map(int, numbers)


def _pair_phases(
    wanted: Sequence[str], integrals: BetaIntegrals, shares: int, sims: Stream
) -> Iterator[Arrays]:
    for (parity, share), run in itertools.groupby(map(_parse, wanted), lambda own: own[:2]):
        readers = itertools.islice(sims, share, None, shares)
        skies = (integrals.select(read("alm")) for _, read in readers)
        for phases in integrals.pair_phases(skies, parity, [Band(*own[2:]) for own in run]):
            yield {_name(parity, *block): phases.pop(block) for block in list(phases)}


def _pair_alm(wanted: Sequence[str], integrals: BetaIntegrals, phases: Stream) -> Iterator[Arrays]:
    bands = [(_parse(name), read) for name, read in phases]
    for name in wanted:
        parity, *block = _parse(name)
        parts = [(Band(*own[2:]), partial(read, name)) for own, read in bands if own[0] == parity]
        yield {"pairs": integrals.pair_alm(parity, Block(*block), parts)}


def _linear_sums(
    skies: Sequence[Stream], integrals: BetaIntegrals, pairs: Stream
) -> Iterator[Arrays]:
    named = ((_parse(name), read) for name, read in pairs)
    blocks = ((own[0], Block(*own[1:]), read("pairs")) for own, read in named)
    alm = _gather([read for _, read in itertools.chain(*skies)], integrals)
    return ({"beta": summed} for summed in integrals.linear(alm, blocks))


def _gather(readers: Sequence[Callable[[str], Complexes]], integrals: BetaIntegrals) -> Complexes:
    """The multipoles of some skies as one array, without holding them twice."""
    first = integrals.select(readers[0]("alm"))
    alm = np.empty((len(readers), *first.shape), first.dtype)
    alm[0] = first
    for index, read in enumerate(readers[1:], 1):
        alm[index] = integrals.select(read("alm"))
    return alm


def _linear_terms(sums: list[Arrays], skies: list[Arrays], sims: list[Arrays]) -> Floats:
    same = same_realisation(*([own["signature"] for own in group] for group in (skies, sims)))
    return linear_term(_stack(sums, "beta"), _stack(skies, "beta"), _stack(sims, "beta"), same)


def _stack(records: Iterable[Arrays], name: str) -> Any:
    return np.stack([record[name] for record in records])
