"""The analyses in `0.2.0`, which that release wrote with their checkpoints.

`python -m tests.stores.third_release` writes those archives with whatever xmodal is installed.
"""

import tempfile
from pathlib import Path

import fsspec

import xmodal as xm
from tests.cluster import campaign
from tests.stores import extensible
from tests.stores.make_store import archive_store

ARCHIVES = Path(__file__).parent / "0.2.0"


def contaminants():
    """A mask, a cut, an uncertain foreground map and a free contaminant."""
    dust = (extensible.sky(2) / 4) ** 2
    return campaign.changed(
        extensible.analysis("uneven"),
        contaminants={
            "dust": {"maps": [dust], "units": "uK", "error": 0.2},
            "cib": {"error": "free"},
        },
        cuts={"lmax": [12]},
    )


def channels():
    """Two channels with different masks, of which one also has a declared field, in bins."""
    rows = "".join(f"{ell} {900 / (ell + 10) ** 2!r} {4 / (ell + 10)!r}\n" for ell in range(25))
    fsspec.filesystem("memory").pipe_file("third/cl.txt", f"# ell TT g-g\n{rows}".encode())
    noise = {"T": {"white": 0.5}, "g": {"white": 0.01}}
    maps = {
        "wide": {"T": extensible.sky(0)},
        "deep": {"T": extensible.sky(1), "g": extensible.sky(2) / 4},
    }
    return {
        "fields": {"T": {"lmax": 16}, "g": {"lmax": 16, "units": "1"}},
        "theory": {"spectra": {"file": "memory://third/cl.txt", "form": "Cl", "units": "uK"}},
        "experiment": {"pixel_window": False},
        "channels": {
            "wide": {"fields": ["T"], "mask": campaign.mask(), "noise": {"white": 2.0}},
            "deep": {"mask": campaign.mask(0.4), "noise": noise},
        },
        "basis": {"edges": [2, 8, 16], "parity": "even"},
        "templates": {"point-sources": {}},
        "data": {"maps": [{"channels": maps}], "units": "uK", "check_power": False},
        "simulations": {"count": 4, "response_rounds": 2},
    }


ANALYSES = {"contaminants": contaminants, "channels": channels}

if __name__ == "__main__":
    ARCHIVES.mkdir(exist_ok=True)
    for name, analysis in ANALYSES.items():
        with tempfile.TemporaryDirectory() as scratch:
            xm.run(analysis(), scratch, workers=1)
            archive_store(Path(scratch), ARCHIVES / f"{name}.zip")
