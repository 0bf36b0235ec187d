"""The kernel for many directions: the residual of all together, and then each one's gradient."""

import numpy as np
from numba import prange

from mpical.arrays import Array
from mpical.kernels.jit import c16, f4, f8, helper, i8, kernel, prefetch, reads, writes


@helper(reorder=True)
def _add(x: complex, a: Array, z: complex, b: Array, total: Array) -> None:
    """Add x a + z b to the total. Each array is (2, n_vis) real and imaginary parts."""
    for vis in range(total.shape[1]):
        re, im, a_re, a_im, b_re, b_im = (
            total[0, vis],
            total[1, vis],
            a[0, vis],
            a[1, vis],
            b[0, vis],
            b[1, vis],
        )
        total[0, vis] = re + x.real * a_re - x.imag * a_im + z.real * b_re - z.imag * b_im
        total[1, vis] = im + x.real * a_im + x.imag * a_re + z.real * b_im + z.imag * b_re


@helper(reorder=True)
def _weigh(weight: Array, residual: Array, weighted: Array) -> float:
    """Return χ², and write the residual times its weight, for which float32 is enough."""
    chi2 = 0.0
    for vis in range(len(weight)):
        re, im = residual[0, vis], residual[1, vis]
        chi2 += weight[vis] * (re * re + im * im)
        weighted[0, vis], weighted[1, vis] = weight[vis] * re, weight[vis] * im
    return chi2


@helper(reorder=True)
def _correlate(a: Array, b: Array, residual: Array) -> tuple[complex, complex]:
    """Return Σ conj(a) residual and Σ conj(b) residual, in eight sums that need not wait."""
    a_rr = a_ii = a_ri = a_ir = b_rr = b_ii = b_ri = b_ir = np.float32(0)
    for vis in range(residual.shape[1]):
        re, im = residual[0, vis], residual[1, vis]
        a_rr, a_ri = a_rr + a[0, vis] * re, a_ri + a[0, vis] * im
        a_ir, a_ii = a_ir + a[1, vis] * re, a_ii + a[1, vis] * im
        b_rr, b_ri = b_rr + b[0, vis] * re, b_ri + b[0, vis] * im
        b_ir, b_ii = b_ir + b[1, vis] * re, b_ii + b[1, vis] * im
    return complex(a_rr + a_ii, a_ri - a_ir), complex(b_rr + b_ii, b_ri - b_ir)


@helper(reorder=True)
def _fit_correlation(
    planes: Array,
    next_planes: Array,
    first_plane: int,
    columns: Array,
    gain_p: Array,
    gain_q: Array,
    residual: Array,
    weighted: Array,
    slope_p: Array,
    slope_q: Array,
) -> float:
    """Columns go two at a time, which halves the passes over the residual."""
    for vis in range(residual.shape[1]):
        residual[0, vis] = planes[first_plane + 1, vis]
        residual[1, vis] = planes[first_plane + 2, vis]
    for k in range(0, len(columns), 2):
        a, b = columns[k], columns[k + 1]
        x, z = gain_p[a[1]] * gain_q[a[2]].conjugate(), gain_p[b[1]] * gain_q[b[2]].conjugate()
        _add(-x, planes[a[0] :], -z, planes[b[0] :], residual)
    chi2 = _weigh(planes[first_plane], residual, weighted)
    for k in range(0, len(columns), 2):
        a, b = columns[k], columns[k + 1]
        prefetch(next_planes[a[0] : a[0] + 2])
        prefetch(next_planes[b[0] : b[0] + 2])
        x, z = _correlate(planes[a[0] :], planes[b[0] :], weighted)
        slope_p[a[1]] += x * gain_q[a[2]]
        slope_q[a[2]] += x.conjugate() * gain_p[a[1]]
        slope_p[b[1]] += z * gain_q[b[2]]
        slope_q[b[2]] += z.conjugate() * gain_p[b[1]]
    return chi2


INDICES = (reads(i8, 1), reads(i8, 2), reads(i8, 2), reads(i8, 2))


@kernel((reads(f4, 4), *INDICES, reads(c16, 3), writes(c16, 4), writes(f8, 3)))
def fit_residuals(
    planes: Array,
    cells: Array,
    antennas: Array,
    equations: Array,
    columns: Array,
    gains: Array,
    slopes: Array,
    chi2: Array,
) -> None:
    """For each baseline pq and correlation, with r in float64, and sums over a cell's visibilities:

        r = y − Σ_k A_k g_p[i_k] conj(g_q[j_k])        c_k = Σ w conj(A_k) r

        slopes[p, i_k] += c_k g_q[j_k]      slopes[q, j_k] += conj(c_k) g_p[i_k]

    planes    : (any, n_baseline, n_plane, n_vis), of which the (n_cell,) `cells` are used
    antennas  : (n_baseline, 2): p and q
    equations : (n_corr, 3): the plane of w, which y's two follow, and the first and stop column
    columns   : (n_column, 3): the first of A_k's two planes, i_k and j_k; an even number for each
    gains     : (n_cell, n_ant, n_element)
    slopes    : (n_part, n_cell, n_ant, n_element), added to. A thread takes a part of the baselines
    chi2      : (n_part, n_cell, n_ant), to which Σ w |r|² is added for both p and q
    """
    n_part, n_baseline = len(slopes), len(antennas)
    for job in prange(len(cells) * n_part):
        cell, part = np.int64(job) // n_part, np.int64(job) % n_part
        residual, gain, slope = np.empty((2, planes.shape[3])), gains[cell], slopes[part, cell]
        weighted = np.empty(residual.shape, np.float32)
        for baseline in range(part * n_baseline // n_part, (part + 1) * n_baseline // n_part):
            p, q = antennas[baseline, 0], antennas[baseline, 1]
            for line in range(len(equations)):
                found = _fit_correlation(
                    planes[cells[cell], baseline],
                    planes[cells[cell], min(baseline + 1, n_baseline - 1)],
                    equations[line, 0],
                    columns[equations[line, 1] : equations[line, 2]],
                    gain[p],
                    gain[q],
                    residual,
                    weighted,
                    slope[p],
                    slope[q],
                )
                chi2[part, cell, p] += found
                chi2[part, cell, q] += found
