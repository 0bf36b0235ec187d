"""Diagonal types, in which each hand has the same function of its own parameters."""

from collections.abc import Sequence
from copy import copy
from typing import Any

import numpy as np

from mpical.arrays import Array, summed
from mpical.jones import CORR_ELEMENTS, Matrix, add, diagonal
from mpical.terms.base import Cells, GainType, Probe, Term, TermContext, Unsuitable
from mpical.terms.fringe_search import harmonic


class HandTerm(GainType):
    """The methods are those of `Term`, with one complex value in place of each matrix."""

    def gain(self, params: Array, cells: Cells) -> Array:
        raise NotImplementedError

    def derivative(self, params: Array, gain: Array, cells: Cells) -> list[Any]:
        raise NotImplementedError

    def guess(
        self, numerator: Array, denominator: Array, cells: Cells
    ) -> tuple[Array, Array] | None:
        return None

    def for_data(self, context: TermContext) -> Term:
        if not (context.per_array and self.unitary):
            return Hands(self, context)
        if context.n_corr < 4 or context.scalar:
            raise Unsuitable(
                "cannot be solved per array here: a phase that all antennas share shows only "
                "between the feeds, in the cross-hands. Use four correlations without scalar, "
                "or solve_per=antenna"
            )
        return BetweenHands(self, context)


class Hands(Term):
    """The matrix form of a HandTerm. The parameters of the first hand come first."""

    def __init__(self, hand: HandTerm, context: TermContext) -> None:
        self.hand = hand
        self.entries = diagonal(CORR_ELEMENTS[context.n_corr])
        self.groups = [self.entries] if context.scalar else [(index,) for index in self.entries]
        """The elements that share each set of parameters."""
        for name, default in vars(GainType).items():
            if isinstance(default, bool) or name == "equations":
                setattr(self, name, getattr(hand, name))
        self.parameters = [*hand.parameters] * len(self.groups)
        self.start = [*hand.identity()] * len(self.groups)
        self.is_scalar = len(self.groups) == 1
        self.n_hands = 1 if self.fits_cross_hands else len(self.groups)
        n_param = len(hand.parameters)
        self.angles = [k for k in range(len(self.parameters)) if k % n_param in hand.angles]

    def split(self, params: Array) -> Array:
        """Return (n_param, ...) parameters as (n_group, n_param / n_group, ...)."""
        return params.reshape(len(self.groups), -1, *params.shape[1:])

    def gain(self, params: Array, cells: Cells) -> Matrix:
        return add(
            dict.fromkeys(group, self.hand.gain(hand_params, cells))
            for group, hand_params in zip(self.groups, self.split(params), strict=True)
        )

    def derivative(self, params: Array, gain: Matrix, cells: Cells) -> list[Matrix]:
        return [
            dict.fromkeys(group, slope)
            for group, hand_params in zip(self.groups, self.split(params), strict=True)
            for slope in self.hand.derivative(hand_params, gain[group[0]], cells)
        ]

    def guess(
        self, numerator: Matrix, denominator: Matrix, cells: Cells
    ) -> tuple[Array, Matrix] | None:
        params = []
        gain: Matrix = {}
        for group in self.groups:
            top = summed(numerator[element] for element in group)
            bottom = summed(denominator[element] for element in group)
            if (guessed := self.hand.guess(top, bottom, cells)) is None:
                return None
            params.append(guessed[0])
            gain |= dict.fromkeys(group, guessed[1])
        return np.concatenate(params), gain

    def moved(self, params: Array, step: Array) -> Array:
        return self._by_hand(self.hand.moved, params, step)

    def relative(self, params: Array, reference: Array) -> Array:
        return self._by_hand(self.hand.relative, params, reference)

    def reference_variance(self, params: Array, reference: Array, variance: Array) -> Array:
        return self._by_hand(self.hand.reference_variance, params, reference, variance)

    def without_search(self) -> Term:
        term = copy(self)
        term.hand = copy(self.hand)
        term.hand.searches = False
        return term

    def first_hand(self, params: Array) -> Array:
        return np.concatenate([self.split(params)[0]] * len(self.groups))

    def names(self, hands: Sequence[str]) -> list[str]:
        return [f"{name}_{hand}" for hand in hands for name in self.hand.parameters]

    def _by_hand(self, method: Any, *arrays: Array) -> Array:
        return np.concatenate(list(map(method, *map(self.split, arrays))))


class BetweenHands(Hands):
    """A phase-like gain that all antennas share: the first hand's, with the second fixed at 1."""

    fits_cross_hands = True

    def derivative(self, params: Array, gain: Matrix, cells: Cells) -> list[Matrix]:
        slopes = super().derivative(params, gain, cells)
        return [slope if (0, 0) in slope else {} for slope in slopes]

    def guess_common(self, params: Array, probe: Probe, cells: Cells) -> Array:
        signal = harmonic(lambda angle: probe({(0, 0): np.exp(1j * angle), (1, 1): 1}), order=1)
        guessed = self.hand.guess(signal[None, None], abs(signal)[None, None], cells)
        return params if guessed is None else np.concatenate([guessed[0], self.split(params)[1]])
