"""Writes to a zarr Measurement Set from all ranks at once.

A task that has a whole row chunk to itself encodes it as it goes, and the commit only moves the
file. Otherwise it stages its part, and one step of the commit lays all of a chunk's parts over it.
"""

import json
from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mpical.arrays import Array, slices
from mpical.errors import DataError
from mpical.ms.staging import CommitPhase, Job, Part, PartName, Step
from mpical.ms.writer import WRITE_SLAB_BYTES, Writer
from mpical.ms.zarr import ZarrSet
from mpical.storage import background, durable, files, seal
from mpical.storage.zarr_array import Appender, ZarrArray, describe_array
from mpical.storage.zarr_groups import Group, array_attrs, consolidated

STEP_CHUNKS = 256


class RowChunk(NamedTuple):
    """The zarr chunks of a column that share rows. Those are numbered as in the whole set."""

    column: str
    rows: range


class StagedChunk:
    """Stages a chunk, row by row: what it was, or zeros, under the new parts."""

    def __init__(self, writer: "ZarrWriter", chunk: RowChunk) -> None:
        group, self.offset = writer.ms.locate(chunk.rows.start)
        self.chunk, self.target = chunk, writer.target(group, chunk.column)
        # An array of its own, since another thread may be reading the group's.
        is_new = chunk.column not in group
        self.old = None if is_new else group[chunk.column].reopened()
        self.appender = Appender(self.target, chunk.rows.start - self.offset)
        self.job: background.Pending | None = None

    def values(self, rows: range, parts: list[Part]) -> Array:
        """Return the new (n_row, ...) values of some of the chunk's rows."""
        shape = (len(rows), *self.target.shape[1:])
        if len(parts) == 1 and len(parts[0].rows) == len(rows) and parts[0].fills(shape[1:]):
            return parts[0].values
        if self.old and sum(part.values.size for part in parts) < np.prod(shape):
            values = self.old.read(slice(rows.start - self.offset, rows.stop - self.offset))
        else:
            values = np.zeros(shape, self.target.dtype)
        for part in parts:
            part.put_into(values, part.rows - rows.start)
        return values

    def append(self, part: Part) -> seal.Receipts:
        rows = range(self.appender.row + self.offset, part.rows[-1] + 1)
        return self.appender.append(self.values(rows, [part]))


class ZarrWriter(Writer):
    ms: ZarrSet

    def __init__(self, ms: ZarrSet, job: Job) -> None:
        super().__init__(ms, job)
        self.root = ms.path / "MAIN"
        self._open: dict[RowChunk, StagedChunk] = {}

    def check(self, run: str = "") -> None:
        super().check(run)
        if not self.job.sets_flag_row:
            return
        for group in self.ms.groups:
            if group["FLAG"].chunks[0] != group["FLAG_ROW"].chunks[0]:
                raise DataError(f"{group.path} chunks FLAG and FLAG_ROW differently. Rechunk it.")

    def put(self, column: str, part: Part) -> None:
        while len(part.rows):
            chunk, pending = self._chunk(column, part.rows[0]), self._pending[column]
            inside, part = part.split(chunk.rows.stop)
            is_exclusive = all(chunk.rows[end] in self.exclusive_rows for end in (0, -1))
            if column != "FLAG" and is_exclusive:
                new = self._open.pop(chunk, None) or StagedChunk(self, chunk)
                appending = partial(new.append, inside)
                new.job = self.background.submit(appending, inside.values.nbytes, new.job)
                if inside.rows[-1] < chunk.rows[-1]:
                    self._open[chunk] = new
                continue
            if pending and int(pending[0].rows[0]) not in chunk.rows:
                self.flush(column)
            super().put(column, inside)

    def flush(self, column: str | None = None) -> None:
        super().flush(column)
        if column is None and self._open:
            raise AssertionError(f"Rows of {list(self._open)} were promised, and never put")

    def has_arrived(self, staged: tuple[str, seal.Receipt]) -> bool:
        name, receipt = staged
        is_gone = name.startswith("arrays/") and not (self.staging / name).exists()
        return is_gone and seal.is_intact(self._final(name), receipt)

    def plan_steps(self, staged: seal.Receipts, is_whole_set: bool = True) -> list[Step]:
        """A new column is made in every group, unless this disk has only some of them."""
        first_rows = dict(zip((path.name for path in self.ms.paths), self.ms.edges, strict=False))
        names: dict[RowChunk, list[str]] = defaultdict(list)
        for name in sorted(staged):
            if name.startswith("parts/"):
                column, row, *_ = PartName.parse(name)
            else:
                _, group_name, column, key = name.split("/", 3)
                group = self.ms.locate(first_rows[group_name])[0]
                row = first_rows[group_name] + self.target(group, column).first_row(key)
            names[self._chunk(column, row)].append(name)
        steps = []
        for column in self.job.columns:
            phase = CommitPhase.INPUTS if column in self.job.inputs else CommitPhase.PRODUCTS
            sized = [
                (names[chunk], sum(staged[name].size for name in names[chunk]))
                for chunk in names
                if chunk.column == column
            ]
            for share in seal.in_shares(sized, STEP_CHUNKS):
                receipts = {name: staged[name] for some in share for name in some}
                steps.append(Step(phase, [column], receipts))
        begun = {self.ms.locate(chunk.rows.start)[0].path.name for chunk in names}
        groups = [n for n, path in enumerate(self.ms.paths) if is_whole_set or path.name in begun]
        return steps + self._steps_for_new_columns(groups, set(names), begun)

    def target(self, group: Group, column: str) -> ZarrArray:
        """Return the array in which a column's new chunks are staged."""
        if column in group:
            metadata = group[column].metadata
        else:
            like = group[self.job.like]
            metadata = describe_array(like.shape, like.chunks, self.job.columns[column])
        return ZarrArray(self.staging / "arrays" / group.path.name / column, metadata)

    def _steps_for_new_columns(
        self, groups: list[int], written: set[RowChunk], begun: set[str]
    ) -> list[Step]:
        blanks, lacking = [], defaultdict(list)
        for number in groups:
            group, first = self.ms.group(number), int(self.ms.edges[number])
            for column in self.job.columns:
                if column in group or self.job.like not in group:
                    continue
                lacking[number].append(column)
                like, step = group[self.job.like], self._chunk_rows(group, column)
                for row in range(first, first + like.shape[0], step):
                    if self._chunk(column, row) not in written:
                        blanks.append(((column, row), step * like.row_bytes))
        columns = sorted({column for some in lacking.values() for column in some})
        changed = [n for n in groups if n in lacking or self.ms.paths[n].name in begun]
        shares = seal.in_shares(blanks, STEP_CHUNKS)
        steps = [Step(CommitPhase.PRODUCTS, columns, blanks=share) for share in shares]
        return steps + self._description_steps(changed, columns)

    def _description_steps(self, groups: list[int], columns: list[str]) -> list[Step]:
        """`groups` have changed, and `columns` are new in some of them."""
        shares = seal.in_shares(((number, 0) for number in groups), STEP_CHUNKS // 4)
        return [Step(CommitPhase.NEW_COLUMNS, columns, groups=share) for share in shares]

    def _apply(self, step: Step) -> None:
        parts: dict[RowChunk, list[PartName]] = {self._chunk(*blank): [] for blank in step.blanks}
        whole = []
        for name, receipt in step.files.items():
            if name.startswith("parts/"):
                part = PartName.parse(name)
                parts.setdefault(self._chunk(part.column, part.first_row), []).append(part)
            elif not self.has_arrived((name, receipt)):
                self._require_whole(name, step)
                whole.append(name)
        made = seal.merged(self._merge(chunk, names, step) for chunk, names in parts.items())
        made = seal.below(self.staging, made)
        self._move([*whole, *made], [name for name in step.files if name.startswith("arrays/")])
        if step.groups:
            self._describe(step)

    def _move(self, names: list[str], earlier: list[str]) -> None:
        """Force staged files and put them in place. Force their names, and any moved earlier."""
        if files.is_remote(self.path):
            pairs = [(self.staging / name, self._final(name)) for name in names]
            files.map_files(self.path, lambda pair: files.copy_object(*pair), pairs)
            return
        durable.force([self.staging / name for name in names])
        folders = {self._final(name).parent for name in (*names, *earlier)}
        for folder in folders:
            folder.mkdir(parents=True, exist_ok=True)
        for name in names:
            (self.staging / name).replace(self._final(name))
        # Such a folder may be new, and so may those that lead to it.
        nested = [folder for folder in folders if not (folder / ".zarray").exists()]
        above = {up for folder in nested for up in folder.parents if self.root in up.parents}
        durable.force([*folders, *(above - folders)])

    def _merge(self, chunk: RowChunk, names: list[PartName], step: Step) -> seal.Receipts:
        """Stage a whole chunk from its parts, and FLAG_ROW's with FLAG's."""
        new, is_flagged = StagedChunk(self, chunk), np.zeros(len(chunk.rows), bool)
        sets_flag_row = chunk.column == "FLAG" and self.job.sets_flag_row
        kept: dict[PartName, Part] = {}
        written: seal.Receipts = {}
        for slab in slices(len(chunk.rows), max(1, WRITE_SLAB_BYTES // new.target.row_bytes)):
            rows, parts = chunk.rows[slab], []
            for name in (n for n in names if n.first_row < rows.stop and n.last_row >= rows.start):
                part = kept.pop(name, None) or self._load(name.name, step)
                inside = part.take(slice(*part.rows.searchsorted([rows.start, rows.stop])))
                if len(inside.rows) < len(part.rows):  # A view would keep it all in memory.
                    inside = inside._replace(values=inside.values.copy())
                parts.append(inside)
                if name.last_row >= rows.stop and not kept:
                    kept[name] = part
            values = self._complete(new, rows, new.values(rows, parts))
            written |= new.appender.append(values)
            if sets_flag_row:
                for part in parts:
                    flags = values[part.rows - rows.start]
                    is_flagged[part.rows - chunk.rows.start] = flags.all((1, 2))
        if sets_flag_row:
            new = StagedChunk(self, chunk._replace(column="FLAG_ROW"))
            written |= new.appender.append(new.values(chunk.rows, []) | is_flagged)
        return written

    def _complete(self, new: StagedChunk, rows: range, values: Array) -> Array:
        """Return the (n_row, ...) values of some rows of a merged chunk, as they are stored."""
        return values

    def _describe(self, step: Step) -> None:
        """Give new columns their metadata. `.zarray`, by which a column exists, comes last."""
        rounds: list[dict[str, object]] = [{}, {}]
        for path in (self.ms.paths[number] for number in step.groups):
            group, known = Group(path), {}
            for column in (name for name in step.columns if name not in group):
                attrs = array_attrs(column, group.dims(self.job.like))
                known[f"{column}/.zattrs"] = rounds[0][f"{path.name}/{column}/.zattrs"] = attrs
                array = self.target(group, column).metadata
                known[f"{column}/.zarray"] = rounds[1][f"{path.name}/{column}/.zarray"] = array
            current = consolidated(Group(path, known), step.columns)
            if not group.has(".zmetadata") or group.file(".zmetadata") != current:
                rounds[0][f"{path.name}/.zmetadata"] = current
        self._publish(rounds)

    def _publish(self, rounds: list[dict[str, Any]]) -> None:
        """Put JSON files in place. Each round is on disk before the next begins."""
        for contents in filter(None, rounds):
            names = [f"arrays/{name}" for name in contents]
            for name, value in zip(names, contents.values(), strict=True):
                files.write(self.staging / name, json.dumps(value).encode())
            self._move(names, [])

    def _final(self, name: str) -> Path:
        return self.root / name.removeprefix("arrays/")

    def _files_to_change(self) -> Iterator[Path]:
        for group in self.ms.groups:
            yield group.path
            yield from (group[column].path for column in self.job.columns if column in group)

    def _chunk(self, column: str, row: int) -> RowChunk:
        group, first = self.ms.locate(row)
        step = self._chunk_rows(group, column)
        start = int(row - first) // step * step
        stop = min(start + step, group[column if column in group else self.job.like].shape[0])
        return RowChunk(column, range(first + start, first + stop))

    def _chunk_rows(self, group: Group, column: str) -> int:
        return group[column if column in group else self.job.like].chunks[0]
