"""The linear model and the errors, against closed forms and plain random numbers."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from xmodal.modal.errors import ErrorModel, ErrorRule, compare_scatter
from xmodal.modal.fit import Amplitude, LinearModel, Roles

SUFFIXES = ("", "_by_triplet", "_alone", "_marginal")


def random_model(seed, templates=3, parts=2, roles=None):
    """A model whose response is neither symmetric nor equal to its covariance, as under a mask."""
    rng = np.random.default_rng(seed)
    size = templates * parts
    root = rng.normal(size=(size, 3 * size))
    covariance = root @ root.T
    response = covariance + 0.5 * rng.normal(size=(size, size))
    shape = (templates, parts, templates, parts)
    roles = roles or Roles.plain(templates)
    return LinearModel(response.reshape(shape), covariance.reshape(shape), roles)


@given(seed=st.integers(0, 99), free=st.lists(st.integers(0, 2), min_size=1, unique=True))
def test_any_joint_fit_recovers_its_free_amplitudes(seed, free):
    model = random_model(seed)
    truth = np.zeros(3)
    truth[free] = np.random.default_rng(seed).normal(size=len(free))
    estimator = model.fit([Amplitude(template) for template in free])
    np.testing.assert_allclose(estimator.amplitudes(model.mean_scores(truth)), truth[free])


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_no_fit_of_an_orthogonal_template_responds_to_the_other(suffix):
    roles = Roles.plain(3)
    roles.orthogonal_to[0, 2] = True
    scores = random_model(0).mean_scores(np.array([0, 0, 1.0]))
    marginalised = random_model(0, roles=roles).standard_fit(suffix).amplitudes(scores)
    np.testing.assert_allclose(marginalised[0], 0, atol=1e-12)
    if suffix != "_marginal":
        assert abs(random_model(0).standard_fit(suffix).amplitudes(scores)[0]).max() > 0.01


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_subtracting_the_bias_leaves_a_lensed_sky_with_lensing_alone(suffix):
    is_lensing = np.array([False, True, False])
    model = random_model(1, roles=Roles(np.zeros((3, 3), bool), is_lensing, is_lensing))
    lensed = model.mean_scores(np.array([0, 1.0, 0]))
    amplitudes = model.standard_fit(suffix).amplitudes(lensed, lensed)
    np.testing.assert_allclose(amplitudes.T - is_lensing, 0, atol=1e-12)


@pytest.mark.parametrize("rule", ErrorRule)
@pytest.mark.parametrize("scatter", [0.5, 1.02, 3.0])
def test_the_budget_adds_up_to_the_error(rule, scatter):
    model = ErrorModel(rule, linear_term_simulations=12)
    error = model.error(1.0, scatter)
    predicted = 1.25**0.5
    expected = {"predicted": predicted, "larger": max(predicted, scatter), "simulations": scatter}
    assert error == pytest.approx(expected[rule])
    assert np.linalg.norm(model.budget(1.0, error)) == pytest.approx(error)


def share_of_verdicts(draw, count, scale=1.0, trials=4000):
    """The shares of runs with one amplitude in which the scatter is found too large, or small."""
    rng = np.random.default_rng(0)
    tests = [compare_scatter(scale * draw(rng, (count, 1)), np.ones(1)) for _ in range(trials)]
    too_large = np.mean([test.is_too_large for test in tests])
    return too_large, np.mean([test.is_too_small for test in tests])


def gaussian(rng, shape):
    return rng.normal(size=shape)


def product_of_three(rng, shape):
    """An amplitude that rests on a single triangle, with a kurtosis of 27."""
    return rng.normal(size=(3, *shape)).prod(axis=0)


def product_of_two(rng, shape):
    return rng.normal(size=(2, *shape)).prod(axis=0)


@pytest.mark.parametrize("count", [10, 100])
@pytest.mark.parametrize("draw", [gaussian, product_of_two, product_of_three])
def test_a_right_sigma_is_seldom_contradicted_however_heavy_the_tails(draw, count):
    too_large, too_small = share_of_verdicts(draw, count)
    assert too_large < 0.005 and too_small < 0.01


def test_a_wrong_sigma_is_contradicted():
    assert share_of_verdicts(gaussian, 100, scale=1.5, trials=200)[0] > 0.95
    assert share_of_verdicts(product_of_two, 100, scale=3.0, trials=200)[0] > 0.95
    assert share_of_verdicts(gaussian, 100, scale=0.4, trials=200)[1] > 0.95
