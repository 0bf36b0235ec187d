"""Cuts chunks into tasks."""

import itertools

import numpy as np

from mpical.arrays import Array, coarsen, runs, within
from mpical.grid import common_edges
from mpical.plan.strategy import choose_reduction
from mpical.plan.types import Partition, Setup, Task
from mpical.sky.image import Image

ENOUGH_TASKS = 1 << 14
TASK_VIS = (1 << 21, 1 << 25)
"""Smaller tasks would fill the gain store with tiny files; larger ones would leave ranks idle."""

BAND_BYTES, FEW_DIRECTIONS = 64 << 20, 4


def cut_tasks(
    setup: Setup, partitions: list[Partition], chunk_rows: Array | None = None
) -> list[Task]:
    """Cut each chunk where every term has an edge.

    The number of ranks plays no part, so neither the results nor the store's chunks depend on it.

    chunk_rows : the rows at which stored chunks start. A task that has whole ones writes its
                 products once, where tasks that share a chunk stage parts to be merged.
    """
    total = sum(int(part.integrations["n_rows"].sum()) * len(part.chans) for part in partitions)
    # Each task transforms the model images afresh, which should not be most of its work.
    n_pixels = sum(sky.n_transformed for sky in setup.skies if isinstance(sky, Image))
    tasks: list[Task] = []
    for partition in partitions:
        least, most = (n_vis / partition.vis_cost for n_vis in TASK_VIS)
        target = min(max(total / ENOUGH_TASKS, 4 * n_pixels, least), most)
        bands = _bands(setup, partition)
        n_chan = max(chans.stop - chans.start for _, chans in bands)
        for time_chunk, span in enumerate(runs(partition.time_chunks)):
            sizes = partition.integrations["n_rows"][span] * n_chan
            cuts, least_size = within(partition.time_cuts, span), target
            if chunk_rows is not None and len(bands) == 1:
                first_rows = partition.integrations["first_row"][span][cuts[1:-1]]
                is_stored = chunk_rows[chunk_rows.searchsorted(first_rows)] == first_rows
                aligned = cuts[np.concatenate([[True], is_stored, [True]])]
                if np.add.reduceat(sizes, aligned[:-1]).max() <= 2 * target:
                    cuts, least_size = aligned, 0.7 * target
            edges = span.start + coarsen(cuts, sizes, least_size)
            for times, (freq_chunk, chans) in itertools.product(runs(edges), bands):
                tasks.append(Task(len(tasks), partition, (time_chunk, freq_chunk), times, chans))
    return tasks


def _bands(setup: Setup, partition: Partition) -> list[tuple[int, slice]]:
    """Return the channels of tasks, each with its frequency chunk.

    Sums grow as the square of the directions. So with many, a chunk is also cut in frequency, into
    parts whose number grows with theirs. Each part decodes the stored rows again.
    """
    chunks = list(enumerate(runs(partition.freq_chunks)))
    n_dir = max((term.n_dir for term in partition.terms if term.is_solved), default=1)
    is_joined = partition.needs_residuals or any(term.smoothing[1] for term in partition.terms)
    if n_dir <= FEW_DIRECTIONS or is_joined or setup.averaging or setup.config.output.split_path:
        return chunks
    cuts, bands = common_edges(term.grid.freq for term in partition.terms), []
    for number, span in chunks:
        whole = Task(0, partition, (0, number), slice(0, len(partition.integrations)), span)
        n_bytes = choose_reduction(setup, whole).bytes_per_integration
        largest = np.add.reduceat(n_bytes, partition.time_cuts[:-1]).max()
        n_parts, n_chan = min(n_dir / FEW_DIRECTIONS, largest / BAND_BYTES), span.stop - span.start
        edges = coarsen(within(cuts, span), np.ones(n_chan), n_chan // np.ceil(n_parts))
        bands += [(number, chans) for chans in runs(span.start + edges)]
    return bands
