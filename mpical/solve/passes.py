"""Passes over a subtask's sums or visibilities, for χ² as a function of all the unknowns."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from mpical import jones
from mpical.arrays import Array, aligned, slices
from mpical.grid import Axis, finest
from mpical.jones import JonesIndex
from mpical.parallel import check_stop
from mpical.plan.joint import COUPLED_DIRECTIONS, KEPT_SLOPE_BYTES
from mpical.plan.strategy import GAIN_SLAB_CELLS
from mpical.solve import joint_equations as formulas
from mpical.solve.equations import COUNT
from mpical.solve.fixed import FactorPacker
from mpical.solve.jacobian import ByAntenna, Jacobian
from mpical.solve.joint_equations import CHI2, SIGNAL, Formula, JointSpec, program_for
from mpical.solve.reduction import ReducedChain
from mpical.solve.schur import AntennaCurvature
from mpical.solve.solution import Solution
from mpical.solve.unknowns import Unknowns

Change = dict[tuple[int, ...], Array]
"""δJ, by direction, row and column."""


class Slope(NamedTuple):
    gradient: Array
    """Half that of χ², for each unknown."""
    curvature: AntennaCurvature
    chi2: Array
    n_data: Array
    signal: Array
    """(n_region,) each. The signal is Σ w |fitted visibility|²."""


class Passes:
    """At the solutions as they stand. Each member of a team passes over its own rows.

    A result holds only in the `regions` that an (n_region,) mask picks.
    """

    def __init__(
        self, chain: ReducedChain, unknowns: Unknowns, fitted: tuple[JonesIndex, ...]
    ) -> None:
        self.fitted = fitted
        self.chain, self.unknowns, self.team, sums = chain, unknowns, chain.team, chain.sums
        self.sums = sums.as_input() if sums else None
        self.solutions = chain.solutions[chain.reduction.span] if sums else chain.solutions
        self.packer = FactorPacker({"gain": self.solutions}, self.solutions, chain.setup.n_ant)
        _, self.n_dir, elements = self.packer.shapes[0]
        self.shapes = (*self.packer.shapes, ("change", self.n_dir, elements))
        self.chans = self.sums.freq if self.sums else Axis.singles(chain.subtask.n_chan)
        self.time, self.freq = self.packer.time_cells, self.chans
        if not any(solution.gain_type.is_linearised for solution in self.solutions):
            self.freq = finest(solution.grid.freq_cells for solution in self.solutions)
        self._kept: dict[int, tuple[Jacobian, Array]] = {}

    def slope(self, regions: Array) -> Slope:
        unknowns, couples = self.unknowns, self.n_dir <= COUPLED_DIRECTIONS
        gradient, curvature = np.zeros(unknowns.size), AntennaCurvature(unknowns, couples)
        totals = np.zeros((3, unknowns.n_regions))
        for jacobian, sums in self._run(
            formulas.coupled_gradient if couples else formulas.gradient, regions
        ):
            totals += [self._by_region(jacobian, sums.pop(n, 0)) for n in (CHI2, COUNT, SIGNAL)]
            jacobian.add_transposed(sums, gradient)
            for items, blocks in product(jacobian.curvatures(sums), curvature.blocks):
                blocks.add(*items)
        for values in (gradient, totals, *(blocks.values for blocks in curvature.blocks)):
            self.team.sum(values)
        return Slope(unknowns.project(gradient), curvature, *totals)

    def curvature(self, step: Array, regions: Array) -> Array:
        """Return Re JᴴWJ times a step."""
        result = np.zeros(len(step))
        for jacobian, sums in self._run(
            formulas.curvature, regions, partial(Jacobian.times_step, step=step)
        ):
            jacobian.add_transposed(sums, result)
        self.team.sum(result)
        return self.unknowns.project(result)

    def chi2_change(self, others: list[Solution], regions: Array) -> Array:
        """Return (n_region,): by how much others in place of the unknowns' terms would raise χ²."""
        moved = dict(zip(self.unknowns.solutions, others, strict=True))

        def change(jacobian: Jacobian) -> Change:
            terms = (moved.get(solution, solution) for solution in self.solutions)
            after = jones.product(*(t.gains_at(jacobian.times, jacobian.chans) for t in terms))
            before = jones.product(*jacobian.gains)
            return {(d, *e): after[e][:, d] - before[e][:, d] for d in directions for e in after}

        total, directions = np.zeros(self.unknowns.n_regions), range(self.n_dir)
        for jacobian, sums in self._run(formulas.chi2_change, regions, change):
            total += self._by_region(jacobian, sums.get(CHI2, 0))
        self.team.sum(total)
        return total

    def _by_region(self, jacobian: Jacobian, values: Any) -> Array:
        regions = self.unknowns.region_of(jacobian.times, jacobian.chans)
        by_cell = np.broadcast_to(values, jacobian.shape).real.sum(axis=0, dtype=float)
        return np.bincount(regions.ravel(), by_cell.ravel(), self.unknowns.n_regions)

    def _run(
        self, formula: Formula, regions: Array, change: Callable[[Jacobian], Change] | None = None
    ) -> Iterator[tuple[Jacobian, ByAntenna]]:
        """Yield what a formula adds up to for each antenna, a few cells in time at once."""
        n_ant, (_, n_dir, elements) = self.chain.setup.n_ant, self.shapes[-1]
        step = max(1, GAIN_SLAB_CELLS // (n_ant * n_dir * len(self.chans)))
        mine = self.chain.data.member_times[self.team.rank]
        for number, cells in enumerate(slices(len(self.time), step)):
            check_stop()
            time = self.time.select(cells)
            if not regions[self.unknowns.region_of(time.starts, self.unknowns.freq.starts)].any():
                continue
            if self.sums and number % self.team.size != self.team.rank:
                continue
            if not self.sums and max(mine.start, time.edges[0]) >= min(mine.stop, time.edges[-1]):
                continue
            jacobian, factors = self._kept.get(number) or self._linearise(number, time)
            if change:
                by_element = change(jacobian)
                values = [by_element.get((d, *e), 0) for d in range(n_dir) for e in elements]
                self._pack(values, factors[:, :, -2 * len(values) :])
            yield jacobian, self._sum_rows(formula, time, factors)

    def _linearise(self, number: int, time: Axis) -> tuple[Jacobian, Array]:
        """Return the Jacobian, and the (n_time, n_ant, n_plane, n_chan) factors for the kernel."""
        jacobian = Jacobian(self.solutions, self.unknowns, time.starts, self.freq.starts)
        matrices = self.packer.matrices(time.starts, self.freq.starts)
        values = [
            matrices[n][e][:, d] for n, k, es in self.shapes[:-1] for d in range(k) for e in es
        ]
        n_planes = 2 * sum(n_dir * len(elements) for _, n_dir, elements in self.shapes)
        factors = aligned(np.empty, (len(time), self.packer.n_ant, n_planes, len(self.chans)))
        self._pack(values, factors)
        n_bytes = sum(slope.nbytes for c in jacobian.columns for slope in c.slopes.values())
        allowed = KEPT_SLOPE_BYTES * self.chain.setup.config.solver.until_converged
        if (len(self._kept) + 1) * (1.2 * n_bytes + factors.nbytes) <= allowed:
            self._kept[number] = jacobian, factors
        return jacobian, factors

    def _pack(self, values: list[Any], planes: Array) -> None:
        """Write values on the cells, each (n_ant, n_time, n_freq), as real and imaginary planes."""
        by_antenna = planes.swapaxes(0, 1)
        for index, value in enumerate(values):
            if np.ndim(value) and 1 < value.shape[-1] < len(self.chans):
                value = value[..., self.freq.index[self.chans.starts]]
            by_antenna[:, :, 2 * index], by_antenna[:, :, 2 * index + 1] = value.real, value.imag

    def _sum_rows(self, formula: Formula, time: Axis, factors: Array) -> ByAntenna:
        n_time, n_ant = factors.shape[:2]
        edges, first, stop = self.chans.n_before(self.freq.edges), time.edges[0], time.edges[-1]
        is_wanted = np.isin(np.arange(n_ant), np.arange(n_ant)[antennas := self.unknowns.antennas])
        outs: dict[JointSpec, tuple[list[Any], Array]] = {}
        for source, planes, ant1, ant2, integration in self._sources(time.items):
            spec = JointSpec(source, self.fitted, self.shapes)
            program = program_for(formula, spec)
            if spec not in outs:
                names = list(dict.fromkeys((name, part) for (_, name), part in program.outputs))
                outs[spec] = names, aligned(np.zeros, (n_time, n_ant, len(names), len(self.freq)))
            names, out = outs[spec]
            is_now = (integration >= first) & (integration < stop)
            which = np.flatnonzero(is_now & (is_wanted[ant1] | is_wanted[ant2]))
            p, q, cell = ant1[which], ant2[which], time.index[integration[which] - first]
            lines = [(cell * n_ant + antenna) * len(names) for antenna in (p, q)]
            index = np.stack([which, p, q, cell, 8 * cell, *lines], axis=1)
            plane_of = {name: plane for plane, name in enumerate(names)}
            places = [(plane_of[name, part], side) for (side, name), part in program.outputs]
            to_plane, sides = np.array(places, int).reshape(-1, 2).T
            flat = out.reshape(-1, len(self.freq))
            program.run(planes, factors, index, edges, flat, to_plane, sides)
        sums: ByAntenna = {}
        for names, out in outs.values():
            for plane, (name, part) in enumerate(names):
                if name not in sums:
                    sums[name] = np.zeros((is_wanted.sum(), n_time, len(self.freq)), complex)
                target = sums[name].imag if part else sums[name].real
                target += out[:, antennas, plane].swapaxes(0, 1)
        return sums

    def _sources(self, times: slice) -> Iterator[tuple[Any, Array, Array, Array, Array]]:
        """Yield the layout and the planes of some rows, their antennas and their integrations."""
        if sums := self.sums:
            ant1, ant2, cell, _ = sums.rows
            yield sums.keys, sums.planes, ant1, ant2, sums.time.starts[cell]
            return
        for rows, planes, polarised, *_ in self.chain.data.blocks(times):
            yield (self.chain.data.layout, polarised), planes, rows.ant1, rows.ant2, rows.time
