"""Templates written out in full, by workers that each own whole chunks."""

import itertools
import math
from collections.abc import Sequence

import numpy as np
import xarray as xr

from xmodal.core.types import Ranges
from xmodal.engine.stored import StoreCache
from xmodal.engine.tasks import call
from xmodal.io.arrays import LargeArray
from xmodal.io.folder import Folder
from xmodal.stages.bispectra import CHUNK, bispectrum_chunk
from xmodal.stages.labels import origin_of
from xmodal.theory.template import Template

_CHUNK_COPIES = 12  # the values, their weights and the template's own temporaries


def write_bispectra(
    cache: StoreCache, rows: Sequence[xr.DataArray], saved: Sequence[str], group: Folder
) -> None:
    """Write the missing chunks of an array with these `rows`, which is NaN in those not `saved`."""
    arrays = {row: array for row, array in enumerate(rows) if array.name in saved}
    sizes = {"template": len(rows), **{str(dim): size for dim, size in rows[0].sizes.items()}}
    chunks = 1, 1, *[min(CHUNK, sizes["ell1"])] * 3
    dtype = np.result_type(*(array.dtype for array in arrays.values()))
    target = LargeArray(group / "bispectrum", sizes, chunks, dtype, rows[0].attrs)
    count, tasks = cache.count_shares(rows[0].data.npartitions), []
    for (row, array), index in itertools.product(arrays.items(), range(count)):
        template, place = origin_of(array.data), {"row": row, "share": (index, count)}
        tasks.append(
            call(_write_share, template.task, target=target, ranges=template.ranges, **place)
        )
    cache.run("Writing bispectra", tasks, memory=_CHUNK_COPIES * 16 * math.prod(chunks))
    target.describe()


def _write_share(
    template: Template, *, target: LargeArray, row: int, share: tuple[int, int], ranges: Ranges
) -> None:
    side, finished = target.chunks[-1], target.finished()
    runs = np.split(np.arange(size := target.sizes["ell1"]), range(side, size, side))
    everything = itertools.product(range(target.sizes["triplet"]), *[range(len(runs))] * 3)
    for triplet, *place in itertools.islice(everything, share[0], None, share[1]):
        if (index := (row, triplet, *place)) not in finished:
            axes = [triplet], *(runs[i] for i in place)
            values = bispectrum_chunk(ranges, "angle-averaged", target.dtype, template, *axes)
            target.write(index, values[None])
