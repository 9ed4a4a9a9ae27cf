"""Explicit vector arithmetic for numba kernels, whose compiler does not block for registers.

A *block* is a few vector registers. Blocks add, subtract and multiply register by register, and
multiply by scalars. A block of two registers can stand for complex numbers, real parts first.

Blocks move to and from C-contiguous arrays whose last axis is one register long. Any entry of an
index may be a tuple; the block then has a register for each combination, in C order. Bounds are
checked only in kernels compiled under NUMBA_BOUNDSCHECK=1.
"""

import itertools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending
from numba.core import cgutils, types
from numba.extending import lower_builtin, models, register_model, type_callable
from numpy.typing import DTypeLike

from xmodal.core.compiled.jit import processor_features
from xmodal.core.types import Floats

REGISTER_BYTES, REGISTERS = (64, 32) if "+avx512f" in processor_features() else (32, 16)
PARTS = (0, 1)
"""Indexes both parts of a complex number."""

_FUSABLE = ("contract",)
intrinsic: Callable[[Any], Callable[..., Any]] = extending.intrinsic


def count_lanes(dtype: DTypeLike) -> int:
    """How many numbers a register holds."""
    return REGISTER_BYTES // np.dtype(dtype).itemsize


def aligned_zeros(shape: Sequence[int], dtype: DTypeLike) -> Floats:
    """Zeros that start on a cache line, so that no register straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.zeros(size + 64, np.uint8)
    start = -memory.ctypes.data % 64
    return memory[start : start + size].view(dtype).reshape(shape)


class Block(types.Type):
    """numba's type for `count` registers of `lanes` numbers."""

    def __init__(self, dtype: types.Float, lanes: int, count: int) -> None:
        self.dtype, self.lanes, self.count = dtype, lanes, count
        self.register = _vector(dtype, lanes)
        super().__init__(f"Block({dtype}, {lanes}, {count})")

    @classmethod
    def like(cls, array: Any, count: int) -> "Block":
        return cls(array.dtype, _lanes(array), count)

    def resized(self, count: int) -> "Block":
        return Block(self.dtype, self.lanes, count)


@register_model(Block)
class _BlockModel(models.PrimitiveModel):
    def __init__(self, manager: Any, block: Block) -> None:
        super().__init__(manager, block, ir.ArrayType(block.register, block.count))


def _vector(dtype: Any, lanes: int) -> ir.VectorType:
    return ir.VectorType(ir.FloatType() if dtype.bitwidth == 32 else ir.DoubleType(), lanes)


def _lanes(array: Any) -> int:
    return 8 * REGISTER_BYTES // array.dtype.bitwidth


def _count(index: Any) -> int:
    return math.prod(len(entry) for entry in index if isinstance(entry, types.BaseTuple))


def shuffle(builder: Any, first: Any, second: Any, order: Sequence[int]) -> Any:
    mask = ir.Constant(ir.VectorType(ir.IntType(32), len(order)), list(order))
    return builder.shuffle_vector(first, second, mask)


def broadcast(builder: Any, scalar: Any, lanes: int) -> Any:
    empty = ir.Constant(ir.VectorType(scalar.type, lanes), ir.Undefined)
    first = builder.insert_element(empty, scalar, ir.IntType(32)(0))
    return shuffle(builder, first, empty, [0] * lanes)


def _convert(builder: Any, register: Any, source: Any, target: Any) -> Any:
    convert = builder.fpext if target.bitwidth > source.bitwidth else builder.fptrunc
    return convert(register, _vector(target, register.type.count))


def _pointers(context: Any, builder: Any, signature: Any, args: Any, lanes: int) -> list[Any]:
    """Addresses for a call whose first two arguments are an array and an index."""
    array_type, index_type = signature.args[:2]
    array = context.make_array(array_type)(context, builder, args[0])
    shape = cgutils.unpack_tuple(builder, array.shape)
    stride = cgutils.intp_t(1 if len(index_type) == array_type.ndim else lanes)
    offsets: list[list[Any]] = []
    for axis, entry in reversed(list(enumerate(cgutils.unpack_tuple(builder, args[1])))):
        several = isinstance(index_type[axis], types.BaseTuple)
        choices = cgutils.unpack_tuple(builder, entry) if several else [entry]
        offsets.insert(0, [builder.mul(choice, stride) for choice in choices])
        stride = builder.mul(stride, shape[axis])
        for choice in choices if context.enable_boundscheck else ():
            cgutils.do_boundscheck(context, builder, choice, shape[axis], axis)
    pointers = []
    for combination in itertools.product(*offsets):
        pointer = array.data
        for offset in combination:
            pointer = builder.gep(pointer, [offset], inbounds=True)
        pointers.append(pointer)
    return pointers


def _read(builder: Any, pointer: Any, register: ir.VectorType) -> Any:
    return builder.load(builder.bitcast(pointer, register.as_pointer()), align=4)


def _write(builder: Any, pointer: Any, register: Any, *, add: bool) -> None:
    if add:
        register = builder.fadd(register, _read(builder, pointer, register.type))
    builder.store(register, builder.bitcast(pointer, register.type.as_pointer()), align=4)


def _loader(array: Any, index: Any, lanes: int) -> tuple[Block, Callable[..., Any]]:
    block = Block(array.dtype, lanes, _count(index))

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointers = _pointers(context, builder, signature, args, lanes)
        if len(index) == array.ndim:
            registers = [broadcast(builder, builder.load(at), lanes) for at in pointers]
        else:
            registers = [_read(builder, at, block.register) for at in pointers]
        return cgutils.pack_array(builder, registers)

    return block, generate


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """`array[index]`; an index that reaches single numbers fills a register with each."""
    block, generate = _loader(array, index, _lanes(array))
    return block(array, index), generate


@intrinsic
def load_like(_: Any, array: Any, index: Any, like: Any) -> Any:
    """`load`, with as many lanes as the array `like` has."""
    block, generate = _loader(array, index, _lanes(like))
    return block(array, index, like), generate


@intrinsic
def load_lane(_: Any, array: Any, index: Any, lane: Any) -> Any:
    """`load`, with each register filled by its number in one `lane`."""
    block = Block.like(array, _count(index))

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointers = _pointers(context, builder, signature, args, block.lanes)
        numbers = (builder.load(builder.gep(at, [args[2]], inbounds=True)) for at in pointers)
        return cgutils.pack_array(builder, [broadcast(builder, x, block.lanes) for x in numbers])

    return block(array, index, types.intp), generate


def _storer(array: Any, index: Any, block: Block, *, add: bool) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        pointers = _pointers(context, builder, signature, args, block.lanes)
        registers = cgutils.unpack_tuple(builder, args[2], block.count)
        for at, register in zip(pointers, registers, strict=True):
            value = _convert(builder, register, block.dtype, array.dtype)
            _write(builder, at, value, add=add)

    return types.void(array, index, block), generate


@intrinsic
def store(_: Any, array: Any, index: Any, block: Any) -> Any:
    """`array[index] = block`, in the array's precision."""
    return _storer(array, index, block, add=False)


@intrinsic
def add_to(_: Any, array: Any, index: Any, block: Any) -> Any:
    """`array[index] += block`, in the array's precision."""
    return _storer(array, index, block, add=True)


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Start to bring `array[index]` into the second-level cache."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        flags = [ir.IntType(32)(flag) for flag in (0, 2, 1)]  # for reading, locality, data
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] + [ir.IntType(32)] * 3)
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        for at in _pointers(context, builder, signature, args, _lanes(array)):
            builder.call(function, [builder.bitcast(at, cgutils.voidptr_t), *flags])

    return types.void(array, index), generate


@intrinsic
def zeros(_: Any, like: Any, shape: Any) -> Any:
    """The block that `load(like, shape)` would give if the array held zeros."""
    block = Block.like(like, _count(shape))
    return block(like, shape), lambda context, *_: context.get_constant_null(block)


@intrinsic
def lanes_of(_: Any, array: Any) -> Any:
    """`count_lanes` for the numbers of an array, as a constant that the compiler can use."""
    return types.intp(array), lambda *_: cgutils.intp_t(_lanes(array))


@intrinsic
def entries(_: Any, array: Any, index: Any) -> Any:
    """The single numbers `array[index]`, as a tuple."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointers = _pointers(context, builder, signature, args, 1)
        return cgutils.pack_array(builder, [builder.load(at) for at in pointers])

    return types.UniTuple(array.dtype, _count(index))(array, index), generate


@intrinsic
def span(_: Any, start: Any, like: Any) -> Any:
    """(start, start + 1, …), as long as the tuple `like`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        steps = map(cgutils.intp_t, range(len(like)))
        return cgutils.pack_array(builder, [builder.add(args[0], step) for step in steps])

    return types.UniTuple(types.intp, len(like))(types.intp, like), generate


def on_registers(function: Callable[..., list[Any]]) -> Callable[..., Any]:
    """A code generator from a function of the builder and each argument's list of registers."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        block = signature.return_type
        operands = []
        for value, kind in zip(args, signature.args, strict=True):
            if isinstance(kind, Block):
                operands.append(cgutils.unpack_tuple(builder, value, kind.count))
            else:
                scalar = context.cast(builder, value, kind, block.dtype)
                operands.append([broadcast(builder, scalar, block.lanes)] * block.count)
        return cgutils.pack_array(builder, function(builder, *operands))

    return generate


@intrinsic
def outer(_: Any, left: Any, right: Any) -> Any:
    """left[i] right[j] over (i, j)."""

    def products(builder: Any, xs: Any, ys: Any) -> list[Any]:
        return [builder.fmul(x, y, flags=_FUSABLE) for x in xs for y in ys]

    return left.resized(left.count * right.count)(left, right), on_registers(products)


@intrinsic
def add_outer(_: Any, total: Any, left: Any, right: Any) -> Any:
    """`total` + `outer(left, right)`, j by j, so that only `left` need stay in the registers."""

    def products(builder: Any, sums: Any, xs: Any, ys: Any) -> list[Any]:
        sums = list(sums)
        for (j, y), (i, x) in itertools.product(enumerate(ys), enumerate(xs)):
            at = i * len(ys) + j
            (sums[at],) = multiply(builder, [x], [y], [sums[at]])
        return sums

    return total(total, left, right), on_registers(products)


@intrinsic
def inner(_: Any, weights: Any, block: Any) -> Any:
    """Σ_i weights[i] block[i, j] over j."""
    count = block.count // weights.count

    def products(builder: Any, xs: Any, ys: Any) -> list[Any]:
        terms = [builder.fmul(xs[k // count], y, flags=_FUSABLE) for k, y in enumerate(ys)]
        # Two chains for each sum hide the latency of the additions.
        for k in range(2 * count, len(terms)):
            terms[k] = builder.fadd(terms[k - 2 * count], terms[k], flags=_FUSABLE)
        return [
            builder.fadd(x, y, flags=_FUSABLE)
            for x, y in zip(terms[-2 * count : -count], terms[-count:], strict=True)
        ]

    return block.resized(count)(weights, block), on_registers(products)


def multiply(builder: Any, xs: Any, ys: Any, totals: Any = None) -> list[Any]:
    """Generate `totals` + x y, for real numbers of one register each, or complex ones of two."""
    sums = list(totals or [None] * len(xs))
    for (i, x), (j, y) in itertools.product(enumerate(xs), enumerate(ys)):
        product, earlier = builder.fmul(x, y, flags=_FUSABLE), sums[i ^ j]
        combine = builder.fsub if i & j else builder.fadd
        sums[i ^ j] = product if earlier is None else combine(earlier, product, flags=_FUSABLE)
    return sums


@intrinsic
def times(_: Any, z: Any, w: Any) -> Any:
    """The product z w, of complex numbers or of real ones."""
    return z(z, w), on_registers(multiply)


@intrinsic
def add_product(_: Any, total: Any, z: Any, w: Any) -> Any:
    """`total` + `times(z, w)`, in fused operations alone."""
    return total(total, z, w), on_registers(lambda builder, t, x, y: multiply(builder, x, y, t))


@intrinsic
def times_i(_: Any, z: Any) -> Any:
    """i z."""
    return z(z), on_registers(lambda builder, parts: [builder.fneg(parts[1]), parts[0]])


@intrinsic
def conjugate(_: Any, z: Any) -> Any:
    """z*."""
    return z(z), on_registers(lambda builder, parts: [parts[0], *map(builder.fneg, parts[1:])])


@intrinsic
def add_total(_: Any, array: Any, index: Any, z: Any) -> Any:
    """Add the sum of complex `z` over its lanes to `array[index]`, which has two parts."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        low, high = cgutils.unpack_tuple(builder, args[2], 2)
        # Interleave within groups of 128 bits, where it is cheapest, and then fold in halves.
        group = 128 // z.dtype.bitwidth
        order = [
            k + part * z.lanes for k in range(z.lanes) if k % group < group // 2 for part in PARTS
        ]
        halves = [order, [k + group // 2 for k in order]]
        while len(halves[0]) >= 2:
            low = high = builder.fadd(*(shuffle(builder, low, high, half) for half in halves))
            size = len(halves[0])
            halves = [list(range(size // 2)), list(range(size // 2, size))]
        (at,) = _pointers(context, builder, signature, args, 2)
        _write(builder, at, _convert(builder, low, z.dtype, array.dtype), add=True)

    return types.void(array, index, z), generate


def _define_operator(operation: Callable[..., Any], instruction: str) -> None:
    """Let `operation` act between equal blocks, and between a block and a number."""

    def result(left: Any, right: Any) -> Block | None:
        matching = right == left or isinstance(right, types.Number)
        return left if isinstance(left, Block) and matching else None

    def apply(builder: Any, xs: Any, ys: Any) -> list[Any]:
        emit = getattr(builder, instruction)
        return [emit(x, y, flags=_FUSABLE) for x, y in zip(xs, ys, strict=True)]

    type_callable(operation)(lambda _: result)
    for right in (Block, types.Number):
        lower_builtin(operation, Block, right)(on_registers(apply))


_define_operator(operator.add, "fadd")
_define_operator(operator.iadd, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
