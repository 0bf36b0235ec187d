"""From columns as they are stored to planes of one real number per channel, and back."""

import numpy as np
from numba import prange

from mpical.arrays import Array
from mpical.kernels.jit import f4, helper, i8, kernel, reads, u1, u4, writes

USABLE, FLAGGED, EMPTY, INVALID = range(4)
"""What a sample is. EMPTY: a parallel hand has no weight or is 0. INVALID: see `screen`."""

LARGEST = np.float32(1e30)
"""Squares beyond this could overflow a float32 sum."""

ALL_BITS, SIZE_BITS = np.uint32(0xFFFFFFFF), np.uint32(0x7FFFFFFF)
TAME_BITS = np.float32(7e9).view(np.uint32)
"""As integers, floats sort by size, then NaN, then negatives. A row below this is wholly valid,
which is four times as quick to learn as the state of each sample.
"""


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
def _extremes(bits: Array, mask: int) -> tuple[np.uint32, np.uint32]:
    least, most = ALL_BITS, np.uint32(0)
    for chan in range(len(bits)):
        own = np.uint32(bits[chan] & mask)
        least, most = min(least, own), max(most, own)
    return least, most


@helper()
def _test(weight: Array, real: Array, imag: Array, if_zero: int, state: Array) -> None:
    """Raise each sample's state for one correlation of one column."""
    for chan in range(len(state)):
        power = real[chan] * real[chan] + imag[chan] * imag[chan]
        valid = (weight[chan] >= 0) & (power < LARGEST) & (weight[chan] * power < LARGEST)
        is_zero = (real[chan] == 0) & (imag[chan] == 0)
        found = np.uint8(if_zero) if is_zero | (weight[chan] == 0) else np.uint8(USABLE)
        state[chan] = max(state[chan], found if valid else np.uint8(INVALID))


@helper()
def _mend(weight: Array, real: Array, imag: Array) -> None:
    for chan in range(len(weight)):
        if not real[chan] * real[chan] + imag[chan] * imag[chan] < LARGEST:
            real[chan] = imag[chan] = 0
        if not 0 <= weight[chan] < LARGEST:
            weight[chan] = 0


@helper()
def _screen_row(
    planes: Array, bits: Array, flags: Array, checks: Array, state: Array, has_signal: Array
) -> None:
    state[:] = USABLE
    is_tame = True
    for at in range(len(checks)):
        weight, real, if_zero = checks[at, 0], checks[at, 1], checks[at, 2]
        least_weight, most_weight = _extremes(bits[weight], ALL_BITS)
        least, most_real = _extremes(bits[real], SIZE_BITS)
        most = max(most_real, _extremes(bits[real + 1], SIZE_BITS)[1])
        has_signal[at] = most > 0
        is_tame &= max(most, most_weight) < TAME_BITS
        if not is_tame or (if_zero != USABLE and min(least, least_weight) == 0):
            _test(planes[weight], planes[real], planes[real + 1], if_zero, state)
    for at in range(0 if is_tame else len(checks)):
        _mend(planes[checks[at, 0]], planes[checks[at, 1]], planes[checks[at, 1] + 1])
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
    """Zero the weights of samples that must not be fitted, and any number that would spoil a sum.

    A sample is INVALID if a weight is negative, or any number is not finite or absurdly large.

    bits       : the planes again, viewed as integers
    flags      : (n_row, n_chan)
    checks     : for each correlation of the data and the models, the plane of its weights, the
                 plane of its real part, and the state of a sample in which it is 0
    zeroed     : the planes of weights that become 0 wherever a sample is not USABLE
    state      : (n_row, n_chan), overwritten
    has_signal : (n_row, len(checks)), overwritten with whether the row holds anything but 0
    """
    for row in prange(len(planes)):
        _screen_row(planes[row], bits[row], flags[row], checks, state[row], has_signal[row])
        for at in range(len(zeroed)):
            _zero_unusable(state[row], planes[row, zeroed[at]])


@helper()
def _scatter(values: Array, stride: int, place: int, cells: Array, is_bad: Array) -> None:
    for chan in range(len(values)):
        cells[np.uint64(chan * stride + place)] = values[chan]
    n_bad = np.int32(0)
    for chan in range(len(values)):
        n_bad = np.int32(n_bad + np.int32(not abs(values[chan]) < np.inf))
    for chan in range(len(values) if n_bad else 0):
        if not abs(values[chan]) < np.inf:
            cells[chan * stride + place], is_bad[chan] = 0, 1


@kernel((reads(f4, 3), reads(i8, 1), writes(f4, 2), writes(u1, 2)))
def pack(planes: Array, picks: Array, column: Array, is_bad: Array) -> None:
    """The reverse of unpack. A number that is not finite becomes 0, and marks its sample as bad.

    picks : the plane of each of a sample's numbers
    """
    for row in prange(len(column)):
        for place in range(len(picks)):
            _scatter(planes[row, picks[place]], len(picks), place, column[row], is_bad[row])
