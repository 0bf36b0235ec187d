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
    """Finds the weights η / C by expectation-maximisation, where for the n correlations c that
    a visibility has in use

        η = (k + n) / (k + Σ_c |r_c|² / C_c).

    The degrees of freedom k and the variances C carry over from one update to the next.
    """

    def __init__(self, layout: PlaneLayout, powers: SpillArray, team: Team) -> None:
        """`powers` is for |r|², or UNUSED, as (n_fitted_row, n_corr, n_chan)."""
        self.layout, self.powers, self.team = layout, powers, team
        self.freedom, self.precision = 5.0, np.empty(0)
        self.has_weights = False

    def update(self, evaluate: Evaluator, blocks: Iterable[VisBlock]) -> None:
        n_corr = len(self.layout.elements)
        totals = np.zeros((2, n_corr))
        for block in blocks:
            power, weight = (
                evaluate(block, "residual_power")[:, 0, :, 0],
                evaluate.fit_weights(block),
            )
            is_used = weight > 0
            self.powers[block.rows.fit_index] = np.where(is_used, power, UNUSED)
            totals[0] += weight.sum(axis=(0, 2), dtype=float)
            totals[1] += [np.count_nonzero(is_used[:, corr]) for corr in range(n_corr)]
        self.team.sum(totals)
        weight_sum, n_used = totals
        if not n_used.any():
            return
        if not self.precision.size:
            self.precision = ratio(weight_sum, n_used)

        sums = np.zeros(2 * n_corr + 1)
        for powers in self.powers.slabs():
            eta, power, n = self._eta(powers)
            sums[:n_corr] += np.einsum("rcf,rf->c", power, eta)
            sums[n_corr:-1] += [np.count_nonzero(n == some + 1) for some in range(n_corr)]
            sums[-1] += (np.log(eta) - eta + 1).sum()  # Where n is 0, η is 1 and adds nothing.
        self.team.sum(sums)
        variance, n_vis = ratio(sums[:n_corr], n_used), sums[n_corr:-1]
        if not variance.any():  # A perfect fit says nothing about the noise.
            return
        self.precision = ratio(np.ones(1), variance)
        self.precision[variance == 0] = self.precision.max()
        self.freedom = self._next_freedom(sums[-1] / n_vis.sum(), n_vis / n_vis.sum())
        self.has_weights = True

    def __call__(self, block: VisBlock) -> None:
        """Replace the weights of the correlations that were fitted."""
        rows = np.flatnonzero(block.rows.fit_index >= 0)
        if not (self.has_weights and len(rows)):
            return
        powers = self.powers[block.rows.fit_index[rows]]
        eta = self._eta(powers)[0]
        for corr, plane in enumerate(map(self.layout.weight, self.layout.elements)):
            weights = block.planes[rows, plane]
            is_replaced = (powers[:, corr] != UNUSED) & (weights > 0)
            block.planes[rows, plane] = np.where(is_replaced, eta * self.precision[corr], weights)

    def _eta(self, powers: Array) -> tuple[Array, Array, Array]:
        """Given some rows of `powers`, return η, |r|² with 0 for UNUSED, and n.

        η and n are (n_row, n_chan).
        """
        n = (powers != UNUSED).view(np.uint8).sum(axis=1, dtype=np.uint8)
        power = np.maximum(powers, 0).astype(float)
        return (self.freedom + n.astype(float)) / (self.freedom + self.precision @ power), power, n

    def _next_freedom(self, mean_log: float, shares: Array) -> float:
        """Return the k of greatest likelihood, given the mean of 1 + log η − η.

        shares : (n_corr,) of the visibilities that have n = 1, 2, …
        """
        from scipy.optimize import brentq
        from scipy.special import digamma

        total = self.freedom + 1 + np.arange(len(shares))
        constant = mean_log + shares @ (digamma(total) - np.log(total))

        def excess(k: float) -> float:
            return float(np.log(k) - digamma(k) + constant)

        least, most = FREEDOM
        if excess(least) <= 0 or excess(most) >= 0:
            return least if excess(least) <= 0 else most
        return float(brentq(excess, least, most))
