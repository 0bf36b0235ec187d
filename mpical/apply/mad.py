"""Finds outlying residuals by their median absolute deviation."""

from itertools import compress

import numpy as np

from mpical.arrays import Array, runs
from mpical.config.schema import MadFlags
from mpical.plan.grid import changes

TO_SIGMA = 1.4826


def find_outliers(residuals: Array, is_used: Array, baseline: Array, options: MadFlags) -> Array:
    """Return which of a chunk's (n_row, n_chan) samples are outliers in any correlation.

    residuals : (n_row, n_corr, 2, n_chan) real and imaginary parts
    """
    outliers = np.zeros(is_used.shape, bool)
    order = np.flatnonzero(is_used.any(axis=1))
    order = order[np.argsort(baseline[order], kind="stable")]
    if len(order) == 0:
        return outliers
    baselines = [order[span] for span in runs(changes(baseline[order]))]
    for parts in residuals.transpose(1, 2, 0, 3):
        if options.threshold_global:
            outliers[is_used] |= _distances(parts[:, is_used])[0] > options.threshold_global
        if not (options.threshold_bl or options.max_deviation):
            continue
        sigmas = []
        for rows in baselines:
            at, chan = np.nonzero(is_used[rows])
            distances, sigma = _distances(parts[:, rows[at], chan])
            outliers[rows[at], chan] |= distances > (options.threshold_bl or np.inf)
            sigmas.append(sigma)
        if options.max_deviation:
            for rows in compress(
                baselines, _distances(np.transpose(sigmas))[0] > options.max_deviation
            ):
                outliers[rows] |= is_used[rows]
    return outliers


def _distances(parts: Array) -> tuple[Array, Array]:
    """Return how far each of (2, n) pairs lies from the median, in σ, and the two σ.

    A part whose σ is 0, as when most values are equal, is left out.
    """
    deviation = abs(parts - np.median(parts, axis=1, keepdims=True))
    sigma = TO_SIGMA * np.median(deviation, axis=1)
    deviation /= np.where(sigma > 0, sigma, np.inf)[:, None]
    return np.hypot(*deviation), sigma
