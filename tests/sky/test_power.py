import re

import healpy as hp
import numpy as np
import pytest

from xmodal.core.alm import alm_indices, cross_spectra, white_alm
from xmodal.core.grids.grid import healpix
from xmodal.core.grids.pixels import Healpix
from xmodal.errors import InputError
from xmodal.remarks import texts
from xmodal.sky.beam import gaussian_beam, pixel_window
from xmodal.sky.checks.power import check_power
from xmodal.sky.maps import synthesise
from xmodal.sky.masking import make_masking
from xmodal.sky.noise import white_noise_power
from xmodal.theory.cosmology import cmb_spectra

TEB = ("T", "E", "B")
ELL = np.arange(501)
TO_DL = np.maximum(ELL * (ELL + 1), 1) / (2 * np.pi)


@pytest.fixture(scope="module")
def cl(planck2018):
    spectra = cmb_spectra(planck2018, 500, lensed=True)
    return np.array([spectra[field, field] for field in TEB])


def check_spectrum(true, expected, *, beam=1.0, sky_fraction=0.75):
    """Check one realisation of the temperature spectrum `true`."""
    modes = (2 * ELL + 1) * sky_fraction
    measured = true * np.random.default_rng(0).chisquare(modes) / modes
    options = {
        "sky_fraction": [sky_fraction],
        "beam": beam * np.ones((1, 501)),
        "label": "sky.fits",
    }
    return texts(check_power(measured[None], expected[None], ("T",), [(2, 500)], **options))


def check_maps(masking, maps, expected, beam):
    fields, size = masking.fields, masking.lmax + 1
    fractions = np.array([np.mean(masking.masks.get(field, 1.0) ** 2) for field in fields])
    beams = np.tile(beam[:size], (len(fields), 1))
    measured = np.einsum("lii->il", cross_spectra(masking.analyse(maps)))
    return texts(
        check_power(
            measured / fractions[:, None] / beams**2,
            expected[: len(fields), :size],
            fields,
            [(2, masking.lmax)] * len(fields),
            sky_fraction=fractions,
            beam=beams,
            label="sky.fits",
        )
    )


def draw(rng, power, nside):
    lmax = 3 * nside - 1
    return synthesise(
        white_alm(rng, 3, lmax) * np.sqrt(power)[:, alm_indices(lmax)[0]], TEB, healpix(nside)
    )


@pytest.mark.parametrize(
    ("factor", "cause"),
    [
        (1e-6, "in mK but was read as µK"),
        (1e-12, "in K but was read as µK"),
        (1e6, "in µK but was read as mK"),
        (2.7255e6**2, "dimensionless"),
        (1 / TO_DL, "contain D_ℓ but were read as C_ℓ"),
        (TO_DL, "contain C_ℓ but were read as D_ℓ"),
        (0, "empty"),
        (np.nan, "not finite"),
        (100, r"about (10|9\.9)\S* times the expected amplitude"),
        (1 + 3e3 / (10 + ELL), "foregrounds"),
    ],
)
def test_gross_mistakes_are_named(cl, factor, cause):
    with pytest.raises(InputError, match=cause) as caught:
        check_spectrum(cl[0] * factor, cl[0])
    assert re.match(r"sky\.fits: the power of T at ℓ = \d+–\d+ is \S+", str(caught.value))
    assert str(caught.value).endswith("set data.check_power = false to go on regardless")


@pytest.mark.parametrize(("true", "assumed"), [(30, 0), (60, 20), (20, 40)])
def test_a_wrong_beam_is_measured(cl, true, assumed):
    true_beam, beam = (gaussian_beam(fwhm, 500, polarised=False) for fwhm in (true, assumed))
    with pytest.raises(InputError, match="beam") as caught:
        check_spectrum(cl[0] * (true_beam / beam) ** 2, cl[0], beam=beam, sky_fraction=1)
    assert float(re.search(r"FWHM (\S+)′", str(caught.value))[1]) == pytest.approx(true, rel=0.1)


def test_missing_noise_is_measured(cl):
    with pytest.raises(InputError, match="noise is missing") as caught:
        check_spectrum(cl[0] + white_noise_power(3000), cl[0])
    assert float(re.search(r"about (\S+) µK", str(caught.value))[1]) == pytest.approx(
        3000, rel=0.05
    )


def test_a_mild_mismatch_is_a_warning(cl):
    assert check_spectrum(cl[0], cl[0]) == []
    (warning,) = check_spectrum(
        cl[0] * pixel_window(Healpix(256), 500, polarised=False) ** 4, cl[0]
    )
    assert "pixel_window" in warning


def test_the_extra_power_of_a_strong_bispectrum_does_not_stop_a_run(cl):
    assert len(check_spectrum(cl[0] * (1 + 2000 / (1 + ELL**2)), cl[0], sky_fraction=1)) == 1


def test_nested_pixels_read_as_ring(cl):
    maps = {"T": hp.reorder(draw(np.random.default_rng(0), cl, 64)["T"], r2n=True)}
    with pytest.raises(InputError, match="NESTED"):
        check_maps(make_masking(("T",), 128, healpix(64), {}), maps, cl, np.ones(501))


@pytest.mark.parametrize("inpaint", [False, True])
@pytest.mark.parametrize(("nside", "lmax", "fwhm"), [(4, 5, 0), (16, 20, 0), (32, 64, 300)])
def test_correct_analyses_pass_under_any_mask(cl, nside, lmax, fwhm, inpaint):
    rng = np.random.default_rng(0)
    z = hp.pix2vec(nside, np.arange(12 * nside**2))[2]
    beam = gaussian_beam(fwhm, 500, polarised=False)
    speckled = rng.random(z.size) > 0.2
    for mask in (z < 2, np.abs(z) > 0.3, speckled, z > 0.8, np.clip(30 * (z - 0.94), 0, 1)):
        masking = make_masking(TEB, lmax, healpix(nside), dict.fromkeys(TEB, mask), inpaint=inpaint)
        for _ in range(128 // nside // 2):
            assert check_maps(masking, draw(rng, cl * beam**2, nside), cl, beam) == []


@pytest.mark.parametrize("band", "VW")
def test_wmap_passes_only_with_its_mask(shared, cl, band):
    def read(name):
        return hp.read_map(shared / f"data/wmap_{name}_v4_udgraded32.fits", dtype=np.float64)

    maps = {"T": 1e3 * read(f"band_iqumap_r9_7yr_{band}")}
    masks = {"T": read("temperature_analysis_mask_r9_7yr")}
    beam = gaussian_beam(21, 64, polarised=False) * pixel_window(Healpix(32), 64, polarised=False)
    expected = cl[:, :65] + white_noise_power(250) / beam**2
    assert check_maps(make_masking(("T",), 64, healpix(32), masks), maps, expected, beam) == []
    with pytest.raises(InputError, match="foregrounds"):
        check_maps(make_masking(("T",), 64, healpix(32), {}), maps, expected, beam)
