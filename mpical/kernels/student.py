"""The passes of robust reweighting over every visibility. `apply.robust` has the method."""

import numpy as np
from numba import prange

from mpical.arrays import Array
from mpical.kernels.jit import f4, f8, helper, i8, kernel, reads, u1, writes

UNUSED = np.float32(-1)
"""Stands for the power of a correlation that is not fitted."""


@helper(reorder=True)
def _keep_used(power: Array, weight: Array, lost: Array, mask: int, totals: Array) -> None:
    weight_sum, n_used = 0.0, 0.0
    for chan in range(len(power)):
        is_used = (weight[chan] > 0) & (np.uint8(lost[chan] & mask) == np.uint8(0))
        power[chan] = power[chan] if is_used else UNUSED
        weight_sum += weight[chan] * np.float32(is_used)
        n_used += 1.0 * is_used
    totals[0], totals[1] = weight_sum, n_used


@kernel((reads(f4, 3), reads(i8, 1), reads(u1, 2), writes(f4, 3), writes(f8, 3)))
def mark_unused(planes: Array, weights: Array, lost: Array, powers: Array, totals: Array) -> None:
    """Overwrite with UNUSED the (n_row, n_corr, n_chan) powers that have no weight or no gain.

    weights : (n_corr,): which of the (n_row, n_plane, n_chan) planes hold them
    lost    : (n_row, n_chan) masks of the correlations under flagged gains
    totals  : (n_row, n_corr, 2), overwritten with the sum and the number of the weights in use
    """
    for row in prange(len(powers)):
        for corr in range(len(weights)):
            weight = planes[row, weights[corr]]
            _keep_used(powers[row, corr], weight, lost[row], 1 << corr, totals[row, corr])


@helper(reorder=True)
def _find_eta(powers: Array, precision: Array, freedom: float, n: Array, eta: Array) -> None:
    n[:], eta[:] = 0, freedom
    for corr in range(len(powers)):
        for chan in range(len(eta)):
            n[chan] += np.float32(powers[corr, chan] >= 0)
            eta[chan] += precision[corr] * max(powers[corr, chan], np.float32(0))
    for chan in range(len(eta)):
        eta[chan] = (freedom + n[chan]) / eta[chan]


@helper(reorder=True)
def _add_up(power: Array, n: Array, eta: Array, n_wanted: float, sums: Array) -> None:
    weighted, count = 0.0, 0.0
    for chan in range(len(eta)):
        weighted += eta[chan] * max(power[chan], np.float32(0))
        count += 1.0 * (n[chan] == n_wanted)
    sums[0], sums[1] = weighted, count


@kernel((reads(f4, 3), reads(f8, 1), f8, writes(f4, 2), writes(f8, 2), writes(f8, 3)))
def expectation(
    powers: Array, precision: Array, freedom: float, n: Array, eta: Array, sums: Array
) -> None:
    """From (n_row, n_corr, n_chan) |r|² and (n_corr,) 1 / C, find n and η, each (n_row, n_chan).

    sums : (n_row, n_corr, 2), overwritten with Σ η |r_c|², and how many have n = c + 1
    """
    for row in prange(len(powers)):
        _find_eta(powers[row], precision, freedom, n[row], eta[row])
        for corr in range(len(precision)):
            _add_up(powers[row, corr], n[row], eta[row], np.float32(corr + 1), sums[row, corr])


@helper()
def _replace(power: Array, eta: Array, precision: float, weight: Array) -> None:
    for chan in range(len(eta)):
        is_replaced = (power[chan] >= 0) & (weight[chan] > 0)
        weight[chan] = np.float32(eta[chan] * precision) if is_replaced else weight[chan]


@kernel((reads(f4, 3), reads(f8, 2), reads(f8, 1), reads(i8, 1), reads(i8, 1), writes(f4, 3)))
def replace_weights(
    powers: Array, eta: Array, precision: Array, rows: Array, weights: Array, planes: Array
) -> None:
    """Overwrite the weights in use with η / C, in (n_row,) rows of the planes."""
    for row in prange(len(rows)):
        for corr in range(len(weights)):
            _replace(powers[row, corr], eta[row], precision[corr], planes[rows[row], weights[corr]])
