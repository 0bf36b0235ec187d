"""Which row of a new set each selected row goes into.

That is settled before any visibility is read, so ranks write side by side, and the set is the same
however many they are.
"""

from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import numpy as np

from mpical.arrays import Array, runs
from mpical.ms.base import MeasurementSet
from mpical.ms.rows import find_rows, time_range_edges
from mpical.parallel import Spread
from mpical.plan.memory import SPLIT_SLAB_BYTES
from mpical.plan.selection import RowFilter

BASELINE = ("ANTENNA1", "ANTENNA2", "FEED1", "FEED2")
"""Rows are averaged only if they agree in these."""
MOST_SLAB_ROWS = 1 << 15


@dataclass(frozen=True)
class Piece:
    """The selected data of one field, window and usually scan, and their place in a new set."""

    keys: dict[str, int]
    integrations: Array
    chans: Array
    corrs: tuple[int, ...]
    """The selected channels and correlations, both ascending."""
    band_hz: tuple[float, float]
    row_filter: RowFilter
    time_edges: Array
    chan_edges: Array
    """Of the bins, among `integrations` and `chans`."""
    row_edges: Array = field(default_factory=lambda: np.zeros(1, int))
    """The new rows before each bin in time, and in all."""
    slab_rows: int = 1
    """The new rows that are made at once. They are also a chunk of a zarr set."""
    new_keys: dict[str, int] = field(default_factory=dict)
    """Fields and windows are numbered afresh."""
    table: Path = Path()
    """The staged zarr group, or casacore table."""
    is_zarr: bool = False
    tiled: dict[str, tuple[str, str]] = field(default_factory=dict)
    """The file and dtype of each column of a casacore table that ranks write side by side."""
    first_row: int = 0
    """In the whole set."""
    is_part_of_averaged: bool = False

    @property
    def averages_time(self) -> bool:
        return self.is_part_of_averaged or len(self.time_edges) <= len(self.integrations)

    @property
    def cell_shape(self) -> tuple[int, int]:
        return len(self.chan_edges) - 1, len(self.corrs)

    @property
    def n_rows(self) -> int:
        return int(self.row_edges[-1])

    def in_parts(self, edges: Array) -> list["Piece"]:
        """Cut the piece at the first edge of a bin from each of some integrations on."""
        parts = []
        for span in runs(np.unique(self.time_edges.searchsorted(edges))):
            times, rows = (e[span.start : span.stop + 1] for e in (self.time_edges, self.row_edges))
            some = self.integrations[times[0] : times[-1]]
            part = replace(self, integrations=some, time_edges=times - times[0], row_edges=rows)
            parts.append(replace(part, is_part_of_averaged=self.averages_time))
        return parts

    def place(self, ms: MeasurementSet, rows: Array, time: Array) -> tuple[Array, Array]:
        """Return the (n_row,) new row of each row, counted from the first, and each new row's bin.

        rows, time : (n_row,) all the rows of some bins, ascending, and their integrations

        A row that is not selected has -1. New rows are in order of time; and then of baseline if
        they are averaged in time, or else as they were stored.
        """
        kept = np.flatnonzero(self.row_filter.passes(ms, rows, self.band_hz))
        bins = self.time_edges.searchsorted(time[kept], "right") - 1
        baselines = (read_or(ms, name, rows)[kept] for name in BASELINE)
        apart = list(baselines) if self.averages_time else [kept]
        order = np.lexsort([*apart[::-1], bins])
        is_first = np.any([np.diff(key[order], prepend=-2) for key in (bins, *apart)], axis=0)
        new_rows = np.full(len(rows), -1)
        new_rows[kept[order]] = np.cumsum(is_first) - 1
        return new_rows, bins[order][is_first]

    def slabs(self, first: int, stop: int) -> list[slice]:
        """Cut some new rows at every multiple of `slab_rows`."""
        inner = np.arange(first - first % self.slab_rows, stop, self.slab_rows)
        return runs(np.unique(np.append(inner.clip(first), stop)))


def read_or(ms: MeasurementSet, column: str, rows: Array, default: Array | None = None) -> Array:
    """Return a copy of a column's (n_row, ...) values; if it is lacking, a default or else 0."""
    if ms.has(column, int(rows[0])):
        return np.array(ms.read(column, rows))
    return np.zeros(len(rows), np.int32) if default is None else default


def count_rows(ms: MeasurementSet, pieces: list[Piece], spread: Spread) -> list[Piece]:
    """Return the pieces with their `row_edges` and `slab_rows`."""
    parts = [piece.in_parts(time_range_edges(piece.integrations)) for piece in pieces]
    every = [part for some in parts for part in some]
    counts, counted = iter(spread(partial(_count, ms), every)), []
    for piece, some in zip(pieces, parts, strict=True):
        n_rows = np.concatenate([next(counts) for _ in some])
        n_chan, n_corr = piece.cell_shape
        most = int(np.clip(SPLIT_SLAB_BYTES // (8 * n_chan * n_corr), 1, MOST_SLAB_ROWS))
        # Whole bins, or equal parts of one, so that few chunks are shared between ranks.
        n_each = max(1, int(n_rows.max()))
        n_parts = -(-n_each // most)
        n_parts = next((n for n in range(n_parts, 2 * n_parts) if n_each % n == 0), n_parts)
        step = -(-n_each // n_parts) * max(1, most // n_each)
        edges = np.append(0, np.cumsum(n_rows))
        counted.append(replace(piece, row_edges=edges, slab_rows=min(step, max(1, int(edges[-1])))))
    return counted


def _count(ms: MeasurementSet, piece: Piece) -> Array:
    """Return the (n_bin,) new rows of each bin."""
    if not (piece.averages_time or piece.row_filter.is_active):
        return piece.integrations["n_rows"]
    with ms:
        _, bins = piece.place(ms, *find_rows(ms, piece.keys, piece.integrations))
    return np.bincount(bins, minlength=len(piece.time_edges) - 1)
