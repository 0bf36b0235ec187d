"""The one kernel that iterations use: for each antenna, a sum over its baselines.

Its helpers hold complex values as (n_ant, n_value, 2, n_cell) planes, so that cells vectorise.
"""

import numpy as np
from numba import prange

from mpical.arrays import Array
from mpical.kernels.jit import c16, f4, helper, i8, kernel, prefetch, reads, writes


@helper(reorder=True)
def _add_real(coefficient: Array, value: Array, total: Array) -> None:
    for cell in range(len(total)):
        total[cell] += coefficient[cell] * value[cell]


@helper(reorder=True)
def _add_complex(real: Array, imag: Array, sign: float, value: Array, total: Array) -> None:
    for cell in range(total.shape[1]):
        re, im = np.float64(real[cell]), sign * imag[cell]
        value_re, value_im = value[0, cell], value[1, cell]
        total[0, cell] += re * value_re - im * value_im
        total[1, cell] += re * value_im + im * value_re


@helper()
def _sum_cells(
    sums: Array, steps: Array, table: Array, pairs: Array, values: Array, is_set: Array, out: Array
) -> None:
    n_cell, ahead = values.shape[3], 2 * steps[1]
    for line in range(len(table)):
        u, v = table[line, 0], table[line, 1]
        real_plane, imag_plane = table[line, 2], table[line, 3]
        for baseline in range(len(pairs)):
            p, q = pairs[baseline, 0], pairs[baseline, 1]
            if not (is_set[p] or is_set[q]):  # As most are, in the first round of a guess.
                continue
            real = sums[real_plane * steps[0] + baseline * steps[1] :]
            prefetch(real[ahead : ahead + n_cell])
            if imag_plane < 0:
                _add_real(real, values[q, v, 0], out[p, u, 0])
                _add_real(real, values[p, u, 0], out[q, v, 0])
            else:
                imag = sums[imag_plane * steps[0] + baseline * steps[1] :]
                prefetch(imag[ahead : ahead + n_cell])
                _add_complex(real, imag, 1.0, values[q, v], out[p, u])
                _add_complex(real, imag, -1.0, values[p, u], out[q, v])


@helper()
def _split(values: Array, first: int, planes: Array, is_set: Array) -> None:
    for ant in range(planes.shape[0]):
        n_set = 0
        for u in range(planes.shape[1]):
            cells = values[u, ant, first:]
            for cell in range(planes.shape[3]):
                planes[ant, u, 0, cell] = cells[cell].real
                planes[ant, u, 1, cell] = cells[cell].imag
                n_set += (cells[cell].real != 0) | (cells[cell].imag != 0)
        is_set[ant] = n_set > 0


@helper()
def _join(planes: Array, first: int, values: Array) -> None:
    for ant in range(planes.shape[0]):
        for u in range(planes.shape[1]):
            cells = values[u, ant, first:]
            for cell in range(planes.shape[3]):
                cells[cell] = complex(planes[ant, u, 0, cell], planes[ant, u, 1, cell])


@kernel((reads(f4, 1), reads(i8, 1), reads(i8, 2), reads(i8, 2), reads(c16, 3), i8, writes(c16, 3)))
def sum_baselines(
    sums: Array, steps: Array, table: Array, antennas: Array, values: Array, step: int, out: Array
) -> None:
    """For each baseline pq and each coefficient c of the table, in float64:

        out[u, p] += c values[v, q]        out[v, q] += conj(c) values[u, p]

    sums        : (n_plane, n_baseline, n_cell) real and imaginary parts of the coefficients, flat
    steps       : (2,) how far apart its planes lie, and its baselines. Cells lie side by side.
    table       : (n_coefficient, 4): u, v, and the planes of the real and imaginary parts of c.
                  The last is -1 where c and both of its values are real.
    antennas    : (n_baseline, 2): p and q
    values, out : (n_value, n_ant, n_cell) complex products of gains; out is overwritten
    step        : the cells that one thread takes at a time
    """
    n_value, n_ant, n_cell = values.shape
    for slab in prange((n_cell + step - 1) // step):
        first = slab * step
        shape = (n_ant, n_value, 2, min(step, n_cell - first))
        planes, totals, is_set = np.empty(shape), np.zeros(shape), np.empty(n_ant, np.bool_)
        _split(values, first, planes, is_set)
        _sum_cells(sums[first:], steps, table, antennas, planes, is_set, totals)
        _join(totals, first, out)
