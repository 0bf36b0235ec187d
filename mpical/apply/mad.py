"""Finds outlying residuals by their median absolute deviation.

The medians are exact, although no rank need hold all the residuals: those of baselines are found
for a few baselines at a time, and that of the whole chunk by counting.
"""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from mpical.apply.products import Evaluator
from mpical.apply.spill import SPILL_SLAB_BYTES, SpillArray
from mpical.arrays import Array, slices
from mpical.config.schema import MadFlags
from mpical.data.block import VisBlock
from mpical.data.subtask import RankData
from mpical.plan.memory import MAD_BYTES

TO_SIGMA = 1.4826
"""σ of a Gaussian, over its median absolute deviation."""
N_BINS = 1 << 16


class Outliers:
    """Residuals are (n_row, n_corr, 2, n_chan) real and imaginary parts, and NaN where not used.

    Corrected data do not centre on 0. So they are whitened only once their median is off, by a
    third part that is the root of their weight. Else a bright source would take the weights' shape.
    """

    def __init__(
        self, options: MadFlags, evaluate: Evaluator, data: RankData, spill: Path | None
    ) -> None:
        self.options, self.evaluate, self.team = options, evaluate, data.team
        elements = data.layout.elements
        tested = [(a, b) for a, b in elements if a == b or options.use_off_diagonals]
        self.tested = list(map(elements.index, tested))
        self.transposed = [tested.index((b, a)) for a, b in tested]
        pairs, self.unordered = np.unique(np.sort(data.antennas), axis=0, return_inverse=True)
        is_white = options.whitening != "disabled"
        self.quantities = ["corrected_data", "split_weight"][: 1 + is_white]
        """As `evaluate` names them."""
        if options.use_model:
            self.quantities = ["whitened_residual" if is_white else "fit_residual"]
        shape = len(tested), 1 + len(self.quantities), data.subtask.n_chan
        self.residuals = SpillArray(spill, data.n_fitted, shape)
        self.baseline = np.empty(data.n_fitted, np.int32)
        self.overall = np.empty(0)
        self.by_baseline = np.zeros((2, len(pairs), len(tested), 2, 1))
        """The median and σ: of the whole chunk, and of each baseline."""
        self.is_noisy = np.zeros(len(pairs), bool)

    def add(self, block: VisBlock, values: Array, names: list[str]) -> None:
        """Take the fitted rows of a block, and what `evaluate` gave for some names."""
        layout, is_fitted = self.evaluate.layout, block.rows.fit_index >= 0
        rows, masks = block.rows.take(is_fitted), self.evaluate.without_gains(block.rows, True)
        if block.spoilt.size:
            masks |= block.spoilt
        fitted, (first, *more) = np.flatnonzero(is_fitted), map(names.index, self.quantities)
        residuals = np.empty((len(fitted), *self.residuals.shape[1:]), np.float32)
        for place, corr in enumerate(self.tested):
            is_unused = block.planes[:, layout.weight(layout.elements[corr])] == 0
            is_unused |= masks & (1 << corr) != 0
            residuals[:, place, :2] = values[fitted, first, corr]
            np.copyto(residuals[:, place, :2], np.nan, where=is_unused[fitted, None])
            if more:
                np.sqrt(values[fitted, more[0], corr, 0], out=residuals[:, place, 2])
        is_swapped = rows.ant1 > rows.ant2
        residuals[is_swapped] = residuals[is_swapped][:, self.transposed]
        residuals[is_swapped, :, 1] *= -1
        self.residuals[rows.fit_index] = residuals
        self.baseline[rows.fit_index] = self.unordered.ravel()[rows.baseline]

    def measure(self) -> None:
        """Call once every fitted row has been added. Collective over the team."""
        options = self.options
        if options.threshold_global:
            self.overall = self._measure_overall()
        if options.threshold_bl or options.max_deviation:
            has_data = self._measure_baselines()
            for corr in np.flatnonzero(has_data.any(axis=0) & (options.max_deviation > 0)).tolist():
                sigmas = self.by_baseline[1, has_data[:, corr], corr]
                spread = _median_and_sigma(sigmas[..., 0].T)
                is_far = _is_far(sigmas, spread, options.max_deviation)
                self.is_noisy[has_data[:, corr]] |= is_far[:, 0]

    def among(self, fit_index: Array) -> Array:
        """Return (n_row, n_chan): which visibilities of some fitted rows have an outlier."""
        residuals, baseline = self.residuals[fit_index], self.baseline[fit_index]
        found = np.zeros(residuals.shape[::3], bool)
        is_noisy = self.is_noisy[baseline]
        found[is_noisy] = ~np.isnan(residuals[is_noisy, :, 0]).all(axis=1)
        if threshold := self.options.threshold_global:
            found |= _is_far(residuals, self.overall, threshold).any(axis=1)
        if threshold := self.options.threshold_bl:
            found |= _is_far(residuals, self.by_baseline[:, baseline], threshold).any(axis=1)
        return found

    def _measure_overall(self) -> Array:
        """Return the (2, n_corr, 2, 1) median and σ. Counting takes three times as long."""
        if self.team.size > 1 or self.residuals.file or not len(self.baseline):
            median = self._median(lambda parts: parts[..., :2, :])
            deviation = self._median(lambda parts: abs(_deviations(parts, median)))
            return np.array([median, TO_SIGMA * deviation])
        every = np.moveaxis(self.residuals.values, 0, 2)
        spreads = [_median_and_sigma(parts.reshape(len(parts), -1)) for parts in every]
        return np.nan_to_num(np.stack(spreads, axis=1))

    def _measure_baselines(self) -> Array:
        """Each round gives every member all the rows of a few baselines.

        Return (n_baseline, n_corr): which have data.
        """
        team, n_baselines = self.team, len(self.is_noisy)
        n_rows = np.bincount(self.baseline, minlength=n_baselines)
        team.sum(n_rows)
        n_bytes = np.cumsum(n_rows) * self.residuals.row_bytes
        size = min(MAD_BYTES, n_bytes.max(initial=0) // team.size + 1)
        group, has_data = (n_bytes - 1) // size, np.zeros((n_baselines, len(self.tested)), int)
        corrs, halves = np.indices(self.residuals.shape[1:3])[..., None]
        for first in range(0, group.max(initial=-1) + 1, team.size):
            wanted = [np.flatnonzero(group[self.baseline] == first + n) for n in range(team.size)]
            if team.size == 1 and not self.residuals.file:
                (rows,), baseline, residuals = wanted, self.baseline, self.residuals.values
            else:
                parts = team.exchange([(self.baseline[n], self.residuals[n]) for n in wanted])
                baseline, residuals = map(np.concatenate, zip(*parts, strict=True))
                rows = np.arange(len(baseline))
                del parts
            order = rows[np.argsort(baseline[rows])]
            numbers, starts, lengths = np.unique(baseline[order], True, return_counts=True)
            for length in np.unique(lengths):  # Baselines with as many rows go together.
                alike = np.flatnonzero(lengths == length)
                at_once = max(1, SPILL_SLAB_BYTES // (length * self.residuals.row_bytes))
                for some in (alike[span] for span in slices(len(alike), at_once)):
                    picks = order[starts[some, None] + np.arange(length)][:, None, None]
                    values = residuals[picks, corrs, halves]
                    spread = _median_and_sigma(values.reshape(*values.shape[:3], -1))
                    has_data[numbers[some]] = ~np.isnan(spread[0, ..., 0, 0])
                    self.by_baseline[:, numbers[some]] = np.nan_to_num(spread)
        team.sum(self.by_baseline)
        team.sum(has_data)
        return has_data > 0

    def _median(self, transform: Callable[[Array], Array]) -> Array:
        """Return the (n_corr, 2, 1) medians, each the mean of a lower and an upper middle value.

        One pass counts the high half of each value's bits, and another the middle values' low half.
        """
        shape = len(self.tested), 2
        n_series = int(np.prod(shape))
        prefix, n_below = np.zeros((2, 2, n_series), np.int64)
        for is_low in (False, True):
            counts = np.zeros((2, n_series, N_BINS), np.int64)
            for residuals in self.residuals.slabs():
                for i, keys in _used_series(transform(residuals)):
                    high = (keys >> 16) + N_BINS // 2
                    for middle in range(1 + is_low):
                        bins = keys[high == prefix[middle, i]] & (N_BINS - 1) if is_low else high
                        np.add.at(counts[middle, i], bins, 1)
            self.team.sum(counts)
            cumulative = np.cumsum(counts if is_low else counts[[0, 0]], axis=2)
            if not is_low:
                n_below = (cumulative[..., -1] - np.array([[1], [0]])) // 2
            found = (cumulative <= n_below[..., None]).sum(axis=2).clip(max=N_BINS - 1)
            in_lower_bins = np.take_along_axis(cumulative, (found - 1).clip(0)[..., None], 2)
            n_below = n_below - in_lower_bins[..., 0] * (found > 0)
            prefix = (prefix - N_BINS // 2) * N_BINS + found if is_low else found
        middles = np.nan_to_num(_in_order(prefix.astype(np.int32)).view(np.float32))
        return middles.mean(axis=0).reshape(*shape, 1)


def _used_series(residuals: Array) -> Iterator[tuple[int, Array]]:
    """Yield the number of each correlation's each part, and its values as `_in_order` has them."""
    values = np.moveaxis(residuals, 0, 2)
    for corr, is_used in enumerate(~np.isnan(values[:, 0])):
        for part in (0, 1):
            yield 2 * corr + part, _in_order(values[corr, part][is_used].view(np.int32))


def _in_order(bits: Array) -> Array:
    """From the bits of floats to integers that have the floats' order, or back."""
    return bits ^ ((bits >> 31) & 0x7FFFFFFF)


def _deviations(parts: Array, median: Array) -> Array:
    """Return (..., 2, n): how far (..., n_part, n) parts lie from the median, once whitened."""
    with np.errstate(over="ignore", invalid="ignore"):
        deviations = parts[..., :2, :] - median
        if parts.shape[-2] > 2:
            deviations *= parts[..., 2:, :]
    return deviations


def _median_and_sigma(parts: Array) -> Array:
    """Return (2, ..., 2, 1) of (..., n_part, n) parts.

    NaNs are left out, and n becomes 1. NumPy partitions with vector instructions, but only at one
    place. So each series gets as many values of −∞ as bring its middle to that place.
    """
    is_unused = np.packbits(np.isnan(parts[..., :2, :]), axis=-1)
    n_used = parts.shape[-1] - np.bitwise_count(is_unused).sum(axis=-1, keepdims=True, dtype=int)
    middle = n_used.max() // 2
    n_added = np.where(n_used > 0, middle - n_used // 2, 0)
    added = np.where(np.arange(n_added.max()) < n_added, -np.inf, np.nan)

    def median(series: Array, ordered_as: Any) -> Array:
        padded = np.concatenate([series, added], axis=-1, dtype=parts.dtype)
        padded.view(ordered_as).partition(middle)
        high, low = padded[..., middle, None], padded[..., : middle or 1].max(-1, keepdims=True)
        return np.where(n_used % 2, high, (low + high) / 2)

    deviations = _deviations(parts, centre := median(parts[..., :2, :], parts.dtype))
    # Sizes keep their order as integers, which are quicker. −∞ stays first, and NaN last.
    size = median(np.abs(deviations, out=deviations), f"i{parts.itemsize}")
    return np.array([centre, TO_SIGMA * size])


def _is_far(parts: Array, spread: Array, n_sigma: float) -> Array:
    """Return (..., n): which of (..., n_part, n) parts lie over some σ from the median.

    A part whose σ is 0, as when most values are equal, is left out.
    """
    median, sigma = spread.astype(parts.dtype)
    with np.errstate(over="ignore"):
        scaled = _deviations(parts, median)
        scaled /= np.where(sigma > 0, sigma, np.inf)
        scaled *= scaled
        return scaled[..., 0, :] + scaled[..., 1, :] > n_sigma**2
