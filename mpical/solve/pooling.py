"""χ² of a term whose directions have intervals of different lengths.

The sums and the store are on the finest grid. A *period* is a run of its intervals that ends where
every direction's does, and a *slot* is one direction during one of its own intervals in a period:

    period       ├───────────────┼───────────────┤
    direction 0  ├─0─┼─1─┼─2─┼─3─┼─0─┼─1─┼─2─┼─3─┤    the numbers are slots
    direction 1  ├───4───┼───5───┼───4───┼───5───┤

To the solver, a period is an interval, and a slot is a direction that has data in only part of it.
So guesses, iterations, errors and flags are found just as they are for any other term.
"""

from copy import copy
from typing import Any, NamedTuple

import numpy as np

from mpical.arrays import Array
from mpical.grid import Axis, Batch, Grid
from mpical.jones import Matrix
from mpical.solve.objective import Evaluation, Objective
from mpical.solve.totals import Totals


class SlotMap:
    """Between (..., n_dir, n_fine) values on the finest grid, and (..., n_slot, n) in periods."""

    def __init__(self, slots: Array, columns: Array, n_slot: int) -> None:
        """Slots are (n_dir, n_fine). Columns are (n_fine,): the place of each among the n."""
        self.slots, self.columns, self.shape = slots, columns, (n_slot, int(columns.max()) + 1)
        self.index = slots * self.shape[1] + columns
        self.order = np.argsort(self.index, axis=None, kind="stable")
        self.filled, self.starts = np.unique(self.index.flat[self.order], return_index=True)

    def spread(self, values: Array) -> Array:
        return values.reshape(*values.shape[:-2], -1).take(self.index, axis=-1)

    def total(self, values: Array) -> Array:
        """Sum over each slot. A short period has slots to spare, which are given 0."""
        ordered = values.reshape(*values.shape[:-2], -1).take(self.order, axis=-1)
        result = np.zeros((*values.shape[:-2], self.shape[0] * self.shape[1]), values.dtype)
        result[..., self.filled] = np.add.reduceat(ordered, self.starts, axis=-1)
        return result.reshape(*values.shape[:-2], *self.shape)

    def first(self, values: Array) -> Array:
        """Return the earliest value of each slot. Spare slots have the very first."""
        sources = np.zeros(self.shape, int)
        sources.flat[self.filled] = self.order[self.starts]
        return values.reshape(*values.shape[:-2], -1).take(sources, axis=-1)

    def by_period(self, values: Array) -> Array:
        """Sum (..., n_fine) values, which belong to no direction, into (..., n)."""
        result = np.zeros((*values.shape[:-1], self.shape[1]))
        np.add.at(result.T, self.columns, values.T)
        return result

    def subset(self, kept: Array) -> "SlotMap":
        """Return the map of the columns that an (n,) mask picks."""
        is_kept = kept[self.columns]
        columns = (kept.cumsum() - 1)[self.columns[is_kept]]
        return SlotMap(self.slots[:, is_kept], columns, self.shape[0])


class Slots(NamedTuple):
    """Those of one batch, which holds whole periods."""

    periods: Axis
    """The batch's intervals in time, as the items of each period."""
    directions: Array
    """(n_slot,)"""
    of_intervals: SlotMap
    of_cells: SlotMap


def find_slots(grid: Grid, batch: Batch) -> Slots:
    """A pinned direction, which is in a batch only to guess, has one slot."""
    periods, starts = grid.periods.within(batch.times), grid.time.starts[batch.times]
    numbers = np.array(
        [
            grid.direction_times[d].index[starts] * (d in grid.free_directions)
            for d in batch.directions
        ]
    )
    numbers -= numbers[:, periods.starts[periods.index]]
    counts = numbers.max(axis=1) + 1
    slots = numbers + (counts.cumsum() - counts)[:, None]
    maps = (
        SlotMap(slots.repeat(n, 1), (n * periods.index[:, None] + range(n)).ravel(), counts.sum())
        for n in (span.stop - span.start for span in (batch.freqs, batch.freq_cells))
    )
    return Slots(periods, np.repeat(batch.directions, counts), *maps)


class PooledObjective(Objective):
    """It leaves the sums over baselines to the objective on the finest grid."""

    def __init__(self, fine: Objective, slots: Slots) -> None:
        self.fine, self.map, self.antennas = fine, slots.of_cells, fine.antennas
        self.gain_type, self.n_ant, self.n_dir = fine.gain_type, fine.n_ant, len(slots.directions)
        is_first = np.isin(np.arange(slots.periods.items.stop), slots.periods.starts)
        self.cells = fine.cells.subset(is_first.repeat(len(fine.cells.edges[1:]) // len(is_first)))
        self.ties, self.forbidden, self._latest = fine.ties, [], None
        self.within_ties = self._pooled(fine.within_ties)

    def subset(self, intervals: Array) -> Objective:
        part, kept = copy(self), intervals[self.cells.interval]
        part.cells, part.map, part._latest = (
            self.cells.subset(intervals),
            self.map.subset(kept),
            None,
        )
        part.forbidden = [mode[..., intervals] for mode in self.forbidden]
        part.within_ties = {key: total[..., kept] for key, total in self.within_ties.items()}
        part.fine = self.fine.subset(kept[self.map.columns[self.fine.cells.edges[:-1]]])
        return part

    def totals(self, gain: Matrix) -> tuple[Totals, Array]:
        fine_gain = {element: self.map.spread(self._whole(gain[element])) for element in gain}
        totals, chi2 = self.fine.totals(fine_gain)
        both: Any = {"gain": fine_gain, "fine": totals}
        return both, self.map.by_period(chi2)

    def fine_point(self, point: Any) -> Evaluation:
        """Return an evaluation with its gain and totals on the finest grid."""
        return point._replace(gain=point.totals["gain"], totals=point.totals["fine"])

    def chi2_by_antenna(self, point: Evaluation) -> tuple[Array, Array]:
        chi2, n_data = self.fine.chi2_by_antenna(self.fine_point(point))
        return self.map.by_period(chi2), self.map.by_period(n_data)

    def data_power(self) -> Array:
        return self.map.by_period(self.fine.data_power())

    def baseline_weights(self, hand: int | None) -> Array:
        return self.map.by_period(self.fine.baseline_weights(hand))

    def couples_hands(self) -> bool:
        return self.fine.couples_hands()

    def _gradient_by_gain(self, gain: Matrix, totals: Any, from_zero: bool = False) -> Matrix:
        return self._pooled(self.fine._gradient_by_gain(totals["gain"], totals["fine"], from_zero))

    def _jhj(self, totals: Any) -> dict[Any, Array]:
        return self._pooled(self.fine._jhj(totals["fine"]))

    def _pooled(self, arrays: dict[Any, Array]) -> dict[Any, Array]:
        return {key: self.map.total(values) for key, values in arrays.items()}
