"""Amplitudes have their own names, nothing is said or drawn twice, and extremes stay legible."""

import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure

import xmodal as xm
from tests import skies
from tests.view.conftest import reduced, ripple, run
from xmodal.pipeline.notes import remarks_as_attrs
from xmodal.remarks import warning
from xmodal.view import report
from xmodal.view.amplitude_names import amplitude_name

LONG = "A Wavy Template From The Second Paper, With Twice The Usual Tilt And No Running"


def lopsided(triplet, ell1, ell2, ell3):
    """A bispectrum of tiny amplitudes, whose errors differ greatly between triplets."""
    return skies.wavy(triplet, ell1, ell2, ell3) * 1e12 * 30.0 ** triplet.count("E")


@pytest.fixture(scope="module")
def mixed(folder):
    templates = {"sources": {"shape": "point-sources"}, LONG: reduced(lopsided)}
    return run(folder, "mixed", 1, templates=templates, cuts={"fields": ["T", "E"]})


def small_axes():
    return Figure((5.2, 3.9), layout="constrained").add_subplot()


def merged(*warnings):
    return remarks_as_attrs(warnings)["warnings"]


@pytest.mark.parametrize(
    ("label", "entry", "text"),
    [
        ("local", {}, "fNL"),
        ("lensing", {}, "A_lens"),
        ("lensing", {"shape": "local"}, "fNL"),
        ("dipole", {"shape": "legendre"}, "c_L"),
        ("local", {"file": "table.zarr"}, "A"),
        ("mine", {"function": "shape"}, "fNL"),
        ("mine", {"function": "shape", "form": "angle-averaged"}, "A"),
    ],
)
def test_the_name_of_an_amplitude_follows_its_definition(label, entry, text):
    tree = xr.DataTree(xr.Dataset(attrs={"analysis": {"templates": {label: entry}}}))
    assert amplitude_name(tree, label).text == text


def test_point_sources_are_not_called_fnl_except_in_exported_keys(mixed):
    summary = xm.summary(mixed)
    for text in (repr(summary), summary._repr_html_()):
        assert "A_ps [µK³]" in text and "fNL" not in text
    symbol = r"$A_\mathrm{ps}$ [$\mu\mathrm{K}^3$]"
    assert f"sources & {symbol} &" in summary.to_latex()
    assert summary.to_csv().startswith('"map","template","fnl","sigma","fnl_marginal",')
    for draw in (xm.plot.cuts, xm.plot.triplets):
        assert draw(mixed, ax=small_axes()).get_ylabel() == f"{symbol}, sources"


@pytest.mark.parametrize("name", ["triplets", "cuts", "modes"])
def test_a_long_label_stays_within_a_small_figure(mixed, name):
    ax = getattr(xm.plot, name)(mixed, template=LONG, ax=small_axes())
    ax.figure.draw_without_rendering()
    for artist in (ax.yaxis.label, ax.get_legend()):
        assert all(ax.figure.bbox.contains(*xy) for xy in artist.get_window_extent().corners())
    assert ax.bbox.width > 0.6 * ax.figure.bbox.width


@pytest.mark.parametrize("name", ["triplets", "cuts"])
def test_a_short_error_bar_is_visible_beside_a_long_one(mixed, name):
    ax = getattr(xm.plot, name)(mixed, template=LONG, ax=small_axes())
    ax.figure.draw_without_rendering()
    ends = np.array(ax.containers[0][2][0].get_segments())  # (bar, end, xy)
    lengths = np.ptp(ends[:, :, 1], axis=1)
    assert lengths.max() > 1000 * lengths.min()
    pixels = [np.ptp(ax.transData.transform(bar)[:, 1]) for bar in ends]
    assert min(pixels) > 0.02 * ax.bbox.height


def test_the_report_draws_a_maps_modes_once_with_every_template(mixed, monkeypatch):
    def record(tree, picture):
        if "mode amplitudes" in picture.caption:
            drawn.append(picture.draw(tree, ax=small_axes()))
        return report._RenderedFigure("")

    drawn = []
    monkeypatch.setattr(report, "_render_figure", record)
    report.render_report(mixed, "title")
    (ax,) = drawn
    assert sum(line.get_label().startswith("$A") for line in ax.lines) == 2


@pytest.mark.filterwarnings("ignore::xmodal.ResultWarning")
def test_a_basis_that_is_too_small_for_three_templates_draws_one_warning(folder):
    templates = {f"w{i}": reduced(ripple, frequency=0.4 + i / 10) for i in range(3)}
    tree = run(folder, "poor", templates=templates)
    (text,) = tree.attrs["warnings"]
    correlations = " / ".join(f"{value:.2f}" for value in tree["results"]["correlation"].values)
    assert text.startswith("w0 / w1 / w2: ") and correlations in text


def test_merged_warnings_keep_their_findings_and_give_a_remedy_once():
    assert merged(
        warning("rough", "its norm is off by 6%. Add rounds; or wait.", "a"),
        warning("other", "map_1.fits has 2 holes."),
        warning("rough", "its norm is off by 12%. Add rounds; or wait.", "b"),
        warning("rough", "its sigma is off by 7%. Add rounds; or wait.", "a"),
        warning("other", "map_2.fits has 2 holes."),
    ) == [
        "a / b: its norm is off by 6% / 12%. a: its sigma is off by 7%. Add rounds; or wait.",
        "map_1.fits has 2 holes.",
        "map_2.fits has 2 holes.",
    ]


def test_many_merged_warnings_keep_the_worst_figure():
    many = [warning("loud", f"it is {i}.5 times as loud.", f"m{i}") for i in range(1, 21)]
    assert merged(*many) == ["m1 and 19 more: it is 1.5 to 20.5 times as loud."]
