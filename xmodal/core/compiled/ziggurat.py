"""The numbers of numpy's `Generator.standard_normal`, several times as fast.

numpy draws them from the PCG64 generator by the ziggurat of Marsaglia and Tsang (2000), and spends
most of its time on a branch for the random sign. The same steps are taken here without that branch.
The numbers agree with numpy's to rounding, and the generator is left in the same state.

The ziggurat covers f(x) = exp(−x²/2) with layers of equal area. Layer 0 is the base with the tail,
and layer 1 is the top. A draw picks a layer and a place x along it. If x is within the layer above
too, as in 99 % of draws, it is certain to lie under f.
"""

import math
from decimal import Decimal
from functools import cache
from typing import NamedTuple

import numpy as np
from llvmlite import ir
from numba.core import types
from numpy import uint64

from xmodal.core.compiled.jit import kernel, lean_kernel
from xmodal.core.compiled.simd_codegen import (
    Builder,
    Context,
    Definition,
    NumbaType,
    Signature,
    Value,
    Values,
    intrinsic,
)
from xmodal.core.types import Floats, Ints

_LAYERS = 256
_TAIL_START = "3.6541528853610087963519472518"
_LAYER_AREA = "0.004928673233974654931590913432"
_PLACE_BITS = 52
_MULTIPLIER_HIGH = 0x2360ED051FC65DA4  # the two halves of PCG64's multiplier
_MULTIPLIER_LOW = 0x4385DF649FCCF645

_Wide = tuple[uint64, uint64]
"""The high and the low half of an integer of 128 bits."""


class _Layers(NamedTuple):
    """The layers of the ziggurat.

    Attributes
    ----------
    step
        The x of one unit of a draw's integer place, for each layer; and then the same negated.
    certain_below
        The place up to which a draw is within the layer above.
    height
        The value of f at the outer edge of each layer. Entry 0 is that at x = 0.
    tail_start
        The x beyond which the base is the tail.
    """

    step: Floats
    certain_below: Ints
    height: Floats
    tail_start: float


def standard_normal(rng: np.random.Generator, shape: tuple[int, ...]) -> Floats:
    """Return `rng.standard_normal(shape)`, to rounding. This is fast if `rng` has PCG64's bits."""
    if type(rng.bit_generator) is not np.random.PCG64:
        return rng.standard_normal(shape)
    numbers = np.empty(shape)
    saved = rng.bit_generator.state
    state = np.array(divmod(saved["state"]["state"], 2**64), uint64)
    increment = np.array(divmod(saved["state"]["inc"], 2**64), uint64)
    _fill_normal(state, increment, _build_layers(), numbers.reshape(-1))
    saved["state"]["state"] = int(state[0]) * 2**64 + int(state[1])
    rng.bit_generator.state = saved
    return numbers


@cache
def _build_layers() -> _Layers:
    """Stack layers of equal area, from the base up. In float64 that would lose three digits."""
    area = Decimal(_LAYER_AREA)
    edges = [Decimal(_TAIL_START)]
    heights = [(-(edges[0] ** 2) / 2).exp()]
    for _ in range(_LAYERS - 2):
        heights.append(heights[-1] + area / edges[-1])
        edges.append((-2 * heights[-1].ln()).sqrt())

    widths = np.array([area / heights[0], *reversed(edges)], float)
    widths_above = np.r_[widths[-1], 0, widths[1:-1]]
    step = widths / 2**_PLACE_BITS
    return _Layers(
        step=np.r_[step, -step],
        certain_below=(widths_above / step).astype(np.int64),
        height=np.array([1, *reversed(heights)], float),
        tail_start=float(_TAIL_START),
    )


@kernel
def _fill_normal(saved_state: Ints, saved_increment: Ints, layers: _Layers, out: Floats) -> None:
    """Fill `out` with normal numbers, and advance the PCG64 generator's `saved_state`.

    The state and the increment are each given as their high and their low half.
    """
    step, certain_below, height, tail_start = layers
    state = saved_state[0], saved_state[1]
    increment = saved_increment[0], saved_increment[1]
    count = uint64(0)
    while count < uint64(len(out)):
        state, bits = _draw_bits(state, increment)
        layer = bits & uint64(_LAYERS - 1)
        place = np.int64(bits >> uint64(9) & uint64(2**_PLACE_BITS - 1))
        x = place * step[bits & uint64(2 * _LAYERS - 1)]  # the bit above the layer is the sign
        if place >= certain_below[layer]:
            if layer:
                state, uniform = _draw_uniform(state, increment)
                lower = height[layer]
                if (height[layer - uint64(1)] - lower) * uniform + lower >= math.exp(-x * x / 2):
                    continue
            else:
                state, x = _draw_tail(state, increment, tail_start)
                x = -x if place >> 8 & 1 else x
        out[count] = x
        count += uint64(1)
    saved_state[0], saved_state[1] = state


@lean_kernel
def _draw_tail(state: _Wide, increment: _Wide, start: float) -> tuple[_Wide, float]:
    """Return the generator's new state, and a normal number beyond `start` (Marsaglia 1964)."""
    while True:
        state, first = _draw_uniform(state, increment)
        state, second = _draw_uniform(state, increment)
        excess = -math.log1p(-first) / start
        if -2 * math.log1p(-second) > excess * excess:
            return state, start + excess


@lean_kernel
def _draw_uniform(state: _Wide, increment: _Wide) -> tuple[_Wide, float]:
    """Return the generator's new state, and a uniform number in [0, 1)."""
    state, bits = _draw_bits(state, increment)
    return state, np.int64(bits >> uint64(11)) * 2.0**-53


@lean_kernel
def _draw_bits(state: _Wide, increment: _Wide) -> tuple[_Wide, uint64]:
    """Return the new state of O'Neill's PCG64 generator, and its next 64 random bits."""
    multiplier = uint64(_MULTIPLIER_HIGH), uint64(_MULTIPLIER_LOW)
    high, low = _multiply_add(state, multiplier, increment)
    folded = high ^ low
    rotation = high >> uint64(58)
    return (high, low), folded >> rotation | folded << (uint64(64) - rotation & uint64(63))


@intrinsic
def _multiply_add(_: Context, x: NumbaType, factor: NumbaType, term: NumbaType) -> Definition:
    """Return x × factor + term modulo 2¹²⁸, where each is a pair of a high and a low half."""
    wide = ir.IntType(128)
    half = ir.IntType(64)

    def generate(context: Context, builder: Builder, signature: Signature, args: Values) -> Value:
        def join(pair: Value) -> Value:
            high, low = (builder.zext(builder.extract_value(pair, k), wide) for k in range(2))
            return builder.or_(builder.shl(high, wide(64)), low)

        first, second, third = map(join, args)
        result = builder.add(builder.mul(first, second), third)
        halves = [builder.trunc(part, half) for part in (builder.lshr(result, wide(64)), result)]
        return context.make_tuple(builder, signature.return_type, halves)

    return types.UniTuple(types.uint64, 2)(x, factor, term), generate
