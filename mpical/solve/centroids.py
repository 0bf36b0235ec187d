"""Dates each solution, in time and frequency, by the weight of its data.

A fit over an interval gives the mean of the true gain under the weights w |model|², where the model
includes the other terms. To first order, that is the gain at the centroid of those weights.
"""

import numpy as np

from mpical.arrays import Array, ratio
from mpical.data.block import VisBlock
from mpical.data.subtask import RankData
from mpical.jones import power
from mpical.plan.store import is_dated
from mpical.solve.solution import Solution

PARTNERS = 8
"""The weights are taken from at least about this many baselines of each antenna."""
MOST_INTERVALS = 16
"""With more than these across the band, a term's antennas share their dates."""
PENDING_VALUES, RESOLUTION = 1 << 17, 1 << 12
"""The weights that are added at once; and the parts of an interval to which a date is rounded."""


class Centroids:
    """Sums the weights of a subtask's first hand, as its rows are read."""

    def __init__(self, data: RankData, solutions: list[Solution]) -> None:
        self.data, self.solutions = data, solutions
        self.dated = [solution for solution in solutions if is_dated(solution.term)]
        if not self.dated:
            return
        layout, n_ant, n_time = data.layout, data.setup.n_ant, len(data.subtask.integrations)
        hand = layout.elements[0]
        model = [layout.real(0, hand), layout.real(0, hand) + 1] if layout.n_model else []
        self.planes = np.array([layout.weight(hand), *model])
        has_rows = np.broadcast_to(data.setup.has_rows, n_ant)
        stride = max(1, has_rows.sum() // PARTNERS)
        self.is_sampled = has_rows.cumsum()[data.antennas].sum(axis=1) % stride == 0
        self.by_channel = np.zeros((n_time, data.subtask.n_chan))
        self.by_antenna = {
            solution: np.zeros((n_time, n_ant, len(solution.grid.freq)))
            for solution in self.dated
            if len(solution.term.grid.freq) <= MOST_INTERVALS and len(solution.grid.time) < n_time
        }
        self._pending: list[tuple[Array, Array, Array]] = []
        self._n_pending = 0
        data.on_first_read = self.add

    def add(self, block: VisBlock) -> None:
        picks = self.is_sampled[block.rows.baseline].nonzero()[0]
        planes = block.planes[picks[:, None], self.planes]
        self._pending.append((planes, block.rows.time[picks], block.rows.baseline[picks]))
        self._n_pending += planes.size
        if self._n_pending > PENDING_VALUES:
            self._add_pending()

    def _add_pending(self) -> None:
        pending, self._pending, self._n_pending = self._pending, [], 0
        planes, time, baseline = map(np.concatenate, zip(*pending, strict=True))
        weights = planes[:, 0]
        if planes.shape[1] > 1:
            weights = weights * (planes[:, 1] ** 2 + planes[:, 2] ** 2)
        weights = weights.astype(float)
        if (np.diff(time) < 0).any():
            order = np.argsort(time, kind="stable")
            weights, time, baseline = weights[order], time[order], baseline[order]
        starts = np.flatnonzero(np.diff(time, prepend=-1))
        for start, stop in zip(starts, [*starts[1:], len(time)], strict=False):
            self.by_channel[time[start]] += weights[start:stop].sum(axis=0)
        for solution, sums in self.by_antenna.items():
            by_row = np.add.reduceat(weights, solution.grid.freq.starts, axis=1)
            for antenna in self.data.antennas[baseline].T:
                np.add.at(sums, (time, antenna), by_row)

    def offsets(self) -> dict[str, Array]:
        """Return, by term, seconds and hertz from each interval's centre. Collective over the team.

        Each is (n_time, n_freq, n_ant, 2).
        """
        if not self.dated:
            return {}
        self.data.on_first_read = lambda block: None
        if self._n_pending:
            self._add_pending()
        for sums in (self.by_channel, *self.by_antenna.values()):
            self.data.team.sum(sums)
        powers = {
            other: _mean_power(other) ** 2
            for other in self.solutions
            if not (other.gain_type.unitary or other.gain_type.is_linearised)
            and self.dated != [other]
        }
        return {solution.term.name: self._offsets(solution, powers) for solution in self.dated}

    def _offsets(self, solution: Solution, powers: dict[Solution, Array]) -> Array:
        time, freq, weights = solution.grid.time, solution.grid.freq, self.by_channel
        for other in powers:
            if other is not solution:
                weights = (
                    weights * powers[other][other.grid.time.index][:, other.grid.freq_cells.index]
                )
        time_s = self.data.subtask.integrations["TIME"] - solution.time_s[time.index]
        offsets = np.zeros((len(time), len(freq), solution.grid.n_ant, 2), np.float32)
        in_time = np.add.reduceat(weights, freq.starts, axis=1)[..., None]
        if solution in self.by_antenna:
            sums = self.by_antenna[solution].swapaxes(1, 2)
            in_time = in_time * ratio(sums, sums.sum(axis=2, keepdims=True))
        offsets[..., 0] = _centroid(in_time, time_s, time.starts)
        if not solution.gain_type.per_channel:
            freq_hz = solution.chan_hz - solution.interval_hz[freq.index]
            in_freq = np.add.reduceat(weights, time.starts).T[..., None]
            offsets[..., 1] = _centroid(in_freq, freq_hz, freq.starts).swapaxes(0, 1)
        return offsets


def _centroid(weights: Array, x: Array, starts: Array) -> Array:
    """Return the mean of (n,) offsets in each run, under (n, ·, ·) weights; 0 without any."""
    x = x[:, None, None]
    mean = ratio(np.add.reduceat(weights * x, starts), np.add.reduceat(weights, starts))
    unit = np.maximum.reduceat(abs(x), starts) / RESOLUTION
    return np.rint(ratio(mean, unit)) * unit + 0.0


def _mean_power(solution: Solution) -> Array:
    """Return (n_time, n_freq_cell): the mean |gain|² of the first hand's unflagged antennas."""
    parts = []
    for times in solution.slabs():
        is_good = solution.flag_reasons[0, :, 0, times] == 0
        row = [power(gain[:, 0]) for (i, _), gain in solution.gains_in(times).items() if i == 0]
        parts.append(ratio((sum(row) * is_good).sum(axis=0), is_good.sum(axis=0)))
    return np.concatenate(parts)
