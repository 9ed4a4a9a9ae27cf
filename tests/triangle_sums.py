"""Fisher errors of a template by a direct sum over every ordered triangle."""

import itertools

import numpy as np

from xmodal.core.expansion.geometry import geometric_weight


def whitened_parts(template, parity, spectra, fields, lmax):
    """Each sorted triplet's part of B, whitened: shape (triplet, X Y Z triangle)."""
    ell = np.arange(2, lmax + 1)
    zero = np.zeros(lmax + 1)
    covariance = np.array(
        [[spectra.get((x, y), spectra.get((y, x), zero))[ell] for y in fields] for x in fields]
    )
    whiten = np.linalg.inv(np.linalg.cholesky(covariance.transpose(2, 0, 1)))
    weight = geometric_weight(parity, ell, ell, ell)
    where = np.nonzero(weight)
    parts = []
    for part in itertools.combinations_with_replacement(range(len(fields)), 3):
        total = 0
        for triplet in set(itertools.permutations(part)):
            values = (weight * template.block(triplet, parity, ell, ell, ell))[where]
            legs = [whiten[index, :, x].T for index, x in zip(where, triplet, strict=True)]
            total += legs[0][:, None, None] * legs[1][:, None] * (legs[2] * values)
        parts.append(total.ravel())
    return np.array(parts)


def fisher_errors(template, parity, spectra, fields, lmax):
    """σ of one joint amplitude, of one amplitude per triplet, and of each triplet alone."""
    parts = whitened_parts(template, parity, spectra, fields, lmax)
    fisher = parts @ parts.T / 6
    return fisher.sum() ** -0.5, np.diag(np.linalg.inv(fisher)) ** 0.5, np.diag(fisher) ** -0.5
