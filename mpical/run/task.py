"""One task, from the disk to its regions of the gain store and of the Measurement Set."""

import itertools
from collections.abc import Callable
from functools import partial

import numpy as np

from mpical.apply.net import net_gains
from mpical.apply.output import Outputs
from mpical.apply.products import Evaluator
from mpical.apply.robust import Reweighter
from mpical.apply.spill import SpillArray
from mpical.arrays import Array
from mpical.data.reader import BlockReader
from mpical.data.subtask import Buffer, RankData
from mpical.gains.format import Reason
from mpical.kernels.planes import EMPTY
from mpical.ms.bda import AveragingWriter, UpsampledSet
from mpical.parallel import Team
from mpical.plan.memory import MemoryPlan, Strategy, plan_memory
from mpical.plan.store import BASELINE_TABLE
from mpical.plan.strategy import subtasks
from mpical.plan.types import Task
from mpical.run.kit import RunContext
from mpical.run.records import TaskRecord
from mpical.run.region import Region
from mpical.solve.chain import Chain
from mpical.solve.epochs import Epochs
from mpical.solve.pointing import make_solution
from mpical.solve.solution import Solution
from mpical.solve.stored import load, stored_arrays
from mpical.storage.background import BackgroundWriter
from mpical.timing import Stopwatch


class TaskRunner:
    """A team deals out a task's pieces, or else shares each. Its leader stores the gains."""

    def __init__(
        self,
        kit: RunContext,
        task: Task,
        team: Team,
        background: BackgroundWriter,
        clock: Stopwatch,
        room: Buffer,
    ) -> None:
        self.room = room
        self.kit, self.setup, self.task, self.clock = kit, kit.setup, task, clock
        self.ms, self.background, self.record = (
            kit.setup.upsampled(kit.ms),
            background,
            TaskRecord(task.number),
        )
        self.subtasks, self.team, self.sharers = subtasks(self.setup, task), team, team
        if len(self.subtasks) >= team.size:
            n = len(self.subtasks)
            self.subtasks = self.subtasks[
                team.rank * n // team.size : (team.rank + 1) * n // team.size
            ]
            self.sharers = Team()
        self.writer = kit.writer
        if kit.writer and isinstance(self.ms, UpsampledSet):
            self.writer = AveragingWriter(self.ms, kit.writer)  # type: ignore[assignment]
        self.region = Region(kit.store.partial, task, background) if kit.store else None
        self.unstored: list[tuple[str, dict[str, Array]]] = []

    def run(self, following: Task | None) -> TaskRecord | None:
        """Only the leader, a team's first member, returns the record."""
        team, stretches, n_rows = self.team, [], 0
        for subtask in self.subtasks:
            share = subtask.shares(self.sharers.size)[self.sharers.rank]
            stretches.append(list(map(subtask.during, subtask.stretches(share))))
            n_rows += len(share)
        reader = BlockReader(
            self.ms,
            self.setup,
            list(filter(None, stretches)) or [[self.task]],
            following,
            self.clock,
        )
        if self.kit.writer:
            self.kit.writer.begin(
                self.background, self.task.number, self._own_rows(stretches, n_rows)
            )
        for subtask in self.subtasks:
            self._run_piece(subtask, RankData(reader, subtask, self.sharers, self.room))
        with self.clock.stage("write"):
            if self.writer:
                self.writer.flush()
            # The task is marked as done by one member, who must know that the others have written.
            written = self.background.settle() if team.rank else {}
            ours = (self.record, self.unstored, written) if team.rank else None
            for record, unstored, receipts in filter(
                None, team.exchange([ours, *[None] * (team.size - 1)])
            ):
                self.record.add(record)
                self.background.submit(receipts.copy, 0)
                for table, arrays in unstored:
                    self._store(table, arrays)
            if self.region:
                self.region.close()
        return None if team.rank else self.record

    def _own_rows(self, stretches: list[list[Task]], n_rows: int) -> range:
        """Return the rows that are this rank's alone, if they are one run and come in order."""
        own = [stretch for subtask in stretches for stretch in subtask]
        rows = [stretch.rows for stretch in own]
        n_chan = self.task.chans.stop - self.task.chans.start
        is_run = all(a.stop == b.start for a, b in itertools.pairwise(rows)) and all(
            len(stretch.rows) * n_chan == stretch.n_vis for stretch in own
        )
        is_alone = n_chan == len(self.task.partition.chans) and not self.setup.averaging
        is_alone &= sum(map(len, rows)) == n_rows
        return range(rows[0].start, rows[-1].stop) if rows and is_run and is_alone else range(0)

    def _run_piece(self, subtask: Task, share: RankData) -> None:
        setup, partition, config = self.setup, subtask.partition, self.setup.config
        record, team = TaskRecord(subtask.number), self.sharers
        holding = plan_memory(setup, self.task, subtask, team.size)
        if holding.source is not Strategy.SAMPLES:
            self.room.free()
        shelves = partial(SpillArray, self.kit.scratch if holding.spills else None, share.n_fitted)
        with self.clock.stage("read"):
            terms = [make_solution(setup, subtask, grid) for grid in partition.terms]
            feed_rotation = (
                Solution(setup, subtask, partition.feed_rotation)
                if partition.feed_rotation
                else None
            )
            for term in terms:
                if term.grid.stored:
                    load(term, setup.antennas)
        if is_solved := any(grid.is_solved for grid in partition.terms):
            record.has_settled = self._solve(share, terms, feed_rotation, holding, shelves)
            share.forget()
        if partition.needs_residuals:  # Their statistics need the room.
            self.room.free()
        if team.rank == 0:
            for term in terms:
                counts = [np.count_nonzero(term.reasons == reason) for reason in Reason]
                term.tally.reasons = np.array(counts)
                record.tallies.append(term.tally)
            with self.clock.stage("write"):
                self._store_terms(terms)

        if config.output.flags or config.output.products or partition.needs_residuals:
            with self.clock.stage("apply"):
                outputs = Outputs(share, Evaluator(setup, terms, feed_rotation), shelves, team)
                outputs.write(self.writer, is_clean=is_solved and not share.counts[EMPTY:].any())
                record.lost, record.changes_flags = outputs.lost, outputs.changes_flags
                if outputs.corrections and team.rank == 0:
                    self._store(BASELINE_TABLE, {"bl_correction": outputs.corrections.values[None]})
        record.counts = share.counts
        self.record.add(record)

    def _solve(
        self,
        share: RankData,
        terms: list[Solution],
        feed_rotation: Solution | None,
        holding: MemoryPlan,
        shelves: Callable[[tuple[int, ...]], SpillArray],
    ) -> bool:
        """Return whether the chain has settled."""
        setup, subtask, layout = self.setup, share.subtask, share.reader.layout
        turned = [feed_rotation] if feed_rotation and subtask.partition.applies_p_jones else []
        with self.clock.stage("reduce"):
            chain = Chain(setup, subtask, terms + turned, share, holding, self.sharers)

        def reweight() -> None:
            shape = len(layout.elements), subtask.chans.stop - subtask.chans.start
            reweighter = share.reweighter or Reweighter(layout, shelves(shape), self.sharers)
            reweighter.update(Evaluator(setup, terms, feed_rotation), share.small_blocks())
            share.reweight(reweighter)

        with self.clock.stage("solve"):
            return Epochs(chain, reweight if setup.config.solver.robust else None).run()

    def _store_terms(self, terms: list[Solution]) -> None:
        by_name = {term.grid.name: term for term in terms}
        for name, term in by_name.items():
            stored = term.as_stored()
            for times in stored.slabs():
                self._store(name, stored_arrays(stored, times))
        for name, factors in self.setup.net_tables.items():
            for arrays in net_gains([by_name[own] for own in factors], self.setup.n_net_dir):
                self._store(name, arrays)

    def _store(self, table: str, arrays: dict[str, Array]) -> None:
        if self.team.rank:
            self.unstored.append((table, arrays))
        elif self.region:
            self.region.add(table, arrays)
