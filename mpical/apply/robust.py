"""Reweights a chunk for noise of Student's t distribution (Sob et al. 2020, MNRAS 491, 1026)."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np

from mpical.apply.products import Evaluator
from mpical.apply.spill import SpillArray
from mpical.arrays import Array, ratio
from mpical.data.block import PlaneLayout, VisBlock
from mpical.data.subtask import RankData
from mpical.kernels.student import expectation, mark_unused, replace_weights
from mpical.parallel import Team
from mpical.solve.solution import Solutions

FREEDOM = (1.0, 30.0)
TINY = np.finfo(np.float32).tiny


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
        self.has_weights, self.weights = False, np.array(list(map(layout.weight, layout.elements)))

    def update(self, evaluate: Evaluator, blocks: Iterable[VisBlock]) -> None:
        n_corr = len(self.layout.elements)
        totals = np.zeros((n_corr, 2))
        for block in blocks:
            powers = evaluate(block, "residual_power", n_parts=1)[:, 0, :, 0]
            lost = evaluate.without_gains(block.rows, or_model=True)
            by_row = np.empty((len(powers), n_corr, 2))
            mark_unused(block.planes, self.weights, lost, powers, by_row)
            self.powers[block.rows.fit_index] = powers
            totals += by_row.sum(axis=0)
        self.team.sum(totals)
        weight_sum, n_used = totals.T
        if not n_used.any():
            return
        if not self.precision.size:
            self.precision = ratio(weight_sum, n_used)

        sums = np.zeros(2 * n_corr + 1)
        for powers in self.powers.slabs():
            eta, by_row = self._eta(powers)
            sums[:-1] += by_row.sum(axis=0).T.ravel()
            # Where n is 0, η is 1 and adds nothing.
            logs = np.log(np.maximum(eta, TINY, dtype=np.float32))
            sums[-1] += logs.sum(dtype=float) - eta.sum() + eta.size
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
        replace_weights(powers, eta, self.precision, rows, self.weights, block.planes)

    def _eta(self, powers: Array) -> tuple[Array, Array]:
        """Given some rows of `powers`, return (n_row, n_chan) η, and the sums of `expectation`."""
        n, eta = np.empty(powers.shape[::2], np.float32), np.empty(powers.shape[::2])
        sums = np.empty((*powers.shape[:2], 2))
        expectation(powers, self.precision, self.freedom, n, eta, sums)
        return eta, sums

    def _next_freedom(self, mean_log: float, shares: Array) -> float:
        """Return the k of greatest likelihood, given the mean of 1 + log η − η.

        shares : (n_corr,) of the visibilities that have n = 1, 2, …
        """
        from scipy.special import digamma

        total = self.freedom + 1 + np.arange(len(shares))
        constant = mean_log + shares @ (digamma(total) - np.log(total))
        # log k − ψ(k) + constant = 0. The reciprocal is nearly linear in k, so a table serves.
        trials = np.geomspace(*FREEDOM, 1024)
        reciprocals = 1 / (np.log(trials) - digamma(trials))
        return float(np.interp(-1 / min(constant, -1e-9), reciprocals, trials))
