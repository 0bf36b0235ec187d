"""Gives each term its turns, epoch by epoch, and judges whether the chain has settled."""

from collections.abc import Callable

from mpical.solve.accelerate import Anderson
from mpical.solve.chain import Chain
from mpical.solve.initial import Guess, head_starts, may_guess, opening_guess
from mpical.solve.stats import SETTLED, STILL_MOVING, SolverStats
from mpical.solve.update import Orders

Epoch = dict[int, int]
"""The most iterations for each term that has a turn, by its place in the chain."""


class Epochs:
    def __init__(self, chain: Chain, reweight: Callable[[], None] | None = None) -> None:
        self.reweight = reweight
        self.chain, self.options = chain, chain.setup.config.solver
        n_terms, caps = len(chain.setup.config.terms), self.options.iter_recipe
        self.recipe: list[Epoch] = [
            {at: cap for at, cap in enumerate(caps[first : first + n_terms]) if chain.is_solved(at)}
            for first in range(0, len(caps), n_terms)
        ]
        # Each term that moves at all, with the last cap that lets it.
        latest = {at: cap for epoch in self.recipe for at, cap in epoch.items() if cap}
        self.extra: Epoch = dict(sorted(latest.items()))
        grids = {at: chain.solutions[at].grid for at in self.extra}
        self.unguessed = {at: grid for at, grid in grids.items() if may_guess(grid)}
        self.drift: Anderson | None = None
        self.latest = SolverStats()
        """The sum of the latest epoch's turns."""

    def run(self) -> bool:
        """Solve the chain. Return whether it has settled."""
        for at, guess in head_starts(self.unguessed):
            self.chain.turn(at, Orders(guess, None))
        last_epoch = {at: number for number, epoch in enumerate(self.recipe) for at in epoch}
        repeats = self.options.until_converged
        n_full = len(self.options.iter_recipe) // len(self.chain.setup.config.terms)
        for number, epoch in enumerate(self.recipe):
            if self.reweight and 0 < number < n_full:
                self.reweight()
            self._epoch(
                epoch, set() if repeats else {at for at in epoch if last_epoch[at] == number}
            )
        if not repeats:
            return self._has_settled()
        n_epochs = len(self.recipe)
        while not self._is_calm() and n_epochs < self.options.max_epochs:
            if self.reweight:
                self.reweight()
            self._epoch(self.extra, set())
            n_epochs += 1
        is_calm = self._is_calm()
        if weeded := [at for at in self.extra if self.chain.solutions[at].grid.options.min_snr]:
            self._epoch({at: cap for at, cap in self.extra.items() if at >= weeded[0]}, set(weeded))
        return is_calm or self._has_settled()

    def _is_calm(self) -> bool:
        if len(self.extra) == 1 and self.latest.converged_fraction == 1 and not self.reweight:
            return True
        return self.latest.movement(self.options.convergence_criteria) < SETTLED

    def _has_settled(self) -> bool:
        """Ask each term but the last how far it would move now, on a sample of its intervals."""
        criteria, updated = self.options.convergence_criteria, self.chain.updated
        return self._is_calm() or all(
            self.chain.rehearse(at).movement(criteria) < STILL_MOVING for at in updated[:-1]
        )

    def _epoch(self, epoch: Epoch, lasts: set[int]) -> None:
        moving = [at for at, cap in epoch.items() if cap]
        # A jump is judged by χ², so every turn must minimise the same one.
        is_plain = not (
            self.reweight or any(self.chain.solutions[at].gain_type.equations for at in moving)
        )
        is_whole = len(moving) > 1 and moving == list(self.extra) and is_plain
        drift = self.drift if is_whole and not self._is_calm() else None
        has_jumped = drift is not None and drift.jump()
        if is_whole and not drift and self.latest.iterations:
            self.drift = Anderson([self.chain.solutions[at] for at in moving[1:]])
        elif not drift:
            self.drift = None

        total = SolverStats()
        for at, cap in epoch.items():
            solution = self.chain.solutions[at]
            orders = Orders(self._guess(at, cap), cap, at in lasts)
            if drift and has_jumped and at == moving[0]:
                before, saved = solution.tally, solution.snapshot()
                self.chain.turn(at, orders)
                if solution.tally.chi2_after > before.chi2_after + before.chi2_noise:
                    drift.undo()
                    solution.restore(saved)
                    self.chain.turn(at, orders)
            else:
                self.chain.turn(at, orders)
            total += solution.tally if cap else SolverStats()
        self.latest = total if moving else self.latest

    def _guess(self, at: int, cap: int) -> Guess:
        if not cap or at not in self.unguessed:
            return Guess.NONE
        grid = self.unguessed.pop(at)
        return Guess.IF_BETTER if self.chain.solutions[at].n_turns else opening_guess(grid)
