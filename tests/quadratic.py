"""Skies with known bispectra, made by healpy alone, and the cuts and filter to see them through.

Each comes as a pair with opposite signs of the bispectrum, whose difference has no Gaussian noise.
"""

from functools import cache

import camb
import healpy as hp
import numpy as np

from tests import skies

STRENGTH = 1e-3
_SIZE_OF_B = 0.1


def potential(ell):
    """The power of a scale-invariant field φ."""
    return (ell >= 2) / np.maximum(ell * (ell + 1.0), 1)


def transfer(field, ell):
    """T is φ itself. E is φ times this, plus as much again that is independent of it.

    B is like E, but is a tenth of its size.
    """
    if field == "B":
        return np.full(np.shape(ell), _SIZE_OF_B)
    return np.ones(np.shape(ell)) if field == "T" else 0.6 + 0.5 * np.sin(ell / 7)


def bispectrum(triplet, ell1, ell2, ell3, tilt=0.0):
    """The reduced bispectrum of φ + STRENGTH φ², if there is no tilt."""
    a, b, c = map(potential, (ell1, ell2, ell3))
    x, y, z = map(transfer, triplet, (ell1, ell2, ell3))
    return 2 * STRENGTH * (a * b + b * c + c * a) * x * y * z * (ell1 + ell2 + ell3) ** tilt


def spectra(fields, band):
    """C_ℓ, shape (ℓ, field, field)."""
    ell = np.arange(band + 1)
    legs = np.array([transfer(field, ell) for field in fields]).T
    own = np.diag([{"T": 0, "E": 1, "B": _SIZE_OF_B**2}[field] for field in fields])
    return potential(ell)[:, None, None] * (legs[:, :, None] * legs[:, None, :] + own)


def gaussian(power, seed):
    return skies.gaussian_alm(np.maximum(power, 1e-30)[:, None, None], seed)[0]


def pair(fields, band, nside, seed):
    """Maps (1 or 3, pixel) with +STRENGTH and with −STRENGTH."""
    return [
        np.atleast_2d(hp.alm2map(np.squeeze(own), nside)) for own in alm_pair(fields, band, seed)
    ]


def alm_pair(fields, band, seed):
    """Their multipoles: T, or T, E and B."""
    ell, fine = np.arange(band + 1), 2 ** int(np.log2(band) + 1)
    phi, extra = (gaussian(potential(ell), [seed, stream]) for stream in range(2))
    square = hp.map2alm(hp.alm2map(phi, fine) ** 2, lmax=band, iter=0)
    both = [phi + sign * STRENGTH * square for sign in (1, -1)]
    if fields == "T":
        return [[own] for own in both]
    polarised = (hp.almxfl(own, transfer("E", ell) * (ell >= 2)) + extra for own in both)
    if fields == "TEB":
        rest = gaussian(potential(ell), [seed, 2])
        curl = [_SIZE_OF_B * (t * (hp.Alm.getlm(band)[0] >= 2) + rest) for t in both]
        return [list(sky) for sky in zip(both, polarised, curl, strict=True)]
    return [[t, e, 0 * e] for t, e in zip(both, polarised, strict=True)]


@cache
def planck_spectra(lmax):
    """CAMB's own, in µK: TT, EE, BB and TE, and that of the lensing potential with T."""
    parameters = {"H0": 67.36, "ombh2": 0.02237, "omch2": 0.12, "tau": 0.0544, "ns": 0.9649}
    results = camb.get_results(
        camb.set_params(**parameters, As=2.1e-9, lmax=1500, lens_potential_accuracy=1)
    )
    spectra = results.get_cmb_power_spectra(lmax=lmax, CMB_unit="muK", raw_cl=True)
    return spectra["total"].T, spectra["lens_potential"][:, 1]


def lensed_pair(power, with_potential, nside, seed):
    """Maps T ± ∇ψ·∇T, where ψ is the part of the lensing potential that is correlated with T."""
    band, t = len(power) - 1, gaussian(power, seed)
    psi = hp.almxfl(t, with_potential / np.maximum(power, 1e-30))
    one, other = (hp.alm2map_der1(own, 2 ** int(np.log2(band) + 1))[1:] for own in (t, psi))
    shift = hp.map2alm((one * other).sum(axis=0), lmax=band, iter=0)
    return [hp.alm2map(t + sign * shift, nside)[None] for sign in (1, -1)]


def cut(name, nside):
    """A Galactic cut that keeps 75 % of the sky, or a round patch of 10 % away from the poles."""
    x, _, z = hp.pix2vec(nside, np.arange(12 * nside**2))
    return 1.0 * (abs(z) > 0.25 if name == "galactic" else 0.8 * x - 0.6 * z > 0.8)


def remove_low_m(maps, below=4):
    """Take the lowest Fourier modes from each ring, as a scanning telescope's filter does."""
    nside = hp.npix2nside(maps.shape[-1])
    starts, sizes, *_ = hp.ringinfo(nside, np.arange(1, 4 * nside))
    filtered = np.empty_like(maps)
    for start, size in zip(starts, sizes, strict=True):
        modes = np.fft.rfft(maps[:, start : start + size])
        modes[:, :below] = 0
        filtered[:, start : start + size] = np.fft.irfft(modes, size)
    return filtered


def half_difference(values):
    """The mean over pairs of half their difference along `map`, and its standard error."""
    half = (values[::2].drop_vars("map") - values[1::2].drop_vars("map")) / 2
    return half.mean("map"), half.std("map") / half.sizes["map"] ** 0.5
