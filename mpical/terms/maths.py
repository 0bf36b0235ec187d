"""Small functions that gain types share."""

from collections.abc import Callable

import numpy as np

from mpical.arrays import Array


def phasor(angles: Array) -> Array:
    """Return exp(i angles)."""
    # Imported late, so that planning and help need neither Numba nor its cache.
    from mpical.kernels import phasors

    return phasors.phasor(angles)


def wrap(angles: Array) -> Array:
    return angles - 2 * np.pi * np.round(angles / (2 * np.pi))


def harmonic(chi2: Callable[[float], Array], order: int) -> Array:
    """Return c in each cell, such that χ²(α) ≈ constant − Re(c exp(−i order α)).

    It is 0 where χ² varies by no more than the rounding of its sums.
    """
    samples = np.array([chi2(quarter * np.pi / 2 / order) for quarter in range(4)])
    c = (samples[2] - samples[0] + 1j * (samples[3] - samples[1])) / 2
    return np.where(abs(c) > 1e-6 * abs(samples).max(axis=0), c, 0)
