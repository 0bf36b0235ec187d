"""Chooses the first guesses of a chain, so that no term starts near the wrong minimum."""

from collections.abc import Iterator
from copy import copy
from enum import Enum, auto
from functools import partial

import numpy as np

from mpical.arrays import Array, ratio, summed
from mpical.jones import Matrix, diagonal
from mpical.plan.types import TermPlan
from mpical.solve.objective import Evaluation, Objective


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


def head_starts(terms: dict[int, TermPlan]) -> Iterator[tuple[int, Guess]]:
    """Yield the guesses to make before any term is solved, given the terms that may guess."""
    searching = [at for at, term in terms.items() if term.gain_type.searches]
    plain = [at for at in terms if at not in searching]
    common = [at for at, term in terms.items() if term.n_dir == 1]
    pinning = [at for at, term in terms.items() if len(term.free_directions) < term.n_dir]

    # Until a delay is out, terms that average over frequency see little signal.
    early = searching if searching != list(terms)[:1] else []
    # A delay without an offset lands on a side lobe until some other term has taken the phase.
    if plain and any(at < plain[0] and not terms[at].gain_type.has_offset for at in searching):
        early = [*searching, plain[0]]
    # A term common to all directions first follows the brightest, which may not be the pinned one.
    # Iteration would undo that slowly, or never.
    if common and pinning:
        early = list(dict.fromkeys([*searching, *common]))
    for at in early:
        if not (common and at in pinning):
            yield at, opening_guess(terms[at])
    for at in pinning if common else []:
        yield at, Guess.UNPINNED


# First guesses that use every baseline.
#
# One antenna starts as known. Each round sums every antenna's baselines to the known ones, with their
# gains taken out, and the term estimates its parameters from that sum. The first round is thus the
# usual estimate from the baselines to one antenna, and later rounds have the whole array's signal.


MAX_ROUNDS = 8
AGREEMENT = 0.9
"""Rounds end once the mean cosine of the phase between two in a row is this high."""


def first_guess(fit: Objective, start: Evaluation) -> Array:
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


def guess_without_search(fit: Objective, point: Evaluation) -> Array:
    """Guess only phases. A search can find the delay that moves a direction onto another source."""
    unsearched = copy(fit)
    unsearched.term = fit.term.without_search()
    return _antenna_by_antenna(unsearched, point)


def guess_each_antenna(fit: Objective, point: Evaluation) -> Array:
    """Guess each antenna's gains afresh, with the other antennas as they are fitted."""
    guessed = fit.term.guess(*fit.evidence(point.gain, point.totals), fit.cells)
    return point.params if guessed is None else guessed[0]


def guess_each_direction(fit: Objective, point: Evaluation) -> Array:
    """Guess each direction afresh, with the others as they are fitted."""
    guesses = [_antenna_by_antenna(fit, point, only)[:, :, only] for only in range(fit.n_dir)]
    return np.stack(guesses, axis=2)


def _probe(fit: Objective, params: Array, direction: int, trial: Matrix) -> Array:
    is_tried = (np.arange(fit.n_dir) == direction)[:, None]
    held = fit.term.gain(fit.cells.spread(params), fit.cells)
    gain = {e: np.broadcast_to(np.where(is_tried, trial[e], held[e]), fit.shape) for e in held}
    return fit.totals(gain)[1]


def _antenna_by_antenna(fit: Objective, start: Evaluation, only: int | None = None) -> Array:
    cells, params = fit.cells, start.params
    hands = diagonal(start.gain)
    _, weight = fit.evidence(start.gain, start.totals)
    strength = cells.total(summed(weight[entry] for entry in hands))
    known = np.arange(fit.n_ant)[:, None, None] == strength.argmax(axis=0)

    def with_held(gain: Matrix) -> Matrix:
        if only is None:
            return gain
        is_fixed = (np.arange(fit.n_dir) != only)[:, None]
        return {
            entry: np.where(is_fixed, start.gain[entry], value) for entry, value in gain.items()
        }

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
