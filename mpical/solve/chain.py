"""Solves a chain of terms on one task: reduce the samples, then give each term its turns."""

from collections.abc import Iterable, Iterator
from functools import partial
from itertools import product

import numpy as np

from mpical.arrays import Array, slices
from mpical.jones import Entry, diagonal
from mpical.plan.model import Setup, Task
from mpical.plan.reduction import CACHE_BYTES, choose_reduction, sum_planes
from mpical.solve.factors import PackedFactors, pack_factors
from mpical.solve.fit import Fit
from mpical.solve.formulas import Form, from_samples
from mpical.solve.samples import Block, Layout, Rows
from mpical.solve.solution import Batch, Solution
from mpical.solve.start import Guess, head_starts, may_guess, opening_guess
from mpical.solve.sums import Source, Sums
from mpical.solve.tally import Tally
from mpical.solve.turn import take_turn


class Chain:
    def __init__(self, setup: Setup, task: Task, antennas: Array) -> None:
        """`antennas` holds the pair of each baseline that the task's rows refer to."""
        self.setup, self.antennas, self.n_ant = setup, antennas, len(setup.antennas)
        self.layout = Layout(task.partition.entries, len(setup.recipe))
        self.reduction = choose_reduction(setup, task)
        self.solutions = [Solution(grid, task, self.n_ant) for grid in task.partition.terms]
        self.integration_edges = np.arange(self.reduction.time_edges[-1] + 1)
        self.channel_edges = np.arange(self.reduction.freq_edges[-1] + 1)
        self.source: Source | Sums

    def absorb(self, rows: Rows, blocks: Iterable[Block]) -> None:
        """Take in the blocks that hold these rows, in order."""
        if self.reduction.keeps_samples:
            self.source = self._samples(self._keep(rows, blocks))
            return
        sums = Sums(self.antennas, self.reduction.time_edges, self.reduction.freq_edges)
        entries, n_dir = self.reduction.entries, self.reduction.n_dir
        form = Form(entries, tuple(range(n_dir)) if n_dir > 1 else None, entries, ())
        factors = pack_factors({}, [], self.n_ant, self.integration_edges, self.channel_edges[:-1])
        for block in blocks:
            sums.add(self._samples(block), form, factors)
        # A lone term's sums are those of the chain.
        is_lone = len(self.solutions) == 1 and len(self.solutions[0].grid.free_directions) == n_dir
        self.source = sums.finish() if is_lone else sums.finish().as_source()

    def solve(self) -> None:
        caps = self.setup.config.solver.iter_recipe
        turns = [(at % len(self.solutions), cap) for at, cap in enumerate(caps)]
        turns = [(at, cap) for at, cap in turns if self.solutions[at].grid.free_directions]
        grids = {at: self.solutions[at].grid for at, cap in turns if cap}
        unguessed = {at: grid for at, grid in grids.items() if may_guess(grid)}
        for at, guess in head_starts(unguessed):
            self._turn(at, guess, None)
        for at, cap in turns:
            guess = Guess.NONE
            if cap and (grid := unguessed.pop(at, None)):
                guess = Guess.IF_BETTER if self.solutions[at].n_turns else opening_guess(grid)
            self._turn(at, guess, cap)

    def _turn(self, at: int, guess: Guess, max_steps: int | None) -> None:
        solution, tally = self.solutions[at], Tally()
        grid = solution.grid
        directions = tuple(range(grid.n_dir)) if guess is Guess.UNPINNED else grid.free_directions
        n_dir = len(directions)
        for batch, sums, fitted in self._reduce(at, directions):
            fit = Fit(sums, solution.maths, solution.cells(batch), self.n_ant, n_dir, len(fitted))
            tally += take_turn(self.setup, solution, batch, fit, guess, max_steps)
        if solution.n_turns:
            tally.chi2_before, tally.n_before = solution.tally.chi2_before, solution.tally.n_before
        tally.iterations = solution.tally.iterations + tally.iterations
        solution.tally = tally
        solution.n_turns += 1
        solution.changed()

    def _reduce(
        self, at: int, free: tuple[int, ...]
    ) -> Iterator[tuple[Batch, Sums, tuple[Entry, ...]]]:
        """Fold the other terms into the sums of one, batch by batch."""
        source, solution = self.source, self.solutions[at]
        outer, inner = self.solutions[:at], self.solutions[at + 1 :]
        fitted = self.layout.entries
        if all(term.maths.entries == diagonal(fitted) for term in [*outer, solution]):
            # Diagonal terms commute, and are fitted to the parallel hands alone.
            fitted, outer, inner = diagonal(fitted), [], outer + inner
        if isinstance(source, Sums):
            yield solution.whole(), source, fitted
            return
        pinned = [solution] if len(free) < solution.grid.n_dir else []
        products = {"outer": outer, "inner": inner, "pinned": pinned}
        for batch in self._batches(solution, free):
            time_edges = solution.time_edges[batch.times.start : batch.times.stop + 1]
            freq_edges = solution.cell_edges[batch.freq_cells.start : batch.freq_cells.stop + 1]
            factors = self._factors(source, products, time_edges, freq_edges)
            directions = free if solution.grid.n_dir > 1 else None
            sums = Sums(self.antennas, time_edges, freq_edges)
            sums.add(
                source, Form(solution.maths.entries, directions, fitted, factors.shapes), factors
            )
            yield batch, sums.finish(), fitted

    def _factors(
        self, source: Source, products: dict[str, list[Solution]], *edges: Array
    ) -> PackedFactors:
        times, chans = (
            starts[(starts >= own[0]) & (starts < own[-1])]
            for starts, own in zip((source.time_edges, source.freq_edges), edges, strict=True)
        )
        flagging = [solution for solution in self.solutions if solution.flags_data]
        return pack_factors(products, flagging, self.n_ant, times, chans)

    def _batches(self, solution: Solution, free: tuple[int, ...]) -> Iterator[Batch]:
        """Sums exist for one batch at a time, so they never outgrow the samples by much."""
        n_time, n_freq = solution.params.shape[-2:]
        planes = sum_planes(solution.maths.entries, len(free))
        interval_bytes = 4 * planes * len(self.antennas) * np.diff(solution.first_cells).max()
        n_at_once = max(1, int(CACHE_BYTES // max(1, interval_bytes)))
        for times, freqs in product(
            slices(n_time, max(1, n_at_once // n_freq)), slices(n_freq, n_at_once)
        ):
            yield solution.batch(free, times, freqs)

    def _keep(self, rows: Rows, blocks: Iterable[Block]) -> Block:
        n_planes = self.layout.n_planes(self.reduction.entries)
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
