"""Sets a solution from a stored one."""

import numpy as np

from mpical.arrays import Array, ratio
from mpical.gains.format import Reason
from mpical.gains.interpolate import interpolate
from mpical.gains.read import StoredWindow, match_antennas
from mpical.jones import power
from mpical.solve.solution import Batch, Solution
from mpical.terms.base import Cells, Term
from mpical.terms.complex import direction_of
from mpical.terms.hands import Hands
from mpical.terms.phase import LinearPhase


def load(solution: Solution, antennas: list[str]) -> None:
    """A term that is held is flagged where the store has nothing; a start is the identity there."""
    grid, gain_type = solution.grid, solution.gain_type
    to_quantities = _from_params if gain_type.stores_parameters else _from_gains
    quantities, exists = interpolate(
        grid.stored,
        lambda source, values: to_quantities(solution, source, values),
        solution.time_s,
        solution.interval_hz,
        is_cubic=grid.options.interp_method == "2dspline",
    )
    theirs = match_antennas(antennas, grid.stored[0].antennas)
    directions = list(grid.loaded_directions[: grid.n_dir])
    exists = (exists[theirs] & (theirs >= 0)[:, None])[:, directions, None, None]
    quantities = quantities.transpose(4, 2, 3, 0, 1)[:, theirs][:, :, directions] * exists
    if grid.is_shared:
        quantities = ratio(quantities.sum(axis=1, keepdims=True), exists.sum(axis=0, keepdims=True))
    plain, cosine, sine = np.split(quantities, 3)
    turn = direction_of(cosine + 1j * sine)
    if gain_type.stores_parameters:
        params = plain.copy()
        params[list(gain_type.angles)] = np.angle(turn[list(gain_type.angles)])
        centre_hz = sum(grid.stored[0].band_hz) / 2
        params = gain_type.wrapped(
            params - _slope_phases(gain_type, params, solution.band_hz, centre_hz)
        )
    else:
        values = plain * turn
        params = np.stack([values.real, values.imag], axis=1).reshape(-1, *values.shape[1:])
    has_values = exists.any(axis=0, keepdims=True) if grid.is_shared else exists
    solution.params = np.where(has_values, params, solution.params)
    if not grid.is_solved:
        solution.reasons[:] = ~exists * Reason.NOT_IN_STORE
    solution.changed()


def _from_params(solution: Solution, source: StoredWindow, stored: Array) -> Array:
    """Return each parameter, its cosine and its sine. Offsets are taken at the band's centre."""
    gain_type = solution.gain_type
    names = gain_type.names(solution.partition.hand_names)[: len(gain_type.parameters)]
    params = np.array([stored[..., source.names.index(name)] for name in names])
    params = params + _slope_phases(gain_type, params, source.band_hz, sum(source.band_hz) / 2)
    return np.moveaxis(np.concatenate([params, np.cos(params), np.sin(params)]), 0, -1)


def _from_gains(solution: Solution, source: StoredWindow, stored: Array) -> Array:
    """Return the modulus of each entry that is solved, and its phase's cosine and sine."""
    partition, gain_type = solution.partition, solution.gain_type
    cells = solution.cells(solution.whole())
    identity = gain_type.identity().reshape(-1, 1, 1, 1)
    slopes = gain_type.derivative(identity, gain_type.gain(identity, cells), cells)[0::2]
    names = [partition.corr_names[partition.elements.index(next(iter(own)))] for own in slopes]
    zero = np.zeros(stored.shape[:-1])
    values = np.stack(
        [stored[..., source.names.index(n)] if n in source.names else zero for n in names], -1
    )
    turn = ratio(values, abs(values))
    return np.concatenate([abs(values), turn.real, turn.imag], axis=-1)


def _slope_phases(
    gain_type: Term, params: Array, band_hz: tuple[float, float], at_hz: float
) -> Array:
    """Return, in the place of each offset, the phase that its hand's slopes have at a frequency.

    An offset alone may refer to 0 Hz, or to another band. It would wrap many times between two
    solutions, whereas the whole phase in the middle of the band does not.
    """
    phases = np.zeros_like(params)
    if (
        isinstance(gain_type, Hands)
        and isinstance(gain_type.hand, LinearPhase)
        and gain_type.has_offset
    ):
        slopes = gain_type.hand.slopes(Cells(np.zeros(1), np.array([at_hz]), np.arange(2), band_hz))
        for offset in gain_type.angles:
            phases[offset] = sum(params[offset + 1 + at] * own[0] for at, own in enumerate(slopes))
    return phases


# A solution as the arrays of the gain store.


def stored_arrays(solution: Solution, times: slice) -> dict[str, Array]:
    """Return some intervals, with axes (time, freq, antenna, direction, ...) less any they lack."""
    partition, gain_type = solution.partition, solution.gain_type
    batch = solution.whole()._replace(times=times)
    reasons, params, variance, jhj, chi2, reference = solution.results(batch)
    gains, solved = solution.gains_in(times), solution.param_reasons(times) == 0
    zero = np.zeros(reasons.shape, complex)
    arrays = {
        "gains": np.array([gains.get(entry, zero) for entry in partition.elements]),
        "gain_flags": reasons > 0,
        "gain_flag_reasons": reasons,
    }
    if gain_type.stores_parameters:
        # A scalar term has one set of parameters, which the store lists under each hand.
        listed = np.resize(np.arange(len(params)), len(gain_type.names(partition.hand_names)))
        arrays["params"] = np.where(solved, params, gain_type.identity().reshape(-1, 1, 1, 1, 1))[
            listed
        ]
        arrays["param_flags"] = ~solved
        arrays["param_errors"] = np.sqrt(variance * solved)[listed]
        arrays["jhj"] = np.broadcast_to(jhj[listed], arrays["params"].shape)
    else:
        arrays["gain_errors"], arrays["jhj"] = _gain_errors(solution, batch) * solved, jhj
    arrays = {name: a.transpose(-2, -1, -4, -3, *range(a.ndim - 4)) for name, a in arrays.items()}
    arrays["chi2"] = chi2[:, 0].transpose(1, 2, 0)
    arrays["reference_antenna"] = reference.transpose(1, 2, 0)
    return arrays


def _gain_errors(solution: Solution, batch: Batch) -> Array:
    """Return the rms of each entry's complex error."""
    entries, variances = solution.partition.elements, solution.variance[..., batch.times, :]
    total = np.zeros((len(entries), *variances.shape[1:]))
    if solution.grid.is_solved:
        cells, params = solution.cells(batch), batch.take(solution.params)
        derivative = solution.gain_type.derivative(
            params, solution.gain_type.gain(params, cells), cells
        )
        for own, slopes in zip(variances, derivative, strict=True):
            for entry, slope in slopes.items():
                total[entries.index(entry)] += own * power(slope)
    return np.sqrt(total)
