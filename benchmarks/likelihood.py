"""The time for one fit of a likelihood, and how well a primordial basis holds some shapes.

    python benchmarks/likelihood.py [--lmax 2000]
    python benchmarks/likelihood.py --lmax 32 --cut 20

The experiment is Planck's, for T and E. Times are CPU time on one core, in the units of
`kernels.py` at lmax 500. With `--cut`, T alone is masked within so many degrees of the equator,
and the likelihood's amplitudes are compared with those of the same shapes as templates.
"""

import argparse
import tempfile
import time
import warnings

import healpy as hp
import numpy as np
from kernels import unit_seconds
from threadpoolctl import threadpool_limits

import xmodal as xm
from xmodal.modal.likelihood import response_uncertainty
from xmodal.theory.primordial.shape_basis import ShapeBasis
from xmodal.theory.primordial.shapes import shape_function

STANDARD = {"local": {}, "equilateral": {}, "orthogonal": {}}
OTHERS = [
    ("dbi", {}),
    ("quasi-single-field", {"nu": 0.3}),
    ("multi-speed", {"c1": 0.01, "c2": 0.01}),
    ("low-speed-collider", {"alpha": 0.05}),
    ("equilateral-collider", {"mu": 4, "c": 10}),
    ("spin-exchange", {"spin": 4}),
    ("log-oscillation", {"frequency": 5}),
]
# None of these is in the library from which the simulated shapes are made.
UNDER_A_CUT = {
    "spin-exchange": {"spin": 6},
    "log-oscillation": {"frequency": 5},
    "linear-oscillation": {"frequency": 2500},
}


def compare_under_a_cut(lmax, latitude, store):
    """Print each amplitude over its template's, with the errors that the two responses claim."""
    nside = 2 ** int(np.ceil(np.log2(lmax / 2)))
    latitudes = hp.pix2ang(nside, np.arange(12 * nside**2), lonlat=True)[1]
    analysis = {
        "fields": {"T": {"lmax": lmax}},
        "theory": {"cosmology": "planck2018", "lensing_bias": "ignore"},
        "experiment": {"mask": 1.0 * (abs(latitudes) > latitude)},
        "basis": {"kind": "primordial"},
        "templates": {name: {"parameters": values} for name, values in UNDER_A_CUT.items()},
        "simulations": {"count": 16, "response_rounds": 128},
    }
    tree = xm.run(analysis, store, workers=1)
    like = xm.likelihood(tree)
    group = tree["likelihood"].to_dataset()
    stored = {name: variable.values for name, variable in group.variables.items()} | group.attrs
    basis = ShapeBasis.from_arrays(stored)
    print(f"{'':24}{'over template':>15}{'uncertainty':>13}{'of template':>13}")
    for name, parameters in UNDER_A_CUT.items():
        own = tree["simulations"]["fnl"].sel(template=name)
        ratio = (like.fit(name, **parameters)["fnl_simulated"] @ own / (own @ own)).item()
        coefficients = basis.expand(shape_function(name, parameters, basis.power)).coefficients
        uncertainty = response_uncertainty(stored, coefficients)
        template = tree["templates"].sel(template=name)
        own_error = (template["mask_response_error"] / template["mask_response"]).values
        print(f"{name:24}{ratio:15.3f}{uncertainty:13.3f}{own_error:13.3f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--lmax", type=int, default=500)
    parser.add_argument("--store", help="where to keep the run; default: nowhere")
    parser.add_argument("--cut", type=float, help="the latitude of a Galactic cut, in degrees")
    options = parser.parse_args()
    if options.cut:
        with tempfile.TemporaryDirectory() as folder:
            compare_under_a_cut(options.lmax, options.cut, options.store or folder)
        return
    analysis = {
        "fields": {name: {"lmax": options.lmax} for name in "TE"},
        "theory": {"cosmology": "planck2018", "lensing_bias": "ignore"},
        "experiment": "planck",
    }
    with tempfile.TemporaryDirectory() as folder:
        start = time.process_time()
        tree = xm.run(
            {**analysis, "basis": {"kind": "primordial"}}, options.store or folder, workers=1
        )
        sizes, like = tree["basis"].attrs["sizes"], xm.likelihood(tree)
    print(f"The set-up took {time.process_time() - start:.0f} s, for {sizes} functions.")
    print(f"{'':44}{'sigma':>10}{'over best':>12}{'correlation':>13}{'units':>8}")
    for name, parameters in [*STANDARD.items(), *OTHERS]:
        seconds = []
        for _ in range(9):
            start = time.process_time()
            fit = like.fit(name, **parameters)
            seconds.append(time.process_time() - start)
        template = {"templates": {name: {"parameters": parameters}}}
        best = xm.forecast(analysis | template).item()
        sigma, units = fit["sigma"].item(), np.median(seconds) / unit_seconds(500)
        row = f"{sigma:10.2f}{sigma / best:12.4f}{fit['correlation'].item():13.4f}{units:8.2f}"
        print(f"{name + ' ' + str(list(parameters.values())):44}{row}", flush=True)


if __name__ == "__main__":
    with threadpool_limits(1), warnings.catch_warnings(action="ignore", category=xm.ResultWarning):
        main()
