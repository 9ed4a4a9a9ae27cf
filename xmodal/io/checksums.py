"""The checksums of FITS: sums of 32-bit words in ones' complement, which is modulo 2³² − 1."""

import numpy as np

MODULUS = 2**32 - 1


def word_sum(content: bytes, offset: int = 0) -> int:
    """What `content` adds to a checksum, if it lies `offset` bytes into an HDU."""
    whole = len(content) // 4
    total = int(np.frombuffer(content, ">u4", whole).sum(dtype=np.uint64))
    total += int.from_bytes(content[4 * whole :].ljust(4, b"\0"), "big")
    return (total << 8 * (-offset % 4)) % MODULUS  # a shift by 32 bits changes nothing
