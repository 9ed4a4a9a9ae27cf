"""What the benchmarks of memory share: a cheap analysis, and the size of a process (Linux only)."""

import re
from pathlib import Path

import numpy as np


def write_full_sky(folder, lmax):
    """Return the fields and the theory of a full-sky analysis of T and E, which needs no CAMB."""
    ell = np.arange(2 * lmax + 33)
    tt = 1e4 / (ell + 3.0) ** 2 * (ell >= 2)
    spectra = [tt, 0.01 * tt, 0 * tt, 0.05 * tt * np.cos(ell / 50)]
    np.savetxt(folder / "spectra.txt", np.transpose([ell, *spectra]), header="ell TT EE BB TE")
    return {
        "fields": {"T": {"lmax": lmax}, "E": {"lmax": lmax}},
        "theory": {"spectra": {"file": str(folder / "spectra.txt"), "form": "Cl", "units": "uK"}},
    }


def resident(key):
    """Return the bytes of this process: now for "VmRSS", and at their peak for "VmHWM"."""
    return int(re.search(rf"{key}:\s*(\d+)", Path("/proc/self/status").read_text())[1]) * 1024
