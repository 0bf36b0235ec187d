"""The products, and what flagging and reweighting need, as programs for the row kernel."""

from functools import cache

import numpy as np

from mpical import jones
from mpical.arrays import Array, ratio, summed
from mpical.data.block import Block, PlaneLayout, Rows
from mpical.gains.format import Reason
from mpical.jones import Matrix, corrupt, power
from mpical.kernels.expression import Formulas, Program
from mpical.plan.types import Setup
from mpical.solve.equations import Factors, FactorShapes
from mpical.solve.fixed import FactorPacker, Products
from mpical.solve.quality import SINGULAR
from mpical.solve.solution import Solution


class ProductFormulas:
    """Each public method gives one quantity of a sample, as a matrix of symbols.

    The factors are: net (the whole chain), inverse (of that, in direction 0), turn (the feed angle
    on the model), unturn (the same, to come off the output), and usable.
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
        self.models = [self.factors.apply("turn", 0, model) for model in models]

    def model_data(self) -> Matrix:
        return jones.add(self.models)

    def residual(self) -> Matrix:
        return self._unturned(self._less(self.subtracted))

    def corrected_data(self) -> Matrix:
        return self._unturned(self.factors.apply("inverse", 0, self.data))

    def corrected_residual(self) -> Matrix:
        return self._unturned(self.factors.apply("inverse", 0, self._less(self.subtracted)))

    def weight(self) -> Matrix:
        return self.weights

    def corrected_weight(self) -> Matrix:
        """w′_ab = Σ_cd |J_p[c, a]|² |J_q[d, b]|² w_cd."""
        p, q = (
            {(a, c): power(v) for (c, a), v in own.items()} for own in self.factors.get("net", 0)
        )
        return corrupt(p, self.weights, q)

    def misfit(self) -> Matrix:
        """The data less every direction, in the frame of the data."""
        return self._less(())

    def misfit_power(self) -> Matrix:
        return {entry: power(value) for entry, value in self.misfit().items()}

    def fit_weight(self) -> Matrix:
        return {entry: weight * self.factors.usable() for entry, weight in self.weights.items()}

    def whitened_misfit(self) -> Matrix:
        roots = {entry: weight * weight.inverse_root() for entry, weight in self.weights.items()}
        return {entry: value * roots[entry] for entry, value in self.misfit().items()}

    def data_by_model(self) -> Matrix:
        weights = self.fit_weight()
        return {
            e: weights[e] * v.conjugate() * self.data[e] for e, v in self._predicted(()).items()
        }

    def model_power(self) -> Matrix:
        weights = self.fit_weight()
        return {
            entry: weights[entry] * power(value) for entry, value in self._predicted(()).items()
        }

    def _predicted(self, directions: tuple[int, ...]) -> Matrix:
        """No directions stands for all."""
        chosen = directions or range(len(self.models))
        return jones.add(self.factors.apply("net", d, self.models[d]) for d in chosen)

    def _less(self, directions: tuple[int, ...]) -> Matrix:
        predicted = self._predicted(directions)
        return {entry: value - predicted.get(entry, 0) for entry, value in self.data.items()}

    def _unturned(self, visibility: Matrix) -> Matrix:
        p, q = map(jones.adjoint, self.factors.get("unturn", 0))
        return corrupt(p, visibility, q)


@cache
def program_for(
    names: tuple[str, ...],
    layout: PlaneLayout,
    polarised: bool,
    shapes: FactorShapes,
    subtracted: tuple[int, ...],
) -> Program:
    """Return the program whose outputs are named (position in `names`, entry)."""
    formulas = Formulas()
    products = ProductFormulas(formulas, layout, polarised, shapes, subtracted)
    matrices = [getattr(products, name)() for name in names]
    return formulas.compile({(at, e): v for at, own in enumerate(matrices) for e, v in own.items()})


# Evaluates the formulas of `apply.products` on blocks of samples, with the gains as they stand.


class NetPacker(FactorPacker):
    """Adds the inverse of the net gain in direction 0, which is 0 where there is none."""

    def __init__(self, products: Products, flagging: list[Solution], n_ant: int):
        super().__init__(products, flagging, n_ant)
        entries = dict.fromkeys(self.shapes[0][2], 1)
        self.shapes += (("inverse", 1, tuple(jones.adjugate(entries))),)
        self.is_singular: Array = np.empty(0, bool)
        """(n_ant, n_factor_time, n_chan), for the latest factors."""

    def matrices(self, times: Array, chans: Array) -> dict[str, jones.Matrix]:
        matrices = super().matrices(times, chans)
        net = {entry: value[:, :1] for entry, value in matrices["net"].items()}
        determinant = jones.determinant(net)
        size = summed(map(jones.power, net.values())) ** (0.5 if len(net) == 1 else 1)
        is_regular = abs(determinant) > SINGULAR * size
        self.is_singular = np.broadcast_to(~is_regular[:, 0], (self.n_ant, len(times), len(chans)))
        reciprocal = ratio(determinant.conj() * is_regular, abs(determinant) ** 2)
        return matrices | {"inverse": {e: v * reciprocal for e, v in jones.adjugate(net).items()}}


class Evaluator:
    def __init__(self, setup: Setup, terms: list[Solution], feed_rotation: Solution | None) -> None:
        config, partition = setup.config, terms[0].partition
        self.terms, self.layout = terms, PlaneLayout.of(setup, partition)
        self.subtracted = tuple(dict.fromkeys(config.output.subtract_directions or ()))
        self.chans = np.arange(terms[0].freq_edges[-1] + 1)
        products = {"net": terms}
        if feed_rotation:
            products["turn"] = [feed_rotation] * partition.applies_p_jones
            products["unturn"] = [feed_rotation] * config.output.apply_p_jones_inv
        self.packer = NetPacker(products, terms, len(setup.antennas))

    def __call__(
        self, block: Block, *names: str, slots: Array | None = None, out: Array | None = None
    ) -> Array:
        """Return (n_row, n_name, n_corr, 2, n_chan) real and imaginary parts.

        With `slots` and `out`, each row is added to that slot of `out` instead.
        """
        rows, entries = block.rows, self.layout.elements
        row = np.arange(len(rows.time))
        if out is None:
            out = np.zeros((len(row), len(names), len(entries), 2, self.chans[-1]), np.float32)
        program = program_for(
            names, self.layout, block.polarised, self.packer.shapes, self.subtracted
        )
        factors, factor_time = self.packer.pack(rows.time, self.chans[:-1])
        slots = row if slots is None else slots
        line = slots * len(names) * len(entries) * 2
        index = np.stack([row, rows.ant1, rows.ant2, factor_time, slots, line], axis=1)
        planes = [
            (at * len(entries) + entries.index(e)) * 2 + part for (at, e), part in program.outputs
        ]
        flat = out.reshape(-1, self.chans[-1])
        program.run(block.planes, factors, index, self.chans, flat, np.array(planes, int))
        return out

    def under_flagged_gains(self, rows: Rows) -> Array:
        """Return (n_row, n_chan). A direction-dependent gain counts only if none was loaded."""
        flagged = np.zeros((len(rows.time), self.chans[-1]), bool)
        for term in self.terms if len(rows.time) else ():
            time = term.interval_of(rows.time)
            is_lost = term.reasons[:, :, time.min() : time.max() + 1]
            if term.grid.options.direction_dependent:
                is_lost = is_lost == Reason.NOT_IN_STORE
            if is_lost.any():
                by_antenna, time = is_lost.max(axis=1) > 0, time - time.min()
                in_cells = by_antenna[rows.ant1, time] | by_antenna[rows.ant2, time]
                flagged |= in_cells.repeat(np.diff(term.cell_edges), axis=1)
        return flagged

    def without_inverse(self, rows: Rows) -> Array:
        """Return (n_row, n_chan): where the net gain of either antenna is singular."""
        _, time = self.packer.pack(rows.time, self.chans[:-1])
        return self.packer.is_singular[rows.ant1, time] | self.packer.is_singular[rows.ant2, time]
