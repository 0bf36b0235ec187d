"""Starts a term's solution from stored ones."""

from collections.abc import Callable
from functools import cache, partial

import numpy as np

from mpical.arrays import Array, ratio
from mpical.data.subtask import RankData
from mpical.gains.findings import count_transfer
from mpical.gains.format import Reason
from mpical.gains.interpolate import Points
from mpical.gains.transfer import Reach, Transferred, nearest_of, transfer
from mpical.plan.loading import max_gaps, stored_antennas
from mpical.plan.quantities import Quantities
from mpical.plan.types import Setup, Task, TermPlan
from mpical.solve.solution import Solution
from mpical.solve.ties import Ties

FLAG_SAMPLE_ROWS = 2048


def load(
    setup: Setup,
    subtask: Task,
    solution: Solution,
    data: RankData | None,
    make: Callable[[Task, TermPlan], Solution],
) -> None:
    """Joined windows load one by one, each into a solution of its own from `make`."""
    grid, term = solution.grid, solution.term
    shape = *grid.shape[2:], grid.n_ant
    has_data = cache(partial(_has_data, data, solution) if data else partial(np.ones, shape, bool))
    if not subtask.partition.windows:
        _load_window(setup, subtask, solution, has_data)
        return
    for part, places in subtask.by_window():
        window_term = next(other for other in part.partition.terms if other.name == term.name)
        in_window = make(part, window_term)
        freqs = grid.freq.index[places[in_window.grid.freq.starts]]
        in_window.params = solution.params[..., freqs]
        in_window.band_hz = term.joined_band_hz or in_window.band_hz
        _load_window(setup, part, in_window, partial(lambda some: has_data()[:, some], freqs))
        solution.params[..., freqs] = in_window.params
        cells = grid.freq_cells.index[places[in_window.grid.freq_cells.starts]]
        solution.flag_reasons[..., cells] = in_window.flag_reasons
        solution.stats.transfer += in_window.stats.transfer


def _load_window(
    setup: Setup, subtask: Task, solution: Solution, has_data: Callable[[], Array]
) -> None:
    """Where the store has nothing, a fixed term is flagged, and a solved one keeps its start."""
    term, grid, window = solution.term, solution.grid, solution.term.stored[0]
    source = Quantities(solution.gain_type, solution.partition)
    times = Points(solution.time_s, grid.time.ends(subtask.integrations["TIME"]))
    freqs = Points(solution.interval_hz, grid.freq.ends(solution.chan_hz))
    gaps = max_gaps(term, solution.partition)
    done = transfer(term.stored, source, times, freqs, term.options.interp_method, gaps)

    theirs, directions = stored_antennas(setup, term.stored), term.loaded_directions[: term.n_dir]

    def ours(values: Array) -> Array:
        for axis, picks in ((2, theirs), (3, directions)):
            if values.shape[axis] > 1 and not np.array_equal(picks, range(values.shape[axis])):
                values = values.take(picks, axis)
        return values

    reasons = np.where(theirs[:, None, None] < 0, np.int8(Reason.NOT_IN_STORE), ours(done.reasons))
    shape = (*grid.shape[2:], grid.n_ant, grid.n_dir, solution.gain_type.n_hands)
    quantities = np.broadcast_to(ours(done.quantities), (*shape, done.quantities.shape[-1]))
    flat = quantities.reshape(*shape[:-1], -1)
    if window.gauge.changes and not window.gauge.is_referenced and len(term.stored) == 1:
        # A phase that both hands and all antennas share changes no visibility, so it is put back.
        rows, back = np.unique(nearest_of(window.time_s, times.centres), return_inverse=True)
        if (changes := window.gauge_changes(rows)) is not None:
            common = changes[:, :, None, :, 0][back][:, nearest_of(window.freq_hz, freqs.centres)]
            flat = flat - np.tile(ours(common), len(source.free)) @ source.moved
    flat, by_hand = (np.transpose(array, (4, 2, 3, 0, 1)) for array in (flat, reasons))
    exists = (by_hand == 0).repeat(len(flat) // len(by_hand), axis=0)
    if term.is_shared:
        flat = ratio((flat * exists).sum(axis=1, keepdims=True), exists.sum(axis=1, keepdims=True))
        exists = exists.any(axis=1, keepdims=True)
    params = source.params(flat, solution.band_hz, sum(window.band_hz) / 2)
    np.copyto(solution.params, params, where=exists)
    if grid.ties:
        free = grid.batch(slice(0, len(grid.time)), directions=grid.free_directions)
        is_good = free.take(np.broadcast_to(exists, solution.params.shape))
        free.put(solution.params, Ties(grid.ties).first(free.take(solution.params), is_good))
    if term.is_solved:
        return

    is_one = by_hand.shape[-1] == 1
    solution.flag_reasons[:] = by_hand if is_one else by_hand[..., grid.cells_by_freq.index]
    kind, has_rows = solution.gain_type, np.broadcast_to(setup.has_rows, grid.n_ant)
    solution.stats.transfer = count_transfer(
        Transferred(
            quantities,
            np.where(has_rows[:, None, None], reasons, np.int8(Reason.NOT_IN_STORE)),
            *(Reach(*map(ours, reach)) for reach in (done.in_time, done.in_freq)),
        ),
        window,
        drifts=term.options.type == "amplitude" or bool(len(source.free) and kind.has_offset),
        has_slopes=kind.per_channel,
        antennas=[name.strip() or str(ant) for ant, name in enumerate(setup.antennas)],
        has_data=has_data,
    )


def _has_data(data: RankData, solution: Solution) -> Array:
    """Return (n_time, n_freq, n_ant): whether a sample of the rows has anything unflagged there."""
    grid, reader = solution.grid, data.reader
    found = np.zeros((len(grid.time), grid.n_ant, len(grid.freq)), bool)
    for times in data.time_ranges:
        rows = data.list_rows(times)
        rows = rows.take(~rows.flag_row & (rows.ant1 != rows.ant2))
        n_rows = len(rows.number)
        if not n_rows:
            continue
        rows = rows.take(np.linspace(0, n_rows - 1, min(n_rows, FLAG_SAMPLE_ROWS)).astype(int))
        flags = np.asarray(reader.ms.read("FLAG", rows.number, reader.span).all(axis=-1))
        flags = flags if flags.ndim == 2 else flags[:, None].repeat(reader.span.stop, axis=1)
        flags = flags[:, reader.chans - reader.span.start]
        is_used = ~np.logical_and.reduceat(flags, grid.freq.starts, axis=1)
        first, last = grid.time.index[[times.start, times.stop - 1]]
        for ant in np.union1d(rows.ant1, rows.ant2):
            has_ant = (rows.ant1 == ant) | (rows.ant2 == ant)
            found[first : last + 1, ant] |= is_used[has_ant].any(axis=0)
    return found.swapaxes(1, 2)
