"""Solves a chain of terms: each in order with the others fixed, epoch after epoch.

That is the scheme of QuartiCal (Kenyon et al. 2025), whose `iter_recipe` it follows.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from mpical.gains.format import Reason
from mpical.solve.accelerate import Anderson
from mpical.solve.initial import Guess, initial_estimates, may_guess, opening_guess
from mpical.solve.judge import explain_empty_gains, find_no_signal, measure
from mpical.solve.reduction import ReducedChain
from mpical.solve.stages import UpdateOptions
from mpical.solve.stats import CONVERGED, STILL_MOVING, SolverStats
from mpical.solve.update import trial_update, update_term


def solve_chain(chain: ReducedChain, reweight: Callable[[], None]) -> bool:
    """Overwrite the chain's solutions, and return whether they have converged.

    reweight : gives the data new weights from their residuals, for solver.robust
    """
    epochs = Epochs(chain)
    anderson = Anderson([chain.solutions[index] for index in epochs.whole_chain][1:])
    for index, guess in initial_estimates(epochs.unguessed):
        update_term(chain, index, UpdateOptions(guess, max_steps=None))

    for epoch in epochs:
        if epoch.reweights:
            reweight()
        is_on_trial = _extrapolate(anderson, epochs, epoch)
        for index, max_steps in epoch.max_steps.items():
            options = UpdateOptions(epochs.guess(index, max_steps), max_steps, index in epoch.final)
            if is_on_trial and max_steps:
                _update_or_undo(chain, index, options, anderson)
                is_on_trial = False
            else:
                update_term(chain, index, options)
        epochs.record(epoch)
    explain_empty_gains(chain.solutions)
    for index in epochs.updated:
        measure(chain.solutions[index], chain.solutions)
    return epochs.chain_converged()


class Epoch(NamedTuple):
    """A term is known by its index in the chain."""

    max_steps: dict[int, int]
    """The most iterations of each term that is updated."""
    reweights: bool = False
    final: frozenset[int] = frozenset()
    """The terms that will not be updated again."""

    @property
    def moving(self) -> list[int]:
        return [index for index, max_steps in self.max_steps.items() if max_steps]


class Epochs:
    """Those of iter_recipe and, with until_converged, as many more as the chain needs."""

    def __init__(self, chain: ReducedChain) -> None:
        self.chain, self.options = chain, chain.setup.config.solver
        terms, limits = [solution.term for solution in chain.solutions], self.options.iter_recipe
        n_terms = len(self.options.terms)
        self.recipe = [
            {index: n for index, n in enumerate(limits[first:][:n_terms]) if terms[index].is_solved}
            for first in range(0, len(limits), n_terms)
        ]
        latest = {index: n for max_steps in self.recipe for index, n in max_steps.items() if n}
        self.whole_chain = dict(sorted(latest.items()))
        """Each term that moves at all, with the last limit that lets it."""
        self.unguessed = {i: terms[i] for i in self.whole_chain if may_guess(terms[i])}
        self.updated: list[int] = []
        """The terms that have iterated, in the order of their latest updates."""
        self.stats = SolverStats()
        """The sum over the updates of the latest epoch."""
        self._has_converged = False

    def __iter__(self) -> Iterator[Epoch]:
        """Antennas without signal are flagged at the end, and the others solved without them."""
        yield from self._as_asked()
        solutions, again = (
            self.chain.solutions,
            Epoch(self.whole_chain, final=frozenset(self.whole_chain)),
        )
        if len(self.whole_chain) > 1 and find_no_signal(solutions):
            yield again  # A term may have seen none only because a later one was not yet solved.
        if found := find_no_signal(solutions):
            for solution, is_noise in found:
                solution.flag_reasons[is_noise] = Reason.NO_SIGNAL
                solution.changed()
            yield again

    def _as_asked(self) -> Iterator[Epoch]:
        options, solutions = self.options, self.chain.solutions
        n_complete = len(options.iter_recipe) // len(options.terms)
        for number, max_steps in enumerate(self.recipe):
            to_come = {index for later in self.recipe[number + 1 :] for index in later}
            final = frozenset(() if options.until_converged else max_steps.keys() - to_come)
            yield Epoch(max_steps, options.robust and 0 < number < n_complete, final)
        if not options.until_converged:
            return
        for _ in range(len(self.recipe), options.max_epochs):
            if self.has_converged():
                break
            yield Epoch(self.whole_chain, options.robust)
        self._has_converged = self.has_converged()
        # min_snr flags in a term's final update, and the terms after that one must then follow.
        if final := frozenset(i for i in self.whole_chain if solutions[i].term.options.min_snr):
            yield Epoch({i: n for i, n in self.whole_chain.items() if i >= min(final)}, final=final)

    def guess(self, index: int, max_steps: int) -> Guess:
        """A term guesses when it first iterates."""
        if not max_steps or index not in self.unguessed:
            return Guess.NONE
        term = self.unguessed.pop(index)
        return Guess.IF_BETTER if self.chain.solutions[index].n_updates else opening_guess(term)

    def record(self, epoch: Epoch) -> None:
        if moving := epoch.moving:
            self.stats = sum((self.chain.solutions[index].stats for index in moving), SolverStats())
            self.updated = [index for index in self.updated if index not in moving] + moving

    def has_converged(self) -> bool:
        """Whether the latest epoch changed χ² by much less than the noise does."""
        is_lone = len(self.whole_chain) == 1 and not self.options.robust
        if is_lone and self.stats.converged_fraction == 1:
            return True
        return self.stats.chi2_change_over_noise(self.options.convergence_criteria) < CONVERGED

    def chain_converged(self) -> bool:
        """If in doubt, ask each term but the last how far it would move now."""
        if self._has_converged or self.has_converged():
            return True
        trials = (trial_update(self.chain, index) for index in self.updated[:-1])
        criteria = self.options.convergence_criteria
        return all(stats.chi2_change_over_noise(criteria) < STILL_MOVING for stats in trials)


def _extrapolate(anderson: Anderson, epochs: Epochs, epoch: Epoch) -> bool:
    """Return whether the parameters were moved. χ² judges that, so all must minimise the same."""
    moving, solutions = epoch.moving, epochs.chain.solutions
    is_whole = len(moving) > 1 and moving == list(epochs.whole_chain)
    has_one_chi2 = not epochs.options.robust and all(solutions[i].term.fits_chi2 for i in moving)
    is_suitable = is_whole and has_one_chi2 and bool(epochs.stats.iterations)
    if not is_suitable or epochs.has_converged():
        anderson.forget()
    return is_suitable and anderson.extrapolate()


def _update_or_undo(
    chain: ReducedChain, index: int, options: UpdateOptions, anderson: Anderson
) -> None:
    """Update the first term after an extrapolation, and take that back if χ² has risen."""
    solution = chain.solutions[index]
    before, saved = solution.stats, (solution.params.copy(), solution.flag_reasons.copy())
    update_term(chain, index, options)
    if solution.stats.chi2_after > before.chi2_after + before.chi2_rounding:
        anderson.undo()
        solution.params, solution.flag_reasons = saved
        solution.changed()
        update_term(chain, index, options)
