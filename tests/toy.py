"""Small random problems with no special structure."""

import itertools

import numpy as np

from xmodal.core.basis import Basis
from xmodal.core.covariance import Covariance
from xmodal.core.modes import all_triplets
from xmodal.theory.template import Factors, SeparableTemplate, permutation_sign

RANGES = ((2, 7), (3, 6), (2, 5))


def covariance(count, ranges=RANGES, seed=0):
    ranges = ranges[:count]
    lmax = max(high for _, high in ranges)
    root = np.random.default_rng(seed).normal(size=(lmax + 1, count, count + 3))
    root *= np.array([1.0, 0.1, 0.03])[:count, None]
    return Covariance(("T", "E", "B")[:count], ranges, root @ root.mT)


def basis(cov, sizes, seed=1):
    rng = np.random.default_rng(seed)
    rows = (rng.normal(size=(size, cov.lmax + 1)) * cov.used[:, x] for x, size in enumerate(sizes))
    return Basis(cov, tuple(np.linalg.qr(row.T)[0].T for row in rows))


def template(cov, parities=("even", "odd"), rank=3, seed=2, triplets=None):
    """A random separable bispectrum whose signal to noise is spread over all triplets."""
    rng, count = np.random.default_rng(seed), len(cov.fields)
    parts = {}
    for parity in parities:
        whole = rng.normal(size=(count * rank,) * 3)
        whole = sum(
            whole.transpose(order) * (permutation_sign(order) if parity == "odd" else 1)
            for order in itertools.permutations(range(3))
        ).reshape((count, rank) * 3)
        cores = {(x, y, z): whole[x, :, y, :, z] for x, y, z in triplets or all_triplets(count)}
        ell = np.arange(cov.lmax + 1)
        scale = cov.scale / (ell + 1.0) ** (2 / 3 * (parity == "odd"))
        waves = np.cos(rng.uniform(0, 9, (count, rank, 1)) * ell / cov.lmax + rng.normal())
        parts[parity] = Factors(tuple(waves * scale[:, None]), cores)
    return SeparableTemplate(parts)


def dense(template, cov, parity):
    """B (or B/i) over (X, Y, Z, ℓ₁, ℓ₂, ℓ₃), with literal 3j symbols."""
    from tests import literal

    count, ell = len(cov.fields), np.arange(2, cov.lmax + 1)
    weight = literal.coupling(cov.lmax, (0, 1, -1) if parity == "odd" else (0, 0, 0), parity)
    if parity == "odd":
        root = np.sqrt(np.arange(cov.lmax + 1) * np.arange(1, cov.lmax + 2))
        weight = weight * root[:, None] * root
    result = np.zeros((count,) * 3 + weight.shape)
    for fields in itertools.product(range(count), repeat=3):
        if (parity, tuple(sorted(fields))) in template.support:
            result[fields][2:, 2:, 2:] = template.block(fields, parity, ell, ell, ell)
    return result * weight


def inverse(cov):
    """The inverse over the fields in use, multipole by multipole."""
    weight = np.zeros_like(cov.matrix)
    for ell in range(cov.lmax + 1):
        used = [x for x, (low, high) in enumerate(cov.ranges) if low <= ell <= high]
        weight[ell][np.ix_(used, used)] = np.linalg.inv(cov.matrix[ell][np.ix_(used, used)])
    return weight


def inner(left, right, weight):
    """⟨B, B'⟩ between two stacks of dense bispectra."""
    weighted = np.einsum("nxyzijk,ixu,jyv,kzw->nuvwijk", right, *[weight] * 3, optimize=True)
    return left.reshape(len(left), -1) @ weighted.reshape(len(right), -1).T


def parts(bispectrum):
    """A dense bispectrum split by sorted triplet."""
    count = len(bispectrum)
    split = np.zeros((len(all_triplets(count)), *bispectrum.shape))
    for fields in itertools.product(range(count), repeat=3):
        split[(all_triplets(count).index(tuple(sorted(fields))), *fields)] = bispectrum[fields]
    return split
