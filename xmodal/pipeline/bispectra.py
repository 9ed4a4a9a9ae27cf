"""Templates written out in full, by workers that each own whole chunks."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from xmodal.io.arrays import LargeArray
from xmodal.io.folder import Folder
from xmodal.modal.bispectrum import CHUNK, bispectrum_array, bispectrum_chunk
from xmodal.modal.spectra import Ranges
from xmodal.pipeline.expansion import ExpansionSetup
from xmodal.pipeline.templates import Recipe
from xmodal.pipeline.workspace import call
from xmodal.theory.template import Template

_CHUNK_COPIES = 12  # the values, their weights and the template's own temporaries


def write_bispectra(
    folder: Folder, expansion: ExpansionSetup, rows: Sequence[Recipe], saved: Sequence[Recipe]
) -> None:
    """Write the missing chunks of an array with these `rows`, which is NaN in those not `saved`."""
    analysis, work = expansion.plan.analysis, expansion.work
    templates = expansion.templates(saved)
    odd = any(parity == "odd" for recipe in saved for parity, _ in recipe.sectors)
    one = bispectrum_array(
        templates[0], analysis.names, analysis.ranges, odd=odd, form="angle-averaged"
    )
    sizes = {"template": len(rows), **{str(dim): size for dim, size in one.sizes.items()}}
    chunks = 1, 1, *[min(CHUNK, analysis.lmax + 1)] * 3
    target = LargeArray(folder, sizes, chunks, one.dtype, one.attrs)
    count = work.count_shares(one.data.npartitions)
    tasks = [
        call(_write_share, template, target=target, row=rows.index(recipe), share=(index, count),
             ranges=analysis.ranges)
        for recipe, template in zip(saved, templates, strict=True)
        for index in range(count)
    ]  # fmt: skip
    work.run("Writing bispectra", tasks, memory=_CHUNK_COPIES * 16 * math.prod(chunks))
    target.describe()


def _write_share(
    template: Template, *, target: LargeArray, row: int, share: tuple[int, int], ranges: Ranges
) -> None:
    side, finished = target.chunks[-1], target.finished()
    runs = np.split(np.arange(size := target.sizes["ell1"]), range(side, size, side))
    everything = itertools.product(range(target.sizes["triplet"]), *[range(len(runs))] * 3)
    for triplet, *place in itertools.islice(everything, share[0], None, share[1]):
        if (index := (row, triplet, *place)) not in finished:
            values = bispectrum_chunk(
                [triplet], *(runs[i] for i in place), template,
                ranges=ranges, form="angle-averaged", kind=target.dtype,
            )  # fmt: skip
            target.write(index, values[None])
