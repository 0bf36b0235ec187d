"""The map from data to unknowns: which solution serves each integration, channel and antenna.

`Grid` alone holds that map. The solver, the store and the planner ask it, so another way of sharing
unknowns, such as intervals by the clock or tied antennas, is only another way of making one.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np

from mpical.arrays import Array, run_index, run_means, within


@dataclass(frozen=True, eq=False)
class Axis:
    """Items, which are integrations or channels, in runs. Run i is edges[i] up to edges[i + 1]."""

    edges: Array

    @classmethod
    def singles(cls, n_items: int) -> Axis:
        return cls(np.arange(n_items + 1))

    def __len__(self) -> int:
        return len(self.edges) - 1

    @property
    def starts(self) -> Array:
        return self.edges[:-1]

    @property
    def lengths(self) -> Array:
        return np.diff(self.edges)

    @property
    def items(self) -> slice:
        return slice(int(self.edges[0]), int(self.edges[-1]))

    @cached_property
    def index(self) -> Array:
        """(n_item,): the run that each item lies in."""
        return run_index(self.edges)

    def n_before(self, items: Array | list[int] | int) -> Array:
        """Return how many runs start before each of some items."""
        return np.asarray(np.searchsorted(self.edges, items))

    def within(self, items: slice) -> Axis:
        """Return the runs that some items consist of, with those items counted from 0."""
        return Axis(within(self.edges, items))

    def select(self, runs: slice) -> Axis:
        """Return some of the runs, whose items keep their numbers."""
        return Axis(self.edges[runs.start : runs.stop + 1])

    def means(self, values: Array) -> Array:
        """Return the (n_run,) means of (n_item,) values."""
        return run_means(values, self.edges)

    def ends(self, values: Array) -> Array:
        """Return (n_run, 2): the first and last of (n_item,) values in each run, sorted."""
        return np.sort(np.column_stack([values[self.starts], values[self.edges[1:] - 1]]))


def finest(axes: Iterable[Axis]) -> Axis:
    """Return the axis that is cut wherever any of some axes is."""
    return Axis(reduce(np.union1d, (axis.edges for axis in axes)))


def common_edges(axes: Iterable[Axis]) -> Array:
    """Return the edges that all of some axes have. Work that is cut there divides no run."""
    return reduce(np.intersect1d, (axis.edges for axis in axes))


class Batch(NamedTuple):
    """Some of a grid's solution intervals, which are solved side by side."""

    directions: tuple[int, ...]
    times: slice
    freqs: slice
    freq_cells: slice

    def take(self, values: Array, in_cells: bool = False) -> Array:
        """From (..., n_dir, n_time, n_freq) values, return (..., n_dir, n_interval or n_cell)."""
        part = values[..., self.directions, self.times, self.freq_cells if in_cells else self.freqs]
        return part.reshape(*part.shape[:-2], -1)

    def put(self, values: Array, new: Array, in_cells: bool = False) -> None:
        """The reverse of `take`: overwrite the batch's part of the values."""
        shape = (*new.shape[:-1], self.times.stop - self.times.start, -1)
        freqs = self.freq_cells if in_cells else self.freqs
        values[..., self.directions, self.times, freqs] = new.reshape(shape)


@dataclass(frozen=True, eq=False)
class Grid:
    """One term's unknowns, on a partition or on a part of one."""

    time: Axis
    freq: Axis
    """The solution intervals. Each has one set of parameters."""
    time_cells: Axis
    freq_cells: Axis
    """Where the gain is constant. A delay has a cell for each channel of its intervals."""
    antenna_sets: Array
    """(n_ant,): the first of the antennas that share each one's solution."""
    n_dir: int = 1
    free_directions: tuple[int, ...] = (0,)
    """The others are pinned: they keep the gains that they start with."""
    direction_times: tuple[Axis, ...] = ()
    """Each direction's intervals, if they differ. `time` is then cut wherever any of them is."""

    @property
    def n_ant(self) -> int:
        return len(self.antenna_sets)

    @property
    def n_chan(self) -> int:
        return self.freq.items.stop

    @property
    def shape(self) -> tuple[int, int, int, int]:
        """(n_set, n_dir, n_time, n_freq), of each parameter.

        n_set is 1 if the whole array has one solution, and otherwise n_ant: tied antennas have
        equal copies of their parameters, as do the intervals of `time` within one of a direction's.
        """
        n_set = self.n_ant if self.antenna_sets.any() else 1
        return n_set, self.n_dir, len(self.time), len(self.freq)

    @cached_property
    def ties(self) -> list[Array]:
        """The antennas of each tie. There are none if the whole array has one solution."""
        firsts = np.flatnonzero((np.bincount(self.antenna_sets) > 1) & self.antenna_sets.any())
        return [np.flatnonzero(self.antenna_sets == first) for first in firsts]

    def time_of(self, direction: int) -> Axis:
        return self.direction_times[direction] if self.direction_times else self.time

    def unknown_numbers(self) -> Array:
        """Return (n_ant, n_dir, n_time, n_freq), equal where the parameters are the same unknowns.

        They count from 0, and leave no gaps.
        """
        axes = list(map(self.time_of, range(self.n_dir)))
        firsts = np.cumsum([0, *map(len, axes)])
        in_time = np.array([axis.index[self.time.starts] for axis in axes]) + firsts[:-1, None]
        sets, n_freq = np.unique(self.antenna_sets, return_inverse=True)[1], len(self.freq)
        return np.add.outer(np.add.outer(sets * firsts[-1], in_time) * n_freq, np.arange(n_freq))

    @cached_property
    def time_cuts(self) -> Array:
        """The edges, in integrations, that divide no unknown."""
        return common_edges(self.direction_times or [self.time])

    @cached_property
    def periods(self) -> Axis:
        """The intervals of `time`, as the items of the runs between `time_cuts`."""
        return Axis(self.time.n_before(self.time_cuts))

    def undivided(self, cuts: Array) -> Array:
        """Of cuts between intervals in time, move any that divides an unknown to both its ends."""
        periods = self.periods
        return periods.edges[np.union1d(periods.n_before(cuts + 1) - 1, periods.n_before(cuts))]

    @property
    def cell_shape(self) -> tuple[int, int, int, int]:
        """(n_ant, n_dir, n_time, n_freq_cell), of the gains as they are stored."""
        return self.n_ant, self.n_dir, len(self.time), len(self.freq_cells)

    @cached_property
    def cells_by_freq(self) -> Axis:
        """The cells in frequency, as the items of each interval."""
        return Axis(self.freq_cells.n_before(self.freq.edges))

    def within(self, times: slice, chans: slice) -> Grid:
        """Return the grid of some integrations and channels, which are whole intervals."""
        time, time_cells = self.time.within(times), self.time_cells.within(times)
        freq, freq_cells = self.freq.within(chans), self.freq_cells.within(chans)
        directions = tuple(axis.within(times) for axis in self.direction_times)
        cut = replace(self, time=time, freq=freq, time_cells=time_cells, freq_cells=freq_cells)
        return replace(cut, direction_times=directions) if directions else cut

    def batch(
        self, times: slice, freqs: slice | None = None, directions: tuple[int, ...] = ()
    ) -> Batch:
        """Return some intervals; by default, at every frequency and in every direction."""
        freqs = freqs or slice(0, len(self.freq))
        cells = self.cells_by_freq.select(freqs).items
        return Batch(directions or tuple(range(self.n_dir)), times, freqs, cells)

    def pick(self, values: Array, times: Array, chans: Array, n_skipped: int = 0) -> Array:
        """From (..., n_time, n_freq_cell) values, return those of some integrations and channels.

        An axis on which one cell serves them all has length 1. The values may lack the first
        `n_skipped` intervals in time.
        """
        indices = {-2: self.time.index[times] - n_skipped, -1: self.freq_cells.index[chans]}
        for axis, index in indices.items():
            first, n_cells = index[0], index[-1] - index[0] + 1
            is_view = n_cells == 1 or np.array_equal(index, first + np.arange(len(index)))
            values = values.swapaxes(axis, 0)[slice(first, first + n_cells) if is_view else index]
            values = values.swapaxes(axis, 0)
        return values
