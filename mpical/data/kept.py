"""Memory that a rank keeps from one subtask to the next, and the columns that it may keep there."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from mpical.arrays import Array, aligned, as_slice, slices
from mpical.data.block import Rows
from mpical.ms.base import RowSource
from mpical.ms.rows import find_rows
from mpical.plan.types import Task

AS_KEPT = {"c": np.complex64, "f": np.float32}


class Buffer:
    """Fresh memory for each subtask would cost page faults."""

    def __init__(self) -> None:
        self.free()

    def free(self) -> None:
        self._bytes: Array = np.empty(0, np.uint8)

    def take(self, shape: tuple[int, ...], dtype: Any = np.float32) -> Array:
        size = math.prod(shape) * np.dtype(dtype).itemsize
        if not 0.95 * self._bytes.size <= size <= self._bytes.size:
            self.free()
            self._bytes = aligned(np.empty, (size,), np.uint8)
        return self._bytes[:size].view(dtype).reshape(shape)


class KeptColumns:
    """Keeps columns as they are first read, for the products or for the next chunk in frequency."""

    def __init__(self) -> None:
        self._buffers: dict[str, Buffer] = defaultdict(Buffer)
        self.columns: Sequence[str] = ()
        self.task: Task | None = None

    def begin(
        self, ms: RowSource, columns: Sequence[str], task: Task, share: Iterable[Rows] | None = None
    ) -> None:
        """Keep some columns of a task's rows and channels, unless they are kept already.

        share : the rows that this rank reads, if it is in a team
        """
        kept = self.task
        if kept and kept.has_rows_of(task) and (self.columns, kept.chans) == (columns, task.chans):
            return
        self.columns, self.task = columns, task if columns else None
        self._n_read = dict.fromkeys(columns, 0)
        self._values: dict[str, Array] = {}
        for unused in self._buffers.keys() - columns:
            del self._buffers[unused]
        if columns:
            if share is None:
                self.numbers = find_rows(ms, task.partition.keys, task.integrations)[0]
            else:
                numbers = [np.empty(0, int), *(rows.number for rows in share)]
                self.numbers = np.sort(np.concatenate(numbers))
            self.span = slice(*(task.partition.chans[task.chans][[0, -1]] + (0, 1)).tolist())

    def read(self, ms: RowSource, column: str, numbers: Array, chans: slice) -> Array:
        """As `RowSource.read`. Any rows before these are read too, for a later pass."""
        if column not in self.columns:
            return ms.read(column, numbers, chans)
        index, n_read = self.numbers.searchsorted(numbers), self._n_read[column]
        for part in slices(max(0, index[-1] + 1 - n_read), 2 * len(numbers) + 64):
            places = slice(n_read + part.start, n_read + part.stop)
            values = ms.read(column, self.numbers[places], self.span)
            if column not in self._values:
                shape = len(self.numbers), *values.shape[1:]
                dtype = AS_KEPT.get(values.dtype.kind, values.dtype)
                self._values[column] = self._buffers[column].take(shape, dtype)
            with np.errstate(over="ignore"):
                self._values[column][places] = values
            self._n_read[column] = places.stop
        values, first = self._values[column], self.span.start
        if values.ndim == 3:
            values = values[:, chans.start - first : chans.stop - first]
        return values[as_slice(index)]

    def has_read(self, column: str, number: int) -> bool:
        return (
            column in self.columns and int(self.numbers.searchsorted(number)) < self._n_read[column]
        )
