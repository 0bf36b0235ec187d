"""First guesses that use every baseline.

One antenna starts as known. Each round sums every antenna's baselines to the known ones, with their
gains taken out, and the term estimates its parameters from that sum. The first round is thus the
usual estimate from the baselines to one antenna, and later rounds have the whole array's signal.
"""

from copy import copy
from functools import partial

import numpy as np

from mpical.arrays import Array, ratio, summed
from mpical.jones import Matrix, diagonal
from mpical.solve.fit import Fit, Point

MAX_ROUNDS = 8
AGREEMENT = 0.9
"""Rounds end once the mean cosine of the phase between two in a row is this high."""


def first_guess(fit: Fit, start: Point) -> Array:
    """Return new parameters; those of the start, if the term makes no guess."""
    params = start.params
    if params.shape[1] == fit.n_ant:
        params = _antenna_by_antenna(fit, start)
    elif not fit.term.unitary:
        evidence = fit.evidence(start.gain, start.totals)
        target, weight = ({e: v.sum(0, keepdims=True) for e, v in own.items()} for own in evidence)
        params = (fit.term.guess(target, weight, fit.cells) or [params])[0]
    params = params.copy()
    for direction in range(fit.n_dir):
        own, probe = slice(direction, direction + 1), partial(_probe, fit, params, direction)
        params[:, :, own] = fit.term.guess_common(params[:, :, own], probe, fit.cells)
    return params


def guess_without_search(fit: Fit, point: Point) -> Array:
    """Guess only phases. A search can find the delay that moves a direction onto another source."""
    unsearched = copy(fit)
    unsearched.term = fit.term.without_search()
    return _antenna_by_antenna(unsearched, point)


def guess_each_antenna(fit: Fit, point: Point) -> Array:
    """Guess each antenna's gains afresh, with the other antennas as they are fitted."""
    guessed = fit.term.guess(*fit.evidence(point.gain, point.totals), fit.cells)
    return point.params if guessed is None else guessed[0]


def guess_each_direction(fit: Fit, point: Point) -> Array:
    """Guess each direction afresh, with the others as they are fitted."""
    guesses = [_antenna_by_antenna(fit, point, only)[:, :, only] for only in range(fit.n_dir)]
    return np.stack(guesses, axis=2)


def _probe(fit: Fit, params: Array, direction: int, trial: Matrix) -> Array:
    is_tried = (np.arange(fit.n_dir) == direction)[:, None]
    held = fit.term.gain(fit.cells.spread(params), fit.cells)
    gain = {e: np.broadcast_to(np.where(is_tried, trial[e], held[e]), fit.shape) for e in held}
    return fit.totals(gain)[1]


def _antenna_by_antenna(fit: Fit, start: Point, only: int | None = None) -> Array:
    cells, params = fit.cells, start.params
    hands = diagonal(start.gain)
    _, weight = fit.evidence(start.gain, start.totals)
    strength = cells.total(summed(weight[entry] for entry in hands))
    known = np.arange(fit.n_ant)[:, None, None] == strength.argmax(axis=0)

    def with_held(gain: Matrix) -> Matrix:
        if only is None:
            return gain
        is_held = (np.arange(fit.n_dir) != only)[:, None]
        return {entry: np.where(is_held, start.gain[entry], value) for entry, value in gain.items()}

    gain = with_held({e: cells.spread(known * complex(e in hands)) for e in start.gain})
    settled = np.zeros(params.shape[-1], bool)
    for _ in range(MAX_ROUNDS):
        target, weight = fit.evidence(gain, fit.totals(gain)[0])
        if (guessed := fit.term.guess(target, weight, cells)) is None:
            break
        params = np.where(settled, params, guessed[0])
        reached = known | (cells.total(summed(target[entry] != 0 for entry in hands)) > 0)
        before, in_use = gain, cells.spread(reached)
        gain = with_held({entry: guessed[1].get(entry, 0) * in_use for entry in before})
        overlap = cells.total(summed((gain[e] * before[e].conj()).real for e in gain))
        agreement = ratio(overlap.sum(axis=0), reached.sum(axis=0) * np.diff(cells.edges))
        is_steady = (agreement > AGREEMENT * len(hands)) & (reached == known).all(axis=0)
        settled |= (is_steady | (reached.sum(axis=0) == 1)).all(axis=0)
        known = reached
        if settled.all():
            break
    return params
