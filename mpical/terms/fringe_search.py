"""First guesses of phases: a Fourier peak over frequency, or a harmonic of χ² over an angle."""

from collections.abc import Callable

import numpy as np

from mpical.arrays import Array, ratio, slices

FFT_PADDING, MAX_FFT_BINS = 2, 1 << 16
SPARSE_PADDING, FFT_SLAB_VALUES = 32, 1 << 20
"""The most padding for a band with gaps; and the bins that are transformed at once."""
MAX_TRIAL_CYCLES = 50
"""How far the trials reach, in cycles across the interval."""
TRIAL_SLAB_VALUES = 1 << 17
TRIAL_STEP = 0.5
"""Radians, rms over the interval, between one trial and the next."""


def search_slopes(signal: Array, slopes: Array) -> Array:
    """Return the p that makes |Σ signal exp(-i p·slopes)| greatest.

    signal : (..., n_chan), weighted, and so 0 in flagged channels; p is (1 or 2, ...)
    slopes : (1 or 2, n_chan) radians per unit of p. Of two, the first is searched by trial.
    """
    if len(slopes) == 1:
        return fourier_peak(_scaled(signal), slopes[0])[0][None]
    # Only the part of the first slope that the second cannot imitate needs trials.
    first, second = slopes - slopes.mean(axis=1, keepdims=True)
    imitated = ratio(first @ second, second @ second)
    bend = first - imitated * second
    reach = ratio(np.array(2 * np.pi * MAX_TRIAL_CYCLES), np.ptp(first))
    n_steps = int(reach * bend.std() / TRIAL_STEP)
    trials = np.arange(-n_steps, n_steps + 1) * reach / max(1, n_steps)
    phasors = np.exp(-1j * np.multiply.outer(trials, bend)).astype(np.complex64)
    phasors = phasors.reshape(len(trials), *[1] * (signal.ndim - 1), -1)
    scaled = _scaled(signal)
    slabs = slices(len(trials), max(1, TRIAL_SLAB_VALUES // signal.size))
    peaks = [fourier_peak(scaled * phasors[slab], second) for slab in slabs]
    peak_p, heights = np.concatenate(peaks, axis=1)
    best = heights.argmax(axis=0)
    found = np.where(signal.any(axis=-1), trials[best], 0)
    return np.stack([found, np.take_along_axis(peak_p, best[None], axis=0)[0] - found * imitated])


def _scaled(signal: Array) -> Array:
    """Return the signal in single precision, at a scale at which that cannot overflow."""
    return (signal * ratio(np.ones(1), np.array(abs(signal).max()))).astype(np.complex64)


def fourier_peak(signal: Array, x: Array) -> tuple[Array, Array]:
    """Return the p that makes |Σ signal exp(-i p x)| greatest, and that greatest value.

    signal : (..., n), which is transformed in single precision; both results are (...)
    x      : (n,) radians per unit of p, in any order, and not necessarily regular
    """
    gaps = np.diff(np.unique(x))
    if len(gaps) == 0:
        return np.zeros(signal.shape[:-1]), abs(signal.sum(axis=-1))
    # The usual gap, and not the least: windows that overlap may have channels that nearly coincide.
    step = max(np.sort(gaps)[(len(gaps) - 1) // 2], np.ptp(x) / MAX_FFT_BINS)
    position = (x - x.min()) / step
    # Off a regular grid, finer bins keep each channel's phase right out to the largest p.
    fineness = 1 if np.allclose(position, np.rint(position), rtol=0, atol=0.05) else 4
    bins = np.rint(position * fineness).astype(int)
    # The less of the band is filled, the nearer in height are the fringes beside the true one.
    padding = np.clip(FFT_PADDING * round(position.max() / len(gaps)), FFT_PADDING, SPARSE_PADDING)
    n_fft = 1 << int(np.ceil(np.log2(padding * (bins.max() + 1))))
    if len(lines := signal.reshape(-1, len(x))) > (n_lines := max(1, FFT_SLAB_VALUES // n_fft)):
        found = np.hstack([fourier_peak(lines[slab], x) for slab in slices(len(lines), n_lines)])
        return found[0].reshape(signal.shape[:-1]), found[1].reshape(signal.shape[:-1])
    grid: Array = np.zeros((*signal.shape[:-1], n_fft), np.complex64)
    if len(np.unique(bins)) == len(bins):
        grid[..., bins] = signal
    else:
        np.add.at(grid.T, bins, signal.T)
    height = abs(np.fft.fft(grid, out=grid))
    if fineness > 1:  # Beyond this, p would put over half a cycle between neighbouring channels.
        height[..., n_fft // (2 * fineness) : -n_fft // (2 * fineness)] = 0
    peak = height.argmax(axis=-1)
    around = (peak[..., None] + np.arange(-1, 2)) % n_fft
    before, top, after = np.moveaxis(np.take_along_axis(height, around, axis=-1), -1, 0)
    vertex = peak + ratio(after - before, 2 * (2 * top - before - after))
    cycles_per_bin = (vertex / n_fft + 0.5) % 1 - 0.5
    return 2 * np.pi * cycles_per_bin * fineness / step, top


def harmonic(chi2: Callable[[float], Array], order: int) -> Array:
    """Return (n_cell,) c, such that χ²(α) ≈ constant − Re(c exp(−i order α)).

    It is 0 where χ² varies by no more than the rounding of its sums.
    """
    values = np.array([chi2(quarter * np.pi / 2 / order) for quarter in range(4)])
    c = (values[2] - values[0] + 1j * (values[3] - values[1])) / 2
    return np.where(abs(c) > 1e-6 * abs(values).max(axis=0), c, 0)
