"""Tasks that take the same dask array share the work behind it."""

import dask
import dask.array as da
import numpy as np

from xmodal.engine.tasks import call, task


def test_an_array_is_computed_once_for_all_the_tasks_that_take_it():
    def counted(block):
        blocks.append(block)
        return block

    blocks = []
    array = da.arange(4, chunks=2).map_blocks(counted, meta=np.empty(0, int))
    tasks = [task(np.sum)(array), task(np.max)(a=array), call(np.min, array)]
    assert dask.compute(*tasks, scheduler="synchronous") == (6, 3, 0)
    assert len(blocks) == 2
