"""Works out how a set was averaged baseline by baseline, and the finest grid that it has."""

from dataclasses import dataclass

import numpy as np

from mpical.arrays import Array, run_means, slices
from mpical.errors import DataError
from mpical.ms.base import MeasurementSet
from mpical.ms.metadata import SLAB_ROWS, Window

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
    ms: MeasurementSet, windows: dict[int, Window], integrations: Array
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


def _finest(window: Window, windows: dict[int, Window]) -> int:
    """Two windows are of one band if they end within half a channel of one another."""

    def ends(own: Window) -> Array:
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


def _channels(ms: MeasurementSet, window: Window, finest: Window, ddid: int) -> Array:
    beyond = abs(finest.freq_hz[:, None] - window.freq_hz) - window.width_hz / 2
    channels = beyond.argmin(axis=1)
    if len(np.unique(channels)) < len(window.freq_hz):
        raise DataError(
            f"In {ms.path}, DATA_DESC_ID {ddid} has channels that are no averages of the finest "
            "window's. Unset input_ms.is_bda, to solve each window alone."
        )
    return channels
