"""β of skies: the cubic term of each, then the linear term in two passes over their multipoles."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, get_args

import dask.array as da
import numpy as np
import xarray as xr
from dask.delayed import Delayed

from xmodal.analysis.limits import batch_memory, linear_memory
from xmodal.core.cubic import best_batch
from xmodal.core.linear import PAIR_LAYOUT
from xmodal.core.types import Arrays, Complexes, Floats, Precision
from xmodal.engine.cache import Results, Step, active_cache, task
from xmodal.io.variables import Labelled, as_dataset, variable
from xmodal.modal.beta import BetaIntegrals, bands, linear_term, same_realisation
from xmodal.stages.alm import Skies, skies_of
from xmodal.stages.basis import lazy_basis
from xmodal.stages.labels import ModeLabels, origin_of, require_choice, with_origin
from xmodal.stages.survey import survey_of, wants_linear_term

Stream = Iterable[tuple[str, Arrays]]

_LINEAR_BATCH = 16  # every batch reads all of the pair sums


def measure(
    alm: xr.DataArray,
    basis: Labelled,
    *,
    simulations: xr.DataArray | None = None,
    precision: Precision = "double",
) -> xr.Dataset:
    """`beta` = `beta_cubic` − `beta_linear` of beam-deconvolved multipoles: Eqs. (3.20), (4.18).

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
    results = steps.cubic(skies)
    runs = results.groups(skies.keys)
    stacks = [(task(_stack)(results.load(run), "beta"), (len(run), *labels.shape)) for run in runs]
    cubic = da.concatenate([da.from_delayed(stack, shape, float) for stack, shape in stacks])
    linear, records = da.zeros_like(cubic), results.load(skies.keys)
    if simulations is not None:
        sims = skies_of(simulations, labels.fields, lmax)
        simulated = steps.cubic(sims)
        sums = steps.linear(skies, results, sims, steps.pairs(sims, simulated))
        terms = task(_linear_terms)(sums.load(skies.keys), records, simulated.load(sims.keys))
        linear = da.from_delayed(terms, cubic.shape, float)

    leading = [str(dim) for dim in alm.dims if dim not in ("field", "lm")]
    shape = (*(alm.sizes[dim] for dim in leading), *labels.shape)
    cubic, linear = cubic.reshape(shape), linear.reshape(shape)
    beta = with_origin(cubic - linear, records)
    arrays = {"beta": beta, "beta_cubic": cubic, "beta_linear": linear}
    dataset = labels.dataset({name: variable(name, own, leading) for name, own in arrays.items()})
    return dataset.assign_coords({dim: alm[dim] for dim in leading if dim in alm.coords})


def records_of(beta: xr.Dataset) -> Delayed:
    """What `measure` has found out about each sky besides β, as a list of arrays by name."""
    return origin_of(beta["beta"].data)


def lazy_integrals(basis: xr.Dataset, precision: Precision) -> Delayed:
    """The `BetaIntegrals` of a basis, as a task."""
    return task(BetaIntegrals)(ModeLabels.of(basis), lazy_basis(basis), precision)


@dataclass(frozen=True)
class _Steps:
    """The three passes. Only a run saves and sizes them, and it always has an `analysis`."""

    labels: ModeLabels
    lmax: int
    precision: Precision
    integrals: Delayed
    analysis: Any

    def cubic(self, skies: Skies) -> Results:
        """The cubic term of each sky, with its multipoles if a linear term may follow."""
        cache = active_cache()
        keeps_alm = not cache.is_run or wants_linear_term(self.analysis)
        step = Step(
            "cubic",
            f"Measuring {skies.title}",
            self._key,
            batch=best_batch(self.lmax),
            memory=partial(batch_memory, self.analysis, self.labels),
            threaded=True,
            apart="alm" if keeps_alm else "",
            counts=skies.title,
        )
        inputs = self.integrals, keeps_alm, skies.make, *skies.inputs
        return cache.map(step, _cubic_terms, skies.sources, *inputs)

    def pairs(self, sims: Skies, measured: Results) -> Results:
        """Σ M_a M_b over the simulations, on each band of rings."""
        cache, need = active_cache(), partial(linear_memory, self.analysis, self.labels)
        size = cache.batch_size(need, best_batch(self.lmax))
        step = Step(
            "pairs",
            "Pair averages",
            [self._key, sims.keys, PAIR_LAYOUT],
            batch=None,  # the bands grow in number as lmax²
            memory=lambda *_: need(size),
            rounded=True,  # the sums are a Monte-Carlo estimate
            counts="bands of the linear term",
        )
        names = {name: name for name in bands(self.lmax, self.labels.modes)}
        streams = measured.streams(sims.keys)
        return cache.map(step, _pair_sums, names, self.integrals, size, summed_over=streams)

    def linear(self, skies: Skies, measured: Results, sims: Skies, pairs: Results) -> Results:
        """The contraction of each sky with the pair sums on all bands."""
        step = Step(
            "linear",
            f"Linear terms of {skies.title}",
            [self._key, sims.keys, PAIR_LAYOUT],
            batch=_LINEAR_BATCH,
            memory=lambda batch, _: linear_memory(self.analysis, self.labels, batch),
            counts="linear terms",
        )
        streams = pairs.streams(list(bands(self.lmax, self.labels.modes)))
        alm = {key: measured.large(key) for key in skies.keys}
        return active_cache().map(step, _linear_sums, alm, self.integrals, summed_over=streams)

    @property
    def _key(self) -> list[Any]:
        settings = survey_of(self.analysis).settings if active_cache().is_run else None
        return [self.labels.identity, self.precision, settings]


def _cubic_terms(
    sources: Sequence[Any],
    integrals: BetaIntegrals,
    keeps_alm: bool,
    make: Callable[..., Iterable[Arrays]],
    *inputs: Any,
    threads: int = 1,
) -> Iterator[Arrays]:
    records = [dict(arrays) for arrays in make(sources, *inputs, threads=threads)]
    # The linear term must see just the values that the cubic term does.
    dtype = np.complex64 if keeps_alm and integrals.precision == "single" else complex
    alm = np.stack([record.pop("alm") for record in records], dtype=dtype)
    beta, signatures = integrals.cubic(alm, threads=threads), integrals.signature(alm)
    for index, record in enumerate(records):
        record |= {"beta": beta[index], "signature": signatures[index].astype(np.float32)}
        yield record | {"alm": alm[index]} if keeps_alm else record


def _pair_sums(
    wanted: Sequence[str], integrals: BetaIntegrals, size: int, sims: Stream
) -> Iterator[Arrays]:
    for band in wanted:
        yield {"pairs": integrals.pair_sums(_batches(sims, size), band)}


def _batches(skies: Stream, size: int) -> Iterator[Complexes]:
    rest = (arrays for _, arrays in skies)
    while batch := list(itertools.islice(rest, size)):
        yield _stack(batch, "alm")


def _linear_sums(
    skies: Sequence[Stream], integrals: BetaIntegrals, pairs: Stream
) -> Iterator[Arrays]:
    by_band = ((name, arrays["pairs"]) for name, arrays in pairs)
    alm = np.stack([arrays["alm"] for _, arrays in itertools.chain(*skies)])
    return ({"beta": summed} for summed in integrals.linear(alm, by_band))


def _linear_terms(sums: list[Arrays], skies: list[Arrays], sims: list[Arrays]) -> Floats:
    same = same_realisation(_stack(skies, "signature"), _stack(sims, "signature"))
    return linear_term(_stack(sums, "beta"), _stack(skies, "beta"), _stack(sims, "beta"), same)


def _stack(records: Iterable[Arrays], name: str) -> Any:
    return np.stack([record[name] for record in records])
