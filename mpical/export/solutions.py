"""A stored term as other formats need it: matrices, at points of which the nearest is right."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mpical.arrays import Array
from mpical.errors import ConfigError, choose
from mpical.gains.gauge import find_gauge
from mpical.gains.read import Gauge, StoredTerm, StoredWindow, hand_of

DELAY_TYPES = ("delay", "delay_and_offset", "delay_and_tec", "delay_tec_and_offset")
PHASED_TYPES = ("complex", "diag_complex", "phase", "tec_and_offset", *DELAY_TYPES)
"""Those in which a phase that all antennas share may be a matter of gauge."""


class ExportAxis(NamedTuple):
    """The solution intervals along time (MJD seconds) or frequency (Hz), in any order."""

    centres: Array
    spans: Array
    """(n_interval, 2): the lowest and the highest integration or channel of each."""

    @classmethod
    def of(cls, window: StoredWindow, axis: str) -> "ExportAxis":
        """Where a store has no spans, each solution is a point."""
        if axis == "time":
            return cls(window.time_s, window.time_spans)
        points = np.column_stack([window.freq_hz] * 2)
        return cls(window.freq_hz, window.freq_spans if "gain_freq_span" in window else points)

    @classmethod
    def joined(cls, axes: list["ExportAxis"]) -> "ExportAxis":
        return cls(*map(np.concatenate, zip(*axes, strict=True)))

    def overlaps(self) -> bool:
        spans = self.spans[np.argsort(self.centres)]
        return bool((spans[1:, 0] <= spans[:-1, 1]).any())

    def points(self) -> Array:
        """Return the centres, unless data lie nearer to another interval's: then the ends."""
        centres, spans = (array[np.argsort(self.centres)] for array in self)
        between = (centres[1:] + centres[:-1]) / 2
        margin = 1e-3 * (spans[1:, 0] - spans[:-1, 1])
        is_clear = (spans[:-1, 1] + margin < between) & (between < spans[1:, 0] - margin)
        return centres if is_clear.all() else np.unique(spans)

    def nearest(self, points: Array) -> Array:
        """Return the index of the interval nearest to each of (n,) points."""
        order = np.argsort(self.centres)
        spans = self.spans[order]
        return order[np.searchsorted((spans[1:, 0] + spans[:-1, 1]) / 2, points)]


def select(term: StoredTerm, field: str | None, ddid: str | None) -> StoredTerm:
    """Return the part to export, which must have only one solution at each time."""
    whole = term
    if field:
        term = term.select("FIELD_ID", [choose(field, term.fields, term.path, "field")])
    if ddid:
        by_ddid = term.split(lambda group: str(group.attrs["DATA_DESC_ID"]))
        term = choose(ddid, by_ddid, term.path, "DATA_DESC_ID")
    for window in term.gain_windows:
        if window.has_repeated_times() or ExportAxis.of(window, "time").overlaps():
            raise ConfigError(
                f"{term.path} has solutions that overlap in time, which neither format can tell "
                "apart. Export one field at a time, with --field."
            )
    if term.type in PHASED_TYPES:
        term.gain_windows = steadied(term.gain_windows, whole)
    return term


def steadied(windows: list[StoredWindow], whole: StoredTerm) -> list[StoredWindow]:
    """Give windows of gains or delays the gauge in which a stand-in reference causes no jump."""

    def read(window: StoredWindow, rows: Array) -> tuple[Array, Array]:
        is_gain, values = window.kind == "gain", np.nan_to_num(window.values(rows))
        hands = [k for k, name in enumerate(window.names) if not is_gain or len(set(name)) == 1]
        is_good = window.reasons(rows)[..., [hand_of(window.names[k]) for k in hands]] == 0
        return (np.angle(values) if is_gain else values)[..., hands, None], is_good

    gauges: dict[Path, Gauge] = {}
    for window in whole.windows(windows[0].kind, keeps_repeats=True):
        gauge = find_gauge(window, partial(read, window), np.array([window.kind == "gain"]))
        gauges |= dict.fromkeys(window.groups, gauge if gauge.is_referenced else Gauge())
    return [replace(window, gauge=gauges[window.groups[0]]) for window in windows]


def elements(window: StoredWindow) -> list[int]:
    """Return the index of each stored correlation in a flattened Jones matrix, XX XY YX YY."""
    return [2 * (name[0] in "YL") + (name[-1] in "YL") for name in window.names]


def is_full(window: StoredWindow) -> bool:
    """Whether any gain has an off-diagonal element."""
    return len(window.names) == 4 and any(window.values(r)[..., 1:3].any() for r in window.slabs())


def read_matrices(window: StoredWindow, rows: Array) -> tuple[Array, Array]:
    """Return gains, and which are flagged, each (n_row, n_freq, n_ant, n_dir, 4).

    A hand that was not solved is flagged. Whatever is flagged is as in the identity.
    """
    stored = window.values(rows)
    if (changes := window.gauge_changes(rows)) is not None:
        columns = [-hand_of(name) for name in window.names]
        stored = stored * np.exp(1j * changes[:, :, None, :, :, 0][..., columns])
    gains = np.zeros((*stored.shape[:-1], 4), complex)
    gains[..., elements(window)] = stored
    flags = np.zeros(gains.shape, bool)
    flags[..., [hand for hand in (0, 3) if hand not in elements(window)]] = True
    flags |= (window.reasons(rows) > 0).repeat(2, axis=-1)
    flags[~np.isfinite(stored).all(axis=-1)] = True
    return np.where(flags, np.eye(2).ravel(), gains), flags
