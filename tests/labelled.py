"""Small skies from healpy, as FITS files and as labelled arrays."""

import healpy as hp
import numpy as np
import xarray as xr

from tests import skies

NSIDE, LMAX = 8, 16


def healpy_maps(count, seed=0, nside=NSIDE):
    """I, Q and U in µK, shape (sky, 3, pixel), with the spectra of `skies.analysis`."""
    maps = []
    for number in range(count):
        t, e = skies.gaussian_alm(skies.smooth_covariance(2 * nside), [seed, number])
        maps.append(hp.alm2map([t, e, 0 * e], nside))
    return np.array(maps)


def stack(maps, dim="sim", labels=None):
    coords = {"stokes": ["I", "Q", "U"]} | ({} if labels is None else {dim: labels})
    return xr.DataArray(maps, coords, (dim, "stokes", "pixel"), attrs={"units": "uK"})


def write_fits(folder, maps, stem):
    paths = [str(folder / f"{stem}_{number}.fits") for number in range(len(maps))]
    for path, sky in zip(paths, maps, strict=True):
        hp.write_map(path, sky, column_units="uK", dtype=np.float64, overwrite=True)
    return paths


def band_mask(nside=NSIDE):
    """A mask without any symmetry, so that a wrong order of pixels shows."""
    longitude, latitude = hp.pix2ang(nside, np.arange(12 * nside**2), lonlat=True)
    return 1.0 * (abs(latitude - 10 * np.sin(np.radians(longitude + 20)) - 5) > 12)


def analysis(folder, **tables):
    experiment = {"pixel_window": False} | tables.pop("experiment", {})
    return skies.analysis(folder, ((2, LMAX), (2, LMAX)), experiment=experiment, **tables)
