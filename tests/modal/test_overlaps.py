from dataclasses import dataclass
from functools import reduce
from operator import add

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests import literal, toy
from xmodal.core.modes import Modes, all_triplets
from xmodal.modal.overlaps import overlaps_by_blocks, overlaps_by_quadrature
from xmodal.theory.template import SeparableTemplate


@pytest.mark.parametrize("sizes", [(4,), (3, 2), (2, 3, 2)])
def test_overlaps_and_norms_are_the_literal_sums(sizes):
    cov = toy.covariance(len(sizes))
    basis, template = toy.basis(cov, sizes), toy.template(cov)
    found = overlaps_by_blocks(template, basis, cov.inverse)
    for index, parity in enumerate(("even", "odd")):
        modes = Modes(parity, sizes, tuple(all_triplets(len(sizes))))
        dense = literal.mode_bispectra(parity, modes.legs, modes.leg_field, basis.filters)
        parts = toy.parts(toy.dense(template, cov, parity))
        expected = toy.inner(parts, dense, toy.inverse(cov))
        np.testing.assert_allclose(found.with_modes(modes), expected, atol=1e-12 * expected.max())
        norms = toy.inner(parts, parts, toy.inverse(cov))
        np.testing.assert_allclose(found.norms[index], norms, atol=1e-12 * norms.max())


def test_quadrature_agrees_with_the_sum_over_triangles():
    cov = toy.covariance(3, ((2, 90), (11, 120), (5, 70)))
    basis, template = toy.basis(cov, (3, 4, 2)), toy.template(cov, ["even"])
    summed = overlaps_by_blocks(template, basis, cov.inverse).tensors
    integrated = overlaps_by_quadrature(template.factors(), basis, cov.inverse).tensors
    assert summed.keys() == integrated.keys()
    for key, tensor in summed.items():
        np.testing.assert_allclose(integrated[key], tensor, atol=1e-11 * np.abs(tensor).max())


@dataclass(frozen=True)
class Tiled(SeparableTemplate):
    shape: tuple = ()

    def tile_shape(self, lmax):
        return self.shape


@given(st.tuples(*[st.integers(2, 14)] * 3), st.integers(1, 5))
def test_tiles_and_shares_do_not_matter(shape, shares):
    cov = toy.covariance(2, ((3, 13), (5, 11)))
    basis, template = toy.basis(cov, (2, 2)), toy.template(cov)
    whole = overlaps_by_blocks(template, basis, cov.inverse)
    tiled = Tiled(template.parts, shape=shape)
    pieces = [
        overlaps_by_blocks(tiled, basis, cov.inverse, share=(i, shares)) for i in range(shares)
    ]
    total = reduce(add, pieces)
    np.testing.assert_allclose(total.norms, whole.norms, atol=1e-12 * whole.norms.max())
    for key, tensor in whole.tensors.items():
        np.testing.assert_allclose(total.tensors[key], tensor, atol=1e-11 * np.abs(tensor).max())
