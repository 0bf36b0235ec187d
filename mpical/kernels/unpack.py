"""From columns as they are stored to planes of one real number per channel, and back."""

import numpy as np
from numba import prange

from mpical.arrays import Array
from mpical.kernels.jit import b1, f4, helper, i8, kernel, reads, u1, writes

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
    planes: Array, flags: Array, layout: Array, keep_weights: bool, state: Array, has_signal: Array
) -> None:
    state[:] = USABLE
    for index in range(len(layout)):
        weight, real, if_zero = layout[index, 0], layout[index, 1], layout[index, 2]
        has_signal[index] = _test(planes[weight], planes[real], planes[real + 1], if_zero, state)
    worst = np.uint8(USABLE)
    for chan in range(len(state)):
        worst = max(worst, state[chan])
        state[chan] = FLAGGED if flags[chan] else state[chan]
    for index in range(len(layout)):
        weights, real = planes[layout[index, 0]], layout[index, 1]
        for chan in range(len(state) if worst == INVALID else 0):
            power = planes[real, chan] ** 2 + planes[real + 1, chan] ** 2
            if not power < LARGEST:
                planes[real, chan] = planes[real + 1, chan] = 0
            if not 0 <= weights[chan] < LARGEST:
                weights[chan] = 0
        for chan in range(0 if keep_weights else len(state)):
            weights[chan] = weights[chan] if state[chan] == USABLE else np.float32(0)


@kernel((writes(f4, 3), reads(u1, 2), reads(i8, 2), b1, writes(u1, 2), writes(u1, 2)))
def screen(
    planes: Array, flags: Array, layout: Array, keep_weights: bool, state: Array, has_signal: Array
) -> None:
    """Zero the weights of samples that must not be fitted, and any number that would spoil a sum.

    A sample is INVALID if a weight is negative, or any number is not finite or absurdly large.

    flags      : (n_row, n_chan)
    layout     : for each correlation of the data and the models, the plane of its weights, the
                 plane of its real part, and the state of a sample in which it is 0
    keep_weights : leave every weight that is itself valid
    state      : (n_row, n_chan), overwritten
    has_signal : (n_row, len(layout)), overwritten with whether the row holds anything but 0
    """
    for row in prange(len(planes)):
        _screen_row(planes[row], flags[row], layout, keep_weights, state[row], has_signal[row])


@helper()
def _scatter(values: Array, stride: int, place: int, cells: Array, is_bad: Array) -> None:
    for chan in range(len(values)):
        is_finite = abs(values[chan]) < np.inf
        cells[np.uint64(chan * stride + place)] = values[chan] if is_finite else 0
        is_bad[chan] |= not is_finite


@kernel((reads(f4, 3), reads(i8, 1), writes(f4, 2), writes(u1, 2)))
def pack(planes: Array, picks: Array, column: Array, is_bad: Array) -> None:
    """The reverse of unpack. A number that is not finite becomes 0, and marks its sample as bad.

    picks : the plane of each of a sample's numbers
    """
    for row in prange(len(column)):
        for place in range(len(picks)):
            _scatter(planes[row, picks[place]], len(picks), place, column[row], is_bad[row])
