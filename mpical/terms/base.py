"""What a gain type says about itself. It holds only maths; the engine does the rest."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from mpical.arrays import Array, owners
from mpical.jones import ENTRIES, FULL, Entry, Matrix, add, diagonal


@dataclass(frozen=True)
class Cells:
    """The places at which a term has a gain. Solution interval i has cells edges[i]:edges[i+1]."""

    time_s: Array
    freq_hz: Array
    edges: Array
    band_hz: tuple[float, float]
    """The lowest and highest channel of the whole spectral window, whatever is selected."""

    @cached_property
    def interval(self) -> Array:
        return owners(self.edges)

    def spread(self, values: Array) -> Array:
        """Repeat (..., n_interval) values for each cell."""
        n_interval = len(self.edges) - 1
        if n_interval in (1, len(self.freq_hz)):
            return np.broadcast_to(values, (*values.shape[:-1], len(self.freq_hz)))
        return np.repeat(values, np.diff(self.edges), axis=-1)

    def total(self, values: Array) -> Array:
        """Sum (..., n_cell) values over each interval."""
        if len(self.edges) - 1 == len(self.freq_hz):
            return values
        return np.add.reduceat(values, self.edges[:-1], axis=-1)

    def subset(self, intervals: Array) -> Cells:
        """Return the cells of the intervals that a mask picks."""
        kept = intervals[self.interval]
        edges = np.append(0, np.cumsum(np.diff(self.edges)[intervals]))
        return replace(self, time_s=self.time_s[kept], freq_hz=self.freq_hz[kept], edges=edges)


class GainType:
    """What `Term` and `HandTerm` share.

    `params` is always (n_param, n_ant, n_dir, n), where n counts cells unless noted.
    """

    parameters: Sequence[str] = ()
    """The names of the real parameters of one antenna, direction and interval."""

    start: Sequence[float] | None = None
    """The parameters for which the gain is the identity. None is all zeros."""

    stores_parameters = True
    """If not, the parameters are the gain's own entries and the store holds only the gain."""

    per_channel = False
    """Whether the gain varies with frequency inside an interval."""

    unitary = False
    """Whether the gain only turns the signal, and so cannot match the data's flux scale."""

    searches = False
    """Whether `guess` searches among many minima. `initial_estimate` turns such a guess off."""

    has_offset = True
    """Whether the type can fit a constant phase beside what it searches for."""

    is_referenced = False
    """Whether solutions are made relative to the reference antenna's."""

    def identity(self) -> Array:
        return np.array(self.start or [0.0] * len(self.parameters))

    def relative(self, params: Array, reference: Array) -> Array:
        """Return the (..., n_interval) parameters of the gain with the reference's phases out."""
        return params - reference if self.unitary else params

    def wrapped(self, params: Array) -> Array:
        """Return parameters of the same gain, with any angle between -π and π."""
        return params


class Term(GainType):
    """A type whose gain is a 2×2 matrix, given as {(row, column): value} without its zeros."""

    entries: tuple[Entry, ...] = FULL
    """The entries that the gain has."""

    def gain(self, params: Array, cells: Cells) -> Matrix:
        raise NotImplementedError

    def derivative(self, params: Array, gain: Matrix, cells: Cells) -> list[Matrix]:
        """Return the derivative of the gain by each parameter."""
        raise NotImplementedError

    def guess(self, target: Matrix, weight: Matrix, cells: Cells) -> tuple[Array, Matrix] | None:
        """Estimate the parameters from noisy gains, which are target / weight in each cell.

        Return parameters for each interval, and the gain at unit amplitude against which other
        antennas are then measured. None leaves the term to start from the identity.
        """
        return None

    def first_hand(self, params: Array) -> Array:
        """Return the parameters of a gain whose hands are both this one's first, if it has hands."""
        return params

    def names(self, hands: Sequence[str]) -> list[str]:
        """Return the name in the store of each parameter, given the parallel hands' names."""
        return [name.format(hand=hands[0]) for name in self.parameters]

    def for_data(self, n_corr: int, scalar: bool) -> Term:
        """Return the term that the engine solves for data of so many correlations."""
        return self


class HandTerm(GainType):
    """A diagonal type in which each hand has the same function of its own parameters.

    The methods are those of `Term`, with one complex value in place of each matrix.
    """

    def gain(self, params: Array, cells: Cells) -> Array:
        raise NotImplementedError

    def derivative(self, params: Array, gain: Array, cells: Cells) -> list[Any]:
        raise NotImplementedError

    def guess(self, target: Array, weight: Array, cells: Cells) -> tuple[Array, Array] | None:
        return None

    def for_data(self, n_corr: int, scalar: bool) -> Term:
        return Hands(self, n_corr, scalar)


class Hands(Term):
    """The matrix form of a HandTerm. The parameters of the first hand come first."""

    def __init__(self, hand: HandTerm, n_corr: int, scalar: bool) -> None:
        self.hand = hand
        self.entries = diagonal(ENTRIES[n_corr])
        self.groups = [self.entries] if scalar else [(entry,) for entry in self.entries]
        self.parameters = [*hand.parameters] * len(self.groups)
        self.start = [*hand.identity()] * len(self.groups)
        for name, default in vars(GainType).items():
            if isinstance(default, bool):
                setattr(self, name, getattr(hand, name))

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
        params, gain = [], {}
        for group in self.groups:
            pooled = (sum(matrix[entry] for entry in group) for matrix in (target, weight))
            if (guessed := self.hand.guess(*pooled, cells)) is None:  # type: ignore[call-arg]
                return None
            params.append(guessed[0])
            gain |= dict.fromkeys(group, guessed[1])
        return np.concatenate(params), gain

    def relative(self, params: Array, reference: Array) -> Array:
        return np.concatenate(list(map(self.hand.relative, *map(self.split, (params, reference)))))

    def first_hand(self, params: Array) -> Array:
        return np.concatenate([self.split(params)[0]] * len(self.groups))

    def wrapped(self, params: Array) -> Array:
        return np.concatenate([self.hand.wrapped(own) for own in self.split(params)])

    def names(self, hands: Sequence[str]) -> list[str]:
        return [f"{name}_{hand}" for hand in hands for name in self.hand.parameters]
