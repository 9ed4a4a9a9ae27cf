"""The time of each step that a masked T+E run takes before it touches a sky.

    python benchmarks/set_up.py [--lmax 2000] [--workers N] [--lensing] [--folder PATH]

The caches of CAMB's results and of compiled code start empty, unless the folder has been used
before. The store is always new.
"""

import argparse
import contextlib
import os
import tempfile
import time
from pathlib import Path

import numpy as np


def analysis(lmax):
    """The mask is coarse, since only the multipoles that it brings in matter here."""
    nside = 1 << (lmax // 2).bit_length()
    mask = np.ones(12 * nside**2, np.float32)
    mask[5 * nside**2 : 7 * nside**2] = 0
    return {
        "fields": {"T": {"lmax": lmax}, "E": {"lmax": min(lmax, 1500)}},
        "theory": {"cosmology": "planck2018"},
        "experiment": {"name": "planck", "mask": mask},
        "templates": {"local": {}, "equilateral": {}, "orthogonal": {}},
    }


@contextlib.contextmanager
def timed(title, total=1):
    """Stands in for a progress bar."""
    wall, cpu = time.perf_counter(), time.process_time()
    yield lambda count: None
    if title:
        wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
        print(f"| {title} | {wall:.1f} | {cpu:.1f} |", flush=True)


def set_up(lmax, workers, store, lensing=False):
    """The basis, and the correlations of the templates in it and in their own bases."""
    import xmodal as xm
    from xmodal.analysis.inputs import read_analysis
    from xmodal.analysis.model import check_model
    from xmodal.engine.stored import open_cache
    from xmodal.io.store.hierarchy import Store
    from xmodal.stages.injection import named_sources, sources_of

    found = read_analysis(analysis(lmax))
    with open_cache(Store(store).checkpoint_folder, None, workers, progress=False) as cache:
        cache.reporter.progress = timed
        with timed("Spectra"):
            check_model(found)
        spectra, bispectra = xm.load_spectra(found), xm.load_templates(found)
        basis = xm.make_basis(spectra, bispectra, analysis=found)
        templates = xm.project(bispectra, basis)
        sources = sources_of(templates, basis, found)
        if lensing:
            sources += named_sources(["lensing"], basis, found)
        injected = [own.correlation for own in sources]
        return cache.compute(basis["q"].data, templates["correlation"].data, injected)


def main(options, scratch):
    folder = options.folder or scratch
    # numba reads its own as it is imported.
    os.environ |= {"XMODAL_CACHE": str(folder / "camb"), "NUMBA_CACHE_DIR": str(folder / "numba")}
    print("| step | seconds | CPU seconds |\n|---|---|---|")
    with timed("all, with imports"):
        store = scratch / "store"
        q, correlation, injected = set_up(options.lmax, options.workers, store, options.lensing)
    print(f"\n{q.shape[1]} functions per field; correlations {correlation}")
    print(f"correlations of the injected templates {np.hstack(injected)}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--lmax", type=int, default=2000)
    parser.add_argument("--workers", type=int)
    parser.add_argument("--lensing", action="store_true", help="fit its bispectrum too")
    parser.add_argument("--folder", type=Path, help="in which to keep the caches")
    with tempfile.TemporaryDirectory() as temporary:
        main(parser.parse_args(), Path(temporary))
