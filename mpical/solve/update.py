"""One term's turn on one batch of intervals: guess, iterate, flag, reference and record."""

from typing import NamedTuple

import numpy as np

from mpical import jones
from mpical.arrays import Array, ratio
from mpical.gains.format import Reason
from mpical.jones import DIAGONAL
from mpical.plan.types import Setup
from mpical.solve.initial import (
    Guess,
    first_guess,
    guess_each_antenna,
    guess_each_direction,
    guess_without_search,
)
from mpical.solve.minimise import Outcome, minimise
from mpical.solve.objective import Evaluation, Hessian, Objective
from mpical.solve.quality import Quality, assess, has_data, judge, too_few_baselines
from mpical.solve.smooth import SmoothingKernel, solve_smoothly
from mpical.solve.solution import Batch, Solution
from mpical.solve.stats import SolverStats

ROUGH_STEPS, ROUGH = 10, 1e-2
"""The iterations and the tolerance of a fit that only serves as a first guess."""

MOST_GUESSES = 4


class Orders(NamedTuple):
    guess: Guess
    max_steps: int | None
    """None is only to guess."""
    is_last: bool = False
    """Weak solutions are flagged only then: until then, other terms' errors look like noise."""
    guesses_again: bool = False


class Turn:
    def __init__(self, setup: Setup, solution: Solution, batch: Batch, fit: Objective) -> None:
        self.setup, self.solution, self.batch, self.fit = setup, solution, batch, fit
        self.params = batch.take(solution.params)
        self.reasons = batch.take(solution.reasons, in_cells=True)
        self.window = None
        if any(solution.grid.smoothing):
            coordinates = solution.time_s[batch.times], solution.interval_hz[batch.freqs]
            self.window = SmoothingKernel(coordinates, solution.grid.smoothing)

    def take(self, orders: Orders) -> SolverStats:
        fit, tally = self.fit, SolverStats()
        start = fit.at(self.params)
        if self.solution.n_turns == 0:
            tally.chi2_before, tally.n_before = _totals(*fit.misfit(start))
        if orders.guess is not Guess.NONE:
            self._guess(start, orders.guess)
        if orders.max_steps is None:
            self.batch.put(self.solution.params, self.params)
            return tally

        outcome = self._iterate(orders.max_steps, is_rough=orders.guess is not Guess.NONE)
        if orders.max_steps and orders.guesses_again and self.solution.n_turns < MOST_GUESSES:
            outcome = self._guess_again(outcome, orders.max_steps)
        point = fit.at(outcome.params)
        curvature = fit.curvature(point)
        quality = assess(fit, point, curvature)
        if self.window:
            pool = self.window.pool
            information, snr_squared = pool(quality.information), pool(quality.snr_squared)
            is_open = np.zeros_like(quality.is_open)
            quality = quality._replace(
                information=information, snr_squared=snr_squared, is_open=is_open
            )
        self._flag(point, curvature, quality, outcome.converged, orders.is_last)
        reference = self._record(point, curvature, quality)

        has_gains = self._solved().any(axis=(0, 1))
        tally.chi2_after, tally.n_after = _totals(quality.chi2, quality.n_data)
        tally.signal = curvature.signal.sum() / 4
        tally.chi2_change = abs(start.chi2 - point.chi2).sum()
        tally.n_unknowns = int(np.count_nonzero(quality.information))
        tally.iterations = [int(outcome.iterations.max())]
        tally.n_intervals = int(has_gains.sum())
        tally.n_converged = int((has_gains & outcome.converged).sum()) if orders.max_steps else 0
        is_other = (reference >= 0) & (reference != self.setup.reference)
        tally.n_other_reference = int(is_other.any(axis=0).sum())
        return tally

    def rehearse(self) -> SolverStats:
        """Measure how far another turn would go, and change nothing."""
        start = self.fit.at(self.params)
        chi2, n_data = _totals(*self.fit.misfit(start))
        tally = SolverStats(
            chi2_after=chi2, n_after=n_data, signal=self.fit.curvature(start).signal.sum() / 4
        )
        outcome = self._iterate(2, is_rough=False)
        tally.chi2_change = abs(start.chi2 - self.fit.at(outcome.params).chi2).sum()
        tally.n_unknowns = len(self.params) * int(self._solved().sum())
        return tally

    def _solved(self) -> Array:
        """Return whether each block of parameters has any cell that is not flagged."""
        return self.fit.gather(self.params, self.reasons == Reason.NONE) > 0

    def _guess(self, start: Evaluation, guess: Guess) -> None:
        fit, guessed = self.fit, first_guess(self.fit, start)
        # Intervals that will be smoothed together must all start in the same way.
        if guess is not Guess.ALWAYS and not self.window:
            guessed = np.where(fit.at(guessed).chi2 < start.chi2, guessed, start.params)
        if guess is Guess.UNPINNED:
            guessed = minimise(fit, guessed, self._solved(), ROUGH_STEPS, ROUGH).params
            pinned = list(self.solution.grid.options.pinned_directions)
            guessed = fit.term.relative(guessed, guessed[:, :, pinned[:1]])
            guessed[:, :, pinned] = start.params[:, :, pinned]
        self.params = guessed

    def _iterate(self, max_steps: int, is_rough: bool) -> Outcome:
        fit, free = self.fit, self._solved()
        tolerance = self.setup.config.solver.convergence_criteria
        if self.window:
            return solve_smoothly(
                fit, self.window, self.params, free, is_rough, max_steps, tolerance
            )
        return minimise(fit, self.params, free, max_steps, tolerance)

    def _guess_again(self, outcome: Outcome, max_steps: int) -> Outcome:
        """Other directions confuse a first guess, and a phase can stay in the wrong minimum."""
        fit = self.fit
        if self.window or outcome.params.shape[1] < fit.n_ant:
            return outcome
        n_failed = np.full(outcome.params.shape[-1], -1)
        retries = (guess_each_antenna, guess_each_direction) * MOST_GUESSES
        for guess in (guess_without_search, *retries):
            point = fit.at(outcome.params)
            self.params = np.where(self._solved(), guess(fit, point), point.params)
            other = self._iterate(max_steps, is_rough=False)
            is_better = fit.at(other.params).chi2 < point.chi2 - 1e-6 * abs(point.chi2)
            is_better &= n_failed < 2
            n_failed = np.where(is_better, 0, n_failed + 1)
            if (n_failed >= 2).all():
                break
            other = other._replace(iterations=outcome.iterations + other.iterations)
            pairs = zip(other, outcome, strict=True)
            outcome = Outcome(*(np.where(is_better, *both) for both in pairs))
        return outcome

    def _flag(
        self,
        point: Evaluation,
        curvature: Hessian,
        quality: Quality,
        converged: Array,
        is_last: bool,
    ) -> None:
        fit, options, spread = self.fit, self.solution.grid.options, self.fit.cells.spread
        measured = has_data(fit, curvature)
        if self.window:  # Smoothing bridges the gaps that it can reach across.
            measured = spread(self.window.moment(fit.cells.total(measured * 1.0)) > 0)
        found = judge(fit, point, measured, quality.is_open, converged)
        if options.min_baselines:
            is_lonely = spread(too_few_baselines(fit, options.min_baselines))
            found[(found == Reason.NONE) & is_lonely] = Reason.FEW_BASELINES
        if is_last and options.min_snr:
            is_weak = spread(quality.snr_squared < options.min_snr**2)
            found[(found == Reason.NONE) & is_weak] = Reason.LOW_SNR
        self.reasons = np.where(self.reasons > 0, self.reasons, found)

    def _record(self, point: Evaluation, curvature: Hessian, quality: Quality) -> Array:
        """Write the batch into the solution. Return the reference antennas."""
        fit, solution, batch, solved = self.fit, self.solution, self.batch, self._solved()
        variance = ratio(np.ones(1), quality.information)
        params, variance, reference = _refer(
            fit, point.params, variance, solved, self.setup.reference
        )
        identity = fit.term.identity()[:, None, None, None]
        batch.put(solution.params, np.where(solved, fit.term.wrapped(params), identity))
        batch.put(solution.variance, variance * solved)
        batch.put(solution.reasons, self.reasons, in_cells=True)
        batch.put(solution.jhj, _jhj(fit, curvature, solution.partition.elements))
        batch.put(solution.reference, reference)
        chi2 = ratio(np.maximum(quality.chi2, 0), quality.n_data)
        batch._replace(directions=(0,)).put(solution.chi2, chi2[:, None])
        for pinned in set(range(solution.grid.n_dir)) - set(solution.grid.free_directions):
            is_empty = (fit.misfit(point)[1][:, None] == 0) & (self.reasons > 0).all(
                1, keepdims=True
            )
            batch._replace(directions=(pinned,)).put(
                solution.reasons, is_empty * Reason.NO_DATA, True
            )
        return reference


def _totals(chi2: Array, n_data: Array) -> tuple[float, float]:
    """Each baseline is counted by both of its antennas."""
    return max(0.0, chi2.sum() / 2), n_data.sum() / 2


def _refer(
    fit: Objective, params: Array, variance: Array, solved: Array, preferred: int
) -> tuple[Array, Array, Array]:
    """Return referenced parameters, their variance, and the antenna used, or -1.

    Where the preferred antenna has no solution, the next one that has takes its place.
    """
    term = fit.term
    if not term.is_referenced or params.shape[1] < fit.n_ant:
        return params, variance, np.full(params.shape[2:], -1)
    order = np.roll(np.arange(fit.n_ant), -preferred)
    antenna = order[solved[order].argmax(axis=0)]
    reference, its_variance = (
        np.take_along_axis(a, antenna[None, None], 1) for a in (params, variance)
    )
    added = term.reference_variance(params, reference, its_variance)
    variance = variance + np.where(np.arange(fit.n_ant)[:, None, None] == antenna, -added, added)
    if term.unitary:  # Two antennas' blocks count the baseline between them as two.
        variance *= 1 - ratio(np.ones(1), solved.sum(axis=0))
    if fit.couples_hands():
        # The data then measure the phase between the hands, and it must not be thrown away.
        reference = term.first_hand(reference)
    return (
        term.relative(params, reference),
        variance.clip(0),
        np.where(solved.any(axis=0), antenna, -1),
    )


def _jhj(fit: Objective, curvature: Hessian, correlations: tuple[jones.JonesIndex, ...]) -> Array:
    """Return the diagonal of JᴴWJ; for a diagonal gain on four correlations, its 2×2 over hands."""
    if fit.term.stores_parameters:
        return np.einsum("aa...->a...", curvature.hessian) / 2
    is_diagonal = fit.term.is_diagonal
    pairs = [(DIAGONAL[a], DIAGONAL[b]) if is_diagonal else ((a, b),) * 2 for a, b in correlations]
    return np.array([curvature.by_entry.get(pair, np.zeros(fit.shape)) for pair in pairs])
