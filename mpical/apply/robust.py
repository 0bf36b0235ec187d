"""Reweights a chunk for noise of Student's t distribution (Sob et al. 2020, MNRAS 491, 1026)."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np

from mpical.apply.products import Evaluator
from mpical.apply.spill import SpillArray
from mpical.arrays import Array, ratio
from mpical.data.block import PlaneLayout, VisBlock
from mpical.data.subtask import RankData
from mpical.parallel import Team
from mpical.solve.solution import Solutions

FREEDOM = (1.0, 30.0)
UNUSED = -1


def reweight(data: RankData, solutions: Solutions, spill: Path | None) -> None:
    """Give the data new weights from their residuals, which may wait in the folder `spill`."""
    if not isinstance(reweighter := data.reweight, Reweighter):
        shape = len(data.layout.elements), data.subtask.n_chan
        reweighter = Reweighter(data.layout, SpillArray(spill, data.n_fitted, shape), data.team)
    reweighter.update(Evaluator(data.setup, solutions), data.small_blocks())
    data.use_weights(reweighter)


class Reweighter:
    """Finds the weights η / C by expectation-maximisation, where for n correlations c

        η = (k + n) / (k + Σ_c |r_c|² / C_c).

    The degrees of freedom k and the variances C carry over from one update to the next.
    """

    def __init__(self, layout: PlaneLayout, powers: SpillArray, team: Team) -> None:
        """`powers` is for |r|², as (n_fitted_row, n_corr, n_chan)."""
        self.layout, self.powers, self.team = layout, powers, team
        self.freedom, self.precision = 5.0, np.empty(0)
        self.has_weights = False

    def update(self, evaluate: Evaluator, blocks: Iterable[VisBlock]) -> None:
        totals = np.zeros(len(self.layout.elements) + 1)
        for block in blocks:
            planes = evaluate(block, "residual_power", "fit_weight")
            power, weight = planes[:, 0, :, 0], planes[:, 1, :, 0]
            self.powers[block.rows.fit_index] = np.where(weight[:, :1] > 0, power, UNUSED)
            totals += [*weight.sum(axis=(0, 2), dtype=float), np.count_nonzero(weight[:, 0])]
        self.team.sum(totals)
        weight_sum, n_used = totals[:-1], totals[-1]
        if not n_used:
            return
        if not self.precision.size:
            self.precision = weight_sum / n_used

        means = np.zeros(len(totals))
        for powers in self.powers.slabs():
            power = powers.swapaxes(0, 1)[:, powers[:, 0] != UNUSED]
            eta = self._eta(power)
            means += np.append(power @ eta, (np.log(eta) - eta).sum()) / n_used
        self.team.sum(means)
        variance, mean_log = means[:-1], means[-1]
        if not variance.any():  # A perfect fit says nothing about the noise.
            return
        self.precision = ratio(np.ones(1), variance) * (weight_sum > 0)
        self.precision[variance == 0] = self.precision.max()
        self.freedom, self.has_weights = self._next_freedom(mean_log), True

    def __call__(self, block: VisBlock) -> None:
        """Replace the weights of the visibilities that were fitted."""
        rows = np.flatnonzero(block.rows.fit_index >= 0)
        if not (self.has_weights and len(rows)):
            return
        powers = self.powers[block.rows.fit_index[rows]].swapaxes(0, 1)
        eta = self._eta(powers.clip(0).reshape(len(powers), -1)).reshape(len(rows), -1)
        for element, precision in zip(self.layout.elements, self.precision, strict=True):
            plane = self.layout.weight(element)
            weights = block.planes[rows, plane]
            # A cross-hand that had no weight was not measured, and gains none.
            is_replaced = (powers[0] != UNUSED) & (weights > 0)
            block.planes[rows, plane] = np.where(is_replaced, eta * precision, weights)

    def _eta(self, power: Array) -> Array:
        """Return (n,) η, given (n_corr, n) |r|²."""
        return (self.freedom + len(power)) / (self.freedom + self.precision @ power)

    def _next_freedom(self, mean_log: float) -> float:
        """Return the k of greatest likelihood, given the mean of log η − η."""
        from scipy.optimize import brentq
        from scipy.special import digamma

        total = self.freedom + len(self.precision)
        constant = 1 + mean_log + digamma(total) - np.log(total)

        def excess(k: float) -> float:
            return float(np.log(k) - digamma(k) + constant)

        least, most = FREEDOM
        if excess(least) <= 0 or excess(most) >= 0:
            return least if excess(least) <= 0 else most
        return float(brentq(excess, least, most))
