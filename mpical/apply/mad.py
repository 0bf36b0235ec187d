"""Finds outlying residuals by their median absolute deviation.

The medians are exact, although no rank need hold all the residuals: those of baselines are found
for a few baselines at a time, and that of the whole chunk by counting.
"""

from collections.abc import Callable, Iterable

import numpy as np

from mpical.apply.products import Evaluator
from mpical.apply.spill import SpillArray
from mpical.arrays import Array, runs
from mpical.config.schema import MadFlags
from mpical.data.block import Block
from mpical.grid import changes
from mpical.parallel import Team
from mpical.plan.memory import MAD_BYTES

TO_SIGMA = 1.4826
N_BINS = 1 << 16


class Outliers:
    """Residuals are (n_row, n_corr, 2, n_chan) real and imaginary parts, and NaN where not used."""

    def __init__(
        self,
        options: MadFlags,
        evaluate: Evaluator,
        blocks: Iterable[Block],
        make_shelf: Callable[[tuple[int, ...]], SpillArray],
        antennas: Array,
        team: Team,
    ) -> None:
        """The blocks give no weight to samples that were not fitted."""
        self.options, self.team, entries = options, team, evaluate.layout.elements
        tested = [at for at, (a, b) in enumerate(entries) if a == b or options.use_off_diagonals]
        transposed = [tested.index(entries.index(entries[at][::-1])) for at in tested]
        pairs, unordered = np.unique(np.sort(antennas), axis=0, return_inverse=True)
        self.shelf = make_shelf((len(tested), 2, int(evaluate.chans[-1])))
        self.baseline = np.empty(self.shelf.shape[0], np.int32)
        name = "misfit" if options.whitening == "disabled" else "whitened_misfit"
        for block in blocks:
            residuals, rows = evaluate(block, name)[:, 0, tested], block.rows
            is_swapped = rows.ant1 > rows.ant2
            residuals[is_swapped] = residuals[is_swapped][:, transposed] * np.array(
                [[1], [-1]], "f4"
            )
            is_unused = block.planes[:, evaluate.layout.weight(entries[0])] == 0
            is_unused |= evaluate.under_flagged_gains(rows)
            self.shelf[block.places] = np.where(is_unused[:, None, None], np.nan, residuals)
            self.baseline[block.places] = unordered.ravel()[rows.baseline]

        self.overall = self._overall() if options.threshold_global else None
        self.own = np.zeros((2, len(pairs), len(tested), 2, 1))
        """The median and σ of each baseline."""
        self.is_noisy = np.zeros(len(pairs), bool)
        if options.threshold_bl or options.max_deviation:
            has_data = self._by_baseline()
            if options.max_deviation and has_data.any():
                sigmas = self.own[1, has_data]
                far = _distances(sigmas, _spread(sigmas, axis=0)) > options.max_deviation
                self.is_noisy[has_data] = far.any(axis=(1, 2))

    def among(self, places: Array) -> Array:
        """Return which samples of some fitted rows are outliers in any correlation."""
        residuals, baseline, options = self.shelf[places], self.baseline[places], self.options
        found = self.is_noisy[baseline, None] & ~np.isnan(residuals[:, 0, 0])
        if self.overall is not None:
            found |= (_distances(residuals, self.overall) > options.threshold_global).any(axis=1)
        if options.threshold_bl:
            found |= (_distances(residuals, self.own[:, baseline]) > options.threshold_bl).any(
                axis=1
            )
        return found

    def _by_baseline(self) -> Array:
        """Each round gives every member all the rows of a few baselines. Return which have data."""
        team, n_baselines = self.team, len(self.is_noisy)
        n_rows = np.bincount(self.baseline, minlength=n_baselines)
        team.sum(n_rows)
        n_bytes = np.cumsum(n_rows) * self.shelf.row_bytes
        size = min(MAD_BYTES, n_bytes.max(initial=0) // team.size + 1)
        group, has_data = (n_bytes - 1) // size, np.zeros(n_baselines, int)
        for first in range(0, group.max(initial=-1) + 1, team.size):
            wanted = (np.flatnonzero(group[self.baseline] == first + n) for n in range(team.size))
            parts = team.exchange([(self.baseline[rows], self.shelf[rows]) for rows in wanted])
            baseline, residuals = (np.concatenate(own) for own in zip(*parts, strict=True))
            order, parts = np.argsort(baseline), []
            for span in runs(changes(baseline[order])) if len(order) else ():
                own, number = np.moveaxis(residuals[order[span]], 0, 2), baseline[order[span.start]]
                if (is_used := ~np.isnan(own[0, 0])).any():
                    self.own[:, number], has_data[number] = _spread(own[:, :, is_used], axis=2), 1
        team.sum(self.own)
        team.sum(has_data)
        return has_data > 0

    def _overall(self) -> Array:
        median = self._median(lambda residuals: residuals)
        return np.array(
            [median, TO_SIGMA * self._median(lambda residuals: abs(residuals - median))]
        )

    def _median(self, transform: Callable[[Array], Array]) -> Array:
        """Count the high half of each value's bits, and then the low half of the middle values'."""
        shape = self.shelf.shape[1:3]
        n_series = int(np.prod(shape))
        prefix, rank = np.zeros((2, 2, n_series), np.int64)
        for is_low in (False, True):
            counts = np.zeros((2, n_series, N_BINS), np.int64)
            for _, residuals in self.shelf.slabs():
                values = np.moveaxis(transform(residuals), 0, 2)[
                    :, :, ~np.isnan(residuals[:, 0, 0])
                ]
                for at, keys in enumerate(_in_order(values.view(np.int32).reshape(n_series, -1))):
                    high = (keys >> 16) + N_BINS // 2
                    for middle in (0, 1) if is_low else (0,):
                        bins = keys[high == prefix[middle, at]] & (N_BINS - 1) if is_low else high
                        np.add.at(counts[middle, at], bins, 1)
            self.team.sum(counts)
            before = np.cumsum(counts if is_low else counts[[0, 0]], axis=2)
            if not is_low:
                rank = (before[..., -1] - np.array([[1], [0]])) // 2
            found = (before <= rank[..., None]).sum(axis=2).clip(max=N_BINS - 1)
            rank = rank - np.take_along_axis(before, (found - 1).clip(0)[..., None], 2)[..., 0] * (
                found > 0
            )
            prefix = (prefix - N_BINS // 2) * N_BINS + found if is_low else found
        middles = np.nan_to_num(_in_order(prefix.astype(np.int32)).view(np.float32))
        return middles.mean(axis=0).reshape(*shape, 1)


def _in_order(bits: Array) -> Array:
    """Turn the bits of floats into integers that have the floats' order, or back."""
    return bits ^ ((bits >> 31) & 0x7FFFFFFF)


def _spread(values: Array, axis: int) -> Array:
    """Return the median and σ."""
    median = np.median(values, axis, keepdims=True)
    return np.array([median, TO_SIGMA * np.median(abs(values - median), axis, keepdims=True)])


def _distances(parts: Array, spread: Array) -> Array:
    """Return how far pairs of parts, on the last axis but one, lie from the median, in σ.

    A part whose σ is 0, as when most values are equal, is left out.
    """
    median, sigma = spread.astype(parts.dtype)
    with np.errstate(over="ignore"):
        scaled = (parts - median) / np.where(sigma > 0, sigma, np.inf)
        return np.sqrt(scaled[..., 0, :] ** 2 + scaled[..., 1, :] ** 2)
