"""Multiplies fixed terms into *factors*, on arrays of antennas, and packs those for a kernel."""

from collections.abc import Mapping, Sequence
from functools import reduce

import numpy as np

from mpical import jones
from mpical.arrays import Array, aligned, any_along
from mpical.grid import Axis, finest
from mpical.solve.equations import FactorShapes
from mpical.solve.solution import Factor, Solution

FactorTerms = Mapping[str, Sequence[Factor]]
"""The terms whose product each factor is, by its name."""


class FactorPacker:
    def __init__(self, factors: FactorTerms, flagging: list[Solution], n_ant: int) -> None:
        """Flagged gains of the terms in `flagging` make the factor called `usable` 0."""
        self.factors = {name: terms for name, terms in factors.items() if terms}
        self.flagging, self.n_ant = [term for term in flagging if term.flags_data], n_ant
        self.shapes: FactorShapes = ()
        axes = [Axis.singles(0), *(term.time_cells for term in self.flagging)]
        for name, terms in self.factors.items():
            n_dirs, elements = zip(*(term.gain_shape for term in terms), strict=True)
            pattern = jones.product(*(dict.fromkeys(some, 1) for some in elements))
            self.shapes += ((name, max(n_dirs), tuple(pattern)),)
            axes += [term.time_cells for term in terms]
        # A flag on one hand spoils every correlation, if any term mixes them.
        by_hand = any(
            len(t.flag_reasons) > 1 and not t.partition.mixes_correlations for t in self.flagging
        )
        self.hands = jones.DIAGONAL if by_hand else jones.DIAGONAL[:1]
        if self.flagging:
            self.shapes += (("usable", 1, self.hands),)
        self.time_cells = finest(axes)
        self._latest: tuple[bytes, Array] = b"", np.empty(0)

    def pack(self, times: Array, chans: Array) -> tuple[Array, Array]:
        """Evaluate the factors at some integrations, which may repeat, and channels.

        Return (n_factor_time, n_ant, n_plane, n_chan) planes, and the factor time of each time.
        """
        cell = self.time_cells.n_before(times + 1) - 1
        is_used = np.bincount(cell, minlength=1) > 0
        is_used[0] |= len(times) == 0
        starts = self.time_cells.edges[: len(is_used)][is_used]
        if (key := starts.tobytes() + b"," + chans.tobytes()) != self._latest[0]:
            self._latest = key, self._planes(starts, chans)
        return self._latest[1], is_used.cumsum()[cell] - 1

    def matrices(self, times: Array, chans: Array) -> dict[str, jones.Matrix]:
        """Return each factor, as arrays that broadcast to (n_ant, n_dir, n_time, n_chan)."""
        matrices = {
            name: jones.product(*(term.gains_at(times, chans) for term in terms))
            for name, terms in self.factors.items()
        }
        if self.flagging:
            lost = (t.costs_data(t.grid.pick(t.flag_reasons, times, chans)) for t in self.flagging)
            flags = reduce(np.logical_or, lost)[:, :, None]
            flags = flags if len(self.hands) > 1 else any_along(flags, 0, keepdims=True)
            matrices["usable"] = dict(zip(self.hands, ~flags, strict=True))
        return matrices

    def _planes(self, times: Array, chans: Array) -> Array:
        matrices = self.matrices(times, chans)
        values = [
            matrices[name][element][:, direction].swapaxes(0, 1)
            for name, n_dir, elements in self.shapes
            for direction in range(n_dir)
            for element in elements
        ]
        planes = aligned(np.empty, (len(times), self.n_ant, 2 * len(values), len(chans)))
        for index, value in enumerate(values):
            planes[:, :, 2 * index], planes[:, :, 2 * index + 1] = value.real, value.imag
        return planes
