"""One task, from the disk to its regions of the gain store and of the Measurement Set."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from mpical.apply.output import sample_data, write_products
from mpical.arrays import Array
from mpical.data.block import Rows
from mpical.data.kept import Buffer, KeptColumns
from mpical.data.reader import BlockReader
from mpical.data.subtask import RankData, open_subtask
from mpical.ms.base import RowSource
from mpical.ms.bda import AveragingWriter, UpsampledSet
from mpical.ms.joined import JoinedSet, JoinedWriter
from mpical.ms.writer import RowSink
from mpical.parallel import Team
from mpical.plan.memory import Strategy, plan_memory
from mpical.plan.store import BASELINE_TABLE
from mpical.plan.strategy import subtasks
from mpical.plan.types import Setup, Task
from mpical.run.coordinator import RunContext
from mpical.run.journal import TaskRecord
from mpical.run.region import StoreRegion
from mpical.solve.centroids import Centroids
from mpical.solve.chain import solve_chain
from mpical.solve.reduction import reduce_chain
from mpical.solve.solution import Solutions
from mpical.solve.stored import start_solutions
from mpical.split.average import Visibilities, new_rows
from mpical.split.sets import put_rows
from mpical.storage.background import BackgroundWriter
from mpical.timing import Stopwatch


class Worker(NamedTuple):
    """What a rank keeps from one task to the next."""

    context: RunContext
    background: BackgroundWriter
    clock: Stopwatch
    buffer: Buffer
    columns: KeptColumns


def run_task(worker: Worker, task: Task, team: Team, following: Task | None) -> TaskRecord | None:
    """Read, reduce, solve and write. Only the leader, a team's first member, returns the record."""
    field_setup = worker.context.setup.of(task.partition)
    worker = worker._replace(context=worker.context._replace(setup=field_setup))
    context, background, clock, buffer, _ = worker
    setup, partition, output = context.setup, task.partition, context.setup.config.output
    ours, sharers = _deal_subtasks(setup, task, team)
    reader, writer = _open_reader_and_writer(worker, task, ours, sharers, following)
    region, record = StoreRegion(context, task, background, team.rank == 0), TaskRecord(task.number)
    shares_rows = team.size == 1 and any(map(task.has_rows_of, (following, worker.columns.task)))

    for subtask in ours:
        memory = plan_memory(setup, task, subtask, sharers.size, shares_rows)
        spill = context.scratch if memory.spills else None
        if memory.strategy is not Strategy.VISIBILITIES:
            buffer.free()
        with clock.stage("read"):
            data = open_subtask(reader, subtask, sharers, buffer)
            share = data.rows() if sharers.size > 1 else None
            reader.kept.begin(reader.ms, memory.kept_columns, memory.kept_part or subtask, share)
            solutions = start_solutions(setup, subtask, data)
            centroids = Centroids(data, solutions.terms)

        if any(term.is_solved for term in partition.terms):
            with clock.stage("reduce"):
                chain = reduce_chain(data, solutions.chain, memory)
            with clock.stage("solve"):
                record.has_converged &= solve_chain(
                    chain, partial(_reweight, data, solutions, spill)
                )
            del chain  # Its sums.
        offsets = centroids.offsets()
        del centroids
        if not memory.keeps_to_end:
            data.forget()
            if setup.config.mad_flags.enable or output.compute_baseline_corrections:
                buffer.free()  # Their statistics need the memory.

        if sharers.rank == 0:
            with clock.stage("write"):
                region.write_gains(solutions.terms, offsets)
            record.add(
                TaskRecord(task.number, stats=[term.final_stats() for term in solutions.terms])
            )
        done = None
        if output.flags or output.products or output.split_path or partition.needs_residuals:
            has_split = partition.number in context.pieces
            split = partial(_write_split, worker, subtask) if has_split else None
            with clock.stage("apply"):
                done = write_products(data, solutions, writer, spill, split)
            record.add(TaskRecord(task.number, changes_flags=done.changes_flags, lost=done.lost))
            if done.corrections and sharers.rank == 0:
                region.add(BASELINE_TABLE, {"bl_correction": done.corrections.values[None]})
        if setup.config.is_sampled:
            with clock.stage("apply"):
                record.sample += sample_data(data, solutions, done)
        record.counts += data.counts
        del data, solutions, done

    with clock.stage("write"):
        if writer:
            writer.flush()
        _report_to_leader(team, record, region, background)
        region.close()
    return None if team.rank else record


def _reweight(data: RankData, solutions: Solutions, spill: Path | None) -> None:
    from mpical.apply.robust import reweight  # Its kernels are compiled only for runs that need it.

    reweight(data, solutions, spill)


def _write_split(
    worker: Worker, subtask: Task, rows: Rows, read: Callable[[Array], Iterator[Visibilities]]
) -> None:
    piece, time = worker.context.pieces[subtask.partition.number], subtask.times.start + rows.time
    for slab in new_rows(piece, worker.context.ms, rows.number, time, read):
        with worker.clock.stage("write"):
            put_rows(piece, *slab, worker.background)


def _deal_subtasks(setup: Setup, task: Task, team: Team) -> tuple[list[Task], Team]:
    """Return this rank's subtasks, and who shares each: the team, if there are too few to deal."""
    every = subtasks(setup, task)
    if len(every) < team.size:
        return every, team
    first, stop = (rank * len(every) // team.size for rank in (team.rank, team.rank + 1))
    return every[first:stop], Team()


def _open_reader_and_writer(
    worker: Worker, task: Task, ours: list[Task], sharers: Team, following: Task | None
) -> tuple[BlockReader, RowSink | None]:
    setup, writer = worker.context.setup, worker.context.writer
    parts, n_rows = [], 0
    ms: RowSource = setup.upsampled(worker.context.ms)
    if windows := [window.data for window in task.partition.windows]:
        ms = JoinedSet(worker.context.ms, windows, task.partition.integrations, task.times)
    for subtask in ours:
        if share := subtask.shares(sharers.size)[sharers.rank]:
            parts.append(list(map(subtask.during, subtask.time_ranges(share))))
            n_rows += len(share)
    reader = BlockReader(ms, setup, parts or [[task]], following, worker.clock, worker.columns)
    if writer is None:
        return reader, None
    exclusive = _exclusive_rows([part for some in parts for part in some], n_rows)
    is_in_order = ms is worker.context.ms and not setup.config.output.split_path
    writer.begin(worker.background, task.number, exclusive if is_in_order else range(0))
    if isinstance(ms, JoinedSet):
        return reader, JoinedWriter(ms, writer)
    return reader, AveragingWriter(ms, writer) if isinstance(ms, UpsampledSet) else writer


def _exclusive_rows(parts: list[Task], n_rows: int) -> range:
    """Return the rows that only this rank writes, if they are one run and come in order."""
    is_run = all(before.rows.stop == after.rows.start for before, after in pairwise(parts))
    is_whole = all(len(part.rows) * len(part.partition.chans) == part.n_vis for part in parts)
    if parts and is_run and is_whole and sum(len(part.rows) for part in parts) == n_rows:
        return range(parts[0].rows.start, parts[-1].rows.stop)
    return range(0)


def _report_to_leader(
    team: Team, record: TaskRecord, region: StoreRegion, background: BackgroundWriter
) -> None:
    """The leader marks the task as done, so it must know that the others have written."""
    ours = (record, region.for_leader, background.settle()) if team.rank else None
    for theirs, tables, receipts in filter(None, team.exchange([ours, *[None] * (team.size - 1)])):
        record.add(theirs)
        background.submit(receipts.copy, 0)
        for table, arrays in tables:
            region.add(table, arrays)
