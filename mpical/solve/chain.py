"""A chain of terms on one task: takes in the samples, and folds them into any term's sums."""

import itertools
from collections.abc import Iterable, Iterator
from functools import partial

import numpy as np

from mpical.arrays import Array, slices
from mpical.plan.model import Setup, Task
from mpical.plan.reduction import (
    CACHE_BYTES,
    choose_reduction,
    fitted_correlations,
    revisits,
    sum_planes,
)
from mpical.solve.factors import FactorPacker
from mpical.solve.fit import Fit
from mpical.solve.formulas import Form, from_samples
from mpical.solve.samples import Block, Layout, Rows
from mpical.solve.solution import Batch, Solution
from mpical.solve.start import Guess, may_guess
from mpical.solve.sums import Source, Sums
from mpical.solve.tally import STILL_MOVING, Tally
from mpical.solve.turn import Orders, Turn

GROUP_BYTES, LEAST_GROUP = 64 << 20, 4


class Chain:
    def __init__(
        self, setup: Setup, task: Task, solutions: list[Solution], antennas: Array
    ) -> None:
        """`antennas` holds the pair of each baseline that the task's rows refer to."""
        self.setup, self.partition, self.solutions = setup, task.partition, solutions
        self.antennas, self.n_ant = antennas, len(setup.antennas)
        self.layout = Layout.of(setup, task.partition)
        self.reduction = choose_reduction(setup, task)
        self.integration_edges = np.arange(self.reduction.time_edges[-1] + 1)
        self.channel_edges = np.arange(self.reduction.freq_edges[-1] + 1)
        self.updated: list[int] = []
        """The terms that have iterated, in the order of their latest turns."""
        self.source: Source | Sums

    def is_solved(self, at: int) -> bool:
        return self.solutions[at].grid.is_solved

    def absorb(self, rows: Rows, blocks: Iterable[Block]) -> Block | None:
        """Take in the blocks of these rows, in order. Return the samples, if they are kept."""
        reduction, span = self.reduction, self.reduction.span
        if reduction.keeps_samples:
            samples = self._keep(rows, blocks)
            self.source = self._samples(samples)
            return samples
        outer, inner = self.solutions[: span.start], self.solutions[span.stop :]
        packer = FactorPacker({"outer": outer, "inner": inner}, outer + inner, self.n_ant)
        directions = tuple(range(reduction.n_dir)) if reduction.n_dir > 1 else None
        first, *others = (solution.grid for solution in self.solutions[span])
        form = Form(
            reduction.entries, directions, reduction.fitted, packer.shapes, first.maths.equations
        )
        sums = Sums(self.antennas, reduction.time_edges, reduction.freq_edges)
        # An empty block first, so that the sums have their planes even if no row is fitted.
        empty = Block(rows.take(slice(0)), np.empty((0, 0, 0), np.float32), False)
        for block in itertools.chain([empty], blocks):
            sums.add(self._samples(block), form, packer)
        # A lone term's sums are those of the chain.
        is_lone = not others and len(first.free_directions) == first.n_dir
        self.source = sums.finish() if is_lone else sums.finish().as_source()
        return None

    def turn(self, at: int, orders: Orders) -> None:
        """A term visits the samples again and again if one set of sums cannot describe it."""
        solution = self.solutions[at]
        groups = self._groups(at, solution.grid.free_directions)
        if orders.guess is Guess.UNPINNED:
            everything = self._groups(at, tuple(range(solution.grid.n_dir)))
            if len(everything) == 1:
                groups = everything
            else:
                orders = orders._replace(guess=Guess.IF_BETTER)
        if len(solution.grid.free_directions) > 1 and solution.maths.unitary:
            orders = orders._replace(guesses_again=may_guess(solution.grid))
        repeats = len(groups) > 1 or revisits(self.partition, at)
        earlier, criteria = solution.tally, self.setup.config.solver.convergence_criteria
        n_visits, is_calm = 0, False
        while n_visits < ((repeats and orders.max_steps) or 1) and not is_calm:
            own = orders._replace(guess=Guess.NONE) if n_visits else orders
            tally = self._visit(at, groups, own._replace(is_last=own.is_last and not repeats))
            n_visits, is_calm = n_visits + 1, tally.chi2_change <= criteria**2 * tally.signal
        if repeats and orders.is_last and solution.grid.options.min_snr:
            self._visit(at, groups, orders._replace(guess=Guess.NONE))
        if n_visits > 1:
            solution.tally.iterations = [n_visits]
            solution.tally.n_converged *= tally.movement(criteria) < STILL_MOVING
        solution.tally.iterations = earlier.iterations + solution.tally.iterations
        if orders.max_steps:
            self.updated = [*(other for other in self.updated if other != at), at]

    def rehearse(self, at: int) -> Tally:
        """Return what another turn would do to the first batch of a term."""
        first, *_ = self._groups(at, self.solutions[at].grid.free_directions)
        return next(self._turns(at, first)).rehearse()

    def _visit(self, at: int, groups: list[tuple[int, ...]], orders: Orders) -> Tally:
        solution, tallies = self.solutions[at], []
        for directions in groups:
            tallies.append(sum((own.take(orders) for own in self._turns(at, directions)), Tally()))
            solution.changed()
        total, first = sum(tallies, Tally()), solution.tally if solution.n_turns else tallies[0]
        total.chi2_before, total.n_before = first.chi2_before, first.n_before
        total.chi2_after, total.n_after = tallies[-1].chi2_after, tallies[-1].n_after
        solution.tally, solution.n_turns = total, solution.n_turns + 1
        return total

    def _groups(self, at: int, directions: tuple[int, ...]) -> list[tuple[int, ...]]:
        """Return the directions that are solved together, against the data less all the others.

        That is all of them, unless the sums of one interval would outgrow the samples.
        """
        room = max(GROUP_BYTES, self.source.planes.nbytes)
        n = len(directions)
        while n > LEAST_GROUP and self._interval_bytes(at, n) > room:
            n -= 1
        parts = np.array_split(directions, -(-len(directions) // n))
        return [tuple(part.tolist()) for part in parts]

    def _interval_bytes(self, at: int, n_dir: int) -> int:
        solution, n_fitted = self.solutions[at], len(fitted_correlations(self.partition, at))
        n_planes = sum_planes(solution.maths.entries, n_fitted, n_dir)
        return 4 * n_planes * len(self.antennas) * int(np.diff(solution.first_cells).max())

    def _turns(self, at: int, directions: tuple[int, ...]) -> Iterator[Turn]:
        solution, averaging = self.solutions[at], self.setup.averaging
        n_fitted = len(fitted_correlations(self.partition, at))
        n_data = n_fitted * (averaging.independent if averaging else 1)
        for batch, sums in self._reduce(at, directions):
            cells = solution.cells(batch)
            fit = Fit(sums, solution.maths, cells, self.n_ant, len(directions), n_data)
            yield Turn(self.setup, solution, batch, fit)

    def _reduce(self, at: int, directions: tuple[int, ...]) -> Iterator[tuple[Batch, Sums]]:
        """Fold the other terms into the sums of one, batch by batch."""
        source, solution, maths = self.source, self.solutions[at], self.solutions[at].maths
        if isinstance(source, Sums):
            yield solution.whole(), source
            return
        span = slice(0, None) if self.reduction.keeps_samples else self.reduction.span
        outer, inner = self.solutions[span.start : at], self.solutions[at + 1 : span.stop]
        if all(term.maths.is_diagonal for term in [*outer, solution]):
            outer, inner = [], outer + inner  # Diagonal terms commute.
        needs_own = len(directions) < solution.grid.n_dir or revisits(self.partition, at)
        own = solution.own_factors() if needs_own else {}
        packer = FactorPacker(
            {"outer": outer, "inner": inner, **own}, self.solutions[span], self.n_ant
        )
        fitted = fitted_correlations(self.partition, at)
        solved = directions if solution.grid.n_dir > 1 else None
        form = Form(maths.entries, solved, fitted, packer.shapes, maths.equations)
        for batch in self._batches(at, directions):
            time_edges = solution.time_edges[batch.times.start : batch.times.stop + 1]
            freq_edges = solution.cell_edges[batch.freq_cells.start : batch.freq_cells.stop + 1]
            sums = Sums(self.antennas, time_edges, freq_edges)
            sums.add(source, form, packer)
            yield batch, sums.finish()

    def _batches(self, at: int, directions: tuple[int, ...]) -> Iterator[Batch]:
        """Sums exist for one batch at a time, so they never outgrow the samples by much."""
        solution, interval_bytes = self.solutions[at], self._interval_bytes(at, len(directions))
        n_time, n_freq = solution.params.shape[-2:]
        n_at_once = max(1, int(CACHE_BYTES // max(1, interval_bytes)))
        smooth_time, smooth_freq = solution.grid.smoothing
        time_step = n_time if smooth_time else max(1, n_at_once // n_freq)
        freq_step = n_freq if smooth_freq else max(1, n_at_once // time_step)
        for times, freqs in itertools.product(slices(n_time, time_step), slices(n_freq, freq_step)):
            yield solution.batch(directions, times, freqs)

    def _keep(self, rows: Rows, blocks: Iterable[Block]) -> Block:
        n_planes = self.layout.n_planes(self.reduction.needed)
        planes = np.empty((len(rows.time), n_planes, self.channel_edges[-1]), np.float32)
        n_filled, polarised = 0, False
        for block in blocks:
            planes[n_filled : n_filled + len(block.planes)] = block.planes[:, :n_planes]
            n_filled += len(block.planes)
            polarised |= block.polarised
        return Block(rows, planes, polarised)

    def _samples(self, block: Block) -> Source:
        program = partial(from_samples, self.layout, block.polarised)
        return Source(block.rows, block.planes, self.integration_edges, self.channel_edges, program)
