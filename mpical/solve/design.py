"""χ² in many directions, from the design matrix itself and not from its square.

In the notation of `solve.equations`, H = Σ w Aᴴ A grows as the square of the directions, and A only
as their number. So w, y and A are kept for each visibility, or for fewer (`solve.compress`). Then

    r = y − A x,      χ² = Σ w |r|²,      ∂χ²/∂conj(x) = −Σ w Aᴴ r,

at a cost that is linear in the directions. Of H, only each direction's own block is summed.
"""

from typing import Any, NamedTuple

import numpy as np

from mpical.arrays import Array, aligned, runs, slices
from mpical.data.block import Rows
from mpical.data.subtask import RankData
from mpical.grid import Axis
from mpical.jones import Matrix, power
from mpical.kernels.residuals import fit_residuals
from mpical.parallel import Team
from mpical.plan.strategy import GAIN_SLAB_CELLS
from mpical.solve.accumulate import NormalSums
from mpical.solve.compress import add_gram, square_roots
from mpical.solve.equations import COUNT, UNIT, DesignProgram, EquationSpec, Key, design_program
from mpical.solve.fixed import FactorPacker
from mpical.solve.objective import Evaluation, Objective
from mpical.solve.totals import Coefficients, Totals

SLAB_VALUES = 1 << 18
"""Rows are worked out and put in their places about this many numbers at a time."""


class Design(NamedTuple):
    values: Array
    """(n_cell, n_baseline, n_vis, n_value), filled up with visibilities of no weight."""
    layout: DesignProgram
    is_compressed: bool = False


def read_design(
    data: RankData,
    sums: NormalSums,
    spec: EquationSpec,
    packer: FactorPacker,
    team: Team,
    piece: int,
) -> Design:
    """Return the design of the cells that some sums have. Collective over the team.

    piece : if not 0, cells are compressed, and read this many integrations at a time
    """
    layout = design_program(data.layout, any(team.gather(sums.polarised)), spec)
    if not piece:
        return Design(_read_values(data, sums.time, sums.freq, layout, packer, team), layout)
    shape = len(sums.time), len(sums.freq) * len(data.antennas)
    grams = [np.zeros((*shape, n + 1, n + 1), complex) for n in layout.equations[:, 2]]
    for cell, times in enumerate(runs(sums.time.edges)):
        for start in range(times.start, times.stop, piece):
            time = Axis(np.array([start, min(start + piece, times.stop)]))
            values = _read_values(data, time, sums.freq, layout, packer, Team())
            for gram, equation in zip(grams, layout.equations, strict=True):
                add_gram(values.reshape(shape[1], *values.shape[2:]), equation, gram[cell])
            del values
    for gram in grams:
        team.sum(gram)
    values, layout = square_roots(grams, layout)
    values = values.reshape(-1, len(data.antennas), *values.shape[1:])
    return Design(values, layout, is_compressed=True)


def _read_values(
    data: RankData, time: Axis, freq: Axis, layout: DesignProgram, packer: FactorPacker, team: Team
) -> Array:
    wanted, n_baseline = time.items, len(data.antennas)
    n_lines = len(time) * n_baseline

    def lines_of(rows: Rows) -> tuple[Array, Array]:
        """Return which rows are wanted, and a number for the time cell and baseline of each."""
        which = np.flatnonzero((rows.time >= wanted.start) & (rows.time < wanted.stop))
        cell = time.index[rows.time[which] - wanted.start]
        return which, cell * n_baseline + rows.baseline[which]

    # Rows are counted, since a baseline may have none in an integration, or several.
    counts = np.zeros(n_lines, int)
    for rows in data.rows(wanted):
        counts += np.bincount(lines_of(rows.fitted())[1], minlength=n_lines)
    all_counts = np.array(team.gather(counts))
    n_filled, depth = all_counts[: team.rank].sum(axis=0), max(1, all_counts.sum(axis=0).max())
    program, n_value, width = layout.program, layout.n_value, freq.lengths.max()
    values = aligned(np.zeros, (len(time), len(freq), n_baseline, depth, width, n_value))

    edges = np.minimum(freq.starts[:, None] + np.arange(width), freq.edges[1:, None])
    edges, chans = np.append(edges, freq.edges[-1]), np.arange(freq.edges[0], freq.edges[-1])
    targets = np.array([place for place, _ in program.outputs], int)
    time_step = max(1, GAIN_SLAB_CELLS // (packer.n_ant * len(chans)))
    for block in data.blocks(wanted):
        rows, (which, lines) = block.rows, lines_of(block.rows)
        slots = n_filled[lines] + _earlier_equals(lines)
        n_filled += np.bincount(lines, minlength=n_lines)
        for group in np.unique(groups := rows.time[which] // time_step):
            members = np.flatnonzero(groups == group)
            factors, factor_time = packer.pack(rows.time[which[members]], chans)
            for slab in slices(len(members), max(1, SLAB_VALUES // (n_value * len(edges)))):
                some = members[slab]
                row, number = which[some], np.arange(len(some))
                pair = rows.ant1[row], rows.ant2[row]
                index = np.stack([row, *pair, factor_time[slab], number, number * n_value], axis=1)
                out = aligned(np.zeros, (len(row) * n_value, len(edges) - 1))
                program.run(block.planes, factors, index, edges, out, targets)
                out = out.reshape(len(row), n_value, len(freq), width).transpose(0, 2, 3, 1)
                cell, baseline = np.divmod(lines[some], n_baseline)
                values[cell, :, baseline, slots[some]] = out
    team.sum(values)
    return values.reshape(len(time) * len(freq), n_baseline, depth * width, n_value)


def _earlier_equals(labels: Array) -> Array:
    """Return, for each of (n,) labels, how many before it are the same."""
    order = np.argsort(labels, kind="stable")
    ordered, counts = labels[order], np.empty_like(order)
    counts[order] = np.arange(len(labels)) - ordered.searchsorted(ordered)
    return counts


class DesignObjective(Objective):
    """Its totals are the gain, the gradient by it, and χ² on the baselines of each antenna."""

    def __init__(self, design: Design, sums: NormalSums, *others: Any) -> None:
        """`sums` have each direction's own block of H. The others are as for `Objective`."""
        super().__init__(sums, *others)
        self.design, self.in_design = design, np.arange(len(design.values))
        # A guess tries gains of 0, so H cannot count as constant even if the type's modulus is 1.
        keys: list[Key] = [key for key in sums.first_plane if not isinstance(key, str)]
        self.coefficients = Coefficients(sums, keys, self.n_ant)
        self.constants = {u: self.constants[u] for u in (COUNT, UNIT)}
        self._unit_jhj: dict[Any, Array] = {}

    def subset(self, intervals: Array) -> Objective:
        part: Any = super().subset(intervals)
        part._unit_jhj = {}
        part.in_design = self.in_design[intervals[self.cells.interval]]
        return part

    def totals(self, gain: Matrix) -> tuple[Totals, Array]:
        gradient, chi2 = self._fit(gain)
        totals: Any = {"gain": gain, "gradient": gradient, "chi2": chi2}
        return totals, (chi2 - self.constants[UNIT]).sum(axis=0) / 2

    def chi2_by_antenna(self, point: Evaluation) -> tuple[Array, Array]:
        return point.totals["chi2"], self.constants[COUNT] * self.n_data

    def couples_hands(self) -> bool:
        return self.design.layout.couples_hands

    def _fit(self, gain: Matrix) -> tuple[Matrix, Array]:
        """Return the gradient, as `_gradient_by_gain` does, and the (n_ant, n_cell) χ²."""
        (n_ant, n_dir, n_cell), entries = self.shape, self.gain_type.entries
        values, layout, n = self.design.values, self.design.layout, len(entries)
        gains = np.empty((n_cell, n_ant, n_dir * n), complex)
        for number, element in enumerate(entries):
            gains[..., number::n] = self._whole(gain[element]).transpose(2, 0, 1)
        n_part = min(max(1, values.shape[2] // 16), 8)  # So that threads can share one long cell.
        slopes, chi2 = np.zeros((n_part, *gains.shape), complex), np.zeros((n_part, n_cell, n_ant))
        tables = self.in_design, self.antennas, layout.equations, layout.elements
        fit_residuals(values, *tables, gains, slopes, chi2)
        slopes = slopes.sum(axis=0).transpose(1, 2, 0)
        gradient = {e: np.multiply(slopes[:, k::n], -2, order="C") for k, e in enumerate(entries)}
        return gradient, chi2.sum(axis=0).T

    def _gradient_by_gain(self, gain: Matrix, totals: Any, from_zero: bool = False) -> Matrix:
        if not from_zero:
            return totals["gradient"]
        jhj = self._jhj(totals)
        return {e: s - 2 * jhj.get((e, e), 0) * gain[e] for e, s in totals["gradient"].items()}

    def _jhj(self, totals: Any) -> dict[Any, Array]:
        """That of a diagonal gain is the same wherever every modulus is 1."""
        if "jhj" not in totals:
            gain, gain_type = totals["gain"], self.gain_type
            is_unit = gain_type.unitary and gain_type.is_diagonal
            if is_unit and all((abs(power(value) - 1) < 1e-6).all() for value in gain.values()):
                ones = dict.fromkeys(gain, np.ones(self.shape, complex))
                self._unit_jhj = self._unit_jhj or super()._jhj(super().totals(ones)[0])
                return self._unit_jhj
            totals["jhj"] = super()._jhj(super().totals(gain)[0])
        return totals["jhj"]
