"""The tables of docs/tensor.md: the range of the radial integral, and forecasts for LiteBIRD.

python -m benchmarks.tensor radius|litebird
"""

import argparse
import tempfile

import numpy as np

import xmodal as xm
from tests.triangle_sums import fisher_errors
from xmodal.io.catalog import read_entry
from xmodal.theory.cosmology import Cosmology, cmb_spectra
from xmodal.theory.primordial.tensor import tensor_template
from xmodal.theory.transfer import Resolution

LMAX = 100
DEFAULT_HORIZONS = 1.5
# The bounds of arXiv:1904.02599, Table 2: joint, TTT, TTE, TEE, EEE, and TTE alone.
PAPER = np.array([356, 6300, 431, 706, 2250, 427])


def errors(cosmology_name, horizons, parity):
    """Return the exact Fisher errors in the order of `PAPER`, with r up to so many `horizons`."""
    cosmology = Cosmology(read_entry("cosmologies", cosmology_name, key="cosmology"))
    resolution = Resolution(r_max=horizons / DEFAULT_HORIZONS)
    template = tensor_template(cosmology, "TE", LMAX, resolution=resolution)
    spectra = cmb_spectra(cosmology, LMAX, lensed=False)
    joint, by_triplet, alone = fisher_errors(template, parity, spectra, "TE", LMAX)
    return np.array([joint, *by_triplet, alone[1]])


def radius():
    print("| cosmology | horizons | joint | TTT | TTE | TEE | EEE | TTE alone | even, joint σ |")
    cases = [("planck2013", horizons) for horizons in (DEFAULT_HORIZONS, 1.05, 1.0)]
    for name, horizons in [*cases, ("planck2018", DEFAULT_HORIZONS)]:
        ratios = " | ".join(f"{ratio:.3g}" for ratio in errors(name, horizons, "odd") / PAPER)
        even = errors(name, horizons, "even")[0]
        print(f"| {name} | {horizons} | {ratios} | {even:.0f} |", flush=True)


def litebird():
    print("| lowest ℓ of B | noise in E and B | σ, even | σ, odd |")
    for lmin, noise in [(2, 2.2), (2, 6.56), (10, 6.56), (30, 6.56)]:
        analysis = read_entry("analyses", "litebird-forecast", key="analysis")
        analysis["fields"]["B"]["lmin"] = lmin
        analysis["experiment"]["noise"]["P"] = noise
        with tempfile.TemporaryDirectory() as store:
            even, odd = xm.run(analysis, store, progress=False)["results/sigma"].values
        print(f"| {lmin} | {noise} | {even:.2g} | {odd:.2g} |", flush=True)


if __name__ == "__main__":
    cases = {"radius": radius, "litebird": litebird}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("case", choices=cases)
    cases[parser.parse_args().case]()
