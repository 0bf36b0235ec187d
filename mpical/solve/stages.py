"""The stages of an update, on one batch: guess, iterate, assess, flag, reference and record."""

from typing import NamedTuple

import numpy as np

from mpical.arrays import Array, ratio
from mpical.gains.format import Reason
from mpical.grid import Batch
from mpical.jones import DIAGONAL, JonesIndex
from mpical.plan.joint import COUPLED_DIRECTIONS
from mpical.plan.types import Setup
from mpical.solve import graph
from mpical.solve.covariance import variance_inflation
from mpical.solve.equations import COUNT
from mpical.solve.gauge import apply_reference_antenna, hold_common_leakage
from mpical.solve.initial import Guess, guess_unpinned, make_guess
from mpical.solve.minimise import Outcome, minimise
from mpical.solve.objective import Evaluation, Hessian, Objective
from mpical.solve.pooling import PooledObjective, find_slots
from mpical.solve.quality import Quality, assess, flag_gains
from mpical.solve.search import MOST_GUESSES, guess_again
from mpical.solve.smooth import SmoothingKernel, solve_smoothly
from mpical.solve.solution import Solution
from mpical.solve.stats import SolverStats
from mpical.solve.ties import Ties

NEAR_ENOUGH = 1e-4
"""In noise limits: where until_converged ends an update in many directions. One step's promise
underrates the distance to the minimum, so this is far less than for joint steps."""


class UpdateOptions(NamedTuple):
    guess: Guess
    max_steps: int | None
    """None is only to guess."""
    is_final: bool = False
    """Weak solutions are flagged only then: until then, other terms' errors look like noise."""
    guesses_again: bool = False
    tolerance: float = 0.0
    """Takes the place of a smaller convergence_criteria, where joint steps do the fine work."""


class TermUpdate:
    """Parameters are (n_param, n_set, n_dir, n_interval); flags (n_hand, n_ant, n_dir, n_cell).

    If directions have their own intervals, those axes count the slots and periods of `pooling`.
    """

    def __init__(
        self, setup: Setup, solution: Solution, batch: Batch, objective: Objective, n_corr: int
    ) -> None:
        """`n_corr` counts the correlations that are fitted."""
        self.n_corr, self._tolerance = n_corr, setup.config.solver.convergence_criteria
        self.setup, self.solution, self.batch = setup, solution, batch
        self.params = batch.take(solution.params)
        self.flag_reasons = batch.take(solution.flag_reasons, in_cells=True)
        self.directions, time_s = np.array(batch.directions), solution.time_s[batch.times]
        if solution.grid.ties:
            objective.tie(Ties(solution.grid.ties))
        self.slots = find_slots(solution.grid, batch) if solution.grid.direction_times else None
        if self.slots:
            objective = PooledObjective(objective, self.slots)
            self.params = self.slots.of_intervals.first(self.params)
            self.flag_reasons = self.slots.of_cells.first(self.flag_reasons)
            self.directions, time_s = self.slots.directions, self.slots.periods.means(time_s)
        self.objective = objective
        if solution.gain_type.common_modes and not solution.term.is_shared:
            self.params = hold_common_leakage(objective, self.params, self._unflagged())
        self.kernel = None
        if any(solution.term.smoothing):
            width_s, width_hz = solution.term.smoothing
            by_direction = solution.term.direction_widths_hz
            widths = width_s, np.take(by_direction, self.directions) if by_direction else width_hz
            coordinates = time_s, solution.interval_hz[batch.freqs]
            self.kernel = SmoothingKernel(
                coordinates, widths, solution.interval_windows[batch.freqs]
            )

    def run(self, options: UpdateOptions) -> SolverStats:
        """Overwrite the batch's part of the solution."""
        objective, term, stats = self.objective, self.solution.term, SolverStats()
        self._tolerance = max(self._tolerance, options.tolerance)
        start, max_steps = objective.evaluate(self.params), options.max_steps
        if self.solution.n_updates == 0:
            stats.chi2_before, stats.n_before = _array_totals(*objective.chi2_by_antenna(start))

        params, chi2_at_start = self._guess(start, options.guess), start.chi2
        del start  # It holds several arrays as large as the gains.
        if max_steps is None:
            is_free = np.isin(self.batch.directions, self.solution.grid.free_directions)[:, None]
            before = self.batch.take(self.solution.params)
            self.batch.put(self.solution.params, np.where(is_free, self._spread(params), before))
            return stats

        outcome = self._iterate(params, max_steps, from_guess=options.guess is not Guess.NONE)
        may_retry = max_steps and self.solution.n_updates < MOST_GUESSES and not self.kernel
        if options.guesses_again and may_retry:
            outcome = guess_again(objective, outcome, self._unflagged(), max_steps, self._tolerance)

        end = objective.evaluate(outcome.params)
        hessian = objective.hessian(end)
        quality = assess(objective, end, hessian, self.kernel)
        min_snr = term.options.min_snr if options.is_final else 0
        self._flag(flag_gains(objective, end, quality, outcome.converged, min_snr))
        stats.n_open_amplitudes = self._flag_by_baselines(quality)

        unflagged, variance = self._unflagged(), self._variance(end, quality)
        params, variance, reference = apply_reference_antenna(
            objective, end, variance, unflagged, self.setup.references
        )
        self._record(params, variance, reference, end, hessian, quality)

        has_gains = unflagged.any(axis=(0, 1, 2))
        stats.chi2_after, stats.n_after = _array_totals(quality.chi2, quality.n_data)
        stats.signal = hessian.signal.sum() / 4
        stats.chi2_change = abs(chi2_at_start - end.chi2).sum()
        stats.n_unknowns = self._n_unknowns(quality.inverse_variance > 0)
        stats.iterations, stats.n_intervals = [int(outcome.iterations.max())], int(has_gains.sum())
        stats.n_converged = int((has_gains & outcome.converged).sum()) if max_steps else 0
        return stats

    def try_out(self) -> SolverStats:
        """Measure how far two more iterations would go, and change nothing."""
        objective, stats = self.objective, SolverStats()
        start = objective.evaluate(self.params)
        stats.chi2_after, stats.n_after = _array_totals(*objective.chi2_by_antenna(start))
        stats.signal = objective.hessian(start).signal.sum() / 4
        end = objective.evaluate(self._iterate(self.params, 2, from_guess=False).params)
        stats.chi2_change = abs(start.chi2 - end.chi2).sum()
        stats.n_unknowns = self._n_unknowns(self._unflagged())
        return stats

    def _spread(self, values: Array, in_cells: bool = False) -> Array:
        """Return (..., n_dir, n_interval or n_cell) values on the solution's own grid."""
        if not self.slots:
            return values
        return (self.slots.of_cells if in_cells else self.slots.of_intervals).spread(values)

    def _variance(self, end: Evaluation, quality: Quality) -> Array:
        """With until_converged, it allows for the antenna's other terms and directions."""
        variance = ratio(np.ones(1), quality.inverse_variance)
        if self.solution.inflation is not None:
            inflation = self.batch.take(self.solution.inflation)
            variance *= self.slots.of_intervals.first(inflation) if self.slots else inflation
        if self._converges_many and not (self.kernel or self.slots or self.solution.term.is_shared):
            variance *= variance_inflation(self.objective, end)
        return variance

    @property
    def _converges_many(self) -> bool:
        """Whether until_converged is asked of more directions than a joint step couples."""
        has_many = len(self.batch.directions) > COUPLED_DIRECTIONS
        return has_many and self.setup.config.solver.until_converged

    def _n_unknowns(self, counts: Array) -> int:
        """Count the parameters that a mask picks, and those of a tie once."""
        return round((np.broadcast_to(counts, self.params.shape) / self.objective.n_tied).sum())

    def _unflagged(self) -> Array:
        """Return (n_param or 1, n_set, n_dir, n_interval): whether any of its gains is good."""
        by_hand = [
            self.objective.gather(self.params, r == Reason.NONE) > 0 for r in self.flag_reasons
        ]
        return np.repeat(by_hand, len(self.params) // 2 if len(by_hand) > 1 else 1, axis=0)

    def _flag(self, reasons: Array) -> None:
        """A gain keeps its first reason. Where terms mix the hands, neither is of use alone."""
        if len(reasons) > 1 and self.solution.partition.mixes_correlations:
            reasons = np.where(reasons > 0, reasons, reasons[::-1])
        self.flag_reasons = np.where(self.flag_reasons > 0, self.flag_reasons, reasons)

    def _flag_by_baselines(self, quality: Quality) -> int:
        """Flag the gains that the graph of baselines leaves open, and those under min_baselines.

        Return how many are left unflagged with open amplitudes. Those are right on every baseline
        that was fitted, so they are flagged only if a selection has left others out.
        """
        objective, term, grid = self.objective, self.solution.term, self.solution.grid
        gain_type, spread = objective.gain_type, objective.cells.spread
        n_times = grid.time.lengths[self.batch.times]
        n_times = np.add.reduceat(n_times, self.slots.periods.starts) if self.slots else n_times
        size = np.outer(n_times, grid.freq.lengths[self.batch.freqs]).ravel()
        is_exempt = term.is_shared or gain_type.is_linearised
        in_doubt = not (is_exempt or graph.is_dense(quality.n_data, size, self.n_corr))
        if not (in_doubt or term.options.min_baselines):
            return 0
        has_amplitudes = gain_type.identity().any() and self.setup.has_rows.sum() > 2
        reasons = np.zeros_like(self.flag_reasons)
        is_open = np.zeros(quality.n_data.shape, bool)
        by_hand = [
            graph.links(objective, k if len(reasons) > 1 else None) for k in range(len(reasons))
        ]
        if in_doubt:
            # Smoothing joins an interval to the others, and both hands must keep the same part.
            pooled = [graph.pooled(x, self.kernel) for x in by_hand] if self.kernel else by_hand
            in_main = graph.main_part(np.logical_or.reduce(pooled), self.setup.references)[0].T
        for hand, (found, linked) in enumerate(zip(reasons.swapaxes(1, 2), by_hand, strict=True)):
            if in_doubt:
                joining = pooled[hand] & in_main[..., None]
                is_joined, has_odd_loop = graph.main_part(joining, self.setup.references)
                if has_amplitudes and self.setup.row_filter.is_active:
                    found[:, spread(is_joined & ~has_odd_loop)] = Reason.OPEN_AMPLITUDE
                elif has_amplitudes:
                    is_open |= is_joined & ~has_odd_loop & linked.any(axis=2).T
                if gain_type.is_referenced:
                    found[:, spread(~is_joined)] = Reason.NOT_JOINED
            if least := term.options.min_baselines:
                found[:, spread(graph.few_baselines(linked, least))] = Reason.FEW_BASELINES
        self._flag(reasons)
        return int((spread(is_open)[:, None] & (self.flag_reasons == 0).any(axis=0)).sum())

    def _guess(self, start: Evaluation, guess: Guess) -> Array:
        if guess is Guess.NONE:
            return self.params
        # Intervals that will be smoothed together must all start in the same way.
        params = make_guess(self.objective, start, guess is Guess.ALWAYS or bool(self.kernel))
        if guess is Guess.UNPINNED:
            pinned = self.directions.searchsorted(
                self.solution.term.options.pinned_directions
            ).tolist()
            params = guess_unpinned(self.objective, start, params, self._unflagged(), pinned)
        return params

    def _iterate(self, params: Array, max_steps: int, from_guess: bool) -> Outcome:
        limits = self._unflagged(), max_steps, self._tolerance
        if self.kernel:
            return solve_smoothly(self.objective, self.kernel, from_guess, params, *limits)
        return minimise(self.objective, params, *limits, NEAR_ENOUGH * self._converges_many)

    def _record(
        self,
        params: Array,
        variance: Array,
        reference: Array,
        end: Evaluation,
        hessian: Hessian,
        quality: Quality,
    ) -> None:
        solution, batch, unflagged = self.solution, self.batch, self._unflagged()
        identity = solution.gain_type.identity()[:, None, None, None]
        params = np.where(unflagged, solution.gain_type.wrapped(params), identity)
        params = self.objective.ties.first(params, unflagged)  # Rounding may part the copies.
        for whole, values in (
            (solution.params, params),
            (solution.variance, variance * unflagged),
            (solution.jhj, _stored_jhj(self.objective, hessian, solution.partition.elements)),
            (solution.reference_antenna, reference),
            (solution.snr_squared, quality.own_snr_squared),
        ):
            batch.put(whole, self._spread(values))
        reasons = self._spread(self.flag_reasons, in_cells=True)
        batch.put(solution.flag_reasons, reasons, in_cells=True)
        fine, chi2, n_data = self.objective, quality.chi2, quality.n_data
        if isinstance(fine, PooledObjective):
            end, fine = fine.fine_point(end), fine.fine
            chi2, n_data = map(fine.cells.total, fine.chi2_by_antenna(end))
        first_direction = batch._replace(directions=(0,))
        first_direction.put(solution.chi2, ratio(np.maximum(chi2, 0), n_data)[:, None])
        first_direction.put(solution.n_data, n_data[:, None])
        first_direction.put(solution.has_data, fine.constants[COUNT].sum(axis=0)[None] != 0, True)
        for pinned in set(range(solution.grid.n_dir)) - set(solution.grid.free_directions):
            is_empty = fine.chi2_by_antenna(end)[1][:, None] == 0
            flags = (is_empty & (reasons > 0).all(2, keepdims=True)) * Reason.NO_DATA
            batch._replace(directions=(pinned,)).put(solution.flag_reasons, flags, in_cells=True)


def _array_totals(chi2: Array, n_data: Array) -> tuple[float, float]:
    """Sum (n_ant, ...) values, in which each baseline is counted by both of its antennas."""
    return max(0.0, chi2.sum() / 2), n_data.sum() / 2


def _stored_jhj(objective: Objective, hessian: Hessian, elements: tuple[JonesIndex, ...]) -> Array:
    """Return the diagonal of JᴴWJ; for a diagonal gain on four correlations, its 2×2 over hands."""
    if objective.gain_type.stores_parameters:
        return np.einsum("aa...->a...", hessian.blocks) / 2
    is_diagonal = objective.gain_type.is_diagonal
    pairs = [(DIAGONAL[a], DIAGONAL[b]) if is_diagonal else ((a, b),) * 2 for a, b in elements]
    return np.array([hessian.jhj.get(pair, np.zeros(objective.shape)) for pair in pairs])
