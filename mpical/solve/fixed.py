"""Multiplies the terms that are held, on antenna-sized arrays, and packs them for a kernel."""

from collections.abc import Mapping, Sequence
from functools import reduce

import numpy as np

from mpical import jones
from mpical.arrays import Array, aligned
from mpical.solve.equations import FactorShapes
from mpical.solve.solution import Factor, Solution

Products = Mapping[str, Sequence[Factor]]


class FactorPacker:
    def __init__(self, products: Products, flagging: list[Solution], n_ant: int) -> None:
        """Flagged gains of the terms in `flagging` make the factor called `usable` 0."""
        self.products = {name: terms for name, terms in products.items() if terms}
        self.flagging, self.n_ant = [own for own in flagging if own.flags_data], n_ant
        involved: list[Factor] = [
            *self.flagging,
            *(own for terms in self.products.values() for own in terms),
        ]
        edges = [own.gain_time_edges for own in involved]
        self.changes = reduce(np.union1d, edges, np.zeros(1, int))
        self.shapes: FactorShapes = tuple(
            (
                name,
                max(own.gain_shape[0] for own in terms),
                tuple(jones.product(*(dict.fromkeys(own.gain_shape[1], 1) for own in terms))),
            )
            for name, terms in self.products.items()
        ) + (("usable", 1, ((0, 0),)),) * bool(self.flagging)
        self._latest: tuple[bytes, Array] = b"", np.empty(0)

    def pack(self, times: Array, chans: Array) -> tuple[Array, Array]:
        """Evaluate the factors at some of a task's integrations, which may repeat, and channels.

        Return (n_factor_time, n_ant, n_plane, n_chan) planes, and the factor time of each time.
        """
        stretch = np.searchsorted(self.changes, times, "right") - 1
        present = np.bincount(stretch, minlength=1) > 0
        present[0] |= len(times) == 0
        starts = self.changes[: len(present)][present]
        if (key := starts.tobytes() + b"," + chans.tobytes()) != self._latest[0]:
            self._latest = key, self._planes(starts, chans)
        return self._latest[1], present.cumsum()[stretch] - 1

    def matrices(self, times: Array, chans: Array) -> dict[str, jones.Matrix]:
        """Return each factor, as arrays that broadcast to (n_ant, n_dir, n_time, n_chan)."""
        matrices = {
            name: jones.product(*(solution.gains_at(times, chans) for solution in terms))
            for name, terms in self.products.items()
        }
        if self.flagging:
            flags = [own.at(own.reasons, times, chans) > 0 for own in self.flagging]
            matrices["usable"] = {(0, 0): ~reduce(np.logical_or, flags)}
        return matrices

    def _planes(self, times: Array, chans: Array) -> Array:
        matrices = self.matrices(times, chans)
        values = [
            matrices[name][entry][:, direction].swapaxes(0, 1)
            for name, n_dir, entries in self.shapes
            for direction in range(n_dir)
            for entry in entries
        ]
        planes = aligned(np.empty, (len(times), self.n_ant, 2 * len(values), len(chans)))
        for index, value in enumerate(values):
            planes[:, :, 2 * index], planes[:, :, 2 * index + 1] = value.real, value.imag
        return planes
