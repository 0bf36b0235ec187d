"""Works out how a set was averaged baseline by baseline, and the finest grid that it has."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mpical.arrays import Array, join_labelled, run_means, slices
from mpical.config.schema import InputMs
from mpical.errors import DataError
from mpical.ms.base import CellType, MeasurementSet
from mpical.ms.metadata import SLAB_ROWS, SpectralWindow
from mpical.ms.staging import Part
from mpical.ms.writer import BATCH_BYTES, Writer

MOST_SLOTS = 1024


@dataclass(frozen=True)
class Averaging:
    n_slots: int
    shortest_s: Array
    """The shortest INTERVAL, by FIELD_ID."""
    time_s: Array
    """The finest grid."""
    continued_s: Array
    """Its times at which some stored row that began earlier goes on."""
    finest: dict[int, int]
    """For each selected DATA_DESC_ID, the finest one of its band."""
    channels: dict[int, Array]
    """For each of them, its own channel that holds each of the finest."""
    independent: float
    """The number of stored samples for each upsampled one."""


def read_averaging(
    ms: MeasurementSet, windows: dict[int, SpectralWindow], integrations: Array
) -> Averaging:
    """`integrations` are those selected."""
    fields, ddids = (np.unique(integrations[key]).tolist() for key in ("FIELD_ID", "DATA_DESC_ID"))
    finest = {ddid: _finest(windows[ddid], {own: windows[own] for own in ddids}) for ddid in ddids}
    channels = {ddid: _channels(ms, windows[ddid], windows[finest[ddid]], ddid) for ddid in ddids}
    kinds, n_rows = _kinds_of_row(ms, fields, ddids)
    field, ddid, centre_s, interval_s = kinds.T
    shortest_s = np.full(max(fields) + 1, np.inf)
    np.minimum.at(shortest_s, field.astype(int), interval_s)
    if (
        not (shortest_s > 0).all()
        or not (interval_s <= MOST_SLOTS * shortest_s[field.astype(int)]).all()
    ):
        raise DataError(
            f"{ms.path} has INTERVALs from {interval_s.min():g} to {interval_s.max():g} s. For "
            f"input_ms.is_bda they must be positive, and within a factor of {MOST_SLOTS}."
        )
    n_copies = np.rint(interval_s / shortest_s[field.astype(int)]).astype(int)
    row = np.repeat(np.arange(len(n_copies)), n_copies)
    slot = np.arange(len(row)) - (np.cumsum(n_copies) - n_copies)[row]
    times = copy_times(centre_s[row], interval_s[row], n_copies[row], slot)
    distinct = np.unique(times)
    gaps = np.flatnonzero(np.diff(distinct) > shortest_s.min() / 4) + 1
    time_s = run_means(distinct, np.concatenate([[0], gaps, [len(distinct)]]))
    # A row goes on at every time after its first copy's, up to its last copy's.
    places, change = nearest(time_s, times), np.zeros(len(time_s) + 1, int)
    np.add.at(change, places[slot == 0] + 1, 1)
    np.add.at(change, places[slot == n_copies[row] - 1] + 1, -1)
    n_stored, n_fine = np.array([(channels[own].max() + 1, len(channels[own])) for own in ddid]).T
    independent = float(n_rows @ n_stored / (n_rows @ (n_fine * n_copies)))
    continued_s = time_s[change.cumsum()[:-1] > 0]
    return Averaging(
        int(n_copies.max()), shortest_s, time_s, continued_s, finest, channels, independent
    )


def _kinds_of_row(ms: MeasurementSet, fields: list[int], ddids: list[int]) -> tuple[Array, Array]:
    """Return the (n, 4) field, window, time and interval that rows have, and how many do."""
    found = []
    for slab in slices(ms.n_rows, SLAB_ROWS):
        names = ("FIELD_ID", "DATA_DESC_ID", "TIME", "INTERVAL")
        rows = np.stack([ms.read(name, ms.rows_in(slab)) for name in names], axis=1)
        rows = rows[np.isin(rows[:, 0], fields) & np.isin(rows[:, 1], ddids)]
        found.append(np.unique(rows, axis=0, return_counts=True))
    kinds, counts = map(np.concatenate, zip(*found, strict=True))
    return kinds, counts


def copy_times(centre_s: Array, interval_s: Array, n_copies: Array, slot: Array) -> Array:
    return centre_s + (slot - (n_copies - 1) / 2) * interval_s / n_copies


def nearest(grid: Array, values: Array) -> Array:
    return np.searchsorted((grid[1:] + grid[:-1]) / 2, values)


def _finest(window: SpectralWindow, windows: dict[int, SpectralWindow]) -> int:
    """Two windows are of one band if they end within half a channel of one another."""

    def ends(own: SpectralWindow) -> Array:
        return np.array(
            [(own.freq_hz - own.width_hz / 2).min(), (own.freq_hz + own.width_hz / 2).max()]
        )

    return max(
        (
            ddid
            for ddid, other in windows.items()
            if other.correlations == window.correlations
            and abs(ends(other) - ends(window)).max() <= other.width_hz.min() / 2
        ),
        key=lambda ddid: len(windows[ddid].freq_hz),
    )


def _channels(
    ms: MeasurementSet, window: SpectralWindow, finest: SpectralWindow, ddid: int
) -> Array:
    beyond = abs(finest.freq_hz[:, None] - window.freq_hz) - window.width_hz / 2
    channels = beyond.argmin(axis=1)
    if len(np.unique(channels)) < len(window.freq_hz):
        raise DataError(
            f"In {ms.path}, DATA_DESC_ID {ddid} has channels that are no averages of the finest "
            "window's. Unset input_ms.is_bda, to solve each window alone."
        )
    return channels


# Shows baseline-dependent averaged data on their finest grid.
#
# Each stored row appears once for each of the shortest integrations that it covers, with the channels
# of the finest window of its band, and with its weight shared among the copies. Copy j of stored row
# r has the number r × n_slots + j.


class UpsampledSet(MeasurementSet):
    def __init__(self, stored: MeasurementSet, averaging: Averaging, inputs: InputMs) -> None:
        self.stored, self.averaging, self.path = stored, averaging, stored.path
        self.n_rows = stored.n_rows * averaging.n_slots
        self.powers = {inputs.weight_column: -1.0, inputs.sigma_column: 0.5}
        """Of the number of copies of a sample, by which the values of these columns are scaled."""

    def rows_in(self, span: slice) -> Array:
        rows = super().rows_in(span)
        stored, slot = np.divmod(rows, self.averaging.n_slots)
        own = np.arange(stored[0], stored[-1] + 1)
        is_selected = np.isin(self.stored.read("DATA_DESC_ID", own), list(self.averaging.finest))
        return rows[slot < (self.n_copies(own) * is_selected)[stored - stored[0]]]

    def n_copies(self, stored: Array) -> Array:
        """A field that is not selected has none."""
        shortest_s = np.append(self.averaging.shortest_s, np.inf)
        field = self.stored.read("FIELD_ID", stored).clip(max=len(shortest_s) - 1)
        return np.rint(self.stored.read("INTERVAL", stored) / shortest_s[field])

    def by_window(self, stored: Array) -> Iterator[tuple[Array, Array]]:
        """Yield the places of some stored rows that share a window, and its `channels`."""
        distinct, copy = np.unique(stored, return_inverse=True)
        ddids = self.stored.read("DATA_DESC_ID", distinct)[copy]
        for ddid in np.unique(ddids):
            yield np.flatnonzero(ddids == ddid), self.averaging.channels[ddid]

    def read(self, column: str, rows: Array, chans: slice | None = None) -> Array:
        stored, copy = np.unique(rows // self.averaging.n_slots, return_inverse=True)
        if chans:
            return self._read_cells(column, stored, chans)[copy]
        values = self.stored.read(column, stored)[copy]
        if column == "DATA_DESC_ID":
            ddids, place = np.unique(values, return_inverse=True)
            return np.array([self.averaging.finest[ddid] for ddid in ddids])[place]
        if column == "INTERVAL":
            return values / self.n_copies(stored)[copy]
        if column == "TIME":
            interval_s, slot = (
                self.stored.read("INTERVAL", stored)[copy],
                rows % self.averaging.n_slots,
            )
            times = copy_times(values, interval_s, self.n_copies(stored)[copy], slot)
            return self.averaging.time_s[nearest(self.averaging.time_s, times)]
        return values

    def _read_cells(self, column: str, stored: Array, chans: slice) -> Array:
        parts, order = [], []
        for places, channels in self.by_window(stored):
            cells, own = self.stored.read(column, stored[places]), channels[chans]
            if cells.ndim == 3 and cells.shape[1] != channels.max() + 1:
                raise DataError(f"{column} has other channels than its window. Repair {self.path}.")
            cells = cells[:, own] if cells.ndim == 3 else cells[:, None].repeat(len(own), axis=1)
            if column in self.powers:
                n = np.outer(self.n_copies(stored[places]), np.bincount(channels)[own])
                cells = cells * (n ** self.powers[column])[..., None].astype(np.float32)
            parts.append(cells)
            order.append(places)
        return np.concatenate(parts)[np.argsort(np.concatenate(order))]

    def average_as_data(self, planes: Array, rows: Array) -> None:
        """Replace (n_row, n_plane, n_chan) values by their means over each stored channel."""
        for places, channels in self.by_window(rows // self.averaging.n_slots):
            means = join_labelled(np.add, planes[places], channels, axis=2) / np.bincount(channels)
            planes[places] = means[..., channels]

    def cell(self, column: str, row: int) -> CellType | None:
        stored = np.array([row // self.averaging.n_slots])
        cell, ((_, channels),) = self.stored.cell(column, stored[0]), self.by_window(stored)
        if cell and len(cell.shape) == 2 and cell.shape[0] == channels.max() + 1:
            return cell._replace(shape=(len(channels), cell.shape[1]))
        return cell

    def columns(self) -> list[str]:
        return self.stored.columns()

    def subtable(self, name: str, column: str) -> list[Any]:
        return self.stored.subtable(name, column)

    def original_rows(self, rows: Array) -> Array:
        stored, copy = np.unique(rows // self.averaging.n_slots, return_inverse=True)
        return self.stored.original_rows(stored)[copy]

    def storage_edges(self, column: str) -> Array:
        return self.stored.storage_edges(column) * self.averaging.n_slots

    def expect(self, column: str, rows: range) -> None:
        n_slots = self.averaging.n_slots
        self.stored.expect(column, range(rows.start // n_slots, -(-rows.stop // n_slots)))

    def buffer_bytes(self, column: str, row: int, writes: bool = False) -> int:
        return self.stored.buffer_bytes(column, row // self.averaging.n_slots, writes)

    def places(self, columns: list[str]) -> list[Path]:
        return self.stored.places(columns)

    def open(self) -> None:
        self.stored.open()

    def close(self) -> None:
        self.stored.close()


# Returns results from the finest grid to the averaged rows that they belong to.


class AveragingWriter:
    """Joins the copies of each sample: visibilities by their mean, and weights by their sum.

    A sample is flagged if any copy is.
    """

    def __init__(self, ms: UpsampledSet, writer: Writer) -> None:
        self.ms, self.writer = ms, writer
        self._pending: dict[str, list[Part]] = defaultdict(list)

    def put(self, column: str, part: Part) -> None:
        pending = self._pending[column]
        pending.append(part._replace(rows=part.rows // self.ms.averaging.n_slots))
        if sum(own.values.nbytes for own in pending) >= BATCH_BYTES:
            self._write(column, unfinished=pending[-1].rows[-1])

    def flush(self) -> None:
        for column in list(self._pending):
            self._write(column, unfinished=-1)

    def _write(self, column: str, unfinished: int) -> None:
        parts = self._pending.pop(column)
        rows = np.concatenate([part.rows for part in parts])
        values = np.concatenate([part.values for part in parts])
        if (waits := rows == unfinished).any():
            self._pending[column] = [parts[0]._replace(rows=rows[waits], values=values[waits])]
        if waits.all():
            return
        rows, values = rows[~waits], values[~waits]
        join = np.logical_or if values.dtype == bool else np.add
        for places, channels in self.ms.by_window(rows):
            stored, n_copies = np.unique(rows[places], return_counts=True)
            joined = join_labelled(
                join, join_labelled(join, values[places], rows[places], 0), channels, 1
            )
            if values.dtype.kind == "c":
                joined /= np.outer(n_copies, np.bincount(channels))[..., None]
            self.writer.put(
                column, Part(stored, joined, np.arange(joined.shape[1]), parts[0].corrs)
            )
            self.writer.flush(column)
