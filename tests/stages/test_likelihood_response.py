"""The likelihood's response on a patch, against skies made with healpy, and its uncertainty."""

import healpy as hp
import numpy as np
import pytest

import xmodal as xm
from tests.skies import gaussian_alm
from xmodal.io.store.exported import read_exported
from xmodal.modal.likelihood import ResponseErrors, response_uncertainty
from xmodal.theory.primordial.shape_basis import ShapeBasis
from xmodal.theory.primordial.shapes import shape_function

pytestmark = pytest.mark.validation

NSIDE, LMAX, SKY_LMAX = 16, 24, 40
THEORY = {"cosmology": "planck2018", "lensing_bias": "ignore"}
COLLIDER = {"mu": 3, "c": 10}
OTHERS = ["equilateral", "orthogonal"]
WARNING_LEVEL = 0.05
PAIRS = 160
SIGNS = np.array([(1, 1), (1, -1), (-1, 1), (-1, -1)])


def reduced_rest():
    """C_ℓ, and the reduced bispectrum of the collider shape less its best fit by `OTHERS`."""
    templates = {"collider": {"shape": "equilateral-collider", "parameters": COLLIDER}}
    templates |= {name: {} for name in OTHERS}
    wide = {"fields": {"T": {"lmax": SKY_LMAX}}, "theory": THEORY, "templates": templates}
    power = xm.load_spectra(wide)["signal"].values.ravel()
    ell = np.arange(SKY_LMAX + 1)

    def cubes(form):
        loaded = xm.load_templates(wide, form=form)
        loaded = loaded.reindex(ell1=ell, ell2=ell, ell3=ell, fill_value=0)
        return np.array([loaded[label].values[0] for label in templates])

    used = slice(2, LMAX + 1)
    deviations = np.sqrt(np.einsum("i,j,k->ijk", *[power[used]] * 3))
    collider, *others = (cubes("angle-averaged")[:, used, used, used] / deviations).reshape(3, -1)
    amplitudes = np.linalg.lstsq(np.transpose(others), collider, rcond=None)[0]
    return power, np.tensordot(np.r_[1, -amplitudes], cubes("reduced"), 1)


def four_skies(power, bispectrum, seed):
    """The maps ±g ± h + n, where n = Σ b (g/C)(h/C) / 6 has the bispectrum b with g and h.

    Their cubic forms, times both signs, add up to 24 T(g, h, n), which has four times the mean of
    a sky with that bispectrum and none of its Gaussian noise.
    """
    ell = hp.Alm.getlm(SKY_LMAX)[0]
    shells = range(2, SKY_LMAX + 1)
    pair, shell_maps = [], []
    for number in range(2):
        white = gaussian_alm(np.ones((SKY_LMAX + 1, 1, 1)), [seed, number])[0]
        white[ell >= 2] /= np.sqrt(hp.alm2cl(white))[ell[ell >= 2]]
        pair.append(hp.alm2map(hp.almxfl(white, np.sqrt(power)), NSIDE))
        by_shell = [white * (ell == shell) / np.sqrt(power[shell]) for shell in shells]
        shell_maps.append(hp.alm2map(by_shell, 2 * NSIDE, pol=False))
    added = np.zeros(ell.size, complex)
    for shell in shells:
        product = np.sum(shell_maps[0] * (bispectrum[shell, 2:, 2:] @ shell_maps[1]), axis=0)
        added += hp.map2alm(product / 6, SKY_LMAX, iter=0) * (ell == shell)
    return SIGNS @ np.array(pair) + hp.alm2map(added, NSIDE)


@pytest.fixture(scope="module")
def patch(tmp_path_factory):
    """A run on a fifth of the sky, whose maps have the rest at an amplitude of 1000."""
    power, rest = reduced_rest()
    maps = [sky for seed in range(PAIRS) for sky in four_skies(power, 1000 * rest, seed)]
    z = hp.pix2vec(NSIDE, np.arange(12 * NSIDE**2))[2]
    analysis = {
        "fields": {"T": {"lmax": LMAX}},
        "theory": THEORY,
        "experiment": {"mask": 1.0 * (z > 0.6), "pixel_window": False},
        "basis": {"kind": "primordial"},
        "data": {"maps": maps, "units": "uK", "check_power": False},
        "simulations": {"count": 2, "linear_term": False},
    }
    return xm.run(analysis, tmp_path_factory.mktemp("patch") / "store", workers=1, progress=False)


def stored_arrays(group):
    return {name: variable.values for name, variable in group.variables.items()} | group.attrs


def expand(stored, name, **parameters):
    basis = ShapeBasis.from_arrays(stored)
    return basis.expand(shape_function(name, parameters, basis.power)).coefficients


def marginal_estimator(stored):
    """The collider shape, and the score that gives its amplitude in a joint fit with `OTHERS`."""
    shapes = [expand(stored, "equilateral-collider", **COLLIDER)]
    shapes = np.array(shapes + [expand(stored, name) for name in OTHERS])
    return shapes[0], np.linalg.solve(shapes @ stored["shape_response"] @ shapes.T, shapes)[0]


def test_what_is_new_in_a_collider_shape_is_recovered_on_a_patch(patch):
    fit = xm.likelihood(patch).fit("equilateral-collider", orthogonal_to=OTHERS, **COLLIDER)
    by_pair = fit["fnl"].values.reshape(PAIRS, 4) @ SIGNS.prod(axis=1) / 4 / 1000
    error = by_pair.std(ddof=1) / np.sqrt(PAIRS)
    assert error < 0.04
    assert by_pair.mean() == pytest.approx(1, abs=3 * error)


def test_only_a_shape_beyond_the_simulated_ones_is_uncertain(patch):
    stored = stored_arrays(patch["likelihood"])
    assert 0.003 < response_uncertainty(stored, expand(stored, "equilateral")) < 0.015
    assert 0.005 < response_uncertainty(stored, *marginal_estimator(stored)) < WARNING_LEVEL
    assert (
        response_uncertainty(stored, expand(stored, "log-oscillation", frequency=8)) > WARNING_LEVEL
    )
    with pytest.warns(xm.ResultWarning) as issued:
        xm.likelihood(patch).fit("log-oscillation", frequency=8)
    assert any("response of this shape" in str(entry.message) for entry in issued)


def test_an_exported_likelihood_keeps_its_errors(patch, tmp_path):
    xm.likelihood(patch).save(tmp_path / "patch.npz")
    saved = stored_arrays(read_exported(tmp_path / "patch.npz"))
    stored = stored_arrays(patch["likelihood"])
    shape = expand(stored, "dbi")
    assert response_uncertainty(saved, shape) == pytest.approx(response_uncertainty(stored, shape))


def test_a_likelihood_without_errors_is_doubted_beyond_the_standard_shapes(patch):
    stored = stored_arrays(patch["likelihood"])
    earlier = {name: stored[name] for name in stored.keys() - ResponseErrors._fields}
    assert response_uncertainty(earlier, expand(stored, "flattened")) < 1e-3
    assert response_uncertainty(earlier, *marginal_estimator(stored)) > WARNING_LEVEL
    full_sky = earlier | {"shape_response": stored["shape_fisher"]}
    assert response_uncertainty(full_sky, *marginal_estimator(stored)) == 0
