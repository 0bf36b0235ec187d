"""Steps all the terms of a chain at once, towards their joint minimum of χ².

A Gauss-Newton step s solves Re(JᴴWJ) s = −g, with g half the gradient of χ². It is found by
conjugate gradients (Hestenes & Stiefel 1952), preconditioned by each antenna's part of JᴴWJ, which
`solve.schur` inverts. The step promises to lower χ² by −gᵀs, which is thus the *distance* to the
minimum. That is measured in noise limits: σ²/2 for each unknown, which is what a perfect fit has.

Where terms can almost stand in for each other, any other misfit would send the step far along that
freedom. So λ times its diagonal is added to JᴴWJ (Marquardt 1963), with λ the share of the signal
that is still to be fitted (Yamashita & Fukushima 2001), or more after a step that was too long.
"""

import numpy as np

from mpical.arrays import Array, ratio
from mpical.plan.strategy import joint_correlations
from mpical.solve.passes import Passes, Slope
from mpical.solve.reduction import ReducedChain
from mpical.solve.schur import AntennaInverse
from mpical.solve.solution import Solution
from mpical.solve.unknowns import Unknowns

ARRIVED, FAR = 0.02, 0.1
"""Distances: that at which no more steps are taken, and that which is warned of."""
UNDERRATED = 1000
"""By how much the preconditioner may underrate a distance, in a mode that all antennas share, such
as a phase that only the cross-hands show. Once an iteration has met such a mode, it is measured."""
ROUGH = 0.03
"""The share of a step's promise that may be left to the next step."""
MOST_ITERATIONS, MOST_CUTS, SAMPLED_ANTENNAS = 60, 6, 8


def is_near_minimum(chain: ReducedChain, indices: list[int]) -> bool:
    """Judge some terms by the gradient and the preconditioner alone, from a sample of antennas.

    A smoothed term always stops short of the minimum: by the noise, and by what it smooths away.
    So does one that is fitted to moduli. Either is far only if the terms could together gain much
    more than each could alone.
    """
    terms = [chain.solutions[index].term for index in indices]
    stops_short = not all(term.minimises_chi2 for term in terms)
    # Part of a tie is never quite at a minimum, which matters only where the rest should be.
    is_shared = any(term.is_shared or (term.grid.ties and not stops_short) for term in terms)
    stride = 1 if is_shared else max(1, int(chain.setup.has_rows.sum()) // SAMPLED_ANTENNAS)
    fit = JointFit(
        chain,
        indices,
        slice(int(chain.setup.has_rows.argmax()), None, stride) if stride > 1 else slice(None),
    )
    slope = Passes(chain, fit.unknowns, fit.fitted).slope(fit.is_active)
    inverse = AntennaInverse(slope.curvature, fit.damping(slope))
    seen, limit = slope.gradient @ inverse(slope.gradient), fit.noise_limit(slope).sum()
    if stops_short:
        return bool(seen <= 2 * limit + 10 * slope.gradient @ inverse.each_alone(slope.gradient))
    return bool(seen <= FAR * limit)


class JointFit:
    """Of some terms, each known by its index in the chain. Collective over the team."""

    def __init__(
        self, chain: ReducedChain, indices: list[int], antennas: slice = slice(None)
    ) -> None:
        self.chain, self.solutions = chain, [chain.solutions[index] for index in indices]
        self.fitted = joint_correlations(chain.subtask.partition, indices)
        self.unknowns = Unknowns(self.solutions, antennas)
        self.distance = np.full(self.unknowns.n_regions, np.inf)
        self.is_active = np.ones(self.unknowns.n_regions, bool)
        self.least_damping = np.zeros(self.unknowns.n_regions)
        self.longest = np.zeros(self.unknowns.n_regions)
        """Of the iterations so far, in units of what the preconditioner proposed."""
        self.variance_ratios, self.limit = np.ones(self.unknowns.size), self.distance.copy()

    @property
    def has_arrived(self) -> bool:
        return bool((self.distance < FAR).all())

    def step(self, is_last: bool) -> None:
        """Move each region that has neither arrived nor stalled. Its last step finds its errors."""
        unknowns, region, was_active = self.unknowns, self.unknowns.region, self.is_active
        passes = Passes(self.chain, unknowns, self.fitted)
        slope = passes.slope(was_active)
        limit = self.noise_limit(slope)
        self.limit = np.where(was_active, limit, self.limit)
        step, left = self._conjugate_gradients(passes, slope, ARRIVED / 2 * limit)
        promised = -unknowns.total(slope.gradient * step)
        self.distance = np.where(was_active, ratio(promised + left, limit), self.distance)
        length, gained = self._search_line(
            passes, step, promised, was_active & (self.distance > ARRIVED)
        )

        # A whole step that kept its promise leaves no more than the difference.
        is_whole = (length == 1) & (self.least_damping == 0)
        self.distance[is_whole] = ratio(abs(gained - promised) + left, limit)[is_whole]
        along_step = ratio(promised, unknowns.total(slope.curvature.diagonal() * step**2))
        self.least_damping = np.where(length < 1, along_step, self.least_damping / 10)
        self.is_active = (length > 0) & (self.distance > ARRIVED)
        if (has_ended := was_active & (~self.is_active | is_last)).any():
            ratios = AntennaInverse(slope.curvature, 0 * step).variance_ratios()
            self.variance_ratios = np.where(has_ended[region], ratios, self.variance_ratios)
        for solution, moved in zip(
            self.solutions, unknowns.moved(step * length[region]), strict=True
        ):
            solution.params = moved.params
            solution.changed()

    def gained_since(self, earlier: list[Solution]) -> float:
        """Return how far χ² has fallen, in noise limits, since some snapshots of its solutions."""
        passes = Passes(self.chain, self.unknowns, self.fitted)
        fall = passes.chi2_change(earlier, np.ones_like(self.is_active)).sum()
        return float(ratio(fall, self.limit.sum()))

    def _search_line(
        self, passes: Passes, step: Array, promised: Array, regions: Array
    ) -> tuple[Array, Array]:
        """Return (n_region,) shares of the step that lower χ² enough, or 0, and by how much."""
        length, gained, is_open = regions * 1.0, regions * 0.0, regions.copy()
        for _ in range(MOST_CUTS):
            if not is_open.any():
                break
            with np.errstate(all="ignore"):
                moved = self.unknowns.moved(step * length[self.unknowns.region])
                rise = passes.chi2_change(moved, is_open)
            gained[is_open] = -rise[is_open]
            is_open &= ~(rise < -0.25 * length * promised)
            length[is_open] /= 3
        return length * ~is_open, gained

    def damping(self, slope: Slope) -> Array:
        """Return λ times the diagonal of JᴴWJ."""
        diagonal = slope.curvature.diagonal()
        unfitted = ratio(self.unknowns.total(ratio(slope.gradient**2, diagonal)), slope.signal)
        return np.maximum(unfitted.clip(max=1), self.least_damping)[self.unknowns.region] * diagonal

    def widen_errors(self) -> None:
        """Let later updates, which find variances with all else fixed, allow for the others."""
        for solution, numbers in zip(self.solutions, self.unknowns.numbers, strict=True):
            solution.inflation = self.variance_ratios[numbers[:, : solution.params.shape[1]]]

    def noise_limit(self, slope: Slope) -> Array:
        """Return it for each region. Without noise, rounding sets the limit."""
        n_unknowns = self.unknowns.total(self.unknowns.is_free)
        criteria = max(self.chain.setup.config.solver.convergence_criteria, 1e-6)
        limit = ratio(slope.chi2, slope.n_data) / 2 * n_unknowns
        return np.maximum(limit, criteria**2 * slope.signal)

    def _conjugate_gradients(
        self, passes: Passes, slope: Slope, enough: Array
    ) -> tuple[Array, Array]:
        """Return the step, and about how much χ² it leaves to gain in each region.

        Each region has its own coefficients, and stops by itself once that is small enough.
        """
        unknowns, region = self.unknowns, self.unknowns.region
        inverse = AntennaInverse(slope.curvature, damping := self.damping(slope))
        step, residual = np.zeros(unknowns.size), -slope.gradient * self.is_active[region]
        search = unknowns.project(inverse(residual))
        seen, promised = unknowns.total(residual * search), np.zeros(unknowns.n_regions)
        is_open = self.is_active.copy()
        for n_done in range(MOST_ITERATIONS + 1):
            left = seen * np.where(self.longest > 10, 2 * self.longest, UNDERRATED)
            is_open &= left > np.maximum(enough, ROUGH * promised)
            if n_done == MOST_ITERATIONS or not is_open.any():
                break
            bent = passes.curvature(search, is_open) + damping * search
            length = ratio(seen * is_open, unknowns.total(search * bent))
            self.longest, promised = np.maximum(self.longest, length), promised + length * seen
            step += length[region] * search
            residual -= length[region] * bent
            preconditioned = unknowns.project(inverse(residual))
            is_open &= length > 0
            seen, before = unknowns.total(residual * preconditioned), seen
            search = preconditioned + ratio(seen * is_open, before)[region] * search
        return step, left
