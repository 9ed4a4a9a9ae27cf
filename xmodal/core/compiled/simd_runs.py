"""Vector operations on runs of pixels, which start anywhere in a map and may end within a register.

`maps` is a tuple of flat arrays, and a block (see `simd`) has one register for each: a real number,
or the two parts of a complex one. Only the first `count` lanes touch memory; the others read as
zero. The other operations here move numbers between the lanes of a register.

The public functions are numba intrinsics (see `simd_codegen`). They can be called only from
kernels, and without their first argument.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from llvmlite import ir
from numba.core import cgutils, types

from xmodal.core.compiled.simd_codegen import (
    ALIGNMENT,
    INT32,
    Block,
    Builder,
    Context,
    Definition,
    NumbaType,
    Signature,
    Value,
    Values,
    broadcast,
    intrinsic,
    lanes_for,
    multiply,
    on_registers,
    read_register,
    shuffle,
    write_register,
)


class _MaskedAccess(NamedTuple):
    """The arguments that LLVM's masked loads and stores share, in LLVM's order."""

    address: Value
    alignment: Value
    mask: Value


def _block_for(maps: NumbaType) -> Block:
    """Return the type of a block with one register for each of the `maps`."""
    return Block.like(maps[0], len(maps))


def _masked_accesses(
    context: Context, builder: Builder, maps_type: NumbaType, args: Values
) -> Iterator[_MaskedAccess]:
    """Emit the access to each map, for a call whose `args` begin with maps, start and count."""
    maps, start, count = args[:3]
    lanes = _block_for(maps_type).lanes
    lane_numbers = ir.Constant(ir.VectorType(INT32, lanes), list(range(lanes)))
    limit = broadcast(builder, builder.trunc(count, INT32), lanes)
    mask = builder.icmp_signed("<", lane_numbers, limit)
    for one_map in cgutils.unpack_tuple(builder, maps):
        array = context.make_array(maps_type[0])(context, builder, one_map)
        yield _MaskedAccess(builder.gep(array.data, [start]), INT32(ALIGNMENT), mask)


def _fills_register(builder: Builder, args: Values, block: Block) -> Value:
    """Emit whether a call whose `args` begin with maps, start and count needs no mask.

    That is worth a branch: many processors have slow masked accesses, or go lane by lane.
    """
    count = args[2]
    return builder.icmp_signed(">=", count, count.type(block.lanes))


def _call_masked(
    builder: Builder, operation: str, block: Block, result_type: ir.Type, *arguments: Value
) -> Value:
    """Emit a call of LLVM's masked `operation`, "load" or "store", for one register of `block`."""
    prototype = ir.FunctionType(result_type, [argument.type for argument in arguments])
    name = f"llvm.masked.{operation}.v{block.lanes}f{block.dtype.bitwidth}.p0"
    return builder.call(cgutils.get_or_insert_function(builder.module, prototype, name), arguments)


@intrinsic
def load_run(_: Context, maps: NumbaType, start: NumbaType, count: NumbaType) -> Definition:
    """Return a block with `map[start : start + count]` of each map, as far as a register reaches.

    The lanes from `count` on are zero.
    """
    block = _block_for(maps)

    def generate(context: Context, builder: Builder, signature: Signature, args: Values) -> Value:
        """Emit a plain or a masked load for each map."""
        accesses = list(_masked_accesses(context, builder, maps, args))
        zero = ir.Constant(block.register, None)
        result = cgutils.alloca_once(builder, context.get_value_type(block))
        with builder.if_else(_fills_register(builder, args, block)) as (if_full, if_partial):
            with if_full:
                registers = [
                    read_register(builder, access.address, block.register) for access in accesses
                ]
                builder.store(cgutils.pack_array(builder, registers), result)
            with if_partial:
                registers = [
                    _call_masked(builder, "load", block, block.register, *access, zero)
                    for access in accesses
                ]
                builder.store(cgutils.pack_array(builder, registers), result)
        return builder.load(result)

    return block(maps, types.intp, types.intp), generate


@intrinsic
def store_run(
    _: Context, maps: NumbaType, start: NumbaType, count: NumbaType, block: Block
) -> Definition:
    """Write the first `count` lanes of each register of `block` to its map, from `start` on."""

    def generate(context: Context, builder: Builder, signature: Signature, args: Values) -> None:
        """Emit a plain or a masked store for each map."""
        registers = cgutils.unpack_tuple(builder, args[3], block.count)
        accesses = list(_masked_accesses(context, builder, maps, args))
        with builder.if_else(_fills_register(builder, args, block)) as (if_full, if_partial):
            with if_full:
                for access, register in zip(accesses, registers, strict=True):
                    write_register(builder, access.address, register, add=False)
            with if_partial:
                for access, register in zip(accesses, registers, strict=True):
                    _call_masked(builder, "store", block, ir.VoidType(), register, *access)

    return types.void(maps, types.intp, types.intp, block), generate


def _define_rearrangement(blocks: list[Block], source_lane: Callable[[int], int]) -> Definition:
    """Define an intrinsic that rearranges the lanes of one or two `blocks`.

    In each register, lane k of the result is lane `source_lane(k)` of the blocks laid end to end.
    """
    result = blocks[0]
    order = [source_lane(lane) for lane in range(result.lanes)]

    def emit(builder: Builder, *operands: Values) -> list[Value]:
        pairs = zip(operands[0], operands[-1], strict=True)
        return [shuffle(builder, first, second, order) for first, second in pairs]

    return result(*blocks), on_registers(emit)


@intrinsic
def every_other(_: Context, first: Block, second: Block) -> Definition:
    """Return the lanes 0, 2, 4 … of two blocks laid end to end."""
    return _define_rearrangement([first, second], lambda lane: 2 * lane)


@intrinsic
def each_twice(_: Context, block: Block) -> Definition:
    """Return the lanes 0, 0, 1, 1 … of a block."""
    return _define_rearrangement([block], lambda lane: lane // 2)


@intrinsic
def each_twice_lagging(_: Context, block: Block) -> Definition:
    """Return the lanes 0, 1, 1, 2, 2 … of a block."""
    return _define_rearrangement([block], lambda lane: (lane + 1) // 2)


@intrinsic
def first_lane(_: Context, block: Block) -> Definition:
    """Return a block with the first lane of each register copied to all its lanes."""
    return _define_rearrangement([block], lambda lane: 0)


@intrinsic
def last_lane(_: Context, block: Block) -> Definition:
    """Return a block with the last lane of each register copied to all its lanes."""
    return _define_rearrangement([block], lambda lane: block.lanes - 1)


@intrinsic
def solve_recurrence(_: Context, terms: Block, factor: Block) -> Definition:
    """Return y with y[k] = terms[k] + factor y[k − 1] along the lanes k, from y[−1] = 0.

    The blocks are real or complex, and `factor` is the same in all lanes. This is a parallel
    prefix sum: each of log₂(lanes) steps doubles the number of terms that a lane has gathered.
    """
    lanes = terms.lanes

    def emit(builder: Builder, sums: Values, power: Values) -> list[Value]:
        """Emit the steps of the prefix sum."""
        zero = ir.Constant(terms.register, None)
        gap = 1
        while gap < lanes:  # `power` is factor ** gap
            # A rotation is quicker than a shift. The lanes that wrap round get a factor of zero.
            rotation = range(lanes - gap, 2 * lanes - gap)
            earlier_sums = [shuffle(builder, part, part, rotation) for part in sums]
            from_gap_on = [lane if lane < gap else lanes + lane for lane in range(lanes)]
            factors = [shuffle(builder, zero, part, from_gap_on) for part in power]
            sums = multiply(builder, factors, earlier_sums, sums)
            power = multiply(builder, power, power)
            gap *= 2
        return list(sums)

    return terms(terms, factor), on_registers(emit)


@intrinsic
def lane_indices(_: Context, array: NumbaType) -> Definition:
    """Return the tuple (0, 1, …), with an entry for each lane of a register of `array`'s type."""
    lanes = lanes_for(array)

    def generate(context: Context, builder: Builder, signature: Signature, args: Values) -> Value:
        return cgutils.pack_array(builder, [cgutils.intp_t(lane) for lane in range(lanes)])

    return types.UniTuple(types.intp, lanes)(array), generate


@intrinsic
def transposed(_: Context, block: Block) -> Definition:
    """Return the transpose of a square block, which has as many registers as lanes.

    Each of log₂(lanes) rounds interleaves the first half of the registers with the second half.
    """
    lanes = block.lanes
    half = lanes // 2
    interleave_lower = []
    for lane in range(half):
        interleave_lower += [lane, lane + lanes]
    interleave_upper = [lane + half for lane in interleave_lower]

    def emit(builder: Builder, rows: Values) -> list[Value]:
        """Emit the rounds of shuffles."""
        for _round in range(lanes.bit_length() - 1):
            interleaved = []
            for first, second in zip(rows[:half], rows[half:], strict=True):
                interleaved.append(shuffle(builder, first, second, interleave_lower))
                interleaved.append(shuffle(builder, first, second, interleave_upper))
            rows = interleaved
        return list(rows)

    return block(block), on_registers(emit)
