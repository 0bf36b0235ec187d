"""Cuts integrations and channels into chunks and solution intervals, by QuartiCal's rules.

Each cut takes the (n,) steps of a `Clock` in seconds or widths in hertz, and gives edges
from 0 to n. Steps that fall short of a length by no more than the slack count as filling it.
"""

from typing import NamedTuple

import numpy as np

from mpical.arrays import Array, changes, fill_runs, runs
from mpical.config.values import Length
from mpical.grid import Axis

LENGTH_ROUNDING = 1e-9
"""Ten integrations of 0.1 s make a second, although their floating-point sum is less."""
TOUCHING = 1e-3
"""Integrations touch if their TIMEs are as far apart as their INTERVALs say, within this share."""
GAP_STEPS, GAP_SHARE = 8, 0.1
"""A long gap has room for more integrations than this, and for this share of the data beside it."""


class Clock(NamedTuple):
    """How integrations lie in time: what each counts for, and where the long gaps are."""

    steps_s: Array
    """(n_time,) from each integration to the next. Where they touch, that is its INTERVAL."""
    slack_s: float
    """How far jitter in TIME may leave a sum of steps short."""
    gaps: Array
    """The integrations that follow a long gap, or begin another observation."""

    @property
    def key(self) -> tuple[bytes, bytes]:
        """Equal for clocks that differ only by the rounding of TIME."""
        lengths_s = np.append(self.steps_s, self.slack_s or 1)
        return np.rint(np.log(lengths_s) * 10 / TOUCHING).astype(int).tobytes(), self.gaps.tobytes()


def read_clock(integrations: Array) -> Clock:
    """Takes (n_time,) INTEGRATIONs in order of time."""
    time_s, ids = integrations["TIME"], integrations["OBSERVATION_ID"]
    lengths_s = np.fmax(integrations["INTERVAL"], 0)
    apart_s, is_cut = time_s[1:] - time_s[:-1], ids[1:] != ids[:-1]
    touches = abs((lengths_s[1:] + lengths_s[:-1]) / 2 - apart_s) <= TOUCHING * apart_s
    if touches.all() and lengths_s.all():
        return Clock(lengths_s, 0.0, is_cut.nonzero()[0] + 1)
    step_s = float(np.sort(apart_s)[(len(apart_s) - 1) // 2]) if len(apart_s) else 1.0
    if len(apart_s) == 1:  # One step may as well be a gap.
        step_s = min(step_s, lengths_s.max() or step_s)
    steps_s = np.append(np.where(touches & (lengths_s[:-1] > 0), lengths_s[:-1], apart_s), step_s)
    misses = abs(apart_s[~touches] / step_s - 1)
    jitter = misses[misses < 0.5].max(initial=0)
    slack_s = step_s * min(TOUCHING + 2 * round(jitter, 4), 0.45)

    breaks = np.flatnonzero(~touches & (apart_s > (GAP_STEPS + 1.5) * step_s))
    spans = runs(np.concatenate([[0], breaks + 1, [len(time_s)]]))
    runs_s = np.array([time_s[span.stop - 1] - time_s[span.start] for span in spans])
    is_cut[breaks] |= apart_s[breaks] > GAP_SHARE * np.maximum(runs_s[1:], runs_s[:-1])
    return Clock(steps_s, slack_s, is_cut.nonzero()[0] + 1)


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
