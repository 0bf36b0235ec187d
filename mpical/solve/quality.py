"""How well a term is measured: χ², variances and signal-to-noise ratios.

The noise comes from each antenna's own residuals, so weights need only be right in proportion.
A variance is that of one antenna's block, with the other terms and directions taken as exact.
"""

from typing import NamedTuple

import numpy as np

from mpical import jones
from mpical.arrays import Array, ratio
from mpical.gains.format import Reason
from mpical.jones import diagonal, power
from mpical.solve.minimise import invert_blocks
from mpical.solve.objective import Evaluation, Hessian, Objective

RESOLUTION = 1e-8
"""Float32 sums cannot resolve a χ² below this share of the signal."""


class Quality(NamedTuple):
    """The last axis of each array is the interval."""

    chi2: Array
    n_data: Array
    """(n_ant, n_interval) on each antenna's baselines."""
    information: Array
    """1 / variance, for each parameter; 0 where it is not measured."""
    is_open: Array
    snr_squared: Array
    """Of the weaker hand's gain."""


def assess(fit: Objective, point: Evaluation, curvature: Hessian) -> Quality:
    term, params = fit.term, point.params
    chi2, n_data = (fit.cells.total(part) for part in fit.misfit(point))
    is_shared = params.shape[1] < fit.n_ant
    hessian, tolerance = curvature.hessian, 1e-13
    if is_shared:
        hessian, tolerance = _shared_hessian(fit, point, curvature), 1e-6
    inverse, unmeasured = invert_blocks(hessian, tolerance * _diagonal(curvature.hessian))
    is_open = np.any(unmeasured[[bool(slope) for slope in point.derivative]], axis=0)

    def pooled(values: Array) -> Array:
        return values.sum(axis=0, keepdims=True) if is_shared else values

    # A gain of unit modulus leaves any error of flux scale in χ², where it would pass for noise.
    flux_ratio = curvature.flux_ratio if term.equations is None else np.ones(1)
    scatter = pooled(chi2) - ((1 - flux_ratio) ** 2 * curvature.signal / 2).sum(axis=1)
    scatter = np.maximum(scatter, RESOLUTION * (flux_ratio**2 * curvature.signal).sum(axis=1))
    # A modulus, or the difference of two cross-hands, keeps half of the numbers in the data.
    freedom = (
        pooled(n_data) / (2 if term.equations and not term.is_linearised else 1)
        - len(params) * fit.n_dir
    )
    noise = np.where(freedom >= 1, ratio(scatter, freedom), 1)[:, None]

    scale = ratio(flux_ratio**2, noise)
    hands = [(e, curvature.by_entry.get((e, e), np.zeros(1)).real) for e in diagonal(point.gain)]
    signals = [fit.gather(params, 2 * weight * power(point.gain[e])) for e, weight in hands]
    weaker = np.min(signals, axis=0) if term.is_diagonal else curvature.signal / 2
    return Quality(chi2, n_data, ratio(scale, _diagonal(inverse)), is_open, scale * weaker)


def _diagonal(blocks: Array) -> Array:
    return np.einsum("aa...->a...", blocks)


def _shared_hessian(fit: Objective, point: Evaluation, curvature: Hessian) -> Array:
    """Both ends of a baseline move with a shared parameter, which the blocks do not know."""
    nudges = 1e-4 * np.sqrt(ratio(curvature.signal, _diagonal(curvature.hessian)))
    hessian = np.zeros_like(curvature.hessian)
    for at, direction in np.ndindex(len(nudges), fit.n_dir):
        step = np.zeros_like(point.params)
        step[at, :, direction] = nudges[at, :, direction]
        change = fit.at(point.params + step).gradient - fit.at(point.params - step).gradient
        hessian[at, :, :, direction] = ratio(change[:, :, direction], 2 * step[at, :, direction])
    return hessian


# Decides which gains cannot be trusted. Every test is free of scale.


SINGULAR = 1e-6
RUNAWAY = 1e3
"""Ratios of amplitude to the other antennas': at any time, and while still not converged."""


def has_data(fit: Objective, curvature: Hessian) -> Array:
    """Return whether both hands of each antenna and direction are measured, in each cell."""
    measured = np.ones(fit.shape, bool)
    for entry in jones.diagonal(fit.term.entries):
        measured &= curvature.by_entry.get((entry, entry), np.zeros(1)).real > 0
    return measured


def judge(
    fit: Objective, point: Evaluation, measured: Array, is_open: Array, converged: Array
) -> Array:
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


def too_few_baselines(fit: Objective, least: int) -> Array:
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
