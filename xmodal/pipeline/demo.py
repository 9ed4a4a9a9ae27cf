"""The demonstration: a non-Gaussian sky is written as a map, then analysed like a real one."""

import tempfile
from pathlib import Path

import xarray as xr

from xmodal.io.catalog import read_entry
from xmodal.io.store.hierarchy import Store
from xmodal.pipeline.run import run
from xmodal.pipeline.writing import write_simulations

INJECTED = 100
_NSIDE = 256
_SEED = 1  # another than that of the analysis's own simulations


def run_demo(store: str, *, overwrite: bool, workers: int | None) -> xr.DataTree:
    """Run the catalog's analysis `demo` on a simulated map with local fNL = `INJECTED`."""
    Store(store).attrs()  # refuses a bad place before any work
    analysis = read_entry("analyses", "demo", key="demo")
    sky = {**analysis, "simulations": {"seed": _SEED, "inject": {"local": INJECTED}}}
    with tempfile.TemporaryDirectory() as folder:
        (path,) = write_simulations(sky, folder, nside=_NSIDE, workers=workers)
        named = Path(path).rename(Path(folder) / "simulated_sky.fits")
        return run(
            {**analysis, "data": {"maps": [named]}}, store, overwrite=overwrite, workers=workers
        )
