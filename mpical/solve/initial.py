"""First guesses: which terms make them and when, and how each uses every baseline.

Parameters are (n_param, n_set, n_dir, n_interval).
"""

from collections.abc import Iterator
from copy import copy
from enum import Enum, auto
from functools import partial

import numpy as np

from mpical.arrays import Array, ratio, summed
from mpical.jones import Matrix, diagonal
from mpical.plan.types import TermPlan
from mpical.solve.minimise import Outcome, minimise
from mpical.solve.objective import Evaluation, Objective

MAX_ROUNDS, AGREEMENT = 8, 0.9
"""Rounds of guessing end once the mean cosine of the phase between two in a row is this high."""
ROUGH_STEPS, ROUGH_TOLERANCE = 10, 1e-2
"""For a fit that only serves as a guess."""
MOST_GUESSES = 4


class Guess(Enum):
    NONE = auto()
    IF_BETTER = auto()
    ALWAYS = auto()
    UNPINNED = auto()
    """Fit every direction, and then take each relative to a pinned one."""


def may_guess(term: TermPlan) -> bool:
    wish = term.options.initial_estimate if term.gain_type.searches else None
    return not (term.stored or term.gain_type.is_linearised) if wish is None else wish


def opening_guess(term: TermPlan) -> Guess:
    """χ² cannot judge a delay that has no offset while the phases are still wrong."""
    return Guess.IF_BETTER if term.gain_type.has_offset or term.stored else Guess.ALWAYS


def initial_estimates(terms: dict[int, TermPlan]) -> Iterator[tuple[int, Guess]]:
    """Yield the guesses to make before any term is solved, given the terms that may guess."""
    searching = [index for index, term in terms.items() if term.gain_type.searches]
    plain = [index for index in terms if index not in searching]
    common = [index for index, term in terms.items() if term.n_dir == 1]
    pinning = [index for index, term in terms.items() if len(term.free_directions) < term.n_dir]

    # Until a delay is out, terms that average over frequency see little signal.
    early = searching if searching != list(terms)[:1] else []
    # A delay without an offset lands on a side lobe until some other term has taken the phase.
    if plain and any(i < plain[0] and not terms[i].gain_type.has_offset for i in searching):
        early = [*searching, plain[0]]
    # A term common to all directions first follows the brightest, which may not be the pinned one.
    # Iteration would undo that slowly, or never.
    unpinned = pinning if common else []
    if unpinned:
        early = list(dict.fromkeys([*searching, *common]))
    yield from ((index, opening_guess(terms[index])) for index in early if index not in unpinned)
    yield from ((index, Guess.UNPINNED) for index in unpinned)


def make_guess(objective: Objective, start: Evaluation, even_if_worse: bool) -> Array:
    """Return new parameters; those of the start, if the gain type makes no guess."""
    params, gain_type, cells = start.params, objective.gain_type, objective.cells
    if params.shape[1] == objective.n_ant:
        params = _antenna_by_antenna(objective, start)
    elif not gain_type.unitary:
        numerator, denominator = (
            {element: values.sum(axis=0, keepdims=True) for element, values in part.items()}
            for part in objective.stefcal_terms(start.gain, start.totals)
        )
        params = (gain_type.guess(numerator, denominator, cells) or [params])[0]
    params = params.copy()
    for direction in range(objective.n_dir):
        one, probe = slice(direction, direction + 1), partial(_probe, objective, params, direction)
        params[:, :, one] = gain_type.guess_common(params[:, :, one], probe, cells)
    if even_if_worse:
        return params
    return np.where(objective.evaluate(params).chi2 < start.chi2, params, start.params)


def guess_unpinned(
    objective: Objective, start: Evaluation, params: Array, free: Array, pinned: list[int]
) -> Array:
    """Fit every direction roughly, and take out of each the gain of the first pinned one."""
    params = minimise(objective, params, free, ROUGH_STEPS, ROUGH_TOLERANCE).params
    params = objective.gain_type.relative(params, params[:, :, pinned[:1]])
    params[:, :, pinned] = start.params[:, :, pinned]
    return params


def guess_again(
    objective: Objective, best: Outcome, free: Array, max_steps: int, tolerance: float
) -> Outcome:
    """Other directions confuse a first guess, so guess anew until two tries in a row fail."""
    if best.params.shape[1] < objective.n_ant:
        return best
    n_failed = np.full(best.params.shape[-1], -1)
    for guess in (_without_search, *(_each_antenna, _each_direction) * MOST_GUESSES):
        point = objective.evaluate(best.params)
        params = np.where(free, guess(objective, point), point.params)
        tried = minimise(objective, params, free, max_steps, tolerance)
        is_better = objective.evaluate(tried.params).chi2 < point.chi2 - 1e-6 * abs(point.chi2)
        is_better &= n_failed < 2
        n_failed = np.where(is_better, 0, n_failed + 1)
        if (n_failed >= 2).all():
            break
        tried = tried._replace(iterations=best.iterations + tried.iterations)
        best = Outcome(*(np.where(is_better, *both) for both in zip(tried, best, strict=True)))
    return best


def _without_search(objective: Objective, point: Evaluation) -> Array:
    """Guess only phases. A search can find the delay that moves a direction onto another source."""
    unsearched = copy(objective)
    unsearched.gain_type = objective.gain_type.without_search()
    return _antenna_by_antenna(unsearched, point)


def _each_antenna(objective: Objective, point: Evaluation) -> Array:
    """Guess each antenna's gains afresh, with the other antennas as they are fitted."""
    numerator, denominator = objective.stefcal_terms(point.gain, point.totals)
    guessed = objective.gain_type.guess(numerator, denominator, objective.cells)
    return point.params if guessed is None else guessed[0]


def _each_direction(objective: Objective, point: Evaluation) -> Array:
    """Guess each direction afresh, with the others as they are fitted."""
    guesses = [_antenna_by_antenna(objective, point, d)[:, :, d] for d in range(objective.n_dir)]
    return np.stack(guesses, axis=2)


def _probe(objective: Objective, params: Array, direction: int, trial: Matrix) -> Array:
    """Return (n_cell,) χ², with a trial gain in one direction."""
    is_tried, cells = (np.arange(objective.n_dir) == direction)[:, None], objective.cells
    gain = {
        element: np.broadcast_to(np.where(is_tried, trial[element], value), objective.shape)
        for element, value in objective.gain_type.gain(cells.spread(params), cells).items()
    }
    return objective.totals(gain)[1]


def _antenna_by_antenna(objective: Objective, start: Evaluation, only: int | None = None) -> Array:
    """Guess every direction, or only one. The antenna with the most weight starts as known.

    Each round sums every antenna's baselines to the known ones, with their gains taken out, and the
    gain type estimates its parameters from that sum. The first round is thus the usual estimate
    from the baselines to one antenna, and later rounds have the whole array's signal.
    """
    cells, params, hands = objective.cells, start.params, diagonal(start.gain)
    _, denominator = objective.stefcal_terms(start.gain, start.totals)
    weight = cells.total(summed(denominator[hand] for hand in hands))
    known = objective.ties.total(np.arange(objective.n_ant)[:, None, None] == weight.argmax(axis=0))

    def with_fixed(gain: Matrix) -> Matrix:
        if only is None:
            return gain
        is_fixed = (np.arange(objective.n_dir) != only)[:, None]
        return {e: np.where(is_fixed, start.gain[e], value) for e, value in gain.items()}

    gain = with_fixed({e: cells.spread(known * complex(e in hands)) for e in start.gain})
    is_done = np.zeros(params.shape[-1], bool)
    for _ in range(MAX_ROUNDS):
        numerator, denominator = objective.stefcal_terms(gain, objective.totals(gain)[0])
        if (guessed := objective.gain_type.guess(numerator, denominator, cells)) is None:
            break
        params = np.where(is_done, params, guessed[0])
        reached = known | (cells.total(summed(numerator[hand] != 0 for hand in hands)) > 0)
        before, in_use = gain, cells.spread(reached)
        gain = with_fixed({e: guessed[1].get(e, 0) * in_use for e in before})
        overlap = cells.total(summed((gain[e] * before[e].conj()).real for e in gain))
        agreement = ratio(overlap.sum(axis=0), reached.sum(axis=0) * np.diff(cells.edges))
        is_steady = (agreement > AGREEMENT * len(hands)) & (reached == known).all(axis=0)
        is_done |= (is_steady | (reached.sum(axis=0) == 1)).all(axis=0)
        known = reached
        if is_done.all():
            break
    return params
