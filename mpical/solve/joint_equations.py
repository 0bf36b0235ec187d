"""χ² as a function of each antenna's *net gain* J, the product of the chain, with its derivatives.

On one baseline, χ² is a quadratic in a few numbers z, each a sum of terms m J_p[e] conj(J_q[f]):

    χ² = const − 2 Re(zᴴ b) + zᴴ H z.

For a visibility, z is the fitted visibility (Smirnov 2011), m the model, and H holds the weights.
For the sums of `solve.equations`, z is x, and b and H are those sums. Every program here serves
both. With t = ∂z/∂J_p, the gradient by J_p is tᴴ (H z − b), and JᴴWJ between its elements is
tᴴ H t. The same holds for J_q, with all of z, b and H conjugated.

An output is named (side, name): it adds to antenna p for side 0, and to antenna q for side 1.
"""

from collections.abc import Callable, Iterable
from functools import cache
from itertools import product
from typing import Any, NamedTuple

from mpical.arrays import summed
from mpical.data.block import PlaneLayout
from mpical.jones import JonesIndex, accumulate, power
from mpical.kernels.expression import Formulas, Program, Symbol
from mpical.solve.equations import (
    COUNT,
    CROSS_COUNT,
    Factors,
    FactorShapes,
    GainElement,
    Key,
    correlation_of,
    n_planes,
)

CHI2, SIGNAL = "chi2", "signal"
Vector = dict[Any, Symbol]


class JointSpec(NamedTuple):
    source: tuple[PlaneLayout, bool] | tuple[tuple[Key, int], ...]
    """The planes of visibilities, and whether they are polarised; or those of sums."""
    fitted: tuple[JonesIndex, ...]
    factors: FactorShapes
    """gain, which is J; then perhaps usable; then change, which is δJ."""


class Quadratic:
    """One baseline's χ², as symbols."""

    def __init__(self, spec: JointSpec) -> None:
        self.formulas = Formulas()
        _, self.n_dir, elements = spec.factors[0]
        self.factors = Factors(self.formulas, spec.factors, elements)
        self.design: list[tuple[Any, GainElement, GainElement, Any]] = []
        """For each term of z: the item that it adds to, e, f and m."""
        self.h: dict[tuple[Any, Any], Symbol] = {}
        self.b: Vector = {}
        self.data: Vector = {}
        self.constant = self.count = self.formulas.symbol(0)
        source: Any = spec.source
        if isinstance(source[0], PlaneLayout):
            self._of_visibilities(source[0], source[1], spec.fitted, elements)
        else:
            self._of_sums(source, spec.fitted)

    def _of_visibilities(
        self,
        layout: PlaneLayout,
        polarised: bool,
        fitted: Iterable[JonesIndex],
        elements: tuple[JonesIndex, ...],
    ) -> None:
        weights, data, models = layout.symbols(self.formulas, polarised)
        if self.n_dir == 1:
            models = [{e: summed(model[e] for model in models) for e in models[0]}]
        for a, b in fitted:
            self.h[(a, b), (a, b)] = weight = weights[a, b] * self.factors.usable((a, b))
            self.data[a, b], self.count = data[a, b], self.count + weight.is_positive()
            self.design += [
                ((a, b), (direction, a, c), (direction, b, d), m)
                for direction, model in enumerate(models)
                for (c, d), m in model.items()
                if (a, c) in elements and (b, d) in elements
            ]

    def _of_sums(self, planes: Iterable[tuple[Key, int]], fitted: tuple[JonesIndex, ...]) -> None:
        for key, plane in planes:
            if correlation_of(key) not in fitted:
                continue
            usable = self.factors.usable(None if isinstance(key, str) else correlation_of(key))
            c = self.formulas.load(*range(plane, plane + n_planes(key))) * usable
            if key in (COUNT, CROSS_COUNT):
                self.count += c
            elif isinstance(key, str):
                self.constant += c
            elif (item := (key[0][0], key[1][0])) == (other := (key[0][1], key[1][1])):
                self.h[item, item] = c
            elif other[0]:
                self.h[item, other], self.h[other, item] = c * 0.5, c.conjugate() * 0.5
            else:
                self.b[item] = c * -0.5
                self.design.append((item, *item, 1))

    def factor(self, name: str, side: int) -> Vector:
        matrices = (self.factors.get(name, d)[side] for d in range(self.n_dir))
        return {(d, *e): value for d, matrix in enumerate(matrices) for e, value in matrix.items()}

    def slopes(self, side: int, partner: Vector | None = None) -> dict[tuple[Any, Any], Symbol]:
        """Return t, by item of z and element of J. `partner` is the other antenna's J."""
        partner = partner or self.factor("gain", 1 - side)
        t: dict[tuple[Any, Any], Symbol] = {}
        for item, *elements, m in self.design:
            value = partner[elements[1 - side]].conjugate() * _for_side(m, side)
            accumulate(t, (item, elements[side]), value)
        return t

    def fitted(self) -> Vector:
        return _times(self.slopes(0), self.factor("gain", 0))

    def change(self, partner: Vector | None = None) -> Vector:
        """Return δz to first order in δJ, or exactly if `partner` is J_q + δJ_q."""
        of_p = _times(self.slopes(0, partner), self.factor("change", 0))
        of_q = _times(self.slopes(1), self.factor("change", 1))
        return {item: of_p[item] + of_q[item].conjugate() for item in of_p}

    def half_gradient(self, z: Vector) -> Vector:
        """Return H z − b, which is ∂χ²/∂conj(z)."""
        if self.data:
            return _times(self.h, {item: z.get(item, 0) - y for item, y in self.data.items()})
        return {item: value - self.b[item] for item, value in _times(self.h, z).items()}

    def chi2(self, z: Vector) -> Symbol:
        if self.data:
            return summed(self.h[i, i] * power(z.get(i, 0) - y) for i, y in self.data.items())
        return self.constant + _dot(z, self.half_gradient(z)) - _dot(z, self.b)

    def to_antennas(self, values: Vector) -> Vector:
        """Return tᴴ values, for both antennas."""
        outputs: Vector = {}
        for side in (0, 1):
            for (item, e), t in self.slopes(side).items():
                accumulate(outputs, (side, e), t.conjugate() * _for_side(values[item], side))
        return outputs


def _for_side(value: Any, side: int) -> Any:
    return value.conjugate() if side else value


def _times(matrix: dict[tuple[Any, Any], Symbol], vector: Vector) -> Vector:
    result: Vector = {}
    for (row, column), value in matrix.items():
        if column in vector:
            accumulate(result, row, value * vector[column])
    return result


def _dot(left: Vector, right: Vector) -> Any:
    return summed((value.conjugate() * right[item]).real for item, value in left.items())


def gradient(chi2: Quadratic, couples_directions: bool = False) -> Vector:
    """By element e, half the gradient; by (e, f) with e ≤ f, JᴴWJ; and CHI2, COUNT and SIGNAL."""
    z = chi2.fitted()
    outputs = chi2.to_antennas(chi2.half_gradient(z))
    for side in (0, 1):
        by_item: dict[Any, Vector] = {}
        for (item, e), t in chi2.slopes(side).items():
            by_item.setdefault(item, {})[e] = t
        for (item, other), h in chi2.h.items():
            pairs = product(by_item.get(item, {}).items(), by_item.get(other, {}).items())
            for (e, s), (f, t) in pairs:
                if e <= f and (couples_directions or e[0] == f[0]):
                    value = (s.conjugate() * t) * _for_side(h, side)
                    accumulate(outputs, (side, (e, f)), value.real if e == f else value)
    totals = {CHI2: chi2.chi2(z), COUNT: chi2.count, SIGNAL: _dot(z, _times(chi2.h, z))}
    return outputs | {(side, name): totals[name] * 0.5 for side, name in product((0, 1), totals)}


def coupled_gradient(chi2: Quadratic) -> Vector:
    return gradient(chi2, couples_directions=True)


def curvature(chi2: Quadratic) -> Vector:
    """By element, JᴴWJ δJ, with the coupling between all antennas."""
    return chi2.to_antennas(_times(chi2.h, chi2.change()))


def chi2_change(chi2: Quadratic) -> Vector:
    """CHI2: its exact change with δJ. The difference of two χ² would be lost in their rounding."""
    gain, change = chi2.factor("gain", 1), chi2.factor("change", 1)
    dz = chi2.change({e: gain[e] + change[e] for e in gain})
    return {
        (0, CHI2): 2 * _dot(dz, chi2.half_gradient(chi2.fitted())) + _dot(dz, _times(chi2.h, dz))
    }


Formula = Callable[[Quadratic], Vector]


@cache
def program_for(formula: Formula, spec: JointSpec) -> Program:
    chi2 = Quadratic(spec)
    outputs = {name: chi2.formulas.symbol(value) for name, value in formula(chi2).items()}
    return chi2.formulas.compile(outputs)
