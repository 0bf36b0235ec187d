"""Corrections for each baseline, which take up what antenna gains cannot.

Baselines are numbered p ≤ q here, autocorrelations included, with q running fastest.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from mpical.apply.products import Evaluator
from mpical.arrays import Array
from mpical.data.block import Rows, VisBlock
from mpical.data.subtask import RankData


class BaselineCorrections(NamedTuple):
    values: Array
    """(n_baseline, n_chan, n_corr)"""
    n_ant: int

    def for_rows(self, rows: Rows) -> Array:
        """Return (n_row, n_chan, n_corr)."""
        values = self.values[_number(rows.ant1, rows.ant2, self.n_ant)]
        is_swapped = rows.ant1 > rows.ant2
        values[is_swapped] = _swap_antennas(values[is_swapped])
        return values


def fit_baselines(
    evaluate: Evaluator, blocks: Iterable[VisBlock], data: RankData
) -> BaselineCorrections:
    """With V the model through the chain, Σ w conj(V) D / Σ w |V|² over a chunk; 1 without data."""
    n_ant, (ant1, ant2) = data.setup.n_ant, data.antennas.T
    planes = np.zeros((len(ant1), 2, len(data.layout.elements), 2, data.subtask.n_chan))
    weights = list(map(data.layout.weight, data.layout.elements))
    for block in blocks:
        evaluate.drop_weights(block.rows, (block.planes[:, plane] for plane in weights))
        evaluate(block, "data_by_model", "model_power", slots=block.rows.baseline, out=planes)
    data.team.sum(planes)
    sums = planes[:, :, :, 0] + 1j * planes[:, :, :, 1]
    sums[ant1 > ant2] = _swap_antennas(sums[ant1 > ant2])
    total = np.zeros((n_ant * (n_ant + 1) // 2, *sums.shape[1:]), complex)
    np.add.at(total, _number(ant1, ant2, n_ant), sums)
    top, bottom = total[:, 0], total[:, 1].real
    values = np.divide(top, bottom, out=np.ones_like(top), where=bottom > 0)
    return BaselineCorrections(values.swapaxes(1, 2), n_ant)


def _swap_antennas(values: Array) -> Array:
    """Return baseline qp's complex values, given pq's with the correlations on axis 2."""
    return (values.take([0, 2, 1, 3], axis=2) if values.shape[2] == 4 else values).conj()


def _number(ant1: Array, ant2: Array, n_ant: int) -> Array:
    p, q = np.minimum(ant1, ant2), np.maximum(ant1, ant2)
    return p * n_ant - p * (p + 1) // 2 + q
