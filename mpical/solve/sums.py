"""The coefficients of χ², summed for each baseline and cell."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from mpical.arrays import Array, owners
from mpical.kernels.program import Program
from mpical.solve.factors import FactorPacker
from mpical.solve.formulas import Form, Key, from_sums, is_real
from mpical.solve.samples import Rows


@dataclass(frozen=True)
class Source:
    """What a term's sums are made from: samples, or the sums for the whole chain.

    The edges are the task's integrations and channels that each time and channel here stands for.
    """

    rows: Rows
    planes: Array
    time_edges: Array
    freq_edges: Array
    program: Callable[[Form], Program]


class Sums:
    """Planes (n_baseline, n_plane, n_time, n_freq), between edges in integrations and channels."""

    def __init__(self, antennas: Array, time_edges: Array, freq_edges: Array) -> None:
        self.antennas, self.time_edges, self.freq_edges = antennas, time_edges, freq_edges
        self.first_plane: dict[Key, int] = {}
        is_long = np.diff(time_edges).max() > 1
        shape = (len(antennas), 0, len(time_edges) - 1, len(freq_edges) - 1)
        self.planes: Array = np.zeros(shape, np.float64 if is_long else np.float32)

    def add(self, source: Source, form: Form, packer: FactorPacker) -> None:
        """Add the source's rows that lie in these cells."""
        program = source.program(form)
        out_planes = self._make_room(program)
        first, last = np.searchsorted(source.time_edges, self.time_edges[[0, -1]])
        which = np.flatnonzero((source.rows.time >= first) & (source.rows.time < last))
        ant1, ant2, time, baseline = source.rows.take(which)
        integration = source.time_edges[time]
        edges = np.searchsorted(source.freq_edges, self.freq_edges)
        factors, factor_time = packer.pack(integration, source.freq_edges[edges[0] : edges[-1]])
        cell = owners(self.time_edges)[integration - self.time_edges[0]]
        index = np.stack([which, ant1, ant2, factor_time, baseline, cell], axis=1)
        program.run(source.planes, factors, index, edges, self.planes, out_planes)

    def _make_room(self, program: Program) -> list[int]:
        """Return the plane of each output. More are needed once a model turns out polarised."""
        n_before = n_planes = self.planes.shape[1]
        for key, _ in program.outputs:
            if key not in self.first_plane:
                self.first_plane[key] = n_planes
                n_planes += 1 if is_real(key) else 2
        if n_planes > n_before:
            before = self.planes
            self.planes = np.zeros((len(before), n_planes, *before.shape[2:]), before.dtype)
            self.planes[:, :n_before] = before
        return [self.first_plane[key] + part for key, part in program.outputs]

    def finish(self) -> "Sums":
        """Round the sums, once, to float32."""
        self.planes = self.planes.astype(np.float32, copy=False)
        return self

    def as_source(self) -> Source:
        n_baseline, n_planes, n_time, n_freq = self.planes.shape
        baseline, time = np.divmod(np.arange(n_baseline * n_time), n_time)
        rows = Rows(self.antennas[baseline, 0], self.antennas[baseline, 1], time, baseline)
        planes = np.ascontiguousarray(self.planes.swapaxes(1, 2)).reshape(
            len(time), n_planes, n_freq
        )
        program = partial(from_sums, tuple(self.first_plane.items()))
        return Source(rows, planes, self.time_edges, self.freq_edges, program)
