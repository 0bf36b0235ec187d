"""From columns as they are stored to planes: one real number per channel, channel innermost."""

import numpy as np
from numba import prange

from mpical.arrays import Array
from mpical.kernels.jit import f4, helper, i8, kernel, reads, u1, writes

USABLE, FLAGGED, EMPTY, INVALID = range(4)
"""What a sample is. EMPTY: a parallel hand has no weight or is 0. INVALID: see `screen`."""

LARGEST = np.float32(1e30)
"""Squares beyond this could overflow a float32 sum."""


@helper()
def _gather(cells: Array, stride: int, pick: int, sign: float, out: Array) -> None:
    if sign == 0:
        for chan in range(len(out)):
            out[chan] = cells[np.uint64(chan * stride + pick)]
    else:
        for chan in range(len(out)):
            out[chan] += sign * cells[np.uint64(chan * stride + pick)]


@kernel((reads(f4, 2), reads(i8, 2), f4, writes(f4, 3)))
def unpack(column: Array, moves: Array, sign: float, planes: Array) -> None:
    """Copy some of each sample's numbers to planes.

    column : (n_row, n_chan * numbers in a sample)
    moves  : (n_move, 2): a number's position within a sample, and its plane
    sign   : 0 overwrites the planes; 1 adds to them and -1 subtracts
    planes : (n_row, n_plane, n_chan)
    """
    stride = column.shape[1] // planes.shape[2]
    for row in prange(len(column)):
        for move in range(len(moves)):
            cells, pick, out = column[row], moves[move, 0], planes[row, moves[move, 1]]
            # LLVM vectorises a strided read only if the stride is a constant.
            if stride == 8:
                _gather(cells, 8, pick, sign, out)
            elif stride == 4:
                _gather(cells, 4, pick, sign, out)
            elif stride == 2:
                _gather(cells, 2, pick, sign, out)
            else:
                _gather(cells, stride, pick, sign, out)


@helper()
def _test(weight: Array, real: Array, imag: Array, if_zero: int, state: Array) -> bool:
    """Raise each sample's state for one correlation of one column. Return whether any is not 0."""
    n_nonzero = np.int32(0)
    for chan in range(len(state)):
        power = real[chan] * real[chan] + imag[chan] * imag[chan]
        valid = (weight[chan] >= 0) & (power < LARGEST) & (weight[chan] * power < LARGEST)
        is_zero = (real[chan] == 0) & (imag[chan] == 0)
        found = np.uint8(if_zero) if is_zero | (weight[chan] == 0) else np.uint8(USABLE)
        state[chan] = max(state[chan], found if valid else np.uint8(INVALID))
        n_nonzero = np.int32(n_nonzero + np.int32(not is_zero))
    return bool(n_nonzero > 0)


@helper()
def _screen_row(
    planes: Array, flags: Array, layout: Array, state: Array, has_signal: Array
) -> None:
    state[:] = USABLE
    for index in range(len(layout)):
        weight, real, if_zero = layout[index, 0], layout[index, 1], layout[index, 2]
        has_signal[index] = _test(planes[weight], planes[real], planes[real + 1], if_zero, state)
    worst = np.uint8(USABLE)
    for chan in range(len(state)):
        worst = max(worst, state[chan])
        state[chan] = FLAGGED if flags[chan] else state[chan]
    if worst == INVALID:
        for plane in range(len(planes)):
            for chan in range(len(state)):
                if not abs(planes[plane, chan]) < LARGEST:
                    planes[plane, chan] = 0
    for index in range(len(layout)):
        weights, real = planes[layout[index, 0]], layout[index, 1]
        for chan in range(len(state)):
            weights[chan] = weights[chan] if state[chan] == USABLE else np.float32(0)
        if worst == INVALID:
            for chan in range(len(state)):
                if not planes[real, chan] ** 2 + planes[real + 1, chan] ** 2 < LARGEST:
                    planes[real, chan] = planes[real + 1, chan] = 0


@kernel((writes(f4, 3), reads(u1, 2), reads(i8, 2), writes(u1, 2), writes(u1, 2)))
def screen(planes: Array, flags: Array, layout: Array, state: Array, has_signal: Array) -> None:
    """Zero the weights of samples that must not be fitted, and any number that would spoil a sum.

    A sample is INVALID if a weight is negative, or any number is not finite or absurdly large.

    flags      : (n_row, n_chan)
    layout     : for each correlation of the data and the models, the plane of its weights, the
                 plane of its real part, and the state of a sample in which it is 0
    state      : (n_row, n_chan), overwritten
    has_signal : (n_row, len(layout)), overwritten with whether the row holds anything but 0
    """
    for row in prange(len(planes)):
        _screen_row(planes[row], flags[row], layout, state[row], has_signal[row])
