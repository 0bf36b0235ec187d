"""Numbers the unknowns of several terms, so that a step of them all is one vector."""

from copy import copy

import numpy as np

from mpical.arrays import Array, ratio
from mpical.grid import Axis, common_edges
from mpical.solve.solution import Solution


class Unknowns:
    """A *region* is a span of time and frequency that shares no unknown with the rest.

    Each is solved as if it were alone, so no result depends on which are in a task together.
    """

    def __init__(self, solutions: list[Solution], antennas: slice = slice(None)) -> None:
        """Only some antennas are looked at, if that is asked."""
        self.antennas = antennas
        self.solutions, self.size = solutions, 0
        self.time = Axis(common_edges(Axis(solution.grid.time_cuts) for solution in solutions))
        self.freq = Axis(common_edges(solution.grid.freq for solution in solutions))
        self.n_regions = len(self.time) * len(self.freq)
        self.numbers: list[Array] = []
        """For each term, (n_param, n_ant, n_dir, n_time, n_freq): the unknown in that place."""
        for solution in solutions:
            sets = solution.grid.unknown_numbers()[antennas]
            sets = np.unique(sets, return_inverse=True)[1].reshape(sets.shape)
            firsts = self.size + (sets.max() + 1) * np.arange(len(solution.params) + 1)
            self.numbers.append(np.add.outer(firsts[:-1], sets))
            self.size = int(firsts[-1])

        self.region, self.is_free = np.zeros(self.size, int), np.zeros(self.size, bool)
        for solution, numbers in zip(solutions, self.numbers, strict=True):
            grid, free = solution.grid, list(solution.grid.free_directions)
            self.region[numbers] = self.region_of(grid.time.starts, grid.freq.starts)
            self.is_free[numbers[:, :, free][solution.has_gains()[:, antennas, free]]] = True
        self._fixed_modes = [
            self._common_mode(solution, numbers, np.array(mode, float))
            for solution, numbers in zip(solutions, self.numbers, strict=True)
            for mode in solution.gain_type.common_modes
            if not solution.term.is_shared
        ]

    def region_of(self, times: Array, chans: Array) -> Array:
        """Return the (n_time, n_chan) region of some integrations and channels."""
        return np.add.outer(self.time.index[times] * len(self.freq), self.freq.index[chans])

    def total(self, values: Array) -> Array:
        """Return the (n_region,) sums of a vector."""
        return np.bincount(self.region, values, self.n_regions)

    def project(self, vector: Array) -> Array:
        """Return a vector without its parts that are flagged, pinned or fixed."""
        vector = vector * self.is_free
        for mode, interval in self._fixed_modes:
            vector = vector - mode * np.bincount(interval, mode * vector)[interval]
        return vector

    def moved(self, step: Array) -> list[Solution]:
        """Return copies of the solutions, with their parameters after a step."""
        copies = [copy(solution) for solution in self.solutions]
        for solution, numbers in zip(copies, self.numbers, strict=True):
            its_step = step[numbers[:, : solution.params.shape[1]]]
            solution.params = solution.gain_type.moved(solution.params, its_step)
            solution.changed()
        return copies

    def _common_mode(self, solution: Solution, numbers: Array, mode: Array) -> tuple[Array, Array]:
        """Return a common leakage, of unit length in the intervals where it is fixed at zero."""
        vector, params, interval = (np.zeros(self.size, kind) for kind in (float, float, int))
        vector[numbers] = mode[:, None, None, None, None]
        params[numbers] = solution.params[:, self.antennas]
        interval[numbers] = numbers[0].min(axis=0)
        vector *= self.is_free
        vector = ratio(vector, np.sqrt(np.bincount(interval, vector**2))[interval])
        return vector * (abs(np.bincount(interval, vector * params)) < 1e-9)[interval], interval
