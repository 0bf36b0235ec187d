"""Joins rows whose TIMEs differ, but which were observed together, into integrations.

A correlator may stamp its baselines some milliseconds apart, and averaging leaves each baseline the
mean time of what it had. INTERVAL alone cannot tell which rows belong together, since real sets
have it both far too long and far too short. So two things are asked of an integration: it has no
baseline at two times, and it is shorter than the usual step from a baseline's row to its next.
"""

from functools import partial

import numpy as np

from mpical.arrays import Array, changes, run_index, runs
from mpical.ms.base import MeasurementSet
from mpical.ms.metadata import GROUP_KEYS, join_runs, split_by
from mpical.ms.rows import find_rows, time_range_edges
from mpical.parallel import Spread, alone

OVERLAP = 0.9
"""Rows overlap if they are nearer than this share of their length. Others may merely touch."""
NEARNESS = 0.25
"""Rows that are nearer than this share of the step are joined, whatever their INTERVAL."""


def join_overlapping(
    ms: MeasurementSet, stamps: Array, keys: tuple[str, ...], n_ant: int, spread: Spread = alone
) -> Array:
    """Return the integrations of the partitions that some keys make. Tidy data cost no reading.

    stamps : (n,) INTEGRATIONs with one TIME each, as in `Metadata`
    n_ant  : how many antennas have rows
    """
    if not _may_overlap(stamps, n_ant):
        return stamps
    scans = [
        partition[span]
        for partition in split_by(stamps, keys)
        for span in runs(changes(partition["SCAN_NUMBER"]))
    ]
    doubtful = [number for number, scan in enumerate(scans) if _may_overlap(scan, n_ant)]
    joined = spread(partial(_join_scan, ms, keys), [scans[number] for number in doubtful])
    for number, integrations in zip(doubtful, joined, strict=True):
        scans[number] = integrations
    return np.concatenate(scans)


def _may_overlap(stamps: Array, n_ant: int) -> bool:
    """Whether any neighbours are near in time, and have too few rows to repeat a baseline."""
    apart_s, lengths_s, n_rows = np.diff(stamps["TIME"]), stamps["INTERVAL"], stamps["n_rows"]
    is_short = n_rows[1:] + n_rows[:-1] <= n_ant * (n_ant + 1) // 2
    for key in GROUP_KEYS:
        apart_s[stamps[key][1:] != stamps[key][:-1]] = np.nan
    beside_s = np.fmax(np.append(0, apart_s)[:-1], np.append(apart_s, 0)[1:])
    reach_s = np.fmax(OVERLAP * np.fmax(lengths_s[1:], lengths_s[:-1]), NEARNESS * beside_s)
    return bool((is_short & (apart_s < reach_s)).any())


def _join_scan(ms: MeasurementSet, keys: tuple[str, ...], stamps: Array) -> Array:
    with ms:
        repeated, step_s = _find_repeats(ms, {key: int(stamps[key][0]) for key in keys}, stamps)
    time_s, reach_s = stamps["TIME"], OVERLAP * np.nan_to_num(stamps["INTERVAL"]).max()
    if step_s:
        reach_s = np.clip(reach_s, NEARNESS * step_s, OVERLAP * step_s)
    # Where an integration would stop, for each stamp that it might start with.
    firsts = np.arange(len(stamps))
    first_repeat = np.maximum.accumulate(repeated).searchsorted(firsts)
    stops = np.minimum(first_repeat, time_s.searchsorted(time_s + reach_s))
    edges = [0]
    while edges[-1] < len(stamps):
        edges.append(max(stops[edges[-1]], edges[-1] + 1))
    starts = np.array(edges[:-1])
    joined = join_runs(stamps, starts)
    late_s = time_s - joined["TIME"][run_index(np.array(edges))]
    joined["TIME"] += np.add.reduceat(late_s * stamps["n_rows"], starts) / joined["n_rows"]
    return joined


def _find_repeats(ms: MeasurementSet, keys: dict[str, int], stamps: Array) -> tuple[Array, float]:
    """Return (n,): the latest stamp before each that has one of its baselines, or else -1.

    Also return the usual seconds from a baseline's row to its next, or 0 if none has two.
    """
    repeated, steps_s = np.full(len(stamps), -1), []
    latest = np.empty((2, 0), int)  # Each baseline so far, and its last stamp.
    for span in runs(time_range_edges(stamps)):
        rows, index = find_rows(ms, keys, stamps[span])
        p, q = np.sort([ms.read(name, rows).astype(int) for name in ("ANTENNA1", "ANTENNA2")], 0)
        both = np.hstack([latest, [(p << 32) + q, span.start + index]])
        baseline, stamp = both = both[:, np.lexsort(both[::-1])]
        latest = both[:, changes(baseline)[1:] - 1]
        again = np.flatnonzero((np.diff(baseline) == 0) & (np.diff(stamp) > 0))
        np.maximum.at(repeated, stamp[again + 1], stamp[again])
        if len(again):
            steps_s.append(np.median(np.diff(stamps["TIME"][stamp])[again]))
    return repeated, float(np.median(steps_s)) if steps_s else 0.0
