"""The labelled stages against literal sums, and their laziness."""

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import xmodal as xm
from tests import literal, skies, toy
from xmodal.core.modes import all_triplets
from xmodal.modal.beta import BetaIntegrals, same_realisation
from xmodal.stages.alm import label_alm
from xmodal.stages.labels import ModeLabels


class Problem:
    """A random template with both parities, in a complete basis."""

    def __init__(self, count, size=6):
        self.cov = toy.covariance(count)
        template = toy.template(self.cov)
        inside = np.einsum("ix,jy,kz->xyzijk", *[self.cov.used] * 3)
        self.dense = [toy.dense(template, self.cov, parity) * inside for parity in ("even", "odd")]
        self.table = skies.table(*self.dense, self.cov.fields)
        self.spectra = skies.labelled_spectra(self.cov)
        self.basis = xm.make_basis(self.spectra, size=size, parity="both").compute()
        self.templates = xm.project({"toy": self.table}, self.basis).compute()

    def alm(self, seeds):
        arrays = np.array([skies.gaussian_alm(self.cov.matrix, seed) for seed in seeds])
        return label_alm(arrays, self.cov.fields, "map", list(seeds))

    def scores(self, first, second, third):
        """(1/6) Σ B* W W W 𝓑 for each triplet's part."""
        observed = literal.observed_bispectrum(7, first, second, third)
        return sum(
            toy.inner(toy.parts(dense), part[None], toy.inverse(self.cov))[:, 0] / 6
            for dense, part in zip(self.dense, (observed.real, observed.imag), strict=True)
        )

    def fisher(self):
        parts = [toy.parts(dense) for dense in self.dense]
        return sum(toy.inner(own, own, toy.inverse(self.cov)) for own in parts) / 6


@pytest.fixture(scope="module", params=[1, 2, 3])
def problem(request):
    return Problem(request.param)


@pytest.fixture(scope="module")
def small():
    return Problem(2, size=3)


def test_estimators_with_the_linear_term_are_the_literal_ones(problem):
    data, sims = problem.alm([0]), problem.alm([1, 2])
    a = data.values[0]
    linear = np.mean([3 * problem.scores(s, s, a) for s in sims.values], axis=0)
    scores, fisher = problem.scores(a, a, a) - linear, problem.fisher()
    beta = xm.measure(data, problem.basis, simulations=sims)
    found = xm.estimate(beta, problem.templates).isel(map=0, template=0).compute()
    expected = {
        "fnl": scores.sum() / fisher.sum(),
        "sigma": fisher.sum() ** -0.5,
        "fnl_by_triplet": np.linalg.solve(fisher, scores),
        "sigma_by_triplet": np.linalg.inv(fisher).diagonal() ** 0.5,
        "fnl_alone": scores / fisher.diagonal(),
        "sigma_alone": fisher.diagonal() ** -0.5,
        "correlation": 1.0,
    }
    for name, values in expected.items():
        np.testing.assert_allclose(found[name], values, rtol=1e-8, err_msg=name)


def test_simulated_multipoles_are_the_literal_sum(problem):
    """a = g + (1/6) Σ B (3j) ḡ* ḡ*, with ḡ = C⁻¹g, and an amplitude for each triplet."""
    labels = problem.basis["triplet"].values
    amplitudes = dict(zip(labels, np.arange(2.0, 2 + len(labels)), strict=True))
    gaussian = xm.simulate(problem.spectra, 1, seed=3).values[0]
    options = {"seed": 3, "templates": problem.templates, "inject": {"toy": amplitudes}}
    added = xm.simulate(problem.basis, 1, **options).values[0] - gaussian
    even, odd = (np.tensordot(list(amplitudes.values()), toy.parts(d), 1) for d in problem.dense)
    weight, bispectrum = toy.inverse(problem.cov), even + 1j * odd
    weighted = [(weight[ell] @ literal.multiplet(gaussian, ell)).conj() for ell in range(8)]
    for ell in range(2, 8):
        expected = sum(
            np.einsum(
                "xyz,ijk,yj,zk->xi",
                bispectrum[..., l1, l2, l3],
                literal.symbols(l1, l2, l3),
                weighted[l2],
                weighted[l3],
            )
            for l1, l2, l3 in literal.triangles(7)
            if l1 == ell
        )
        np.testing.assert_allclose(
            literal.multiplet(added, ell), expected / 6, atol=1e-9 * abs(added).max()
        )


def test_reconstruction_in_a_complete_basis_is_the_observed_bispectrum(problem):
    alm = problem.alm([4])
    observed = literal.observed_bispectrum(7, *[alm.values[0]] * 3)
    # Where a field is out of range, the others' estimates are still their own products.
    observed *= np.einsum("ix,jy,kz->xyzijk", *[problem.cov.used] * 3)
    found = xm.reconstruct(xm.measure(alm, problem.basis), problem.basis).isel(map=0)
    for row, triplet in zip(found.values, all_triplets(len(problem.cov.fields)), strict=True):
        np.testing.assert_allclose(row, observed[triplet], atol=1e-8 * abs(observed[triplet]).max())


def test_alpha_resums_to_the_template_and_its_orthonormal_form_gives_the_norm():
    """The paper's expansion of v v v b / √(C C C), and F = Σ (α^R)² / 6 for one field."""
    problem = Problem(1)
    basis, templates = problem.basis, problem.templates.isel(template=0)
    q = (
        basis["q"].values[0]
        * np.sqrt(problem.cov.matrix[:, 0, 0])
        / (2 * np.arange(8) + 1) ** (1 / 6)
    )
    legs = np.transpose([basis[f"function{i}"].values[0] for i in (1, 2, 3)])
    for parity, dense in zip(("even", "odd"), problem.dense, strict=True):
        modes = literal.mode_bispectra(parity, legs, np.zeros(len(q), int), q)
        resummed = np.tensordot(templates["alpha"].sel(parity=parity).values[0], modes, 1)
        np.testing.assert_allclose(resummed, dense, atol=1e-9 * abs(dense).max())
    assert (templates["alpha_orthonormal"] ** 2).sum() / 6 == pytest.approx(problem.fisher().sum())
    assert (templates["alpha_whitened"] ** 2).sum() == pytest.approx(problem.fisher().sum())


def test_only_the_joint_projection_is_unbiased_in_a_small_basis(small):
    """⟨β⟩ of the exact template, from literal sums, is put through each estimator."""
    layout, cov = ModeLabels.of(small.basis), small.cov
    filters = (small.basis["q"].values * cov.scale[:, None]).reshape(6, -1)
    mean = {
        parity: toy.inner(
            literal.mode_bispectra(parity, m.legs, m.leg_field, filters),
            dense[None],
            toy.inverse(cov),
        )[:, 0]
        for (parity, m), dense in zip(layout.modes.items(), small.dense, strict=True)
    }
    beta = small.templates["alpha"].isel(template=0, drop=True).copy(data=layout.pad(mean))
    joint = xm.estimate(beta, small.templates)
    assert joint["correlation"] < 0.95
    np.testing.assert_allclose(joint["fnl"], 1, rtol=1e-9)
    np.testing.assert_allclose(joint["fnl_by_triplet"], 1, rtol=1e-9)
    paper = xm.estimate(beta, xm.project({"toy": small.table}, small.basis, projection="triplet"))
    assert abs(paper["fnl"] - 1) > 0.01


def test_templates_fitted_together_are_separated(small):
    other = skies.table(toy.dense(toy.template(small.cov, seed=7), small.cov, "even"), None, "TE")
    tables = {"first": small.table, "second": (other + small.table).assign_attrs(other.attrs)}
    templates = xm.project(tables, small.basis).compute()
    orderings = xr.DataArray([1, 3, 3, 1], dims="triplet")
    amplitudes = (templates["alpha"] * orderings * xr.DataArray([2.0, -5.0], dims="template")).sum(
        "template"
    )
    source = amplitudes.reset_coords(drop=True).rename(triplet="triplet2", mode="mode2")
    results = xm.estimate(xr.dot(small.basis["tau"], source, dim=["triplet2", "mode2"]), templates)
    np.testing.assert_allclose(results["fnl_marginal"], [2, -5], rtol=1e-8)
    assert (abs(results["fnl"] - [2, -5]) > 0.1).all()
    covariance = np.linalg.inv(templates["fisher"].sum(["part", "part2"]).values)
    np.testing.assert_allclose(results["sigma_marginal"], covariance.diagonal() ** 0.5)


def test_a_map_is_left_out_of_its_own_linear_term(small):
    together = xm.measure(small.alm([0, 1, 2]), small.basis, simulations=small.alm([0, 1, 2]))
    apart = xm.measure(small.alm([1]), small.basis, simulations=small.alm([0, 2]))
    np.testing.assert_allclose(
        together["beta_linear"].sel(map=[1]), apart["beta_linear"], atol=1e-11
    )


@settings(max_examples=8)
@given(st.integers(1, 5), st.integers(1, 2), st.integers(5, 36))
def test_chunks_and_the_order_of_dimensions_do_not_matter(small, maps, fields, lm):
    alm = small.alm(range(5))
    chunked = alm.chunk(map=maps, field=fields, lm=lm).transpose("lm", "map", "field")
    found = xm.measure(chunked.isel(field=[1, 0]), small.basis)["beta"].values
    np.testing.assert_allclose(found, xm.measure(alm, small.basis)["beta"].values, atol=1e-12)


def test_a_realisation_depends_on_its_seed_and_number_alone(small):
    few, many = (xm.simulate(small.spectra, count, seed=5).values for count in (3, 40))
    np.testing.assert_array_equal(few, many[:3])
    assert (
        len({own.tobytes() for own in [*many, *xm.simulate(small.spectra, 3, seed=6).values]}) == 43
    )


def test_building_each_stage_computes_nothing(small, tmp_path):
    def refuse(*args, **kwargs):
        raise AssertionError("something was computed")

    spectra, table = small.spectra.chunk(), small.table.chunk(ell1=3)
    alms = [skies.gaussian_alm(skies.smooth_covariance(24), 0)]
    analysis = skies.analysis(
        tmp_path, data={"alms": alms, "units": "uK"}, simulations={"count": 2}
    )
    with dask.config.set(scheduler=refuse):
        basis = xm.make_basis(spectra, size=3, parity="both")
        templates = xm.project({"toy": table}, basis)
        alm = xm.simulate(basis, 4, templates=templates, inject={"toy": 1.0})
        beta = xm.measure(alm, basis, simulations=xm.simulate(spectra, 3, seed=1))
        results, test = xm.estimate(beta, templates), xm.gaussianity(beta, basis)
        lazy = [basis["q"], basis["gamma"], basis["tau"], alm, xm.reconstruct(beta, basis)]
        lazy += [
            xm.load_templates(analysis)["squeezed"],
            xm.load_maps(analysis),
            xm.load_maps(analysis, "simulations"),
        ]
        for dataset in (templates, beta, results, test):
            lazy += dataset.data_vars.values()
    assert all(isinstance(array.data, da.Array) for array in lazy)
    np.testing.assert_allclose(results["sigma"], small.templates["fisher"].sum() ** -0.5)


def test_a_slice_of_a_reconstruction_at_lmax_2000_computes_only_its_chunk():
    basis = xm.make_basis(skies.labelled_spectra(skies.smooth([(2, 2000)])), size=2).compute()
    beta = basis["tau"].isel(triplet2=0, mode2=0, drop=True)  # ⟨β⟩ of the first mode alone
    found = xm.reconstruct(beta, basis, form="reduced").sel(triplet="TTT", ell1=1500, ell2=1400)
    assert len(dask.optimize(found.sel(ell3=[700, 701]).data)[0].dask) < 200
    factor = np.sqrt(skies.smooth_covariance(2000)[:, 0, 0] / 1999) / (2 * np.arange(2001) + 1) ** (
        1 / 6
    )
    expected = [factor[[1500, 1400, 700]].prod(), 0]
    np.testing.assert_allclose(found.sel(ell3=[700, 701]), expected, rtol=1e-8)


def test_mistakes_are_named(small):
    other = xm.make_basis(small.spectra, size=3, kind="fourier", parity="both")
    alm = small.alm([0])
    with pytest.raises(xm.InputError, match="same basis"):
        xm.estimate(xm.measure(alm, other), small.templates)
    with pytest.raises(xm.InputError, match="another basis"):
        xm.reconstruct(xm.measure(alm, other), small.basis)
    with pytest.raises(xm.InputError, match="ends at ell = 6"):
        xm.measure(alm.isel(lm=slice(28)), small.basis)
    with pytest.raises(xm.InputError, match="NaN"):
        xm.measure(alm.where(alm.ell != 4), small.basis).compute()
    with pytest.raises(xm.InputError, match="cut by field or ell"):
        xm.make_basis(small.spectra.sel(field=["E", "T"]), size=2)
    beta = xm.measure(alm, small.basis)
    with pytest.raises(xm.InputError, match="selected by label only"):
        xm.estimate(beta.isel(triplet=[0]), small.templates.isel(triplet=[0]))
    with pytest.raises(xm.InputError, match="result of"):
        xm.estimate(small.templates, beta)
    with pytest.raises(xm.InputError, match="by label"):
        xm.project(small.table, small.basis)
    with pytest.raises(xm.InputError, match="must be a DataArray"):
        xm.measure(alm.values, small.basis)


@pytest.mark.parametrize("ranges", [[(2, 2)], [(1030, 1040)], [(2, 60), (58, 60)]])
def test_a_sky_is_the_same_realisation_as_itself_and_no_other(ranges):
    cov = skies.smooth(ranges)
    integrals = BetaIntegrals(None, toy.basis(cov, [1] * len(ranges)))
    signatures = integrals.signature(xm.simulate(skies.labelled_spectra(cov), 12).values)
    np.testing.assert_array_equal(same_realisation(signatures, signatures).toarray(), np.eye(12))


def test_a_fixed_basis_measures_the_parities_of_its_bispectra():
    problem = Problem(2)
    tables = {"toy": problem.table}
    even, odd = (
        toy.inner(d[None], d[None], toy.inverse(problem.cov)).item() for d in problem.dense
    )
    for parity, captured in [(None, even + odd), ("even", even), ("odd", odd)]:
        basis = xm.make_basis(problem.spectra, tables, kind="legendre", size=6, parity=parity)
        found = xm.project(tables, basis).compute()
        assert found["fisher"].sum() == pytest.approx(captured / 6)
        assert found["correlation"].item() == pytest.approx((captured / (even + odd)) ** 0.5)
    real = {"toy": problem.table.real.assign_attrs(problem.table.attrs)}
    assert xm.make_basis(problem.spectra, real, kind="bins", size=2)["parity"].values == ["even"]
