"""Solves a term that is constrained to vary smoothly.

Each iteration moves every interval towards its own best fit, and then replaces that with a local
straight-line fit to its neighbours, under a Gaussian window and weighted by their curvature.
Phases are smoothed as points on the circle, after any steady winding has been taken out.
"""

from collections.abc import Iterator

import numpy as np

from mpical.arrays import Array, ratio, summed
from mpical.solve.minimise import Outcome, invert_blocks
from mpical.solve.objective import Evaluation, Objective
from mpical.terms.fringe_search import fourier_peak

REACH = 2.0
"""The window ends at this many times its full width at half maximum."""
RIDGE = 0.002
"""Holds back the slope where all the data lie on one side, far away."""
NEGLIGIBLE = 1e-4
"""A change of χ², in units of the noise, for each parameter."""
DAMPING = 2 / 3
"""A full step is right for phases and twice too long for the mean amplitude; this suits both."""


class SmoothingKernel:
    """Smooths arrays whose last axis runs over a batch's (n_time, n_freq) intervals."""

    def __init__(self, coordinates: tuple[Array, Array], widths: tuple[float, float]) -> None:
        self.coordinates = coordinates
        self.axes = [axis for axis, width in enumerate(widths) if width]
        self.offsets, self.kernels = {}, {}
        for axis in self.axes:
            offset = np.subtract.outer(coordinates[axis], coordinates[axis]) / widths[axis]
            self.offsets[axis] = offset
            self.kernels[axis] = np.where(abs(offset) <= REACH, 16 ** -(offset**2), 0)

    def grid(self, values: Array) -> Array:
        return values.reshape(*values.shape[:-1], *map(len, self.coordinates))

    def moment(self, values: Array, *axes: int, exponent: int = 1) -> Array:
        """Return Σ window × value × the offset along each of the axes named."""
        result = self.grid(values)
        for axis in self.axes:
            kernel = self.kernels[axis] ** exponent if exponent > 1 else self.kernels[axis]
            for _ in range(axes.count(axis)):
                kernel = kernel * self.offsets[axis]
            result = result @ kernel if axis else kernel.T @ result
        return result.reshape(values.shape)

    def pool(self, information: Array) -> Array:
        """Return 1 / variance after smoothing, given that before."""
        return ratio(self.moment(information) ** 2, self.moment(information, exponent=2))


class Smoother:
    """A window, with the weights of one real or complex quantity."""

    def __init__(self, window: SmoothingKernel, weight: Array, first_values: Array) -> None:
        self.window, self.weight = window, weight
        self.terms: list[tuple[int, ...]] = [(), *((axis,) for axis in window.axes)]
        normal = np.array([[window.moment(weight, *a, *b) for b in self.terms] for a in self.terms])
        for slope in range(1, len(normal)):
            normal[slope, slope] += RIDGE * normal[0, 0]
        self.is_reached = normal[0, 0] > 0
        self.solution = invert_blocks(normal)[0][0]
        self.carrier = self._winding(first_values) if np.iscomplexobj(first_values) else np.ones(1)

    def __call__(self, values: Array) -> Array:
        weighted = self.weight * values * self.carrier.conj()
        parts = np.stack([weighted.real, weighted.imag]) if np.iscomplexobj(values) else weighted
        moments = (self.window.moment(parts, *axes) for axes in self.terms)
        smooth = summed(map(np.multiply, self.solution, moments))
        smooth = smooth[0] + 1j * smooth[1] if np.iscomplexobj(values) else smooth
        return np.where(self.is_reached, smooth * self.carrier, values)

    def _winding(self, values: Array) -> Array:
        """Return the steady turning of the phase along each axis, where it stands out of noise."""
        signal = self.window.grid(self.weight * values)
        signal = ratio(signal, abs(signal).max(axis=(-2, -1), keepdims=True))
        carrier = np.ones(signal.shape, complex)
        for axis in reversed(self.window.axes):
            x = self.window.coordinates[axis] - self.window.coordinates[axis].mean()
            lines = np.moveaxis(signal * carrier.conj(), axis - 2, -1)
            if len(self.window.axes) == 2:
                # One winding for all lines; neighbouring products add whatever each line's phase.
                lines = (lines * lines.sum(axis=-1, keepdims=True).conj()).sum(-2, keepdims=True)
            rate, height = fourier_peak(lines, x)
            is_clear = height**2 > min(len(x) / 2, np.log(len(x)) + 5) * (abs(lines) ** 2).sum(-1)
            carrier *= np.moveaxis(np.exp(1j * (rate * is_clear)[..., None] * x), -1, axis - 2)
        return carrier.reshape(values.shape)


class Constraint:
    """Smooths all of a term's parameters, each as what it is."""

    def __init__(
        self, fit: Objective, window: SmoothingKernel, params: Array, weights: Array
    ) -> None:
        self.term = fit.term
        self.smoothers = [
            Smoother(window, weights[at], values)
            for at, values in self._quantities(params, np.zeros_like(params))
        ]

    def _quantities(self, params: Array, step: Array) -> Iterator[tuple[int, Array]]:
        target = params + step
        if not self.term.stores_parameters:
            yield from ((at, target[at] + 1j * target[at + 1]) for at in range(0, len(params), 2))
            return
        for at in range(len(params)):
            is_angle = at in self.term.angles
            yield at, np.exp(1j * params[at]) * (1 + 1j * step[at]) if is_angle else target[at]

    def __call__(self, params: Array, step: Array) -> Array:
        """Return the change that leads to the smoothed params + step."""
        result = np.empty_like(params)
        for smoother, (at, values) in zip(
            self.smoothers, self._quantities(params, step), strict=True
        ):
            smooth = smoother(values)
            if not self.term.stores_parameters:
                result[at], result[at + 1] = smooth.real, smooth.imag
            else:
                result[at] = np.angle(smooth) if at in self.term.angles else smooth
        return self.term.wrapped(result - params)


def solve_smoothly(
    fit: Objective,
    window: SmoothingKernel,
    params: Array,
    free: Array,
    is_rough: bool,
    max_steps: int,
    tolerance: float,
) -> Outcome:
    """As `minimise`. `is_rough` says that each interval was guessed on its own."""
    if is_rough:
        identity = np.multiply.outer(fit.term.identity(), np.ones(params.shape[1:]))
        weights = _own_steps(fit, fit.at(identity), free)[1]
        if params.shape[1] > 1 and (fit.term.is_referenced or not fit.term.stores_parameters):
            # Each guess has a common phase of its own, so tie them all to one antenna.
            best = (weights[0] > 0).sum(axis=(1, 2)).argmax()
            params = fit.term.relative(params, params[:, [best]])
            weights = weights * (weights[0, best] > 0)
        params = params + Constraint(fit, window, params, weights)(params, np.zeros_like(params))

    point = fit.at(params)
    step, weights, signal = _own_steps(fit, point, free)
    constraint, n_calm, n_steps = Constraint(fit, window, params, weights), 0, 0
    chi2, n_data = (part.sum() for part in fit.misfit(point))
    negligible = max(tolerance * signal, NEGLIGIBLE * chi2 / max(1, n_data) * params.size)
    # The common phase keeps drifting towards the smoothest, so the test is on χ², not the gains.
    while n_steps < max_steps and n_calm < 2:
        before = point.chi2
        point = fit.at(point.params + DAMPING * constraint(point.params, step) * free)
        step = _own_steps(fit, point, free)[0]
        n_calm = n_calm + 1 if abs(point.chi2 - before).sum() <= negligible else 0
        n_steps += 1
    return Outcome(
        point.params, np.full(len(point.chi2), n_steps), np.full(len(point.chi2), n_calm > 1)
    )


def _own_steps(fit: Objective, point: Evaluation, free: Array) -> tuple[Array, Array, float]:
    """Return each block's Gauss-Newton step, the weight of each parameter, and the total signal."""
    curvature = fit.curvature(point)
    inverse = invert_blocks(curvature.hessian)[0] * free
    step = -np.einsum("ab...,b...->a...", inverse, point.gradient)
    if fit.term.unitary:
        # Pooled before the modulus is taken, which in weak intervals would measure the noise.
        seen = abs(curvature.seen.sum(axis=-1, keepdims=True)).sum(axis=0)
        step = ratio(step, ratio(seen, curvature.signal.sum(axis=-1, keepdims=True) / 2))
    if point.params.shape[1] < fit.n_ant and not fit.term.unitary:
        step /= 2  # Both ends of every baseline take it.
    return step, ratio(np.ones(1), np.einsum("aa...->a...", inverse)), curvature.signal.sum()
