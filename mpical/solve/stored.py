"""Solutions from the arrays of a gain store, and to them."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from mpical import jones
from mpical.arrays import Array, ratio, slices
from mpical.gains.format import Reason
from mpical.gains.interpolate import interpolate
from mpical.gains.read import StoredWindow, match_antennas
from mpical.grid import Batch
from mpical.jones import power
from mpical.plan.strategy import GAIN_SLAB_CELLS
from mpical.plan.types import Setup, Task, TermPlan
from mpical.solve.pointing import PointingSolution
from mpical.solve.solution import Solution, Solutions
from mpical.terms.base import Cells, Term
from mpical.terms.complex import unit_phasor
from mpical.terms.hands import Hands
from mpical.terms.phase import LinearPhase
from mpical.terms.polarisation import ParallacticAngle


def start_solutions(setup: Setup, subtask: Task) -> Solutions:
    """Each term starts as the identity, unless it is loaded or is known beforehand."""
    partition = subtask.partition

    def start(term: TermPlan) -> Solution:
        make = partial(PointingSolution, setup) if term.gain_type.is_linearised else Solution
        solution = make(subtask, term)
        if isinstance(term.gain_type, ParallacticAngle):
            assert setup.feeds
            angles = setup.feeds.angles(partition.keys["FIELD_ID"], partition.spw, solution.time_s)
            solution.params[0] = angles[:, None, :, None]
        if term.stored:
            _load(solution, setup.antennas)
        return solution

    feed_rotation = start(partition.feed_rotation) if partition.feed_rotation else None
    return Solutions([start(term) for term in partition.terms], feed_rotation)


def _load(solution: Solution, antennas: list[str]) -> None:
    """Where the store has nothing, a fixed term is flagged, and a solved one keeps its start."""
    term, gain_type = solution.term, solution.gain_type
    to_quantities = _from_params if gain_type.stores_parameters else _from_gains
    quantities, exists = interpolate(
        term.stored,
        lambda window, values: to_quantities(solution, window, values),
        solution.time_s,
        solution.interval_hz,
        is_cubic=term.options.interp_method == "2dspline",
    )
    theirs = match_antennas(antennas, term.stored[0].antennas)
    directions = list(term.loaded_directions[: term.n_dir])
    exists = (exists[theirs] & (theirs >= 0)[:, None])[:, directions, None, None]
    quantities = quantities.transpose(4, 2, 3, 0, 1)[:, theirs][:, :, directions] * exists
    if term.is_shared:
        quantities = ratio(quantities.sum(axis=1, keepdims=True), exists.sum(axis=0, keepdims=True))
        exists = np.logical_or.reduce(exists, keepdims=True)
    plain, cosine, sine = np.split(quantities, 3)
    phasor = unit_phasor(cosine + 1j * sine)
    if gain_type.stores_parameters:
        params, angles = plain.copy(), list(gain_type.angles)
        params[angles] = np.angle(phasor[angles])
        centre_hz = sum(term.stored[0].band_hz) / 2
        params -= _slope_phases(gain_type, params, solution.band_hz, centre_hz)
        params = gain_type.wrapped(params)
    else:
        values = plain * phasor
        params = np.stack([values.real, values.imag], axis=1).reshape(-1, *values.shape[1:])
    solution.params = np.where(exists, params, solution.params)
    if not term.is_solved:
        solution.flag_reasons[:] = ~exists * Reason.NOT_IN_STORE


def _from_params(solution: Solution, window: StoredWindow, stored: Array) -> Array:
    """Return (..., 3 n_param): each parameter, its cosine and its sine. Offsets are at mid-band."""
    gain_type = solution.gain_type
    names = gain_type.names(solution.partition.hand_names)[: len(gain_type.parameters)]
    params = np.array([stored[..., window.names.index(name)] for name in names])
    params = params + _slope_phases(gain_type, params, window.band_hz, sum(window.band_hz) / 2)
    return np.moveaxis(np.concatenate([params, np.cos(params), np.sin(params)]), 0, -1)


def _from_gains(solution: Solution, window: StoredWindow, stored: Array) -> Array:
    """Return (..., 3 n): the modulus of each solved element, and its phase's cosine and sine."""
    partition, gain_type = solution.partition, solution.gain_type
    cells = solution.cells(solution.grid.batch(slice(0, len(solution.time_s))))
    identity = gain_type.identity().reshape(-1, 1, 1, 1)
    by_real_parts = gain_type.derivative(identity, gain_type.gain(identity, cells), cells)[0::2]
    values = np.zeros((*stored.shape[:-1], len(by_real_parts)), complex)
    for index, (element, *_) in enumerate(by_real_parts):
        if (name := partition.corr_names[partition.elements.index(element)]) in window.names:
            values[..., index] = stored[..., window.names.index(name)]
    phasor = ratio(values, abs(values))
    return np.concatenate([abs(values), phasor.real, phasor.imag], axis=-1)


def _slope_phases(term: Term, params: Array, band_hz: tuple[float, float], freq_hz: float) -> Array:
    """Return, for each offset in (n_param, ...), the radians that its slopes give at a frequency.

    An offset alone may refer to 0 Hz, or to another band. It would wrap many times between two
    solutions, whereas the whole phase in the middle of the band does not.
    """
    phases = np.zeros_like(params)
    if isinstance(term, Hands) and isinstance(term.hand, LinearPhase) and term.has_offset:
        slopes = term.hand.slopes(Cells(np.zeros(1), np.array([freq_hz]), np.arange(2), band_hz))
        for offset in term.angles:
            phases[offset] = sum(params[offset + k] * s[0] for k, s in enumerate(slopes, start=1))
    return phases


def stored_arrays(solution: Solution, times: slice) -> dict[str, Array]:
    """Return some intervals, with axes (time, freq, antenna, direction, ...) less any they lack."""
    partition, gain_type, batch = solution.partition, solution.gain_type, solution.grid.batch(times)
    reasons, params, variance, jhj, chi2, reference = solution.results(batch)
    gains, has_gains = solution.gains_in(times), solution.has_gains(times)
    zero = np.zeros(reasons.shape[1:], complex)
    arrays = {
        "gains": np.array([gains.get(element, zero) for element in partition.elements]),
        "gain_flags": reasons.any(axis=0),
        "gain_flag_reasons": reasons.max(axis=0),
    }
    if gain_type.stores_parameters:
        # A scalar term has one set of parameters, which the store lists under each hand.
        listed = np.resize(np.arange(len(params)), len(gain_type.names(partition.hand_names)))
        identity = gain_type.identity().reshape(-1, 1, 1, 1, 1)
        arrays["params"] = np.where(has_gains, params, identity)[listed]
        arrays["param_flags"] = ~has_gains.all(axis=0)
        arrays["param_errors"] = np.sqrt(variance * has_gains)[listed]
        arrays["jhj"] = np.broadcast_to(jhj[listed], arrays["params"].shape)
    else:
        arrays["gain_errors"], arrays["jhj"] = (
            _gain_errors(solution, batch) * has_gains.all(axis=0),
            jhj,
        )
    arrays = {name: a.transpose(-2, -1, -4, -3, *range(a.ndim - 4)) for name, a in arrays.items()}
    arrays["chi2"] = chi2[:, 0].transpose(1, 2, 0)
    arrays["reference_antenna"] = reference.transpose(1, 2, 0)
    return arrays


def _gain_errors(solution: Solution, batch: Batch) -> Array:
    """Return (n_corr, n_set, n_dir, n_time, n_freq): the rms of each element's complex error."""
    elements, variances = solution.partition.elements, solution.variance[..., batch.times, :]
    total, gain_type = np.zeros((len(elements), *variances.shape[1:])), solution.gain_type
    if solution.term.is_solved:
        cells, params = solution.cells(batch), batch.take(solution.params)
        derivative = gain_type.derivative(params, gain_type.gain(params, cells), cells)
        for variance, by_param in zip(variances, derivative, strict=True):
            for element, value in by_param.items():
                total[elements.index(element)] += variance * power(value)
    return np.sqrt(total)


def net_gains(terms: list[Solution], n_dir: int) -> Iterator[dict[str, Array]]:
    """Yield the store's (n_time, n_chan, n_ant, n_dir, ...) arrays, a slab of time at a time."""
    n_ant, n_times = terms[0].grid.n_ant, terms[0].grid.time.items.stop
    chans, elements = np.arange(terms[0].grid.n_chan), terms[0].partition.elements
    for span in slices(n_times, max(1, GAIN_SLAB_CELLS // (n_ant * n_dir * len(chans)))):
        times = np.arange(span.start, span.stop)
        flagged = np.zeros((n_ant, n_dir, len(times), len(chans)), bool)
        for term in terms:
            flagged |= term.flags_at(times, chans).any(axis=0)
        net = jones.product(*(term.gains_at(times, chans) for term in terms))
        gains = [np.where(flagged, complex(a == b), net.get((a, b), 0)) for a, b in elements]
        yield {
            "gains": np.transpose(gains, (3, 4, 1, 2, 0)),
            "gain_flags": flagged.transpose(2, 3, 0, 1),
        }
