"""Forecasts and orthogonal templates, against sums over every triangle."""

import healpy as hp
import numpy as np
import pytest

import xmodal as xm
from tests import skies, toy
from xmodal.core.covariance import Covariance
from xmodal.modal.fisher import combine, orthogonal_amplitudes

RANGES = ((2, 10), (4, 8))
TEMPLATES = {
    "squeezed": {"function": skies.squeezed, "form": "reduced"},
    "wavy": {"function": skies.wavy, "form": "reduced"},
}
REST = {"rest": {**TEMPLATES["wavy"], "orthogonal_to": "squeezed"}}


def literal_fisher(ranges, noise=(0, 0), beam=0):
    """Of `squeezed` and `wavy`."""
    from tests import literal

    lmax = max(high for _, high in ranges)
    ell, matrix = np.arange(lmax + 1), skies.smooth_covariance(lmax)
    for x, level in enumerate(noise):
        window = hp.gauss_beam(np.radians(beam / 60), lmax, pol=True)[:, x]
        matrix[:, x, x] += np.radians(level / 60) ** 2 / window**2
    dense = np.zeros((2, 2, 2, 2, *[lmax + 1] * 3))
    for n, x, y, z in np.ndindex(dense.shape[:4]):
        function = (skies.squeezed, skies.wavy)[n]
        dense[n, x, y, z] = function(
            "".join("TE"[k] for k in (x, y, z)), *np.ix_(*[ell.clip(1)] * 3)
        )
    dense *= literal.coupling(lmax, (0, 0, 0), "even")
    return toy.inner(dense, dense, toy.inverse(Covariance(("T", "E"), ranges, matrix))) / 6


def test_a_grid_of_forecasts(tmp_path):
    analysis = skies.analysis(tmp_path, RANGES, templates=TEMPLATES | REST)
    noise = {"T": [3000, 9000], "P": [200, 900]}
    sigma = xm.forecast(analysis, noise=noise, beam=[0, 600], sky_fraction=[0.25, 1], lmax=[7, 10])
    assert sigma.dims == ("noise", "beam", "sky_fraction", "lmax", "template")
    for levels, beam, ranges in (((3000, 200), 600, RANGES), ((9000, 900), 0, ((2, 7), (4, 7)))):
        fisher = literal_fisher(ranges, levels, beam)
        expected = [*fisher.diagonal() ** -0.5, np.linalg.inv(fisher)[1, 1] ** 0.5]
        found = sigma.sel(noise=levels[0], beam=beam, lmax=ranges[0][1])
        np.testing.assert_allclose(found, np.outer([2, 1], expected), rtol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lmax": [11]}, "11 is not between 4 and 10"),
        ({"lmax": [7.5]}, "whole numbers"),
        ({"sky_fraction": [0]}, "above 0"),
        ({"noise": [-1]}, "cannot be negative"),
        ({"noise": {"T": [1, 2], "E": [1]}}, "as many values"),
        ({"beam": {"X": [1]}}, "unknown key 'X'"),
    ],
)
def test_bad_grids(options, message, tmp_path):
    with pytest.raises(xm.InputError, match=message):
        xm.forecast(skies.analysis(tmp_path, RANGES), **options)


def test_an_orthogonal_template_measures_the_marginal_amplitude(tmp_path):
    data = {"alms": [skies.gaussian_alm(skies.smooth_covariance(10), 0)], "units": "uK"}
    tables = {"basis": {"kind": "bins", "size": 9}, "data": data}
    both, rest = (
        xm.run(
            skies.analysis(tmp_path, RANGES, templates=own, **tables),
            tmp_path / name,
            progress=False,
        )["results"]
        for name, own in (("both", TEMPLATES), ("rest", {"squeezed": TEMPLATES["squeezed"]} | REST))
    )
    for name in ("fnl", "sigma"):
        np.testing.assert_allclose(rest[name][..., 1], both[f"{name}_marginal"][..., 1], rtol=1e-6)
        np.testing.assert_allclose(rest[name], rest[f"{name}_marginal"], rtol=1e-6)


@pytest.mark.parametrize("parities", [("even",), ("even", "odd")])
def test_separable_templates_are_made_orthogonal(parities):
    cov = toy.covariance(2)
    terms = [toy.template(cov, parities, rank, seed) for rank, seed in ((2, 1), (3, 2), (2, 3))]
    rest = combine(orthogonal_amplitudes(cov, "", *terms), *terms)
    stacks = [np.array([toy.dense(own, cov, p) for own in (rest, *terms)]) for p in parities]
    gram = sum(toy.inner(own, own, toy.inverse(cov)) for own in stacks)
    assert abs(gram[0, 2:] / np.sqrt(gram[0, 0] * gram.diagonal()[2:])).max() < 1e-9
    assert gram[0, 1] == pytest.approx(gram[0, 0])
    ell = np.arange(2, 7)
    expected = rest.block((1, 0, 0), "even", ell, ell, ell)
    np.testing.assert_allclose(
        rest.factors().block((1, 0, 0), "even", ell, ell, ell), expected, atol=1e-12
    )


@pytest.mark.validation
def test_under_a_mask_the_orthogonal_template_is_what_is_injected(tmp_path):
    """A mask that hides next to nothing leaves the response of the full sky."""
    mask = 1.0 * (np.arange(768) > 1)
    tables = {"experiment": {"mask": mask}, "simulations": {"response_rounds": 4, "count": 0}}

    def mixed(*legs):
        return skies.squeezed(*legs) * (1 + 3 * np.cos(sum(legs[1:]) / 3))

    own = {"function": mixed, "form": "reduced"}
    templates = {**TEMPLATES, "wavy": own, "rest": {**own, "orthogonal_to": "squeezed"}}
    analysis = skies.analysis(tmp_path, RANGES, templates=templates, **tables)
    response = xm.run(analysis, tmp_path / "store", progress=False)["templates"]["response"]
    matrix = response.sum(["part", "part2"]).values
    cosine = matrix / np.sqrt(np.outer(matrix.diagonal(), matrix.diagonal()))
    assert abs(cosine[0, 1]) > 0.2 and abs(cosine[0, 2]) < 0.03


@pytest.mark.parametrize(
    ("others", "message"),
    [(["wavy"], "nothing is left"), (["wave"], "did you mean"), (["rest"], "must be another")],
)
def test_bad_orthogonal_templates(others, message, tmp_path):
    templates = TEMPLATES | {"rest": {**TEMPLATES["wavy"], "orthogonal_to": others}}
    with pytest.raises(xm.InputError, match=f"(?i){message}"):
        xm.run(
            skies.analysis(tmp_path, RANGES, templates=templates), tmp_path / "s", progress=False
        )
