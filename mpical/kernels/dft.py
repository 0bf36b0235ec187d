"""The direct Fourier transform of points and Gaussians, vectorised along the channels.

Phases are reduced to one turn in float64, or in 32-bit fractions of a turn, which wrap by
themselves. Only then do they become float32, so a long baseline costs no accuracy.

`waves` is ν/c for each channel. `step` is its constant increment, or 0 if it has none.
`axes` is (n_source, 3, 3): l, m and n − 1, then a Gaussian's two axes, which are 0 for a point and
scaled so that its visibility is exp(−Σ (axis · uvw × wave)²).
"""

from typing import Any

import numpy as np
from numba import prange
from numpy.polynomial import Chebyshev, Polynomial

from mpical.arrays import Array
from mpical.kernels.jit import f4, f8, helper, i8, kernel, reads, writes

RESTART = 1024
"""Channels after which the rounding of the step, 2⁻³³ of a turn, is put right."""


def _series(function: Any, degree: int, end: float) -> list[Any]:
    fitted = Chebyshev.interpolate(function, degree, domain=[0, end])
    return [np.float32(c) for c in fitted.convert(kind=Polynomial).coef]


# In the square of half a turn or less, and in the exponent up to 16. Each is good to 1e-7.
C0, C1, C2, C3, C4, C5, C6 = _series(lambda x2: np.cos(2 * np.pi * np.sqrt(x2)), 6, 0.25)
S0, S1, S2, S3, S4, S5 = _series(lambda x2: 2 * np.pi * np.sinc(2 * np.sqrt(x2)), 5, 0.25)
E0, E1, E2, E3, E4, E5 = _series(lambda x: np.expm1(-x / 16) / x, 5, 16)
ONE, TWO, FAINTEST, TURN = np.array([1, 2, 16, 2.0**-32], np.float32)


@helper(reorder=True)
def _phasor(turns: float) -> tuple[float, float]:
    x = turns * turns
    cosine = C0 + x * (C1 + x * (C2 + x * (C3 + x * (C4 + x * (C5 + x * C6)))))
    return cosine, turns * (S0 + x * (S1 + x * (S2 + x * (S3 + x * (S4 + x * S5)))))


@helper()
def _wrap(fraction: Any) -> Any:
    return np.int32(np.int64(fraction))


@helper()
def _fixed_point(turns: float) -> Any:
    return _wrap(np.rint((turns - np.rint(turns)) * 2.0**32))


@helper()
def _dot(left: Array, right: Array) -> float:
    return left[0] * right[0] + left[1] * right[1] + left[2] * right[2]


@helper(reorder=True)
def _fringe(
    uvw: Array, axes: Array, inv_wavelength: Array, step: float, real: Array, imag: Array
) -> None:
    """Find one source's visibility at unit flux."""
    path = _dot(uvw, axes[0])
    for chan in range(0 if step else len(inv_wavelength)):
        turns = path * inv_wavelength[chan]
        real[chan], imag[chan] = _phasor(np.float32(turns - np.rint(turns)))
    for first in range(0, len(inv_wavelength) if step else 0, RESTART):
        phase, stride = _fixed_point(path * inv_wavelength[first]), _fixed_point(path * step)
        cosines, sines = real[first : first + RESTART], imag[first : first + RESTART]
        for chan in range(len(cosines)):
            cosines[chan], sines[chan] = _phasor(np.float32(phase) * TURN)
            phase = _wrap(phase + np.int64(stride))
    width = _dot(uvw, axes[1]) ** 2 + _dot(uvw, axes[2]) ** 2
    for chan in range(len(inv_wavelength) if width else 0):
        x = min(np.float32(width * inv_wavelength[chan] * inv_wavelength[chan]), FAINTEST)
        less_one = x * (E0 + x * (E1 + x * (E2 + x * (E3 + x * (E4 + x * E5)))))
        # Each line squares exp(−x/16), without losing digits to the 1.
        less_one *= TWO + less_one
        less_one *= TWO + less_one
        less_one *= TWO + less_one
        taper = ONE + less_one * (TWO + less_one)
        real[chan] *= taper
        imag[chan] *= taper


@helper(reorder=True)
def _add_scaled(scale: Array, values: Array, total: Array) -> None:
    for chan in range(len(total)):
        total[chan] += scale[chan] * values[chan]


@helper(reorder=True)
def _add_planes(scale: float, values: Array, total: Array) -> None:
    for chan in range(len(total)):
        total[chan] += scale * values[chan]


@helper(reorder=True)
def _add_product(left: Array, right: Array, real: Array, imag: Array) -> None:
    """Add left × conj(right), each of which is a real and an imaginary plane."""
    for chan in range(len(real)):
        a, b, c, d = left[0, chan], left[1, chan], right[0, chan], right[1, chan]
        real[chan] += a * c + b * d
        imag[chan] += b * c - a * d


@helper()
def _sum_row(
    uvw: Array,
    axes: Array,
    flux: Array,
    inv_wavelength: Array,
    step: float,
    work: Array,
    out: Array,
) -> None:
    for source in range(len(axes)):
        _fringe(uvw, axes[source], inv_wavelength, step, work[-2], work[-1])
        for plane in range(2 * flux.shape[1]):
            _add_scaled(flux[source, plane // 2], work[plane % 2 - 2], work[plane])
    for plane in range(2 * flux.shape[1]):
        _add_planes(ONE, work[plane], out[plane])


@kernel((reads(f8, 2), reads(f8, 3), reads(f4, 3), reads(f8, 1), f8, writes(f4, 3)))
def sum_sources(
    uvw: Array, axes: Array, flux: Array, inv_wavelength: Array, step: float, out: Array
) -> None:
    """Add each row's visibilities, from its own UVW.

    flux : (n_source, n_stokes, n_chan)
    out  : (n_row, 2 n_stokes, n_chan) real and imaginary planes
    """
    for row in prange(len(uvw)):
        work = np.zeros((out.shape[1] + 2, len(inv_wavelength)), np.float32)
        _sum_row(uvw[row], axes, flux, inv_wavelength, step, work, out[row])


@kernel((reads(f8, 2), reads(f8, 3), reads(f8, 1), f8, writes(f4, 5)))
def fringes(uvw: Array, axes: Array, inv_wavelength: Array, step: float, out: Array) -> None:
    """Fill (n_uvw, n_source, 1, 2, n_chan) with each source's visibility at unit flux."""
    for at in prange(len(uvw)):
        for source in range(len(axes)):
            planes = out[at, source, 0]
            _fringe(uvw[at], axes[source], inv_wavelength, step, planes[0], planes[1])


@helper()
def _sum_pair(
    left: Array,
    right: Array,
    terms: Array,
    uvw: Array,
    axes: Array,
    inv_wavelength: Array,
    step: float,
    work: Array,
    turned: Array,
) -> None:
    for source in range(len(left)):
        if len(axes):
            _fringe(uvw, axes[source], inv_wavelength, step, work[-2], work[-1])
            for at in range(len(turned)):
                turned[at] = 0
                _add_product(right[source, at], work[-2:], turned[at, 0], turned[at, 1])
        for at in range(len(terms)):
            plane, own = 2 * terms[at, 0], left[source, terms[at, 1]]
            other = turned[terms[at, 2]] if len(axes) else right[source, terms[at, 2]]
            _add_product(own, other, work[plane], work[plane + 1])


FACTORS = (reads(f4, 5), reads(f4, 5), reads(i8, 2), reads(i8, 2))


@kernel((*FACTORS, reads(f8, 2), reads(f8, 3), reads(f8, 1), f8, writes(f4, 3)))
def sum_pairs(
    left: Array,
    right: Array,
    terms: Array,
    pairs: Array,
    uvw: Array,
    axes: Array,
    inv_wavelength: Array,
    step: float,
    out: Array,
) -> None:
    """Add Σ left_p conj(right_q) over sources, times each row's own fringe unless `axes` is empty.

    left, right : (n_station, n_source, n_factor, 2, n_chan); a station is an antenna at one time
    terms       : (n_term, 3): an output, and the factors of left and right that add to it
    pairs       : (n_row, 2) stations
    out         : (n_row, 2 n_output, n_chan)
    """
    for row in prange(len(pairs)):
        work = np.zeros((out.shape[1] + 2, len(inv_wavelength)), np.float32)
        turned = np.empty((right.shape[2], 2, len(inv_wavelength)), np.float32)
        p, q = pairs[row, 0], pairs[row, 1]
        _sum_pair(left[p], right[q], terms, uvw[row], axes, inv_wavelength, step, work, turned)
        for plane in range(out.shape[1]):
            _add_planes(ONE, work[plane], out[row, plane])


@kernel((reads(f4, 3), reads(i8, 2), reads(i8, 2), writes(f4, 3)))
def mix(source: Array, rows: Array, moves: Array, planes: Array) -> None:
    """Add planes of `source` to `planes`.

    rows  : (n_row, 2): a row of each
    moves : (n_move, 3): a plane of each, and the sign
    """
    for at in prange(len(rows)):
        for move in range(len(moves)):
            values, total = source[rows[at, 0], moves[move, 0]], planes[rows[at, 1], moves[move, 1]]
            _add_planes(np.float32(moves[move, 2]), values, total)
