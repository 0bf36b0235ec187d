"""Inverts JᴴWJ between all the unknowns of each antenna, with the other antennas fixed.

The term with the most unknowns has a small block A for each interval. With C for the other terms
and B between the two, those blocks are eliminated, which leaves the Schur complement

    S = C − Bᵀ A⁻¹ B.

S is singular where terms can stand in for each other exactly, and no step is made along that
freedom. Antennas that a term ties together count as one. A term with too many unknowns for this has
only its own small blocks.
"""

from copy import copy

import numpy as np

from mpical.arrays import Array, ratio
from mpical.plan.joint import Coupling, choose_coupling
from mpical.solve.minimise import invert_blocks
from mpical.solve.unknowns import Unknowns

DEGENERATE = 1e-11
"""The least eigenvalue of S, with C scaled to a diagonal of 1, that is not rounding."""


class Places:
    """Where some unknowns stand. `members` is (n_group, n), padded with the number `size`."""

    def __init__(self, members: Array, size: int) -> None:
        self.members = members
        self.group, self.position = np.full((2, size + 1), -1)
        self.group[members], self.position[members] = np.indices(members.shape)


def _grouped(numbers: Array, keys: Array, size: int) -> Array:
    """Deal numbers, which may repeat, into rows of equal keys. Pad the rows with `size`."""
    key_of = np.full(size, -1)
    key_of[numbers] = keys
    numbers = np.flatnonzero(key_of >= 0)
    numbers = numbers[np.argsort(key_of[numbers], kind="stable")]
    _, firsts, group = np.unique(key_of[numbers], return_index=True, return_inverse=True)
    position = np.arange(len(numbers)) - firsts[group]
    members = np.full((len(firsts), position.max() + 1), size)
    members[group, position] = numbers
    return members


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
        by_gain = [Places(_grouped(some, some[0], self.size), self.size) for some in numbers]
        self.own = [Blocks(places, places) for places in by_gain]
        coupling = choose_coupling(grids, list(map(len, numbers)), couples_directions)
        self.coupled = _coupled_blocks(unknowns, coupling, couples_directions)
        self.blocks = self.own + self.coupled

    def diagonal(self) -> Array:
        diagonal = np.zeros(self.size + 1)
        for blocks in self.own:
            diagonal[blocks.rows.members] = np.einsum("gaa->ga", blocks.values)
        return diagonal[:-1] * self.is_free


def _coupled_blocks(unknowns: Unknowns, coupling: Coupling, joins_directions: bool) -> list[Blocks]:
    """Return empty A, B and C; only A for one term, and nothing for none."""
    if not coupling.terms:
        return []
    size, grids = unknowns.size, [unknowns.solutions[term].grid for term in coupling.terms]
    lead, *rest = free = [
        unknowns.numbers[term][:, :, grid.free_directions]
        for term, grid in zip(coupling.terms, grids, strict=True)
    ]
    periods = grids[0].periods
    block_keys = lead[0][:, :1, periods.starts[periods.index]] if joins_directions else lead[0]
    small = Places(_grouped(lead, block_keys, size), size)
    if not rest:
        return [Blocks(small, small)]

    # A group has the unknowns of one cluster of antennas in one region, and perhaps one direction.
    keys = unknowns.region.copy()
    for numbers in free:
        n_dir, clusters = numbers.shape[2], coupling.clusters[unknowns.antennas, None]
        places = clusters * n_dir + np.arange(n_dir) if coupling.by_direction else clusters
        keys[numbers] += places[:, :, None, None] * unknowns.n_regions
    blocks = _grouped(np.arange(n := len(small.members)), keys[small.members[:, 0]], n)
    padded = np.pad(small.members, ((0, 1), (0, 0)), constant_values=size)
    first = Places(padded[blocks].reshape(len(blocks), -1), size)
    numbers = np.concatenate([some.ravel() for some in rest])
    others = Places(_grouped(numbers, keys[numbers], size), size)
    return [Blocks(small, small), Blocks(first, others), Blocks(others, others)]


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
    interval = a.rows.group[b.rows.members[:, ::n]]
    solved = a.values[interval] @ b.values.reshape(n_group, interval.shape[1], n, -1)
    solved = solved.reshape(b.values.shape)
    scale = ratio(np.ones(1), np.sqrt(np.einsum("gaa->ga", c.values).clip(0)))[:, :, None]
    schur = (c.values - b.values.swapaxes(1, 2) @ solved) * scale * scale.swapaxes(1, 2)
    eigenvalues, vectors = np.linalg.eigh(schur)
    vectors *= scale
    reciprocal = ratio(1.0 * (eigenvalues > DEGENERATE), eigenvalues)[:, None]
    b.values, c.values = solved, (vectors * reciprocal) @ vectors.swapaxes(1, 2)


def _times(matrices: Array, vectors: Array) -> Array:
    return np.einsum("gab,gb->ga", matrices, vectors)
