"""Blocks of `simd` for runs of pixels, which start anywhere in a map and may end within a register.

`maps` is a tuple of flat arrays, and a block has one register for each: a real number, or the two
parts of a complex one. Only the first `count` lanes touch memory; the others read as zero.
"""

from collections.abc import Callable, Iterator
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types

from xmodal.core.compiled.simd import Block, broadcast, intrinsic, multiply, on_registers, shuffle

_INDEX = ir.IntType(32)


def _block_for(maps: Any) -> Block:
    return Block.like(maps[0], len(maps))


def _places(
    context: Any, builder: Any, maps_type: Any, maps: Any, start: Any, count: Any
) -> Iterator[tuple[Any, Any, Any]]:
    """For each map, the arguments of a masked load or store: address, alignment and mask."""
    block = _block_for(maps_type)
    lanes = ir.Constant(ir.VectorType(_INDEX, block.lanes), list(range(block.lanes)))
    limit = broadcast(builder, builder.trunc(count, _INDEX), block.lanes)
    mask = builder.icmp_signed("<", lanes, limit)
    for own in cgutils.unpack_tuple(builder, maps):
        array = context.make_array(maps_type[0])(context, builder, own)
        yield builder.gep(array.data, [start]), _INDEX(4), mask


def _call(builder: Any, name: str, block: Block, result: Any, *arguments: Any) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    name = f"llvm.masked.{name}.v{block.lanes}f{block.dtype.bitwidth}.p0"
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


@intrinsic
def load_run(_: Any, maps: Any, start: Any, count: Any) -> Any:
    """`map[start : start + count]` of each map."""
    block = _block_for(maps)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        zero, places = ir.Constant(block.register, None), _places(context, builder, maps, *args)
        loaded = [_call(builder, "load", block, block.register, *at, zero) for at in places]
        return cgutils.pack_array(builder, loaded)

    return block(maps, types.intp, types.intp), generate


@intrinsic
def store_run(_: Any, maps: Any, start: Any, count: Any, block: Any) -> Any:
    """`map[start : start + count] = register` for each map."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        registers = cgutils.unpack_tuple(builder, args[3], block.count)
        pairs = list(zip(_places(context, builder, maps, *args[:3]), registers, strict=True))
        is_whole = builder.icmp_signed(">=", args[2], args[2].type(block.lanes))
        with builder.if_else(is_whole) as (whole, part):  # masked stores are slow on older AMDs
            with whole:
                for (address, *_), own in pairs:
                    builder.store(own, builder.bitcast(address, own.type.as_pointer()), align=4)
            with part:
                for at, own in pairs:
                    _call(builder, "store", block, ir.VoidType(), own, *at)

    return types.void(maps, types.intp, types.intp, block), generate


def _rearranged(blocks: list[Block], source: Callable[[int], int]) -> Any:
    """Each lane k of the result is lane `source(k)` of one or two blocks laid end to end."""
    order = [source(lane) for lane in range(blocks[0].lanes)]

    def rearrange(builder: Any, *registers: Any) -> list[Any]:
        return [shuffle(builder, own[0], own[-1], order) for own in zip(*registers, strict=True)]

    return blocks[0](*blocks), on_registers(rearrange)


@intrinsic
def every_other(_: Any, first: Any, second: Any) -> Any:
    """The even lanes of two blocks."""
    return _rearranged([first, second], lambda lane: 2 * lane)


@intrinsic
def each_twice(_: Any, block: Any) -> Any:
    """The lanes 0, 0, 1, 1 …"""
    return _rearranged([block], lambda lane: lane // 2)


@intrinsic
def each_twice_lagging(_: Any, block: Any) -> Any:
    """The lanes 0, 1, 1, 2, 2 …"""
    return _rearranged([block], lambda lane: (lane + 1) // 2)


@intrinsic
def first_lane(_: Any, block: Any) -> Any:
    """The first lane, in every lane."""
    return _rearranged([block], lambda _: 0)


@intrinsic
def last_lane(_: Any, block: Any) -> Any:
    """The last lane, in every lane."""
    return _rearranged([block], lambda _: block.lanes - 1)


@intrinsic
def scan(_: Any, terms: Any, factor: Any) -> Any:
    """y with y[k] = terms[k] + factor y[k − 1] along the lanes, which share one factor."""

    def accumulate(builder: Any, ys: Any, power: Any) -> list[Any]:
        zero, lanes = ir.Constant(terms.register, None), terms.lanes
        for gap in (2**n for n in range(lanes.bit_length() - 1)):
            earlier = [shuffle(builder, zero, y, range(lanes - gap, 2 * lanes - gap)) for y in ys]
            ys, power = multiply(builder, power, earlier, ys), multiply(builder, power, power)
        return list(ys)

    return terms(terms, factor), on_registers(accumulate)


@intrinsic
def each_lane(_: Any, array: Any) -> Any:
    """(0, 1, …), with an entry for each lane of a register of the array's numbers."""
    lanes = Block.like(array, 1).lanes

    def generate(context: Any, builder: Any, *_: Any) -> Any:
        return cgutils.pack_array(builder, [cgutils.intp_t(lane) for lane in range(lanes)])

    return types.UniTuple(types.intp, lanes)(array), generate


@intrinsic
def transposed(_: Any, block: Any) -> Any:
    """A square block, with its registers and its lanes swapped."""
    lanes, half = block.lanes, block.lanes // 2
    orders = [[start + k // 2 + k % 2 * lanes for k in range(lanes)] for start in (0, half)]

    def interleave(builder: Any, rows: Any) -> list[Any]:
        for _ in range(lanes.bit_length() - 1):
            pairs = zip(rows[:half], rows[half:], strict=True)
            rows = [shuffle(builder, *pair, order) for pair in pairs for order in orders]
        return list(rows)

    return block(block), on_registers(interleave)
