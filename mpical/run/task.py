"""One task, from the disk to its region of the gain store."""

import numpy as np

from mpical.gains.reasons import Reason
from mpical.gains.store import GainStore
from mpical.ms.base import MeasurementSet
from mpical.plan.model import Setup, Task
from mpical.plan.reduction import pieces
from mpical.run.blocks import BlockReader, TaskRows
from mpical.run.records import Stopwatch, TaskRecord
from mpical.solve.chain import Chain
from mpical.solve.epochs import Epochs
from mpical.solve.solution import Solution
from mpical.solve.stored import stored_arrays
from mpical.solve.tally import Tally


def run_task(
    setup: Setup, task: Task, ms: MeasurementSet, store: GainStore | None, clock: Stopwatch
) -> TaskRecord:
    terms = task.partition.terms
    reader = BlockReader(ms, setup, task)
    tallies = [Tally() for _ in terms]
    results, n_unsettled = [], 0
    for piece in pieces(setup, task):
        with clock.stage("read"):
            rows = TaskRows(ms, setup, piece)
        with clock.stage("reduce"):
            chain = Chain(
                setup, piece, [Solution(setup, piece, term) for term in terms], rows.antennas
            )
            if any(term.is_solved for term in terms):
                chain.absorb(rows.rows, clock.timed("read", reader.blocks(rows)))
        with clock.stage("solve"):
            n_unsettled += not Epochs(chain).run()
        with clock.stage("write"):
            results.append([stored_arrays(solution) for solution in chain.solutions])
        for at, solution in enumerate(chain.solutions):
            solution.tally.reasons = np.bincount(solution.reasons.ravel(), minlength=len(Reason))
            tallies[at] += solution.tally
        del chain  # Or two pieces would be in memory at once.
    if store:
        with clock.stage("write"):
            for term, parts in zip(terms, zip(*results, strict=True), strict=True):
                joined = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
                store.write(task, term, joined)
    return TaskRecord(task.number, reader.counts, tallies, n_unsettled == 0)
