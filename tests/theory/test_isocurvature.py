import itertools
from functools import partial

import pytest
from scipy.special import spherical_jn

from tests.primordial import distance, power
from tests.wavevectors import DampedSky, angle_averaged
from xmodal.analysis.file import read_keys
from xmodal.analysis.templates import list_templates
from xmodal.errors import InputError
from xmodal.theory.cosmology import Cosmology
from xmodal.theory.primordial.scalar import isocurvature_template, shape_template
from xmodal.theory.transfer import scalar_transfers

NAMES = [f"isocurvature-{first}-{pair}" for first in "ai" for pair in ("aa", "ai", "ii")]


@pytest.mark.validation
def test_both_modes_have_their_sachs_wolfe_limits():
    """With matter alone, and long before last scattering, T = −ζ/5 − (2/5) S Ω_c/Ω_m."""
    model = {"H0": 150.0, "ombh2": 0.25, "omch2": 2.0, "mnu": 0.0, "tau": 0.0, "YHe": 0.24}
    for isocurvature, expected in [(False, -1 / 5), (True, -2 / 5 * 2.0 / 2.25)]:
        own = scalar_transfers(Cosmology(model), 10, isocurvature=isocurvature).below(1.2e-3)
        bessel = spherical_jn(2, own.k * own.distance)
        assert own.delta["T"][0] @ bessel / (bessel @ bessel) == pytest.approx(
            2.7255e6 * expected, rel=0.03
        )


def test_on_large_scales_the_modes_have_one_sign_and_the_sachs_wolfe_ratio(planck2018):
    # Dark energy and radiation shift both modes, and not quite alike.
    adiabatic, entropy = (scalar_transfers(planck2018, 10, isocurvature=s) for s in (False, True))
    one, other = (own.below(1e-3).delta["T"][3] for own in (adiabatic, entropy))
    assert other @ one / (one @ one) == pytest.approx(2 * 0.12 / 0.14237, rel=0.15)


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[] if name.endswith("a-ai") else pytest.mark.validation)
        for name in NAMES
    ],
)
def test_each_amplitude_is_its_integral(monkeypatch, planck2018, name):
    sky, fields, ells = DampedSky(monkeypatch, reach=20), "TET", (3, 6, 7)
    analysis = {"fields": {x: {"lmax": 10} for x in "TE"}, "theory": {"cosmology": "planck2018"}}
    (entry,) = list_templates(read_keys(analysis | {"templates": {name: {}}}))
    transfers = {x: sky.scalar_transfers(planck2018, 10, isocurvature=x == "i") for x in "ai"}

    def amplitude(i, j, k):
        return f"isocurvature-{i}-{''.join(sorted(j + k))}" == name

    def correlator(i, j, k, *sides):
        p1, p2, p3 = map(power, sides)
        terms = amplitude(i, j, k) * p2 * p3 + amplitude(j, k, i) * p3 * p1
        return 6 / 5 * (terms + amplitude(k, i, j) * p1 * p2)

    expected = sum(
        sky.integral(partial(correlator, *modes), [transfers[x] for x in modes], fields, ells)
        for modes in set(itertools.permutations(name[-4] + name[-2:]))
    )
    assert angle_averaged(entry.build(), (0, 1, 0), ells) == pytest.approx(
        expected, rel=5e-3, abs=0
    )


def test_the_adiabatic_amplitude_is_the_local_one(planck2018):
    template = isocurvature_template("aaa", planck2018, "TE", 20)
    assert (
        distance(template, shape_template("local", {}, planck2018, "TE", 20), planck2018, 20) < 2e-3
    )


def test_a_universe_without_dark_matter_is_refused(planck2018):
    with pytest.raises(InputError, match="omch2 > 0"):
        scalar_transfers(Cosmology({**planck2018.parameters, "omch2": 0}), 10, isocurvature=True)
