"""The standard primordial bispectra written out, and Fisher matrices by sums over triangles."""

import itertools

import numpy as np

from xmodal.core.expansion.geometry import geometric_weight
from xmodal.theory.cosmology import cmb_spectra


def power(k, ns=0.9649):
    """P(k) of ζ in planck2018."""
    return 2 * np.pi**2 * 2.1e-9 * (k / 0.05) ** (ns - 1) / k**3


def local(*k, power=power):
    return 6 / 5 * sum(a * b for a, b in itertools.combinations(map(power, k), 2))


def constant(*k, power=power):
    return 18 / 5 * np.prod([power(side) for side in k], axis=0) ** (2 / 3)


def equilateral(*k, power=power):
    orders = itertools.permutations(map(power, k))
    mixed = sum(a ** (1 / 3) * b ** (2 / 3) * c for a, b, c in orders)
    return 18 / 5 * mixed - 3 * local(*k, power=power) - 2 * constant(*k, power=power)


def orthogonal(*k, power=power):
    return 3 * equilateral(*k, power=power) - 2 * constant(*k, power=power)


def fisher_matrix(templates, cosmology, lmax, *, lmin=(2, 2), stride=1):
    """For T, or T and E, without noise. Above ℓ₁ = 40 it takes every stride-th slab."""
    spectra, size = cmb_spectra(cosmology, lmax, lensed=False), len(lmin)
    covariance = np.array(
        [[spectra["T", "T"], spectra["T", "E"]], [spectra["T", "E"], spectra["E", "E"]]]
    )
    whiten = np.zeros((lmax + 1, size, size))
    whiten[2:] = np.linalg.inv(np.linalg.cholesky(covariance.T[2:, :size, :size]))
    whiten[: lmin[-1], -1] = 0  # the last row is what the last field adds to those before it

    fisher = 0
    for first in [*range(2, min(lmax, 40) + 1), *range(41 + stride // 2, lmax + 1, stride)]:
        slab, ell = np.array([first]), np.arange(first, lmax + 1)
        weight = np.triu(geometric_weight("even", slab, ell, ell)[0])
        where = np.nonzero(weight)
        second, third = ell[where[0]], ell[where[1]]
        repeats = np.where(first == third, 6, np.where((first == second) | (second == third), 2, 1))
        b = np.reshape(
            [
                template.block(triplet, "even", slab, ell, ell)[0][where]
                for template in templates
                for triplet in itertools.product(range(size), repeat=3)
            ],
            (len(templates), size, size, size, -1),
        )
        b = np.einsum("ax,txyzn->tayzn", whiten[first], b)
        b = np.einsum("nay,txyzn->txazn", whiten[second], b)
        b = np.einsum("naz,txyzn->txyan", whiten[third], b)
        b = (b * weight[where] / np.sqrt(repeats)).reshape(len(templates), -1)
        fisher += b @ b.T * (stride if first > 40 else 1)
    return fisher


def distance(template, reference, cosmology, lmax, **options):
    """‖template − reference‖ / ‖reference‖ in the Fisher metric."""
    fisher = fisher_matrix([template, reference], cosmology, lmax, **options)
    return np.sqrt(abs(fisher[0, 0] - 2 * fisher[0, 1] + fisher[1, 1]) / fisher[1, 1])
