"""The coefficients of χ², summed for each baseline and cell."""

from collections.abc import Callable, Iterable
from copy import copy
from dataclasses import dataclass
from functools import partial

import numpy as np

from mpical.arrays import Array, aligned, run_index
from mpical.data.block import Rows
from mpical.kernels.expression import Program
from mpical.parallel import Team
from mpical.plan.strategy import SLAB_CELLS
from mpical.solve.equations import EquationSpec, Key, from_sums, is_real
from mpical.solve.fixed import FactorPacker


@dataclass(frozen=True)
class SumInput:
    """What a term's sums are made from: samples, or the sums for the whole chain.

    The edges are the task's integrations and channels that each time and channel here stands for.
    """

    rows: Rows
    planes: Array
    time_edges: Array
    freq_edges: Array
    program: Callable[[EquationSpec], Program]


class NormalSums:
    """Planes (n_plane, n_baseline, n_time, n_freq), between edges in integrations and channels.

    An iteration streams through one plane at a time: twice as fast as with baselines outermost.
    """

    def __init__(self, antennas: Array, time_edges: Array, freq_edges: Array) -> None:
        self.antennas, self.time_edges, self.freq_edges = antennas, time_edges, freq_edges
        self.first_plane: dict[Key, int] = {}
        is_long = np.diff(time_edges).max() > 1
        shape = (0, len(antennas), len(time_edges) - 1, len(freq_edges) - 1)
        self.planes: Array = np.zeros(shape, np.float64 if is_long else np.float32)

    def add(self, source: SumInput, form: EquationSpec, packer: FactorPacker) -> None:
        """Add the source's rows that lie in these cells, a few integrations at a time."""
        program = source.program(form)
        if any(key not in self.first_plane for key, _ in program.outputs):
            self._arrange([*self.first_plane, *(key for key, _ in program.outputs)])
        _, n_baseline, n_time, n_freq = self.planes.shape
        planes = np.array([self.first_plane[key] + part for key, part in program.outputs], int)
        out, lines = self.planes.reshape(-1, n_freq), planes * n_baseline * n_time
        first, last = np.searchsorted(source.time_edges, self.time_edges[[0, -1]])
        edges = np.searchsorted(source.freq_edges, self.freq_edges)
        chans, times = source.freq_edges[edges[0] : edges[-1]], source.rows.time
        first, last = max(first, times.min(initial=last)), min(last, times.max(initial=-1) + 1)
        step = max(1, SLAB_CELLS // (packer.n_ant * len(chans))) if packer.shapes else last
        for start in range(first, last, step or 1):
            which = np.flatnonzero((times >= start) & (times < min(start + step, last)))
            ant1, ant2, time, baseline = source.rows.take(which)
            integration = source.time_edges[time]
            factors, factor_time = packer.pack(integration, chans)
            line = baseline * n_time + run_index(self.time_edges)[integration - self.time_edges[0]]
            index = np.stack([which, ant1, ant2, factor_time, baseline, line], axis=1)
            program.run(source.planes, factors, index, edges, out, lines)

    def add_team(self, team: Team) -> None:
        """Add the sums of the other members, who may have met a polarised model sooner or never."""
        if team.size > 1:
            self._arrange(key for keys in team.gather(list(self.first_plane)) for key in keys)
            team.sum(self.planes)

    def _arrange(self, keys: Iterable[Key]) -> None:
        """Lay the planes out for these keys, in their order."""
        first_plane, n_planes = {}, 0
        for key in dict.fromkeys(keys):
            first_plane[key], n_planes = n_planes, n_planes + _width(key)
        if first_plane != self.first_plane:
            before = self.planes
            self.planes = aligned(np.zeros, (n_planes, *before.shape[1:]), before.dtype)
            for key, old in self.first_plane.items():
                new = first_plane[key]
                self.planes[new : new + _width(key)] = before[old : old + _width(key)]
            self.first_plane = first_plane

    def rounded(self, times: slice = slice(None), freqs: slice = slice(None)) -> "NormalSums":
        """Return some of the cells, rounded once to float32. Only their planes are of use."""
        part = copy(self)
        part.planes = np.ascontiguousarray(self.planes[..., times, freqs], np.float32)
        return part

    def as_source(self) -> SumInput:
        n_planes, n_baseline, n_time, n_freq = self.planes.shape
        baseline, time = np.divmod(np.arange(n_baseline * n_time), n_time)
        rows = Rows(self.antennas[baseline, 0], self.antennas[baseline, 1], time, baseline)
        planes = np.ascontiguousarray(np.moveaxis(self.planes, 0, 2), np.float32)
        planes = planes.reshape(len(time), n_planes, n_freq)
        program = partial(from_sums, tuple(self.first_plane.items()))
        return SumInput(rows, planes, self.time_edges, self.freq_edges, program)


def _width(key: Key) -> int:
    return 1 if is_real(key) else 2
