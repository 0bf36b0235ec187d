"""Speeds up the drift between terms that share freedom, by Anderson's (1965) method.

An epoch maps the later terms' parameters x to new ones, the first term being solved afresh from
them. From the latest few steps r_k and their ends x_k, this finds the weights a_k that minimise
|r − Σ a_k (r − r_k)|, and moves to x + Σ a_k (x_k − x), where the map would stop moving.
"""

import numpy as np

from mpical.arrays import Array
from mpical.solve.solution import Solution

N_REMEMBERED, FURTHEST = 6, 100
"""Epochs: those whose steps are used, and the most that are skipped."""


class Anderson:
    """A point x is a list of each solution's `params`."""

    def __init__(self, solutions: list[Solution]) -> None:
        self.solutions = solutions
        self.forget()

    def forget(self) -> None:
        self.start: list[Array] = []
        self.ends: list[list[Array]] = []
        self.steps: list[Array] = []

    def extrapolate(self) -> bool:
        """Call between epochs. Return whether the parameters were moved."""
        if self.start:
            end = self._params()
            step = self._weighted(self._differences(end, self.start))
            self.ends = [*self.ends[-N_REMEMBERED:], end]
            self.steps = [*self.steps[-N_REMEMBERED:], step]
        if len(self.steps) > 1:
            differences = np.transpose([step - earlier for earlier in self.steps[:-1]])
            weights = np.linalg.lstsq(differences, step, 1e-6)[0]
            # Steps that do not shrink, as along a true degeneracy, would point to infinity.
            weights /= max(1, (abs(weights) @ np.arange(len(weights), 0, -1)) / FURTHEST)
            for weight, earlier in zip(weights, self.ends, strict=False):
                changes = self._differences(earlier, end)
                for solution, change in zip(self.solutions, changes, strict=True):
                    solution.params += weight * change
                    solution.changed()
        self.start = self._params()
        return len(self.steps) > 1

    def undo(self) -> None:
        """Take back the latest extrapolation, and forget what led to it."""
        for solution, params in zip(self.solutions, self.ends[-1], strict=True):
            solution.params = params.copy()
            solution.changed()
        self.start, self.ends, self.steps = self._params(), [], []

    def _params(self) -> list[Array]:
        return [solution.params.copy() for solution in self.solutions]

    def _differences(self, new: list[Array], old: list[Array]) -> list[Array]:
        """Return new − old, and 0 for parameters whose gains are all flagged."""
        differences = []
        for solution, after, before in zip(self.solutions, new, old, strict=True):
            has_gains = solution.has_gains()
            if solution.term.is_shared:
                has_gains = np.logical_or.reduce(has_gains, axis=1, keepdims=True)
            differences.append(solution.gain_type.wrapped(after - before) * has_gains)
        return differences

    def _weighted(self, changes: list[Array]) -> Array:
        """Return one vector, in which each parameter counts by its effect on χ²."""
        parts = []
        for solution, change in zip(self.solutions, changes, strict=True):
            jhj = solution.jhj.real
            weight = jhj if solution.gain_type.stores_parameters else abs(jhj).max(axis=0)
            parts.append((np.sqrt(weight) * change).ravel())
        return np.concatenate(parts)
