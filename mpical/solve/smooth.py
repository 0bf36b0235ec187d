"""Solves a term that is constrained to vary smoothly.

Each iteration moves every interval towards its own best fit, and then replaces that with a local
straight-line fit to its neighbours, under a Gaussian kernel and weighted by their JᴴWJ.
Phases are smoothed as points on the circle, after any steady winding has been taken out.

Parameters and steps are (n_param, n_set, n_dir, n_interval).
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from mpical.arrays import Array, changes, ratio, runs, summed
from mpical.solve.minimise import Outcome, invert_blocks, invert_free, minimise, multiply_blocks
from mpical.solve.objective import Evaluation, Objective
from mpical.terms.fringe_search import fourier_peak

REACH = 2.0
"""The kernel ends at this many times its full width at half maximum."""
RIDGE = 0.002
"""Holds back the slope where all the data lie on one side, far away."""
NEGLIGIBLE = 1e-4
"""A change of χ², in units of the noise, for each parameter."""
ROUGH = 30, 1e-2
"""The most steps, and the tolerance, of a fit without smoothing that only serves as a start."""
DAMPING = 2 / 3
"""A full step is right for phases and twice too long for the mean amplitude; this suits both.

Directions that the data hardly tell apart each take up the same residual, and need less."""


class SmoothingKernel:
    """Smooths (..., n_dir, n_time × n_freq) arrays."""

    def __init__(
        self, coordinates: tuple[Array, Array], widths: tuple[Any, Any], spws: Array
    ) -> None:
        """Both are in seconds and hertz. A width is one number, or (n_dir,).

        spws : (n_freq,) labels. Intervals whose labels differ are not smoothed together.
        """
        self.coordinates, self.spws = coordinates, spws
        self.axes = [axis for axis, width in enumerate(widths) if np.any(width)]
        self.windows: dict[int, list[tuple[Any, Array, Array]]] = {axis: [] for axis in self.axes}
        """For each width: the directions that have it, and (n, n) offsets and weights."""
        for axis in self.axes:
            x = coordinates[axis]
            for width in np.unique(widths[axis]):
                offset = np.subtract.outer(x, x) / (width or np.inf)
                weight = np.where(abs(offset) <= REACH, 16 ** -(offset**2), 0)
                weight *= spws[:, None] == spws if axis else True
                directions = widths[axis] == width if np.ndim(widths[axis]) else slice(None)
                self.windows[axis].append((directions, offset, weight if width else np.eye(len(x))))

    def unfold(self, values: Array) -> Array:
        return values.reshape(*values.shape[:-1], *map(len, self.coordinates))

    def moment(self, values: Array, *axes: int, exponent: int = 1) -> Array:
        """Return Σ kernel × value × the offset along each of the axes named."""
        result = self.unfold(values)
        for axis in self.axes:
            before, result = result, np.empty(result.shape)
            for directions, offset, weight in self.windows[axis]:
                matrix, some = (
                    weight**exponent if exponent > 1 else weight,
                    before[..., directions, :, :],
                )
                for _ in range(axes.count(axis)):
                    matrix = matrix * offset
                result[..., directions, :, :] = some @ matrix if axis else matrix.T @ some
        return result.reshape(values.shape)

    def total(self, values: Array) -> Array:
        """Give each interval the sum over all that are smoothed together with it."""
        lines = self.unfold(values)
        total = lines.sum(axis=tuple(axis - 2 for axis in self.axes), keepdims=True)
        return np.broadcast_to(total, lines.shape).reshape(values.shape)

    def pool(self, inverse_variance: Array) -> Array:
        """Return 1 / variance after smoothing, given that before."""
        return ratio(self.moment(inverse_variance) ** 2, self.moment(inverse_variance, exponent=2))


class Smoother:
    """A kernel, with the (..., n_interval) weights of one real or complex quantity."""

    def __init__(self, kernel: SmoothingKernel, weight: Array, first_values: Array) -> None:
        self.kernel, self.weight = kernel, weight
        self.powers = powers = [(), *((axis,) for axis in kernel.axes)]
        normal = np.array([[kernel.moment(weight, *a, *b) for b in powers] for a in powers])
        for slope in range(1, len(normal)):
            normal[slope, slope] += RIDGE * normal[0, 0]
        self.is_reached = normal[0, 0] > 0
        self.inverse_row = invert_blocks(normal)[0][0]
        self.carrier = self._winding(first_values) if np.iscomplexobj(first_values) else np.ones(1)

    def __call__(self, values: Array) -> Array:
        weighted = self.weight * values * self.carrier.conj()
        parts = np.stack([weighted.real, weighted.imag]) if np.iscomplexobj(values) else weighted
        moments = (self.kernel.moment(parts, *axes) for axes in self.powers)
        smooth = summed(map(np.multiply, self.inverse_row, moments))
        smooth = smooth[0] + 1j * smooth[1] if np.iscomplexobj(values) else smooth
        return np.where(self.is_reached, smooth * self.carrier, values)

    def _winding(self, values: Array) -> Array:
        """Return the phasor of a steady drift along each axis, where it stands out of noise."""
        signal, (time_s, freq_hz) = (
            self.kernel.unfold(self.weight * values),
            self.kernel.coordinates,
        )
        spws = runs(changes(self.kernel.spws))
        parts = [self._window_winding(signal[..., spw], (time_s, freq_hz[spw])) for spw in spws]
        return np.concatenate(parts, axis=-1).reshape(values.shape)

    def _window_winding(self, signal: Array, coordinates: tuple[Array, Array]) -> Array:
        signal = ratio(signal, abs(signal).max(axis=(-2, -1), keepdims=True))
        carrier = np.ones(signal.shape, complex)
        for axis in reversed(self.kernel.axes):
            x = coordinates[axis] - coordinates[axis].mean()
            lines = np.moveaxis(signal * carrier.conj(), axis - 2, -1)
            if len(self.kernel.axes) == 2:
                # One winding for all lines; neighbouring products add whatever each line's phase.
                lines = (lines * lines.sum(axis=-1, keepdims=True).conj()).sum(-2, keepdims=True)
            rate, height = fourier_peak(lines, x)
            is_clear = height**2 > min(len(x) / 2, np.log(len(x)) + 5) * (abs(lines) ** 2).sum(-1)
            carrier *= np.moveaxis(np.exp(1j * (rate * is_clear)[..., None] * x), -1, axis - 2)
        return carrier


class Constraint:
    """Smooths all of a term's parameters, each as what it is."""

    def __init__(
        self, objective: Objective, kernel: SmoothingKernel, params: Array, weights: Array
    ) -> None:
        self.gain_type = objective.gain_type
        self.smoothers = [
            Smoother(kernel, weights[k], values)
            for k, values in self._quantities(params, np.zeros_like(params))
        ]

    def _quantities(self, params: Array, step: Array) -> Iterator[tuple[int, Array]]:
        """Yield the index of each parameter, and what to smooth: it, its phasor, or an element."""
        target = params + step
        if not self.gain_type.stores_parameters:
            yield from ((k, target[k] + 1j * target[k + 1]) for k in range(0, len(params), 2))
            return
        for k in range(len(params)):
            is_angle = k in self.gain_type.angles
            yield k, np.exp(1j * params[k]) * (1 + 1j * step[k]) if is_angle else target[k]

    def __call__(self, params: Array, step: Array) -> Array:
        """Return the change that leads to the smoothed params + step."""
        result = np.empty_like(params)
        quantities = self._quantities(params, step)
        for smoother, (k, values) in zip(self.smoothers, quantities, strict=True):
            smooth = smoother(values)
            if not self.gain_type.stores_parameters:
                result[k], result[k + 1] = smooth.real, smooth.imag
            else:
                result[k] = np.angle(smooth) if k in self.gain_type.angles else smooth
        return self.gain_type.wrapped(result - params)


def solve_smoothly(
    objective: Objective,
    kernel: SmoothingKernel,
    from_guess: bool,
    params: Array,
    free: Array,
    max_steps: int,
    tolerance: float,
) -> Outcome:
    """As `minimise`. `from_guess` says that each interval was guessed by itself.

    Intervals that are smoothed together have one step length, and stop together.
    """

    def total(values: Array) -> Array:
        return kernel.total(values.reshape(-1, values.shape[-1]).sum(axis=0))

    if from_guess and objective.n_dir > 1:
        # Directions confuse one another's guesses, and smoothing would spread the mistakes.
        params = minimise(objective, params, free, *ROUGH).params
    if from_guess:
        identity = np.multiply.outer(objective.gain_type.identity(), np.ones(params.shape[1:]))
        weights = _block_steps(objective, kernel, objective.evaluate(identity), free)[1]
        if params.shape[1] > 1 and objective.gain_type.is_referenced:
            # Each guess has a common phase of its own, so tie them all to one antenna.
            best = kernel.total((weights > 0).sum(axis=(0, 2))).argmax(axis=0)[None, None, None]
            params = objective.gain_type.referenced(params, np.take_along_axis(params, best, 1))
            weights = weights * (np.take_along_axis(weights, best, 1) > 0)
        constraint = Constraint(objective, kernel, params, weights)
        params = params + constraint(params, np.zeros_like(params))

    point = objective.evaluate(params)
    step, weights, signal = _block_steps(objective, kernel, point, free)
    constraint, chi2 = Constraint(objective, kernel, params, weights), point.chi2
    data_chi2, n_data = (total(objective.cells.total(x)) for x in objective.chi2_by_antenna(point))
    noise = ratio(data_chi2, n_data) * total(np.ones_like(params))
    negligible = np.maximum(tolerance * total(signal), NEGLIGIBLE * noise)
    (n_still, n_steps), damping = np.zeros((2, len(chi2)), int), np.full(len(chi2), DAMPING)
    # The common phase keeps drifting towards the smoothest, so the test is on χ², not the gains.
    while n_steps.max() < max_steps and (is_active := n_still < 2).any():
        move = damping * constraint(params, step) * (free & is_active)
        trial = objective.evaluate(params + move)
        next_step = _block_steps(objective, kernel, trial, free)[0]
        # The factor by which the blocks understate the curvature along the move. A move that is
        # over twice as long as that allows would grow from step to step, and is taken back.
        excess = ratio(total(weights * move * (step - next_step)), total(weights * move**2))
        is_kept = damping * excess <= 2
        is_still = is_kept & (total(abs(trial.chi2 - chi2)) <= negligible * damping / DAMPING)
        params, step, chi2 = (
            np.where(is_kept, *both)
            for both in ((trial.params, params), (next_step, step), (trial.chi2, chi2))
        )
        damping = np.minimum(DAMPING / np.maximum(excess / 2, 1), 2 * damping)
        n_still, n_steps = np.where(is_still | ~is_active, n_still + 1, 0), n_steps + is_active
    return Outcome(params, n_steps, n_still > 1)


def _block_steps(
    objective: Objective, kernel: SmoothingKernel, point: Evaluation, free: Array
) -> tuple[Array, Array, Array]:
    """Return each block's Gauss-Newton step, the weight of each parameter, and the signal."""
    hessian = objective.hessian(point)
    inverse = invert_free(hessian.blocks, free)
    step = -objective.project(multiply_blocks(inverse, point.gradient))
    if objective.gain_type.unitary:
        # Pooled before the modulus is taken, which in weak intervals would measure the noise.
        product = abs(kernel.total(hessian.data_model_product)).sum(axis=0)
        step = ratio(step, ratio(product, kernel.total(hessian.signal) / 2))
    if point.params.shape[1] < objective.n_ant and not objective.gain_type.unitary:
        step /= 2  # Both ends of every baseline take it.
    return step, ratio(np.ones(1), np.einsum("aa...->a...", inverse)), hessian.signal
