"""Spectral windows side by side, as one band.

A *joined row* is one baseline in one integration, with the selected channels of every window in
order of frequency. Where a window has no such row, its channels are flagged. `JoinedSet` reads
joined rows, and `JoinedWriter` takes results back to the stored rows that they came from.
"""

from collections import defaultdict
from collections.abc import Iterator
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from mpical.arrays import Array, changes, coarsen, run_index, runs
from mpical.errors import DataError
from mpical.ms.base import MeasurementSet, RowSource
from mpical.ms.metadata import join_runs
from mpical.ms.rows import find_rows, read_in_any_order
from mpical.ms.staging import Part
from mpical.ms.writer import WRITE_SLAB_BYTES, Writer

SIMULTANEOUS = 0.45
"""Windows share an integration if their TIMEs are nearer than this share of the step."""
MATCHED_ROWS, KEPT_MATCHES = 1 << 16, 8
"""The stored rows that are matched at once, and how many such tables are kept."""


class WindowData(NamedTuple):
    """Where one window of a joined partition is stored, and where it lies in the joined band."""

    keys: dict[str, int]
    integrations: Array
    times: Array
    """(n,) its own INTEGRATIONs, and the joined integration of each."""
    chans: Array
    corrs: tuple[int, ...]
    """The selected channels and correlations, as they are stored."""
    first_chan: int
    step: int
    """Its first channel in the joined band; and -1 if its frequencies descend, or else 1."""

    def within(self, band: slice) -> tuple[slice, Array]:
        """Return which of `chans` lie in some joined channels, and their (n,) places in those."""
        places = self.first_chan - band.start + np.arange(len(self.chans))[:: self.step]
        inside = np.flatnonzero((places >= 0) & (places < band.stop - band.start))
        return slice(inside[0], inside[-1] + 1) if len(inside) else slice(0, 0), places[inside]

    def during(self, times: slice) -> slice:
        """Return which of its integrations lie in some joined ones."""
        return slice(*self.times.searchsorted([times.start, times.stop]))

    def rows(self, times: slice) -> range:
        """Return the stored rows among which its rows of some joined integrations lie."""
        some = self.integrations[self.during(times)]
        return range(some["first_row"].min(), some["last_row"].max() + 1) if len(some) else range(0)


def join_integrations(ms: MeasurementSet, windows: list[WindowData]) -> tuple[Array, list[Array]]:
    """Return the (n_time,) INTEGRATIONs of joined rows, and the `times` of each window.

    Joined rows are numbered in order of time, from the first stored row of any of the windows.
    """
    every = np.concatenate([window.integrations for window in windows])
    every = every[np.argsort(every["TIME"], kind="stable")]
    stamps_s = [window.integrations["TIME"] for window in windows]
    steps_s = [np.median(np.diff(time_s)) for time_s in stamps_s if len(time_s) > 1]
    reach_s = SIMULTANEOUS * min(steps_s, default=np.nan_to_num(every["INTERVAL"]).max())
    is_new = np.diff(every["TIME"], prepend=-np.inf) > max(0, reach_s)
    joined = join_runs(every, np.flatnonzero(is_new))
    times = [joined["TIME"].searchsorted(time_s, "right") - 1 for time_s in stamps_s]
    windows = [window._replace(times=index) for window, index in zip(windows, times, strict=True)]
    with ms:
        for span in runs(coarsen(np.arange(len(joined) + 1), joined["n_rows"], MATCHED_ROWS)):
            joined["n_rows"][span] = np.bincount(match_rows(ms, windows, span)[1] - span.start)
    stops = every["first_row"].min() + np.cumsum(joined["n_rows"])
    joined["first_row"], joined["last_row"] = stops - joined["n_rows"], stops - 1
    joined["first_s"] = joined["last_s"] = joined["TIME"]
    return joined, times


def match_rows(ms: MeasurementSet, windows: list[WindowData], times: slice) -> tuple[Array, Array]:
    """Return the stored rows of some joined integrations, (n_row, n_window) with -1 for none.

    Also return the (n_row,) integrations. A baseline that is repeated in one has several rows.
    """
    found = []
    for number, window in enumerate(windows):
        if len(integrations := window.integrations[span := window.during(times)]):
            rows, index = find_rows(ms, window.keys, integrations)
            p, q = (ms.read(name, rows).astype(int) for name in ("ANTENNA1", "ANTENNA2"))
            key = (window.times[span][index] << 32) + (p << 16) + q
            order = np.argsort(key, kind="stable")
            edges = changes(key[order])
            nth = np.arange(len(key)) - edges[run_index(edges)]
            found.append((rows[order], key[order], nth, np.full(len(key), number)))
    rows, key, nth, column = map(np.concatenate, zip(*found, strict=True))
    n_repeats = nth.max() + 1
    keys, joined_row = np.unique(key * n_repeats + nth, return_inverse=True)
    stored = np.full((len(keys), len(windows)), -1)
    stored[joined_row, column] = rows
    return stored, keys // n_repeats >> 32


class JoinedSet(RowSource):
    """The joined rows of one task. They have only the selected channels and correlations."""

    def __init__(
        self, stored: MeasurementSet, windows: list[WindowData], integrations: Array, times: slice
    ) -> None:
        self.stored, self.windows, self.path = stored, windows, stored.path
        self.integrations, self.has_flag_row = integrations, stored.has_flag_row
        sizes = integrations["n_rows"][times] * len(windows)
        edges = times.start + coarsen(np.arange(len(sizes) + 1), sizes, MATCHED_ROWS)
        self._starts = integrations["first_row"][edges[:-1]]
        self._table = lru_cache(KEPT_MATCHES)(partial(_table, stored, windows, runs(edges)))

    def read(self, column: str, rows: Array, chans: slice | None = None) -> Array:
        """A column without channels comes from the first window whose row is not flagged."""
        if column == "TIME":
            return self.integrations["TIME"][self.integrations["last_row"].searchsorted(rows)]
        stored, flag_row = self._look_up(rows)
        if chans is None:
            first = ((stored >= 0).astype(int) + ((stored >= 0) & ~flag_row)).argmax(axis=1)
            return read_in_any_order(self.stored, column, stored[np.arange(len(rows)), first])
        shape = len(rows), chans.stop - chans.start, len(self.windows[0].corrs)
        joined: Array | None = None
        for window, index, own_rows, own_chans, band in self.parts(stored, chans):
            values = self._read_window(column, window, own_rows, own_chans)
            if joined is None:
                joined = np.full(shape, column == "FLAG", values.dtype)
            joined[index, band] = values[:, :: window.step]
        if joined is None:
            cell = self.stored.cell(column, int(self.windows[0].integrations["first_row"][0]))
            return np.full(shape, column == "FLAG", cell.dtype if cell else np.float32)
        return joined

    def _read_window(self, column: str, window: WindowData, rows: Array, chans: Array) -> Array:
        """Return (n_row, n_chan or 1, n_corr) values of stored rows and channels."""
        values = self.stored.read(column, rows, slice(chans[0], chans[-1] + 1))
        n_spanned = np.ptp(chans) + 1
        if values.shape[1:-1] not in ((), (n_spanned,)) or values.shape[-1] <= max(window.corrs):
            raise DataError(f"{column} has other cells than its window. Repair {self.path}.")
        if values.ndim == 3 and len(chans) < n_spanned:
            values = values.take(chans - chans[0], axis=1)
        if window.corrs != tuple(range(values.shape[-1])):
            values = values.take(window.corrs, axis=-1)
        return values if values.ndim == 3 else values[:, None]

    def parts(
        self, stored: Array, chans: slice
    ) -> Iterator[tuple[WindowData, Array, Array, Array, slice]]:
        """Yield each window that has any of (n_row, n_window) stored rows, in some joined channels.

        With it come the indices of those rows, their numbers in ascending order, its stored
        channels, and the part of the joined channels that they fill.
        """
        for window, rows in zip(self.windows, stored.T, strict=True):
            selected, places = window.within(chans)
            index = np.argsort(rows)[np.count_nonzero(rows < 0) :]
            if len(places) and len(index):
                band = slice(places.min(), places.max() + 1)
                yield window, index, rows[index], window.chans[selected], band

    def stored_rows(self, rows: Array) -> Array:
        """Return (n_row, n_window), with -1 where a window has no such row."""
        return self._look_up(rows)[0]

    def flagged_rows(self, rows: Array, chans: slice) -> Array:
        """Return FLAG_ROW for each joined channel, as (n_row, n_chan)."""
        return self._look_up(rows)[1].repeat(self._n_chan(chans), axis=1)

    def n_absent(self, rows: Array, chans: slice) -> int:
        """Return how many visibilities of some joined rows are in no stored row."""
        return int((self.stored_rows(rows) < 0).sum(axis=0) @ self._n_chan(chans))

    def expect(self, column: str, rows: range) -> None:
        first, last = self.integrations["last_row"].searchsorted([rows[0], rows[-1]])
        for window in self.windows:
            if stored_rows := window.rows(slice(first, last + 1))[: len(rows) * len(self.windows)]:
                self.stored.expect(column, stored_rows)

    def _n_chan(self, chans: slice) -> list[int]:
        return [len(window.within(chans)[1]) for window in self.windows]

    def _look_up(self, rows: Array) -> tuple[Array, Array]:
        """Return the stored rows of (n_row,) ascending joined ones, and their FLAG_ROW."""
        numbers, found = self._starts.searchsorted(rows, "right") - 1, []
        for span in runs(changes(numbers)):
            number = int(numbers[span.start])
            found.append([part[rows[span] - self._starts[number]] for part in self._table(number)])
        stored, flag_row = map(np.concatenate, zip(*found, strict=True))
        return stored, flag_row


def _table(
    ms: MeasurementSet, windows: list[WindowData], spans: list[slice], number: int
) -> tuple[Array, Array]:
    stored = match_rows(ms, windows, spans[number])[0]
    flag_row = np.zeros(stored.shape, bool)
    flag_row[stored >= 0] = read_in_any_order(ms, "FLAG_ROW", stored[stored >= 0])
    return stored, flag_row


class JoinedWriter:
    """Gathers each window's results apart, since what a writer is given must share channels."""

    def __init__(self, ms: JoinedSet, writer: Writer) -> None:
        self.ms, self.writer = ms, writer
        self._pending: dict[str, dict[int, list[Part]]] = defaultdict(partial(defaultdict, list))

    def put(self, column: str, part: Part) -> None:
        assert part.chans is not None
        pending, chans = self._pending[column], slice(part.chans[0], part.chans[-1] + 1)
        for window, index, rows, kept, band in self.ms.parts(self.ms.stored_rows(part.rows), chans):
            values = part.values[index, band][:, :: window.step]
            pending[window.first_chan].append(Part(rows, values, kept, np.array(window.corrs)))
        if sum(p.values.nbytes for parts in pending.values() for p in parts) >= WRITE_SLAB_BYTES:
            self._write(column)

    def flush(self) -> None:
        for column in list(self._pending):
            self._write(column)

    def _write(self, column: str) -> None:
        for parts in self._pending.pop(column).values():
            whole = Part.joined(parts)
            self.writer.put(column, whole.take(whole.rows.argsort()))
            self.writer.flush(column)
