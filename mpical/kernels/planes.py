"""From columns as they are stored to planes of one real number per channel, and back."""

import numpy as np
from numba import prange

from mpical.arrays import Array
from mpical.kernels.jit import f4, helper, i8, kernel, reads, u1, u4, writes

USABLE, FLAGGED, EMPTY, INVALID = range(4)
"""A visibility's state. EMPTY: a parallel hand has no weight or is 0. INVALID: see `screen`."""

MAX_SQUARE = np.float32(1e30)
"""Squares beyond this could overflow a float32 sum."""

ALL_BITS, SIZE_BITS = np.uint32(0xFFFFFFFF), np.uint32(0x7FFFFFFF)
SAFE_BITS = np.float32(7e9).view(np.uint32)
"""As integers, floats sort by size, then NaN, then negatives. A row below this is wholly valid,
which is four times as quick to learn as the state of each visibility.
"""


@helper()
def _gather(numbers: Array, stride: int, pick: int, sign: float, out: Array) -> None:
    if sign == 0:
        for chan in range(len(out)):
            out[chan] = numbers[np.uint64(chan * stride + pick)]
    else:
        for chan in range(len(out)):
            out[chan] += sign * numbers[np.uint64(chan * stride + pick)]


@kernel((reads(f4, 2), reads(i8, 2), f4, writes(f4, 3)))
def unpack(column: Array, moves: Array, sign: float, planes: Array) -> None:
    """Copy some of each visibility's real numbers from a column to planes.

    column : (n_row, n_chan × the numbers in a visibility), in any unit
    moves  : (n_move, 2): a number's index within a visibility, and its plane
    sign   : 0 overwrites those planes; 1 adds to them and -1 subtracts
    planes : (n_row, n_plane, n_chan)
    """
    stride = column.shape[1] // planes.shape[2]
    for row in prange(len(column)):
        for move in range(len(moves)):
            numbers, pick, out = column[row], moves[move, 0], planes[row, moves[move, 1]]
            # LLVM vectorises a strided read only if the stride is a constant.
            if stride == 8:
                _gather(numbers, 8, pick, sign, out)
            elif stride == 4:
                _gather(numbers, 4, pick, sign, out)
            elif stride == 2:
                _gather(numbers, 2, pick, sign, out)
            else:
                _gather(numbers, stride, pick, sign, out)


@helper()
def _extremes(bits: Array, mask: int) -> tuple[np.uint32, np.uint32]:
    least, most = ALL_BITS, np.uint32(0)
    for chan in range(len(bits)):
        value = np.uint32(bits[chan] & mask)
        least, most = min(least, value), max(most, value)
    return least, most


@helper()
def _test(weight: Array, real: Array, imag: Array, if_zero: int, state: Array) -> None:
    """Raise each visibility's state for one correlation of one column."""
    for chan in range(len(state)):
        power = real[chan] * real[chan] + imag[chan] * imag[chan]
        valid = (weight[chan] >= 0) & (power < MAX_SQUARE) & (weight[chan] * power < MAX_SQUARE)
        is_zero = (real[chan] == 0) & (imag[chan] == 0)
        found = np.uint8(if_zero) if is_zero | (weight[chan] == 0) else np.uint8(USABLE)
        state[chan] = max(state[chan], found if valid else np.uint8(INVALID))


@helper()
def _mend(weight: Array, real: Array, imag: Array) -> None:
    for chan in range(len(weight)):
        if not real[chan] * real[chan] + imag[chan] * imag[chan] < MAX_SQUARE:
            real[chan] = imag[chan] = 0
        if not 0 <= weight[chan] < MAX_SQUARE:
            weight[chan] = 0


@helper()
def _screen_row(
    planes: Array, bits: Array, flags: Array, checks: Array, state: Array, has_signal: Array
) -> None:
    state[:] = USABLE
    is_safe = True
    for check in range(len(checks)):
        weight, real, if_zero = checks[check, 0], checks[check, 1], checks[check, 2]
        least_weight, most_weight = _extremes(bits[weight], ALL_BITS)
        least, most_real = _extremes(bits[real], SIZE_BITS)
        most = max(most_real, _extremes(bits[real + 1], SIZE_BITS)[1])
        has_signal[check] = most > 0
        is_safe &= max(most, most_weight) < SAFE_BITS
        if not is_safe or (if_zero != USABLE and min(least, least_weight) == 0):
            _test(planes[weight], planes[real], planes[real + 1], if_zero, state)
    if not is_safe:
        for check in range(len(checks)):
            _mend(planes[checks[check, 0]], planes[checks[check, 1]], planes[checks[check, 1] + 1])
    for chan in range(len(state)):
        state[chan] = FLAGGED if flags[chan] else state[chan]


@helper()
def _zero_unusable(state: Array, weights: Array) -> None:
    for chan in range(len(state)):
        weights[chan] = weights[chan] * np.float32(state[chan] == USABLE)


@kernel(
    (writes(f4, 3), reads(u4, 3), reads(u1, 2), reads(i8, 2), reads(i8, 1), *[writes(u1, 2)] * 2)
)
def screen(
    planes: Array,
    bits: Array,
    flags: Array,
    checks: Array,
    zeroed: Array,
    state: Array,
    has_signal: Array,
) -> None:
    """Zero the weights of visibilities that must not be fitted, and numbers that would spoil a sum.

    A visibility is INVALID if a weight is negative, or any number is not finite or absurdly large.

    planes     : (n_row, n_plane, n_chan), changed in place; `bits` is the same, viewed as integers
    flags      : (n_row, n_chan)
    checks     : (n_check, 3): for each correlation of the data and the models, the plane of its
                 weights, the plane of its real part, and the state of a visibility where it is 0
    zeroed     : (n,) the planes of weights that become 0 wherever a visibility is not USABLE
    state      : (n_row, n_chan), overwritten
    has_signal : (n_row, n_check), overwritten with whether the row holds anything but 0
    """
    for row in prange(len(planes)):
        _screen_row(planes[row], bits[row], flags[row], checks, state[row], has_signal[row])
        for plane in range(len(zeroed)):
            _zero_unusable(state[row], planes[row, zeroed[plane]])


@helper()
def _scatter(values: Array, stride: int, offset: int, numbers: Array, is_bad: Array) -> None:
    for chan in range(len(values)):
        numbers[np.uint64(chan * stride + offset)] = values[chan]
    n_bad = np.int32(0)
    for chan in range(len(values)):
        n_bad = np.int32(n_bad + np.int32(not abs(values[chan]) < np.inf))
    if n_bad:
        for chan in range(len(values)):
            if not abs(values[chan]) < np.inf:
                numbers[chan * stride + offset], is_bad[chan] = 0, 1


@kernel((reads(f4, 3), reads(i8, 1), writes(f4, 2), writes(u1, 2)))
def pack(planes: Array, picks: Array, column: Array, is_bad: Array) -> None:
    """The reverse of unpack: overwrite the column. A number that is not finite becomes 0.

    picks  : (n_number,) the plane of each of a visibility's numbers
    is_bad : (n_row, n_chan), set to 1 where a number was not finite, and otherwise left
    """
    for row in prange(len(column)):
        for offset in range(len(picks)):
            _scatter(planes[row, picks[offset]], len(picks), offset, column[row], is_bad[row])
