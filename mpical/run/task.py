"""One task, from the disk to its regions of the gain store and of the Measurement Set."""

import itertools
from collections.abc import Callable
from functools import partial

import numpy as np

from mpical.apply.evaluate import Evaluator
from mpical.apply.net import net_gains
from mpical.apply.robust import Reweighter
from mpical.apply.shelf import Shelf
from mpical.arrays import Array
from mpical.gains.reasons import Reason
from mpical.kernels.unpack import EMPTY
from mpical.ms.averaging_writer import AveragingWriter
from mpical.ms.upsampled import UpsampledSet
from mpical.plan.memory import Holding, Source, choose_holding
from mpical.plan.model import Task
from mpical.plan.reduction import pieces
from mpical.run.blocks import BlockReader
from mpical.run.kit import Kit
from mpical.run.outputs import Outputs
from mpical.run.records import Stopwatch, TaskRecord
from mpical.run.share import Room, Share
from mpical.save.arrays import stored_arrays
from mpical.save.layout import BASELINE_TABLE
from mpical.save.region import Region
from mpical.sharing import Team
from mpical.solve.chain import Chain
from mpical.solve.epochs import Epochs
from mpical.solve.loaded import load
from mpical.solve.pointing import make_solution
from mpical.solve.solution import Solution
from mpical.storage.behind import WriteBehind


class TaskRunner:
    """A team deals out a task's pieces, or else shares each. Its leader stores the gains."""

    def __init__(
        self, kit: Kit, task: Task, team: Team, behind: WriteBehind, clock: Stopwatch, room: Room
    ) -> None:
        self.room = room
        self.kit, self.setup, self.task, self.clock = kit, kit.setup, task, clock
        self.ms, self.behind, self.record = (
            kit.setup.upsampled(kit.ms),
            behind,
            TaskRecord(task.number),
        )
        self.pieces, self.team, self.sharers = pieces(self.setup, task), team, team
        if len(self.pieces) >= team.size:
            n = len(self.pieces)
            self.pieces = self.pieces[team.rank * n // team.size : (team.rank + 1) * n // team.size]
            self.sharers = Team()
        self.writer = kit.writer
        if kit.writer and isinstance(self.ms, UpsampledSet):
            self.writer = AveragingWriter(self.ms, kit.writer)  # type: ignore[assignment]
        self.region = Region(kit.store.partial, task, behind) if kit.store else None
        self.unstored: list[tuple[str, dict[str, Array]]] = []

    def run(self, following: Task | None) -> TaskRecord | None:
        """Only the leader, a team's first member, returns the record."""
        team, stretches, n_rows = self.team, [], 0
        for piece in self.pieces:
            share = piece.shares(self.sharers.size)[self.sharers.rank]
            stretches.append(list(map(piece.during, piece.stretches(share))))
            n_rows += len(share)
        reader = BlockReader(
            self.ms,
            self.setup,
            list(filter(None, stretches)) or [[self.task]],
            following,
            self.clock,
        )
        if self.kit.writer:
            self.kit.writer.begin(self.behind, self.task.number, self._own_rows(stretches, n_rows))
        for piece in self.pieces:
            self._run_piece(piece, Share(reader, piece, self.sharers, self.room))
        with self.clock.stage("write"):
            if self.writer:
                self.writer.flush()
            # The task is marked as done by one member, who must know that the others have written.
            written = self.behind.settle() if team.rank else {}
            ours = (self.record, self.unstored, written) if team.rank else None
            for record, unstored, receipts in filter(
                None, team.exchange([ours, *[None] * (team.size - 1)])
            ):
                self.record.add(record)
                self.behind.submit(receipts.copy, 0)
                for table, arrays in unstored:
                    self._store(table, arrays)
            if self.region:
                self.region.close()
        return None if team.rank else self.record

    def _own_rows(self, stretches: list[list[Task]], n_rows: int) -> range:
        """Return the rows that are this rank's alone, if they are one run and come in order."""
        own = [stretch for piece in stretches for stretch in piece]
        rows = [stretch.rows for stretch in own]
        n_chan = self.task.chans.stop - self.task.chans.start
        is_run = all(a.stop == b.start for a, b in itertools.pairwise(rows)) and all(
            len(stretch.rows) * n_chan == stretch.n_samples for stretch in own
        )
        is_alone = n_chan == len(self.task.partition.chans) and not self.setup.averaging
        is_alone &= sum(map(len, rows)) == n_rows
        return range(rows[0].start, rows[-1].stop) if rows and is_run and is_alone else range(0)

    def _run_piece(self, piece: Task, share: Share) -> None:
        setup, partition, config = self.setup, piece.partition, self.setup.config
        record, team = TaskRecord(piece.number), self.sharers
        holding = choose_holding(setup, self.task, piece, team.size)
        if holding.source is not Source.SAMPLES:
            self.room.free()
        shelves = partial(Shelf, self.kit.scratch if holding.spills else None, share.n_fitted)
        with self.clock.stage("read"):
            terms = [make_solution(setup, piece, grid) for grid in partition.terms]
            feed_turn = Solution(setup, piece, partition.feed_turn) if partition.feed_turn else None
            for term in terms:
                if term.grid.sources:
                    load(term, setup.antennas)
        if is_solved := any(grid.is_solved for grid in partition.terms):
            record.has_settled = self._solve(share, terms, feed_turn, holding, shelves)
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
                outputs = Outputs(share, Evaluator(setup, terms, feed_turn), shelves, team)
                outputs.write(self.writer, is_clean=is_solved and not share.counts[EMPTY:].any())
                record.lost, record.changes_flags = outputs.lost, outputs.changes_flags
                if outputs.corrections and team.rank == 0:
                    self._store(BASELINE_TABLE, {"bl_correction": outputs.corrections.values[None]})
        record.counts = share.counts
        self.record.add(record)

    def _solve(
        self,
        share: Share,
        terms: list[Solution],
        feed_turn: Solution | None,
        holding: Holding,
        shelves: Callable[[tuple[int, ...]], Shelf],
    ) -> bool:
        """Return whether the chain has settled."""
        setup, piece, layout = self.setup, share.piece, share.reader.layout
        turned = [feed_turn] if feed_turn and piece.partition.turns_model else []
        with self.clock.stage("reduce"):
            chain = Chain(setup, piece, terms + turned, share, holding, self.sharers)

        def reweight() -> None:
            shape = len(layout.entries), piece.chans.stop - piece.chans.start
            reweighter = share.reweighter or Reweighter(layout, shelves(shape), self.sharers)
            reweighter.update(Evaluator(setup, terms, feed_turn), share.small_blocks())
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
