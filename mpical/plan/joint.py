"""Which terms take a joint step, and how much of their coupling its preconditioner holds."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mpical.arrays import Array
from mpical.config.schema import Solver
from mpical.grid import Axis, Grid, common_edges
from mpical.plan.strategy import GAIN_SLAB_CELLS
from mpical.plan.types import Partition, Task

COUPLED_DIRECTIONS = 8
"""With more, the coupling between directions would cost more to find than it saves."""
COUPLING_BYTES, LARGEST_BLOCK, LARGEST_COMPLEMENT = 64 << 20, 128, 400
KEPT_SLOPE_BYTES = 96 << 20
"""The derivatives of the net gain are kept between passes, as far as this goes."""


def joint_terms(partition: Partition, solver: Solver) -> list[int]:
    """Return the terms that iterate, and whose solution is simply a minimum of χ².

    One alone has nothing to gain, unless its errors are to allow for its other directions.
    """
    found = [i for i in _model_terms(partition, solver) if partition.terms[i].minimises_chi2]
    n_directions = sum(len(partition.terms[i].unknowns_grid.free_directions) for i in found)
    return found if len(found) > 1 or 1 < n_directions <= COUPLED_DIRECTIONS else []


def relaxed_terms(partition: Partition, solver: Solver) -> list[int]:
    """If a term is smoothed or fitted to moduli, return all that are fitted first to χ² alone."""
    found = _model_terms(partition, solver)
    are_plain = all(partition.terms[index].minimises_chi2 for index in found)
    return found if len(found) > 1 and not are_plain else []


def _model_terms(partition: Partition, solver: Solver) -> list[int]:
    """Return the terms that iterate, but for one that uses no model, and so has no χ²."""
    return [
        index
        for index, term in enumerate(partition.terms)
        if term.is_solved and any(solver.iter_recipe[index :: len(solver.terms)])
        if term.fits_chi2 or not term.gain_type.unitary
    ]


class Coupling(NamedTuple):
    """The part of JᴴWJ that `solve.schur` inverts as a whole, in each region."""

    terms: list[int]
    """The one with the most unknowns is first."""
    clusters: Array
    """(n_ant,): equal for the antennas that any of those terms ties together."""
    by_direction: bool = False
    """Whether each direction is inverted by itself."""
    n_bytes: int = 0


def choose_coupling(
    grids: Sequence[Grid], n_params: Sequence[int], couples_directions: bool
) -> Coupling:
    """Take as many terms as fit. One that the whole array shares is too well known to matter."""
    times = common_edges(Axis(grid.time_cuts) for grid in grids)
    freqs = common_edges(grid.freq for grid in grids)
    terms = [term for term, grid in enumerate(grids) if grid.shape[0] == grid.n_ant]
    while terms:
        clusters = np.arange(grids[0].n_ant)
        for tie in (tie for term in terms for tie in grids[term].ties):
            clusters[np.isin(clusters, clusters[tie])] = clusters[tie].min()
        directions = {(grids[term].n_dir, grids[term].free_directions) for term in terms}
        by_direction = not couples_directions and len(directions) == 1
        sizes = {}
        for term in terms:
            grid = grids[term]
            n_sets = np.bincount(clusters[np.unique(grid.antenna_sets)]).max()
            n_time = np.diff(grid.time.n_before(times)).max()
            n_freq = np.diff(grid.freq.n_before(freqs)).max()
            n_dir = 1 if by_direction else len(grid.free_directions)
            sizes[term] = int(n_params[term] * n_sets * n_dir * n_time * n_freq)
        first, *others = sorted(terms, key=lambda term: -sizes[term])
        lead, rest, grid = sizes[first], sum(sizes[term] for term in others), grids[first]
        n_free, n_groups = len(grid.free_directions), len(np.unique(clusters))
        n_groups *= (len(times) - 1) * (len(freqs) - 1) * (n_free if by_direction else 1)
        block = n_params[first] * (n_free * grid.periods.lengths.max() if couples_directions else 1)
        n_bytes = 8 * n_groups * (lead + rest) * rest
        if rest <= LARGEST_COMPLEMENT and block <= LARGEST_BLOCK and n_bytes <= COUPLING_BYTES:
            n_bytes += 8 * n_groups * lead * int(block)
            return Coupling([first, *others], clusters, by_direction, n_bytes)
        terms = others
    return Coupling([], np.arange(grids[0].n_ant))


def joint_bytes(subtask: Task, solver: Solver) -> int:
    """Return about what a joint step holds, or the test of the gradient without one."""
    partition = subtask.partition
    indices = relaxed_terms(partition, solver) or joint_terms(partition, solver)
    if len(indices) < 2 - solver.until_converged:
        return 0
    terms, n_dir = [partition.terms[i] for i in indices], max(t.n_dir for t in partition.chain)
    grids = [term.unknowns_grid.within(subtask.times, subtask.chans) for term in terms]
    n_params = [len(term.gain_type.parameters) for term in terms]
    unknowns = sum(
        8 * n * (25 + 3 * n) * np.prod(g.shape) for n, g in zip(n_params, grids, strict=True)
    )
    coupling = 4 * choose_coupling(grids, n_params, n_dir <= COUPLED_DIRECTIONS).n_bytes
    width = 2 if partition.mixes_correlations else 1
    slopes, n_pairs = 16 * width * (sum(n_params) + 8), width**2 * min(n_dir, COUPLED_DIRECTIONS)
    n_cells, n_times = grids[0].n_ant * n_dir * subtask.n_chan, len(subtask.integrations)
    n_at_once = n_cells * min(n_times, max(1, GAIN_SLAB_CELLS // n_cells))
    kept = min(KEPT_SLOPE_BYTES, slopes * n_cells * n_times) * solver.until_converged
    return int(unknowns + coupling + kept + n_at_once * (slopes + 48 * (n_pairs + 4)))
