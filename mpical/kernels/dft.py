"""The direct Fourier transform of points and Gaussians, vectorised along the channels.

A source's fringe is K = exp(2πi uvw·s / λ − ((uvw·a)² + (uvw·b)²) / λ²).
Smearing multiplies it by the D of `sky.smearing`.

uvw            : (n_row, 3) metres; for smearing (n_row, 6), with its change over the integration
axes           : (n_source, 3, 3): s = (l, m, n − 1), then a Gaussian's a and b, or 0 for a point
inv_wavelength : (n_chan,) 1/λ, per metre
step           : the constant increment of 1/λ, or 0 if it has none
widths         : (n_chan,) the channels' widths in 1/λ, or (1,) if they are equal; for smearing

Phases are reduced to one cycle in float64, or in 32-bit fractions of a cycle, which wrap by
themselves. Only then do they become float32, so a long baseline costs no accuracy.
"""

from typing import Any

import numpy as np
from numba import prange
from numpy.polynomial import Chebyshev, Polynomial

from mpical.arrays import Array
from mpical.kernels.jit import b1, f4, f8, helper, i8, kernel, reads, writes

RESTART_CHANS = 1024
"""Channels after which the rounding of the step, 2⁻³³ of a cycle, is put right."""


def _series(function: Any, degree: int, end: float) -> list[Any]:
    fitted = Chebyshev.interpolate(function, degree, domain=[0, end])
    return [np.float32(c) for c in fitted.convert(kind=Polynomial).coef]


# In the square of half a cycle or less, and in the exponent up to 16. Each is good to 1e-7.
C0, C1, C2, C3, C4, C5, C6 = _series(lambda x2: np.cos(2 * np.pi * np.sqrt(x2)), 6, 0.25)
S0, S1, S2, S3, S4, S5 = _series(lambda x2: 2 * np.pi * np.sinc(2 * np.sqrt(x2)), 5, 0.25)
E0, E1, E2, E3, E4, E5 = _series(lambda x: np.expm1(-x / 16) / x, 5, 16)
ONE, TWO, MAX_EXPONENT, CYCLES_PER_COUNT = np.array([1, 2, 16, 2.0**-32], np.float32)
HALF, TINY, PER_RADIAN = np.array([0.5, 1e-10, 0.5 / np.pi], np.float32)


@helper(reorder=True)
def _sine_over_cycles(x: float) -> float:
    return S0 + x * (S1 + x * (S2 + x * (S3 + x * (S4 + x * S5))))


@helper(reorder=True)
def _phasor(cycles: float) -> tuple[float, float]:
    x = cycles * cycles
    cosine = C0 + x * (C1 + x * (C2 + x * (C3 + x * (C4 + x * (C5 + x * C6)))))
    return cosine, cycles * _sine_over_cycles(x)


@helper()
def _sinc(x: float) -> float:
    """Return sin(πx) / πx, in float32."""
    cycles = HALF * abs(np.float32(x)) + TINY
    wrapped = cycles - np.rint(cycles)
    return _sine_over_cycles(wrapped * wrapped) * (PER_RADIAN * wrapped / cycles)


@helper()
def _wrap(fraction: Any) -> Any:
    return np.int32(np.int64(fraction))


@helper()
def _fixed_point(cycles: float) -> Any:
    return _wrap(np.rint((cycles - np.rint(cycles)) * 2.0**32))


@helper()
def _dot(left: Array, right: Array) -> float:
    return left[0] * right[0] + left[1] * right[1] + left[2] * right[2]


@helper(reorder=True)
def _fringe(
    uvw: Array, axes: Array, inv_wavelength: Array, step: float, real: Array, imag: Array
) -> None:
    """Overwrite (n_chan,) real and imag with K, for one row and one source."""
    path_m, n_chan = _dot(uvw, axes[0]), len(inv_wavelength)
    if step:
        for first in range(0, n_chan, RESTART_CHANS):
            phase = _fixed_point(path_m * inv_wavelength[first])
            stride, last = _fixed_point(path_m * step), first + RESTART_CHANS
            cosines, sines = real[first:last], imag[first:last]
            for chan in range(len(cosines)):
                cosines[chan], sines[chan] = _phasor(np.float32(phase) * CYCLES_PER_COUNT)
                phase = _wrap(phase + np.int64(stride))
    else:
        for chan in range(n_chan):
            cycles = path_m * inv_wavelength[chan]
            real[chan], imag[chan] = _phasor(np.float32(cycles - np.rint(cycles)))
    width = _dot(uvw, axes[1]) ** 2 + _dot(uvw, axes[2]) ** 2
    if not width:
        return
    for chan in range(n_chan):
        x = min(np.float32(width * inv_wavelength[chan] * inv_wavelength[chan]), MAX_EXPONENT)
        less_one = x * (E0 + x * (E1 + x * (E2 + x * (E3 + x * (E4 + x * E5)))))
        # Each line squares exp(−x/16), without losing digits to the 1.
        less_one *= TWO + less_one
        less_one *= TWO + less_one
        less_one *= TWO + less_one
        taper = ONE + less_one * (TWO + less_one)
        real[chan] *= taper
        imag[chan] *= taper


@helper(reorder=True)
def _smearing(
    uvw: Array, lmn: Array, relative: Array, highest: float, widths: Array, out: Array
) -> None:
    """Overwrite (n_chan,) out with D, for one row and one source. 1/λ is relative × highest."""
    path_m, cycles = np.float32(_dot(uvw, lmn)), np.float32(_dot(uvw[3:], lmn) * highest)
    in_channel = _sinc(path_m * widths[0]) if len(widths) == 1 else ONE
    if abs(cycles) < 1:  # Short of its first null, the sinc needs no wrapping and no division.
        for chan in range(len(out)):
            half = HALF * cycles * relative[chan]
            out[chan] = in_channel * PER_RADIAN * _sine_over_cycles(half * half)
    else:
        for chan in range(len(out)):
            out[chan] = in_channel * _sinc(cycles * relative[chan])
    if len(widths) > 1:
        for chan in range(len(out)):
            out[chan] *= _sinc(path_m * widths[chan])


@helper(reorder=True)
def _scale(scale: Array, real: Array, imag: Array) -> None:
    for chan in range(len(scale)):
        real[chan] *= scale[chan]
        imag[chan] *= scale[chan]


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
    """Add left × conj(right), each of which is (2, n_chan): a real and an imaginary plane."""
    for chan in range(len(real)):
        a, b, c, d = left[0, chan], left[1, chan], right[0, chan], right[1, chan]
        real[chan] += a * c + b * d
        imag[chan] += b * c - a * d


@helper(reorder=True)
def _add_scaled_product(scale: Array, left: Array, right: Array, real: Array, imag: Array) -> None:
    for chan in range(len(real)):
        a, b, c, d = left[0, chan], left[1, chan], right[0, chan], right[1, chan]
        real[chan] += scale[chan] * (a * c + b * d)
        imag[chan] += scale[chan] * (b * c - a * d)


@helper()
def _relative(inv_wavelength: Array, out: Array) -> float:
    """Overwrite out with 1/λ over its highest value, and return that."""
    highest = inv_wavelength[0]
    for value in inv_wavelength:
        highest = max(highest, value)
    for chan in range(len(out)):
        out[chan] = inv_wavelength[chan] * (1 / highest)
    return float(highest)


@helper()
def _sum_row(
    uvw: Array,
    axes: Array,
    flux: Array,
    widths: Array,
    inv_wavelength: Array,
    step: float,
    tmp: Array,
    out: Array,
) -> None:
    """`tmp` holds a subtotal for each plane of out, then `relative`, D and the two planes of K."""
    highest = _relative(inv_wavelength, tmp[-4]) if len(uvw) > 3 else 0.0
    for source in range(len(axes)):
        _fringe(uvw, axes[source], inv_wavelength, step, tmp[-2], tmp[-1])
        if len(uvw) > 3:
            _smearing(uvw, axes[source, 0], tmp[-4], highest, widths, tmp[-3])
            _scale(tmp[-3], tmp[-2], tmp[-1])
        for plane in range(2 * flux.shape[1]):
            _add_scaled(flux[source, plane // 2], tmp[plane % 2 - 2], tmp[plane])
    for plane in range(2 * flux.shape[1]):
        _add_planes(ONE, tmp[plane], out[plane])


@kernel((reads(f8, 2), reads(f8, 3), reads(f4, 3), reads(f4, 1), reads(f8, 1), f8, writes(f4, 3)))
def sum_sources(
    uvw: Array,
    axes: Array,
    flux: Array,
    widths: Array,
    inv_wavelength: Array,
    step: float,
    out: Array,
) -> None:
    """Add Σ flux K over the sources to out.

    flux : (n_source, n_stokes, n_chan) Jy
    out  : (n_row, 2 n_stokes, n_chan) Jy, a real and an imaginary plane for each Stokes parameter
    """
    for row in prange(len(uvw)):
        tmp = np.zeros((out.shape[1] + 4, len(inv_wavelength)), np.float32)
        _sum_row(uvw[row], axes, flux, widths, inv_wavelength, step, tmp, out[row])


@kernel((reads(f8, 2), reads(f8, 3), reads(f8, 1), f8, writes(f4, 5)))
def fringes(uvw: Array, axes: Array, inv_wavelength: Array, step: float, out: Array) -> None:
    """Overwrite out, (n_row, n_source, 1, 2, n_chan), with the real and imaginary parts of K."""
    for row in prange(len(uvw)):
        for source in range(len(axes)):
            planes = out[row, source, 0]
            _fringe(uvw[row], axes[source], inv_wavelength, step, planes[0], planes[1])


@helper()
def _sum_pair(
    left: Array,
    right: Array,
    table: Array,
    uvw: Array,
    axes: Array,
    is_phased: bool,
    widths: Array,
    inv_wavelength: Array,
    step: float,
    tmp: Array,
    phased: Array,
) -> None:
    """`tmp` is as in _sum_row. `phased` is scratch for one source's right × conj(K)."""
    highest = _relative(inv_wavelength, tmp[-4]) if len(uvw) > 3 else 0.0
    for source in range(len(left)):
        if not is_phased:
            _fringe(uvw, axes[source], inv_wavelength, step, tmp[-2], tmp[-1])
            for factor in range(len(phased)):
                phased[factor] = 0
                _add_product(right[source, factor], tmp[-2:], phased[factor, 0], phased[factor, 1])
        if len(uvw) > 3:
            _smearing(uvw, axes[source, 0], tmp[-4], highest, widths, tmp[-3])
        for line in range(len(table)):
            plane, of_p = 2 * table[line, 0], left[source, table[line, 1]]
            of_q = right[source, table[line, 2]] if is_phased else phased[table[line, 2]]
            if len(uvw) > 3:
                _add_scaled_product(tmp[-3], of_p, of_q, tmp[plane], tmp[plane + 1])
            else:
                _add_product(of_p, of_q, tmp[plane], tmp[plane + 1])


FACTORS = (reads(f4, 5), reads(f4, 5), reads(i8, 2), reads(i8, 2))


@kernel((*FACTORS, reads(f8, 2), reads(f8, 3), b1, reads(f4, 1), reads(f8, 1), f8, writes(f4, 3)))
def sum_pairs(
    left: Array,
    right: Array,
    table: Array,
    pairs: Array,
    uvw: Array,
    axes: Array,
    is_phased: bool,
    widths: Array,
    inv_wavelength: Array,
    step: float,
    out: Array,
) -> None:
    """Add Σ left_p conj(right_q) K over the sources to out. If `is_phased`, the factors hold K.

    left, right : (n_antenna_time, n_source, n_factor, 2, n_chan); left is in Jy
    table       : (n_line, 3): an output, and the factors of left and right that add to it
    pairs       : (n_row, 2): the antenna-times p and q
    out         : (n_row, 2 n_output, n_chan) Jy, in real and imaginary planes
    """
    for row in prange(len(pairs)):
        tmp = np.zeros((out.shape[1] + 4, len(inv_wavelength)), np.float32)
        phased = np.empty((right.shape[2], 2, len(inv_wavelength)), np.float32)
        p, q = left[pairs[row, 0]], right[pairs[row, 1]]
        _sum_pair(p, q, table, uvw[row], axes, is_phased, widths, inv_wavelength, step, tmp, phased)
        for plane in range(out.shape[1]):
            _add_planes(ONE, tmp[plane], out[row, plane])


@kernel((reads(f4, 3), reads(i8, 2), reads(i8, 2), writes(f4, 3)))
def mix(predicted: Array, rows: Array, moves: Array, planes: Array) -> None:
    """Add planes[to_row, to_plane] += sign × predicted[row, plane], for each row and each move.

    predicted, planes : (n_row, n_plane, n_chan) Jy; they need agree only in n_chan
    rows              : (n, 2): row and to_row
    moves             : (n_move, 3): plane, to_plane and sign
    """
    for pair in prange(len(rows)):
        for move in range(len(moves)):
            values = predicted[rows[pair, 0], moves[move, 0]]
            _add_planes(np.float32(moves[move, 2]), values, planes[rows[pair, 1], moves[move, 1]])
