"""`xmodal demo`: a non-Gaussian sky is written as a map, and then analysed like a real one."""

import tempfile
from pathlib import Path

import xarray as xr

from xmodal.io.catalog import read_entry
from xmodal.io.store.hierarchy import Store
from xmodal.pipeline.run import run
from xmodal.pipeline.writing import write_simulations

INJECTED = 100
"""The local fNL of the simulated sky."""

_NSIDE = 256
_SEED = 1  # not the seed of the analysis's simulations, so that the sky is none of those


def run_demo(store: str, *, overwrite: bool, workers: int | None) -> xr.DataTree:
    """Run the catalog's analysis `demo` on a simulated map with local fNL = `INJECTED`."""
    Store(store).attrs()  # refuses an unusable store before any work is done
    analysis = read_entry("analyses", "demo", key="demo")
    simulation = {**analysis, "simulations": {"seed": _SEED, "inject": {"local": INJECTED}}}
    with tempfile.TemporaryDirectory() as folder:
        (written,) = write_simulations(simulation, folder, nside=_NSIDE, workers=workers)
        map_file = Path(written).rename(Path(folder) / "simulated_sky.fits")  # the map's label
        measurement = {**analysis, "data": {"maps": [map_file]}}
        return run(measurement, store, overwrite=overwrite, workers=workers)
