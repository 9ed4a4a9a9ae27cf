"""Export a small likelihood that later releases must open, and print what it fits.

Run `python -m tests.stores.make_likelihood FILE.npz` with the release in question.
"""

import sys
import tempfile
from functools import partial

import numpy as np

import xmodal as xm
from xmodal.theory.primordial.shape_basis import ShapeBasis

PIXELS = np.arange(12 * 8**2)
ANALYSIS = {
    "fields": {"T": {"lmax": 8}},
    "theory": {"cosmology": "planck2018"},
    "basis": {"kind": "primordial", "size": 3},
    "data": {"maps": [(PIXELS**3 % 1009 - 504) / 2], "units": "uK", "check_power": False},
    "simulations": {"count": 4},
}

if __name__ == "__main__":
    ShapeBasis.of = partial(ShapeBasis.of, size=7)  # the usual 16 functions make a file of 27 MB
    with tempfile.TemporaryDirectory() as scratch:
        likelihood = xm.likelihood(xm.run(ANALYSIS, scratch, workers=1, progress=False))
        likelihood.save(sys.argv[1])
    fit = likelihood.fit("local")
    print({name: values.item() for name, values in fit.items() if values.size == 1})
    print(likelihood.loglike("local", fnl=1000))
