"""Judges a solved chain: which antennas have no signal, and where there was no model.

The measure is S = 2 Σ w |fitted visibility|² / σ² on an antenna's baselines, the square of its
gain's signal-to-noise ratio. If k numbers are fitted to noise alone, S is χ²-distributed about k.
"""

from typing import Any

import numpy as np

from mpical.arrays import Array, any_along, changes, ratio, runs
from mpical.gains.format import Reason
from mpical.solve.quality import median_antenna
from mpical.solve.solution import Solution
from mpical.solve.stats import SNR_EDGES

SHORTFALL, WEAKER = 6, 3
"""An antenna without signal lies this many σ below the typical one, and this many times."""
FAR_WEAKER = 10
"""Takes the place of WEAKER where the fit has most of the power of the antenna's data."""


def find_no_signal(solutions: list[Solution]) -> dict[Solution, Array]:
    """Return the terms with unflagged gains that are only noise, while the array's are measured.

    Each comes with a mask of those gains, as its `flag_reasons`. Directions are judged together.
    """
    found = {}
    for solution in filter(_can_be_judged, solutions):
        if len(solution.grid.free_directions) < (n_dir := solution.grid.n_dir):
            continue  # Its signal may lie in the pinned directions.
        n_data, of_noise = solution.n_data, n_dir * _noise_alone(solution, solutions)
        snr_squared = solution.snr_squared.sum(axis=2, keepdims=True)
        has_data = (snr_squared > 0) & (n_data > 0)
        measures = snr_squared, n_data * has_data, of_noise * has_data
        is_noise = _is_noise(*measures)
        if len(solution.grid.freq) > 1:  # Narrow intervals may be too weak to tell one by one.
            is_noise |= _is_noise(*(x.sum(axis=-1, keepdims=True) for x in measures)) & has_data
        if not is_noise.any():
            continue
        if len(is_noise) > len(solution.flag_reasons) or solution.partition.mixes_correlations:
            is_noise = any_along(is_noise, 0, keepdims=True)
        is_open = np.isin(solution.flag_reasons, (Reason.NONE, Reason.DIVERGED, Reason.LOW_SNR))
        if (is_noise := is_noise[..., solution.grid.cells_by_freq.index] & is_open).any():
            found[solution] = is_noise
    return found


def has_poor_fits(solution: Solution) -> bool:
    """Whether some antenna's χ² in some interval is, by 8σ, over twice its usual one."""
    chi2, has_data = solution.chi2, solution.n_data > 0
    usual = median_antenna(chi2.reshape(len(chi2), -1), has_data.reshape(len(chi2), -1))
    allowed = 2 + 8 / np.sqrt(solution.n_data.clip(1))
    return bool((has_data & (chi2 > usual[..., None, None] * allowed)).any())


def explain_empty_gains(solutions: list[Solution]) -> None:
    """Where a solved term has had no data, give it any better reason that there is."""
    for solution in (solution for solution in solutions if solution.term.is_solved):
        reasons, grid = solution.flag_reasons, solution.grid
        if not (is_empty := reasons == Reason.NO_DATA).any():
            continue
        has_no_gain = is_empty[:, :, list(grid.free_directions)].all(axis=(0, 1, 2))
        for cells in runs(changes(solution.windows_of(grid.freq_cells.starts))):
            lacks_model = has_no_gain[:, cells].all(axis=1) & solution.has_data[0, :, cells].any(
                axis=1
            )
            reasons[..., lacks_model, cells] = Reason.NO_MODEL
        others_have_data = ~is_empty.all(axis=1, keepdims=True)
        for other in solutions:
            if other is not solution and other.grid.n_dir == 1:
                theirs = other.grid.pick(
                    other.flag_reasons, grid.time.starts, grid.freq_cells.starts
                )
                is_dead = theirs == Reason.NO_SIGNAL
                is_dead = is_dead if len(is_dead) == len(reasons) else is_dead.any(axis=0)
                reasons[is_dead & others_have_data & (reasons == Reason.NO_DATA)] = Reason.NO_SIGNAL


def measure(solution: Solution, solutions: list[Solution]) -> None:
    """Add to a solved term's stats what the run's findings are drawn from."""
    stats, has_gains, axes = solution.stats, solution.has_gains(), (1, 2, 3)
    used = solution.reference_antenna[solution.reference_antenna >= 0]
    stats.set_antennas("reference", np.bincount(used, minlength=solution.grid.n_ant))
    is_good = has_gains.all(axis=0)
    stats.set_antennas("solutions", is_good.sum(axis=axes))
    stats.set_antennas("chi2", (solution.chi2 * is_good).sum(axis=axes))
    if solution.gain_type.identity().any() and not solution.term.is_shared:
        power = np.einsum("p...,p...->...", solution.params, solution.params)
        log_power = np.log(power, out=np.zeros(power.shape), where=is_good & (power > 0))
        stats.set_antennas("log amplitude", log_power.sum(axis=axes) / 2)
    if not solution.term.fits_chi2:
        return

    is_peeled = solution.gain_type.searches and any(other.grid.n_dir > 1 for other in solutions)
    if is_peeled or len(solution.grid.free_directions) > 1:
        stats.interval_fits = _interval_fits(solution, has_gains)
    snr_squared = solution.snr_squared
    is_good = (has_gains[[0, -1]] if len(snr_squared) > 1 else has_gains[:1]) & (snr_squared > 0)
    of_noise = 0 if any(solution.term.smoothing) else _noise_fitted(solution)
    bins = (SNR_EDGES**2 + of_noise).searchsorted(solution.shared_snr_squared())
    by_direction = zip(np.moveaxis(bins, 2, 0), np.moveaxis(is_good, 2, 0), strict=True)
    counts = [np.bincount(some[good], minlength=len(SNR_EDGES) + 1) for some, good in by_direction]
    stats.snr_counts = np.array(counts, np.int32)
    if _can_be_judged(solution) and len(solution.grid.free_directions) == solution.grid.n_dir:
        noise = _noise_alone(solution, solutions)
        sums: dict[str, Any] = {
            "excess": snr_squared - noise,
            "data": solution.n_data,
            "noise": noise,
        }
        for name, values in sums.items():
            for hand, total in enumerate((values * is_good).sum(axis=(2, 3, 4))):
                stats.set_antennas(f"{name} {hand}", total)


def _interval_fits(solution: Solution, has_gains: Array) -> list[list[float]]:
    """As `SolverStats.interval_fits`, of the intervals whose data are over twice their unknowns."""
    chi2, n_data = (
        x.sum(axis=(0, 1)) / 2 for x in (solution.chi2 * solution.n_data, solution.n_data)
    )
    freedom = n_data - has_gains[:, :, solution.grid.free_directions].sum(axis=(0, 1, 2)) / 2
    time, freq = np.nonzero(freedom > n_data / 2)
    # Without noise, what is left is rounding, which may differ greatly from one to the next.
    least = 1e-5 * solution.stats.signal / max(1, solution.stats.n_after)
    reduced = np.maximum(ratio(chi2, freedom), least)[time, freq]
    columns = solution.time_s[time], solution.interval_hz[freq], reduced, freedom[time, freq]
    return np.column_stack(columns).tolist()


def _can_be_judged(solution: Solution) -> bool:
    term = solution.term
    return (
        term.is_solved and term.fits_chi2 and not term.is_shared and any(solution.stats.iterations)
    )


def _noise_fitted(solution: Solution) -> float:
    """Return the S that one interval's parameters, or a search among its cells, find in noise."""
    gain_type, grid = solution.gain_type, solution.grid
    n_param = len(gain_type.parameters) / len(solution.snr_squared)
    n_slopes = (len(gain_type.parameters) - len(gain_type.angles)) / gain_type.n_hands
    searched = n_slopes * np.log(len(grid.freq_cells) / len(grid.freq)) if gain_type.searches else 0
    return max(2, n_param) + 2 * searched


def _noise_alone(solution: Solution, solutions: list[Solution]) -> float:
    """Return the S that the whole chain finds in noise, within one interval of one term."""
    solved = (other for other in solutions if _can_be_judged(other))
    total = sum(_noise_fitted(other) * other.snr_squared[0, 0].size for other in solved)
    return total / solution.snr_squared[0, 0].size


def _is_noise(snr_squared: Array, n_data: Array, of_noise: Array) -> Array:
    """All are (n_hand, n_ant, ...). The typical antenna's S is scaled to each one's data."""
    could_be = (n_data > 0) & (snr_squared < of_noise + 5 * np.sqrt(2 * of_noise) + 10)
    if not could_be.any():
        return could_be
    excess = snr_squared - of_noise
    per_datum = median_antenna(ratio(excess, n_data), n_data > 0)
    expected = np.where(np.isfinite(per_datum), per_datum, 0).clip(0) * n_data
    falls_short = np.sqrt(expected + of_noise) - np.sqrt(snr_squared) > SHORTFALL
    # Few data that fit the model badly give a low S too.
    is_only_weak = (excess > n_data - 4) & (FAR_WEAKER**2 * excess > expected)
    return could_be & falls_short & (WEAKER**2 * excess < expected) & ~is_only_weak
