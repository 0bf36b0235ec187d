"""Cuts integrations and channels into chunks and solution intervals, by QuartiCal's rules.

Each function takes the (n,) steps of a `Clock` in seconds or widths in hertz, and cuts at edges
from 0 to n. Steps that fall short of a length by no more than the slack count as filling it.
"""

import numpy as np

from mpical.arrays import Array, changes, fill_runs, runs
from mpical.config.values import Length
from mpical.grid import Axis

LENGTH_ROUNDING = 1e-9
"""Ten integrations of 0.1 s make a second, although their floating-point sum is less."""


def time_chunks(steps_s: Array, length: Length, slack: float = 0.0) -> Array:
    if not (length.has_units and length.amount):
        return _by_count(len(steps_s), length)
    elapsed = np.cumsum(steps_s) - steps_s + slack
    return changes(np.floor(elapsed / length.amount + LENGTH_ROUNDING))


def freq_chunks(widths_hz: Array, length: Length) -> Array:
    """A chunk in hertz closes once it is wider than the length."""
    if not (length.has_units and length.amount):
        return _by_count(len(widths_hz), length)
    return fill_runs(widths_hz, length.amount * (1 + LENGTH_ROUNDING))


def solution_intervals(widths: Array, length: Length, restarts: Array, slack: float = 0.0) -> Axis:
    """An interval with units closes once it is as long as the length. All close at `restarts`."""
    parts = [
        span.start + fill_runs(widths[span], length.amount * (1 - LENGTH_ROUNDING) - slack)
        if length.has_units and length.amount
        else span.start + _by_count(span.stop - span.start, length)
        for span in runs(restarts)
    ]
    return Axis(np.unique(np.concatenate(parts)))


def joined(axis: Axis, n: int, restarts: Array) -> Axis:
    """Return intervals that each hold n of some others. All close at `restarts`."""
    length = Length(n, has_units=False)
    groups = solution_intervals(axis.lengths, length, axis.n_before(restarts))
    return Axis(axis.edges[groups.edges])


def _by_count(n: int, length: Length) -> Array:
    return np.append(np.arange(0, n, int(min(length.amount, n)) or n), n)
