"""Multiplies the terms that are held, on antenna-sized arrays, and packs them for a kernel."""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from mpical import jones
from mpical.arrays import Array
from mpical.solve.formulas import FactorShapes
from mpical.solve.solution import Solution


class PackedFactors(NamedTuple):
    shapes: FactorShapes
    planes: Array
    """(n_factor_time, n_ant, n_plane, n_chan)"""
    time_of: Array
    """The factor time of each time that was asked for."""


def pack_factors(
    products: dict[str, list[Solution]],
    flagging: Sequence[Solution],
    n_ant: int,
    times: Array,
    chans: Array,
) -> PackedFactors:
    """Evaluate named products of terms at some of a task's integrations and channels.

    flagging : the terms whose flagged gains make the factor `usable` 0
    """
    involved = [*flagging, *(solution for terms in products.values() for solution in terms)]
    changes = reduce(np.union1d, [solution.time_edges for solution in involved], np.zeros(1))
    _, firsts, time_of = np.unique(np.searchsorted(changes, times, "right"), True, True)
    times = times[firsts]

    matrices = {
        name: jones.product(*(solution.gains_at(times, chans) for solution in terms))
        for name, terms in products.items()
        if terms
    }
    if flagging:
        flags = [solution.at(solution.reasons, times, chans) > 0 for solution in flagging]
        matrices["usable"] = {(0, 0): ~reduce(np.logical_or, flags)}

    shapes = tuple(
        (name, next(iter(matrix.values())).shape[1], tuple(matrix))
        for name, matrix in matrices.items()
    )
    values = [
        matrices[name][entry][:, direction].swapaxes(0, 1)
        for name, n_dir, entries in shapes
        for direction in range(n_dir)
        for entry in entries
    ]
    planes = np.empty((len(times), n_ant, 2 * len(values), len(chans)), np.float32)
    for index, value in enumerate(values):
        planes[:, :, 2 * index], planes[:, :, 2 * index + 1] = value.real, value.imag
    return PackedFactors(shapes, planes, time_of)
