"""Counts the bytes that a placement reads more than once."""

import numpy as np

from mpical.ms.zarr import ZarrSet
from mpical.plan.placement import Placement
from mpical.plan.types import Plan


def bytes_read(plan: Plan, placement: Placement) -> tuple[int, int]:
    """Return about what one pass over the input columns decodes, and how much of that again.

    Where two ranks meet within a stored chunk, both decode the Blosc blocks around that row. And a
    zarr chunk is decoded across all its channels by every task that wants some of them.
    """
    setup, once, again = plan.setup, 0, 0
    with setup.upsampled(plan.ms) as ms:
        edges, row = ms.storage_edges(setup.inputs[0]), plan.tasks[0].rows.start
        cells = filter(None, (ms.cell(column, row) for column in setup.inputs))
        vis_bytes = sum(cell.dtype.itemsize for cell in cells if len(cell.shape) == 2)
        seam_bytes = sum(ms.buffer_bytes(column, row) for column in setup.inputs) // 4
    row_bytes = {part.number: vis_bytes * int(np.prod(part.cell_shape)) for part in plan.partitions}
    for task in plan.tasks:
        whole = row_bytes[task.partition.number] * int(task.integrations["n_rows"].sum())
        if task.chans.start == 0:
            once += whole
        elif isinstance(plan.ms, ZarrSet):
            again += whole
    for rank, assignments in enumerate(placement):
        stop = None
        for task, team, *_ in assignments:
            if rank != team[0]:
                task = task.during(task.times_of(task.shares(len(team))[team.index(rank)]))
            if not len(task.integrations):
                continue
            chunk = edges.searchsorted(task.rows.start, "right") - 1
            if task.rows.start not in (stop, edges[chunk]):
                n_row = int(edges[chunk + 1] - edges[chunk])
                again += min(seam_bytes, n_row * row_bytes[task.partition.number])
            stop = task.rows.stop
    return once, again
