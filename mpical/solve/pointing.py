"""The solution of a pointing term: offsets to the engine, and gains to the rest of the chain."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import msgspec
import numpy as np

from mpical import jones
from mpical.arrays import Array, ratio, run_index
from mpical.jones import JonesIndex, Matrix
from mpical.plan.types import Setup, Task, TermPlan
from mpical.sky.coordinates import offsets, unit_vectors
from mpical.sky.geometry import elements_of
from mpical.solve.solution import Factor, Solution
from mpical.terms.pointing import BASIS, Linearised

NULL = 1e-8
"""Where the beam's determinant is below this share of its peak's, the gain is the identity."""


@dataclass(frozen=True)
class Known:
    """A `Factor` that is no solution."""

    gain_shape: tuple[int, tuple[JonesIndex, ...]]
    gain_time_edges: Array
    gains_at: Any


class PointingSolution(Solution):
    def __init__(self, setup: Setup, task: Task, grid: TermPlan) -> None:
        options = msgspec.structs.replace(
            grid.options, pinned_directions=[] if grid.is_solved else [0]
        )
        super().__init__(
            setup, task, replace(grid, gain_type=Linearised(), n_dir=1, options=options)
        )
        assert setup.beam and setup.feeds
        self.beam, self.free = setup.beam, list(grid.free_directions)
        self.blank = partial(Solution, setup, task, grid)
        self.gain_shape = grid.n_dir, grid.gain_type.entries
        self.gain_time_edges = np.arange(self.time_edges[-1] + 1)
        self.chan_hz = task.partition.freq_hz[task.chans]
        field = task.partition.keys["FIELD_ID"]
        self.parallactic = partial(setup.feeds.parallactic, field)
        self.angles = self.parallactic(task.integrations["TIME"])
        vectors = [unit_vectors(*own.position or setup.centres[field]) for own in setup.directions]
        self.places = offsets(np.array(vectors), setup.centres[field])[:, :2] @ np.array([1, 1j])

    def gains_at(self, times: Array, chans: Array, nudge: complex = 0) -> Matrix:
        shifts = self._shifts()[:, self.interval_of(times)] + nudge
        return self._ratio(self.angles[:, times], shifts, chans)

    def own_factors(self) -> dict[str, list[Factor]]:
        """Return the factors of `Linearised`."""
        latest: dict[bytes, list[Matrix]] = {}

        def factor(at: int, times: Array, chans: Array) -> Matrix:
            if (key := times.tobytes() + b"," + chans.tobytes()) not in latest:
                latest.clear()
                latest[key] = self._expand(times, chans)
            return latest[key][at]

        return {
            name: [Known(self.gain_shape, self.gain_time_edges, partial(factor, at))]
            for at, name in enumerate(BASIS.values())
        }

    def as_stored(self) -> Solution:
        """Each direction gets the offsets, and the gains at the middle of each interval."""
        stored = self.blank()
        for name in ("params", "variance", "jhj", "chi2"):
            getattr(stored, name)[:] = getattr(self, name)
        stored.reasons[:] = self.reasons.repeat(np.diff(self.freq_edges), axis=-1)
        chans = np.arange(len(self.chan_hz))
        angles, shifts = self.parallactic(self.time_s), self._shifts()
        stored.gains_in = lambda times: self._ratio(angles[:, times], shifts[:, times], chans)  # type: ignore[method-assign]
        return stored

    def _shifts(self) -> Array:
        """Return Δl + i Δm as (n_ant, n_time, n_freq), and 0 where it is flagged."""
        return ((self.params[0] + 1j * self.params[1]) * (self.reasons == 0))[:, 0]

    def _expand(self, times: Array, chans: Array) -> list[Matrix]:
        # A difference across a pixel, since the interpolated beam has a kink at each.
        half, shifts = self.beam.pixel / 2, self._shifts()[:, None, self.interval_of(times)]
        shifts = shifts.repeat(np.diff(self.freq_edges), axis=-1)[..., chans]
        base, slopes = self.gains_at(times, chans), []
        for nudge, shift in ((half, shifts.real), (1j * half, shifts.imag)):
            after, before = (self.gains_at(times, chans, sign * nudge) for sign in (1, -1))
            slopes.append({e: (after[e] - before[e]) / np.float32(2 * half) for e in base})
            base = {e: base[e] - shift.astype(np.float32) * slopes[-1][e] for e in base}
        return [base, *slopes]

    def _ratio(self, angles: Array, shifts: Array, chans: Array) -> Matrix:
        """Return gains (n_ant, n_dir, n_time, n_chan), given angles (n_ant, n_time)."""
        n_dir, entries = self.gain_shape
        shape = (len(angles), n_dir, angles.shape[1], len(chans))
        gains = {(a, b): np.full(shape, a == b, np.complex64) for a, b in entries}
        places = np.exp(1j * angles)[:, None] * self.places[self.free, None]
        interval = run_index(self.freq_edges)[chans]
        for at in np.unique(interval):
            own = np.flatnonzero(interval == at)
            moved, plain = (
                self._beam(places - shift, chans[own]) for shift in (shifts[:, None, :, at], 0)
            )
            determinant = jones.determinant(plain)
            is_regular = abs(determinant) > NULL * self.beam.peak ** len(jones.diagonal(entries))
            reciprocal = ratio(determinant.conj() * is_regular, abs(determinant) ** 2)
            for (a, b), value in jones.product(moved, jones.adjugate(plain)).items():
                span = slice(own[0], own[-1] + 1)
                gains[a, b][:, self.free, :, span] = np.where(
                    is_regular, value * reciprocal, a == b
                )
        return gains

    def _beam(self, places: Array, chans: Array) -> Matrix:
        values = self.beam.at(places, self.chan_hz[chans])
        where = elements_of(self.partition.corr_names)
        return {
            e: values[..., a, b, :] for e, (a, b) in zip(self.gain_shape[1], where, strict=True)
        }


def make_solution(setup: Setup, task: Task, grid: TermPlan) -> Solution:
    return (PointingSolution if grid.gain_type.is_linearised else Solution)(setup, task, grid)
