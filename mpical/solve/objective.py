"""One term's χ², gradient and Hessian, from its normal sums.

With χ² = Re Σ c[u, v] conj(u_p) v_q, as in `solve.equations`, all three follow from the totals of
`solve.totals`, which one kernel sums over the baselines. The chain rule from gains to
parameters is then applied to arrays of antennas. Of JᴴWJ, only each antenna's block on the diagonal
is formed (Smirnov & Tasse 2015).
"""

from copy import copy
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from mpical.arrays import Array, ratio, summed
from mpical.jones import JonesIndex, Matrix, power
from mpical.solve.accumulate import NormalSums
from mpical.solve.equations import COUNT, UNIT, Key, is_real
from mpical.solve.ties import Ties, WithinTies
from mpical.solve.totals import Coefficients, Totals, monomial_value
from mpical.terms.base import Cells, Term


class Evaluation(NamedTuple):
    """At some parameters, which like the gradient are (n_param, n_set, n_dir, n_interval)."""

    params: Array
    gain: Matrix
    derivative: list[Matrix]
    totals: Totals
    chi2: Array
    """(n_interval,), without the part that no gain can change."""
    gradient: Array


class Hessian(NamedTuple):
    """Of χ² by the parameters of one antenna and direction, with all the others fixed."""

    blocks: Array
    """(n_param, n_param, n_set, n_dir, n_interval): twice the real part of JᴴWJ."""
    signal: Array
    """(n_set, n_dir, n_interval), along the gain. A step s changes it by √(sᵀ block s / signal)."""
    data_model_product: Array
    """Parts of Σ w conj(model) data, on a first axis. A good fit's add to half the signal."""
    jhj: dict[tuple[JonesIndex, JonesIndex], Array]
    """(n_ant, n_dir, n_cell): JᴴWJ between two elements of a free gain; real if they are one."""

    @property
    def flux_ratio(self) -> Array:
        """(n_set, n_dir, n_interval): the amplitude of the data over that of the model."""
        return ratio(abs(self.data_model_product).sum(axis=0), self.signal / 2)


class Objective:
    """χ² over one batch. Each element of a gain is (n_ant, n_dir, n_cell), which is `shape`."""

    ties = Ties([])
    within_ties: WithinTies = {}  # noqa: RUF012

    def __init__(
        self, sums: NormalSums, gain_type: Term, cells: Cells, n_ant: int, n_dir: int, n_data: float
    ) -> None:
        """`n_data` is the share of the data, as the sums count them, that is independent."""
        self.gain_type, self.cells, self.n_ant, self.n_dir = gain_type, cells, n_ant, n_dir
        self.n_data, self.sums, self.antennas = n_data, sums, sums.antennas
        self.forbidden: list[Array] = []
        # Where every |g| is 1, the coefficients of |g_p|² |g_q|² are summed only once.
        unit_modulus = gain_type.unitary and gain_type.is_diagonal
        constant: list[Key] = []
        varying: list[Key] = []
        for key in sums.first_plane:
            if isinstance(key, str) or key == (UNIT, UNIT) or (unit_modulus and is_real(key)):
                constant.append(key)
            else:
                varying.append(key)
        self.coefficients = Coefficients(sums, varying, n_ant)
        self.constants = Coefficients(sums, constant, n_ant).unit_totals()
        self._latest: Evaluation | None = None

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.n_ant, self.n_dir, len(self.cells.freq_hz)

    @property
    def n_tied(self) -> Array:
        """(n_ant, 1, 1): the size of each antenna's tie, or 1. Without ties it is (1, 1, 1)."""
        return self.ties.total(np.ones((self.n_ant if self.ties else 1, 1, 1)))

    def tie(self, ties: Ties) -> None:
        """From now on, move the antennas of each tie as one. They must start alike."""
        self.ties, self._latest = ties, None
        planes = self.sums.planes.reshape(*self.sums.planes.shape[:2], self.shape[2])
        self.within_ties = ties.sum_within(planes, self.sums.first_plane, self.antennas, self.n_dir)

    def subset(self, intervals: Array) -> "Objective":
        """Return what iterations need, for just the intervals that an (n_interval,) mask picks."""
        part, kept = copy(self), intervals[self.cells.interval]
        part.cells, part._latest = self.cells.subset(intervals), None
        part.forbidden = [mode[..., intervals] for mode in self.forbidden]
        part.coefficients = self.coefficients.subset(kept)
        part.constants = {u: total[:, kept] for u, total in self.constants.items()}
        part.within_ties = {key: total[..., kept] for key, total in self.within_ties.items()}
        return part

    def evaluate(self, params: Array) -> Evaluation:
        """∂χ²/∂θ = Re Σ conj(s) ∂g/∂θ, over the elements and cells that a parameter θ reaches."""
        if self._latest is None or not np.array_equal(params, self._latest.params):
            self._latest, by_cell = None, self.cells.spread(params)
            gain = self.gain_type.gain(by_cell, self.cells)
            derivative = self.gain_type.derivative(by_cell, gain, self.cells)
            gain = {element: self._whole(value) for element, value in gain.items()}
            totals, chi2 = self.totals(gain)
            conj_s = {e: s.conj() for e, s in self._gradient_by_gain(gain, totals).items()}
            gradient = [
                self.gather(params, summed(value * conj_s[e] for e, value in by_param.items()).real)
                for by_param in derivative
            ]
            chi2, allowed = self.cells.total(chi2), self.project(np.array(gradient))
            self._latest = Evaluation(params, gain, derivative, totals, chi2, allowed)
        return self._latest

    def forbid(self, mode: Array) -> None:
        """Let no step have a part along a mode, which has unit length in each interval, or is 0."""
        self.forbidden, self._latest = [*self.forbidden, mode], None

    def project(self, step: Array) -> Array:
        """Return an (n_param, n_set, n_dir, n_interval) step without the forbidden modes."""
        for mode in self.forbidden:
            step = step - mode * (mode * step).sum(axis=(0, 1))
        return step

    def totals(self, gain: Matrix) -> tuple[Totals, Array]:
        """Return the totals, and the (n_cell,) part of χ² that gains can change."""
        return self.coefficients.totals(gain)

    def hessian(self, point: Evaluation) -> Hessian:
        """Block [a, b] is 2 Re Σ conj(∂g_e/∂θ_a) (JᴴWJ)[e, f] ∂g_f/∂θ_b, over elements e and f."""
        jhj, gain, params = self._jhj(point.totals), point.gain, point.params
        blocks = np.zeros((len(params), *params.shape))
        for a, b in zip(*np.triu_indices(len(params)), strict=True):
            pairs = product(point.derivative[a].items(), point.derivative[b].items())
            parts = [_dot(d_a, jhj[e, f] * d_b) for (e, d_a), (f, d_b) in pairs if (e, f) in jhj]
            if parts and self.ties:
                derivatives = point.derivative[a], point.derivative[b]
                parts.append(self.ties.both_ends(self.within_ties, gain, *derivatives) / 2)
            if parts:
                blocks[a, b] = blocks[b, a] = 2 * self.gather(params, summed(parts))
        powers = [jhj[e, e] * power(gain[e]) for e in gain if (e, e) in jhj]
        model_power = self.gather(params, sum(powers, np.zeros(self.shape)))
        products = model_power[None]
        if self.gain_type.unitary:
            numerator, _ = self.stefcal_terms(gain, point.totals)
            parts = [self.gather(params, gain[e].conj() * numerator[e]) for e in gain]
            # The hands of a diagonal gain may be out of phase; the elements of a rotation cannot.
            products = np.array(parts if self.gain_type.is_diagonal else [summed(parts)])
        return Hessian(blocks, 2 * model_power, products, jhj)

    def stefcal_terms(
        self, gain: Matrix, totals: Totals, each_alone: bool = False
    ) -> tuple[Matrix, Matrix]:
        """Return the numerator and denominator of the StEFCal update (Salvini & Wijnholds 2014).

        With all else fixed, each element would best be their ratio. For a diagonal gain,

            g_p = Σ_q w D_pq conj(M_pq) g_q / Σ_q w |M_pq|² |g_q|².

        Tied antennas have the means over their tie, unless `each_alone`.
        """
        gradient, jhj = self._gradient_by_gain(gain, totals, from_zero=True), self._jhj(totals)
        mean = (Ties([]) if each_alone else self.ties).mean
        denominator = {e: mean(jhj.get((e, e), np.zeros(self.shape))) for e in gain}
        return {element: mean(value * -0.5) for element, value in gradient.items()}, denominator

    def chi2_by_antenna(self, point: Evaluation) -> tuple[Array, Array]:
        """Return (n_ant, n_cell): χ², and the number of data, on the baselines of each antenna."""
        parts = [total for u, total in self.constants.items() if u != COUNT]
        parts += [_dot(monomial_value(point.gain, u), total) for u, total in point.totals.items()]
        n_data = self.constants[COUNT] * self.n_data
        return sum(parts, np.zeros(n_data.shape)), n_data

    def data_power(self) -> Array:
        """Return (n_ant, n_cell) Σ w |data|², on the baselines of each antenna."""
        return self.constants[UNIT]

    def baseline_weights(self, hand: int | None) -> Array:
        """Return (n_baseline, n_cell) Σ w |model|², in one parallel hand or in all correlations."""
        planes = self.sums.planes
        weights = summed(
            planes[plane]
            for key, plane in self.sums.first_plane.items()
            if not isinstance(key, str) and is_real(key) and key[0][0] and key[1][0]
            if hand is None or key[0][0][1] == key[1][0][1] == hand
        ) + np.zeros(planes.shape[1:], np.float32)
        return weights.reshape(len(weights), planes.shape[2] * planes.shape[3])

    def couples_hands(self) -> bool:
        """Whether χ² depends on a phase between the hands that is common to all antennas."""
        hand = {number: u[0][1] for u, number in self.coefficients.monomials.items() if not u[1]}
        return any(u in hand and hand[u] != hand[v] for u, v, *_ in self.coefficients.table)

    def gather(self, params: Array, values: Any) -> Array:
        """Sum (n_ant, n_dir, n_cell) values into the parameters' (n_set, n_dir, n_interval).

        Each of a tie's antennas is given an equal share of their sum.
        """
        shared = tuple(axis for axis in (0, 1) if params.shape[axis + 1] < self.shape[axis])
        total = self.cells.total(self._whole(values))
        return total.sum(axis=shared, keepdims=True) if shared else self.ties.mean(total)

    def _whole(self, values: Any) -> Array:
        return values if np.shape(values) == self.shape else np.broadcast_to(values, self.shape)

    def _gradient_by_gain(self, gain: Matrix, totals: Totals, from_zero: bool = False) -> Matrix:
        """Return s for each element, such that a small change δ in it adds Re(conj(δ) s) to χ².

        from_zero : for each element, take that one alone as 0
        """
        gradient = {element: np.zeros(self.shape, complex) for element in gain}
        for (e, f), total in totals.items():
            if not f:
                gradient[e[1:]][:, e[0]] += total
            elif e != f or not from_zero:
                gradient[e[1:]][:, e[0]] += total * monomial_value(gain, (f, ()))
                gradient[f[1:]][:, f[0]] += total.conj() * monomial_value(gain, (e, ()))
        return gradient

    def _jhj(self, totals: Totals) -> dict[tuple[JonesIndex, JonesIndex], Array]:
        """It consists of the totals of g[e] conj(g[f]) in which e and f have the same direction."""
        jhj: dict[Any, Array] = {}
        for monomial, total in [*totals.items(), *self.constants.items()]:
            if monomial == COUNT or not monomial[1] or monomial[0][0] != monomial[1][0]:
                continue
            direction, e, f = monomial[0][0], monomial[0][1:], monomial[1][1:]
            parts = (
                {(e, e): total.real} if e == f else {(e, f): total / 2, (f, e): total.conj() / 2}
            )
            for pair, part in parts.items():
                if pair not in jhj:
                    jhj[pair] = np.zeros(self.shape, float if e == f else complex)
                jhj[pair][:, direction] += part
        return jhj


def _dot(left: Any, right: Array) -> Array:
    """Return Re(conj(left) right), item by item."""
    return (np.conj(left) * right).real
