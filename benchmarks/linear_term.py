"""Cost of each step of β for T+E in a run on one core: time, traffic and memory (Linux only).

    python benchmarks/linear_term.py --lmax 500 --counts 8 72
    python benchmarks/linear_term.py --lmax 2000 --counts 4 12 --precision double

The skies are full and the linear term is asked for, so that no time goes on maps. Two runs with
different numbers of simulations tell the cost of one more from that which is paid once. Units are
those of `kernels.py`; the first step includes drawing the skies.
"""

import argparse
import tempfile
import time
import warnings
from collections import Counter, defaultdict
from pathlib import Path
from unittest import mock

from kernels import unit_seconds
from memory import resident, write_full_sky

import xmodal as xm
from xmodal.engine.stored import StoreCache
from xmodal.planning import activities
from xmodal.storage.folder import Folder

STEPS = (
    activities.MEASURING_SIMULATIONS,
    activities.PAIR_AVERAGES,
    activities.PAIR_TRANSFORMS,
    activities.LINEAR_TERMS_OF_SIMULATIONS,
)


def write_analysis(folder, lmax, count, options):
    return write_full_sky(folder, lmax) | {
        "basis": {"kind": "legendre", "size": options.size, "parity": options.parity},
        "simulations": {"count": count, "linear_term": True},
        "compute": {"precision": options.precision},
    }


def measure(lmax, count, options):
    """By step, the CPU seconds, the tasks, and the bytes read, written, claimed and taken."""
    steps, traffic = defaultdict(dict), Counter()
    run, read, write = StoreCache.run, Folder.read, Folder.write

    def counted_read(folder, name):
        content = read(folder, name)
        traffic["read"] += len(content or b"")
        return content

    def counted_write(folder, name, content):
        traffic["written"] += sum(map(len, content)) if isinstance(content, list) else len(content)
        write(folder, name, content)

    def timed(cache, activity, tasks, *arguments, **claims):
        Path("/proc/self/clear_refs").write_text("5")
        traffic.clear()
        start, before = time.process_time(), resident("VmRSS")
        run(cache, activity, tasks, *arguments, **claims)
        steps[activity] = Counter(traffic, seconds=time.process_time() - start, tasks=len(tasks))
        steps[activity].update(claimed=claims.get("memory", 0), taken=resident("VmHWM") - before)

    with (
        tempfile.TemporaryDirectory(dir=options.scratch) as folder,
        mock.patch.object(StoreCache, "run", timed),
        mock.patch.multiple(Folder, read=counted_read, write=counted_write),
        mock.patch("xmodal.engine.local.machine_memory", lambda: int(1e9 * options.memory)),
    ):
        analysis = write_analysis(Path(folder), lmax, count, options)
        xm.run(analysis, f"{folder}/store.zarr", workers=1, progress=False)
    return steps


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--lmax", type=int, default=500)
    parser.add_argument("--size", type=int, default=9, help="functions per field")
    parser.add_argument("--parity", choices=["even", "odd", "both"], default="even")
    parser.add_argument("--precision", choices=["single", "double"], default="single")
    parser.add_argument("--counts", type=int, nargs=2, default=[8, 72], help="of simulations")
    parser.add_argument("--memory", type=float, default=3, help="GB, without room for masks")
    parser.add_argument("--scratch", help="where the stores go, to be deleted at the end")
    options = parser.parse_args()
    warnings.simplefilter("ignore", xm.ResultWarning)  # of the few simulations
    measure(16, 2, options)  # compiles
    few, many = (measure(options.lmax, count, options) for count in options.counts)
    unit, (low, high) = unit_seconds(options.lmax), options.counts
    print(f"One unit is {unit:.4f} s. Tasks and MB are those of {high} simulations.")
    sizes = "read", "written", "claimed", "taken"
    print(f"{'':42}" + "".join(f"{name:>11}" for name in ("units each", "once", "tasks", *sizes)))
    for activity in filter(many.get, STEPS):
        each = (many[activity]["seconds"] - few[activity]["seconds"]) / unit / (high - low)
        once = few[activity]["seconds"] / unit - low * each
        line = f"{activity!s:42}{each:11.2f}{once:11.0f}{many[activity]['tasks']:11}"
        print(line + "".join(f"{many[activity][name] / 1e6:11.0f}" for name in sizes))


if __name__ == "__main__":
    main()
