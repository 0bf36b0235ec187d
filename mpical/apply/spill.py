"""Values for each row, in memory if they fit and otherwise in a file that has no name."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from mpical.arrays import Array, as_slice, consecutive_runs, slices
from mpical.parallel import check_stop

SPILL_SLAB_BYTES = 2 << 20


class SpillArray:
    def __init__(self, folder: Path | None, n_rows: int, row_shape: tuple[int, ...]) -> None:
        """Holds (n_rows, *row_shape) float32, indexed by arrays of rows; in any folder given."""
        self.shape, self.row_bytes = (n_rows, *row_shape), 4 * int(np.prod(row_shape))
        self.file = tempfile.TemporaryFile(dir=folder) if folder else None  # noqa: SIM115
        self.values = np.empty(0 if folder else self.shape, np.float32)

    def __setitem__(self, rows: Array, values: Array) -> None:
        if not self.file:
            self.values[as_slice(rows)] = values
            return
        for span in consecutive_runs(rows):
            self.file.seek(int(rows[span.start]) * self.row_bytes)
            self.file.write(np.ascontiguousarray(values[span], np.float32).data)

    def __getitem__(self, rows: Array) -> Array:
        """The result may be a view."""
        if not self.file:
            return self.values[as_slice(rows)]
        values = np.empty((len(rows), *self.shape[1:]), np.float32)
        if len(rows):
            for span in consecutive_runs(rows):
                self.file.seek(int(rows[span.start]) * self.row_bytes)
                self.file.readinto(values[span].data)
        return values

    def slabs(self) -> Iterator[Array]:
        for span in slices(self.shape[0], max(1, SPILL_SLAB_BYTES // self.row_bytes)):
            check_stop()
            yield self[np.arange(span.start, span.stop)]

    def __del__(self) -> None:
        if getattr(self, "file", None):
            self.file.close()  # type: ignore[union-attr]
