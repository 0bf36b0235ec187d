"""One term's turn on one batch of intervals: guess, iterate, flag and reference."""

import numpy as np

from mpical import jones
from mpical.arrays import Array, ratio
from mpical.gains.reasons import Reason
from mpical.jones import DIAGONAL, diagonal
from mpical.plan.model import Setup
from mpical.solve.fit import Curvature, Fit, Point
from mpical.solve.guess import first_guess
from mpical.solve.minimise import invert_blocks, minimise
from mpical.solve.solution import Batch, Solution
from mpical.solve.start import Guess
from mpical.solve.tally import Tally

SINGULAR = 1e-6
RUNAWAY = 1e3
"""Ratios of amplitude to the other antennas': at any time, and while still not converged."""

ROUGH_STEPS, ROUGH = 10, 1e-2
"""The iterations and the tolerance of a fit that only serves as a first guess."""


def take_turn(
    setup: Setup, solution: Solution, batch: Batch, fit: Fit, guess: Guess, max_steps: int | None
) -> Tally:
    """Update a batch of the solution. With `max_steps` None, only guess."""
    tally, tolerance = Tally(), setup.config.solver.convergence_criteria
    params = batch.take(solution.params)
    if solution.n_turns == 0:
        tally.chi2_before, tally.n_before = _total_misfit(fit, fit.at(params))
    if guess is not Guess.NONE:
        params = _guess(fit, params, guess)
    if guess is Guess.UNPINNED:
        params = minimise(fit, params, np.ones(params.shape[1:], bool), ROUGH_STEPS, ROUGH).params
        pinned = list(solution.grid.options.pinned_directions)
        params = fit.term.relative(params, params[:, :, pinned[:1]])
        params[:, :, pinned] = batch.take(solution.params)[:, :, pinned]
    if max_steps is None:
        batch.put(solution.params, params)
        return tally

    reasons = batch.take(solution.reasons, in_cells=True)
    free = fit.cells.total(reasons == Reason.NONE) > 0
    params, iterations, converged = minimise(fit, params, free, max_steps, tolerance)
    point = fit.at(params)
    curvature = fit.curvature(point)
    tally.chi2_after, tally.n_after = _total_misfit(fit, point)

    reasons = np.where(reasons > 0, reasons, _judge(fit, point, curvature, converged))
    solved = fit.cells.total(reasons == Reason.NONE) > 0
    params, reference = _refer(fit, params, solved, setup.reference)
    params = np.where(solved, fit.term.wrapped(params), fit.term.identity()[:, None, None, None])

    batch.put(solution.params, params)
    batch.put(solution.reasons, reasons, in_cells=True)
    batch.put(solution.jhj, _jhj(fit, curvature, solution.partition.entries))
    for pinned in set(range(solution.grid.n_dir)) - set(batch.directions):
        is_empty = fit.misfit(point)[1][:, None] == 0
        batch._replace(directions=(pinned,)).put(
            solution.reasons, is_empty * Reason.NO_DATA, in_cells=True
        )

    has_gains = solved.any(axis=(0, 1))
    tally.iterations = [int(iterations.max())]
    tally.n_intervals = int(has_gains.sum())
    tally.n_converged = int((has_gains & converged).sum()) if max_steps else 0
    tally.n_other_reference = int(((reference >= 0) & (reference != setup.reference)).any(0).sum())
    return tally


def _total_misfit(fit: Fit, point: Point) -> tuple[float, float]:
    chi2, count = fit.misfit(point)
    return max(0.0, chi2.sum() / 2), count.sum() / 2 * fit.n_fitted


def _guess(fit: Fit, params: Array, guess: Guess) -> Array:
    chi2 = fit.at(params).chi2
    guessed = first_guess(fit, params)
    if guessed is None or guess is Guess.ALWAYS:
        return params if guessed is None else guessed
    return np.where(fit.at(guessed).chi2 < chi2, guessed, params)


def _judge(fit: Fit, point: Point, curvature: Curvature, converged: Array) -> Array:
    """Return the reason to flag each cell, if there is one. Every test is free of scale."""
    cells, gain = fit.cells, point.gain
    has_data = np.ones(fit.shape, bool)
    for entry in diagonal(gain):
        has_data &= curvature.by_entry.get((entry, entry), np.zeros(1)).real > 0
    reasons = np.zeros(fit.shape, np.int8)

    if not fit.term.unitary:
        n_hand = len(diagonal(gain))
        largest = np.sqrt(sum(map(jones.power, gain.values())))
        smallest = ratio(abs(jones.determinant(gain)), largest ** (n_hand - 1))
        typical = _median(largest, has_data)
        limit = np.where(cells.spread(converged), 1 / SINGULAR, RUNAWAY)
        reasons[~((smallest * limit > typical) & (largest < typical * limit))] = Reason.DIVERGED
    if fit.term.stores_parameters:
        is_open = cells.spread(invert_blocks(curvature.hessian)[1])
        reasons[np.broadcast_to(is_open, fit.shape)] = Reason.TOO_FEW_DATA
    reasons[~has_data] = Reason.NO_DATA
    return reasons


def _median(values: Array, counts: Array) -> Array:
    """Return the median over the first axis of the values that count."""
    ordered = np.sort(np.where(counts, values, np.inf), axis=0)
    return np.take_along_axis(ordered, counts.sum(axis=0, keepdims=True) // 2, axis=0)


def _refer(fit: Fit, params: Array, solved: Array, preferred: int) -> tuple[Array, Array]:
    """Return referenced parameters, and the antenna used in each direction and interval, or -1.

    Where the preferred antenna has no solution, the next one that has takes its place.
    """
    if not fit.term.is_referenced:
        return params, np.full(params.shape[2:], -1)
    order = np.roll(np.arange(fit.n_ant), -preferred)
    antenna = order[solved[order].argmax(axis=0)]
    reference = np.take_along_axis(params, antenna[None, None], axis=1)
    if fit.couples_hands():
        # The data then measure the phase between the hands, and it must not be thrown away.
        reference = fit.term.first_hand(reference)
    return fit.term.relative(params, reference), np.where(solved.any(axis=0), antenna, -1)


def _jhj(fit: Fit, curvature: Curvature, correlations: tuple[jones.Entry, ...]) -> Array:
    """Return the diagonal of JᴴWJ; for a diagonal gain on four correlations, its 2×2 over hands."""
    if fit.term.stores_parameters:
        return np.einsum("aa...->a...", curvature.hessian) / 2
    is_diagonal = fit.term.entries == diagonal(fit.term.entries)
    pairs = [(DIAGONAL[a], DIAGONAL[b]) if is_diagonal else ((a, b),) * 2 for a, b in correlations]
    return np.array([curvature.by_entry.get(pair, np.zeros(fit.shape)) for pair in pairs])
