"""The analyses in `first_release`, which commit adeb5fb wrote with their checkpoints.

`python -m tests.stores.extensible` writes those archives with whatever xmodal is installed.
"""

import tempfile
from pathlib import Path

import fsspec
import numpy as np

import xmodal as xm
from tests.cluster import campaign
from tests.stores.make_store import archive_store

ARCHIVES = Path(__file__).parent / "first_release"


def analysis(name):
    """Its inputs are the same to the last bit on every machine, and have no path."""
    spectra = "".join(f"{ell} {900 / (ell + 10) / (ell + 10)!r}\n" for ell in range(25))
    fsspec.filesystem("memory").pipe_file("extensible/tt.txt", f"# ell TT\n{spectra}".encode())
    file = "memory://extensible/tt.txt"
    uneven = {"noise": 500.0, "hits": 1.0 + np.arange(12 * campaign.NSIDE**2) // 100}
    experiment = {"mask": campaign.mask(), "pixel_window": False}
    return {
        "fields": {"T": {"lmax": 16}},
        "theory": {"spectra": {"file": file, "form": "Cl", "units": "uK"}},
        "experiment": experiment | (uneven if name == "uneven" else {}),
        "basis": {"kind": "legendre", "size": 3},
        "templates": {"point-sources": {}},
        "data": {"maps": [sky(0)], "units": "uK", "check_power": False},
        "simulations": {"count": 4, "response_rounds": 2},
    }


def sky(number):
    pixel = np.arange(12 * campaign.NSIDE**2)
    return ((pixel**3 + number * pixel) % 1009 - 504) / 32


if __name__ == "__main__":
    for name in ("masked", "uneven"):
        with tempfile.TemporaryDirectory() as scratch:
            xm.run(analysis(name), scratch, workers=1)
            archive_store(Path(scratch), ARCHIVES / f"{name}.zip")
