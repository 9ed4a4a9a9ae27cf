"""A likelihood in other hands: a file that has been edited, and Cobaya's theories."""

import math

import numpy as np
import pytest
import xarray as xr
from cobaya.model import get_model
from cobaya.theory import Theory

import xmodal as xm
from xmodal.io.store.exported import read_exported
from xmodal.theory.primordial.shape_basis import ShapeBasis
from xmodal.theory.primordial.tetrapyd import Tetrapyd

FUNCTIONS = 5


@pytest.fixture(scope="module")
def arrays():
    """The arrays of a small, sound file, made without a run."""
    rng = np.random.default_rng(0)
    k = np.geomspace(1e-4, 1e-2, 60)
    domain = Tetrapyd(k, 14000.0, 5e-3)
    legs = domain.orthonormalise(k ** np.arange(-1.0, FUNCTIONS - 1)[:, None], domain.measure(1))
    products = math.comb(FUNCTIONS + 2, 3)
    factor = rng.normal(size=(products, 20))  # of low rank, as a covariance from simulations is
    fisher = factor @ factor.T
    return {
        "xmodal_likelihood": 2,
        **ShapeBasis(domain, legs, k**-3.0).to_arrays(),
        **dict.fromkeys(("shape_fisher", "shape_response", "shape_covariance"), fisher),
        "shape_loss": 0 * fisher,
        "map": np.array(["a", "b"]),
        "shape_scores": rng.normal(size=(2, 20)) @ factor.T,
        "lensing_scores": factor[:, 0],
        "lensing_bias": "subtract",
    }


def saved(folder, arrays):
    np.savez(folder / "like.npz", **{name: a for name, a in arrays.items() if a is not None})
    return str(folder / "like.npz")


def with_last(values, last):
    changed = values.copy()
    changed.flat[-1] = last
    return changed


@pytest.mark.parametrize(
    ("name", "edit", "message"),
    [
        ("shape_scores", lambda a: with_last(a, np.nan), "shape_scores has values"),
        ("lensing_scores", lambda a: with_last(a, np.inf), "lensing_scores has values"),
        ("shape_scores", lambda a: a + 1j, "shape_scores has values"),
        ("shape_scores", lambda a: a[:, 1:], "'product'"),
        ("shape_scores", lambda a: a[0], "shape_scores has 1 dimensions"),
        ("shape_scores", lambda a: None, "shape_scores is missing"),
        ("map", lambda a: None, "map is missing"),
        ("map", lambda a: a[[0, 0]], "same label"),
        ("lensing_scores", lambda a: None, "lensing_scores is missing"),
        ("lensing_bias", lambda a: "Subtract", "lensing_bias is 'Subtract'"),
        ("k_functions", lambda a: a[1:], "4 k_functions have 20 products"),
        ("k_functions", lambda a: 2 * a, "not orthonormal"),
        ("k", lambda a: a[::-1], "does not rise"),
        ("k", lambda a: a / 0.67, "not orthonormal"),
        ("knee", lambda a: 0.0, "knee is not"),
        ("primordial_power", np.negative, "primordial_power is not"),
        ("shape_covariance", np.negative, "shape_covariance is not"),
        ("shape_covariance", lambda a: a - 0.01 * np.diag(a.diagonal()), "shape_covariance is not"),
        ("shape_covariance", np.tril, "shape_covariance is not"),
        ("shape_covariance", np.zeros_like, "shape_covariance is zero"),
        ("shape_fisher", np.negative, "shape_fisher is not"),
        ("shape_response", np.negative, "shape_response is not"),
        ("response_spread", lambda a: 0.1, "simulated_shapes is missing"),
        ("linear_term_simulations", lambda a: -3, "is not a count"),
    ],
)
def test_an_inconsistent_file_is_refused_with_its_fault(arrays, tmp_path, name, edit, message):
    path = saved(tmp_path, arrays | {name: edit(arrays.get(name))})
    with pytest.raises(xm.InputError, match=rf"like\.npz: .*damaged: .*{message}"):
        xm.likelihood(path)


def test_an_inconsistent_tree_is_refused_too(arrays, tmp_path):
    group = read_exported(saved(tmp_path, arrays))
    xm.likelihood(xr.DataTree.from_dict({"likelihood": group}))
    group["shape_covariance"] = -group["shape_covariance"]
    with pytest.raises(xm.InputError, match="shape_covariance is not"):
        xm.likelihood(xr.DataTree.from_dict({"likelihood": group}))


def mixed(k1, k2, k3, weight=0.0, scale=1.0):
    local = (k1**3 + k2**3 + k3**3) / (k1 * k2 * k3)
    return scale * (1 + weight * local) / (k1 * k2 * k3) ** 2


class OffersResult(Theory):
    """A model of inflation that calculates the shape's `weight` from its own `mass`."""

    def get_requirements(self):
        return ["mass"]

    def get_can_provide(self):
        return ["weight"]

    def calculate(self, state, want_derived=True, *, mass):
        state["weight"] = mass / 2


class OffersParameter(Theory):
    def get_requirements(self):
        return ["mass"]

    def get_can_provide_params(self):
        return ["weight"]

    def calculate(self, state, want_derived=True, *, mass):
        state["derived"] = {"weight": mass / 2}


def cobaya_model(path, params, theory=None):
    return get_model(
        {
            "likelihood": {"xmodal.cobaya.Bispectrum": {"source": path, "shape": mixed}},
            "theory": {"inflation": theory} if theory else {},
            "params": {"fnl": {"prior": [-9, 9]}, "mass": {"prior": [0, 1]}, **params},
        }
    )


@pytest.mark.parametrize(
    ("theory", "params"),
    [
        (OffersParameter, {}),
        (OffersParameter, {"weight": {"derived": True}}),
        (OffersResult, {}),
        (None, {"weight": {"value": "lambda mass: mass / 2"}}),
    ],
)
def test_cobaya_takes_a_calculated_parameter_in_place_of_its_default(
    arrays, tmp_path, theory, params
):
    path = saved(tmp_path, arrays)
    model = cobaya_model(path, params, theory)
    masses = (0.2, 0.8, 0.2)
    found = [model.loglike({"fnl": 2, "mass": mass}, return_derived=False) for mass in masses]
    expected = [xm.likelihood(path).loglike(mixed, fnl=2, weight=mass / 2) for mass in masses]
    assert found == pytest.approx(expected)
    assert found[0] != pytest.approx(found[1])


def test_cobaya_refuses_a_parameter_that_is_derived_too_late(arrays, tmp_path):
    params = {
        "weight": {"derived": "lambda mass: mass / 2"},
        "scale": {"value": "lambda mass: mass"},
    }
    with pytest.raises(xm.InputError, match="weight is derived after the likelihood"):
        cobaya_model(saved(tmp_path, arrays), params)
