"""Writes to a processing set as to any zarr set. A product is a new array, and a data group."""

import datetime
import math
from pathlib import Path
from typing import Any

import numpy as np

from mpical.arrays import Array
from mpical.errors import DataError
from mpical.ms.msv4 import ProcessingSet
from mpical.ms.msv4_partition import AXES, IN_DATA_GROUPS, NODE, PER_ROW, Msv4Partition
from mpical.ms.staging import CommitPhase, Job, Step
from mpical.ms.zarr_writer import StagedChunk, ZarrWriter
from mpical.storage.zarr_array import RowArray, ZarrArray, describe_in_format_3
from mpical.storage.zarr_groups import Group, read_json

NEW_CHUNK_BYTES = 128 << 20
"""As xradio's. A new array has whole integrations in a chunk, and no more than the data have."""
LARGEST_CHUNK_BYTES = 1 << 30
"""Blosc takes less than 2 GiB, so a larger integration is cut between baselines."""


class Msv4Writer(ZarrWriter):
    ms: ProcessingSet

    def __init__(self, ms: ProcessingSet, job: Job) -> None:
        read = set(map(ms.stored_name, job.inputs))
        inputs = [name for name in (*job.inputs, *job.columns) if ms.stored_name(name) in read]
        super().__init__(ms, job._replace(inputs=tuple(dict.fromkeys(inputs)), sets_flag_row=False))
        self.root = ms.path
        self._partitions = {partition.path.name: partition for partition in ms.partitions}

    def check(self, run: str = "") -> None:
        super().check(run)
        for partition in self.ms.partitions:
            columns: dict[str, str] = {}
            for column, dtype in self.job.columns.items():
                name = partition.array_name(column)
                if (other := columns.setdefault(name, column)) != column:
                    raise DataError(
                        f"In {self.path}, {other} and {column} are one array, {name}. Write one "
                        "of them to another column."
                    )
                if not self._can_take(partition, column, dtype):
                    raise DataError(
                        f"{name} of {partition.path} cannot take {np.dtype(dtype)} values for "
                        "each visibility. Write to another column."
                    )

    def _can_take(self, partition: Msv4Partition, column: str, dtype: str) -> bool:
        if column in partition:  # Times are not read as they are stored.
            return column != "TIME_CENTROID" and np.can_cast(dtype, partition[column].dtype)
        is_label = any(column in labels for labels in self.ms.labels[0])
        return not (is_label or column in ("FLAG_ROW", *PER_ROW) or partition.node(column))

    def target(self, group: Group, column: str) -> ZarrArray:
        path = self.staging / "arrays" / group.path.name / column
        return RowArray(path, self._array(group, column))

    def _array(self, group: Group, column: str) -> dict[str, Any]:
        """Return the metadata that a column's array has, or will have."""
        if column in group:
            return group[column].metadata
        like, dtype = group[self.job.like], np.dtype(self.job.columns[column])
        (n_time, n_baseline, *cell), depth = like.metadata["shape"], like.files.shape[0]
        row_bytes = 8 * math.prod(cell)  # So that all of a run's products have the same chunks.
        depth = min(depth, n_time, max(1, NEW_CHUNK_BYTES // (n_baseline * row_bytes)))
        chunks = depth, min(n_baseline, LARGEST_CHUNK_BYTES // row_bytes), *cell
        attrs = like.metadata.get("attributes", {})
        kept = ("coordinates", "type", "units") if dtype.kind == "c" else ("coordinates",)
        return describe_in_format_3(like.metadata["shape"], chunks, dtype) | {
            "attributes": {key: attrs[key] for key in kept if key in attrs},
            "dimension_names": AXES,
        }

    def _chunk_rows(self, group: Group, column: str) -> int:
        metadata = self._array(group, column)
        return metadata["chunk_grid"]["configuration"]["chunk_shape"][0] * metadata["shape"][1]

    def _complete(self, new: StagedChunk, rows: range, values: Array) -> Array:
        """A bit mask keeps its bits, and a new array has NaN for padding, as the others do."""
        in_partition = slice(rows.start - new.offset, rows.stop - new.offset)
        if new.old and new.chunk.column == "FLAG" and new.old.dtype != bool:
            return np.maximum(new.old.borrow(in_partition), 1) * (values != 0)
        if new.old is None:
            is_padding = np.ones(len(rows), bool)
            is_padding[self.ms.rows_in(slice(rows.start, rows.stop)) - rows.start] = False
            values[is_padding] = np.nan
        return values

    def _description_steps(self, groups: list[int], columns: list[str]) -> list[Step]:
        """One rank does it all, since the root has a copy of every partition's metadata."""
        products = [column for column in self.job.columns if column != "FLAG"]
        is_needed = groups and (columns or self.job.products)
        return [Step(CommitPhase.NEW_COLUMNS, products, groups=groups)] if is_needed else []

    def _describe(self, step: Step) -> None:
        """Arrays come before the partitions that name them, and those before the root."""
        arrays, partitions, root = {}, {}, read_json(self.path / NODE)
        for partition in (Msv4Partition(self.ms.paths[number]) for number in step.groups):
            name, node = partition.path.name, read_json(partition.path / NODE)
            columns = [c for c in step.columns if c in partition or self.job.like in partition]
            nodes = {partition.array_name(c): self._array(partition, c) for c in columns}
            for column in (column for column in columns if column not in partition):
                arrays[f"{name}/{column}/{NODE}"] = nodes[partition.array_name(column)]
            node["attributes"]["data_groups"] = self._data_groups(partition, columns)
            partitions[f"{name}/{NODE}"] = _consolidate(node, nodes)
            copy = root.get("consolidated_metadata") and root["consolidated_metadata"]["metadata"]
            if copy and name in copy:
                copy[name]["attributes"] = node["attributes"]
                copy |= {f"{name}/{array}": metadata for array, metadata in nodes.items()}
        self._publish([arrays, partitions, {NODE: _consolidate(root, {})}])

    def _data_groups(self, partition: Msv4Partition, columns: list[str]) -> dict[str, Any]:
        """A product's group is as the data's, but has any weights that the same run makes."""
        groups, data = dict(partition.data_groups), partition.array_name(self.job.like)
        base = groups["base"]
        source = partition.data_group_of(self.job.like) | {k: base[k] for k in ("flag", "uvw")}
        products = {partition.array_name(c): self.job.products.get(c, "values") for c in columns}
        arrays = {product: array for array, product in products.items()}
        date = datetime.datetime.now(datetime.UTC).isoformat()
        for array, product in products.items():
            if array in (base["correlated_data"], base["weight"]):
                continue
            kind = "corrected_" if product.startswith("corrected") else ""
            if product.endswith("weight"):
                parts = {"weight": array, "correlated_data": arrays.get(f"{kind}data", data)}
            else:
                weight = arrays.get(f"{kind}weight", source["weight"])
                parts = {"correlated_data": array, "weight": weight}
            description = f"{array} is mpical's {product}, from {data}."
            name = _group_name(groups, array, next(iter(parts)))
            groups[name] = source | parts | {"description": description, "date": date}
        return groups

    def _final(self, name: str) -> Path:
        """Chunks are staged under the name of their column, which may not be that of its array."""
        match name.split("/", 3):
            case [_, partition, column, key]:
                return self.path / partition / self._partitions[partition].array_name(column) / key
        return super()._final(name)


def _group_name(groups: dict[str, Any], array: str, part: str) -> str:
    """Return the data group that is named for an array. Another array's is never taken."""
    usual = {name: group for c, (group, _, v4) in IN_DATA_GROUPS.items() for name in (c, v4)}
    for name in ("corrected", "model"):  # These stand for columns, so nothing else may have them.
        if groups.get(name, {}).get("correlated_data") == array:
            return name
    name = usual.get(array) or array.removeprefix("VISIBILITY_").lower()
    name += "_2" if array not in usual and name in usual.values() else ""
    while name in groups and groups[name].get(part) != array:
        name += "_2"
    return name


def _consolidate(node: dict[str, Any], arrays: dict[str, Any]) -> dict[str, Any]:
    """Add to a group's copy of the metadata below it, if it has one. zarr needs it sorted so."""
    if copy := node.get("consolidated_metadata"):
        nodes = copy["metadata"] | arrays
        order = sorted(nodes, key=lambda name: (name.count("/"), name.rpartition("/")[0], name))
        copy["metadata"] = {name: nodes[name] for name in order}
    return node
