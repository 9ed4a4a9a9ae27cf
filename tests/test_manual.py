"""The examples in the manual run as they are written, and its links lead somewhere."""

import re
import shlex
import subprocess
import sys
import tomllib
from pathlib import Path

import healpy as hp
import numpy as np
import pytest

import xmodal as xm
from xmodal.cli import main
from xmodal.stages.writing import write_simulations

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# In the order in which they make each other's files.
WITH_EXAMPLES = ["analysis", "../README", "api", "plots", "catalogs", "shapes", "files", "store"]
SMALL = {
    "fields": {"T": {"lmax": 60}},
    "theory": {"cosmology": "planck2018"},
    "templates": {"local": {}},
}


def blocks(path):
    return re.findall(r"^```(\w*)\n(.*?)^```", path.read_text(encoding="utf-8"), re.M | re.S)


def anchors(path):
    headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.M)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.stem)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`]*`", "", page.read_text(encoding="utf-8"), flags=re.S)
    for name, anchor in re.findall(r"\]\((?!http)([^)#\s]*)#?([^)\s]*)\)", prose):
        target = page.parent / name if name else page
        assert target.exists(), name
        assert not anchor or anchor in anchors(target), f"{name}#{anchor}"


@pytest.mark.notebook
def test_examples_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    ell = np.arange(2, 100)
    np.savetxt(
        "mine.txt", np.transpose([ell, 900 + 15 * ell, 0.05 + 0 * ell, 0 * ell, 1 + 0 * ell])
    )
    hp.write_map("mask.fits", abs(hp.pix2vec(256, np.arange(12 * 256**2))[2]) > 0.2, dtype=float)
    sky = {**SMALL, "fields": {name: {"lmax": 500} for name in "TE"}, "experiment": "planck"}
    write_simulations({**sky, "simulations": {"seed": 1}}, "made", nside=256)
    Path("made/map_0000.fits").rename("sky.fits")
    for name in WITH_EXAMPLES:
        script = []
        for number, (language, text) in enumerate(blocks(ROOT / f"docs/{name}.md")):
            if language == "toml" and text.startswith("[fields]"):
                Path("analysis.toml" if name == "analysis" else "sky.toml").write_text(text)
            elif language == "toml":
                tables = tomllib.loads(text)
                merged = {**SMALL, **tables, "theory": SMALL["theory"] | tables.get("theory", {})}
                assert "results" in xm.run(merged, f"{name}-{number}.zarr")
            elif language == "python" and text.startswith("# shapes.py"):
                Path("shapes.py").write_text(text, encoding="utf-8")
            elif language == "python":
                script.append(text)
            elif language == "sh":
                for line in re.findall(r"^xmodal (.*)", text, re.M):
                    assert main(shlex.split(line, comments=True)) == 0, line
        subprocess.run([sys.executable, "-c", "\n".join(script)], check=True)
