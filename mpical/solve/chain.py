"""A chain of terms on one task: takes in the samples, and folds them into any term's sums."""

from collections.abc import Callable
from functools import partial
from itertools import product

import numpy as np

from mpical.arrays import Array, runs, slices
from mpical.data.block import PlaneLayout, Rows, Samples
from mpical.parallel import Team, check_stop
from mpical.plan import memory
from mpical.plan.strategy import Intervals, choose_reduction, fitted_correlations, revisits
from mpical.plan.types import Setup, Task
from mpical.solve.accumulate import NormalSums, SumInput
from mpical.solve.equations import EquationSpec, from_samples
from mpical.solve.fixed import FactorPacker
from mpical.solve.initial import Guess, may_guess
from mpical.solve.objective import Objective
from mpical.solve.solution import Batch, Solution
from mpical.solve.stats import STILL_MOVING, SolverStats
from mpical.solve.update import Orders, Turn


class Chain:
    """In a team, each member sums its own rows and solves some batches. All hold every result."""

    def __init__(
        self,
        setup: Setup,
        task: Task,
        solutions: list[Solution],
        samples: Samples,
        holding: memory.MemoryPlan,
        team: Team,
    ) -> None:
        self.setup, self.partition, self.solutions = setup, task.partition, solutions
        self.samples, self.holding, self.team = samples, holding, team
        self.n_ant, self.layout = len(setup.antennas), PlaneLayout.of(setup, task.partition)
        self.reduction = choose_reduction(setup, task)
        self.intervals = [Intervals.of(setup, task, at) for at in range(len(task.partition.terms))]
        self.updated: list[int] = []
        """The terms that have iterated, in the order of their latest turns."""
        self.sums: SumInput | NormalSums | None = None
        """Those of the whole chain. If it has only one term, they are that term's."""
        if holding.source is memory.Strategy.SAMPLES:
            samples.keep(self.layout.n_planes(self.reduction.needed))
        elif holding.source is memory.Strategy.SUMS:
            self.sums = self._sum_chain()

    def is_solved(self, at: int) -> bool:
        return self.solutions[at].grid.is_solved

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
        if len(solution.grid.free_directions) > 1 and solution.gain_type.unitary:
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

    def rehearse(self, at: int) -> SolverStats:
        """Return what another turn would do to the first batch of a term."""
        first, *_ = self._groups(at, self.solutions[at].grid.free_directions)
        return self._solve(at, first, self._batches(at, first)[:1], Turn.rehearse)

    def _visit(self, at: int, groups: list[tuple[int, ...]], orders: Orders) -> SolverStats:
        solution, tallies = self.solutions[at], []
        for directions in groups:
            batches = self._batches(at, directions)
            tallies.append(self._solve(at, directions, batches, lambda turn: turn.take(orders)))
            solution.changed()
        total, first = (
            sum(tallies, SolverStats()),
            solution.tally if solution.n_turns else tallies[0],
        )
        total.chi2_before, total.n_before = first.chi2_before, first.n_before
        total.chi2_after, total.n_after = tallies[-1].chi2_after, tallies[-1].n_after
        solution.tally, solution.n_turns = total, solution.n_turns + 1
        return total

    def _groups(self, at: int, directions: tuple[int, ...]) -> list[tuple[int, ...]]:
        return self.intervals[at].groups(self.reduction, directions)

    def _batches(self, at: int, directions: tuple[int, ...]) -> list[Batch]:
        """Sums exist for one batch at a time, so they never outgrow the samples by much."""
        solution, intervals, holding = self.solutions[at], self.intervals[at], self.holding
        reads_again = holding.source is memory.Strategy.DISK
        time_step, freq_step = intervals.steps(len(directions), holding.batch_bytes, reads_again)
        edges = np.append(np.arange(0, intervals.n_time, time_step), intervals.n_time)
        if self.team.size > 1 and not any(intervals.smoothing):
            # An interval that two members read is a batch of its own.
            ends = [end for share in self.samples.shares for end in (share.start, share.stop)]
            around = solution.time_edges.searchsorted(ends, "right") - 1
            edges = np.unique([*edges, *around, *solution.time_edges.searchsorted(ends)])
            if self.sums and len(edges) == 2:
                n_batches = self.team.size * -(-intervals.n_freq // (freq_step * self.team.size))
                freq_step = -(-intervals.n_freq // n_batches)
        spans = product(runs(edges), slices(intervals.n_freq, freq_step))
        return [solution.batch(directions, times, freqs) for times, freqs in spans]

    def _solve(
        self,
        at: int,
        directions: tuple[int, ...],
        batches: list[Batch],
        action: Callable[[Turn], SolverStats],
    ) -> SolverStats:
        solution, averaging, team = self.solutions[at], self.setup.averaging, self.team
        n_data = self.intervals[at].n_fitted * (averaging.independent if averaging else 1)
        readers = [self._readers(solution, batch, number) for number, batch in enumerate(batches)]
        form, packer = self._fold(at, directions)
        tallies = {}
        # Batches that need the whole team come last, when nobody has anything else to do.
        for number in sorted(range(len(batches)), key=lambda number: len(readers[number]) > 1):
            batch, members = batches[number], readers[number]
            is_ours = members[number % len(members)] == team.rank
            check_stop()
            sums = (
                self._sum_batch(solution, batch, form, packer, members)
                if is_ours or members[1:]
                else None
            )
            if sums and is_ours:
                fit = Objective(
                    sums,
                    solution.gain_type,
                    solution.cells(batch),
                    self.n_ant,
                    len(directions),
                    n_data,
                )
                tallies[number] = action(Turn(self.setup, solution, batch, fit))
                del fit
            del sums
        if team.size > 1:
            ours = [(n, tally, solution.results(batches[n])) for n, tally in tallies.items()]
            for number, tally, results in (own for others in team.gather(ours) for own in others):
                tallies[number] = tally
                for view, values in zip(solution.results(batches[number]), results, strict=True):
                    view[:] = values
        return sum((tallies[number] for number in range(len(batches))), SolverStats())

    def _readers(self, solution: Solution, batch: Batch, number: int) -> list[int]:
        """Return the members whose rows a batch needs, or else one to solve it."""
        if self.sums:
            return [number % self.team.size]
        first, stop = solution.time_edges[[batch.times.start, batch.times.stop]]
        shares = enumerate(self.samples.shares)
        return [rank for rank, own in shares if max(own.start, first) < min(own.stop, stop)]

    def _fold(self, at: int, directions: tuple[int, ...]) -> tuple[EquationSpec, FactorPacker]:
        """Return how the other terms are folded into the sums of one."""
        solution, gain_type = self.solutions[at], self.solutions[at].gain_type
        span = self.reduction.span if self.sums else slice(0, None)
        outer, inner = self.solutions[span.start : at], self.solutions[at + 1 : span.stop]
        if all(term.gain_type.is_diagonal for term in [*outer, solution]):
            outer, inner = [], outer + inner  # Diagonal terms commute.
        needs_own = len(directions) < solution.grid.n_dir or revisits(self.partition, at)
        own = solution.own_factors() if needs_own else {}
        packer = FactorPacker(
            {"outer": outer, "inner": inner, **own}, self.solutions[span], self.n_ant
        )
        fitted = fitted_correlations(self.partition, at)
        solved = directions if solution.grid.n_dir > 1 else None
        return EquationSpec(
            gain_type.entries, solved, fitted, packer.shapes, gain_type.equations
        ), packer

    def _sum_batch(
        self,
        solution: Solution,
        batch: Batch,
        form: EquationSpec,
        packer: FactorPacker,
        members: list[int],
    ) -> NormalSums:
        if isinstance(self.sums, NormalSums):
            return self.sums.rounded(batch.times, batch.freq_cells)
        time_edges = solution.time_edges[batch.times.start : batch.times.stop + 1]
        freq_edges = solution.cell_edges[batch.freq_cells.start : batch.freq_cells.stop + 1]
        sums = NormalSums(self.samples.antennas, time_edges, freq_edges)
        if self.sums:
            sums.add(self.sums, form, packer)
        else:
            self._add_samples(sums, form, packer)
            sums.add_team(self.team if len(members) > 1 else Team())
        return sums.rounded()

    def _sum_chain(self) -> SumInput | NormalSums:
        reduction, span = self.reduction, self.reduction.span
        outer, inner = self.solutions[: span.start], self.solutions[span.stop :]
        packer = FactorPacker({"outer": outer, "inner": inner}, outer + inner, self.n_ant)
        directions = tuple(range(reduction.n_dir)) if reduction.n_dir > 1 else None
        first, *others = (solution.grid for solution in self.solutions[span])
        form = EquationSpec(
            reduction.entries,
            directions,
            reduction.fitted,
            packer.shapes,
            first.gain_type.equations,
        )
        sums = NormalSums(self.samples.antennas, reduction.time_edges, reduction.freq_edges)
        self._add_samples(sums, form, packer)
        sums.add_team(self.team)
        is_lone = not others and len(first.free_directions) == first.n_dir
        return sums if is_lone else sums.as_source()

    def _add_samples(self, sums: NormalSums, form: EquationSpec, packer: FactorPacker) -> None:
        times, chans = (
            np.arange(own[-1] + 1) for own in (sums.time_edges, self.reduction.freq_edges)
        )

        def add(rows: Rows, planes: Array, polarised: bool) -> None:
            program = partial(from_samples, self.layout, polarised)
            sums.add(SumInput(rows, planes, times, chans, program), form, packer)

        for block in self.samples.blocks(slice(sums.time_edges[0], sums.time_edges[-1])):
            add(block.rows, block.planes, block.polarised)
        if not sums.first_plane:  # The sums need their planes even if no row is fitted.
            add(Rows(*np.empty((4, 0), int)), np.empty((0, 0, 0), np.float32), False)
