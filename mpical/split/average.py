"""Makes the rows of a new set.

Over the unflagged visibilities of a bin, the mean is Σ w D / Σ w and its weight is Σ w, so a weight
that was an inverse variance still is. The other columns follow CASA's mstransform.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from mpical.arrays import Array, changes, ratio, run_index, runs
from mpical.ms.base import MeasurementSet
from mpical.parallel import check_stop
from mpical.split.layout import BASELINE, Piece, read_or

LABELS = (*BASELINE, "ARRAY_ID", "OBSERVATION_ID", "PROCESSOR_ID", "SCAN_NUMBER", "STATE_ID")
Cells = dict[str, Array]


class Visibilities(NamedTuple):
    """Each is (n_row, n_chan, n_corr). What is not finite must be flagged."""

    data: Array
    weights: Array
    flags: Array


def new_rows(
    piece: Piece,
    ms: MeasurementSet,
    rows: Array,
    time: Array,
    read: Callable[[Array], Iterator[Visibilities]],
) -> Iterator[tuple[int, Cells]]:
    """Yield slabs of new rows: the first's number in the piece, and every column.

    rows, time : (n_row,) all the rows of some bins, ascending, and their integrations
    read       : given ascending indices into those, yields their visibilities block by block
    """
    places, bins = piece.place(ms, rows, time)
    if not len(bins):
        return
    first, order = int(piece.row_edges[bins[0]]), np.argsort(places, kind="stable")
    ordered = first + places[order]
    for slab in piece.slabs(first, first + len(bins)):
        check_stop()
        which = np.sort(order[slice(*ordered.searchsorted([slab.start, slab.stop]))])
        slots = first + places[which] - slab.start
        cells, row_weights = _visibility_columns(piece, slots, read(which))
        cells |= _row_columns(piece, ms, rows[which], slots, row_weights)
        if piece.averages_time:
            cells |= _bin_times(piece, bins[slab.start - first : slab.stop - first])
        keys = {key: np.full(slab.stop - slab.start, n, "i4") for key, n in piece.new_keys.items()}
        yield slab.start, cells | keys


def _visibility_columns(
    piece: Piece, slots: Array, blocks: Iterator[Visibilities]
) -> tuple[Cells, Array]:
    """Return the columns that hold visibilities and weights, and each row's (n_row,) mean weight.

    slots : (n_row,) the new row of each that the blocks hold
    """
    shape = (slots.max() + 1, *piece.cell_shape)
    is_averaged = piece.averages_time or shape[1] < len(piece.chans)
    make: Callable[..., Array] = np.zeros if is_averaged else np.empty
    data, weights, flags = make(shape, "c8"), make(shape, "f4"), make(shape, bool)
    row_weights, n_done = np.zeros(len(slots)), 0
    for block in blocks:
        span = slice(n_done, n_done := n_done + len(block.data))
        if not is_averaged:
            data[slots[span]], weights[slots[span]], flags[slots[span]] = block
            continue
        with np.errstate(all="ignore"):
            used, weighted = block.weights.copy(), block.data * block.weights
        used[block.flags] = weighted[block.flags] = 0
        used = _sum_channels(used, piece.chan_edges)
        if piece.averages_time:
            counts = [flags.size - np.count_nonzero(flags) for flags in block.flags]
            row_weights[span] = ratio(used.reshape(len(used), -1).sum(axis=1), np.array(counts))
        _add_rows(weights, slots[span], used)
        sums = _sum_channels(weighted.view("f4"), piece.chan_edges)
        _add_rows(data.view("f4"), slots[span], sums)
    if is_averaged:
        with np.errstate(all="ignore"):
            data *= 1 / weights
        flags = ~(np.isfinite(data) & np.isfinite(weights))  # No weight, or an overflow.
        data[flags] = weights[flags] = 0
    # WEIGHT is the mean over unflagged channels.
    used, ones = (~flags).astype("f4"), np.ones(shape[1], "f4")
    n_used = ones @ used
    mean = ratio(ones @ np.multiply(used, weights, out=used), n_used)
    cells = {"DATA": data, "WEIGHT_SPECTRUM": weights, "FLAG": flags, "WEIGHT": mean}
    sigma = np.where(mean > 0, ratio(np.ones(1, "f4"), np.sqrt(mean)), np.float32(-1))
    return cells | {"SIGMA": sigma, "FLAG_ROW": n_used.max(axis=1) == 0}, row_weights


def _sum_channels(values: Array, edges: Array) -> Array:
    """Sum finite (n_row, n_chan, n) values over bins. As a matrix product, that is vectorised."""
    if len(edges) > values.shape[1]:
        return values
    n_row, _, n = values.shape
    sums, lengths = np.empty((n_row, len(edges) - 1, n), values.dtype), np.diff(edges)
    for alike in runs(changes(lengths)):
        adder = np.tile(np.eye(n, dtype=values.dtype), (lengths[alike.start], 1))
        some = values[:, edges[alike.start] : edges[alike.stop]]
        sums[:, alike] = some.reshape(n_row, -1, len(adder)) @ adder
    return sums


def _add_rows(sums: Array, slots: Array, values: Array) -> None:
    """Add (n_row, ...) values to (n_row,) slots, which may repeat."""
    order = np.argsort(slots, kind="stable")
    edges = changes(slots[order])
    nth = np.arange(len(slots)) - edges[run_index(edges)]
    for repeat in range(nth.max() + 1):
        some = order[nth == repeat] if nth.any() else slice(None)
        sums[slots[some]] += values[some]


def _row_columns(
    piece: Piece, ms: MeasurementSet, rows: Array, slots: Array, row_weights: Array
) -> Cells:
    """Return the columns with no channels, given (n_row,) rows, their new rows and weights."""
    stored = {name: read_or(ms, name, rows) for name in (*LABELS, "TIME", "INTERVAL", "UVW")}
    stored["TIME_CENTROID"] = read_or(ms, "TIME_CENTROID", rows, stored["TIME"])
    stored["EXPOSURE"] = read_or(ms, "EXPOSURE", rows, stored["INTERVAL"])
    firsts = np.unique(slots, return_index=True)[1]
    cells = {name: values[firsts] for name, values in stored.items()}
    if piece.averages_time:
        # Flagged rows count only where there are no others.
        weights = np.where(np.bincount(slots, row_weights)[slots] > 0, row_weights, 1)
        cells["EXPOSURE"] = np.bincount(slots, stored["EXPOSURE"] * (weights > 0))
        shares = weights / np.bincount(slots, weights)[slots]
        for name in ("TIME_CENTROID", "UVW"):
            # About the first row's value: times near 5e9 s would lose digits in a sum.
            offsets = stored[name] - cells[name][slots]
            np.add.at(cells[name], slots, (offsets.T * shares).T)
    return cells


def _bin_times(piece: Piece, bins: Array) -> Cells:
    """Return TIME and INTERVAL for (n_row,) bins: each one's middle, and its whole length."""
    first, last = (piece.integrations[piece.time_edges[bins + end] - end] for end in (0, 1))
    apart_s = last["TIME"] - first["TIME"]
    return {
        "TIME": first["TIME"] + apart_s / 2 + (last["INTERVAL"] - first["INTERVAL"]) / 4,
        "INTERVAL": apart_s + (first["INTERVAL"] + last["INTERVAL"]) / 2,
    }
