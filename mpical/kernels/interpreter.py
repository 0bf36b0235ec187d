"""Runs a program of whole-plane arithmetic on each row, and sums the results into cells.

A register holds one number per channel, so every instruction is one vector loop in the CPU's
nearest cache. `kernels.expression` writes the programs from formulas. One compiled kernel thereby
serves diagonal and full Jones terms, every chain and every number of directions.
"""

import numpy as np
from numba import prange

from mpical.arrays import Array
from mpical.kernels.jit import f4, f8, helper, i8, kernel, prefetch, reads, writes

ZERO, ONE = 0, 1
"""The registers that hold those constants."""

LOAD, LOAD_P, LOAD_Q, PRODUCT, PRODUCTS, NONZERO, INVERSE_ROOT, EMIT = range(8)
"""An instruction is (operation, target, a, b, c, d, e), and has two scales s and t."""

MEANINGS = {
    LOAD: "r{target} = row[{a}]",
    LOAD_P: "r{target} = factors_p[{a}]",
    LOAD_Q: "r{target} = factors_q[{a}]",
    PRODUCT: "r{target} = {s:g} r{a} r{b}",
    PRODUCTS: "r{target} = {s:g} r{a} r{b} + {t:g} r{c} r{d} + r{e}",
    NONZERO: "r{target} = 1 if r{a} > 0 else 0",
    INVERSE_ROOT: "r{target} = 1/√r{a} if r{a} > 0 else 0",
    EMIT: "out[{target}] += {s:g} r{a} r{b} + {t:g} r{c} r{d}",
}
"""r is a register. row and the factors are indexed by plane, and out from the row's LINE.
An EMIT whose e is 1 counts from the row's second line, which is the last column of `index`."""

ROW, P, Q, FACTOR_TIME, SLOT, LINE = range(6)
"""The columns of `index`: the row, its antennas, its time in the factors, and where it adds."""

FIRST_CHAN, FIRST_FACTOR, FIRST_CELL = range(3)
"""Where a *tile* of channels starts: in the planes, in the factors, and in `out`."""


@helper(reorder=True)
def _emit(
    s: float, a: Array, b: Array, t: float, c: Array, d: Array, edges: Array, out: Array
) -> None:
    if len(out) == len(a):
        for chan in range(len(a)):
            out[chan] += s * a[chan] * b[chan] + t * c[chan] * d[chan]
        return
    for cell in range(len(out)):
        total = np.float32(0)
        for chan in range(np.uint64(edges[cell]), np.uint64(edges[cell + 1])):
            total += s * a[chan] * b[chan] + t * c[chan] * d[chan]
        out[cell] += total


@helper(reorder=True)
def _run_row(
    code: Array,
    scales: Array,
    registers: Array,
    row: Array,
    factors_p: Array,
    factors_q: Array,
    tile: Array,
    edges: Array,
    out: Array,
    second_out: Array,
    next_row: Array,
    next_out: Array,
) -> None:
    """Planes are too short for the CPU to foresee. Fetching the next row's saves up to a third."""
    n_chan, first_chan = registers.shape[1], tile[FIRST_CHAN]
    first_cell, stop_cell = tile[FIRST_CELL], tile[FIRST_CELL] + len(edges) - 1
    for step in range(len(code)):
        operation, target, first = code[step, 0], code[step, 1], code[step, 2]
        if operation <= LOAD_Q:
            if operation == LOAD:
                plane = row[first, first_chan:]
                prefetch(next_row[first, first_chan : first_chan + n_chan])
            else:
                factors = factors_p if operation == LOAD_P else factors_q
                plane = factors[first, tile[FIRST_FACTOR] :]
            result = registers[target]
            for chan in range(n_chan):
                result[chan] = plane[chan]
            continue
        s, a, b = scales[step, 0], registers[first], registers[code[step, 3]]
        t, c, d = scales[step, 1], registers[code[step, 4]], registers[code[step, 5]]
        if operation == EMIT:
            prefetch(next_out[target, first_cell:stop_cell])
            line = second_out[target] if code[step, 6] else out[target]
            _emit(s, a, b, t, c, d, edges, line[first_cell:stop_cell])
            continue
        result, e = registers[target], registers[code[step, 6]]
        if operation == PRODUCT:
            for chan in range(n_chan):
                result[chan] = s * a[chan] * b[chan]
        elif operation == PRODUCTS:
            for chan in range(n_chan):
                result[chan] = s * a[chan] * b[chan] + t * c[chan] * d[chan] + e[chan]
        elif operation == NONZERO:
            for chan in range(n_chan):
                result[chan] = a[chan] > 0
        else:
            for chan in range(n_chan):
                result[chan] = np.float32(1) / np.sqrt(a[chan]) if a[chan] > 0 else np.float32(0)


INPUTS = (reads(i8, 2), reads(f4, 2), writes(f4, 3), reads(f4, 3), reads(f4, 4), reads(i8, 2))


@kernel(*[(*INPUTS, reads(i8, 1), reads(i8, 1), writes(precision, 2)) for precision in (f4, f8)])
def run_rows(
    code: Array,
    scales: Array,
    registers: Array,
    planes: Array,
    factors: Array,
    index: Array,
    tile: Array,
    edges: Array,
    out: Array,
) -> None:
    """Run the program on each row, and add what it emits, summed over each cell's channels, to out.

    code, scales : (n_instruction, 7) and (n_instruction, 2); see MEANINGS
    registers    : (n_worker, n_register, n_chan) overwritten, but for ZERO and ONE, which are given
    planes       : (n_row, n_plane, channels), of which a tile of n_chan is used
    factors      : (n_factor_time, n_ant, n_factor_plane, channels) Jones elements of the antennas
    index        : (n, 6 or 7) for the rows to run. Those that add to one line must share a SLOT.
    tile         : (3,); see FIRST_CHAN
    edges        : (n_cell + 1,) channels, from 0 to n_chan
    out          : (n_line, cells), in the formula's units
    """
    n_worker = len(registers)
    for worker in prange(n_worker):
        for current in range(len(index)):
            # A slot has one worker, so its sums do not depend on the number of threads.
            if index[current, SLOT] // 8 % n_worker == worker:
                factors_now = factors[index[current, FACTOR_TIME]]
                following = min(current + 1, len(index) - 1)
                _run_row(
                    code,
                    scales,
                    registers[worker],
                    planes[index[current, ROW]],
                    factors_now[index[current, P]],
                    factors_now[index[current, Q]],
                    tile,
                    edges,
                    out[index[current, LINE] :],
                    out[index[current, -1] :],
                    planes[index[following, ROW]],
                    out[index[following, LINE] :],
                )
