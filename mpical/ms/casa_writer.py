"""Writes to a casacore Measurement Set, one rank at a time.

A rank that finds the table free writes its products straight into it. One that finds it busy stages
them and goes on solving. Columns that are being read are always staged.
"""

import contextlib
from collections.abc import Iterable, Iterator
from functools import cached_property
from pathlib import Path

import numpy as np
from casacore.tables import table

from mpical.arrays import Array, consecutive_runs, slices
from mpical.errors import DataError
from mpical.ms.casa import explained, open_table
from mpical.ms.create import add_tiled_column
from mpical.ms.writer import Part, Writer

BATCH_BYTES = 32 << 20
LOCK_ATTEMPTS = 60
"""One a second."""


class CasaWriter(Writer):
    def check(self) -> None:
        super().check()
        with open_table(self.path) as ms:
            for column in set(self.job.columns) & set(ms.colnames()):
                if ms.getdminfo(column)["TYPE"] == "DyscoStMan":
                    raise DataError(
                        f"{column} is compressed by Dysco, which cannot be rewritten in parts and "
                        "would lose precision. Write to another column."
                    )

    def prepare(self) -> None:
        with self._locked() as ms:
            super().prepare()
            for column, dtype in self.job.columns.items():
                if column not in ms.colnames():
                    self._add_column(ms, column, dtype)
                elif "shape" not in ms.getcoldesc(column) and column not in self.job.inputs:
                    self._fill_empty_cells(ms, column, dtype)

    def put(self, column: str, part: Part) -> None:
        super().put(column, part)
        if sum(own.values.nbytes for own in self._pending[column]) >= BATCH_BYTES:
            self.flush(column)

    def merge(self, rank: int, n_ranks: int) -> None:
        """Staged parts go into the table as they are."""

    def _store(self, column: str, part: Part) -> None:
        # A folder is the token because making one is atomic on shared file systems, where
        # casacore's own locks may hold only within a node.
        token = self.staging / "writing"
        if column in self._apart_from_inputs:
            with contextlib.suppress(FileExistsError):
                token.mkdir()
                with self._locked() as ms:
                    self._write(ms, column, part)
                token.rmdir()
                return
        self._stage(self.staging / "parts" / column, part)

    def _apply(self) -> None:
        with self._locked() as ms:
            for column in self.job.columns:
                for part in self._staged(self.staging / "parts" / column):
                    self._write(ms, column, part)

    def _files_to_change(self) -> Iterable[Path]:
        return self.path.glob("table.*")

    @cached_property
    def _apart_from_inputs(self) -> set[str]:
        """The columns whose files no other rank is reading."""
        with open_table(self.path) as ms:
            managers = [ms.getdminfo(column) | {"own": column} for column in self.job.columns]
            in_use = {
                ms.getdminfo(column)["SEQNR"] for column in {*self.job.inputs} & {*ms.colnames()}
            }
        return {m["own"] for m in managers if "Tiled" in m["TYPE"] and m["SEQNR"] not in in_use}

    @contextlib.contextmanager
    def _locked(self) -> Iterator[table]:
        """Locking drops what this process had cached, and unlocking flushes what it wrote."""
        with explained(f"write to {self.path}"):
            ms = table(str(self.path), readonly=False, lockoptions="usernoread", ack=False)
            with ms:
                with contextlib.suppress(RuntimeError):
                    ms.lock(write=True, nattempts=LOCK_ATTEMPTS)
                if not ms.haslock(write=True):
                    raise DataError(
                        f"Cannot lock {self.path} for writing. Close any program that has it "
                        "open. On Lustre, the file system must be mounted with flock."
                    )
                yield ms
                ms.unlock()

    def _write(self, ms: table, column: str, part: Part) -> None:
        # Run by run, because a selection of rows would give up the table's lock.
        for span in consecutive_runs(part.rows):
            values, where = part.values[span], (int(part.rows[span.start]), span.stop - span.start)
            if part.chans is not None and not part.fills(ms.getcell(column, where[0]).shape):
                run, values = part._replace(values=values), ms.getcol(column, *where)
                run.put_into(values, np.arange(len(values)))
            ms.putcol(column, values, *where)
            if column == "FLAG" and self.job.sets_flag_row:
                ms.putcol("FLAG_ROW", ms.getcol("FLAG_ROW", *where) | values.all((1, 2)), *where)

    def _add_column(self, ms: table, column: str, dtype: str) -> None:
        shapes = {shape for _, shape in self._windows(ms)}
        add_tiled_column(ms, column, max(shapes), np.dtype(dtype), is_fixed=len(shapes) == 1)
        if len(shapes) > 1:
            self._fill_empty_cells(ms, column, dtype)

    def _fill_empty_cells(self, ms: table, column: str, dtype: str) -> None:
        for numbers, shape in self._windows(ms):
            empty = numbers[[not ms.iscelldefined(column, row) for row in numbers.tolist()]]
            zeros = np.zeros(shape, dtype)
            for slab in slices(len(empty), max(1, BATCH_BYTES // zeros.nbytes)):
                values = np.zeros((slab.stop - slab.start, *shape), dtype)
                self._write(ms, column, Part(empty[slab], values))

    def _windows(self, ms: table) -> Iterator[tuple[Array, tuple[int, ...]]]:
        """Yield the rows of each DATA_DESC_ID, and the shape of their cells."""
        ddids = ms.getcol("DATA_DESC_ID")
        for ddid in np.unique(ddids):
            numbers = np.flatnonzero(ddids == ddid)
            yield numbers, ms.getcell("FLAG", int(numbers[0])).shape
