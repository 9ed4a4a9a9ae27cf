"""The separable window of CAR pixels, on images that pixell samples finely and numpy averages."""

import healpy as hp
import numpy as np
import pytest
from pixell import enmap

import xmodal as xm
from tests import images, quadratic, skies
from xmodal.analysis.inputs import read_analysis
from xmodal.core.alm import alm_dot, resize_alm
from xmodal.core.grids.pixels import Car
from xmodal.core.sht.transform import HarmonicTransform
from xmodal.sky.car_window import make_car_window, with_window
from xmodal.stages.survey import survey_of

DEGREES, LMAX, BAND = 4, 32, 36
WHOLE = images.whole_sky(DEGREES)
PATCH = images.patch(DEGREES, np.s_[2:30], np.s_[5:80])


def averaged(alm, geometry):
    """The means over the pixels, by a Gauss–Legendre rule. The pixels must be square in degrees."""
    nodes, weights = np.polynomial.legendre.leggauss(4)
    shape, wcs = geometry
    order = hp.Alm.getlm(hp.Alm.getlmax(len(alm[0])))[1]
    turns = weights @ np.exp(0.5j * np.radians(wcs.wcs.cdelt[1]) * np.outer(nodes, order)) / 2
    image = 0
    for node, weight in zip(nodes, weights, strict=True):
        shifted = wcs.deepcopy()
        shifted.wcs.crpix[1] += node / 2
        image = image + weight / 2 * np.array(images.render(alm * turns, (shape, shifted)))
    return enmap.enmap(image, wcs)


def sky(seed):
    """The a_ℓm of T, E and B = 0."""
    alm = skies.gaussian_alm(quadratic.spectra("TE", BAND) + 1e-30 * np.eye(2), seed)
    return np.vstack([alm, 0 * alm[:1]])


def analysis_of(folder, fields, maps, **experiment):
    covariance = np.pad(quadratic.spectra("TE", BAND), ((0, 0), (0, 1), (0, 1)))
    covariance[:, 2, 2] = 0.01 * covariance[:, 1, 1]
    return {
        "fields": {field: {"lmax": LMAX} for field in fields},
        "theory": {"spectra": skies.write_spectra(folder / "cl.txt", covariance)},
        "experiment": experiment,
        "data": {"maps": maps, "units": "uK", "check_power": False},
    }


def weighted(analysis):
    return xm.load_maps(analysis).compute(scheduler="sync").values


def relative_error(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


def test_the_weighting_undoes_the_means_over_pixels(tmp_path):
    alm = sky(0)
    (found,) = weighted(analysis_of(tmp_path, "TEB", [averaged(alm, WHOLE)]))
    expected = resize_alm(alm, LMAX)
    assert relative_error(found[0], expected[0]) < 3e-4
    assert relative_error(found[1:], expected[1:]) < 3e-4


def test_a_field_without_the_window_is_left_alone(tmp_path):
    alm = sky(0)
    image = averaged(alm, WHOLE)
    image[0] = images.render(alm[:1], WHOLE)[0]
    windows = {"T": False, "P": True}
    (found,) = weighted(analysis_of(tmp_path, "TE", [image], pixel_window=windows))
    assert relative_error(found, resize_alm(alm[:2], LMAX)) < 3e-4


@pytest.mark.parametrize("geometry", [WHOLE, PATCH], ids=["whole", "patch"])
def test_the_instrument_takes_means_over_pixels(geometry, tmp_path):
    alm = sky(1)
    expected = averaged(alm, geometry)
    analysis = read_analysis(analysis_of(tmp_path, "TEB", [expected], noise=1.0))
    instrument = survey_of(analysis).instrument.compute(scheduler="sync")
    smoothed = np.array(list(map(hp.almxfl, alm, instrument.model.beam.T)))
    maps = instrument.make_maps(smoothed, rings=instrument.open_rings)
    found = analysis.mapped_on.finest.to_image(np.array([maps[name] for name in "TQU"]))
    assert relative_error(found, expected) < 3e-4
    assert not instrument.root[BAND + 1 :].any()  # the noise is not drawn with the sky
    assert survey_of(analysis).workload.has_linear_term


@pytest.mark.parametrize(("north", "rows", "size"), [(0, 19, 36), (0.5, 18, 35), (2.5, 6, 36)])
def test_the_wiener_filter_has_the_adjoint_of_the_window(north, rows, size):
    car = Car(10.0, north, rows, size, 0.0, 0, size)
    grid = car.grid
    window = make_car_window(car, {"E": grid.area, "T": grid.area})
    rings = np.arange(len(grid.theta)) < 7
    transform = with_window(HarmonicTransform(grid, 12, True, rings=rings), window, "EBT")
    alm = skies.gaussian_alm(np.ones((13, 1, 1)) * np.eye(3), 0)
    maps = np.random.default_rng(1).normal(size=(3, grid.pixels))
    in_pixels = np.sum(transform.synthesis(alm) * maps * grid.pixel_area)
    assert alm_dot(alm, transform.quadrature(maps)) == pytest.approx(in_pixels, rel=1e-9)


@pytest.mark.parametrize(
    "experiment",
    [
        {"purify_b": True},
        pytest.param({"weighting": "optimal", "noise": 1.0}, marks=pytest.mark.validation),
    ],
    ids=["purified", "optimal"],
)
def test_the_window_leaks_no_e_into_b(experiment, tmp_path):
    """A mask of a few pixels leaks little by itself."""
    mask = enmap.ones(*WHOLE)
    mask[22, 10:12] = 0
    alm = sky(2)
    (found,) = weighted(
        analysis_of(tmp_path, "EB", [averaged(alm, WHOLE)], mask=mask, **experiment)
    )
    leakage = np.linalg.norm(found[1]) / np.linalg.norm(found[0])
    print(f"B over E: {leakage:.2g}")
    assert leakage < 1e-3


@pytest.mark.validation
@pytest.mark.parametrize("case", ["whole", "noisy", "patch", "optimal"])
def test_averaging_over_pixels_adds_no_scatter_to_local_fnl(case, tmp_path):
    """Each sky is compared with itself, sampled at the pixel centres and analysed as such."""
    lmax, band = 90, 96
    is_whole = case in ("whole", "noisy")
    geometry = images.whole_sky(1.5) if is_whole else images.patch(1.5, np.s_[4:70])
    power = quadratic.spectra("T", band)
    experiment = {} if case == "whole" else {"noise": 3.0}
    if case == "optimal":
        experiment["weighting"] = "optimal"
    deviation = np.radians(experiment.get("noise", 0) / 60) / np.sqrt(enmap.pixsizemap(*geometry))
    analysis = {
        "fields": {"T": {"lmax": lmax}},
        "theory": {"spectra": skies.write_spectra(tmp_path / "cl.txt", power)},
        "basis": {"correlation": 0.99},
        "templates": {"local": {"function": quadratic.bispectrum, "form": "reduced"}},
        "simulations": {"count": 0 if case == "whole" else 60, "response_rounds": 0},
    }

    def significance(observe, has_window):
        maps = [
            observe(np.array([quadratic.gaussian(power[:, 0, 0], seed)]), geometry)
            + deviation * np.random.default_rng([seed, 1]).normal(size=geometry[0])
            for seed in range(20)
        ]
        tables = {
            "data": {"maps": maps, "units": "uK"},
            "experiment": experiment | {"pixel_window": has_window},
        }
        if case == "noisy" and not has_window:
            # These hits give it the same simulations, and so the same noise in its linear term.
            tables["experiment"]["hits"] = enmap.pixsizemap(*geometry, broadcastable=False).copy()
        tree = xm.run(analysis | tables, tmp_path / str(has_window), workers=1, progress=False)
        return tree["results"]["fnl"] / tree["results"]["sigma"]

    shifts = significance(averaged, True) - significance(images.render, False)
    added_scatter = np.sqrt((shifts**2).mean()).item()
    print(f"{case}: the window adds {added_scatter:.2g} sigma")
    assert added_scatter < 0.05
