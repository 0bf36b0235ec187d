"""The products, and what flagging and reweighting need, as programs for the row kernel."""

from functools import cache

from mpical import jones
from mpical.jones import Matrix, corrupt, power
from mpical.kernels.program import Formulas, Program
from mpical.solve.formulas import Factors, FactorShapes
from mpical.solve.samples import Layout


class Products:
    """Each public method gives one quantity of a sample, as a matrix of symbols.

    The factors are: net (the whole chain), inverse (of that, in direction 0), turn (the feed angle
    on the model), unturn (the same, to come off the output), and usable.
    """

    def __init__(
        self,
        formulas: Formulas,
        layout: Layout,
        polarised: bool,
        shapes: FactorShapes,
        subtracted: tuple[int, ...],
    ) -> None:
        self.factors, self.subtracted = Factors(formulas, shapes, layout.entries), subtracted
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
    layout: Layout,
    polarised: bool,
    shapes: FactorShapes,
    subtracted: tuple[int, ...],
) -> Program:
    """Return the program whose outputs are named (position in `names`, entry)."""
    formulas = Formulas()
    products = Products(formulas, layout, polarised, shapes, subtracted)
    matrices = [getattr(products, name)() for name in names]
    return formulas.compile({(at, e): v for at, own in enumerate(matrices) for e, v in own.items()})
