"""Draws the report's `DataSample` from blocks whose flags have been worked out.

The sample is some baselines of a few integrations. Which they are depends only on the partition,
so tasks, ranks and the order of the rows change nothing.
"""

import numpy as np

from mpical.apply.products import Evaluator
from mpical.arrays import Array, changes, ratio
from mpical.config.check import needs_model
from mpical.data.block import Rows, VisBlock
from mpical.data.subtask import RankData
from mpical.plan.strategy import fitted_correlations
from mpical.solve.sample import BIN, POINT, DataSample, as_table, merged

STEP_S, FEWEST_TIMES, MOST_BINS = 60.0, 6, 256
"""A partition gives an integration in each step, within limits that hold for channels too."""
FEWEST_ROWS, SAMPLED_VIS, SAMPLED_POINTS = 48, 1 << 15, 1000
"""The rows in a sampled integration; and about the visibilities and points in a partition."""


class Sampler:
    def __init__(self, data: RankData, evaluate: Evaluator) -> None:
        self.data, self.evaluate, partition = data, evaluate, data.subtask.partition
        solved = [index for index, term in enumerate(partition.terms) if term.is_solved]
        fitted = {element for index in solved for element in fitted_correlations(partition, index)}
        self.is_fitted = np.array([[not solved or e in fitted] for e in data.layout.elements])
        """(n_corr, 1): those that count for χ², as they do in the log."""
        self.parts: list[dict[str, Array]] = []
        time_s, n_rows = partition.integrations["TIME"], partition.integrations["n_rows"]
        n_time = min(len(time_s), int(np.clip(np.ptp(time_s) / STEP_S, FEWEST_TIMES, MOST_BINS)))
        times = ((np.arange(n_time) + 0.5) * len(time_s) / n_time).astype(int)
        n_wanted = max(FEWEST_ROWS, SAMPLED_VIS / n_time / len(partition.freq_hz))
        shares = np.zeros(len(time_s))
        shares[times] = np.minimum(1, n_wanted / n_rows[times])
        self.row_limits = 2.0**32 * shares[data.subtask.times]
        """(n_time,): a row is sampled if its hash is below this."""

        freq_hz = partition.freq_hz
        bins = ((freq_hz - freq_hz.min()) / (np.ptp(freq_hz) or 1) * (MOST_BINS - 0.5)).astype(int)
        centres_hz = ratio(np.bincount(bins, freq_hz), np.bincount(bins))
        self.starts = changes(bins[data.subtask.chans])[:-1]
        self.bins = bins[data.subtask.chans][self.starts]
        self.centres_hz = centres_hz[self.bins]
        n_points = (shares @ n_rows) * len(np.unique(bins)) * len(partition.hand_names)
        self.point_limit = 2.0**32 * SAMPLED_POINTS / n_points

    def picks(self, rows: Rows) -> Array:
        """Return the indices of the rows that are sampled."""
        near = np.flatnonzero((self.row_limits[rows.time] > 0) & (rows.fit_index >= 0))
        if not len(near):
            return near
        return near[self._hashed(rows.take(near)) < self.row_limits[rows.time[near]]]

    def pick(self, block: VisBlock) -> tuple[Array, VisBlock]:
        """Return the sampled rows' indices, and a copy. It needs the model, if the run has."""
        picks = self.picks(block.rows)
        return picks, VisBlock(block.rows.take(picks), block.planes[picks], block.polarised)

    def add(self, picks: Array, block: VisBlock, flags: Array) -> None:
        """Take what `pick` returned, and the (n_row, n_chan) masks of all the block's flags."""
        if not len(picks):
            return
        data, layout, rows = self.data, self.data.layout, block.rows
        is_flagged = layout.unmask(flags[picks]).swapaxes(1, 2)
        weights = np.where(is_flagged, 0, self.evaluate.fit_weights(block))
        is_used = weights > 0

        def binned(values: Array) -> Array:
            """Sum (..., n_chan) values in each bin of channels."""
            return np.add.reduceat(values, self.starts, axis=-1, dtype=float)

        chi2 = np.zeros_like(weights)
        if needs_model(data.setup.config):
            powers = self.evaluate(block, "residual_power")[:, 0, :, 0]
            np.multiply(weights, powers, out=chi2, where=is_used & np.isfinite(powers))
        summands = (
            np.ones_like(is_used),
            is_flagged,
            chi2 * self.is_fitted,
            is_used & self.is_fitted,
        )
        sums = binned(np.array([values.sum(axis=1) for values in summands]))
        time_s = data.subtask.integrations["TIME"][rows.time]

        hands = [corr for corr, (a, b) in enumerate(layout.elements) if a == b]
        parts = self.evaluate(block, "corrected_data")[:, 0, hands]
        totals = binned(np.where(is_used[:, hands, None], parts, 0))
        counts, places = binned(is_used[:, hands]), np.arange(len(hands))[:, None] + 2 * self.bins
        draws = _mixed(self._hashed(rows)[:, None, None] << 16 | places.astype(np.uint64))
        row, hand, chan = drawn = np.nonzero((counts > 0) & (draws < self.point_limit))
        values = (totals[row, hand, 0, chan] + 1j * totals[row, hand, 1, chan]) / counts[drawn]
        uv_m = np.hypot(*data.reader.ms.read("UVW", rows.number).T[:2])[row]
        where = rows.ant1[row], rows.ant2[row], time_s[row], self.centres_hz[chan], uv_m
        points = as_table(POINT, draws[drawn], *where, values)
        tables = {
            "points": points[np.isfinite(values) & np.isfinite(uv_m) & (values != 0)],
            "time": as_table(BIN, time_s, *_with_log_chi2(sums.sum(axis=2))),
            "freq": as_table(BIN, self.centres_hz, *_with_log_chi2(sums).sum(axis=1)),
        }
        self.parts = [merged([*self.parts, tables])]

    def total(self) -> DataSample:
        partition = self.data.subtask.partition
        label = partition.field_name.strip() or f"field {partition.keys['FIELD_ID']}"
        return DataSample({label: self.parts[0]} if self.parts else {})

    def _hashed(self, rows: Rows) -> Array:
        subtask = self.data.subtask
        place = (subtask.partition.number << 16) + subtask.times.start + rows.time.astype(int)
        return _mixed((place << 32) + (rows.ant1.astype(int) << 16) + rows.ant2)


def _with_log_chi2(sums: Array) -> Array:
    """Return a BIN's (4, ...) sums, given those that have χ² and the number n of data in it.

    For Gaussian noise, ln(χ²/n) is low by ln n − ψ(n) ≈ 1/2n + 1/12n², which is put back.
    """
    n_all, n_flagged, chi2, n = sums
    is_known, n = chi2 > 0, np.maximum(n, 1)
    logs = np.log(np.where(is_known, chi2, 1) / n) + 1 / (2 * n) + 1 / (12 * n**2)
    return np.array([n_all, n_flagged, logs * is_known, is_known])


def _mixed(numbers: Array) -> Array:
    """Return a 32-bit hash of each integer, by multiplying with 2⁶⁴/φ and folding, three times."""
    state = numbers.astype(np.uint64)
    for _ in range(3):
        state = (state ^ state >> 32) * np.uint64(0x9E3779B97F4A7C15)
    return state >> 32
