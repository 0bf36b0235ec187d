"""Brings stored solutions to one gauge, so that neighbours differ only as the antennas did.

Data leave open a phase that all antennas share, and without polarisation one for each hand. The
gauge is that of one antenna, the anchor, whose phases are 0. Where the anchor is flagged, another
antenna is given the phases that it has in the neighbouring solutions. Delays and TEC go likewise.
"""

from collections.abc import Callable

import numpy as np

from mpical.arrays import Array, ratio
from mpical.gains.format import Reason
from mpical.gains.interpolate import Points, along, wrapped
from mpical.gains.read import Gauge, StoredWindow

ZERO_RAD = 1e-9
SAMPLE_ROWS = 32
LEAST_JUMP_RAD, LEAST_JUMP_RATIO = np.radians(10), 3.0
"""A phase between the hands was left open if it jumps by this, and by this many times as much in
all antennas together as between them."""

ReadPhases = Callable[[Array], tuple[Array, Array]]
"""For some rows, returns (n_row, n_freq, n_ant, n_dir, n_hand, n) phases and slopes, and
(n_row, n_freq, n_ant, n_dir, n_hand) which are good."""


def find_gauge(window: StoredWindow, read: ReadPhases, is_angle: Array) -> Gauge:
    """Return what to add to each row. `is_angle` is (n,). A steady store's values are not read."""
    n_used = np.zeros(len(window.antennas))
    if "reference_antenna" in window:
        for rows in window.slabs():
            used = window.read("reference_antenna", rows)
            n_used += np.bincount(used[used >= 0], minlength=len(n_used))
    if np.count_nonzero(n_used) == 1 and window.share_solved[n_used.argmax()] == 1:
        return Gauge()

    n_rows = min(SAMPLE_ROWS, 4 * len(window.slabs()[0]), len(window.time_s))
    sample, is_good = read(np.linspace(0, len(window.time_s) - 1, n_rows).astype(int))
    best = np.take_along_axis(sample, is_good.argmax(axis=2, keepdims=True)[..., None], axis=2)
    is_varied = ((sample != best).any(axis=-1) & is_good).any(axis=2, keepdims=True)
    if not (is_varied.any() or n_used.any()):  # One solution serves the whole array.
        return Gauge()
    is_zero = _is_zero(sample, is_angle) & is_good & is_varied
    n_used = n_used if n_used.any() else is_zero[..., 0].sum(axis=(0, 1, 3))
    # The preferred reference is the one that was used whenever it could be.
    anchor = ratio(n_used, window.share_solved).argmax() if n_used.any() else None
    order = np.argsort(-window.share_solved, kind="stable")
    if anchor is None:
        jumps = [_hands_jump(sample[..., 0], is_good, axis) and is_angle[0] for axis in (0, 1)]
    else:
        order = np.append(anchor, order[order != anchor])
        jumps = [bool(2 * is_zero[..., -1].sum() > is_zero[..., 0].sum())] * 2
        if len(window.time_s) == n_rows and is_zero[:, :, anchor].all():
            return Gauge()

    changes = _changes(window, read, is_angle, order, jumps)
    is_changed = ~_is_zero(changes, is_angle).all(axis=(1, 2, 3))
    keys = window.row_keys(np.flatnonzero(is_changed))
    return Gauge(dict(zip(keys, changes[is_changed], strict=True)), anchor is not None)


def _is_zero(phases: Array, is_angle: Array) -> Array:
    return np.asarray((abs(phases) <= ZERO_RAD * is_angle).all(axis=-1))


def _hands_jump(phases: Array, is_good: Array, axis: int) -> bool:
    """Whether the phase between the hands jumps along time (0) or frequency (1).

    A store without a reference does not say if the model measured that phase. One that was measured
    changes steadily, or no more than the antennas differ.
    """
    between = np.exp(1j * (phases[..., 0] - phases[..., -1])) * is_good.all(axis=-1)
    between = between.swapaxes(0, axis)
    steps = between[1:] * between[:-1].conj()
    common = steps.sum(axis=2, keepdims=True)
    if not common.any():
        return False
    scatter = np.angle(steps * common.conj())[steps != 0].std()
    drift = common.sum(axis=0) if len(common) > 1 else np.ones(1)
    jump = np.sqrt(np.mean(np.angle(common * drift.conj())[common != 0] ** 2))
    return bool(jump > max(LEAST_JUMP_RAD, LEAST_JUMP_RATIO * scatter))


def _changes(
    window: StoredWindow, read: ReadPhases, is_angle: Array, order: Array, jumps: list[bool]
) -> Array:
    """Return (n_row, n_freq, n_dir, n_hand, n). `order` has the antennas, with the anchor first.

    `jumps` says whether the phase between the hands is open, where a solution does not show it.
    """
    is_open_in_time, is_open_in_freq = jumps
    ranks = {0}
    for rows in window.slabs():
        ranks |= set(np.unique((window.reasons(rows)[:, :, order] == 0).argmax(axis=2)))
    antennas, parts = order[sorted(ranks)], []
    for rows in window.slabs():
        phases, is_good = read(rows)
        has_zero = np.asarray((_is_zero(phases, is_angle) & is_good).any(axis=2))
        is_open = np.where(has_zero[..., 0], has_zero[..., -1], is_open_in_time or is_open_in_freq)
        is_tied = ~is_open & is_good[..., 0].any(axis=2)
        parts.append((phases[:, :, antennas], is_good[:, :, antennas], is_tied))
    phases, is_good, is_tied = map(np.concatenate, zip(*parts, strict=True))

    changes, is_settled = np.zeros_like(phases[:, :, 0]), np.zeros_like(is_good[:, :, 0])
    for rank in range(len(antennas)):
        present, has = phases[:, :, rank], is_good[:, :, rank]
        wanted = np.zeros_like(present)
        if rank:
            wanted = _stand_in_phases(window, present + changes, has & is_settled, has, is_angle)
        elif is_open_in_time and not is_open_in_freq:  # Its mean may still have been measured.
            between = np.exp(1j * (present[..., -1, 0] - present[..., 0, 0])) * has.all(axis=-1)
            wanted[..., -1, 0] = np.angle(between.sum(axis=0))
        changes = np.where((has & ~is_settled)[..., None], wanted - present, changes)
        is_settled |= has
        changes[is_tied], is_settled[is_tied] = changes[is_tied][:, :1], is_settled[is_tied][:, :1]
    return changes


def _stand_in_phases(
    window: StoredWindow, phases: Array, is_known: Array, has_gain: Array, is_angle: Array
) -> Array:
    """As `_from_neighbours`. A hand follows the other if it can: their difference is steady."""
    has_both, follows = is_known & is_known[..., ::-1], is_known[..., ::-1] & has_gain & ~is_known
    if has_both.any() and follows.any():
        other = phases[..., ::-1, :]
        between = _from_neighbours(window, phases - other, has_both, is_angle)
        phases, is_known = np.where(follows[..., None], other + between, phases), is_known | follows
    return _from_neighbours(window, phases, is_known, is_angle)


def _from_neighbours(
    window: StoredWindow, phases: Array, is_known: Array, is_angle: Array
) -> Array:
    """Fill the gaps in one antenna's (n_row, n_freq, n_dir, n_hand, n): in time, then frequency."""

    def step(low: Array, high: Array) -> Array:
        return np.where(is_angle, wrapped(high - low), high - low)

    phases, reasons = phases * is_known[..., None], ~is_known * np.int8(Reason.NOT_IN_STORE)
    for centres in (window.time_s, window.freq_hz):
        order = np.argsort(centres, kind="stable")
        points = Points(centres[order], centres[order, None].repeat(2, axis=1))
        filled = along(points, phases[order], reasons[order], points, step)
        phases[order], reasons[order] = filled.values, filled.reasons
        phases, reasons = phases.swapaxes(0, 1), reasons.swapaxes(0, 1)
    return phases
