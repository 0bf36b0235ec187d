"""Finds the new flags of one batch, and stages the rows that change."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from mpical.arrays import Array, changes, runs, slices
from mpical.flag.interference import Searcher
from mpical.flag.plan import FlagBatch, FlagSetup
from mpical.ms.rows import find_rows, time_range_edges
from mpical.ms.staging import Part
from mpical.ms.writer import WRITE_SLAB_BYTES, Writer
from mpical.parallel import check_stop
from mpical.storage import seal
from mpical.storage.background import BackgroundWriter


def flag_batch(
    setup: FlagSetup, writer: Writer, batch: FlagBatch
) -> tuple[Counter[str], seal.Receipts]:
    """Return how many values each cause newly flags, and the receipts of what was staged.

    FLAG is read only in rows that may change, and data only in rows that are to be searched.
    """
    mask, counts = setup.masks[batch.keys["DATA_DESC_ID"]], Counter[str]()
    writer.begin(background := BackgroundWriter())
    try:
        with setup.ms as ms:
            rows, time_index, pair = _list_rows(setup, batch)
            causes = _row_causes(setup, batch, time_index, pair)
            is_hit = np.any([np.zeros(len(rows), bool), *causes.values()], axis=0)
            for cause, is_found in causes.items():
                for slab in _slabs(rows[is_found], mask.size):
                    counts[cause] += _stage(writer, slab, np.array(ms.read("FLAG", slab)), mask)
            if setup.options.interference:
                searched = ~is_hit & (pair[0] != pair[1])
                listed = rows[searched], time_index[searched], pair[:, searched]
                counts["interference"] += _search(setup, writer, mask, *listed)
            writer.flush()
        return counts, seal.below(writer.staging, background.settle())
    finally:
        background.abandon()


def _list_rows(setup: FlagSetup, batch: FlagBatch) -> tuple[Array, Array, Array]:
    """Return the (n_row,) ascending rows, their integrations, and their (2, n_row) antennas.

    These are the selected ones of the batch's share, less those that have FLAG_ROW.
    """
    ms, freq_hz, found = setup.ms, setup.windows[batch.keys["DATA_DESC_ID"]].freq_hz, []
    for span in runs(time_range_edges(batch.integrations)):
        rows, time_index = find_rows(ms, batch.keys, batch.integrations[span])
        p, q = (np.array(ms.read(name, rows)) for name in ("ANTENNA1", "ANTENNA2"))
        keep = (setup.places[p, q] * batch.n_shares).astype(int) == batch.share
        keep &= setup.row_filter.passes(ms, rows, freq_hz) & ~ms.read("FLAG_ROW", rows).astype(bool)
        found.append(np.stack([rows, time_index + span.start, p, q])[:, keep])
    listed = np.hstack(found)
    listed = listed[:, listed[0].argsort()]
    return listed[0], listed[1], listed[2:]


def _row_causes(
    setup: FlagSetup, batch: FlagBatch, time_index: Array, pair: Array
) -> dict[str, Array]:
    """Return the (n_row,) rows that each cause flags. A row has only the first of its causes."""
    causes, time_s = {}, batch.integrations["TIME"]
    if setup.options.selected:
        causes["selection"] = np.ones(len(time_index), bool)
    if setup.options.autocorrelations:
        causes["autocorrelations"] = pair[0] == pair[1]
    if batch.early_s > -np.inf:
        causes["start of scans"] = (time_s < batch.early_s)[time_index]
    if setup.dishes:
        shadowed = setup.dishes.shadowed(batch.keys["FIELD_ID"], time_s)
        causes["shadowing"] = shadowed[time_index, pair[0]] | shadowed[time_index, pair[1]]
    is_taken = np.zeros(len(time_index), bool)
    for is_found in causes.values():
        is_found &= ~is_taken
        is_taken |= is_found
    return causes


def _search(
    setup: FlagSetup, writer: Writer, mask: Array, rows: Array, time_index: Array, pair: Array
) -> int:
    """Flag interference in (n_row,) ascending rows, baseline by baseline."""
    chans, corrs = (np.flatnonzero(mask.any(axis=axis)) for axis in (1, 0))
    band, searcher = slice(chans[0], chans[-1] + 1), Searcher(setup.strategy)
    is_ignored = np.empty((len(rows), band.stop - band.start, len(corrs)), bool)
    data = np.zeros(is_ignored.shape, np.complex64)
    for slab in _slabs(np.arange(len(rows)), 8 * mask.size):
        flags = setup.ms.read("FLAG", rows[slab], band)
        is_ignored[slab] = flags = (flags | ~mask[band])[..., corrs]
        if len(live := slab[~flags.all(axis=(1, 2))]):
            data[live] = setup.ms.read(setup.column, rows[live], band)[..., corrs]
    order = np.lexsort([time_index, *pair])
    is_found = is_ignored[..., 0]  # Each baseline's results take the place of its old flags.
    if len(rows):
        for span in runs(changes((pair[0] << 32 | pair[1])[order])):
            check_stop()
            baseline = order[span]
            is_found[baseline] = searcher.search(data[baseline], is_ignored[baseline])
    del data
    n_new = 0
    for slab in _slabs(np.flatnonzero(is_found.any(axis=1)), 2 * mask.size):
        new = np.zeros((len(slab), *mask.shape), bool)
        new[:, band] = is_found[slab, :, None] & mask[band]
        n_new += _stage(writer, rows[slab], np.array(setup.ms.read("FLAG", rows[slab])), new)
    return n_new


def _slabs(rows: Array, row_bytes: int) -> Iterator[Array]:
    for slab in slices(len(rows), max(1, WRITE_SLAB_BYTES // row_bytes)):
        check_stop()
        yield rows[slab]


def _stage(writer: Writer, rows: Array, flags: Array, wanted: Array) -> int:
    """Add to the (n_row, n_chan, n_corr) flags of some rows. Return how many values are new."""
    new = wanted & ~flags
    if (is_changed := new.any(axis=(1, 2))).any():
        flags |= new
        writer.put("FLAG", Part(rows[is_changed], flags[is_changed]))
    return int(np.count_nonzero(new))
