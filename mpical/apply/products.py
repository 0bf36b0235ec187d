"""The products, and what flagging and reweighting need: their formulas, and their evaluation.

With J the whole chain, the data D of baseline pq are modelled as Σ_d J_pd M_d J_qdᴴ (Smirnov 2011).
"""

from functools import cache

import numpy as np

from mpical import jones
from mpical.arrays import Array, ratio, summed
from mpical.data.block import PlaneLayout, Rows, VisBlock
from mpical.gains.format import Reason
from mpical.grid import Axis
from mpical.jones import Matrix, corrupt, power
from mpical.kernels.expression import Formulas, Program
from mpical.plan.types import Setup
from mpical.solve.equations import Factors, FactorShapes
from mpical.solve.fixed import FactorPacker, FactorTerms
from mpical.solve.quality import SINGULAR
from mpical.solve.solution import Solution, Solutions


class ProductFormulas:
    """Each public method gives one quantity of a visibility, as a matrix of symbols.

    The factors are: net (J), inverse (of that, in direction 0), rotate and derotate (the feed
    rotation, to go onto the model and to come off the output), and usable.
    """

    def __init__(
        self,
        formulas: Formulas,
        layout: PlaneLayout,
        polarised: bool,
        shapes: FactorShapes,
        subtracted: tuple[int, ...],
    ) -> None:
        self.factors, self.subtracted = Factors(formulas, shapes, layout.elements), subtracted
        self.weights, self.data, models = layout.symbols(formulas, polarised)
        self.models = [self.factors.apply("rotate", 0, model) for model in models]

    def model_data(self) -> Matrix:
        return jones.add(self.models)

    def residual(self) -> Matrix:
        return self._derotate(self._data_less(self.subtracted))

    def corrected_data(self) -> Matrix:
        """J_p⁻¹ D J_q⁻ᴴ"""
        return self._derotate(self.factors.apply("inverse", 0, self.data))

    def corrected_residual(self) -> Matrix:
        return self._derotate(self.factors.apply("inverse", 0, self._data_less(self.subtracted)))

    def weight(self) -> Matrix:
        return self.weights

    def corrected_weight(self) -> Matrix:
        """w′_ab = Σ_cd |J_p[c, a]|² |J_q[d, b]|² w_cd"""
        p, q = ({(a, c): power(v) for (c, a), v in j.items()} for j in self.factors.get("net", 0))
        return corrupt(p, self.weights, q)

    def fit_residual(self) -> Matrix:
        """The data less every direction, in the frame of the data."""
        return self._data_less(())

    def residual_power(self) -> Matrix:
        return {element: power(value) for element, value in self.fit_residual().items()}

    def fit_weight(self) -> Matrix:
        return {element: w * self.factors.usable() for element, w in self.weights.items()}

    def whitened_residual(self) -> Matrix:
        roots = {element: w * w.inverse_root() for element, w in self.weights.items()}
        return {element: value * roots[element] for element, value in self.fit_residual().items()}

    def data_by_model(self) -> Matrix:
        w = self.fit_weight()
        return {e: w[e] * v.conjugate() * self.data[e] for e, v in self._predicted(()).items()}

    def model_power(self) -> Matrix:
        w = self.fit_weight()
        return {e: w[e] * power(value) for e, value in self._predicted(()).items()}

    def _predicted(self, directions: tuple[int, ...]) -> Matrix:
        """No directions stands for all."""
        chosen = directions or range(len(self.models))
        return jones.add(self.factors.apply("net", d, self.models[d]) for d in chosen)

    def _data_less(self, directions: tuple[int, ...]) -> Matrix:
        predicted = self._predicted(directions)
        return {element: value - predicted.get(element, 0) for element, value in self.data.items()}

    def _derotate(self, visibility: Matrix) -> Matrix:
        p, q = map(jones.adjoint, self.factors.get("derotate", 0))
        return corrupt(p, visibility, q)


@cache
def program_for(
    names: tuple[str, ...],
    layout: PlaneLayout,
    polarised: bool,
    shapes: FactorShapes,
    subtracted: tuple[int, ...],
) -> Program:
    """Return the program whose outputs are named (index in `names`, element)."""
    formulas = Formulas()
    products = ProductFormulas(formulas, layout, polarised, shapes, subtracted)
    matrices = enumerate([getattr(products, name)() for name in names])
    return formulas.compile({(i, e): v for i, matrix in matrices for e, v in matrix.items()})


class NetPacker(FactorPacker):
    """Adds the inverse of the net gain in direction 0, which is 0 where there is none."""

    def __init__(self, factors: FactorTerms, flagging: list[Solution], n_ant: int):
        super().__init__(factors, flagging, n_ant)
        self.shapes += (("inverse", 1, tuple(jones.adjugate(dict.fromkeys(self.shapes[0][2], 1)))),)
        self.is_singular: Array = np.empty(0, bool)
        """(n_ant, n_factor_time, n_chan), for the latest factors."""

    def matrices(self, times: Array, chans: Array) -> dict[str, Matrix]:
        matrices = super().matrices(times, chans)
        net = {element: value[:, :1] for element, value in matrices["net"].items()}
        determinant = jones.determinant(net)
        size = summed(map(power, net.values())) ** (0.5 if len(net) == 1 else 1)
        is_regular = abs(determinant) > SINGULAR * size
        self.is_singular = np.broadcast_to(~is_regular[:, 0], (self.n_ant, len(times), len(chans)))
        reciprocal = ratio(determinant.conj() * is_regular, abs(determinant) ** 2)
        return matrices | {"inverse": {e: v * reciprocal for e, v in jones.adjugate(net).items()}}


class Evaluator:
    """Evaluates `ProductFormulas` on blocks, with the gains as they stand."""

    def __init__(self, setup: Setup, solutions: Solutions) -> None:
        (terms, feed_rotation), output = solutions, setup.config.output
        self.terms, self.layout = terms, PlaneLayout.of(setup, terms[0].partition)
        self.subtracted = tuple(dict.fromkeys(output.subtract_directions or ()))
        self.chans = Axis.singles(terms[0].grid.n_chan)
        factors = {"net": terms, "rotate": solutions.chain[len(terms) :]}
        if feed_rotation and output.apply_p_jones_inv:
            factors["derotate"] = [feed_rotation]
        self.packer = NetPacker(factors, terms, setup.n_ant)

    def __call__(
        self, block: VisBlock, *names: str, slots: Array | None = None, out: Array | None = None
    ) -> Array:
        """Return (n_row, n_name, n_corr, 2, n_chan) real and imaginary parts.

        With (n_row,) `slots` and `out`, each row is added to that slot of `out` instead.
        """
        rows, elements, n_chan = block.rows, self.layout.elements, len(self.chans)
        row, shapes = np.arange(len(rows.time)), self.packer.shapes
        if out is None:
            out = np.zeros((len(row), len(names), len(elements), 2, n_chan), np.float32)
        program = program_for(names, self.layout, block.polarised, shapes, self.subtracted)
        factors, factor_time = self.packer.pack(rows.time, self.chans.starts)
        slots = row if slots is None else slots
        line = slots * len(names) * len(elements) * 2
        index = np.stack([row, rows.ant1, rows.ant2, factor_time, slots, line], axis=1)
        planes = [(i * len(elements) + elements.index(e)) * 2 + k for (i, e), k in program.outputs]
        flat = out.reshape(-1, n_chan)
        program.run(block.planes, factors, index, self.chans.edges, flat, np.array(planes, int))
        return out

    def under_flagged_gains(self, rows: Rows) -> Array:
        """Return (n_row, n_chan). A direction-dependent gain counts only if none was loaded."""
        flagged = np.zeros((len(rows.time), len(self.chans)), bool)
        if not len(rows.time):
            return flagged
        for solution in self.terms:
            time = solution.grid.time.index[rows.time]
            is_lost = solution.flag_reasons[..., time.min() : time.max() + 1, :].max(axis=0)
            if solution.term.options.direction_dependent:
                is_lost = is_lost == Reason.NOT_IN_STORE
            if is_lost.any():
                by_antenna, time = is_lost.max(axis=1) > 0, time - time.min()
                in_cells = by_antenna[rows.ant1, time] | by_antenna[rows.ant2, time]
                flagged |= in_cells.repeat(solution.grid.freq_cells.lengths, axis=1)
        return flagged

    def without_inverse(self, rows: Rows) -> Array:
        """Return (n_row, n_chan): where the net gain of either antenna is singular."""
        _, time = self.packer.pack(rows.time, self.chans.starts)
        return self.packer.is_singular[rows.ant1, time] | self.packer.is_singular[rows.ant2, time]
