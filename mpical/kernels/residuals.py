"""The kernel for many directions: the residual of all together, and then each one's gradient.

Its inner loops run over the columns of the design, which are many, and not over the visibilities of
a cell, which may be few. A complex vector is (2, n) real and imaginary parts.
"""

import numpy as np
from numba import prange

from mpical.arrays import Array
from mpical.kernels.jit import c16, f4, f8, helper, i8, kernel, reads, writes


@helper(reorder=True)
def _multiply(g_p: Array, g_q: Array, x: Array, n: int) -> None:
    """Write g_p conj(g_q) to x."""
    for k in range(n):
        x[0, k] = g_p[0, k] * g_q[0, k] + g_p[1, k] * g_q[1, k]
        x[1, k] = g_p[1, k] * g_q[0, k] - g_p[0, k] * g_q[1, k]


@helper(reorder=True)
def _fitted(a_re: Array, a_im: Array, x: Array) -> complex:
    """Return Σ A x, in four sums that need not wait for each other."""
    rr = ii = ri = ir = 0.0
    for k in range(len(a_re)):
        rr, ri = rr + a_re[k] * x[0, k], ri + a_re[k] * x[1, k]
        ir, ii = ir + a_im[k] * x[0, k], ii + a_im[k] * x[1, k]
    return complex(rr - ii, ri + ir)


@helper(reorder=True)
def _correlate(a_re: Array, a_im: Array, weighted: complex, c: Array) -> None:
    """Add conj(A) times a weighted residual to c, for which float32 is enough."""
    re, im = np.float32(weighted.real), np.float32(weighted.imag)
    for k in range(len(a_re)):
        c[0, k] += a_re[k] * re + a_im[k] * im
        c[1, k] += a_re[k] * im - a_im[k] * re


@helper(reorder=True)
def _fit_correlation(visibilities: Array, equation: Array, x: Array, c: Array) -> float:
    """Return χ² of one baseline and cell, and write its c."""
    w_at, a_at, n = equation[0], equation[1], equation[2]
    chi2 = 0.0
    for k in range(n):
        c[0, k] = c[1, k] = 0
    for vis in range(len(visibilities)):
        values = visibilities[vis]
        a_re, a_im = values[a_at : a_at + n], values[a_at + n : a_at + 2 * n]
        r = complex(values[w_at + 1], values[w_at + 2]) - _fitted(a_re, a_im, x)
        chi2 += values[w_at] * (r.real**2 + r.imag**2)
        _correlate(a_re, a_im, complex(values[w_at] * r.real, values[w_at] * r.imag), c)
    return chi2


@helper(reorder=True)
def _add_slope(c: Array, sign: float, gain: Array, slope: Array, n: int) -> None:
    """Add c times a gain to a slope, or conj(c) if the sign is -1."""
    for k in range(n):
        slope[0, k] += c[0, k] * gain[0, k] - sign * c[1, k] * gain[1, k]
        slope[1, k] += c[0, k] * gain[1, k] + sign * c[1, k] * gain[0, k]


@helper()
def _to_columns(gains: Array, elements: Array, by_column: Array) -> None:
    """From (n_ant, n_element) gains, fill (n_ant, 2, n_column) with each column's element."""
    for antenna in range(len(gains)):
        for k in range(len(elements)):
            gain = gains[antenna, elements[k]]
            by_column[antenna, 0, k], by_column[antenna, 1, k] = gain.real, gain.imag


@helper()
def _from_columns(by_column: Array, elements: Array, slopes: Array) -> None:
    """The reverse, which adds."""
    for antenna in range(len(slopes)):
        for k in range(len(elements)):
            slope = complex(by_column[antenna, 0, k], by_column[antenna, 1, k])
            slopes[antenna, elements[k]] += slope


INDICES = (reads(i8, 1), reads(i8, 2), reads(i8, 2), reads(i8, 3))


@kernel((reads(f4, 4), *INDICES, reads(c16, 3), writes(c16, 4), writes(f8, 3)))
def fit_residuals(
    design: Array,
    cells: Array,
    antennas: Array,
    equations: Array,
    elements: Array,
    gains: Array,
    slopes: Array,
    chi2: Array,
) -> None:
    """For each baseline pq and correlation, with r in float64, and sums over a cell's visibilities:

        r = y − Σ_k A_k g_p[i_k] conj(g_q[j_k])        c_k = Σ w conj(A_k) r

        slopes[p, i_k] += c_k g_q[j_k]      slopes[q, j_k] += conj(c_k) g_p[i_k]

    design    : (any, n_baseline, n_vis, n_value), of which the (n_cell,) `cells` are used
    antennas  : (n_baseline, 2): p and q
    equations : (n_corr, 3): the value that is w, which y's two follow; the first of A's real parts,
                which its imaginary parts follow; and A's number of columns
    elements  : (n_corr, 2, n_column): i_k and j_k
    gains     : (n_cell, n_ant, n_element)
    slopes    : (n_part, n_cell, n_ant, n_element), added to. A thread takes a part of the baselines
    chi2      : (n_part, n_cell, n_ant), to which Σ w |r|² is added for both p and q
    """
    n_part, n_baseline, n_column = len(slopes), len(antennas), elements.shape[2]
    for job in prange(len(cells) * n_part):
        cell, part = np.int64(job) // n_part, np.int64(job) % n_part
        shape = len(equations), 2, gains.shape[1], 2, n_column
        g, slope = np.empty(shape), np.zeros(shape)
        x, c = np.empty((2, n_column)), np.empty((2, n_column), np.float32)
        for corr in range(len(equations)):
            for side in range(2):
                _to_columns(gains[cell], elements[corr, side], g[corr, side])
        for baseline in range(part * n_baseline // n_part, (part + 1) * n_baseline // n_part):
            p, q = antennas[baseline, 0], antennas[baseline, 1]
            for corr in range(len(equations)):
                n = equations[corr, 2]
                _multiply(g[corr, 0, p], g[corr, 1, q], x, n)
                found = _fit_correlation(design[cells[cell], baseline], equations[corr], x, c)
                _add_slope(c, 1.0, g[corr, 1, q], slope[corr, 0, p], n)
                _add_slope(c, -1.0, g[corr, 0, p], slope[corr, 1, q], n)
                chi2[part, cell, p] += found
                chi2[part, cell, q] += found
        for corr in range(len(equations)):
            for side in range(2):
                _from_columns(slope[corr, side], elements[corr, side], slopes[part, cell])
