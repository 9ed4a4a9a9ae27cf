"""The arithmetic of FITS checksums.

A checksum is the sum of big-endian 32-bit words in ones' complement, which is their ordinary sum
modulo 2³² − 1.
"""

import numpy as np

MODULUS = 2**32 - 1

_WORD_BYTES = 4


def word_sum(content: bytes, offset: int = 0) -> int:
    """Return what `content` adds to a FITS checksum, if it starts `offset` bytes into an HDU.

    Neither end of `content` need lie on the boundary of a word, so an HDU can be summed in pieces
    of any length.
    """
    word_count = len(content) // _WORD_BYTES
    words = np.frombuffer(content, ">u4", word_count)
    last_word = content[_WORD_BYTES * word_count :].ljust(_WORD_BYTES, b"\0")
    total = int(words.sum(dtype=np.uint64)) + int.from_bytes(last_word, "big")
    # Modulo 2³² − 1 a shift rotates the word, which moves each byte to its true place in it.
    shift_bits = 8 * (-offset % _WORD_BYTES)
    return (total << shift_bits) % MODULUS
