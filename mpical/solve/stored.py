"""A solution as the arrays of the gain store."""

import numpy as np

from mpical.arrays import Array
from mpical.jones import power
from mpical.solve.solution import Solution


def stored_arrays(solution: Solution) -> dict[str, Array]:
    """Return arrays with axes (time, freq, antenna, direction, ...), less those that they lack."""
    partition, maths, reasons = solution.partition, solution.maths, solution.reasons
    zero, solved = np.zeros(reasons.shape, complex), solution.param_reasons == 0
    arrays = {
        "gains": np.array([solution.gains.get(entry, zero) for entry in partition.entries]),
        "gain_flags": reasons > 0,
        "gain_flag_reasons": reasons,
    }
    if maths.stores_parameters:
        # A scalar term has one set of parameters, which the store lists under each hand.
        listed = np.resize(np.arange(len(solution.params)), len(maths.names(partition.hand_names)))
        identity = maths.identity().reshape(-1, 1, 1, 1, 1)
        arrays["params"] = np.where(solved, solution.params, identity)[listed]
        arrays["param_flags"] = ~solved
        arrays["param_errors"] = np.sqrt(solution.variance * solved)[listed]
        arrays["jhj"] = np.broadcast_to(solution.jhj[listed], arrays["params"].shape)
    else:
        arrays["gain_errors"], arrays["jhj"] = _gain_errors(solution) * solved, solution.jhj
    arrays = {name: a.transpose(-2, -1, -4, -3, *range(a.ndim - 4)) for name, a in arrays.items()}
    arrays["chi2"] = solution.chi2[:, 0].transpose(1, 2, 0)
    arrays["reference_antenna"] = solution.reference.transpose(1, 2, 0)
    return arrays


def _gain_errors(solution: Solution) -> Array:
    """Return the rms of each entry's complex error."""
    entries = solution.partition.entries
    variance = np.zeros((len(entries), *solution.params.shape[1:]))
    if solution.grid.is_solved:
        cells = solution.cells(solution.whole())
        params = solution.params.reshape(*solution.params.shape[:3], -1)
        derivative = solution.maths.derivative(params, solution.maths.gain(params, cells), cells)
        for own, slopes in zip(solution.variance, derivative, strict=True):
            for entry, slope in slopes.items():
                variance[entries.index(entry)] += own * power(slope)
    return np.sqrt(variance)
