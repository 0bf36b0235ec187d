"""Corrections for each baseline, which take up what antenna gains cannot."""

from collections.abc import Iterable

import numpy as np

from mpical.apply.products import Evaluator
from mpical.arrays import Array
from mpical.data.block import Block, Rows
from mpical.parallel import Team


def swap_antennas(values: Array, axis: int) -> Array:
    """Return baseline qp's complex correlations, given pq's."""
    return (values.take([0, 2, 1, 3], axis) if values.shape[axis] == 4 else values).conj()


class BaselineCorrections:
    """b = Σ w conj(V) D / Σ w |V|² over a chunk, or 1 without data.

    Baselines are numbered p ≤ q, autocorrelations included, with q running fastest.
    """

    def __init__(self, evaluate: Evaluator, blocks: Iterable[Block], antennas: Array, team: Team):
        self.n_ant = n_ant = evaluate.packer.n_ant
        shape = (len(evaluate.layout.elements), 2, evaluate.chans[-1])
        sums = np.zeros((len(antennas), 2, *shape))
        for block in blocks:
            evaluate(block, "data_by_model", "model_power", slots=block.rows.baseline, out=sums)
        team.sum(sums)
        own = sums[:, :, :, 0] + 1j * sums[:, :, :, 1]
        is_swapped = antennas[:, 0] > antennas[:, 1]
        own[is_swapped] = swap_antennas(own[is_swapped], axis=2)
        total = np.zeros((n_ant * (n_ant + 1) // 2, *own.shape[1:]), complex)
        np.add.at(total, self._number(*antennas.T), own)
        top, bottom = total[:, 0], total[:, 1].real
        self.values = np.divide(top, bottom, out=np.ones_like(top), where=bottom > 0).swapaxes(1, 2)
        """(n_baseline, n_chan, n_corr)"""

    def for_rows(self, rows: Rows) -> Array:
        values = self.values[self._number(rows.ant1, rows.ant2)]
        is_swapped = rows.ant1 > rows.ant2
        values[is_swapped] = swap_antennas(values[is_swapped], axis=2)
        return values

    def _number(self, ant1: Array, ant2: Array) -> Array:
        p, q = np.minimum(ant1, ant2), np.maximum(ant1, ant2)
        return p * self.n_ant - p * (p + 1) // 2 + q
