"""Tests the graph whose points are antennas, and whose lines are the baselines that have data.

The data fix only g_p conj(g_q). So parts of the array that no baseline joins have unrelated phases.
And unless some loop has an odd number of baselines, the antennas fall into two sets, and one set's
amplitudes can rise as the other's fall.
"""

import numpy as np

from mpical.arrays import Array, any_along
from mpical.solve.objective import Objective
from mpical.solve.smooth import SmoothingKernel


def links(objective: Objective, hand: int | None) -> Array:
    """Return (n_interval, n_ant, n_ant): which baselines have data, in one hand or in any.

    A tied antenna has the baselines of its whole tie.
    """
    has_data = objective.cells.total(objective.baseline_weights(hand)) > 0
    linked = np.zeros((has_data.shape[-1], objective.n_ant, objective.n_ant), bool)
    linked[:, *objective.antennas.T] = has_data.T
    linked = linked | linked.swapaxes(1, 2)
    return objective.ties.total(linked[:, :, None])[:, :, 0]


def pooled(linked: Array, kernel: SmoothingKernel) -> Array:
    """Give each interval the links of all those that are smoothed together with it."""
    return np.moveaxis(kernel.total(np.moveaxis(linked, 0, -1)) > 0, -1, 0)


def few_baselines(linked: Array, least: int) -> Array:
    """Return (n_ant, n_interval). Baselines to an antenna that has too few do not count."""
    enough = np.ones(linked.shape[:2], bool)
    while True:
        before, enough = enough, enough & ((linked & enough[:, None]).sum(axis=2) >= least)
        if np.array_equal(before, enough):
            return ~enough.T


def main_part(linked: Array, preferred: list[int]) -> tuple[Array, Array]:
    """Return which (n_ant, n_interval) antennas are joined, and whether they have an odd loop.

    The main part is that of the first preferred antenna that has half as many baselines as any, so
    that a few flags do not make another part the main one in some intervals.
    """
    order = np.array(preferred)
    n_links = linked.sum(axis=2)[:, order]
    first = order[(2 * n_links >= n_links.max(axis=1, keepdims=True)).argmax(axis=1)]
    # The antennas that can be reached from it over an even number of baselines, and an odd one.
    reached = np.zeros((*linked.shape[:2], 2), bool)
    reached[np.arange(len(linked)), first, 0] = True
    matrix = linked.astype(np.float32)
    while True:
        before, reached = reached, reached | (matrix @ reached[..., ::-1].astype(np.float32) > 0)
        if np.array_equal(before, reached):
            return any_along(reached, 2).T, any_along(reached[..., 0] & reached[..., 1], 1)


def is_dense(n_data: Array, size: Array, n_corr: int) -> bool:
    """Whether each antenna with data has them to over half of the others. Both tests then pass.

    n_data : (n_ant, n_interval), in all the n_corr correlations
    size   : (n_interval,) the integrations times the channels
    """
    n_active = (n_data > 0).sum(axis=0)
    least_baselines = n_data / size - (n_corr - 1) * (n_active - 1)
    return bool(((n_data == 0) | (least_baselines > n_active / 2)).all())
