"""The chain rule between the parameters of the terms and the net gain J that they make.

With L and R the products of the terms outside and inside a gain G, ∂J/∂θ = L (∂G/∂θ) R. This is
kept in float64: where terms can almost stand in for each other, their effects on J nearly cancel.
Arrays are (n_ant, n_dir, n_time, n_freq) on the cells of J, or broadcast to that.
"""

from collections.abc import Iterator
from functools import cached_property
from itertools import combinations_with_replacement, product
from typing import Any, NamedTuple

import numpy as np

from mpical import jones
from mpical.arrays import Array, changes, summed
from mpical.solve.solution import Solution
from mpical.solve.unknowns import Unknowns

ByAntenna = dict[Any, Array]
"""What a program of `solve.joint_equations` adds up: (n_ant, n_time, n_freq) for each name."""


class Column(NamedTuple):
    """One parameter of one term, in one of the term's directions."""

    term: int
    numbers: Array
    """(n_ant, n_time, n_freq): its unknown in each of the term's intervals."""
    slopes: dict[Any, Array]
    """∂J/∂θ, by direction, row and column, as (n_ant, n_time, n_freq) on the cells."""


class Jacobian:
    """For a few cells in time, known by their first integrations and channels."""

    def __init__(
        self, chain: list[Solution], unknowns: Unknowns, times: Array, chans: Array
    ) -> None:
        self.chain, self.unknowns, self.times, self.chans = chain, unknowns, times, chans
        self.gains = [
            {e: value[unknowns.antennas] for e, value in solution.gains_at(times, chans).items()}
            for solution in chain
        ]
        self.n_dir = max(solution.gain_shape[0] for solution in chain)
        grids = [solution.grid for solution in unknowns.solutions]
        self.intervals = [(grid.time.index[times], grid.freq.index[chans]) for grid in grids]
        self.shape = unknowns.numbers[0].shape[1], len(times), len(chans)

    @cached_property
    def columns(self) -> list[Column]:
        columns = []
        for term, solution in enumerate(self.unknowns.solutions):
            index, grid = self.chain.index(solution), solution.grid
            outer, inner = self.gains[:index], self.gains[index + 1 :]
            outer, inner = ([jones.product(*some)] if some else [] for some in (outer, inner))
            by_param = solution.slopes_at(self.times, self.chans, self.unknowns.antennas)
            for numbers, slope in zip(self.unknowns.numbers[term], by_param, strict=True):
                if not (net := jones.product(*outer, slope, *inner)):
                    continue
                for free in grid.free_directions:
                    directions = [free] if grid.n_dir > 1 else range(self.n_dir)
                    slopes = {
                        (d, *e): value[:, d % value.shape[1]]
                        for d, (e, value) in product(directions, net.items())
                    }
                    columns.append(Column(term, numbers[:, free], slopes))
        return columns

    def times_step(self, step: Array) -> dict[tuple[int, ...], Array]:
        """Return δJ, by direction, row and column."""
        change: dict[tuple[int, ...], Array] = {}
        for term, numbers, slopes in self.columns:
            time, freq = self.intervals[term]
            values = step[numbers[:, time]]
            values = values[..., freq] if 1 < values.shape[-1] < len(freq) else values
            for e, slope in slopes.items():
                jones.accumulate(change, e, slope * values)
        return change

    def add_transposed(self, by_gain: ByAntenna, vector: Array) -> None:
        """Add to a vector Re Σ conj(∂J/∂θ) × a value for each element of J."""
        conjugates = {e: value.conj() for e, value in by_gain.items() if len(e) == 3}
        for column in self.columns:
            if parts := [s * conjugates[e] for e, s in column.slopes.items() if e in conjugates]:
                numbers, _, values = self._summed(column, column, summed(parts).real)
                np.add.at(vector, numbers, values)

    def curvatures(self, jhj: ByAntenna) -> Iterator[tuple[Array, Array, Array]]:
        """From JᴴWJ between an antenna's elements, yield it between pairs of its unknowns."""
        pairs = {name: value for name, value in jhj.items() if len(name) == 2}
        pairs |= {(f, e): value.conj() for (e, f), value in pairs.items() if e != f}
        latest, weighted = None, {}
        for left, right in combinations_with_replacement(self.columns, 2):
            if left is not latest:
                latest, conjugates = left, {e: s.conj() for e, s in left.slopes.items()}
                parts = ({f: conjugates[e] * h} for (e, f), h in pairs.items() if e in conjugates)
                weighted = jones.add(parts)
            if products := [weighted[f] * s for f, s in right.slopes.items() if f in weighted]:
                rows, columns, values = self._summed(left, right, summed(products).real)
                yield rows, columns, values
                if left is not right:
                    yield columns, rows, values

    def _summed(self, left: Column, right: Column, values: Array) -> tuple[Array, Array, Array]:
        """Sum the cells in which two columns keep their unknowns. Return those, and the sums."""
        (time, freq), (other_time, other_freq) = (self.intervals[c.term] for c in (left, right))
        t, f = changes(time + other_time)[:-1], changes(freq + other_freq)[:-1]
        for axis, starts in ((2, f), (1, t)):
            if len(starts) < values.shape[axis]:
                values = np.add.reduceat(values, starts, axis)
        rows = left.numbers[:, time[t, None], freq[f]]
        columns = right.numbers[:, other_time[t, None], other_freq[f]]
        return rows.ravel(), columns.ravel(), values.ravel()
