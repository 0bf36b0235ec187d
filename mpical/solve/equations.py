"""The normal equations: χ² as a polynomial in the gains of one term, with the other terms fixed.

With L the product of the outer terms and R that of the inner ones, the measurement equation
(Smirnov 2011) models baseline pq as

    V = Σ_d L_pd G_pd (R_pd M_d R_qdᴴ) G_qdᴴ L_qdᴴ.

That is linear in the products x_k = g_p[i] conj(g_q[j]) of the elements of G, so V = A x, and

    χ² = Σ w |y|² − 2 Re(xᴴ b) + xᴴ H x,      b = Σ w Aᴴ y,      H = Σ w Aᴴ A,

for data y. Each item of b and H multiplies a monomial u of antenna p's elements and one, v, of q's:

    χ² = Re Σ c[u, v] conj(u_p) v_q.

The coefficients c add over visibilities, so their sums over a cell hold all that it says about G.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cache
from itertools import combinations_with_replacement, product
from typing import Any, NamedTuple

import numpy as np

from mpical import jones
from mpical.arrays import Array, summed
from mpical.data.block import PlaneLayout
from mpical.jones import JonesIndex, Matrix, accumulate, corrupt, power
from mpical.kernels.expression import Formulas, Program, Symbol
from mpical.terms.base import Equation

GainElement = tuple[int, ...]
"""(direction, row, column) of the gain, counting only the directions solved. () is 1."""

Monomial = tuple[GainElement, GainElement]
"""(e, f) is g[e] conj(g[f])."""

Key = tuple[Monomial, Monomial] | str
UNIT: Monomial = ((), ())
PARALLEL, CROSS, COUNT, CROSS_COUNT = "parallel", "cross", "count", "cross count"
"""Keys for Σ w |y|² of the parallel hands and of the cross-hands, and for their numbers of data."""

FactorShapes = tuple[tuple[str, int, tuple[JonesIndex, ...]], ...]
"""The name, number of directions and elements of each factor, in the order of their planes."""


@dataclass(frozen=True)
class EquationSpec:
    """All that a formula depends on, besides the layout of what it reads."""

    elements: tuple[JonesIndex, ...]
    """The elements of the gain that is solved for."""
    directions: tuple[int, ...] | None
    """Those solved for, or None if one gain serves them all."""
    fitted: tuple[JonesIndex, ...]
    """The correlations of the data that count."""
    factors: FactorShapes
    """Any of: outer, inner, present (the term's gain as it stands), and usable (0 under a flag)."""
    equations: Callable[["SymbolicVis"], Iterable[Equation]] | None = None
    """As `GainType.equations`."""
    only_blocks: bool = False
    """Whether to leave out b, and all of H that lies between two directions."""


class Factors:
    """The factors of a row's two antennas, as symbols. One that is absent is the identity."""

    def __init__(self, formulas: Formulas, shapes: FactorShapes, elements: tuple[JonesIndex, ...]):
        self.identity = {element: formulas.symbol(1) for element in jones.diagonal(elements)}
        self.matrices: dict[str, list[list[Matrix]]] = {}
        plane = 0
        for name, n_dir, its_elements in shapes:
            self.matrices[name] = [[{}, {}] for _ in range(n_dir)]
            for sides, element in product(self.matrices[name], its_elements):
                for side in (0, 1):
                    sides[side][element] = formulas.factor(side, plane, plane + 1)
                plane += 2

    def get(self, name: str, direction: int) -> list[Matrix]:
        """Return the factor of antenna p, and that of antenna q."""
        directions = self.matrices.get(name, [[self.identity] * 2])
        return directions[direction if self.varies(name) else 0]

    def varies(self, name: str) -> bool:
        return len(self.matrices.get(name, ())) > 1

    def apply(self, name: str, direction: int, visibility: Matrix) -> Matrix:
        gain_p, gain_q = self.get(name, direction)
        return corrupt(gain_p, visibility, gain_q)

    def usable(self, element: JonesIndex | None = None) -> Symbol:
        """Return 0 if a flag spoils a correlation, or by default all of them, and otherwise 1."""
        p, q = self.get("usable", 0)
        if len(p) == 1 or "usable" not in self.matrices:
            return p[0, 0].real * q[0, 0].real
        if element is None:
            return (self.usable((0, 0)) + self.usable((1, 1))).is_positive()
        return p[element[0], element[0]].real * q[element[1], element[1]].real


def twin(key: tuple[Monomial, Monomial]) -> tuple[Monomial, Monomial]:
    """Return the key whose monomials are the conjugates. Of two twins, the greater is kept."""
    (e, f), (g, h) = key
    return (f, e), (h, g)


def is_real(key: Key) -> bool:
    return isinstance(key, str) or key == twin(key)


def n_planes(key: Key) -> int:
    return 1 if is_real(key) else 2


def _collect(polynomial: dict[Key, Symbol], key: tuple[Monomial, Monomial], c: Symbol) -> None:
    if key < twin(key):
        key, c = twin(key), c.conjugate()
    accumulate(polynomial, key, c.real if is_real(key) else c)


class SymbolicVis:
    """One visibility and the fixed terms, as symbols."""

    def __init__(
        self, formulas: Formulas, layout: PlaneLayout, polarised: bool, spec: EquationSpec
    ) -> None:
        self.spec, self.fitted = spec, spec.fitted
        self.factors = Factors(formulas, spec.factors, layout.elements)
        weights, self.data, models = layout.symbols(formulas, polarised)
        self.weights = {e: weight * self.factors.usable(e) for e, weight in weights.items()}
        self.models = [self.factors.apply("inner", d, model) for d, model in enumerate(models)]

    def predicted(self, directions: Iterable[int] | None = None) -> Matrix:
        """Return the model through the whole chain as it stands, summed over directions."""
        return jones.add(
            self.factors.apply("outer", d, self.factors.apply("present", d, self.models[d]))
            for d in (range(len(self.models)) if directions is None else directions)
        )

    def undoing(self, name: str) -> list[Matrix]:
        """Return the inverse of a factor of antenna p, and of antenna q, in direction 0."""
        return [
            {e: v * jones.determinant(gain).reciprocal() for e, v in jones.adjugate(gain).items()}
            for gain in self.factors.get(name, 0)
        ]

    def design(self, correlation: JonesIndex) -> list[tuple[GainElement, GainElement, Any, Any]]:
        """Return a row of A: for each x_k, its two elements, and A_k as an outer and inner part.

        The parts stay apart because products of inner parts serve every correlation.
        """
        (a, b), spec, models = correlation, self.spec, self.models
        groups = [[d] for d in spec.directions] if spec.directions else [list(range(len(models)))]
        design: list[tuple[GainElement, GainElement, Any, Any]] = []
        for (slot, directions), (i, c), (j, d) in product(
            enumerate(groups), spec.elements, spec.elements
        ):
            parts = []
            for direction in directions:
                outer_p, outer_q = self.factors.get("outer", direction)
                if (a, i) in outer_p and (b, j) in outer_q and (c, d) in models[direction]:
                    outer = outer_p[a, i] * outer_q[b, j].conjugate()
                    parts.append((outer, models[direction][c, d]))
            if len(parts) > 1 and self.factors.varies("outer"):
                parts = [(1, outer * inner) for outer, inner in parts]
            if parts:
                inner = summed(part for _, part in parts)
                design.append(((slot, i, c), (slot, j, d), parts[0][0], inner))
        return design


def least_squares(vis: SymbolicVis) -> Iterator[Equation]:
    for element in vis.fitted:
        yield element, vis.weights[element], vis.data[element], vis.design(element)


def _equations(vis: SymbolicVis) -> Iterator[Equation]:
    """Yield the term's equations, with the pinned directions taken from the data."""
    solved = vis.spec.directions or range(len(vis.models))
    pinned = vis.predicted(d for d in range(len(vis.models)) if d not in solved)
    for element, w, datum, design in (vis.spec.equations or least_squares)(vis):
        yield element, w, datum - pinned.get(element, 0), design


@cache
def from_visibilities(layout: PlaneLayout, polarised: bool, spec: EquationSpec) -> Program:
    """Return the program that finds the coefficients of each visibility."""
    formulas = Formulas()
    vis = SymbolicVis(formulas, layout, polarised, spec)
    polynomial: dict[Key, Symbol] = {}
    for a, b in spec.fitted:
        accumulate(polynomial, COUNT if a == b else CROSS_COUNT, vis.weights[a, b].is_positive())
    for element, w, y, design in _equations(vis):
        accumulate(polynomial, PARALLEL if element[0] == element[1] else CROSS, w * power(y))
        if not spec.only_blocks:
            for i, j, outer, inner in design:
                b = w * outer.conjugate() * y * inner.conjugate()
                _collect(polynomial, ((i, ()), (j, ())), -2 * b)
        for first, second in combinations_with_replacement(design, 2):
            (i, j, outer, inner), (i2, j2, outer2, inner2) = first, second
            if not spec.only_blocks or i[0] == i2[0]:
                h = w * (outer.conjugate() * outer2) * (inner.conjugate() * inner2)
                _collect(polynomial, ((i, i2), (j, j2)), h if first is second else 2 * h)
    return formulas.compile(polynomial)


class DesignProgram(NamedTuple):
    """Finds w, y and A for each visibility. `kernels.residuals` says what the tables hold."""

    program: Program
    n_value: int
    equations: Array
    elements: Array
    couples_hands: bool


@cache
def design_program(layout: PlaneLayout, polarised: bool, spec: EquationSpec) -> DesignProgram:
    """Correlations with equal rows of A, such as the hands of an unpolarised model, share one."""
    formulas, n = Formulas(), len(spec.elements)
    found = list(_equations(SymbolicVis(formulas, layout, polarised, spec)))
    elements = np.zeros((len(found), 2, max(len(design) for *_, design in found)), np.int64)
    values: list[Symbol] = []
    row_starts: dict[tuple[frozenset[Any], ...], int] = {}
    equations, couples_hands = [], False
    for number, (_, w, y, design) in enumerate(found):
        row = [outer * inner for *_, outer, inner in design]
        key = tuple(frozenset(part.items()) for column in row for part in (column.re, column.im))
        if key not in row_starts:
            row_starts[key] = len(values)
            values += [column.real for column in row] + [column.imag for column in row]
        equations.append((len(values), row_starts[key], len(row)))
        values += [w, y.real, y.imag]
        for k, (i, j, *_) in enumerate(design):
            elements[number, :, k] = [e[0] * n + spec.elements.index(e[1:]) for e in (i, j)]
            couples_hands |= i[1] != j[1]
    program = formulas.compile(dict(enumerate(values)))
    return DesignProgram(program, len(values), np.array(equations), elements, couples_hands)


@cache
def from_sums(planes: tuple[tuple[Key, int], ...], spec: EquationSpec) -> Program:
    """Return the program that turns coefficients for the whole chain J into those for one term.

    J = L G R is linear in G, so each monomial of J is a sum of monomials of G.

    planes : each key of the chain's sums, with its first plane
    """
    formulas = Formulas()
    factors = Factors(formulas, spec.factors, spec.elements)

    def expand(element: GainElement, side: int) -> dict[GainElement, Any]:
        if not element:
            return {(): 1}
        d, a, c = element
        outer, inner = factors.get("outer", d)[side], factors.get("inner", d)[side]
        if spec.directions and d not in spec.directions:
            fixed = jones.product(outer, factors.get("present", d)[side], inner)
            return {(): fixed[a, c]} if (a, c) in fixed else {}
        slot = spec.directions.index(d) if spec.directions else 0
        return {
            (slot, i, k): outer[a, i] * inner[k, c]
            for i, k in spec.elements
            if (a, i) in outer and (k, c) in inner
        }

    @cache
    def substitute(monomial: Monomial, side: int) -> dict[Monomial, Any]:
        plain, conjugated = (expand(element, side).items() for element in monomial)
        return {(e, f): s * t.conjugate() for (e, s), (f, t) in product(plain, conjugated)}

    polynomial: dict[Key, Symbol] = {}
    half_done: dict[tuple[Monomial, Monomial], Symbol] = {}
    for key, plane in planes:
        if correlation_of(key) in spec.fitted:
            usable = factors.usable(None if isinstance(key, str) else correlation_of(key))
            c = formulas.load(*range(plane, plane + n_planes(key))) * usable
            if isinstance(key, str):
                polynomial[key] = c
                continue
            for u, t in substitute(key[0], 0).items():
                accumulate(half_done, (u, key[1]), c * t.conjugate())
    for (u, v_before), c in half_done.items():
        for v, t in substitute(v_before, 1).items():
            _collect(polynomial, (u, v), c * t)
    return formulas.compile(polynomial)


def correlation_of(key: Key) -> JonesIndex:
    """The rows of J_p and J_q in a key are the correlation of the data that it came from."""
    if isinstance(key, str):
        return (0, 1) if key in (CROSS, CROSS_COUNT) else (0, 0)
    return key[0][0][1], key[1][0][1]
