"""Signal that a template leaves out, in fields that are correlated with its own."""

import healpy as hp
import numpy as np
import pytest

import xmodal as xm
from tests import skies
from xmodal.analysis.inputs import read_analysis
from xmodal.errors import ResultWarning
from xmodal.remarks import Level
from xmodal.stages.uncovered import uncovered_signal_warnings

LMAX = 12
ELL = np.arange(LMAX + 1).clip(1)
POWER = 2 * np.pi * 1000 / (ELL * (ELL + 1))


def two_fields(folder, names, correlation, templates, **tables):
    """An analysis of two fields that have the same power, and this correlation."""
    matrix = POWER[:, None, None] * np.array([[1, correlation], [correlation, 1]])
    return {
        "fields": {name: {"lmax": LMAX} for name in names},
        "theory": {
            "spectra": skies.write_spectra(folder / "spectra.txt", matrix, names),
            "cosmology": "planck2018",
        },
        "templates": templates,
        **tables,
    }


def warned(analysis):
    """The pairs (code, subject) of the warnings that need no projection."""
    remarks = uncovered_signal_warnings(read_analysis(analysis), xm.load_spectra(analysis))
    assert all(remark.level is Level.WARNING for remark in remarks)
    return {(remark.code, remark.subject) for remark in remarks}


def flat(triplet, ell1, ell2, ell3, size=1.0):
    return size + 0.0 * (ell1 + ell2 + ell3)


def in_temperature(triplet, ell1, ell2, ell3, size=1.0):
    return flat(triplet, ell1, ell2, ell3, size) * (triplet.replace("-", "") == "TTT")


def undefined_elsewhere(triplet, ell1, ell2, ell3):
    return flat(triplet, ell1, ell2, ell3, {"TTT": 1.0}[triplet])


def reduced(function, **keys):
    return {"function": function, "form": "reduced", **keys}


def table_of(folder, triplets):
    table = skies.table(np.ones((2, 2, 2, *[LMAX + 1] * 3)), None, "TE").sel(triplet=triplets)
    path = folder / f"{'_'.join(triplets)}.zarr"
    return {"file": skies.write_table(path, table.assign_attrs(form="reduced"))}


def test_a_second_map_of_the_same_sky_is_named(tmp_path):
    templates = {
        "point-sources": {},
        "mine": reduced(in_temperature),
        "wave": reduced(in_temperature, parameters={"size": [1.0, 2.0]}),
        "in_both": reduced(flat),
    }
    matrix = POWER[:, None, None] * np.array([[1, 0.999], [0.999, 1]])
    alm = dict(zip(["T", "T2"], skies.gaussian_alm(matrix, seed=1), strict=True))
    tables = {"data": {"alms": [alm], "units": "uK"}, "basis": {"kind": "legendre", "size": 2}}
    analysis = two_fields(tmp_path, ["T", "T2"], 0.999, templates, **tables)
    tree = xm.run(analysis, tmp_path / "store", workers=1, progress=False)

    sigma = tree["results"]["sigma"].to_series()
    assert sigma["mine"] < 1e-3 * sigma["in_both"]
    (text,) = (text for text in tree.attrs["warnings"] if "field T2" in text)
    assert text.startswith("point-sources, mine, the scan wave:")


def test_built_in_shapes_and_the_likelihood_do_not_cover_another_field(tmp_path):
    tables = {"templates": {"local": {}}, "basis": {"kind": "primordial"}}
    assert warned(two_fields(tmp_path, ["T", "T2"], 0.5, **tables)) == {
        ("field-not-covered", "local"),
        ("field-not-covered", "the likelihood"),
    }
    assert not warned(two_fields(tmp_path, ["T", "T2"], 0.0, **tables))


def test_the_stages_warn_too(tmp_path):
    basis = {"kind": "legendre", "size": 1}
    analysis = two_fields(tmp_path, ["T", "T2"], 0.5, {"point-sources": {}}, basis=basis)
    with pytest.warns(ResultWarning, match="field T2"):
        xm.make_basis(xm.load_spectra(analysis), xm.load_templates(analysis), analysis=analysis)


def test_dropped_triplets_bias_an_amplitude_and_are_named(tmp_path):
    """Both fields get the square of one white field, whose bispectrum is flat in every triplet."""
    matrix = np.ones((LMAX + 1, 1, 1)) * np.array([[1, 0.8], [0.8, 1]])
    alms = []
    for seed in range(8):
        gaussian = skies.gaussian_alm(matrix, seed)
        common = hp.alm2map(gaussian.sum(axis=0) / 1.8, 16)  # ⟨common* a⟩ = 1 for either field
        square = hp.map2alm(common**2, LMAX) / 6
        for sign in (1, -1):
            alms.append(dict(zip("gk", gaussian + sign * 0.01 * square, strict=True)))
    analysis = {
        "fields": {name: {"lmax": LMAX} for name in "gk"},
        "theory": {"spectra": skies.write_spectra(tmp_path / "spectra.txt", matrix, "gk")},
        "templates": {"whole": reduced(flat), "cross": reduced(flat, triplets=["ggk"])},
        "basis": {"kind": "legendre", "size": 3},
        "data": {"alms": alms, "units": "uK", "check_power": False},
    }
    tree = xm.run(analysis, tmp_path / "store", workers=1, progress=False)

    fnl = tree["results"]["fnl"].transpose("map", "template").values
    whole, cross = (fnl[::2] - fnl[1::2]).mean(axis=0) / 0.02
    assert whole > 0.7 and abs(cross) < 0.2
    (text,) = (text for text in tree.attrs["warnings"] if "`triplets`" in text)
    assert text.startswith("cross:") and "ggg, gkk, kkk" in text


def test_which_templates_of_t_and_e_draw_a_warning(tmp_path):
    ttt = {"triplets": ["TTT"]}
    templates = {
        "local": ttt,
        "polarised": reduced(skies.squeezed, **ttt),
        "scan": reduced(flat, triplets=["TTE"], parameters={"size": [1.0, 2.0]}),
        "short": table_of(tmp_path, ["TTT"]),
        "gappy": table_of(tmp_path, ["TTT", "EEE"]),
        "narrowed": table_of(tmp_path, ["TTT", "TTE"]) | ttt,
        # These are in temperature alone, and say so.
        "foreground": reduced(flat, **ttt),
        "zeros": reduced(in_temperature, **ttt),
        "undefined": reduced(undefined_elsewhere, **ttt),
        "stated": table_of(tmp_path, ["TTT"]) | ttt,
    }
    assert warned(two_fields(tmp_path, "TE", 0.5, templates)) == {
        ("triplets-dropped", "local"),
        ("triplets-dropped", "polarised"),
        ("triplets-dropped", "the scan scan"),
        ("field-not-covered", "short"),
        ("triplets-missing", "gappy"),
        ("triplets-dropped", "narrowed"),
    }
    assert not warned(two_fields(tmp_path, "TE", 0.0, templates))


@pytest.mark.parametrize("fields", ["TE", "TEB"])
def test_ordinary_analyses_draw_no_warning(fields):
    names = ["local", "lensing", "point-sources", "tensor", "sst-local", "isocurvature-a-ii"]
    templates = {name: {} for name in names}
    templates["even"] = {"shape": "tensor", "parity": "even"}
    templates["without_b"] = {"shape": "lensing", "triplets": ["TTT", "TTE", "TEE", "EEE"]}
    analysis = {
        "fields": {name: {"lmax": LMAX} for name in fields},
        "theory": {"cosmology": "planck2018"},
        "templates": templates,
        "basis": {"kind": "primordial"},
    }
    assert not warned(analysis)


def test_a_function_that_gives_zeros_in_polarisation_draws_no_warning(tmp_path):
    templates = {"mine": reduced(in_temperature), "point-sources": {}}
    analysis = two_fields(tmp_path, "TE", 0.5, templates, basis={"kind": "legendre", "size": 2})
    tree = xm.run(analysis, tmp_path / "store", workers=1, progress=False)
    assert not [text for text in tree.attrs["warnings"] if "field E" in text]
