"""Inverts JᴴWJ between all the unknowns of each antenna, with the other antennas fixed.

The term with the most unknowns has a small block A for each interval. With C for the other terms
and B between the two, those blocks are eliminated, which leaves the Schur complement

    S = C − Bᵀ A⁻¹ B.

S is singular where terms can stand in for each other exactly, and no step is made along that
freedom. A term whose unknowns are shared, or too many for this, has only its own small blocks.
"""

from copy import copy

import numpy as np

from mpical.arrays import Array, ratio
from mpical.plan.joint import coupled_terms
from mpical.solve.minimise import invert_blocks
from mpical.solve.unknowns import Unknowns

DEGENERATE = 1e-11
"""The least eigenvalue of S, with C scaled to a diagonal of 1, that is not rounding."""


class Places:
    """Deals some unknowns into groups. `members` is (n_group, n), padded with the number `size`."""

    def __init__(self, numbers: Array, keys: Array, size: int) -> None:
        order = np.argsort(keys, kind="stable")
        _, firsts, group = np.unique(keys[order], return_index=True, return_inverse=True)
        self.group, self.position = np.full((2, size), -1)
        self.group[numbers[order]] = group
        self.position[numbers[order]] = position = np.arange(len(order)) - firsts[group]
        self.members = np.full((len(firsts), position.max() + 1), size)
        self.members[group, position] = numbers[order]


class Blocks:
    """The items of a matrix whose row and column are in the same group."""

    def __init__(self, rows: Places, columns: Places) -> None:
        self.rows, self.columns = rows, columns
        self.values = np.zeros((*rows.members.shape, columns.members.shape[1]))

    def add(self, rows: Array, columns: Array, values: Array) -> None:
        """All the rows are of one parameter and direction, and so are all the columns."""
        if 0 <= self.rows.group[rows[0]] == self.columns.group[columns[0]]:
            places = self.rows.group[rows], self.rows.position[rows], self.columns.position[columns]
            flat = np.ravel_multi_index(places, self.values.shape)
            np.add.at(self.values.reshape(-1), flat, values)


class AntennaCurvature:
    """Add the items of JᴴWJ to each of `blocks`: every gain's own, and then A, B and C."""

    def __init__(self, unknowns: Unknowns, couples_directions: bool) -> None:
        self.size, self.is_free, numbers = unknowns.size, unknowns.is_free, unknowns.numbers
        grids = [solution.grid for solution in unknowns.solutions]
        own = [Places(*_own_groups(some), self.size) for some in numbers]
        self.own = [Blocks(places, places) for places in own]
        self.coupled: list[Blocks] = []
        n_params = list(map(len, numbers))
        if order := coupled_terms(grids, n_params, couples_directions)[0]:
            free = [numbers[term][:, :, grids[term].free_directions] for term in order]
            antennas = np.arange(numbers[0].shape[1])[:, None, None, None] * unknowns.n_regions
            # With the intervals outermost, the members of each lie side by side.
            flat = [some.transpose(3, 4, 0, 1, 2).ravel() for some in free]
            keys = [(antennas + unknowns.region[f]).transpose(3, 4, 0, 1, 2).ravel() for f in free]
            lead = Places(flat[0], keys[0], self.size)
            intervals = np.broadcast_to(free[0][:1, :, :1], free[0].shape)
            by_interval = Places(flat[0], intervals.transpose(3, 4, 0, 1, 2).ravel(), self.size)
            self.coupled = [Blocks(by_interval, by_interval)]
            if order[1:]:
                rest = Places(np.concatenate(flat[1:]), np.concatenate(keys[1:]), self.size)
                self.coupled += [Blocks(lead, rest), Blocks(rest, rest)]
        self.blocks = self.own + self.coupled

    def diagonal(self) -> Array:
        diagonal = np.zeros(self.size + 1)
        for blocks in self.own:
            diagonal[blocks.rows.members] = np.einsum("gaa->ga", blocks.values)
        return diagonal[:-1] * self.is_free


class AntennaInverse:
    """Call it on vectors. It holds the inverses of the small blocks, A⁻¹ B and S⁻¹."""

    def __init__(self, curvature: AntennaCurvature, damping: Array) -> None:
        """`damping` is added to the diagonal."""
        self.size = curvature.size
        is_free, damping = np.append(curvature.is_free, False), np.append(damping, 0)
        self.own, self.coupled = list(map(copy, curvature.own)), list(map(copy, curvature.coupled))
        for blocks in self.own + self.coupled:
            rows, columns = blocks.rows.members, blocks.columns.members
            blocks.values = blocks.values * (is_free[rows][:, :, None] & is_free[columns][:, None])
            if rows is columns:
                np.einsum("gaa->ga", blocks.values)[:] += damping[rows]
        for blocks in self.own + self.coupled[:1]:
            inverse = invert_blocks(np.ascontiguousarray(blocks.values.transpose(1, 2, 0)))[0]
            blocks.values = np.ascontiguousarray(inverse.transpose(2, 0, 1))
        if len(self.coupled) == 3:
            _eliminate(*self.coupled)

    def each_alone(self, vector: Array) -> Array:
        """As calling it, without the coupling between terms or between directions."""
        vector, result = np.append(vector, 0), np.zeros(self.size + 1)
        for blocks in self.own:
            result[blocks.rows.members] = _times(blocks.values, vector[blocks.rows.members])
        return result[:-1]

    def __call__(self, vector: Array) -> Array:
        vector, result = np.append(vector, 0), np.append(self.each_alone(vector), 0)
        for a in self.coupled[:1]:
            result[a.rows.members] = _times(a.values, vector[a.rows.members])
        if len(self.coupled) == 3:
            _, b, c = self.coupled
            lead, rest = b.rows.members, c.rows.members
            reduced = vector[rest] - _times(b.values.swapaxes(1, 2), vector[lead])
            result[rest] = steps = _times(c.values, reduced)
            result[lead] -= _times(b.values, steps)
        return result[:-1]

    def variance_ratios(self) -> Array:
        """Return each unknown's variance, over that with the other terms and directions fixed."""
        alone = np.zeros(self.size + 1)
        for blocks in self.own:
            alone[blocks.rows.members] = np.einsum("gaa->ga", blocks.values)
        joint = alone.copy()
        for blocks in self.coupled[0::2]:
            joint[blocks.rows.members] = np.einsum("gaa->ga", blocks.values)
        if len(self.coupled) == 3:
            _, b, c = self.coupled
            joint[b.rows.members] += np.einsum("gab,gab->ga", b.values @ c.values, b.values)
        return ratio(joint, alone)[:-1].clip(1)


def _eliminate(a: Blocks, b: Blocks, c: Blocks) -> None:
    """Given A⁻¹, overwrite B with A⁻¹ B, and C with the pseudo-inverse of S."""
    n_group, n = len(b.values), a.values.shape[-1]
    interval = np.append(a.rows.group, 0)[b.rows.members[:, ::n]]
    solved = a.values[interval] @ b.values.reshape(n_group, interval.shape[1], n, -1)
    solved = solved.reshape(b.values.shape)
    scale = ratio(np.ones(1), np.sqrt(np.einsum("gaa->ga", c.values).clip(0)))[:, :, None]
    schur = (c.values - b.values.swapaxes(1, 2) @ solved) * scale * scale.swapaxes(1, 2)
    eigenvalues, vectors = np.linalg.eigh(schur)
    vectors *= scale
    reciprocal = ratio(1.0 * (eigenvalues > DEGENERATE), eigenvalues)[:, None]
    b.values, c.values = solved, (vectors * reciprocal) @ vectors.swapaxes(1, 2)


def _own_groups(numbers: Array) -> tuple[Array, Array]:
    """Return a term's unknowns, and keys that join the parameters of each gain."""
    distinct = np.unique(numbers).reshape(len(numbers), -1)
    return distinct.ravel(), np.tile(distinct[0], len(numbers))


def _times(matrices: Array, vectors: Array) -> Array:
    return np.einsum("gab,gb->ga", matrices, vectors)
