"""The fast normal numbers, against numpy and against their distribution."""

import numpy as np
import pytest
from scipy import stats

from xmodal.core.compiled.random_normal import _box_muller, _draw_words, add_normal
from xmodal.core.compiled.ziggurat import standard_normal


def normal(count, dtype=float, seed=0):
    """Return `count` standard normal numbers from `add_normal`."""
    values = np.zeros(count, dtype)
    add_normal(np.random.default_rng(seed), 1.0, np.ones(count), values)
    return values


def test_the_polynomials_follow_the_functions_to_the_ends_of_their_range():
    edges = [0, 1, 2, 2**31 - 1, 2**31, 2**32 - 2**9, 2**32 - 1]
    random_bits = np.random.default_rng(0).integers(2**32, size=(2, 999))
    radii, angles = np.c_[[edges, edges[::-1]], random_bits]
    values = np.empty(2 * len(radii), "f4")
    _box_muller(np.r_[radii, angles].astype(np.uint32), values)
    radius = np.sqrt(-2 * np.log((radii + 0.5).astype("f4").astype(float) / 2**32))
    angle = np.pi * (angles.astype(np.uint32).view(np.int32) / 2**32 + angles % 2)
    np.testing.assert_allclose(
        values, np.r_[radius * np.cos(angle), radius * np.sin(angle)], atol=3e-6
    )


def test_the_bits_are_numpys():
    source = np.random.SFC64(5)
    words = np.empty((3, 333), np.uint64)
    state = source.state["state"]["state"]
    for chunk in words:
        _draw_words(state, chunk)
    np.testing.assert_array_equal(words.ravel(), source.random_raw(words.size))


@pytest.mark.parametrize("bits", [np.random.PCG64, np.random.SFC64])
@pytest.mark.parametrize("shape", [(0,), (1,), (3, 200_001)])  # the last has 150 from the tail
def test_the_ziggurat_draws_numpys_numbers_and_leaves_its_state(bits, shape):
    rng, reference = np.random.Generator(bits(7)), np.random.Generator(bits(7))
    for _ in range(3):  # the first of these draws leaves half of a word for the next
        assert rng.random(dtype=np.float32) == reference.random(dtype=np.float32)
        np.testing.assert_allclose(
            standard_normal(rng, shape), reference.standard_normal(shape), rtol=2e-14
        )


def test_the_numbers_are_normal():
    values = normal(2_000_001)
    assert stats.kstest(values, "norm").pvalue > 1e-3
    assert values.var() == pytest.approx(1, abs=4 * np.sqrt(2 / values.size))
    assert abs(stats.skew(values)) < 4 * np.sqrt(6 / values.size)
    assert abs(stats.kurtosis(values)) < 4 * np.sqrt(24 / values.size)


@pytest.mark.parametrize("power", [1, 2])
def test_no_two_pixels_are_correlated_nor_their_squares(power):
    values = stats.zscore(normal(2**20) ** power)
    correlation = np.fft.irfft(abs(np.fft.rfft(values)) ** 2) / values.size
    assert abs(correlation[1:]).max() < 6 / np.sqrt(values.size)


def test_both_precisions_get_the_same_numbers_and_two_seeds_do_not():
    np.testing.assert_array_equal(normal(20_001, np.float32), normal(20_001))
    assert abs(np.corrcoef(normal(20_001), normal(20_001, seed=1))[0, 1]) < 0.03
