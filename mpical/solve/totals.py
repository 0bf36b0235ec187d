"""The *totals* t_p[u] = Σ_q Σ_v c[u, v] v_q, of a batch's normal sums and some gains.

`solve.equations` defines the coefficients c, and the monomials u and v of antennas p and q.
"""

from collections.abc import Iterator
from copy import copy
from functools import cached_property
from typing import Any

import numpy as np

from mpical.arrays import N_LANES, Array, aligned, changes, flat_view, slices
from mpical.jones import Matrix
from mpical.kernels.baselines import cut_into_tiles, sum_baselines, sum_real_planes
from mpical.plan.strategy import CACHE_BYTES, TILED_BYTES
from mpical.solve.accumulate import NormalSums
from mpical.solve.equations import COUNT, CROSS_COUNT, UNIT, Key, Monomial, is_real, n_planes

CELLS_AT_ONCE = 128
Totals = dict[Any, Array]
"""The (n_ant, n_cell) total of each monomial u."""


def monomial_value(gain: Matrix, monomial: Monomial) -> Array:
    """Return the (n_ant, n_cell) value of a monomial."""
    e, f = monomial
    value = gain[e[1], e[2]][:, e[0]]
    return value * gain[f[1], f[2]][:, f[0]].conj() if f else value


class Coefficients:
    """Some of the c[u, v]. If the sums are those of g F, with F fixed, u(g F) is u(g) u(F).

    The kernels read them in place, by the offsets of their `planes` and `cells` in the flat `sums`.
    """

    def __init__(self, sums: NormalSums, keys: list[Key], n_ant: int) -> None:
        self.monomials: dict[Any, int] = {}
        lines, planes = [], list[int]()
        for key in keys:
            is_count = key in (COUNT, CROSS_COUNT)
            pair = [COUNT if is_count else UNIT] * 2 if isinstance(key, str) else key
            u, v = (self.monomials.setdefault(item, len(self.monomials)) for item in pair)
            lines.append((u, v, len(planes), -1 if is_real(key) else len(planes) + 1))
            planes += [sums.first_plane[key] + part for part in range(n_planes(key))]
        self.table = np.array(lines, np.int64).reshape(-1, 4)
        self.antennas, self.n_ant = sums.antennas.astype(np.uint32), n_ant
        self.edges = changes(sums.antennas[:, 0])[: len(sums.antennas) + 1].astype(np.uint32)

        self.sums, (plane_step, self.baseline_step, time_step) = flat_view(sums.planes)
        n_time, n_freq = sums.planes.shape[2:]
        self.planes = np.array(planes, int) * plane_step
        self.cells = np.add.outer(np.arange(n_time) * time_step, np.arange(n_freq)).ravel()
        self.fixed, self._tiles = sums.fixed, np.empty(0)

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.monomials), self.n_ant, len(self.cells)

    @cached_property
    def factors(self) -> Array:
        """u(F), in the shape of the totals; or empty if there is no F."""
        values = [monomial_value(self.fixed, u) for u in self.monomials if self.fixed]
        return np.array(values, complex).reshape(len(values), *self.shape[1:])

    def subset(self, kept: Array) -> "Coefficients":
        """Return those of the cells that an (n_cell,) mask picks."""
        part = copy(self)
        part.cells, part.factors = self.cells[kept], self.factors.compress(kept, axis=-1)
        part._tiles = np.empty(0)
        return part

    def totals(self, gain: Matrix) -> tuple[Totals, Array]:
        """Return the totals, and the (n_cell,) part of χ² that these coefficients give."""
        values, totals = np.empty(self.shape, complex), np.empty(self.shape, complex)
        for monomial, value in zip(self.monomials, values, strict=True):
            value[:] = monomial_value(gain, monomial)
        twice_chi2 = np.empty(len(self.cells) + N_LANES)
        tables = self.table, self.antennas, self.edges
        for first, tiles in self._slabs():
            sum_baselines(tiles, *tables, values, self.factors, first, totals, twice_chi2)
        # Each baseline is counted by both of its antennas.
        return dict(zip(self.monomials, totals, strict=True)), twice_chi2[: len(self.cells)] / 2

    def unit_totals(self) -> Totals:
        """Return the totals of real coefficients, for gains whose modulus is 1."""
        values, totals = np.ones(self.shape), np.zeros(self.shape)
        for monomial, value in zip(self.monomials, values, strict=True):
            if self.fixed and monomial not in (COUNT, UNIT):
                value[:] = monomial_value(self.fixed, monomial).real
        number = np.arange(len(self.cells))
        edges = np.union1d(changes(self.cells - number), number[::CELLS_AT_ONCE])
        where = self.planes, self.baseline_step, self.cells, edges
        sum_real_planes(self.sums, *where, self.table, self.antennas, values, totals)
        return dict(zip(self.monomials, totals * values, strict=True))

    def _slabs(self) -> Iterator[tuple[int, Array]]:
        """Yield tiles, with their first cell. Unless they are too large, they are cut only once."""
        cell_bytes = 4 * len(self.planes) * len(self.antennas)
        if len(self.cells) * cell_bytes <= TILED_BYTES:
            self._tiles = self._tiles if self._tiles.size else self._cut(self.cells)
            yield 0, self._tiles
            return
        step = N_LANES * max(2, CACHE_BYTES // (3 * N_LANES * cell_bytes))
        for slab in slices(len(self.cells), step):
            yield slab.start, self._cut(self.cells[slab])

    def _cut(self, cells: Array) -> Array:
        shape = -(-len(cells) // N_LANES), len(self.planes), len(self.antennas), N_LANES
        tiles = aligned(np.empty, shape)
        cut_into_tiles(self.sums, self.planes, self.baseline_step, cells, tiles)
        return tiles
