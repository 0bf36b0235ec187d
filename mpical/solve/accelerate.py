"""Speeds up the drift between terms that share freedom, by Anderson's method.

An epoch maps the later terms' parameters to new ones, the first term being solved afresh from them.
From the latest few such steps, this jumps to where the map would stop moving.
"""

import numpy as np

from mpical.arrays import Array
from mpical.solve.solution import Solution

MEMORY = 6
LONGEST = 100
"""A jump, in epochs."""


class Anderson:
    def __init__(self, solutions: list[Solution]) -> None:
        self.solutions = solutions
        self.ends: list[list[Array]] = []
        self.steps: list[Array] = []
        self.start = self._params()

    def jump(self) -> bool:
        """Call after each epoch. Return whether the parameters were moved."""
        end = self._params()
        self.ends = [*self.ends[-MEMORY:], end]
        self.steps = [*self.steps[-MEMORY:], self._weighted(self._differences(end, self.start))]
        if len(self.steps) > 1:
            *earlier, latest = self.steps
            shares = np.linalg.lstsq(np.transpose([latest - s for s in earlier]), latest, 1e-6)[0]
            # Steps that do not shrink, as along a true degeneracy, would point to infinity.
            shares /= max(1, (abs(shares) @ np.arange(len(shares), 0, -1)) / LONGEST)
            for share, other in zip(shares, self.ends, strict=False):
                for solution, change in zip(
                    self.solutions, self._differences(other, end), strict=True
                ):
                    solution.params += share * change
                    solution.changed()
        self.start = self._params()
        return len(self.steps) > 1

    def undo(self) -> None:
        """Take back the latest jump, and forget what led to it."""
        for solution, params in zip(self.solutions, self.ends[-1], strict=True):
            solution.params = params.copy()
            solution.changed()
        self.start, self.ends, self.steps = self._params(), [], []

    def _params(self) -> list[Array]:
        return [solution.params.copy() for solution in self.solutions]

    def _differences(self, new: list[Array], old: list[Array]) -> list[Array]:
        return [
            solution.gain_type.wrapped(own_new - own_old) * solution.is_solved
            for solution, own_new, own_old in zip(self.solutions, new, old, strict=True)
        ]

    def _weighted(self, changes: list[Array]) -> Array:
        """Return one vector, in which each parameter counts by its effect on χ²."""
        parts = []
        for solution, change in zip(self.solutions, changes, strict=True):
            jhj = solution.jhj.real
            weight = jhj if solution.gain_type.stores_parameters else abs(jhj).max(axis=0)
            parts.append((np.sqrt(weight) * change).ravel())
        return np.concatenate(parts)
