"""Chooses what a task is best solved from: sums, or the samples themselves."""

from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np

from mpical import grid
from mpical.arrays import Array, runs, within
from mpical.jones import JonesIndex, diagonal
from mpical.plan.types import Partition, Setup, Task

CACHE_BYTES = 12 << 20
"""Work is cut to about this size where intervals allow, so that it stays in the CPU's cache."""

ROW_BYTES = 100
"""For what is known of each row: its number, antennas, time and baseline."""


@dataclass(frozen=True)
class Reduction:
    """The cells that a task's solved terms share, and the sums that describe one."""

    span: slice
    """The chain from its first solved term to its last. The rest is folded in while reading."""
    time_edges: Array
    freq_edges: Array
    entries: tuple[JonesIndex, ...]
    """The entries that the product of those terms has."""
    n_dir: int
    fitted: tuple[JonesIndex, ...]
    """The correlations that any term is fitted to."""
    needed: tuple[JonesIndex, ...]
    """The correlations of the data and the model that play a part."""
    keeps_samples: bool
    bytes_per_integration: Array
    """Of the samples if they are kept, and else of the sums."""
    sample_bytes: int


def fitted_correlations(partition: Partition, at: int) -> tuple[JonesIndex, ...]:
    """A diagonal term sees only the parallel hands, unless an outer term mixes them."""
    gain_type = partition.terms[at].gain_type
    is_mixed = not all(term.gain_type.is_diagonal for term in partition.terms[: at + 1])
    if is_mixed and not (gain_type.equations and gain_type.fits_cross_hands):
        return partition.elements
    return tuple((a, b) for a, b in partition.elements if (a != b) == gain_type.fits_cross_hands)


def sample_planes(n_corr: int, n_model: int, is_scalar: bool) -> int:
    """Return the real numbers in a sample: its weights, data and models."""
    return 3 * n_corr + 2 * n_model * (1 if is_scalar else n_corr)


def sum_planes(entries: tuple[JonesIndex, ...], n_fitted: int, n_dir: int) -> int:
    """Return about how many real numbers describe one baseline in one cell."""
    n = n_dir * (1 if entries == diagonal(entries) else 4)
    return n_fitted * (2 * n + n * n) + 2


def choose_reduction(setup: Setup, task: Task) -> Reduction:
    partition, correlations = task.partition, task.partition.elements
    solved = [at for at, term in enumerate(partition.terms) if term.is_solved]
    span = slice(solved[0], solved[-1] + 1) if solved else slice(0, 0)
    terms = partition.terms[span]
    ends = [np.array([0, own.stop - own.start]) for own in (task.times, task.chans)]
    time_edges = reduce(np.union1d, [within(t.gain_time_edges, task.times) for t in terms], ends[0])
    freq_edges = reduce(np.union1d, [within(t.gain_freq_edges, task.chans) for t in terms], ends[1])
    entries = (
        diagonal(correlations) if all(t.gain_type.is_diagonal for t in terms) else correlations
    )
    n_dir = max((term.n_dir for term in terms), default=1)
    fitted = tuple(
        e for e in correlations if any(e in fitted_correlations(partition, at) for at in solved)
    )
    is_diagonal = fitted == diagonal(fitted) and all(
        t.gain_type.is_diagonal for t in partition.chain
    )
    is_robust = setup.config.solver.robust
    needed = diagonal(correlations) if is_diagonal and not is_robust else correlations

    n_rows = task.integrations["n_rows"]
    n_planes = sample_planes(len(needed), setup.n_model, partition.has_scalar_model)
    samples = n_rows * freq_edges[-1] * n_planes
    per_cell = n_rows.max() * (len(freq_edges) - 1) * sum_planes(entries, len(fitted), n_dir)
    sums = np.repeat(per_cell / np.diff(time_edges), np.diff(time_edges))
    # Sums of χ² cannot serve a term that minimises something else, unless they are its alone.
    is_plain = not any(t.gain_type.equations and t.is_solved for t in terms)
    can_sum = is_plain or (len(terms) == n_dir == 1 and not revisits(partition, span.start))
    keeps_samples = bool(sums.sum() > samples.sum()) or is_robust or not can_sum
    n_bytes = 4 * (samples if keeps_samples else sums)
    cells = span, time_edges, freq_edges, entries, n_dir
    return Reduction(*cells, fitted, needed, keeps_samples, n_bytes, 4 * int(samples.sum()))


def revisits(partition: Partition, at: int) -> bool:
    """Whether a term's equations depend on its own gain, so that its sums must be made again.

    The phase of the model does not depend on an amplitude, unless amplitudes mix within a datum.
    """
    term, outer = partition.terms[at], partition.terms[:at]
    mixes = term.n_dir > 1 or not all(other.gain_type.is_diagonal for other in outer)
    is_modulus = bool(term.gain_type.equations) and not term.gain_type.unitary
    return term.gain_type.is_linearised or (is_modulus and mixes)


def subtasks(setup: Setup, task: Task) -> list[Task]:
    """Cut a task in time into parts that are solved one after another."""
    cuts = within(task.partition.time_cuts, task.times)
    if len(cuts) == 2:
        return [task]
    n_bytes = choose_reduction(setup, task).bytes_per_integration
    n_bytes = n_bytes + ROW_BYTES * task.integrations["n_rows"]
    return [task.during(span) for span in runs(grid.coarsen(cuts, n_bytes, CACHE_BYTES))]


# Sizes the batches in which a term's intervals are solved.


GROUP_BYTES, LEAST_GROUP = 64 << 20, 4
SLAB_CELLS = 1 << 16
"""Gains are worked out for about this many antennas, times and channels at once."""


class Intervals(NamedTuple):
    """Those of one term in one task."""

    n_time: int
    n_freq: int
    n_cells: int
    """The most that one has."""
    n_baselines: int
    n_ant: int
    n_fitted: int
    is_long: bool
    entries: tuple[tuple[int, int], ...]
    n_params: int
    smoothing: tuple[float, float]

    @classmethod
    def of(cls, setup: Setup, task: Task, at: int) -> "Intervals":
        term = task.partition.terms[at]
        time_edges, freq_edges = (
            within(term.time_edges, task.times),
            within(term.freq_edges, task.chans),
        )
        is_by_channel = term.gain_type.per_channel and not term.gain_type.is_linearised
        return cls(
            len(time_edges) - 1,
            len(freq_edges) - 1,
            int(np.diff(freq_edges).max()) if is_by_channel else 1,
            int(task.integrations["n_rows"].max()),
            len(setup.antennas),
            len(fitted_correlations(task.partition, at)),
            bool(np.diff(time_edges).max() > 1),
            term.gain_type.entries,
            len(term.gain_type.parameters),
            term.smoothing,
        )

    def sum_bytes(self, n_dir: int) -> int:
        """Return the size of one interval's sums, in float32."""
        return 4 * sum_planes(self.entries, self.n_fitted, n_dir) * self.n_baselines * self.n_cells

    def all_bytes(self, n_dir: int) -> int:
        """Return what one interval holds while it is summed and iterated."""
        n = n_dir * len(self.entries)
        in_cell = 16 * (2 * n * n + 14 * n + 3 * n_dir * self.n_params)
        in_interval = 8 * n_dir * self.n_params * (24 + 6 * self.n_params)
        sums = self.sum_bytes(n_dir)
        iterating = 1.5 * sums + self.n_ant * (self.n_cells * in_cell + in_interval)
        return int(max(iterating, 3 * sums * self.is_long))

    def groups(self, reduction: Reduction, directions: tuple[int, ...]) -> list[tuple[int, ...]]:
        """Return the directions that are solved together, against the data less all the others.

        That is all of them, unless the sums of one interval would outgrow the samples.
        """
        room, n = max(GROUP_BYTES, reduction.bytes_per_integration.sum()), len(directions)
        while n > LEAST_GROUP and self.sum_bytes(n) > room:
            n -= 1
        return [tuple(own.tolist()) for own in np.array_split(directions, -(-len(directions) // n))]

    def steps(self, n_dir: int, most_bytes: float, reads_again: bool) -> tuple[int, int]:
        """Return the intervals of a batch, in time and in frequency.

        A batch should fit the CPU's cache. But one that lacks some channels reads them in vain.
        """
        if any(self.smoothing):  # Its batches stop as one, so memory must not change them.
            most_bytes, reads_again = 4 * CACHE_BYTES, False
        n = max(CACHE_BYTES // max(1, self.sum_bytes(n_dir)), self.n_freq * reads_again)
        n = max(1, int(min(n, most_bytes / self.all_bytes(n_dir))))
        time_step = self.n_time if self.smoothing[0] else min(self.n_time, max(1, n // self.n_freq))
        freq_step = self.n_freq if self.smoothing[1] else min(self.n_freq, max(1, n // time_step))
        return time_step, -(-self.n_freq // -(-self.n_freq // freq_step))
