"""Make the store of the current format that later releases must open.

Run `python -m tests.stores.make_store` for a new format, and keep the older archives.
`third_release.py` shows how to keep a release's stores with their checkpoints.
"""

import tempfile
import zipfile
from pathlib import Path

import fsspec

import xmodal as xm
from tests import skies
from tests.cluster import campaign
from xmodal.io.store.hierarchy import FORMAT_VERSION


def make(folder):
    spectra = skies.write_spectra(folder / "spectra.txt", skies.smooth_covariance(24))
    # No path of this machine may be recorded, so every input is in memory.
    fsspec.filesystem("memory").pipe_file("spectra.txt", Path(spectra["file"]).read_bytes())
    analysis = {
        "fields": {"T": {"lmax": 16}, "E": {"lmax": 14}},
        "theory": {"spectra": {**spectra, "file": "memory://spectra.txt"}},
        "experiment": {"mask": campaign.mask(), "pixel_window": False},
        "basis": {"kind": "legendre", "size": 2},
        "templates": {"squeezed": {"function": skies.squeezed, "form": "reduced", "save": True}},
        "data": {"maps": [campaign.sky(0)], "units": "uK"},
        "simulations": {"count": 4, "response_rounds": 2},
    }
    xm.run(analysis, store := folder / "store.zarr", workers=1)
    archive_store(store, Path(__file__).with_name(f"format_{FORMAT_VERSION}.zip"))


def archive_store(store, target):
    with zipfile.ZipFile(target, "w") as archive:
        for path in sorted(filter(Path.is_file, store.rglob("*"))):
            entry = zipfile.ZipInfo(path.relative_to(store).as_posix())
            archive.writestr(entry, path.read_bytes(), zipfile.ZIP_DEFLATED)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        make(Path(scratch))
