"""Small functions that gain types share."""

import numpy as np

from mpical.arrays import Array


def phasor(angles: Array) -> Array:
    """Return exp(i angles)."""
    # Imported late, so that planning and help need neither Numba nor its cache.
    from mpical.kernels import phasors

    return phasors.phasor(angles)


def wrap(angles: Array) -> Array:
    return angles - 2 * np.pi * np.round(angles / (2 * np.pi))
