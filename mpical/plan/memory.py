"""Estimates the memory of a rank, and chooses how to work within what it has.

Less memory only changes where things wait: it changes no sum, and so no result.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from enum import Enum
from itertools import chain, product
from typing import NamedTuple

import numpy as np

from mpical.config.check import needs_model_twice, product_columns
from mpical.config.schema import Solver
from mpical.config.values import parse_size
from mpical.errors import ConfigError
from mpical.jones import FULL
from mpical.ms.rows import is_in_order
from mpical.ms.writer import WRITE_SLAB_BYTES
from mpical.ms.zarr import ZarrSet
from mpical.plan.chunks import outputs_of, require_room_for_chunks
from mpical.plan.joint import joint_bytes, relaxed_terms
from mpical.plan.placement import Placement
from mpical.plan.strategy import (
    GAIN_SLAB_CELLS,
    ROW_BYTES,
    BatchSizer,
    Reduction,
    choose_reduction,
    subtasks,
    sum_itemsize,
)
from mpical.plan.streaming import held_bytes
from mpical.plan.types import Plan, Setup, Task, TermPlan
from mpical.sky.image import Image
from mpical.storage import s3
from mpical.storage.background import QUEUED_BYTES

MB = 1 << 20
BASE_BYTES = 170 * MB
"""Python, MPI and the compiled kernels, unless more is measured."""
BLOCK_BYTES = 8 * MB
"""The visibilities that are read at once, for each thread."""
STORE_CHUNK_BYTES = 8 * MB
"""Of the gain store, unless one interval in time is larger."""
FRAGMENTATION = 1.1
"""For freed memory that the allocator cannot use again."""
DFT_VIS, DFT_BYTES, MODEL_SLAB_BYTES = 1 << 20, 64 * MB, (8 * MB, 256 * MB)
LISTED_ROWS = 1 << 17
MOST_OPEN_WINDOWS = 64
"""Each holds about ten files open, and a process may usually have 1,024."""
USUAL_BATCH, LEAST_BATCH = 96 * MB, 8 * MB
MAD_BYTES = 32 * MB
"""The residuals of the baselines whose medians are found at once."""
SPLIT_SLAB_BYTES = 16 * MB
"""The DATA of the rows of a split that are made at once."""
SPLIT_BYTES = 7 * SPLIT_SLAB_BYTES
"""With their weights and flags, and the slab before them, which is being written."""


class Strategy(Enum):
    """What each update of a term starts from."""

    SUMS = "sums"
    VISIBILITIES = "visibilities kept in memory"
    DISK = "visibilities read again for each update"


class MemoryPlan(NamedTuple):
    """How a rank holds one subtask."""

    strategy: Strategy
    batch_bytes: float
    spills: bool
    """Whether residuals wait in a temporary file."""
    n_bytes: float = 0.0
    kept_columns: tuple[str, ...] = ()
    kept_part: Task | None = None
    """Columns that would be read again, and the rows and channels of them that stay in memory."""
    keeps_to_end: bool = False
    """Whether the solve's visibilities stay, and serve to find outliers."""


class Budget(NamedTuple):
    setup: Setup
    """With its `task_bytes`."""
    limit: int
    estimate: int
    plans: list[MemoryPlan]
    n_open_windows: int = 0
    """If not 0, what a zarr set's `n_open` may be raised to."""

    @property
    def reads_again(self) -> bool:
        return any(memory.strategy is Strategy.DISK for memory in self.plans)


def slab_bytes(setup: Setup) -> int:
    """Return the most that is predicted at once, and the most that is kept for the products."""
    return int(np.clip(setup.task_bytes / 8, *MODEL_SLAB_BYTES))


def fit_budget(
    plan: Plan, placement: Placement, share: int, base: int, n_threads: int = 1
) -> Budget:
    """`share` is the default limit, and `base` what a rank holds before its first task."""
    config, option = plan.setup.config, "mpi.memory_limit"
    limit = parse_size(option, config.mpi.memory_limit) if config.mpi.memory_limit else share
    fixed = max(base, BASE_BYTES) + _buffer_bytes(plan) + 4 * BLOCK_BYTES * n_threads
    cases = list(hardest_cases(plan.setup, placement))

    def within_limit(n_bytes: int, more: int = 0) -> Budget:
        setup = replace(plan.setup, task_bytes=(n_bytes - fixed - more) / FRAGMENTATION)
        plans = [plan_memory(setup, *case) for case in cases]
        most = max((memory.n_bytes for memory in plans), default=0)
        return Budget(setup, n_bytes, int(fixed + more + FRAGMENTATION * most), plans)

    least = budget = within_limit(limit)
    while least.estimate > least.limit:
        least = within_limit(-(-least.estimate // 10**7) * 10**7)
    if least is budget:
        return _with_windows_open(plan, budget, lambda more: within_limit(limit, more))
    written = outputs_of(plan.setup)
    require_room_for_chunks(plan.ms, plan.setup.inputs, written, limit, least.limit)
    given = f"{option} is" if config.mpi.memory_limit else "Each rank's share of the memory is"
    raise ConfigError(
        f"{given} {limit / 1e6:.0f} MB, and the least that would do is {least.limit // 10**6} MB. "
        + (f"Raise {option}" if config.mpi.memory_limit else "Run fewer ranks on each host")
        + ", or shorten the longest solution intervals."
    )


def _with_windows_open(plan: Plan, budget: Budget, with_more: Callable[[int], Budget]) -> Budget:
    """Let joined windows each keep their buffers, if nothing must give way for that.

    They are read in turn, a few rows at a time, and would each decode the same blocks many times.
    """
    n_windows = max(len(partition.windows) for partition in plan.partitions)
    if not isinstance(plan.ms, ZarrSet) or not plan.ms.n_open < n_windows <= MOST_OPEN_WINDOWS:
        return budget
    roomy = with_more((n_windows - 1) * _column_buffers(plan)[0])
    is_as_quick = [memory[:3] for memory in roomy.plans] == [memory[:3] for memory in budget.plans]
    fits = is_as_quick and roomy.estimate <= roomy.limit
    return roomy._replace(n_open_windows=n_windows) if fits else budget


def plan_memory(
    setup: Setup, task: Task, subtask: Task, n_members: int, shares_rows: bool = True
) -> MemoryPlan:
    """Return the quickest way that fits, or else the smallest.

    shares_rows : whether the rank also has another chunk in frequency of the same rows
    """
    reduction, options = choose_reduction(setup, subtask), []
    strategies = [Strategy.VISIBILITIES if reduction.keeps_vis else Strategy.SUMS, Strategy.DISK]
    spilling = (False, True) if subtask.partition.needs_residuals else (False,)

    def sized(memory: MemoryPlan) -> MemoryPlan:
        n_bytes = _subtask_bytes(setup, task, subtask, n_members, reduction, memory)
        return memory._replace(n_bytes=n_bytes)

    for strategy, spills, size in product(strategies, spilling, (USUAL_BATCH, LEAST_BATCH)):
        options.append(memory := sized(MemoryPlan(strategy, size, spills)))
        if (spare := setup.task_bytes - memory.n_bytes) >= 0:
            if strategy is not Strategy.DISK:
                if _serves_outliers(setup, subtask, reduction):
                    longer = sized(memory._replace(keeps_to_end=True))
                    memory = longer if longer.n_bytes <= setup.task_bytes else memory
                shares_rows &= n_members == 1
                return _keeping_columns(setup, task, subtask, n_members, shares_rows, memory)
            # Each batch is a pass over the data.
            wider = sized(MemoryPlan(strategy, size + spare, spills))
            return wider if wider.n_bytes <= setup.task_bytes else memory
    return min(options, key=lambda option: option.n_bytes)


def _serves_outliers(setup: Setup, subtask: Task, reduction: Reduction) -> bool:
    """Whether the solve keeps every correlation, with the weights that `mad_flags` would use."""
    mad, partition = setup.config.mad_flags, subtask.partition
    is_whole = reduction.keeps_vis and reduction.needed == partition.elements
    has_other_weights = setup.config.solver.robust and mad.whitening == "native"
    is_solved = any(term.is_solved for term in partition.terms)
    return mad.enable and is_solved and is_whole and not has_other_weights


def _keeping_columns(
    setup: Setup, task: Task, subtask: Task, n_members: int, shares_rows: bool, memory: MemoryPlan
) -> MemoryPlan:
    """Return the plan with what the next chunk in frequency or the products need, if that fits."""
    config, partition, field_setup = setup.config, task.partition, setup.of(task.partition)
    wishes = []
    # Of joined windows, a chunk in frequency reads only its own.
    if shares_rows and len(partition.freq_chunks) > 2 and not partition.windows:
        wishes.append((field_setup.inputs, replace(task, chans=slice(0, len(partition.chans)))))
    is_written = config.output.products or config.output.split_path
    if is_written and any(term.is_solved for term in partition.terms):
        wishes.append(
            (field_setup.inputs if needs_model_twice(config) else field_setup.observed, subtask)
        )
    for columns, part in wishes:
        n_chan = np.ptp(partition.chans[part.chans]) + 1
        row_bytes = 16 + n_chan * partition.cell_shape[1] * field_setup.stored_bytes(columns)
        n_bytes = memory.n_bytes + row_bytes * max(map(len, part.shares(n_members)))
        if n_bytes <= setup.task_bytes:
            return memory._replace(n_bytes=n_bytes, kept_columns=tuple(columns), kept_part=part)
    return memory


def layout_of(task: Task) -> object:
    """Return what is equal for tasks with the same intervals, which differ only in their rows."""
    ends = task.times.start, task.times.stop, task.chans.start, task.chans.stop
    return id(task.partition.time_chunks), ends


def hardest_cases(setup: Setup, placement: Placement) -> Iterator[tuple[Task, Task, int]]:
    """Of tasks laid out alike, yield the largest, its largest subtask, and how many share that."""
    kinds: dict[tuple[object, int], Task] = {}
    for task, team, *_ in chain.from_iterable(placement):
        kind = layout_of(task), len(team)
        kinds[kind] = max(kinds.get(kind, task), task, key=lambda other: other.n_vis)
    for (_, n_members), task in kinds.items():
        parts = subtasks(setup, task)
        yield (
            task,
            max(parts, key=lambda part: part.n_vis),
            n_members if len(parts) < n_members else 1,
        )


def _column_buffers(plan: Plan) -> tuple[int, int]:
    """Return the buffers for reading the inputs, and those for writing one column."""
    inputs = plan.setup.inputs
    rows = {part.cell_shape: int(part.integrations["first_row"][0]) for part in plan.partitions}
    with plan.setup.upsampled(plan.ms) as ms:
        reading = max(sum(ms.buffer_bytes(c, row) for c in inputs) for row in rows.values())
        return reading, max(ms.buffer_bytes(inputs[0], row, True) for row in rows.values())


def _buffer_bytes(plan: Plan) -> int:
    """Return what reading and writing hold, whatever the task."""
    setup, config, (n_bytes, writing) = plan.setup, plan.setup.config, _column_buffers(plan)
    n_written = len(product_columns(config)) + config.output.flags / 2
    n_bytes += int(
        n_written * (writing + WRITE_SLAB_BYTES)
        + bool(n_written) * (QUEUED_BYTES + WRITE_SLAB_BYTES)
    )
    n_bytes += plan.ms.rewriting_bytes(outputs_of(setup))
    n_bytes += SPLIT_BYTES if config.output.split_path else 0
    paths = [config.input_ms.path, config.output.gain_directory, config.output.split_path]
    paths += [term.load_from for term in config.terms.values()]
    uses_s3 = any(str(path).lower().startswith("s3://") for path in paths)
    uses_scipy = config.solver.robust or any(
        term.load_from and term.interp_method == "2dspline" for term in config.terms.values()
    )
    return n_bytes + uses_s3 * s3.CLIENT_BYTES + uses_scipy * 45 * MB


def _subtask_bytes(
    setup: Setup,
    task: Task,
    subtask: Task,
    n_members: int,
    reduction: Reduction,
    memory: MemoryPlan,
) -> float:
    partition, config, n_ant = subtask.partition, setup.config, setup.n_ant
    share = max(subtask.shares(n_members), key=len)
    n_rows, n_chan = subtask.integrations["n_rows"], subtask.n_chan
    n_share, n_corr = len(share), len(partition.corrs)
    times = max(subtask.time_ranges(share), key=lambda some: n_rows[some].sum())
    lasting = 2 * ROW_BYTES * n_rows[times].sum() + _prediction_bytes(setup.of(partition), task)
    lasting += sum(
        _solution_bytes(config.solver, subtask, term, n_members) for term in partition.terms
    )
    if not memory.spills:
        residual_bytes = 4 * config.solver.robust + 8 * config.mad_flags.enable + held_bytes(config)
        lasting += n_share * n_chan * n_corr * residual_bytes

    n_times = times.stop - times.start
    if is_in_order(subtask.integrations):
        n_times = min(n_times, max(1, GAIN_SLAB_CELLS // (n_ant * n_chan)))
    n_factors = sum(term.n_dir * len(term.gain_type.entries) for term in partition.chain)
    is_lone = memory.strategy is Strategy.SUMS and len(partition.chain) == 1
    has_products = config.output.products or config.output.split_path
    if not is_lone or has_products or partition.needs_residuals:
        lasting += 40 * n_ant * n_chan * n_times * n_factors

    solving = max(_batch_bytes(subtask, index, memory) for index in range(len(partition.terms)))
    solving = max(solving, joint_bytes(subtask, config.solver))
    if memory.strategy is Strategy.VISIBILITIES:
        kept = reduction.vis_bytes * n_share / n_rows.sum() + ROW_BYTES * n_share / 2
        lasting, solving = (
            (lasting + kept, solving) if memory.keeps_to_end else (lasting, solving + kept)
        )
    elif memory.strategy is Strategy.SUMS and solving:
        is_long = sum_itemsize(reduction.time_cells.lengths.max()) > 4
        sums = reduction.bytes_per_integration.sum() * (1 + is_long)
        # They are copied to serve several terms, or to grow if the model turns out polarised.
        is_plain = is_lone and reduction.n_dir == 1 and len(reduction.fitted) <= 2
        solving = sums + max(solving, 0 if is_plain and reduction.elements != FULL else sums)

    afterwards = 0.0
    if config.mad_flags.enable:
        afterwards = 3 * max(MAD_BYTES, 8 * n_corr * n_chan * len(n_rows))
        afterwards = min(afterwards, 24 * n_corr * subtask.n_vis)
    if config.output.compute_baseline_corrections:
        afterwards += 112 * n_corr * n_chan * n_ant * (n_ant + 1) / 2
    return lasting + max(solving, afterwards) + _store_bytes(setup, task)


def _batch_bytes(subtask: Task, index: int, memory: MemoryPlan) -> int:
    if not (term := subtask.partition.terms[index]).is_solved:
        return 0
    sizer, n_bytes = BatchSizer(subtask, index), []
    # A first guess may fit the pinned directions too.
    for n_dir in [1] if term.gain_type.is_linearised else [len(term.free_directions), term.n_dir]:
        n_time, n_freq = sizer.steps(n_dir, memory.batch_bytes, memory.strategy is Strategy.DISK)
        for_smoothing = any(term.smoothing) * (sizer.all_bytes(n_dir) - sizer.design_bytes(n_dir))
        # `solve.covariance` copies the design of one cell, and fits it.
        for_errors = 2 * sizer.design_bytes(n_dir) // sizer.n_cells * (not sizer.piece)
        n_bytes.append(n_time * n_freq * (sizer.all_bytes(n_dir) + for_smoothing) + for_errors)
    return max(n_bytes)


def _counts(task: Task, term: TermPlan) -> tuple[int, int, int]:
    """Return a term's intervals in time, and for each of those its sets of parameters and gains."""
    n_ant, n_dir, n_time, n_cells = (grid := term.grid.within(task.times, task.chans)).cell_shape
    return n_time, n_ant * n_dir * len(grid.freq), n_ant * n_dir * n_cells


def _solution_bytes(solver: Solver, subtask: Task, term: TermPlan, n_members: int) -> float:
    n_time, n_sets, n_cells = _counts(subtask, term)
    n_params = len(term.gain_type.parameters)
    n_copies = 3 + 6 * (n_members > 1) + 17 * bool(term.stored)
    if solver.until_converged:  # What widens its errors, and the three snapshots of a refit.
        n_copies += 1 + 3 * 6 * bool(relaxed_terms(subtask.partition, solver))
    n_cached = n_cells * min(n_time, max(1, 4 * GAIN_SLAB_CELLS // n_cells))
    n_bytes = n_time * (8 * n_sets * (n_params * n_copies + 4) + 3 * n_cells)
    return n_bytes + 32 * n_cached * len(term.gain_type.entries)


def _store_bytes(setup: Setup, task: Task) -> float:
    """Each array of the store gathers a chunk, which is then joined, queued and encoded."""
    partition, n_corr, sizes = task.partition, len(task.partition.corrs), []
    for term in partition.terms:
        n_time, n_sets, n_cells = _counts(task, term)
        sizes += [(n_time, 16 * n_corr * n_cells), *[(n_time, 12 * n_corr * n_sets)] * 2]
    n_net = setup.n_ant * setup.n_net_dir * task.n_chan
    sizes += [(len(task.integrations), 16 * n_corr * n_net)] * len(setup.net_tables)
    chunks = [min(n_time * n_bytes, max(n_bytes, STORE_CHUNK_BYTES)) for n_time, n_bytes in sizes]
    return sum(chunks) + 3 * max(chunks)


def _prediction_bytes(setup: Setup, task: Task) -> float:
    if not (setup.skies and setup.n_model):
        return 0
    n_output = len(setup.skies) * (1 if task.partition.has_scalar_model else 4)
    whole, slab = 8 * n_output * task.n_vis, slab_bytes(setup)
    n_bytes: float = min(whole, DFT_BYTES, slab, 8 * n_output * DFT_VIS)
    # A slab ends with the integration that takes it past a quarter of that.
    n_rows = task.integrations["n_rows"]
    n_bytes = min(n_bytes, n_bytes / 4 + whole * n_rows.max() / n_rows.sum())
    if images := [sky for sky in setup.skies if isinstance(sky, Image)]:
        n_pixels = max(image.n_transformed / len(image.planes) for image in images)
        n_bytes = min(whole + 16 * task.n_vis, slab) + 80 * n_pixels + 30 * MB
    n_listed = min(n_rows.sum(), LISTED_ROWS)
    kept = min(whole, slab) * needs_model_twice(setup.config)
    return n_bytes + kept + ROW_BYTES * n_listed + 8 * MB * (3 if setup.beam else 1)
