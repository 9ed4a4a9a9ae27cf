"""The score of any primordial shape, with its response and its variance, as forms in its c.

The c are its coefficients in a `ShapeBasis`, and `amplitudes` (product, mode) are those of
`shape_arrays`.
"""

from collections.abc import Sequence

import numpy as np

from xmodal.core.types import Arrays, Floats
from xmodal.modal.layout import Layout
from xmodal.theory.primordial.shape_basis import ShapeBasis
from xmodal.theory.primordial.shapes import shape_function

STANDARD_SHAPES = "local", "equilateral", "orthogonal"
"""Those whose response to a mask is simulated."""


def shape_scores(arrays: Arrays, layout: Layout, beta: Floats) -> Floats:
    """Σ α β / 6 of every product, shape (..., product), from β (..., parity, triplet, mode)."""
    return layout.unpad(np.asarray(beta))["even"] @ arrays["amplitudes"].T / 6


def standard_coefficients(arrays: Arrays) -> Floats:
    """The c of the `STANDARD_SHAPES`, shape (shape, product)."""
    basis = ShapeBasis.from_arrays(arrays)
    return np.array([basis.expand(shape_function(n, {}, basis.power))[0] for n in STANDARD_SHAPES])


def as_templates(arrays: Arrays, layout: Layout, tau: Floats) -> Arrays:
    """The standard shapes' "weights" (shape, 1, β) and "fisher", and their full-sky "beta"."""
    coefficients, zeros = standard_coefficients(arrays), layout.unpad(np.zeros((3, *layout.shape)))
    amplitudes = coefficients @ arrays["amplitudes"]
    return {
        "weights": layout.pad(zeros | {"even": amplitudes / 6}).reshape(len(amplitudes), 1, -1),
        "fisher": (coefficients @ arrays["fisher"] @ coefficients.T)[:, None, :, None],
        "beta": layout.pad(zeros | {"even": amplitudes @ tau}),
    }


def shape_response(
    arrays: Arrays, layout: Layout, gram: Floats, fraction: Floats, observed: Sequence[Floats]
) -> Floats:
    """The mean score of each product (rows) per unit amplitude of each in the sky (columns).

    ⟨β⟩ is `gram` times the amplitudes, each times its triplet's `fraction`. Where the standard
    shapes' is `observed` in simulations, that holds for the part of a shape that they span.
    """
    amplitudes = arrays["amplitudes"]
    by_mode = layout.unpad(np.broadcast_to(np.reshape(fraction, (-1, 1)), layout.shape))["even"]
    response = (amplitudes @ gram) @ (amplitudes * by_mode).T / 6
    if not observed:
        return response
    standard = standard_coefficients(arrays)
    overlaps = standard @ arrays["fisher"]
    shares = np.linalg.pinv(overlaps @ standard.T, hermitian=True) @ overlaps
    excess = shape_scores(arrays, layout, np.array(observed)).T - response @ standard.T
    return response + excess @ shares


def shape_covariance(
    arrays: Arrays, layout: Layout, tau: Floats, pools: Sequence[Arrays]
) -> Floats:
    """That of the products' scores, from the samples of any `pools` or else the observed τ."""
    if not pools:
        return arrays["amplitudes"] @ tau @ arrays["amplitudes"].T / 6
    scores = np.concatenate([shape_scores(arrays, layout, own["beta"]) for own in pools])
    return scores.T @ scores / len(scores)
