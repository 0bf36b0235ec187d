"""How well a term is measured: χ², variances and signal-to-noise ratios.

The noise comes from each antenna's own residuals, so weights need only be right in proportion.
A variance is that of one antenna's block, with the other terms and directions taken as exact.
"""

from typing import NamedTuple

import numpy as np

from mpical.arrays import Array, ratio
from mpical.jones import diagonal, power
from mpical.solve.fit import Curvature, Fit, Point
from mpical.solve.minimise import invert_blocks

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


def assess(fit: Fit, point: Point, curvature: Curvature) -> Quality:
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


def _shared_hessian(fit: Fit, point: Point, curvature: Curvature) -> Array:
    """Both ends of a baseline move with a shared parameter, which the blocks do not know."""
    nudges = 1e-4 * np.sqrt(ratio(curvature.signal, _diagonal(curvature.hessian)))
    hessian = np.zeros_like(curvature.hessian)
    for at, direction in np.ndindex(len(nudges), fit.n_dir):
        step = np.zeros_like(point.params)
        step[at, :, direction] = nudges[at, :, direction]
        change = fit.at(point.params + step).gradient - fit.at(point.params - step).gradient
        hessian[at, :, :, direction] = ratio(change[:, :, direction], 2 * step[at, :, direction])
    return hessian
