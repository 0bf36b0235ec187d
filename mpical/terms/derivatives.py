"""Holds a type's derivatives to finite differences of its gain."""

from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from mpical.arrays import Array
from mpical.jones import Matrix
from mpical.terms.base import Cells, Term, TermContext, Unsuitable
from mpical.terms.hands import BetweenHands, HandTerm

NUDGE = 1e-3
"""The fraction by which a finite difference changes the gain."""
FAR = 0.4
"""That by which each parameter changes it, away from the identity."""
TOLERANCE = 0.02
SHAPE = (4, 1, 5)
"""The antennas, directions and cells of the trial."""


def check_type(kind: Any) -> None:
    """Raise an error that says what is wrong with a type, if anything is."""
    if not (isinstance(kind, type) and issubclass(kind, Term | HandTerm)):
        raise TypeError("it is no subclass of mpical.terms.Term or HandTerm")
    for hands in (("XX", "YY"), ("RR", "LL")):
        for per_array in (False, True):
            with suppress(Unsuitable):
                term = kind().for_data(TermContext(4, hands, per_array=per_array, has_beam=True))
                if not term.is_linearised or kind.gain is not Term.gain:
                    with np.errstate(all="ignore"):
                        _check_term(term)
                break


def _check_term(term: Term) -> None:
    n_ant, _, n_cell = SHAPE
    freq_hz = np.linspace(0.9e9, 1.6e9, n_cell)
    cells = Cells(np.full(n_cell, 5e9), freq_hz, np.array([0, n_cell]), (0.9e9, 1.6e9))
    params = np.multiply.outer(term.identity(), np.ones(SHAPE))
    if set(term.gain(params, cells)) != set(term.entries):
        raise ValueError("its gain must hold each of its entries, and no other")
    if term.intervals:
        return
    _compare(term, params, cells, "at the identity")
    # One parameter may have no effect until another has moved, so each is scaled in its turn.
    shares = np.random.default_rng(0).uniform(0.5, 1, (len(params), n_ant, 1, 1))
    shares[:, 1::2] *= -1
    waiting = list(range(len(params)))
    for index in waiting * 2:
        if index in waiting and (step := _step(term, params, index, cells)):
            params[index] += shares[index] * step * FAR / NUDGE
            waiting.remove(index)
    _compare(term, params, cells, "away from the identity")


def _compare(term: Term, params: Array, cells: Cells, where: str) -> None:
    """At a kink or the end of its domain, a derivative may be that of either side."""
    claims = term.derivative(params, term.gain(params, cells), cells)
    if len(claims) != len(params):
        raise ValueError("it must give one derivative for each parameter")
    n_solved = len(params) // 2 if isinstance(term, BetweenHands) else len(params)
    for index, claim in enumerate(claims[:n_solved]):
        if not (step := _step(term, params, index, cells)):
            continue
        below, middle, above = (_moved(term, params, index, cells, k * step) for k in (-1, 0, 1))
        slopes = np.array([above - middle, middle - below, (above - below) / 2]) / step
        claimed, is_known = _dense(claim), np.isfinite(slopes)
        is_near = abs(claimed - slopes) <= TOLERANCE * abs(slopes[is_known]).max()
        if (is_known.any(axis=0) & ~is_near.any(axis=0)).any():
            is_negated = np.allclose(claimed, -slopes[2], atol=TOLERANCE * abs(claimed).max())
            fault = "has the wrong sign" if is_negated else "is not the slope of its gain"
            raise ValueError(f"its derivative by {term.parameters[index]} {fault}, {where}")


def _step(term: Term, params: Array, index: int, cells: Cells) -> float:
    """Return the step of a parameter that changes the gain by about NUDGE, or 0 if none does.

    It is searched for, since a delay in seconds and a TEC in hertz lie 18 decades apart.
    """
    moved = partial(_moved, term, params, index, cells)
    gain = moved(0)
    size = np.nan_to_num(abs(gain)).max() or 1
    for step in 10.0 ** np.arange(-30, 31):
        if (change := np.nan_to_num(abs(moved(step) - gain)).max() / size) > NUDGE / 3:
            return float(step * max(NUDGE / change, 0.1))
    return 0


def _moved(term: Term, params: Array, index: int, cells: Cells, step: float) -> Array:
    """Return the (2, 2, *SHAPE) gain with one parameter moved."""
    moved = params.copy()
    moved[index] += step
    return _dense(term.gain(moved, cells))


def _dense(matrix: Matrix) -> Array:
    dense = np.zeros((2, 2, *SHAPE), complex)
    for element, value in matrix.items():
        dense[element] = value
    return dense
