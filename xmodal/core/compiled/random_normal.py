"""Standard normal numbers for whole maps, some ten times as fast as numpy's.

The random bits, 32 for each number, are those of numpy's SFC64 generator. It is written out here
because numpy's loop takes longer than all the rest. The Box–Muller transform is done in single
precision, by polynomials that vectorise. So the numbers are the same in maps of either precision,
and none exceeds 6.8.

Constants in the kernels are wrapped in `float32` or `uint64`, or numba would promote to float64.
"""

import math

import numpy as np
from llvmlite import ir
from numpy import float32, uint64

from xmodal.core.compiled.jit import kernel, lean_kernel
from xmodal.core.compiled.simd import prefetch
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

_CHUNK_PIXELS = 2**14
"""The pixels whose random bits stay in the cache. Changing it changes which number goes where."""
_WORDS_PER_STRIP = 64  # that are drawn while the pixels which they serve are fetched
_PIXELS_PER_CACHE_LINE = 16  # in single precision
_ROOT_HALF_BITS = 0x3F3504F3  # the bit pattern of √½ as a float32
_MANTISSA_BITS = 23  # of a float32

# Taylor coefficients in x², highest power first, of ln((1 + x)/(1 − x)) / x, sin x / x and cos x.
_LOG_SERIES = tuple(float32(2 / n) for n in (9, 7, 5, 3, 1))
_SINE_SERIES = tuple(float32((-1) ** (n // 2) / math.factorial(n)) for n in range(11, 0, -2))
_COSINE_SERIES = tuple(float32((-1) ** (n // 2) / math.factorial(n)) for n in range(12, -1, -2))


def add_normal(rng: np.random.Generator, scale: float, variance: Floats, out: Floats) -> None:
    """Add to each pixel of `out` a normal number with standard deviation `scale` √`variance`.

    `variance` and `out` are flat maps of one length. `rng` only seeds the generator of the bits.
    """
    bit_generator = np.random.SFC64(rng.integers(2**63, size=4))
    _add_in_chunks(bit_generator.state["state"]["state"], scale, variance, out)


@kernel
def _add_in_chunks(state: Ints, scale: float, variance: Floats, out: Floats) -> None:
    """Add noise of standard deviation `scale` √`variance` to `out`, from an SFC64 `state`."""
    words = np.empty(_CHUNK_PIXELS // 2, uint64)  # one 64-bit word serves two pixels
    normal = np.empty(_CHUNK_PIXELS, float32)
    for start in range(0, len(out), _CHUNK_PIXELS):
        chunk = out[start : start + _CHUNK_PIXELS]
        chunk_words = words[: (len(chunk) + 1) // 2]
        for word in range(0, len(chunk_words), _WORDS_PER_STRIP):
            stop = min(2 * (word + _WORDS_PER_STRIP), len(chunk))
            for pixel in range(start + 2 * word, start + stop, _PIXELS_PER_CACHE_LINE):
                prefetch(out, (pixel,))
                prefetch(variance, (pixel,))
            _draw_words(state, chunk_words[word : word + _WORDS_PER_STRIP])
        _box_muller(chunk_words.view(np.uint32), normal)
        _add_scaled(normal, scale, variance[start:], chunk)


@lean_kernel
def _draw_words(state: Ints, words: Ints) -> None:
    """Fill `words` with 64 random bits each by Doty-Humphrey's SFC64, and advance its `state`."""
    a = state[0]
    b = state[1]
    c = state[2]
    counter = state[3]
    for k in range(len(words)):
        word = _opaque(_opaque(b + counter) + a)
        words[k] = word
        a = b ^ (b >> uint64(11))
        b = _opaque(c * uint64(9))
        c = (c << uint64(24) | c >> uint64(40)) + word  # a rotation to the left by 24 bits
        counter += uint64(1)
    state[0] = a
    state[1] = b
    state[2] = c
    state[3] = counter


@intrinsic
def _opaque(_: Context, number: NumbaType) -> Definition:
    """Return an integer unchanged, but hide from the compiler where it comes from.

    LLVM would otherwise multiply out several steps of the generator, which doubles their cost.
    """

    def generate(context: Context, builder: Builder, signature: Signature, args: Values) -> Value:
        prototype = ir.FunctionType(args[0].type, [args[0].type])
        return builder.asm(prototype, "", "=r,0", args, side_effect=False)

    return number(number), generate


@kernel
def _box_muller(bits: Ints, normal: Floats) -> None:
    """Turn 2n random 32-bit integers into the first 2n entries of `normal`.

    The first half of `bits` gives the radii r = √(−2 ln u), with u uniform, and the second half the
    angles α. The first half of the result is r cos α, and the second half is r sin α.
    """
    half = len(bits) // 2
    angle_bits = bits[half:]
    second_half = normal[half:]
    for k in range(half):
        uniform = (float32(bits[k]) + float32(0.5)) * float32(2.0**-32)
        radius = np.sqrt(float32(-2) * min(_log(uniform), float32(0)))
        # The angle is within ±π/2, and its lowest bit chooses the half of the circle.
        angle = float32(np.int32(angle_bits[k])) * float32(math.pi * 2.0**-32)
        if angle_bits[k] & 1:
            radius = -radius
        normal[k] = radius * _polynomial(_COSINE_SERIES, angle * angle)
        second_half[k] = radius * angle * _polynomial(_SINE_SERIES, angle * angle)


@kernel
def _log(x: float32) -> float32:
    """Return ln x for a positive x, in arithmetic that vectorises.

    With x = 2ⁿ (1 + s) / (1 − s) and |s| < 0.18, ln x is n ln 2 plus a short series in s.
    """
    bits = float32(x).view(np.int32)
    n = (bits - _ROOT_HALF_BITS) >> _MANTISSA_BITS
    mantissa = np.int32(bits - (n << _MANTISSA_BITS)).view(np.float32)  # between √½ and √2
    s = (mantissa - float32(1)) / (mantissa + float32(1))
    return float32(np.int32(n)) * float32(math.log(2)) + s * _polynomial(_LOG_SERIES, s * s)


@kernel
def _polynomial(coefficients: tuple[float32, ...], x: float32) -> float32:
    """Evaluate a polynomial by Horner's rule. The coefficient of the highest power comes first."""
    total = float32(0)
    for coefficient in coefficients:
        total = total * x + coefficient
    return total


@kernel
def _add_scaled(normal: Floats, scale: float, variance: Floats, out: Floats) -> None:
    """Add `scale` √`variance` `normal` to `out`. The other arrays may be longer than `out`."""
    factor = out.dtype.type(scale)
    for k in range(len(out)):
        out[k] += factor * (np.sqrt(variance[k]) * normal[k])
