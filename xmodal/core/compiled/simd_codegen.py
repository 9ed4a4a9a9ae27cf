"""The numba type of a block of registers, and helpers that emit LLVM instructions for it.

Everything here runs while a kernel is being compiled. Kernels call the *intrinsics* of `simd` and
`simd_runs`. An intrinsic receives the numba types of its arguments, and returns the signature of
the call and a code generator. The generator receives the arguments as LLVM values, and emits
instructions through a `builder`.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import extending
from numba.core import cgutils, types
from numba.extending import models, register_model

from xmodal.core.compiled.jit import processor_features

HAS_AVX512 = "+avx512f" in processor_features()
REGISTER_BYTES = 64 if HAS_AVX512 else 32
"""The size of one vector register. Any processor without AVX-512 is treated as having AVX2."""

# numba and llvmlite have few annotations, so these aliases say which of their objects is meant.
NumbaType = Any
"""The type of an argument, as numba infers it."""
Context = Any
"""numba's typing context in an intrinsic, and its target context in a code generator."""
Signature = Any
"""The numba types of a call, in `args` and `return_type`."""
Builder = Any
"""An `llvmlite.ir.IRBuilder`."""
Value = Any
"""An LLVM value, such as a number, a pointer or a register."""
Values = Sequence[Value]
CodeGenerator = Callable[[Context, Builder, Signature, Values], Value]
Definition = tuple[Signature, CodeGenerator]
"""What an intrinsic returns to numba."""

intrinsic: Callable[[Any], Callable[..., Any]] = extending.intrinsic

INT32 = ir.IntType(32)
ALIGNMENT = 4
"""The alignment in bytes that loads and stores assume: only that of a single float32."""
FUSABLE = ("contract",)
"""Flags that let LLVM fuse a multiplication with an addition, but not reorder operations."""


class Block(types.Type):
    """numba's type for `count` vector registers, each with `lanes` numbers of type `dtype`.

    The attribute `register` is the LLVM type of one of them.
    """

    def __init__(self, dtype: types.Float, lanes: int, count: int) -> None:
        self.dtype = dtype
        self.lanes = lanes
        self.count = count
        self.register = _register_type(dtype, lanes)
        super().__init__(f"Block({dtype}, {lanes}, {count})")

    @classmethod
    def like(cls, array: NumbaType, count: int) -> "Block":
        """Return the type of `count` full registers of the numbers in `array`."""
        return cls(array.dtype, lanes_for(array), count)

    def resized(self, count: int) -> "Block":
        """Return the type of a block of the same kind with `count` registers."""
        return Block(self.dtype, self.lanes, count)


@register_model(Block)
class _BlockModel(models.PrimitiveModel):
    """The representation of a `Block` in LLVM: an array of vectors, passed by value."""

    def __init__(self, manager: Any, block: Block) -> None:
        super().__init__(manager, block, ir.ArrayType(block.register, block.count))


def _register_type(dtype: NumbaType, lanes: int) -> ir.VectorType:
    """Return the LLVM type of a vector of `lanes` numbers of the numba type `dtype`."""
    number_type = ir.FloatType() if dtype.bitwidth == 32 else ir.DoubleType()
    return ir.VectorType(number_type, lanes)


def lanes_for(array: NumbaType) -> int:
    """Return how many of the numbers in `array` fit in one register."""
    return 8 * REGISTER_BYTES // array.dtype.bitwidth


def count_combinations(index: NumbaType) -> int:
    """Return how many places an index selects: the product of the lengths of the tuples in it."""
    return math.prod(len(entry) for entry in index if isinstance(entry, types.BaseTuple))


def shuffle(builder: Builder, first: Value, second: Value, order: Sequence[int]) -> Value:
    """Emit a register whose lane k is lane `order[k]` of `first` and `second` laid end to end."""
    mask = ir.Constant(ir.VectorType(INT32, len(order)), list(order))
    return builder.shuffle_vector(first, second, mask)


def broadcast(builder: Builder, scalar: Value, lanes: int) -> Value:
    """Emit a register with `scalar` in each of its `lanes`."""
    empty = ir.Constant(ir.VectorType(scalar.type, lanes), ir.Undefined)
    in_first_lane = builder.insert_element(empty, scalar, INT32(0))
    return shuffle(builder, in_first_lane, empty, [0] * lanes)


def convert(builder: Builder, register: Value, source: NumbaType, target: NumbaType) -> Value:
    """Emit the conversion of a register from the precision `source` to the precision `target`."""
    target_type = _register_type(target, register.type.count)
    if target.bitwidth > source.bitwidth:
        return builder.fpext(register, target_type)
    return builder.fptrunc(register, target_type)  # emits nothing if the types are equal


def indexed_addresses(
    context: Context, builder: Builder, signature: Signature, args: Values, lanes: int
) -> list[Value]:
    """Emit the addresses of `array[index]`, for a call that begins with these two arguments.

    There is one address for each combination of the tuples in the index, in C order. The array is
    C-contiguous. If the index leaves out the last axis, that axis must have `lanes` numbers.
    """
    array_type, index_type = signature.args[:2]
    array = context.make_array(array_type)(context, builder, args[0])
    shape = cgutils.unpack_tuple(builder, array.shape)
    index = cgutils.unpack_tuple(builder, args[1])

    stride = cgutils.intp_t(1 if len(index_type) == array_type.ndim else lanes)
    offsets_by_axis: list[list[Value]] = []
    for axis in reversed(range(len(index))):
        if isinstance(index_type[axis], types.BaseTuple):
            positions = cgutils.unpack_tuple(builder, index[axis])
        else:
            positions = [index[axis]]
        offsets_by_axis.insert(0, [builder.mul(position, stride) for position in positions])
        stride = builder.mul(stride, shape[axis])
        if context.enable_boundscheck:
            for position in positions:
                cgutils.do_boundscheck(context, builder, position, shape[axis], axis)

    addresses = []
    for offsets in itertools.product(*offsets_by_axis):
        address = array.data
        for offset in offsets:
            address = builder.gep(address, [offset], inbounds=True)
        addresses.append(address)
    return addresses


def read_register(builder: Builder, address: Value, register_type: ir.VectorType) -> Value:
    """Emit a load of one register from the numbers that start at `address`."""
    return builder.load(builder.bitcast(address, register_type.as_pointer()), align=ALIGNMENT)


def write_register(builder: Builder, address: Value, register: Value, *, add: bool) -> None:
    """Emit a store of `register` at `address`; with `add`, it is added to the numbers there."""
    if add:
        register = builder.fadd(register, read_register(builder, address, register.type))
    builder.store(register, builder.bitcast(address, register.type.as_pointer()), align=ALIGNMENT)


def on_registers(emit: Callable[..., list[Value]]) -> CodeGenerator:
    """Turn a function on lists of registers into the code generator of an intrinsic.

    `emit` takes the builder and then a list of registers for each argument, and returns the
    registers of the resulting block. A scalar argument is broadcast to the shape of the result.
    """

    def generate(context: Context, builder: Builder, signature: Signature, args: Values) -> Value:
        """Unpack the arguments into registers, call `emit`, and pack its result."""
        result_type = signature.return_type
        operands = []
        for value, value_type in zip(args, signature.args, strict=True):
            if isinstance(value_type, Block):
                operands.append(cgutils.unpack_tuple(builder, value, value_type.count))
            else:
                scalar = context.cast(builder, value, value_type, result_type.dtype)
                operands.append([broadcast(builder, scalar, result_type.lanes)] * result_type.count)
        return cgutils.pack_array(builder, emit(builder, *operands))

    return generate


def multiply(
    builder: Builder, left: Values, right: Values, total: Values | None = None
) -> list[Value]:
    """Emit the product of `left` and `right`, added to `total` if that is given.

    The operands are real numbers of one register each, or complex numbers of two.
    """
    result = list(total or [None] * len(left))
    for i, x in enumerate(left):
        for j, y in enumerate(right):
            product = builder.fmul(x, y, flags=FUSABLE)
            part = (i + j) % 2  # 0 is the real part and 1 the imaginary part
            if result[part] is None:
                result[part] = product
            elif i == j == 1:  # the product of two imaginary parts is negative
                result[part] = builder.fsub(result[part], product, flags=FUSABLE)
            else:
                result[part] = builder.fadd(result[part], product, flags=FUSABLE)
    return result
