"""`make docs` executes the notebooks, except the one that needs the data of Planck."""

import json
import re
from pathlib import Path

import healpy as hp
import numpy as np
import pytest

import xmodal as xm

NOTEBOOKS = sorted((Path(__file__).parent.parent / "notebooks").glob("*.ipynb"))
(PLANCK,) = [path for path in NOTEBOOKS if "planck" in path.stem]


def outputs(path):
    cells = json.loads(path.read_text(encoding="utf-8"))["cells"]
    return [output for cell in cells for output in cell.get("outputs", ())]


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_only_the_planck_notebook_is_kept_with_outputs(path):
    assert bool(outputs(path)) == (path == PLANCK)


def test_its_outputs_hold_no_error_and_no_path():
    for output in outputs(PLANCK):
        assert output["output_type"] != "error"
        output.get("data", {}).pop("image/png", None)
        assert not re.search(r"(/[\w.-]+){2,}", json.dumps(output))


@pytest.mark.validation
def test_the_planck_notebook_runs_on_a_simulated_map(tmp_path, monkeypatch):
    import nbclient
    import nbformat

    sky = {"fields": {"T": {"lmax": 383}}, "theory": {"cosmology": "planck2018"}}
    alm = xm.simulate(xm.load_spectra(sky), 1, seed=1).values[0, 0]
    smoothed = hp.alm2map(alm, 128, fwhm=np.radians(25 / 60))  # much like the pixel window
    files = {"PLANCK_MAP": 1e-6 * smoothed, "PLANCK_MASK": abs(np.linspace(1, -1, 196608)) > 0.2}
    for name, values in files.items():
        hp.write_map(tmp_path / f"{name}.fits", values, dtype=float)
        monkeypatch.setenv(name, str(tmp_path / f"{name}.fits"))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    nbclient.execute(nbformat.read(PLANCK, as_version=4), cwd=str(tmp_path), timeout=1800)
