"""The solution of a pointing term: offsets to the engine, and gains to the rest of the chain.

With the beam E, a direction at x and an offset Δ, both as l + im in radians and in the frame of the
dish, the gain is E(x − Δ) E(x)⁻¹.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from mpical import jones
from mpical.arrays import Array, ratio
from mpical.grid import Axis
from mpical.jones import JonesIndex, Matrix
from mpical.plan.types import Setup, Task, TermPlan
from mpical.sky.coordinates import offsets, unit_vectors
from mpical.sky.geometry import elements_of
from mpical.solve.solution import Factor, Solution
from mpical.terms.pointing import BASIS, Linearised

BEAM_NULL = 1e-8
"""Where the beam's determinant is below this share of its peak's, the gain is the identity."""


@dataclass(frozen=True)
class KnownFactor:
    gain_shape: tuple[int, tuple[JonesIndex, ...]]
    time_cells: Axis
    gains_at: Any


class StoredPointing(Solution):
    """Each direction has the offsets, and the gains at the middle of each interval."""

    beam_gains: Callable[[slice], Matrix]

    def gains_in(self, times: slice) -> Matrix:
        return self.beam_gains(times)


class PointingSolution(Solution):
    """Its grid has one direction, since all share the offsets, and one cell in each interval."""

    def __init__(self, setup: Setup, subtask: Task, term: TermPlan) -> None:
        super().__init__(subtask, replace(term, gain_type=Linearised(), grid=term.unknowns_grid))
        assert setup.beam and setup.feeds
        self.beam, self.free = setup.beam, list(term.free_directions)
        self.make_stored = partial(StoredPointing, subtask, term)
        self.gain_shape = term.n_dir, term.gain_type.entries
        field = self.partition.keys["FIELD_ID"]
        self.parallactic = partial(setup.feeds.parallactic, field)
        self.angles, centre = self.parallactic(subtask.integrations["TIME"]), setup.pointings[field]
        vectors = [unit_vectors(*d.position or setup.centres[field]) for d in setup.directions]
        self.lm = offsets(np.array(vectors), centre)[:, :2] @ np.array([1, 1j])

    def gains_at(self, times: Array, chans: Array, nudge: complex = 0) -> Matrix:
        shifts = self._shifts()[:, self.grid.time.index[times]] + nudge
        return self._beam_ratio(self.angles[:, times], shifts, chans)

    def slopes_at(self, times: Array, chans: Array, antennas: slice) -> list[Matrix]:
        is_good = ~self.flags_at(times, chans)[0]
        slopes = self._linearise(times, chans)[1:]
        return [{e: (value * is_good)[antennas] for e, value in slope.items()} for slope in slopes]

    def present_factors(self) -> dict[str, list[Factor]]:
        """Return the factors of `Linearised`."""
        latest: dict[bytes, list[Matrix]] = {}

        def factor(index: int, times: Array, chans: Array) -> Matrix:
            if (key := times.tobytes() + b"," + chans.tobytes()) not in latest:
                latest.clear()
                latest[key] = self._linearise(times, chans)
            return latest[key][index]

        return {
            name: [KnownFactor(self.gain_shape, self.time_cells, partial(factor, index))]
            for index, name in enumerate(BASIS.values())
        }

    def as_stored(self) -> Solution:
        stored, chans = self.make_stored(), np.arange(len(self.chan_hz))
        for name in ("params", "variance", "jhj", "chi2"):
            getattr(stored, name)[:] = getattr(self, name)
        stored.flag_reasons[:] = self.flag_reasons[..., self.grid.freq.index]
        angles, shifts = self.parallactic(self.time_s), self._shifts()
        stored.beam_gains = lambda some: self._beam_ratio(angles[:, some], shifts[:, some], chans)
        return stored

    def _shifts(self) -> Array:
        """Return Δ as (n_ant, n_time, n_freq), and 0 where it is flagged."""
        return ((self.params[0] + 1j * self.params[1]) * (self.flag_reasons[0] == 0))[:, 0]

    def _linearise(self, times: Array, chans: Array) -> list[Matrix]:
        """Return the gain's tangent at the present offsets: its value at 0, and its two slopes."""
        # A difference across a pixel, since the interpolated beam has a kink at each.
        half, shifts = self.beam.pixel / 2, self._shifts()[:, None, self.grid.time.index[times]]
        shifts = shifts[..., self.grid.freq.index[chans]]
        base, slopes = self.gains_at(times, chans), []
        for nudge, shift in ((half, shifts.real), (1j * half, shifts.imag)):
            after, before = (self.gains_at(times, chans, sign * nudge) for sign in (1, -1))
            slopes.append({e: (after[e] - before[e]) / np.float32(2 * half) for e in base})
            base = {e: base[e] - shift.astype(np.float32) * slopes[-1][e] for e in base}
        return [base, *slopes]

    def _beam_ratio(self, angles: Array, shifts: Array, chans: Array) -> Matrix:
        """Return (n_ant, n_dir, n_time, n_chan) gains, given (n_ant, n_time) parallactic angles."""
        n_dir, elements = self.gain_shape
        shape = (len(angles), n_dir, angles.shape[1], len(chans))
        gains = {(a, b): np.full(shape, a == b, np.complex64) for a, b in elements}
        lm, intervals = (
            np.exp(1j * angles)[:, None] * self.lm[self.free, None],
            self.grid.freq.index,
        )
        for interval in np.unique(intervals[chans]):
            inside = np.flatnonzero(intervals[chans] == interval)
            moved = self._beam(lm - shifts[:, None, :, interval], chans[inside])
            plain = self._beam(lm, chans[inside])
            determinant, span = jones.determinant(plain), slice(inside[0], inside[-1] + 1)
            least = BEAM_NULL * self.beam.peak ** len(jones.diagonal(elements))
            is_regular = abs(determinant) > least
            reciprocal = ratio(determinant.conj() * is_regular, abs(determinant) ** 2)
            for (a, b), value in jones.product(moved, jones.adjugate(plain)).items():
                gain = np.where(is_regular, value * reciprocal, a == b)
                gains[a, b][:, self.free, :, span] = gain
        return gains

    def _beam(self, lm: Array, chans: Array) -> Matrix:
        """Return E as (..., n_chan), given (...) complex positions."""
        values = self.beam.jones(lm, self.chan_hz[chans])
        pairs = zip(self.gain_shape[1], elements_of(self.partition.corr_names), strict=True)
        return {element: values[..., a, b, :] for element, (a, b) in pairs}
