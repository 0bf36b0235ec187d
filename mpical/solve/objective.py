"""One term's χ², gradient and curvature, from its sums. The chain rule is applied here."""

from copy import copy
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from mpical.arrays import Array, ratio, summed
from mpical.jones import JonesIndex, Matrix, power
from mpical.kernels.baselines import sum_baselines
from mpical.kernels.jit import n_workers
from mpical.solve.accumulate import NormalSums
from mpical.solve.equations import COUNT, UNIT, Key, Monomial, is_real
from mpical.terms.base import Cells, Term

CELLS_AT_ONCE = 256
Totals = dict[Any, Array]
"""For each monomial u, the (n_ant, n_cell) sums over q of c[u, v] v_q."""


class Evaluation(NamedTuple):
    """The fit at some parameters (n_param, n_ant, n_dir, n_interval)."""

    params: Array
    gain: Matrix
    derivative: list[Matrix]
    totals: Totals
    chi2: Array
    """For each interval, without the part that no gain can change."""
    gradient: Array


class Hessian(NamedTuple):
    """Of χ² by the parameters of one antenna and direction, with all the others held."""

    hessian: Array
    """(n_param, n_param, n_ant, n_dir, n_interval): twice the real part of JᴴWJ."""
    signal: Array
    """The Hessian along the gain itself; a step s changes the gain by √(sᵀ hessian s / signal)."""
    seen: Array
    """Parts of Σ w conj(model) data, on a first axis. A good fit's add to half the signal."""
    by_entry: dict[tuple[JonesIndex, JonesIndex], Array]
    """JᴴWJ for a free gain, in each cell."""

    @property
    def flux_ratio(self) -> Array:
        """The amplitude of the data over that of the model."""
        return ratio(abs(self.seen).sum(axis=0), self.signal / 2)


class Table:
    """Some of the coefficients, as the kernel takes them."""

    def __init__(self, first_plane: dict[Key, int]) -> None:
        self.monomials: dict[Any, int] = {}
        lines = []
        for key, plane in first_plane.items():
            pair = [COUNT if key == COUNT else UNIT] * 2 if isinstance(key, str) else key
            u, v = (self.monomials.setdefault(item, len(self.monomials)) for item in pair)
            lines.append((u, v, plane, -1 if is_real(key) else plane + 1))
        self.lines = np.array(lines, np.int64).reshape(-1, 4)


class Objective:
    """Parameters whose antenna axis has length 1 are shared by all antennas."""

    def __init__(
        self, sums: NormalSums, term: Term, cells: Cells, n_ant: int, n_dir: int, n_fitted: float
    ) -> None:
        """`n_fitted` is the number of independent data in each sample that the sums count."""
        self.term, self.cells, self.n_ant, self.n_dir = term, cells, n_ant, n_dir
        self.n_fitted, self.count_plane = n_fitted, sums.first_plane[COUNT]
        self.antennas = sums.antennas
        self.planes = sums.planes.reshape(*sums.planes.shape[:2], len(cells.freq_hz))
        # Where every |g| is 1, the coefficients of |g_p|² |g_q|² are summed only once.
        unit_modulus = term.unitary and term.is_diagonal
        constant = {
            key: plane
            for key, plane in sums.first_plane.items()
            if isinstance(key, str) or key == (UNIT, UNIT) or (unit_modulus and is_real(key))
        }
        self.table = Table({k: plane for k, plane in sums.first_plane.items() if k not in constant})
        fixed = Table(constant)
        ones = np.ones((len(fixed.monomials), n_ant, len(cells.freq_hz)), complex)
        self.constants: Totals = dict(zip(fixed.monomials, self._sum(fixed, ones), strict=True))
        self._latest: Evaluation | None = None

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.n_ant, self.n_dir, len(self.cells.freq_hz)

    def subset(self, intervals: Array) -> "Objective":
        """Return the fit of just the intervals that a mask picks."""
        part, kept = copy(self), intervals[self.cells.interval]
        part.cells, part._latest = self.cells.subset(intervals), None
        part.planes = self.planes.compress(kept, axis=-1)
        part.constants = {u: total[:, kept] for u, total in self.constants.items()}
        return part

    def at(self, params: Array) -> Evaluation:
        if self._latest is None or not np.array_equal(params, self._latest.params):
            spread = self.cells.spread(params)
            own_gain = self.term.gain(spread, self.cells)
            derivative = self.term.derivative(spread, own_gain, self.cells)
            gain = {entry: self._whole(value) for entry, value in own_gain.items()}
            totals, by_cell = self.totals(gain)
            chi2 = self.cells.total(by_cell)
            slope = {entry: own.conj() for entry, own in self._slope(gain, totals).items()}
            gradient = [
                self.gather(params, summed(value * slope[e] for e, value in by_param.items()).real)
                for by_param in derivative
            ]
            self._latest = Evaluation(params, gain, derivative, totals, chi2, np.array(gradient))
        return self._latest

    def totals(self, gain: Matrix) -> tuple[Totals, Array]:
        """Return the sums over baselines, and the part of χ² in each cell that gains can change."""
        values = np.empty((len(self.table.monomials), self.n_ant, self.shape[2]), complex)
        for monomial, out in zip(self.table.monomials, values, strict=True):
            out[:] = _value(gain, monomial)
        totals = self._sum(self.table, values)
        # Each baseline is counted by both of its antennas.
        parts = np.einsum("uac,uac->c", values.view(float), totals.view(float)) / 2
        chi2 = parts[0::2] + parts[1::2]
        return dict(zip(self.table.monomials, totals, strict=True)), chi2

    def curvature(self, point: Evaluation) -> Hessian:
        by_entry, gain = self._by_entry(point.totals), point.gain
        n_param = len(point.params)
        hessian = np.zeros((n_param, *point.params.shape))
        for a, b in zip(*np.triu_indices(n_param), strict=True):
            pairs = product(point.derivative[a].items(), point.derivative[b].items())
            parts = [_dot(s, by_entry[e, f] * t) for (e, s), (f, t) in pairs if (e, f) in by_entry]
            if parts:
                hessian[a, b] = hessian[b, a] = 2 * self.gather(point.params, summed(parts))
        own = [by_entry[e, e].real * power(gain[e]) for e in gain if (e, e) in by_entry]
        signal = self.gather(point.params, sum(own, np.zeros(self.shape)))
        seen = signal[None]
        if self.term.unitary:
            target, _ = self.evidence(gain, point.totals)
            parts = [self.gather(point.params, gain[e].conj() * target[e]) for e in gain]
            # The hands of a diagonal gain may be out of phase; the entries of a rotation cannot.
            seen = np.array(parts if self.term.is_diagonal else [summed(parts)])
        return Hessian(hessian, 2 * signal, seen, by_entry)

    def evidence(self, gain: Matrix, totals: Totals) -> tuple[Matrix, Matrix]:
        """Return target and weight: with all else held, each entry would best be their ratio."""
        slope, by_entry = self._slope(gain, totals, without_own=True), self._by_entry(totals)
        weight = {e: by_entry.get((e, e), np.zeros(self.shape)).real for e in gain}
        return {entry: value * -0.5 for entry, value in slope.items()}, weight

    def misfit(self, point: Evaluation) -> tuple[Array, Array]:
        """Return χ² and the number of data, on the baselines of each antenna, in each cell."""
        parts = [total.real for u, total in self.constants.items() if u != COUNT]
        parts += [_dot(_value(point.gain, u), total) for u, total in point.totals.items()]
        n_data = self.constants[COUNT].real * self.n_fitted
        return sum(parts, np.zeros(n_data.shape)), n_data

    def counts(self) -> Array:
        """Return the (n_baseline, n_cell) samples in use."""
        return self.planes[self.count_plane]

    def couples_hands(self) -> bool:
        """Whether χ² depends on a phase between the hands that is common to all antennas."""
        linear = [u[0] for u in self.table.monomials if not u[1]]
        hand = {self.table.monomials[e, ()]: e[1] for e in linear}
        return any(u in hand and hand[u] != hand[v] for u, v, *_ in self.table.lines)

    def _whole(self, values: Any) -> Array:
        return values if np.shape(values) == self.shape else np.broadcast_to(values, self.shape)

    def _sum(self, table: Table, values: Array) -> Array:
        out = np.empty_like(values)
        step = min(CELLS_AT_ONCE, 8 * -(-values.shape[2] // (8 * n_workers())))
        sum_baselines(self.planes, table.lines, self.antennas, values, step, out)
        return out

    def _slope(self, gain: Matrix, totals: Totals, without_own: bool = False) -> Matrix:
        """Return s for each entry, such that a small change δ in it adds Re(conj(δ) s) to χ²."""
        slope = {entry: np.zeros(self.shape, complex) for entry in gain}
        for (e, f), total in totals.items():
            if not f:
                slope[e[1:]][:, e[0]] += total
            elif e != f or not without_own:
                slope[e[1:]][:, e[0]] += total * _value(gain, (f, ()))
                slope[f[1:]][:, f[0]] += total.conj() * _value(gain, (e, ()))
        return slope

    def _by_entry(self, totals: Totals) -> dict[tuple[JonesIndex, JonesIndex], Array]:
        blocks: dict[Any, Array] = {}
        for monomial, total in [*totals.items(), *self.constants.items()]:
            if monomial == COUNT or not monomial[1] or monomial[0][0] != monomial[1][0]:
                continue
            (direction, *e), (_, *f) = monomial
            for pair, half in (((tuple(e), tuple(f)), total), ((tuple(f), tuple(e)), total.conj())):
                if pair not in blocks:
                    blocks[pair] = np.zeros(self.shape, complex)
                blocks[pair][:, direction] += half * 0.5
        return blocks

    def gather(self, params: Array, values: Any) -> Array:
        """Sum (n_ant, n_dir, n_cell) values over all that shares a parameter."""
        shared = tuple(axis for axis in (0, 1) if params.shape[axis + 1] < self.shape[axis])
        total = self.cells.total(self._whole(values))
        return total.sum(axis=shared, keepdims=True) if shared else total


def _value(gain: Matrix, monomial: Monomial) -> Array:
    e, f = monomial
    value = gain[e[1], e[2]][:, e[0]]
    return value * gain[f[1], f[2]][:, f[0]].conj() if f else value


def _dot(left: Any, right: Array) -> Array:
    """Return Re(conj(left) right)."""
    return (np.conj(left) * right).real
