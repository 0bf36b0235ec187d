"""Decides which gains cannot be trusted. Every test is free of scale."""

import numpy as np

from mpical import jones
from mpical.arrays import Array, ratio
from mpical.gains.reasons import Reason
from mpical.solve.fit import Curvature, Fit, Point

SINGULAR = 1e-6
RUNAWAY = 1e3
"""Ratios of amplitude to the other antennas': at any time, and while still not converged."""


def has_data(fit: Fit, curvature: Curvature) -> Array:
    """Return whether both hands of each antenna and direction are measured, in each cell."""
    measured = np.ones(fit.shape, bool)
    for entry in jones.diagonal(fit.term.entries):
        measured &= curvature.by_entry.get((entry, entry), np.zeros(1)).real > 0
    return measured


def judge(fit: Fit, point: Point, measured: Array, is_open: Array, converged: Array) -> Array:
    """Return the reason to flag each cell, if there is one.

    is_open : for each interval, whether the data leave some parameter undetermined
    """
    cells, gain = fit.cells, point.gain
    reasons = np.zeros(fit.shape, np.int8)
    if not (fit.term.unitary or fit.term.is_linearised):
        largest = np.sqrt(sum(map(jones.power, gain.values())))
        smallest = ratio(abs(jones.determinant(gain)), largest ** (len(jones.diagonal(gain)) - 1))
        typical = _median(largest, measured)
        limit = np.where(cells.spread(converged), 1 / SINGULAR, RUNAWAY)
        reasons[~((smallest * limit > typical) & (largest < typical * limit))] = Reason.DIVERGED
    if fit.term.stores_parameters:
        reasons[np.broadcast_to(cells.spread(is_open), fit.shape)] = Reason.TOO_FEW_DATA
    reasons[~measured] = Reason.NO_DATA
    return reasons


def too_few_baselines(fit: Fit, least: int) -> Array:
    """Return (n_ant, 1, n_interval). Baselines to an antenna that has too few do not count."""
    linked = np.zeros((fit.n_ant, fit.n_ant, len(fit.cells.edges) - 1), bool)
    linked[*fit.antennas.T] = fit.cells.total(fit.counts()) > 0
    linked |= linked.swapaxes(0, 1)
    enough = np.ones(linked.shape[1:], bool)
    while True:
        before, enough = enough, enough & ((linked & enough).sum(axis=1) >= least)
        if np.array_equal(before, enough):
            return ~enough[:, None]


def _median(values: Array, counts: Array) -> Array:
    """Return the median over the first axis of the values that count."""
    ordered = np.sort(np.where(counts, values, np.inf), axis=0)
    return np.take_along_axis(ordered, counts.sum(axis=0, keepdims=True) // 2, axis=0)
