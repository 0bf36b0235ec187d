"""The kernels that iterations use: for each antenna, a sum over its baselines.

The sum takes *tiles* of eight cells. All the antennas of a tile fit the CPU's nearest cache, and
its coefficients are read in the order in which they lie. That is two to three times as fast as from
whole planes, but the copy into tiles costs as much as one or two sums.
"""

import numpy as np
from numba import prange

from mpical.arrays import N_LANES, Array
from mpical.kernels.jit import c16, f4, f8, helper, i8, kernel, prefetch, reads, u4, writes
from mpical.kernels.lanes import expect, load, store, zeros

REAL, IMAG, TOTAL_REAL, TOTAL_IMAG = range(0, 4 * N_LANES, N_LANES)
"""Where a tile holds the parts of a value and of its total, for each antenna."""
BASELINES_AT_ONCE = 8
"""Are copied into a tile, so that whole lines of the cache are written."""
AHEAD = 64 * N_LANES
"""How far ahead the coefficients are fetched."""


@helper()
def _copy_tile(sums: Array, first: int, step: int, cells: Array, out: Array) -> None:
    """Copy up to eight cells of a few baselines to (n_baseline, 8)."""
    if len(cells) == N_LANES and cells[-1] - cells[0] == N_LANES - 1:
        start = first + cells[0]
        for baseline in range(len(out)):
            expect(sums, start + (baseline + BASELINES_AT_ONCE) * step)
            store(out, baseline * N_LANES, load(sums, start + baseline * step))
        return
    for baseline in range(len(out)):
        store(out, baseline * N_LANES, zeros())
        for lane in range(len(cells)):
            out[baseline, lane] = sums[first + baseline * step + cells[lane]]


IN_SUMS = reads(f4, 1), reads(i8, 1), i8, reads(i8, 1)


@kernel((*IN_SUMS, writes(f4, 4)))
def cut_into_tiles(sums: Array, planes: Array, step: int, cells: Array, out: Array) -> None:
    """Copy some planes and cells of the normal sums. The last tile is filled up with zeros.

    sums          : flat, with a baseline every `step` numbers
    planes, cells : how far into the sums each starts. The cells ascend.
    out           : (n_tile, n_plane, n_baseline, 8)
    """
    for plane in prange(len(planes)):
        for first in range(0, out.shape[2], BASELINES_AT_ONCE):
            start = planes[plane] + first * step
            for tile in range(len(out)):
                target = out[tile, plane, first : first + BASELINES_AT_ONCE]
                _copy_tile(sums, start, step, cells[tile * N_LANES :][:N_LANES], target)


@helper()
def _add_real(real: Array, antennas: Array, edges: Array, u: Array, v: Array) -> None:
    for run in range(len(edges) - 1):
        u_p = u[antennas[edges[run], 0]]
        u_re, total = load(u_p, REAL), zeros()
        for baseline in range(np.uint64(edges[run]), np.uint64(edges[run + 1])):
            expect(real[baseline], AHEAD)
            v_q, re = v[antennas[baseline, 1]], load(real[baseline], 0)
            total = total + re * load(v_q, REAL)
            store(v_q, TOTAL_REAL, load(v_q, TOTAL_REAL) + re * u_re)
        store(u_p, TOTAL_REAL, load(u_p, TOTAL_REAL) + total)


@helper()
def _add_complex(
    real: Array, imag: Array, antennas: Array, edges: Array, u: Array, v: Array
) -> None:
    for run in range(len(edges) - 1):
        u_p = u[antennas[edges[run], 0]]
        u_re, u_im, total_re, total_im = load(u_p, REAL), load(u_p, IMAG), zeros(), zeros()
        for baseline in range(np.uint64(edges[run]), np.uint64(edges[run + 1])):
            expect(real[baseline], AHEAD)
            expect(imag[baseline], AHEAD)
            v_q, re, im = v[antennas[baseline, 1]], load(real[baseline], 0), load(imag[baseline], 0)
            v_re, v_im = load(v_q, REAL), load(v_q, IMAG)
            total_re = total_re + re * v_re - im * v_im
            total_im = total_im + re * v_im + im * v_re
            store(v_q, TOTAL_REAL, load(v_q, TOTAL_REAL) + re * u_re + im * u_im)
            store(v_q, TOTAL_IMAG, load(v_q, TOTAL_IMAG) + re * u_im - im * u_re)
        store(u_p, TOTAL_REAL, load(u_p, TOTAL_REAL) + total_re)
        store(u_p, TOTAL_IMAG, load(u_p, TOTAL_IMAG) + total_im)


@helper()
def _begin_tile(values: Array, factors: Array, first: int, tile: Array) -> None:
    n_cell = min(N_LANES, values.shape[2] - first)
    for u in range(len(tile)):
        for ant in range(tile.shape[1]):
            parts, cells = tile[u, ant], values[u, ant, first:]
            for part in (REAL, IMAG, TOTAL_REAL, TOTAL_IMAG):
                store(parts, part, zeros())
            for lane in range(n_cell):
                value = cells[lane] * factors[u, ant, first + lane] if len(factors) else cells[lane]
                parts[REAL + lane], parts[IMAG + lane] = value.real, value.imag


@helper()
def _end_tile(tile: Array, factors: Array, first: int, out: Array, chi2: Array) -> None:
    n_cell, twice_chi2 = min(N_LANES, out.shape[2] - first), zeros()
    for u in range(len(tile)):
        for ant in range(tile.shape[1]):
            parts, cells = tile[u, ant], out[u, ant, first:]
            twice_chi2 = twice_chi2 + load(parts, REAL) * load(parts, TOTAL_REAL)
            twice_chi2 = twice_chi2 + load(parts, IMAG) * load(parts, TOTAL_IMAG)
            for lane in range(n_cell):
                total = complex(parts[TOTAL_REAL + lane], parts[TOTAL_IMAG + lane])
                if len(factors):
                    total *= factors[u, ant, first + lane].conjugate()
                cells[lane] = total
    store(chi2, first, twice_chi2)


INPUTS = reads(f4, 4), reads(i8, 2), reads(u4, 2), reads(u4, 1), reads(c16, 3), reads(c16, 3), i8


@kernel((*INPUTS, writes(c16, 3), writes(f8, 1)))
def sum_baselines(
    tiles: Array,
    table: Array,
    antennas: Array,
    edges: Array,
    values: Array,
    factors: Array,
    first: int,
    out: Array,
    twice_chi2: Array,
) -> None:
    """For each baseline pq and each coefficient c of the table, in float64:

        out[u, p] += c values[v, q]        out[v, q] += conj(c) values[u, p]

    tiles       : (n_tile, n_plane, n_baseline, 8) parts of the coefficients, from cell `first` on
    table       : (n_coefficient, 4): u, v, and the planes of the real and imaginary parts of c.
                  The last is -1 where c and both of its values are real.
    antennas    : (n_baseline, 2): p and q. Between two of the `edges`, p is the same.
    values, out : (n_value, n_ant, n_cell) complex products of gains; out is overwritten
    factors     : likewise, or empty. They multiply the values, and their conjugates `out`.
    twice_chi2  : (n_cell, filled up to whole tiles), overwritten with Σ Re(conj(values) out)
    """
    n_value, n_ant, _ = values.shape
    for number in prange(len(tiles)):
        tile, start = np.empty((n_value, n_ant, 4 * N_LANES)), first + number * N_LANES
        _begin_tile(values, factors, start, tile)
        for line in range(len(table)):
            u, v, real = tile[table[line, 0]], tile[table[line, 1]], tiles[number, table[line, 2]]
            if table[line, 3] < 0:
                _add_real(real, antennas, edges, u, v)
            else:
                _add_complex(real, tiles[number, table[line, 3]], antennas, edges, u, v)
        _end_tile(tile, factors, start, out, twice_chi2)


@helper(reorder=True)
def _add_products(coefficient: Array, value: Array, total: Array) -> None:
    for cell in range(len(total)):
        total[cell] += coefficient[cell] * value[cell]


@helper()
def _add_plane(
    plane: Array, step: int, antennas: Array, line: Array, cells: slice, values: Array, out: Array
) -> None:
    u, v = line[0], line[1]
    for baseline in range(len(antennas)):
        p, q, coefficient = antennas[baseline, 0], antennas[baseline, 1], plane[baseline * step :]
        prefetch(coefficient[2 * step :][: cells.stop - cells.start])
        _add_products(coefficient, values[v, q, cells], out[u, p, cells])
        _add_products(coefficient, values[u, p, cells], out[v, q, cells])


@kernel((*IN_SUMS, reads(i8, 1), reads(i8, 2), reads(u4, 2), reads(f8, 3), writes(f8, 3)))
def sum_real_planes(
    sums: Array,
    planes: Array,
    step: int,
    cells: Array,
    edges: Array,
    table: Array,
    antennas: Array,
    values: Array,
    out: Array,
) -> None:
    """As `sum_baselines`, but add to `out`, for real coefficients that are needed only once.

    They are not worth cutting into tiles. Between two of the `edges`, the cells lie side by side.
    """
    for run in prange(len(edges) - 1):
        span = slice(edges[run], edges[run + 1])
        for line in range(len(table)):
            plane = sums[planes[table[line, 2]] + cells[edges[run]] :]
            _add_plane(plane, step, antennas, table[line], span, values, out)
