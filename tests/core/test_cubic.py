import itertools
import tracemalloc

import ducc0
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests import literal
from tests.plain_cubic import plain_cubic_form
from xmodal.core.alm import alm_indices, mix_fields, white_alm
from xmodal.core.cubic import pairs
from xmodal.core.cubic.form import best_batch, cubic_form, trilinear_form, working_memory
from xmodal.core.cubic.gradient import bilinear_gradients, cubic_gradient
from xmodal.core.cubic.linear_term import linear_form, pair_alm, pair_phases
from xmodal.core.cubic.pairs import PairBlock, plan_pairs
from xmodal.core.cubic.products import cubic_products, linear_products
from xmodal.core.cubic.triples import RingShare, triple_forms
from xmodal.core.modes import Modes, all_triplets
from xmodal.errors import InputError

LMAX = 6
BASES = [
    ((3,), None),
    ((2, 3), None),
    ((2, 1, 2), None),
    ((2, 0, 3), None),
    ((2, 2, 2), ((0, 0, 2),)),
    ((2, 2, 2), ((0, 1, 2),)),
]
precisions = pytest.mark.parametrize(
    ("precision", "tolerance"), [("double", 1e-11), ("single", 1e-5)]
)
both_parities = pytest.mark.parametrize("parity", ["even", "odd"])
all_bases = pytest.mark.parametrize(("sizes", "triplets"), BASES)


def draw(parity, sizes, triplets=None, *, lmax=LMAX, batch=2):
    """Return random skies, random filters, and the modes."""
    rng = np.random.default_rng(0)
    modes = Modes(parity, sizes, triplets or tuple(all_triplets(len(sizes))))
    filters = rng.standard_normal((sum(sizes), lmax + 1))
    filters[:, :2] = 0
    return np.array([white_alm(rng, len(sizes), lmax) for _ in range(batch)]), filters, modes


def literal_form(first, second, third, filters, modes):
    """Return β with one sky on each leg, by the explicit sum over ℓ and m."""
    observed = literal.observed_bispectrum(LMAX, first, second, third)
    observed = observed.real if modes.parity == "even" else observed.imag
    beta = []
    for legs in modes.legs:
        fields = tuple(modes.leg_field[legs])
        weight = literal.mode_weight(LMAX, modes.parity, fields)
        beta.append(np.einsum("ijk,i,j,k", weight * observed[fields], *filters[legs]))
    return np.array(beta)


def literal_pairings(twice, once, filters, modes):
    """Sum `literal_form` over the three legs that the sky `once` can take."""
    orders = [(once, twice, twice), (twice, once, twice), (twice, twice, once)]
    return sum(literal_form(*order, filters, modes) for order in orders)


def plain_change(sky, step, filters, modes):
    """Return the part of β(sky + step) that is linear in step, which is exact for a cubic."""
    ahead, behind, cube = (
        plain_cubic_form(x, filters, modes) for x in (sky + step, sky - step, step)
    )
    return (ahead - behind) / 2 - cube


def dot(first, second, lmax):
    """Return Σ Re(first* second) over both signs of m."""
    return np.sum(np.where(alm_indices(lmax)[1] > 0, 2, 1) * (first.conj() * second).real)


def pair_blocks(sims, filters, modes, *, weights=None, precision="double"):
    """Yield each block with its pair sums. Each of `sims` is a share, summed separately."""
    plan = plan_pairs(filters.shape[1] - 1, modes)
    phases = []
    for share in sims:
        by_band = pair_phases(
            share, filters, modes, plan.bands, weights=weights, precision=precision
        )
        phases += zip(plan.bands, (result.phases for result in by_band), strict=False)
    for block in plan.blocks:
        bands = [band for band, by_block in phases if block in by_block]
        parts = [by_block[block] for _, by_block in phases if block in by_block]
        yield block, pair_alm(bands, parts, plan.lmax, modes, block, precision=precision)


def linear_term(sims, alm, filters, modes, precision="double", weights=None):
    """Return the linear term of the skies `alm`, summed over all blocks and simulations."""
    total = np.zeros((len(alm), len(modes)))
    for block, pair_sums in pair_blocks(sims, filters, modes, weights=weights, precision=precision):
        total += linear_form(pair_sums, alm, filters, modes, block, weights=weights)
    return total


def assert_close(actual, expected, tolerance=1e-12):
    assert np.abs(expected).max() > 0
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance * np.abs(expected).max())


@both_parities
@all_bases
def test_beta_is_the_literal_sum(parity, sizes, triplets):
    alm, filters, modes = draw(parity, sizes, triplets)
    expected = [literal_form(sky, sky, sky, filters, modes) for sky in alm]
    assert_close(cubic_form(alm, filters, modes), expected)
    assert_close(plain_cubic_form(alm[0], filters, modes), expected[0])


@both_parities
@all_bases
def test_gradient_gives_the_literal_first_order_change(parity, sizes, triplets):
    alm, filters, modes = draw(parity, sizes, triplets)
    amplitudes = np.random.default_rng(1).standard_normal(len(modes))
    gradient = cubic_gradient(alm, filters, modes, amplitudes)
    for slope, sky, step in zip(gradient, alm, alm[::-1], strict=True):
        expected = amplitudes @ literal_pairings(sky, step, filters, modes)
        assert_close(dot(slope, step, LMAX), expected, 1e-11)
    assert not gradient[..., : LMAX + 1].imag.any()


@both_parities
@all_bases
def test_the_trilinear_form_is_the_literal_sum(parity, sizes, triplets):
    alm, filters, modes = draw(parity, sizes, triplets, batch=4)
    expected = []
    for third in alm[2:]:
        orders = itertools.permutations([*alm[:2], third])
        expected.append(sum(literal_form(*order, filters, modes) for order in orders) / 6)
    assert_close(trilinear_form(alm, filters, modes), expected)


@both_parities
@precisions
def test_the_trilinear_form_of_one_sky_is_beta_at_any_scale(parity, precision, tolerance):
    (sky,), filters, modes = draw(parity, (2, 1), lmax=75, batch=1)
    actual = trilinear_form([sky, 10 * sky, 1e-6 * sky], filters, modes, precision=precision)
    assert_close(1e5 * actual[0], plain_cubic_form(sky, filters, modes), tolerance)


@both_parities
@all_bases
@pytest.mark.parametrize("rows", [1, 3])
def test_bilinear_gradients_give_the_literal_trilinear_form(parity, sizes, triplets, rows):
    alm, filters, modes = draw(parity, sizes, triplets, batch=3)
    amplitudes = np.random.default_rng(1).standard_normal((rows, len(modes)))
    literal_sum = sum(literal_form(*order, filters, modes) for order in itertools.permutations(alm))
    gradients = bilinear_gradients(alm[:2], filters, modes, amplitudes)
    changes = [dot(gradient, alm[2], LMAX) for gradient in gradients]
    assert_close(changes, amplitudes @ literal_sum / 2, 1e-11)


@both_parities
@precisions
def test_bilinear_gradients_of_a_sky_with_itself_are_its_gradients(parity, precision, tolerance):
    alm, filters, modes = draw(parity, (2, 1), lmax=75, batch=1)
    amplitudes = np.random.default_rng(1).standard_normal((4, len(modes)))
    actual = bilinear_gradients(alm[[0, 0]], filters, modes, amplitudes, precision=precision)
    assert_close(actual, [cubic_gradient(alm, filters, modes, a)[0] for a in amplitudes], tolerance)


@both_parities
@all_bases
def test_linear_term_is_the_literal_sum(parity, sizes, triplets):
    alm, filters, modes = draw(parity, sizes, triplets, batch=4)
    expected = sum(literal_pairings(sim, alm[3], filters, modes) for sim in alm[:3])
    assert_close(linear_term([alm[:2], alm[2:3]], alm[3:], filters, modes)[0], expected)


@both_parities
@precisions
@pytest.mark.parametrize("lmax", [4, 21, 22, 75, 180])
def test_all_forms_agree_with_whole_maps(parity, precision, tolerance, lmax):
    alm, filters, modes = draw(parity, (2, 1, 1), lmax=lmax)
    amplitudes = np.random.default_rng(1).standard_normal(len(modes))
    beta = cubic_form(alm[:1], filters, modes, precision=precision)[0]
    assert_close(beta, plain_cubic_form(alm[0], filters, modes), tolerance)
    change = plain_change(*alm, filters, modes)
    assert_close(linear_term([alm[:1]], alm[1:], filters, modes, precision)[0], change, tolerance)
    gradient = cubic_gradient(alm[:1], filters, modes, amplitudes, precision=precision)
    error = dot(gradient[0], alm[1], lmax) - amplitudes @ change
    assert abs(error) < tolerance * np.linalg.norm(amplitudes * change)


@both_parities
def test_more_functions_than_registers(parity):
    alm, filters, modes = draw(parity, (17, 2), lmax=12)
    amplitudes = np.random.default_rng(1).standard_normal(len(modes))
    assert_close(cubic_form(alm, filters, modes)[0], plain_cubic_form(alm[0], filters, modes))
    gradient = cubic_gradient(alm, filters, modes, amplitudes)
    assert_close(dot(gradient[0], alm[1], 12), amplitudes @ plain_change(*alm, filters, modes))


@both_parities
@precisions
def test_scales_of_fields_filters_and_amplitudes_do_not_matter(parity, precision, tolerance):
    alm, filters, modes = draw(parity, (2, 2), lmax=30, batch=1)
    filters[2:, :9] = filters[2:, 22:] = 0
    ones = np.ones(len(modes))
    gradient = cubic_gradient(alm, filters, modes, ones)
    beta = plain_cubic_form(alm[0], filters, modes)
    scale = np.array([[1e-60], [1e45]]) * np.arange(1.0, 32) ** 30
    filters = filters / scale[modes.leg_field]
    by_alm = scale[:, alm_indices(30)[0]]
    assert_close(cubic_form(alm * by_alm, filters, modes, precision=precision)[0], beta, tolerance)
    scaled = cubic_gradient(alm * by_alm, filters, modes, 1e-50 * ones, precision=precision)
    assert_close(1e50 * by_alm * scaled, gradient, tolerance)


@given(
    parity=st.sampled_from(["even", "odd"]),
    lmax=st.integers(4, 60),
    batch=st.integers(1, 9),
    threads=st.integers(2, 7),
)
def test_batch_and_threads_change_nothing(parity, lmax, batch, threads):
    alm, filters, modes = draw(parity, (2, 1), lmax=lmax, batch=batch)
    ones = np.ones(len(modes))
    beta = [cubic_form(sky[None], filters, modes)[0] for sky in alm]
    np.testing.assert_array_equal(cubic_form(alm, filters, modes), beta)
    assert_close(cubic_form(alm, filters, modes, threads=threads), beta)
    gradient = [cubic_gradient(sky[None], filters, modes, ones)[0] for sky in alm]
    assert_close(cubic_gradient(alm, filters, modes, ones, threads=threads), gradient)


@given(
    parity=st.sampled_from(["even", "odd"]),
    lmax=st.integers(4, 120),
    angles=st.tuples(*[st.floats(0.1, 3)] * 3),
)
def test_rotation_keeps_beta_and_inversion_gives_its_parity(parity, lmax, angles):
    alm, filters, modes = draw(parity, (1, 2, 1), lmax=lmax, batch=1)
    turned = np.array([[ducc0.sht.rotate_alm(field, lmax, *angles) for field in alm[0]]])
    inverted = turned * (-1.0) ** alm_indices(lmax)[0]
    sign = 1 if parity == "even" else -1
    assert_close(
        sign * cubic_form(inverted, filters, modes), cubic_form(alm, filters, modes), 1e-11
    )


@both_parities
@precisions
@pytest.mark.parametrize(("band", "block"), [(1, 1), (30_000, 10_000), (10**7, 10**7)])
def test_blocks_add_up_to_three_times_beta(monkeypatch, parity, precision, tolerance, band, block):
    monkeypatch.setattr(pairs, "_BAND_SIZE", band)
    monkeypatch.setattr(pairs, "_BLOCK_SIZE", block)
    monkeypatch.setattr("xmodal.core.cubic.linear_term._COLLECTED_SIZE", 6000)
    alm, filters, modes = draw(parity, (2, 2), lmax=70, batch=1)
    plan = plan_pairs(70, modes)
    assert all(plan.band_size(piece) <= band or band == 1 for piece in plan.bands)
    assert all(plan.phases_size(piece) <= block or block == 1 for piece in plan.blocks)
    total = linear_term([alm.repeat(5, axis=0), alm], alm, filters, modes, precision)
    assert_close(total / 6, 3 * cubic_form(alm, filters, modes), tolerance)


@both_parities
@all_bases
def test_the_cubic_terms_of_all_bands_add_up_to_the_literal_sum(parity, sizes, triplets):
    alm, filters, modes = draw(parity, sizes, triplets, batch=5)
    results = pair_phases(alm, filters, modes, plan_pairs(LMAX, modes).bands)
    total = sum(result.cubic for result in results if result.cubic is not None)
    assert_close(total, [literal_form(sky, sky, sky, filters, modes) for sky in alm])


@both_parities
@all_bases
def test_panels_contain_every_product_once(parity, sizes, triplets):
    modes = draw(parity, sizes, triplets)[2]
    panels = plan_pairs(LMAX, modes).panels
    products = linear_products(modes)
    listed_pairs = np.concatenate([panel.pairs for panel in panels])
    assert sorted(listed_pairs) == list(range(products.shape[0]))
    assert sum(panel.matrix.nnz for panel in panels) == products.matrix.nnz


@both_parities
@precisions
@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
def test_weights_act_as_if_applied_first(parity, precision, tolerance, dtype):
    alm, filters, modes = draw(parity, (2, 1, 1), lmax=25)
    alm = alm.astype(dtype)
    weights = 1e45 * np.random.default_rng(1).standard_normal((26, 3, 3))
    mixed = mix_fields(weights, alm.astype(complex))
    filters = 1e-45 * filters
    beta = cubic_form(alm, filters, modes, weights=weights, precision=precision)
    assert_close(beta, cubic_form(mixed, filters, modes), tolerance)
    term = linear_term([alm[:1]], alm[1:], filters, modes, precision, weights)
    assert_close(term[0], plain_change(*mixed, filters, modes), tolerance)


def test_stored_pair_sums_keep_their_layout():
    """If this has to change, so does PAIR_LAYOUT."""
    assert pairs.PAIR_LAYOUT == 2
    planck = plan_pairs(2000, Modes("even", (9, 9), tuple(all_triplets(2))))
    assert [len(panel.pairs) for panel in planck.panels] == [86, 85]
    assert planck.block_edges[:3] == [0, 96, 193] and sum(planck.order_counts) == 127221
    alm, filters, modes = draw("even", (2,), lmax=19, batch=1)
    (ell, m) = alm_indices(19)
    grid = {"spin": 0, "lmax": 19, "geometry": "GL"}
    first, second = (
        ducc0.sht.synthesis_2d(alm=alm[0] * leg[ell], ntheta=40, nphi=80, **grid) for leg in filters
    )
    products = [first * first, first * second, second * second]
    expected = np.array([ducc0.sht.analysis_2d(map=product, **grid)[0] for product in products])
    ((block, actual),) = pair_blocks([alm], filters, modes)
    assert block == PairBlock(0, 0, 20)
    assert_close(actual[:, 0] + 1j * actual[:, 1], expected.T[np.lexsort((m, ell))])


@both_parities
def test_every_three_skies_of_a_pool_give_the_literal_sum(parity):
    alm, filters, modes = draw(parity, (2, 1), batch=4)
    expected = [
        sum(literal_form(*order, filters, modes) for order in itertools.permutations(triple)) / 6
        for triple in itertools.combinations(alm, 3)
    ]
    assert_close(triple_forms(alm, filters, modes), expected)


@both_parities
@pytest.mark.parametrize("step", [1, 3, 9])
def test_the_shares_of_the_rings_add_up_to_the_exact_form(parity, step):
    (sky,), filters, modes = draw(parity, (2, 1), lmax=140, batch=1)
    pool = [sky, 2 * sky, -3 * sky]
    shares = [triple_forms(pool, filters, modes, share=RingShare(k, step)) for k in range(step)]
    assert_close(np.sum(shares, axis=0)[0] / -6, plain_cubic_form(sky, filters, modes), 1e-10)


def test_only_the_needed_maps_are_made():
    products = cubic_products(Modes("odd", (3, 4, 2), ((0, 0, 2),)))
    expected = [(kind, leg) for kind in (1, 2) for leg in (0, 1, 2)]
    expected += [(kind, leg) for kind in (3, 4) for leg in (7, 8)]
    assert list(zip(products.kind, products.leg, strict=True)) == expected


@both_parities
def test_no_modes_no_skies_and_no_filters(parity):
    alm, filters, modes = draw(parity, (2, 0), ((0, 0, 1),))
    assert cubic_form(alm, filters, modes).shape == (2, 0)
    assert linear_term([alm], alm, filters, modes).shape == (2, 0)
    assert not cubic_gradient(alm, filters, modes, np.zeros(0)).any()
    alm, filters, modes = draw(parity, (2, 1))
    assert cubic_form(alm[:0], filters, modes).shape == (0, len(modes))
    assert not cubic_form(alm, 0 * filters, modes).any()


def test_any_memory_layout_is_read_alike_and_left_alone():
    alm, filters, modes = draw("even", (2, 1))
    strided = np.asfortranarray(alm.astype(np.complex64))
    plain = np.ascontiguousarray(strided, complex)
    plain.flags.writeable = False
    assert_close(
        cubic_form(strided, np.asfortranarray(filters), modes), cubic_form(plain, filters, modes)
    )


def test_arrays_that_do_not_fit_are_refused():
    alm, filters, modes = draw("even", (2, 1))
    for bad in [
        (alm[0], filters),
        (alm[:, :1], filters),
        (alm, filters[:2]),
        (alm, filters[:, 1:]),
    ]:
        with pytest.raises(InputError, match="do not fit"):
            cubic_form(*bad, modes)
    with pytest.raises(InputError, match="do not fit"):
        list(pair_blocks([alm[:, :1]], filters, modes))
    ((block, pair_sums),) = pair_blocks([alm], filters, modes)
    with pytest.raises(InputError, match="do not belong"):
        linear_form(pair_sums[1:], alm, filters, modes, block)


@both_parities
@pytest.mark.parametrize(("lmax", "batch", "threads"), [(30, 1, 1), (200, 5, 1), (200, 2, 2)])
def test_memory_estimate_is_safe_and_close(parity, lmax, batch, threads):
    alm, filters, modes = draw(parity, (4, 3), lmax=lmax, batch=batch)
    ones = np.ones(len(modes))
    cubic_gradient(*draw(parity, (4, 3)), ones)  # compiling is not counted
    tracemalloc.start()
    cubic_gradient(alm, filters, modes, ones, threads=threads)
    peak = tracemalloc.get_traced_memory()[1] + alm.nbytes
    tracemalloc.stop()
    assert peak <= working_memory(lmax, modes, batch, "double", threads=threads) < 3 * peak + 2e6


@both_parities
@pytest.mark.parametrize("lmax", [100, 1000, 2000, 3000, 4000])
def test_best_batch_fits_in_memory(parity, lmax):
    modes = Modes(parity, (14, 14), tuple(all_triplets(2)))
    assert best_batch(lmax) in (1, 2, 4, 8, 16)
    assert working_memory(lmax, modes, best_batch(lmax), "double") < 2.5e9


@pytest.mark.kernels
@both_parities
def test_steep_spectra_at_high_lmax(parity):
    alm, _, modes = draw(parity, (3,), lmax=1200, batch=1)
    ell = np.maximum(np.arange(1201), 1.0)
    filters = np.array([ell**-1.5, np.cos(ell / 90) / 1e3, ell / 1e6]) * (ell > 1)
    expected = plain_cubic_form(alm[0], filters, modes)
    assert_close(cubic_form(alm, filters, modes)[0], expected, 1e-11)
    assert_close(cubic_form(alm, filters, modes, precision="single")[0], expected, 1e-5)
