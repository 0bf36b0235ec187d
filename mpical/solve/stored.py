"""Solutions as they start, and as the arrays of a gain store."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from mpical import jones
from mpical.arrays import Array, slices
from mpical.data.subtask import RankData
from mpical.gains.read import HAND_REASONS
from mpical.grid import Batch
from mpical.jones import power
from mpical.plan.strategy import GAIN_SLAB_CELLS
from mpical.plan.types import Setup, Task, TermPlan
from mpical.solve.load import load
from mpical.solve.pointing import PointingSolution
from mpical.solve.solution import Solution, Solutions
from mpical.terms.polarisation import ParallacticAngle


def start_solutions(setup: Setup, subtask: Task, data: RankData | None = None) -> Solutions:
    """Each term starts as the identity, unless it is loaded or is known beforehand.

    With the data, loaded gains count as far from any solution only where they will be used.
    """
    partition = subtask.partition

    def start(term: TermPlan) -> Solution:
        make = partial(PointingSolution, setup) if term.gain_type.is_linearised else Solution
        solution = make(subtask, term)
        if isinstance(term.gain_type, ParallacticAngle):
            assert setup.feeds
            angles = setup.feeds.angles(partition.keys["FIELD_ID"], partition.spw, solution.time_s)
            solution.params[0] = angles[:, None, :, None]
        if term.stored:
            load(setup, subtask, solution, data, make)
        return solution

    feed_rotation = start(partition.feed_rotation) if partition.feed_rotation else None
    return Solutions([start(term) for term in partition.terms], feed_rotation)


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
        by_row = reasons[[row % len(reasons) for row, _ in partition.elements]] == 0
        arrays["gain_errors"], arrays["jhj"] = _gain_errors(solution, batch) * by_row, jhj
    if gain_type.n_hands > 1:
        arrays[HAND_REASONS] = reasons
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
