"""The work of the tasks of `measure`: the cubic term, and the three steps of the linear term.

A step's function takes a batch of its items, and yields the arrays that are saved for each.
"""

import bisect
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

CUBIC_PARTS = "beta"
"""The name under which the step "phases" gives a band's part of the simulations' cubic terms."""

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
    records = []
    for index, sky in enumerate(make(sources, threads=threads)):
        record, selected = _record_without_beta(sky, integrals, keeps_alm)
        if index == 0:
            alm: Complexes = np.empty((len(sources), *selected.shape), selected.dtype)
        alm[index] = selected
        if keeps_alm and record["alm"].shape == selected.shape:
            record["alm"] = alm[index]  # so that the sky is not in memory twice
        records.append(record)

    for record, beta in zip(records, integrals.cubic(alm, threads=threads), strict=True):
        yield {**record, "beta": beta}


def make_skies(
    sources: Sequence[Any],
    integrals: BetaIntegrals,
    make: SkyMaker,
    keeps_alm: bool,
    threads: int = 1,
) -> Iterator[Arrays]:
    """Make a batch of skies, and yield all that `cubic_terms` does for each, apart from "beta"."""
    for sky in make(sources, threads=threads):
        record, _ = _record_without_beta(sky, integrals, keeps_alm)
        yield record


def _record_without_beta(
    sky: WeightedSky, integrals: BetaIntegrals, keeps_alm: bool
) -> tuple[dict[str, Any], Complexes]:
    """Return the arrays that are saved of a sky besides its β, and the a_ℓm that are measured."""
    # The a_ℓm are rounded first, since the linear term must see just what the cubic term does.
    alm: Complexes = sky.alm.astype(COMPLEX_DTYPES[integrals.precision], copy=False)
    selected = integrals.select(alm)
    (signature,) = integrals.signature(selected[None]).astype(np.float32)
    record = {**sky.diagnostics, "signature": signature}
    if keeps_alm:
        record["alm"] = alm
    return record, selected


def remake_skies(
    sources: Sequence[Any], integrals: BetaIntegrals, make: SkyMaker
) -> Iterator[Arrays]:
    """Make a batch of skies again, and yield the "alm" and "signature" that `make_skies` gave."""
    for record in make_skies(sources, integrals, make, keeps_alm=True):
        yield {name: record[name] for name in ("alm", "signature")}


def require_same_skies(records: Sequence[Arrays], remade: Sequence[Arrays]) -> None:
    """Refuse skies whose signatures from `remake_skies` are not those from `make_skies`."""
    for record, remade_record in zip(records, remade, strict=True):
        difference = np.linalg.norm(record["signature"] - remade_record["signature"])
        if difference > _SIGNATURE_ROUNDING:
            raise InputError(
                "alm gave other values when it was computed a second time, for the linear term; "
                "seed the random numbers behind it, or call its persist() first"
            )


def read_kept_skies(streams: Sequence[Stream], *, threads: int) -> Iterator[WeightedSky]:
    """Yield the skies whose a_ℓm an earlier step has kept. This function is a `SkyMaker`."""
    for _, read in itertools.chain(*streams):
        yield WeightedSky(read("alm"), {})


def sum_pair_phases(
    band_names: Sequence[str],
    integrals: BetaIntegrals,
    share_edges: Sequence[int],
    simulations: Stream,
) -> Iterator[Arrays]:
    """Yield the phases of Σ M_a M_b for each `BandItem`, by the name of each `BlockItem` it meets.

    Share s has the simulations from number `share_edges[s]` up to the next edge. They are read once
    for all consecutive bands of one parity and share. A band that `has_cubic_terms` also gives its
    part of theirs as `CUBIC_PARTS`, shape (simulation in the share, mode).
    """
    items = map(BandItem.from_name, band_names)
    for (parity, share), group in itertools.groupby(items, lambda item: (item.parity, item.share)):
        in_share = itertools.islice(simulations, share_edges[share], share_edges[share + 1])
        skies = (integrals.select(read("alm")) for _, read in in_share)
        bands = [item.band for item in group]
        for phases, cubic in integrals.pair_phases(skies, parity, bands):
            parts = {} if cubic is None else {CUBIC_PARTS: cubic}
            # `pop` leaves no reference here, so that the phases are freed once they are saved.
            yield parts | {
                BlockItem(parity, block).name: phases.pop(block) for block in list(phases)
            }


def add_up_cubic_terms(
    simulations: Sequence[tuple[int, Sequence[Arrays]]],
    integrals: BetaIntegrals,
    share_edges: Sequence[int],
    *phases: Stream,
) -> Iterator[Arrays]:
    """Yield what `cubic_terms` would for some simulations, from the parts in all their `phases`.

    Each of the `simulations` is its number among all, and a list of one result of `make_skies`.
    `share_edges` are those of `sum_pair_phases`.
    """
    bands = [(BandItem.from_name(name), read) for name, read in itertools.chain(*phases)]

    def share_of(simulation: tuple[int, Sequence[Arrays]]) -> int:
        number, _ = simulation
        return bisect.bisect(share_edges, number) - 1

    for share, in_share in itertools.groupby(simulations, share_of):
        first, stop = share_edges[share : share + 2]
        sums: dict[Parity, Floats] = {
            parity: np.zeros((stop - first, len(modes)))
            for parity, modes in integrals.layout.modes.items()
        }
        for item, read in bands:
            if item.share == share and item.band.has_cubic_terms:
                sums[item.parity] += read(CUBIC_PARTS)
        beta = integrals.layout.pad(sums)
        for number, (record,) in in_share:
            yield {**record, "beta": beta[number - first]}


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
