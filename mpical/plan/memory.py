"""Estimates the memory of a rank, and chooses how to work within what it has.

Less memory only changes where things wait: it changes no sum, and so no result.
"""

from collections.abc import Iterator
from dataclasses import replace
from enum import Enum
from itertools import product
from typing import NamedTuple

import numpy as np

from mpical.arrays import within
from mpical.config.check import needs_model_twice, product_columns
from mpical.config.values import parse_size
from mpical.errors import ConfigError
from mpical.jones import FULL
from mpical.ms.rows import is_in_order
from mpical.ms.writer import BATCH_BYTES
from mpical.plan.placement import Placement
from mpical.plan.strategy import (
    ROW_BYTES,
    SLAB_CELLS,
    Intervals,
    Reduction,
    choose_reduction,
    subtasks,
)
from mpical.plan.types import Plan, Setup, Task, TermPlan
from mpical.sky.image import Image
from mpical.storage import s3
from mpical.storage.background import QUEUED_BYTES

MB = 1 << 20
BASE_BYTES = 160 * MB
"""Python, MPI and the compiled kernels, unless more is measured."""
BLOCK_BYTES = 8 * MB
"""The samples that are read at once, for each thread."""
CHUNK_BYTES = 8 * MB
"""Of the gain store, unless one interval in time is larger."""
SLACK = 1.1
"""For freed memory that the allocator cannot use again."""
TRANSFORM_SAMPLES, TRANSFORM_BYTES, SLAB_BYTES = 1 << 20, 64 * MB, (8 * MB, 256 * MB)
LISTED_ROWS = 1 << 17
USUAL_BATCH, LEAST_BATCH = 64 * MB, 8 * MB
MAD_BYTES = 32 * MB
"""The residuals of the baselines whose medians are found at once."""


class Strategy(Enum):
    """What each term's turn starts from."""

    SUMS = "sums"
    SAMPLES = "samples kept in memory"
    DISK = "samples read again for each turn"


class MemoryPlan(NamedTuple):
    """How a rank holds one piece."""

    source: Strategy
    batch_bytes: float
    spills: bool
    """Whether residuals wait in a temporary file."""
    n_bytes: float = 0.0


class Budget(NamedTuple):
    setup: Setup
    """With its `room_bytes`."""
    limit: int
    estimate: int
    holdings: list[MemoryPlan]


def slab_bytes(setup: Setup) -> int:
    """Return the most that is predicted at once, and the most that is kept for the products."""
    return int(np.clip(setup.room_bytes / 8, *SLAB_BYTES))


def fit_budget(
    plan: Plan, placement: Placement, share: int, base: int, n_threads: int = 1
) -> Budget:
    """`share` is the default limit, and `base` what a rank holds before its first task."""
    config, option = plan.setup.config, "mpi.memory_limit"
    limit = parse_size(option, config.mpi.memory_limit) if config.mpi.memory_limit else share
    fixed = max(base, BASE_BYTES) + _buffer_bytes(plan) + 4 * BLOCK_BYTES * n_threads
    cases = list(_hardest(plan.setup, placement))

    def within_limit(n_bytes: int) -> Budget:
        setup = replace(plan.setup, room_bytes=(n_bytes - fixed) / SLACK)
        holdings = [plan_memory(setup, *case) for case in cases]
        most = max((own.n_bytes for own in holdings), default=0)
        return Budget(setup, n_bytes, int(fixed + SLACK * most), holdings)

    least = budget = within_limit(limit)
    while least.estimate > least.limit:
        least = within_limit(-(-least.estimate // 10**7) * 10**7)
    if least is budget:
        return budget
    given = f"{option} is" if config.mpi.memory_limit else "Each rank's share of the memory is"
    raise ConfigError(
        f"{given} {limit / 1e6:.0f} MB, and the least that would do is {least.limit // 10**6} MB. "
        + (f"Raise {option}" if config.mpi.memory_limit else "Run fewer ranks on each host")
        + ", or shorten the longest solution intervals."
    )


def plan_memory(setup: Setup, task: Task, subtask: Task, n_members: int) -> MemoryPlan:
    """Return the quickest way that fits, or else the smallest."""
    reduction, options = choose_reduction(setup, subtask), []
    sources = [Strategy.SAMPLES if reduction.keeps_samples else Strategy.SUMS, Strategy.DISK]
    spilling = (False, True) if subtask.partition.needs_residuals else (False,)

    def sized(holding: MemoryPlan) -> MemoryPlan:
        n_bytes = _piece_bytes(setup, task, subtask, n_members, reduction, holding)
        return holding._replace(n_bytes=n_bytes)

    for source, spills, size in product(sources, spilling, (USUAL_BATCH, LEAST_BATCH)):
        options.append(holding := sized(MemoryPlan(source, size, spills)))
        if (spare := setup.room_bytes - holding.n_bytes) >= 0:
            if source is not Strategy.DISK:
                return holding
            wider = sized(
                MemoryPlan(source, size + spare, spills)
            )  # Each batch is a pass over the data.
            return wider if wider.n_bytes <= setup.room_bytes else holding
    return min(options, key=lambda option: option.n_bytes)


def _hardest(setup: Setup, placement: Placement) -> Iterator[tuple[Task, Task, int]]:
    """Of tasks that are laid out alike, yield the largest, its largest piece, and their sharers."""
    kinds: dict[tuple[int, object, int], Task] = {}
    for task, team, *_ in (order for orders in placement for order in orders):
        ends = task.times.start, task.times.stop, task.chans.start, task.chans.stop
        kind = id(task.partition.time_chunks), ends, len(team)
        kinds[kind] = max(kinds.get(kind, task), task, key=lambda own: own.n_vis)
    for (*_, n_members), task in kinds.items():
        own = subtasks(setup, task)
        yield (
            task,
            max(own, key=lambda subtask: subtask.n_vis),
            n_members if len(own) < n_members else 1,
        )


def _buffer_bytes(plan: Plan) -> int:
    """Return what reading and writing hold, whatever the task."""
    setup, config = plan.setup, plan.setup.config
    rows = {part.cell_shape: int(part.integrations["first_row"][0]) for part in plan.partitions}
    with setup.upsampled(plan.ms) as ms:
        n_bytes = max(sum(ms.buffer_bytes(c, row) for c in setup.inputs) for row in rows.values())
        writing = max(ms.buffer_bytes(setup.inputs[0], row, True) for row in rows.values())
    n_written = len(product_columns(config)) + config.output.flags / 2
    n_bytes += int(
        n_written * (writing + BATCH_BYTES) + bool(n_written) * (QUEUED_BYTES + BATCH_BYTES)
    )
    paths = [config.input_ms.path, config.output.gain_directory]
    paths += [term.load_from for term in config.terms.values()]
    uses_s3 = any(str(path).lower().startswith("s3://") for path in paths)
    uses_scipy = config.solver.robust or any(
        own.load_from and own.interp_method == "2dspline" for own in config.terms.values()
    )
    return n_bytes + uses_s3 * s3.MEMORY + uses_scipy * 45 * MB


def _piece_bytes(
    setup: Setup,
    task: Task,
    subtask: Task,
    n_members: int,
    reduction: Reduction,
    holding: MemoryPlan,
) -> float:
    partition, config, n_ant = subtask.partition, setup.config, len(setup.antennas)
    share = max(subtask.shares(n_members), key=len)
    n_rows, n_chan = subtask.integrations["n_rows"], subtask.chans.stop - subtask.chans.start
    own_rows, n_corr = len(share), len(partition.corrs)
    stretch = max(subtask.stretches(share), key=lambda own: n_rows[own].sum())
    held = 2 * ROW_BYTES * n_rows[stretch].sum() + _prediction_bytes(setup, task)
    held += sum(_solution_bytes(setup, subtask, term, n_members) for term in partition.terms)
    if not holding.spills:
        held += (
            own_rows * n_chan * n_corr * (4 * config.solver.robust + 8 * config.mad_flags.enable)
        )

    n_times = stretch.stop - stretch.start
    if is_in_order(subtask.integrations):
        n_times = min(n_times, max(1, SLAB_CELLS // (n_ant * n_chan)))
    n_factors = sum(term.n_dir * len(term.gain_type.entries) for term in partition.chain)
    is_lone = holding.source is Strategy.SUMS and len(partition.chain) == 1
    if not is_lone or config.output.products or partition.needs_residuals:
        held += 40 * n_ant * n_chan * n_times * n_factors

    solving = max(
        _batch_bytes(setup, subtask, at, reduction, holding) for at in range(len(partition.terms))
    )
    if holding.source is Strategy.SAMPLES:
        solving += reduction.sample_bytes * own_rows / n_rows.sum() + ROW_BYTES * own_rows / 2
    elif holding.source is Strategy.SUMS and solving:
        is_long = np.diff(reduction.time_edges).max() > 1
        sums = reduction.bytes_per_integration.sum() * (1 + is_long)
        # They are copied to serve several terms, or to make room if the model turns out polarised.
        is_plain = is_lone and reduction.n_dir == 1 and len(reduction.fitted) <= 2
        solving = sums + max(solving, 0 if is_plain and reduction.entries != FULL else sums)

    afterwards = 0.0
    if config.mad_flags.enable:
        afterwards = 3 * max(MAD_BYTES, 8 * n_corr * n_chan * len(n_rows))
        afterwards = min(afterwards, 24 * n_corr * subtask.n_vis)
    if config.output.compute_baseline_corrections:
        afterwards += 112 * n_corr * n_chan * n_ant * (n_ant + 1) / 2
    return held + max(solving, afterwards) + _store_bytes(setup, task)


def _batch_bytes(
    setup: Setup, subtask: Task, at: int, reduction: Reduction, holding: MemoryPlan
) -> int:
    if not (term := subtask.partition.terms[at]).is_solved:
        return 0
    intervals, n_bytes = Intervals.of(setup, subtask, at), []
    # A first guess may fit the pinned directions too.
    for directions in (term.free_directions, tuple(range(term.n_dir))):
        n_dir = len(intervals.groups(reduction, directions)[0])
        n_time, n_freq = intervals.steps(
            n_dir, holding.batch_bytes, holding.source is Strategy.DISK
        )
        n_bytes.append(n_time * n_freq * intervals.all_bytes(n_dir))
    return max(n_bytes) * (2 if any(term.smoothing) else 1)


def _counts(setup: Setup, task: Task, term: TermPlan) -> tuple[int, int, int]:
    """Return a term's intervals in time, and for each of those its sets of parameters and gains."""
    n_gains = len(setup.antennas) * term.n_dir
    edges = (term.freq_edges, term.gain_freq_edges)
    n_sets, n_cells = (n_gains * (len(within(own, task.chans)) - 1) for own in edges)
    return len(within(term.time_edges, task.times)) - 1, n_sets, n_cells


def _solution_bytes(setup: Setup, subtask: Task, term: TermPlan, n_members: int) -> float:
    n_time, n_sets, n_cells = _counts(setup, subtask, term)
    solver, n_params = setup.config.solver, len(term.gain_type.parameters)
    may_drift = len(solver.terms) > 1 and (
        solver.until_converged or len(solver.iter_recipe) > 2 * len(solver.terms)
    )
    n_copies = (3 + 6 * (n_members > 1)) + 24 * may_drift + 16 * bool(term.stored)
    n_cached = n_cells * min(n_time, max(1, 4 * SLAB_CELLS // n_cells))
    return n_time * (8 * n_sets * (n_params * n_copies + 4) + 3 * n_cells) + 32 * n_cached * len(
        term.gain_type.entries
    )


def _store_bytes(setup: Setup, task: Task) -> float:
    """Each array of the store gathers a chunk, which is then joined, queued and encoded."""
    partition, n_corr, sizes = task.partition, len(task.partition.corrs), []
    for term in partition.terms:
        n_time, n_sets, n_cells = _counts(setup, task, term)
        sizes += [(n_time, 16 * n_corr * n_cells), *[(n_time, 12 * n_corr * n_sets)] * 2]
    n_net = len(setup.antennas) * setup.n_net_dir * (task.chans.stop - task.chans.start)
    sizes += [(len(task.integrations), 16 * n_corr * n_net)] * len(setup.net_tables)
    chunks = [min(n_time * n_bytes, max(n_bytes, CHUNK_BYTES)) for n_time, n_bytes in sizes]
    return sum(chunks) + 3 * max(chunks)


def _prediction_bytes(setup: Setup, task: Task) -> float:
    if not (setup.skies and setup.n_model):
        return 0
    n_outputs = len(setup.skies) * (1 if task.partition.has_scalar_model else 4)
    whole, slab = 8 * n_outputs * task.n_vis, slab_bytes(setup)
    n_bytes: float = min(whole, TRANSFORM_BYTES, slab, 8 * n_outputs * TRANSFORM_SAMPLES)
    # A slab ends with the integration that takes it past a quarter of that.
    n_rows = task.integrations["n_rows"]
    n_bytes = min(n_bytes, n_bytes / 4 + whole * n_rows.max() / n_rows.sum())
    if images := [sky for sky in setup.skies if isinstance(sky, Image)]:
        n_pixels = max(image.n_transformed / len(image.planes) for image in images)
        n_bytes = min(whole + 16 * task.n_vis, slab) + 80 * n_pixels + 30 * MB
    n_listed = min(n_rows.sum(), LISTED_ROWS)
    kept = min(whole, slab) * needs_model_twice(setup.config)
    return n_bytes + kept + ROW_BYTES * n_listed + 8 * MB * (3 if setup.beam else 1)
