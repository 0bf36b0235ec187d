"""Baseline-dependent averaging (BDA): averaged data are solved on their finest grid.

`read_averaging` finds that grid, `UpsampledSet` reads onto it, and `AveragingWriter` averages the
results back. A stored row appears once for each of the shortest integrations that it covers, with
the channels of the finest window of its band, and with its weight shared among these copies.
Copy j of stored row r has the number r × max_copies + j.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mpical.arrays import Array, join_labelled, run_means, slices
from mpical.config.schema import InputMs
from mpical.errors import DataError
from mpical.ms.base import MeasurementSet, TableCell
from mpical.ms.metadata import INDEX_SLAB_ROWS, SpectralWindow
from mpical.ms.staging import Part
from mpical.ms.writer import WRITE_SLAB_BYTES, Writer

MOST_COPIES = 1024


@dataclass(frozen=True)
class Averaging:
    max_copies: int
    shortest_s: Array
    """(n_field,) the shortest INTERVAL of each field."""
    time_s: Array
    """(n_time,) the finest grid."""
    continued_s: Array
    """Its times at which some stored row that began earlier goes on."""
    finest: dict[int, int]
    """For each selected DATA_DESC_ID, the finest one of its band."""
    channels: dict[int, Array]
    """For each of them, (n_chan,): the stored channel that holds each of the finest."""
    independent: float
    """The number of stored visibilities for each upsampled one."""


def read_averaging(
    ms: MeasurementSet, windows: dict[int, SpectralWindow], integrations: Array
) -> Averaging:
    """Find the finest grid of the selected (n_time,) integrations."""
    fields, ddids = (np.unique(integrations[key]).tolist() for key in ("FIELD_ID", "DATA_DESC_ID"))
    finest = {ddid: _finest(windows[ddid], windows, ddids) for ddid in ddids}
    channels = {n: _channels(ms.path, windows[n], windows[finest[n]], n) for n in ddids}
    kinds, n_rows = _kinds_of_row(ms, fields, ddids)
    field, ddid, centre_s, interval_s = kinds.T
    shortest_s = np.full(max(fields) + 1, np.inf)
    np.minimum.at(shortest_s, field.astype(int), interval_s)
    step_s = shortest_s[field.astype(int)]
    if not ((shortest_s > 0).all() and (interval_s <= MOST_COPIES * step_s).all()):
        raise DataError(
            f"{ms.path} has INTERVALs from {interval_s.min():g} to {interval_s.max():g} s. For "
            f"input_ms.is_bda they must be positive, and within a factor of {MOST_COPIES}."
        )
    n_copies = np.rint(interval_s / step_s).astype(int)
    row = np.repeat(np.arange(len(n_copies)), n_copies)
    nth = np.arange(len(row)) - (np.cumsum(n_copies) - n_copies)[row]
    times = copy_times(centre_s[row], interval_s[row], n_copies[row], nth)
    distinct = np.unique(times)
    gaps = np.flatnonzero(np.diff(distinct) > shortest_s.min() / 4) + 1
    time_s = run_means(distinct, np.concatenate([[0], gaps, [len(distinct)]]))
    # A row goes on at every time after its first copy's, up to its last copy's.
    time_index, change = nearest(time_s, times), np.zeros(len(time_s) + 1, int)
    np.add.at(change, time_index[nth == 0] + 1, 1)
    np.add.at(change, time_index[nth == n_copies[row] - 1] + 1, -1)
    n_stored = np.array([channels[window].max() + 1 for window in ddid])
    n_fine = np.array([len(channels[window]) for window in ddid])
    independent = float(n_rows @ n_stored / (n_rows @ (n_fine * n_copies)))
    continued_s = time_s[change.cumsum()[:-1] > 0]
    most = int(n_copies.max())
    return Averaging(most, shortest_s, time_s, continued_s, finest, channels, independent)


def _kinds_of_row(ms: MeasurementSet, fields: list[int], ddids: list[int]) -> tuple[Array, Array]:
    """Return (n, 4) values of FIELD_ID, DATA_DESC_ID, TIME and INTERVAL, and (n,) row counts."""
    found = []
    for slab in slices(ms.n_rows, INDEX_SLAB_ROWS):
        names = ("FIELD_ID", "DATA_DESC_ID", "TIME", "INTERVAL")
        if not len(numbers := ms.rows_in(slab)):
            continue
        rows = np.stack([ms.read(name, numbers) for name in names], axis=1)
        rows = rows[np.isin(rows[:, 0], fields) & np.isin(rows[:, 1], ddids)]
        found.append(np.unique(rows, axis=0, return_counts=True))
    kinds, counts = map(np.concatenate, zip(*found, strict=True))
    return kinds, counts


def copy_times(centre_s: Array, interval_s: Array, n_copies: Array, nth: Array) -> Array:
    """Return the time of the nth of n copies of each stored row. All are (n_row,)."""
    return centre_s + (nth - (n_copies - 1) / 2) * interval_s / n_copies


def nearest(grid: Array, values: Array) -> Array:
    """Return the (n_row,) index of the nearest point of an ascending grid."""
    return np.searchsorted((grid[1:] + grid[:-1]) / 2, values)


def _finest(window: SpectralWindow, windows: dict[int, SpectralWindow], ddids: list[int]) -> int:
    """Return the DATA_DESC_ID with the most channels, of those that share a window's band."""

    def is_same_band(other: SpectralWindow) -> bool:
        has_same_ends = abs(_band_hz(other) - _band_hz(window)).max() <= other.width_hz.min() / 2
        return other.correlations == window.correlations and has_same_ends

    same_band = [ddid for ddid in ddids if is_same_band(windows[ddid])]
    return max(same_band, key=lambda ddid: len(windows[ddid].freq_hz))


def _band_hz(window: SpectralWindow) -> Array:
    """Return (2,): the lowest and the highest edge of a window's channels."""
    half_hz = window.width_hz / 2
    return np.array([(window.freq_hz - half_hz).min(), (window.freq_hz + half_hz).max()])


def _channels(path: Path, window: SpectralWindow, finest: SpectralWindow, ddid: int) -> Array:
    """Return (n_chan,): the channel of a window that holds each channel of the finest."""
    beyond = abs(finest.freq_hz[:, None] - window.freq_hz) - window.width_hz / 2
    channels = beyond.argmin(axis=1)
    if len(np.unique(channels)) < len(window.freq_hz):
        raise DataError(
            f"In {path}, DATA_DESC_ID {ddid} has channels that are no averages of the finest "
            "window's. Unset input_ms.is_bda, to solve each window alone."
        )
    return channels


class UpsampledSet(MeasurementSet):
    def __init__(self, stored: MeasurementSet, averaging: Averaging, inputs: InputMs) -> None:
        self.stored, self.averaging, self.path = stored, averaging, stored.path
        self.n_rows, self.has_flag_row = stored.n_rows * averaging.max_copies, stored.has_flag_row
        self.powers = {inputs.weight_column: -1.0, inputs.sigma_column: 0.5}
        """With n copies of a visibility, each has its weight / n, and so its sigma × √n."""

    def rows_in(self, span: slice) -> Array:
        rows = super().rows_in(span)
        stored, nth = np.divmod(rows, self.averaging.max_copies)
        n_copies = np.zeros(stored[-1] - stored[0] + 1)
        if len(spanned := self.stored.rows_in(slice(stored[0], stored[-1] + 1))):
            ddids = self.stored.read("DATA_DESC_ID", spanned)
            is_selected = np.isin(ddids, list(self.averaging.finest))
            n_copies[spanned - stored[0]] = np.where(is_selected, self.n_copies(spanned), 0)
        return rows[nth < n_copies[stored - stored[0]]]

    def n_copies(self, stored: Array) -> Array:
        """Return (n_row,) counts for stored rows. A field that is not selected has none."""
        shortest_s = np.append(self.averaging.shortest_s, np.inf)
        field = self.stored.read("FIELD_ID", stored).clip(max=len(shortest_s) - 1)
        return np.rint(self.stored.read("INTERVAL", stored) / shortest_s[field])

    def by_window(self, stored: Array) -> Iterator[tuple[Array, Array]]:
        """For each window of (n_row,) stored rows, yield the indices of its rows and `channels`."""
        distinct, copy = np.unique(stored, return_inverse=True)
        ddids = self.stored.read("DATA_DESC_ID", distinct)[copy]
        for ddid in np.unique(ddids):
            yield np.flatnonzero(ddids == ddid), self.averaging.channels[ddid]

    def read(self, column: str, rows: Array, chans: slice | None = None) -> Array:
        stored, copy = np.unique(rows // self.averaging.max_copies, return_inverse=True)
        if chans:
            return self._read_channels(column, stored, chans)[copy]
        values = self.stored.read(column, stored)[copy]
        if column == "DATA_DESC_ID":
            ddids, window = np.unique(values, return_inverse=True)
            return np.array([self.averaging.finest[ddid] for ddid in ddids])[window]
        if column == "INTERVAL":
            return values / self.n_copies(stored)[copy]
        if column == "TIME":
            interval_s = self.stored.read("INTERVAL", stored)[copy]
            nth = rows % self.averaging.max_copies
            times = copy_times(values, interval_s, self.n_copies(stored)[copy], nth)
            return self.averaging.time_s[nearest(self.averaging.time_s, times)]
        return values

    def _read_channels(self, column: str, stored: Array, chans: slice) -> Array:
        """Return (n_row, n_chan, n_corr) values of stored rows, in the finest channels."""
        parts, order = [], []
        for index, channels in self.by_window(stored):
            values, holding = self.stored.read(column, stored[index]), channels[chans]
            n_chan = len(holding)
            if values.ndim == 3 and values.shape[1] != channels.max() + 1:
                raise DataError(f"{column} has other channels than its window. Repair {self.path}.")
            values = values[:, holding] if values.ndim == 3 else values[:, None].repeat(n_chan, 1)
            if column in self.powers:
                n = np.outer(self.n_copies(stored[index]), np.bincount(channels)[holding])
                values = values * (n ** self.powers[column])[..., None].astype(np.float32)
            parts.append(values)
            order.append(index)
        return np.concatenate(parts)[np.argsort(np.concatenate(order))]

    def average_as_data(self, planes: Array, rows: Array) -> None:
        """Replace (n_row, n_plane, n_chan) values by their means over each stored channel."""
        for index, channels in self.by_window(rows // self.averaging.max_copies):
            means = join_labelled(np.add, planes[index], channels, axis=2) / np.bincount(channels)
            planes[index] = means[..., channels]

    def cell(self, column: str, row: int) -> TableCell | None:
        stored = np.array([row // self.averaging.max_copies])
        cell, ((_, channels),) = self.stored.cell(column, stored[0]), self.by_window(stored)
        if cell and len(cell.shape) == 2 and cell.shape[0] == channels.max() + 1:
            return cell._replace(shape=(len(channels), cell.shape[1]))
        return cell

    def columns(self) -> list[str]:
        return self.stored.columns()

    def subtable(self, name: str, column: str) -> list[Any]:
        return self.stored.subtable(name, column)

    def keywords(self, table: str, column: str) -> dict[str, Any]:
        return self.stored.keywords(table, column)

    def has(self, column: str, row: int) -> bool:
        return self.stored.has(column, row // self.averaging.max_copies)

    def original_rows(self, rows: Array) -> Array:
        stored, copy = np.unique(rows // self.averaging.max_copies, return_inverse=True)
        return self.stored.original_rows(stored)[copy]

    def storage_edges(self, column: str) -> Array:
        return self.stored.storage_edges(column) * self.averaging.max_copies

    def expect(self, column: str, rows: range) -> None:
        max_copies = self.averaging.max_copies
        self.stored.expect(column, range(rows.start // max_copies, -(-rows.stop // max_copies)))

    def buffer_bytes(self, column: str, row: int, writes: bool = False) -> int:
        return self.stored.buffer_bytes(column, row // self.averaging.max_copies, writes)

    def column_paths(self, columns: list[str]) -> list[Path]:
        return self.stored.column_paths(columns)

    def open(self) -> None:
        self.stored.open()

    def close(self) -> None:
        self.stored.close()


class AveragingWriter:
    """Joins the copies of a visibility: data by their mean, weights by sum, and flags by `or`."""

    def __init__(self, ms: UpsampledSet, writer: Writer) -> None:
        self.ms, self.writer = ms, writer
        self._pending: dict[str, list[Part]] = defaultdict(list)

    def put(self, column: str, part: Part) -> None:
        pending = self._pending[column]
        pending.append(part._replace(rows=part.rows // self.ms.averaging.max_copies))
        if sum(queued.values.nbytes for queued in pending) >= WRITE_SLAB_BYTES:
            self._write(column, unfinished=pending[-1].rows[-1])

    def flush(self) -> None:
        for column in list(self._pending):
            self._write(column, unfinished=-1)

    def _write(self, column: str, unfinished: int) -> None:
        """Write all but one stored row, which has more copies to come."""
        whole = Part.joined(self._pending.pop(column))
        if (waits := whole.rows == unfinished).any():
            self._pending[column] = [whole.take(waits)]
        if waits.all():
            return
        rows, values, _, corrs = whole.take(~waits)
        del whole
        join = np.logical_or if values.dtype == bool else np.add
        for index, channels in self.ms.by_window(rows):
            stored, n_copies = np.unique(rows[index], return_counts=True)
            in_time = join_labelled(join, values[index], rows[index], axis=0)
            joined = join_labelled(join, in_time, channels, axis=1)
            if values.dtype.kind == "c":
                joined /= np.outer(n_copies, np.bincount(channels))[..., None]
            chans = np.arange(joined.shape[1])
            self.writer.put(column, Part(stored, joined, chans, corrs))
            self.writer.flush(column)
