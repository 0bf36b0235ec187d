"""The normal sums: the coefficients of χ², added up for each baseline and cell."""

from collections.abc import Callable, Iterable
from copy import copy
from dataclasses import dataclass
from functools import partial

import numpy as np

from mpical.arrays import Array, aligned
from mpical.grid import Axis
from mpical.jones import Matrix
from mpical.kernels.expression import Program
from mpical.parallel import Team
from mpical.plan.strategy import GAIN_SLAB_CELLS, sum_itemsize
from mpical.solve.equations import EquationSpec, Key, from_sums, n_planes
from mpical.solve.fixed import FactorPacker


@dataclass(frozen=True)
class SumInput:
    """What a term's sums are made from: visibilities, or the sums for the whole chain."""

    rows: tuple[Array, ...]
    """Each (n_row,): the two antennas, the run of `time`, and the baseline."""
    planes: Array
    """(n_row, n_plane, n_freq)"""
    time: Axis
    freq: Axis
    program: Callable[[EquationSpec], Program]
    keys: tuple[tuple[Key, int], ...] = ()
    """Of sums: each key, with its first plane."""


class NormalSums:
    """Planes (n_plane, n_baseline, n_time, n_freq) of b and H, for (n_baseline, 2) antennas."""

    def __init__(
        self,
        antennas: Array,
        time: Axis,
        freq: Axis,
        source: Axis | None = None,
        by_row: bool = False,
    ) -> None:
        """source : the runs of integrations that will be added, if those are not single ones
        by_row : whether to keep the planes of each baseline and time together, for `as_input`
        """
        self.by_row = by_row
        self.antennas, self.time, self.freq = antennas, time, freq
        self.first_plane: dict[Key, int] = {}
        self.fixed: Matrix = {}
        """(n_ant, 1, n_cell): the diagonal gains of the other terms, if those are not absorbed."""
        self.polarised = False
        """Whether any model that this rank has added has cross-hands."""
        n_added = np.diff(source.n_before(time.edges)) if source else time.lengths
        shape = 0, len(antennas), len(time), len(freq)
        self.planes: Array = np.zeros(shape, f"f{sum_itemsize(n_added.max())}")

    @property
    def _stored(self) -> Array:
        """The planes, in the order in which they lie in memory."""
        return np.moveaxis(self.planes, 0, 2) if self.by_row else self.planes

    def add(self, new: SumInput, spec: EquationSpec, packer: FactorPacker) -> None:
        """Add the rows that lie in these cells, a few integrations at a time."""
        program = new.program(spec)
        if any(key not in self.first_plane for key, _ in program.outputs):
            self._arrange([*self.first_plane, *(key for key, _ in program.outputs)])
        depth, n_baseline, n_time, n_freq = self.planes.shape
        planes = np.array([self.first_plane[key] + part for key, part in program.outputs], int)
        plane_step, row_step = (1, depth) if self.by_row else (n_baseline * n_time, 1)
        out, first_lines = self._stored.reshape(-1, n_freq), planes * plane_step
        edges, times, items = new.freq.n_before(self.freq.edges), new.rows[2], self.time.items
        chans = new.freq.starts[edges[0] : edges[-1]]
        first, stop = new.time.n_before([items.start, items.stop])
        first, stop = max(first, times.min(initial=stop)), min(stop, times.max(initial=-1) + 1)
        step = max(1, GAIN_SLAB_CELLS // (packer.n_ant * len(chans)) if packer.shapes else stop)
        for start in range(first, stop, step):
            which = np.flatnonzero((times >= start) & (times < min(start + step, stop)))
            ant1, ant2, time, baseline = (column[which] for column in new.rows)
            integration = new.time.starts[time]
            factors, factor_time = packer.pack(integration, chans)
            line = (baseline * n_time + self.time.index[integration - items.start]) * row_step
            index = np.stack([which, ant1, ant2, factor_time, baseline, line], axis=1)
            program.run(new.planes, factors, index, edges, out, first_lines)

    def add_team(self, team: Team) -> None:
        """Add the sums of the other members, who may have met a polarised model sooner or never."""
        if team.size > 1:
            self._arrange(key for keys in team.gather(list(self.first_plane)) for key in keys)
            team.sum(self._stored)

    def _arrange(self, keys: Iterable[Key]) -> None:
        """Lay the planes out for these keys, in their order."""
        first_plane, total = {}, 0
        for key in dict.fromkeys(keys):
            first_plane[key], total = total, total + n_planes(key)
        if first_plane != self.first_plane:
            before = self.planes
            shape = np.insert(before.shape[1:], axis := 2 * self.by_row, total)
            self.planes = np.moveaxis(aligned(np.zeros, tuple(shape), before.dtype), axis, 0)
            for key, old in self.first_plane.items():
                self.planes[first_plane[key] :][: n_planes(key)] = before[old:][: n_planes(key)]
            self.first_plane = first_plane

    def round(self) -> None:
        """To float32, once every row has been added."""
        self.planes = self.planes.astype(np.float32, copy=False)

    def part(self, times: slice, freqs: slice, to_change: bool) -> "NormalSums":
        """Return some of the cells, in float32. Only their planes are of use."""
        part = copy(self)
        part.planes = self.planes[..., times, freqs].astype(np.float32, copy=to_change)
        return part

    def drop(self, flagged: Array) -> None:
        """Zero the sums under (n_hand, n_ant, n_time, n_freq) flags on one direction's gains."""
        p, q = flagged[:, self.antennas[:, 0]], flagged[:, self.antennas[:, 1]]
        for key, plane in self.first_plane.items():
            if isinstance(key, str):
                is_spoilt = (p | q).all(axis=0)
            else:
                is_spoilt = p[key[0][0][1] % len(p)] | q[key[1][0][1] % len(q)]
            self.planes[plane : plane + n_planes(key), is_spoilt] = 0

    def as_input(self) -> SumInput:
        depth, n_baseline, n_time, n_freq = self.planes.shape
        baseline, time = np.divmod(np.arange(n_baseline * n_time), n_time)
        rows = self.antennas[baseline, 0], self.antennas[baseline, 1], time, baseline
        planes = np.ascontiguousarray(np.moveaxis(self.planes, 0, 2), np.float32)
        keys = tuple(self.first_plane.items())
        planes = planes.reshape(len(time), depth, n_freq)
        return SumInput(rows, planes, self.time, self.freq, partial(from_sums, keys), keys)
