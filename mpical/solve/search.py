"""Searches again for the global minimum of χ², for phases, delays or TEC in several directions.

A fit can rest with one antenna on a wrong peak, or with two directions on each other's sources.
Each interval tries the ways out in turn, by itself, so that no cut of the data changes its result.
"""

from collections.abc import Callable
from copy import copy
from functools import partial
from itertools import combinations, product

import numpy as np

from mpical.arrays import Array, ratio
from mpical.jones import Matrix
from mpical.solve.initial import (
    all_at_once,
    antenna_weights,
    brightest_first,
    put_directions,
    take_directions,
)
from mpical.solve.minimise import Outcome, minimise
from mpical.solve.objective import Evaluation, Objective

MOST_GUESSES = 4
TRIAL_STEPS, TRIAL_TOLERANCE = 20, 1e-3
"""For the fit that shows whether a new guess leads lower."""
MOST_RIVALS, MOST_SWEEPS = 10, 4
"""Sources are exchanged among this many directions of like brightness, in this many rounds."""

Way = Callable[[Objective, Evaluation], Array]
"""Returns parameters to fit from, in place of those of a minimum."""


def guess_again(
    objective: Objective, best: Outcome, free: Array, max_steps: int, tolerance: float
) -> Outcome:
    """Return the best fit, once every way out has failed since the last that did not."""
    if best.params.shape[1] < objective.n_ant:
        return best
    repairs: list[Way] = [_each_antenna, partial(brightest_first, is_added=True)]
    if objective.gain_type.searches:
        repairs.insert(1, _exchange_sources)
    restarts: list[Way] = [partial(brightest_first, n_passed=n) for n in range(1, MOST_GUESSES)]
    best, n_failed = Outcome(*map(np.copy, best)), np.zeros(len(best.converged), int)
    for way in [way for restart in [_without_search, *restarts] for way in [*repairs, restart]]:
        if not (active := n_failed <= len(repairs)).any():
            break
        part, its_free = objective if active.all() else objective.subset(active), free[..., active]
        point = part.evaluate(best.params[..., active])
        params = np.where(its_free, way(part, point), point.params)
        trial = minimise(part, params, its_free, min(max_steps, TRIAL_STEPS), TRIAL_TOLERANCE)
        is_lower = part.evaluate(trial.params).chi2 < point.chi2 - 1e-6 * abs(point.chi2)
        n_failed[active] = np.where(is_lower, 0, n_failed[active] + 1)
        if is_lower.any():
            fit = minimise(part, trial.params, its_free & is_lower, max_steps, tolerance)
            which = np.flatnonzero(active)[is_lower]
            best.params[..., which] = fit.params[..., is_lower]
            best.iterations[which] += (trial.iterations + fit.iterations)[is_lower]
            best.converged[which] = fit.converged[is_lower]
    return best


def _without_search(objective: Objective, point: Evaluation) -> Array:
    """Guess only phases. A search can find the delay that moves a direction onto another source."""
    unsearched = copy(objective)
    unsearched.gain_type = objective.gain_type.without_search()
    return all_at_once(unsearched, point)


def _each_antenna(objective: Objective, point: Evaluation) -> Array:
    """Guess each antenna's gains afresh, with the other antennas as they are fitted."""
    numerator, denominator = objective.stefcal_terms(point.gain, point.totals)
    guessed = objective.gain_type.guess(numerator, denominator, objective.cells)
    return point.params if guessed is None else guessed[0]


def _exchange_sources(objective: Objective, point: Evaluation) -> Array:
    """Let pairs of directions take over each other's fitted visibilities, wherever that lowers χ².

    Over a short interval, one source differs from another mostly by a delay at each antenna. So two
    directions can fit each other's sources, and neither can improve until both are moved.
    """
    cells, weights, gain = objective.cells, antenna_weights(objective, point), point.gain
    order, chi2 = np.argsort(-weights.sum(axis=0), axis=0, kind="stable"), point.chi2
    first = objective.ties.total(
        np.arange(objective.n_ant)[:, None, None] == weights.sum(axis=1).argmax(axis=0)
    )
    by_hand = [[e] for e in gain] if objective.gain_type.n_hands > 1 else [list(gain)]
    for rivals in np.array_split(cells.spread(order), -(-len(order) // MOST_RIVALS)):
        imitations = [
            _imitate(objective, gain, rivals, k, cells.spread(first)) for k in range(len(rivals))
        ]
        by_source = {e: np.stack([some[e] for some in imitations], axis=2) for e in gain}
        sources = {e: np.indices(rivals.shape)[0] for e in gain}
        for _ in range(MOST_SWEEPS):
            before = chi2
            for hand, (a, b) in product(by_hand, combinations(range(len(rivals)), 2)):
                trial, theirs = dict(gain), sources[hand[0]][[b, a]]
                for e in hand:
                    new = by_source[e][:, [[a], [b]], theirs, np.arange(objective.shape[2])]
                    trial[e] = put_directions(gain[e], rivals[[a, b]], new)
                found = cells.total(objective.totals(trial)[1])
                is_lower, chi2 = cells.spread(found < chi2), np.minimum(found, chi2)
                gain = {e: np.where(is_lower, trial[e], gain[e]) for e in gain}
                sources[hand[0]][[a, b]] = np.where(is_lower, theirs, theirs[::-1])
            if (chi2 == before).all():
                break
    denominator = objective.stefcal_terms(point.gain, point.totals)[1]
    guessed = objective.gain_type.guess(
        {e: gain[e] * denominator[e] for e in gain}, denominator, cells
    )
    return (
        point.params if guessed is None else np.where(chi2 < point.chi2, guessed[0], point.params)
    )


def _imitate(objective: Objective, gain: Matrix, rivals: Array, which: int, first: Array) -> Matrix:
    """Return (n_ant, n_rival, n_cell) phasors with which each rival best imitates one of them.

    StEFCal's numerator is linear in the residual, so its change on dropping a direction is the
    numerator for that direction's visibilities alone.

    rivals : (n_rival, n_cell) directions
    first  : (n_ant, 1, n_cell): the antenna to start from
    """
    is_it = np.arange(objective.n_dir)[:, None] == rivals[which]
    trial = dict.fromkeys(gain, first + 0j)
    for _ in range(2):
        both = ({e: np.where(is_it, gain[e] * kept, trial[e]) for e in gain} for kept in (0, 1))
        without, with_it = (objective.stefcal_terms(g, objective.totals(g)[0])[0] for g in both)
        numerator = {e: without[e] - with_it[e] for e in gain}
        trial = {
            e: np.where(value == 0, first, ratio(value, abs(value)))
            for e, value in numerator.items()
        }
    return {e: take_directions(np.where(is_it, gain[e], trial[e]), rivals) for e in gain}
