"""The work of the tasks of `measure`: the cubic term, and the three steps of the linear term.

A step's function takes a batch of its items, and yields the arrays that are saved for each.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple, Self, cast

import numpy as np

from xmodal.core.cubic.pairs import PairBand, PairBlock
from xmodal.core.types import COMPLEX_DTYPES, Arrays, Complexes, Floats, Parity
from xmodal.engine.results import Stream
from xmodal.errors import InputError
from xmodal.modal.beta import BetaIntegrals, linear_term, same_realisation
from xmodal.stages.alm import SkyMaker, WeightedSky
from xmodal.stages.sky_records import SkyRecord

_SIGNATURE_ROUNDING = 1e-3  # a signature has unit length


class BandItem(NamedTuple):
    """An item of the step "phases": one band of the pair sums over one share of the simulations."""

    parity: Parity
    share: int
    band: PairBand

    @property
    def name(self) -> str:
        """The name under which the item is scheduled and saved, such as "even-0-2-0"."""
        return f"{self.parity}-{self.share}-{self.band.panel}-{self.band.group}"

    @classmethod
    def from_name(cls, name: str) -> Self:
        """Return the item that has this `name`."""
        parity, share, panel, group = name.split("-")
        return cls(cast(Parity, parity), int(share), PairBand(int(panel), int(group)))


class BlockItem(NamedTuple):
    """An item of the step "pairs": one block of the harmonic coefficients of the pair sums."""

    parity: Parity
    block: PairBlock

    @property
    def name(self) -> str:
        """The name under which the item is scheduled and saved, such as "even-2-0-16"."""
        return f"{self.parity}-{self.block.panel}-{self.block.start}-{self.block.stop}"

    @classmethod
    def from_name(cls, name: str) -> Self:
        """Return the item that has this `name`."""
        parity, panel, start, stop = name.split("-")
        return cls(cast(Parity, parity), PairBlock(int(panel), int(start), int(stop)))


def cubic_terms(
    sources: Sequence[Any],
    integrals: BetaIntegrals,
    make: SkyMaker,
    keeps_alm: bool,
    threads: int = 1,
) -> Iterator[Arrays]:
    """Make and measure a batch of skies, and yield the arrays of each one's `SkyRecord`.

    With `keeps_alm` they also include the sky's "alm", with all its rows.
    """
    # The a_ℓm are rounded first, since the linear term must see just what the cubic term does.
    dtype = COMPLEX_DTYPES[integrals.precision]
    diagnostics = []
    for index, sky in enumerate(make(sources, threads=threads)):
        sky_alm = sky.alm if keeps_alm else integrals.select(sky.alm)
        if index == 0:
            alm: Complexes = np.empty((len(sources), *sky_alm.shape), dtype)
        alm[index] = sky_alm
        diagnostics.append(sky.diagnostics)

    selected = integrals.select(alm) if keeps_alm else alm
    beta = integrals.cubic(selected, threads=threads)
    signatures = integrals.signature(selected).astype(np.float32)
    for index, sky_diagnostics in enumerate(diagnostics):
        arrays = {**sky_diagnostics, "beta": beta[index], "signature": signatures[index]}
        if keeps_alm:
            arrays["alm"] = alm[index]
        yield arrays


def remake_skies(
    sources: Sequence[Any], integrals: BetaIntegrals, make: SkyMaker
) -> Iterator[Arrays]:
    """Make a batch of skies again, and yield the "alm" and "signature" that `cubic_terms` gave."""
    for sky in make(sources, threads=1):
        alm: Complexes = sky.alm.astype(COMPLEX_DTYPES[integrals.precision], copy=False)
        (signature,) = integrals.signature(integrals.select(alm[None])).astype(np.float32)
        yield {"alm": alm, "signature": signature}


def require_same_skies(records: Sequence[Arrays], remade: Sequence[Arrays]) -> None:
    """Refuse skies whose signatures from `remake_skies` are not those from `cubic_terms`."""
    for record, remade_record in zip(records, remade, strict=True):
        difference = np.linalg.norm(record["signature"] - remade_record["signature"])
        if difference > _SIGNATURE_ROUNDING:
            raise InputError(
                "alm gave other values when it was computed a second time, for the linear term; "
                "seed the random numbers behind it, or call its persist() first"
            )


def read_kept_skies(streams: Sequence[Stream], *, threads: int) -> Iterator[WeightedSky]:
    """Yield the skies whose a_ℓm `cubic_terms` has kept. This function is a `SkyMaker`."""
    for _, read in itertools.chain(*streams):
        yield WeightedSky(read("alm"), {})


def sum_pair_phases(
    band_names: Sequence[str], integrals: BetaIntegrals, share_count: int, simulations: Stream
) -> Iterator[Arrays]:
    """Yield the phases of Σ M_a M_b for each `BandItem`, by the name of each `BlockItem` it meets.

    Share s has every `share_count`-th simulation, starting at number s. They are read once for all
    consecutive bands of one parity and share.
    """
    items = map(BandItem.from_name, band_names)
    for (parity, share), group in itertools.groupby(items, lambda item: (item.parity, item.share)):
        in_share = itertools.islice(simulations, share, None, share_count)
        skies = (integrals.select(read("alm")) for _, read in in_share)
        bands = [item.band for item in group]
        for phases in integrals.pair_phases(skies, parity, bands):
            # `pop` leaves no reference here, so that the phases are freed once they are saved.
            yield {BlockItem(parity, block).name: phases.pop(block) for block in list(phases)}


def transform_pairs(
    block_names: Sequence[str], integrals: BetaIntegrals, phases: Stream
) -> Iterator[Arrays]:
    """Yield the harmonic coefficients of Σ M_a M_b for each `BlockItem`, as "pairs"."""
    band_readers = [(BandItem.from_name(name), read) for name, read in phases]
    for name in block_names:
        parity, block = BlockItem.from_name(name)
        readers = [
            (item.band, partial(read, name)) for item, read in band_readers if item.parity == parity
        ]
        yield {"pairs": integrals.pair_alm(parity, block, readers)}


def contract_with_pairs(
    skies: Sequence[Stream], integrals: BetaIntegrals, pairs: Stream
) -> Iterator[Arrays]:
    """Yield the contraction of each sky with these blocks of the pair sums, as "beta"."""
    alm = _read_into_one_array([read for _, read in itertools.chain(*skies)], integrals)
    return ({"beta": summed} for summed in integrals.linear(alm, _read_blocks(pairs)))


def linear_terms(
    contractions: Sequence[Arrays], sky_records: Sequence[Arrays], sim_records: Sequence[Arrays]
) -> Floats:
    """Return β_linear of some skies, shape (sky, parity, triplet, mode).

    `contractions` are from `contract_with_pairs`, and the records of the skies and of the
    simulations are from `cubic_terms`.
    """
    same = same_realisation(_signatures(sky_records), _signatures(sim_records))
    return linear_term(
        stack_beta(contractions), stack_beta(sky_records), stack_beta(sim_records), same
    )


def stack_beta(results: Sequence[Arrays]) -> Floats:
    """Stack the "beta" in a step's result for each sky; shape (sky, parity, triplet, mode)."""
    return np.stack([arrays["beta"] for arrays in results])


def _signatures(records: Sequence[Arrays]) -> list[Floats]:
    return [SkyRecord.from_arrays(arrays).signature for arrays in records]


def _read_blocks(pairs: Stream) -> Iterator[tuple[Parity, PairBlock, Floats]]:
    """Read the blocks of the pair sums one at a time."""
    for name, read in pairs:
        item = BlockItem.from_name(name)
        yield item.parity, item.block, read("pairs")


def _read_into_one_array(
    readers: Sequence[Callable[[str], Complexes]], integrals: BetaIntegrals
) -> Complexes:
    """Return the a_ℓm of some skies, shape (sky, field, lm), without holding them twice."""
    first = integrals.select(readers[0]("alm"))
    alm = np.empty((len(readers), *first.shape), first.dtype)
    alm[0] = first
    for index, read in enumerate(readers[1:], start=1):
        alm[index] = integrals.select(read("alm"))
    return alm
