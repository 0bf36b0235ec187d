"""One task, from the disk to its regions of the gain store and of the Measurement Set."""

from collections import Counter

import numpy as np

from mpical.apply.evaluate import Evaluator
from mpical.apply.net import net_gains
from mpical.apply.robust import Reweighter
from mpical.gains.layout import BASELINE_TABLE
from mpical.gains.reasons import Reason
from mpical.gains.store import GainStore, Region
from mpical.kernels.unpack import EMPTY
from mpical.ms.averaging_writer import AveragingWriter
from mpical.ms.base import MeasurementSet
from mpical.ms.upsampled import UpsampledSet
from mpical.ms.writer import Writer
from mpical.plan.model import Setup, Task
from mpical.plan.reduction import pieces
from mpical.run.blocks import BlockReader, TaskRows
from mpical.run.outputs import Outputs
from mpical.run.records import Stopwatch, TaskRecord
from mpical.solve.chain import Chain
from mpical.solve.epochs import Epochs
from mpical.solve.loaded import load
from mpical.solve.pointing import make_solution
from mpical.solve.samples import Block
from mpical.solve.solution import Solution
from mpical.solve.stored import stored_arrays
from mpical.solve.tally import Tally


class TaskRunner:
    def __init__(
        self,
        setup: Setup,
        task: Task,
        ms: MeasurementSet,
        store: GainStore | None,
        writer: Writer | None,
        clock: Stopwatch,
    ) -> None:
        self.setup, self.task, self.ms, self.clock = setup, task, ms, clock
        self.writer: Writer | AveragingWriter | None = writer
        if writer and isinstance(ms, UpsampledSet):
            self.writer = AveragingWriter(ms, writer)
        self.region: Region | None = store.region(task) if store else None
        self.reader = BlockReader(ms, setup, task, clock)
        self.tallies = [Tally() for _ in task.partition.terms]
        self.lost: Counter[str] = Counter()
        self.has_settled, self.changes_flags = True, False

    def run(self) -> TaskRecord:
        for piece in pieces(self.setup, self.task):
            self._run_piece(piece)
        with self.clock.stage("write"):
            if self.region:
                self.region.close()
            if self.writer:
                self.writer.flush()
        return TaskRecord(
            self.task.number,
            self.reader.counts,
            self.tallies,
            self.has_settled,
            self.changes_flags,
            self.lost,
        )

    def _run_piece(self, piece: Task) -> None:
        setup, partition, clock = self.setup, piece.partition, self.clock
        with clock.stage("read"):
            rows = TaskRows.read(self.ms, setup, piece)
            terms = [make_solution(setup, piece, grid) for grid in partition.terms]
            feed_turn = Solution(setup, piece, partition.feed_turn) if partition.feed_turn else None
            for term in terms:
                if term.grid.sources:
                    load(term, setup.antennas)
        is_solved = any(grid.is_solved for grid in partition.terms)
        n_bad_before = self.reader.counts[EMPTY:].sum()
        reweighted = self._solve(piece, rows, terms, feed_turn) if is_solved else None
        for at, term in enumerate(terms):
            term.tally.reasons = np.bincount(term.reasons.ravel(), minlength=len(Reason))
            self.tallies[at] += term.tally
        with clock.stage("write"):
            self._store(terms)

        config = setup.config
        if config.output.flags or config.output.products or partition.needs_residuals:
            with clock.stage("apply"):
                evaluate = Evaluator(setup, terms, feed_turn)
                outputs = Outputs(setup, self.reader, rows, evaluate, reweighted, clock)
                is_clean = is_solved and self.reader.counts[EMPTY:].sum() == n_bad_before
                outputs.write(self.writer, is_clean)
                self.lost += outputs.lost
                self.changes_flags |= outputs.changes_flags
                if self.region and outputs.corrections:
                    self.region.add(
                        BASELINE_TABLE, {"bl_correction": outputs.corrections.values[None]}
                    )

    def _solve(
        self, piece: Task, rows: TaskRows, terms: list[Solution], feed_turn: Solution | None
    ) -> Block | None:
        """Return the samples, if their weights were replaced."""
        setup, fitted = self.setup, rows.fitted()
        turned = [feed_turn] if feed_turn and piece.partition.turns_model else []
        with self.clock.stage("reduce"):
            chain = Chain(setup, piece, terms + turned, rows.antennas)
            reads = self.clock.timed("read", self.reader.reads(fitted))
            samples = chain.absorb(fitted.rows, (read.block for read in reads))
        with self.clock.stage("solve"):
            reweighter = Reweighter(samples) if samples and setup.config.solver.robust else None
            reweight = (
                (lambda: reweighter(Evaluator(setup, terms, feed_turn))) if reweighter else None
            )
            self.has_settled &= Epochs(chain, reweight).run()
        return samples if reweighter else None

    def _store(self, terms: list[Solution]) -> None:
        if not self.region:
            return
        by_name = {term.grid.name: term for term in terms}
        for name, term in by_name.items():
            self.region.add(name, stored_arrays(term.as_stored()))
        for name, factors in self.setup.net_tables.items():
            for arrays in net_gains([by_name[own] for own in factors], self.setup.n_net_dir):
                self.region.add(name, arrays)
