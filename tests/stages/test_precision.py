"""Maps in single precision, and the other short cuts of a masked simulation, change no result."""

import healpy as hp
import numpy as np
import pytest

import xmodal as xm
from tests import skies
from xmodal.sky.masking import Masking

NSIDE, LMAX = 32, 40
X, _, Z = hp.pix2vec(NSIDE, np.arange(12 * NSIDE**2))


def run(folder, precision, experiment, **tables):
    ranges, compute = ((2, LMAX), (2, LMAX)), {"precision": precision}
    analysis = skies.analysis(folder, ranges, experiment=experiment, compute=compute, **tables)
    store = folder / str(len(list(folder.iterdir())))
    return xm.run(analysis, store, workers=1, progress=False)


def largest_shift(one, other, group):
    shift = one[group]["fnl_by_triplet"] - other[group]["fnl_by_triplet"]
    return float(abs(shift / other["results/sigma_by_triplet"]).max())


@pytest.mark.validation
def test_single_and_double_precision_agree_on_a_real_sky(tmp_path, monkeypatch):
    seen, analyse = set(), Masking.analyse

    def spy(masking, maps, **options):
        seen.update(own.dtype.name for own in maps.values())
        return analyse(masking, maps, **options)

    monkeypatch.setattr(Masking, "analyse", spy)
    masks = {"T": 1.0 * (abs(Z) > 0.2) * (X < 0.98), "E": np.clip(4 * abs(Z) - 1, 0, 1)}
    experiment = {"mask": masks, "noise": {"T": 500.0, "E": 40.0}, "hits": 1.25 + X, "nside": NSIDE}
    tables = {"simulations": {"count": 6, "response_rounds": 2}}
    single = run(tmp_path, "single", experiment | {"inpaint": True}, **tables)
    assert seen == {"float32"}
    double = run(tmp_path, "double", experiment | {"inpaint": True}, **tables)
    assert 0 < largest_shift(single, double, "simulations") < 1e-3
    np.testing.assert_allclose(single["results/sigma"], double["results/sigma"], rtol=1e-4)


def test_a_beam_too_steep_for_single_precision_keeps_the_maps_in_double(tmp_path):
    t, e = skies.gaussian_alm(skies.smooth_covariance(LMAX), 0)
    beam = hp.gauss_beam(np.radians(17), LMAX)
    assert beam[-1] < 1e-5
    np.savetxt(tmp_path / "beam.txt", np.c_[np.arange(LMAX + 1), beam])
    maps = hp.alm2map([hp.almxfl(own, beam) for own in (t, e, 0 * e)], 64)
    experiment = {"beam": str(tmp_path / "beam.txt"), "pixel_window": False}
    data = {"maps": [maps], "units": "uK", "check_power": False}
    single, double = (run(tmp_path, own, experiment, data=data) for own in ("single", "double"))
    assert largest_shift(single, double, "results") < 1e-3


@pytest.mark.parametrize("options", [{}, {"inpaint": True}])
@pytest.mark.validation
def test_rings_that_are_hidden_whole_need_no_transform(tmp_path, monkeypatch, options):
    experiment = {"mask": 1.0 * (Z > 0.3) * (X < 0.8), "nside": NSIDE, **options}
    tables = {"simulations": {"count": 3, "response_rounds": 2}}
    skipping = run(tmp_path, "double", experiment, **tables)
    monkeypatch.setattr(Masking, "open_rings", None)
    whole = run(tmp_path, "double", experiment, **tables)
    assert largest_shift(skipping, whole, "simulations") < 1e-6
