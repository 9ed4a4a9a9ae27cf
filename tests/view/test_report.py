"""The HTML report, in a browser and from the command line."""

import html
import json
import os
import re
import shutil
import subprocess
import warnings

import pytest

import xmodal as xm
from tests.view.conftest import run
from tests.view.labels import AWKWARD
from xmodal.cli import main
from xmodal.view import report
from xmodal.view.result_table import round_to_error

# Loads the page as it is in a frame, and writes down what the browser made of it.
PROBE = """<!doctype html><meta charset="utf-8">
<iframe width="400" height="800" srcdoc="{page}" onload="
  const page = this.contentDocument;
  const observed = {{
    widths: [...page.images].map(image => image.naturalWidth),
    cells: [...page.querySelectorAll('td, li')].map(cell => cell.textContent),
    foreign: page.querySelectorAll('i, script, link, a').length,
    overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
  }};
  document.body.textContent = JSON.stringify(observed);
"></iframe>"""
FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --dump-dom"
)


def captions(page):
    return [html.unescape(text) for text in re.findall("<figcaption>(.*?)<", page)]


def test_the_page_in_a_browser(measured, tmp_path, monkeypatch):
    if not (browser := shutil.which("chromium")):
        pytest.skip("chromium is not installed")
    monkeypatch.setattr(report, "_MOST_MAPS", 1)
    tree = measured.copy()
    tree.attrs = {**tree.attrs, "warnings": ["<script>beware</script>"]}
    page = report.render_report(tree, AWKWARD)
    (tmp_path / "probe.html").write_text(PROBE.format(page=html.escape(page)), encoding="utf-8")
    as_root = ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    command = [browser, *FLAGS.split(), *as_root, f"--user-data-dir={tmp_path / 'profile'}"]
    command.append((tmp_path / "probe.html").as_uri())
    dom = subprocess.run(command, capture_output=True, check=True, timeout=180).stdout.decode()
    observed = json.loads(html.unescape(re.search("<body>(.*)</body>", dom, re.S)[1]))

    assert len(observed["widths"]) == 14
    assert min(observed["widths"]) > 500
    assert (observed["foreign"], observed["overflow"]) == (0, 0)
    result = measured["results"].isel(map=0, template=0)
    fnl, sigma = (
        round_to_error(float(result[name]), float(result["sigma"])) for name in ("fnl", "sigma")
    )
    expected = {AWKWARD, f"{fnl} ± {sigma}", "lmin = 4, lmax = 20", "<script>beware</script>"}
    assert expected | set(tree.attrs["notes"]) <= set(observed["cells"])
    assert "maps after the first 1" in page
    assert set(re.findall(r'(?:src|href)="(\w+)', page)) == {"data"}


@pytest.mark.parametrize(
    ("store", "count", "caption", "title"),
    [
        ("forecast", 5, "The scan of grid.", "Predicted errors"),
        ("blind", 5, "Whitened mode amplitudes.", "Blind test"),
    ],
)
def test_the_command_on_other_stores(request, folder, capsys, store, count, caption, title):
    request.getfixturevalue(store)
    target = folder / f"{store}.html"
    target.write_text('<meta name="generator" content="xmodal report">')
    assert main(["report", f"{folder}/{store}.zarr/"]) == 0
    assert capsys.readouterr().out == f"{target}\n"
    page = target.read_text(encoding="utf-8")
    assert len(captions(page)) == count
    assert caption in captions(page)
    assert title in page
    assert "Not drawn" not in page


@pytest.mark.usefixtures("blind")
def test_bad_places_are_refused(folder, tmp_path, capsys):
    users_file = tmp_path / "thesis.html"
    users_file.write_text("mine")
    store = str(folder / "blind.zarr")
    for arguments, message in (
        ([store, "--output", str(users_file)], "not replaced"),
        ([store, "--output", str(tmp_path)], "cannot be written"),
        ([str(tmp_path / "none.zarr")], "no xmodal store"),
    ):
        assert main(["report", *arguments]) == 2
        assert message in capsys.readouterr().err
    assert users_file.read_text() == "mine"


def test_a_warning_of_the_plots_is_given_once_and_only_on_the_page(measured, monkeypatch):
    def warn_in_place_of_drawing(tree, picture):
        if "reconstructed" in picture.caption:
            warnings.warn("the errors are rough", xm.ResultWarning, stacklevel=1)
        if "Power spectra" in picture.caption:
            warnings.warn("of another kind", FutureWarning, stacklevel=1)
        return b""

    monkeypatch.setattr(report, "_draw_png", warn_in_place_of_drawing)
    with pytest.warns(FutureWarning) as issued:
        page = report.render_report(measured, "title")
    assert {warning.category for warning in issued} == {FutureWarning}
    assert page.count("the errors are rough") == 1
    assert page.index("<figure>") < page.index("the errors are rough")
    for caption in captions(page):
        assert ("See the warning" in caption) == ("reconstructed" in caption)
    assert "as if the others had no signal" in page


def test_a_basis_of_bins_has_its_binned_bispectrum_plotted(tmp_path, monkeypatch, ax):
    def draw_only_bins(tree, picture):
        if "binned" in picture.caption:
            picture.draw(tree, ax=ax)
        return b""

    monkeypatch.setattr(report, "_draw_png", draw_only_bins)
    tree = run(tmp_path, "bins", 1, basis={"edges": [2, 10, 20]})
    page = report.render_report(tree, "title")
    assert [caption for caption in captions(page) if "binned" in caption] == [
        f"The binned bispectrum: {triplet}, even parity."
        for triplet in ("TTT", "TTE", "TEE", "EEE")
    ]
