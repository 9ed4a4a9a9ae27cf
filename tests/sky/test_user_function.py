"""The calling convention of a user's weighting function, and the checks of its results."""

import healpy as hp
import numpy as np
import pytest

from xmodal.core.grids.pixels import Healpix
from xmodal.errors import InputError
from xmodal.sky.user.function import WeightingFunction, probe_function

NSIDE = 4
LMAX = 6
PIXELS = 12 * NSIDE**2
IQU = np.random.default_rng(0).normal(size=(3, PIXELS))


def teb(maps, lmax=LMAX):
    return hp.map2alm(np.squeeze(maps), lmax=lmax, iter=0)


def adapted(function, fields="T", ranges=None, stokes=True):
    ranges = ranges or ((2, LMAX),) * len(fields)
    return WeightingFunction(function, Healpix(NSIDE), tuple(fields), ranges, stokes)


@pytest.mark.parametrize(
    "function",
    [
        teb,
        lambda maps: teb(maps)[[1, 0]],
        lambda maps: teb(maps, LMAX + 3),
        lambda maps: [teb(maps, 5)[1], teb(maps)[0]],
        lambda maps: dict(zip("TEB", teb(maps), strict=True)),
        lambda maps: np.where(hp.Alm.getlm(LMAX)[0] < 2, np.nan, teb(maps)),
    ],
    ids=["TEB", "by-field", "higher-lmax", "each-its-lmax", "dictionary", "nan-out-of-range"],
)
def test_each_form_of_result_gives_the_fields_in_their_order_and_ranges(function):
    weighted = adapted(function, "ET", ((3, 5), (2, LMAX)))(dict(zip("TQU", IQU, strict=True)))
    ell, _ = hp.Alm.getlm(LMAX)
    t, e, _ = teb(IQU)
    np.testing.assert_allclose(weighted, [e * (ell >= 3) * (ell <= 5), t * (ell >= 2)], atol=1e-12)


@pytest.mark.parametrize(
    ("fields", "stokes", "given", "expected"),
    [
        ("T", True, "T", "T"),
        ("B", True, "QU", "0QU"),
        ("gET", True, "gQUT", "TQUg"),
        ("gT", True, "Tg", "gT"),
        ("ET", False, "TE", "ET"),
    ],
)
def test_the_rows_of_the_maps(fields, stokes, given, expected):
    """Each map is filled with the code of its name; 0 stands for a row of zeros."""
    seen = []

    def function(maps):
        seen.append(maps.copy())
        maps[:] = np.nan  # which must not reach the caller's maps
        return np.zeros((len(fields), hp.Alm.getsize(LMAX)), complex)

    maps = {name: np.full(PIXELS, ord(name), np.float32) for name in given}
    adapted(function, fields, stokes=stokes)(maps)
    assert seen[0].dtype == float
    assert seen[0][:, 0].tolist() == [0 if name == "0" else ord(name) for name in expected]
    assert all(np.isfinite(values).all() for values in maps.values())


def nonlinear_where_faint(maps):
    alm = teb(maps)
    is_quadrupole = hp.Alm.getlm(LMAX)[0] == 2
    return np.where(is_quadrupole, 1e-6 * abs(alm), alm)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda maps: 1 / 0, r"fails on maps of shape \(1, 192\): ZeroDivisionError"),
        (lambda maps: None, "one row of alms for each of T .* not None"),
        (lambda maps: maps, "must return complex alms"),
        (lambda maps: [teb(maps)] * 2, "one row of alms for each of T .* not 2"),
        (lambda maps: {"E": teb(maps)}, "has no 'T'"),
        (lambda maps: teb(maps)[:-1], "healpy's order, with mmax = lmax"),
        (lambda maps: teb(maps, 5), "end at ell = 5"),
        (lambda maps: np.nan * teb(maps), "NaN or infinity for T at ell = 2"),
        (lambda maps: 0 * teb(maps), "zeros for T"),
        (lambda maps: teb(maps.clip(-300, 300)), "must be linear"),
        (lambda maps: teb(maps - IQU[0]), "must be linear"),
        (nonlinear_where_faint, "must be linear"),
    ],
)
def test_a_bad_function_is_refused(function, message):
    with pytest.raises(InputError, match=f"^experiment.weighting.*{message}"):
        probe_function(adapted(function))


def test_a_random_function_is_refused():
    rng = np.random.default_rng(0)
    with pytest.raises(InputError, match="the same in every call"):
        probe_function(adapted(lambda maps: teb(maps) * rng.normal(1, 0.01)))
