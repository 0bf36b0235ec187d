"""Interpolates a beam cube."""

import numpy as np
from numba import prange

from mpical.arrays import Array
from mpical.kernels.jit import c8, c16, f4, f8, helper, kernel, reads, writes


@helper()
def _between(pixel: float, n: int) -> tuple[int, int, float]:
    """Return the pixels on either side, and the share of the second. The edges go on for ever."""
    pixel = min(pixel, n - 1.0) if pixel > 0 else 0.0
    return int(pixel), min(int(pixel) + 1, n - 1), pixel - int(pixel)


@helper(reorder=True)
def _interpolate(cube: Array, x: float, y: float, plane: float, total: Array, out: Array) -> None:
    x0, x1, dx = _between(x, cube.shape[0])
    y0, y1, dy = _between(y, cube.shape[1])
    z0, z1, dz = _between(plane, cube.shape[2])
    total[:] = 0
    for corner in range(4):
        line = cube[x1 if corner & 1 else x0, y1 if corner & 2 else y0]
        share = (dx if corner & 1 else 1 - dx) * (dy if corner & 2 else 1 - dy)
        lower, upper = np.float32(share * (1 - dz)), np.float32(share * dz)
        for part in range(12):
            total[part] += lower * line[z0, part] + upper * line[z1, part]
    for element in range(4):
        real, imag, modulus = total[element], total[element + 4], total[element + 8]
        size = np.sqrt(np.float64(real) ** 2 + np.float64(imag) ** 2)
        scale = modulus / size if size > 0 else 0.0
        out[element] = complex(real * scale, imag * scale)


@kernel((reads(f4, 4), reads(f8, 2), reads(c16, 1), reads(f8, 1), reads(f8, 1), writes(c8, 3)))
def sample_beam(
    cube: Array, axes: Array, lm: Array, scales: Array, planes: Array, out: Array
) -> None:
    """Overwrite out with <|E|> <E> / |<E>|, where <> is trilinear interpolation in l, m and ν.

    The modulus is interpolated apart, so that it does not dip where the phase changes quickly.

    cube           : (n_l, n_m, n_freq, 12); see `sky.beam.Beam`
    axes           : (2, 2) direction cosines: the first pixel and the step of l, then of m
    lm             : (n_source,) l + i m, in the antenna's frame
    scales, planes : (n_chan,) the factor on lm, and the fractional index into n_freq
    out            : (n_source, 4, n_chan) Jones elements
    """
    for source in prange(len(lm)):
        total = np.empty(12, np.float32)
        for chan in range(len(scales)):
            x = (lm[source].real * scales[chan] - axes[0, 0]) / axes[0, 1]
            y = (lm[source].imag * scales[chan] - axes[1, 0]) / axes[1, 1]
            _interpolate(cube, x, y, planes[chan], total, out[source, :, chan])
