"""Sets a solution from a stored one."""

import numpy as np

from mpical.arrays import Array, ratio
from mpical.gains.interpolate import interpolate
from mpical.gains.reasons import Reason
from mpical.gains.sources import Source, match_antennas
from mpical.solve.solution import Solution
from mpical.terms.base import Cells, Term
from mpical.terms.free import direction_of
from mpical.terms.hands import Hands
from mpical.terms.phases import LinearPhase


def load(solution: Solution, antennas: list[str]) -> None:
    """A term that is held is flagged where the store has nothing; a start is the identity there."""
    grid, maths = solution.grid, solution.maths
    to_quantities = _from_params if maths.stores_parameters else _from_gains
    quantities, exists = interpolate(
        grid.sources,
        lambda source, values: to_quantities(solution, source, values),
        solution.time_s,
        solution.interval_hz,
        is_cubic=grid.options.interp_method == "2dspline",
    )
    theirs = match_antennas(antennas, grid.sources[0].antennas)
    directions = list(grid.loaded_directions[: grid.n_dir])
    exists = (exists[theirs] & (theirs >= 0)[:, None])[:, directions, None, None]
    quantities = quantities.transpose(4, 2, 3, 0, 1)[:, theirs][:, :, directions] * exists
    if grid.is_shared:
        quantities = ratio(quantities.sum(axis=1, keepdims=True), exists.sum(axis=0, keepdims=True))
    plain, cosine, sine = np.split(quantities, 3)
    turn = direction_of(cosine + 1j * sine)
    if maths.stores_parameters:
        params = plain.copy()
        params[list(maths.angles)] = np.angle(turn[list(maths.angles)])
        centre_hz = sum(grid.sources[0].band_hz) / 2
        params = maths.wrapped(params - _slope_phases(maths, params, solution.band_hz, centre_hz))
    else:
        values = plain * turn
        params = np.stack([values.real, values.imag], axis=1).reshape(-1, *values.shape[1:])
    has_values = exists.any(axis=0, keepdims=True) if grid.is_shared else exists
    solution.params = np.where(has_values, params, solution.params)
    if not grid.is_solved:
        solution.reasons[:] = ~exists * Reason.NOT_IN_STORE
    solution.changed()


def _from_params(solution: Solution, source: Source, stored: Array) -> Array:
    """Return each parameter, its cosine and its sine. Offsets are taken at the band's centre."""
    maths = solution.maths
    names = maths.names(solution.partition.hand_names)[: len(maths.parameters)]
    params = np.array([stored[..., source.names.index(name)] for name in names])
    params = params + _slope_phases(maths, params, source.band_hz, sum(source.band_hz) / 2)
    return np.moveaxis(np.concatenate([params, np.cos(params), np.sin(params)]), 0, -1)


def _from_gains(solution: Solution, source: Source, stored: Array) -> Array:
    """Return the modulus of each entry that is solved, and its phase's cosine and sine."""
    partition, maths = solution.partition, solution.maths
    cells = solution.cells(solution.whole())
    identity = maths.identity().reshape(-1, 1, 1, 1)
    slopes = maths.derivative(identity, maths.gain(identity, cells), cells)[0::2]
    names = [partition.corr_names[partition.entries.index(next(iter(own)))] for own in slopes]
    zero = np.zeros(stored.shape[:-1])
    values = np.stack(
        [stored[..., source.names.index(n)] if n in source.names else zero for n in names], -1
    )
    turn = ratio(values, abs(values))
    return np.concatenate([abs(values), turn.real, turn.imag], axis=-1)


def _slope_phases(maths: Term, params: Array, band_hz: tuple[float, float], at_hz: float) -> Array:
    """Return, in the place of each offset, the phase that its hand's slopes have at a frequency.

    An offset alone may refer to 0 Hz, or to another band. It would wrap many times between two
    solutions, whereas the whole phase in the middle of the band does not.
    """
    phases = np.zeros_like(params)
    if isinstance(maths, Hands) and isinstance(maths.hand, LinearPhase) and maths.has_offset:
        slopes = maths.hand.slopes(Cells(np.zeros(1), np.array([at_hz]), np.arange(2), band_hz))
        for offset in maths.angles:
            phases[offset] = sum(params[offset + 1 + at] * own[0] for at, own in enumerate(slopes))
    return phases
