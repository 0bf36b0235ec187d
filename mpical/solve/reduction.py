"""Reduces a subtask's visibilities, so that any term can have the normal sums of any batch."""

from functools import partial

import numpy as np

from mpical.data.subtask import RankData
from mpical.grid import Axis, Batch
from mpical.jones import JonesIndex, diagonal
from mpical.parallel import Team
from mpical.plan.memory import MemoryPlan, Strategy
from mpical.plan.strategy import choose_reduction, fitted_correlations, needs_new_sums
from mpical.solve.accumulate import NormalSums, SumInput
from mpical.solve.equations import EquationSpec, from_visibilities
from mpical.solve.fixed import FactorPacker, FactorTerms
from mpical.solve.solution import Solution


def reduce_chain(data: RankData, solutions: list[Solution], memory: MemoryPlan) -> "ReducedChain":
    """Read the data into sums, or else into memory, unless the plan is to read for each update."""
    chain = ReducedChain(data, solutions, memory)
    if memory.strategy is Strategy.VISIBILITIES:
        data.keep(data.layout.n_planes(chain.reduction.needed))
    elif memory.strategy is Strategy.SUMS:
        chain.sum_whole_chain()
    return chain


class ReducedChain:
    """In a team, each member sums its rows, and all have every solution."""

    def __init__(self, data: RankData, solutions: list[Solution], memory: MemoryPlan) -> None:
        self.data, self.solutions, self.memory = data, solutions, memory
        self.setup, self.subtask, self.team = data.setup, data.subtask, data.team
        self.reduction = choose_reduction(self.setup, self.subtask)
        self.sums: NormalSums | None = None
        """Those for the product of the solved terms."""
        self.widened: dict[int, tuple[JonesIndex, ...]] = {}
        """The correlations of the terms that have been fitted jointly with others."""

    def sum_whole_chain(self) -> None:
        """The fixed terms outside and inside the solved ones are absorbed for good."""
        reduction, span = self.reduction, self.reduction.span
        outer, inner = self.solutions[: span.start], self.solutions[span.stop :]
        packer = FactorPacker({"outer": outer, "inner": inner}, outer + inner, self.setup.n_ant)
        directions = tuple(range(reduction.n_dir)) if reduction.n_dir > 1 else None
        first, *others = self.solutions[span]
        fitted, equations = reduction.fitted, first.gain_type.equations
        spec = EquationSpec(reduction.elements, directions, fitted, packer.shapes, equations)
        is_lone = not others and len(first.grid.free_directions) == first.grid.n_dir
        cells = reduction.time_cells, reduction.freq_cells
        sums = NormalSums(self.data.antennas, *cells, by_row=not is_lone)
        self._add_visibilities(sums, spec, packer)
        sums.add_team(self.team)
        if not is_lone:
            sums.round()
        self.sums = sums

    def absorb_fixed_terms(
        self, index: int, directions: tuple[int, ...]
    ) -> tuple[EquationSpec, FactorPacker]:
        """Return the equations for some directions of one term, and the gains that they absorb."""
        solution, partition = self.solutions[index], self.subtask.partition
        span = self.reduction.span if self.sums else slice(0, None)
        outer, inner = self.solutions[span.start : index], self.solutions[index + 1 : span.stop]
        if all(term.gain_type.is_diagonal for term in [*outer, solution]):
            outer, inner = [], outer + inner  # Diagonal terms commute.
        needs_present = len(directions) < solution.grid.n_dir or needs_new_sums(partition, index)
        present = solution.present_factors() if needs_present else {}
        factors: FactorTerms = {"outer": outer, "inner": inner, **present}
        packer = FactorPacker(factors, self.solutions[span], self.setup.n_ant)
        gain_type, fitted = (
            solution.gain_type,
            self.widened.get(index) or fitted_correlations(partition, index),
        )
        solved = directions if solution.grid.n_dir > 1 else None
        spec = EquationSpec(gain_type.entries, solved, fitted, packer.shapes, gain_type.equations)
        return spec, packer

    def sum_batch(
        self, solution: Solution, batch: Batch, spec: EquationSpec, packer: FactorPacker, team: Team
    ) -> NormalSums:
        """`team` has the ranks whose rows the batch needs."""
        if self.sums and self._serves_as_it_is(self.sums, solution, spec):
            return _with_fixed_terms(self.sums, batch, packer)
        times = solution.grid.time.select(batch.times)
        freq_cells = solution.grid.freq_cells.select(batch.freq_cells)
        source = self.sums.time if self.sums else None
        sums = NormalSums(self.data.antennas, times, freq_cells, source)
        if self.sums:
            sums.add(self.sums.as_input(), spec, packer)
        else:
            self._add_visibilities(sums, spec, packer)
            sums.add_team(team)
        sums.round()
        return sums

    def _serves_as_it_is(self, sums: NormalSums, solution: Solution, spec: EquationSpec) -> bool:
        """Whether the chain's sums are the term's own, but for a factor on each antenna."""
        reduction, grid = self.reduction, solution.grid
        if not sums.by_row:
            return True
        is_diagonal = reduction.n_dir == 1 and reduction.elements == diagonal(reduction.elements)
        has_same_cells = (len(grid.time), len(grid.freq_cells)) == sums.planes.shape[2:]
        has_same_data = spec.fitted == reduction.fitted and not (spec.equations or grid.ties)
        return is_diagonal and has_same_cells and has_same_data

    def _add_visibilities(self, sums: NormalSums, spec: EquationSpec, packer: FactorPacker) -> None:
        times, chans = Axis.singles(sums.time.items.stop), Axis.singles(self.subtask.n_chan)
        for block in self.data.blocks(sums.time.items):
            rows, program = (
                block.rows,
                partial(from_visibilities, self.data.layout, block.polarised),
            )
            sums.polarised |= block.polarised
            columns = rows.ant1, rows.ant2, rows.time, rows.baseline
            sums.add(SumInput(columns, block.planes, times, chans, program), spec, packer)
        if not sums.first_plane:  # The sums need their planes even if no row is fitted.
            program = partial(from_visibilities, self.data.layout, False)
            no_rows, planes = tuple(np.empty((4, 0), int)), np.empty((0, 0, 0), np.float32)
            sums.add(SumInput(no_rows, planes, times, chans, program), spec, packer)


def _with_fixed_terms(whole: NormalSums, batch: Batch, packer: FactorPacker) -> NormalSums:
    """Return a batch of the chain's sums, less any flagged data, with the other terms' gains."""
    sums = whole.part(batch.times, batch.freq_cells, to_change=bool(packer.flagging))
    times, chans = whole.time.starts[batch.times], whole.freq.starts[batch.freq_cells]
    matrices, shape = packer.matrices(times, chans), (packer.n_ant, 1, len(times), len(chans))
    if usable := matrices.get("usable"):
        sums.drop(np.array([~np.broadcast_to(hand, shape)[:, 0] for hand in usable.values()]))
    sums.fixed = {
        element: np.broadcast_to(gain, shape).reshape(packer.n_ant, 1, -1)
        for element, gain in matrices.get("inner", {}).items()
    }
    return sums
