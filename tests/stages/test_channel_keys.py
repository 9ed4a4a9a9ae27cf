"""A channel's keys beside those of the tables of skies, and what channels may leave out."""

import numpy as np
import pytest

import xmodal as xm
from tests import skies
from tests.stages.test_channels import HEIGHT, MASK, NOISE, noisy_pairs, run, two_channels
from xmodal.analysis.doubts import doubt_channels
from xmodal.analysis.inputs import read_analysis

FLIP_OF_U = np.c_[[1, 1, -1]]


@pytest.fixture(scope="module")
def pairs():
    return noisy_pairs(2)


def subjects(analysis, code):
    remarks = doubt_channels(read_analysis(analysis, templates=False))
    return [remark.subject for remark in remarks if remark.code == code]


@pytest.mark.parametrize(
    ("keys", "factor"),
    [({"units": "uK", "polarisation": "cosmo"}, 1), ({}, 1e-3 * FLIP_OF_U)],
    ids=["its keys", "the channel's"],
)
def test_a_foreground_has_the_keys_of_a_channel_only_by_default(tmp_path, pairs, keys, factor):
    dust = pairs[1, 0]
    analysis = two_channels(tmp_path, pairs[:1])
    analysis["channels"] = {name: {"units": "mK", "polarisation": "iau"} for name in "ab"}
    maps = [{"channels": dict.fromkeys("ab", factor * dust)}]
    analysis["contaminants"] = {"dust": {"maps": maps, **keys}}
    (sky,) = read_analysis(analysis, templates=False).foregrounds
    found, _ = sky.of_channel("b").read_maps(("T", "E"), float)
    np.testing.assert_allclose([found[name] for name in "TQU"], dust, rtol=1e-12)


def test_a_channels_sign_of_u_leaves_alms_alone(tmp_path):
    alm = skies.gaussian_alm(skies.smooth_covariance(24), 1)
    data = {"alms": [{"channels": {"a": alm}}], "units": "uK"}
    analysis = skies.analysis(tmp_path, data=data, channels={"a": {"polarisation": "iau"}})
    (sky,) = read_analysis(analysis, templates=False).maps
    found, _ = sky.of_channel("a").read_alm(("T", "E"), [24, 24])
    np.testing.assert_allclose(found, alm)


@pytest.mark.parametrize(
    ("units", "of_simulations", "expected"),
    [
        ({"b": "mK"}, "uK", []),
        ({"a": "uK", "b": "mK"}, "uK", []),
        ({"b": "mK"}, "K", ["channels.b.units"]),
        ({"a": "K", "b": "mK"}, None, ["channels.a.units", "channels.b.units"]),
    ],
)
def test_a_key_overruled_in_vain_is_warned_of(tmp_path, pairs, units, of_simulations, expected):
    analysis = two_channels(tmp_path, pairs[:1], pairs[1:])
    analysis["channels"] |= {name: {"units": unit} for name, unit in units.items()}
    analysis["simulations"]["units"] = of_simulations
    assert subjects(analysis, "channel-overrules-table") == expected


WHITE = {"noise": {"white": NOISE}}
VARIANCE = {"variance": {"file": 1 + HEIGHT**2, "form": "variance", "units": "uK"}}


@pytest.mark.parametrize(
    ("first", "second", "expected"),
    [
        (WHITE, {}, ["channels.b.noise"]),
        (VARIANCE, {}, ["channels.b.noise"]),
        ({"noise": {"T": {"white": NOISE}}}, WHITE, ["channels.a.noise"]),
        (WHITE, VARIANCE, []),
        ({}, {}, []),
        (WHITE | {"fields": ["T"]}, {"fields": ["E"]}, []),
    ],
)
def test_noise_that_only_some_channels_have_is_warned_of(tmp_path, first, second, expected):
    analysis = skies.analysis(tmp_path, channels={"a": first, "b": second})
    assert subjects(analysis, "channel-without-noise") == expected


def test_a_forecast_warns_of_a_channel_without_noise(tmp_path):
    analysis = skies.analysis(tmp_path, ((2, 8),), channels={"a": WHITE, "b": {}})
    with pytest.warns(xm.ResultWarning, match=r"channels\.b\.noise: .* all the weight"):
        xm.forecast(analysis)


@pytest.mark.validation
@pytest.mark.parametrize(
    ("experiment", "fields", "has_data"),
    [
        ({}, {"a": ["T"], "b": ["E"]}, True),
        ({}, {}, True),
        ({}, {}, False),
        ({"mask": MASK, "weighting": "optimal"}, {}, True),
    ],
    ids=["fields apart", "fields shared", "forecast", "optimal"],
)
def test_a_channel_left_out_of_a_foreground_is_zero(tmp_path, pairs, experiment, fields, has_data):
    dust = 0.1 * np.abs(pairs[1, 0])
    analysis = two_channels(tmp_path, pairs[:1], **experiment)
    analysis["fields"] = {name: {"lmax": 8} for name in "TE"}
    analysis["channels"] |= {name: {"fields": names} for name, names in fields.items()}
    analysis["simulations"]["count"] = 2
    if not has_data:
        del analysis["data"]
    trees = []
    for parts in ({"a": dust}, {"a": dust, "b": 0 * dust}):
        analysis["contaminants"] = {"dust": {"maps": [{"channels": parts}], "units": "uK"}}
        trees.append(run(analysis, tmp_path / f"store{len(trees)}"))
    found, expected = trees
    assert expected["results/bias"].all()
    np.testing.assert_allclose(found["results/bias"], expected["results/bias"], rtol=1e-6)
    warnings = " ".join(found.attrs["warnings"])
    assert ("no map for channels.b" in warnings) == (not fields)
    assert "gives no bias" not in warnings


def test_the_skies_of_a_foreground_leave_out_the_same_channels(tmp_path, pairs):
    maps = [{"channels": {name: pairs[1, 0]}} for name in "ab"]
    analysis = two_channels(tmp_path, pairs[:1])
    analysis["contaminants"] = {"dust": {"maps": maps, "units": "uK"}}
    with pytest.raises(xm.InputError, match=r"contaminants\.dust: its skies differ in their chan"):
        read_analysis(analysis)
