"""Reweights a chunk for noise of Student's t distribution, by expectation-maximisation."""

import numpy as np

from mpical.apply.evaluate import Evaluator
from mpical.arrays import Array, ratio, slices
from mpical.solve.samples import Block

SLAB_SAMPLES = 1 << 16
FREEDOM = (1.0, 30.0)


class Reweighter:
    """Replaces the weights of the kept samples with η / C, where for n correlations c

        η = (k + n) / (k + Σ_c |r_c|² / C_c).

    The degrees of freedom k and the variances C carry over from one call to the next.
    """

    def __init__(self, samples: Block) -> None:
        self.samples = samples
        self.freedom, self.precision = 5.0, np.empty(0)

    def __call__(self, evaluate: Evaluator) -> None:
        rows, planes, polarised = self.samples
        slabs = list(slices(len(planes), max(1, SLAB_SAMPLES // planes.shape[2])))
        used, powers, weight_sum = [], [], np.zeros(len(evaluate.layout.entries))
        for slab in slabs:
            block = Block(rows.take(slab), planes[slab], polarised)
            power, weight = evaluate(block, "misfit_power", "fit_weight")[:, :, :, 0].transpose(
                1, 2, 0, 3
            )
            used.append(weight[0] > 0)
            powers.append(power[:, used[-1]])
            weight_sum += weight.sum(axis=(1, 2), dtype=float)
        if not (n_used := sum(power.shape[1] for power in powers)):
            return
        if not self.precision.size:
            self.precision = weight_sum / n_used

        variance, mean_log = np.zeros(len(self.precision)), 0.0
        for power in powers:
            eta = self._eta(power)
            variance += power @ eta / n_used
            mean_log += (np.log(eta) - eta).sum() / n_used
        if not variance.any():  # A perfect fit says nothing about the noise.
            return
        self.precision = ratio(np.ones(1), variance) * (weight_sum > 0)
        self.precision[variance == 0] = self.precision.max()
        self.freedom = self._next_freedom(mean_log)
        for slab, is_used, power in zip(slabs, used, powers, strict=True):
            eta = self._eta(power)
            for entry, precision in zip(evaluate.layout.entries, self.precision, strict=True):
                weights = planes[slab, evaluate.layout.weight(entry)]
                # A cross-hand that had no weight was not measured, and gains none.
                weights[is_used] = eta * precision * (weights[is_used] > 0)

    def _eta(self, power: Array) -> Array:
        return (self.freedom + len(power)) / (self.freedom + self.precision @ power)

    def _next_freedom(self, mean_log: float) -> float:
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
