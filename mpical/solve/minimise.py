"""Minimises χ² in many solution intervals side by side.

The base step is Gauss-Newton, with one block of JᴴWJ for each antenna and direction (Smirnov &
Tasse 2015). L-BFGS (Nocedal 1980) learns the coupling between the blocks from the latest steps s
and changes of gradient y. Nothing passes between intervals: each has its own history and step
length, refuses any step that raises its χ², and stops by itself.

Parameters, steps and gradients are (n_param, n_set, n_dir, n_interval).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mpical.arrays import Array, ratio
from mpical.solve.objective import Evaluation, Objective

HISTORY = 6
MIN_STEPS = 2
ROUNDING, STALL = 1e-14, 1e-9
"""Shares of χ²: what is no rise, and what a step may have promised in vain at a minimum."""
STALE = 0.1
"""The Hessian is found again once the gains have changed by this fraction."""


class Outcome(NamedTuple):
    params: Array
    iterations: Array
    converged: Array
    """Both (n_interval,)."""


def invert_blocks(hessian: Array, least: Array | None = None) -> tuple[Array, Array]:
    """Invert (n, n, ...) positive semi-definite matrices, and say which parameters are left out.

    One is, with a row and column of 0, if it adds no more than `least` to the earlier ones.
    """
    inverse, left_out = hessian.copy(), np.zeros(hessian.shape[1:], bool)
    for k in range(len(hessian)):
        usable = inverse[k, k] > (1e-13 * hessian[k, k] if least is None else least[k])
        left_out[k] = ~usable
        reciprocal = np.divide(1, inverse[k, k], out=np.zeros(usable.shape), where=usable)
        row, column = inverse[k] * reciprocal, inverse[:, k].copy()
        for other in np.flatnonzero(column.reshape(len(column), -1).any(axis=1)):
            inverse[other] -= column[other] * row
        inverse[k], inverse[:, k] = row, -column * reciprocal
        inverse[k, k] = reciprocal
    return inverse, left_out


def invert_free(blocks: Array, free: Array) -> Array:
    """As `invert_blocks`, with rows and columns of 0 for (n, ...) parameters that are not free."""
    return invert_blocks(blocks if free.all() else blocks * (free[:, None] & free))[0]


def multiply_blocks(blocks: Array, vector: Array) -> Array:
    """Return (n, ...) from (n, n, ...) and (n, ...)."""
    return np.einsum("ab...,b...->a...", blocks, vector)


def _dot(left: Array, right: Array) -> Array:
    """Return the (n_interval,) scalar product of two steps."""
    return np.einsum("padi,padi->i", left, right)


class LbfgsState:
    """The state of the intervals in play. The last axis of every array is the interval."""

    def __init__(self, objective: Objective, params: Array, free: Array) -> None:
        point, n = objective.evaluate(params), params.shape[-1]
        self.objective, self.free = objective, free
        self.params, self.chi2, self.gradient = params, point.chi2, point.gradient
        self.inverse, self.metric = self._blocks(point)
        self.interval = np.arange(n)
        self.length, self.scale, self.moved = np.ones(n), np.ones(n), np.zeros(n)
        self.history: list[tuple[Array, Array, Array]] = []

    def keep(self, intervals: Array) -> None:
        """Drop all but the intervals that an (n_interval,) mask picks."""
        for name, value in vars(self).items():
            if isinstance(value, np.ndarray):
                setattr(self, name, value[..., intervals])
        self.history = [
            (s[..., intervals], y[..., intervals], r[intervals]) for s, y, r in self.history
        ]
        self.objective = self.objective.subset(intervals)

    def propose(self) -> tuple[Array, Array]:
        """Return the next step, and the (n_interval,) greatest fraction by which it changes a gain.

        This is the two-loop recursion, about the inverse blocks. Each `reciprocal` is 1 / sᵀy.
        """
        step, weights = -self.gradient, []
        for s, y, reciprocal in reversed(self.history):
            weights.append(reciprocal * _dot(s, step))
            step -= weights[-1] * y
        step = self.objective.project(multiply_blocks(self.inverse, step)) * self.scale
        for s, y, reciprocal in self.history:
            step += (weights.pop() - reciprocal * _dot(y, step)) * s
        step *= self.length
        change = np.sqrt(abs((step * multiply_blocks(self.metric, step)).sum(axis=0)))
        if (
            self.objective.gain_type.unitary
        ):  # Beyond a radian, the gradient says nothing about a phase.
            step, change = step / np.maximum(change, 1), np.minimum(change, 1)
        return step, change.max(axis=(0, 1))

    def attempt(self, step: Array, change: Array) -> None:
        """Take what `propose` gave in the intervals where it lowers χ², and learn from it."""
        trial = self.objective.evaluate(self.params + step)
        better = trial.chi2 <= self.chi2 + ROUNDING * abs(self.chi2)
        s = np.where(better, step, 0)
        y = np.where(better, trial.gradient - self.gradient, 0)
        self.params, self.gradient = self.params + s, self.gradient + y
        self.chi2 = np.where(better, trial.chi2, self.chi2)

        self.moved += np.where(better, change, 0)
        if (stale := self.moved > STALE).any():
            inverse, metric = self._blocks(trial)
            self.inverse = np.where(stale, inverse, self.inverse)
            self.metric = np.where(stale, metric, self.metric)
            self.moved[stale] = 0

        bend = _dot(s, y)
        learnt = ratio(bend, _dot(y, multiply_blocks(self.inverse, y)))
        # Where χ² curves downwards there is nothing to learn but that longer steps will do.
        self.scale = np.where(learnt > 0, learnt, self.scale * np.where(bend < 0, 4, 1))
        self.length = np.where(better, 1, self.length / 4)
        self.history = [(s0, y0, r * better) for s0, y0, r in self.history[1 - HISTORY :]]
        self.history.append((s, y, ratio(np.ones_like(bend), bend)))

    def _blocks(self, point: Evaluation) -> tuple[Array, Array]:
        """Return the inverse blocks, and those that measure a step as a fraction of the gain."""
        hessian = self.objective.hessian(point)
        # A gain that cannot change its amplitude bends χ² in proportion to the data's.
        flux_ratio = np.maximum(hessian.flux_ratio, 0.01 * hessian.flux_ratio.max(axis=(0, 1)))
        inverse = invert_free(hessian.blocks, self.free) * ratio(np.ones(1), flux_ratio)
        return inverse, hessian.blocks * ratio(np.ones(1), hessian.signal)


def _noise_limit(objective: Objective, params: Array, free: Array) -> Callable[[LbfgsState], Array]:
    """Return what gives σ²/2 for each unknown of the intervals in play, with σ² from their χ²."""
    point = objective.evaluate(params)
    chi2, n_data = (
        objective.cells.total(x.sum(axis=0)) / 2 for x in objective.chi2_by_antenna(point)
    )
    n_unknowns = (np.broadcast_to(free, params.shape) / objective.n_tied).sum(axis=(0, 1, 2))
    constant, share = chi2 - point.chi2, ratio(n_unknowns, 2 * n_data)
    return lambda state: (state.chi2 + constant[state.interval]) * share[state.interval]


def minimise(
    objective: Objective,
    params: Array,
    free: Array,
    max_steps: int,
    tolerance: float,
    distance: float = 0,
) -> Outcome:
    """Iterate until no gain would change by more than the tolerance.

    free     : (n_param or 1, n_set, n_dir, n_interval), False for parameters that must not move
    distance : stop too once a step promises less than this share of the noise limit
    """
    n = params.shape[-1]
    result, iterations, converged = params.copy(), np.zeros(n, int), np.zeros(n, bool)
    state, has_ended = LbfgsState(objective, params, free), np.zeros(n, bool)
    noise_limit = _noise_limit(objective, params, free) if distance else None
    for n_steps in range(max_steps + 1):
        step, change = state.propose()
        is_still = change < tolerance if n_steps >= MIN_STEPS else change == 0
        # A step that is short only because longer ones were refused is a stall.
        promised = abs(_dot(step, state.gradient)) / state.length
        is_stalled = (change / state.length >= tolerance) & (promised > STALL * abs(state.chi2))
        if noise_limit and n_steps >= MIN_STEPS:
            is_near = promised < distance * noise_limit(state)
            is_still, is_stalled = is_still | is_near, is_stalled & ~is_near
        converged[state.interval] |= is_still & ~is_stalled & ~has_ended[state.interval]
        has_ended[state.interval] |= is_still
        active = ~has_ended[state.interval]
        if n_steps == max_steps or not active.any():
            break
        if active.mean() <= 0.5 and len(state.objective.cells.freq_hz) > 16:
            state.keep(active)
            step, change, active = step[..., active], change[active], active[active]
        state.attempt(np.where(active, step, 0), np.where(active, change, 0))
        result[..., state.interval] = state.params
        iterations[state.interval] += active
    return Outcome(result, iterations, converged)
