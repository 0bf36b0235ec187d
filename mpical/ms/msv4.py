"""An MSv4 processing set, as xradio or xarray-ms writes it, shown as the rows of one MSv2.

Partitions follow one another, each with a row number for every time and baseline. Padding is no
row: `rows_in` leaves its numbers out.
"""

import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from mpical.arrays import Array, runs
from mpical.errors import DataError
from mpical.ms.base import TableCell
from mpical.ms.fields import FRAME_CODES, FRAME_COLUMNS
from mpical.ms.msv4_partition import AXES, NODE, Msv4Partition
from mpical.ms.msv4_swaps import FiledRows, Swaps
from mpical.ms.msv4_tables import SKY_FRAMES, Labels, read_tables
from mpical.ms.zarr import ZarrSet
from mpical.storage import files, zarr_python
from mpical.storage.blosc import FRAME_SLAB_BYTES

STORED_AS = {
    "TIME": "time",
    "ANTENNA1": "baseline_antenna1_name",
    "ANTENNA2": "baseline_antenna2_name",
}
SAMPLED_PARTITIONS, SAMPLED_ROWS = 8, 4096
"""To learn which way UVW points."""


class ProcessingSet(ZarrSet):
    has_flag_row = False

    def __init__(self, path: Path) -> None:
        self.path = path
        with _as_in_the_schema(path):
            self.partitions = _find_partitions(path)
            self.subtables, self.labels = read_tables(self.partitions)
            self.paths = [partition.path for partition in self.partitions]
            self.edges = np.cumsum([0, *map(self._count_rows, range(len(self.paths)))])
        self.n_rows = int(self.edges[-1])
        doubtful = [n for n, p in enumerate(self.partitions) if p.writer == "xarray-ms"]
        samples = []
        for index in doubtful[:: 1 + len(doubtful) // SAMPLED_PARTITIONS]:
            first, stop = self.edges[index : index + 2]
            if len(rows := self.rows_in(slice(first, min(stop, first + SAMPLED_ROWS)))):
                samples.append(self._baselines(index, rows))
        self.swaps = Swaps.learn(samples)
        self._first_ids = _number_by_time(self.labels)

    def _count_rows(self, index: int) -> int:
        partition, (by_time, by_baseline) = self.partitions[index], self.labels[index]
        grid = [len(by_time["TIME"]), len(by_baseline["ANTENNA1"])]
        for column in ("DATA", "FLAG", "UVW", *partition.names()):
            name = partition.array_name(column)
            if column not in partition or partition.node(name)["shape"][:2] != grid:
                raise DataError(
                    f"{partition.path} has no {name} that lies on its axes, in the order "
                    f"{', '.join(AXES)}. Convert the Measurement Set again."
                )
        return grid[0] * grid[1]

    def group(self, index: int) -> Msv4Partition:
        return self.partitions[index]

    def read_side_by_side(self, n_windows: int) -> None:
        """Chunks that are decoded whole must then be kept for each window."""
        if not all(p[name].codecs for p in self.partitions for name in ("DATA", "FLAG")):
            self.n_open = max(1, n_windows)

    def rows_in(self, span: slice) -> Array:
        found, edges = [np.empty(0, int)], np.unique(self.edges.clip(span.start, span.stop))
        for rows in runs(edges):
            offset = int(self.edges[index := self._index(rows.start)])
            self._enter(partition := self.partitions[index])
            is_padding = partition.is_padding(slice(rows.start - offset, rows.stop - offset))
            found.append(rows.start + np.flatnonzero(~is_padding))
        return np.concatenate(found)

    def columns(self) -> list[str]:
        stored = (partition.names() for partition in self.partitions)
        return sorted({name for names in (*stored, *self.labels[0]) for name in names})

    def stored_name(self, column: str) -> str:
        holders = [partition for partition in self.partitions if column in partition]
        return (holders or self.partitions)[0].array_name(column)

    def has(self, column: str, row: int) -> bool:
        index = self._index(row)
        is_label = any(column in axis for axis in self.labels[index])
        return is_label or column in self.partitions[index]

    def cell(self, column: str, row: int) -> TableCell | None:
        if any(column in axis for axis in self.labels[0]):
            return TableCell((), np.dtype("f8" if column in ("TIME", "INTERVAL") else "i4"))
        cell = super().cell(column, row)
        return cell._replace(dtype=np.dtype(bool)) if cell and column == "FLAG" else cell

    def _read_close(self, column: str, rows: Array, chans: slice | None) -> Array:
        index = self._index(rows[0])
        by_time, by_baseline = self.labels[index]
        if column == "FLAG_ROW":
            return np.zeros(len(rows), bool)
        if column in by_time:
            return by_time[column][self._place(index, rows)[0]]
        if column in by_baseline:
            baseline = self._place(index, rows)[1]
            ids = by_baseline[column][baseline]
            if self.swaps.sign and self.partitions[index].writer == "xarray-ms":
                others = by_baseline["ANTENNA2" if column == "ANTENNA1" else "ANTENNA1"][baseline]
                ids = np.where(self.swaps.among(self._baselines(index, rows)), others, ids)
            return ids.astype(np.int32)
        values = super()._read_close(column, rows, chans)
        if column == "TIME_CENTROID":
            return self.partitions[index].mjd_seconds(column, values)
        return values != 0 if column == "FLAG" and values.dtype != bool else values

    def _place(self, index: int, rows: Array) -> tuple[Array, Array]:
        """Return the (n_row,) time and baseline of some rows of a partition."""
        return np.divmod(rows - self.edges[index], len(self.labels[index].by_baseline["ANTENNA1"]))

    def _baselines(self, index: int, rows: Array) -> FiledRows:
        (by_time, by_baseline), (time, baseline) = self.labels[index], self._place(index, rows)
        times, time = np.unique(time, return_inverse=True)
        fields = [self.subtables["FIELD"][field] for field in by_time["FIELD_ID"][times]]
        centres = np.array([field["PHASE_DIR"][0] for field in fields])
        positions_m = np.array(self.subtable("ANTENNA", "POSITION"))
        p, q = (positions_m[by_baseline[f"ANTENNA{end}"][baseline]] for end in "12")
        uvw_m = np.nan_to_num(super()._read_close("UVW", rows, None))
        return FiledRows(by_time["TIME"][times], centres, time, q - p, uvw_m)

    def original_rows(self, rows: Array) -> Array:
        """Those are lost, so rows are numbered in an MSv2's usual order, with gaps for padding."""
        found = []
        for span in runs(np.unique(rows.searchsorted(self.edges))):
            time, baseline = self._place(index := self._index(rows[span.start]), rows[span])
            found.append(self._first_ids[index][time] + baseline)
        return np.concatenate(found)

    def subtable(self, name: str, column: str) -> list[Any]:
        return [row.get(column) for row in self.subtables.get(name, [])]

    def keywords(self, table: str, column: str) -> dict[str, Any]:
        if table == "FIELD" and column in FRAME_COLUMNS:
            names, codes = list(FRAME_CODES.values()), np.array(list(FRAME_CODES), np.uint32)
            frames = {"TabRefTypes": names, "TabRefCodes": codes}
            return {"MEASINFO": {"type": "direction", "VarRefCol": FRAME_COLUMNS[column], **frames}}
        if table == "MAIN" and column == "UVW":
            attrs = self.partitions[0].attrs_of(self.stored_name(column))
            frame = str(attrs.get("frame", "fk5")).upper()
            return {"MEASINFO": {"type": "uvw", "Ref": SKY_FRAMES.get(frame, frame)}}
        return {}

    def buffer_bytes(self, column: str, row: int, writes: bool = False) -> int:
        """Partitions are chunked unlike, so this is the most for any. See `rewriting_bytes` too."""
        if writes:
            return 2 * FRAME_SLAB_BYTES
        names = [column, "UVW", "EXPOSURE"] if column == "FLAG" else [column]  # To find padding.
        arrays = [[p[name] for name in names if name in p] for p in self.partitions]
        return self.n_open * max(sum(array.buffer_bytes() for array in part) for part in arrays)

    def rewriting_bytes(self, columns: Collection[str]) -> int:
        arrays = [[p[column] for column in columns if column in p] for p in self.partitions]
        return max(sum(a.buffer_bytes(True) for a in part if not a.is_streamed) for part in arrays)

    def whole_chunks(self, column: str, rows: Array) -> dict[int, int]:
        """Return the first row and the bytes of all that is decoded whole to read (n_row,) rows."""
        found: dict[int, int] = {}
        indices = self.edges.searchsorted(rows, side="right") - 1
        for index in np.unique(indices):
            partition, offset = self.partitions[index], self.edges[index]
            if column in partition and not (array := partition[column]).codecs:
                step = min(array.files.depth * array.metadata["shape"][1], array.shape[0])
                firsts = offset + np.unique((rows[indices == index] - offset) // step) * step
                found |= dict.fromkeys(firsts.tolist(), step * array.row_bytes)
        return found

    def column_paths(self, columns: list[str]) -> list[Path]:
        names = [STORED_AS.get(column, column) for column in columns]
        return [p.path / p.array_name(name) for p in self.partitions for name in names]


def _number_by_time(labels: list[Labels]) -> list[Array]:
    """Return each partition's (n_time,) first rows, were all in order of time and then window."""
    n_times = [len(part.by_time["TIME"]) for part in labels]
    keys = ("DATA_DESC_ID", "TIME")
    order = np.lexsort([np.concatenate([part.by_time[key] for part in labels]) for key in keys])
    n_rows = np.repeat([len(part.by_baseline["ANTENNA1"]) for part in labels], n_times)[order]
    return np.split((np.cumsum(n_rows) - n_rows)[order.argsort()], np.cumsum(n_times)[:-1])


def _find_partitions(path: Path) -> list[Msv4Partition]:
    """Return those that hold visibilities, in the order of the numbers in their names."""
    if not (path / NODE).is_file():
        raise DataError(
            f"{path} is a processing set in zarr format 2, or one whose writing did not finish. "
            "Convert the Measurement Set again, beside zarr 3."
        )
    zarr_python.require_format_3(path)

    def find(child: Path) -> Msv4Partition | None:
        partition = Msv4Partition(child) if (child / NODE).is_file() else None
        if not partition or partition.attrs.get("type") != "visibility":
            return None
        partition.fetch()
        return partition

    def with_wide_numbers(child: Path) -> str:
        return re.sub(r"\d+", lambda number: number[0].zfill(20), child.name)

    children = sorted(path.iterdir(), key=with_wide_numbers)
    if not (partitions := list(filter(None, files.map_files(path, find, children)))):
        raise DataError(f"{path} has no partition of the type visibility. Check the path.")
    return partitions


@contextmanager
def _as_in_the_schema(path: Path) -> Iterator[None]:
    try:
        yield
    except (AttributeError, IndexError, KeyError, TypeError, ValueError) as error:
        raise DataError(
            f"{path} does not follow the MSv4 schema ({error!r}). Check it with xradio's "
            "check_datatree, or convert the Measurement Set again."
        ) from error
