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

SAMPLE, ANTENNA_P, ANTENNA_Q, PRODUCT, PRODUCTS, NONZERO, INVERSE_ROOT, EMIT = range(8)
"""An instruction is (operation, target, a, b, c, d, e), and has two scales s and t.

SAMPLE, ANTENNA_P, ANTENNA_Q   target = plane a of the row, or of the factors of its antenna p or q
PRODUCT                        target = s a b
PRODUCTS                       target = s a b + t c d + e
NONZERO, INVERSE_ROOT          target = 1 or 1/√a where a > 0, and else 0
EMIT                           adds s a b + t c d to the row's output line, plus target
"""

ROW, P, Q, FACTOR_TIME, SLOT, LINE = range(6)
"""The columns of `index`."""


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
    sample: Array,
    factors_p: Array,
    factors_q: Array,
    first_chan: int,
    edges: Array,
    out: Array,
    next_sample: Array,
    next_out: Array,
) -> None:
    """Planes are too short for the CPU to foresee. Fetching the next row's saves up to a third."""
    n_chan = registers.shape[1]
    for step in range(len(code)):
        operation, target, first = code[step, 0], code[step, 1], code[step, 2]
        if operation <= ANTENNA_Q:
            if operation == SAMPLE:
                source = sample[first, first_chan:]
                prefetch(next_sample[first, first_chan : first_chan + n_chan])
            else:
                source = factors_p[first] if operation == ANTENNA_P else factors_q[first]
            result = registers[target]
            for chan in range(n_chan):
                result[chan] = source[chan]
            continue
        s, a, b = scales[step, 0], registers[first], registers[code[step, 3]]
        t, c, d = scales[step, 1], registers[code[step, 4]], registers[code[step, 5]]
        if operation == EMIT:
            prefetch(next_out[target])
            _emit(s, a, b, t, c, d, edges, out[target])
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


@kernel(*[(*INPUTS, i8, reads(i8, 1), writes(precision, 2)) for precision in (f4, f8)])
def run_rows(
    code: Array,
    scales: Array,
    registers: Array,
    samples: Array,
    factors: Array,
    index: Array,
    first_chan: int,
    edges: Array,
    out: Array,
) -> None:
    """Add each row's results to `out`.

    registers : (n_worker, n_register, n_chan) scratch, with ZERO and ONE filled
    samples   : (n_row, n_plane, channels), of which n_chan from first_chan are used
    factors   : (n_factor_time, n_ant, n_factor_plane, n_chan)
    index     : for each row to run, its ROW, P, Q, FACTOR_TIME, SLOT and LINE.
                Rows that add to the same lines must have the same SLOT.
    edges     : (n_cell + 1,) channels, from 0 to n_chan
    out       : (n_line, n_cell)
    """
    n_worker = len(registers)
    for worker in prange(n_worker):
        for at in range(len(index)):
            # A slot has one worker, so its sums do not depend on the number of threads.
            if index[at, SLOT] // 8 % n_worker == worker:
                factors_now, following = (
                    factors[index[at, FACTOR_TIME]],
                    min(at + 1, len(index) - 1),
                )
                _run_row(
                    code,
                    scales,
                    registers[worker],
                    samples[index[at, ROW]],
                    factors_now[index[at, P]],
                    factors_now[index[at, Q]],
                    first_chan,
                    edges,
                    out[index[at, LINE] :],
                    samples[index[following, ROW]],
                    out[index[following, LINE] :],
                )
