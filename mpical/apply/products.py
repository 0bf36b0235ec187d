"""The products, and what flagging and reweighting need: their formulas, and their evaluation.

With J the whole chain, the data D of baseline pq are modelled as Σ_d J_pd M_d J_qdᴴ (Smirnov 2011).
"""

from collections.abc import Iterable
from functools import cache

import numpy as np

from mpical import jones
from mpical.arrays import Array, ratio, summed
from mpical.data.block import PlaneLayout, Rows, VisBlock
from mpical.grid import Axis
from mpical.jones import Matrix, corrupt, power
from mpical.kernels.expression import Formulas, Program
from mpical.plan.types import Setup
from mpical.solve.equations import Factors, FactorShapes
from mpical.solve.fixed import FactorPacker, FactorTerms
from mpical.solve.quality import SINGULAR
from mpical.solve.solution import Solution, Solutions

DEROTATED = {"residual", "corrected_data", "corrected_residual"}
"""The products that output.apply_p_jones_inv takes the feed rotation off."""


class ProductFormulas:
    """Each public method gives one quantity of a visibility, as a matrix of symbols.

    The factors are: net (J), inverse (of that, in direction 0), and rotate and derotate (the feed
    rotation, to go onto the model and to come off the output).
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

    def split_weight(self) -> Matrix:
        """The inverse variance of corrected_data, A_p D A_qᴴ.

        1 / w′_ab = Σ_cd |A_p[a, c]|² |A_q[b, d]|² / w_cd, which for diagonal A is corrected_weight.
        """
        rotations = map(jones.adjoint, self.factors.get("derotate", 0))
        whole = list(map(jones.product, rotations, self.factors.get("inverse", 0)))
        if all(a == b for a, b in whole[0]):
            return self.corrected_weight()
        p, q = ({element: power(value) for element, value in a.items()} for a in whole)
        variances = {element: power(w.inverse_root()) for element, w in self.weights.items()}
        return {e: power(v.inverse_root()) for e, v in corrupt(p, variances, q).items()}

    def fit_residual(self) -> Matrix:
        """The data less every direction, in the frame of the data."""
        return self._data_less(())

    def residual_power(self) -> Matrix:
        return {element: power(value) for element, value in self.fit_residual().items()}

    def whitened_residual(self) -> Matrix:
        roots = {element: w * w.inverse_root() for element, w in self.weights.items()}
        return {element: value * roots[element] for element, value in self.fit_residual().items()}

    def data_by_model(self) -> Matrix:
        w = self.weights
        return {e: w[e] * v.conjugate() * self.data[e] for e, v in self._predicted(()).items()}

    def model_power(self) -> Matrix:
        w = self.weights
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

    def __init__(self, factors: FactorTerms, terms: list[Solution], n_ant: int):
        super().__init__(factors, [], n_ant)
        self.shapes += (("inverse", 1, tuple(jones.adjugate(dict.fromkeys(self.shapes[0][2], 1)))),)
        self.is_singular: Array = np.empty(0, bool)
        """(n_hand, n_ant, n_factor_time, n_chan), for the latest factors; n_hand may be 1."""
        self.terms = terms

    def matrices(self, times: Array, chans: Array) -> dict[str, Matrix]:
        matrices = super().matrices(times, chans)
        net = {element: value[:, :1] for element, value in matrices["net"].items()}
        if tuple(net) == jones.diagonal(net):
            hands = np.array(np.broadcast_arrays(*(net[element] for element in sorted(net))))
            powers = power(hands)
            is_regular = self._regular_hands(powers, times, chans)
            reciprocals = np.divide(
                hands.conj(), powers, out=np.zeros_like(hands), where=is_regular
            )
            inverse = dict(zip(sorted(net), reciprocals, strict=True))
        else:
            determinant = jones.determinant(net)
            is_regular = (abs(determinant) > SINGULAR * summed(map(power, net.values())))[None]
            reciprocal = ratio(determinant.conj() * is_regular[0], abs(determinant) ** 2)
            inverse = {e: value * reciprocal for e, value in jones.adjugate(net).items()}
        shape = len(is_regular), self.n_ant, len(times), len(chans)
        self.is_singular = np.broadcast_to(~is_regular[:, :, 0], shape)
        return matrices | {"inverse": inverse}

    def _regular_hands(self, powers: Array, times: Array, chans: Array) -> Array:
        """Return which hands of a diagonal gain have an inverse, given (n_hand, n_ant, ...) |g|².

        Where one dwarfs the other, that which is further from the array's median has none.
        """
        is_regular = (powers > 0) & (powers < np.inf)
        is_lopsided = powers.min(axis=0) < SINGULAR**2 * powers.max(axis=0)
        if not is_lopsided.any():
            return is_regular
        is_known = is_regular  # A flagged gain is 1, which says nothing of the scale.
        for term in self.terms:
            is_known = is_known & ~term.flags_at(times, chans)[:, :, :1]
        logs = np.ma.array(np.log(np.where(is_known, powers, 1)), mask=~is_known)
        distance = abs(logs - np.ma.median(logs, axis=(0, 1))).filled(0)
        return is_regular & ~(is_lopsided & is_known.all(axis=0) & (distance >= distance[::-1]))


class Evaluator:
    """Evaluates `ProductFormulas` on blocks, with the gains as they stand."""

    def __init__(self, setup: Setup, solutions: Solutions) -> None:
        (terms, feed_rotation), output = solutions, setup.config.output
        self.terms, self.layout = terms, PlaneLayout.of(setup, terms[0].partition)
        self.mixes = terms[0].partition.mixes_correlations
        self.subtracted = tuple(dict.fromkeys(output.subtract_directions or ()))
        self.chans = Axis.singles(terms[0].grid.n_chan)
        factors = {"net": terms, "rotate": solutions.chain[len(terms) :]}
        if feed_rotation and output.apply_p_jones_inv:
            factors["derotate"] = [feed_rotation]
        self.packer = NetPacker(factors, terms, setup.n_ant)

    def __call__(
        self,
        block: VisBlock,
        *names: str,
        slots: Array | None = None,
        out: Array | None = None,
        n_parts: int = 2,
    ) -> Array:
        """Return (n_row, n_name, n_corr, n_parts, n_chan) real and imaginary parts.

        With (n_row,) `slots` and `out`, each row is added to that slot of `out` instead.
        """
        rows, elements, n_chan = block.rows, self.layout.elements, len(self.chans)
        row, shapes = np.arange(len(rows.time)), self.packer.shapes
        if out is None:
            out = np.zeros((len(row), len(names), len(elements), n_parts, n_chan), np.float32)
        program = program_for(names, self.layout, block.polarised, shapes, self.subtracted)
        factors, factor_time = self.packer.pack(rows.time, self.chans.starts)
        slots = row if slots is None else slots
        line = slots * len(names) * len(elements) * n_parts
        index = np.stack([row, rows.ant1, rows.ant2, factor_time, slots, line], axis=1)
        planes = [
            (i * len(elements) + elements.index(e)) * n_parts + k for (i, e), k in program.outputs
        ]
        flat = out.reshape(-1, n_chan)
        program.run(block.planes, factors, index, self.chans.edges, flat, np.array(planes, int))
        return out

    def fit_weights(self, block: VisBlock) -> Array:
        """Return (n_row, n_corr, n_chan): a block's weights, with 0 under any flagged gain."""
        weights = block.planes[:, list(map(self.layout.weight, self.layout.elements))]
        self.drop_weights(block.rows, weights.swapaxes(0, 1))
        return weights

    def drop_weights(self, rows: Rows, weights: Iterable[Array]) -> None:
        """Zero each correlation's (n_row, n_chan) weights under any flagged gain."""
        if (masks := self.without_gains(rows, or_model=True)).any():
            for corr, values in enumerate(weights):
                np.copyto(values, 0, where=masks & (1 << corr) != 0)

    def without_gains(self, rows: Rows, or_model: bool = False) -> Array:
        """Return (n_row, n_chan) masks of the correlations that lie under flagged gains.

        Gains that are flagged for want of a model count only with `or_model`.
        """
        masks = np.zeros((len(rows.time), len(self.chans)), np.uint8)
        if not len(rows.time):
            return masks
        for solution in self.terms:
            time = solution.grid.time.index[rows.time]
            reasons = solution.flag_reasons[..., time.min() : time.max() + 1, :]
            if reasons.any():
                is_lost = solution.costs_data(reasons, or_model)
                in_cells = self._touched(is_lost, rows, time - time.min())
                if in_cells.shape != masks.shape:
                    in_cells = in_cells.repeat(solution.grid.freq_cells.lengths, axis=1)
                masks |= in_cells
        return self.layout.spread(masks) if self.mixes else masks

    def without_inverse(self, rows: Rows) -> Array:
        """Return (n_row, n_chan) masks: where the net gain of either antenna is singular."""
        _, time = self.packer.pack(rows.time, self.chans.starts)
        return self._touched(self.packer.is_singular, rows, time)

    def _touched(self, is_bad: Array, rows: Rows, time: Array) -> Array:
        """Return (n_row, n_freq) masks of each correlation ab that has p's hand a or q's b bad.

        is_bad : (n_hand, n_ant, n_time, n_freq), where one hand may stand for both
        time   : (n_row,) indices into that
        """
        if not is_bad.any():
            return np.zeros((len(time), is_bad.shape[-1]), np.uint8)
        as_p, as_q = np.zeros((2, *is_bad.shape[1:]), np.uint8)
        for a, b in self.layout.elements:
            as_p |= is_bad[a % len(is_bad)] * np.uint8(self.layout.mask((a, b)))
            as_q |= is_bad[b % len(is_bad)] * np.uint8(self.layout.mask((a, b)))
        return as_p[rows.ant1, time] | as_q[rows.ant2, time]
