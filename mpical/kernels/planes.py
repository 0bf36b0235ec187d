"""From columns as they are stored to planes of one real number per channel, and back."""

import numpy as np
from numba import prange

from mpical.arrays import Array
from mpical.kernels.jit import b1, f4, helper, i8, kernel, reads, u1, u4, writes

USABLE, FLAGGED, EMPTY, INVALID = range(4)
"""A visibility's state: INVALID or EMPTY if any unflagged correlation is; else FLAGGED if none of
its correlations can be used. See `screen`.
"""

PARALLEL_DATA, CROSS_DATA, MODEL = range(3)
"""What a check of `screen` looks at, in the order in which they must come."""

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
def _test(weight: Array, real: Array, imag: Array, kind: int, mask: int, faults: Array) -> None:
    """Add one check's mask to the faults: in the low 4 bits if empty, and the high if invalid."""
    if_empty, if_invalid = np.uint8(0 if kind == MODEL else mask), np.uint8(mask << 4)
    is_model, is_parallel, none = kind == MODEL, kind == PARALLEL_DATA, np.uint8(0)
    for chan in range(len(faults)):
        w, power = weight[chan], real[chan] * real[chan] + imag[chan] * imag[chan]
        is_weight = (w >= 0) & (w < MAX_SQUARE)
        valid = (power < MAX_SQUARE) & (w * power < MAX_SQUARE if is_weight else is_model)
        is_zero = ((real[chan] == 0) & (imag[chan] == 0)) | (w == 0)
        is_empty = is_zero & (is_parallel | (np.uint8(faults[chan] & 15) != none))
        faults[chan] |= (if_empty if is_empty else none) if valid else if_invalid


@helper()
def _has_empty(weight: Array, real: Array, imag: Array, flags: Array, every: int) -> bool:
    """Whether any is empty but not wholly flagged: rare, and quicker to learn than by `_test`."""
    n_empty = np.int32(0)
    for chan in range(len(flags)):
        is_zero = ((real[chan] == 0) & (imag[chan] == 0)) | (weight[chan] == 0)
        n_empty = np.int32(n_empty + np.int32(is_zero & (flags[chan] != np.uint8(every))))
    return bool(n_empty)


@helper()
def _mend(weight: Array, real: Array, imag: Array) -> None:
    for chan in range(len(weight)):
        if not real[chan] * real[chan] + imag[chan] * imag[chan] < MAX_SQUARE:
            real[chan] = imag[chan] = 0
        if not 0 <= weight[chan] < MAX_SQUARE:
            weight[chan] = 0


@helper()
def _find_faults(
    planes: Array,
    bits: Array,
    flags: Array,
    checks: Array,
    every: int,
    faults: Array,
    has_signal: Array,
) -> None:
    faults[:] = 0
    is_safe, has_faults = True, False
    for check in range(len(checks)):
        weight, real, kind = checks[check, 0], checks[check, 1], checks[check, 2]
        least_weight, most_weight = _extremes(bits[weight], ALL_BITS)
        least, most_real = _extremes(bits[real], SIZE_BITS)
        most = max(most_real, _extremes(bits[real + 1], SIZE_BITS)[1])
        has_signal[check] = most > 0
        is_safe &= max(most, most_weight) < SAFE_BITS
        w, re, im = planes[weight], planes[real], planes[real + 1]
        is_due = not is_safe
        if is_safe and min(least, least_weight) == 0:
            if kind == PARALLEL_DATA:
                is_due = _has_empty(w, re, im, flags, every)
            else:
                is_due = kind == CROSS_DATA and has_faults
        if is_due:
            _test(w, re, im, kind, checks[check, 3], faults)
            has_faults = True
    if not is_safe:
        for check in range(len(checks)):
            _mend(planes[checks[check, 0]], planes[checks[check, 1]], planes[checks[check, 1] + 1])


@helper()
def _judge(flags: Array, every: int, mixes: bool, state: Array, spoilt: Array) -> None:
    """`state` comes with the faults."""
    whole, none, spread = np.uint8(every), np.uint8(0), np.uint8(every if mixes else 0)
    for chan in range(len(state)):
        empty = np.uint8(state[chan] & 15 & ~flags[chan])
        invalid = np.uint8(state[chan] >> 4 & ~flags[chan])
        bad = np.uint8(flags[chan] | empty | invalid)
        bad = np.uint8(bad | (spread if bad != none else none))
        found = np.uint8(FLAGGED) if bad == whole else np.uint8(USABLE)
        found = np.uint8(EMPTY) if empty != none else found
        state[chan], spoilt[chan] = np.uint8(INVALID) if invalid != none else found, bad


@helper()
def _zero_spoilt(spoilt: Array, mask: int, weights: Array) -> None:
    for chan in range(len(spoilt)):
        weights[chan] *= np.float32(np.uint8(spoilt[chan] & mask) == np.uint8(0))


@kernel((writes(f4, 3), reads(u4, 3), reads(u1, 2), reads(i8, 2), i8, b1, b1, *[writes(u1, 2)] * 3))
def screen(
    planes: Array,
    bits: Array,
    flags: Array,
    checks: Array,
    n_corr: int,
    mixes: bool,
    keep_weights: bool,
    state: Array,
    spoilt: Array,
    has_signal: Array,
) -> None:
    """Zero the weights of correlations that must not be fitted, and numbers that would spoil a sum.

    A correlation is invalid if its weight is negative, or any number is not finite or absurdly
    large. It is empty if it is 0 or has no weight; but a cross-hand only where a parallel hand is
    empty too. A *mask* has bit c set for correlation c.

    planes     : (n_row, n_plane, n_chan), changed in place; `bits` is the same, viewed as integers
    flags      : (n_row, n_chan) masks
    checks     : (n_check, 4): for each correlation of the data and then of the models, the plane of
                 its weights, that of its real part, its kind, and the mask of what it can spoil
    mixes      : whether one bad correlation spoils them all
    state      : (n_row, n_chan), overwritten
    spoilt     : (n_row, n_chan), overwritten with masks of what must not be fitted
    has_signal : (n_row, n_check), overwritten with whether the row holds anything but 0
    """
    every = (1 << n_corr) - 1
    for row in prange(len(planes)):
        _find_faults(planes[row], bits[row], flags[row], checks, every, state[row], has_signal[row])
        _judge(flags[row], every, mixes, state[row], spoilt[row])
        for check in range(0 if keep_weights else n_corr):
            _zero_spoilt(spoilt[row], checks[check, 3], planes[row, checks[check, 0]])


@helper()
def _scatter(
    values: Array, stride: int, offset: int, numbers: Array, mask: int, failed: Array
) -> None:
    for chan in range(len(values)):
        numbers[np.uint64(chan * stride + offset)] = values[chan]
    n_bad = np.int32(0)
    for chan in range(len(values)):
        n_bad = np.int32(n_bad + np.int32(not abs(values[chan]) < np.inf))
    if n_bad:
        for chan in range(len(values)):
            if not abs(values[chan]) < np.inf:
                numbers[chan * stride + offset] = 0
                failed[chan] |= mask


@kernel((reads(f4, 3), reads(i8, 2), writes(f4, 2), writes(u1, 2)))
def pack(planes: Array, picks: Array, column: Array, failed: Array) -> None:
    """The reverse of unpack: overwrite the column. A number that is not finite becomes 0.

    picks  : (n_corr, n_part) the plane of each of a visibility's numbers
    failed : (n_row, n_chan) masks, which gain each correlation that was not finite
    """
    n_part = picks.shape[1]
    for row in prange(len(column)):
        for offset in range(picks.size):
            corr = offset // n_part
            values = planes[row, picks[corr, offset % n_part]]
            _scatter(values, picks.size, offset, column[row], 1 << corr, failed[row])
