"""How a task is solved: from sums or from visibilities, in which subtasks, and in what batches."""

from dataclasses import dataclass

import numpy as np

from mpical.arrays import N_LANES, Array, coarsen, runs, within
from mpical.grid import Axis, finest
from mpical.jones import JonesIndex, diagonal
from mpical.plan.types import Partition, Setup, Task, TermPlan

CACHE_BYTES = 12 << 20
"""Work is cut to about this size where intervals allow, so that it stays in the CPU's cache."""

TILED_BYTES = 48 << 20
"""Sums up to this size are copied once into the order in which iterations read them."""

LEAST_CELLS = 64
"""In a batch. With fewer, starting on each baseline costs more than the cache saves."""

FEW_DIRECTIONS, MANY_DIRECTIONS = 4, 16
GAIN_SLAB_CELLS = 1 << 16
"""Gains are worked out for about this many antennas, times and channels at once."""

ROW_BYTES = 100
"""For what is known of each row: its number, antennas, time and baseline."""


@dataclass(frozen=True)
class Reduction:
    """The cells that a task's solved terms share, and the sums that describe one."""

    span: slice
    """The chain from its first solved term to its last. The rest is absorbed while reading."""
    time_cells: Axis
    freq_cells: Axis
    elements: tuple[JonesIndex, ...]
    """The elements that the product of those terms has."""
    n_dir: int
    fitted: tuple[JonesIndex, ...]
    """The correlations that any term is fitted to."""
    needed: tuple[JonesIndex, ...]
    """The correlations of the data and the model that play a part."""
    keeps_vis: bool
    bytes_per_integration: Array
    """(n_integration,): of the visibilities if they are kept, and else of the sums."""
    vis_bytes: int


def fitted_correlations(partition: Partition, index: int) -> tuple[JonesIndex, ...]:
    """A diagonal term sees only the parallel hands, unless an outer term mixes them."""
    gain_type = partition.terms[index].gain_type
    is_mixed = not _are_diagonal(partition.terms[: index + 1])
    if is_mixed and not (gain_type.equations and gain_type.fits_cross_hands):
        return partition.elements
    return tuple((a, b) for a, b in partition.elements if (a != b) == gain_type.fits_cross_hands)


def joint_correlations(partition: Partition, terms: list[int]) -> tuple[JonesIndex, ...]:
    """Return those that any of some terms is fitted to. The others may have no model."""
    fitted = {element for index in terms for element in fitted_correlations(partition, index)}
    return tuple(element for element in partition.elements if element in fitted)


def vis_planes(n_corr: int, n_model: int, is_scalar: bool) -> int:
    """Return the real numbers in a visibility: its weights, data and models."""
    return 3 * n_corr + 2 * n_model * (1 if is_scalar else n_corr)


def sum_planes(elements: tuple[JonesIndex, ...], n_fitted: int, n_dir: int) -> int:
    """Return about how many real numbers describe one baseline in one cell."""
    n = n_dir * (1 if elements == diagonal(elements) else 4)
    return n_fitted * (2 * n + n * n) + 2


def sum_itemsize(n_added: int) -> int:
    """Sums are made in float64, so that their order does not show. Two numbers have no order."""
    return 8 if n_added > 2 else 4


def design_columns(partition: Partition, index: int) -> int:
    """Return at most how many different columns a term's design has, for each direction."""
    term, outer = partition.terms[index], partition.terms[:index]
    n_fitted, is_mixed = len(fitted_correlations(partition, index)), not _are_diagonal(outer)
    if outer and (is_mixed or not term.gain_type.is_diagonal):
        return n_fitted * (1 if term.gain_type.is_diagonal else 4) * (4 if is_mixed else 1)
    if len(partition.chain) == 1 and partition.has_scalar_model:
        return 1 if term.gain_type.is_diagonal else 2
    return n_fitted


def keeps_design(partition: Partition, index: int) -> bool:
    """Whether a term is solved from its design matrix (`solve.design`), and not from sums.

    With n columns to a correlation, a cell costs n² as sums, and n for each visibility as a design.
    The two were measured to break even near n² / 3 visibilities, less 16 for starting a cell.
    With many directions, even a long cell's design is quicker, once it is compressed.
    """
    term = partition.terms[index]
    n_dir, grid = len(term.free_directions), term.grid
    if n_dir <= FEW_DIRECTIONS or term.gain_type.is_linearised or not term.is_solved:
        return False
    n = n_dir * (1 if term.gain_type.is_diagonal else 4)
    n_vis = grid.time_cells.lengths.max() * grid.freq_cells.lengths.max()
    return bool(n_vis + 16 < n * n / 3 or n_dir >= MANY_DIRECTIONS)


def choose_reduction(setup: Setup, task: Task) -> Reduction:
    """Sums are made, unless they would outgrow the visibilities, or cannot serve the chain."""
    partition, correlations = task.partition, task.partition.elements
    solved = [index for index, term in enumerate(partition.terms) if term.is_solved]
    span = slice(solved[0], solved[-1] + 1) if solved else slice(0, 0)
    terms, n_rows = partition.terms[span], task.integrations["n_rows"]
    grids = [term.grid.within(task.times, task.chans) for term in terms]
    time_cells = finest([Axis(np.array([0, len(n_rows)])), *(grid.time_cells for grid in grids)])
    freq_cells = finest([Axis(np.array([0, task.n_chan])), *(grid.freq_cells for grid in grids)])
    elements = diagonal(correlations) if _are_diagonal(terms) else correlations
    n_dir = max((term.n_dir for term in terms), default=1)
    fitted = joint_correlations(partition, solved)
    is_diagonal = fitted == diagonal(fitted) and _are_diagonal(partition.chain)
    is_robust = setup.config.solver.robust
    needed = diagonal(correlations) if is_diagonal and not is_robust else correlations

    n_planes = vis_planes(len(needed), setup.of(partition).n_model, partition.has_scalar_model)
    vis_size = n_rows * task.n_chan * n_planes
    per_cell = n_rows.max() * len(freq_cells) * sum_planes(elements, len(fitted), n_dir)
    sums_size = (per_cell / time_cells.lengths)[time_cells.index]
    # Sums of χ² cannot serve a term that minimises something else, unless they are its alone.
    is_alone = len(terms) == n_dir == 1 and not needs_new_sums(partition, span.start)
    can_sum = is_alone or all(term.fits_chi2 for term in terms if term.is_solved)
    can_sum &= not any(keeps_design(partition, index) for index in solved)
    keeps_vis = bool(sums_size.sum() > vis_size.sum()) or is_robust or not can_sum
    n_bytes = 4 * (vis_size if keeps_vis else sums_size)
    cells = span, time_cells, freq_cells, elements, n_dir
    return Reduction(*cells, fitted, needed, keeps_vis, n_bytes, 4 * int(vis_size.sum()))


def _are_diagonal(terms: list[TermPlan]) -> bool:
    return all(term.gain_type.is_diagonal for term in terms)


def needs_new_sums(partition: Partition, index: int) -> bool:
    """Whether a term's equations depend on its present gain, so that its sums must be made again.

    The phase of the model does not depend on an amplitude, unless amplitudes mix within a datum.
    """
    term, outer = partition.terms[index], partition.terms[:index]
    mixes = term.n_dir > 1 or not _are_diagonal(outer)
    is_modulus = not (term.fits_chi2 or term.gain_type.unitary)
    return term.gain_type.is_linearised or (is_modulus and mixes)


def subtasks(setup: Setup, task: Task) -> list[Task]:
    """Cut a task in time into parts that are solved one after another."""
    cuts = within(task.partition.time_cuts, task.times)
    if len(cuts) == 2:
        return [task]
    n_bytes = choose_reduction(setup, task).bytes_per_integration
    n_bytes = n_bytes + ROW_BYTES * task.integrations["n_rows"]
    return [task.during(span) for span in runs(coarsen(cuts, n_bytes, CACHE_BYTES))]


class BatchSizer:
    """Sizes the batches in which one term's intervals are solved, in one subtask."""

    def __init__(self, subtask: Task, index: int) -> None:
        term = subtask.partition.terms[index]
        self.index, self.gain_type, self.smoothing = index, term.gain_type, term.smoothing
        self.grid = term.grid.within(subtask.times, subtask.chans)
        n_cells = int(self.grid.cells_by_freq.lengths.max())
        self.n_cells = 1 if term.gain_type.is_linearised else n_cells
        """The most that an interval has."""
        self.n_baselines = int(subtask.integrations["n_rows"].max())
        self.n_fitted = len(fitted_correlations(subtask.partition, index))
        self.keeps_design = keeps_design(subtask.partition, index)
        self.n_columns = design_columns(subtask.partition, index)
        outer = subtask.partition.terms[:index]
        self.columns_in_row = (1 if term.gain_type.is_diagonal else 4) * (
            1 if _are_diagonal(outer) else 4
        )
        """At most, for one direction and correlation."""
        n, width = term.n_dir * self.columns_in_row, int(term.grid.freq_cells.lengths.max())
        is_long = term.grid.time_cells.lengths.max() * width > 4 * n
        self.piece = -(-2 * n // width) if is_long else 0
        """The integrations that are compressed at a time (`solve.compress`), or 0 if none are."""

    def sum_bytes(self, n_dir: int) -> int:
        """Return the size of one interval's sums, in float32."""
        n_planes = sum_planes(self.gain_type.entries, self.n_fitted, n_dir)
        if self.keeps_design:
            n_planes = n_dir * self.n_fitted * (1 if self.gain_type.is_diagonal else 16) + 2
        return 4 * n_planes * self.n_baselines * self.n_cells

    def design_bytes(self, n_dir: int) -> int:
        """Return the size of one interval's design, if that is kept."""
        n_vis = int((self.piece or self.grid.time.lengths.max()) * self.grid.freq.lengths.max())
        n_values = n_vis * (3 * self.n_fitted + 2 * n_dir * self.n_columns)
        if self.piece:  # Gram matrices stand beside a piece, and then beside their roots.
            n_values = (
                max(
                    n_values,
                    roots := 2
                    * self.n_cells
                    * self.n_fitted
                    * (n_dir * self.columns_in_row + 3) ** 2,
                )
                + 2 * roots
            )
        return 4 * n_values * self.n_baselines * self.keeps_design

    def all_bytes(self, n_dir: int) -> int:
        """Return what one interval holds while it is summed and iterated."""
        n, n_params = n_dir * len(self.gain_type.entries), len(self.gain_type.parameters)
        n_pairs = n * (len(self.gain_type.entries) + 4 if self.keeps_design else n)
        in_cell = 16 * (2 * n_pairs + 14 * n + 3 * n_dir * n_params)
        in_interval = 8 * n_dir * n_params * (24 + 6 * n_params)
        sums = self.sum_bytes(n_dir)
        iterating = sums + 1.5 * min(sums, TILED_BYTES)
        iterating += self.grid.n_ant * (self.n_cells * in_cell + in_interval)
        is_long = sum_itemsize(self.grid.time.lengths.max()) > 4
        return int(max(iterating, 3 * sums) if is_long else iterating) + self.design_bytes(n_dir)

    def steps(self, n_dir: int, most_bytes: float, reads_again: bool) -> tuple[int, int]:
        """Return the intervals of a batch, in time and in frequency.

        A batch should fit the CPU's cache. But one that lacks some channels reads them in vain.
        """
        n_time, n_freq = self.grid.shape[2:]
        if any(self.smoothing):  # Its batches stop as one, so memory must not change them.
            most_bytes, reads_again = 4 * CACHE_BYTES, False
        n_bytes = max(1, self.sum_bytes(n_dir) + self.design_bytes(n_dir))
        least = 0 if self.keeps_design or any(self.smoothing) else LEAST_CELLS // self.n_cells
        n = max(CACHE_BYTES // n_bytes, least, n_freq * reads_again)
        n = max(1, int(min(n, most_bytes / self.all_bytes(n_dir))))
        time_step = n_time if self.smoothing[0] else min(n_time, max(1, n // n_freq))
        time_step = max(time_step, int(self.grid.periods.lengths.max()))
        freq_step = n_freq if self.smoothing[1] else min(n_freq, max(1, n // time_step))
        # Iterations take whole tiles, however few of their cells are in use.
        is_tiled = self.n_cells == 1 and N_LANES <= freq_step < n_freq and not self.keeps_design
        unit = N_LANES if is_tiled and not any(self.smoothing) else 1
        n_batches = -(-n_freq // (freq_step - freq_step % unit))
        return time_step, unit * -(-n_freq // (unit * n_batches))
