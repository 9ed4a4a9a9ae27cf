"""CAR images made by pixell, for skies that xmodal has no hand in."""

import gc
import warnings

import healpy as hp
import numpy as np
from pixell import curvedsky, enmap

from tests import quadratic


def whole_sky(degrees, variant="fejer1"):
    """The shape and the WCS of all the sphere. With "cc" there are rings on the poles."""
    return enmap.fullsky_geometry(res=np.radians(degrees), variant=variant)


def patch(degrees, rows, columns=np.s_[:]):
    """A part of that, with rows counted from the south."""
    part = enmap.Geometry(*whole_sky(degrees))[rows, columns]
    return part.shape, part.wcs


def render(alm, geometry):
    """T, or T, Q and U, from a_ℓm (1 or 3, lm)."""
    shape, wcs = geometry
    return curvedsky.alm2map(np.array(alm), enmap.zeros((len(alm), *shape), wcs), spin=[0, 2])


def save(path, image, **cards):
    enmap.write_fits(str(path), image, extra=cards)
    return str(path)


def load(path, hdu=0):
    with warnings.catch_warnings(action="ignore", category=ResourceWarning):  # pixell closes none
        image = enmap.read_fits(str(path), hdu=hdu).copy()
        gc.collect(1)
    return image


def pair(fields, band, geometry, seed):
    """`quadratic.pair` on an image."""
    return [render(own, geometry) for own in quadratic.alm_pair(fields, band, seed)]


def on_healpix(alm, nside):
    return np.atleast_2d(hp.alm2map(np.squeeze(alm), nside))
