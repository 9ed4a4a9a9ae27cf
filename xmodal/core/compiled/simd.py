"""Explicit vector arithmetic for numba kernels, whose compiler does not block for registers.

A vector register has several *lanes*, which do the same arithmetic on different numbers. A *block*
is a few registers. Blocks add, subtract and multiply register by register, and multiply by scalars.
A block of two registers can represent complex numbers, real parts first.

Blocks move to and from C-contiguous arrays whose last axis is one register long. Any entry of an
index may be a tuple; the block then has a register for each combination, in C order. For example,
with `z` of shape (point, 2, lane), `load(z, (k, PARTS))` is the complex number `z[k]` in each lane.
Bounds are checked only in kernels compiled under NUMBA_BOUNDSCHECK=1.

Most functions here are numba intrinsics (see `simd_codegen`). Those can be called only from
kernels, and without their first argument. Their docstrings describe what such a call does.
"""

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import lower_builtin, type_callable
from numpy.typing import DTypeLike

from xmodal.core.compiled.simd_codegen import (
    FUSABLE,
    HAS_AVX512,
    INT32,
    REGISTER_BYTES,
    Block,
    Builder,
    CodeGenerator,
    Context,
    Definition,
    NumbaType,
    Signature,
    Value,
    Values,
    broadcast,
    convert,
    count_combinations,
    indexed_addresses,
    intrinsic,
    lanes_for,
    multiply,
    on_registers,
    read_register,
    shuffle,
    write_register,
)
from xmodal.core.types import Floats

REGISTERS = 32 if HAS_AVX512 else 16
"""The number of vector registers."""
PARTS = (0, 1)
"""An index that selects both the real and the imaginary part of a complex number."""
BlockValue = Any
"""The annotation for a block inside a kernel, which has no Python type."""

_CACHE_LINE_BYTES = 64
_PREFETCH_FLAGS = (0, 2, 1)  # of llvm.prefetch: for reading, second-level cache, data
_SHUFFLE_GROUP_BITS = 128  # lanes are cheapest to rearrange within groups of this size


def count_lanes(dtype: DTypeLike) -> int:
    """Return how many numbers of type `dtype` fit in one register."""
    return REGISTER_BYTES // np.dtype(dtype).itemsize


def aligned_zeros(shape: Sequence[int], dtype: DTypeLike) -> Floats:
    """Return an array of zeros that starts on a cache line, so that no register straddles two."""
    return _allocate_aligned(np.zeros, shape, dtype)


def aligned_empty(shape: Sequence[int], dtype: DTypeLike) -> Floats:
    """Return an array like that of `aligned_zeros`, but with arbitrary content."""
    return _allocate_aligned(np.empty, shape, dtype)


def _allocate_aligned(
    allocate: Callable[..., Any], shape: Sequence[int], dtype: DTypeLike
) -> Floats:
    """Return an array that starts on a cache line, within bytes from numpy's `allocate`."""
    byte_count = math.prod(shape) * np.dtype(dtype).itemsize
    memory = allocate(byte_count + _CACHE_LINE_BYTES, np.uint8)
    start = -memory.ctypes.data % _CACHE_LINE_BYTES
    return memory[start : start + byte_count].view(dtype).reshape(shape)


def _load_generator(array: NumbaType, index: NumbaType, block: Block) -> CodeGenerator:
    """Return the code generator that reads `array[index]` into a block of the type `block`."""
    selects_numbers = len(index) == array.ndim

    def generate(context: Context, builder: Builder, signature: Signature, args: Values) -> Value:
        """Emit a vector load, or a scalar load and a broadcast, for each selected place."""
        registers = []
        for address in indexed_addresses(context, builder, signature, args, block.lanes):
            if selects_numbers:
                registers.append(broadcast(builder, builder.load(address), block.lanes))
            else:
                registers.append(read_register(builder, address, block.register))
        return cgutils.pack_array(builder, registers)

    return generate


@intrinsic
def load(_: Context, array: NumbaType, index: NumbaType) -> Definition:
    """Return `array[index]` as a block.

    If the index covers every axis, and so selects single numbers, each number fills a register.
    """
    block = Block.like(array, count_combinations(index))
    return block(array, index), _load_generator(array, index, block)


@intrinsic
def load_like(_: Context, array: NumbaType, index: NumbaType, like: NumbaType) -> Definition:
    """Return `array[index]` as a block, with as many lanes as the array `like` has.

    The precision stays that of `array`, so float64 arithmetic can feed float32 registers.
    """
    block = Block(array.dtype, lanes_for(like), count_combinations(index))
    return block(array, index, like), _load_generator(array, index, block)


@intrinsic
def load_lane(_: Context, array: NumbaType, index: NumbaType, lane: NumbaType) -> Definition:
    """Return `array[index]` as a block, with each register filled by its number in one `lane`."""
    block = Block.like(array, count_combinations(index))

    def generate(context: Context, builder: Builder, signature: Signature, args: Values) -> Value:
        """Emit a scalar load and a broadcast for each selected register."""
        lane_number = args[2]
        registers = []
        for address in indexed_addresses(context, builder, signature, args, block.lanes):
            number = builder.load(builder.gep(address, [lane_number], inbounds=True))
            registers.append(broadcast(builder, number, block.lanes))
        return cgutils.pack_array(builder, registers)

    return block(array, index, types.intp), generate


def _store_generator(array: NumbaType, block: Block, *, add: bool) -> CodeGenerator:
    """Return the code generator that writes or adds a block to `array[index]`."""

    def generate(context: Context, builder: Builder, signature: Signature, args: Values) -> None:
        addresses = indexed_addresses(context, builder, signature, args, block.lanes)
        registers = cgutils.unpack_tuple(builder, args[2], block.count)
        for address, register in zip(addresses, registers, strict=True):
            converted = convert(builder, register, block.dtype, array.dtype)
            write_register(builder, address, converted, add=add)

    return generate


@intrinsic
def store(_: Context, array: NumbaType, index: NumbaType, block: Block) -> Definition:
    """Set `array[index] = block`, converting the block to the array's precision."""
    return types.void(array, index, block), _store_generator(array, block, add=False)


@intrinsic
def add_to(_: Context, array: NumbaType, index: NumbaType, block: Block) -> Definition:
    """Do `array[index] += block`, converting the block to the array's precision."""
    return types.void(array, index, block), _store_generator(array, block, add=True)


@intrinsic
def prefetch(_: Context, array: NumbaType, index: NumbaType) -> Definition:
    """Start to bring `array[index]` into the second-level cache."""

    def generate(context: Context, builder: Builder, signature: Signature, args: Values) -> None:
        flags = [INT32(flag) for flag in _PREFETCH_FLAGS]
        prototype = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, INT32, INT32, INT32])
        function = cgutils.get_or_insert_function(builder.module, prototype, "llvm.prefetch.p0")
        for address in indexed_addresses(context, builder, signature, args, lanes_for(array)):
            builder.call(function, [builder.bitcast(address, cgutils.voidptr_t), *flags])

    return types.void(array, index), generate


@intrinsic
def zeros(_: Context, like: NumbaType, shape: NumbaType) -> Definition:
    """Return a block of zeros, of the type that `load(like, shape)` would have."""
    block = Block.like(like, count_combinations(shape))

    def generate(context: Context, builder: Builder, signature: Signature, args: Values) -> Value:
        return context.get_constant_null(block)

    return block(like, shape), generate


@intrinsic
def lanes_of(_: Context, array: NumbaType) -> Definition:
    """Return how many of the numbers in `array` fit in a register, as a compile-time constant."""

    def generate(context: Context, builder: Builder, signature: Signature, args: Values) -> Value:
        return cgutils.intp_t(lanes_for(array))

    return types.intp(array), generate


@intrinsic
def entries(_: Context, array: NumbaType, index: NumbaType) -> Definition:
    """Return the single numbers `array[index]` as a tuple. The index covers every axis.

    Unlike ordinary indexing, this spends no instructions on allowing for negative indices.
    """

    def generate(context: Context, builder: Builder, signature: Signature, args: Values) -> Value:
        addresses = indexed_addresses(context, builder, signature, args, 1)
        return cgutils.pack_array(builder, [builder.load(address) for address in addresses])

    return types.UniTuple(array.dtype, count_combinations(index))(array, index), generate


@intrinsic
def span(_: Context, start: NumbaType, like: NumbaType) -> Definition:
    """Return the tuple (start, start + 1, …), as long as the tuple `like`, for use in an index."""

    def generate(context: Context, builder: Builder, signature: Signature, args: Values) -> Value:
        indices = [builder.add(args[0], cgutils.intp_t(step)) for step in range(len(like))]
        return cgutils.pack_array(builder, indices)

    return types.UniTuple(types.intp, len(like))(types.intp, like), generate


@intrinsic
def outer(_: Context, left: Block, right: Block) -> Definition:
    """Return the block of products left[i] right[j] of registers, over (i, j) in C order."""

    def emit(builder: Builder, xs: Values, ys: Values) -> list[Value]:
        return [builder.fmul(x, y, flags=FUSABLE) for x in xs for y in ys]

    result = left.resized(left.count * right.count)
    return result(left, right), on_registers(emit)


@intrinsic
def add_outer(_: Context, total: Block, left: Block, right: Block) -> Definition:
    """Return total[i, j] + left[i] right[j], where i and j count registers.

    The outer loop is over j, so that only `left` need stay in the registers beside the sums.
    """

    def emit(builder: Builder, totals: Values, xs: Values, ys: Values) -> list[Value]:
        """Emit one fusable multiplication and addition for each (i, j)."""
        sums = list(totals)
        for j, y in enumerate(ys):
            for i, x in enumerate(xs):
                place = i * len(ys) + j
                product = builder.fmul(x, y, flags=FUSABLE)
                sums[place] = builder.fadd(sums[place], product, flags=FUSABLE)
        return sums

    return total(total, left, right), on_registers(emit)


@intrinsic
def inner(_: Context, weights: Block, block: Block) -> Definition:
    """Return Σ_i weights[i] block[i, j] for each j, where i and j count registers.

    There must be at least two weights.
    """
    columns = block.count // weights.count

    def emit(builder: Builder, xs: Values, ys: Values) -> list[Value]:
        """Emit the products, and their sum down each column."""
        terms = [builder.fmul(xs[k // columns], y, flags=FUSABLE) for k, y in enumerate(ys)]
        # Separate running sums over even and odd i hide the latency of the additions.
        for k in range(2 * columns, len(terms)):
            terms[k] = builder.fadd(terms[k - 2 * columns], terms[k], flags=FUSABLE)
        first_sums = terms[-2 * columns : -columns]
        second_sums = terms[-columns:]
        pairs = zip(first_sums, second_sums, strict=True)
        return [builder.fadd(first, second, flags=FUSABLE) for first, second in pairs]

    return block.resized(columns)(weights, block), on_registers(emit)


@intrinsic
def times(_: Context, z: Block, w: Block) -> Definition:
    """Return the product z w of complex blocks (two registers), or of real ones (one register)."""
    return z(z, w), on_registers(multiply)


@intrinsic
def add_product(_: Context, total: Block, z: Block, w: Block) -> Definition:
    """Return total + z w for complex or real blocks, using only fused multiply-adds."""

    def emit(builder: Builder, totals: Values, zs: Values, ws: Values) -> list[Value]:
        return multiply(builder, zs, ws, totals)

    return total(total, z, w), on_registers(emit)


@intrinsic
def times_i(_: Context, z: Block) -> Definition:
    """Return i z for a complex block."""

    def emit(builder: Builder, parts: Values) -> list[Value]:
        real, imaginary = parts
        return [builder.fneg(imaginary), real]

    return z(z), on_registers(emit)


@intrinsic
def conjugate(_: Context, z: Block) -> Definition:
    """Return the complex conjugate of a block. A real block (one register) is unchanged."""

    def emit(builder: Builder, parts: Values) -> list[Value]:
        if len(parts) == 1:
            return list(parts)
        real, imaginary = parts
        return [real, builder.fneg(imaginary)]

    return z(z), on_registers(emit)


@intrinsic
def add_total(_: Context, array: NumbaType, index: NumbaType, z: Block) -> Definition:
    """Add the sum over the lanes of the complex block `z` to `array[index]`.

    The index leaves out the last axis of the array, which is the real and the imaginary part.
    """

    def generate(context: Context, builder: Builder, signature: Signature, args: Values) -> None:
        real, imaginary = cgutils.unpack_tuple(builder, args[2], 2)
        total = _sum_complex_lanes(builder, real, imaginary, z)
        (address,) = indexed_addresses(context, builder, signature, args, 2)
        write_register(builder, address, convert(builder, total, z.dtype, array.dtype), add=True)

    return types.void(array, index, z), generate


def _sum_complex_lanes(builder: Builder, real: Value, imaginary: Value, block: Block) -> Value:
    """Emit a vector of two numbers: the sums over the lanes of `real` and of `imaginary`."""
    # Add the two halves of each group of lanes, and interleave the real and imaginary parts.
    group = _SHUFFLE_GROUP_BITS // block.dtype.bitwidth
    lower_lanes = []
    for lane in range(block.lanes):
        if lane % group < group // 2:
            lower_lanes += [lane, lane + block.lanes]
    upper_lanes = [lane + group // 2 for lane in lower_lanes]
    lower = shuffle(builder, real, imaginary, lower_lanes)
    upper = shuffle(builder, real, imaginary, upper_lanes)
    total = builder.fadd(lower, upper)

    # Fold the vector in half until one complex number is left.
    size = block.lanes
    while size > 2:
        lower = shuffle(builder, total, total, range(size // 2))
        upper = shuffle(builder, total, total, range(size // 2, size))
        total = builder.fadd(lower, upper)
        size //= 2
    return total


def _define_operator(operation: Callable[..., Any], instruction: str) -> None:
    """Let `operation` act between blocks of one type, and between a block and a number after it.

    It acts register by register, through the LLVM `instruction`.
    """

    def result_type(left: NumbaType, right: NumbaType) -> Block | None:
        if isinstance(left, Block) and (right == left or isinstance(right, types.Number)):
            return left
        return None

    def emit(builder: Builder, xs: Values, ys: Values) -> list[Value]:
        emit_instruction = getattr(builder, instruction)
        return [emit_instruction(x, y, flags=FUSABLE) for x, y in zip(xs, ys, strict=True)]

    type_callable(operation)(lambda typing_context: result_type)
    for right_type in (Block, types.Number):
        lower_builtin(operation, Block, right_type)(on_registers(emit))


_define_operator(operator.add, "fadd")
_define_operator(operator.iadd, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
