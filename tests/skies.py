"""Files for small analyses that need no CAMB."""

import healpy as hp
import numpy as np
import xarray as xr

from tests import toy
from xmodal.core.modes import all_triplets, triplet_label
from xmodal.core.spectra import Coverage, Spectra
from xmodal.stages.spectra import label_spectra


def smooth_covariance(lmax, count=2):
    """Red spectra with oscillating correlations between the fields, shape (ℓ, field, field)."""
    ell = np.arange(lmax + 1)
    deviation = np.array([30.0, 2.0, 0.5])[:count] / (ell[:, None] + 10.0)
    correlation = np.ones((lmax + 1, 1, 1)) * np.eye(count)
    for x, y, size in [(0, 1, 0.5), (0, 2, 0.2), (1, 2, -0.1)][: count * (count - 1) // 2]:
        correlation[:, x, y] = correlation[:, y, x] = size * np.cos(ell / 9 + y)
    return correlation * deviation[:, :, None] * deviation[:, None, :]


def smooth(ranges, fields=("T", "E", "B")):
    """The `Covariance` of `smooth_covariance`."""
    matrix = smooth_covariance(max(high for _, high in ranges), len(ranges))
    return toy.Covariance(fields[: len(ranges)], tuple(ranges), matrix)


def labelled_spectra(cov):
    noise = np.zeros(cov.matrix.shape[:2])
    coverage = Coverage.uniform(len(cov.fields))
    return label_spectra(Spectra(cov.fields, cov.ranges, cov.matrix, noise, coverage))


def write_spectra(path, matrix, fields=("T", "E", "B")):
    """Write a table of C_ℓ, and return the entry of theory.spectra that reads it."""
    pairs = list(zip(*np.triu_indices(matrix.shape[1]), strict=True))
    names = " ".join(f"{fields[x]}-{fields[y]}" for x, y in pairs)
    columns = [np.arange(len(matrix)), *(matrix[:, x, y] for x, y in pairs)]
    np.savetxt(path, np.transpose(columns), header=f"ell {names}")
    return {"file": str(path), "form": "Cl", "units": "uK"}


def table(even, odd, fields):
    """Dense B and B/i over (X, Y, Z, ℓ₁, ℓ₂, ℓ₃) as a tabulated template."""
    triplets, whole = all_triplets(len(fields)), even if odd is None else even + 1j * odd
    ell = np.arange(whole.shape[-1])
    coords = {
        "triplet": [triplet_label(fields, t) for t in triplets],
        "ell1": ell,
        "ell2": ell,
        "ell3": ell,
    }
    values = np.array([whole[triplet] for triplet in triplets])
    return xr.DataArray(values, coords, name="bispectrum", attrs={"form": "angle-averaged"})


def write_table(path, array, **chunks):
    array.chunk(chunks).to_dataset(name="bispectrum").to_zarr(path, zarr_format=2, mode="w")
    return str(path)


def gaussian_alm(matrix, seed):
    """A realisation (field, lm) made without the package."""
    rng, lmax = np.random.default_rng(seed), len(matrix) - 1
    ell, m = hp.Alm.getlm(lmax)
    white = rng.normal(size=(2, matrix.shape[1], ell.size))
    white = np.where(m == 0, white[0], (white[0] + 1j * white[1]) / np.sqrt(2)) * (ell >= 2)
    return np.einsum("lxy,yl->xl", np.linalg.cholesky(matrix)[ell], white, order="C")


def squeezed(triplet, ell1, ell2, ell3):
    """A reduced bispectrum like the local shape's, for `smooth_covariance`."""
    size = {"T": 30.0, "E": -2.0, "B": 0.5}
    a, b, c = (1 / (ell + 10.0) ** 2 for ell in (ell1, ell2, ell3))
    return np.prod([size[name] for name in triplet]) * (a * b + b * c + c * a)


def wavy(triplet, ell1, ell2, ell3):
    """A reduced bispectrum that is not separable."""
    size = {"T": 30.0, "E": 2.0, "B": 0.5}
    total, product = ell1 + ell2 + ell3, (ell1 + 10.0) * (ell2 + 10.0) * (ell3 + 10.0)
    return np.prod([size[name] for name in triplet]) * np.cos(4 * np.log(total)) / product / total


def analysis(folder, ranges=((2, 24), (4, 20)), **tables):
    """A forecast for `squeezed`, as a dictionary, with further `tables`."""
    matrix = smooth_covariance(3 * max(high for _, high in ranges), len(ranges))
    return {
        "fields": {
            f: {"lmin": low, "lmax": high} for f, (low, high) in zip("TEB", ranges, strict=False)
        },
        "theory": {"spectra": write_spectra(folder / "spectra.txt", matrix)},
        "basis": {"kind": "legendre", "size": 4},
        "templates": {"squeezed": {"function": squeezed, "form": "reduced"}},
        **tables,
    }


def to_toml(value):
    """A value of an analysis in TOML's inline form."""
    if isinstance(value, dict):
        return "{ " + ", ".join(f'"{k}" = {to_toml(v)}' for k, v in value.items()) + " }"
    if isinstance(value, list):
        return "[" + ", ".join(map(to_toml, value)) + "]"
    if callable(value):
        return f'"{value.__code__.co_filename}:{value.__name__}"'
    return str(value).lower() if isinstance(value, int | float) else f'"{value}"'


def write_analysis(path, tables):
    path.write_text("".join(f"{key} = {to_toml(value)}\n" for key, value in tables.items()))
    return str(path)
