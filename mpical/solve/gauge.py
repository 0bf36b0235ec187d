"""Fixes what the data leave free.

Every gain may be multiplied from the right by one matrix U, as long as U M Uᴴ = M for the model M.
That allows a phase for any model, a phase for each hand if M has no cross-hands, and any unitary U
if M is unpolarised. The phases are taken from a reference antenna. The rest of U would look like a
leakage that all antennas share, and is chosen to make that zero.
"""

import numpy as np

from mpical import jones
from mpical.arrays import Array, changes, ratio, runs
from mpical.jones import Matrix
from mpical.solve.objective import Evaluation, Objective
from mpical.solve.solution import Solution
from mpical.terms.fringe_search import fourier_peak

ROOT_HALF = np.sqrt(0.5)
HAND_PHASE: Matrix = {(0, 0): 1j, (1, 1): 1}
REAL_LEAKAGE: Matrix = dict.fromkeys(jones.FULL, ROOT_HALF) | {(1, 0): -ROOT_HALF}
IMAGINARY_LEAKAGE: Matrix = REAL_LEAKAGE | dict.fromkeys([(0, 1), (1, 0)], 1j * ROOT_HALF)
"""Each moves the model's polarisation by a right angle, about the axis of Q, of V or of U."""

UNPOLARISED, FAINTLY_POLARISED, SIGNIFICANT = 1e-6, 1e-4, 25
"""U is free if it adds under the first share of the signal to χ², or the second and 25 σ²."""
UNWRAP_INTERVALS = 5


def is_free(objective: Objective, point: Evaluation, unitary: Matrix) -> Array:
    """Return (n_interval,): whether the data cannot tell the gains G from G U."""
    changed = objective.cells.total(objective.totals(jones.product(point.gain, unitary))[1])
    chi2, n_data = (objective.cells.total(x.sum(axis=0)) for x in objective.chi2_by_antenna(point))
    signal = abs(point.chi2)
    allowed = np.clip(
        SIGNIFICANT * ratio(chi2, n_data), UNPOLARISED * signal, FAINTLY_POLARISED * signal
    )
    return abs(changed - point.chi2) <= allowed


def hold_common_leakage(objective: Objective, params: Array, unflagged: Array) -> Array:
    """Keep at zero each of the gain type's `common_modes` that the model leaves free.

    Such a mode changes the flux only in second order, so it would take up any error of flux scale.
    Return the (n_param, n_set, n_dir, n_interval) parameters without those modes.
    """
    gain_type = objective.gain_type
    identity = objective.evaluate(gain_type.identity()[:, None, None, None] + 0 * params)
    has_data = objective.gather(params, objective.chi2_by_antenna(identity)[1][:, None]) > 0
    for mode, unitary in zip(
        gain_type.common_modes, (REAL_LEAKAGE, IMAGINARY_LEAKAGE), strict=True
    ):
        members = unflagged[0] & has_data & is_free(objective, identity, unitary)
        vector = np.multiply.outer(np.array(mode, float), members)
        objective.forbid(ratio(vector, np.sqrt((vector**2).sum(axis=(0, 1), keepdims=True))))
    return objective.project(params)


def apply_reference_antenna(
    objective: Objective, point: Evaluation, variance: Array, unflagged: Array, preferred: list[int]
) -> tuple[Array, Array, Array]:
    """Return the parameters with one antenna's phases taken out, their variance, and that antenna.

    The antenna is (n_dir, n_interval), or -1: the first preferred of those with the most hands.
    """
    gain_type, n_ant, params = objective.gain_type, objective.n_ant, point.params
    if not gain_type.is_referenced or params.shape[1] < n_ant:
        return params, variance, np.full(params.shape[2:], -1)
    order = np.array(preferred)
    antenna = order[unflagged.sum(axis=0)[order].argmax(axis=0)]
    hands_are_free = is_free(objective, point, HAND_PHASE) if objective.couples_hands() else True
    if not gain_type.is_diagonal and np.any(hands_are_free):
        is_unpolarised = hands_are_free & is_free(objective, point, REAL_LEAKAGE)
        params = np.where(is_unpolarised, gain_type.least_leakage(params, unflagged[0]), params)

    reference = np.take_along_axis(params, antenna[None, None], 1)
    its_variance = np.take_along_axis(variance, antenna[None, None], 1)
    # Where the data measure the phase between the hands, it must not be thrown away.
    number = np.arange(len(params))[:, None, None, None]
    reference, its_variance, taken_from = (
        np.where(hands_are_free, values, gain_type.first_hand(values))
        for values in (reference, its_variance, number)
    )
    added = gain_type.reference_variance(params, reference, its_variance)
    is_reference = objective.ties.total(np.arange(n_ant)[:, None, None] == antenna)
    variance = variance + np.where(is_reference & (taken_from == number), -added, added)
    if gain_type.unitary:  # Two antennas' blocks count the baseline between them as two.
        variance *= 1 - ratio(np.ones(1), unflagged.sum(axis=1, keepdims=True))
    antenna = np.where(unflagged.any(axis=(0, 1)), antenna, -1)
    return gain_type.referenced(params, reference), variance.clip(0), antenna


def unwrap_across_band(solution: Solution) -> None:
    """Of an angle θ that is known only up to π, take the values that are continuous in frequency.

    Follow exp(2iθ), without its steady winding and averaged over a few intervals, along the band.
    In the middle of the band, θ is left between ±π/2.
    """
    is_good = solution.has_gains()[0].any(axis=0, keepdims=True)
    for window in runs(changes(solution.interval_windows)):
        if len(freq_hz := solution.interval_hz[window]) > 1:
            _unwrap(solution.params[0, ..., window], is_good[..., window], freq_hz - freq_hz.mean())
    solution.params = solution.gain_type.wrapped(solution.params)
    solution.changed()


def _unwrap(angle: Array, is_good: Array, freq_hz: Array) -> None:
    """Overwrite (..., n_freq) radians, given (n_freq,) hertz from the middle of their band."""
    doubled = np.exp(2j * angle) * is_good
    winding = fourier_peak(doubled, freq_hz)[0][..., None] * freq_hz
    for line in np.ndindex(angle.shape[:-1]):
        if len(good := np.flatnonzero(is_good[line])):
            steady = (doubled[line] * np.exp(-1j * winding[line]))[good]
            mean = np.convolve(steady, np.ones(UNWRAP_INTERVALS))[UNWRAP_INTERVALS // 2 :]
            track = (np.unwrap(np.angle(mean[: len(good)])) + winding[line][good]) / 2
            track -= np.pi * np.round(track[abs(freq_hz[good]).argmin()] / np.pi)
            angle[line][good] += np.pi * np.round((track - angle[line][good]) / np.pi)
