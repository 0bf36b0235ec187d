"""Pointing errors, seen through the primary beam."""

from collections.abc import Iterator
from itertools import product
from typing import Any

from mpical import jones
from mpical.arrays import Array
from mpical.jones import CORR_ELEMENTS, Matrix
from mpical.terms.base import Cells, Equation, Term, TermContext, Unsuitable

BASIS = {(0, 0): "base", (0, 1): "slope_l", (1, 0): "slope_m"}
"""The factor that each element of `Linearised` multiplies."""


class Linearised(Term):
    """What the engine fits in place of a pointing term.

    About the present offsets, the gain is base + Δl slope_l + Δm slope_m. Those three vary with
    time, channel and direction, but are known, and are absorbed into the sums. What is left is a
    "gain" of three elements, 1, Δl and Δm, with one direction and one cell in each interval.
    """

    parameters = ("pointing_l", "pointing_m")
    entries = tuple(BASIS)
    is_linearised = True

    def gain(self, params: Array, cells: Cells) -> Matrix:
        return dict(zip(BASIS, (1, *params), strict=True))

    def derivative(self, params: Array, gain: Matrix, cells: Cells) -> list[Matrix]:
        return [{element: 1} for element in self.entries[1:]]

    @staticmethod
    def equations(vis: Any) -> Iterator[Equation]:
        def part(first: str, second: str, d: int) -> Matrix:
            outer_p, outer_q = vis.factors.get("outer", d)
            gain_p = jones.product(outer_p, vis.factors.get(first, d)[0])
            gain_q = jones.product(outer_q, vis.factors.get(second, d)[1])
            return jones.corrupt(gain_p, vis.models[d], gain_q)

        parts = {
            (i, j): jones.add(part(BASIS[i], BASIS[j], d) for d in range(len(vis.models)))
            for i, j in product(BASIS, BASIS)
        }
        for element in vis.fitted:
            design = [
                ((0, *i), (0, *j), 1, v[element]) for (i, j), v in parts.items() if element in v
            ]
            yield element, vis.weights[element], vis.data[element], design


class Pointing(Term):
    """E(x − Δ) E(x)⁻¹ for the beam E: one offset Δ for each antenna, shared by all directions."""

    parameters = Linearised.parameters
    equations = staticmethod(Linearised.equations)
    per_channel = is_linearised = True
    needs_cross_hands = False

    def for_data(self, context: TermContext) -> Term:
        if not context.has_beam:
            raise Unsuitable("is measured through the primary beam. Set input_model.beam")
        self.entries = CORR_ELEMENTS[context.n_corr]
        return super().for_data(context)
