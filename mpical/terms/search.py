"""The first guess for delays: the peak of a Fourier transform over frequency."""

import numpy as np

from mpical.arrays import Array, ratio

PADDING = 4
MAX_BINS = 1 << 16


def search_slopes(signal: Array, slopes: Array) -> Array:
    """Return the p that makes |Σ signal exp(-i p·slopes)| greatest.

    signal : (..., n_chan), weighted, and so 0 in flagged channels
    slopes : (1, n_chan)
    result : (1, ...)
    """
    return fourier_peak(signal, slopes[0])[0][None]


def fourier_peak(signal: Array, x: Array) -> tuple[Array, Array]:
    """Return the p that makes |Σ signal exp(-i p x)| greatest, and that greatest value.

    x may be in any order and need not be regular.
    """
    gaps = np.diff(np.unique(x))
    if len(gaps) == 0:
        return np.zeros(signal.shape[:-1]), abs(signal.sum(axis=-1))
    step = max(gaps.min(), np.ptp(x) / MAX_BINS)
    position = (x - x.min()) / step
    # Off a regular grid, finer bins keep each channel's phase right out to the largest p.
    fineness = 1 if np.allclose(position, np.rint(position), rtol=0, atol=0.05) else 4
    bins = np.rint(position * fineness).astype(int)
    n_fft = 1 << int(np.ceil(np.log2(PADDING * (bins.max() + 1))))
    grid = np.zeros((*signal.shape[:-1], n_fft), np.complex64)
    scaled = ratio(signal, abs(signal).max(axis=-1, keepdims=True))
    if len(np.unique(bins)) == len(bins):
        grid[..., bins] = scaled
    else:
        np.add.at(grid, (..., bins), scaled)
    height = abs(np.fft.fft(grid, out=grid))
    if fineness > 1:  # Beyond this, p would turn neighbouring channels by over half a turn.
        height[..., n_fft // (2 * fineness) : -n_fft // (2 * fineness)] = 0
    peak = height.argmax(axis=-1)
    around = (peak[..., None] + np.arange(-1, 2)) % n_fft
    before, top, after = np.moveaxis(np.take_along_axis(height, around, axis=-1), -1, 0)
    vertex = peak + ratio(after - before, 2 * (2 * top - before - after))
    turns_per_bin = (vertex / n_fft + 0.5) % 1 - 0.5
    return 2 * np.pi * turns_per_bin * fineness / step, top * abs(signal).max(axis=-1)
