"""How well a term is measured, and which gains cannot be trusted. Every test is free of scale.

The noise σ² comes from each antenna's residuals, so weights need only be right in proportion. The
covariance of an antenna's parameters is then σ² (2 Re JᴴWJ)⁻¹, with all else taken as exact.
"""

from typing import NamedTuple

import numpy as np

from mpical import jones
from mpical.arrays import Array, any_along, ratio
from mpical.gains.format import Reason
from mpical.solve.minimise import invert_blocks
from mpical.solve.objective import Evaluation, Hessian, Objective
from mpical.solve.smooth import SmoothingKernel
from mpical.solve.solution import n_signal_rows

RESOLUTION = 1e-8
"""Float32 sums cannot resolve a χ² below this share of the signal."""
SINGULAR, RUNAWAY = 1e-6, 1e3
"""Limits on an amplitude over the other antennas': at any time, and while still not converged."""
ONLY_NOISE = 30
"""A gain that has fallen to nothing has no signal, if its squared S/N is under this."""


class Quality(NamedTuple):
    chi2: Array
    n_data: Array
    """(n_ant, n_interval), on each antenna's baselines."""
    inverse_variance: Array
    """(n_param, n_set, n_dir, n_interval); 0 where a parameter is not measured."""
    is_singular: Array
    """(n_hand, n_set, n_dir, n_interval): whether the data leave some parameter undetermined."""
    snr_squared: Array
    """(n_row, n_set, n_dir, n_interval), of each row of the gain, or of the whole."""
    own_snr_squared: Array
    """Likewise, but a tied antenna has only the signal that is seen on its own baselines."""
    has_data: Array
    """(n_hand, n_ant, n_dir, n_cell)"""


def assess(
    objective: Objective, point: Evaluation, hessian: Hessian, kernel: SmoothingKernel | None
) -> Quality:
    gain_type, params, cells = objective.gain_type, point.params, objective.cells
    chi2, n_data = map(cells.total, objective.chi2_by_antenna(point))
    blocks, least, ties, n_tied = hessian.blocks, 1e-13, objective.ties, objective.n_tied
    set_chi2, set_n_data = (ties.mean(values[:, None])[:, 0] for values in (chi2, n_data))
    if params.shape[1] < objective.n_ant:
        blocks, least = _shared_blocks(objective, point, hessian), 1e-6
        set_chi2, set_n_data = chi2.sum(axis=0, keepdims=True), n_data.sum(axis=0, keepdims=True)
    inverse, unmeasured = invert_blocks(blocks, least * _diagonal(hessian.blocks))
    unmeasured[[not by_param for by_param in point.derivative]] = False
    is_singular = any_along(unmeasured.reshape(gain_type.n_hands, -1, *params.shape[1:]), 1)

    # A gain of unit modulus leaves any error of flux scale in χ², where it would pass for noise.
    flux_ratio = hessian.flux_ratio if gain_type.equations is None else np.ones(1)
    scatter = set_chi2 - ((1 - flux_ratio) ** 2 * hessian.signal / 2).sum(axis=1)
    scatter = np.maximum(scatter, RESOLUTION * (flux_ratio**2 * hessian.signal).sum(axis=1))
    # A modulus, or the difference of two cross-hands, keeps half of the numbers in the data.
    keeps_half = gain_type.equations and not gain_type.is_linearised
    n_fitted = len(params) * (hessian.signal > 0).sum(axis=1) / n_tied[:, 0]
    freedom = set_n_data / (2 if keeps_half else 1) - n_fitted
    noise = np.where(freedom >= 1, ratio(scatter, freedom), 1)[:, None]
    scale = ratio(flux_ratio**2, noise) * n_tied
    inverse_variance = ratio(scale, _diagonal(inverse))
    if ties and gain_type.is_referenced and gain_type.is_diagonal:
        # A block holds the other antennas still. Measured from the mean of all N instead, the phase
        # of n tied ones has (N − n) / N of that variance, where a single one's has (N − 1) / N.
        is_active = (n_data > 0)[:, None] * 1
        n_active = is_active.sum(axis=0)
        n_others = n_active - ties.total(is_active).clip(1)
        inverse_variance *= (n_active - 1).clip(1) / n_others.clip(1)

    weights = {e: hessian.jhj.get((e, e), np.zeros(objective.shape)) for e in point.gain}
    has_data = ties.total(np.array([weights[hand] > 0 for hand in jones.diagonal(point.gain)]))
    if gain_type.n_hands == 1:
        has_data = (np.logical_or if gain_type.is_scalar else np.logical_and).reduce(has_data)[None]
    if n_signal_rows(gain_type) == 1:
        snr_squared = (scale * hessian.signal / (1 if gain_type.is_diagonal else 2))[None]
    else:
        gain, by_row = point.gain, [np.zeros(objective.shape) for _ in range(2)]
        for (e, f), jhj in hessian.jhj.items():
            if e[0] == f[0]:
                by_row[e[0]] += (gain[e].conj() * jhj * gain[f]).real
        signal = np.array([2 * objective.gather(params, power) for power in by_row])
        if gain_type.unitary and gain_type.equations is None:
            scale = (
                scale * ratio(ratio(abs(hessian.data_model_product), signal / 2), flux_ratio) ** 2
            )
        snr_squared = scale * signal
    if gain_type.unitary and gain_type.equations is None and objective.n_dir > 1 and not ties:
        snr_squared = np.minimum(snr_squared, _whole_snr_squared(objective, hessian, chi2, n_data))
    if kernel:  # Smoothing pools the intervals, and bridges the gaps that it can reach across.
        inverse_variance, snr_squared = kernel.pool(inverse_variance), kernel.pool(snr_squared)
        has_data = cells.spread(kernel.moment(cells.total(has_data * 1.0)) > 0)
        is_singular = np.zeros_like(is_singular)
    by_antenna = snr_squared * _own_shares(objective, point, kernel) if ties else snr_squared
    return Quality(chi2, n_data, inverse_variance, is_singular, snr_squared, by_antenna, has_data)


def flag_gains(
    objective: Objective, point: Evaluation, quality: Quality, converged: Array, min_snr: float
) -> Array:
    """Return the (n_hand, n_ant, n_dir, n_cell) Reason to flag each gain, for its own sake."""
    spread, gain, gain_type = objective.cells.spread, point.gain, objective.gain_type
    reasons = np.zeros((gain_type.n_hands, *objective.shape), np.int8)
    if not (gain_type.unitary or gain_type.is_linearised):
        if gain_type.n_hands > 1:
            largest = smallest = abs(np.array([gain[hand] for hand in jones.DIAGONAL]))
        else:  # About the larger and the smaller singular value.
            largest = np.sqrt(sum(map(jones.power, gain.values())))[None]
            smallest = ratio(
                abs(jones.determinant(gain)), largest ** (len(jones.diagonal(gain)) - 1)
            )
        typical = median_antenna(largest, quality.has_data)
        limit = np.where(spread(converged), 1 / SINGULAR, RUNAWAY)
        reasons[~((smallest * limit > typical) & (largest < typical * limit))] = Reason.DIVERGED
        is_noise = spread(quality.snr_squared < ONLY_NOISE)
        is_noise = is_noise if len(is_noise) == len(reasons) else any_along(is_noise, 0)
        reasons[is_noise & (smallest * limit <= typical) & (largest < 2 * typical)] = (
            Reason.NO_SIGNAL
        )
    if gain_type.stores_parameters:
        reasons[np.broadcast_to(spread(quality.is_singular), reasons.shape)] = Reason.TOO_FEW_DATA
    reasons[~quality.has_data] = Reason.NO_DATA
    if min_snr:
        is_weak = spread(quality.snr_squared < min_snr**2)
        is_weak = is_weak if len(is_weak) == len(reasons) else any_along(is_weak, 0)
        reasons[(reasons == Reason.NONE) & is_weak] = Reason.LOW_SNR
    return reasons


def median_antenna(values: Array, counts: Array) -> Array:
    """Return the (n_hand, 1, ...) median of those (n_hand, n_ant, ...) values that count."""
    ordered = np.sort(np.where(counts, values, np.inf), axis=1)
    return np.take_along_axis(ordered, counts.sum(axis=1, keepdims=True) // 2, axis=1)


def _diagonal(blocks: Array) -> Array:
    """From (n, n, ...), return (n, ...)."""
    return np.einsum("aa...->a...", blocks)


def _whole_snr_squared(objective: Objective, hessian: Hessian, chi2: Array, n_data: Array) -> Array:
    """Return (n_ant, 1, n_interval): the squared S/N of the fit in all directions together.

    Phases cannot fall to nothing, so on a dead antenna each direction fits the others instead.
    With c = Σ w Re(conj(fit) data), only c² / Σ w |fit|² of the data's power follows the fit.
    """
    data_power = objective.cells.total(objective.data_power())
    excess = (hessian.signal / 2 - hessian.data_model_product.real.sum(axis=0)).sum(axis=1)
    c = data_power + excess - chi2  # The excess is Σ w |fit|² − c.
    followed = ratio(c**2, c + excess).clip(0)
    left = np.maximum(data_power - followed, RESOLUTION * data_power)
    return ratio(2 * followed * n_data, left)[:, None]


def _own_shares(objective: Objective, point: Evaluation, kernel: SmoothingKernel | None) -> Array:
    """Return (n_row, n_ant, n_dir, n_interval): each antenna's share of the signal of its tie.

    A dead antenna has its tie's gain, but its data do not follow the model. So the signal is taken
    as (Σ w Re(conj(fit) data))² / Σ w |fit|².
    """
    gain, n_rows = point.gain, n_signal_rows(objective.gain_type)
    numerator, denominator = objective.stefcal_terms(gain, point.totals, each_alone=True)
    sums = np.zeros((2, n_rows, *objective.shape))
    for e, value in gain.items():
        sums[0, e[0] % n_rows] += (value.conj() * numerator[e]).real
        sums[1, e[0] % n_rows] += jones.power(value) * denominator[e]
    sums = objective.cells.total(sums)
    sums = kernel.moment(sums) if kernel else sums
    by_antenna, whole = (
        ratio(seen**2, power) for seen, power in (sums, objective.ties.total(sums))
    )
    return np.where(objective.n_tied > 1, ratio(by_antenna, whole), 1)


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
