"""What the commands print, and where."""

import json
import logging
import os
import subprocess
import sys
from importlib.metadata import version

import numpy as np
import pytest

import xmodal as xm
from tests import skies
from xmodal.cli import main
from xmodal.cli.output import as_json

SHAPES = """
import os

print("from Python")
os.write(1, b"from a library")

def shot(triplet, ell1, ell2, ell3):
    return 1.0 / (ell1 + ell2 + ell3)
"""
ANALYSIS = """
fields.T.lmax = 12
theory.spectra = { file = "cl.npy", form = "Cl", units = "uK" }
experiment = { beam = 0.1, noise = 1.0 }
basis = { kind = "legendre", size = 2 }
templates.shot = { function = "shapes.py:shot", form = "reduced" }
"""


@pytest.fixture
def command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("cl.npy", np.r_[0, 0, np.ones(20)])
    (tmp_path / "shapes.py").write_text(SHAPES)
    (tmp_path / "a.toml").write_text(ANALYSIS)
    return ["run", "a.toml", "--store", "a.zarr", "--workers", "1"]


def test_json_is_all_that_is_printed(command, capfd, caplog, monkeypatch):
    monkeypatch.setattr("xmodal.engine.folding._QUICK_SECONDS", 0)
    assert main([*command, "--json"]) == 0
    out, err = capfd.readouterr()
    document = json.loads(out)
    tree = xm.open_store("a.zarr")
    (row,) = document["tables"]["errors"]["rows"]
    assert (row["template"], row["sigma"]) == ("shot", tree["results"]["sigma"].values[0])
    assert document["warnings"] == tree.attrs["warnings"] and "radians" in document["warnings"][0]
    assert "from Python" in err and "from a library" in err
    levels = {record.getMessage().partition(":")[0]: record.levelno for record in caplog.records}
    assert levels["Warning"] == logging.WARNING and levels["Expanding templates"] == logging.INFO

    assert main(["status", "a.zarr", "--json"]) == 0
    assert json.loads(capfd.readouterr().out)["state"] == "complete"


def test_quiet_hides_the_progress_but_not_the_warnings(command, capsys, caplog):
    assert main([*command, "--quiet"]) == 0
    out = capsys.readouterr().out
    assert "Predicted errors" in out and "radians" in out and not caplog.records
    assert logging.getLogger("xmodal").isEnabledFor(logging.INFO)


def test_an_error_leaves_standard_output_empty_and_usable(command, capfd):
    assert main(["run", "absent.toml", *command[2:], "--json", "--quiet"]) == 2
    os.write(1, b"later")
    out, err = capfd.readouterr()
    assert out == "later" and "absent.toml" in err


def test_what_is_not_finite_is_null():
    assert json.loads(as_json({"a": [{"b": (np.nan, -np.inf, 1.5)}]})) == {
        "a": [{"b": [None, None, 1.5]}]
    }


def test_the_catalog_as_json(capsys):
    assert main(["catalog", "--json"]) == 0
    assert "planck2018" in json.loads(capsys.readouterr().out)["cosmologies"]


def test_version_and_no_abbreviations(capsys):
    for words, status in (["--version"], 0), (["--vers"], 2), (["status", "x", "--js"], 2):
        with pytest.raises(SystemExit) as stop:
            main(words)
        assert stop.value.code == status
    assert capsys.readouterr().out == f"xmodal {version('xmodal')}\n"


def test_a_reader_that_has_gone_is_no_error():
    reader, writer = os.pipe()
    os.close(reader)
    words = [sys.executable, "-m", "xmodal", "completion", "bash"]
    done = subprocess.run(words, stdout=writer, stderr=subprocess.PIPE, check=False)
    os.close(writer)
    assert (done.returncode, done.stderr) == (0, b"")


@pytest.mark.validation
def test_what_camb_prints_stays_out_of_a_file_of_json(tmp_path):
    (tmp_path / "a.toml").write_text(
        'fields.T.lmax = 12\ntheory.cosmology = "planck2018"\nbasis.size = 2\n'
        'templates.shot = { function = "shapes.py:shot", form = "reduced" }'
    )
    (tmp_path / "shapes.py").write_text(f"{SHAPES}\nimport camb\ncamb.set_feedback_level(1)")
    words = [sys.executable, "-m", "xmodal", "run", tmp_path / "a.toml", "--json", "--workers=1"]
    with (tmp_path / "out").open("w") as out:
        options = {"stdout": out, "stderr": subprocess.PIPE, "check": True}
        done = subprocess.run([*words, "--store", tmp_path / "a.zarr"], **options)
    assert b"Om_b h^2" in done.stderr
    assert "errors" in json.loads((tmp_path / "out").read_text())["tables"]


def test_compare(tmp_path, capsys):
    alm = skies.gaussian_alm(skies.smooth_covariance(12, 1), 0)
    stores = [str(tmp_path / name) for name in "ab"]
    for store, lmax in zip(stores, (12, 10), strict=True):
        tables = {"data": {"alms": [alm], "units": "uK"}, "simulations": {"count": 5}}
        xm.run(skies.analysis(tmp_path, ((2, lmax),), **tables), store, workers=1, progress=False)
    expected = xm.compare(*map(xm.open_store, stores))
    assert main(["compare", *stores, "--json", "--quiet"]) == 0
    document = json.loads(capsys.readouterr().out)
    (row,) = document["tables"]["comparison"]["rows"]
    assert row["difference"] == expected["difference"].item() != 0
    assert document["warnings"] == expected.attrs["warnings"]
    assert main(["compare", *stores]) == 0
    out = capsys.readouterr().out
    assert "squeezed" in out and all(text in out for text in expected.attrs["warnings"])
    assert main(["compare", stores[0], str(tmp_path / "absent")]) == 2
