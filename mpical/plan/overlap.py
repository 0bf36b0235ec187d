"""Counts the bytes that a placement reads more than once."""

import numpy as np

from mpical.ms.zarr import ZarrSet
from mpical.plan.placement import Placement
from mpical.plan.types import Plan, Task


def bytes_read(plan: Plan, placement: Placement) -> tuple[int, int]:
    """Return about what one pass over the input columns decodes, and how much of that again.

    Where two ranks meet within a stored chunk, both decode the blocks around that row. And a zarr
    chunk is decoded across all its channels by every task that wants some of them.
    """
    setup, once, again = plan.setup, 0, 0
    with setup.upsampled(plan.ms) as ms:
        edges, row = ms.storage_edges(setup.inputs[0]), plan.tasks[0].rows.start
        cells = filter(None, (ms.cell(column, row) for column in setup.inputs))
        sample_bytes = sum(cell.dtype.itemsize for cell in cells if len(cell.shape) == 2)
        blocks = sum(ms.buffer_bytes(column, row) for column in setup.inputs) // 4

    def n_bytes(task: Task) -> int:
        return sample_bytes * int(np.prod(task.partition.cell_shape))

    for task in plan.tasks:
        whole = n_bytes(task) * int(task.integrations["n_rows"].sum())
        once += whole * (task.chans.start == 0)
        again += whole * (task.chans.start > 0 and isinstance(plan.ms, ZarrSet))
    for rank, orders in enumerate(placement):
        stop = None
        for task, team, *_ in orders:
            if team[1:] and rank != team[0]:
                task = task.during(task.times_of(task.shares(len(team))[team.index(rank)]))
            if not len(task.integrations):
                continue
            chunk = edges.searchsorted(task.rows.start, "right") - 1
            if task.rows.start not in (stop, edges[chunk]):
                again += min(blocks, n_bytes(task) * int(edges[chunk + 1] - edges[chunk]))
            stop = task.rows.stop
    return once, again
