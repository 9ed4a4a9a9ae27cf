"""Standard normal numbers for whole maps, some ten times as fast as numpy's.

The random bits, 32 for each number, are those of numpy's SFC64, whose own loop takes longer than
all the rest. The transform of Box and Muller is done in single precision, by polynomials that
vectorise. So the numbers are the same in maps of either precision, and none exceeds 6.8.
"""

import math

import numpy as np

from xmodal.core.compiled.jit import kernel
from xmodal.core.types import Floats, Ints

_CHUNK = 2**14  # pixels whose bits stay in the cache; it decides which number goes where
_F, _U = np.float32, np.uint64
_ROOT_HALF_BITS = 0x3F3504F3  # of the float32 √½
_LOG = tuple(_F(2 / n) for n in (9, 7, 5, 3, 1))
_SINE = tuple(_F((-1) ** (n // 2) / math.factorial(n)) for n in (11, 9, 7, 5, 3, 1))
_COSINE = tuple(_F((-1) ** (n // 2) / math.factorial(n)) for n in (12, 10, 8, 6, 4, 2, 0))


def add_normal(rng: np.random.Generator, scale: float, variance: Floats, out: Floats) -> None:
    """Add to each pixel of `out` a normal number with standard deviation `scale` √`variance`."""
    state = np.random.SFC64(rng.integers(2**63, size=4)).state["state"]["state"]
    _add_chunks(state, scale, variance, out)


@kernel
def _add_chunks(state: Ints, scale: float, variance: Floats, out: Floats) -> None:
    words, normal = np.empty(_CHUNK // 2, _U), np.empty(_CHUNK, _F)
    for start in range(0, len(out), _CHUNK):
        own = out[start : start + _CHUNK]
        used = words[: (len(own) + 1) // 2]
        _draw_words(state, used)
        _box_muller(used.view(np.uint32), normal)
        _add_scaled(normal, scale, variance[start:], own)


@kernel
def _draw_words(state: Ints, words: Ints) -> None:
    """Fill `words` by Doty-Humphrey's SFC64, and advance its `state`."""
    a, b, c, counter = state[0], state[1], state[2], state[3]
    for k in range(len(words)):
        words[k] = word = a + b + counter
        a, b, c = b ^ (b >> _U(11)), c * _U(9), (c << _U(24) | c >> _U(40)) + word
        counter += _U(1)
    state[0], state[1], state[2], state[3] = a, b, c, counter


@kernel
def _box_muller(bits: Ints, normal: Floats) -> None:
    """The first half of the `bits` gives the radii, and the second the angles."""
    half = len(bits) // 2
    angles, sines = bits[half:], normal[half:]
    for k in range(half):
        radius = np.sqrt(_F(-2) * min(_log((_F(bits[k]) + _F(0.5)) * _F(2.0**-32)), _F(0)))
        # One bit chooses the half of the circle, and the others the angle within it.
        angle = _F(np.int32(angles[k])) * _F(math.pi * 2.0**-32)
        radius = -radius if angles[k] & 1 else radius
        normal[k] = radius * _polynomial(_COSINE, angle * angle)
        sines[k] = radius * angle * _polynomial(_SINE, angle * angle)


@kernel
def _log(x: np.float32) -> np.float32:
    """From x = 2ⁿ (1 + s) / (1 − s), with |s| < 0.18."""
    bits = _F(x).view(np.int32)
    n = (bits - _ROOT_HALF_BITS) >> 23
    mantissa = np.int32(bits - (n << 23)).view(np.float32)
    s = (mantissa - _F(1)) / (mantissa + _F(1))
    return _F(np.int32(n)) * _F(math.log(2)) + s * _polynomial(_LOG, s * s)


@kernel
def _polynomial(coefficients: tuple[np.float32, ...], x: np.float32) -> np.float32:
    total = _F(0)
    for coefficient in coefficients:
        total = total * x + coefficient
    return total


@kernel
def _add_scaled(normal: Floats, scale: float, variance: Floats, out: Floats) -> None:
    factor = out.dtype.type(scale)
    for k in range(len(out)):
        out[k] += factor * (np.sqrt(variance[k]) * normal[k])
