import ducc0
import numpy as np
import pytest

from xmodal.core.alm import alm_indices, white_alm
from xmodal.core.compiled.fft import fourier_plan
from xmodal.core.compiled.simd import count_lanes
from xmodal.core.cubic.filter_sums import stack_filters
from xmodal.core.cubic.filtered_maps import Transform
from xmodal.core.cubic.products import ROW_KINDS, cubic_products
from xmodal.core.grids.gauss_legendre import ring_groups
from xmodal.core.modes import Modes, all_triplets


def ducc_rows(alm, lmax, spin, rings):
    """Return ducc0's real and imaginary parts of M_s, shape (part, point, hemisphere, ring)."""
    north = np.arctan2(rings.sin, rings.cos)
    theta = np.concatenate([north, np.pi - north])
    maps = ducc0.sht.synthesis(
        alm=alm[None],
        lmax=lmax,
        spin=spin,
        mode="GRAD_ONLY" if spin else "STANDARD",
        theta=theta,
        nphi=np.full(len(theta), rings.length, np.uint64),
        phi0=np.zeros(len(theta)),
        ringstart=rings.length * np.arange(len(theta), dtype=np.uint64),
    )
    return (-1 if spin else 1) * maps.reshape(-1, 2, len(north), rings.length).transpose(0, 3, 1, 2)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-10), (np.float32, 2e-5)])
@pytest.mark.parametrize(
    ("lmax", "parity"),
    [
        (300, "odd"),
        (2400, "even"),  # sinᵐθ underflows from about 1900 on
        pytest.param(6000, "odd", marks=pytest.mark.kernels),
    ],
)
def test_rows_are_the_maps_of_ducc(lmax, parity, dtype, tolerance):
    fields = 3 if parity == "odd" else 1
    products = cubic_products(Modes(parity, (1,) * fields, tuple(all_triplets(fields))))
    alm = white_alm(np.random.default_rng(0), 1, lmax)[0] * (alm_indices(lmax)[0] > 1)
    filters = np.full((fields, lmax + 1), 1 / lmax)
    transform = Transform(stack_filters(filters, products, fields, dtype), products, 1)
    groups = ring_groups(lmax)
    next(transform.load_skies(np.broadcast_to(alm, (1, fields, len(alm))), groups[0]))
    for group in (groups[0], groups[3 * len(groups) // 4], groups[-2], groups[-1]):
        rings = group.split(count_lanes(dtype))[0]
        transform.sum_multipoles(rings)
        maps = transform.make_maps(0)
        maps = maps.reshape(len(maps), -1, 2, maps.shape[-1])
        maps = maps[:, fourier_plan(rings.length, dtype).position]
        # Rounding cos θ moves a ring by ε / sin θ, where its area is smaller in proportion.
        for kind, row in dict(zip(products.kind, maps, strict=True)).items():
            spin, part = ROW_KINDS[kind]
            error = row - ducc_rows(alm, lmax, spin, rings)[part] / lmax
            assert abs(error * (rings.sin if dtype is np.float64 else 1)).max() < tolerance


@pytest.mark.parametrize("lmax", [2, 21, 22, 500, 6000])
def test_rings_integrate_the_highest_polynomial(lmax):
    degree = 2 * (3 * lmax // 2)
    total = sum(2 * rings.length * rings.area @ rings.cos**degree for rings in ring_groups(lmax))
    assert total == pytest.approx(4 * np.pi / (degree + 1), rel=1e-11)


@pytest.mark.parametrize(("lmax", "pixels"), [(500, 51904), (1000, 197856), (2000, 764512)])
def test_grid_under_stored_pair_sums_is_unchanged(lmax, pixels):
    """If this has to change, so does PAIR_LAYOUT."""
    assert sum(2 * rings.length for rings in ring_groups(lmax)) == pixels
