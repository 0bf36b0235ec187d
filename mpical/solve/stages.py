"""The stages of an update, on one batch: guess, iterate, assess, flag, reference and record."""

from typing import NamedTuple

import numpy as np

from mpical.arrays import Array, ratio
from mpical.gains.format import Reason
from mpical.grid import Batch
from mpical.jones import DIAGONAL, JonesIndex
from mpical.plan.types import Setup
from mpical.solve.initial import MOST_GUESSES, Guess, guess_again, guess_unpinned, make_guess
from mpical.solve.minimise import Outcome, minimise
from mpical.solve.objective import Evaluation, Hessian, Objective
from mpical.solve.quality import Quality, assess, flag_gains
from mpical.solve.smooth import SmoothingKernel, solve_smoothly
from mpical.solve.solution import Solution
from mpical.solve.stats import SolverStats


class UpdateOptions(NamedTuple):
    guess: Guess
    max_steps: int | None
    """None is only to guess."""
    is_final: bool = False
    """Weak solutions are flagged only then: until then, other terms' errors look like noise."""
    guesses_again: bool = False


class TermUpdate:
    """Parameters are (n_param, n_set, n_dir, n_interval), and flags (n_ant, n_dir, n_cell)."""

    def __init__(
        self, setup: Setup, solution: Solution, batch: Batch, objective: Objective
    ) -> None:
        self.setup, self.solution, self.batch, self.objective = setup, solution, batch, objective
        self.params = batch.take(solution.params)
        self.flag_reasons = batch.take(solution.flag_reasons, in_cells=True)
        self.kernel = None
        if any(solution.term.smoothing):
            coordinates = solution.time_s[batch.times], solution.interval_hz[batch.freqs]
            self.kernel = SmoothingKernel(coordinates, solution.term.smoothing)

    def run(self, options: UpdateOptions) -> SolverStats:
        """Overwrite the batch's part of the solution."""
        objective, term, stats = self.objective, self.solution.term, SolverStats()
        start, max_steps = objective.evaluate(self.params), options.max_steps
        if self.solution.n_updates == 0:
            stats.chi2_before, stats.n_before = _array_totals(*objective.chi2_by_antenna(start))

        params = self._guess(start, options.guess)
        if max_steps is None:
            self.batch.put(self.solution.params, params)
            return stats

        outcome = self._iterate(params, max_steps, from_guess=options.guess is not Guess.NONE)
        may_retry = max_steps and self.solution.n_updates < MOST_GUESSES and not self.kernel
        if options.guesses_again and may_retry:
            outcome = guess_again(objective, outcome, self._unflagged(), max_steps, self._tolerance)

        end = objective.evaluate(outcome.params)
        hessian = objective.hessian(end)
        quality = assess(objective, end, hessian, self.kernel)
        limits = term.options.min_baselines, term.options.min_snr if options.is_final else 0
        found = flag_gains(objective, end, quality, outcome.converged, *limits)
        self.flag_reasons = np.where(self.flag_reasons > 0, self.flag_reasons, found)

        unflagged, variance = self._unflagged(), ratio(np.ones(1), quality.inverse_variance)
        params, variance, reference = apply_reference_antenna(
            objective, end.params, variance, unflagged, self.setup.references[0]
        )
        self._record(params, variance, reference, end, hessian, quality)

        has_gains = unflagged.any(axis=(0, 1))
        stats.chi2_after, stats.n_after = _array_totals(quality.chi2, quality.n_data)
        stats.signal, stats.chi2_change = hessian.signal.sum() / 4, abs(start.chi2 - end.chi2).sum()
        stats.n_unknowns = int(np.count_nonzero(quality.inverse_variance))
        stats.iterations, stats.n_intervals = [int(outcome.iterations.max())], int(has_gains.sum())
        stats.n_converged = int((has_gains & outcome.converged).sum()) if max_steps else 0
        is_stand_in = (reference >= 0) & (reference != self.setup.references[0])
        stats.n_other_reference = int(is_stand_in.any(axis=0).sum())
        return stats

    def try_out(self) -> SolverStats:
        """Measure how far two more iterations would go, and change nothing."""
        objective, stats = self.objective, SolverStats()
        start = objective.evaluate(self.params)
        stats.chi2_after, stats.n_after = _array_totals(*objective.chi2_by_antenna(start))
        stats.signal = objective.hessian(start).signal.sum() / 4
        end = objective.evaluate(self._iterate(self.params, 2, from_guess=False).params)
        stats.chi2_change = abs(start.chi2 - end.chi2).sum()
        stats.n_unknowns = len(self.params) * int(self._unflagged().sum())
        return stats

    @property
    def _tolerance(self) -> float:
        return self.setup.config.solver.convergence_criteria

    def _unflagged(self) -> Array:
        """Return (n_set, n_dir, n_interval): whether any gain of those parameters has no flag."""
        return self.objective.gather(self.params, self.flag_reasons[0] == Reason.NONE) > 0

    def _guess(self, start: Evaluation, guess: Guess) -> Array:
        if guess is Guess.NONE:
            return self.params
        # Intervals that will be smoothed together must all start in the same way.
        params = make_guess(self.objective, start, guess is Guess.ALWAYS or bool(self.kernel))
        if guess is Guess.UNPINNED:
            pinned = list(self.solution.term.options.pinned_directions)
            params = guess_unpinned(self.objective, start, params, self._unflagged(), pinned)
        return params

    def _iterate(self, params: Array, max_steps: int, from_guess: bool) -> Outcome:
        limits = self._unflagged(), max_steps, self._tolerance
        if self.kernel:
            return solve_smoothly(self.objective, self.kernel, from_guess, params, *limits)
        return minimise(self.objective, params, *limits)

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
        batch.put(solution.params, params)
        batch.put(solution.variance, variance * unflagged)
        batch.put(solution.flag_reasons, self.flag_reasons, in_cells=True)
        batch.put(solution.jhj, _stored_jhj(self.objective, hessian, solution.partition.elements))
        batch.put(solution.reference_antenna, reference)
        chi2 = ratio(np.maximum(quality.chi2, 0), quality.n_data)
        batch._replace(directions=(0,)).put(solution.chi2, chi2[:, None])
        for pinned in set(range(solution.grid.n_dir)) - set(solution.grid.free_directions):
            n_data = self.objective.chi2_by_antenna(end)[1][:, None]
            reasons = (
                (n_data == 0) & (self.flag_reasons[0] > 0).all(1, keepdims=True)
            ) * Reason.NO_DATA
            batch._replace(directions=(pinned,)).put(solution.flag_reasons, reasons, in_cells=True)


def apply_reference_antenna(
    objective: Objective, params: Array, variance: Array, unflagged: Array, preferred: int
) -> tuple[Array, Array, Array]:
    """Return the parameters with one antenna's phases taken out, their variance, and that antenna.

    The antenna is (n_dir, n_interval), or -1. Where the preferred one is flagged, it is the next.
    """
    gain_type, n_ant = objective.gain_type, objective.n_ant
    if not gain_type.is_referenced or params.shape[1] < n_ant:
        return params, variance, np.full(params.shape[2:], -1)
    order = np.roll(np.arange(n_ant), -preferred)
    antenna = order[unflagged[order].argmax(axis=0)]
    reference = np.take_along_axis(params, antenna[None, None], 1)
    its_variance = np.take_along_axis(variance, antenna[None, None], 1)
    added = gain_type.reference_variance(params, reference, its_variance)
    variance = variance + np.where(np.arange(n_ant)[:, None, None] == antenna, -added, added)
    if gain_type.unitary:  # Two antennas' blocks count the baseline between them as two.
        variance *= 1 - ratio(np.ones(1), unflagged.sum(axis=0))
    if objective.couples_hands():
        # The data then measure the phase between the hands, and it must not be thrown away.
        reference = gain_type.first_hand(reference)
    antenna = np.where(unflagged.any(axis=0), antenna, -1)
    return gain_type.relative(params, reference), variance.clip(0), antenna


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
