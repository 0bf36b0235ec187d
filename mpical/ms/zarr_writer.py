"""Writes to a zarr Measurement Set from all ranks at once.

A task that covers a whole row chunk encodes it at once. Otherwise it stages its part, and when all
tasks are done the chunk's one owner merges the parts. Committing only renames files.
"""

from collections.abc import Iterable, Iterator
from functools import cached_property
from pathlib import Path

import numpy as np

from mpical.arrays import runs
from mpical.errors import DataError
from mpical.ms.writer import Part, Writer
from mpical.ms.zarr import ZarrSet
from mpical.storage.array import ZarrArray, describe_array
from mpical.storage.table import Group, array_attrs, consolidate, write_json


class ZarrWriter(Writer):
    @cached_property
    def ms(self) -> ZarrSet:
        return ZarrSet(self.path)

    def check(self) -> None:
        super().check()
        for group in self.ms.groups if self.job.sets_flag_row else []:
            if group["FLAG"].chunks[0] != group["FLAG_ROW"].chunks[0]:
                raise DataError(f"{group.path} chunks FLAG and FLAG_ROW differently. Rechunk it.")

    def put(self, column: str, part: Part) -> None:
        while len(part.rows):
            pending, (_, span, first) = self._pending[column], self._chunk(column, part.rows[0])
            if pending and not span.start <= pending[0].rows[0] - first < span.stop:
                self.flush(column)
            n = np.searchsorted(part.rows, first + span.stop)
            super().put(column, part._replace(rows=part.rows[:n], values=part.values[:n]))
            part = part._replace(rows=part.rows[n:], values=part.values[n:])

    def merge(self, rank: int, n_ranks: int) -> None:
        chunks = [(column, row) for column in self.job.columns for row in self._first_rows(column)]
        for column, row in chunks[rank::n_ranks]:
            group, span, _ = self._chunk(column, row)
            folder = self._parts_folder(column, row)
            is_unwritten = column not in group and not self._target(group, column).has_row(
                span.start
            )
            if folder.exists() or is_unwritten:
                self._encode(column, row, self._staged(folder))

    def _store(self, column: str, part: Part) -> None:
        group, span, first = self._chunk(column, part.rows[0])
        shape = self._target(group, column).shape
        has_all_chans = part.chans is None or len(part.chans) == shape[1]
        if len(part.rows) == span.stop - span.start and has_all_chans:
            self._encode(column, part.rows[0], [part])
        else:
            self._stage(self._parts_folder(column, first + span.start), part)

    def _encode(self, column: str, row: int, parts: Iterable[Part]) -> None:
        """Stage the row chunk that holds a row: what it was, or zeros, under the parts."""
        group, span, first = self._chunk(column, row)
        target, values = self._target(group, column), None
        touched = np.zeros(span.stop - span.start, bool)

        def before() -> np.ndarray:
            shape = (len(touched), *target.shape[1:])
            return group[column].read(span) if column in group else np.zeros(shape, target.dtype)

        for part in parts:
            positions = part.rows - first - span.start
            touched[positions] = True
            if len(positions) == len(touched) and part.fills(target.shape[1:]):
                values = part.values
            else:
                values = before() if values is None else values
                part.put_into(values, positions)
        values = before() if values is None else values
        target.path.mkdir(parents=True, exist_ok=True)
        target.write(values, span.start)
        if column == "FLAG" and self.job.sets_flag_row:
            is_lost = touched & values.all(axis=(1, 2))
            rows = first + np.arange(span.start, span.stop)
            self._encode("FLAG_ROW", row, [Part(rows, group["FLAG_ROW"].read(span) | is_lost)])
        group.release()

    def _apply(self) -> None:
        for group in self.ms.groups:
            for staged in sorted((self.staging / group.path.name).glob("*")):
                if staged.name in group:
                    for chunk in filter(Path.is_file, list(staged.rglob("*"))):
                        final = group.path / chunk.relative_to(staged.parent)
                        final.parent.mkdir(exist_ok=True)
                        chunk.replace(final)
                    continue
                write_json(staged / ".zattrs", array_attrs(staged.name, group.dims(self.job.like)))
                write_json(staged / ".zarray", self._target(group, staged.name).metadata)
                staged.rename(group.path / staged.name)
            consolidate(group)

    def _files_to_change(self) -> Iterator[Path]:
        for group in self.ms.groups:
            yield group.path
            yield from (group.path / column for column in self.job.columns if column in group)

    def _target(self, group: Group, column: str) -> ZarrArray:
        """Return the array in which a column's new chunks are staged."""
        if column in group:
            metadata = group[column].metadata
        else:
            like = group[self.job.like]
            metadata = describe_array(like.shape, like.chunks, self.job.columns[column])
        return ZarrArray(self.staging / group.path.name / column, metadata)

    def _chunk(self, column: str, row: int) -> tuple[Group, slice, int]:
        """Return the group that holds a row, its chunk's rows there, and the group's first row."""
        group, first = self.ms.locate(row)
        array = self._target(group, column)
        start = int(row - first) // array.chunks[0] * array.chunks[0]
        return group, slice(start, min(start + array.chunks[0], array.shape[0])), first

    def _first_rows(self, column: str) -> Iterator[int]:
        for group, span in zip(self.ms.groups, runs(self.ms.edges), strict=True):
            if column in group or self.job.like in group:
                yield from range(span.start, span.stop, self._target(group, column).chunks[0])

    def _parts_folder(self, column: str, first_row: int) -> Path:
        return self.staging / "parts" / column / str(first_row)
