"""Memory that a rank keeps from one subtask to the next, and the columns that it may hold there."""

import math
from collections import defaultdict
from collections.abc import Callable
from typing import Any

import numpy as np

from mpical.arrays import Array, aligned, slices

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
    """Holds some columns as the solve reads them, so that the products need not read them again."""

    def __init__(self) -> None:
        self._buffers: dict[str, Buffer] = defaultdict(Buffer)
        self.begin([], np.empty(0, int))

    def begin(self, columns: list[str], numbers: Array) -> None:
        """Start on a subtask, whose (n_row,) rows have these ascending numbers."""
        self.columns, self.numbers, self._n_read = columns, numbers, dict.fromkeys(columns, 0)
        self._values: dict[str, Array] = {}
        for unused in self._buffers.keys() - columns:
            del self._buffers[unused]

    def read(self, column: str, numbers: Array, fetch: Callable[[str, Array], Array]) -> Array:
        """Return some rows of a column. Rows before them are fetched too, for a later pass."""
        if column not in self.columns:
            return fetch(column, numbers)
        index, n_read = self.numbers.searchsorted(numbers), self._n_read[column]
        for span in slices(max(0, index[-1] + 1 - n_read), 2 * len(numbers) + 64):
            places = slice(n_read + span.start, n_read + span.stop)
            values = fetch(column, self.numbers[places])
            if column not in self._values:
                shape = len(self.numbers), *values.shape[1:]
                dtype = AS_KEPT.get(values.dtype.kind, values.dtype)
                self._values[column] = self._buffers[column].take(shape, dtype)
            with np.errstate(over="ignore"):
                self._values[column][places] = values
            self._n_read[column] = places.stop
        is_one_run = index[-1] - index[0] + 1 == len(index)
        return self._values[column][slice(index[0], index[-1] + 1) if is_one_run else index]

    def has_read(self, column: str, number: int) -> bool:
        return bool(self.numbers.searchsorted(number) < self._n_read.get(column, 0))
