"""Interpolates stored solutions in time and frequency, reading only the rows that it needs.

Flagged solutions are never used. Beyond the last solution on either axis, that one is used.
"""

from collections.abc import Callable

import numpy as np

from mpical.arrays import Array, ratio
from mpical.gains.read import StoredWindow

SPLINE_MARGIN = 24
"""A point's pull on a cubic spline falls by 3.7 for each point between, so by 1e-13 over these."""
FLAG_SEARCH_ROWS = 64


def interpolate(
    windows: list[StoredWindow],
    to_quantities: Callable[[StoredWindow, Array], Array],
    time_s: Array,
    freq_hz: Array,
    is_cubic: bool,
) -> tuple[Array, Array]:
    """Return (n_time, n_freq, n_ant, n_dir, n) quantities, and (n_ant, n_dir) which exist.

    to_quantities   : takes a window's `values` to (n_row, n_freq, n_ant, n_dir, n) real numbers
    time_s, freq_hz : (n_time,) ascending MJD seconds, and (n_freq,)
    """
    in_time, has_data = [], []
    for window in windows:
        rows = _rows_needed(window, time_s, SPLINE_MARGIN if is_cubic else 0)
        values = window.values(rows)
        is_good = ~window.flags(rows) & np.isfinite(values).all(axis=-1)
        quantities = to_quantities(window, np.where(is_good[..., None], values, 0))
        quantities, exists = _along(window.time_s[rows], quantities, is_good, time_s, is_cubic)
        in_time.append(quantities)
        has_data.append(exists)
    known_hz, order = np.unique(np.concatenate([w.freq_hz for w in windows]), return_index=True)
    values = np.concatenate(in_time, axis=1)[:, order].swapaxes(0, 1)
    is_good = np.concatenate(has_data)[order]
    result, exists = _along(known_hz, values, is_good[:, None], freq_hz, is_cubic)
    return result.swapaxes(0, 1), exists[0]


def _along(
    x: Array, values: Array, is_good: Array, new_x: Array, is_cubic: bool
) -> tuple[Array, Array]:
    """Interpolate (n_x, ..., n) values to (n_new, ..., n), after filling gaps linearly.

    `is_good` is (n_x, ...). Also returns which series have any good value, (...).
    """
    position = np.arange(len(x)).reshape(-1, *[1] * (is_good.ndim - 1))
    if not is_good.all():
        before = np.maximum.accumulate(np.where(is_good, position, -1))
        after = np.minimum.accumulate(np.where(is_good, position, len(x))[::-1])[::-1]
        before = np.where(before < 0, after, before)
        after = np.where(after == len(x), before, after)
        before, after = before.clip(0, len(x) - 1), after.clip(0, len(x) - 1)
        share = ratio(x[position] - x[before], x[after] - x[before])[..., None]
        low, high = (np.take_along_axis(values, i[..., None], axis=0) for i in (before, after))
        values = low + share * (high - low)
    new_x, exists = new_x.clip(x[0], x[-1]), np.array(is_good.any(axis=0))
    if is_cubic and len(x) > 2:
        from scipy.interpolate import CubicSpline

        return CubicSpline(x - x[0], values)(new_x - x[0]), exists
    after = np.searchsorted(x, new_x)
    before = (after - 1).clip(0)
    share = ratio(new_x - x[before], x[after] - x[before]).reshape(-1, *[1] * (values.ndim - 1))
    return values[before] * (1 - share) + values[after] * share, exists


def _rows_needed(window: StoredWindow, time_s: Array, margin: int) -> Array:
    """Return the rows around (n_time,) times, and the nearest good one of each series beyond."""
    n_rows = len(window.time_s)
    first = max(0, int(np.searchsorted(window.time_s, time_s[0], "right")) - 1 - margin)
    last = min(n_rows - 1, int(np.searchsorted(window.time_s, time_s[-1])) + margin)
    needed = list(range(first, last + 1))
    for outwards in (np.arange(first, -1, -1), np.arange(last, n_rows)):
        is_wanted, n_seen = window.is_ever_solved.copy(), 0
        while n_seen < len(outwards) and is_wanted.any():
            rows = np.sort(outwards[n_seen : n_seen + min(n_seen + 1, FLAG_SEARCH_ROWS)])
            is_good = dict(zip(rows, ~window.flags(rows), strict=True))
            for row in outwards[n_seen : n_seen + len(rows)]:
                if (is_wanted & is_good[row]).any():
                    needed.append(row)
                    is_wanted &= ~is_good[row]
            n_seen += len(rows)
    return np.unique(needed)
