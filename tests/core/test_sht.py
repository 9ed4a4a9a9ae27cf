"""The transforms of whole maps, against literal sums and against ducc0."""

from concurrent.futures import ThreadPoolExecutor

import ducc0
import healpy as hp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import sph_harm_y

from xmodal.core.alm import alm_indices, white_alm
from xmodal.core.compiled.simd import aligned_zeros
from xmodal.core.grids.grid import healpix, ring_grid
from xmodal.core.sht.nodes import choose_nodes
from xmodal.core.sht.transform import HarmonicTransform
from xmodal.core.types import DTYPES

ROUNDING = {"single": 3e-6, "double": 3e-12}


def by_ducc(function, grid, lmax, is_polarised, keyword, rows, **options):
    """Apply a ducc0 transform, whose input has the name `keyword`, to each spin among `rows`."""
    options |= {"theta": grid.theta, "phi0": grid.phi0, "lmax": lmax}
    options |= {"nphi": grid.size.astype(np.uint64), "ringstart": grid.start.astype(np.uint64)}
    results = []
    if is_polarised:
        results.append(function(spin=2, **{keyword: rows[:2]}, **options))
        rows = rows[2:]
    results += [function(spin=0, **{keyword: row[None]}, **options) for row in rows]
    return np.vstack(results)


def assert_like_ducc(grid, lmax, is_polarised, count, precision, rings=None):
    """Check the synthesis and the quadrature of `count` random rows against ducc0."""
    rng = np.random.default_rng(lmax)
    transform = HarmonicTransform(grid, lmax, is_polarised, precision, rings=rings)
    kept = 1 if rings is None else np.repeat(rings, grid.size)
    alm = white_alm(rng, count, lmax)
    maps = rng.normal(size=(count, grid.pixels))
    arguments = grid, lmax, is_polarised
    expected = kept * by_ducc(ducc0.sht.synthesis, *arguments, "alm", alm)
    assert (transform.synthesis(alm) - expected).std() <= ROUNDING[precision] * expected.std()
    adjoint = ducc0.sht.adjoint_synthesis
    expected = by_ducc(adjoint, *arguments, "map", kept * maps, ringfactor=grid.area)
    assert (transform.quadrature(maps) - expected).std() <= ROUNDING[precision] * expected.std()


def test_synthesis_is_the_literal_sum():
    nside = 32
    lmax = 9
    ell, m = alm_indices(lmax)
    alm = white_alm(np.random.default_rng(0), 1, lmax)
    theta, phi = hp.pix2ang(nside, np.arange(12 * nside**2))
    terms = np.where(m, 2, 1) * alm * sph_harm_y(ell, m, theta[:, None], phi[:, None])
    values = HarmonicTransform(healpix(nside), lmax).synthesis(alm)[0]
    np.testing.assert_allclose(
        values, terms.sum(axis=1).real, rtol=0, atol=ROUNDING["double"] * values.std()
    )


@pytest.mark.parametrize("precision", ROUNDING)
@pytest.mark.parametrize(
    ("nside", "lmax", "is_polarised", "count"),
    [(1, 2, True, 2), (21, 62, True, 3), (64, 191, True, 7), (64, 3, False, 1), (544, 40, True, 3)],
)
def test_healpix(nside, lmax, is_polarised, count, precision):
    assert_like_ducc(healpix(nside), lmax, is_polarised, count, precision)


@pytest.mark.parametrize("precision", ROUNDING)
@pytest.mark.parametrize("north", [(0, 90), (0, 50), (30, 60), (55, 90)])
def test_rings_that_are_interpolated_from_nodes(north, precision):
    """The rings may or may not reach the pole and the equator, where the nodes are reflected."""
    lmax = 400
    rng = np.random.default_rng(0)
    theta = np.sort(np.radians(rng.uniform(*north, 1000)))
    assert choose_nodes(theta, lmax, DTYPES[precision]) is not None
    theta = np.r_[theta, np.pi - theta[::-2]]
    grid = ring_grid(theta, np.full(len(theta), 70), theta, np.sin(theta))
    assert_like_ducc(grid, lmax, True, 4, precision, rng.random(len(theta)) < 0.9)


@pytest.mark.parametrize("precision", ROUNDING)
def test_interpolation_holds_at_the_band_limit(precision):
    """Interpolation is hardest at ℓ = lmax, and a white spectrum would dilute its error."""
    ell = alm_indices(300)[0]
    grid = healpix(384)
    alm = white_alm(np.random.default_rng(0), 3, 300) * (ell == 300)
    expected = by_ducc(ducc0.sht.synthesis, grid, 300, True, "alm", alm)
    maps = HarmonicTransform(grid, 300, True, precision).synthesis(alm)
    assert (maps - expected).std() <= ROUNDING[precision] * expected.std()


@pytest.mark.parametrize("precision", ROUNDING)
def test_harmonics_that_start_below_the_smallest_number(precision):
    """sinᵐθ is 1e-470 at the worst, and the rings are so sparse that each block has few."""
    theta = np.linspace(0.2, 1.5, 9)
    grid = ring_grid(theta, np.full(9, 6250), theta, np.ones(9))
    assert_like_ducc(grid, 3000, True, 2, precision)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 2**32), st.integers(2, 90), st.integers(2, 4), st.booleans())
def test_any_rings(seed, lmax, count, is_polarised):
    """Some rings have a mirror image, some alias, some are on a pole, and some are not wanted."""
    rng = np.random.default_rng(seed)
    north = np.r_[0, rng.uniform(0, np.pi / 2, rng.integers(1, 80))]
    is_mirrored = rng.random(len(north)) < 0.7
    theta = np.r_[north, np.pi - north[is_mirrored], np.pi / 2, rng.uniform(1.6, 3, 3)]
    choices = rng.integers(1, 200, 3) if seed % 2 else [rng.choice([75, 128, 131])]

    def on_all_rings(northern):
        return np.r_[northern, northern[is_mirrored], [northern[0]] * 4]

    size = on_all_rings(rng.choice(choices, len(north)))
    phi0 = on_all_rings(rng.uniform(-4, 4, len(north)))
    order = np.argsort(theta)
    grid = ring_grid(theta[order], size[order], phi0[order], 1 / size[order])
    assert_like_ducc(grid, lmax, is_polarised, count, "double", rng.random(len(theta)) < 0.9)


@pytest.mark.parametrize(("nside", "lmax"), [(64, 100), (256, 250)])
def test_threads_change_no_digit(nside, lmax):
    alm = white_alm(np.random.default_rng(0), 3, lmax)
    one, three = (HarmonicTransform(healpix(nside), lmax, True, threads=count) for count in (1, 3))
    maps = one.synthesis(alm)
    np.testing.assert_array_equal(maps, three.synthesis(alm))
    np.testing.assert_array_equal(one.analysis(maps), three.analysis(maps))


def test_tasks_in_several_threads_can_share_a_transform():
    """Those of the Wiener filter's preconditioner are shared by all tasks of a worker."""
    transform = HarmonicTransform(healpix(128), 100, True)
    all_alm = [white_alm(np.random.default_rng(seed), 3, 100) for seed in range(60)]

    def round_trip(alm):
        return transform.quadrature(transform.synthesis(alm))

    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(round_trip, all_alm))
    np.testing.assert_array_equal(together, [round_trip(alm) for alm in all_alm])


@pytest.mark.parametrize("count", [1, 3, 5])
def test_memory_that_was_not_cleared_is_never_read(count, monkeypatch):
    allocations = []

    def full_of_nan(shape, dtype):
        allocations.append(aligned_zeros(shape, dtype))
        allocations[-1].fill(np.nan)
        return allocations[-1]

    monkeypatch.setattr("xmodal.core.sht.belt.aligned_empty", full_of_nan)
    assert_like_ducc(healpix(384), 300, count > 1, count, "single")
    assert allocations


@pytest.mark.parametrize("precision", ROUNDING)
def test_analysis_without_a_full_iteration_is_good_to_a_few_millionths(precision):
    alm = white_alm(np.random.default_rng(0), 3, 300) * (alm_indices(300)[0] >= 2)
    maps = hp.alm2map(alm[[2, 0, 1]], 384)[[1, 2, 0]]
    recovered = HarmonicTransform(healpix(384), 300, True, precision).analysis(maps)
    assert (recovered - alm).std() < 5e-6


def test_arrays_of_the_wrong_size_are_refused():
    transform = HarmonicTransform(healpix(32), 10, True)
    for call, shape in [("synthesis", (2, 55)), ("synthesis", (1, 66)), ("quadrature", (2, 12))]:
        with pytest.raises(ValueError, match="2 or more rows of"):
            getattr(transform, call)(np.zeros(shape))
