"""First guesses: which terms make them and when, and how each uses every baseline.

Parameters are (n_param, n_set, n_dir, n_interval).
"""

from collections.abc import Iterator
from enum import Enum, auto
from functools import partial

import numpy as np

from mpical.arrays import Array, ratio, summed
from mpical.jones import Matrix, diagonal, power
from mpical.plan.strategy import FEW_DIRECTIONS
from mpical.plan.types import TermPlan
from mpical.solve.minimise import minimise
from mpical.solve.objective import Evaluation, Objective

MAX_ROUNDS, AGREEMENT = 8, 0.9
"""Rounds of guessing end once the mean cosine of the phase between two in a row is this high."""
ROUGH_STEPS, ROUGH_TOLERANCE = 10, 1e-2
"""For a fit that only serves as a guess."""
MEASURED = 10
"""The signal-to-noise ratio of a gain that is worth taking others relative to."""
MOST_STAGES = 10
"""Beyond this many directions, several are added at a time, so that the cost stays linear."""
NEAR = 0.3
"""The mean fraction by which gains may be off, and still be a better start than a guess."""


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
        params = _guess_directions(objective, start)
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
    """Fit every direction roughly, and take out of each the gain of the first pinned one.

    That is not done where the misfit of a far brighter direction drowns the pinned one.
    """
    params = minimise(objective, params, free, ROUGH_STEPS, ROUGH_TOLERANCE).params
    chi2, n_data = map(objective.cells.total, objective.chi2_by_antenna(objective.evaluate(params)))
    signal = objective.hessian(start).signal[:, pinned[0]].mean(axis=0)
    is_measured = signal > MEASURED**2 * ratio(chi2.sum(axis=0), n_data.sum(axis=0))
    relative = objective.gain_type.relative(params, params[:, :, pinned[:1]])
    params = np.where(is_measured, relative, params)
    params[:, :, pinned] = start.params[:, :, pinned]
    return params


def _guess_directions(objective: Objective, start: Evaluation) -> Array:
    """A guess may give one direction another's source, so of many, good gains are left alone."""
    if objective.n_dir > 1 and objective.gain_type.searches:
        return brightest_first(objective, start)
    is_near = np.zeros(start.params.shape[-1], bool)
    if objective.n_dir > FEW_DIRECTIONS:
        chi2, signal = direction_chi2(objective, start)
        is_near = chi2.sum(axis=0) < NEAR**2 * signal.sum(axis=0)
    if is_near.all():
        return start.params
    return np.where(is_near, start.params, all_at_once(objective, start))


def all_at_once(objective: Objective, start: Evaluation) -> Array:
    first = antenna_weights(objective, start).argmax(axis=0)
    return antenna_by_antenna(objective, start.params, start.gain, first)[0]


def antenna_weights(objective: Objective, point: Evaluation) -> Array:
    """Return (n_ant, n_dir, n_interval) Σ w |model|², over each antenna's baselines."""
    _, denominator = objective.stefcal_terms(point.gain, point.totals)
    return objective.cells.total(summed(denominator[hand] for hand in diagonal(point.gain)))


def direction_chi2(objective: Objective, point: Evaluation) -> tuple[Array, Array]:
    """Return (n_dir, n_interval): the χ² that free gains would remove, and the fitted power."""
    numerator, denominator = objective.stefcal_terms(point.gain, point.totals)
    top, bottom, gain = (
        np.array([matrix[hand] for hand in diagonal(point.gain)])
        for matrix in (numerator, denominator, point.gain)
    )
    chi2, signal = ratio(power(top - bottom * gain), bottom), bottom * power(gain)
    total = objective.cells.total
    return total(chi2.sum(axis=(0, 1))), total(signal.sum(axis=(0, 1)))


def brightest_first(
    objective: Objective, start: Evaluation, is_added: bool = False, n_passed: int = 0
) -> Array:
    """Guess direction after direction, each against the data less those before it.

    is_added : whether the later ones are taken from the data too, as the start has them
    n_passed : how many antennas of more weight to pass over, for the one to start from
    """
    weights = antenna_weights(objective, start)
    order = np.argsort(-weights.sum(axis=0), axis=0, kind="stable")
    first = np.argsort(-weights, axis=0, kind="stable")[n_passed % objective.n_ant]
    params, gain = start.params, {e: value * is_added for e, value in start.gain.items()}
    for chosen in np.array_split(order, min(objective.n_dir, MOST_STAGES)):
        params, gain = antenna_by_antenna(objective, params, gain, first, chosen)
    return params


def _probe(objective: Objective, params: Array, direction: int, trial: Matrix) -> Array:
    """Return (n_cell,) χ², with a trial gain in one direction."""
    is_tried, cells = (np.arange(objective.n_dir) == direction)[:, None], objective.cells
    gain = {
        element: np.broadcast_to(np.where(is_tried, trial[element], value), objective.shape)
        for element, value in objective.gain_type.gain(cells.spread(params), cells).items()
    }
    return objective.totals(gain)[1]


def antenna_by_antenna(
    objective: Objective, params: Array, gain: Matrix, first: Array, chosen: Array | None = None
) -> tuple[Array, Matrix]:
    """Return the parameters and gains with every direction guessed, or (n, n_interval) chosen ones.

    The (n_dir, n_interval) `first` antennas start as known. Each round sums every
    antenna's baselines to the known ones, with their gains taken out, and the gain type estimates
    its parameters from that sum. The first round is thus the usual estimate from the baselines to
    one antenna, and later rounds have the whole array's signal.
    """
    cells, hands = objective.cells, diagonal(gain)
    in_cells = None if chosen is None else cells.spread(chosen)
    known = objective.ties.total(
        np.arange(objective.n_ant)[:, None, None] == take_directions(first, chosen)
    )

    estimate = {e: cells.spread(known * complex(e in hands)) for e in gain}
    own_params, is_done = take_directions(params, chosen), np.zeros(params.shape[-1], bool)
    for _ in range(MAX_ROUNDS):
        trial = {e: put_directions(gain[e], in_cells, estimate[e]) for e in gain}
        numerator, denominator = (
            {e: take_directions(value, in_cells) for e, value in part.items()}
            for part in objective.stefcal_terms(trial, objective.totals(trial)[0])
        )
        if (guessed := objective.gain_type.guess(numerator, denominator, cells)) is None:
            break
        own_params = np.where(is_done, own_params, guessed[0])
        reached = known | (cells.total(summed(numerator[hand] != 0 for hand in hands)) > 0)
        before, in_use, is_kept = estimate, cells.spread(reached), cells.spread(is_done)
        estimate = {e: np.where(is_kept, before[e], guessed[1].get(e, 0) * in_use) for e in before}
        overlap = cells.total(summed((estimate[e] * before[e].conj()).real for e in estimate))
        agreement = ratio(overlap.sum(axis=0), reached.sum(axis=0) * np.diff(cells.edges))
        is_steady = (agreement > AGREEMENT * len(hands)) & (reached == known).all(axis=0)
        is_done |= (is_steady | (reached.sum(axis=0) == 1)).all(axis=0)
        known = reached
        if is_done.all():
            break
        del numerator, denominator, guessed, before  # Each is as large as the gains.
    return put_directions(params, chosen, own_params), {
        e: put_directions(gain[e], in_cells, estimate[e]) for e in gain
    }


def take_directions(values: Array, chosen: Array | None) -> Array:
    """From (..., n_dir, n) values, return those of (n_chosen, n) directions; by default, all."""
    return values if chosen is None else values[..., chosen, np.arange(chosen.shape[1])]


def put_directions(values: Array, chosen: Array | None, new: Array) -> Array:
    """The reverse of `take_directions`, on a copy."""
    if chosen is None:
        return new
    values = values.astype(new.dtype)
    values[..., chosen, np.arange(chosen.shape[1])] = new
    return values
