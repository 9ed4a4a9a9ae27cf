"""Time and memory of one masked T+E sky on CAR images of fewer and fewer rings.

    python benchmarks/patch.py [--arcmin 5 --lmax 500]

A sky is made in pixels, masked, inpainted and transformed back. Needs pixell.
"""

import argparse
import time
import tracemalloc

import numpy as np
from kernels import unit_seconds
from pixell import enmap
from threadpoolctl import threadpool_limits

from xmodal.analysis.inputs import read_analysis
from xmodal.modal.simulation import gaussian_alm
from xmodal.stages.survey import survey_of


def cost(mask, lmax):
    """The rings, the least CPU seconds of five skies, and the peak bytes of one."""
    experiment = {"noise": 30.0, "mask": mask, "hits": mask}
    analysis = {"fields": {name: {"lmax": lmax} for name in "TE"}, "experiment": experiment}
    analysis |= {"theory": {"cosmology": "planck2018"}, "compute": {"precision": "single"}}
    survey = survey_of(read_analysis(analysis, templates=False))
    instrument, weighting = (
        own.compute(scheduler="synchronous") for own in (survey.instrument, survey.weighting)
    )
    sky, rng, seconds = gaussian_alm(instrument.root, 0, 0), np.random.default_rng(0), []
    for _ in range(5):
        start = time.process_time()
        weighting.observe(instrument, sky, rng)
        seconds.append(time.process_time() - start)
    tracemalloc.start()
    weighting.observe(instrument, sky, rng)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return len(instrument.grid.theta), min(seconds), peak


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--arcmin", type=float, default=5)
    parser.add_argument("--lmax", type=int, default=500)
    options = parser.parse_args()
    whole = enmap.Geometry(*enmap.fullsky_geometry(res=np.radians(options.arcmin / 60)))
    rows, columns = whole.shape
    print("| declinations | rings, with the margin | units | MB |")
    with threadpool_limits(1):
        for south, north in ((-90, 90), (-60, 20), (-60, -40), (-55, -50)):
            part = whole[rows * (south + 90) // 180 : rows * (north + 90) // 180, :]
            mask = enmap.zeros(part.shape, part.wcs, np.float32)
            mask[:, : columns // 2] = 1
            rings, seconds, peak = cost(mask, options.lmax)
            units = seconds / unit_seconds(options.lmax)
            print(
                f"| {south}° to {north}° | {rings} | {units:.1f} | {peak / 1e6:.0f} |", flush=True
            )


if __name__ == "__main__":
    main()
