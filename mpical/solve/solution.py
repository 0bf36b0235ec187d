"""One term's parameters, gains and flags over one subtask."""

from copy import copy
from typing import NamedTuple, Protocol

import numpy as np

from mpical.arrays import Array, slices
from mpical.gains.format import Reason
from mpical.grid import Axis, Batch
from mpical.jones import JonesIndex, Matrix
from mpical.plan.strategy import GAIN_SLAB_CELLS
from mpical.plan.types import Task, TermPlan
from mpical.solve.stats import SolverStats
from mpical.solve.ties import Ties
from mpical.terms.base import Cells, Term


class Factor(Protocol):
    """Gains that are fixed while some term is solved."""

    @property
    def gain_shape(self) -> tuple[int, tuple[JonesIndex, ...]]:
        """The number of directions, and the elements."""

    @property
    def time_cells(self) -> Axis:
        """The runs of integrations over which the gains are constant."""

    def gains_at(self, times: Array, chans: Array) -> Matrix:
        """Return elements that broadcast to (n_ant, n_dir, n_time, n_chan)."""


def n_signal_rows(gain_type: Term) -> int:
    """2 if the signal is measured in each row of the gain, which is each receptor; otherwise 1."""
    is_free_matrix = not (gain_type.is_diagonal or gain_type.unitary or gain_type.is_linearised)
    return 2 if is_free_matrix else gain_type.n_hands


class Solution:
    """It starts as the identity. Integrations and channels count from the subtask's first.

    params, variance  : (n_param, n_set, n_dir, n_time, n_freq), in each parameter's units
    inflation         : None, or as params: by what the other terms multiply the next variances
    jhj               : the diagonal of JᴴWJ, as params; (n_corr, n_ant, ...) for free elements
    flag_reasons      : (n_hand, n_ant, n_dir, n_time, n_freq_cell), each a Reason; n_hand is 1
                        unless the gain type can flag each hand by itself
    chi2              : (n_ant, 1, n_time, n_freq), for each datum on the antenna's baselines
    n_data            : likewise, their number
    has_data          : (1, n_time, n_freq_cell), on any baseline, with or without a model
    snr_squared       : (n_signal_row, n_ant, n_dir, n_time, n_freq), on the antenna's own baselines
    reference_antenna : (n_dir, n_time, n_freq), or -1 for none
    """

    def __init__(self, subtask: Task, term: TermPlan) -> None:
        self.term, self.gain_type, self.partition = term, term.gain_type, subtask.partition
        self.grid = grid = term.grid.within(subtask.times, subtask.chans)
        self.gain_shape, self.time_cells = (grid.n_dir, self.gain_type.entries), grid.time_cells
        self.band_hz, self.chan_hz = term.band_hz(self.partition), subtask.freq_hz
        self.time_s = grid.time.means(subtask.integrations["TIME"])
        self.interval_hz, self.first_chan = grid.freq.means(self.chan_hz), subtask.chans.start
        self.cell_hz, self.cell_bands_hz = grid.freq_cells.means(self.chan_hz), None
        if term.window_bands_hz is not None:
            self.cell_bands_hz = term.window_bands_hz[:, subtask.chans][:, grid.freq_cells.starts]

        self.params = np.multiply.outer(self.gain_type.identity(), np.ones(grid.shape))
        self.variance, self.jhj = np.zeros_like(self.params), np.zeros_like(self.params)
        self.inflation: Array | None = None
        if not self.gain_type.stores_parameters:
            self.jhj = np.zeros((len(self.partition.corrs), grid.n_ant, *grid.shape[1:]), complex)
        self.flag_reasons = np.zeros((self.gain_type.n_hands, *grid.cell_shape), np.int8)
        self.chi2 = np.zeros((grid.n_ant, 1, *grid.shape[2:]))
        self.n_data = np.zeros(self.chi2.shape, np.float32)
        self.has_data = np.zeros((1, *grid.cell_shape[2:]), bool)
        shape = n_signal_rows(self.gain_type), grid.n_ant, *grid.shape[1:]
        self.snr_squared = np.zeros(shape, np.float32)
        self.reference_antenna = np.full(grid.shape[1:], -1, np.int32)
        self.stats, self.n_updates = SolverStats(), 0
        self.changed()

    def changed(self) -> None:
        """Call after writing to the parameters or the flags."""
        self._cached: tuple[range, Matrix] = range(0), {}

    def snapshot(self) -> "Solution":
        """Return a copy that later updates leave as it is."""
        saved = copy(self)
        vars(saved).update({k: v.copy() for k, v in vars(self).items() if type(v) is np.ndarray})
        return saved

    @property
    def interval_windows(self) -> Array:
        """(n_freq,): equal for the intervals that may be tied together, which are in one window."""
        return self.windows_of(self.grid.freq.starts) * (not self.term.options.combine_windows)

    def windows_of(self, chans: Array) -> Array:
        """Return numbers that are equal for those of some channels that lie in one window."""
        firsts = [window.data.first_chan for window in self.partition.windows]
        return np.searchsorted(firsts, self.first_chan + chans, "right")

    def present_factors(self) -> dict[str, list[Factor]]:
        """Return what the term's sums need of its present gains, if they depend on those."""
        return {"present": [self]}

    def as_stored(self) -> "Solution":
        return self

    def cells(self, batch: Batch) -> Cells:
        time_s, freq_hz = self.time_s[batch.times], self.cell_hz[batch.freq_cells]
        lengths = np.tile(self.grid.cells_by_freq.lengths[batch.freqs], len(time_s))
        coordinates = time_s.repeat(len(freq_hz)), np.tile(freq_hz, len(time_s))
        low, high = self.band_hz
        if self.cell_bands_hz is not None:
            low, high = np.tile(self.cell_bands_hz[:, batch.freq_cells], len(time_s))
        return Cells(*coordinates, np.append(0, np.cumsum(lengths)), (low, high))

    def gains_in(self, times: slice) -> Matrix:
        """Return (n_ant, n_dir, n_time, n_freq_cell) for some intervals; 1 where flagged."""
        cells, flagged = self.cells(self.grid.batch(times)), self.flag_reasons[..., times, :] > 0
        params = self.params[..., times, :]
        params = cells.spread(params.reshape(*params.shape[:3], len(cells.edges) - 1))
        by_cell, gains = flagged.reshape(*flagged.shape[:3], -1), {}
        for (row, column), value in self.gain_type.gain(params, cells).items():
            gain = np.where(by_cell[row % len(flagged)], complex(row == column), value)
            gains[row, column] = gain.reshape(flagged.shape[1:])
        return gains

    def gains_at(self, times: Array, chans: Array) -> Matrix:
        first, last = self.grid.time.index[times[[0, -1]]].tolist()
        if not (first in self._cached[0] and last in self._cached[0]):
            step = self.slabs()[0].stop
            span = range(first - first % step, min(last - last % step + step, len(self.time_s)))
            self.changed()  # Frees the old slab before the new one is made.
            self._cached = span, self.gains_in(slice(span.start, span.stop))
        span, gains = self._cached
        return {key: self.grid.pick(gain, times, chans, span.start) for key, gain in gains.items()}

    def slopes_at(self, times: Array, chans: Array, antennas: slice) -> list[Matrix]:
        """As `gains_at`, but ∂G/∂θ for each parameter of some antennas; 0 where flagged."""
        first, last = self.grid.time.index[times[[0, -1]]].tolist()
        cells = self.cells(self.grid.batch(span := slice(first, last + 1)))
        params = self.params[:, antennas, :, span]
        params = cells.spread(params.reshape(*params.shape[:3], -1))
        is_good = self.flag_reasons[:, antennas, :, span] == 0
        by_cell = is_good.reshape(*is_good.shape[:3], -1)

        def on_cells(value: Array, row: int) -> Array:
            value = (value * by_cell[row % len(is_good)]).reshape(is_good.shape[1:])
            return self.grid.pick(value, times, chans, first)

        derivative = self.gain_type.derivative(params, self.gain_type.gain(params, cells), cells)
        return [{e: on_cells(value, e[0]) for e, value in slope.items()} for slope in derivative]

    def flags_at(self, times: Array, chans: Array) -> Array:
        """Return whether the gains are flagged: (n_hand, ...) on the shape of `gains_at`."""
        return self.grid.pick(self.flag_reasons, times, chans) > 0

    def slabs(self) -> list[slice]:
        """Cut the intervals in time into as many as may have their gains in memory at once."""
        step = max(1, 4 * GAIN_SLAB_CELLS // self.flag_reasons[0, :, :, 0].size)
        return list(slices(len(self.time_s), step))

    def results(self, batch: Batch) -> list[Array]:
        """Return views of what an update writes for the store."""
        by_interval = (self.params, self.variance, self.jhj, self.chi2, self.reference_antenna)
        by_cell = self.flag_reasons[..., batch.times, batch.freq_cells]
        return [by_cell, *(values[..., batch.times, batch.freqs] for values in by_interval)]

    def all_results(self, batch: Batch) -> list[Array]:
        """Likewise, with what is only kept to judge the solve."""
        more = (values[..., batch.times, batch.freqs] for values in (self.n_data, self.snr_squared))
        return [*self.results(batch), *more, self.has_data[:, batch.times, batch.freq_cells]]

    def has_gains(self, times: slice = slice(None)) -> Array:
        """Return (n_param, n_ant, n_dir, n_time, n_freq): whether any cell has no flag."""
        starts, reasons = self.grid.cells_by_freq.starts, self.flag_reasons[..., times, :]
        by_hand = np.minimum.reduceat(reasons, starts, axis=-1) == Reason.NONE
        return by_hand.repeat(len(self.params) // len(by_hand), axis=0)

    def shared_snr_squared(self) -> Array:
        """As `snr_squared`, but of whole ties. Noise adds 1 to each antenna's, and to the tie's."""
        if not self.grid.ties:
            return self.snr_squared
        by_antenna = self.snr_squared.reshape(*self.snr_squared.shape[:3], -1)
        signal = Ties(self.grid.ties).total(by_antenna - (by_antenna > 0))
        return signal.reshape(self.snr_squared.shape) + 1

    def final_stats(self) -> SolverStats:
        """Count the flags. A gain counts as flagged if either of its hands is."""
        reasons = self.flag_reasons.max(axis=0)
        self.stats.reasons = np.bincount(reasons.ravel(), minlength=len(Reason))
        self.stats.set_antennas("gains", np.full(len(reasons), reasons[0].size))
        if self.stats.reasons[Reason.NONE] < reasons.size:
            self.stats.set_antennas("flagged", np.count_nonzero(reasons, axis=(1, 2, 3)))
            for reason in (Reason.NO_SIGNAL, Reason.NOT_JOINED):
                self.stats.set_antennas(reason.words, (reasons == reason).sum(axis=(1, 2, 3)))
        return self.stats

    @property
    def flags_data(self) -> bool:
        """Whether any data lie under flagged gains, and so must be kept from every term."""
        is_flagged = self.flag_reasons > Reason.NO_DATA
        return bool(is_flagged.any() and self.costs_data(self.flag_reasons * is_flagged).any())

    def costs_data(self, reasons: Array, or_model: bool = True) -> Array:
        """From some `flag_reasons`, return (n_hand, n_ant, n_time, n_freq): whose data are lost.

        A direction that could not be solved is merely faint there, and costs none. Gains that are
        flagged for want of a model count only with `or_model`.
        """
        if not self.term.options.direction_dependent:
            reasons = reasons[:, :, 0]
            return (reasons != Reason.NONE) & (or_model | (reasons != Reason.NO_MODEL))
        unknown = Reason.NOT_IN_STORE, Reason.TOO_FAR, Reason.NOT_JOINED, Reason.OPEN_AMPLITUDE
        is_silent = (np.all if self.term.is_solved else np.any)(reasons == Reason.NO_SIGNAL, axis=2)
        is_lost = np.isin(reasons, unknown).any(axis=2) | is_silent
        return is_lost | (reasons == Reason.NO_MODEL).all(axis=2) if or_model else is_lost


class Solutions(NamedTuple):
    """All that a subtask solves or applies."""

    terms: list[Solution]
    """The user's, outermost first."""
    feed_rotation: Solution | None
    """A fixed term, for input_model.apply_p_jones and output.apply_p_jones_inv."""

    @property
    def chain(self) -> list[Solution]:
        """The terms that stand between the model and the data."""
        if self.feed_rotation and self.feed_rotation.partition.applies_p_jones:
            return [*self.terms, self.feed_rotation]
        return self.terms
