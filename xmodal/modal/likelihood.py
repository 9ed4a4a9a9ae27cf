"""The score of any primordial shape, and its response and variance, in terms of its coefficients.

A shape is a sum of the *products* of three functions of k in a `ShapeBasis`, with coefficients c.
Its score is c · s, its response cᵀ R c and its variance cᵀ V c. This module computes s, R and V.

Throughout, `arrays` is the result of `modal.primordial.shape_arrays`. Its "amplitudes", of shape
(product, mode), expand each product's bispectrum in the even modes. τ is that of the even modes.
"""

from collections.abc import Sequence

import numpy as np

from xmodal.core.types import Arrays, Floats
from xmodal.modal.layout import Layout
from xmodal.theory.primordial.shape_basis import ShapeBasis
from xmodal.theory.primordial.shapes import shape_function

STANDARD_SHAPES = ("local", "equilateral", "orthogonal")
"""The shapes whose response to a mask is simulated."""


def shape_scores(arrays: Arrays, layout: Layout, beta: Floats) -> Floats:
    """Return the score s = Σ α β / 6 of every product, with shape (..., product).

    `beta` has shape (..., parity, triplet, mode).
    """
    even_beta = layout.unpad(np.asarray(beta))["even"]
    return even_beta @ arrays["amplitudes"].T / 6


def standard_coefficients(arrays: Arrays) -> Floats:
    """Return the coefficients c of the `STANDARD_SHAPES`, with shape (shape, product)."""
    basis = ShapeBasis.from_arrays(arrays)
    shapes = (shape_function(name, {}, basis.power) for name in STANDARD_SHAPES)
    return np.array([basis.expand(shape).coefficients for shape in shapes])


def as_templates(arrays: Arrays, layout: Layout, tau: Floats) -> Arrays:
    """Describe the `STANDARD_SHAPES` as templates of one part, for the Monte Carlo calibration.

    Returns
    -------
    arrays
        "weights", shape (shape, 1, flattened β): what β is multiplied by to give the scores.
        "fisher", shape (shape, 1, shape, 1): the Fisher matrix on the full sky.
        "beta", shape (shape, parity, triplet, mode): ⟨β⟩ on the full sky, at unit amplitude.
    """
    shape_count = len(STANDARD_SHAPES)
    coefficients = standard_coefficients(arrays)
    amplitudes = coefficients @ arrays["amplitudes"]
    zeros_by_parity = layout.unpad(np.zeros((shape_count, *layout.shape)))
    weights = layout.pad(zeros_by_parity | {"even": amplitudes / 6})
    fisher = coefficients @ arrays["fisher"] @ coefficients.T
    return {
        "weights": weights.reshape(shape_count, 1, -1),
        "fisher": fisher[:, None, :, None],
        "beta": layout.pad(zeros_by_parity | {"even": amplitudes @ tau}),
    }


def shape_response(
    arrays: Arrays, layout: Layout, gram: Floats, fraction: Floats, observed: Sequence[Floats]
) -> Floats:
    """Return R: the mean score of each product (rows) per unit amplitude of each (columns).

    Parameters
    ----------
    gram, fraction
        The approximate response of β, with shapes (mode, mode) and (triplet,). ⟨β⟩ is `gram` times
        the mode amplitudes in the sky, each multiplied by the sky `fraction` of its triplet.
    observed
        The simulated ⟨β⟩ of each of the `STANDARD_SHAPES`, shape (parity, triplet, mode), or
        nothing. It replaces the approximation for the part of any shape that those shapes span.
    """
    amplitudes = arrays["amplitudes"]
    padded_fraction = np.broadcast_to(np.reshape(fraction, (-1, 1)), layout.shape)
    fraction_by_mode = layout.unpad(padded_fraction)["even"]
    response = (amplitudes @ gram) @ (amplitudes * fraction_by_mode).T / 6
    if not observed:
        return response

    standard = standard_coefficients(arrays)
    overlaps = standard @ arrays["fisher"]
    # The best fit of each product by the standard shapes, shape (shape, product).
    best_fit = np.linalg.pinv(overlaps @ standard.T, hermitian=True) @ overlaps
    simulated_scores = shape_scores(arrays, layout, np.array(observed)).T
    correction = simulated_scores - response @ standard.T
    return response + correction @ best_fit


def shape_covariance(
    arrays: Arrays, layout: Layout, tau: Floats, pools: Sequence[Arrays]
) -> Floats:
    """Return V, the covariance of the products' scores, with shape (product, product).

    It is estimated from the Monte Carlo samples "beta" of the `pools`, which have zero mean. If
    there are no pools, it follows from `tau`, the τ of the observed sky.
    """
    if not pools:
        return arrays["amplitudes"] @ tau @ arrays["amplitudes"].T / 6
    scores = np.concatenate([shape_scores(arrays, layout, pool["beta"]) for pool in pools])
    return scores.T @ scores / len(scores)
