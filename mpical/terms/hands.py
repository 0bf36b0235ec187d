"""Diagonal types, in which each hand has the same function of its own parameters."""

from collections.abc import Sequence
from copy import copy
from typing import Any

import numpy as np

from mpical.arrays import Array, summed
from mpical.jones import CORR_ELEMENTS, Matrix, add, diagonal
from mpical.terms.base import Cells, Context, GainType, Probe, Term, Unsuitable, harmonic


class HandTerm(GainType):
    """The methods are those of `Term`, with one complex value in place of each matrix."""

    def gain(self, params: Array, cells: Cells) -> Array:
        raise NotImplementedError

    def derivative(self, params: Array, gain: Array, cells: Cells) -> list[Any]:
        raise NotImplementedError

    def guess(self, target: Array, weight: Array, cells: Cells) -> tuple[Array, Array] | None:
        return None

    def for_data(self, context: Context) -> Term:
        if not (context.per_array and self.unitary):
            return Hands(self, context)
        if context.n_corr < 4 or context.scalar:
            raise Unsuitable(
                "cannot be solved per array here: a phase that all antennas share shows only "
                "between the hands, in the cross-hands. Use four correlations without scalar, "
                "or solve_per=antenna"
            )
        return BetweenHands(self, context)


class Hands(Term):
    """The matrix form of a HandTerm. The parameters of the first hand come first."""

    def __init__(self, hand: HandTerm, context: Context) -> None:
        self.hand = hand
        self.entries = diagonal(CORR_ELEMENTS[context.n_corr])
        self.groups = [self.entries] if context.scalar else [(entry,) for entry in self.entries]
        for name, default in vars(GainType).items():
            if isinstance(default, bool) or name == "equations":
                setattr(self, name, getattr(hand, name))
        self.parameters = [*hand.parameters] * len(self.groups)
        self.start = [*hand.identity()] * len(self.groups)
        n_own = len(hand.parameters)
        self.angles = [at for at in range(len(self.parameters)) if at % n_own in hand.angles]

    def split(self, params: Array) -> Array:
        return params.reshape(len(self.groups), -1, *params.shape[1:])

    def gain(self, params: Array, cells: Cells) -> Matrix:
        return add(
            dict.fromkeys(group, self.hand.gain(own, cells))
            for group, own in zip(self.groups, self.split(params), strict=True)
        )

    def derivative(self, params: Array, gain: Matrix, cells: Cells) -> list[Matrix]:
        return [
            dict.fromkeys(group, slope)
            for group, own in zip(self.groups, self.split(params), strict=True)
            for slope in self.hand.derivative(own, gain[group[0]], cells)
        ]

    def guess(self, target: Matrix, weight: Matrix, cells: Cells) -> tuple[Array, Matrix] | None:
        params = []
        gain: Matrix = {}
        for group in self.groups:
            own_target, own_weight = (summed(both[e] for e in group) for both in (target, weight))
            if (guessed := self.hand.guess(own_target, own_weight, cells)) is None:
                return None
            params.append(guessed[0])
            gain |= dict.fromkeys(group, guessed[1])
        return np.concatenate(params), gain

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
    """A phase-like gain that all antennas share: the first hand's, with the second held at 1."""

    fits_cross_hands = True

    def derivative(self, params: Array, gain: Matrix, cells: Cells) -> list[Matrix]:
        slopes = super().derivative(params, gain, cells)
        return [slope if (0, 0) in slope else {} for slope in slopes]

    def guess_common(self, params: Array, probe: Probe, cells: Cells) -> Array:
        signal = harmonic(lambda angle: probe({(0, 0): np.exp(1j * angle), (1, 1): 1}), order=1)
        guessed = self.hand.guess(signal[None, None], abs(signal)[None, None], cells)
        return params if guessed is None else np.concatenate([guessed[0], self.split(params)[1]])
