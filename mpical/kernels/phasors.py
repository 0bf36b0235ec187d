"""exp(iφ) in float64, many times faster than the C library's scalar sine and cosine."""

import numpy as np
from numba import prange

from mpical.arrays import Array
from mpical.kernels.jit import c16, f8, helper, kernel, reads, writes


@helper(reorder=True)
def _exp_i_line(angles: Array, out: Array) -> None:
    for index in range(len(angles)):
        # A quarter of the angle lies within ±π/4, where these series are good to 1e-15.
        x = (angles[index] - 2 * np.pi * np.rint(angles[index] / (2 * np.pi))) / 4
        square, sine, cosine = x * x, 1.0, 1.0
        for order in range(14, 0, -2):
            sine = 1 - sine * square * (1 / (order * (order + 1)))
            cosine = 1 - cosine * square * (1 / (order * (order - 1)))
        sine *= x
        sine, cosine = 2 * sine * cosine, 1 - 2 * sine * sine
        out[index] = complex(1 - 2 * sine * sine, 2 * sine * cosine)


@kernel((reads(f8, 2), writes(c16, 2)))
def _exp_i(angles: Array, out: Array) -> None:
    """Overwrite out with exp(i angles). Both are (n_line, n); threads share the lines."""
    for line in prange(len(angles)):
        _exp_i_line(angles[line], out[line])


def phasor(angles: Array) -> Array:
    """Return exp(i angles), for radians of any shape with at least one axis."""
    lines = np.ascontiguousarray(angles, float).reshape(-1, np.shape(angles)[-1])
    out = np.empty(lines.shape, complex)
    _exp_i(lines, out)
    return out.reshape(np.shape(angles))
