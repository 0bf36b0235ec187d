"""First guesses that use every baseline.

One antenna starts as known. Each round sums every antenna's baselines to the known ones, with their
gains taken out, and the term estimates its parameters from that sum. The first round is thus the
usual estimate from the baselines to one antenna, and later rounds have the whole array's signal.
"""

import numpy as np

from mpical.arrays import Array, ratio
from mpical.jones import diagonal
from mpical.solve.fit import Fit

MAX_ROUNDS = 8
AGREEMENT = 0.9
"""Rounds end once the mean cosine of the phase between two in a row is this high."""


def first_guess(fit: Fit, params: Array) -> Array | None:
    """Return new parameters, or None if the term makes no guess."""
    cells, start = fit.cells, fit.at(params)
    hands = diagonal(start.gain)
    _, weight = fit.evidence(start.gain, start.totals)
    strength = cells.total(sum(weight[entry] for entry in hands))
    known = np.arange(fit.n_ant)[:, None, None] == strength.argmax(axis=0)
    gain = {e: cells.spread(known * complex(e in hands)) for e in start.gain}
    settled = np.zeros(params.shape[-1], bool)
    for _ in range(MAX_ROUNDS):
        target, weight = fit.evidence(gain, fit.totals(gain)[0])
        if (guessed := fit.term.guess(target, weight, cells)) is None:
            return None
        params = np.where(settled, params, guessed[0])
        reached = known | (cells.total(sum(target[entry] != 0 for entry in hands)) > 0)
        before, in_use = gain, cells.spread(reached)
        gain = {entry: guessed[1].get(entry, 0) * in_use for entry in before}
        overlap = cells.total(sum((gain[e] * before[e].conj()).real for e in gain))
        agreement = ratio(overlap.sum(axis=0), reached.sum(axis=0) * np.diff(cells.edges))
        is_steady = (agreement > AGREEMENT * len(hands)) & (reached == known).all(axis=0)
        settled |= (is_steady | (reached.sum(axis=0) == 1)).all(axis=0)
        known = reached
        if settled.all():
            break
    return params
