"""How well a term is measured, and which gains cannot be trusted. Every test is free of scale.

The noise σ² comes from each antenna's residuals, so weights need only be right in proportion. The
covariance of an antenna's parameters is then σ² (2 Re JᴴWJ)⁻¹, with all else taken as exact.
"""

from typing import NamedTuple

import numpy as np

from mpical import jones
from mpical.arrays import Array, ratio
from mpical.gains.format import Reason
from mpical.solve.minimise import invert_blocks
from mpical.solve.objective import Evaluation, Hessian, Objective
from mpical.solve.smooth import SmoothingKernel

RESOLUTION = 1e-8
"""Float32 sums cannot resolve a χ² below this share of the signal."""
SINGULAR, RUNAWAY = 1e-6, 1e3
"""Limits on an amplitude over the other antennas': at any time, and while still not converged."""


class Quality(NamedTuple):
    chi2: Array
    n_data: Array
    """(n_ant, n_interval), on each antenna's baselines."""
    inverse_variance: Array
    """(n_param, n_set, n_dir, n_interval); 0 where a parameter is not measured."""
    is_singular: Array
    """(n_set, n_dir, n_interval): whether the data leave some parameter undetermined."""
    snr_squared: Array
    """(n_set, n_dir, n_interval), of the weaker hand's gain."""
    has_data: Array
    """(n_ant, n_dir, n_cell): whether both hands are measured."""


def assess(
    objective: Objective, point: Evaluation, hessian: Hessian, kernel: SmoothingKernel | None
) -> Quality:
    gain_type, params, cells = objective.gain_type, point.params, objective.cells
    chi2, n_data = map(cells.total, objective.chi2_by_antenna(point))
    blocks, least, set_chi2, set_n_data = hessian.blocks, 1e-13, chi2, n_data
    if params.shape[1] < objective.n_ant:
        blocks, least = _shared_blocks(objective, point, hessian), 1e-6
        set_chi2, set_n_data = chi2.sum(axis=0, keepdims=True), n_data.sum(axis=0, keepdims=True)
    inverse, unmeasured = invert_blocks(blocks, least * _diagonal(hessian.blocks))
    is_singular = np.any(unmeasured[list(map(bool, point.derivative))], axis=0)

    # A gain of unit modulus leaves any error of flux scale in χ², where it would pass for noise.
    flux_ratio = hessian.flux_ratio if gain_type.equations is None else np.ones(1)
    scatter = set_chi2 - ((1 - flux_ratio) ** 2 * hessian.signal / 2).sum(axis=1)
    scatter = np.maximum(scatter, RESOLUTION * (flux_ratio**2 * hessian.signal).sum(axis=1))
    # A modulus, or the difference of two cross-hands, keeps half of the numbers in the data.
    keeps_half = gain_type.equations and not gain_type.is_linearised
    freedom = set_n_data / (2 if keeps_half else 1) - len(params) * objective.n_dir
    noise = np.where(freedom >= 1, ratio(scatter, freedom), 1)[:, None]
    scale = ratio(flux_ratio**2, noise)

    has_data, signals = np.ones(objective.shape, bool), []
    for hand in jones.diagonal(point.gain):
        weight = hessian.jhj.get((hand, hand), np.zeros(1)).real
        has_data &= weight > 0
        signals.append(objective.gather(params, 2 * weight * jones.power(point.gain[hand])))
    weaker = np.min(signals, axis=0) if gain_type.is_diagonal else hessian.signal / 2
    inverse_variance, snr_squared = ratio(scale, _diagonal(inverse)), scale * weaker
    if kernel:  # Smoothing pools the intervals, and bridges the gaps that it can reach across.
        inverse_variance, snr_squared = kernel.pool(inverse_variance), kernel.pool(snr_squared)
        has_data = cells.spread(kernel.moment(cells.total(has_data * 1.0)) > 0)
        is_singular = np.zeros_like(is_singular)
    return Quality(chi2, n_data, inverse_variance, is_singular, snr_squared, has_data)


def flag_gains(
    objective: Objective,
    point: Evaluation,
    quality: Quality,
    converged: Array,
    min_baselines: int,
    min_snr: float,
) -> Array:
    """Return the (n_ant, n_dir, n_cell) Reason to flag each gain, given (n_interval,) converged."""
    spread, gain, gain_type = objective.cells.spread, point.gain, objective.gain_type
    reasons = np.zeros(objective.shape, np.int8)
    if not (gain_type.unitary or gain_type.is_linearised):
        # About the larger and the smaller singular value.
        largest = np.sqrt(sum(map(jones.power, gain.values())))
        smallest = ratio(abs(jones.determinant(gain)), largest ** (len(jones.diagonal(gain)) - 1))
        typical = _median(largest, quality.has_data)
        limit = np.where(spread(converged), 1 / SINGULAR, RUNAWAY)
        reasons[~((smallest * limit > typical) & (largest < typical * limit))] = Reason.DIVERGED
    if gain_type.stores_parameters:
        reasons[np.broadcast_to(spread(quality.is_singular), reasons.shape)] = Reason.TOO_FEW_DATA
    reasons[~quality.has_data] = Reason.NO_DATA
    if min_baselines:
        has_few = spread(_few_baselines(objective, min_baselines))
        reasons[(reasons == Reason.NONE) & has_few] = Reason.FEW_BASELINES
    if min_snr:
        is_weak = spread(quality.snr_squared < min_snr**2)
        reasons[(reasons == Reason.NONE) & is_weak] = Reason.LOW_SNR
    return reasons


def _few_baselines(objective: Objective, least: int) -> Array:
    """Return (n_ant, 1, n_interval). Baselines to an antenna that has too few do not count."""
    has_data = objective.cells.total(objective.counts()) > 0
    linked = np.zeros((objective.n_ant, objective.n_ant, has_data.shape[-1]), bool)
    linked[*objective.antennas.T] = has_data
    linked |= linked.swapaxes(0, 1)
    enough = np.ones(linked.shape[1:], bool)
    while True:
        before, enough = enough, enough & ((linked & enough).sum(axis=1) >= least)
        if np.array_equal(before, enough):
            return ~enough[:, None]


def _median(values: Array, counts: Array) -> Array:
    """Return the (1, ...) median of those (n_ant, ...) values that count."""
    ordered = np.sort(np.where(counts, values, np.inf), axis=0)
    return np.take_along_axis(ordered, counts.sum(axis=0, keepdims=True) // 2, axis=0)


def _diagonal(blocks: Array) -> Array:
    """From (n, n, ...), return (n, ...)."""
    return np.einsum("aa...->a...", blocks)


def _shared_blocks(objective: Objective, point: Evaluation, hessian: Hessian) -> Array:
    """As `Hessian.blocks`, by differences: both ends of a baseline move with a shared parameter."""
    nudges = 1e-4 * np.sqrt(ratio(hessian.signal, _diagonal(hessian.blocks)))
    blocks = np.zeros_like(hessian.blocks)
    for k, direction in np.ndindex(len(nudges), objective.n_dir):
        step = np.zeros_like(point.params)
        step[k, :, direction] = nudges[k, :, direction]
        change = objective.evaluate(point.params + step).gradient
        change = change - objective.evaluate(point.params - step).gradient
        blocks[k, :, :, direction] = ratio(change[:, :, direction], 2 * step[k, :, direction])
    return blocks
