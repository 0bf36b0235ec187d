"""Which terms take a joint step, and how much of their coupling its preconditioner holds."""

from collections.abc import Sequence

import numpy as np

from mpical.config.schema import Solver
from mpical.grid import Axis, Grid, common_edges
from mpical.plan.strategy import GAIN_SLAB_CELLS
from mpical.plan.types import Partition, Task

COUPLED_DIRECTIONS = 8
"""With more, the coupling between directions would cost more to find than it saves."""
COUPLING_BYTES, LARGEST_COMPLEMENT = 64 << 20, 400
KEPT_SLOPE_BYTES = 96 << 20
"""The derivatives of the net gain are kept between passes, as far as this goes."""


def joint_terms(partition: Partition, solver: Solver) -> list[int]:
    """Return the terms that iterate, and whose solution is simply a minimum of χ².

    One alone has nothing to gain, unless its errors are to allow for its other directions.
    """
    found = [i for i in _chi2_terms(partition, solver) if not any(partition.terms[i].smoothing)]
    n_directions = sum(len(partition.terms[index].free_directions) for index in found)
    return found if len(found) > 1 or 1 < n_directions <= COUPLED_DIRECTIONS else []


def joint_before_smoothing(partition: Partition, solver: Solver) -> list[int]:
    """If smoothed terms could trade with others, return all that are fitted before smoothing."""
    terms = [partition.terms[index] for index in _chi2_terms(partition, solver)]
    is_few = len(terms) > 1 and all(term.n_dir <= COUPLED_DIRECTIONS for term in terms)
    return _chi2_terms(partition, solver) if is_few and any(any(t.smoothing) for t in terms) else []


def _chi2_terms(partition: Partition, solver: Solver) -> list[int]:
    return [
        index
        for index, term in enumerate(partition.terms)
        if term.is_solved and any(solver.iter_recipe[index :: len(solver.terms)])
        if term.fits_chi2 and not term.gain_type.is_linearised
    ]


def coupled_terms(
    grids: Sequence[Grid], n_params: Sequence[int], couples_directions: bool
) -> tuple[list[int], int]:
    """Return the terms that `solve.schur` inverts together, largest first, and about the bytes."""
    times = common_edges(Axis(grid.time_cuts) for grid in grids)
    freqs = common_edges(grid.freq for grid in grids)
    sizes = {}
    for term, (grid, n_param) in enumerate(zip(grids, n_params, strict=True)):
        if not grid.shares_unknowns and (grid.n_dir == 1 or couples_directions):
            n_time = np.diff(grid.time.n_before(times)).max()
            n_freq = np.diff(grid.freq.n_before(freqs)).max()
            sizes[term] = int(n_param * len(grid.free_directions) * n_time * n_freq)
    order = sorted(sizes, key=lambda term: -sizes[term])
    n_groups = grids[0].n_ant * (len(times) - 1) * (len(freqs) - 1)
    while order:
        lead, rest = sizes[order[0]], sum(sizes[term] for term in order[1:])
        n_bytes = 8 * n_groups * (lead + rest) * rest
        if rest <= LARGEST_COMPLEMENT and n_bytes <= COUPLING_BYTES:
            width = n_params[order[0]] * len(grids[order[0]].free_directions)
            return order, n_bytes + 8 * n_groups * lead * width
        order = order[1:]
    return [], 0


def joint_bytes(subtask: Task, solver: Solver) -> int:
    """Return about what a joint step holds, or the test of the gradient without one."""
    partition = subtask.partition
    indices = joint_before_smoothing(partition, solver) or joint_terms(partition, solver)
    if len(indices) < 2 - solver.until_converged:
        return 0
    terms, n_dir = [partition.terms[i] for i in indices], max(t.n_dir for t in partition.chain)
    grids = [term.grid.within(subtask.times, subtask.chans) for term in terms]
    n_params = [len(term.gain_type.parameters) for term in terms]
    unknowns = sum(
        8 * n * (25 + 3 * n) * np.prod(g.shape) for n, g in zip(n_params, grids, strict=True)
    )
    coupling = 4 * coupled_terms(grids, n_params, n_dir <= COUPLED_DIRECTIONS)[1]
    width = 2 if partition.mixes_correlations else 1
    slopes, n_pairs = 16 * width * (sum(n_params) + 8), width**2 * min(n_dir, COUPLED_DIRECTIONS)
    n_cells, n_times = grids[0].n_ant * n_dir * subtask.n_chan, len(subtask.integrations)
    n_at_once = n_cells * min(n_times, max(1, GAIN_SLAB_CELLS // n_cells))
    kept = min(KEPT_SLOPE_BYTES, slopes * n_cells * n_times) * solver.until_converged
    return int(unknowns + coupling + kept + n_at_once * (slopes + 48 * (n_pairs + 4)))
