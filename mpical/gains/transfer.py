"""Carries stored solutions to other times and frequencies, reading only the rows that it needs."""

from typing import NamedTuple, Protocol

import numpy as np

from mpical.arrays import Array
from mpical.gains.format import Reason
from mpical.gains.interpolate import Interpolated, Points, along, take
from mpical.gains.read import StoredWindow

SPLINE_MARGIN = 24
"""A point's pull on a cubic spline falls by 3.7 for each point between, so by 1e-13 over these."""
FLAG_SEARCH_ROWS = 64


class Source(Protocol):
    """Stored values as real quantities. See `plan.quantities`."""

    is_relative: Array

    def read(self, window: StoredWindow, rows: Array) -> tuple[Array, Array]: ...

    def step(self, low: Array, high: Array) -> Array: ...


class Reach(NamedTuple):
    """How far each gain lies from a solution along one axis. See `Interpolated`."""

    distance: Array
    is_beyond: Array


class Transferred(NamedTuple):
    """Each array broadcasts to (n_time, n_freq, n_ant, n_dir, n_hand), and the first has more."""

    quantities: Array
    reasons: Array
    in_time: Reach
    in_freq: Reach


def transfer(
    windows: list[StoredWindow],
    source: Source,
    times: Points,
    freqs: Points,
    method: str,
    max_gaps: tuple[float, float],
) -> Transferred:
    """Interpolate in time, and then in frequency. Times ascend; gaps are in seconds and hertz."""
    parts = [_in_time(window, source, times, method, max_gaps[0]) for window in windows]
    centres, order = np.unique(np.concatenate([w.freq_hz for w in windows]), return_index=True)

    def by_freq(arrays: list[Array]) -> Array:
        """Join the windows, with frequency first. What is the same for all stays small."""
        if len(arrays) > 1:
            shapes = [part.values.shape[:-1] for part, _ in parts]
            pairs = zip(arrays, shapes, strict=True)
            arrays = [np.concatenate([np.broadcast_to(a, s + a.shape[5:]) for a, s in pairs], 1)]
        joined = arrays[0].swapaxes(0, 1)
        return joined if len(joined) == 1 or (np.diff(order) == 1).all() else joined[order]

    values, reasons, distance, is_beyond = (
        by_freq([part[field] for part, _ in parts])[: len(order)] for field in range(4)
    )
    shifts = by_freq([shift for _, shift in parts])[: len(order)]
    spans = np.concatenate([window.freq_spans for window in windows])[order]
    known = Points(centres, spans, shifts if shifts.any() else None)
    done = along(known, values, reasons, freqs, source.step, method, max_gaps[1])
    in_time = (a if len(a) == 1 else take(a, done.nearest) for a in (distance, is_beyond))
    return Transferred(
        done.values.swapaxes(0, 1),
        done.reasons.swapaxes(0, 1),
        Reach(*(array.swapaxes(0, 1) for array in in_time)),
        Reach(done.distance.swapaxes(0, 1), done.is_beyond.swapaxes(0, 1)),
    )


def _in_time(
    window: StoredWindow, source: Source, times: Points, method: str, max_gap_s: float
) -> tuple[Interpolated, Array]:
    """Also return the shifts in frequency of the nearest rows, (n_time, n_freq, 1, 1, 1) hertz."""
    margin = SPLINE_MARGIN if method == "2dspline" else int(window.is_dated)
    rows = _rows_needed(window, times.centres, margin)
    quantities, reasons = source.read(window, rows)
    shifts = window.centroid_offsets(rows)[..., None, None, :]
    shifts_s = shifts[..., 0]
    shifts_s = shifts_s[:, :, :1] if (shifts_s == shifts_s[:, :, :1]).all() else shifts_s
    spans, step = window.time_spans[rows], source.step
    known = Points(window.time_s[rows], spans, shifts_s if shifts_s.any() else None)
    done = along(known, quantities, reasons, times, step, method, max_gap_s, source.is_relative)
    return done, shifts[nearest_of(known.centres, times.centres), :, :1, ..., 1]


def nearest_of(centres: Array, wanted: Array) -> Array:
    """Return the index of the centre that is nearest to each of (n,) points."""
    order = np.argsort(centres)
    return order[np.searchsorted((centres[order][1:] + centres[order][:-1]) / 2, wanted)]


def _rows_needed(window: StoredWindow, time_s: Array, margin: int) -> Array:
    """Return the rows around (n_time,) times, and each series' nearest beyond that ends a gap."""
    n_rows = len(window.time_s)
    first = max(0, int(np.searchsorted(window.time_s, time_s[0], "right")) - 1 - margin)
    last = min(n_rows - 1, int(np.searchsorted(window.time_s, time_s[-1])) + margin)
    needed = list(range(first, last + 1))
    for outwards in (np.arange(first, -1, -1), np.arange(last, n_rows)):
        is_wanted, n_seen = window.has_gaps.copy(), 0
        while n_seen < len(outwards) > 1 and is_wanted.any():
            rows = np.sort(outwards[n_seen : n_seen + min(n_seen + 1, FLAG_SEARCH_ROWS)])
            is_known = dict(zip(rows, window.reasons(rows) != Reason.NOT_IN_STORE, strict=True))
            for row in outwards[n_seen : n_seen + len(rows)]:
                if (is_wanted & is_known[row]).any():
                    needed.append(row)
                    is_wanted &= ~is_known[row]
            n_seen += len(rows)
    return np.unique(needed)
