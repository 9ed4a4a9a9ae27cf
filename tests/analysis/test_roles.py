"""Which templates and contaminants are one bispectrum, however their entries are written."""

import numpy as np
import pytest
import xarray as xr

import xmodal as xm
from tests import skies
from tests.stages.test_contaminants import SOURCES, SQUEEZED, run
from tests.theory import test_shot_noise
from xmodal.analysis.inputs import read_analysis
from xmodal.analysis.roles import roles_in

LMAX = 8
ELL = np.arange(2, LMAX + 1)


def tilted(triplet, ell1, ell2, ell3, power=1):
    return skies.squeezed(triplet, ell1, ell2, ell3) * (ell1 + ell2 + ell3) ** power


def table(power):
    coords = {"triplet": ["TTT"], "ell1": ELL, "ell2": ELL, "ell3": ELL}
    values = tilted("TTT", *np.ix_(ELL, ELL, ELL), power)
    return xr.DataArray(values[None], coords, attrs={"form": "reduced"})


def save(path, **powers):
    tables = xr.Dataset({name: table(power) for name, power in powers.items()})
    tables.to_zarr(path, zarr_format=2)
    return str(path)


def analysis_of(folder, templates, contaminants, fields=2):
    ranges = ((2, LMAX),) * fields
    return skies.analysis(folder, ranges, templates=templates, contaminants=contaminants)


def relations(analysis):
    """Say how each listed template stands to the first contaminant."""
    read = read_analysis(analysis)
    labels = [entry.label for entry in read.templates if entry.entry in analysis["templates"]]
    roles = roles_in(read, labels)
    counts = roles.is_part_of[:, 0].astype(int) + roles.is_all_of[:, 0]
    return [("other", "part", "all")[count] for count in counts]


def within(*triplets):
    return SQUEEZED | {"triplets": list(triplets)}


TILTED = {"function": tilted, "form": "reduced"}
SCAN = TILTED | {"parameters": {"power": [0, 1]}}
PAIRS = {
    "equal arrays": ({"file": table(0)}, {"file": table(0)}, ["all"]),
    "other arrays": ({"file": table(0)}, {"file": table(1)}, ["other"]),
    "order of triplets": (within("TTT", "TTE"), within("ETT", "TTT"), ["all"]),
    "fewer triplets": (within("TTT"), within("TTT", "TTE"), ["part"]),
    "other triplets": (within("EEE"), within("TTT", "TTE"), ["other"]),
    "idle triplets": (SOURCES, SOURCES | {"triplets": "TTT", "amplitude": 1}, ["all"]),
    "idle parity": (SQUEEZED, SQUEEZED | {"parity": "even"}, ["all"]),
    "point of a scan": (SCAN, TILTED | {"parameters": {"power": 0}}, ["all", "other"]),
    "default of a function": (SCAN, TILTED, ["other", "all"]),
}


@pytest.mark.parametrize(("template", "contaminant", "expected"), PAIRS.values(), ids=PAIRS)
def test_a_template_is_known_in_a_contaminant(tmp_path, template, contaminant, expected):
    assert relations(analysis_of(tmp_path, {"x": template}, {"c": contaminant})) == expected


def test_a_table_is_known_by_its_content_in_any_source(tmp_path):
    both = save(tmp_path / "both.zarr", mine=0, dust=1)
    in_one_corner = table(1)
    in_one_corner[0, 0, 0, 0] *= 2
    files = {
        "mine": both,
        "dust": both,
        "copy": save(tmp_path / "copy.zarr", bispectrum=1),
        "array": table(1),
        "nearly": in_one_corner,
    }
    templates = {label: {"file": file} for label, file in files.items()}
    analysis = analysis_of(tmp_path, templates, {"dust": {"file": both, "error": "free"}})
    assert relations(analysis) == ["other", "all", "all", "all", "other"]


@pytest.mark.validation
def test_contaminants_in_the_store_of_a_template_act_as_in_stores_apart(tmp_path):
    powers = {"mine": 0, "dust": 1, "cib": 3}
    together = dict.fromkeys(powers, save(tmp_path / "all.zarr", **powers))
    apart = {name: save(tmp_path / f"{name}.zarr", **{name: powers[name]}) for name in powers}
    data = {"alms": [skies.gaussian_alm(skies.smooth_covariance(LMAX, 1), 1)], "units": "uK"}
    results = []
    for files in (together, apart):
        contaminants = {
            "dust": {"file": files["dust"]},
            "cib": {"file": files["cib"], "error": "free"},
        }
        analysis = analysis_of(tmp_path, {"mine": {"file": files["mine"]}}, contaminants, fields=1)
        tree = run(analysis | {"data": data}, tmp_path / f"store{len(results)}", workers=1)
        results.append(tree["results"].to_dataset()[["fnl", "bias", "error"]])
    assert results[1]["bias"].all()
    xr.testing.assert_allclose(*results, rtol=1e-10)


def test_a_point_of_a_scan_keeps_its_error_beside_itself_as_a_free_contaminant(tmp_path):
    free = {"c": TILTED | {"error": "free"}}
    error = xm.forecast(analysis_of(tmp_path, {"x": SCAN}, free, fields=1), quantity="error")
    sigma = xm.forecast(analysis_of(tmp_path, {"x": SCAN}, {}, fields=1))
    assert error[0] > 1.1 * sigma[0]
    np.testing.assert_allclose(error[1], sigma[1], rtol=1e-10)


@pytest.mark.parametrize("template", [SQUEEZED, within("TTT", "EEE")])
def test_a_template_that_is_only_partly_a_contaminant_is_refused(tmp_path, template):
    analysis = analysis_of(tmp_path, {"x": template}, {"c": within("TTT", "TTE")})
    with pytest.raises(xm.InputError, match=r"templates\.x: in TTT.* of contaminants\.c"):
        read_analysis(analysis)


def test_restricted_contaminants_are_refused_only_if_they_overlap(tmp_path):
    first = {"a": within("TTT", "TTE")}
    read_analysis(analysis_of(tmp_path, {}, first | {"b": within("TEE")}))
    with pytest.raises(xm.InputError, match=r"contaminants\.a: in TTE its .* subtracted twice"):
        read_analysis(analysis_of(tmp_path, {}, first | {"b": within("TEE", "TET")}))


def test_shot_noise_is_compared_by_its_fields_of_counts():
    def counting(*fields):
        return {"shape": "shot-noise", "counts": list(fields)}

    analysis = test_shot_noise.analysis() | {"templates": {"x": counting("g")}}
    assert relations(analysis | {"contaminants": {"a": counting("h", "g")}}) == ["part"]
    apart = {"a": counting("h"), "b": counting("g")}
    assert relations(analysis | {"contaminants": apart}) == ["other"]
    with pytest.raises(xm.InputError, match="subtracted twice"):
        read_analysis(analysis | {"contaminants": apart | {"b": counting("g", "h")}})


@pytest.mark.validation
def test_a_run_fits_a_point_of_a_scan_as_it_does_that_point_alone(tmp_path):
    data = {"alms": [skies.gaussian_alm(skies.smooth_covariance(LMAX), 1)], "units": "uK"}
    point = TILTED | {"parameters": {"power": 1}}
    analysis = analysis_of(tmp_path, {"x": SCAN, "y": point}, {"c": TILTED | {"error": "free"}})
    tree = run(analysis | {"data": data, "cuts": {"lmax": [6]}}, tmp_path / "store", workers=1)
    results, scan = tree["results"], tree["scans/x"]
    expected = results["fnl_raw"].sel(template="y").values
    np.testing.assert_allclose(results["fnl"].sel(template="y"), expected, rtol=1e-10)
    np.testing.assert_allclose(results["contaminant_amplitude"].squeeze(), expected, rtol=1e-10)
    np.testing.assert_allclose(scan["fnl"].sel(power=1), expected, rtol=1e-10)
    assert not np.allclose(scan["fnl"].sel(power=0), scan["fnl_raw"].sel(power=0))
