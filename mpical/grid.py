"""Cuts an axis into chunks and solution intervals, by QuartiCal's rules.

An axis of n samples is cut at `edges`, which ascend from 0 to n.
"""

from functools import reduce

import numpy as np

from mpical.arrays import Array, runs
from mpical.config.values import Length

SLACK = 1e-9
"""Ten integrations of 0.1 s make a second, although their floating-point sum is less."""


def time_chunks(durations_s: Array, length: Length) -> Array:
    if not (length.has_units and length.amount):
        return _count(len(durations_s), length)
    elapsed = np.cumsum(durations_s) - durations_s[0]
    return changes(np.floor(elapsed / length.amount + SLACK))


def freq_chunks(widths_hz: Array, length: Length) -> Array:
    """A chunk in hertz closes once it is wider than the length."""
    if not (length.has_units and length.amount):
        return _count(len(widths_hz), length)
    return _fill(widths_hz, length.amount * (1 + SLACK))


def intervals(widths: Array, length: Length, restarts: Array) -> Array:
    """An interval with units closes once it is as long as the length. All close at `restarts`."""
    parts = [
        span.start + _fill(widths[span], length.amount * (1 - SLACK))
        if length.has_units and length.amount
        else span.start + _count(span.stop - span.start, length)
        for span in runs(restarts)
    ]
    return np.unique(np.concatenate(parts))


def changes(labels: Array) -> Array:
    """Return the edges between runs of equal labels."""
    return np.concatenate([[0], np.flatnonzero(labels[1:] != labels[:-1]) + 1, [len(labels)]])


def shared_edges(all_edges: list[Array]) -> Array:
    return reduce(np.intersect1d, all_edges)


def coarsen(edges: Array, sizes: Array, target: float) -> Array:
    """Drop edges until each run but the last holds `target` of the samples' sizes."""
    return edges[_fill(np.add.reduceat(sizes, edges[:-1]), target)]


def _count(n: int, length: Length) -> Array:
    return np.append(np.arange(0, n, int(min(length.amount, n)) or n), n)


def _fill(widths: Array, amount: float) -> Array:
    """Close each run as soon as its widths add up to `amount`."""
    before = np.append(0, np.cumsum(widths))
    closes = np.searchsorted(before, before + amount)
    edges = [0]
    while edges[-1] < len(widths):
        edges.append(min(max(closes[edges[-1]], edges[-1] + 1), len(widths)))
    return np.array(edges)
