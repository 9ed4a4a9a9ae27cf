from dataclasses import dataclass, replace
from functools import reduce
from operator import add

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests import literal, toy
from xmodal.core.modes import Modes, all_triplets, sectors_of
from xmodal.engine.tasks import call, itself
from xmodal.modal.overlap_sums import (
    Share,
    drop_inaccurate_norms,
    overlaps_by_blocks,
    overlaps_by_quadrature,
    parities_without_norms,
    quadrature_share,
    suits_quadrature,
)
from xmodal.modal.overlaps import Overlaps
from xmodal.stages.bispectra import LazyTemplate
from xmodal.stages.overlaps import overlap_tasks
from xmodal.theory.secondary.lensing import lensing_from_spectra
from xmodal.theory.template import Factors, SeparableTemplate
from xmodal.theory.user.functions import SelectedTemplate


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


def by_nodes(template, basis, diagonal=False, shares=3):
    pieces = [
        quadrature_share(template, basis, Share(i, shares), diagonal=diagonal)
        for i in range(shares)
    ]
    return drop_inaccurate_norms(template, basis, reduce(add, pieces), diagonal=diagonal)


def assert_same(found, expected):
    sizes = expected.norms.diagonal(axis1=1, axis2=2) ** 0.5
    assert (abs(found.norms - expected.norms) <= 1e-11 * sizes[:, None] * sizes[:, :, None]).all()
    assert found.tensors.keys() == expected.tensors.keys()
    for key, tensor in expected.tensors.items():
        np.testing.assert_allclose(found.tensors[key], tensor, atol=1e-11 * np.abs(tensor).max())


def as_a_run_would(template, basis):
    lazy = {"": LazyTemplate(call(itself, value=template), "", (), ())}
    (task,) = overlap_tasks(lazy, call(itself, value=basis), 900, "joint").values()  # in shares
    return Overlaps.from_arrays(task.compute(scheduler="synchronous"))


@pytest.mark.parametrize("diagonal", [False, True])
@pytest.mark.parametrize("triplets", [None, [(0, 0, 2), (0, 1, 2)]])
def test_shares_of_the_nodes_add_up_to_the_norms_and_overlaps(triplets, diagonal):
    cov = toy.covariance(3, ((2, 30), (11, 40), (5, 25)))
    basis, template = toy.basis(cov, (3, 4, 2)), toy.template(cov, ["even"], triplets=triplets)
    weight = cov.diagonal_inverse if diagonal else cov.inverse
    assert_same(by_nodes(template, basis, diagonal), overlaps_by_blocks(template, basis, weight))


def test_triangles_add_the_odd_part_and_do_not_count_the_even_one_again():
    cov = toy.covariance(2)
    basis, template = toy.basis(cov, (3, 2)), toy.template(cov)
    assert parities_without_norms(by_nodes(template, basis)) == ["odd"]
    assert_same(as_a_run_would(template, basis), overlaps_by_blocks(template, basis, cov.inverse))


def test_a_norm_that_quadrature_would_lose_is_summed_over_triangles():
    """A huge term with two short sides and a long one is on no triangle, so it adds nothing."""
    cov, ell = toy.covariance(1, ((2, 40),)), np.arange(41)
    functions, core = np.array([ell >= 0, ell < 6, ell > 20], float), np.zeros((3, 3, 3))
    core[0, 0, 0] = 1.0
    plain = SeparableTemplate({"even": Factors((functions,), {(0, 0, 0): core.copy()})})
    core[1, 1, 2] = core[1, 2, 1] = core[2, 1, 1] = 1e8
    swollen = SeparableTemplate({"even": Factors((functions,), {(0, 0, 0): core})})
    basis = toy.basis(cov, (2,))
    expected = overlaps_by_blocks(plain, basis, cov.inverse).norms
    assert quadrature_share(swollen, basis).norms != pytest.approx(expected, rel=1e-6)
    np.testing.assert_allclose(as_a_run_would(swollen, basis).norms, expected, rtol=1e-12)


@pytest.mark.parametrize("triplets", [all_triplets(2), [(0, 0, 1), (1, 1, 1)]])
def test_the_norm_of_lensing_is_split_between_quadrature_and_triangles_with_a_short_side(triplets):
    cov, ell = toy.covariance(2, ((2, 90), (5, 70))), np.arange(91) + 1.0
    spectra = {("T", "T"): ell**-2, ("T", "E"): np.cos(ell / 9) / ell**2, ("E", "E"): 1 / ell}
    lensing = lensing_from_spectra(spectra, {"T": ell**-3, "E": np.sin(ell) / ell**3}, ("T", "E"))
    template = SelectedTemplate(lensing, sectors_of(["even"], triplets))
    basis = toy.basis(cov, (3, 2))
    expected = overlaps_by_blocks(template, basis, cov.inverse).norms
    by_quadrature = by_nodes(template, basis).norms
    assert 0 < by_quadrature.sum() < 0.999 * expected.sum()
    found = as_a_run_would(template, basis).norms
    np.testing.assert_allclose(found, expected, atol=1e-11 * expected.max())


def test_quadrature_is_not_tried_for_norms_of_a_high_rank_or_known_to_cancel():
    cov = toy.covariance(1, ((2, 500),))
    low, high = (toy.template(cov, ["even"], rank).factors() for rank in (10, 100))
    assert suits_quadrature(low, cov.inverse)
    assert not suits_quadrature(high, cov.inverse)
    assert not suits_quadrature(replace(low, swells=True), cov.inverse)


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
        overlaps_by_blocks(tiled, basis, cov.inverse, share=Share(i, shares)) for i in range(shares)
    ]
    total = reduce(add, pieces)
    np.testing.assert_allclose(total.norms, whole.norms, atol=1e-12 * whole.norms.max())
    for key, tensor in whole.tensors.items():
        np.testing.assert_allclose(total.tensors[key], tensor, atol=1e-11 * np.abs(tensor).max())
