"""Chooses what a task holds in memory while it is solved: sums, or the samples themselves."""

from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from mpical.arrays import Array, runs, within
from mpical.jones import ENTRIES, Entry, diagonal
from mpical.plan import grid
from mpical.plan.model import Setup, Task, TermGrid

CACHE_BYTES = 12 << 20
"""Work is cut to about this size where intervals allow, so that it stays in the CPU's cache."""


@dataclass(frozen=True)
class Reduction:
    """The cells that a task's whole chain shares, and the sums that describe one."""

    time_edges: Array
    freq_edges: Array
    entries: tuple[Entry, ...]
    """The entries that the chain's product has."""
    n_dir: int
    keeps_samples: bool
    bytes_per_integration: Array


def sum_planes(entries: tuple[Entry, ...], n_dir: int) -> int:
    """Return about how many real numbers describe one baseline in one cell."""
    n = n_dir * (1 if entries == diagonal(entries) else 4)
    return len(entries) * (2 * n + n * n) + 2


def choose_reduction(setup: Setup, task: Task) -> Reduction:
    terms: list[TermGrid] = task.partition.terms
    time_edges = reduce(np.union1d, [within(term.time_edges, task.times) for term in terms])
    freq_edges = reduce(np.union1d, [within(term.gain_freq_edges, task.chans) for term in terms])
    entries = ENTRIES[len(task.partition.corrs)]
    if all(term.maths.entries == diagonal(entries) for term in terms):
        entries = diagonal(entries)
    n_dir = max(term.n_dir for term in terms)

    n_rows = task.integrations["n_rows"]
    samples = n_rows * freq_edges[-1] * len(entries) * (3 + 2 * len(setup.recipe))
    per_cell = n_rows.max() * (len(freq_edges) - 1) * sum_planes(entries, n_dir)
    sums = np.repeat(per_cell / np.diff(time_edges), np.diff(time_edges))
    keeps_samples = bool(sums.sum() > samples.sum())
    n_bytes = 4 * (samples if keeps_samples else sums)
    return Reduction(time_edges, freq_edges, entries, n_dir, keeps_samples, n_bytes)


def pieces(setup: Setup, task: Task) -> list[Task]:
    """Cut a task in time into parts that are solved one after another."""
    cuts = grid.shared_edges([within(term.time_edges, task.times) for term in task.partition.terms])
    edges = grid.coarsen(cuts, choose_reduction(setup, task).bytes_per_integration, CACHE_BYTES)
    return [replace(task, times=span) for span in runs(edges + task.times.start)]
