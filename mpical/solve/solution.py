"""One term's parameters, gains and flags over one task."""

from copy import copy
from typing import Any, NamedTuple, Protocol

import numpy as np

from mpical.arrays import Array, run_index, run_means, slices, within
from mpical.gains.format import Reason
from mpical.jones import JonesIndex, Matrix
from mpical.plan.strategy import SLAB_CELLS
from mpical.plan.types import Setup, Task, TermPlan
from mpical.solve.stats import SolverStats
from mpical.terms.base import Cells
from mpical.terms.polarisation import ParallacticAngle

CHANGING = ("params", "reasons")


class Factor(Protocol):
    """Gains that are held while a term is solved."""

    @property
    def gain_shape(self) -> tuple[int, tuple[JonesIndex, ...]]:
        """The number of directions, and the entries."""

    @property
    def gain_time_edges(self) -> Array:
        """The integrations at which the gains change."""

    def gains_at(self, times: Array, chans: Array) -> Matrix: ...


class Batch(NamedTuple):
    """Some of a term's intervals, which are iterated side by side, and their cells in frequency."""

    directions: tuple[int, ...]
    times: slice
    freqs: slice
    freq_cells: slice

    def take(self, values: Array, in_cells: bool = False) -> Array:
        """Return (..., n_dir, n_time, n_freq) values with time and frequency as one axis."""
        part = values[..., self.directions, self.times, self.freq_cells if in_cells else self.freqs]
        return part.reshape(*part.shape[:-2], -1)

    def put(self, values: Array, new: Array, in_cells: bool = False) -> None:
        shape = (*new.shape[:-1], self.times.stop - self.times.start, -1)
        freqs = self.freq_cells if in_cells else self.freqs
        values[..., self.directions, self.times, freqs] = new.reshape(shape)


class Solution:
    """Arrays end in (n_ant, n_dir, n_time, n_freq), by interval or by cell. Edges start at 0.

    Parameters that all antennas share have one antenna.
    """

    def __init__(self, setup: Setup, task: Task, grid: TermPlan) -> None:
        n_ant = len(setup.antennas)
        self.grid, self.gain_type, self.partition = grid, grid.gain_type, task.partition
        self.band_hz = grid.band_hz(task.partition)
        self.gain_shape = grid.n_dir, grid.gain_type.entries
        self.time_edges = self.gain_time_edges = within(grid.time_edges, task.times)
        self.freq_edges = within(grid.freq_edges, task.chans)
        self.cell_edges = within(grid.gain_freq_edges, task.chans)
        self.first_cells = np.searchsorted(self.cell_edges, self.freq_edges)
        self.time_s = run_means(task.integrations["TIME"], self.time_edges)
        self.freq_hz = run_means(task.partition.freq_hz[task.chans], self.cell_edges)

        self.interval_hz = run_means(task.partition.freq_hz[task.chans], self.freq_edges)

        by_interval = (n_ant, grid.n_dir, len(self.time_s), len(self.interval_hz))
        shared = (1 if grid.is_shared else n_ant, *by_interval[1:])
        self.params = np.multiply.outer(self.gain_type.identity(), np.ones(shared))
        self.variance = np.zeros_like(self.params)
        self.reasons = np.zeros((*by_interval[:3], len(self.freq_hz)), np.int8)
        self.jhj = np.zeros_like(self.params)
        if not self.gain_type.stores_parameters:
            self.jhj = np.zeros((len(task.partition.corrs), *by_interval), complex)
        self.chi2 = np.zeros((n_ant, 1, *by_interval[2:]))
        self.reference = np.full(by_interval[1:], -1, np.int32)
        self.tally = SolverStats()
        self.n_turns = 0
        self.changed()
        if isinstance(self.gain_type, ParallacticAngle):
            assert setup.feeds
            field, spw = task.partition.keys["FIELD_ID"], task.partition.spw
            self.params[0] = setup.feeds.angles(field, spw, self.time_s)[:, None, :, None]

    def own_factors(self) -> dict[str, list[Factor]]:
        """Return what the term's own sums need of it, if they depend on it at all."""
        return {"own": [self]}

    def as_stored(self) -> "Solution":
        return self

    def snapshot(self) -> dict[str, Any]:
        return {name: copy(value) for name, value in vars(self).items() if name in CHANGING}

    def restore(self, snapshot: dict[str, Any]) -> None:
        vars(self).update(snapshot)
        self.changed()

    def batch(self, directions: tuple[int, ...], times: slice, freqs: slice) -> Batch:
        return Batch(directions, times, freqs, slice(*self.first_cells[[freqs.start, freqs.stop]]))

    def whole(self) -> Batch:
        n_dir, n_time, n_freq = self.params.shape[2:]
        return self.batch(tuple(range(n_dir)), slice(0, n_time), slice(0, n_freq))

    def cells(self, batch: Batch) -> Cells:
        time_s, freq_hz = self.time_s[batch.times], self.freq_hz[batch.freq_cells]
        lengths = np.tile(np.diff(self.first_cells)[batch.freqs], len(time_s))
        return Cells(
            np.repeat(time_s, len(freq_hz)),
            np.tile(freq_hz, len(time_s)),
            np.append(0, np.cumsum(lengths)),
            self.band_hz,
        )

    def gains_in(self, times: slice) -> Matrix:
        """Return the gains of some intervals in time; the identity where they are flagged."""
        cells, flagged = (
            self.cells(self.whole()._replace(times=times)),
            self.reasons[:, :, times] > 0,
        )
        params = self.params[..., times, :]
        params = cells.spread(params.reshape(*params.shape[:3], len(cells.edges) - 1))
        in_line = flagged.reshape(*flagged.shape[:2], -1)
        return {
            (row, column): np.where(in_line, complex(row == column), value).reshape(flagged.shape)
            for (row, column), value in self.gain_type.gain(params, cells).items()
        }

    def slabs(self) -> list[slice]:
        """Cut the intervals in time into as many as may have their gains in memory at once."""
        return list(slices(len(self.time_s), max(1, 4 * SLAB_CELLS // self.reasons[:, :, 0].size)))

    def changed(self) -> None:
        """Call after writing to the parameters or the reasons."""
        self._known: tuple[range, Matrix] = range(0), {}

    def results(self, batch: Batch) -> list[Array]:
        """Return views of all that a turn writes."""
        by_interval = (self.params, self.variance, self.jhj, self.chi2, self.reference)
        in_cells = self.reasons[..., batch.times, batch.freq_cells]
        return [in_cells, *(values[..., batch.times, batch.freqs] for values in by_interval)]

    def param_reasons(self, times: slice = slice(None)) -> Array:
        """An interval is flagged when all of its cells are."""
        starts, reasons = self.first_cells[:-1], self.reasons[:, :, times]
        everywhere = np.minimum.reduceat(reasons, starts, axis=-1) > 0
        return np.maximum.reduceat(reasons, starts, axis=-1) * everywhere

    @property
    def is_solved(self) -> Array:
        """Whether each set of parameters has a gain that is not flagged."""
        solved = self.param_reasons() == Reason.NONE
        return solved.any(axis=0, keepdims=True) if self.grid.is_shared else solved

    @property
    def flags_data(self) -> bool:
        """Whether any data lie under flagged gains, and so must be kept from the other terms."""
        is_dependent = self.grid.options.direction_dependent
        return not is_dependent and bool((self.reasons > Reason.NO_DATA).any())

    def interval_of(self, times: Array) -> Array:
        return run_index(self.time_edges)[times]

    def at(self, values: Array, times: Array, chans: Array, skipped: int = 0) -> Array:
        """Pick values by cell at some integrations and channels. They may skip some intervals."""
        for axis, index in (
            (-2, self.interval_of(times) - skipped),
            (-1, run_index(self.cell_edges)[chans]),
        ):
            first, span = index[0], index[-1] - index[0] + 1
            # Views are enough where the cells are just those asked for, or one serves for all.
            is_view = span == 1 or np.array_equal(index, first + np.arange(len(index)))
            values = values.swapaxes(axis, 0)[slice(first, first + span) if is_view else index]
            values = values.swapaxes(axis, 0)
        return values

    def gains_at(self, times: Array, chans: Array) -> Matrix:
        first, last = self.interval_of(times[[0, -1]]).tolist()
        if not (first in self._known[0] and last in self._known[0]):
            step = self.slabs()[0].stop
            span = range(first - first % step, min(last - last % step + step, len(self.time_s)))
            self.changed()
            self._known = span, self.gains_in(slice(span.start, span.stop))
        span, gains = self._known
        return {entry: self.at(value, times, chans, span.start) for entry, value in gains.items()}
