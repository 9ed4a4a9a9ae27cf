"""Weighting functions as a user would write them, with healpy and dense matrices alone."""

import healpy as hp
import numpy as np

from tests import dense, quadratic, skies

NSIDE = 8
LMAX = 14
BAND = 23
X, _, Z = hp.pix2vec(NSIDE, np.arange(12 * NSIDE**2))
MASK = 1.0 * (Z > -0.3)
HITS = np.exp(2.5 * X)
NOISE = 200.0  # µK arcmin, which equals the signal near ℓ = 17
NOISE_POWER = np.radians(NOISE / 60) ** 2


def analysis(folder, weighting, fields="T", experiment=(), **tables):
    """A masked analysis of `quadratic.bispectrum`. An entry of None drops a key of [experiment]."""
    spectra = skies.write_spectra(folder / "cl.txt", quadratic.spectra(fields, BAND))
    instrument = {"pixel_window": False, "noise": NOISE, "mask": MASK, "inpaint": False}
    instrument |= {"weighting": weighting, **dict(experiment)}
    return {
        "fields": {field: {"lmax": LMAX} for field in fields},
        "theory": {"spectra": spectra},
        "experiment": {key: value for key, value in instrument.items() if value is not None},
        "basis": {"kind": "legendre", "size": 4},
        "templates": {"one": {"function": quadratic.bispectrum, "form": "reduced"}},
        **tables,
    }


def inverse_covariance(fields="T"):
    """(C_ℓ + N_ℓ)⁻¹, shape (ℓ, field, field), and zero for ℓ < 2."""
    weight = np.linalg.inv(quadratic.spectra(fields, LMAX) + NOISE_POWER * np.eye(len(fields)))
    weight[:2] = 0
    return weight


def isotropic(weight, mask=MASK):
    """The function that masks maps, and multiplies their a_ℓm by `weight` (ℓ, field, field)."""
    lmax = len(weight) - 1
    ell, _ = hp.Alm.getlm(lmax)

    def weighting(maps):
        alm = np.atleast_2d(hp.map2alm(np.squeeze(mask * maps), lmax=lmax, iter=6))
        return np.einsum("lxy,yl->xl", weight[ell], alm[: weight.shape[1]])

    return weighting


def noise_variance(hits=HITS, mask=MASK):
    """The variance of each pixel in µK²."""
    pattern = 1 / hits / np.average(1 / hits, weights=mask)
    return NOISE_POWER / hp.nside2pixarea(NSIDE) * pattern


def exact(fields="T", hits=HITS, mask=MASK):
    """The function Pᵀ C⁻¹ d, from the inverse of the covariance of all observed pixels."""
    modes, ell, scalar, from_e, _ = dense.harmonics(NSIDE, BAND)
    map_count = 1 if fields == "T" else 3
    is_seen = np.tile(mask > 0, map_count)
    projections = [scalar]
    if fields == "TE":
        projections = [np.vstack([scalar, 0 * from_e]), np.vstack([0 * scalar, from_e])]
    projections = [projection[is_seen] for projection in projections]

    signal = quadratic.spectra(fields, BAND)
    signal[:2, 0, 0] = 1e4  # which marginalises the monopole and the dipole
    covariance = np.diag(np.tile(noise_variance(hits, mask), map_count)[is_seen])
    for x, first in enumerate(projections):
        for y, second in enumerate(projections):
            covariance += first * signal[ell, x, y] @ second.T
    inverse = np.linalg.inv(covariance)

    def weighting(maps):
        solved = inverse @ maps.ravel()[is_seen]
        amplitudes = np.array([solved @ projection for projection in projections])
        return amplitudes @ modes

    return weighting


def noise(seed, map_count=1, hits=HITS):
    """White noise with the pattern of `hits`, shape (map, pixel)."""
    white = np.random.default_rng([seed, 2]).normal(size=(map_count, X.size))
    return white * np.sqrt(noise_variance(hits))
