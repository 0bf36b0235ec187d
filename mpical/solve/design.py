"""χ² in many directions, from the design matrix itself and not from its square.

In the notation of `solve.equations`, H = Σ w Aᴴ A grows as the square of the directions, and A only
as their number. So where cells are short, w, y and A are kept for each visibility. Then

    r = y − A x,      χ² = Σ w |r|²,      ∂χ²/∂conj(x) = −Σ w Aᴴ r,

at a cost that is linear in the directions. Of H, only each direction's own block is summed.
"""

from typing import Any, NamedTuple

import numpy as np

from mpical.arrays import Array, aligned, slices
from mpical.data.subtask import RankData
from mpical.jones import Matrix
from mpical.kernels.residuals import fit_residuals
from mpical.parallel import Team
from mpical.plan.strategy import GAIN_SLAB_CELLS
from mpical.solve.accumulate import NormalSums
from mpical.solve.equations import COUNT, UNIT, DesignProgram, EquationSpec, design_program
from mpical.solve.fixed import FactorPacker
from mpical.solve.objective import CoefficientTable, Evaluation, Objective, Totals

SLAB_VALUES = 1 << 18
"""Rows are worked out and put in their places about this many numbers at a time."""


class Design(NamedTuple):
    planes: Array
    """(n_cell, n_baseline, n_plane, n_vis), filled up with visibilities of no weight."""
    layout: DesignProgram


def read_design(
    data: RankData, sums: NormalSums, spec: EquationSpec, packer: FactorPacker, team: Team
) -> Design:
    """Return the design of the cells that some sums have. Collective over the team."""
    time, freq, n_baseline = sums.time, sums.freq, len(data.antennas)
    wanted, n_lines = time.items, len(time) * n_baseline

    def lines_of(rows: Any) -> tuple[Array, Array]:
        """Return which rows are wanted, and a number for the time cell and baseline of each."""
        which = np.flatnonzero((rows.time >= wanted.start) & (rows.time < wanted.stop))
        return which, time.index[rows.time[which] - wanted.start] * n_baseline + rows.baseline[
            which
        ]

    # Rows are counted, since a baseline may have none in an integration, or several.
    counts = np.zeros(n_lines, int)
    for rows in data.rows(wanted):
        counts += np.bincount(lines_of(rows.fitted())[1], minlength=n_lines)
    all_counts, polarised = map(np.array, zip(*team.gather((counts, sums.polarised)), strict=True))
    n_filled, depth = all_counts[: team.rank].sum(axis=0), max(1, all_counts.sum(axis=0).max())
    layout, width = design_program(data.layout, bool(polarised.any()), spec), freq.lengths.max()
    program, n_plane = layout.program, layout.n_plane
    planes = aligned(np.zeros, (len(time), len(freq), n_baseline, n_plane, depth, width))

    edges = np.minimum(freq.starts[:, None] + np.arange(width), freq.edges[1:, None])
    edges, chans = np.append(edges, freq.edges[-1]), np.arange(freq.edges[0], freq.edges[-1])
    targets = np.array([plane + part for plane, part in program.outputs], int)
    time_step = max(1, GAIN_SLAB_CELLS // (packer.n_ant * len(chans)))
    for block in data.blocks(wanted):
        rows, (which, lines) = block.rows, lines_of(block.rows)
        slots = n_filled[lines] + _earlier_equals(lines)
        n_filled += np.bincount(lines, minlength=n_lines)
        for group in np.unique(groups := rows.time[which] // time_step):
            members = np.flatnonzero(groups == group)
            factors, factor_time = packer.pack(rows.time[which[members]], chans)
            for slab in slices(len(members), max(1, SLAB_VALUES // (n_plane * len(edges)))):
                some = members[slab]
                row, number = which[some], np.arange(len(some))
                pair = rows.ant1[row], rows.ant2[row]
                index = np.stack([row, *pair, factor_time[slab], number, number * n_plane], axis=1)
                out = aligned(np.zeros, (len(row) * n_plane, len(edges) - 1))
                program.run(block.planes, factors, index, edges, out, targets)
                out = out.reshape(len(row), n_plane, len(freq), width).swapaxes(1, 2)
                cell, baseline = np.divmod(lines[some], n_baseline)
                planes[cell, :, baseline, :, slots[some]] = out
    team.sum(planes)
    return Design(planes.reshape(len(time) * len(freq), n_baseline, n_plane, depth * width), layout)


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
        self.design, self.in_design = design, np.arange(len(design.planes))
        # A guess tries gains of 0, so H cannot count as constant even if the type's modulus is 1.
        self.table = CoefficientTable(
            {key: plane for key, plane in sums.first_plane.items() if not isinstance(key, str)}
        )
        self.constants = {u: self.constants[u] for u in (COUNT, UNIT)}

    def subset(self, intervals: Array) -> Objective:
        part: Any = super().subset(intervals)
        part.in_design = self.in_design[intervals[self.cells.interval]]
        return part

    def totals(self, gain: Matrix) -> tuple[Totals, Array]:
        gradient, chi2 = self._fit(gain)
        totals: Any = {"gain": gain, "gradient": gradient, "chi2": chi2}
        return totals, (chi2 - self.constants[UNIT].real).sum(axis=0) / 2

    def chi2_by_antenna(self, point: Evaluation) -> tuple[Array, Array]:
        return point.totals["chi2"], self.constants[COUNT].real * self.n_data

    def couples_hands(self) -> bool:
        return self.design.layout.couples_hands

    def _fit(self, gain: Matrix) -> tuple[Matrix, Array]:
        """Return the gradient, as `_gradient_by_gain` does, and the (n_ant, n_cell) χ²."""
        (n_ant, n_dir, n_cell), entries = self.shape, self.gain_type.entries
        planes, layout, n = self.design.planes, self.design.layout, len(entries)
        gains = np.zeros((n_cell, n_ant, n_dir * n + 1), complex)  # The last is for no column.
        for number, element in enumerate(entries):
            gains[..., number:-1:n] = self._whole(gain[element]).transpose(2, 0, 1)
        n_part = min(max(1, planes.shape[3] // 16), 8)  # So that threads can share one long cell.
        slopes, chi2 = np.zeros((n_part, *gains.shape), complex), np.zeros((n_part, n_cell, n_ant))
        tables = self.in_design, self.antennas, layout.equations, layout.columns
        fit_residuals(planes, *tables, gains, slopes, chi2)
        slopes = slopes.sum(axis=0).transpose(1, 2, 0)
        gradient = {e: np.multiply(slopes[:, k:-1:n], -2, order="C") for k, e in enumerate(entries)}
        return gradient, chi2.sum(axis=0).T

    def _gradient_by_gain(self, gain: Matrix, totals: Any, from_zero: bool = False) -> Matrix:
        if not from_zero:
            return totals["gradient"]
        jhj = self._jhj(totals)
        return {e: s - 2 * jhj.get((e, e), 0) * gain[e] for e, s in totals["gradient"].items()}

    def _jhj(self, totals: Any) -> dict[Any, Array]:
        if "jhj" not in totals:
            totals["jhj"] = super()._jhj(super().totals(totals["gain"])[0])
        return totals["jhj"]
