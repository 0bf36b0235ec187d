"""Solves a chain of terms: each in order with the others fixed, and then perhaps all at once.

The epochs of `iter_recipe` are the scheme of QuartiCal (Kenyon et al. 2025). They settle which
term takes the freedom that several share. `until_converged` then adds joint steps.
"""

from collections.abc import Callable, Collection

import numpy as np

from mpical.gains.format import Reason
from mpical.plan.joint import joint_terms, relaxed_terms
from mpical.solve.initial import Guess, initial_estimates, may_guess, opening_guess
from mpical.solve.joint import ARRIVED, FAR, JointFit, is_near_minimum
from mpical.solve.judge import explain_empty_gains, find_no_signal, has_poor_fits, measure
from mpical.solve.reduction import ReducedChain
from mpical.solve.stages import UpdateOptions
from mpical.solve.stats import CONVERGED, STILL_MOVING, SolverStats
from mpical.solve.update import trial_update, update_term

Epoch = dict[int, int]
"""The most iterations of each term that is updated, by its index in the chain."""
BEFORE_JOINT_STEPS, AFTER_JOINT_STEPS = 1e-3, 1e-2
"""Tolerances of the updates that only prepare for those, and that only assess their result."""
MISLEADING = (Reason.NO_SIGNAL, Reason.NOT_JOINED)
"""A guess that starts from such an antenna can leave the others on a side lobe."""


def solve_chain(chain: ReducedChain, reweight: Callable[[], None]) -> bool:
    """Overwrite the chain's solutions, and return whether they have converged.

    reweight : gives the data new weights from their residuals, for solver.robust
    """
    solver = ChainSolver(chain, reweight)
    solver.follow_recipe()
    if solver.restarts_without_bad_antennas():
        solver.follow_recipe()
    if solver.options.until_converged:
        solver.converge()
        if solver.restarts_without_bad_antennas():
            solver.follow_recipe()
            solver.converge()
        solver.refit_relaxed()
        if solver.flags_weak_gains():
            solver.converge()
    explain_empty_gains(chain.solutions)
    for index in solver.updated:
        measure(chain.solutions[index], chain.solutions)
    return solver.has_converged()


class ChainSolver:
    def __init__(self, chain: ReducedChain, reweight: Callable[[], None]) -> None:
        self.chain, self.options, self.reweight = chain, chain.setup.config.solver, reweight
        self.terms = terms = [solution.term for solution in chain.solutions]
        limits, n_terms = self.options.iter_recipe, len(self.options.terms)
        self.recipe: list[Epoch] = [
            {index: n for index, n in enumerate(limits[first:][:n_terms]) if terms[index].is_solved}
            for first in range(0, len(limits), n_terms)
        ]
        latest = {index: n for epoch in self.recipe for index, n in epoch.items() if n}
        self.whole_chain = dict(sorted(latest.items()))
        """Each term that moves at all, with the last limit that lets it."""
        self.joint = joint_terms(chain.subtask.partition, self.options)
        self.relaxed = relaxed_terms(chain.subtask.partition, self.options)
        self.apart = {index: n for index, n in self.whole_chain.items() if index not in self.joint}
        self.loaded = {
            solution: (solution.params.copy(), solution.flag_reasons.copy())
            for solution in chain.solutions
            if solution.term.stored and solution.term.is_solved
        }
        self._begin()

    def _begin(self) -> None:
        self.has_arrived: bool | None = None
        """Whether joint steps have reached the minimum, if any were taken."""
        self.unguessed = {i: self.terms[i] for i in self.whole_chain if may_guess(self.terms[i])}
        self.updated: list[int] = []
        """The terms that have iterated, in the order of their latest updates."""
        self.is_refitted = False
        self.stats = SolverStats()
        """The sum over the updates of the latest epoch."""
        self.n_epochs, self.n_bad, self.chain.widened = 0, self._count_bad(), {}

    def _count_bad(self) -> int:
        solved = (self.chain.solutions[index].flag_reasons for index in self.whole_chain)
        return sum(int(np.isin(reasons, MISLEADING).sum()) for reasons in solved)

    def follow_recipe(self) -> None:
        for index, guess in initial_estimates(self.unguessed):
            update_term(self.chain, index, UpdateOptions(guess, max_steps=None))
        n_complete = len(self.options.iter_recipe) // len(self.options.terms)
        is_only_a_start = self._leaves_it_to_joint_steps()
        for number, epoch in enumerate(self.recipe):
            if self.options.robust and 0 < number < n_complete:
                self.reweight()
            to_come = {index for later in self.recipe[number + 1 :] for index in later}
            final = () if self.options.until_converged else epoch.keys() - to_come
            self.update(epoch, final, BEFORE_JOINT_STEPS * is_only_a_start)
            self.n_epochs += 1
            if is_only_a_start and len(self.updated) == len(self.whole_chain):
                break

    def _leaves_it_to_joint_steps(self) -> bool:
        """Once every term has moved, only new weights or new searches make epochs worth having."""
        options = self.options
        searches = any(t.gain_type.unitary and len(t.free_directions) > 1 for t in self.terms)
        will_step = options.until_converged and options.max_epochs > len(self.recipe)
        return will_step and len(self.joint) > 1 and not (self.apart or options.robust or searches)

    def update(self, epoch: Epoch, final: Collection[int] = (), tolerance: float = 0) -> None:
        """The `final` terms will not be updated again. A term guesses when it first iterates."""
        solutions = self.chain.solutions
        for index, max_steps in epoch.items():
            guess = Guess.NONE
            if max_steps and (term := self.unguessed.pop(index, None)):
                guess = Guess.IF_BETTER if solutions[index].n_updates else opening_guess(term)
            update_term(
                self.chain,
                index,
                UpdateOptions(guess, max_steps, index in final, tolerance=tolerance),
            )
        if moving := [index for index, max_steps in epoch.items() if max_steps]:
            self.stats = sum((solutions[index].stats for index in moving), SolverStats())
            self.updated = [index for index in self.updated if index not in moving] + moving

    def converge(self) -> None:
        """Add epochs, each of which updates the terms that stand apart and steps the others."""
        robust, fit = self.options.robust, None
        epochs = range(self.n_epochs, self.options.max_epochs)
        for number in epochs:
            if not self.joint and self._has_settled():
                return
            if robust:
                self.reweight()
            self.update(self.apart)
            if not self.joint:
                continue
            if not fit or robust or self.apart:
                fit = JointFit(self.chain, self.joint)
            fit.step(is_last=number == epochs[-1])
            is_still = not fit.is_active.any() and (not self.apart or self._has_settled())
            if is_still or number == epochs[-1]:
                has_stayed = self._assess_joint_terms(fit) < FAR
                self.has_arrived, fit = has_stayed and fit.has_arrived, None
                if has_stayed:
                    return

    def refit_relaxed(self) -> None:
        """Fit the chain jointly to χ² alone, then smooth and fit moduli again. Keep a lower χ².

        Where such a term and another can almost stand in for each other, as in peeling, epochs
        hardly move the line between them. Joint steps do, but they need the signal for it.
        """
        if not self.relaxed:
            return
        fit, solutions = JointFit(self.chain, self.relaxed), self.chain.solutions
        before = {solutions[index]: solutions[index].snapshot() for index in self.whole_chain}
        state = self.stats, self.updated, self.chain.widened
        for n_left in reversed(range(self.options.max_epochs)):
            if fit.is_active.any():
                fit.step(is_last=not n_left)
        self._widen(fit, self.relaxed)
        first = {i: n for i, n in self.whole_chain.items() if not self.terms[i].minimises_chi2}
        self.update(epoch := first | self.whole_chain)
        # Each epoch smooths again what the other terms have not taken up, so few is best.
        for _ in range(self.options.max_epochs):
            latest = [solution.snapshot() for solution in fit.solutions]
            self.update(epoch)
            if has_settled := fit.gained_since(latest) < ARRIVED:
                break
        if fit.gained_since([before[solution] for solution in fit.solutions]) > ARRIVED:
            self.has_arrived, self.is_refitted = has_settled and fit.has_arrived, True
        else:
            self.stats, self.updated, self.chain.widened = state
            for solution, saved in before.items():
                vars(solution).update(vars(saved))

    def _assess_joint_terms(self, fit: JointFit) -> float:
        """Update each, to reference, assess and flag its gains. Return how far that moved them.

        That is nowhere, unless a new search has found a deeper minimum.
        """
        stats = self.stats
        self._widen(fit, self.joint)
        self.update({index: self.whole_chain[index] for index in self.joint}, (), AFTER_JOINT_STEPS)
        ours, solutions = self.stats, self.chain.solutions
        searched = [
            i for i in self.joint if self.terms[i].gain_type.searches and may_guess(self.terms[i])
        ]
        if doubtful := [index for index in searched if has_poor_fits(solutions[index])]:
            # The first search was made before the other terms were known.
            self.unguessed |= {index: self.terms[index] for index in doubtful}
            self.update(
                {index: self.whole_chain[index] for index in doubtful}, (), AFTER_JOINT_STEPS
            )
            ours.chi2_change += self.stats.chi2_change
        self.stats = stats
        return ours.chi2_change_over_noise(self.options.convergence_criteria)

    def _widen(self, fit: JointFit, indices: list[int]) -> None:
        """From now on, some terms use the correlations of their joint step, and its errors."""
        fit.widen_errors()
        plain = (index for index in indices if not self.terms[index].gain_type.fits_cross_hands)
        self.chain.widened = dict.fromkeys(plain, fit.fitted)

    def flags_weak_gains(self) -> bool:
        """Apply min_snr, in a final update that the later terms follow. Say if it flagged any."""
        if final := [index for index in self.whole_chain if self.terms[index].options.min_snr]:
            self.update({i: n for i, n in self.whole_chain.items() if i >= final[0]}, final)
        return any((self.chain.solutions[i].flag_reasons == Reason.LOW_SNR).any() for i in final)

    def restarts_without_bad_antennas(self) -> bool:
        """Flag any that have no signal. If those or unjoined ones are new, all terms go back."""
        solutions, found = self.chain.solutions, find_no_signal(self.chain.solutions)
        if found and len(self.whole_chain) > 1:
            # A term may have seen none only because a later one was not yet solved.
            self.update(self.whole_chain, () if self.options.until_converged else self.whole_chain)
            found = find_no_signal(solutions)
        if not found and self._count_bad() == self.n_bad:
            return False
        for solution in (solution for solution in solutions if solution.term.is_solved):
            identity = solution.gain_type.identity().reshape(-1, 1, 1, 1, 1)
            solution.params[:], reasons = self.loaded.get(solution, (identity, Reason.NONE))
            if solution in found:
                solution.flag_reasons[found[solution]] = Reason.NO_SIGNAL
            is_kept = np.isin(solution.flag_reasons, MISLEADING)
            solution.flag_reasons[:] = np.where(is_kept, solution.flag_reasons, reasons)
            solution.n_updates, solution.inflation = 0, None
            solution.changed()
        self._begin()
        return True

    def _has_settled(self) -> bool:
        """Whether the latest epoch changed χ² by much less than the noise does."""
        is_lone = len(self.whole_chain) == 1 and not self.options.robust
        if is_lone and self.stats.converged_fraction == 1:
            return True
        return self.stats.chi2_change_over_noise(self.options.convergence_criteria) < CONVERGED

    def has_converged(self) -> bool:
        """Joint terms are judged by their gradient. Others are asked how far they would move."""
        if self.is_refitted or self.has_arrived is False:
            return bool(self.has_arrived)
        to_judge = [] if self.options.until_converged else self.relaxed
        for indices in ([] if self.has_arrived else self.joint, to_judge):
            if len(indices) > 1 and not is_near_minimum(self.chain, indices):
                return False
        doubtful = [i for i in self.updated[:-1] if i in self.apart or len(self.joint) == 1]
        if not doubtful or self._has_settled():
            return True
        trials = (trial_update(self.chain, index) for index in doubtful)
        criteria = self.options.convergence_criteria
        return all(stats.chi2_change_over_noise(criteria) < STILL_MOVING for stats in trials)
