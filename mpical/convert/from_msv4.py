"""Writes a processing set as a casacore table, in order of time. Padding is left out."""

import math
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np

from mpical.arrays import Array, changes, ratio, runs, slices
from mpical.convert.subtables import link_subtables
from mpical.convert.to_casacore import LOCKED_WRITE_BYTES, describe_main, write_rows
from mpical.ms.casa_tables import explained, require_disk_space
from mpical.ms.msv4 import ProcessingSet
from mpical.parallel import Spread

KINDS = {"b": "boolean", "c": "complex", "f": "float"}


def convert(ms: ProcessingSet, path: Path, excluded: Sequence[str], spread: Spread) -> int:
    """Return the number of rows. An array has MSv2's name if there is one, or else its own."""
    left_out = set(map(ms.stored_name, excluded))
    names: dict[str, str] = {}
    for name in (name for partition in ms.partitions for name in partition.names()):
        names.setdefault(ms.stored_name(name), "WEIGHT_SPECTRUM" if name == "WEIGHT" else name)
    columns = [name for array, name in names.items() if array not in left_out]
    spans = runs(ms.storage_edges("DATA"))
    counted = spread(partial(_count, ms), spans)
    ids, n_rows = np.hstack(counted)
    order, n_all = ids.argsort(), int(n_rows.sum())
    firsts = (np.cumsum(n_rows[order]) - n_rows[order])[order.argsort()]
    shares = np.split(firsts, np.cumsum([counts.shape[1] for counts in counted])[:-1])

    description, sizes = describe_main(ms), []
    shapes: dict[str, tuple[int, ...]] = {"WEIGHT": (4,), "SIGMA": (4,)}
    for column in columns:
        arrays = [partition[column] for partition in ms.partitions if column in partition]
        sizes.append(sum(array.shape[0] * array.row_bytes for array in arrays))
        if arrays[0].ndim == 3:
            shapes[column] = max(array.shape[1:] for array in arrays)
            kind = KINDS.get(arrays[0].dtype.kind, "int") if column != "FLAG" else "boolean"
            spec = {"valueType": kind, "comment": ""}
            description.columns[column] = description.columns["FLAG"] | spec
    require_disk_space(path.parent, sum(sizes), max(sizes))
    with explained(f"write {path}"), description.create(path, n_all, shapes.items()) as main:
        link_subtables(main, ms, description.subtables)
    columns += [name for labels in ms.labels[0] for name in labels]
    dtypes = {column: description.dtype(column) for column in columns}
    spread(partial(_copy, ms, path, dtypes), list(zip(spans, shares, strict=True)))
    return n_all


def _count(ms: ProcessingSet, span: slice) -> Array:
    """Return (2, n_time): the place of each integration that has rows, and how many it has."""
    with ms:
        if not len(rows := ms.rows_in(span)):
            return np.empty((2, 0), int)
        edges = changes(ms.read("TIME", rows))
        return np.stack([ms.original_rows(rows[edges[:-1]]), np.diff(edges)])


def _copy(
    ms: ProcessingSet, path: Path, dtypes: dict[str, np.dtype], item: tuple[slice, Array]
) -> None:
    """Takes some rows of one partition, and the (n_time,) first new row of each integration."""
    span, firsts = item
    if not len(firsts):
        return
    columns = [name for name in dtypes if ms.has(name, span.start)]
    partition = ms.locate(span.start)[0]
    row_bytes = sum(partition[name].row_bytes for name in columns if name in partition)
    with ms:
        edges = changes(ms.read("TIME", rows := ms.rows_in(span)))
        new_rows = np.arange(len(rows)) + np.repeat(firsts - edges[:-1], np.diff(edges))
        for slab in slices(len(rows), math.ceil(LOCKED_WRITE_BYTES / row_bytes)):
            cells = {c: np.array(ms.read(c, rows[slab]), dtypes[c]) for c in columns}
            cells.setdefault("TIME_CENTROID", cells["TIME"])
            cells.setdefault("EXPOSURE", cells["INTERVAL"])
            weights = np.ones((len(rows[slab]), 1, partition["FLAG"].shape[2]), "f4")
            cells["WEIGHT"] = np.nan_to_num(cells.get("WEIGHT_SPECTRUM", weights)).mean(axis=1)
            cells["SIGMA"] = np.sqrt(ratio(np.ones(1, "f4"), cells["WEIGHT"]))
            write_rows(path, new_rows[slab], cells)
