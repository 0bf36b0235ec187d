"""What a gain type says about itself. It holds only maths; the engine does the rest."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mpical.arrays import Array, run_index
from mpical.jones import FULL, JonesIndex, Matrix, diagonal


@dataclass(frozen=True)
class Cells:
    """Where a term has a gain: one value in each cell. time_s and freq_hz are (n_cell,)."""

    time_s: Array
    freq_hz: Array
    edges: Array
    """(n_interval + 1,): solution interval i has the cells edges[i]:edges[i+1]."""
    band_hz: tuple[Any, Any]
    """The lowest and highest channel of the whole spectral window, whatever is selected.

    Where windows are joined, the built-in types may be given (n_cell,) of each.
    """

    @cached_property
    def interval(self) -> Array:
        """(n_cell,): the solution interval of each cell."""
        return run_index(self.edges)

    def spread(self, values: Array) -> Array:
        """Repeat (..., n_interval) values for each cell."""
        n_interval = len(self.edges) - 1
        if n_interval in (1, len(self.freq_hz)):
            return np.broadcast_to(values, (*values.shape[:-1], len(self.freq_hz)))
        return values.repeat(self.edges[1:] - self.edges[:-1], axis=-1)

    def total(self, values: Array) -> Array:
        """Sum (..., n_cell) values over each interval."""
        if len(self.edges) - 1 == len(self.freq_hz):
            return values
        return np.add.reduceat(values, self.edges[:-1], axis=-1)

    def alike(self) -> Iterator[tuple[Array, Array]]:
        """Yield intervals that have the same frequencies, and their (n_interval, n) cells."""
        starts, lengths = self.edges[:-1], np.diff(self.edges)
        offset_hz = self.freq_hz - sum(self.band_hz) / 2
        # Windows that overlap may have intervals that start alike, and go on differently.
        traits = self.freq_hz[starts], offset_hz[starts + lengths - 1], lengths
        order = np.lexsort(traits)
        is_new = np.diff(np.array(traits)[:, order]).any(axis=0)
        for intervals in np.split(order, np.flatnonzero(is_new) + 1):
            yield intervals, starts[intervals, None] + np.arange(lengths[intervals[0]])

    def subset(self, intervals: Array) -> Cells:
        """Return the cells of the intervals that an (n_interval,) mask picks."""
        kept = intervals[self.interval]
        edges = np.append(0, np.cumsum(np.diff(self.edges)[intervals]))
        low, high = (end[kept] if np.ndim(end) else end for end in self.band_hz)
        return Cells(self.time_s[kept], self.freq_hz[kept], edges, (low, high))


class TermContext(NamedTuple):
    """The data and options that a type is used with."""

    n_corr: int
    hands: tuple[str, ...]
    """The names of the parallel hands."""
    scalar: bool = False
    per_array: bool = False
    is_fixed: bool = False
    has_beam: bool = False

    @property
    def is_circular(self) -> bool:
        return self.hands[0][0] in "RL"


Equation = tuple[JonesIndex, Any, Any, list[Any]]
"""A correlation, its weight and datum, and a row of the design; see `solve.equations`."""

Probe = Callable[[Matrix], Array]
"""Returns (n_cell,) χ², for trial gains of one direction."""


class GainType:
    """What `Term` and `HandTerm` share.

    `params` is always (n_param, n_ant, n_dir, n), where n counts cells unless noted.
    Gains have no unit, and their elements broadcast to (n_ant, n_dir, n_cell).
    `mpical help types` prints the first line of each type's docstring.
    """

    parameters: Sequence[str] = ()
    """The names of the real parameters of one antenna, direction and interval."""

    start: Sequence[float] | None = None
    """The parameters for which the gain is the identity. None is all zeros."""

    angles: Sequence[int] = ()
    """The indices of the parameters that are angles, with a period of 2π."""

    stores_parameters = True
    """If not, they are the real and imaginary parts of elements, and only the gain is stored."""

    per_channel = False
    """Whether the gain varies with frequency inside an interval."""

    unitary = False
    """Whether the gain only rotates or changes phases, so cannot match the data's flux scale."""

    is_referenced = False
    """Whether solutions are made relative to the reference antenna's."""

    searches = False
    """Whether `guess` searches among many minima. `initial_estimate` turns such a guess off."""

    has_offset = True
    """Whether the type can fit a constant phase beside what it searches for."""

    needs_cross_hands = False

    is_linearised = False
    """Whether its sums hold only near the present parameters. See `terms.pointing`."""

    equations: Callable[[Any], Iterable[Equation]] | None = None
    """A static method that says how a visibility enters the sums, if not as it does in χ²."""

    def identity(self) -> Array:
        """Return the (n_param,) parameters of the identity."""
        return np.array(self.start or [0.0] * len(self.parameters))

    def moved(self, params: Array, step: Array) -> Array:
        """Return params + step, to first order."""
        return params + step

    def relative(self, params: Array, reference: Array) -> Array:
        """Return the (..., n_interval) parameters of the gain with the reference's phases out."""
        return params - reference if self.unitary else params

    def reference_variance(self, params: Array, reference: Array, variance: Array) -> Array:
        """Return what the variance of the reference adds to that of `relative`."""
        return variance


class Term(GainType):
    """A type whose gain is a 2×2 matrix, given as {(row, column): value} without its zeros."""

    entries: tuple[JonesIndex, ...] = FULL
    """The elements that the gain has."""

    needs_cross_hands = True

    fits_cross_hands = False
    """Whether a diagonal gain is measured by the cross-hands, and not the parallel hands."""

    n_hands = 1
    """2 if each hand has parameters of its own, in halves, and so can be flagged by itself."""

    is_scalar = False
    """Whether both hands have the same gain, so that either one's data will do."""

    common_modes: Sequence[Sequence[float]] = ()
    """For a leakage: how a real common one, and an imaginary one, change the parameters."""

    is_ambiguous = False
    """Whether the one parameter is an angle that the data fix only up to π."""

    intervals: tuple[int, int] | None = None
    """The integrations and channels in an interval, for a type that is known and not solved."""

    def gain(self, params: Array, cells: Cells) -> Matrix:
        """Return the gain in each cell, with every element of `entries`."""
        raise NotImplementedError

    def derivative(self, params: Array, gain: Matrix, cells: Cells) -> list[Matrix]:
        """Return the derivative of the gain by each parameter."""
        raise NotImplementedError

    def guess(
        self, numerator: Matrix, denominator: Matrix, cells: Cells
    ) -> tuple[Array, Matrix] | None:
        """Estimate the parameters from noisy gains, numerator / denominator in each cell.

        That ratio is the StEFCal update (Salvini & Wijnholds 2014, A&A 571, A97). For one hand,
        g_p = Σ_q w V_pq conj(z) / Σ_q w |z|², where z = M_pq conj(g_q). Each is shaped as a gain.

        Return parameters for each interval, and the gain at unit amplitude against which other
        antennas are then measured. None leaves the term to start from the identity.
        """
        return None

    def guess_common(self, params: Array, probe: Probe, cells: Cells) -> Array:
        """Improve (..., n_interval) parameters by an angle that all antennas share."""
        return params

    def without_search(self) -> Term:
        """Return a term whose `guess` leaves what this one searches for at 0."""
        return self

    def referenced(self, params: Array, reference: Array) -> Array:
        """As `relative`, but the phases come off on the side of the sky, where they are free."""
        return self.relative(params, reference)

    def least_leakage(self, params: Array, unflagged: Array) -> Array:
        """Return the parameters of G U, for the unitary U that makes all the G most diagonal."""
        return params

    def first_hand(self, params: Array) -> Array:
        """Return the parameters of a gain whose hands are both this one's first."""
        return params

    def names(self, hands: Sequence[str]) -> list[str]:
        """Return the name in the store of each parameter, given the parallel hands' names."""
        return [name.format(hand=hands[0]) for name in self.parameters]

    def for_data(self, context: TermContext) -> Term:
        """Return the term that the engine uses. Raises Unsuitable."""
        if context.scalar:
            raise Unsuitable("cannot be scalar: only types with a gain for each feed can. Unset it")
        return self

    @property
    def is_diagonal(self) -> bool:
        return self.entries == diagonal(self.entries)

    def wrapped(self, params: Array) -> Array:
        """Return parameters of the same gain, with every angle between -π and π."""
        result = params.copy()
        angles = params[list(self.angles)]
        result[list(self.angles)] = angles - 2 * np.pi * np.round(angles / (2 * np.pi))
        return result


class Unsuitable(Exception):
    """Says why a type cannot be used as asked, in words that follow the type's name."""
