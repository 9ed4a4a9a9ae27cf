"""Real input: one sky in many forms, instruments, masks, and the user's own simulations."""

import healpy as hp
import numpy as np
import pytest

import xmodal as xm
from tests import skies
from xmodal.cli import main

NSIDE, LMAX = 32, 24
ALM = skies.gaussian_alm(skies.smooth_covariance(LMAX, 3), 0)
MAPS = hp.alm2map(ALM, NSIDE)
HEIGHT = hp.pix2vec(NSIDE, np.arange(12 * NSIDE**2))[2]
MASK = (abs(HEIGHT) > 0.2).astype(float)
NO_WINDOW = {"pixel_window": False}


def quadrupolar(triplet, *ells):
    """A reduced bispectrum in which the quadrupole modulates the power on all scales."""
    return sum((ell == 2) * 1.0 for ell in np.broadcast_arrays(*ells))


def run(folder, name="store", **tables):
    return xm.run(skies.analysis(folder, **tables), folder / name, progress=False)


def pulls(tree, name="fnl_by_triplet"):
    return (tree["results"][name] / tree["results"][name.replace("fnl", "sigma")]).values


def saved(path, maps, **options):
    hp.write_map(path, maps, **{"column_units": "uK", "dtype": float, **options})
    return str(path)


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    return pulls(run(tmp_path_factory.mktemp("alm"), data={"alms": [ALM[:2]], "units": "uK"}))


def test_one_sky_in_every_form_gives_one_fnl(tmp_path, expected):
    f, iau = tmp_path, MAPS * [[1], [1], [-1]]
    maps = [
        saved(f / "ring.fits", MAPS),
        saved(f / "nested.fits", hp.reorder(MAPS, r2n=True), nest=True),
        saved(f / "zipped.fits.gz", MAPS, dtype=np.float32),
        saved(f / "kelvin.fits", MAPS * 1e-6, column_units="K_CMB"),
        saved(f / "millikelvin.fits", MAPS * 1e-3, column_units="mK"),
        saved(f / "iau.fits", iau, extra_header=[("POLCCONV", "IAU")]),
        saved(f / "explicit.fits", MAPS, partial=True),
        saved(f / "offset.fits", MAPS + np.outer([1, 0, 0], 2.7e6 + 3e3 * HEIGHT)),
        {name: saved(f / f"{name}.fits", own) for name, own in zip("TQU", MAPS, strict=True)},
        {"T": MAPS[0], "E": hp.alm2map(ALM[1], NSIDE)},
        MAPS,
    ]
    found = pulls(run(f, data={"maps": maps, "units": "uK"}, experiment=NO_WINDOW))
    np.testing.assert_allclose(found, np.repeat(expected, len(maps), axis=0), atol=1e-4)


def test_multipoles_with_mmax_below_lmax(tmp_path):
    cut = ALM[:2] * (hp.Alm.getlm(LMAX)[1] <= 20)
    hp.write_alm(str(tmp_path / "short.fits"), list(cut), mmax=20)
    found = pulls(run(tmp_path, data={"alms": [tmp_path / "short.fits", cut], "units": "uK"}))
    np.testing.assert_allclose(found[0], found[1], atol=1e-9)


@pytest.mark.validation
def test_every_way_of_leaving_pixels_out_gives_one_fnl(tmp_path):
    common = {"simulations": {"count": 4, "response_rounds": 2}}
    junk = MAPS + 1e9 * (1 - MASK)
    masked = run(
        tmp_path, data={"maps": [junk], "units": "uK"}, experiment={"mask": MASK}, **common
    )
    unseen = np.where(MASK, MAPS, hp.UNSEEN)
    maps = [
        saved(tmp_path / "unseen.fits", unseen),
        saved(tmp_path / "nan.fits", np.where(MASK, MAPS, np.nan)),
        saved(tmp_path / "partial.fits", unseen, partial=True),
    ]
    gappy = run(tmp_path, "gappy", data={"maps": maps}, **common)
    np.testing.assert_allclose(pulls(gappy), np.repeat(pulls(masked), 3, axis=0), atol=1e-8)
    assert any("unobserved pixels" in note for note in gappy.attrs["notes"])


def test_beams_are_divided_out(tmp_path, expected):
    beams = hp.gauss_beam(np.radians(4), LMAX, pol=True).T
    np.savetxt(tmp_path / "beam.txt", np.transpose([np.arange(LMAX + 1), beams[1]]))
    smoothed = [hp.almxfl(alm, beam) for alm, beam in zip(ALM[:2], beams, strict=False)]
    experiment = {"beam": {"T": 240.0, "E": tmp_path / "beam.txt"}}
    found = run(tmp_path, data={"alms": [smoothed], "units": "uK"}, experiment=experiment)
    np.testing.assert_allclose(pulls(found), expected, atol=1e-9)


def test_the_pixel_window_is_divided_out_of_maps_by_default(tmp_path, expected):
    coarse = hp.ud_grade(hp.alm2map(ALM[0], 256), 16)
    fields = {"fields": {"T": {"lmax": LMAX}}}
    exact = run(tmp_path, "exact", data={"alms": [ALM[:1]], "units": "uK"}, **fields)["data"][
        "power"
    ]
    found = run(tmp_path, data={"maps": [coarse], "units": "uK"}, **fields)["data"]["power"]
    np.testing.assert_allclose(found[..., 2:], exact[..., 2:], rtol=0.03)  # the window takes 20 %


def test_noise_as_a_level_a_spectrum_or_a_variance_map_gives_one_error(tmp_path):
    level, beam = 3000.0, hp.gauss_beam(np.radians(3), 72)
    power = np.radians(level / 60) ** 2
    ell = np.arange(73)
    np.savetxt(tmp_path / "noise.txt", np.transpose([ell, np.full(73, power)]))
    np.savetxt(tmp_path / "deconvolved.txt", np.transpose([ell, power / beam**2]))
    variance = {"file": np.full(MASK.size, power / hp.nside2pixarea(NSIDE)), "units": "uK"}
    experiments = [
        {"noise": level},
        {"noise": tmp_path / "noise.txt"},
        {"noise": {"file": tmp_path / "deconvolved.txt", "deconvolved": True}},
        {"variance": variance},
    ]
    trees = [
        run(tmp_path, str(n), fields={"T": {"lmax": LMAX}}, experiment={"beam": 180.0, **own})
        for n, own in enumerate(experiments)
    ]
    np.testing.assert_allclose(trees[0]["basis"]["noise"][2:, 0], power / beam[2 : LMAX + 1] ** 2)
    for tree in trees[1:]:
        np.testing.assert_allclose(
            tree["results"]["sigma"], trees[0]["results"]["sigma"], rtol=1e-6
        )


@pytest.mark.validation
def test_the_sky_fraction_scales_the_error_of_a_forecast(tmp_path):
    soft = np.clip(abs(HEIGHT) / 0.6, 0, 1)
    experiments = [{}, {"sky_fraction": 0.64}, {"mask": MASK}, {"mask": soft}]
    full, *others = (
        run(tmp_path, str(n), experiment=e)["results"]["sigma"] for n, e in enumerate(experiments)
    )
    factors = [1.25, MASK.mean() ** -0.5, np.mean(soft**6) ** 0.5 / np.mean(soft**3)]
    np.testing.assert_allclose(np.ravel(others) / float(full[0]), factors, rtol=1e-5)


@pytest.mark.validation
def test_different_masks_and_uneven_noise_leave_no_bias_and_the_predicted_scatter(tmp_path):
    """E is seen on half as much sky as T, so that one sky fraction for all would be far off."""
    tables = {
        "ranges": ((12, 48), (12, 48)),
        "templates": {"wavy": {"function": skies.wavy, "form": "reduced"}},
        "experiment": {
            "mask": {"T": (HEIGHT > -0.6) * 1.0, "E": (HEIGHT > 0.2) * 1.0},
            "noise": {"T": 1000.0, "E": 70.0},
            "hits": 1.3 + hp.pix2vec(NSIDE, np.arange(MASK.size))[0],
        },
    }
    gaussian = run(tmp_path, "gaussian", simulations={"count": 200, "response_rounds": 0}, **tables)
    results = gaussian["results"]
    ratio = gaussian["simulations"]["fnl_by_triplet"].std("sim") / results["sigma_by_triplet"]
    np.testing.assert_allclose(ratio, 1, atol=0.18)  # 3.5 standard errors
    amplitude = 3 * float(results["sigma"][0])
    sims = {"count": 48, "inject": {"wavy": amplitude}, "linear_term": False, "response_rounds": 0}
    injected = run(tmp_path, "injected", simulations=sims, **tables)
    shift = injected["simulations"]["beta_cubic"] - gaussian["simulations"]["beta_cubic"]
    with pytest.warns(UserWarning, match="calibrate"):
        response = xm.estimate(shift, gaussian["templates"])["fnl_by_triplet"] / amplitude
    np.testing.assert_allclose(response.mean("sim"), 1, atol=0.2)


@pytest.mark.validation
def test_low_multipoles_under_a_mask_are_calibrated(tmp_path):
    """The sky fraction alone is far off for a template that lives on the quadrupole."""
    tables = {
        "ranges": [(2, 40)],
        "basis": {"edges": [2, 3, 40]},
        "templates": {"low": {"function": quadrupolar, "form": "reduced"}},
        "experiment": {"mask": (abs(HEIGHT) > 0.45) * 1.0, "inpaint": False},
    }
    amplitude = 0.5 * float(run(tmp_path, **tables)["results"]["sigma"][0])
    simulations = {"count": 500, "response_rounds": 200}
    plus, minus = (
        run(tmp_path, f"{f}", simulations={**simulations, "inject": {"low": f}}, **tables)
        for f in (amplitude, -amplitude)
    )
    response = (plus["simulations"]["fnl"] - minus["simulations"]["fnl"]) / (2 * amplitude)
    error = np.hypot(response.std() / 500**0.5, plus["templates"]["mask_response_error"][0])
    assert abs(plus["templates"]["mask_response"][0] - 1) > 5 * error
    assert abs(response.mean() - 1) < 3 * error


def test_the_linear_term_removes_the_scatter_that_uneven_noise_adds(tmp_path):
    tree = run(
        tmp_path,
        ranges=[(2, 40)],
        basis={"edges": [2, 3, 40]},
        templates={"mimicked": {"function": quadrupolar, "form": "reduced"}},
        experiment={"noise": 5000.0, "hits": 1 / (0.3 + HEIGHT**2)},
        simulations={"count": 150},
    )
    cubic, results = tree["simulations"]["beta_cubic"], tree["results"]
    assert xm.estimate(cubic, tree["templates"].to_dataset())["fnl"].std() > 2 * results["sigma"]
    np.testing.assert_allclose(results["scatter"], results["sigma"], rtol=0.3)


@pytest.mark.parametrize("kind", ["maps", "alms"])
def test_written_simulations_are_read_by_healpy_and_give_the_stores_own(tmp_path, kind):
    experiment = {"beam": 120.0, "noise": 300.0, "nside": NSIDE, "pixel_window": True}
    tables = skies.analysis(
        tmp_path, experiment=experiment, simulations={"count": 3, "inject": {"squeezed": 0.5}}
    )
    path = skies.write_analysis(tmp_path / "analysis.toml", tables)
    command = ["simulate", path, "--output", str(tmp_path / "sims"), "--format", kind]
    assert main(command) == 0
    assert main(command) == 2
    files = sorted(map(str, (tmp_path / "sims").iterdir()))
    read = [hp.read_map(f, field=None) if kind == "maps" else hp.read_alm(f, (1, 2)) for f in files]
    tree = xm.run({**tables, "data": {kind: read, "units": "uK"}}, tmp_path / "store")
    np.testing.assert_allclose(tree["data"]["beta"], tree["simulations"]["beta"], atol=1e-4)


@pytest.mark.validation
@pytest.mark.parametrize("data", ["maps", "alms"])
def test_written_maps_stand_in_for_the_own_simulations_under_a_mask(tmp_path, data):
    hp.write_alm(tmp_path / "alms.fits", list(ALM[:2]))
    saved(tmp_path / "maps.fits", MAPS)
    tables = {
        "experiment": {"mask": saved(tmp_path / "mask.fits", MASK), **NO_WINDOW},
        "data": {data: [str(tmp_path / f"{data}.fits")], "units": "uK"},
        "simulations": {"count": 3, "response_rounds": 0},
    }
    path = skies.write_analysis(tmp_path / "analysis.toml", skies.analysis(tmp_path, **tables))
    assert main(["simulate", path, "--output", str(tmp_path / "sims"), "--format", "maps"]) == 0
    own = run(tmp_path, "own", **tables)
    tables["simulations"] = {"maps": [tmp_path / "sims/*.fits"], "response_rounds": 0}
    np.testing.assert_allclose(pulls(run(tmp_path, "written", **tables)), pulls(own), atol=1e-4)


@pytest.mark.validation
def test_the_users_simulations_make_the_linear_term_without_the_map_itself(tmp_path):
    for seed in range(4):
        saved(
            tmp_path / f"sim_{seed}.fits",
            hp.alm2map(skies.gaussian_alm(skies.smooth_covariance(LMAX, 3), seed), NSIDE),
        )
    tables = {
        "experiment": {"mask": MASK, **NO_WINDOW},
        "data": {"maps": [tmp_path / "sim_0.fits"]},
    }
    among = run(
        tmp_path,
        "among",
        simulations={"maps": [tmp_path / "sim_*.fits"], "response_rounds": 0},
        **tables,
    )
    tables["simulations"] = {"maps": [tmp_path / "sim_[123].fits"], "response_rounds": 0}
    apart = run(tmp_path, "apart", **tables)
    np.testing.assert_allclose(pulls(among), pulls(apart), atol=1e-5)
    np.testing.assert_allclose(
        among["simulations"]["fnl"][0], apart["results"]["fnl"][0], rtol=1e-4
    )

    analysis = skies.analysis(tmp_path, **tables)
    basis = xm.make_basis(xm.load_spectra(analysis), size=4)
    beta = xm.measure(
        xm.load_maps(analysis), basis, simulations=xm.load_maps(analysis, "simulations")
    )
    with pytest.warns(UserWarning, match="calibrate"):
        staged = xm.estimate(beta, xm.project(xm.load_templates(analysis), basis)).compute()
    for name in ("fnl_by_triplet", "sigma_by_triplet"):
        np.testing.assert_allclose(staged[name], apart["results"][name], rtol=1e-4)


def test_the_guard_can_be_overridden(tmp_path, expected):
    data = {"alms": [ALM[:2] * 10], "units": "uK"}
    with pytest.raises(xm.InputError, match="check_power = false"):
        run(tmp_path, data=data)
    np.testing.assert_allclose(
        pulls(run(tmp_path, data={**data, "check_power": False})), 1000 * expected
    )


def test_single_precision_moves_no_amplitude(tmp_path, expected):
    single = run(tmp_path, data={"alms": [ALM[:2]], "units": "uK"}, compute={"precision": "single"})
    assert 0 < np.abs(pulls(single) - expected).max() < 1e-4


def test_fields_of_any_name_in_any_order(tmp_path, expected):
    """The same problem, with E renamed and listed first."""
    matrix = skies.smooth_covariance(LMAX)[:, ::-1, ::-1]

    def renamed(triplet, *ells):
        return skies.squeezed(triplet.replace("mu", "E").replace("-", ""), *ells)

    tree = run(
        tmp_path,
        fields={"mu": {"lmin": 4, "lmax": 20}, "T": {"lmax": LMAX}},
        theory={"spectra": skies.write_spectra(tmp_path / "mu.txt", matrix, ("mu", "T"))},
        templates={"squeezed": {"function": renamed, "form": "reduced"}},
        data={"alms": [{"T": ALM[0], "mu": ALM[1]}], "units": "uK"},
    )
    assert list(tree["results"]["triplet"].values) == ["mu-mu-mu", "mu-mu-T", "mu-T-T", "T-T-T"]
    np.testing.assert_allclose(pulls(tree)[..., ::-1], expected, atol=1e-9)


def test_one_cross_bispectrum_measures_only_its_own_modes(tmp_path):
    entry = {"function": skies.squeezed, "form": "reduced", "triplets": ["TBT"]}
    tree = run(
        tmp_path,
        ranges=[(2, LMAX)] * 3,
        templates={"ttb": entry},
        data={"alms": [ALM], "units": "uK"},
    )
    assert int((~tree["data"]["padding"]).sum()) == 40
    assert list(tree["results"]["fnl_alone"].dropna("triplet")["triplet"]) == ["TTB"]


def test_leakage_from_e_into_b_is_reported(tmp_path):
    tables = {"ranges": [(2, LMAX)] * 3, "basis": {"kind": "legendre", "size": 2}}
    tree = run(tmp_path, experiment={"mask": MASK}, **tables)
    assert any("leaks E into B" in text and "purify_b" in text for text in tree.attrs["warnings"])


def test_a_run_with_no_template_tests_all_triplets_and_parities(tmp_path):
    results = run(
        tmp_path, templates={}, basis={"size": 2}, data={"alms": [ALM[:2]], "units": "uK"}
    )["results"]
    assert int(results["chi2_dof"][0]) == 2 * (4 + 6 + 6 + 4)
    assert 0.01 < results["chi2_probability"][0] < 0.99


def test_masked_multipoles_are_treated_just_like_the_simulations(tmp_path):
    """E is in the file but not in use, and B ends before T: neither may leak into one alone."""
    fields = {"T": {"lmax": LMAX}, "B": {"lmax": 16}}
    tables = skies.analysis(tmp_path, [(2, LMAX)] * 3, fields=fields, experiment={"mask": MASK})
    alms = [
        skies.gaussian_alm(skies.smooth_covariance(LMAX, 3), seed)[[0, 2]] for seed in range(20)
    ]
    tables |= {"data": {"alms": alms, "units": "uK"}, "simulations": {"count": 20}}
    data, sims = (
        (abs(xm.load_maps(tables, table).sel(field="B")) ** 2).mean().values
        for table in ("data", "simulations")
    )
    assert data / sims == pytest.approx(1, abs=0.15)


def test_written_multipoles_have_no_pixel_window_unless_one_is_asked_for(tmp_path):
    for name, tables in {
        "plain": {},
        "maps": {"data": {"maps": [saved(tmp_path / "m.fits", MAPS)]}},
    }.items():
        path = skies.write_analysis(tmp_path / "analysis.toml", skies.analysis(tmp_path, **tables))
        assert main(["simulate", path, "--output", str(tmp_path / name), "--format", "alms"]) == 0
    np.testing.assert_array_equal(
        *(hp.read_alm(tmp_path / n / "alm_0000.fits") for n in ("plain", "maps"))
    )


def test_staged_simulations_are_the_runs_own_where_gaps_make_the_mask(tmp_path):
    data = {"maps": [np.where(MASK, MAPS, np.nan)], "units": "uK"}
    analysis = skies.analysis(tmp_path, data=data, simulations={"count": 2, "response_rounds": 0})
    tree = xm.run(analysis, tmp_path / "store")
    staged = xm.measure(xm.load_maps(analysis, "simulations"), tree["basis"])
    np.testing.assert_allclose(staged["beta_cubic"], tree["simulations"]["beta_cubic"], atol=1e-9)


@pytest.mark.validation
def test_injected_skies_follow_a_change_of_projection(tmp_path):
    def beta(store, projection):
        basis = {"kind": "legendre", "size": 2, "projection": projection}
        analysis = skies.analysis(
            tmp_path, basis=basis, simulations={"count": 1, "inject": {"squeezed": 1}}
        )
        return xm.run(analysis, tmp_path / store, overwrite=True)["simulations"]["beta"].values

    assert not np.allclose(beta("reused", "joint"), beta("fresh", "triplet"))
    np.testing.assert_array_equal(beta("reused", "triplet"), beta("fresh", "triplet"))


def test_eight_independent_fields_have_eight_times_the_information(tmp_path):
    def own_triplets(triplet, ell1, ell2, ell3):
        return (len(set(triplet)) == 1) / (ell1 + ell2 + ell3)

    def sigma(names):
        matrix = np.ones((13, 1, 1)) * np.eye(len(names))
        tables = {
            "fields": {name: {"lmax": 12} for name in names},
            "theory": {"spectra": skies.write_spectra(tmp_path / f"{names}.txt", matrix, names)},
            "basis": {"kind": "legendre", "size": 2},
            "templates": {"own": {"function": own_triplets, "form": "reduced"}},
        }
        return xm.run(tables, tmp_path / names)["results"]["sigma"].values

    np.testing.assert_allclose(sigma("acdfghjk") * 8**0.5, sigma("a"), rtol=1e-9)
