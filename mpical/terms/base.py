"""What a gain type says about itself. It holds only maths; the engine does the rest."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mpical.arrays import Array, run_index
from mpical.jones import FULL, JonesIndex, Matrix, diagonal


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
        starts = self.edges[:-1]
        for lowest in np.unique(self.freq_hz[starts]):
            intervals = np.flatnonzero(self.freq_hz[starts] == lowest)
            yield intervals, starts[intervals, None] + np.arange(np.diff(self.edges)[intervals[0]])

    def subset(self, intervals: Array) -> Cells:
        """Return the cells of the intervals that a mask picks."""
        kept = intervals[self.interval]
        edges = np.append(0, np.cumsum(np.diff(self.edges)[intervals]))
        return replace(self, time_s=self.time_s[kept], freq_hz=self.freq_hz[kept], edges=edges)


class Context(NamedTuple):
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
"""A correlation, its weight and datum, and a row of the design; see `solve.equations.SymbolicVis`."""

Probe = Callable[[Matrix], Array]
"""Returns χ² in each cell, for some gains of one direction."""


class GainType:
    """What `Term` and `HandTerm` share.

    `params` is always (n_param, n_ant, n_dir, n), where n counts cells unless noted.
    """

    parameters: Sequence[str] = ()
    """The names of the real parameters of one antenna, direction and interval."""

    start: Sequence[float] | None = None
    """The parameters for which the gain is the identity. None is all zeros."""

    angles: Sequence[int] = ()
    """The positions of the parameters that come round again after 2π."""

    stores_parameters = True
    """If not, they are the real and imaginary parts of entries, and only the gain is stored."""

    per_channel = False
    """Whether the gain varies with frequency inside an interval."""

    unitary = False
    """Whether the gain only turns the signal, and so cannot match the data's flux scale."""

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
    """A static method that says how a sample enters the sums, if the type does not minimise χ²."""

    def identity(self) -> Array:
        return np.array(self.start or [0.0] * len(self.parameters))

    def relative(self, params: Array, reference: Array) -> Array:
        """Return the (..., n_interval) parameters of the gain with the reference's phases out."""
        return params - reference if self.unitary else params

    def reference_variance(self, params: Array, reference: Array, variance: Array) -> Array:
        """Return what the variance of the reference adds to that of `relative`."""
        return variance


class Term(GainType):
    """A type whose gain is a 2×2 matrix, given as {(row, column): value} without its zeros."""

    entries: tuple[JonesIndex, ...] = FULL
    """The entries that the gain has."""

    needs_cross_hands = True

    fits_cross_hands = False
    """Whether a diagonal gain is measured by the cross-hands, and not the parallel hands."""

    intervals: tuple[int, int] | None = None
    """The integrations and channels in an interval, for a type that is known and not solved."""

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

    def guess_common(self, params: Array, probe: Probe, cells: Cells) -> Array:
        """Improve (..., n_interval) parameters by what only polarisation shows: a common turn."""
        return params

    def without_search(self) -> Term:
        """Return a term whose `guess` leaves what this one searches for at 0."""
        return self

    def first_hand(self, params: Array) -> Array:
        """Return the parameters of a gain whose hands are both this one's first."""
        return params

    def names(self, hands: Sequence[str]) -> list[str]:
        """Return the name in the store of each parameter, given the parallel hands' names."""
        return [name.format(hand=hands[0]) for name in self.parameters]

    def for_data(self, context: Context) -> Term:
        """Return the term that the engine uses. Raises Unsuitable."""
        if context.scalar:
            raise Unsuitable("cannot be scalar: only types with a gain for each hand can. Unset it")
        return self

    @property
    def is_diagonal(self) -> bool:
        return self.entries == diagonal(self.entries)

    def wrapped(self, params: Array) -> Array:
        """Return parameters of the same gain, with every angle between -π and π."""
        result = params.copy()
        result[list(self.angles)] = wrap(params[list(self.angles)])
        return result


class Unsuitable(Exception):
    """Says why a type cannot be used as asked, in words that follow the type's name."""


# Small functions that gain types share.


def phasor(angles: Array) -> Array:
    """Return exp(i angles)."""
    # Imported late, so that planning and help need neither Numba nor its cache.
    from mpical.kernels import phasors

    return phasors.phasor(angles)


def wrap(angles: Array) -> Array:
    return angles - 2 * np.pi * np.round(angles / (2 * np.pi))


def harmonic(chi2: Callable[[float], Array], order: int) -> Array:
    """Return c in each cell, such that χ²(α) ≈ constant − Re(c exp(−i order α)).

    It is 0 where χ² varies by no more than the rounding of its sums.
    """
    samples = np.array([chi2(quarter * np.pi / 2 / order) for quarter in range(4)])
    c = (samples[2] - samples[0] + 1j * (samples[3] - samples[1])) / 2
    return np.where(abs(c) > 1e-6 * abs(samples).max(axis=0), c, 0)
