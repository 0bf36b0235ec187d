"""Returns results from the finest grid to the averaged rows that they belong to."""

from collections import defaultdict

import numpy as np

from mpical.arrays import join_labelled
from mpical.ms.staging import Part
from mpical.ms.upsampled import UpsampledSet
from mpical.ms.writer import BATCH_BYTES, Writer


class AveragingWriter:
    """Joins the copies of each sample: visibilities by their mean, and weights by their sum.

    A sample is flagged if any copy is.
    """

    def __init__(self, ms: UpsampledSet, writer: Writer) -> None:
        self.ms, self.writer = ms, writer
        self._pending: dict[str, list[Part]] = defaultdict(list)

    def put(self, column: str, part: Part) -> None:
        pending = self._pending[column]
        pending.append(part._replace(rows=part.rows // self.ms.averaging.n_slots))
        if sum(own.values.nbytes for own in pending) >= BATCH_BYTES:
            self._write(column, unfinished=pending[-1].rows[-1])

    def flush(self) -> None:
        for column in list(self._pending):
            self._write(column, unfinished=-1)

    def _write(self, column: str, unfinished: int) -> None:
        parts = self._pending.pop(column)
        rows = np.concatenate([part.rows for part in parts])
        values = np.concatenate([part.values for part in parts])
        if (waits := rows == unfinished).any():
            self._pending[column] = [parts[0]._replace(rows=rows[waits], values=values[waits])]
        if waits.all():
            return
        rows, values = rows[~waits], values[~waits]
        join = np.logical_or if values.dtype == bool else np.add
        for places, channels in self.ms.by_window(rows):
            stored, n_copies = np.unique(rows[places], return_counts=True)
            joined = join_labelled(
                join, join_labelled(join, values[places], rows[places], 0), channels, 1
            )
            if values.dtype.kind == "c":
                joined /= np.outer(n_copies, np.bincount(channels))[..., None]
            self.writer.put(
                column, Part(stored, joined, np.arange(joined.shape[1]), parts[0].corrs)
            )
            self.writer.flush(column)
